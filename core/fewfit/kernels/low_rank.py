"""Each task's posterior under y = Zw + noise, with Z = XL and random effects w ~ N(0, I).

The small systems are solved by the sweep operator. Arrays hold the tasks on their last axis, so
that the innermost loop runs over tasks and vectorises.
"""

import numpy as np

from fewfit.arrays import Floats, Ints
from fewfit.kernels.jit import (
    UNROLL,
    In1,
    In2,
    In3,
    Offsets,
    Out2,
    Out3,
    add_rows,
    inline,
    kernel,
    matvec,
    read_ahead,
    scale,
)

# Tasks are swept _BATCH at a time, so that their matrices stay in the cache.
_BATCH = 96
# Up to the rank _THIN, a loop finds XL faster than BLAS, which spends its time copying X.
_THIN = 20
# A covariance's diagonal is multiplied by _LIFT, and its pivots are at least _LEAST_PIVOT. So it
# stays regular however little the noise.
_LIFT, _LEAST_PIVOT = 1 + 1e-12, 1e-300


def project(x: Floats, loadings: Floats) -> Floats:
    """(n, s) Z = XL."""
    if loadings.shape[1] > _THIN:
        return x @ loadings
    z = np.empty((len(x), loadings.shape[1]))
    _project(x, np.ascontiguousarray(loadings.T), z)
    return z


def grams(z: Floats, y: Floats, offsets: Ints) -> Floats:
    """(s + 1, s + 1, T) each task's [Z y]ᵀ[Z y]."""
    size = z.shape[1] + 1
    out = np.empty((size, size, len(offsets) - 1))
    _grams(np.vstack([z.T, y]).copy(order="C"), offsets, out)
    return out


def invert(matrices: Floats) -> Floats:
    """(E, n, n) the inverses of many small covariances, several times quicker than NumPy's."""
    inverses = np.empty(matrices.shape)
    _invert(np.ascontiguousarray(matrices), inverses)
    return inverses


def solve_pairs(covariances: Floats, vectors: Floats) -> tuple[Floats, Floats, Floats]:
    """C⁻¹ (P, E), C⁻¹r (n, E) and the pivots (n, E), whose product is det C, for r (n, E).

    Each covariance C is given as its P lower cells, in the order of `np.tril_indices(n)`.
    """
    inverses, solutions = np.empty(covariances.shape), np.array(vectors, order="C")
    pivots = np.empty(vectors.shape)
    _solve_pairs(covariances, inverses, solutions, pivots)
    return inverses, solutions, pivots


def sweep(matrices: Floats, noise: float) -> Floats:
    """Turn each Gram matrix into [[−M⁻¹, w], [wᵀ, yᵀy − yᵀZw]] in place, with M = ZᵀZ + σ²I.

    w = M⁻¹Zᵀy is the posterior mean, and σ²M⁻¹ its covariance. Returns (s, T) the pivots,
    whose product is det M.
    """
    pivots = np.empty((len(matrices) - 1, matrices.shape[2]))
    _sweep(matrices, noise, pivots)
    return pivots


def sweep_transformed(
    grams: Floats, transform: Floats, noise: float
) -> tuple[Floats, Floats, Floats]:
    """`sweep` for AGAᵀ, given each task's Gram matrix G and one `transform` A.

    Returns the pivots (s, T), the sum of the swept matrices, and the posterior means (s, T).
    """
    size, _, count = grams.shape
    pivots, effects = np.empty((size - 1, count)), np.empty((size - 1, count))
    totals = np.zeros((size, size, _BATCH))
    _sweep_transformed(np.ascontiguousarray(grams), transform, noise, pivots, effects, totals)
    lower = totals.sum(axis=2)
    return pivots, lower + np.tril(lower, -1).T, effects


def gradient(x: Floats, z: Floats, y: Floats, offsets: Ints, swept: Floats, noise: float) -> Floats:
    """(s, d) σ² times the log likelihood's gradient in Lᵀ: Σ (r wᵀ − ZS)ᵀX.

    w and S are a task's posterior mean and covariance, read from `swept`, and r = y − Zw.
    """
    total = np.zeros((z.shape[1], x.shape[1]))
    _add_gradient(x, z, y, offsets, swept, noise, total)
    return total


@kernel
def _project(x: In2, directions: In2, z: Out2) -> None:
    for i in range(len(x)):
        read_ahead(x[i])
        matvec(directions, x[i], z[i])


@kernel
def _grams(columns: In2, offsets: Offsets, out: Out3) -> None:
    for a in range(len(columns)):
        for b in range(a + 1):
            for t in range(len(offsets) - 1):
                total = 0.0
                for i in range(np.uint64(offsets[t]), np.uint64(offsets[t + 1])):
                    total += columns[a, i] * columns[b, i]
                out[a, b, t] = out[b, a, t] = total


@inline
def _sweep_batch(a: Out3, count: int, noise: float, pivots: Out2, first: int, column: Out2) -> None:
    """`sweep` for the lower triangles `a` (s + 1, s + 1, count) of the tasks from `first` on.

    `column` (s + 2, count) is scratch space.
    """
    size = len(a)
    inverse = column[size]
    for k in range(size - 1):
        pivot = pivots[k, first:]
        for t in range(count):
            pivot[t] = (0.0 if a[k, k, t] < 0 else a[k, k, t]) + noise  # below 0 only by rounding
            inverse[t], a[k, k, t] = 1 / pivot[t], -1.0
        for i in range(size):
            entry = a[max(i, k), min(i, k)]
            for t in range(count):
                column[i, t], entry[t] = entry[t], entry[t] * inverse[t]
        for i in range(size):
            for j in range(i + 1):
                if i != k and j != k:
                    for t in range(count):
                        a[i, j, t] -= column[i, t] * inverse[t] * column[j, t]


