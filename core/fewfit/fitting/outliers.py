"""Screen a table for gross outliers, such as a mistyped target or a code for a missing value.

Being far from the centre is not enough, since counts, prices and returns have long tails. A gross
outlier is also separated from the other values by a wider gap than their tail would leave. And it
is not part of an `Event`: a real peak that several tasks share, such as a holiday. Nor is it part
of one task's step to a new level, or of a peak that recurs, which `fewfit.model.events` finds.

`screen` estimates `Limits` on a sample of the tasks, and then checks every row against them.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fewfit.arrays import Floats, Ints
from fewfit.errors import Notice
from fewfit.model.events import are_events
from fewfit.passes.sampling import sample_of
from fewfit.tasks import Tasks, TaskSet

# An outlier is over FAR times the BULK quantile of the distances from the centre. For normal values
# that is 10 standard deviations.
BULK, FAR = 0.9, 6.0
# An outlier is also at least MIN_GAP times as far out as the next value, and more in a heavy tail:
# with tail index γ, chance gives a ratio above exp(γ GAP) in one of exp(GAP) tables.
MIN_GAP, GAP = 2.5, 6.0
# At most MAX_SHARE of a column's values are outliers. Fewer than MIN_VALUES are not screened.
MAX_SHARE, MIN_VALUES = 0.05, 12
# A residual below NEGLIGIBLE times the target's spread is no outlier, even if all others are 0.
NEGLIGIBLE = 1e-3
# An outlier's residual is over OWN_NOISE times its task's median one, so a noisy task is kept.
OWN_NOISE = 10.0
# A task needs MIN_TASK_ROWS rows for its median to withstand one outlier.
MIN_TASK_ROWS = 3
# A range is an event if EVENT_SHARE of its rows are far, and chance would gather them like that in
# under one of EVENT_ODDS tables. The ranges that are tried hold EVENT_SPANS far rows.
EVENT_SHARE, EVENT_ODDS, EVENT_SPANS = 1 / 3, 100, (2, 3, 4, 6, 10)
# Centres and slopes are estimated on about SUBSAMPLE_ROWS rows, in runs of RUN consecutive ones.
SUBSAMPLE_ROWS, RUN = 4_000, 16
HUBER_ITERATIONS = 8
# A warning names at most MAX_NAMED outliers.
MAX_NAMED = 3


class Outlier(NamedTuple):
    """A cell: its `row` within its partition, its task's id, and its `column`, or None for y."""

    row: int
    task: Any
    column: int | None
    value: float


class Event(NamedTuple):
    """A real peak of the target, in the rows whose `column` lies from `low` to `high`."""

    column: int
    low: float
    high: float


@dataclass(frozen=True, eq=False)
class Limits:
    """How far values may lie from their centres. A target is judged by its residual u = y − xᵀb.

    Attributes:
        x_centre, x_radius: (d,) Each feature's median, and how far from it a value may lie.
        slopes: b (d,), a robust regression within tasks.
        within_radius: How far u may lie from its task's median.
        centre, radius: The median of all u, and how far from it u may lie in a task that is too
            short for a median of its own.
        events: The ranges in which a far u is no outlier.
        precision: The median of `Carried.precision`. A row with less may lie further out.
    """

    x_centre: Floats
    x_radius: Floats
    slopes: Floats
    within_radius: float = np.inf
    centre: float = 0.0
    radius: float = np.inf
    events: tuple[Event, ...] = ()
    precision: float = 1.0


@dataclass(frozen=True, eq=False)
class Screening:
    """The `outliers` of some tasks, and the `limits` that they exceed."""

    outliers: list[Outlier]
    limits: Limits

    def clean(self, tasks: TaskSet) -> TaskSet:
        """The tasks without those rows, and without the tasks that have no others."""
        return tasks.transform(_without_outliers, self.limits) if self.outliers else tasks

    def kept_tasks(self, tasks: TaskSet) -> NDArray[np.bool_]:
        """(T,) which tasks `clean` keeps."""
        return np.concatenate(tasks.gather(_kept_tasks, self.limits))

    def warnings(
        self,
        *,
        left_out: bool,
        names: Sequence[str] | None = None,
        decode: Callable[[Floats], Floats] = np.asarray,
    ) -> list[Notice]:
        """`outlying_rows`, if there are any. `decode` gives a target as its owner wrote it."""
        if not self.outliers:
            return []

        def describe(outlier: Outlier) -> str:
            if (j := outlier.column) is None:
                name, value = "the target", decode(np.array(outlier.value))
            else:
                name, value = f"x[{j}]" if names is None else names[j], np.array(outlier.value)
            return f"{name} is {value:.10g} in task '{outlier.task}'"

        count = len(self.outliers)
        listed = "; ".join(map(describe, self.outliers[:MAX_NAMED]))
        listed += f"; and {count - MAX_NAMED:,} more" if count > MAX_NAMED else ""
        rows = "One row lies" if count == 1 else f"{count:,} rows lie"
        effect = (
            "Such rows were left out of what the tasks share, but still mislead their own task."
            if left_out
            else "Such rows distort this method's fit for every task, which `method=auto` resists."
        )
        message = (
            f"{rows} far from all the others: {listed}. {effect} Correct the table, or if a value "
            "stands for a gap, upload it with `na_values=VALUE`."
        )
        remedies = ("na_values",) if left_out else ("method=auto", "na_values")
        return [Notice("outlying_rows", message, remedies=remedies)]


