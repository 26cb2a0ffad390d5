"""This process's cache of versions and adapted tasks.

Each model's name has an `Epoch` here. A write to a task is noted in the epoch, and outdates that
task alone. Any other write, such as a new version, starts a new epoch, which outdates all that was
read under the name. `follow` learns of other processes' writes.

What is outdated is kept: reading it again then costs only what has changed, and while the database
is down it is served as it is.
"""

import asyncio
import time
from collections import OrderedDict, defaultdict
from collections.abc import Awaitable, Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import sqlalchemy as sa

from fewfit.pipeline.ranges import Ranges
from fewfit_service.datasets import store as datasets
from fewfit_service.models import store as models
from fewfit_service.models.served import Served
from fewfit_service.serving import groups
from fewfit_service.storage.db import Database
from fewfit_service.storage.failures import DatabaseUnavailableError
from fewfit_service.tasks import merging, store
from fewfit_service.tasks import state as task_state
from fewfit_service.tasks.state import Loaded, TaskState
from fewfit_service.tasks.store import Head
from fewfit_service.wire.errors import NotFoundError

T = TypeVar("T")

POLL_SECONDS = 0.25
TRUST_SECONDS = 0.95  # others' writes show within a second
TASKS_AT_A_TIME = 500  # looked up before the event loop serves other requests
MAX_NOTED_TASKS = 20_000  # an epoch with more is replaced, to bound its memory
ALIAS_MOVES = 5  # retries of a request whose alias moved meanwhile
ENTRY_BYTES = 2_000  # Python's own objects around the arrays
# A full cache makes tasks lean before it drops any. The WHOLE_TASKS that were used last stay whole.
WHOLE_TASKS = 256


class Epoch(dict[str, int]):
    """The latest revision of each task that was written during it."""


class Entry(NamedTuple):
    value: Any
    epoch: Epoch  # in which its reading began
    nbytes: int


