"""Scores stored batches again, each as the version would have predicted it when it was appended.

That takes a corrected row out of the monitors, and compares two versions on the same rows.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import islice

import numpy as np
import sqlalchemy as sa

import fewfit
from fewfit.arrays import Floats, Ints
from fewfit.model.batches import TASKS_AHEAD, adapt_each
from fewfit_service.models import monitoring
from fewfit_service.models import store as models
from fewfit_service.models.monitoring import Entry
from fewfit_service.models.scoring import Appended, LastValue, score
from fewfit_service.models.served import Served
from fewfit_service.models.staleness import LATEST_ROWS, NO_SCORES
from fewfit_service.tasks import merging, store
from fewfit_service.tasks import state as task_state
from fewfit_service.wire.errors import ServiceError
from fewfit_service.wire.models import Comparison, ModelVersion

# Two versions are compared on about COMPARED_ROWS rows, of the COMPARED_TASKS written last.
COMPARED_ROWS, COMPARED_TASKS = 1_000, 500
# One error is worse than another if it is WORSE times as large, and STANDARD_ERRORS away. If it is
# FAR_WORSE times as large it needs no such test, which a few huge errors would fail.
WORSE, STANDARD_ERRORS, FAR_WORSE = 1.05, 2.0, 1.5

# How many of the last rows to score, for each batch (task, revision).
Wanted = Mapping[tuple[str, int], int]


def replay(conn: sa.Connection, served: Served, wanted: Wanted) -> Iterator[Entry]:
    """A batch that is gone, or whose task does not suit the version, gets no entry."""
    steps = _steps(conn, served, wanted)
    while some := list(islice(steps, TASKS_AHEAD)):
        adapted = adapt_each(served.pipeline.model.latent, ((r, "posterior") for _, r, _ in some))
        ready = [
            (revision, own._replace(before=before))
            for (revision, _, own), before in zip(some, adapted, strict=True)
            if not isinstance(before, fewfit.InputError)
        ]
        found = score(served, [own for _, own in ready])
        for (revision, own), scores in zip(ready, found, strict=True):
            yield Entry(own.task, revision, scores)


def _steps(
    conn: sa.Connection, served: Served, wanted: Wanted
) -> Iterator[tuple[int, fewfit.Rows, Appended]]:
    """Each batch's revision, the rows that its task had before, and its own."""
    places = merging.locate(conn, served.name, served.dataset, sorted({t for t, _ in wanted}))
    for group in merging.in_groups(places.values(), served.width):
        batches = task_state.batches_of(conn, served, group)
        for head, table in task_state.rows_of(conn, served, group, batches):
            if isinstance(table, ServiceError):
                continue
            rows, stop = task_state.as_rows(table), len(table)
            for batch in reversed(batches.get(head.task, [])):
                if batch.stored_at < served.uploaded_at:  # its rows may be copies of training rows
                    break
                start = stop - len(batch.y)
                if n_scored := wanted.get((head.task, batch.revision)):
                    before, own = rows.take(slice(start)), rows.take(slice(start, stop))
                    first, last = max(0, len(batch.y) - n_scored), LastValue().after(served, before)
                    yield batch.revision, before, Appended(head.task, None, own, first, last)
                stop = start


def rescore(conn: sa.Connection, served: Served, since: Mapping[str, int]) -> None:
    """Revises every monitor after a correction, from the revision given for each task on.

    The corrected row's own score changes, and so do those of the rows that were predicted from it.
    """
    by_version: dict[int, dict[tuple[str, int], int]] = defaultdict(dict)
    for ids in store.in_slices(list(since)):
        heads = store.heads(conn, served.name, ids)
        for version, scored in monitoring.scored_rows(conn, served.name, ids).items():
            for (task, revision), n_rows in scored.items():
                if revision >= since[task] and revision > heads[task].reset_revision:
                    by_version[version][task, revision] = n_rows
    for version, wanted in by_version.items():
        own = served if version == served.version else Served.load(conn, f"{served.name}@{version}")
        gone = [Entry(task, revision, NO_SCORES) for task, revision in wanted]
        monitoring.revise(conn, own, [*gone, *replay(conn, own, wanted)])


def learned_until(version: ModelVersion, served: Served) -> float:
    """A version's fit has seen no row that was stored after this moment."""
    return version.created_at.timestamp() if version.include_stored_tasks else served.uploaded_at


def compare(conn: sa.Connection, a: Served, b: Served) -> Comparison:
    moments = (learned_until(models.get(conn, f"{s.name}@{s.version}"), s) for s in (a, b))
    first, second, tasks = paired_errors(conn, a, b, max(moments))
    better = None
    if len(tasks):
        winners = {
            a.version: is_worse(second, first, tasks),
            b.version: is_worse(first, second, tasks),
        }
        better = next((version for version, wins in winners.items() if wins), None)
    return Comparison(
        model=a.name,
        versions=[a.version, b.version],
        n_rows=len(tasks),
        errors=[rms(first), rms(second)] if len(tasks) else [],
        better=better,
    )


def paired_errors(
    conn: sa.Connection, a: Served, b: Served, after: float
) -> tuple[Floats, Floats, Ints]:
    """Both versions' errors on the latest rows appended `after` a moment, and each row's task."""
    heads = {head.task: head for head in store.latest_written(conn, a.name, COMPARED_TASKS)}
    appended: list[tuple[float, str, int, int]] = []
    places = merging.locate(conn, a.name, a.dataset, list(heads))
    for group in merging.in_groups(places.values(), a.width):
        for task, batches in task_state.batches_of(conn, a, group).items():
            appended += [
                (batch.stored_at, task, batch.revision, min(len(batch.y), LATEST_ROWS))
                for batch in batches
                if batch.stored_at >= after and batch.revision > heads[task].reset_revision
            ]
    wanted, room = {}, COMPARED_ROWS
    for _, task, revision, n_rows in sorted(appended, reverse=True):
        if room > 0:
            wanted[task, revision], room = n_rows, room - n_rows
    of_a, of_b = ({e[:2]: e.scores for e in replay(conn, own, wanted)} for own in (a, b))
    both = [key for key in of_a if key in of_b and len(of_a[key]) == len(of_b[key])]
    first, second = (np.concatenate([NO_SCORES, *(of[k] for k in both)]) for of in (of_a, of_b))
    is_finite = np.isfinite(first["excess"]) & np.isfinite(second["excess"])
    first, second = first[is_finite], second[is_finite]
    return first["excess"].astype(float), second["excess"].astype(float), first["task"]


def rms(values: Floats) -> float:
    return math.sqrt(np.mean(values**2))


def is_worse(errors: Floats, others: Floats, tasks: Ints) -> bool:
    """Whether `errors` (n,) are larger than `others` on the same rows, by more than chance.

    It is a paired test of the squares. A task's rows err alike, so they count as one cluster.
    """
    if rms(errors) <= WORSE * rms(others):
        return False
    differences = errors**2 - others**2
    owner = np.unique(tasks, return_inverse=True)[1]
    centred = differences - differences.mean()
    variance = max(np.sum(np.bincount(owner, centred) ** 2), np.sum(centred**2))
    is_clear = differences.sum() > STANDARD_ERRORS * math.sqrt(variance)
    return bool(is_clear or rms(errors) > FAR_WORSE * rms(others))
