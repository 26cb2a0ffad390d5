"""Screen a table for gross outliers, such as a mistyped target or a code for a gap.

Being far is not enough, since counts, prices and returns have long tails. A gross outlier is also
cut off from the other values, by a wider gap than their own tail would leave, and is no part of an
event that several tasks share.

Tell a real peak from typos: its far rows sit together in some column, in several tasks.

Find and remove the rows that lie beyond given limits. `selection.outliers` sets the limits.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fewfit.arrays import Floats, Ints
from fewfit.errors import Notice
from fewfit.passes.sampling import sample_of
from fewfit.tasks import Tasks, TaskSet

# A task needs this many rows for its median to withstand one of them.
MIN_TASK_ROWS = 3
# In a task that is noisy throughout, an outlier must be this many times its median residual.
OWN_NOISE = 10.0


class Outlier(NamedTuple):
    """A cell: its `row` within its partition, its task's id, and its `column`, or None for y."""

    row: int
    task: Any
    column: int | None
    value: float


class Event(NamedTuple):
    """The rows whose value in this `column` lies from `low` to `high`."""

    column: int
    low: float
    high: float


@dataclass(frozen=True, eq=False)
class Limits:
    """How far a value may lie from what is usual. With u = y − xᵀb:

    Attributes:
        x_centre, x_reach: (d,) A feature may lie within its reach of its centre.
        slopes: b (d,), a robust regression within tasks.
        within_reach: How far u may lie from its task's median.
        centre, reach: The same about the median of all u, for a task too short to have its own.
        events: Ranges of columns, such as the date of a holiday, in which u is rightly far.
    """

    x_centre: Floats
    x_reach: Floats
    slopes: Floats
    within_reach: float = np.inf
    centre: float = 0.0
    reach: float = np.inf
    events: tuple[Event, ...] = ()


def outliers_in(part: Tasks, limits: Limits) -> list[Outlier]:
    """At most one cell of each row, in the rows' order."""
    u = part.y - part.x @ limits.slopes
    short = (part.sizes < MIN_TASK_ROWS)[part.owner]
    residual = np.where(short, u - limits.centre, less_task_medians(part, u))
    far = np.abs(residual) > np.where(short, limits.reach, limits.within_reach)
    if far.any():
        far &= short | (np.abs(residual) > OWN_NOISE * task_medians(part, np.abs(residual)))
    for event in limits.events:
        values = part.x[far, event.column]
        far[far] = (values < event.low) | (values > event.high)
    found: dict[int, int | None] = dict.fromkeys(np.flatnonzero(far).tolist())

    for column, rows in far_features(part, limits.x_centre, limits.x_reach).items():
        effect = limits.slopes[column] * (part.x[rows, column] - limits.x_centre[column])
        # A far feature is real if the target went with it. Where most of a task's rows are far,
        # so is its median, and only the other tasks can tell.
        owners = part.owner[rows]
        most = 2 * np.bincount(owners)[owners] >= part.sizes[owners]
        left = np.where(most, u[rows] - limits.centre, residual[rows])
        for row, real in zip(rows, np.abs(left) < np.abs(effect) / 2, strict=True):
            if not real:
                found[int(row)] = column
            elif found.get(int(row), column) is None:
                del found[int(row)]
    return [
        Outlier(row, part.ids[part.owner[row]], j, part.y[row] if j is None else part.x[row, j])
        for row, j in sorted(found.items())
    ]


def kept_rows(part: Tasks, limits: Limits) -> NDArray[np.bool_]:
    """(N,) the rows that hold no outlier. A partition is never emptied."""
    kept = np.ones(part.n_rows, dtype=bool)
    kept[[outlier.row for outlier in outliers_in(part, limits)]] = False
    return kept if kept.any() else ~kept


def without_outliers(part: Tasks, limits: Limits) -> Tasks:
    kept = kept_rows(part, limits)
    return part if kept.all() else part.select(kept)


def kept_tasks(part: Tasks, limits: Limits) -> NDArray[np.bool_]:
    """(T,) the tasks that keep a row."""
    return np.logical_or.reduceat(kept_rows(part, limits), part.offsets[:-1])


def far_features(part: Tasks, centre: Floats, reach: Floats) -> dict[int, Ints]:
    """The rows that lie beyond the reach, for each column that has some."""
    columns = np.flatnonzero(farthest(part.x, centre) > reach).tolist()
    return {j: np.flatnonzero(np.abs(part.x[:, j] - centre[j]) > reach[j]) for j in columns}


