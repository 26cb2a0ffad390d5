"""Stores rows for tasks, all or none.

Everything slow comes first, with no lock: each task is read and adapted to its new rows. The
model's lock is then held only to see that no other writer got there in between, and to write.
"""

import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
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
from fewfit_service.models.scoring import Appended, run_length, score
from fewfit_service.models.served import Served
from fewfit_service.models.staleness import LATEST_ROWS, Scores
from fewfit_service.settings import Settings
from fewfit_service.storage import idempotency
from fewfit_service.storage.db import Database
from fewfit_service.tasks import correcting, merging, replaying, store
from fewfit_service.tasks import state as task_state
from fewfit_service.tasks.correcting import Correction
from fewfit_service.tasks.merging import Located
from fewfit_service.tasks.state import NO_TIMES, TaskState
from fewfit_service.tasks.store import Batch, Head
from fewfit_service.wire.common import Solver
from fewfit_service.wire.errors import InvalidError, NotFoundError, ServiceError

# The monitor scores about SCORED_ROWS rows of one write, from evenly spaced tasks.
SCORED_ROWS = 2_000
# After RACES retries, a writer redoes its work while it holds the lock, where it cannot lose.
RACES = 3
# A group first trusts the cache, and then reads the tasks of which that was wrong.
GROUP_TRIES = 2


@dataclass(frozen=True)
class NewRows:
    """One task's rows: encoded, and as the JSON of a `Batch`."""

    encoded: fewfit.Rows
    batch: str
    times: Floats | None = None  # encoded, with NaN for a row that gave none


@dataclass(frozen=True)
class Update:
    """A task's next revision. Its `state` is kept only if the write `keeps_states`."""

    before: Located
    head: Head
    state: TaskState | None
    outliers: Sequence[int]
    scores: dict[Served, Scores]
    twin: str | None  # the existing task that this id was another spelling of, as 12 is of 12.0
    repeats: Floats  # the times of appended rows that the task already had
    correction: Correction | None


# Gives the JSON answer to a write, from the updates of its tasks.
Describe = Callable[[Mapping[str, Update]], str]


class Caller(NamedTuple):
    """The request that one task of a group came from."""

    ticket: idempotency.Ticket | None
    describe: Describe


class _Start(NamedTuple):
    """A task before the write. It has no `state` if the write starts it afresh.

    With a `correction`, the state is without the rows that are overwritten.
    """

    task: str
    place: Located
    state: TaskState | None
    twin: str | None = None
    correction: Correction | None = None

    @property
    def adapted(self) -> fewfit.AdaptedTask | None:
        return self.state.adapted if self.state else None


class _LostRaceError(Exception):
    pass


