"""What a table's rows say about its fit. A cause is reported without its symptoms.

`target_leak` finds features that were computed from the target, and so will not be known when
predicting. `looks_ordered` finds a column along which tasks drift, so that shuffled rows flatter
the reported errors. `try_flexible` finds what a linear model with normal noise suits badly. Each
looks at a sample of a few thousand rows.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from fewfit.arrays import Floats, Ints
from fewfit.errors import Notice
from fewfit.inspection.exposure import exposure_warnings
from fewfit.inspection.held_out import SHOTS, FoldFit, sharing_warnings
from fewfit.model import Family, Model
from fewfit.model.family import GAUSSIAN
from fewfit.passes.columns import are_constant, mean_weight, moments, weigh
from fewfit.passes.sampling import draws
from fewfit.tasks import Tasks
from fewfit.validation.scores import HeldOut

ROWS = 10_000
# Long tasks give their first rows: this many, or more if tasks are few.
ROWS_PER_TASK = 500


def small_sample(tasks: Tasks) -> Tasks:
    """About ROWS rows, each task's in the table's order."""
    if tasks.n_rows <= ROWS:
        return tasks
    sizes = np.minimum(tasks.sizes, max(ROWS_PER_TASK, ROWS // tasks.n_tasks))
    order = np.argsort(draws(tasks.ids))
    sizes[order[np.cumsum(sizes[order]) > ROWS + ROWS_PER_TASK]] = 0
    return tasks.select(np.arange(tasks.n_rows) < (tasks.offsets[:-1] + sizes)[tasks.owner])


def less_task_means(tasks: Tasks, table: Floats) -> Floats:
    """The table (N, k), with each task's own means taken from its rows."""
    means = np.add.reduceat(table, tasks.offsets[:-1]) / tasks.sizes[:, None]
    centred: Floats = table - means[tasks.owner]
    return centred


def regress(design: Floats, values: Floats) -> Floats:
    """(k,) least squares on columns (n, k) of about unit size, even if they are collinear."""
    gram = design.T @ design + 1e-9 * len(design) * np.eye(design.shape[1])
    return np.asarray(np.linalg.solve(gram, values @ design), dtype=np.float64)


def left_by(design: Floats, values: Floats) -> Floats:
    """(n,) the residuals of `regress`."""
    return values - design @ regress(design, values)


# A column leaks if it leaves less than this share of the target's variance. That must hold within
# tasks too, since last year's value of a large and a small task predicts this year's quite fairly.
ALONE = 1e-3
# Up to MOST columns leak together, as parts of a sum or a product, if they leave less than this.
TOGETHER, MOST = 1e-5, 3
MIN_LEAK_ROWS = 20
# A rounded copy takes at least MIN_STEPS values, and leaves under ROUNDED within tasks.
MIN_STEPS, ROUNDED = 3, 0.5
_TILTS = np.linspace(-1, 1, 41)


def leak_warnings(tasks: Tasks, sources: Sequence[str]) -> list[Notice]:
    """`target_leak`. `sources` (d,) names the table's column behind each column of x."""
    if tasks.n_rows < MIN_LEAK_ROWS:
        return []
    table = np.column_stack([tasks.x, tasks.y])
    copies = _follows(tasks, table)
    # In ranks, a logarithm or any other monotone function of the target is the target again.
    related = np.append(np.flatnonzero(_unexplained(table - table.mean(axis=0)) < 0.9), -1)
    ranks = np.column_stack([np.sort(table[:, j]).searchsorted(table[:, j]) for j in related])
    copies[related[:-1]] |= _follows(tasks, ranks.astype(float))
    copies[related[:-1]] |= np.array([_is_rounded(tasks, j) for j in related[:-1]], dtype=bool)
    found = np.flatnonzero(copies) if copies.any() else _parts(_within(tasks, table))
    found = found if len(found) else _factors(tasks)
    names = list(dict.fromkeys(sources[j] for j in found))
    if not names:
        return []
    options = " and ".join(f"`ignore={name}`" for name in names)
    message = (
        f"The target follows almost exactly from {' and '.join(map(repr, names))}. A column that "
        "is computed from the target, or is not known when you predict, makes the reported errors "
        f"far too small. If so, upload the table with {options}."
    )
    return [Notice("target_leak", message, tuple(names), tuple(f"ignore={n}" for n in names))]


