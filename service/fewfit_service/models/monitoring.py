"""A version's monitor: the scores of appended rows in the database, and what they add up to."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import sqlalchemy as sa

from fewfit.arrays import Floats
from fewfit.features.spelling import count
from fewfit.features.timeline import Timeline
from fewfit.validation.calibration import LEVEL
from fewfit_service.models import store as models
from fewfit_service.models.served import Served
from fewfit_service.models.staleness import (
    EARLIEST_ROWS,
    LATEST_ROWS,
    MIN_ROWS,
    NO_SCORES,
    OLD_SCORE,
    SCORE,
    Scores,
    why_stale,
)
from fewfit_service.storage.db import Row
from fewfit_service.storage.schema import monitors, scores, versions
from fewfit_service.wire.models import Errors, Monitor, PeriodErrors, TaskErrors

# `by_time` and `worst_tasks` rest on the latest KEPT_ROWS scores. Older ones are deleted, except
# the earliest, after a write of LATEST_ROWS rows or more, and after every PRUNE_EVERY writes.
KEPT_ROWS, PRUNE_EVERY = 10_000, 1_024
MAX_PERIODS, WORST_TASKS = 60, 10

_OF_VERSION = sa.and_(
    scores.c.name == sa.bindparam("model"), scores.c.version == sa.bindparam("number")
)
_ADD = scores.insert()
_ENTRIES = sa.select(*scores.c["change", "place", "task", "packed"]).where(_OF_VERSION)
_FIRST = _ENTRIES.order_by(scores.c.change, scores.c.place)
_LAST = _ENTRIES.order_by(scores.c.change.desc(), scores.c.place.desc())


class Entry(NamedTuple):
    """The scores of the last rows of one stored batch."""

    task: str
    revision: int
    scores: Scores


def record(conn: sa.Connection, served: Served, change: int, entries: Sequence[Entry]) -> None:
    """The caller holds the model's lock, which gave the number of the `change`."""
    shared = {"name": served.name, "version": served.version, "change": change}
    rows = [
        {**shared, "place": place, "task": task, "revision": revision, "packed": own.tobytes()}
        for place, (task, revision, own) in enumerate(entries)
        if len(own)
    ]
    if rows:
        conn.execute(_ADD, rows)
    if not change % PRUNE_EVERY or sum(len(entry.scores) for entry in entries) >= LATEST_ROWS:
        _prune(conn, {"model": served.name, "number": served.version})


