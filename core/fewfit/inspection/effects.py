"""Each feature's effect: set it to a range of values in some rows of a task, and predict.

This is partial dependence, taken task by task. It needs only `predict`, so it shows a flexible
model's curves as it does a linear model's slopes.

Where features interact, a curve depends on the rows that it is drawn through. So the mean curve
goes through a few rows of every task, while tasks are compared on rows that they have in common.
"""

import math
import statistics
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fewfit.arrays import Floats, Ints
from fewfit.inspection.axes import Axis, Place, axes_of, find_overlaps, places, quantiles
from fewfit.inspection.records import Effect, Spread, TaskRows, adapt_all, spread_over
from fewfit.model import StackedTasks
from fewfit.pipeline import Pipeline

MAX_FEATURES = 30
# A task's curve is a mean over up to MAX_BASE_ROWS rows. All tasks have about ALL_BASE_ROWS.
MAX_BASE_ROWS, ALL_BASE_ROWS = 4, 60
# Rows to predict are made this many cells at a time.
MAX_CELLS = 1 << 18
EFFECTS_OF_A_TASK = 6
# Every level of a feature counts towards its size, but only MAX_LEVELS of them are listed.
MAX_LEVELS = 12


class Effects:
    """`found` has the effects over some tasks, the largest first."""

    def __init__(self, pipeline: Pipeline, tasks: list[TaskRows]) -> None:
        x = np.concatenate([task.x for task in tasks])
        self._base, chosen = _BaseRows.of(pipeline, tasks, x), _likeliest(pipeline, tasks, x)
        overlaps, adapted = find_overlaps(chosen, x), self._adapt(tasks)
        axes = (axis for place in chosen for axis in axes_of(pipeline.encoder, place))
        sweeps = [_Sweep(axis, adapted, x) for axis in axes]
        measured = [
            (sweep.effect(overlaps[sweep.axis.place.feature.name]), sweep)
            for sweep in sweeps
            if len(sweep.grid) > 1
        ]
        measured.sort(key=lambda pair: pair[0].size, reverse=True)
        self.found = [effect for effect, _ in measured]
        self._sweeps = [sweep for _, sweep in measured[:EFFECTS_OF_A_TASK]]

    def of_tasks(self, tasks: list[TaskRows]) -> list[list[list[float]]]:
        """For each of any tasks, its own changes for the largest effects."""
        if not tasks:
            return []
        adapted = self._adapt(tasks)
        by_effect = [sweep.changes(adapted).tolist() for sweep in self._sweeps]
        return [[changes[index] for changes in by_effect] for index in range(len(tasks))]

    def _adapt(self, tasks: list[TaskRows]) -> "_Adapted":
        pipeline = tasks[0].pipeline
        fits = StackedTasks(pipeline.model.latent, list(adapt_all(tasks)))
        sizes = [len(task.y) for task in tasks]
        return _Adapted(pipeline, sizes, fits, self._base.of_tasks(tasks))


class _Adapted(NamedTuple):
    """T tasks: their numbers of rows, their fits, and the `base` rows (T, 2, b, d) to vary."""

    pipeline: Pipeline
    sizes: list[int]
    fits: StackedTasks
    base: Floats


def _likeliest(pipeline: Pipeline, tasks: list[TaskRows], x: Floats) -> list[Place]:
    """The features, or of too many, those that weigh most in the tasks' linear parts."""
    every = list(places(pipeline.encoder))
    if len(every) <= MAX_FEATURES:
        return every
    weight = pipeline.encoder.carried.features(x).var(axis=0) * np.sum(
        adapt_all(tasks).coefficients()[:, 1:] ** 2, axis=0
    )
    weights = np.array([weight[place.columns].sum() for place in every])
    return [every[index] for index in np.argsort(-weights, kind="stable")[:MAX_FEATURES]]


