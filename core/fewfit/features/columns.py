"""Dicts, lists and data frames, read a column at a time.

`Columns` is what the encodings see of a table. `RowColumns` gives it for dicts and lists, and is
written for speed because a request is often one row. `FrameColumns` gives it for pandas and Polars.
"""

import math
import struct
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import repeat
from operator import itemgetter
from typing import Any, Protocol, TypeGuard

import numpy as np
from numpy.typing import NDArray

from fewfit.arrays import Floats
from fewfit.errors import InputError
from fewfit.features.cells import are_finite_numbers, as_number, is_gap
from fewfit.features.feature import Feature
from fewfit.features.moments import DAY, read_moment, to_microseconds, why_not_a_date
from fewfit.features.periods import read_numbered, without_periods
from fewfit.features.spelling import (
    CellError,
    RowError,
    count,
    fold,
    plain_number,
    refuse_cell,
    show,
    show_all,
)

# A frame is read SLICE_ROWS rows at a time, so that its numbers are never held twice.
SLICE_ROWS = 1 << 15
# Up to FEW_ROWS rows, going cell by cell is quicker than finding the distinct texts.
FEW_ROWS = 1_000
_TEXTS = frozenset((str, bool, type(None)))


class Frame(Protocol):
    """A pandas or Polars data frame. Neither package is imported."""

    @property
    def columns(self) -> Any: ...

    def __len__(self) -> int: ...

    def __getitem__(self, key: Any, /) -> Any: ...


# A row is a dict keyed by feature name, or a list in the features' order.
NamedRows = Sequence[Any] | NDArray[Any] | Frame

# An index into a table's rows: one row, or several in ascending order.
Where = int | NDArray[np.intp]


class Columns(Protocol):
    """Some consecutive rows of a table, a column at a time."""

    n_rows: int
    first_row: int
    """The index of the first of these rows in the whole table, for error messages."""
    has_gaps: bool
    """False if `numbers` is sure to give no NaN."""

    def numbers(self, names: Sequence[str]) -> Floats:
        """(n, k) the values of k numeric features that are next to each other.

        A date is in days since 1970. A gap in an optional feature is NaN, and all else is finite.
        """

    def cells(self, name: str) -> Iterable[tuple[Where, Any]]:
        """A column's unchecked cells in order, each with the rows that hold it.

        A large table may give a repeated text only once. An empty cell is None.
        """


def read(rows: NamedRows, features: Sequence[Feature]) -> Iterable[Columns]:
    """Some columns of a table, in one or more parts."""
    return slices(rows, features) if is_frame(rows) else [RowReader(features).read(rows)]


def read_values(rows: NamedRows, feature: Feature) -> Floats:
    """(n,) one numeric column of a table."""
    return np.concatenate([part.numbers([feature.name])[:, 0] for part in read(rows, [feature])])


def is_frame(rows: object) -> TypeGuard[Frame]:
    return hasattr(rows, "columns")


def row_index(columns: Columns, where: Where) -> int:
    """The index in the whole table of the first row in `where`."""
    return columns.first_row + (where if isinstance(where, int) else int(where[0]))


