"""The Parquet files under a URL: which they are, what they hold, and their rows. Runs anywhere."""

from collections.abc import Iterator, Mapping, Sequence, Set
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any
from urllib.parse import unquote

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from fewfit.features.spelling import show
from fewfit_service.objects import Entry, Place
from fewfit_service.objects.urls import allowed, within
from fewfit_service.objects.workspace import removed
from fewfit_service.reading.formats.parquet import decoded, pandas_categories
from fewfit_service.reading.source import batch_rows, column_names
from fewfit_service.wire.errors import InvalidError, NotFoundError

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
# Beside one of these folders, the Parquet files are not the table's rows.
_MISLEADING = {
    "_delta_log": "is a Delta table, whose files also hold rows that were since replaced",
    ".hoodie": "is a Hudi table, whose files also hold rows that were since replaced",
    "_temporary": "is still being written, or its writer failed",
}


def list_files(url: str, field: str, roots: Sequence[str]) -> list[Entry]:
    """The files that a job's `field` names, by name. No link leads out of the roots.

    As in Spark and Arrow, a name that starts with `_` or `.` is not data.
    """

    def visit(name: str, place: Place) -> bool:
        for part in _MISLEADING.keys() & name.split("/"):
            detail = (
                f"`{field}` holds {part}, so it {_MISLEADING[part]}. "
                "Name a finished folder of plain Parquet files."
            )
            raise InvalidError("not_plain_parquet", detail)
        if any(part.startswith(("_", ".")) and "=" not in part for part in name.split("/")):
            return False
        within(place, f"{show(name)} in `{field}`", roots)
        return True

    top = allowed(url, field, roots)
    if not (found := sorted(top.files(visit), key=lambda entry: entry.name)):
        raise NotFoundError("no_files", f"There is no Parquet file at or under {url}.")
    return [replace(entry, name=entry.name or top.parts[-1]) for entry in found]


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


def describe(entry: Entry) -> File:
    with _opened(entry) as parquet:
        fields = parquet.schema_arrow
        column_names(fields.names)  # refuses duplicates
        schema = {name: column.dtype for name, column in _columns(fields.empty_table()).items()}
        categories = {field.name for field in fields if pa.types.is_dictionary(field.type)}
        categories |= pandas_categories((fields.metadata or {}).get(b"pandas", ""))
        sizes = [parquet.metadata.row_group(n).num_rows for n in range(parquet.num_row_groups)]
    pairs = (folder.split("=", 1) for folder in entry.name.split("/")[:-1] if "=" in folder)
    keys = {unquote(name): None if value == _HIVE_NULL else unquote(value) for name, value in pairs}
    own = {name: value for name, value in keys.items() if name not in schema}
    return File(entry, schema, categories, own, sizes)


def read(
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
        columns[name] = decoded(pl.Series(column.cast(pa.string()) if as_text else column))
    return columns


@contextmanager
def _opened(entry: Entry) -> Iterator[Any]:
    try:
        with entry.place.open(entry.size, entry.stamp) as file:
            yield pq.ParquetFile(file, pre_buffer=True, page_checksum_verification=True)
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
