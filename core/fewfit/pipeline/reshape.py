"""The options `wide` and `absent` for dicts and frames. Each makes a new table of the same type."""

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fewfit.arrays import Floats, Ints
from fewfit.errors import InputError, Notice
from fewfit.features import Feature, NamedRows
from fewfit.features.cells import as_number, is_gap, to_number
from fewfit.features.columns import cells_of, is_frame, read_values
from fewfit.features.moments import DAY
from fewfit.features.spelling import refuse_cell, show, tidy
from fewfit.pipeline.panel import Absent, Calendar, header_timeline, is_shared, unroll
from fewfit.pipeline.wide import NO_VALUE, SUMMED_ROWS, WideHeader, says_total

# Each column's name, with its key in the frame or in the dicts.
Keys = Mapping[str, Any]


def column_cells(rows: Any, key: Any) -> list[Any]:
    if is_frame(rows):
        return cells_of(rows[key])
    return [row.get(key) if isinstance(row, Mapping) else None for row in rows]


def as_codes(cells: Sequence[Any]) -> Ints:
    """(n,) a number for each cell, which is the same for equal cells."""
    numbers: dict[Any, int] = {}
    return np.array([numbers.setdefault(cell, len(numbers)) for cell in cells], np.int64)


def read_header(rows: Any, keys: Keys, named: Sequence[str], date_format: str | None) -> WideHeader:
    head = rows[:SUMMED_ROWS]

    def first_rows(names: Sequence[str]) -> Floats:
        return np.array([list(map(to_number, column_cells(head, keys[n]))) for n in names], float).T

    return WideHeader.of(list(keys), named, date_format, first_rows)


def lengthen(
    rows: Any,
    keys: Keys,
    header: WideHeader,
    task: Sequence[str],
    new: tuple[Feature, str],
    na_values: Sequence[str],
    absent: Absent,
    warnings: list[Notice],
) -> NamedRows:
    """A row for each filled cell of the periods. A row whose task is `Total` gives none.

    `new` holds the time and the target's name.
    """
    time, target = new
    times = read_values([{time.name: label} for label in header.periods], time)
    ids = zip(*(column_cells(rows, keys[name]) for name in task), strict=True)
    totals = np.array([any(isinstance(c, str) and says_total(c) for c in parts) for parts in ids])
    warnings += header.warnings(int(totals.sum()))
    cells = [_filled(rows, keys[name], name, na_values, absent) for name in header.periods]
    row, period = np.nonzero(np.array([filled & ~totals for _, filled in cells]).T)
    if not len(row):
        raise InputError("The periods are all empty.", "no_rows")
    values = np.array([values for values, _ in cells])[period, row]
    columns = {name: _take(rows, keys[name], row) for name in header.others}
    return _table(rows, columns | {time.name: _as_times(times[period], time), target: values})


def _filled(
    rows: Any, key: Any, name: str, na_values: Sequence[str], absent: Absent
) -> tuple[NDArray[Any], NDArray[np.bool_]]:
    """A period's cells, and which of them are filled."""
    values = rows[key].to_numpy() if is_frame(rows) else None
    if values is not None and values.dtype.kind in "fiu" and not na_values:
        return values, ~np.isnan(values)
    cells = column_cells(rows, key)
    filled = [not (is_gap(c) or (isinstance(c, str) and tidy(c) in NO_VALUE)) for c in cells]
    has_numbers = any(to_number(cell) is not None for cell in cells)
    for index, cell in compress(enumerate(cells), filled):
        if is_gap(cell, na_values):
            if absent == "zero":
                message = f"{show(cell)} is one of the `na_values`, which must not become a 0"
                raise refuse_cell("missing_value", index, name, message)
            filled[index] = False
        elif has_numbers:
            as_number(cell, index, name)  # so that a refusal names the cell of the wide table
    return np.fromiter(cells, object), np.array(filled)


def with_zeros(
    rows: Any,
    keys: Keys,
    features: Sequence[Feature],
    time: Feature,
    periods: Sequence[str],
    owner: Ints,
    y: tuple[str, Floats],
    warnings: list[Notice],
) -> tuple[NamedRows, Ints]:
    """The features and the target `y`, with the rows of absent periods; by task and time.

    `periods` are those of the header, if the table was wide. `owner` (n,) numbers the rows' tasks.
    Also gives, for each row of the result, the index of a row of the same task.
    """
    times = read_values(rows, time)
    distinct, at = np.unique(times, return_inverse=True)
    calendar = Calendar.of(distinct, time, header_timeline(periods, time))
    before, places = unroll(*calendar.absent(owner, times))
    own = np.arange(len(times))
    all_times = np.append(times, calendar.times[places])
    order = np.lexsort((all_times, np.append(owner, owner[before])))
    previous = np.append(own, before)[order]

    a_row_at = np.full(len(calendar.times), -1)
    a_row_at[calendar.places(times)] = own
    same_time = np.append(own, np.where(a_row_at[places] < 0, before, a_row_at[places]))[order]
    columns, carried = {}, []
    for name in (feature.name for feature in features if feature.name != time.name):
        n_pairs = len(np.unique(as_codes(column_cells(rows, keys[name])) * len(distinct) + at))
        shared = is_shared(len(times), len(distinct), n_pairs)
        columns[name] = _take(rows, keys[name], same_time if shared else previous)
        carried += [] if shared else [name]
    columns[time.name] = _as_times(all_times[order], time)
    columns[y[0]] = np.append(y[1], np.zeros(len(places)))[order]
    warnings += calendar.notices(len(places), carried)
    return _table(rows, columns), previous


def _as_times(values: Floats, time: Feature) -> NDArray[Any]:
    return np.round(values * DAY).astype(np.int64).astype("datetime64[us]") if time.date else values


def _take(rows: Any, key: Any, index: Ints) -> Any:
    """Some cells of a column, with its type."""
    if not is_frame(rows):
        return np.fromiter(column_cells(rows, key), object)[index]
    column = rows[key]
    return column.iloc[index].reset_index(drop=True) if hasattr(column, "iloc") else column[index]


def _table(like: Any, columns: dict[str, Any]) -> NamedRows:
    """Frames cannot all hold mixed objects, so a table with such a column becomes dicts."""
    arrays = [column for column in columns.values() if isinstance(column, np.ndarray)]
    if is_frame(like) and all(array.dtype != object for array in arrays):
        frame: Any = type(like)
        table: NamedRows = frame(columns)
        return table
    lists = (c.tolist() if isinstance(c, np.ndarray) else cells_of(c) for c in columns.values())
    return [dict(zip(columns, row, strict=True)) for row in zip(*lists, strict=True)]