class Catalog:
    """Used from the event loop alone, so it needs no lock."""

    def __init__(self, db: Database, max_bytes: int) -> None:
        self._db = db
        self._room = max_bytes
        # A ref leads to its version, and (a version's job, a task's id) to that task's state.
        self._entries: OrderedDict[str | tuple[str, str], Entry] = OrderedDict()
        self._whole: OrderedDict[str | tuple[str, str], None] = OrderedDict()  # tasks not yet lean
        self._refs: defaultdict[str, set[str]] = defaultdict(set)  # those entries, by name
        self._aliased: dict[str, tuple[Epoch, set[int]]] = {}  # those versions, by name
        self._epochs: dict[str, Epoch] = {}
        self._seen: dict[str, models.Changes] = {}  # at the last poll
        self._trusted_until = 0.0
        self._is_down = False

    async def version(self, ref: str) -> Served:
        entry, name = self._get(ref), models.name_in(ref)
        served: Served | None = entry.value if entry else None
        epoch = self._epochs.get(name)
        if served and entry and (self._is_down or (entry.epoch is epoch and self._is_trusted())):
            return served
        try:
            served = await self._db.read(_resolve, ref, served)
        except NotFoundError:
            self._drop(ref)
            raise
        except DatabaseUnavailableError:
            if served is None:
                raise
            return served
        # Only a name that exists gets an epoch, so the first read of it is cached as outdated.
        self.epoch(name)
        self._put(
            ref, served, Epoch() if epoch is None else epoch, 2 * served.pipeline.model.nbytes
        )
        return served

    async def using(self, ref: str, work: Callable[[Served], Awaitable[T]]) -> T:
        """Works with the version that `ref` names.

        A name or an alias may move on, and the version that it named be deleted, before this
        process hears of either. The work is then done again, with the version that it names now.
        """
        for _ in range(ALIAS_MOVES):
            served = await self.version(ref)
            try:
                return await work(served)
            except NotFoundError as error:
                if error.code != "model_not_found":
                    raise
                self._drop(ref)
        return await work(await self.version(ref))

    async def in_groups(self, served: Served, ids: Collection[str]) -> list[Collection[str]]:
        """These ids in groups that are small enough to ask `tasks` for.

        The cached ones make the first group, before loading the others can push them out.
        """
        if len(ids) <= 1:
            return [ids]
        epoch, is_trusted = self.epoch(served.name), self._is_trusted()
        cached, others = list[str](), list[str]()
        for number, task in enumerate(ids, 1):
            entry = self._entries.get((served.job, task))
            is_usable = entry and self._is_usable(task, entry, epoch, is_trusted)
            (cached if is_usable else others).append(task)
            if not number % TASKS_AT_A_TIME:
                await asyncio.sleep(0)
        if len(others) <= 1:
            return [ids]
        try:
            planned = await self._db.read(groups.plan, served, others)
        except DatabaseUnavailableError:
            if not all((served.job, task) in self._entries for task in others):
                raise
            return [ids]
        return [cached, *planned] if cached else [*planned]

    def _is_usable(self, task: str, entry: Entry, epoch: Epoch, is_trusted: bool) -> bool:
        return self._is_down or (is_trusted and _is_current(task, entry, epoch))

    async def other_aliased(self, served: Served) -> list[Served]:
        """The name's other versions that have an alias."""
        name, epoch = served.name, self.epoch(served.name)
        if (entry := self._aliased.get(name)) is None or entry[0] is not epoch:
            numbers = set((await self._db.read(models.aliased, name)).values())
            entry = self._aliased[name] = epoch, numbers
        found = []
        for number in entry[1] - {served.version}:
            with suppress(NotFoundError):
                found.append(await self.version(f"{name}@{number}"))
        return found

    async def tasks(
        self, served: Served, ids: Collection[str], min_revision: int = 0
    ) -> dict[str, Loaded]:
        """All of them are held at once, so take many ids through `in_groups` first."""
        epoch, is_trusted = self.epoch(served.name), self._is_trusted()
        found: dict[str, Loaded] = {}
        known: dict[str, TaskState] = {}
        wanted = []
        for number, task in enumerate(ids, 1):
            entry = self._get((served.job, task))
            if (
                entry
                and entry.value.head.revision >= min_revision
                and self._is_usable(task, entry, epoch, is_trusted)
            ):
                found[task] = entry.value
            else:
                wanted.append(task)
                if entry:
                    known[task] = entry.value
            if not number % TASKS_AT_A_TIME:
                await asyncio.sleep(0)
        if wanted:
            found |= await self._load(served, wanted, known, epoch, min_revision)
        return found

    async def _load(
        self, served: Served, ids: list[str], known: dict[str, TaskState], epoch: Epoch, least: int
    ) -> Mapping[str, Loaded]:
        try:
            loaded = await self._db.read(task_state.load, served, ids, known)
        except DatabaseUnavailableError:
            if len(known) < len(ids) or any(s.head.revision < least for s in known.values()):
                raise
            return known
        for number, (task, outcome) in enumerate(loaded.items(), 1):
            # That a task is unknown is never cached: a miss always asks the database.
            if isinstance(outcome, TaskState) and outcome.adapted:
                self.keep(served, task, outcome, epoch)
            else:
                self._drop((served.job, task))
            if not number % TASKS_AT_A_TIME:
                await asyncio.sleep(0)
        return loaded

    def last_seen(self, served: Served, task: str) -> dict[str, TaskState]:
        """What is cached of this task, however old."""
        entry = self._entries.get((served.job, task))
        return {task: entry.value} if entry else {}

    def epoch(self, name: str) -> Epoch:
        if (epoch := self._epochs.get(name)) is None:
            epoch = self._epochs[name] = Epoch()
        return epoch

    def keep(self, served: Served, task: str, state: TaskState, epoch: Epoch) -> None:
        """`epoch` is the one in which the state was read or written."""
        self._put((served.job, task), state, epoch, state.nbytes)

    def note(self, name: str, written: Collection[Head]) -> None:
        """Call it after a write to tasks. One that commits despite an error is left to `follow`."""
        epoch = self.epoch(name)
        if len(epoch) + len(written) > MAX_NOTED_TASKS:
            self.invalidate(name)
            return
        for head in written:
            epoch[head.task] = max(head.revision, epoch.get(head.task, 0))
        if deleted := {head.task for head in written if head.deleted}:
            for served in self._versions(name):  # so that no outage brings them back
                for task in deleted:
                    self._drop((served.job, task))

    def invalidate(self, name: str) -> None:
        """Call it after any other write under the name."""
        self._epochs[name] = Epoch()

    def forget(self, ref: str) -> None:
        """Call it after deleting a version or a whole model, so that no outage brings it back."""
        name = models.name_in(ref)
        self.invalidate(name)
        for cached in list(self._refs.get(name, ())) if ref == name else [ref]:
            self._drop(cached)

    async def follow(self) -> None:
        """Watches for other processes' writes, for as long as the app runs."""
        while True:
            await self.poll()
            await asyncio.sleep(POLL_SECONDS)

    async def poll(self) -> None:
        asked = time.monotonic()
        try:
            self._seen, news = await self._db.poll(partial(_news, seen=self._seen))
        except (DatabaseUnavailableError, sa.exc.SQLAlchemyError):
            self._is_down = True
            return
        for name, written in news.items():
            if written is None:
                self.invalidate(name)
            else:
                self.note(name, written)
        self._trusted_until, self._is_down = asked + TRUST_SECONDS, False

    def _is_trusted(self) -> bool:
        return time.monotonic() < self._trusted_until

    def _versions(self, name: str) -> list[Served]:
        return [self._entries[ref].value for ref in self._refs.get(name, ())]

    def _get(self, key: str | tuple[str, str]) -> Entry | None:
        if (entry := self._entries.get(key)) is not None:
            self._entries.move_to_end(key)
            if key in self._whole:
                self._whole.move_to_end(key)
        return entry

    def _put(self, key: str | tuple[str, str], value: object, epoch: Epoch, nbytes: int) -> None:
        self._drop(key)
        self._entries[key] = entry = Entry(value, epoch, nbytes + ENTRY_BYTES)
        self._room -= entry.nbytes
        if isinstance(key, str):
            self._refs[models.name_in(key)].add(key)
        else:
            self._whole[key] = None
        while self._room < 0 and len(self._whole) > WHOLE_TASKS:
            self._make_lean(self._whole.popitem(last=False)[0])
        while self._room < 0:
            self._drop(next(iter(self._entries)))

    def _make_lean(self, key: str | tuple[str, str]) -> None:
        before = self._entries[key]
        state = before.value.lean()
        self._entries[key] = entry = Entry(state, before.epoch, state.nbytes + ENTRY_BYTES)
        self._room += before.nbytes - entry.nbytes

    def _drop(self, key: str | tuple[str, str]) -> None:
        if (entry := self._entries.pop(key, None)) is not None:
            self._room += entry.nbytes
            self._whole.pop(key, None)
            if isinstance(key, str):
                self._refs[models.name_in(key)].discard(key)


