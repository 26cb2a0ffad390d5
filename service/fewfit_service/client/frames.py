"""pandas and Polars frames as plain rows and columns. Neither package is imported."""

from collections import Counter
from datetime import date, time, timedelta
from decimal import Decimal
from typing import Any

import numpy as np

from fewfit.features.spelling import plain_number
from fewfit_service.client.errors import ClientError

TYPED_CELL = (str, int, float, Decimal, date, time, timedelta, bytes, list, dict)


def to_records(frame: Any) -> list[dict[str, Any]]:
    """A dict for each row, with None for a gap."""
    if is_polars(frame):
        return list(frame.lazy().collect().to_dicts())
    columns = {name: _cells(column) for name, column in _pandas_columns(frame).items()}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def to_columns(frame: Any) -> dict[str, Any]:
    """A pandas frame's columns: numbers as arrays, and any others as lists of one type."""
    return {
        name: column.to_numpy() if _is_numbers(column) else _cells(column)
        for name, column in _pandas_columns(frame).items()
    }


def code_columns(frame: Any) -> list[str]:
    """A pandas frame's categories of numbers, or of texts that spell them: codes, not amounts."""
    return [
        name
        for name, column in _pandas_columns(frame).items()
        if str(column.dtype) == "category"
        and any(plain_number(str(code)) is not None for code in column.cat.categories)
    ]


def column_names(frame: Any) -> list[str]:
    return list(_pandas_columns(frame))


def is_polars(frame: object) -> bool:
    return hasattr(type(frame), "lazy")  # on a pandas frame, that could be a column


def _pandas_columns(frame: Any) -> dict[str, Any]:
    """A named index counts among them."""
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    names = [str(name) for name in frame.columns]
    if repeated := [name for name, n in Counter(names).items() if n > 1]:
        detail = f"The column {repeated[0]!r} is a duplicate. Rename or remove it."
        raise ClientError("duplicate_column", detail)
    return {str(name): column for name, column in frame.items()}


def _is_numbers(column: Any) -> bool:
    return isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"


def _cells(column: Any) -> list[Any]:
    """The cells, or their text if Polars would refuse them or turn some into numbers."""
    cells: list[Any] = column.astype(object).where(column.notna(), None).tolist()
    types = {type(cell) for cell in cells if cell is not None}
    if len(types) == 1 and issubclass(types.pop(), TYPED_CELL):
        return cells
    return [None if cell is None else str(cell) for cell in cells]
