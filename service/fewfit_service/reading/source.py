"""What every format is read into, and the limits on its size.

A `Source` is named columns, in batches of rows that can be read more than once. Each refusal of a
file that is too large names the setting that would allow it.
"""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import polars as pl

from fewfit import InputError, Notice
from fewfit.features.spelling import fold, make_unique, show, show_all, tidy
from fewfit_service.reading.cells import trimmed
from fewfit_service.settings import Settings
from fewfit_service.wire.errors import Fault, ServiceError
from fewfit_service.wire.reading import Dialect, Feature

ROW = "row"
MAX_NAME = 256  # characters in a column's name or a task's id
CELL_BYTES = 8  # the memory of one value, however few bytes it took in the file
BATCH_CELLS = 1 << 19

R = TypeVar("R")

_UNNAMED = re.compile(r"Unnamed: \d+([._]\d+)*|\.\.\.\d+|__index_level_\d+__")


@dataclass(frozen=True)
class RawFile:
    """A file whose format is not yet known, and all that its reader may need."""

    path: Path
    dialect: Dialect
    expected: list[str]
    """Names that the header probably holds; they tell it from the titles above it."""
    settings: Settings
    scratch: Path
    sent_bytes: int
    keeps_rows: bool = False
    """Whether blank and ragged rows stay in their places, as they do in a file to score."""

    @property
    def room(self) -> int:
        """Bytes of memory for the table: the upload limit, or what a CSV this size could need."""
        return max(self.settings.max_upload_bytes, 2 * CELL_BYTES * self.sent_bytes)

    def check_room(self, size: int) -> None:
        if size > self.room:
            raise too_large("The size of the table in memory", self.settings)


class Part(NamedTuple):
    """Consecutive batches of a table. `is_last` says that the table ends with them."""

    batches: Iterator[pl.DataFrame]
    is_last: bool = True


@dataclass(frozen=True)
class Source:
    """A file that is open as a table, whatever its format.

    A batch has the row's number in ROW, and the column at place i under the *key* `str(i)`, since
    polars would take a user's name such as `*` or `^a$` for a pattern.
    """

    names: list[str]
    batches: Callable[[], Iterator[pl.DataFrame]]
    warnings: list[Notice] = field(default_factory=list)
    point_is_decimal: bool = True
    """Whether the point in 1.234 marks decimals, if nothing else in the file settles that."""
    pointed: frozenset[str] = frozenset()
    """Columns that mixed text and numeric cells. The numbers are spelled with the decimal mark."""
    nested: frozenset[str] = frozenset()
    """Columns of lists, objects or raw bytes, which no cell of a CSV could hold."""
    labelled: frozenset[str] = frozenset()
    """Columns that the file itself declares to be categories, even if their labels are numbers."""
    parts: Callable[[Callable[[Part], Any]], Iterable[Any]] | None = None
    """Set for a table that is too large for one process. It does `each_part` on a cluster."""
    has_layout: bool = False
    """Whether the format has blank rows that are not records, as CSV and xlsx do."""
    periods: Sequence[str] = ()
    """If the file is a wide sheet, the names of the columns that became rows."""
    reshape: Callable[[Part], Part] | None = None
    """Set if the file is a wide sheet. It turns a part of the file into a part of this table."""
    ragged: dict[int, str] = field(default_factory=dict)
    """What is wrong with each ragged row that `keeps_rows` has let through so far, by number."""
    delimiter: str = ","
    """What separates the cells, if the file is delimited text."""
    encoding: str = "utf-8"
    """The encoding, if the file is delimited text."""

    def each_part(self, work: Callable[[Part], R]) -> Iterable[R]:
        """`work(part)` for each part, in order. `work` may be pickled, and run more than once."""
        return self.parts(work) if self.parts else [work(Part(self.batches()))]


def column_names(header: Sequence[str]) -> list[str]:
    """Check a header, and call its unnamed columns what pandas would."""
    names = [tidy(name) for name in header]
    seen = set()
    for name in filter(None, names):
        if len(name) > MAX_NAME:
            detail = f"The column name {show(name)} is longer than {MAX_NAME} characters."
            raise ServiceError(422, "invalid_header", detail)
        if fold(name) in seen:
            detail = (
                f"The column {show(name)} is a duplicate (case and outer spaces do not count). "
                f"Rename or remove it. The columns are: {show_all(names)}."
            )
            fault = Fault(column=name, message="appears more than once")
            raise ServiceError(422, "duplicate_column", detail, [fault])
        seen.add(fold(name))
    fillers = iter(make_unique((f"Unnamed: {i}" for i, n in enumerate(names) if not n), names))
    return [name or next(fillers) for name in names]


def numbered_feature(place: int) -> str:
    """The name of a feature that came in an array."""
    return f"x{place}"


def is_unnamed(name: str) -> bool:
    return bool(_UNNAMED.fullmatch(name))


def check_scalar(source: Source, place: int) -> None:
    if str(place) in source.nested:
        detail = f"The column {show(source.names[place])} holds lists, objects or raw bytes."
        raise ServiceError(422, "nested_column", detail)


def unreadable(detail: str, row: int | None = None) -> ServiceError:
    faults = [] if row is None else [Fault(row=row, message=detail)]
    return ServiceError(422, "unreadable_file", detail, faults)