@dataclass(frozen=True, eq=False)
class _BaseRows:
    """`common` rows (b, d), and the columns in which a task keeps its `own` values."""

    common: Floats
    own: list[int]

    @classmethod
    def of(cls, pipeline: Pipeline, tasks: list[TaskRows], x: Floats) -> "_BaseRows":
        """A task keeps the features that differ more between tasks than within them."""
        within = np.sum([len(task.x) * task.x.var(axis=0) for task in tasks], axis=0)
        total = len(x) * x.var(axis=0)
        kept = [
            place.columns
            for place in places(pipeline.encoder)
            if within[place.columns].sum() < total[place.columns].sum() / 2
        ]
        # Where effects simply add up, a curve is the same through any row.
        adds_up = pipeline.model.latent.is_linear and pipeline.target.family.link == "identity"
        count = 1 if adds_up else min(MAX_BASE_ROWS, math.ceil(ALL_BASE_ROWS / len(tasks)))
        own = [column for span in kept for column in range(span.start, span.stop)]
        return cls(_few(x, count), own)

    def of_tasks(self, tasks: list[TaskRows]) -> Floats:
        """(T, 2, b, d) some of each task's own rows, and then the common ones."""
        own = np.array([_few(task.x, len(self.common)) for task in tasks])
        common = np.tile(self.common, (len(tasks), 1, 1))
        common[..., self.own] = own[..., self.own]
        return np.stack([own, common], axis=1)


def _few(x: Floats, count: int) -> Floats:
    return x[np.resize(spread_over(len(x), count), count)]


class _Sweep:
    """One axis, tried at each value of a `grid` (g,) in each of T tasks."""

    def __init__(self, axis: Axis, tasks: _Adapted, x: Floats) -> None:
        """x (n, d) has the tasks' rows end to end."""
        self.axis, self._tasks = axis, tasks
        owner = np.repeat(np.arange(len(tasks.sizes)), tasks.sizes)
        known = axis.is_known(x)
        self._values = _Values(axis.read(x)[known], owner[known])
        self.grid = axis.grid(self._values.values)

    def effect(self, overlaps: list[str]) -> Effect:
        curves, seen = self._curves[:, 1] + self._correction, self._seen
        if self._between_tasks:  # every task is judged over all tasks' values
            owner = np.repeat(np.arange(len(curves)), len(seen.values))
            seen = _Values(np.tile(seen.values, len(curves)), owner)
        below, share = _between(self.grid, seen.values)
        changes = curves[seen.owner, below] * (1 - share) + curves[seen.owner, below + 1] * share
        changes, centred, varies = seen.centred(changes), seen.centred(seen.values), seen.ranges > 0
        slopes = seen.means(centred * changes)[varies] / seen.means(centred**2)[varies]
        has_slope = self.axis.kind == "number" and bool(len(slopes))
        reach = statistics.median(self._values.ranges.tolist())
        return Effect(
            feature=self.axis.place.feature.name,
            kind=self.axis.kind,
            values=self.grid[self._listed].tolist(),
            labels=self.axis.labels(self.grid[self._listed]),
            changes=_spreads(curves[:, self._listed]),
            n_unlisted=len(self.grid) - len(self._listed),
            size=np.sqrt(seen.means(changes**2)[varies].sum() / len(curves)),
            slope=_spreads(slopes[:, None])[0] if has_slope else None,
            between_tasks=self._between_tasks,
            overlaps=overlaps,
            extrapolated=has_slope and len(self.grid) > 2 and bool(reach < np.ptp(self.grid) / 3),
        )

    def changes(self, tasks: _Adapted) -> Floats:
        """For any T tasks, at the listed values."""
        changes: Floats = self._predict(tasks, tasks.base[:, 1:])[:, 0] + self._correction
        return changes[:, self._listed]

    def _predict(self, tasks: _Adapted, base: Floats) -> Floats:
        """(T, k, g) through k sets of rows (T, k, b, d), less the mean over the values seen."""
        pipeline, (_, n_sets, count, width) = tasks.pipeline, base.shape
        step, predictions = 1 + MAX_CELLS // (len(self.grid) * base[0].size), []
        for start in range(0, len(base), step):
            some = np.arange(start, min(start + step, len(base)))
            rows = self.axis.varied(base[start : start + step].reshape(-1, width), self.grid)
            by_task = _by_task(rows, len(self.grid), len(some))
            x, owner = by_task.reshape(-1, width), some.repeat(by_task.shape[1])
            if self._between_tasks:
                predictions.append(pipeline.population.predict(x))
            else:
                predictions.append(tasks.fits.predict(x, owner))
        decoded = pipeline.target.decode(np.concatenate(predictions))
        curves = decoded.reshape(len(base), -1, n_sets, count).mean(axis=3).mT
        return np.asarray(curves - (curves @ self._weights)[..., None])

    @cached_property
    def _curves(self) -> Floats:
        """(T, 2, g)"""
        return self._predict(self._tasks, self._tasks.base)

    @cached_property
    def _correction(self) -> Floats:
        """(g,) from the mean curve through the common rows to that through the tasks' own."""
        own, common = self._curves.mean(axis=0)
        return np.asarray(own - common)

    @cached_property
    def _listed(self) -> Ints:
        """The places in the grid to report. Of many levels, those that add the most variance."""
        if self.axis.kind != "level":
            return np.arange(len(self.grid))
        mean = self._curves[:, 0].mean(axis=0)
        by_variance = np.argsort(-self._weights * mean**2, kind="stable")
        # The highest and the lowest are always listed, so that the list shows the whole range.
        ranked = dict.fromkeys([mean.argmax(), mean.argmin(), *by_variance])
        return np.sort(list(ranked)[:MAX_LEVELS])

    @cached_property
    def _seen(self) -> "_Values":
        """The rows' values, with extreme numbers moved to the ends of the grid."""
        values, owner = self._values.values, self._values.owner
        return _Values(np.clip(values, self.grid[0], self.grid[-1]), owner)

    @cached_property
    def _weights(self) -> Floats:
        """(g,) a curve times these is its mean over the values seen."""
        (below, share), size = _between(self.grid, self._seen.values), len(self.grid)
        sums = np.bincount(below, 1 - share, size) + np.bincount(below + 1, share, size)
        return np.asarray(sums / len(below))

    @cached_property
    def _between_tasks(self) -> bool:
        values = self._values
        constants = values.values[values.starts][values.ranges == 0]
        n_varying = len(values.starts) - len(constants)
        # A rare level varies in few tasks too, but there the other tasks all have the same value.
        return n_varying < 0.1 * len(self._tasks.sizes) and len(set(constants.tolist())) > 1


