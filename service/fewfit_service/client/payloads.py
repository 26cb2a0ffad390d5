"""Paths, arrays and frames as request bodies. pandas and Polars are known by their methods."""

import io
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, runtime_checkable

import numpy as np
import pydantic_core
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    import polars as pl

BLOCK_BYTES = 1 << 20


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
    given = {name: _plain(value) for name, value in fields.items() if value is not None}
    return pydantic_core.to_json(given, inf_nan_mode="constants", fallback=_scalars)


def _plain(value: object) -> object:
    if isinstance(value, Frame):
        return _to_polars(value).to_dicts()
    return value


def _scalars(value: object) -> object:
    """NumPy arrays and scalars, and pandas and Polars series."""
    for method in ("tolist", "to_list"):
        if hasattr(value, method):
            return getattr(value, method)()
    raise TypeError(f"A {type(value).__name__} cannot be sent as JSON.")


def file_body(
    table: TableLike, progress: OnBytes | None
) -> tuple[Callable[[], Iterator[bytes]], dict[str, str]]:
    """The table as a stream that can be restarted, and the headers that go with it."""
    source = Path(table) if isinstance(table, str | os.PathLike) else _to_bytes(table)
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
    buffer = io.BytesIO()
    if isinstance(table, Frame):
        _to_polars(table).write_parquet(buffer)
    elif isinstance(table, tuple):
        arrays = dict(zip(("x", "y", "task"), map(np.asarray, table), strict=False))
        if "task" in arrays and arrays["task"].dtype == object:
            arrays["task"] = arrays["task"].astype(str)
        np.savez(buffer, allow_pickle=False, **arrays)
    else:
        raise TypeError("A table is a path, bytes, a DataFrame, or a tuple (x, y, task) of arrays.")
    return buffer.getvalue()


def _to_polars(frame: Any) -> "pl.DataFrame":
    """Polars's own `from_pandas` would need pyarrow."""
    import polars as pl

    if isinstance(frame, pl.DataFrame | pl.LazyFrame):
        return frame.lazy().collect()
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    columns = []
    for name, column in frame.items():
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
            values = column.to_numpy()
        else:
            values = column.astype(object).where(column.notna(), None).tolist()
        columns.append(pl.Series(str(name), values, strict=False, nan_to_null=True))
    return pl.DataFrame(columns)
