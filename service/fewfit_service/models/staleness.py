"""Says from a version's errors on appended rows whether it is stale.

Each appended row is predicted before it is learned, so it is a held-out test. The mean squared
error is no guide: with heavy tails, one row doubles it. So each test below bounds a row's
influence, and has a margin of about four standard errors, since it is repeated after every append.
A version is stale if, on the latest rows, any of these holds:

- intervals miss far more of them than they should;
- intervals miss somewhat more, and the errors are well above the diagnostics' RMSE;
- tasks are about equally noisy, and the usual error is well above the diagnostics' median;
- the same tasks' errors outrank those in the version's earliest rows.

Those tests need MIN_ROWS rows. Fewer count only if the evidence is overwhelming.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fewfit.validation.calibration import LEVEL
from fewfit.validation.scores import log_ratios

# One appended row, as it was predicted before it was learned. Release 0.2.0 kept an `OLD_SCORE`.
OLD_SCORE = np.dtype(
    [
        ("task", "<u4"),  # a hash of its id
        ("error", "<f4"),  # the root of the deviance
        ("expected_error", "<f4"),  # NaN if the version has no held-out errors
        ("missed", "<f2"),  # 1 outside the interval; NaN for yes/no, whose interval holds no target
        ("expected_misses", "<f2"),
        ("median_error", "<f4"),  # this and the next are the diagnostics', or NaN
        ("task_spread", "<f4"),
    ]
)
SCORE = np.dtype(
    [
        *OLD_SCORE.descr,
        ("excess", "<f4"),  # the prediction less the target
        ("last_value_excess", "<f4"),  # the same for the task's last value, or NaN if it had none
        ("time", "<f8"),  # encoded, or NaN if the version has no time
    ]
)
Scores = NDArray[Any]
NO_SCORES = np.empty(0, SCORE)

# The latest rows are judged, against the diagnostics and against the version's earliest rows.
LATEST_ROWS, EARLIEST_ROWS, MIN_ROWS = 200, 400, 50
# Margins for LATEST_ROWS rows. Errors that double make intervals miss about 30% of the rows.
MANY_MORE_MISSES, MORE_MISSES, LARGER_ERROR = 0.11, 0.07, 0.25
MAX_RATIO = 3.0  # of a row's error to the expected one
MAX_RANK_SCORE = 4.0
# The mean of `log_ratios` is about −0.1, and 0.35 once errors double. Its margin combines
# LARGER_LOG, for sampling noise, with TASK_DEVIATIONS standard deviations of the tasks' spread.
LARGER_LOG, TASK_DEVIATIONS = 0.22, 2.5
# Above MAX_TASK_SPREAD that test is skipped: the busy tasks may simply be the noisy ones.
MAX_TASK_SPREAD = 0.2
# Evidence is overwhelming if intervals that missed twice as often as promised would miss so many
# rows with a probability under OVERWHELMING, and the median error is MAX_RATIO times the expected.
OVERWHELMING = 1e-6


def why_stale(earliest: Scores, latest: Scores) -> str | None:
    """The evidence, if there is any. The two sets of rows do not overlap."""
    if len(latest) < MIN_ROWS:
        return _overwhelming(latest)
    leeway = math.sqrt(LATEST_ROWS / len(latest))
    misses = float(latest["missed"].mean(dtype=float))
    extra_misses = misses - float(latest["expected_misses"].mean(dtype=float))
    if extra_misses > MANY_MORE_MISSES * leeway:
        return f"{LEVEL:.0%} intervals held only {1 - misses:.0%} of them"
    # A task's intervals widen with its own errors, which soon hides a change in a few busy tasks.
    # Larger errors alone are no evidence, though: those tasks may always have been noisy.
    ratio = math.sqrt(np.mean(np.minimum(_ratios(latest), MAX_RATIO) ** 2))
    is_missing_more = math.isnan(misses) or extra_misses > MORE_MISSES * leeway
    if is_missing_more and ratio > 1 + LARGER_ERROR * leeway * (2 if math.isnan(misses) else 1):
        return "their errors are well above those that the diagnostics promised"
    if _is_usually_larger(latest):
        return "their usual error is well above the one that the diagnostics promised"
    if _rank_score(earliest, latest) > MAX_RANK_SCORE:
        return "their errors are well above those that the same tasks had soon after the fit"
    return None


def _overwhelming(latest: Scores) -> str | None:
    if not len(latest) or np.isnan(latest["missed"]).any():
        return None
    n, n_missed = len(latest), int(latest["missed"].sum(dtype=float))
    p = min(1.0, 2 * float(latest["expected_misses"].mean(dtype=float)))
    tail = sum(math.comb(n, k) * p**k * (1 - p) ** (n - k) for k in range(n_missed, n + 1))
    if tail >= OVERWHELMING or np.median(_ratios(latest)) < MAX_RATIO:
        return None
    return f"{LEVEL:.0%} intervals held only {1 - n_missed / n:.0%} of them"


def _ratios(scores: Scores) -> NDArray[np.float64]:
    with np.errstate(all="ignore"):
        return np.asarray(scores["error"] / scores["expected_error"].astype(float))


def _is_usually_larger(latest: Scores) -> bool:
    """Whether the bulk of the errors has grown. Heavy tails hide that from the tests above."""
    known = latest[latest["median_error"] > 0]
    if len(known) < MIN_ROWS or (spread := known["task_spread"].mean()) > MAX_TASK_SPREAD:
        return False
    shares = np.unique(known["task"], return_counts=True)[1] / len(known)
    of_tasks = spread * math.sqrt(shares @ shares)
    of_rows = LARGER_LOG * math.sqrt(LATEST_ROWS / len(known))
    ratios = log_ratios(known["error"].astype(float), known["median_error"])
    return bool(ratios.mean() > math.hypot(of_rows, TASK_DEVIATIONS * of_tasks))


def _rank_score(earliest: Scores, latest: Scores) -> float:
    """Van Elteren's test: how far later errors outrank the same task's earlier ones.

    It is a standard normal number if nothing has changed, whatever the errors' distribution.
    """
    both = np.concatenate([earliest, latest])
    is_late = np.arange(len(both)) >= len(earliest)
    _, task, sizes = np.unique(both["task"], return_inverse=True, return_counts=True)
    n_late = np.bincount(task, is_late)
    variance = float(np.sum(n_late * (sizes - n_late) / (sizes + 1))) / 3
    if not variance:
        return 0.0
    errors = np.where(np.isfinite(ratios := _ratios(both)), ratios, both["error"])
    signs = np.sign(errors[is_late, None] - errors[~is_late])
    signs *= task[is_late, None] == task[~is_late]
    return float(signs.sum(axis=1) @ (1 / (sizes[task[is_late]] + 1))) / math.sqrt(variance)
