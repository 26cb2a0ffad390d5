"""Forecasts of later times: the posterior's mean, stacked with time-series forecasts.

The posterior knows the features and what tasks share. It is weaker on a long history of one task,
and a planner would notice at once if it lost to the last value. So for rows after a task's latest,
its mean is averaged with other FORECASTERS, by weights that forward tests chose (Wolpert, "Stacked
generalization", 1992). The distribution stays the posterior's, moved to that mean.

Adapting computes a task's *outlook*, a small table of each forecaster by steps ahead. Predicting
only reads it. Rows run from the latest back, as in `series`, and tasks lie along the first axis.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fewfit.arrays import Floats, Ints, clipped
from fewfit.model.lags import LAG_ROWS, LAG_STEPS, LagModels, by_age, lag_features, same_phase
from fewfit.model.series import Kinds

# The three after the posterior are `Kinds`: of the target itself, of its difference from the mean
# function, and of the log of its ratio to that.
FORECASTERS = (
    *("posterior", "own_series", "series_about_shared", "series_times_shared"),
    *("regression_on_lags", "trees_on_lags", "last_value", "recent_mean", "seasonal_naive"),
)
SERIES, ON_LAGS, NAIVE = slice(1, 4), slice(4, 6), slice(6, 9)
REGRESSION, TREES, LAST, MEAN, SEASONAL = range(4, 9)
# Weights differ for histories of about SHORT rows, of about MEDIUM rows, and longer ones.
SHORT, MEDIUM = 3, 10
# The forecasters on lags are tested up to TESTED_STEPS ahead, and fade out from there.
TESTED_STEPS = 8
RECENT_ROWS = 12
# The regression on lags changes a task's level by at most these logs.
_MOST_CHANGE = -3.0, 1.5

# A level has stepped if the rows after a jump, at STEP_ROWS times or more, stay STEP_SIZE usual
# moves away from the median of the rows before it, of which there are at least STEP_ROWS.
STEP_ROWS, STEP_SIZE = 3, 6.0


class Series(NamedTuple):
    """T tasks of n rows each.

    Attributes:
        ages: (T, n) Steps before the latest row.
        y: (T, n) The targets.
        shared: (T, n) What the mean function alone predicts, on the target's scale.
        latest: (T, q) The inputs of the latest row.
    """

    ages: Floats
    y: Floats
    shared: Floats
    latest: Floats


class Clock(NamedTuple):
    """Times as steps.

    Attributes:
        column: The time, among the terms' inputs.
        step: The usual distance between a task's rows.
        period: Of the season, in steps; or 0.
        is_regular: Whether rows are whole steps apart, give or take the lengths of months.
    """

    column: int
    step: float
    period: float
    is_regular: bool

    @property
    def horizon(self) -> int:
        """How many steps ahead an outlook has. Later steps repeat its last period."""
        return max(24, int(self.period) + 13)

    def steps(self, elapsed: Floats) -> Floats:
        return np.rint(elapsed / self.step) if self.is_regular else elapsed / self.step


class LogScale(NamedTuple):
    """log(y + shift), of at least `least`; or y itself, if `least` is 0 since y may be negative."""

    shift: float
    least: float

    def of(self, y: Floats) -> Floats:
        return np.log(np.maximum(y + self.shift, self.least)) if self.least else y

    def back(self, values: Floats) -> Floats:
        return np.exp(np.minimum(values, 700.0)) - self.shift if self.least else values


@dataclass(frozen=True, eq=False)
class Stack:
    """What a flexible model with a time adds for later rows.

    Attributes:
        clock, scale: How times and targets are read.
        start: Only later times are stacked. Up to it, the mean function has seen what happened.
        weights: (3, len(FORECASTERS)) For a short, a medium and a long history.
        widening: (3, 2) Likewise, a and b: h steps ahead, intervals are a · hᵇ times as wide.
        kinds, lags: None if they got no weight.
    """

    clock: Clock
    scale: LogScale
    start: float
    weights: Floats
    widening: Floats
    kinds: Kinds | None = None
    lags: LagModels | None = None

    @property
    def horizon(self) -> int:
        return self.clock.horizon

    def is_used(self, n_rows: int) -> bool:
        """Whether any forecaster but the posterior has weight, for a task of this many rows."""
        return bool(self.weights[history_size(n_rows), 1:].any())

    def views(self, y: Floats, shared: Floats) -> Floats:
        """(T, 3, n) the three series that `kinds` forecasts."""
        return np.stack([y, y - shared, self.scale.of(y) - self.scale.of(shared)], axis=1)

    def outlook(self, series: Series) -> Floats:
        """(T, len(FORECASTERS), horizon) each forecaster's part that needs no row to predict."""
        (ages, y, shared, latest), period = series, self.clock.period
        table, size = np.zeros((len(y), len(FORECASTERS), self.horizon)), history_size(y.shape[1])
        table[:, LAST], table[:, MEAN] = y[:, :1], y[:, :RECENT_ROWS].mean(axis=1, keepdims=True)
        table[:, SEASONAL] = seasonal_naive(ages, y, np.arange(1.0, self.horizon + 1), period)
        if self.kinds and len(used := np.flatnonzero(self.weights[size, SERIES])):
            found, noise = self.kinds.forecast(ages, self.views(y, shared)[:, used], used)
            table[:, SERIES.start + used] = found
            if self.scale.least and self.weights[size, 3]:  # from the median to the mean
                table[:, 3] += np.minimum(noise[:, -1:], 1.0) / 2
        ages, y = ages[:, :LAG_ROWS], y[:, :LAG_ROWS]
        if self.lags and self.weights[size, REGRESSION]:
            logs = self.scale.of(y)
            own = lag_features(ages, logs - logs[:, :1], period) @ self.lags.of_lags[size]
            table[:, REGRESSION, :LAG_STEPS] = own - latest @ self.lags.of_inputs[size, :, None]
        if self.lags and self.weights[size, TREES]:
            now = latest[:, self.clock.column] / self.clock.step
            table[:, TREES, :LAG_STEPS] = self.lags.boosted(ages, y, period, now)
        return table

    def forecasts(
        self, outlook: Floats, n_rows: int, ahead: Floats, inputs: Floats, shared: Floats
    ) -> Floats:
        """(T, len(FORECASTERS), m) for rows that are `ahead` (T, m). The posterior's is left 0."""
        cycle, scale = self.clock.period or 1.0, self.scale
        place = np.maximum(ahead - np.ceil(np.maximum(ahead - self.horizon, 0) / cycle) * cycle, 1)
        below = np.minimum(place.astype(np.int64), self.horizon - 1)
        tasks = np.arange(len(outlook))[:, None]
        found = outlook[tasks, :, below - 1].mT
        found += (place - below)[:, None] * (outlook[tasks, :, below].mT - found)
        found[:, 2] += shared
        found[:, 3] = scale.back(found[:, 3] + scale.of(shared))
        if self.lags:
            change = found[:, REGRESSION] + inputs @ self.lags.of_inputs[history_size(n_rows)]
            change = clipped(change, *_MOST_CHANGE) if scale.least else change
            found[:, REGRESSION] = scale.back(scale.of(found[:, LAST]) + change)
        if scale.least:  # logs would lift a task below their floor, such as a closed shop, up to it
            is_below = (found[:, MEAN] + scale.shift < scale.least)[:, None]
            np.copyto(found[:, 3 : REGRESSION + 1], found[:, [1, LAST]], where=is_below)
        return found

    def mean(self, forecasts: Floats, posterior: Floats, n_rows: int, ahead: Floats) -> Floats:
        """(T, m) the weighted mean of the posterior's mean (T, m) and the other `forecasts`."""
        weights = self.weights[history_size(n_rows)]
        total = weights @ forecasts + weights[0] * posterior
        if ahead.max() <= TESTED_STEPS:
            return np.asarray(total)
        fade = clipped((ahead - TESTED_STEPS) / (LAG_STEPS - TESTED_STEPS), 0.0, 1.0)
        lost = weights[ON_LAGS] @ (forecasts[..., ON_LAGS, :] - posterior[..., None, :])
        return np.asarray(total - fade * lost)

    def widths(self, n_rows: int, ahead: Floats) -> Floats:
        """(T, m) what the intervals of later rows are multiplied by."""
        factor, power = self.widening[history_size(n_rows)]
        return np.asarray(factor * clipped(ahead, 1.0, TESTED_STEPS) ** power)