def _follows(tasks: Tasks, table: Floats) -> NDArray[np.bool_]:
    """(k,) which of the table's first k columns give its last, overall and within tasks."""
    overall = _unexplained(table - table.mean(axis=0))
    return np.maximum(overall, _unexplained(_within(tasks, table))) < ALONE


def _is_rounded(tasks: Tasks, column: int) -> bool:
    """Whether the column is a multiple of the target, plus a constant, but for rounding.

    Rounding can leave far more than ALONE. But it moves no value by over half a step, whereas noise
    would. The step is the column's own, or the target's if the target is what was rounded.
    """
    x, y = tasks.x[:, column], tasks.y
    within = _unexplained(_within(tasks, np.column_stack([x, y]))).item()
    if not within < ROUNDED:
        return False
    for rounded, exact in (x, y), (y, x):
        values = np.unique(rounded)
        # Equal values round alike, unlike a count and last year's that differ by 0 or 1.
        n_pairs = len(np.unique(exact + 1j * rounded))
        if len(values) < MIN_STEPS or n_pairs > 1.2 * len(np.unique(exact)):
            continue
        step, centred = np.diff(values).min(), exact - exact.mean()
        # Rounding biases the least-squares slope a little, so slopes near it are tried too.
        slopes = centred @ rounded / (centred @ centred) + _TILTS * step / np.ptp(exact)
        if np.ptp(rounded - slopes[:, None] * centred, axis=1).min() <= 1.05 * step:
            return True
    return False


def _within(tasks: Tasks, table: Floats) -> Floats:
    """The table less each task's means, or less its own if no task's target varies."""
    overall, within = table - table.mean(axis=0), less_task_means(tasks, table)
    return within if within[:, -1].var() > 1e-12 * overall[:, -1].var() else overall


def _unexplained(centred: Floats) -> Floats:
    """(k,) 1 − r² between each of the first k columns and the last. NaN if either is constant."""
    x, y = centred[:, :-1], centred[:, -1]
    share: Floats = 1 - (y @ x) ** 2 / (np.einsum("ij,ij->j", x, x) * (y @ y))
    return share


def _parts(centred: Floats) -> Ints:
    """A few columns, but not all, whose weighted sum is the last."""
    scaled = np.nan_to_num(centred / centred.std(axis=0), posinf=0, neginf=0)
    x, y = scaled[:, :-1], scaled[:, -1]
    if np.count_nonzero(y) >= max(MIN_LEAK_ROWS, 3 * x.shape[1]):
        slopes = regress(x, y)
        used = np.flatnonzero(np.abs(slopes) > TOGETHER**0.5)
        if np.mean((y - x @ slopes) ** 2) < TOGETHER and len(used) <= min(MOST, x.shape[1] - 1):
            return used
    return np.array([], dtype=np.int64)


def _factors(tasks: Tasks) -> Ints:
    """A few columns whose product or ratio is the target, as revenue over price gives the units."""
    if np.count_nonzero(tasks.y > 0) < MIN_LEAK_ROWS:
        return np.array([], dtype=np.int64)
    tasks = tasks.select(tasks.y > 0)
    table = np.column_stack([tasks.x, tasks.y])
    np.log(table, out=table, where=(table > 0).all(axis=0))
    return _parts(_within(tasks, table))


# Neighbouring residuals must correlate by this much, and by this many standard errors.
CORRELATION, EVIDENCE = 0.2, 4.0
MIN_TASK_ROWS = 4
# A column orders the rows if its steps, less those back, make up this share of all its travel. Or
# else, once sorted, if this share of them is of the usual size.
RISING, REGULAR = 0.85, 0.6
LONGEST = 20_000
_TIME_WORDS = re.compile(
    r"(?<![a-z])(date|time|timestamp|year|quarter|month|week|day|period|wave|visit|session)s?"
    r"(?![a-z])"
)


