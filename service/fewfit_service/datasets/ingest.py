"""Stores an uploaded or simulated table.

It is committed chunk by chunk while hidden, then published in one step.
"""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import sqlalchemy as sa
from numpy.typing import NDArray

import fewfit
from fewfit_service.datasets import chunks
from fewfit_service.datasets.store import abandon
from fewfit_service.reading import Table, read_table
from fewfit_service.settings import Settings, check_memory
from fewfit_service.storage import idempotency
from fewfit_service.storage.db import Database, new_id, pack_arrays
from fewfit_service.storage.schema import dataset_chunks, dataset_tasks, datasets
from fewfit_service.wire.datasets import Dataset, RowsPerTask, SimulateRequest
from fewfit_service.wire.errors import InvalidError, UnavailableError
from fewfit_service.wire.reading import Feature, ReadOptions

TASKS_AT_A_TIME = 5_000


@dataclass(frozen=True)
class GroupedRows:
    """Rows grouped by task, to be taken a slice at a time."""

    ids: pl.Series
    sizes: NDArray[np.int64]
    take: Callable[[int, int], pl.DataFrame]  # (start, stop) to those rows
    about: dict[str, Any]  # the fields of `Dataset` that the rows do not tell
    truth: bytes | None = None
    id: str = field(default_factory=lambda: new_id("ds"))


def from_file(path: Path, name: str, options: ReadOptions, settings: Settings) -> GroupedRows:
    """The file's folder serves as scratch space."""
    return from_table(read_table(path, options, settings, path.parent), name)


def from_table(table: Table, name: str) -> GroupedRows:
    """Tasks keep the order of their first rows, and a task's rows keep theirs."""
    groups = (
        pl.DataFrame({"id": table.frame.get_column(table.task)})
        .with_row_index("rows")
        .group_by("id", maintain_order=True)
        .agg("rows")
    )
    order = groups["rows"].explode(empty_as_null=False)
    return GroupedRows(
        ids=groups["id"],
        sizes=groups["rows"].list.len().to_numpy().astype(np.int64),
        take=lambda start, stop: table.frame[order[start:stop]],
        about={
            "name": name,
            "task": table.task,
            "target": table.target,
            "features": table.features,
            "warnings": table.warnings,
            "options": table.options and table.options.given(),
            **table.roles.roles(),
        },
    )


def store(db: Database, grouped: GroupedRows, ticket: idempotency.Ticket | None) -> str:
    """Returns the dataset as JSON. What a failure leaves is removed at once, or else by `purge`."""
    try:
        return _store(db, grouped, ticket)
    finally:
        with suppress(UnavailableError):
            abandon(db, grouped.id)


def _store(db: Database, grouped: GroupedRows, ticket: idempotency.Ticket | None) -> str:
    dataset = _describe(grouped)
    chunk_rows = chunks.chunk_rows(len(dataset.features))
    row = datasets.insert().values(
        id=dataset.id,
        state="loading",
        touched_at=time.time(),
        chunk_rows=chunk_rows,
        info=dataset.model_dump(mode="json"),
        truth=grouped.truth,
    )
    with db.writing() as conn:
        conn.execute(row)

    for number, start in enumerate(range(0, dataset.n_rows, chunk_rows)):
        chunk = grouped.take(start, min(start + chunk_rows, dataset.n_rows))
        values = [{"number": number, "parquet": chunks.encode_chunk(chunk)}]
        db.writing_with(_add, dataset.id, dataset_chunks, values)

    starts = np.cumsum(grouped.sizes) - grouped.sizes
    index = pl.DataFrame({"task": grouped.ids, "first_row": starts, "n_rows": grouped.sizes})
    for some in index.iter_slices(TASKS_AT_A_TIME):
        db.writing_with(_add, dataset.id, dataset_tasks, some.to_dicts())

    def publish() -> str:
        _touch(conn, dataset.id, "ready")
        return dataset.model_dump_json()

    with db.writing() as conn:
        return idempotency.once(conn, ticket, idempotency.Subject("dataset", dataset.id), publish)


def _describe(grouped: GroupedRows) -> Dataset:
    sizes = grouped.sizes
    return Dataset(
        id=grouped.id,
        n_tasks=len(sizes),
        n_rows=sizes.sum(),
        rows_per_task=RowsPerTask(min=sizes.min(), median=np.median(sizes), max=sizes.max()),
        created_at=datetime.now(UTC),
        **grouped.about,
    )


def _add(conn: sa.Connection, dataset_id: str, table: sa.Table, rows: list[dict[str, Any]]) -> None:
    _touch(conn, dataset_id, "loading")
    conn.execute(table.insert().values(dataset=dataset_id), rows)


def _touch(conn: sa.Connection, dataset_id: str, state: str) -> None:
    loading = datasets.update().filter_by(id=dataset_id, state="loading")
    if not conn.execute(loading.values(state=state, touched_at=time.time())).rowcount:
        detail = "The upload stalled for so long that it was given up. Send it again."
        raise UnavailableError("upload_abandoned", detail)


def check_simulation(request: SimulateRequest, settings: Settings) -> None:
    """Refuses a simulation that is too large to be fitted here."""
    if request.features > settings.max_columns:
        detail = f"`features` is over {settings.max_columns:,}. Raise FEWFIT_MAX_COLUMNS for more."
        raise InvalidError("too_many_columns", detail)
    needed = fewfit.estimate_memory(
        "meta_sp",
        min(request.rank, request.features),
        n_rows=request.tasks * request.rows,
        n_tasks=request.tasks,
        n_features=request.features,
    )
    check_memory(needed, settings)


def simulate(request: SimulateRequest) -> GroupedRows:
    """The paper's simulation as a dataset, with its true coefficients."""
    world = fewfit.simulate(**request.model_dump(exclude={"name"}))
    names = [f"x{column}" for column in range(request.features)]
    ids = pl.Series("task", range(request.tasks)).cast(pl.String)

    def take(start: int, stop: int) -> pl.DataFrame:
        rows = pl.from_numpy(world.tasks.x[start:stop], names, orient="row")
        task = ids[np.arange(start, stop) // request.rows]
        return pl.DataFrame([task, *rows, pl.Series("y", world.tasks.y[start:stop])])

    return GroupedRows(
        ids=ids,
        sizes=np.full(request.tasks, request.rows),
        take=take,
        about={
            "name": request.name,
            "task": "task",
            "target": "y",
            "features": [Feature(name=name, type="numeric") for name in names],
            "warnings": [],
            "simulation": request,
        },
        truth=pack_arrays({"basis": world.basis, "weights": world.weights}),
    )
