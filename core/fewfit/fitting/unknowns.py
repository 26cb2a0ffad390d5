"""Measure what a model's `Unknowns` hold: how each column varies between tasks, and in time.

The variances are fitted to each variable's variogram, which is half the mean squared difference
between two rows of a task, as a function of the time between them.
"""

import math
from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from fewfit.arrays import Floats, Ints, places_within, scattered
from fewfit.errors import InputError
from fewfit.features import Encoder
from fewfit.model import Model
from fewfit.model.latent import LatentModel
from fewfit.model.unknowns import CYCLES, SCENARIOS, Unknowns, parts_of_cycles
from fewfit.tasks import Rows, Tasks

# The sample has at most MAX_ROWS rows, MAX_CELLS cells and, if it must be cut, MIN_TASKS tasks.
MAX_ROWS, MAX_CELLS, MIN_TASKS = 30_000, 2_000_000, 50
# A variogram has this many lags, each with an equal number of pairs of rows.
N_LAGS = 8
# The memories that are tried for a drift, as multiples of the longest lag.
MEMORIES = 2.0 ** np.arange(-8, 4)
# A trend or a season must lower the log of the variogram by this much. A drift must fit it better.
# Taking a column's log must lower it by MIN_GAIN_OF_LOG.
MIN_GAIN, MIN_GAIN_OF_LOG = 0.05, 0.2
# A task shows the shape of a column's errors if it has this many values of it.
MIN_ROWS_FOR_SHAPE = 5
# A column is described by its log if its skewness is above MIN_SKEWNESS, or it moves by factors.
MIN_SKEWNESS = 1.5
# A variable's effect is measured on this many rows.
EFFECT_ROWS = 128
# `trusts_flags` is tested on TEST_ROWS rows, of which 1 in HELD_OUT is held out.
TEST_ROWS, HELD_OUT = 4_000, 4

_QUANTILES = (np.arange(SCENARIOS) + 0.5) / SCENARIOS
_NORMAL = np.array([NormalDist().inv_cdf(q) for q in _QUANTILES])


