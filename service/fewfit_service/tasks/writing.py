"""Stores rows for tasks, all or none.

Everything slow comes first, with no lock: each task is read and adapted to its new rows. The
model's lock is then held only to see that no other writer got there in between, and to write.
"""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import count, islice
from typing import NamedTuple

import numpy as np
import sqlalchemy as sa

import fewfit
from fewfit.arrays import Floats
from fewfit.features.spelling import show
from fewfit.model.batches import TASKS_AHEAD, adapt_each
from fewfit_service.models import monitoring
from fewfit_service.models import store as models
from fewfit_service.models.monitoring import LATEST_ROWS, Scores
from fewfit_service.models.served import Served
from fewfit_service.settings import Settings
from fewfit_service.storage import idempotency
from fewfit_service.storage.db import Database
from fewfit_service.tasks import merging, store
from fewfit_service.tasks import state as task_state
from fewfit_service.tasks.merging import Located
from fewfit_service.tasks.state import NO_TIMES, TaskState
from fewfit_service.tasks.store import Head
from fewfit_service.wire.common import Solver
from fewfit_service.wire.errors import InvalidError, ServiceError

# After RACES retries, a writer redoes its work while it holds the lock, where it cannot lose.
RACES = 3


@dataclass(frozen=True)
class NewRows:
    """One task's rows: encoded, and as the JSON of a `Batch`."""

    encoded: fewfit.Rows
    batch: str
    times: Floats | None = None  # encoded, with NaN for a row that gave none


@dataclass(frozen=True)
class Update:
    """A task's next revision. Its `state` is kept only if the task is written alone."""

    before: Located
    head: Head
    state: TaskState | None
    outliers: Sequence[int]
    scores: Scores
    twin: str | None  # the existing task that this id was another spelling of, as 12 is of 12.0
    repeats: Floats  # the times of appended rows that the task already had


class _Start(NamedTuple):
    """A task before the write. It has no `adapted` if the write starts it afresh."""

    task: str
    place: Located
    adapted: fewfit.AdaptedTask | None
    twin: str | None
    times: Floats = NO_TIMES


class _LostRaceError(Exception):
    pass


