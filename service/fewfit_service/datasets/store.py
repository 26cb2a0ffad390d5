"""Datasets in the database: finding them, reading their rows, and removing them."""

import time
from collections.abc import Collection, Iterator, Sequence
from typing import Protocol

import numpy as np
import polars as pl
import sqlalchemy as sa

from fewfit_service.datasets.chunks import Uploaded
from fewfit_service.datasets.imported import Imported, open_imported
from fewfit_service.logs import log
from fewfit_service.objects import Workspace, parse_url
from fewfit_service.storage import idempotency
from fewfit_service.storage.db import Database, window
from fewfit_service.storage.schema import dataset_chunks, dataset_tasks, datasets, jobs, versions
from fewfit_service.wire.common import Page, Paging
from fewfit_service.wire.datasets import Dataset
from fewfit_service.wire.errors import (
    ConflictError,
    NotFoundError,
    ServiceError,
)

ABANDONED_SECONDS = 600
# Reading a task from the index takes as long as reading 200 cells from the chunks.
INDEX_CELLS = 200
READY = datasets.c.state == "ready"
_FOLDER = sa.select(datasets.c.folder).where(datasets.c.id == sa.bindparam("id"))


def get(conn: sa.Connection, dataset_id: str, *, lock: bool = False) -> Dataset:
    """With `lock`, nobody else can delete the dataset or start a job on it until the commit."""
    query = sa.select(datasets.c.info).where(datasets.c.id == dataset_id, READY)
    info = conn.scalar(query.with_for_update(key_share=True) if lock else query)
    if info is None:
        detail = f"There is no dataset {dataset_id!r}. GET /v1/datasets lists their ids."
        raise NotFoundError("dataset_not_found", detail)
    return Dataset.model_validate(info)


def newest_first(conn: sa.Connection, paging: Paging) -> Page[Dataset]:
    query = window(sa.select(datasets.c.info).where(READY), datasets.c.id, paging, descending=True)
    found = [Dataset.model_validate(info) for info in conn.scalars(query)]
    return paging.page(found, lambda dataset: dataset.id)


def truth(conn: sa.Connection, dataset_id: str) -> bytes | None:
    packed: bytes | None = conn.scalar(sa.select(datasets.c.truth).filter_by(id=dataset_id))
    return packed


class Rows(Protocol):
    """A dataset's rows, wherever they lie. They are numbered from 0, task after task."""

    def spans(self, tasks: Sequence[str]) -> dict[str, range]:
        """The row numbers of those tasks that the dataset has."""

    def rows_in(self, wanted: Sequence[range]) -> pl.DataFrame:
        """The rows in some ascending spans, at least one. Reads each chunk once at most."""


def rows(conn: sa.Connection, dataset_id: str) -> Rows:
    return imported(conn, dataset_id) or Uploaded(conn, dataset_id)


def imported(conn: sa.Connection, dataset_id: str) -> Imported | None:
    """None for a dataset whose rows are in the database."""
    folder = conn.scalar(_FOLDER, {"id": dataset_id})
    return None if folder is None else open_imported(folder)


def spans(conn: sa.Connection, dataset_id: str, tasks: Sequence[str]) -> dict[str, range]:
    return rows(conn, dataset_id).spans(tasks) if tasks else {}


def rows_in(conn: sa.Connection, dataset_id: str, wanted: Sequence[range]) -> pl.DataFrame:
    return rows(conn, dataset_id).rows_in(wanted)


def chunks(
    db: Database, dataset: Dataset, only: Collection[str] | None = None
) -> Iterator[pl.DataFrame]:
    """Every row of a dataset, a chunk at a time. No transaction stays open in between."""
    if stored := db.reading_with(imported, dataset.id):
        yield from (part.chunk(n) for part in stored.partitions for n in range(part.n_chunks))
        return
    index_is_quicker = dataset.n_tasks * INDEX_CELLS < dataset.n_rows * len(dataset.features)
    if only is not None and set(only) == {dataset.task} and index_is_quicker:
        ids, sizes = db.reading_with(lambda conn: Uploaded(conn, dataset.id).sizes())
        yield ids.gather(np.repeat(np.arange(len(ids)), sizes)).to_frame(dataset.task)
        return
    number = seen = 0
    while seen < dataset.n_rows:
        with db.reading() as conn:
            frame = Uploaded(conn, dataset.id).chunk(number, only)
        number, seen = number + 1, seen + frame.height
        yield frame


def withdraw(conn: sa.Connection, dataset_id: str) -> None:
    """Hides a dataset that nothing needs; `purge` then removes it."""
    get(conn, dataset_id, lock=True)
    check_unused(conn, dataset_id)
    conn.execute(datasets.update().where(datasets.c.id == dataset_id).values(state="deleted"))
    idempotency.forget(conn, idempotency.Subject("dataset", dataset_id))


def check_unused(conn: sa.Connection, dataset_id: str) -> None:
    """Refuses, and names a job or a version that needs the dataset, if there is one."""
    # Jobs are checked first. If one ends between the two queries, the second sees its version.
    active = sa.select(jobs.c.id).where(jobs.c.status.in_(["queued", "running"]))
    if job := conn.scalar(active.filter_by(dataset=dataset_id).limit(1)):
        detail = f"Job {job} needs this dataset. Cancel it, or wait for it."
        raise ConflictError("dataset_in_use", detail)
    fitted = sa.select(versions.c.name, versions.c.version).filter_by(dataset=dataset_id)
    if user := conn.execute(fitted.limit(1)).first():
        detail = f"Model {user.name}@{user.version} needs this dataset. Delete that version first."
        raise ConflictError("dataset_in_use", detail)


def abandon(db: Database, dataset_id: str) -> None:
    """Removes what an upload has stored, unless it was published."""
    loading = datasets.update().filter_by(id=dataset_id, state="loading")
    if db.writing_with(lambda conn: conn.execute(loading.values(state="deleted")).rowcount):
        purge(db)


def purge(db: Database) -> None:
    """Removes deleted datasets and abandoned uploads, in short transactions."""
    stale = sa.and_(
        datasets.c.state == "loading", datasets.c.touched_at < time.time() - ABANDONED_SECONDS
    )
    with db.writing() as conn:
        conn.execute(datasets.update().where(stale).values(state="deleted"))
        deleted = sa.select(datasets.c.id, datasets.c.folder).filter_by(state="deleted")
        doomed = conn.execute(deleted).all()
    for dataset_id, folder in doomed:
        try:
            if folder:
                Workspace(parse_url(folder)).remove()
        except ServiceError as error:  # the row stays, so the next purge tries again
            log.warning("clean-up put off", dataset=dataset_id, reason=error.detail)
            continue
        _delete_slowly(db, dataset_id, dataset_chunks.c.number, at_a_time=8)
        _delete_slowly(db, dataset_id, dataset_tasks.c.task, at_a_time=20_000)
        with db.writing() as conn:
            conn.execute(datasets.delete().where(datasets.c.id == dataset_id))
    if doomed:
        db.reclaim(dataset_chunks, dataset_tasks)


def _delete_slowly(db: Database, dataset_id: str, key: sa.Column[object], at_a_time: int) -> None:
    some = sa.select(key).filter_by(dataset=dataset_id).limit(at_a_time)
    statement = key.table.delete().filter_by(dataset=dataset_id).where(key.in_(some))
    while db.writing_with(lambda conn: conn.execute(statement).rowcount):
        time.sleep(0.01)  # other processes' turn at SQLite's lock
