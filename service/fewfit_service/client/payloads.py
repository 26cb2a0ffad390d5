"""Paths, arrays, and pandas and Polars frames as request bodies. Neither package is required."""

import io
import os
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import date, time, timedelta
from decimal import Decimal
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Protocol, TypeAlias, runtime_checkable

import numpy as np
import pydantic_core
from numpy.typing import ArrayLike, NDArray

from fewfit.features.spelling import plain_number
from fewfit_service.client.errors import ClientError

BLOCK_BYTES = 1 << 20
TYPED_CELL = (str, int, float, Decimal, date, time, timedelta, bytes, list, dict)


@runtime_checkable
class Frame(Protocol):
    """A pandas or Polars DataFrame."""

    @property
    def columns(self) -> Any: ...


Arrays: TypeAlias = tuple[ArrayLike, ArrayLike] | tuple[ArrayLike, ArrayLike, ArrayLike]
TableLike: TypeAlias = str | os.PathLike[str] | bytes | Frame | Arrays
RowsLike: TypeAlias = Frame | NDArray[Any] | Sequence[Mapping[str, Any] | Sequence[Any]]
OnBytes = Callable[[int, int], None]


def to_json(fields: Mapping[str, Any]) -> bytes:
    """NaN stays NaN, so that the service can name its row and column."""
    return _dumps({name: _plain(value) for name, value in fields.items() if value is not None})


def _dumps(value: object) -> bytes:
    return pydantic_core.to_json(value, inf_nan_mode="constants", fallback=_scalars)


def _plain(value: object) -> object:
    if isinstance(value, Frame):
        return to_records(value)
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return [_without_gaps(row) if isinstance(row, dict) else row for row in value]
    return value


def _is_gap(value: object) -> bool:
    """Whether it is `pandas.NA` or `pandas.NaT`, told without importing pandas."""
    return type(value).__name__ in ("NAType", "NaTType")


def _without_gaps(row: dict[str, Any]) -> dict[str, Any]:
    return {key: None if _is_gap(cell) else cell for key, cell in row.items()}


def _scalars(value: object) -> object:
    """NumPy arrays and scalars, and pandas and Polars series. Anything else goes as its text."""
    if isinstance(value, np.ndarray | np.datetime64) and value.dtype.kind == "M":
        return value.astype("datetime64[us]").tolist()  # nanoseconds would become integers
    for method in ("tolist", "to_list"):
        if hasattr(value, method):
            return getattr(value, method)()
    return None if _is_gap(value) else str(value)


def file_body(
    table: TableLike, progress: OnBytes | None
) -> tuple[Callable[[], Iterator[bytes]], dict[str, str]]:
    """The table as a stream that can be restarted, and the headers that go with it."""
    source = Path(table) if isinstance(table, str | os.PathLike) else _to_bytes(table)
    if isinstance(source, Path) and not source.is_file():  # a pipe has no size, and cannot restart
        source = source.read_bytes()
    size = source.stat().st_size if isinstance(source, Path) else len(source)

    def blocks() -> Iterator[bytes]:
        with source.open("rb") if isinstance(source, Path) else io.BytesIO(source) as file:
            while block := file.read(BLOCK_BYTES):
                yield block
                if progress:
                    progress(file.tell(), size)

    return blocks, {"Content-Length": str(size), "Content-Type": "application/octet-stream"}


def _to_bytes(table: bytes | Frame | Arrays) -> bytes:
    if isinstance(table, bytes):
        return table
    if isinstance(table, Frame):
        return _to_parquet(table) if can_write_parquet() else _dumps(to_records(table))
    if not isinstance(table, tuple):
        raise TypeError("A table is a path, bytes, a DataFrame, or a tuple (x, y, task) of arrays.")
    arrays = dict(zip(("x", "y", "task"), map(np.asarray, table), strict=False))
    if "task" in arrays and arrays["task"].dtype == object:
        arrays["task"] = np.array([_task_text(task) for task in arrays["task"]])
    np.savez(buffer := io.BytesIO(), allow_pickle=False, **arrays)
    return buffer.getvalue()


def can_write_parquet() -> bool:
    """fewfit-lite comes without Polars."""
    return find_spec("polars") is not None


def _to_parquet(frame: Any) -> bytes:
    """Polars's own `from_pandas` would need pyarrow."""
    import polars as pl

    if not is_polars(frame):
        columns, codes = [], code_columns(frame)
        for name, values in to_columns(frame).items():
            cells = pl.Series(values=values, strict=False, nan_to_null=True)
            if name in codes:
                # One gap is enough for pandas to turn the code 3 into 3.0.
                cells = cells.cast(pl.String).str.strip_suffix(".0").cast(pl.Categorical)
            columns.append(cells.alias(name))
        frame = pl.DataFrame(columns)
    frame.lazy().collect().write_parquet(buffer := io.BytesIO())
    return buffer.getvalue()


def _task_text(task: object) -> str:
    return "" if task is None or _is_gap(task) or task != task else str(task)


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
