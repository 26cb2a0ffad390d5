"""npz: `x` and `y` as T × m × d and T × m, or as N × d and N beside `task`. Never unpickled."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl
from numpy.lib import format as npy
from numpy.typing import NDArray

from fewfit import Notice
from fewfit.features.spelling import fold, show, show_all
from fewfit_service.reading.formats.archives import Zip
from fewfit_service.reading.source import (
    CELL_BYTES,
    RawFile,
    Source,
    as_batch,
    batch_rows,
    check_size,
    check_width,
    column_names,
    no_rows,
    numbered_feature,
    read_spool,
    unreadable,
    write_spool,
)
from fewfit_service.wire.errors import ServiceError

Array = NDArray[Any]

_KNOWN = ("x", "y", "task", "features")


def open_npz(raw: RawFile, archive: Zip) -> Source:
    members = {fold(name.removesuffix(".npy")): name for name in archive.names}
    if "x" not in members:
        detail = f"An npz file needs the arrays x and y. This one has {show_all(list(members))}."
        raise ServiceError(422, "missing_column", detail)
    known = {key: members[key] for key in _KNOWN if key in members}
    size = sum(_checked_size(archive, key, name) for key, name in known.items())
    check_size(size, "the arrays after decompression", raw.settings)
    arrays = {key: _load(archive, name) for key, name in known.items()}
    x = arrays["x"]
    if x.ndim not in (2, 3):
        raise _misshapen("x", x.shape, "T × m × d, or N × d beside `task`")
    if not x.size:
        raise no_rows()
    check_width(x.shape[-1], raw.settings)
    rows = x.shape[:-1]
    raw.check_room(math.prod(rows) * (x.shape[-1] + 3) * CELL_BYTES)
    task, y = _task(arrays.get("task"), rows), _beside(arrays.get("y"), "y", rows)
    names = ["task"] * (task is not None) + _names(arrays.get("features"), x.shape[-1])
    names += ["y"] * (y is not None)
    n_batches = write_spool(_batches(task, x, y), raw)
    others = [key for key in members if key not in known]
    message = f"Only x, y, task and features are read from an npz file, not {show_all(others)}."
    notices = [Notice("ignored_key", message)] if others else []
    return Source(column_names(names), lambda: read_spool(raw, n_batches), notices)


def _checked_size(archive: Zip, key: str, name: str) -> int:
    """The bytes that an array's header claims, read before anything is allocated for it."""
    with archive.file.open(name) as member:
        first = npy.read_magic(member) == (1, 0)
        read_header = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
        try:
            shape, _, dtype = read_header(member)
        except Exception:  # the header is Python source, and its parser fails in many ways
            raise unreadable(f"The header of the array {show(key)} is damaged.") from None
    if dtype.kind not in "biufUS" or not dtype.itemsize:
        detail = (
            f"The array {show(key)} has the type {show(str(dtype))}. Save numbers, or text with "
            ".astype(str); Python objects would need pickle, which is never loaded."
        )
        raise ServiceError(422, "unsupported_format", detail)
    size: int = math.prod(max(abs(n), 1) for n in shape) * max(dtype.itemsize, CELL_BYTES)
    check_size(size, f"the array {show(key)}", archive.raw.settings)
    if math.prod(shape) * dtype.itemsize > archive.file.getinfo(name).file_size:
        raise unreadable(f"The array {show(key)} is truncated: it is shorter than its shape.")
    return size


def _load(archive: Zip, name: str) -> Array:
    with archive.file.open(name) as member:
        return npy.read_array(member, allow_pickle=False)


def _task(task: Array | None, rows: tuple[int, ...]) -> Array | None:
    """An id for each row. With T × m rows there may be one for each task, or none."""
    if len(rows) == 2 and (task is None or task.shape == rows[:1]):
        return np.broadcast_to((np.arange(rows[0]) if task is None else task)[:, None], rows)
    return _beside(task, "task", rows)


def _beside(array: Array | None, key: str, rows: tuple[int, ...]) -> Array | None:
    if array is not None and array.shape not in (rows, (*rows, 1)):
        raise _misshapen(key, array.shape, f"{rows}, with a value for each row of x")
    return None if array is None else array.reshape(rows)


def _names(names: Array | None, width: int) -> list[str]:
    if names is None:
        return [numbered_feature(place) for place in range(width)]
    if names.shape != (width,):
        raise _misshapen("features", names.shape, f"({width},), with a name for each column of x")
    return _series(names).cast(pl.String).to_list()


def _misshapen(key: str, shape: tuple[int, ...], wanted: str) -> ServiceError:
    detail = f"The array {show(key)} has the shape {shape}. It must be {wanted}."
    return ServiceError(422, "ragged_rows", detail)


def _batches(task: Array | None, x: Array, y: Array | None) -> Iterator[pl.DataFrame]:
    rows, step = x.shape[:-1], batch_rows(x.shape[-1])
    n_rows = math.prod(rows)
    for start in range(0, n_rows, step):
        index = np.unravel_index(np.arange(start, min(start + step, n_rows)), rows)
        columns = [*x[index].T]
        columns = ([] if task is None else [task[index]]) + columns
        columns += [] if y is None else [y[index]]
        yield as_batch(map(_series, columns), start + 1)


def _series(values: Array) -> pl.Series:
    if values.dtype.kind in "US":
        texts = values.tolist() if values.dtype.kind == "U" else map(bytes.decode, values.tolist())
        return pl.Series(values=[text.encode().decode() for text in texts], dtype=pl.String)
    if values.dtype.kind == "f":
        with np.errstate(all="ignore"):
            return pl.Series(values=values.astype(np.float64))
    return pl.Series(values=values.astype(values.dtype.newbyteorder("=")))
