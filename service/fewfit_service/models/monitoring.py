"""Monitors a version's errors on appended rows, and says when it is stale.

Each appended row is predicted before it is learned, so it is a held-out test. The mean squared
error is no guide: with heavy tails, one row doubles it. So each test below bounds a row's
influence, and has a margin of about four standard errors, since it is repeated after every append.
A version is stale if, on the latest rows, any of these holds:

- intervals miss far more of them than they should;
- intervals miss somewhat more, and the errors are well above the diagnostics' RMSE;
- tasks are about equally noisy, and the usual error is well above the diagnostics' median;
- the same tasks' errors outrank those in the version's earliest rows.
"""

import math
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import sqlalchemy as sa
from numpy.typing import NDArray

import fewfit
from fewfit.arrays import Floats
from fewfit.validation.calibration import LEVEL
from fewfit.validation.scores import log_ratios
from fewfit_service.models import store as models
from fewfit_service.models.served import Served
from fewfit_service.storage.schema import monitors
from fewfit_service.wire.models import Monitor

# One appended row, as it was predicted before it was learned.
SCORE = np.dtype(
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
Scores = NDArray[Any]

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


def why_stale(earliest: Scores, latest: Scores) -> str | None:
    """The evidence, if there is any. The two sets of rows do not overlap."""
    if len(latest) < MIN_ROWS:
        return None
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


NO_SCORES = np.empty(0, SCORE)
_LARGEST = float(np.finfo(np.float32).max)

_OF_VERSION = sa.and_(
    monitors.c.name == sa.bindparam("model"), monitors.c.version == sa.bindparam("number")
)
_LATEST = sa.select(monitors.c.n_rows, monitors.c.latest).where(_OF_VERSION)
_EARLIEST = sa.select(monitors.c.earliest).where(_OF_VERSION)
_UPDATE = monitors.update().where(_OF_VERSION)


def score(
    served: Served, task: str, before: fewfit.AdaptedTask, x: Floats, y: Floats, at_most: int
) -> Scores:
    """Scores the last `at_most` of the encoded rows that a task is about to learn."""
    first = max(0, len(y) - at_most)
    try:
        parts = [
            _score(served, task, adapted, x[some], y[some])
            for adapted, some in _learning(before, x, y, first)
        ]
    except fewfit.InputError:  # a prediction overflows, and the rows are to be stored all the same
        return NO_SCORES
    return np.concatenate([NO_SCORES, *parts])


def _learning(
    adapted: fewfit.AdaptedTask, x: Floats, y: Floats, start: int
) -> Iterator[tuple[fewfit.AdaptedTask, slice]]:
    """Runs of rows, each with the task that has learned all the rows before it.

    If a new task's rows were all predicted at once, they would repeat one error, that of its level.
    Runs that grow with the task avoid that, with far fewer solves than rows.
    """
    learned = 0
    while start < len(y):
        if start:
            adapted, learned = adapted.extend(x[learned:start], y[learned:start]), start
        yield adapted, slice(start, start := start + max(1, adapted.n_rows // 2))


def _score(served: Served, task: str, adapted: fewfit.AdaptedTask, x: Floats, y: Floats) -> Scores:
    family, scores = served.pipeline.model.family, np.empty(len(y), SCORE)
    actual, found = served.pipeline.target.decode(y), served.forecast(adapted, x, LEVEL).values
    with np.errstate(over="ignore"):
        errors = np.sqrt(family.deviance(actual, found["predictions"]))
    scores["task"], scores["error"] = zlib.crc32(task.encode()), np.minimum(errors, _LARGEST)
    scores["missed"] = (actual < found["lower"]) | (actual > found["upper"])
    if family.kind == "binary":
        scores["missed"] = np.nan
    scores["expected_error"], scores["expected_misses"] = np.nan, 1 - LEVEL
    scores["median_error"] = scores["task_spread"] = np.nan
    if lines := served.held_out:
        given = [line.rows for line in lines]
        error = np.interp(adapted.n_rows, given, [line.model for line in lines])
        coverage = np.interp(adapted.n_rows, given, [line.coverage for line in lines])
        scores["expected_error"] = min(error, _LARGEST)
        scores["expected_misses"] = 1 - min(coverage, LEVEL)
        for field in ("median_error", "task_spread"):
            by_line = np.array([getattr(line, field) for line in lines], float)  # None is NaN
            scores[field] = np.minimum(np.interp(adapted.n_rows, given, by_line), _LARGEST)
    return scores


def record(conn: sa.Connection, served: Served, scores: Scores) -> None:
    """The caller holds the model's lock."""
    if not len(scores):
        return
    key = {"model": served.name, "number": served.version}
    if (row := conn.execute(_LATEST, key).first()) is None:
        blank = {"n_rows": 0, "earliest": b"", "latest": b""}
        conn.execute(monitors.insert().values(name=served.name, version=served.version, **blank))
    n_rows, latest = row or (0, b"")
    added = scores.tobytes()
    values = {
        "n_rows": n_rows + len(scores),
        "latest": (latest + added)[-LATEST_ROWS * SCORE.itemsize :],
    }
    if n_rows < EARLIEST_ROWS:
        earliest = conn.execute(_EARLIEST, key).scalar_one() + added
        values["earliest"] = earliest[: EARLIEST_ROWS * SCORE.itemsize]
    conn.execute(_UPDATE, key | values)


def get(conn: sa.Connection, ref: str) -> Monitor:
    name, version, _ = models.find(conn, ref)
    row = conn.execute(sa.select(monitors).filter_by(name=name, version=version)).first()
    return _describe(*row) if row else _describe(name, version, 0, b"", b"")


def all_monitors(conn: sa.Connection) -> list[Monitor]:
    """Of each version through which rows were appended."""
    return [_describe(*row) for row in conn.execute(sa.select(monitors)).all()]


def _describe(name: str, version: int, n_rows: int, first: bytes, last: bytes) -> Monitor:
    latest = np.frombuffer(last, SCORE)
    reason = why_stale(np.frombuffer(first, SCORE)[: n_rows - len(latest)], latest)
    advice = (
        f"The last {len(latest)} appended rows no longer suit this version: {reason}. Check that "
        "their columns and units are as in training. If they are, refit on a recent table, or with "
        "include_stored_tasks."
    )
    misses = _mean(latest["missed"], power=1)
    return Monitor(
        model=name,
        version=version,
        n_rows=len(latest),
        error=_mean(latest["error"], power=2),
        expected_error=_mean(latest["expected_error"], power=2),
        coverage=None if misses is None else 1 - misses,
        level=LEVEL,
        stale=reason is not None,
        advice=reason and advice,
    )


def _mean(values: Scores, power: int) -> float | None:
    """The power mean, or None if there is none."""
    mean = np.mean(values.astype(float) ** power) ** (1 / power) if len(values) else math.nan
    return None if math.isnan(mean) else float(mean)
