"""Many Parquet files as one `Source`, which `reading` surveys and converts in pieces on Dask.

`describe_file` reads a file's footer, and `ParquetTable` cuts all the files into pieces, one for
each Dask task.
"""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self, TypeVar
from urllib.parse import unquote

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
from pydantic import ByteSize

from fewfit.features.spelling import show
from fewfit_service.cluster.connection import Cluster
from fewfit_service.objects import Entry
from fewfit_service.objects.workspace import removed
from fewfit_service.reading.formats.parquet import decoded, pandas_categories
from fewfit_service.reading.source import (
    Part,
    RawFile,
    Source,
    as_batch,
    batch_rows,
    check_width,
    column_names,
    is_scalar,
)
from fewfit_service.settings import Settings
from fewfit_service.wire.errors import InvalidError, ServiceError
from fewfit_service.wire.reading import Dialect

Result = TypeVar("Result")

# A piece takes in row groups until it has PIECE_CELLS. Larger pieces make for fewer reads in
# the shuffle, and smaller ones for less memory and more workers at once.
PIECE_CELLS = 4_000_000
FOOTERS_AT_A_TIME = 16
_WHOLE_NUMBER = re.compile(r"0|-?[1-9][0-9]{0,17}")


_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
# DuckDB up to 1.4 names the folder of a null `NULL`. From any other writer that is just a word.
_OLD_DUCKDB = re.compile(r"DuckDB(?: version v(?:0\.|1\.[0-4]\.).*)?")


@dataclass(frozen=True)
class File:
    """A Parquet file as its footer describes it.

    Attributes:
        entry: Where it is.
        schema: Its own columns.
        categories: Those that it declares to be categories.
        keys: The further columns that its path gives, as in `year=2024/part-0.parquet`.
        sizes: The rows in each of its row groups.
    """

    entry: Entry
    schema: Mapping[str, pl.DataType]
    categories: Set[str]
    keys: Mapping[str, str | None]
    sizes: Sequence[int]


def describe_file(entry: Entry) -> File:
    with _opened(entry) as parquet:
        fields = parquet.schema_arrow
        column_names(fields.names)  # refuses duplicates
        schema = {name: column.dtype for name, column in _columns(fields.empty_table()).items()}
        categories = {field.name for field in fields if pa.types.is_dictionary(field.type)}
        categories |= pandas_categories((fields.metadata or {}).get(b"pandas", ""))
        sizes = [parquet.metadata.row_group(n).num_rows for n in range(parquet.num_row_groups)]
        is_old_duckdb = _OLD_DUCKDB.fullmatch(parquet.metadata.created_by or "")
    nulls = (_HIVE_NULL, "NULL") if is_old_duckdb else (_HIVE_NULL,)
    pairs = (folder.split("=", 1) for folder in entry.name.split("/")[:-1] if "=" in folder)
    keys = {unquote(name): None if value in nulls else unquote(value) for name, value in pairs}
    own = {name: value for name, value in keys.items() if name not in schema}
    return File(entry, schema, categories, own, sizes)


def read_file(
    entry: Entry, keys: Mapping[str, str | None], groups: range, schema: Mapping[str, pl.DataType]
) -> Iterator[list[pl.Series]]:
    """Some row groups of a file, a batch at a time, as the columns of the whole table."""
    with _opened(entry) as parquet:
        for group in groups:
            size = batch_rows(len(schema))
            for batch in parquet.iter_batches(size, row_groups=[group], use_threads=False):
                columns = _columns(batch)
                for name, value in keys.items():
                    columns[name] = pl.repeat(value, len(batch), dtype=pl.String, eager=True)
                yield [columns[name].cast(dtype) for name, dtype in schema.items()]


def _columns(table: Any) -> dict[str, pl.Series]:
    """As in an upload, the types that polars lacks become text."""
    columns = {}
    for name, column in zip(table.schema.names, table.columns, strict=True):
        kind = column.type
        is_zoned = pa.types.is_timestamp(kind) and str(kind.tz).startswith(("+", "-"))
        as_text = is_zoned or pa.types.is_decimal256(kind)
        if as_text:
            columns[name] = pl.Series(column.cast(pa.string()))
        else:  # through a table, whose field says whether its integers are pandas' periods
            columns[name] = decoded(pl.DataFrame(table.select([name])).to_series())
    return columns