def farthest(x: Floats, centre: Floats) -> Floats:
    """(d,) each column's greatest distance from its centre."""
    distance: Floats = np.maximum(x.max(axis=0) - centre, centre - x.min(axis=0))
    return distance


def task_medians(part: Tasks, values: Floats) -> Floats:
    """(N,) for each row, the median of its task's values."""
    order = np.argsort(values)
    ordered = values[order[np.argsort(part.owner[order], kind="stable")]]
    starts, sizes = part.offsets[:-1], part.sizes
    medians: Floats = (ordered[starts + (sizes - 1) // 2] + ordered[starts + sizes // 2]) / 2
    return medians[part.owner]


def less_task_medians(part: Tasks, values: Floats) -> Floats:
    return values - task_medians(part, values)


# Each range that is tried spans one of these numbers of far rows.
SPANS = (2, 3, 4, 6, 10)
# At least this share of an event's rows is far. Typos would gather so in one table of ODDS.
SHARE, ODDS = 1 / 3, 100


def find_events(tasks: Tasks, far: NDArray[np.bool_]) -> tuple[Event, ...]:
    """The ranges of single columns in which the `far` rows (N,) gather."""
    rows = np.flatnonzero(far)
    if len(rows) < 2:
        return ()
    events: list[Event] = []
    for column in range(tasks.n_features):
        ordered = rows[np.argsort(tasks.x[rows, column], kind="stable")]
        values = tasks.x[ordered, column]
        # Neighbours in one range are linked, and each run of links is one event.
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
    for span in SPANS:
        ends = values[: max(len(rows) - span + 1, 0)], values[span - 1 :]
        ranges = np.column_stack([*_between(values, *ends), *_between(everything, *ends)])
        dense = ranges[:, 1] - ranges[:, 0] >= SHARE * (ranges[:, 3] - ranges[:, 2])
        for first, last, start, stop in np.unique(ranges[dense], axis=0).tolist():
            # A bound on the binomial tail: given one far row, that chance put the others here.
            n, others, inside = stop - start - 1, last - first - 1, rows[first:last]
            ways = math.lgamma(n + 1) - math.lgamma(others + 1) - math.lgamma(n - others + 1)
            unlikely = ways + others * math.log(rate) < -math.log(ODDS * tries)
            # One and the same target in every row is a code for a gap.
            if unlikely and np.ptp(tasks.owner[inside]) and np.ptp(tasks.y[inside]):
                links[first : last - 1] = True
    return links


def _between(ordered: Floats, low: Floats, high: Floats) -> tuple[Ints, Ints]:
    """Where the values from each `low` to its `high` start and stop."""
    return ordered.searchsorted(low), ordered.searchsorted(high, side="right")


# An outlier lies FAR times as far out as the BULK quantile: for normal values, 10 deviations.
BULK, FAR = 0.9, 6.0
# It lies at least MIN_GAP times as far out as the next value. A tail with the index γ leaves a
# gap of exp(γ GAP) behind its largest value once in exp(GAP) tables.
MIN_GAP, GAP = 2.5, 6.0
# Outliers are at most this share of the values, and fewer than MIN_VALUES cannot be judged.
MAX_SHARE, MIN_VALUES = 0.05, 12
# A residual below this share of the target's spread is no outlier, however exact the others.
NEGLIGIBLE = 1e-3
# Centres and slopes come from about this many rows, taken in runs of RUN.
ROUGH_ROWS, RUN = 4_000, 16
ITERATIONS = 8
MAX_NAMED = 3


@dataclass(frozen=True, eq=False)
class Screening:
    """The `outliers` of some tasks, and the `limits` that they exceed."""

    outliers: list[Outlier]
    limits: Limits

    def clean(self, tasks: TaskSet) -> TaskSet:
        """The tasks without those rows, and without the tasks that have no others."""
        return tasks.transform(without_outliers, self.limits) if self.outliers else tasks

    def kept_tasks(self, tasks: TaskSet) -> NDArray[np.bool_]:
        """(T,) which tasks `clean` keeps."""
        return np.concatenate(tasks.gather(kept_tasks, self.limits))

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
        return [Notice("outlying_rows", message)]


@np.errstate(all="ignore")
def screen(tasks: TaskSet) -> Screening:
    """Set limits on a sample of the tasks, whose values must be finite, and check every row."""
    limits = _limits(sample_of(tasks.sample()))
    found = tasks.gather(outliers_in, limits)
    return Screening([outlier for part in found for outlier in part], limits)


def _limits(tasks: Tasks) -> Limits:
    stride = 1 + tasks.n_rows // max(ROUGH_ROWS, 10 * tasks.n_features)
    rough = np.arange(tasks.n_rows) // RUN % stride == 0
    x_centre, x_reach = _feature_limits(tasks, tasks.x[rough])
    plain = np.ones(tasks.n_rows, dtype=bool)
    for rows in far_features(tasks, x_centre, x_reach).values():
        plain[rows] = False
    if not (rough & plain).any():
        return Limits(x_centre, x_reach, np.zeros(tasks.n_features))
    slopes = _robust_slopes(tasks.select(rough & plain))

    # Where most targets are one value, such as no sale, only the others show how far they range.
    from_median = np.abs(tasks.y - np.median(tasks.y))
    telling = plain & (from_median > 0)
    if not telling.any():
        return Limits(x_centre, x_reach, slopes)
    least = NEGLIGIBLE * float(np.median(from_median[telling]))
    u = tasks.y - tasks.x @ slopes
    centre, within = float(np.median(u)), np.abs(less_task_medians(tasks, u))
    long = telling & (tasks.sizes >= MIN_TASK_ROWS)[tasks.owner]
    within_reach = max(_reach(within[long]), least)
    reach = max(_reach(np.abs(u - centre)[telling]), least)
    far = plain & np.where(long, within > within_reach, np.abs(u - centre) > reach)
    return Limits(x_centre, x_reach, slopes, within_reach, centre, reach, find_events(tasks, far))


def _feature_limits(tasks: Tasks, rough: Floats) -> tuple[Floats, Floats]:
    """Each column's centre and reach. Only those with a far value in them need sorting."""
    centre = np.median(rough, axis=0)
    bulk = np.quantile(np.abs(rough - centre), BULK, axis=0)
    distance = farthest(tasks.x, centre)
    reach = FAR * np.maximum(bulk, distance)
    for j in np.flatnonzero(distance > FAR / 2 * bulk):
        column = np.ascontiguousarray(tasks.x[:, j])
        centre[j] = np.median(column)
        # A feature of whole tasks, such as a country's area, may single one of them out.
        varies = (column != column[tasks.offsets[tasks.owner]]).any() or tasks.sizes.max() == 1
        reach[j] = _reach(np.abs(column - centre[j])) if varies else np.inf
    return centre, np.where(reach > 0, reach, np.inf)


def _reach(distances: Floats) -> float:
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
    # Gaps narrow further into a tail, and many places for one give chance more tries.
    gaps = np.maximum(MIN_GAP, np.exp(GAP * index / np.sqrt(np.maximum(k, 1))))
    bulk = ordered[k + ((1 - BULK) * (n - k)).astype(int)]
    reaches = np.maximum(gaps * ordered[k], FAR * bulk)
    cut_off = np.append(True, ordered[k[:-1]] > reaches[1:])
    return float(reaches[cut_off][-1])


def _robust_slopes(tasks: Tasks) -> Floats:
    """(d,) Huber's regression with an intercept for each task, by reweighted least squares."""
    x, y, slopes = tasks.x, tasks.y, np.zeros(tasks.n_features)
    short = (tasks.sizes < MIN_TASK_ROWS)[tasks.owner]
    if short.mean() > 0.5:  # too short for intercepts of their own, so they share one
        tasks = Tasks(x, y, [0, len(y)], [0])
    if tasks.n_rows - tasks.n_tasks < 3 * tasks.n_features:
        return slopes  # they would fit an outlier as readily as the rest
    table, starts = np.column_stack([x, y]) - np.append(x[0], y[0]), tasks.offsets[:-1]
    spread = np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), 1.0)
    table[:, :-1] /= spread
    residual = np.abs(less_task_medians(tasks, y))
    for _ in range(ITERATIONS):
        weights = 1 / np.maximum(residual / (np.quantile(residual, BULK) or np.inf), 1.0)
        means = np.add.reduceat(table * weights[:, None], starts)
        centred = table - (means / np.add.reduceat(weights, starts)[:, None])[tasks.owner]
        gram = centred.T @ (centred * weights[:, None])
        ridge = 1e-9 * len(y) * np.eye(len(slopes))
        slopes = np.linalg.solve(gram[:-1, :-1] + ridge, gram[:-1, -1])
        residual = np.abs(centred[:, -1] - centred[:, :-1] @ slopes)
    return slopes / spread if np.isfinite(slopes).all() else np.zeros_like(slopes)
