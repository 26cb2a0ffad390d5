"""Fit the forecasters that are stacked with the posterior: kinds of series, and models on lags."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fewfit.arrays import Floats, Ints, scattered
from fewfit.flexible.boosting import fit_forest
from fewfit.flexible.sample import Sample
from fewfit.model.lags import LAG_ROWS, LagModels, Scaled, lag_features
from fewfit.model.series import WINDOW, Kinds, posterior_shares
from fewfit.model.stack import MEDIUM, SHORT, TESTED_STEPS, Clock, LogScale, Stack, history_size

# The kinds that are tried. Each has one of LEVELS as its variances of noise, memory and walk, and
# a slow trend or none. Those that mostly walk may have one of STRONG_TRENDS, damped or lasting.
LEVELS = [(1, 0, 0.002), (1, 0, 0.03), (1, 0, 0.2), (1, 1, 0.02), (0.2, 1, 0.05)]
WALKS, STRONG_TRENDS = [(1, 0, 1), (0.05, 0, 1)], [(0, 0.3), (0.3, 0), (1, 0), (0, 2)]
# With a period, the others may have one of SEASONS, fixed and changing, relative to their level's.
SEASONS = [(0.4, 0.02), (5, 0.1), (5, 1.5), (40, 0.5)]
# The commonest KINDS are kept. Their shares come from this many tasks, by this many steps of EM.
KINDS, KIND_TASKS, EM_STEPS = 14, 150, 30
# Tasks with irregular times each need a solve of their own, so only this many of them are used.
IRREGULAR_TASKS = 40

# The lag models learn from up to ORIGINS latest rows for each length of history.
ORIGINS = 1_200
# The regression's penalty is that of RIDGE_ROWS rows, and the share RIDGE_SHARE of all rows.
RIDGE_ROWS, RIDGE_SHARE = 10, 0.003
TREES = {
    "rounds": 45,
    "eta": 0.15,
    "subsample": 0.6,
    "colsample_bynode": 0.5,
    "min_child_weight": 40,
}


@dataclass(frozen=True, eq=False)
class Timed:
    """A sample's rows in the order of time."""

    sample: Sample
    clock: Clock

    @cached_property
    def order(self) -> Ints:
        """(N,) the rows, task by task, each from its earliest."""
        tasks = self.sample.tasks
        return np.lexsort((tasks.x[:, self.clock.column], tasks.owner))

    @cached_property
    def times(self) -> Floats:
        return self.sample.tasks.x[:, self.clock.column][self.order]

    def some_tasks(self, most: int) -> Ints:
        return np.flatnonzero(self.sample.splitter.task_place < most)

    def back_from(self, ends: Ints, n: int) -> tuple[Ints, Floats]:
        """The n rows (E, n) up to each place in `order`, the latest first, and their ages."""
        places = np.maximum(ends[:, None] - np.arange(n), 0)
        return self.order[places], self.clock.steps(self.times[ends, None] - self.times[places])


def log_scale(y: Floats) -> LogScale:
    if y.min() < 0 or not y.any():
        return LogScale(0.0, 0.0)
    shift = 0.0 if y.min() > 0 else float(np.quantile(y[y > 0], 0.25))
    return LogScale(shift, (float(y.min()) + shift) / 2)


def fit_kinds(timed: Timed, stack: Stack, shared: Floats) -> Kinds:
    """Learn the kinds' shares by EM, given the mean function (N,) on the target's scale."""
    tasks, period = timed.sample.tasks, timed.clock.period
    variances = _kinds_to_try(has_season=bool(period))
    every = Kinds(variances, np.empty(0), period, horizon=1)
    chosen = timed.some_tasks(KIND_TASKS)
    sizes, likelihoods, n_irregular = np.minimum(tasks.sizes[chosen], WINDOW), [], 0
    for n in np.unique(sizes[sizes > SHORT])[::-1]:
        rows, ages = timed.back_from(tasks.offsets[chosen[sizes == n] + 1] - 1, n)
        is_irregular = (ages != np.arange(n)).any(axis=1)
        kept = ~is_irregular | (n_irregular + np.cumsum(is_irregular) <= IRREGULAR_TASKS)
        n_irregular += int(is_irregular.sum())
        views = stack.views(tasks.y[rows[kept]], shared[rows[kept]])
        for some, solver in every.solvers(ages[kept]):
            size = solver.whitening.shape[-1] + 1
            found = solver.whiten(views[some, :, :size].reshape(len(some), -1, size))[2]
            likelihoods.append(found.mT.reshape(some.size, 3, -1).mT)

    shares = np.full((len(variances), 3), 1 / len(variances))
    for _ in range(EM_STEPS if likelihoods else 0):
        counts = posterior_shares(np.concatenate(likelihoods), shares)
        shares = (counts.sum(axis=0) + 1 / len(variances)) / (len(counts) + 1)
    commonest = np.argsort(-shares.sum(axis=1), kind="stable")[:KINDS]
    shares = shares[commonest] / shares[commonest].sum(axis=0)
    return Kinds(variances[commonest], shares.T, period, timed.clock.horizon)