@dataclass
class Write:
    """New rows for tasks, by id.

    `others` are further versions whose monitors score appended rows. `known` is what the caller has
    already read of those tasks under each version, and for the others it is brought up to date.
    If it `is_group`, each task came in a request of its own, and is treated as if written alone.
    """

    served: Served
    rows: Mapping[str, NewRows]
    append: bool
    solver: Solver | None
    settings: Settings
    overwrite: bool = False
    is_group: bool = False
    others: Sequence[Served] = ()
    known: dict[Served, dict[str, TaskState]] = field(default_factory=dict)
    updates: dict[str, Update] = field(default_factory=dict)

    @property
    def keeps_states(self) -> bool:
        """A file's tasks are too many to keep in memory."""
        return self.is_group or len(self.rows) == 1

    def commit(self, db: Database, ticket: idempotency.Ticket | None, describe: Describe) -> str:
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

    def commit_group(
        self, db: Database, callers: Mapping[str, Caller], trusted: Collection[str]
    ) -> dict[str, str] | None:
        """Returns each task's JSON answer. `trusted` tasks are thought to be still as `known`.

        If a ticket has been used or other writers keep coming first, it stores nothing and returns
        None. Each task then needs a `commit` of its own.
        """
        name, outdated, updates = self.served.name, list(self.rows), dict[str, Update]()
        tickets = {task: caller.ticket for task, caller in callers.items() if caller.ticket}
        for _ in range(GROUP_TRIES):
            with db.reading() as conn:
                if idempotency.any_used(conn, tickets.values()):
                    break
                updates.update(self._prepare(conn, outdated, trusted))
            answers = {task: callers[task].describe({task: own}) for task, own in updates.items()}
            receipts = [
                (ticket, idempotency.Subject("model", name, updates[task].head.task), answers[task])
                for task, ticket in tickets.items()
            ]
            with suppress(_LostRaceError), db.writing() as conn:
                if not idempotency.claim(conn, receipts):
                    raise _LostRaceError
                change = models.lock_tasks(conn, name, self.served.version)
                if outdated := self._outdated(conn, updates):
                    raise _LostRaceError
                self._write(conn, change, updates)
                return answers
            trusted = ()
        return None

    def _prepare(
        self, conn: sa.Connection, ids: Sequence[str], trusted: Collection[str] = ()
    ) -> Iterator[tuple[str, Update]]:
        """Tasks are adapted together, some at a time."""
        starts = self._starts(conn, self._places(conn, ids, trusted))
        while some := list(islice(starts, TASKS_AHEAD)):
            heads = [self._next_head(start) for start in some]
            asked = [
                (self.rows[start.task].encoded, start.adapted or head.solver)
                for start, head in zip(some, heads, strict=True)
            ]
            model = self.served.pipeline.model.latent
            adapted = adapt_each(model if self.keeps_states else model.without_outlook, asked)
            scores = self._scores(conn, some, heads)
            for start, head, (rows, _), found in zip(some, heads, asked, adapted, strict=True):
                if isinstance(found, fewfit.InputError):
                    raise InvalidError(found.code, f"Task {show(start.task)}: {found}")
                state = None
                if self.keeps_states:
                    state = task_state.advanced(self.served, start.state, head, found, rows)
                seen = found.outliers, scores[start.task], start.twin, self._repeats(start)
                yield start.task, Update(start.place, head, state, *seen, start.correction)

    def _repeats(self, start: _Start) -> Floats:
        """A task of events, in which a third of the rows share their time, has none to report."""
        new, old = self.rows[start.task].times, start.state.times if start.state else NO_TIMES
        if new is None or not len(old):
            return NO_TIMES
        if np.count_nonzero(old[1:] == old[:-1]) > max(3, len(old) / 3):
            return NO_TIMES
        return np.asarray(new[old[np.searchsorted(old[:-1], new)] == new])

    def _places(
        self, conn: sa.Connection, ids: Sequence[str], trusted: Collection[str]
    ) -> dict[str, Located]:
        """A plain append to a known task needs none of its rows, and so does not look for them."""
        served, places = self.served, {}
        if self.append and not (self.overwrite or self.solver):
            places = {task: Located(self.known[served][task].head, range(0)) for task in trusted}
        unknown = [task for task in ids if task not in places]
        return places | merging.find(conn, served.name, served.dataset, unknown)

    def _starts(self, conn: sa.Connection, places: Mapping[str, Located]) -> Iterator[_Start]:
        served = self.served
        if not self.append:
            for task, place in places.items():
                # A replacement destroys rows, so it never goes to a task of another spelling.
                twin = None if place.head.task == task else place.head.task
                own = place if twin is None else Located(Head(task), range(0))
                yield _Start(task, own, None, twin)
            return
        _refuse_two_spellings(places)
        if self.overwrite:
            yield from self._corrected(conn, places)
            return
        wanted = places
        if self.solver:  # a task that changes its solver is adapted anew, to all its rows
            wanted = {
                t: replace(p, head=replace(p.head, solver=self.solver)) for t, p in places.items()
            }
        for task, state in task_state.load_found(conn, served, wanted, self.known.get(served, {})):
            if isinstance(state, ServiceError):
                raise state
            yield _Start(task, places[task], state)

    def _corrected(self, conn: sa.Connection, places: Mapping[str, Located]) -> Iterator[_Start]:
        served, asked_as = self.served, {place.head.task: task for task, place in places.items()}
        for group in merging.in_groups(places.values(), served.width):
            new = {p.head.task: Batch.of(self.rows[asked_as[p.head.task]].batch) for p in group}
            times = correcting.times_in(served, [x for batch in new.values() for x in batch.x])
            ends = np.cumsum([len(batch.y) for batch in new.values()])
            spans = np.split(correcting.periods(served, times), ends[:-1])
            asked = {task: (own, new[task]) for task, own in zip(new, spans, strict=True)}
            found = dict(zip(new, correcting.correct(conn, served, group, asked), strict=True))
            kept = {task: correction.kept for task, correction in found.items()}
            left = []
            for head, table in task_state.rows_of(conn, served, group, kept):
                if isinstance(table, ServiceError):
                    raise table
                left.append((task_state.as_rows(table), self.solver or head.solver))
            adapted = adapt_each(served.pipeline.model.latent, left)
            for place, (rows, _), own in zip(group, left, adapted, strict=True):
                task = place.head.task
                if isinstance(own, fewfit.InputError):
                    raise merging.unsuited(task, own.code, str(own))
                state = task_state.advanced(served, None, place.head, own, rows)
                yield _Start(asked_as[task], place, state, None, found[task])

    def _next_head(self, start: _Start) -> Head:
        n_rows = len(self.rows[start.task].encoded.y)
        head = start.place.head.grown(n_rows, self.solver, append=self.append)
        head = start.correction.applied_to(head) if start.correction else head
        if head.n_rows > self.settings.max_task_rows:
            detail = (
                f"Task {show(start.task)} would have {head.n_rows:,} stored rows, over the limit "
                f"of {self.settings.max_task_rows:,}. Replace them, or raise FEWFIT_MAX_TASK_ROWS."
            )
            raise InvalidError("too_many_task_rows", detail)
        return head

    def _scores(
        self, conn: sa.Connection, starts: list[_Start], heads: list[Head]
    ) -> dict[str, dict[Served, Scores]]:
        """The scores of each task's appended rows, by version."""
        appended = {
            start.task: self._appended(start, head)
            for start, head in zip(starts, heads, strict=True)
            # The diagnostics promise nothing for least squares.
            if self.append and head.solver == "posterior" and start.task in self._monitored
        }
        found: dict[str, dict[Served, Scores]] = {start.task: {} for start in starts}
        for served in (self.served, *self.others):
            own = appended if served is self.served else self._under(conn, served, starts, appended)
            for task, scores in zip(own, score(served, [*own.values()]), strict=True):
                found[task][served] = scores
        return found

    def _appended(self, start: _Start, head: Head) -> Appended:
        """All the task's new rows are scored if that takes one solve, and else its last ones."""
        assert start.state is not None
        rows, n_tasks = self.rows[start.task].encoded, 1 if self.is_group else len(self._monitored)
        rows = rows.take(start.correction.fresh) if start.correction else rows
        is_one_run = len(rows.y) <= run_length(start.adapted.n_rows if start.adapted else 0)
        at_most = min(LATEST_ROWS, -(-(SCORED_ROWS if is_one_run else LATEST_ROWS) // n_tasks))
        first = max(0, len(rows.y) - at_most)
        return Appended(head.task, start.adapted, rows, first, start.state.last)

    def _under(
        self,
        conn: sa.Connection,
        other: Served,
        starts: list[_Start],
        appended: Mapping[str, Appended],
    ) -> dict[str, Appended]:
        """The same rows under another version, for the tasks whose rows suit it."""
        try:
            states = task_state.load(conn, other, [*appended], self.known.get(other, {}))
        except NotFoundError:  # the version has just been deleted
            return {}
        found = {}
        for start in starts:
            if not isinstance(state := states.get(start.task), TaskState):
                continue
            if self.keeps_states and state.adapted:
                self.known.setdefault(other, {})[start.task] = state
            if (text := self._new_batch(start.task, start.correction)) is None:
                continue
            with suppress(fewfit.InputError, ServiceError):
                rows = task_state.as_rows(task_state.encode(other, start.task, [Batch.of(text)]))
                first = appended[start.task].first
                found[start.task] = Appended(
                    state.head.task, state.adapted, rows, first, state.last
                )
        return found

    @cached_property
    def _monitored(self) -> dict[str, None]:
        """The tasks whose rows are scored, in the order in which the monitor gets them.

        It judges by its latest LATEST_ROWS rows, so that many evenly spaced tasks come last.
        """
        if self.is_group:
            return dict.fromkeys(self.rows)
        ids, n_rows = list(self.rows), sum(len(own.encoded.y) for own in self.rows.values())
        judged = ids[:: -(-len(ids) // LATEST_ROWS)]
        others = set(ids[:: -(-n_rows // SCORED_ROWS) or 1]).difference(judged)
        return dict.fromkeys([*(task for task in ids if task in others), *judged])

    def _new_batch(self, task: str, correction: Correction | None) -> str | None:
        """The JSON of the rows that take no other row's place, if there are any."""
        if correction is None:
            return self.rows[task].batch
        new, fresh = Batch.of(self.rows[task].batch), correction.fresh
        appended = replace(new, x=[new.x[i] for i in fresh], y=[new.y[i] for i in fresh])
        return appended.text() if fresh else None

    def _outdated(self, conn: sa.Connection, updates: Mapping[str, Update]) -> list[str]:
        now = store.heads(conn, self.served.name, [u.head.task for u in updates.values()])
        return [task for task, u in updates.items() if now[u.head.task] != u.before.head]

    def _write(self, conn: sa.Connection, change: int, updates: dict[str, Update]) -> None:
        served = self.served
        revisions = [(u.head, self._new_batch(task, u.correction)) for task, u in updates.items()]
        # This machine's clock may be behind that of the one which took the upload.
        now = max(time.time(), *(version.uploaded_at for version in (served, *self.others)))
        store.write(conn, served.name, change, revisions, now)
        monitored = [updates[task] for task in self._monitored]
        alive = models.numbers(conn, served.name) if self.others else [served.version]
        for version in (served, *self.others):
            entries = [
                monitoring.Entry(update.head.task, update.head.revision, update.scores[version])
                for update in monitored
                if version in update.scores
            ]
            if version.version in alive:
                monitoring.record(conn, version, change, entries)
        if self.overwrite:
            _apply(
                conn, served, {u.head.task: u.correction for u in updates.values() if u.correction}
            )
        self.updates = updates


def _apply(conn: sa.Connection, served: Served, corrections: Mapping[str, Correction]) -> None:
    changed = [(task, batch) for task, own in corrections.items() for batch in own.changed]
    store.rewrite(conn, served.name, changed)
    replaying.rescore(
        conn, served, {t: own.since for t, own in corrections.items() if own.n_removed}
    )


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


def delete_rows(conn: sa.Connection, served: Served, found: Located, moment: float) -> Head | None:
    """Removes a task's rows at one time, in every version. `moment` is from `times_in`.

    Returns its head, or None if it has no row at that time and never had. A retry changes nothing.
    """
    change, task = models.lock_tasks(conn, served.name, served.version), found.head.task
    place = replace(found, head=store.heads(conn, served.name, [task])[task])
    asked = {task: (correcting.periods(served, np.array([moment])), None)}
    (correction,) = correcting.correct(conn, served, [place], asked)
    if not correction.n_removed:
        return place.head if correction.is_repeat else None
    head = correction.applied_to(place.head.grown(0, None, append=True))
    is_plain = not (head.n_rows or head.hides_training) and head.solver == "posterior"
    if is_plain and (correction.n_training or not place.span):
        # With nothing stored, the task exists only in the versions that have training rows for it.
        head = replace(head, deleted=True, keeps_training=True)
    store.write(conn, served.name, change, [(head, None)], time.time())
    _apply(conn, served, {task: correction})
    return head