@np.errstate(all="ignore")
def screen(tasks: TaskSet) -> Screening:
    """Set limits on a sample of the tasks, whose values must be finite, and check every row."""
    sample = sample_of(tasks.sample())
    precision = float(np.median(sample.roles.carried.precision(sample.x)))
    limits = replace(_limits(sample.as_rates()), precision=precision)
    found = tasks.gather(_outliers_in, limits)
    return Screening([outlier for part in found for outlier in part], limits)


def _limits(tasks: Tasks) -> Limits:
    """The features' limits first; then the target's, from the rows with ordinary features."""
    stride = 1 + tasks.n_rows // max(SUBSAMPLE_ROWS, 10 * tasks.n_features)
    subsample = np.arange(tasks.n_rows) // RUN % stride == 0
    x_centre, x_radius = _feature_limits(tasks, tasks.x[subsample])
    ordinary = np.ones(tasks.n_rows, dtype=bool)
    for rows in _far_features(tasks, x_centre, x_radius).values():
        ordinary[rows] = False
    if not (subsample & ordinary).any():
        return Limits(x_centre, x_radius, np.zeros(tasks.n_features))
    slopes = _robust_slopes(tasks.select(subsample & ordinary))

    # Most targets may equal the median, such as zero sales. Only the others show their spread.
    from_median = np.abs(tasks.y - np.median(tasks.y))
    informative = ordinary & (from_median > 0)
    if not informative.any():
        return Limits(x_centre, x_radius, slopes)
    least = NEGLIGIBLE * float(np.median(from_median[informative]))
    u = tasks.y - tasks.x @ slopes
    centre, within = float(np.median(u)), np.abs(_less_task_medians(tasks, u))
    long = informative & (tasks.sizes >= MIN_TASK_ROWS)[tasks.owner]
    within_radius = max(_radius(within[long]), least)
    radius = max(_radius(np.abs(u - centre)[informative]), least)
    far = ordinary & np.where(long, within > within_radius, np.abs(u - centre) > radius)
    return Limits(
        x_centre, x_radius, slopes, within_radius, centre, radius, _find_events(tasks, far)
    )


def _feature_limits(tasks: Tasks, subsample: Floats) -> tuple[Floats, Floats]:
    """Each column's centre and radius. Only a column with a far value is sorted."""
    centre = np.median(subsample, axis=0)
    bulk = np.quantile(np.abs(subsample - centre), BULK, axis=0)
    distance = _farthest(tasks.x, centre)
    radius = FAR * np.maximum(bulk, distance)
    for j in np.flatnonzero(distance > FAR / 2 * bulk):
        column = np.ascontiguousarray(tasks.x[:, j])
        centre[j] = np.median(column)
        # A feature that is constant within tasks, such as a country's area, is not screened.
        varies = (column != column[tasks.offsets[tasks.owner]]).any() or tasks.sizes.max() == 1
        radius[j] = _radius(np.abs(column - centre[j])) if varies else np.inf
    return centre, np.where(radius > 0, radius, np.inf)