class _Sample(NamedTuple):
    """Rows by task and time, their tasks' numbers, and pairs of rows (2, P) in order of lag."""

    x: Floats
    y: Floats
    owner: Ints
    times: Floats
    pairs: Ints

    @classmethod
    def draw(cls, tasks: Tasks, rng: np.random.Generator) -> "_Sample":
        """Whole tasks as far as they fit, and otherwise their latest rows."""
        most = max(2 * MIN_TASKS, min(MAX_ROWS, MAX_CELLS // max(1, tasks.n_features)))
        chosen, time = rng.permutation(tasks.n_tasks), tasks.roles.time
        chosen = chosen[: max(MIN_TASKS, int(np.searchsorted(tasks.sizes[chosen].cumsum(), most)))]
        sizes = tasks.sizes[chosen]
        rows = np.repeat(tasks.offsets[chosen], sizes) + places_within(sizes)
        keys = rng.random(len(rows)) if time is None else tasks.x[rows, time]
        rows = rows[np.lexsort((keys, np.repeat(np.arange(len(chosen)), sizes)))]
        kept = sizes if sizes.sum() <= most else np.minimum(sizes, most // len(chosen) + 1)
        rows = rows[np.repeat(sizes.cumsum() - kept, kept) + places_within(kept)]
        x, owner = tasks.x[rows], np.repeat(np.arange(len(chosen)), kept)
        times = np.zeros(len(x)) if time is None else x[:, time].copy()

        # Each row is paired with later ones of its task, at distances even on the log scale.
        later = np.repeat(kept, kept) - 1 - places_within(kept)
        first = np.tile(np.flatnonzero(later), max(1, min(8, most // len(x))))
        second = first + ((later[first] + 1) ** rng.random(len(first))).astype(np.int64)
        order = np.argsort(times[second] - times[first], kind="stable")
        return cls(x, tasks.y[rows], owner, times, np.array([first, second])[:, order])

    def variogram(self, values: Floats) -> tuple[Floats, Floats]:
        """Lags (L,), and at each the semivariance of values (n, k), summed over the columns."""
        first, second = self.pairs
        halves = np.square(values[first] - values[second]).sum(axis=1) / 2
        known = ~np.isnan(halves)
        table = np.array([self.times[second] - self.times[first], halves])[:, known]
        if not known.any():
            return np.empty(0), np.empty(0)
        parts = np.array_split(table, min(N_LAGS, 1 + table.shape[1] // 30), axis=1)
        lags, semivariances = np.array([part.mean(axis=1) for part in parts]).T
        return lags, semivariances

    def within_tasks(self, values: Floats) -> Floats:
        """Values (n, k) less their task's mean."""
        return values - _means(values, self.owner, self.owner[-1] + 1)[self.owner]

    def slope(self, values: Floats) -> Floats:
        """(k,) of values (n, k) in time, within tasks. Rows of NaN are left out."""
        known = ~np.isnan(values[:, 0])
        within = self.within_tasks(np.where(known, self.times, np.nan)[:, None])[known]
        return np.asarray((within * values[known]).sum(axis=0) / np.square(within).sum())


@np.errstate(all="ignore")
def with_unknowns(model: Model, tasks: Tasks, encoder: Encoder) -> Model:
    """The model, able to take the rows of `encoder.marking` and `encoder.ahead`.

    `tasks` are those that it was fitted to, or a sample of them, as `encoder` filled them.
    """
    rng, time = np.random.default_rng(model.options.seed), tasks.roles.time
    tasks = tasks.plain()
    categories, flags = encoder.groups, encoder.flags
    # The time's own columns are unknown only when it is, and other rows then say nothing of them.
    calendar = range(tasks.n_features)[encoder.places[encoder.time] if encoder.time else slice(0)]
    sample, d = _Sample.draw(tasks, rng), tasks.n_features
    stops = {group[0]: group[-1] + 1 for group in categories}
    others = {time, *flags.values(), *(column for group in categories for column in group[1:])}
    spans = [(start, stops.get(start, start + 1)) for start in range(d) if start not in others]
    centres, seasons = sample.x.mean(axis=0), np.zeros((sum(n for _, n in CYCLES), d))
    # The scenarios order each variable's quantiles as some real rows do (the Schaake shuffle).
    real_rows = rng.choice(len(sample.x), SCENARIOS, replace=len(sample.x) < SCENARIOS)

    variances, memories, limits = np.zeros((len(spans), 3)), np.ones(len(spans)), []
    is_binary, ranks = np.zeros(len(spans), dtype=bool), np.empty((SCENARIOS, len(spans)))
    errors, is_logged, trends = np.empty((2, *ranks.shape)), is_binary.copy(), np.zeros(d)
    trend_variances = np.zeros(len(spans))
    for v, (start, stop) in enumerate(spans):
        values = sample.x[:, start:stop].copy()
        limits.append((values.min(), values.max()))
        if start in flags and (gaps := sample.x[:, flags[start]] > 0.5).any():
            centres[start] = values[gaps][0, 0]
            values[gaps] = np.nan
        known = values[~np.isnan(values)]
        is_binary[v] = np.isclose(known[:, None], limits[v], rtol=1e-9, atol=1e-12).any(1).all()
        is_number = not is_binary[v] and stop - start == 1
        is_timed = time is not None and start not in calendar
        if (
            is_number
            and _is_positive(known)
            and (_is_skewed(known) or (is_timed and _moves_by_factors(sample, values)))
        ):
            is_logged[v], values = True, np.log(values)
            centres[start] = np.log(centres[start]) if start in flags else values.mean()
        values -= centres[start:stop]
        if is_timed and not is_binary[v]:
            trends[start:stop], values = _fit_trend(sample, values)
        if trends[start:stop].any():
            trend_variances[v] = _trend_variance(sample, values)
        if time in tasks.roles.dates and start not in calendar:
            seasons[:, start:stop], values = _fit_seasons(sample, values)
        total = float(np.nan_to_num(_means(np.square(values), 0 * sample.owner, 1).sum()))
        variances[v, 2] = total
        if start not in calendar:
            variances[v], memories[v] = _fit_variogram(*sample.variogram(values), total)
        within = sample.within_tasks(values)
        place = np.lexsort((rng.random(SCENARIOS), within[real_rows, 0])).argsort()
        if stop - start > 1:
            place = rng.permutation(SCENARIOS)
        ranks[:, v] = _QUANTILES[place]
        errors[0, :, v] = _shape(_over_own_spread(within[:, :1], sample.owner))[place]
        errors[1, :, v] = _shape(values[:, 0])[place]

    unknowns = Unknowns(
        spans=np.array(spans, dtype=np.int64).reshape(-1, 2),
        centres=np.nan_to_num(centres),
        seasons=seasons if seasons.any() else seasons[:0],
        trends=trends,
        trend_variances=trend_variances,
        variances=np.nan_to_num(variances),
        memories=memories,
        limits=np.array(limits).reshape(-1, 2),
        is_binary=is_binary,
        is_logged=is_logged,
        ranks=ranks,
        errors=errors,
        effects=_effects(model.latent, sample.x, spans, rng),
        flags=np.array([flags.get(start, -1) for start, _ in spans], dtype=np.int64),
        time=-1 if time is None else time,
        present=0.0 if time is None else float(tasks.x[:, time].max()),
        middle=float(sample.times.mean()),
        trusts_flags=True,
    )
    models = [replace(model, unknowns=replace(unknowns, trusts_flags=t)) for t in (True, False)]
    if not flags:
        return models[0]
    return min(models, key=lambda own: _held_out_loss(own, sample, encoder))


def _held_out_loss(model: Model, sample: _Sample, encoder: Encoder) -> float:
    """The deviance at one row in HELD_OUT, given the task's other rows, with gaps marked."""
    x, y, owner = sample.x[:TEST_ROWS].copy(), sample.y[:TEST_ROWS], sample.owner[:TEST_ROWS]
    flags = list(encoder.flags.values())
    x[:, flags] = x[:, flags].round()
    encoder.mark_flagged(x)
    held = scattered(np.arange(len(y))) < 1 / HELD_OUT
    sizes = np.bincount(owner[~held], minlength=owner[-1] + 1)
    try:
        predictions = model.adapt_many(Rows(x[~held], y[~held]), sizes).predict(
            x[held], owner[held]
        )
    except InputError:  # some row overflows
        return math.inf
    return float(model.family.deviance(y[held], predictions).sum())


def _fit_trend(sample: _Sample, values: Floats) -> tuple[Floats, Floats]:
    """A variable's slope in time within tasks (k,), and its values (n, k) without it."""
    times, slope = sample.times[:, None] - sample.times.mean(), sample.slope(values)
    before, after = (sample.variogram(own)[1] for own in (values, values - times * slope))
    if len(before) and np.log(before / after).mean() > MIN_GAIN:
        return slope, values - times * slope
    return np.zeros(len(slope)), values


def _trend_variance(sample: _Sample, detrended: Floats) -> float:
    """The mean square of the slopes that are left in the earlier and the later half of the rows."""
    is_late = sample.times[:, None] > np.median(sample.times)
    slopes = [sample.slope(np.where(half, detrended, np.nan)) for half in (is_late, ~is_late)]
    return float(np.nansum(np.square(slopes)) / 2)


def _is_positive(values: Floats) -> bool:
    """A fit in place leaves a rounding error where a 0 was."""
    return bool(len(values) and values.min() > 1e-12 * abs(values.max()))


def _moves_by_factors(sample: _Sample, values: Floats) -> bool:
    """Whether positive values (n, 1) move more where they are larger, as under inflation.

    Their logs then have the lower variogram, in units of the geometric mean (Box and Cox, 1964).
    """
    logs = np.log(values)
    own, logged = (
        sample.variogram(_fit_trend(sample, scaled)[1])[1]
        for scaled in (values / np.exp(np.nanmean(logs)), logs)
    )
    return bool(len(own) and np.log(own / logged).mean() > MIN_GAIN_OF_LOG)


def _is_skewed(values: Floats) -> bool:
    """Whether the logs of positive values are far more symmetric than they are."""
    both = np.array([values, np.log(values)])
    both -= both.mean(axis=1, keepdims=True)
    own, logged = (both**3).mean(axis=1) / both.std(axis=1) ** 3
    return bool(own > max(MIN_SKEWNESS, 2 * abs(logged)))


def _fit_seasons(sample: _Sample, values: Floats) -> tuple[Floats, Floats]:
    """A variable's `Unknowns.seasons` (P, k), and its values (n, k) without them.

    A cycle is kept if its even turns predict its odd ones, and the reverse. The values lose only
    that out-of-sample part, so their variance includes the season's own error.
    """
    seasons = np.zeros((sum(n for _, n in CYCLES), values.shape[1]))
    before = sample.variogram(values)[1]
    for (length, _), part in zip(CYCLES, parts_of_cycles(sample.times), strict=True):
        if not len(before) or not before.all() or part.min() == part.max():
            continue
        within = sample.within_tasks(values)
        is_odd = np.floor(sample.times / length).astype(np.int64) % 2
        by_turn = _means(within, 2 * part + is_odd, 2 * len(seasons))
        predicted = np.nan_to_num(by_turn[2 * part + 1 - is_odd])
        if not (size := np.square(predicted[~np.isnan(within)]).sum()):
            continue
        weight = np.clip(np.nansum(predicted * within) / size, 0.0, 1.0)
        after = sample.variogram(values - weight * predicted)[1]
        if np.log(before / after).mean() > MIN_GAIN:
            seasons += weight * np.nan_to_num(_means(within, part, len(seasons)))
            values, before = values - weight * predicted, after
    return seasons, values


def _fit_variogram(lags: Floats, semivariances: Floats, total: float) -> tuple[Floats, float]:
    """The three variances and the memory, for γ(h) = scatter + drift (1 − exp(−h / memory))."""
    if not len(lags) or not np.isfinite(semivariances).all():
        return np.array([0.0, 0.0, total]), 1.0
    drift, scatter, memory = 0.0, float(semivariances.mean()), 1.0
    if lags[-1] > 0 and scatter > 0:
        # Relative errors are what matter, since γ may span orders of magnitude.
        target = np.maximum(semivariances, 1e-2 * scatter)
        least = np.square(np.log(scatter / target)).mean() - MIN_GAIN**2
        for tried in lags[-1] * MEMORIES:
            basis = np.column_stack([-np.expm1(-lags / tried), np.ones(len(lags))])
            weights = np.linalg.lstsq(basis / target[:, None] ** 0.5, target**0.5)[0]
            if weights[1] < 0:
                weights = np.array([target.sum() / basis[:, 0].sum(), 0.0])
            misfit = np.square(np.log(basis @ weights / target)).mean()
            if weights[0] > 0 and misfit < least:
                least, (drift, scatter), memory = misfit, weights, float(tried)
    return np.array([max(total - drift - scatter, 0.0), drift, scatter]), memory


def _over_own_spread(within: Floats, owner: Ints) -> Floats:
    """(n,) deviations (n, 1) over their task's root mean square. NaN in a task of few values."""
    spread = np.sqrt(_means(np.square(within), owner, owner[-1] + 1))[owner, 0]
    enough = np.bincount(owner, ~np.isnan(within[:, 0]))[owner] >= MIN_ROWS_FOR_SHAPE
    return np.where(enough, within[:, 0] / spread, np.nan)


def _shape(errors: Floats) -> Floats:
    """(SCENARIOS,) the means of equal slices of the sorted errors, standardised. Else normal."""
    errors, shape = np.sort(errors[np.isfinite(errors)]), _NORMAL
    if len(errors) >= 2 * SCENARIOS and errors[0] < errors[-1]:
        shape = np.array([part.mean() for part in np.array_split(errors, SCENARIOS)])
    shape = (shape - shape.mean()) / shape.std()
    return np.asarray(shape if np.isfinite(shape).all() else _NORMAL)


def _effects(
    model: LatentModel, x: Floats, spans: list[tuple[int, int]], rng: np.random.Generator
) -> Floats:
    """(V,) half the mean squared change in a task's latent value, if a row gets another's value."""
    rows, donors = x[rng.integers(len(x), size=(2, EFFECT_ROWS))]
    covariance, effects = model.covariance, np.empty(len(spans))

    def read(some: Floats) -> tuple[Floats, Floats, Floats]:
        points = model.read(Rows.to_predict(some))
        mean = model.prior_mean(points, len(model.mean.blends))
        return points.rows.x[:, None], mean, covariance.signal(points.rows.x)

    inputs, mean, variance = read(rows)
    for v, (start, stop) in enumerate(spans):
        changed = rows.copy()
        changed[:, start:stop] = donors[:, start:stop]
        new_inputs, new_mean, new_variance = read(changed)
        own = variance + new_variance - 2 * covariance.between(inputs, new_inputs)[:, 0, 0]
        effects[v] = np.mean(np.square(new_mean - mean) + own) / 2
    return np.maximum(np.nan_to_num(effects, posinf=0.0), 0.0)


def _means(values: Floats, group: Ints, n_groups: int | np.int64) -> Floats:
    """(n_groups, k) the mean of each group's rows of values (n, k), leaving out rows of NaN."""
    known, k = ~np.isnan(values[:, 0]), values.shape[1]
    cells = (group[known, None] * k + np.arange(k)).ravel()
    sums = np.bincount(cells, values[known].ravel(), n_groups * k).reshape(-1, k)
    return np.asarray(sums / np.bincount(group[known], minlength=n_groups)[:, None])