class _Values:
    """An axis's `values` (n,), and the ascending number of the task that is each one's `owner`.

    Results are (t,), for the tasks that have any values.
    """

    def __init__(self, values: Floats, owner: Ints) -> None:
        self.values, self.owner = values, owner
        self.starts = np.flatnonzero(np.diff(owner, prepend=-1))
        self._sizes = np.diff(self.starts, append=len(owner))

    @cached_property
    def ranges(self) -> Floats:
        highest = np.maximum.reduceat(self.values, self.starts)
        return np.asarray(highest - np.minimum.reduceat(self.values, self.starts))

    def means(self, by_row: Floats) -> Floats:
        return np.asarray(np.add.reduceat(by_row, self.starts) / self._sizes)

    def centred(self, by_row: Floats) -> Floats:
        """(n,) less each task's mean."""
        return by_row - np.repeat(self.means(by_row), self._sizes)


def _by_task(rows: Floats, n_values: int, n_tasks: int) -> Floats:
    """(T, g × m, d) from rows (g × T × m, d)."""
    width = rows.shape[1]
    return rows.reshape(n_values, n_tasks, -1, width).swapaxes(0, 1).reshape(n_tasks, -1, width)


def _between(grid: Floats, values: Floats) -> tuple[Ints, Floats]:
    """(n,) the point of the grid below each value, and the share of the way to the next."""
    below = np.minimum(grid.searchsorted(values, side="right"), len(grid) - 1) - 1
    return below, (values - grid[below]) / np.diff(grid)[below]


def _spreads(by_task: Floats) -> list[Spread]:
    """For each column of a matrix (T, g)."""
    ends = quantiles(np.sort(by_task, axis=0), np.array([0.1, 0.9]))
    table = np.vstack([by_task.mean(axis=0), ends])
    return list(map(Spread._make, table.T.tolist()))