@kernel
def _sweep(matrices: Out3, noise: float, pivots: Out2) -> None:
    size, _, n_tasks = matrices.shape
    batch, column = np.empty((size, size, _BATCH)), np.empty((size + 1, _BATCH))
    for first in range(0, n_tasks, _BATCH):
        count = min(_BATCH, n_tasks - first)
        for i in range(size):
            for j in range(i + 1):
                scale(batch[i, j], 1.0, matrices[i, j, first : first + count])
        _sweep_batch(batch, count, noise, pivots, first, column)
        for i in range(size):
            for j in range(size):
                scale(matrices[i, j, first:], 1.0, batch[max(i, j), min(i, j), :count])


@kernel
def _invert(matrices: In3, inverses: Out3) -> None:
    n = matrices.shape[1]
    batch, column = np.zeros((n + 1, n + 1, _BATCH)), np.empty((n + 2, _BATCH))
    pivots = np.empty((n, _BATCH))
    for first in range(0, len(matrices), _BATCH):
        given, found = matrices[first : first + _BATCH], inverses[first : first + _BATCH]
        for i in range(n):
            for j in range(i + 1):
                for t in range(len(given)):
                    batch[i, j, t] = given[t, i, j] * (_LIFT if i == j else 1.0)
        batch[n].fill(0.0)
        _sweep_batch(batch, len(given), _LEAST_PIVOT, pivots, 0, column)
        for t in range(len(given)):
            for i in range(n):
                for j in range(i + 1):
                    found[t, i, j] = found[t, j, i] = -batch[i, j, t]


@kernel
def _solve_pairs(covariances: In2, inverses: Out2, vectors: Out2, pivots: Out2) -> None:
    n, n_sets = vectors.shape
    batch, column = np.zeros((n + 1, n + 1, _BATCH)), np.empty((n + 2, _BATCH))
    for first in range(0, n_sets, _BATCH):
        count = min(_BATCH, n_sets - first)
        for i in range(n):
            scale(batch[n, i], 1.0, vectors[i, first : first + count])
            for j in range(i + 1):
                given = covariances[i * (i + 1) // 2 + j, first : first + count]
                scale(batch[i, j], _LIFT if i == j else 1.0, given)
        _sweep_batch(batch, count, _LEAST_PIVOT, pivots, first, column)
        for i in range(n):
            scale(vectors[i, first:], 1.0, batch[n, i, :count])
            for j in range(i + 1):
                scale(inverses[i * (i + 1) // 2 + j, first:], -1.0, batch[i, j, :count])


@inline
def _transform_batch(grams: In3, count: int, transform: In2, out: Out3, row: Out2) -> None:
    """The lower triangles of AGAᵀ, for `count` tasks. `row` is scratch space for a row of AG."""
    for i in range(len(grams)):
        row.fill(0.0)
        for j in range(len(grams)):
            add_rows(row[j, :count], transform[i], grams[j], 0)
        for j in range(i + 1):
            out[i, j].fill(0.0)
            add_rows(out[i, j, :count], transform[j], row, 0)


@kernel
def _sweep_transformed(
    grams: In3, transform: In2, noise: float, pivots: Out2, effects: Out2, totals: Out3
) -> None:
    size, _, n_tasks = grams.shape
    batch, column = np.zeros((size, size, _BATCH)), np.empty((size + 1, _BATCH))
    given = np.empty_like(batch)
    for first in range(0, n_tasks, _BATCH):
        count = min(_BATCH, n_tasks - first)
        for i in range(size):
            for j in range(i + 1):
                scale(given[i, j], 1.0, grams[i, j, first : first + count])
                scale(given[j, i], 1.0, given[i, j, :count])
        _transform_batch(given, count, transform, batch, column)
        _sweep_batch(batch, count, noise, pivots, first, column)
        for i in range(size - 1):
            scale(effects[i, first:], 1.0, batch[size - 1, i, :count])
        for i in range(size):
            for j in range(i + 1):
                for t in range(count):
                    totals[i, j, t] += batch[i, j, t]


@kernel
def _add_gradient(
    x: In2, z: In2, y: In1, offsets: Offsets, swept: In3, noise: float, total: Out2
) -> None:
    rank = z.shape[1]
    mean, second_moment = np.empty(rank), np.empty((rank, rank))
    factors = np.empty((rank, UNROLL))
    for t in range(len(offsets) - 1):
        # Each row x is multiplied by r w − Sz, which is y w − (wwᵀ + S)z.
        for a in range(rank):
            mean[a] = swept[a, rank, t]
            for b in range(a + 1):
                moment = mean[a] * mean[b] - noise * swept[a, b, t]
                second_moment[a, b] = second_moment[b, a] = moment
        for first in range(offsets[t], offsets[t + 1], UNROLL):
            rows = slice(first, min(first + UNROLL, offsets[t + 1]))
            read_ahead(x[rows])
            for a in range(rank):
                factor = factors[a, : rows.stop - first]
                matvec(z[rows], second_moment[a], factor)
                for i in range(len(factor)):
                    factor[i] = y[first + i] * mean[a] - factor[i]
                add_rows(total[a], factor, x[rows], 0)
