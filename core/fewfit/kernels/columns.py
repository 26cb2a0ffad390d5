"""Measure and standardise columns, in one pass each."""

import numpy as np

from fewfit.arrays import Floats
from fewfit.kernels.blocks import map_blocks
from fewfit.kernels.jit import In1, In2, Out2, kernel, read_ahead
from fewfit.tasks import Tasks


def moments(tasks: Tasks, values: Floats) -> tuple[Floats, Floats]:
    """The mean (k,) and standard deviation (k,) of the columns of `values` (N, k)."""
    # Subtracting the first row avoids cancellation when the mean is much larger than the spread.
    origin = values[0]

    def block(first: int, last: int) -> Floats:
        sums = np.zeros((2, len(origin)))
        _add_moments(values[tasks.offsets[first] : tasks.offsets[last]], origin, sums)
        return sums

    shift, square = np.sum(map_blocks(tasks, block), axis=0) / len(values)
    return origin + shift, np.sqrt(np.maximum(square - shift**2, 0.0))


def even_moments(tasks: Tasks, centre: Floats) -> Floats:
    """(2, p) the sums of (x − centre)² and of (x − centre)⁴."""

    def block(first: int, last: int) -> Floats:
        sums = np.zeros((2, tasks.n_features))
        _add_even_moments(tasks.x[tasks.offsets[first] : tasks.offsets[last]], centre, sums)
        return sums

    total: Floats = np.sum(map_blocks(tasks, block), axis=0)
    return total


def standardise(tasks: Tasks, centre: Floats, scale: Floats, intercept: bool) -> Floats:
    """(N, p) the rows (x − centre) / scale, after a column of ones if there is an intercept."""
    out = np.empty((tasks.n_rows, intercept + tasks.n_features))
    factor = 1 / scale

    def block(first: int, last: int) -> None:
        rows = slice(tasks.offsets[first], tasks.offsets[last])
        _standardise(tasks.x[rows], centre, factor, out[rows])

    map_blocks(tasks, block)
    return out


@kernel
def _add_moments(x: In2, origin: In1, sums: Out2) -> None:
    # Two rows share each update of the sums. An odd last row is paired with `origin`, which adds 0.
    for i in range(0, len(x), 2):
        first, second = x[i], x[i + 1] if i + 1 < len(x) else origin
        read_ahead(x[i : i + 2])
        for j in range(x.shape[1]):
            a, b = first[j] - origin[j], second[j] - origin[j]
            sums[0, j] += a + b
            sums[1, j] += a * a + b * b


@kernel
def _add_even_moments(x: In2, centre: In1, sums: Out2) -> None:
    for i in range(len(x)):
        for j in range(x.shape[1]):
            square = (x[i, j] - centre[j]) ** 2
            sums[0, j] += square
            sums[1, j] += square * square


@kernel
def _standardise(x: In2, centre: In1, factor: In1, out: Out2) -> None:
    lead = out.shape[1] - x.shape[1]
    for i in range(len(x)):
        read_ahead(x[i])
        out[i, 0] = 1.0
        row = out[i, lead:]
        for j in range(x.shape[1]):
            row[j] = (x[i, j] - centre[j]) * factor[j]