def order_warnings(whole: Tasks, sample: Tasks, sources: Sequence[str]) -> list[Notice]:
    """`looks_ordered`, for tasks without a time. `sources` names each column of x."""
    long = (sample.sizes >= MIN_TASK_ROWS)[sample.owner]
    if not long.any():
        return []
    tasks, strengths = sample.select(long), {}
    dated, others = _ordering_columns(tasks, _longest(whole)[:LONGEST], sources)
    if dated or others:
        residual = _residuals(tasks)
        # A table may be sorted by any feature. There, a task's own slope is no sign of drift.
        strengths = {j: _drift(tasks, residual, j, own_slopes=j in others) for j in dated + others}
    if not any(strengths.values()):
        return []
    name = sources[max(strengths, key=strengths.__getitem__)]
    message = (
        f"Tasks drift along {name!r}, but the reported errors and the intervals come from rows in "
        "random order, and will be too small for later rows. If that column puts a task's rows in "
        f"order of time, upload the table with `time={name}`."
    )
    return [Notice("looks_ordered", message, (name,), (f"time={name}",))]


def drifts(tasks: Tasks, column: int) -> bool:
    """Whether tasks wander along this column in a way that their own straight lines miss."""
    long = (tasks.sizes >= MIN_TASK_ROWS)[tasks.owner]
    if not long.any():
        return False
    tasks = tasks.select(long)
    return _drift(tasks, _residuals(tasks), column, own_slopes=True) > 0


def _longest(tasks: Tasks) -> Floats:
    first = int(tasks.sizes.argmax())
    return tasks.x[tasks.offsets[first] : tasks.offsets[first + 1]]


def _ordering_columns(
    tasks: Tasks, one_task: Floats, sources: Sequence[str]
) -> tuple[list[int], list[int]]:
    """Those that look like a time by their type, name or even steps, and others that only rise."""
    # A cycle such as the day of the month falls as far as it rises, which may take a whole task.
    steps = np.vstack(
        [np.diff(tasks.x, axis=0)[np.diff(tasks.owner) == 0], np.diff(one_task, axis=0)]
    )
    monotone = np.abs(steps.sum(axis=0)) >= RISING * np.abs(steps).sum(axis=0)
    # Within a task, a time takes several values, and seldom the same one twice unless it is sorted.
    longest = np.sort(_longest(tasks), axis=0)
    n_values = 1 + (np.diff(longest, axis=0) > 0).sum(axis=0)
    dated, others = [], []
    for j in np.flatnonzero(n_values >= MIN_TASK_ROWS).tolist():
        words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", sources[j]).lower()
        distinct = n_values[j] >= 0.9 * len(longest)
        if j in tasks.roles.derived or not (j in tasks.roles.dates or monotone[j] or distinct):
            continue
        if j in tasks.roles.dates or _TIME_WORDS.search(words) or _is_regular(tasks, j):
            dated.append(j)
        elif monotone[j]:
            others.append(j)
    return dated, others


def _is_regular(tasks: Tasks, column: int) -> bool:
    values = tasks.x[:, column]
    steps = np.diff(values[np.lexsort((values, tasks.owner))])[np.diff(tasks.owner) == 0]
    usual = np.median(steps[steps > 0])
    return bool(np.isclose(steps, usual, rtol=0.1, atol=0).mean() >= REGULAR)


def _residuals(tasks: Tasks) -> Floats:
    """(N,) what shared slopes and an intercept for each task leave."""
    table = less_task_means(tasks, np.column_stack([tasks.x, tasks.y]))
    x, y = table[:, :-1] / np.maximum(tasks.x.std(axis=0), 1e-300), table[:, -1]
    residual = left_by(x, y)
    return residual if residual @ residual > 1e-10 * y @ y else 0 * y


def _drift(tasks: Tasks, residual: Floats, column: int, *, own_slopes: bool) -> float:
    """The correlation of neighbours along the column, by von Neumann's ratio. 0 if not clear."""
    starts, values = tasks.offsets[:-1], tasks.x[:, column]
    if own_slopes:
        centred = less_task_means(tasks, values[:, None])[:, 0]
        products, squares = (np.add.reduceat(centred * v, starts) for v in (residual, centred))
        residual = residual - centred * np.nan_to_num(products / squares)[tasks.owner]
    ordered = residual[np.lexsort((values, tasks.owner))]
    jumps = np.diff(ordered, prepend=0.0) ** 2
    jumps[starts] = 0.0
    # In random order each task's ratio has the mean 1. Noisy tasks count no more than quiet ones.
    ratios = np.add.reduceat(jumps, starts) / (2 * np.add.reduceat(residual**2, starts))
    weights = np.where(np.isfinite(ratios), tasks.sizes - 1, 0)
    if not weights.any():
        return 0.0
    correlation = 1 - float(np.average(np.nan_to_num(ratios, posinf=0), weights=weights))
    return correlation if correlation > max(CORRELATION, EVIDENCE / weights.sum() ** 0.5) else 0.0


