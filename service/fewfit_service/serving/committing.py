"""Commits writes to stored tasks: each waits for its turn, and then updates the cache.

A transaction costs several times what a few rows do. So small writes that wait for the same turn
share one transaction, which databases call group commit. No write waits for a group to fill.
"""

import asyncio
from collections.abc import Hashable, Mapping
from contextlib import nullcontext
from dataclasses import replace

import sqlalchemy as sa

from fewfit_service.serving.catalog import TASKS_AT_A_TIME, Catalog, Epoch
from fewfit_service.storage.db import Database
from fewfit_service.storage.failures import DatabaseUnavailableError
from fewfit_service.storage.idempotency import Ticket
from fewfit_service.tasks.writing import Caller, Describe, Write
from fewfit_service.threads import Gate

# A group has at most GROUP_WRITES writes, each of which sends or predicts at most SMALL_ROWS rows.
GROUP_WRITES, SMALL_ROWS = 64, 100

# A model's writes queue for its lock anyway, so it gets three threads and other models the rest.
model_writes = Gate("writes to this model", at_once=3, waiting=500, seconds=30)
# Two writes to one task would race, and one would have to start again.
task_writes = Gate("writes to this task", at_once=1, waiting=500, seconds=30)
# While one group commits, the next one gathers.
_groups = Gate("groups of writes to this model", at_once=1, waiting=8, seconds=30)
_gathering: dict[Hashable, "_Group"] = {}


async def commit(
    db: Database,
    catalog: Catalog,
    write: Write,
    ticket: Ticket | None,
    describe: Describe,
    *,
    is_small: bool = False,
) -> str:
    """`Write.commit`. A task that is written alone is cached, ready for its next prediction.

    A write of one task that `is_small` joins a group, and is tried by itself if the group fails.
    """
    name = write.served.name
    alone = next(iter(write.rows)) if len(write.rows) == 1 else None
    write.others = await catalog.other_aliased(write.served) if write.append else []
    async with nullcontext() if alone is None else task_writes.turn((name, alone)):
        if alone is not None and is_small:
            answers = await _Group.join(db, catalog, write, {alone: Caller(ticket, describe)})
            if answers:
                return answers[alone]
        async with model_writes.turn(name):
            epoch = _from_cache(catalog, write)
            answer = await db.run(write.commit, db, ticket, describe)
        _to_cache(catalog, write, epoch)
        return answer


class _Group:
    """Writes of one task each that differ only in their rows. No two have the same task."""

    def __init__(self, db: Database, catalog: Catalog, like: Write, kind: Hashable) -> None:
        self._kind = kind
        self._rows = dict(like.rows)
        self._callers: dict[str, Caller] = {}
        write = replace(like, rows=self._rows, is_group=True)
        self._committing = asyncio.create_task(self._commit(db, catalog, write))

    @classmethod
    async def join(
        cls, db: Database, catalog: Catalog, write: Write, caller: Mapping[str, Caller]
    ) -> dict[str, str] | None:
        """The group's answers by task, or None if it has stored nothing."""
        kind = catalog, write.served, *write.others, write.append, write.overwrite, write.solver
        group = _gathering.get(kind)
        if group is None or len(group._rows) == GROUP_WRITES:
            group = _gathering[kind] = cls(db, catalog, write, kind)
        group._rows |= write.rows
        group._callers |= caller
        return await asyncio.shield(group._committing)  # a cancelled caller cancels no other

    async def _commit(self, db: Database, catalog: Catalog, write: Write) -> dict[str, str] | None:
        try:
            async with _groups.turn(self._kind), model_writes.turn(write.served.name):
                self._close()
                epoch = _from_cache(catalog, write)
                trusted = [
                    task
                    for task, state in write.known[write.served].items()
                    if state.head.task == task and state.head.revision >= epoch.get(task, 0)
                ]
                try:
                    answers = await db.run(write.commit_group, db, self._callers, trusted)
                except (DatabaseUnavailableError, sa.exc.DBAPIError):
                    raise  # it may have committed, so it must not be tried again
                except Exception:  # the write that caused it meets it again by itself
                    return None
        finally:
            self._close()
        _to_cache(catalog, write, epoch)
        return answers

    def _close(self) -> None:
        if _gathering.get(self._kind) is self:
            del _gathering[self._kind]


def _from_cache(catalog: Catalog, write: Write) -> Epoch:
    """Tells the write what is cached of its tasks. Returns the epoch in which it begins."""
    if write.keeps_states:
        write.known = {
            own: {t: s for task in write.rows for t, s in catalog.last_seen(own, task).items()}
            for own in (write.served, *write.others)
        }
    return catalog.epoch(write.served.name)


def _to_cache(catalog: Catalog, write: Write, epoch: Epoch) -> None:
    served = write.served
    if len(write.updates) > TASKS_AT_A_TIME:
        catalog.invalidate(served.name)
        return
    catalog.note(served.name, [update.head for update in write.updates.values()])
    for task, update in write.updates.items():
        if update.state is not None:
            catalog.keep(served, task, update.state, epoch)
            for other in write.others:  # outdated, but the next append then reads only these rows
                if state := write.known[other].get(task):
                    catalog.keep(other, task, state, Epoch())