class RowReader:
    """Reads rows of these features. All of a row's numbers are checked and converted at once."""

    def __init__(self, features: Sequence[Feature]) -> None:
        self.names = [feature.name for feature in features]
        self.optional = frozenset(feature.name for feature in features if feature.optional)
        self.may_end_early = bool(features) and features[-1].role == "weight"
        self._numeric_features = [feature for feature in features if feature.type == "numeric"]
        self._is_plain = all(map(is_plain, self._numeric_features))
        self.numeric = [feature.name for feature in self._numeric_features]
        self.place = {name: place for place, name in enumerate(self.names)}
        self.place_in_numeric = {name: place for place, name in enumerate(self.numeric)}
        self._all_numeric = self.numeric == self.names
        self._from_dict = _getter(self.names)
        self._numbers_of = _getter([self.place[name] for name in self.numeric])
        self._pack = struct.Struct(f"{len(self.numeric)}d").pack

    def read(self, rows: object) -> "RowColumns":
        """Refuses the first row that has the wrong shape or a bad number."""
        rows = rows if type(rows) is list else as_rows(rows)
        if len(rows) > FEW_ROWS and not self._is_plain:
            with suppress(InputError):  # the loop below finds which bad row is first
                return self._read_by_column(rows)
        packed, table, all_finite = bytearray(), [], True
        for index, row in enumerate(rows):
            try:
                cells = self._from_dict(row) if type(row) is dict else None
            except KeyError:
                cells = None
            cells = cells or self.cells(row, index)
            numbers = cells if self._all_numeric else self._numbers_of(cells)
            if not (self._is_plain and are_finite_numbers(numbers)):
                numbers = list(map(as_value, numbers, repeat(index), self._numeric_features))
                all_finite = all_finite and are_finite_numbers(numbers)
            packed += self._pack(*numbers)
            table.append(cells)
        matrix: Floats = np.ndarray((len(table), len(self.numeric)), np.float64, packed)
        return RowColumns(self, table, matrix, len(table), not all_finite)

    def _read_by_column(self, rows: Sequence[Any]) -> "RowColumns":
        """Many rows share a few dates, so each distinct text is read once."""
        table: list[Sequence[Any]] = []
        if set(map(type, rows)) == {dict}:
            with suppress(KeyError):
                table = list(map(self._from_dict, rows))
        table = table or list(map(self.cells, rows, range(len(rows))))
        matrix = np.empty((len(table), len(self.numeric)))
        for values, feature in zip(matrix.T, self._numeric_features, strict=True):
            cells = list(map(itemgetter(self.place[feature.name]), table))
            if is_plain(feature) and are_finite_numbers(cells):
                values[:] = cells
                continue
            for where, cell in _by_text(cells):
                values[where] = as_value(cell, 0, feature)
        return RowColumns(self, table, matrix, len(table), bool(np.isnan(matrix).any()))

    def cells(self, row: object, index: int) -> Sequence[Any]:
        """The cells of the row at `index`. A list may leave out the weight, which is last."""
        is_list = isinstance(row, list | tuple | np.ndarray)
        if self.may_end_early and is_list and len(row) == len(self.names) - 1:  # type: ignore[arg-type]
            return [*row_cells(row, self.names[:-1], index), None]
        return row_cells(row, self.names, index, self.optional)


@dataclass(slots=True)
class RowColumns:
    """The `Columns` of some rows."""

    reader: RowReader
    table: list[Sequence[Any]]
    matrix: Floats  # of the numeric features
    n_rows: int
    has_gaps: bool
    first_row: int = 0

    def numbers(self, names: Sequence[str]) -> Floats:
        start = self.reader.place_in_numeric[names[0]]
        return self.matrix[:, start : start + len(names)]

    def cells(self, name: str) -> Iterable[tuple[Where, Any]]:
        cells = map(itemgetter(self.reader.place[name]), self.table)
        return _by_text(list(cells)) if self.n_rows > FEW_ROWS else enumerate(cells)


def as_rows(rows: object) -> Sequence[Any]:
    """A list or an array of rows, each still unchecked."""
    if isinstance(rows, np.ndarray):
        rows = rows.tolist()
    if not isinstance(rows, list | tuple):
        raise InputError(f"Rows come as an array, not as {show(rows)}.", "invalid_value")
    return rows


def row_cells(
    row: object, names: Sequence[str], index: int, optional: Container[str] = ()
) -> Sequence[Any]:
    """The cells of the row at `index`, in the order of `names`. An absent `optional` is None."""
    if isinstance(row, list | tuple):
        if len(row) == len(names):
            return row
        message = (
            f"it has {count(len(row), 'value')}, but the model has "
            f"{count(len(names), 'feature')}: {show_all(names)}"
        )
        code = "missing_feature" if len(row) < len(names) else "invalid_value"
        raise refuse_cell(code, index, None, message)
    if isinstance(row, Mapping):
        is_exact = all(name in row for name in names)
        keys = names if is_exact else find_keys(row, names, index, optional)
        return [row.get(key) for key in keys]
    if isinstance(row, np.ndarray):
        return row_cells(row.tolist(), names, index)
    message = f"a row is an object keyed by feature name, or an array, not {show(row)}"
    raise refuse_cell("invalid_value", index, None, message)


def _getter(keys: Sequence[Any]) -> Callable[[Any], Sequence[Any]]:
    """`itemgetter`, but it gives a sequence for one key or none too."""
    return itemgetter(*keys) if len(keys) > 1 else lambda row: [row[key] for key in keys]