MIN_ROWS = 50
# Whole numbers are counts, and no ratings, if this share of them is 0 and they lean to the right.
ZEROS, COUNT_SKEW = 0.05, 0.5
STRONG_SKEW = 2.0
# Curves and products must explain this share of the held-out squared error. Up to MAX_TERMS count,
# each with a z-score above EVIDENCE.
WORTH, MAX_TERMS, EVIDENCE = 0.15, 10, 5.0
BINS = 8


def flexible_warnings(
    tasks: Tasks, fits: list[FoldFit], sources: Sequence[str], *, log_target: bool
) -> list[Notice]:
    """`try_flexible`, with the first reason found. `sources` names each column of x."""
    if tasks.n_rows < MIN_ROWS:
        return []
    reason = None if log_target else _target_reason(tasks.y)
    reason = reason or _shape_reason(fits, sources)
    if not reason and (time := tasks.roles.time) is not None and drifts(tasks, time):
        reason = f"Tasks drift along {sources[time]!r}, which this model follows only in a line"
    if not reason:
        return []
    message = f"{reason}. Fit with `method=flexible`, and compare."
    return [Notice("try_flexible", message, remedies=("method=flexible",))]


def _target_reason(y: Floats) -> str | None:
    if np.isin(y, (0, 1)).all():
        return "The target is yes or no, and this model can predict values outside 0 to 1"
    if y.min() < 0:
        return None
    if (y == y.round()).all() and (y == 0).mean() >= ZEROS and _skew(y) > COUNT_SKEW:
        return "The target is a count, and this model can predict negative values"
    # A tail is judged without its last few values, and must be one that a logarithm mends.
    body = np.minimum(y, np.quantile(y, 0.995, method="lower"))
    if _skew(body) > max(STRONG_SKEW, 2 * abs(_skew(np.log(body + 0.1 * body.mean())))):
        return "The target is strongly skewed, so its few large values decide this fit"
    return None


def _skew(values: Floats) -> float:
    return float(np.mean(((values - values.mean()) / values.std()) ** 3))


def _shape_reason(fits: list[FoldFit], sources: Sequence[str]) -> str | None:
    """Whether a curve in one column, or the product of two, explains held-out errors."""
    if not fits or not sources:
        return None
    x, errors = _held_out_rows(fits)
    if len(errors) < max(MIN_ROWS, 3 * len(sources)):
        return None
    z = np.clip(np.nan_to_num((x - x.mean(axis=0)) / x.std(axis=0)), -4, 4)
    linear = np.column_stack([np.ones(len(z)), z])
    reach = 4 * errors.std()  # so that no single row makes a pattern
    errors = left_by(linear, np.clip(errors, -reach, reach))

    terms = sorted([*_curves(x, errors), *_products(z, errors)], key=lambda term: -term[0])
    terms = terms[:MAX_TERMS]
    if not terms:
        return None
    blocks = [_bins(x[:, j]) if j == k else z[:, [j]] * z[:, [k]] for _, j, k in terms]
    added = np.hstack(blocks)
    left = left_by(np.hstack([linear, added]), errors)
    share = 1 - (left @ left) / (errors @ errors) - added.shape[1] / len(errors)
    if not share >= WORTH:
        return None
    first, second = (sources[j] for j in terms[0][1:])
    what = f"a curve in {first!r}" if first == second else f"{first!r} and {second!r} together"
    return f"About {share:.0%} of the squared error is a pattern that lines miss, above all {what}"


def _held_out_rows(fits: list[FoldFit]) -> tuple[Floats, Floats]:
    """Held-out rows (n, d), and each one's error (n,) given a few others of its task."""
    rows, errors = [], []
    for fitted in fits:
        test, scaling = fitted.fold.test, fitted.scaling
        fold = replace(fitted.fold, test=weigh(test, scaling, 1.0), history=None)
        index = fold.index(SHOTS[-1] + 1)
        rows.append(test.features[index.rows[index.scored]])
        errors.append(scaling.y_scale * fold.episodes(SHOTS[-1] + 1).forecast(fitted.prior).error)
    return np.vstack(rows)[:ROWS], np.concatenate(errors)[:ROWS]


