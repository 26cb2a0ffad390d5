"""Measure how the errors of forward tests move together, for the intervals of totals."""

import numpy as np

from fewfit.arrays import Floats, Ints
from fewfit.model.comovement import MAX_CORRELATION, UNMEASURED, Comovement
from fewfit.validation.episodes import Forecasts

# An error counts as at most this many times the root mean square of all.
MAX_ERROR = 4.0
# A correlation needs this many pairs of rows. With fewer it keeps its default.
MIN_PAIRS = 20
# About this many consecutive times tell as much as one independent time does.
TIMES_TO_A_DOF = 3.0


def measure(errors: Floats, task: Ints, fold: Ints, origin: Floats, time: Floats) -> Comovement:
    """From n standardised errors, each of a forecast made at `origin` for `time`.

    Only forecasts of one fold and origin are paired, as in a total. A bias counts as shared.
    """
    if not (len(errors) and np.isfinite(errors).all() and errors.any()):
        return UNMEASURED
    limit = MAX_ERROR * np.sqrt(np.mean(errors**2))
    errors = np.clip(errors, -limit, limit)
    errors = errors / np.sqrt(np.mean(errors**2))

    def products(*keys: Floats | Ints) -> Floats:
        """Over the pairs of rows that agree in these keys: the sum of products, and the count."""
        cell = np.unique([fold, origin, *keys], axis=1, return_inverse=True)[1]
        return np.asarray(np.square([np.bincount(cell, errors), np.bincount(cell)]).sum(axis=1))

    def correlation(pairs: Floats, default: float) -> float:
        """It is raised by half its standard error, which a total of many tasks would magnify."""
        total, count = pairs / 2
        if count < MIN_PAIRS:
            return default
        return float(min(max(total / count, 0.0) + 0.5 / np.sqrt(count), MAX_CORRELATION))

    any_two, one_time, one_task, both = (
        products(),
        products(time),
        products(task),
        products(task, time),
    )
    across = correlation(one_time - both, UNMEASURED.across)
    lasting = min(correlation(any_two - one_time - one_task + both, across / 2), across)
    serial = correlation(one_task - both, UNMEASURED.serial)
    return Comovement(across, lasting, serial, max(len(np.unique(time)) / TIMES_TO_A_DOF, 4.0))


def measure_episodes(test: Forecasts, times: Floats, fold: Ints) -> Comovement:
    """Of forward episodes whose rows have these times (E, n). The last row is the one forecast."""
    if times.shape[1] < 2:
        return UNMEASURED
    some = test.given > 0
    errors = test.error / np.sqrt(test.error_variance)
    return measure(errors[some], test.task[some], fold[some], times[some, -2], times[some, -1])