def _radius(distances: Floats) -> float:
    """The distance from the centre beyond which a value is a gross outlier. Zeros do not count."""
    ordered = np.sort(distances[distances > 0])[::-1]
    n = len(ordered)
    if n < MIN_VALUES:
        return np.inf
    # For each number k of outliers, Hill's estimate of γ from the `tail` values that follow them.
    k, tail = np.arange(max(2, int(MAX_SHARE * n)) + 1), int(np.clip(n // 10, 5, 200))
    logs = np.log(ordered[: len(k) + tail])
    sums = np.append(0.0, np.cumsum(logs))
    index = (sums[k + tail] - sums[k]) / tail - logs[k + tail]
    # The k-th gap of a tail shrinks like 1 / k. Dividing by only √k allows for testing many k.
    gaps = np.maximum(MIN_GAP, np.exp(GAP * index / np.sqrt(np.maximum(k, 1))))
    bulk = ordered[k + ((1 - BULK) * (n - k)).astype(int)]
    radii = np.maximum(gaps * ordered[k], FAR * bulk)
    cut_off = np.append(True, ordered[k[:-1]] > radii[1:])
    return float(radii[cut_off][-1])


def _robust_slopes(tasks: Tasks) -> Floats:
    """(d,) Huber's regression with an intercept for each task, by reweighted least squares."""
    x, y, slopes = tasks.x, tasks.y, np.zeros(tasks.n_features)
    short = (tasks.sizes < MIN_TASK_ROWS)[tasks.owner]
    if short.mean() > 0.5:  # too short for intercepts of their own, so they share one
        tasks = Tasks(x, y, [0, len(y)], [0])
    if tasks.n_rows - tasks.n_tasks < 3 * tasks.n_features:
        return slopes  # with so few rows, slopes would fit the outliers too
    table, starts = np.column_stack([x, y]) - np.append(x[0], y[0]), tasks.offsets[:-1]
    spread = np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), 1.0)
    table[:, :-1] /= spread
    residual = np.abs(_less_task_medians(tasks, y))
    for _ in range(HUBER_ITERATIONS):
        weights = 1 / np.maximum(residual / (np.quantile(residual, BULK) or np.inf), 1.0)
        means = np.add.reduceat(table * weights[:, None], starts)
        centred = table - (means / np.add.reduceat(weights, starts)[:, None])[tasks.owner]
        gram = centred.T @ (centred * weights[:, None])
        ridge = 1e-9 * len(y) * np.eye(len(slopes))
        slopes = np.linalg.solve(gram[:-1, :-1] + ridge, gram[:-1, -1])
        residual = np.abs(centred[:, -1] - centred[:, :-1] @ slopes)
    return slopes / spread if np.isfinite(slopes).all() else np.zeros_like(slopes)


def _find_events(tasks: Tasks, far: NDArray[np.bool_]) -> tuple[Event, ...]:
    """The ranges of single columns in which the `far` rows (N,) gather."""
    rows = np.flatnonzero(far)
    if len(rows) < 2:
        return ()
    events: list[Event] = []
    for column in range(tasks.n_features):
        ordered = rows[np.argsort(tasks.x[rows, column], kind="stable")]
        values = tasks.x[ordered, column]
        # Each run of linked neighbours is one event.
        edges = np.flatnonzero(np.diff(_links(tasks, column, ordered), prepend=0, append=0))
        events += [
            Event(column, values[first], values[last]) for first, last in edges.reshape(-1, 2)
        ]
    return tuple(events)


def _links(tasks: Tasks, column: int, rows: Ints) -> NDArray[np.bool_]:
    """(k − 1,) whether each of k far rows, in the column's order, shares an event with the next."""
    values, everything = tasks.x[rows, column], np.sort(tasks.x[:, column])
    rate, tries = len(rows) / tasks.n_rows, len(rows) * tasks.n_features
    links = np.zeros(len(rows) - 1, dtype=bool)
    for span in EVENT_SPANS:
        ends = values[: max(len(rows) - span + 1, 0)], values[span - 1 :]
        ranges = np.column_stack([*_between(values, *ends), *_between(everything, *ends)])
        dense = ranges[:, 1] - ranges[:, 0] >= EVENT_SHARE * (ranges[:, 3] - ranges[:, 2])
        for first, last, start, stop in np.unique(ranges[dense], axis=0).tolist():
            # Bound the binomial probability that, given one far row, the others fall in this range.
            n, others, inside = stop - start - 1, last - first - 1, rows[first:last]
            ways = math.lgamma(n + 1) - math.lgamma(others + 1) - math.lgamma(n - others + 1)
            unlikely = ways + others * math.log(rate) < -math.log(EVENT_ODDS * tries)
            # A few tasks cannot make a coincidence so unlikely. But typos seldom share a time.
            is_one_time = column == tasks.roles.time and values[first] == values[last - 1]
            unlikely = unlikely or (is_one_time and others >= min(2, n))
            # An event spans several tasks. Identical targets are a code for a missing value.
            if unlikely and np.ptp(tasks.owner[inside]) and np.ptp(tasks.y[inside]):
                links[first : last - 1] = True
    return links


