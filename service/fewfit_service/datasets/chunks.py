"""Chunks: consecutive rows of a dataset as Parquet, small enough to read for one task.

The database holds an uploaded dataset as chunks, with an index of where each task's rows lie.
"""

import io
from collections.abc import Container, Sequence
from dataclasses import dataclass
from itertools import groupby

import polars as pl
import sqlalchemy as sa

from fewfit_service.storage.schema import dataset_chunks, dataset_tasks, datasets

CHUNK_BYTES = 2 << 20


IDS_AT_A_TIME = 500

_SPANS = sa.select(*dataset_tasks.c["task", "first_row", "n_rows"]).where(
    dataset_tasks.c.dataset == sa.bindparam("dataset"),
    dataset_tasks.c.task.in_(sa.bindparam("ids", expanding=True)),
)


def chunk_rows(n_features: int) -> int:
    return max(1, CHUNK_BYTES // (8 * (n_features + 2)))


def encode_chunk(rows: pl.DataFrame) -> bytes:
    parquet = io.BytesIO()
    rows.write_parquet(parquet, compression="lz4", statistics=False)
    return parquet.getvalue()


def decode_chunk(parquet: bytes, only: Container[str] | None = None) -> pl.DataFrame:
    """All the columns, or `only` those of some names."""
    places = None
    if only is not None:  # by place, since Polars takes some names for patterns
        names = pl.read_parquet_schema(io.BytesIO(parquet))
        places = [place for place, name in enumerate(names) if name in only]
    return pl.read_parquet(io.BytesIO(parquet), columns=places, parallel="none")


@dataclass(frozen=True)
class Uploaded:
    """The `Rows` of an uploaded dataset."""

    conn: sa.Connection
    id: str

    def spans(self, tasks: Sequence[str]) -> dict[str, range]:
        found: list[sa.Row[str, int, int]] = []
        for start in range(0, len(tasks), IDS_AT_A_TIME):
            some = tasks[start : start + IDS_AT_A_TIME]
            found += self.conn.execute(_SPANS, {"dataset": self.id, "ids": some}).all()
        found.sort(key=lambda row: row.first_row)
        return {task: range(first, first + size) for task, first, size in found}

    def rows_in(self, wanted: Sequence[range]) -> pl.DataFrame:
        size = self.conn.execute(sa.select(datasets.c.chunk_rows).filter_by(id=self.id))
        chunk_rows: int = size.scalar_one()
        rows = (row for span in wanted for row in span)
        return pl.concat(
            self.chunk(number)[[row % chunk_rows for row in inside]]
            for number, inside in groupby(rows, lambda row: row // chunk_rows)
        )

    def sizes(self) -> pl.DataFrame:
        """Each `task` with its `n_rows`, in the order of their rows."""
        query = sa.select(*dataset_tasks.c["task", "n_rows"]).filter_by(dataset=self.id)
        found = self.conn.execute(query.order_by(dataset_tasks.c.first_row))
        return pl.DataFrame(list(map(tuple, found)), ["task", "n_rows"], orient="row")

    def chunk(self, number: int, only: Container[str] | None = None) -> pl.DataFrame:
        query = sa.select(dataset_chunks.c.parquet).filter_by(dataset=self.id, number=number)
        return decode_chunk(self.conn.execute(query).scalar_one(), only)