@contextmanager
def refusing_input() -> Iterator[None]:
    """Turns the library's refusals into the service's."""
    try:
        yield
    except InputError as error:
        faults = [Fault(**vars(cell)) for cell in getattr(error, "cells", ())]
        raise ServiceError(422, error.code, str(error), faults, remedies=error.remedies) from None


def no_rows(names: Sequence[str] = ()) -> ServiceError:
    detail = f"The file has no rows, only the columns {show_all(names)}."
    return ServiceError(422, "no_rows", detail if names else "The file is empty: it has no rows.")


def as_batch(columns: Iterable[pl.Series], first_row: int) -> pl.DataFrame:
    frame = pl.DataFrame([column.alias(str(place)) for place, column in enumerate(columns)])
    return frame.with_row_index(ROW, first_row)


def are_blank(batch: pl.DataFrame) -> pl.Series:
    """Which rows have nothing in any cell."""

    def is_blank(cells: pl.Expr) -> pl.Expr:
        return trimmed(cells.cast(pl.String)).fill_null("") == ""

    if not batch.select(is_blank(pl.col("0")).any()).item():
        return pl.repeat(False, batch.height, eager=True)
    return batch.select(pl.all_horizontal(is_blank(pl.exclude(ROW)))).to_series()


def without_blank_rows(batch: pl.DataFrame) -> pl.DataFrame:
    blank = are_blank(batch)
    return batch.filter(~blank) if blank.any() else batch


def batch_rows(width: int) -> int:
    return max(BATCH_CELLS // max(width, 8), 1)


def is_scalar(dtype: pl.DataType) -> bool:
    """Whether a column holds what a cell of a CSV could."""
    return not (dtype.is_nested() or dtype in (pl.Binary, pl.Duration, pl.Object))


def simplified(batch: pl.DataFrame) -> pl.DataFrame:
    """A batch with dates, booleans and the like as text, and its floats as Float64."""
    casts = {
        dtype: pl.Float64 if dtype.is_float() else pl.String
        for dtype in set(batch.dtypes) - {pl.String(), pl.Float64()}
        if is_scalar(dtype) and not dtype.is_integer()
    }
    return batch.cast(casts) if casts else batch  # type: ignore[arg-type]


def write_spool(batches: Iterable[pl.DataFrame], raw: RawFile) -> int:
    """Keep batches on disk, for a format that is costly or unsafe to parse twice. Counts them."""
    number = size = 0
    for batch in batches:
        if batch.height:
            size += int(batch.estimated_size())
            raw.check_room(size)
            batch.write_ipc(_spool_path(raw, number))
            number += 1
    return number


def read_spool(raw: RawFile, n_batches: int) -> Iterator[pl.DataFrame]:
    for number in range(n_batches):
        yield pl.read_ipc(_spool_path(raw, number).read_bytes())


def _spool_path(raw: RawFile, number: int) -> Path:
    return raw.scratch / f"batch-{number}.arrow"


def memory_of(frame: pl.DataFrame) -> int:
    """polars' estimate, and the 16 bytes for each string that it leaves out."""
    return int(frame.estimated_size()) + 16 * frame.height * frame.dtypes.count(pl.String())


def too_large(cause: str, settings: Settings) -> ServiceError:
    limit = settings.max_upload_bytes.human_readable(separator=" ")
    detail = f"{cause} is over the limit of {limit}. Send less, or raise FEWFIT_MAX_UPLOAD_BYTES."
    return ServiceError(413, "too_large", detail)


def too_many_rows(cause: str, n_bytes: int, settings: Settings) -> ServiceError:
    """For a small file that would make a large table."""
    limit = settings.max_upload_bytes.human_readable(separator=" ")
    needed = math.ceil(n_bytes / 2**20)
    detail = (
        f"{cause}, which take {needed:,} MiB of memory, over the limit of {limit}. Set "
        f"FEWFIT_MAX_UPLOAD_BYTES={needed}MiB, or send fewer rows or columns. A training table of "
        "any size can be saved as Parquet and given to `fewfit import`, with the same options."
    )
    return ServiceError(413, "too_large", detail)


def check_size(size: int, what: str, settings: Settings) -> None:
    if size > settings.max_upload_bytes:
        raise too_large(f"The size of {what}", settings)


def too_many_columns(cause: str, settings: Settings) -> ServiceError:
    detail = (
        f"{cause}; a model takes at most {settings.max_columns:,}. Leave some out, "
        "or raise FEWFIT_MAX_COLUMNS."
    )
    return ServiceError(422, "too_many_columns", detail)


def check_width(width: int, settings: Settings) -> None:
    """A file may be four times as wide as a model, since `features` can pick from it."""
    if width > 4 * settings.max_columns + 100:
        raise too_many_columns(f"The file has {width:,} columns or more", settings)


def check_features(features: Sequence[Feature], settings: Settings) -> None:
    for feature in features:
        if len(feature.levels or ()) > settings.max_levels:
            raise too_many_levels(feature.name, settings)
    width = sum(feature.width for feature in features)
    if width > settings.max_columns:
        raise too_many_columns(f"With one for each level, there are {width:,} columns", settings)


def too_many_levels(name: str, settings: Settings) -> ServiceError:
    detail = (
        f"The column {show(name)} has more than {settings.max_levels:,} levels. Name it in "
        "`groups`, leave it out with `ignore`, merge its rare levels, or raise FEWFIT_MAX_LEVELS."
    )
    return ServiceError(422, "too_many_levels", detail)