def _kinds_to_try(*, has_season: bool) -> Floats:
    plain = [
        (*level, 0, slow * (0.03 * level[2] + 3e-4)) for level in LEVELS + WALKS for slow in (0, 1)
    ]
    strong = [(*level, *trend) for level in WALKS for trend in STRONG_TRENDS]
    kinds = [(*kind, 0, 0) for kind in plain + strong]
    for season in SEASONS if has_season else ():
        kinds += [(*kind, *(sum(kind[:3]) * part for part in season)) for kind in plain]
    return np.array(kinds, dtype=np.float64)


class Examples(NamedTuple):
    """M pairs of a history and a later row, for the lag models to learn from.

    Attributes:
        size: (M,) The `history_size`.
        time, ahead: (M,) Of the later row.
        linear, change: (M, F + q) and (M,) for the regression.
        scaled, move, unit: (M, F'), (M,) and (M,) for the trees, which predict `move` × `unit`.
    """

    size: Ints
    time: Floats
    ahead: Floats
    linear: Floats
    change: Floats
    scaled: Floats
    move: Floats
    unit: Floats

    @classmethod
    def of(cls, timed: Timed, scale: LogScale) -> "Examples":
        parts = (cls._of_length(timed, scale, n) for n in (SHORT, MEDIUM, LAG_ROWS))
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))

    @classmethod
    def _of_length(cls, timed: Timed, scale: LogScale, length: int) -> "Examples":
        tasks, clock, size = timed.sample.tasks, timed.clock, history_size(length)
        n_given = np.arange(tasks.n_rows) - tasks.offsets[tasks.owner] + 1
        n_left = tasks.sizes[tasks.owner] - n_given
        ends = np.flatnonzero((n_left > 0) & (n_given >= min(length, np.median(tasks.sizes) * 0.3)))
        ends = ends[scattered(np.arange(len(ends))) * len(ends) < ORIGINS]
        rows, ages = timed.back_from(ends, int(min(length, tasks.sizes.max())))
        y = np.where(np.arange(rows.shape[1]) < n_given[ends, None], tasks.y[rows], np.nan)
        logs = scale.of(y)
        lags = lag_features(ages, logs - logs[:, :1], clock.period)
        scaled, unit = Scaled.of(
            ages, y, clock.period, least_size(tasks.y), timed.times[ends] / clock.step
        )

        origin, later = np.nonzero(np.arange(TESTED_STEPS) < n_left[ends, None])
        later += ends[origin] + 1
        ahead = np.round(clock.steps(timed.times[later] - timed.times[ends[origin]]))
        kept = (ahead > 0) & (ahead <= TESTED_STEPS)
        origin, later, ahead = origin[kept], later[kept], ahead[kept]
        step, row = ahead.astype(np.int64) - 1, timed.order[later]
        moved = tasks.x[row] - tasks.x[rows[origin, 0]]
        moved[:, clock.column] = 0.0  # the steps ahead are among the lags' features
        return cls(
            *(np.full(len(row), size), timed.times[later], ahead),
            np.hstack([lags[origin, step], moved]),
            scale.of(tasks.y[row]) - logs[origin, 0],
            scaled[origin, step],
            (tasks.y[row] - y[origin, 0]) / unit[origin, 0],
            unit[origin, 0],
        )


def least_size(y: Floats) -> float:
    """A small share of a usual target, or more where many are 0."""
    return float((0.05 + np.mean(y == 0)) * np.median(np.abs(y[y != 0]))) if y.any() else 1.0


def fit_lag_models(timed: Timed, examples: Examples, until: float, seed: int) -> LagModels:
    """From the examples whose later row is no later than `until`."""
    tasks = timed.sample.tasks
    known = Examples._make(part[examples.time <= until] for part in examples)
    is_logged, p = bool(log_scale(tasks.y).least), tasks.n_features
    # Errors grow with the steps ahead, and without a log, with a task's size.
    usual = 1 / np.sqrt(known.ahead + 1) / (1.0 if is_logged else known.unit)
    by_size = [
        (known.linear[own], known.change[own], usual[own]) for own in known.size == [[0], [1], [2]]
    ]
    found = np.array([_ridge(*own, rounds=3 if is_logged else 1) for own in by_size])
    # Errors count by the root of a task's size: more in a large task, but not only there.
    weights, move = np.sqrt(known.unit), known.move
    if len(move):
        weights = np.minimum(weights / weights.mean(), 5.0)
        move = np.clip(move, *np.quantile(move, [0.002, 0.998]))
    forest = fit_forest(known.scaled, move, weights, TREES | {"seed": seed})
    return LagModels(
        found[:, :-p], np.pad(found[:, -p:], ((0, 0), (0, 1))), forest, least_size(tasks.y)
    )


def _ridge(x: Floats, y: Floats, usual: Floats, *, rounds: int) -> Floats:
    """A regression with the `usual` weights. Further rounds resist outliers, as Huber's does."""
    if len(y) < 2 * RIDGE_ROWS:
        return np.zeros(x.shape[1])
    units = np.sqrt(np.mean(x * x, axis=0)) + 1e-9
    z, weights = x / units, usual
    for _ in range(rounds):
        ridge = RIDGE_ROWS * weights.mean() + RIDGE_SHARE * weights.sum()
        weighted = z.T * weights
        found = np.linalg.solve(weighted @ z + ridge * np.eye(len(units)), weighted @ y)
        errors = np.abs(y - z @ found) * usual
        weights = usual / np.maximum(errors / (3 * np.median(errors) + 1e-300), 1.0)
    return np.asarray(found / units)