def slices(frame: Frame, features: Sequence[Feature]) -> Iterator["FrameColumns"]:
    """Some columns of a frame, a slice of rows at a time."""
    by_name = {feature.name: feature for feature in features}
    names, has_gaps = list(by_name), any(feature.optional for feature in features)
    labels = list(frame.columns)
    exact = set(labels).issuperset(names) and len(set(labels)) == len(labels)
    weights = [feature.name for feature in features if feature.role == "weight"]
    found = names if exact else find_keys(labels, names, optional=weights)
    keys = {name: key for name, key in zip(names, found, strict=True) if exact or key in labels}
    for start in range(0, len(frame), SLICE_ROWS):
        part = frame if len(frame) <= SLICE_ROWS else frame[start : start + SLICE_ROWS]
        yield FrameColumns(part, keys, by_name, len(part), start, has_gaps)


@dataclass
class FrameColumns:
    """The `Columns` of a frame. `keys` holds each name as the frame spells it.

    Only a weight can lack a key, and is then 1.
    """

    frame: Frame
    keys: Mapping[str, Any]
    features: Mapping[str, Feature]
    n_rows: int
    first_row: int
    has_gaps: bool

    def numbers(self, names: Sequence[str]) -> Floats:
        columns = [
            as_values(self.frame[self.keys[name]], self.features[name], self.first_row)
            if name in self.keys
            else np.ones(self.n_rows)
            for name in names
        ]
        return np.array(columns).T

    def cells(self, name: str) -> Iterable[tuple[Where, Any]]:
        column = self.frame[self.keys[name]]
        if self.n_rows > FEW_ROWS and str(column.dtype) == "String":  # Polars
            column = column.alias("")  # it would take a name such as ^a$ for a pattern
            distinct = column.unique(maintain_order=True)
            codes = column.replace_strict(distinct, np.arange(len(distinct)), return_dtype=int)
            return _grouped(distinct.to_list(), codes.to_numpy())
        return _by_text(cells_of(column))


def cells_of(column: Any) -> list[Any]:
    """A frame's column as Python values, with None for each way that it can be empty."""
    if hasattr(column, "isna"):  # pandas
        return list(column.astype(object).to_numpy(na_value=None))
    return [None if cell != cell else cell for cell in without_periods(column).to_list()]


def _by_text(cells: Sequence[Any]) -> Iterable[tuple[Where, Any]]:
    """As `Columns.cells`. Numbers are never grouped, since a dict takes 1 and True for one key."""
    if len(cells) <= FEW_ROWS or not _TEXTS.issuperset(map(type, cells)):
        return enumerate(cells)
    numbers = {cell: number for number, cell in enumerate(dict.fromkeys(cells))}
    return _grouped(list(numbers), np.fromiter(map(numbers.get, cells), np.int64, len(cells)))


def _grouped(distinct: Sequence[Any], codes: Any) -> Iterable[tuple[Where, Any]]:
    """Each distinct cell with its rows. `codes` (n,) index `distinct`."""
    # NumPy sorts numbers of up to 16 bits in linear time.
    order = np.argsort(codes.astype(np.min_scalar_type(len(distinct))), kind="stable")
    ends = np.cumsum(np.bincount(codes)).tolist()
    rows = (order[start:end] for start, end in zip([0, *ends], ends, strict=False))
    return zip(rows, distinct, strict=True)


def find_keys(
    keys: Iterable[Any],
    names: Sequence[str],
    index: int | None = None,
    optional: Container[str] = (),
) -> list[Any]:
    """The key that matches each name, among a table's columns or the keys of the row at `index`.

    An `optional` name without a match is returned as it is.
    """
    spellings: dict[str, list[Any]] = {}
    for key in keys:
        spellings.setdefault(fold(str(key)), []).append(key)
    alike = [spellings.get(fold(name), []) for name in names]
    found = [
        [name] if some.count(name) == 1 or (not some and name in optional) else some
        for name, some in zip(names, alike, strict=True)
    ]
    if absent := [name for name, some in zip(names, found, strict=True) if not some]:
        known = set(map(fold, names))
        others = [some[0] for folded, some in spellings.items() if folded not in known]
        raise _lacks(absent, others, index)
    for name, some in zip(names, found, strict=True):
        if len(some) > 1:
            raise refuse_cell("invalid_value", index or 0, name, f"it is given as {show_all(some)}")
    return [some[0] for some in found]


