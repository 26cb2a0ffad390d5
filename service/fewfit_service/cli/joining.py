"""Several files with the same columns, sent as one table."""

import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

from fewfit import Notice
from fewfit.features.spelling import fold, show_all
from fewfit_service.cli import display
from fewfit_service.client import APIError
from fewfit_service.reading.cleaning import total_label, without_units
from fewfit_service.reading.formats import open_source
from fewfit_service.reading.source import ROW, RawFile, no_rows, simplified
from fewfit_service.settings import Settings
from fewfit_service.wire.common import validate
from fewfit_service.wire.errors import InvalidError, ServiceError
from fewfit_service.wire.reading import Dialect

# These say how to open each file, and so do not apply to the joined one.
OPENING = ("delimiter", "encoding", "sheet")


@dataclass(frozen=True)
class _Part:
    """One file's rows under its own column names, and their `numbers` in that file."""

    path: Path
    rows: pl.DataFrame
    names: list[str]
    numbers: pl.Series
    point_is_decimal: bool


@contextmanager
def joined(
    files: Sequence[Path], options: Mapping[str, Any]
) -> Iterator[tuple[Path, dict[str, Any]]]:
    """One file with the rows of all, and the options to send it with.

    If the service refuses a row inside the `with` block, the error says which file it is from.
    """
    if len({path.resolve() for path in files}) < len(files):
        raise InvalidError(
            "duplicate_file", "A file is named twice, so its rows would count twice."
        )
    with tempfile.TemporaryDirectory() as folder:
        parts: list[_Part] = []
        for path in files:
            parts.append(_read(path, options, Path(folder)))
            _check_columns(parts[0], parts[-1])
        path = Path(folder) / f"{files[0].name[:100]} and {len(files) - 1} more"
        first_row = _write(parts, path)
        try:
            yield path, {name: None if name in OPENING else v for name, v in options.items()}
        except APIError as error:
            if row := next((fault.row for fault in error.errors if fault.row), None):
                error.detail += _origin(parts, row, first_row)
            raise


def _read(path: Path, options: Mapping[str, Any], scratch: Path) -> _Part:
    dialect = validate(
        Dialect, {k: v for k, v in options.items() if k in Dialect.model_fields and v}
    )
    tasks = options.get("task") or []
    expected = [*tasks, *filter(None, [options.get("target")])]
    try:
        source = open_source(
            RawFile(path, dialect, expected, Settings(), scratch, path.stat().st_size)
        )
        places = {fold(name): str(place) for place, name in enumerate(source.names)}
        task = places.get(fold(tasks[0] if tasks else "task"), "0")
        source = without_units(source, [task])
        batches = [batch for batch in source.batches() if batch.height]
        if not batches:
            raise no_rows(source.names)
    except ServiceError as error:
        raise InvalidError(error.code, f"{path}: {error.detail}") from None
    rows, warnings = pl.concat(batches, how="vertical_relaxed"), list(source.warnings)
    # A file's final total is dropped here, since the service looks only at the joined table's end.
    if label := total_label(rows, task):
        warnings.append(
            Notice("total_row", f"Left out the last row: {label!r} looks like a total.")
        )
        rows = rows.head(-1)
    display.notices(Notice(notice.code, f"{path}: {notice.message}") for notice in warnings)
    return _Part(path, rows.drop(ROW), source.names, rows[ROW], source.point_is_decimal)


def _check_columns(first: _Part, part: _Part) -> None:
    """Their order, case and outer spaces do not count."""

    def only_in(one: _Part, other: _Part) -> list[str]:
        known = set(map(fold, other.names))
        return [name for name in one.names if fold(name) not in known]

    found = {"lacks": only_in(first, part), "also has": only_in(part, first)}
    if differences := [f"{verb} {show_all(names, 20)}" for verb, names in found.items() if names]:
        detail = (
            f"{part.path} {', and '.join(differences)}. "
            f"Every file must have the same columns as the first, {first.path.name}."
        )
        raise InvalidError("different_columns", detail)


def _write(parts: Sequence[_Part], path: Path) -> int:
    """Text stays text, for the service to judge. Returns the number that its first row gets."""
    names, frames = parts[0].names, []
    for part in parts:
        places = {fold(name): place for place, name in enumerate(part.names)}
        columns = (part.rows.to_series(places[fold(name)]) for name in names)
        frames.append(pl.DataFrame([c.alias(str(place)) for place, c in enumerate(columns)]))
    if any(frame.schema != frames[0].schema for frame in frames):
        frames = list(map(simplified, frames))
    try:
        table = pl.concat(frames, how="vertical_relaxed")
    except pl.exceptions.PolarsError as error:
        detail = f"The files' columns are of types that cannot be joined: {error}"
        raise InvalidError("different_columns", detail.splitlines()[0]) from None
    table.columns = names
    if all(part.point_is_decimal for part in parts) or set(table.dtypes) != {pl.String}:
        table.write_parquet(path)
        return 1
    table.write_csv(path, separator=";")  # from which the service takes 1.234 to be a thousand
    return 2


def _origin(parts: Sequence[_Part], row: int, first_row: int) -> str:
    index = row - first_row
    for part in parts:
        if 0 <= index < len(part.numbers):
            return f" Row {row} of all the files is row {part.numbers[index]} of {part.path}."
        index -= len(part.numbers)
    return ""
