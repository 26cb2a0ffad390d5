"""Find the step between a task's rows, and the period of a season that tasks may each have."""

import numpy as np

from fewfit.arrays import Floats
from fewfit.model.stack import Clock
from fewfit.tasks import Tasks

# In days: the steps whose length varies with the calendar, and the periods of dates.
YEAR = 365.25
UNEVEN_STEPS, DATE_PERIODS = (YEAR / 12, YEAR / 6, YEAR / 4, YEAR / 2, YEAR), (1.0, 7.0, YEAR)
# A period has at most this many steps.
MAX_PERIOD = 100
# A time that is no date has one of COMMON_PERIODS if the target's moves are correlated by at least
# MIN_CORRELATION with those one period earlier, beyond what chance would give. That must be
# seen at more than MIN_TIMES times.
COMMON_PERIODS, MIN_CORRELATION, MIN_TIMES = (4, 5, 7, 12, 13, 24, 52), 0.1, 4


def find_clock(tasks: Tasks, column: int, day: float | None) -> Clock | None:
    """`day` is the length of a day in the time's column, if it holds dates."""
    order = np.lexsort((tasks.x[:, column], tasks.owner))
    times, is_within = tasks.x[order, column], np.diff(tasks.owner) == 0
    gaps = np.diff(times)[is_within]
    if not len(gaps := gaps[gaps > 1e-9]):
        return None
    step = float(np.quantile(gaps, 0.5, method="lower"))
    if day:
        step = next((own * day for own in UNEVEN_STEPS if abs(step / (own * day) - 1) < 0.04), step)
    is_regular = bool(np.mean(np.abs(gaps / step - np.round(gaps / step)) < 0.15) > 0.9)
    span = np.max(times[tasks.offsets[1:] - 1] - times[tasks.offsets[:-1]]) / step
    if day:
        periods = [round(days * day / step, 6) for days in DATE_PERIODS]
        periods = [52.0 if round(own) == 52 else own for own in periods]  # a week recurs exactly
        period = next((own for own in periods if 1.99 < own <= min(MAX_PERIOD, span)), 0.0)
    else:
        period = _common_period(tasks, tasks.y[order], times) if is_regular else 0.0
    return Clock(column, step, float(period), is_regular)


def _common_period(tasks: Tasks, y: Floats, times: Floats) -> float:
    """y and `times` (N,) are in the order of time within each task."""
    owner, moves = tasks.owner[1:], np.diff(y) * (np.diff(tasks.owner) == 0)
    moves -= (np.bincount(owner, moves, tasks.n_tasks) / tasks.sizes)[owner]
    sizes = np.sqrt(np.bincount(owner, moves**2, tasks.n_tasks) / tasks.sizes)
    moves = np.clip(moves / (sizes[owner] + 1e-300), -3, 3)

    def correlation(lag: int) -> float:
        """The moves' correlation at this lag, less three standard errors.

        Tasks share shocks, so the standard error is clustered by time.
        """
        is_within = owner[lag:] == owner[:-lag]
        products = (moves[lag:] * moves[:-lag])[is_within]
        time = np.unique(times[1 + lag :][is_within], return_inverse=True)[1]
        if len(products) <= 20 or time.max() < MIN_TIMES:
            return -1.0
        by_time = np.bincount(time, products - products.mean())
        error = max(len(products), float(by_time @ by_time)) ** 0.5 / len(products)
        return float(products.mean() - 3 * error)

    found = np.array([correlation(period) for period in COMMON_PERIODS])
    if not found.max() >= MIN_CORRELATION:
        return 0.0
    # The multiples of a period are about as correlated, so the shortest of the best is taken.
    return COMMON_PERIODS[np.argmax(found >= 0.75 * found.max())]
