"""Each task's posterior under y = Zw + noise, with Z = XL and w ~ N(0, I).

Arrays hold the tasks on their last axis, so that the small systems are solved many at a time.
"""

import numpy as np

from fewfit.arrays import Floats, Ints
from fewfit.kernels import lanes
from fewfit.kernels.jit import In1, In2, In3, Offsets, Out2, Out3, inline, kernel
from fewfit.kernels.lanes import LANES
from fewfit.kernels.rows import multiply

# In multiplications. Below this size BLAS skips the packing that triples a thin product's time.
_SMALL_PRODUCT = 500_000


def project(x: Floats, loadings: Floats) -> Floats:
    """(n, s) Z = XL."""
    z = np.empty((len(x), loadings.shape[1]))
    _project(x, np.ascontiguousarray(loadings), z)
    return z


def grams(z: Floats, y: Floats, offsets: Ints) -> Floats:
    """(s + 1, s + 1, T) each task's [Z y]ᵀ[Z y]."""
    size = z.shape[1] + 1
    out = np.empty((size, size, len(offsets) - 1))
    _grams(np.vstack([z.T, y]).copy(order="C"), offsets, out)
    return out


def bordered(matrices: Floats, vectors: Floats) -> Floats:
    """(n + 1, n + 1, E) [[C, r], [rᵀ, 0]] for `sweep`, from symmetric C (E, n, n) and r (E, n)."""
    count, size = vectors.shape
    result = np.zeros((size + 1, size + 1, count))
    result[:-1, :-1], result[-1, :-1], result[:-1, -1] = matrices.T, vectors.T, vectors.T
    return result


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
    """`sweep` for each AGAᵀ, never stored: the pivots, the sum of the results, and w (s, T)."""
    size, _, count = grams.shape
    pivots, weights = np.empty((size - 1, count)), np.empty((size - 1, count))
    totals = np.zeros((size, size, LANES))
    _sweep_transformed(np.ascontiguousarray(grams), transform, noise, pivots, weights, totals)
    lower = totals.sum(axis=2)
    return pivots, lower + np.tril(lower, -1).T, weights


def gradient(x: Floats, z: Floats, y: Floats, offsets: Ints, swept: Floats, noise: float) -> Floats:
    """(s, d) σ² times the log likelihood's gradient in Lᵀ: Σ (r wᵀ − ZS)ᵀX, with r = y − Zw."""
    factors = np.empty_like(z)
    _row_factors(z, y, offsets, swept, noise, factors, np.empty((z.shape[1], z.shape[1] + 1)))
    total = np.zeros((z.shape[1], x.shape[1]))
    for rows in _pieces(len(x), total.size):
        total += factors[rows].T @ x[rows]
    return total


def _pieces(n_rows: int, cost_per_row: int) -> list[slice]:
    step = max(256, _SMALL_PRODUCT // cost_per_row)
    return [slice(start, start + step) for start in range(0, n_rows, step)]


@kernel
def _project(x: In2, loadings: In2, z: Out2) -> None:
    multiply(x, loadings, z)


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
def _sweep_lanes(a: Out3, noise: float, pivots: Out2, first: int, column: Out2) -> None:
    """`sweep` for `a` (s + 1, s + 1, LANES), the lower triangles of the tasks from `first` on."""
    size = len(a)
    for k in range(size - 1):
        pivot = lanes.positive(lanes.load(a[k, k], 0)) + noise
        lanes.store(pivots[k], first, pivot)
        lanes.store(a[k, k], 0, lanes.zeros() - 1.0)
        for i in range(size):
            lanes.store(column[i], 0, lanes.load(a[max(i, k), min(i, k)], 0))
        inverse = 1.0 / pivot
        for i in range(size):
            ratio = lanes.load(column[i], 0) * inverse
            for j in range(i + 1):
                lanes.store(a[i, j], 0, lanes.load(a[i, j], 0) - ratio * lanes.load(column[j], 0))
        for i in range(size):
            lanes.store(a[max(i, k), min(i, k)], 0, lanes.load(column[i], 0) * inverse)


@kernel
def _sweep(matrices: Out3, noise: float, pivots: Out2) -> None:
    size, _, count = matrices.shape
    some, column = np.empty((size, size, LANES)), np.empty((size, LANES))
    for t in range(0, count, LANES):
        for i in range(size):
            for j in range(i + 1):
                lanes.store(some[i, j], 0, lanes.load(matrices[i, j], t))
        _sweep_lanes(some, noise, pivots, t, column)
        for i in range(size):
            for j in range(size):
                lanes.store(matrices[i, j], t, lanes.load(some[max(i, j), min(i, j)], 0))


@inline
def _gather_lanes(grams: In3, first: int, out: Out3) -> None:
    """Copy the symmetric matrices of the tasks from `first` on, and fetch later ones ahead."""
    for i in range(len(grams)):
        for j in range(i + 1):
            lanes.prefetch(grams[i, j], first + 4 * LANES)
            lanes.store(out[i, j], 0, lanes.load(grams[i, j], first))
            lanes.store(out[j, i], 0, lanes.load(grams[i, j], first))


@kernel
def _sweep_transformed(
    grams: In3, transform: In2, noise: float, pivots: Out2, weights: Out2, totals: Out3
) -> None:
    size, _, count = grams.shape
    some, column = np.empty((size, size, LANES)), np.empty((size, LANES))
    given = np.empty_like(some)
    for t in range(0, count, LANES):
        _gather_lanes(grams, t, given)
        for i in range(size):
            for j in range(size):  # row i of AG
                total = lanes.zeros()
                for k in range(size):
                    total += transform[i, k] * lanes.load(given[j, k], 0)
                lanes.store(column[j], 0, total)
            for j in range(i + 1):
                total = lanes.zeros()
                for k in range(size):
                    total += transform[j, k] * lanes.load(column[k], 0)
                lanes.store(some[i, j], 0, total)
        _sweep_lanes(some, noise, pivots, t, column)
        for i in range(size - 1):
            lanes.store(weights[i], t, lanes.load(some[size - 1, i], 0))
        for i in range(size):
            for j in range(i + 1):
                swept = lanes.load(some[i, j, : count - t], 0)  # less any lanes without a task
                lanes.store(totals[i, j], 0, lanes.load(totals[i, j], 0) + swept)


@kernel
def _row_factors(
    z: In2, y: In1, offsets: Offsets, swept: In3, noise: float, out: Out2, moments: Out2
) -> None:
    rank = z.shape[1]
    for t in range(len(offsets) - 1):
        # r wᵀ − zᵀS = y wᵀ − zᵀ(wwᵀ + S)
        for a in range(rank):
            moments[a, rank] = swept[a, rank, t]
            for b in range(rank):
                moments[a, b] = swept[a, rank, t] * swept[b, rank, t] - noise * swept[a, b, t]
        for i in range(offsets[t], offsets[t + 1]):
            for a in range(rank):
                total = y[i] * moments[a, rank]
                for b in range(rank):
                    total -= z[i, b] * moments[a, b]
                out[i, a] = total
