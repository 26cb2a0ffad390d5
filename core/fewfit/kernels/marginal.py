"""Whiten each task's rows by its covariance C = XΣXᵀ + noise, for any prior.

With C = RRᵀ, the rows R⁻¹[X r] hold all that the marginal likelihood and its derivatives need.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from fewfit.arrays import Floats, Ints
from fewfit.kernels.blocks import blas_threads, map_blocks
from fewfit.kernels.jit import In1, In2, Offsets, Out1, Out2, inline, kernel
from fewfit.model import Prior
from fewfit.tasks import Tasks

# In cells of x: the whitened copy of a chunk stays in the cache.
_CHUNK = 200_000
# Whitening costs a task's rows cubed, so a task with more than this, and than 2p, is shortened.
_LONG_TASK = 32

R = TypeVar("R")


@dataclass(frozen=True, eq=False)
class Chunk:
    """Some consecutive `tasks` and their `rows` in the table, with r = y − Xμ.

    `whitened` is R⁻¹[X r], task after task, and `scores` (T, p) holds g = XᵀC⁻¹r. `slack` is 1
    less each row's leverage, if the noise grows with x, and taken to be 1 in long tasks.
    """

    tasks: slice
    rows: slice
    whitened: Floats
    scores: Floats
    log_det: float
    slack: Floats


def map_chunks(tasks: Tasks, prior: Prior, work: Callable[[Iterator[Chunk]], R]) -> list[R]:
    """`work` on the chunks of each block of tasks. Blocks run at once."""
    step = max(_CHUNK // tasks.n_features, tasks.n_features)

    def block(first: int, last: int) -> R:
        starts = np.arange(tasks.offsets[first], tasks.offsets[last], step)
        edges = sorted({*tasks.offsets.searchsorted(starts).tolist(), last})
        return work(_whitened(tasks, prior, a, b) for a, b in itertools.pairwise(edges))

    with blas_threads(1):  # the blocks already take every core
        return map_blocks(tasks, block)


def even_moments(tasks: Tasks, centre: Floats) -> Floats:
    """(2, p) the sums of (x − centre)² and of (x − centre)⁴."""

    def block(first: int, last: int) -> Floats:
        sums = np.zeros((2, tasks.n_features))
        _add_even_moments(tasks.x[tasks.offsets[first] : tasks.offsets[last]], centre, sums)
        return sums

    total: Floats = np.sum(map_blocks(tasks, block), axis=0)
    return total


def _whitened(tasks: Tasks, prior: Prior, first: int, last: int) -> Chunk:
    rows = slice(tasks.offsets[first], tasks.offsets[last])
    x, offsets = tasks.x[rows], tasks.offsets[first : last + 1] - rows.start
    noise = prior.noise(x)
    table = np.empty((len(x), tasks.n_features + 1))
    _divide(x, tasks.y[rows] - x @ prior.mean, noise, table)

    sizes = tasks.sizes[first:last]
    long = sizes > max(_LONG_TASK, 2 * tasks.n_features)
    if long.any():
        table, offsets = _shorten(table, offsets, long)
    kept = np.diff(offsets)
    scores, pivots = np.zeros((last - first, tasks.n_features)), np.empty(len(table))
    free = np.zeros(len(table) if prior.noise_grows else 0)
    work = np.empty((kept.max(), kept.max())), np.empty(max(kept.max(), tasks.n_features))
    z = table[:, :-1] @ prior.factor
    _whiten(table, z, prior.diagonal, offsets, scores, pivots, free, *work)

    slack = np.ones(len(x))
    if prior.noise_grows:
        slack[np.repeat(~long, sizes)] = free[np.repeat(~long, kept)]
    log_det = float(np.log(pivots).sum() + np.log(noise).sum())
    return Chunk(slice(first, last), rows, table, scores, log_det, slack)


def _shorten(table: Floats, offsets: Ints, long: NDArray[np.bool_]) -> tuple[Floats, Ints]:
    """Replace each long task by p + 1 rows with the same sums of squares and products."""
    width, parts, done = table.shape[1], [], 0
    for t in np.flatnonzero(long):
        rows = table[offsets[t] : offsets[t + 1]]
        gram = rows.T @ rows
        gram.flat[:: width + 1] += 1e-13 * width * gram.diagonal() + 1e-100  # may be singular
        parts += [table[done : offsets[t]], np.linalg.cholesky(gram).T]
        done = offsets[t + 1]
    sizes = np.where(long, width, np.diff(offsets))
    shortened = np.ascontiguousarray(np.concatenate([*parts, table[done:]]))
    return shortened, np.concatenate([[0], np.cumsum(sizes)])


@kernel
def _add_even_moments(x: In2, centre: In1, sums: Out2) -> None:
    for i in range(len(x)):
        for j in range(x.shape[1]):
            square = (x[i, j] - centre[j]) ** 2
            sums[0, j] += square
            sums[1, j] += square * square


@kernel
def _divide(x: In2, residual: In1, noise: In1, out: Out2) -> None:
    for i in range(len(x)):
        factor = 1 / np.sqrt(noise[i])
        for j in range(x.shape[1]):
            out[i, j] = factor * x[i, j]
        out[i, x.shape[1]] = factor * residual[i]


@inline
def _factor_row(
    table: In2, z: In2, diagonal: In1, first: int, i: int, root: Out2, weighted: Out1
) -> float:
    """Row i of R, the Cholesky factor of C = X diag(ψ) Xᵀ + ZZᵀ + I. Returns R_ii²."""
    row = first + i
    for j in range(len(diagonal)):
        weighted[j] = diagonal[j] * table[row, j]
    total = 0.0
    for k in range(i + 1):
        total = 0.0
        for j in range(len(diagonal)):
            total += weighted[j] * table[first + k, j]
        for j in range(z.shape[1]):
            total += z[row, j] * z[first + k, j]
        for j in range(k):
            total -= root[i, j] * root[k, j]
        root[i, k] = total / root[k, k] if k < i else np.sqrt(max(total, 0.0) + 1)
    return max(total, 0.0) + 1


@inline
def _inverse_diagonal(root: In2, size: int, column: Out1, out: Out1) -> None:
    """The diagonal of C⁻¹, as the squared lengths of the columns of R⁻¹."""
    for k in range(size):
        for i in range(k, size):
            total = 1.0 if i == k else 0.0
            for j in range(k, i):
                total -= root[i, j] * column[j]
            column[i] = total / root[i, i]
            out[k] += column[i] ** 2


@kernel
def _whiten(
    table: Out2,
    z: In2,
    diagonal: In1,
    offsets: Offsets,
    scores: Out2,
    pivots: Out1,
    free: Out1,
    root: Out2,
    vector: Out1,
) -> None:
    for t in range(len(scores)):
        first, size = offsets[t], offsets[t + 1] - offsets[t]
        for i in range(size):
            pivots[first + i] = _factor_row(table, z, diagonal, first, i, root, vector)
        if len(free):
            _inverse_diagonal(root, size, vector, free[first:])
        for i in range(size):
            row = table[first + i]
            for k in range(i):
                factor, earlier = root[i, k], table[first + k]
                for j in range(len(row)):
                    row[j] -= factor * earlier[j]
            factor = 1 / root[i, i]
            for j in range(len(row)):
                row[j] *= factor
            factor = row[len(diagonal)]
            for j in range(len(diagonal)):
                scores[t, j] += factor * row[j]
