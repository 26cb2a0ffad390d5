"""Writing tables as CSV or Parquet, such as a file's own rows with their scores."""

import json
from collections.abc import Iterator, Mapping
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Literal

import polars as pl

from fewfit.features.spelling import make_unique
from fewfit_service.reading.cells import plain, to_numbers
from fewfit_service.reading.queries import Queries
from fewfit_service.reading.source import ROW, is_scalar, simplified
from fewfit_service.wire.errors import ServiceError
from fewfit_service.wire.reading import Mark

# What a spreadsheet would run as a formula, and the signed numbers that only start like one.
_FORMULA = r"^(?:\s*[=+\-@＝＋－＠]|[\t\r])"
_SIGNED_NUMBER = r"^ *[+-](?:[0-9][0-9.,]*|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?%? *$"


def write_scores(
    queries: Queries,
    scores: pl.DataFrame,
    format: Literal["csv", "parquet"],
    out: Path,
    *,
    keep_dialect: bool = False,
) -> None:
    """Write the file's own rows and columns, then those of `scores`, which has a row for each."""
    own = queries.source.names
    names = own + make_unique(scores.columns, taken=own)
    if format == "csv" and keep_dialect:
        _write_as_read(queries, _pieces(queries, scores, marks={}), names, out)
    else:
        pieces = _pieces(queries, scores, queries.marks, keep_text=format == "csv")
        write_table(pieces, names, format, out)


def write_table(
    pieces: Iterator[pl.DataFrame], names: list[str], format: Literal["csv", "parquet"], out: Path
) -> None:
    """Write one or more pieces of a table, under these names. `out`'s folder is scratch space."""
    if format == "csv":
        _write_csv(pieces, names, out)
    else:
        _write_parquet(pieces, names, out)


def _pieces(
    queries: Queries, scores: pl.DataFrame, marks: Mapping[str, Mark], *, keep_text: bool = True
) -> Iterator[pl.DataFrame]:
    """The batches with their scores. The columns in `marks` are given as the model read them."""
    scores = scores.select(pl.all().name.prefix("score "))
    start = 0
    for batch in queries.source.batches():
        schema = batch.schema
        if as_text := {c: mark for c, mark in marks.items() if schema[c] == pl.String}:
            numbers = to_numbers(simplified(batch), as_text).fill_nan(None)
            batch = batch.with_columns(map(_respelled, numbers) if keep_text else numbers)
        yield batch.drop(ROW).hstack(scores.slice(start, batch.height))
        start += batch.height


def _respelled(numbers: pl.Series) -> pl.Expr:
    """A cell stays as it was written unless that is a number in some other notation."""
    cell, value = pl.col(numbers.name), pl.lit(numbers)
    stays = value.is_null() | (plain(cell) == value)
    return pl.when(stays).then(cell).otherwise(value.cast(pl.String))


def _write_csv(pieces: Iterator[pl.DataFrame], names: list[str], out: Path) -> None:
    header = pl.DataFrame({str(place): [name] for place, name in enumerate(names)})
    with out.open("wb") as file:
        _defused(header).write_csv(file, include_header=False)
        for piece in pieces:
            _defused(piece).write_csv(file, include_header=False)


def _write_as_read(
    queries: Queries, pieces: Iterator[pl.DataFrame], names: list[str], out: Path
) -> None:
    """A CSV in the file's own dialect, so that the program which wrote the file can open it."""
    source = queries.source
    delimiter = source.delimiter if source.delimiter.isascii() else ","
    write = partial(
        pl.DataFrame.write_csv,
        include_header=False,
        separator=delimiter,
        decimal_comma=_has_decimal_commas(queries),
    )
    header = pl.DataFrame({str(place): [name] for place, name in enumerate(names)})
    with out.open("w", encoding=source.encoding, errors="replace", newline="") as file:
        file.writelines(str(write(_defused(piece))) for piece in chain([header], pieces))


def _has_decimal_commas(queries: Queries) -> bool:
    """A file with semicolons is taken to have them, unless its first rows show a decimal point."""
    if "," in queries.marks.values():
        return True
    if queries.source.delimiter != ";":
        return False
    text = next(queries.source.batches()).select(pl.col(pl.String))
    return not any(cells.str.contains(r"^\s*-?[0-9]+\.[0-9]+\s*$").any() for cells in text)


def _defused(frame: pl.DataFrame) -> pl.DataFrame:
    """The frame with an apostrophe before any text that a spreadsheet would take for a formula."""
    frame = frame.with_columns(_as_text(column) for column in frame if not is_scalar(column.dtype))
    text = pl.col(pl.String)
    risky = text.str.contains(_FORMULA) & ~text.str.contains(_SIGNED_NUMBER)
    return frame.with_columns(pl.when(risky).then("'" + text).otherwise(text).name.keep())


def _as_text(column: pl.Series) -> pl.Series:
    write = partial(json.dumps, default=str) if column.dtype.is_nested() else str
    try:
        texts = [None if value is None else write(value) for value in column.to_list()]
    except (OverflowError, TypeError, ValueError, pl.exceptions.PanicException):
        detail = "A column of the file holds values that have no form as text. Ask for Parquet."
        raise ServiceError(422, "nested_column", detail) from None
    return pl.Series(column.name, texts, pl.String)


def _write_parquet(pieces: Iterator[pl.DataFrame], names: list[str], out: Path) -> None:
    paths = []
    for number, piece in enumerate(pieces):
        piece.columns = names
        paths.append(out.parent / f"scored-{number}.arrow")
        piece.write_ipc(paths[-1])
    pl.scan_ipc(paths, glob=False).sink_parquet(out)
