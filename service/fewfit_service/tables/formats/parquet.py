"""Parquet. This runs in the child process of `isolated`."""

from collections.abc import Iterator

import polars as pl

from fewfit_service.tables.limits import CELL_BYTES, check_size, check_width
from fewfit_service.tables.source import (
    Source,
    Upload,
    as_batch,
    batch_rows,
    column_names,
    is_scalar,
)

_WHAT = "the Parquet file after decompression"


def open_parquet(upload: Upload) -> Source:
    table = pl.scan_parquet(upload.path, glob=False, hive_partitioning=False, low_memory=True)
    schema = table.collect_schema()
    check_width(len(schema), upload.settings)
    n_rows = table.select(pl.len()).collect().item()
    # Runs and dictionaries let a few bytes stand for any number of rows.
    check_size(n_rows * len(schema) * CELL_BYTES, _WHAT, upload.settings)

    def batches() -> Iterator[pl.DataFrame]:
        row, size = 1, 0
        for frame in table.collect_batches(chunk_size=batch_rows(len(schema))):
            batch = as_batch(map(_decoded, frame), row)
            row += batch.height
            size += sum(map(_size, batch.get_columns()[1:]))
            check_size(size, _WHAT, upload.settings)
            yield batch

    empty = map(_decoded, pl.DataFrame(schema=schema))
    nested = frozenset(str(place) for place, c in enumerate(empty) if not is_scalar(c.dtype))
    return Source(column_names(schema.names()), batches, nested=nested)


def _decoded(column: pl.Series) -> pl.Series:
    """Text as String, however it was stored."""
    if isinstance(column.dtype, pl.BaseExtension):
        column = column.ext.storage()
    if column.dtype in (pl.Categorical, pl.Enum):
        return column.cast(pl.String)
    return column


def _size(column: pl.Series) -> int:
    """The bytes of a column if no value were shared."""
    if column.dtype == pl.String:
        return CELL_BYTES * len(column) + int(column.str.len_bytes().cast(pl.UInt64).sum())
    return max(CELL_BYTES * len(column), int(column.estimated_size()))