def _is_current(asked: str, entry: Entry, epoch: Epoch) -> bool:
    head: Head = entry.value.head
    # `12` names the task `12.0` only until it is written to itself.
    is_still_named = asked == head.task or asked not in epoch
    return entry.epoch is epoch and head.revision >= epoch.get(head.task, 0) and is_still_named


def _news(
    conn: sa.Connection, seen: Mapping[str, models.Changes]
) -> tuple[dict[str, models.Changes], dict[str, list[Head] | None]]:
    """Each model's count of writes, and the tasks written, or None if any may have been."""
    now = models.changes(conn)
    news: dict[str, list[Head] | None] = {name: None for name, _ in now.items() ^ seen.items()}
    for name in news.keys() & now.keys() & seen.keys():
        if now[name].others == seen[name].others and now[name].to_tasks > seen[name].to_tasks:
            written = store.changed_since(conn, name, seen[name].to_tasks, TASKS_AT_A_TIME + 1)
            news[name] = written if len(written) <= TASKS_AT_A_TIME else None
    return now, news


def _resolve(conn: sa.Connection, ref: str, before: Served | None) -> Served:
    if before is not None and models.find(conn, ref).job == before.job:
        return before
    served = Served.load(conn, ref)
    return served if served.pipeline.ranges else _with_ranges(conn, served)


def _with_ranges(conn: sa.Connection, served: Served) -> Served:
    """Release 0.1.0 kept no training ranges. They are measured, unless that would take long."""
    n_rows, encoder = datasets.get(conn, served.dataset).n_rows, served.pipeline.encoder
    if n_rows * max(served.width, merging.MIN_WIDTH) > merging.CELLS_AT_A_TIME:
        return served
    x = encoder.encode(datasets.rows_in(conn, served.dataset, [range(n_rows)]), "average")
    return replace(served, pipeline=replace(served.pipeline, ranges=Ranges.measure(encoder, x)))
