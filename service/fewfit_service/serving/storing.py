"""Writes to stored tasks: each waits for its turn, and the cache hears of it afterwards."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext

from fewfit import Notice
from fewfit.features.spelling import count, show, show_all
from fewfit_service.models.served import Served
from fewfit_service.platform.threads import Gate
from fewfit_service.serving.catalog import TASKS_AT_A_TIME, Catalog
from fewfit_service.serving.predicting import no_task
from fewfit_service.storage import idempotency
from fewfit_service.storage.db import Database
from fewfit_service.tasks import finding, writing
from fewfit_service.tasks.writing import Update, Write

# One model's writes take its lock in turn anyway, so the other threads are kept for other models.
_model_writes = Gate("writes to this model", at_once=3, waiting=500, seconds=30)
# Two writes to one task would race, and one would have to start again.
_task_writes = Gate("writes to this task", at_once=1, waiting=500, seconds=30)


async def commit(
    db: Database,
    catalog: Catalog,
    write: Write,
    ticket: idempotency.Ticket | None,
    describe: Callable[[Mapping[str, Update]], str],
) -> str:
    """`Write.commit`. A task that is written alone is cached, ready for its next prediction."""
    served = write.served
    alone = next(iter(write.rows)) if len(write.rows) == 1 else None
    own_turn = nullcontext() if alone is None else _task_writes.turn((served.name, alone))
    async with own_turn, _model_writes.turn(served.name):
        epoch = catalog.epoch(served.name)
        write.known = {} if alone is None else catalog.last_seen(served, alone)
        answer = await db.run(write.commit, db, ticket, describe)
    if len(write.updates) > TASKS_AT_A_TIME:
        catalog.invalidate(served.name)
        return answer
    catalog.note(served.name, [update.head for update in write.updates.values()])
    for task, update in write.updates.items():
        if update.state is not None:
            catalog.keep(served, task, update.state, epoch)
    return answer


async def delete(
    db: Database, catalog: Catalog, task: str, keep_training: bool, served: Served
) -> None:
    # Before the write, whose lock must not wait for an imported dataset's storage.
    found = await db.read(finding.find, served.name, served.dataset, [task])
    async with _model_writes.turn(served.name):
        head = await db.write(writing.delete, served, found[task], keep_training)
    if head is None:
        raise no_task(served, task)
    catalog.note(served.name, [head])


def replacement_warnings(updates: Mapping[str, Update]) -> list[Notice]:
    """What a write without `append` did to the rows that were there."""
    return _replaced_rows(updates) + _similar_tasks(updates)


def _replaced_rows(updates: Mapping[str, Update]) -> list[Notice]:
    places = [u.before for u in updates.values() if u.before.training or u.before.head.n_rows]
    if not places:
        return []
    n_training = sum(len(place.training) for place in places)
    n_stored = sum(place.head.n_rows for place in places)
    ids = [place.head.task for place in places]
    whose = f"task {show(ids[0])}" if len(ids) == 1 else f"the tasks {show_all(ids, 3)}"
    message = (
        f"This replaced {count(n_training + n_stored, 'row')} of {whose}. "
        "Set `append` to add to a task's rows instead."
    )
    if n_training:
        message += (
            f" The {n_training:,} from the training table are only hidden: deleting a task with "
            "`keep_training=true` shows them again."
        )
    return [Notice("replaced_rows", message)]


def _similar_tasks(updates: Mapping[str, Update]) -> list[Notice]:
    twins = [(task, update.twin) for task, update in updates.items() if update.twin]
    if not twins:
        return []
    message = (
        f"{show(twins[0][0])} is now a task of its own, beside {show(twins[0][1])}"
        f"{f', and so for {len(twins) - 1:,} more' if twins[1:] else ''}. If they are the same, "
        "send the id as the model has it, and delete the new task."
    )
    return [Notice("similar_tasks", message)]