def _lacks(absent: Sequence[str], others: Sequence[object], index: int | None) -> RowError:
    row = None if index is None else index + 1
    message = f"{f'Row {row}' if row else 'The table'} lacks {show_all(absent)}"
    message += ", which the model needs."
    if others:
        message += f" It has {show_all(others, 10)}, which the model does not use."
    cells = [CellError(row, name, "is missing") for name in absent]
    return RowError(message, "missing_feature", cells)


def is_plain(feature: Feature) -> bool:
    """Whether a numeric feature's finite numbers need no conversion: no times, no gap codes."""
    return not (feature.date or feature.numbered_like or feature.na_values)


def gap_dates(na_values: Sequence[str]) -> list[int]:
    """The `na_values` that are ISO dates, in microseconds. They match a date in any spelling."""
    moments = (read_moment(code, "iso") for code in na_values)
    return [moment.clock for moment in moments if moment]


def as_value(cell: object, index: int, feature: Feature) -> float:
    """The value in a cell of the row at `index`. Only an optional feature may have a gap."""
    if type(cell) is float and math.isfinite(cell) and is_plain(feature):
        return cell
    if feature.role == "weight":  # null stands for 1, but NaN is a mistake
        return 1.0 if cell is None else as_number(cell, index, feature.name)
    codes = feature.na_values
    clock = to_microseconds(cell, feature.date) if feature.date else None
    if is_gap(cell, codes) or (codes and clock in gap_dates(codes)):
        if feature.optional:
            return math.nan
        if not is_gap(cell):
            message = f"{show(cell)} is one of the `na_values`, and this model takes no gaps"
            raise refuse_cell("missing_value", index, feature.name, message)
    if example := feature.numbered_like:
        if (number := read_numbered(cell, example)) is None:
            message = f"{show(cell)} is not a period like {show(example)}, or its number"
            raise refuse_cell("invalid_value", index, feature.name, message)
        cell = number
    if feature.date is None:
        return as_number(cell, index, feature.name)
    if clock is None:
        advice = why_not_a_date(cell, feature.date) or "write it as 2024-03-31 or 2024-03-31T14:30"
        message = f"{show(cell)} is not a date; {advice}"
        raise refuse_cell("invalid_value", index, feature.name, message)
    return float(clock) / DAY


def as_portable(cell: object, feature: Feature) -> object:
    """A cell as any encoder would read it: a date in ISO 8601, and a gap code as None."""
    if is_gap(cell, feature.na_values):
        return None
    if feature.numbered_like:
        return read_numbered(cell, feature.numbered_like)
    if feature.date is None or (clock := to_microseconds(cell, feature.date)) is None:
        return cell
    if clock in gap_dates(feature.na_values):
        return None
    is_iso = read_moment(cell, "iso") == read_moment(cell, feature.date.format)
    return cell if is_iso else str(np.datetime64(clock, "us"))


def as_values(column: Any, feature: Feature, first_row: int = 0) -> Floats:
    """(n,) the values in a column of a frame."""
    column = without_periods(column)
    if feature.role == "weight" and getattr(column, "null_count", int)():  # Polars
        return np.array([as_value(c, i, feature) for i, c in enumerate(column, first_row)])
    # NumPy has no time zones, so dates that have one stay objects.
    is_zoned = getattr(column.dtype, "time_zone", None) is not None
    cells = np.array(column.to_list(), object) if is_zoned else column.to_numpy()
    values = None
    if cells.dtype.kind == "M" and feature.date:
        clock = cells.astype("datetime64[us]").astype(np.int64)
        values = np.where(
            np.isnat(cells) | np.isin(clock, gap_dates(feature.na_values)), np.nan, clock / DAY
        )
    elif cells.dtype.kind in "fiu" and not feature.date:
        values = np.asarray(cells, dtype=np.float64)
        if codes := [n for n in map(plain_number, feature.na_values) if n is not None]:
            values = np.where(np.isin(values, codes), np.nan, values)
    takes_gaps = feature.optional and not feature.role
    if values is not None and (~np.isinf(values) if takes_gaps else np.isfinite(values)).all():
        return values
    return np.array([as_value(cell, i, feature) for i, cell in enumerate(cells, first_row)])