def _prune(conn: sa.Connection, key: dict[str, object]) -> None:
    sizes = sa.select(scores.c.change, sa.func.sum(sa.func.length(scores.c.packed)))
    query = sizes.where(_OF_VERSION).group_by(scores.c.change).order_by(scores.c.change)
    writes = [(change, size // SCORE.itemsize) for change, size in conn.execute(query, key)]
    ends = list(accumulate(n_rows for _, n_rows in writes))
    doomed = [
        change
        for (change, n_rows), end in zip(writes, ends, strict=True)
        if end - n_rows >= EARLIEST_ROWS and ends[-1] - end >= KEPT_ROWS
    ]
    if doomed:
        between = scores.c.change.between(doomed[0], doomed[-1])
        conn.execute(scores.delete().where(_OF_VERSION, between), key)


def scored_rows(
    conn: sa.Connection, name: str, tasks: Collection[str]
) -> dict[int, dict[tuple[str, int], int]]:
    """By version, how many rows it has scored of each batch (task, revision) of these tasks."""
    query = sa.select(*scores.c["version", "task", "revision"], sa.func.length(scores.c.packed))
    query = query.where(scores.c.name == name, scores.c.task.in_(tasks))
    found: dict[int, dict[tuple[str, int], int]] = defaultdict(dict)
    for row in conn.execute(query):
        found[row.version][row.task, row.revision] = row[-1] // SCORE.itemsize
    return found


def revise(conn: sa.Connection, served: Served, entries: Iterable[Entry]) -> None:
    """Replaces the scores of some batches. Each keeps its place among the others."""
    key = {"model": served.name, "number": served.version}
    revised = {(entry.task, entry.revision): entry.scores for entry in entries}
    places = sa.select(*scores.c["task", "revision", "change", "place"]).where(_OF_VERSION)
    rows = [
        {**key, "at": change, "within": place, "packed": revised[task, revision].tobytes()}
        for task, revision, change, place in conn.execute(places, key)
        if (task, revision) in revised
    ]
    if rows:
        at = scores.c.change == sa.bindparam("at"), scores.c.place == sa.bindparam("within")
        conn.execute(scores.update().where(_OF_VERSION, *at), rows)
        conn.execute(scores.delete().where(_OF_VERSION, scores.c.packed == b""), key)


def get(conn: sa.Connection, served: Served) -> Monitor:
    models.check_exists(conn, served.name, served.version)
    monitor = _summary(conn, served.name, served.version, served.time_column is not None)
    key = {"model": served.name, "number": served.version}
    entries = conn.execute(_LAST.limit(KEPT_ROWS), key).all()
    kept = _in_order(entries)[-KEPT_ROWS:]
    monitor.by_time = _by_time(served, kept)
    monitor.worst_tasks = _worst_tasks(entries, kept)
    return monitor


def all_monitors(conn: sa.Connection) -> list[Monitor]:
    """Of each version that has scored rows, without `by_time` and `worst_tasks`."""
    is_scored = [
        sa.exists().where(table.c.name == versions.c.name, table.c.version == versions.c.version)
        for table in (scores, monitors)
    ]
    query = sa.select(versions.c.name, versions.c.version).where(sa.or_(*is_scored))
    return [_summary(conn, name, number, True) for name, number in conn.execute(query).all()]


def _summary(conn: sa.Connection, name: str, version: int, has_time: bool) -> Monitor:
    key = {"model": name, "number": version}
    ends = _FIRST.limit(EARLIEST_ROWS), _LAST.limit(LATEST_ROWS)
    entries = {(row.change, row.place): row for end in ends for row in conn.execute(end, key)}
    kept = np.concatenate([_old_scores(conn, name, version), _in_order([*entries.values()])])
    latest = kept[-LATEST_ROWS:]
    reason = why_stale(kept[:-LATEST_ROWS][:EARLIEST_ROWS], latest)
    misses, errors = _mean(latest["missed"], power=1), _errors(latest)
    note = None
    if len(latest) < MIN_ROWS and not reason:
        note = (
            f"There are too few rows to judge: {len(latest)} appended, and it takes {MIN_ROWS} "
            "unless the evidence is overwhelming."
        )
    return Monitor(
        model=name,
        version=version,
        n_rows=len(latest),
        error=_mean(latest["error"], power=2),
        expected_error=_mean(latest["expected_error"], power=2),
        coverage=None if misses is None else 1 - misses,
        level=LEVEL,
        stale=reason is not None,
        advice=reason and _advice(len(latest), reason, has_time),
        note=note,
        **errors.model_dump(exclude={"n_rows"}),
    )


def _advice(n_rows: int, reason: str, has_time: bool) -> str:
    remedy = (
        "refit on a recent table, or with include_stored_tasks."
        if has_time
        else "refit on recent rows alone. This table has no time, so older rows would count as "
        "much as the new ones. Replace each task's rows by sending its recent ones without "
        "`append`, and then refit; or upload the table with a `time`."
    )
    return (
        f"The last {count(n_rows, 'appended row')} no longer suit this version: {reason}. Check "
        f"that their columns and units are as in training. If they are, {remedy}"
    )


def _in_order(entries: Sequence[Row]) -> Scores:
    """The oldest first. Within a write the tasks take turns, so that its end has rows of all."""
    found = np.frombuffer(b"".join(entry.packed for entry in entries), SCORE)
    sizes = np.array([len(entry.packed) // SCORE.itemsize for entry in entries], np.int64)
    from_end = np.arange(len(found)) - np.repeat(sizes.cumsum(), sizes)
    changes = np.repeat([entry.change for entry in entries], sizes)
    places = np.repeat([entry.place for entry in entries], sizes)
    return found[np.lexsort((places, from_end, changes))]


def _old_scores(conn: sa.Connection, name: str, version: int) -> Scores:
    row = conn.execute(sa.select(monitors).filter_by(name=name, version=version)).first()
    if row is None:
        return NO_SCORES
    latest = np.frombuffer(row.latest, OLD_SCORE)
    old = np.concatenate(
        [np.frombuffer(row.earliest, OLD_SCORE)[: row.n_rows - len(latest)], latest]
    )
    found = np.empty(len(old), SCORE)
    for field in SCORE.names or ():
        found[field] = old[field] if field in (OLD_SCORE.names or ()) else np.nan
    return found


def _errors(some: Scores) -> Errors:
    excess, naive = (some[field].astype(float) for field in ("excess", "last_value_excess"))
    excess, naive = excess[np.isfinite(excess)], naive[np.isfinite(naive)]
    return Errors(
        n_rows=len(some),
        rmse=_mean(excess, power=2),
        bias=_mean(excess, power=1),
        last_value=_mean(naive, power=2),
    )


def _by_time(served: Served, kept: Scores) -> list[PeriodErrors]:
    if served.time_column is None:
        return []
    encoder = served.pipeline.encoder
    is_date = any(feature.date for feature in encoder.features if feature.name == encoder.time)
    # A version of release 0.2.0 has no timeline, and this one only writes its times.
    timeline = encoder.timeline or Timeline(
        step="irregular", origin=0, is_date=is_date, logged=encoder.time in encoder.log
    )
    times = kept["time"]
    if is_date and timeline.step == "irregular":
        times = np.floor(times)
    periods = np.unique(times)[-MAX_PERIODS:]
    return [
        PeriodErrors(time=label, **vars(_errors(kept[times == time])))
        for time, label in zip(periods, timeline.write(periods), strict=True)
    ]


def _worst_tasks(entries: Sequence[Row], kept: Scores) -> list[TaskErrors]:
    ids = {int(np.frombuffer(entry.packed, SCORE, 1)["task"][0]): entry.task for entry in entries}
    hashes, owner, sizes = np.unique(kept["task"], return_inverse=True, return_counts=True)
    mean_squares = np.bincount(owner, kept["excess"].astype(float) ** 2) / sizes
    return [
        TaskErrors(task=ids[int(hashes[n])], **vars(_errors(kept[owner == n])))
        for n in np.argsort(-mean_squares, kind="stable")[:WORST_TASKS]
    ]


def _mean(values: Scores | Floats, power: int) -> float | None:
    """The power mean, or None if there is none."""
    mean: Any = np.mean(values.astype(float) ** power) if len(values) else math.nan
    return None if math.isnan(mean) else float(mean ** (1 / power))
