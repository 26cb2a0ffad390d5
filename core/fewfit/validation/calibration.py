"""Calibration: set the tails and the width of intervals so that they hold on held-out tasks.

A model's own variances are a good start, but it is never quite the truth. So each support size gets
the factor, `stretch`, at which held-out targets are covered as often as the interval says.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from fewfit.arrays import Floats, Ints
from fewfit.model import Prior
from fewfit.model.predictive import Calibration, t_quantile
from fewfit.validation.comovement import measure_episodes
from fewfit.validation.episodes import Episodes, Forecasts
from fewfit.validation.splits import AHEAD, Fold

# Intervals are calibrated to cover the share LEVEL. `scale_dof` is the best-scoring of DOFS.
LEVEL, DOFS = 0.9, (4.0, 8.0, 16.0, 64.0)
# The least and the most that an interval's width is multiplied by.
STRETCH = 0.25, 6.0
# Counts and yes/no say little of their task's variance, so a huge `scale_dof` keeps the model's.
FIXED_SCALE_DOF = 1e6
# A count's bounds are whole numbers, so its stretch is the first of these at which they hold.
COUNT_STRETCHES = 1.1 ** np.arange(12)
# Probabilities are checked in up to this many bins.
PROBABILITY_BINS = 10

# With fewer than FEW_TASKS tasks the tests are too uncertain to narrow an interval: stretch ≥ 1.
FEW_TASKS = 6
# A linear model is tested after each of GIVEN rows. Forward in time it is tested after LONG too,
# where that gives ENOUGH_EPISODES, since a line fits a drifting task worse the longer the task is.
GIVEN, LONG, ENOUGH_EPISODES = (0, 3, 11), (30, 100, 500), 30
# The next row of a long random walk lies √2 times as far from its line as its past rows do, and
# that of a parabola √5 times. So at UNTESTED times the longest history that could be tested, the
# stretch is at least DRIFT.
UNTESTED, DRIFT = 4, 1.8

# If errors have changed over time, only the latest tests are used: one of SHARES of them, and at
# least MIN_LATEST rows. Errors have changed if they grew by the factor RISE or shrank by FALL. FALL
# is the stricter, since a calm spell may not last.
SHARES, MIN_LATEST = (1.0, 0.5, 0.25, 0.12), 120
RISE, FALL = 1.2, 0.5
# With fewer independent tests than this, intervals would have to cover every error ever seen.
MIN_TESTS = 2


def calibrate(tests: Sequence[Forecasts], n_independent: int, size: int) -> Calibration:
    """The calibration at which these forecasts' intervals hold, for any family.

    Args:
        tests: The forecasts for each size of episode, the smallest first.
        n_independent: How many independent tests they amount to, such as their number of tasks.
        size: The size of the largest episodes.
    """
    family = tests[0].transform.family
    if family.bounds_probability or not len(tests[0].y):
        return Calibration() if family.is_gaussian else Calibration(FIXED_SCALE_DOF)
    # With few tests a quantile is uncertain, and the model was tuned on the same ones: aim higher.
    level = LEVEL + (1 - LEVEL) / np.sqrt(n_independent)

    def with_stretches(dof: float, stretches: Sequence[float]) -> Calibration:
        given = [test.given.mean() for test in tests]
        return Calibration(dof, np.interp(np.arange(size), given, stretches))

    if not family.is_gaussian:
        return with_stretches(FIXED_SCALE_DOF, [_count_stretch(test, level) for test in tests])
    found = {dof: [_stretch(test, dof, level) for test in tests] for dof in DOFS}
    dof = min(DOFS, key=lambda dof: sum(score for _, score in found[dof]))
    return with_stretches(dof, [stretch for stretch, _ in found[dof]])


def _stretch(test: Forecasts, dof: float, level: float) -> tuple[float, float]:
    """The stretch that covers this share of the errors, and the log of its interval score."""
    plain, errors = test.predictive(Calibration(dof)), np.abs(test.error)
    half = t_quantile(LEVEL, plain.dof) * plain.deviation
    stretch = float(np.clip(np.quantile(errors / half, level), *STRETCH))
    half *= stretch
    # Winkler's interval score: the width, plus a penalty for each miss.
    return stretch, float(np.log(np.mean(half + np.maximum(errors - half, 0.0) / (1 - LEVEL))))


def _count_stretch(test: Forecasts, level: float) -> float:
    for stretch in COUNT_STRETCHES:
        if covered(test, Calibration(FIXED_SCALE_DOF, np.full(1, stretch))).mean() >= level:
            break
    return float(stretch)


def covered(test: Forecasts, calibration: Calibration) -> NDArray[np.bool_]:
    """Which targets lie within their intervals.

    An interval for yes/no bounds a probability. There, the share of ones in the row's bin must lie
    within the bin's mean bounds.
    """
    (lower, upper), y = test.predictive(calibration).interval(LEVEL), test.y.copy()
    for rows in probability_bins(test.mean) if test.transform.family.bounds_probability else []:
        margin = 2 * y[rows].std() / np.sqrt(len(rows)) + 1 / len(rows)  # the share's own error
        y[rows] = y[rows].mean()
        lower[rows], upper[rows] = lower[rows].mean() - margin, upper[rows].mean() + margin
    return np.asarray((lower <= y) & (y <= upper))


def probability_bins(predictions: Floats) -> list[Ints]:
    count = min(PROBABILITY_BINS, 1 + len(predictions) // 50)
    return np.array_split(np.argsort(predictions), count) if len(predictions) else []


def calibrate_priors(folds: Sequence[Fold], priors: Sequence[Prior]) -> Calibration:
    """`calibrate`, for a linear method that gave one of these priors in each fold."""

    def forecasts(by_fold: Sequence[Episodes]) -> Forecasts:
        return Forecasts.concatenate(list(map(Episodes.forecast, by_fold, priors)))

    forward = folds[0].history is not None
    tests = []
    for given in GIVEN + (LONG if forward else ()):
        is_long = given in LONG
        episodes = [f.long_episodes(given) if is_long else f.episodes(given + 1) for f in folds]
        if not is_long or sum(len(part.y) for part in episodes) >= ENOUGH_EPISODES:
            tests.append(forecasts(episodes))
            fullest = given
    n_tasks = len({id_ for fold in folds for id_ in fold.test.ids.tolist()})
    longest = int(tests[-1].given.max())
    found = calibrate(tests, n_tasks, 1 + (longest if forward else GIVEN[-1]))
    if n_tasks < FEW_TASKS:
        found = replace(found, stretch=np.maximum(found.stretch, 1.0))
    if forward:
        times = [own.episode_times(fullest, is_long=fullest in LONG) for own in folds]
        fold = np.arange(len(folds)).repeat(list(map(len, times)))
        found = replace(found, comovement=measure_episodes(tests[-1], np.concatenate(times), fold))
    if not forward or found.stretch[-1] >= DRIFT:
        return found
    beyond = np.geomspace(found.stretch[-1], DRIFT, 1 + (UNTESTED - 1) * max(longest, 1))
    return replace(found, stretch=np.append(found.stretch, beyond[1:]))


def calibrate_on_recent(tests: Sequence[Forecasts], size: int) -> Calibration:
    """`calibrate`, on the latest of forward tests if their errors have changed.

    A change is judged on `tests[1]`, in which each task gives a few rows.
    """
    if tests[1].time is None:
        return calibrate(tests, max(1, len(np.unique(tests[1].task))), size)
    share = _recent_share(tests[1])
    tests = [_latest(test, share) for test in tests]
    found = calibrate(tests, _independent_tests(tests[1]), size)
    if share < 1:
        return found
    # The model's own variances come from all times, and the tests only from the last few.
    return replace(found, stretch=np.maximum(found.stretch, 1.0))


def _recent_share(test: Forecasts) -> float:
    """The longest recent share of the tests whose errors are as large as the latest ones."""
    errors = [np.abs(_standardised_errors(_latest(test, share))) for share in SHARES]
    # Forward tests are few, so an interval is aimed at about this quantile.
    sizes = np.array([np.quantile(own, (1 + LEVEL) / 2) for own in errors]) + 1e-300
    change = sizes[-1] / sizes
    if FALL < change[0] < RISE:
        return 1.0
    alike = (change > 1 / RISE) & (change < RISE)
    return SHARES[alike.argmax()]


def _latest(test: Forecasts, share: float) -> Forecasts:
    kept = max(MIN_LATEST, int(share * len(test.y)))
    if test.time is None or kept >= len(test.y):
        return test
    return test.only(test.time >= np.sort(test.time)[-kept])


def _standardised_errors(test: Forecasts) -> Floats:
    return test.error / np.sqrt(test.error_variance)


def _independent_tests(test: Forecasts) -> int:
    """How many tasks were tested forward, or fewer if few times were.

    Each time has its own size of error, and tasks may share a part ρ of the errors themselves for
    AHEAD times running. T tasks at B times then count as 1 / (1/T + (1 + ρ AHEAD) / B) tests.
    """
    assert test.time is not None
    errors, time = _standardised_errors(test), np.unique(test.time, return_inverse=True)[1]
    cell = np.unique([time, test.task], axis=1, return_inverse=True)[1]

    def across_tasks(values: Floats) -> float:
        """The sum of products over pairs of rows at one time, and of different tasks."""
        at_one_time, of_one_task = np.bincount(time, values), np.bincount(cell, values)
        return float(at_one_time @ at_one_time - of_one_task @ of_one_task)

    pairs = across_tasks(np.ones_like(errors))
    shared = max(0.0, across_tasks(errors)) / (pairs * np.mean(errors**2) + 1e-300) if pairs else 0
    n_tasks, n_times = len(np.unique(test.task)), time.max() + 1
    return max(MIN_TESTS, round(1 / (1 / n_tasks + (1 + shared * AHEAD) / n_times)))