@dataclass
class Write:
    """New rows for tasks, by id. `known` is what the caller has already read of those tasks."""

    served: Served
    rows: Mapping[str, NewRows]
    append: bool
    solver: Solver | None
    settings: Settings
    known: Mapping[str, TaskState] = field(default_factory=dict)
    updates: dict[str, Update] = field(default_factory=dict)

    def commit(
        self,
        db: Database,
        ticket: idempotency.Ticket | None,
        describe: Callable[[Mapping[str, Update]], str],
    ) -> str:
        """Returns the JSON answer that `describe` gives, or that this ticket got before.

        In the first case, `updates` then holds what was written.
        """
        outdated, updates = list(self.rows), dict[str, Update]()

        def write(conn: sa.Connection, answer: str, *, must_win: bool) -> str:
            change = models.lock_tasks(conn, self.served.name, self.served.version)
            outdated[:] = self._outdated(conn, updates)
            if outdated and not must_win:
                raise _LostRaceError
            if outdated:
                updates.update(self._prepare(conn, outdated))
                answer = describe(updates)
            self._write(conn, change, updates)
            return answer

        races = count()
        while True:
            with db.reading() as conn:
                if (earlier := idempotency.recall(conn, ticket)) is not None:
                    return earlier
                updates.update(self._prepare(conn, outdated))
            attempt = partial(write, answer=describe(updates), must_win=next(races) >= RACES)
            alone = next(iter(updates.values())).head.task if len(updates) == 1 else None
            subject = idempotency.Subject("model", self.served.name, alone)
            with suppress(_LostRaceError), db.writing() as conn:
                return idempotency.once(conn, ticket, subject, partial(attempt, conn))

    def _prepare(self, conn: sa.Connection, ids: Sequence[str]) -> Iterator[tuple[str, Update]]:
        """Tasks that start afresh are adapted together, some at a time."""
        starts = self._starts(conn, ids)
        while some := list(islice(starts, TASKS_AHEAD)):
            heads = [self._next_head(start) for start in some]
            fresh = [
                (self.rows[start.task].encoded, head.solver)
                for start, head in zip(some, heads, strict=True)
                if start.adapted is None
            ]
            adapted = adapt_each(self.served.pipeline.model.latent, fresh)
            for start, head in zip(some, heads, strict=True):
                rows = self.rows[start.task].encoded
                found = task_state.extended(start.adapted, rows) if start.adapted else next(adapted)
                if isinstance(found, fewfit.InputError):
                    raise InvalidError(found.code, f"Task {show(start.task)}: {found}")
                state = None
                if len(self.rows) == 1:
                    times = task_state.latest_times(self.served, start.times, rows)
                    state = TaskState(head, found, times)
                scores, repeats = self._scores(start, head), self._repeats(start)
                yield (
                    start.task,
                    Update(start.place, head, state, found.outliers, scores, start.twin, repeats),
                )

    def _repeats(self, start: _Start) -> Floats:
        """A task of events, in which a third of the rows share their time, has none to report."""
        new, old = self.rows[start.task].times, start.times
        if new is None or not len(old):
            return NO_TIMES
        if np.count_nonzero(old[1:] == old[:-1]) > max(3, len(old) / 3):
            return NO_TIMES
        return np.asarray(new[old[np.searchsorted(old[:-1], new)] == new])

    def _starts(self, conn: sa.Connection, ids: Sequence[str]) -> Iterator[_Start]:
        served = self.served
        places = merging.find(conn, served.name, served.dataset, ids)
        if not self.append:
            for task, place in places.items():
                # A replacement destroys rows, so it never goes to a task of another spelling.
                twin = None if place.head.task == task else place.head.task
                own = place if twin is None else Located(Head(task), range(0))
                yield _Start(task, own, None, twin)
            return
        _refuse_two_spellings(places)
        wanted = places
        if self.solver:  # a task that changes its solver is adapted anew, to all its rows
            wanted = {
                t: replace(p, head=replace(p.head, solver=self.solver)) for t, p in places.items()
            }
        for task, state in task_state.load_found(conn, served, wanted, self.known):
            if isinstance(state, ServiceError):
                raise state
            yield _Start(task, places[task], state.adapted, None, state.times)

    def _next_head(self, start: _Start) -> Head:
        n_rows = len(self.rows[start.task].encoded.y)
        head = start.place.head.grown(n_rows, self.solver, append=self.append)
        if head.n_rows > self.settings.max_task_rows:
            detail = (
                f"Task {show(start.task)} would have {head.n_rows:,} stored rows, over the limit "
                f"of {self.settings.max_task_rows:,}. Replace them, or raise FEWFIT_MAX_TASK_ROWS."
            )
            raise InvalidError("too_many_task_rows", detail)
        return head

    def _scores(self, start: _Start, head: Head) -> Scores:
        # The diagnostics promise nothing for least squares.
        if not (self.append and head.solver == "posterior" and start.task in self._monitored):
            return monitoring.NO_SCORES
        rows, at_most = self.rows[start.task].encoded, -(-LATEST_ROWS // len(self._monitored))
        given = start.adapted or self.served.pipeline.population
        return monitoring.score(self.served, head.task, given, rows.x, rows.y, at_most)

    @cached_property
    def _monitored(self) -> frozenset[str]:
        """The tasks whose rows the monitor scores: at most LATEST_ROWS, evenly spaced."""
        ids = list(self.rows)
        return frozenset(ids[:: -(-len(ids) // LATEST_ROWS)])

    def _outdated(self, conn: sa.Connection, updates: Mapping[str, Update]) -> list[str]:
        now = store.heads(conn, self.served.name, [u.head.task for u in updates.values()])
        return [task for task, u in updates.items() if now[u.head.task] != u.before.head]

    def _write(self, conn: sa.Connection, change: int, updates: dict[str, Update]) -> None:
        served = self.served
        revisions = [(update.head, self.rows[task].batch) for task, update in updates.items()]
        # This machine's clock may be behind that of the one which took the upload.
        store.write(conn, served.name, change, revisions, max(time.time(), served.uploaded_at))
        monitoring.record(conn, served, np.concatenate([u.scores for u in updates.values()]))
        self.updates = updates


def _refuse_two_spellings(places: Mapping[str, Located]) -> None:
    asked_as: dict[str, str] = {}
    for task, place in places.items():
        if (other := asked_as.setdefault(place.head.task, task)) != task:
            detail = f"{show(other)} and {show(task)} name the same task. Spell its id in one way."
            raise InvalidError("invalid_task", detail)


def delete(conn: sa.Connection, served: Served, found: Located, keep_training: bool) -> Head | None:
    """Drops a task's stored rows, and hides or shows its training rows in every version.

    Returns its new head, or None if there is no such task.
    """
    change = models.lock_tasks(conn, served.name, served.version)
    (latest,) = store.heads(conn, served.name, [found.head.task]).values()
    place = replace(found, head=latest)
    if not (place.exists or (keep_training and place.head.hides_training)):
        return None
    head = place.head.emptied(keep_training=keep_training)
    store.write(conn, served.name, change, [(head, None)], time.time())
    idempotency.forget(conn, idempotency.Subject("model", served.name, head.task))
    return head
