"""Which of a task's far rows are real events, and no mistakes. Fits and adapted tasks both ask.

A typo stands alone, at a random place. A step to a new level makes a run of rows that are alike,
and a payday comes back at a regular interval.
"""

import numpy as np
from numpy.typing import NDArray

from fewfit.arrays import Floats, Ints

# A run or a recurring peak has at least this many rows.
MIN_ROWS = 3
# Another row is like a far one if it lies within this share of the far one's distance.
ALIKE = 0.5
# The intervals at which a peak may recur, in the task's usual steps, give or take PERIOD_SLACK:
# a week, a year of months, a fortnight, a month of working days, a day of hours, and so on.
PERIODS, PERIOD_SLACK = np.array([7, 12, 14, 22, 24, 30.4, 52, 91, 168, 365]), 0.1
# A target over this many times the task's usual size is taken for one in other units, as in cents.
MAX_RATIO = 30.0


def are_events(
    far: Ints, distance: Floats, residual: Floats, y: Floats, times: Floats | None
) -> NDArray[np.bool_]:
    """(k,) which of one task's far rows belong to a run or to a recurring peak.

    Args:
        far: (k,) Their indices among the task's n rows.
        distance: (k,) How far each lies from what was expected, in the units of `residual`.
        residual: (n,) The targets less what the features explain.
        y: (n,) The targets themselves.
        times: (n,) If None, the rows are taken to be in order of time.
    """
    if len(y) < MIN_ROWS:
        return np.zeros(len(far), dtype=bool)
    times = np.arange(len(y), dtype=float) if times is None else times
    order = np.argsort(times, kind="stable")
    places, residual = np.argsort(order)[far], residual[order]
    real = _in_runs(places, ALIKE * distance, residual)
    real[~real] = _recur(places[~real], ALIKE * distance[~real], residual, times[order])
    return real & ~_are_mistakes(far, y)


def _in_runs(places: Ints, reach: Floats, residual: Floats) -> NDArray[np.bool_]:
    """Whether each row is one of MIN_ROWS consecutive ones that lie within its reach."""
    padded = np.pad(residual, MIN_ROWS - 1, constant_values=np.nan)
    around = padded[places[:, None] + np.arange(2 * MIN_ROWS - 1)]
    alike = np.abs(around - residual[places, None]) < reach[:, None]
    windows = np.lib.stride_tricks.sliding_window_view(alike, MIN_ROWS, axis=1)
    return np.asarray(np.asarray(windows.all(axis=2)).any(axis=1))


def _recur(places: Ints, reach: Floats, residual: Floats, times: Floats) -> NDArray[np.bool_]:
    """Whether each row is one of a series of like peaks, which comes in most of the periods."""
    found, steps = np.zeros(len(places), dtype=bool), np.diff(times)
    if len(places) < 2 or not steps.any():
        return found
    # Peaks are sought among all rows, since a lower one may have stayed within the limits.
    height = np.sort(residual[places])[len(places) // 2]
    peaks = np.flatnonzero(np.abs(residual - height) < np.median(reach))
    if len(peaks) < MIN_ROWS:
        return found
    step = np.median(steps[steps > 0])
    gaps = np.diff(times[peaks]) / step
    period = np.median(gaps)
    is_regular = np.abs(gaps - period) <= 1.5 * PERIOD_SLACK * period
    n_periods = (times[-1] - times[0]) / step / max(period, 1.0)
    is_calendar = (np.abs(period / PERIODS - 1) <= PERIOD_SLACK).any()
    if not is_calendar or is_regular.sum() < max(MIN_ROWS - 1, n_periods / 2):
        return found
    return np.isin(places, [peaks[:-1][is_regular], peaks[1:][is_regular]])


def _are_mistakes(far: Ints, y: Floats) -> NDArray[np.bool_]:
    """Whether each far target is in other units, or repeats a code for a gap such as -1 or 999."""
    values, others = y[far], np.abs(np.delete(y, far))
    usual = np.median(others[others > 0]) if others.any() else np.inf
    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    is_code = (values < 0) | np.isin(values, 10.0 ** np.arange(2, 10) - 1)
    return np.asarray((np.abs(values) > MAX_RATIO * usual) | (is_code & (counts[which] > 1)))
