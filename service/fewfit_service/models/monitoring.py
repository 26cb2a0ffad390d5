"""Every appended row is a free test, since it can be predicted before it is learned."""

import math
import zlib
from collections.abc import Iterator

import numpy as np
import sqlalchemy as sa

import fewfit
from fewfit.arrays import Floats
from fewfit.diagnostics.held_out import LEVEL
from fewfit_service.models import store as models
from fewfit_service.models.served import Served
from fewfit_service.models.staleness import EARLIEST_ROWS, LATEST_ROWS, SCORE, Scores, why_stale
from fewfit_service.storage.schema import monitors
from fewfit_service.wire.models import Monitor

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
    actual, found = served.pipeline.target.decode(y), served.forecast(adapted, x, LEVEL)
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