@contextmanager
def _opened(entry: Entry) -> Iterator[Any]:
    try:
        with entry.place.open(entry.size, entry.stamp) as file:
            # Spark's INT96 times reach the year 9999, which nanoseconds cannot hold.
            yield pq.ParquetFile(
                file,
                pre_buffer=True,
                page_checksum_verification=True,
                coerce_int96_timestamp_unit="us",
            )
    except FileNotFoundError:
        raise removed(entry.place, "source_changed") from None
    except MemoryError:
        raise
    except (OSError, pa.ArrowException, pl.exceptions.PolarsError, pl.exceptions.PanicException):
        detail = (
            f"{entry.place.url} is not Parquet, or is truncated or damaged. Mend it, or move it "
            "away. Only names that start with `_` or `.` are passed over."
        )
        raise InvalidError("unreadable_file", detail) from None


@dataclass(frozen=True)
class Stretch:
    """Consecutive row `groups` of a file, which start after `skipped` of its rows."""

    entry: Entry
    keys: Mapping[str, str | None]
    groups: range
    skipped: int
    n_rows: int


@dataclass(frozen=True)
class Piece:
    """What one Dask task reads. Its rows are numbered from 1, and follow `rows_before` others."""

    number: int
    schema: Mapping[str, pl.DataType]
    stretches: Sequence[Stretch]
    rows_before: int
    is_last: bool = False

    def part(self) -> Part:
        return Part(self._batches(), self.is_last)

    def _batches(self) -> Iterator[pl.DataFrame]:
        row = 1
        for stretch in self.stretches:
            for columns in read_file(stretch.entry, stretch.keys, stretch.groups, self.schema):
                yield as_batch(columns, row)
                row += len(columns[0])

    def located(self, error: ServiceError) -> ServiceError:
        """A refusal of one of its rows, with that row's file and its number there."""
        if not error.errors or (row := error.errors[0].row) is None:
            return error
        reason = error.detail.removeprefix(f"Row {row}")
        for stretch in self.stretches:
            if row <= stretch.n_rows:
                break
            row -= stretch.n_rows
        detail = f"{stretch.entry.place.url}, row {stretch.skipped + row}{reason}"
        return ServiceError(error.status, error.code, detail)


@dataclass(frozen=True)
class ParquetTable:
    """Parquet files with one schema, cut into pieces."""

    cluster: Cluster
    schema: Mapping[str, pl.DataType]
    pieces: Sequence[Piece]
    n_rows: int
    categories: Set[str]

    @classmethod
    def open(cls, cluster: Cluster, entries: Sequence[Entry], settings: Settings) -> Self:
        starts = range(0, len(entries), FOOTERS_AT_A_TIME)
        groups = [entries[start : start + FOOTERS_AT_A_TIME] for start in starts]
        found = [file for some in cluster.each(_describe, groups) for file in some]
        # Writers leave files with no rows, whose columns or folders may differ from the others'.
        found = [file for file in found if any(file.sizes)] or found[:1]
        schema = _common_schema(found)
        check_width(len(schema), settings)
        n_rows = sum(sum(file.sizes) for file in found)
        return cls(cluster, schema, _cut(found, schema), n_rows, found[0].categories)

    @property
    def source(self) -> Source:
        kinds = enumerate(self.schema.values())
        return Source(
            column_names(list(self.schema)),
            lambda: (batch for piece in self.pieces for batch in piece.part().batches),
            nested=frozenset(str(place) for place, dtype in kinds if not is_scalar(dtype)),
            parts=lambda work: self.each(partial(_survey, work)),
        )

    def labelled(self, max_levels: int) -> frozenset[str]:
        """The keys of the columns saved as categories, unless they are over the level limit."""
        places = enumerate(self.schema)
        seen = {str(place): set[object]() for place, name in places if name in self.categories}
        for more in self.each(partial(_distinct, list(seen), max_levels)) if seen else ():
            for column, values in more.items():
                seen[column] |= values
        return frozenset(column for column, values in seen.items() if len(values) <= max_levels)

    def each(self, work: Callable[[Piece], Result]) -> Iterator[Result]:
        return self.cluster.each(partial(_read, work), self.pieces)