def _curves(x: Floats, errors: Floats) -> list[tuple[float, int, int]]:
    """The z-score, and twice the column, wherever the mean error differs between its bins."""
    found = []
    for j in range(x.shape[1]):
        bins = _bins(x[:, j])
        if (dof := bins.shape[1] - 2) > 0:
            chi_square = np.nansum((errors @ bins) ** 2 / (errors**2 @ bins))
            # Wilson and Hilferty's cube root makes it normal.
            score = (np.cbrt(chi_square / dof) - 1 + 2 / (9 * dof)) / np.sqrt(2 / (9 * dof))
            found.append((float(score), j, j))
    return [term for term in found if term[0] > EVIDENCE]


def _products(z: Floats, errors: Floats) -> list[tuple[float, int, int]]:
    """The z-score and the two columns, for each product that correlates with the errors."""
    weighted = z * errors[:, None]
    scores = np.abs(np.nan_to_num(weighted.T @ z / np.sqrt((weighted**2).T @ z**2)))
    return [(scores[j, k], j, k) for j, k in np.argwhere(np.triu(scores, 1) > EVIDENCE).tolist()]


def _bins(values: Floats) -> Floats:
    """(n, k) indicators of up to BINS ranges with about equal numbers of rows."""
    edges = np.unique(np.quantile(values, np.arange(1, BINS) / BINS, method="lower"))
    place = np.searchsorted(edges, values)
    indicators: Floats = np.eye(place.max() + 1)[place]
    return indicators


# Noise below this share of the target's variance is rounding error.
NO_NOISE = 1e-8


def table_warnings(
    tasks: Tasks,
    model: Model,
    fits: list[FoldFit],
    held_out: list[HeldOut],
    names: Sequence[str],
    groups: Sequence[Sequence[int]],
    family: Family,
) -> list[Notice]:
    """For tasks without gross outliers. `names` and `groups` are as for `diagnose`."""
    carrying, tasks = small_sample(tasks), tasks.as_rates()
    target = moments(tasks, "y")
    if are_constant(tasks, "y", target).item():
        message = "The target is constant, so there is nothing to learn. Check the target column."
        return [Notice("constant_target", message)]
    sample, sources = small_sample(tasks), _sources(names, groups)
    if faults := leak_warnings(sample, sources) + _no_noise(
        model, target.deviation.item(), carrying
    ):
        return faults

    warnings = order_warnings(tasks, sample, sources) if tasks.roles.time is None else []
    if family.link != "log" and not carrying.roles.carried.size:
        warnings += exposure_warnings(sample, names, groups)
    if model.method == "auto":
        warnings += flexible_warnings(sample, fits, sources, log_target=family.link == "log")
    # With no features a task has only its mean, so there is little to share.
    if warnings or not tasks.n_features:
        return warnings
    return sharing_warnings(held_out, is_binary=model.family.kind == "binary")


def _no_noise(model: Model, deviation: float, tasks: Tasks) -> list[Notice]:
    # A curved link has its own scale, on which the targets already have a variance of about 1.
    unit = model.scaling.y_scale / deviation if model.family == GAUSSIAN else 1.0
    # A linear model's noise is that of a row of weight 1, and a flexible one's that of a usual row.
    noise = model.prior.noise_variance / (1.0 if model.flexible else mean_weight(tasks))
    if model.family.kind != "number" or noise * unit**2 >= NO_NOISE:
        return []
    message = (
        "The features explain the target exactly, with no noise. Unless that is expected, "
        "check that no feature is computed from the target."
    )
    return [Notice("no_noise", message)]


def _sources(names: Sequence[str], groups: Sequence[Sequence[int]]) -> list[str]:
    """The table's column behind each encoded one, such as `log(price)` or `colour=red`."""
    levels = {j for group in groups for j in group}
    plain = [name.partition("=")[0] if j in levels else name for j, name in enumerate(names)]
    derived = r"^(?:log|days|missing)\((.*)\)$|^(.*):(?:weekday(?:=.*)?|\w+_(?:sin|cos)\d+)$"
    return [re.sub(derived, r"\1\2", name) for name in plain]