def _between(ordered: Floats, low: Floats, high: Floats) -> tuple[Ints, Ints]:
    """Where the values from each `low` to its `high` start and stop."""
    return ordered.searchsorted(low), ordered.searchsorted(high, side="right")


def _outliers_in(part: Tasks, limits: Limits) -> list[Outlier]:
    """The cells beyond the limits, in the rows' order, and at most one for each row."""
    y, precision, part = part.y, part.roles.carried.precision(part.x), part.as_rates()
    u = part.y - part.x @ limits.slopes
    short = (part.sizes < MIN_TASK_ROWS)[part.owner]
    residual = np.where(short, u - limits.centre, _less_task_medians(part, u))
    residual *= np.sqrt(np.minimum(precision / limits.precision, 1.0))
    far = np.abs(residual) > np.where(short, limits.radius, limits.within_radius)
    if far.any():
        far &= short | (np.abs(residual) > OWN_NOISE * _task_medians(part, np.abs(residual)))
    for event in limits.events:
        values = part.x[far, event.column]
        far[far] = (values < event.low) | (values > event.high)
    found: dict[int, int | None] = dict.fromkeys(_lone_rows(part, far, residual))

    for column, rows in _far_features(part, limits.x_centre, limits.x_radius).items():
        effect = limits.slopes[column] * (part.x[rows, column] - limits.x_centre[column])
        # A far feature is real if the target moved as its slope predicts. If most of a task's rows
        # are far, they shift the task's median, so the median of all tasks is used.
        owners = part.owner[rows]
        most = 2 * np.bincount(owners)[owners] >= part.sizes[owners]
        left = np.where(most, u[rows] - limits.centre, residual[rows])
        for row, real in zip(rows, np.abs(left) < np.abs(effect) / 2, strict=True):
            if not real:
                found[int(row)] = column
            elif found.get(int(row), column) is None:
                del found[int(row)]
    return [
        Outlier(row, part.ids[part.owner[row]], j, y[row] if j is None else part.x[row, j])
        for row, j in sorted(found.items())
    ]


def _lone_rows(part: Tasks, far: NDArray[np.bool_], residual: Floats) -> list[int]:
    """The `far` rows (N,) that belong to no event of their own task."""
    lone, time = [], part.roles.time
    for task in np.unique(part.owner[far]):
        own = slice(*part.offsets[task : task + 2])
        rows, times = np.flatnonzero(far[own]), None if time is None else part.x[own, time]
        real = are_events(rows, np.abs(residual[own][rows]), residual[own], part.y[own], times)
        lone += (own.start + rows[~real]).tolist()
    return lone


def _kept_rows(part: Tasks, limits: Limits) -> NDArray[np.bool_]:
    """(N,) the rows that hold no outlier. A partition is never emptied."""
    kept = np.ones(part.n_rows, dtype=bool)
    kept[[outlier.row for outlier in _outliers_in(part, limits)]] = False
    return kept if kept.any() else ~kept


def _without_outliers(part: Tasks, limits: Limits) -> Tasks:
    kept = _kept_rows(part, limits)
    return part if kept.all() else part.select(kept)


def _kept_tasks(part: Tasks, limits: Limits) -> NDArray[np.bool_]:
    """(T,) the tasks that keep a row."""
    return np.logical_or.reduceat(_kept_rows(part, limits), part.offsets[:-1])


def _far_features(part: Tasks, centre: Floats, radius: Floats) -> dict[int, Ints]:
    """The rows that lie beyond the radius, for each column that has some."""
    columns = np.flatnonzero(_farthest(part.x, centre) > radius).tolist()
    return {j: np.flatnonzero(np.abs(part.x[:, j] - centre[j]) > radius[j]) for j in columns}


def _farthest(x: Floats, centre: Floats) -> Floats:
    """(d,) each column's greatest distance from its centre."""
    distance: Floats = np.maximum(x.max(axis=0) - centre, centre - x.min(axis=0))
    return distance


def _task_medians(part: Tasks, values: Floats) -> Floats:
    """(N,) for each row, the median of its task's values."""
    order = np.argsort(values)
    ordered = values[order[np.argsort(part.owner[order], kind="stable")]]
    starts, sizes = part.offsets[:-1], part.sizes
    medians: Floats = (ordered[starts + (sizes - 1) // 2] + ordered[starts + sizes // 2]) / 2
    return medians[part.owner]


def _less_task_medians(part: Tasks, values: Floats) -> Floats:
    return values - _task_medians(part, values)
