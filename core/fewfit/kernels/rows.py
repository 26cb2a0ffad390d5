"""Sums along short rows, which kernels compile into themselves. Every row must be contiguous."""

from typing import Any

from fewfit.kernels import lanes
from fewfit.kernels.jit import In1, In2, Out1, Out2, inline
from fewfit.kernels.lanes import LANES

# In cells: far enough for the rows to arrive from memory before they are needed.
_AHEAD = 1024


@inline
def read(row: In1, start: int) -> Any:
    """`lanes.load`, for a row of a large matrix. It also asks memory for the rows that follow."""
    lanes.prefetch(row, start + _AHEAD)
    return lanes.load(row, start)


@inline
def dot(row: In1, vector: In1) -> float:
    """row · vector."""
    even = odd = lanes.zeros()
    for j in range(0, len(row), 2 * LANES):
        even += read(row, j) * lanes.load(vector, j)
        odd += read(row, j + LANES) * lanes.load(vector, j + LANES)
    total: float = lanes.total(even + odd)
    return total


@inline
def add_rows(out: Out1, weights: In1, rows: In2, start: int) -> None:
    """out[start:] += weights @ rows[: len(weights), start : len(out)]."""
    j = start
    # Four sums at once, since each addition waits for the one before it.
    while j + 3 * LANES < len(out):
        a, b = lanes.load(out, j), lanes.load(out, j + LANES)
        c, d = lanes.load(out, j + 2 * LANES), lanes.load(out, j + 3 * LANES)
        for i in range(len(weights)):
            weight, row = weights[i], rows[i]
            a += weight * lanes.load(row, j)
            b += weight * lanes.load(row, j + LANES)
            c += weight * lanes.load(row, j + 2 * LANES)
            d += weight * lanes.load(row, j + 3 * LANES)
        for part in (a, b, c, d):
            lanes.store(out, j, part)
            j += LANES
    while j < len(out):
        a = lanes.load(out, j)
        for i in range(len(weights)):
            a += weights[i] * lanes.load(rows[i], j)
        lanes.store(out, j, a)
        j += LANES


@inline
def multiply(left: In2, right: In2, out: Out2) -> None:
    """out = left @ right. With one side this thin, BLAS spends most of its time on copies."""
    last = len(left) - 1
    # Four rows at once, which share each load from `right`. The last row stands in for any beyond.
    for i0 in range(0, len(left), 4):
        i1, i2, i3 = min(i0 + 1, last), min(i0 + 2, last), min(i0 + 3, last)
        for cell in range(0, 4 * len(right), LANES):
            lanes.prefetch(left[i0], cell + _AHEAD)
        for j in range(0, right.shape[1], LANES):
            a = b = c = d = lanes.zeros()
            for k in range(len(right)):
                part = lanes.load(right[k], j)
                a += left[i0, k] * part
                b += left[i1, k] * part
                c += left[i2, k] * part
                d += left[i3, k] * part
            lanes.store(out[i0], j, a)
            lanes.store(out[i1], j, b)
            lanes.store(out[i2], j, c)
            lanes.store(out[i3], j, d)


@inline
def scale(out: Out1, factor: float, row: In1) -> None:
    """out[: len(row)] = factor * row."""
    for j in range(0, len(row), LANES):
        lanes.store(out[: len(row)], j, factor * lanes.load(row, j))


@inline
def add(total: Out2, more: In2) -> None:
    """total += more."""
    for i in range(len(total)):
        for j in range(0, total.shape[1], LANES):
            lanes.store(total[i], j, lanes.load(total[i], j) + lanes.load(more[i], j))