def history_size(n_rows: int) -> int:
    """0 for a short history, 1 for a medium one, and 2 for a long one."""
    return (n_rows >= 2 * SHORT) + (n_rows >= 2 * MEDIUM)


def seasonal_naive(ages: Floats, y: Floats, ahead: Floats, period: float) -> Floats:
    """(T, m) the latest target in the same phase of the season, or else the last value."""
    if not period:
        return np.repeat(y[:, :1], ahead.shape[-1], axis=1)
    places = np.broadcast_to(same_phase(ahead, period), (len(y), ahead.shape[-1]))
    found = np.take_along_axis(by_age(ages, y, int(period) + 2), places, axis=1)
    return np.where(np.isnan(found), y[:, :1], found)


def last_step(times: Floats, values: Floats, noise: Floats) -> tuple[Ints, Ints, Floats]:
    """Where each of some series (T, n) last stepped to a new level.

    Returns the first of its rows at the old level, the row after the last of them, and how far they
    lie from the new level: each (T,), and 0 without a step. A series' usual move is at least its
    `noise` (T,).
    """
    (first, stop), size = np.zeros((2, len(values)), dtype=np.int64), np.zeros(len(values))
    if values.shape[1] < 2 * STEP_ROWS:
        return first, stop, size
    moves, is_apart = np.abs(np.diff(values, axis=1)), np.diff(times, axis=1) != 0
    usual = np.maximum(np.sort(moves, axis=1)[:, 3 * moves.shape[1] // 4] / 1.6, noise)
    jumps = is_apart & (moves > STEP_SIZE * usual[:, None])
    has_lasted = np.cumsum(is_apart, axis=1) >= STEP_ROWS
    for task, place in np.argwhere((jumps & has_lasted)[:, : 1 - STEP_ROWS]):
        if size[task]:
            continue
        after, before = np.split(values[task], [place + 1])
        old = np.median(before[: 3 * STEP_ROWS])
        apart = old - after
        if np.mean(apart * np.sign(apart[-1]) > STEP_SIZE * usual[task]) > 0.9:
            first[task], size[task] = len(after), np.median(apart[-3 * STEP_ROWS :])
            # After a closure or a sale, the step is a return, and the rows before that spell stay.
            # The spell began at the jump up to which most rows are nearer to the old level.
            nearer = np.cumsum(np.sign(np.abs(before - old + size[task]) - np.abs(before - old)))
            ends = np.flatnonzero(np.append(jumps[task, place + 1 :], True))
            stop[task] = len(after) + ends[nearer[ends].argmax()] + 1
    return first, stop, size
