"""Parquet. An upload is opened in the child process of `isolated`."""

import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, cast

import polars as pl

from fewfit.features.periods import without_periods
from fewfit_service.reading.source import (
    CELL_BYTES,
    RawFile,
    Source,
    as_batch,
    batch_rows,
    check_size,
    check_width,
    column_names,
    is_scalar,
    no_rows,
)

_WHAT = "the Parquet file after decompression"
# The years 1 to 9999, in days from 1970.
_DAYS = (-719_162, 2_932_896)


def open_parquet(raw: RawFile) -> Source:
    try:
        schema = _scan(raw).collect_schema()
        pl.DataFrame(schema=schema)  # a schema can name types that no column can have
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
        return _open_with_arrow(raw)
    check_width(len(schema), raw.settings)
    schema = _with_int96_in_microseconds(schema, raw)
    table = _scan(raw, schema)
    n_rows = table.select(pl.len()).collect().item()
    # Run-length and dictionary encoding let a tiny file hold any number of rows.
    check_size(n_rows * len(schema) * CELL_BYTES, _WHAT, raw.settings)
    source = _source(schema, lambda: table.collect_batches(chunk_size=batch_rows(len(schema))), raw)
    return replace(source, labelled=_labelled(table, raw))


def _scan(raw: RawFile, schema: pl.Schema | None = None) -> pl.LazyFrame:
    return pl.scan_parquet(
        raw.path, schema=schema, glob=False, hive_partitioning=False, low_memory=True
    )


def _with_int96_in_microseconds(schema: pl.Schema, raw: RawFile) -> pl.Schema:
    """Spark's INT96 times reach the year 9999, which polars' default of nanoseconds cannot hold.

    polars reads INT96 in whichever unit it is asked for, and refuses that for true nanoseconds.
    """
    for place, (name, dtype) in enumerate(schema.items()):
        if (coarser := _in_microseconds(dtype)) != dtype:
            with suppress(pl.exceptions.SchemaError):
                asked = pl.Schema({**schema, name: coarser})
                _scan(raw, asked).select(pl.nth(place)).head(1).collect()
                schema = asked
    return schema


def _in_microseconds(dtype: Any) -> Any:
    if isinstance(dtype, pl.List):
        return pl.List(_in_microseconds(dtype.inner))
    if isinstance(dtype, pl.Struct):
        return pl.Struct({field.name: _in_microseconds(field.dtype) for field in dtype.fields})
    return pl.Datetime("us") if dtype == pl.Datetime("ns", None) else dtype


def _open_with_arrow(raw: RawFile) -> Source:
    """For the types that polars lacks: zones such as +05:30, and decimals of over 38 digits."""
    from arro3.core import DataType
    from arro3.io import read_parquet

    names = read_parquet(raw.path).schema.names
    check_width(len(names), raw.settings)

    def frames() -> Iterator[pl.DataFrame]:
        for batch in read_parquet(raw.path, batch_size=batch_rows(len(names))):
            columns = []
            for name, column in zip(names, batch.columns, strict=True):
                kind = column.type
                is_zoned = DataType.is_timestamp(kind) and str(kind.tz).startswith(("+", "-"))
                as_text = is_zoned or DataType.is_decimal256(kind)
                columns.append(
                    pl.Series(column.cast(DataType.string()) if as_text else column).alias(name)
                )
            yield pl.DataFrame(columns)

    if (first := next(frames(), None)) is None:
        raise no_rows(names)
    return replace(_source(first.schema, frames, raw), labelled=_labelled(first.lazy(), raw))


def _source(
    schema: pl.Schema, frames: Callable[[], Iterable[pl.DataFrame]], raw: RawFile
) -> Source:
    def batches() -> Iterator[pl.DataFrame]:
        row, size = 1, 0
        for frame in frames():
            size += sum(map(_size, frame))
            check_size(size, _WHAT, raw.settings)
            yield as_batch(map(decoded, frame), row)
            row += frame.height

    empty = map(decoded, pl.DataFrame(schema=schema))
    nested = frozenset(str(place) for place, c in enumerate(empty) if not is_scalar(c.dtype))
    return Source(column_names(schema.names()), batches, nested=nested)


def _labelled(table: pl.LazyFrame, raw: RawFile) -> frozenset[str]:
    """The columns that polars, R or pandas saved as categories, unless over the level limit."""
    declared = pandas_categories(pl.read_parquet_metadata(raw.path).get("pandas", ""))
    return frozenset(
        str(place)
        for place, (name, dtype) in enumerate(table.collect_schema().items())
        if (name in declared or dtype in (pl.Categorical, pl.Enum))
        and table.select(pl.nth(place).n_unique()).collect().item() <= raw.settings.max_levels
    )


def pandas_categories(note: str | bytes) -> set[str]:
    """Parquet keeps pandas' category of numbers as plain numbers, with this note beside them."""
    with suppress(KeyError, TypeError, ValueError):
        columns = json.loads(note)["columns"]
        return {each["field_name"] for each in columns if each["pandas_type"] == "categorical"}
    return set()


def decoded(column: pl.Series) -> pl.Series:
    """Text as String, however it was stored; and dates and times that can be written as text."""
    column = cast(pl.Series, without_periods(column))
    if isinstance(column.dtype, pl.BaseExtension):
        column = column.ext.storage()
    dtype = column.dtype
    if dtype in (pl.Categorical, pl.Enum):
        return column.cast(pl.String)
    # Warehouses write "infinity" as the largest number that fits, on which polars panics.
    if dtype == pl.Date:
        return column.to_physical().clip(*_DAYS).cast(dtype)
    if isinstance(dtype, pl.Datetime) and dtype.time_unit != "ns":
        day = 86_400 * {"ms": 10**3, "us": 10**6}[dtype.time_unit]
        return column.to_physical().clip(_DAYS[0] * day, (_DAYS[1] + 1) * day - 1).cast(dtype)
    if dtype == pl.Time:
        return column.to_physical().clip(0, 86_400 * 10**9 - 1).cast(dtype)
    return column


def _size(column: pl.Series) -> int:
    """The bytes of a column if no value were shared."""
    cells = CELL_BYTES * len(column)
    if column.dtype in (pl.String, pl.Categorical, pl.Enum):
        lengths = column.str.len_bytes() if column.dtype == pl.String else column.cat.len_bytes()
        return cells + int(lengths.cast(pl.UInt64).sum())
    return max(cells, int(column.estimated_size()))
