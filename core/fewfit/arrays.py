"""The array types that the library passes around, and small functions of arrays."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fewfit.errors import InputError

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]


def as_floats(values: ArrayLike, name: str, ndim: int) -> Floats:
    """`values` as float64 in C order, copied only if they are not that already."""
    try:
        given = np.asarray(values)
        if given.dtype.kind in "cmM":
            raise TypeError(f"got {given.dtype}")
        array = np.asarray(given, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must be a regular array of real numbers: {error}") from error
    if array.ndim != ndim:
        raise InputError(f"{name} must have {ndim} dimension(s), but its shape is {array.shape}.")
    return array


def places_within(counts: Ints) -> Ints:
    """0, 1, …, count − 1 for each count in turn."""
    places: Ints = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    return places


def scattered(numbers: Ints) -> Floats:
    """A value from 0 to 1 for each number, to thin by.

    They are multiples of the golden ratio, which spread evenly and are in step with no period.
    """
    return np.asarray(numbers * 0.6180339887498949 % 1, dtype=np.float64)


def require_finite(array: Floats, name: str) -> None:
    """Refuse NaN and infinity, naming the first such cell."""
    finite = np.isfinite(array)
    if not finite.all():
        cell = np.unravel_index(finite.argmin(), array.shape)
        raise InputError(
            f"{name}[{', '.join(map(str, cell))}] is {array[cell]}. Drop that row or fill it in."
        )


def diagonal_of(matrices: Floats) -> Floats:
    """(..., n) the diagonals of matrices (..., n, n), as a view that can be written to."""
    view = matrices.diagonal(axis1=-2, axis2=-1)
    view.flags.writeable = matrices.flags.writeable
    return view


def is_shared(tasks: Floats) -> bool:
    """Whether several tasks (T, n, k) have the same rows, as series over the same dates may."""
    if tasks.ndim < 3 or len(tasks) < 2 or tasks[0].tobytes() != tasks[-1].tobytes():
        return False
    return bool((tasks == tasks[0]).all())


def clipped(values: Floats, low: Floats | float, high: Floats | float) -> Floats:
    """`np.clip`, whose checks take several times as long as its work on a request's few numbers."""
    return np.minimum(np.maximum(values, low), high)


def stack_fields(records: Iterable[Iterable[Any]]) -> list[Any]:
    """Each field of some like records, along a new first axis. A field that is None stays so."""
    return [None if own[0] is None else np.array(own) for own in zip(*records, strict=True)]