def raw_file(dialect: Dialect, settings: Settings) -> RawFile:
    """The options for `reading`, with no limit on size. They go to Dask, so they hold no secret."""
    limits = Settings.model_construct(
        max_columns=settings.max_columns,
        max_levels=settings.max_levels,
        max_upload_bytes=ByteSize(1 << 62),
    )
    return RawFile(Path(), dialect, [], limits, Path(), 0)


def _describe(entries: Sequence[Entry]) -> list[File]:
    return list(map(describe_file, entries))


def _distinct(columns: Sequence[str], most: int, piece: Piece) -> dict[str, set[object]]:
    """Enough of each column's values to tell whether it has more than `most`."""
    seen = {column: set[object]() for column in columns}
    for batch in piece.part().batches:
        for column, values in seen.items():
            if len(values) <= most:
                values.update(batch[column].unique().head(most + 1))
    return seen


def _survey(work: Callable[[Part], Result], piece: Piece) -> Result:
    return work(piece.part())


def _read(work: Callable[[Piece], Result], piece: Piece) -> Result:
    try:
        return work(piece)
    except ServiceError as error:
        raise piece.located(error) from None


def _common_schema(found: Sequence[File]) -> dict[str, pl.DataType]:
    """Files may order their columns differently, and leave a column of nulls without a type."""
    first = found[0]
    schema, typed_by = dict(first.schema), dict.fromkeys(first.schema, first)
    for file in found[1:]:
        for one, other in (first, file), (file, first):
            lacked = [n for n in one.schema if n not in other.schema]
            lacked += [n for n in one.keys if n not in other.keys]
            if lacked:
                raise _differ(one, f"has the column {show(lacked[0])}", other, "does not")
        for name, dtype in file.schema.items():
            if schema[name] == pl.Null:
                schema[name], typed_by[name] = dtype, file
            elif dtype not in (schema[name], pl.Null):
                fact = f"has {show(name)} as {schema[name]}"
                raise _differ(typed_by[name], fact, file, f"has it as {dtype}")
    for name in first.keys:
        values = {file.keys[name] for file in found}
        is_whole = all(value is None or _WHOLE_NUMBER.fullmatch(value) for value in values)
        schema[name] = pl.Int64() if is_whole else pl.String()
    return schema


def _differ(one: File, fact: str, other: File, contrary: str) -> InvalidError:
    detail = (
        f"The files' schemas differ: {one.entry.name} {fact}, and {other.entry.name} {contrary}. "
        "Write them all with the same columns and types."
    )
    return InvalidError("schemas_differ", detail)


def _cut(found: Sequence[File], schema: Mapping[str, pl.DataType]) -> list[Piece]:
    """Small files share a piece, and a large file is cut between its row groups."""
    most, cuts, n_rows = PIECE_CELLS // max(len(schema), 8), list[list[Stretch]](), 0
    for file in found:
        skipped = 0
        for group, size in enumerate(file.sizes):
            if not size:
                continue
            if not cuts or n_rows >= most:
                cuts.append([])
                n_rows = 0
            stretch = Stretch(file.entry, file.keys, range(group, group + 1), skipped, size)
            if cuts[-1] and cuts[-1][-1].entry is file.entry:
                last = cuts[-1].pop()
                groups = range(last.groups.start, group + 1)
                stretch = replace(last, groups=groups, n_rows=last.n_rows + size)
            cuts[-1].append(stretch)
            skipped, n_rows = skipped + size, n_rows + size
    pieces, rows_before = [], 0
    for number, stretches in enumerate(cuts):
        pieces.append(Piece(number, schema, stretches, rows_before, number == len(cuts) - 1))
        rows_before += sum(stretch.n_rows for stretch in stretches)
    return pieces
