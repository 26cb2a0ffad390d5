"""Forecasts from a task's lags, by one regression and one set of boosted trees for all tasks.

Such global models borrow from every task how series go on: how far they return to their recent
mean, and how much of a slope or of last year's change comes again. See Montero-Manso and Hyndman,
"Principles and algorithms for forecasting groups of time series", 2021.

Rows run from the latest back, as in `series`. A short task may be padded with NaN.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fewfit.arrays import Floats, Ints
from fewfit.model.mean import Forest

# They forecast up to LAG_STEPS ahead, from up to LAG_ROWS rows, which may span SEASONS periods.
LAG_STEPS, LAG_ROWS, SEASONS = 12, 128, 4
# Means and slopes are taken over each of these numbers of latest rows.
MEAN_ROWS, SLOPE_ROWS = np.array([2, 3, 6, 12, 36]), np.array([3, 10, 40])
_AHEAD = np.arange(1.0, LAG_STEPS + 1)


def lag_features(ages: Floats, changes: Floats, period: float) -> Floats:
    """(T, LAG_STEPS, F) from each row's age and its difference from the latest row, both (T, n)."""
    known = ~np.isnan(changes)
    a, z = np.where(known, ages, 0.0), np.where(known, changes, 0.0)
    count, sum_a, sum_z, sum_aa, sum_az = np.cumsum([known, a, z, a * a, a * z], axis=-1)
    means = (sum_z / count).take(MEAN_ROWS - 1, axis=-1, mode="clip")
    slopes = (sum_a * sum_z - count * sum_az) / (count * sum_aa - sum_a**2 + 1e-9)
    slopes = slopes.take(SLOPE_ROWS - 1, axis=-1, mode="clip")

    ahead, later = _AHEAD[:, None], np.sqrt(_AHEAD[:, None]) - 1
    parts = [ahead, later + 1, means[:, None], means[:, None, [1, 3, 4]] * later]
    parts += [slopes[:, None] * ahead, *([_seasonal_lags(a, changes, period)] if period else [])]
    return np.concatenate([np.broadcast_to(p, (len(z), LAG_STEPS, p.shape[-1])) for p in parts], -1)


def by_age(ages: Floats, values: Floats, span: int) -> Floats:
    """(T, span) the value at each whole age from 0, or NaN where a task has none."""
    grid = np.full((len(values), span + 1), np.nan)
    places = np.where(np.isnan(values), span, np.minimum(np.round(ages), span)).astype(np.int64)
    np.put_along_axis(grid, places[:, ::-1], values[:, ::-1], axis=1)
    return grid[:, :-1]


def same_phase(ahead: Floats, period: float, back: Ints | int = 0) -> Ints:
    """The age of the latest time in the phase of each step ahead, or `back` periods earlier."""
    periods = np.ceil((ahead - 0.5) / period) + back
    return np.maximum(np.round(periods * period - ahead), 0).astype(np.int64)


def _seasonal_lags(ages: Floats, changes: Floats, period: float) -> Floats:
    """(T, LAG_STEPS, 7) how the series moved over the same steps in earlier periods, or else 0."""
    targets = same_phase(_AHEAD[:, None], period, np.arange(SEASONS, dtype=np.int64))
    origins, widths = targets + _AHEAD[:, None].astype(np.int64), (1, 3, min(round(period), 12))
    grid = by_age(ages, changes, int(origins.max()) + max(widths))
    sums, counts = np.zeros((2, len(grid), grid.shape[1] + 1))
    sums[:, 1:], counts[:, 1:] = np.nancumsum(grid, axis=1), np.cumsum(~np.isnan(grid), axis=1)

    features = [grid[:, targets[:, 0]]]
    with np.errstate(invalid="ignore"):
        for width in widths:
            # The move from the mean of the rows before the origin, added to today's such mean.
            then, n_then = (own[:, origins + width] - own[:, origins] for own in (sums, counts))
            moves = grid[:, targets] - then / n_then + (sums / counts)[:, width, None, None]
            features += [moves[..., 0], np.nansum(moves, axis=-1) / (~np.isnan(moves)).sum(axis=-1)]
    return np.nan_to_num(np.stack(features, axis=-1))


class Scaled(NamedTuple):
    """What the trees read: `features` (T, LAG_STEPS, F), in units of each task's `size` (T, 1)."""

    features: Floats
    size: Floats

    @classmethod
    def of(cls, ages: Floats, y: Floats, period: float, least: float, now: Floats) -> "Scaled":
        """`now` (T,) is each latest row's time in steps. `least` is added to each size, so that a
        task near 0 is not blown up.
        """
        recent = np.abs(y[:, :6])
        size = (
            np.nansum(recent, axis=1, keepdims=True) / np.isfinite(recent).sum(1)[:, None] + least
        )
        changes = (y - y[:, :1]) / size
        moves = np.abs(np.diff(changes[:, :12], axis=1))
        rough = np.nansum(moves, axis=1) / np.maximum(np.isfinite(moves).sum(axis=1), 1)
        n_rows = np.minimum(np.isfinite(y).sum(axis=1), 30)
        about = np.column_stack([np.log(size), y[:, :1] / size, rough, n_rows])
        parts = [lag_features(ages, changes, period), about[:, None].repeat(LAG_STEPS, axis=1)]
        if period:  # the phases of the latest row and of each step ahead
            parts.append((now[:, None, None] + _AHEAD[:, None] * [0, 1]) % period)
        return cls(np.concatenate(parts, axis=-1), size)


@dataclass(frozen=True, eq=False)
class LagModels:
    """The two forecasters, each of the change from a task's latest row.

    Attributes:
        of_lags: (S, F) The regression's coefficients, for each of S lengths of history.
        of_inputs: (S, q) Its coefficients of the inputs' changes, such as a price's.
        forest: Boosted trees on `Scaled` features.
        least: The least size of a task.
    """

    of_lags: Floats
    of_inputs: Floats
    forest: Forest
    least: float

    def boosted(self, ages: Floats, y: Floats, period: float, now: Floats) -> Floats:
        """(T, LAG_STEPS) the trees' forecasts of targets y (T, n)."""
        features, size = Scaled.of(ages, y, period, self.least, now)
        changes = self.forest.evaluate(features.reshape(-1, features.shape[-1]))
        return np.asarray(y[:, :1] + size * changes.reshape(len(y), LAG_STEPS))
