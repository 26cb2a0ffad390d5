"""Each task's posterior under y = Zw + noise, with Z = XL and w ~ N(0, I).

Arrays hold the tasks on their last axis, so that the small systems are solved many at a time.
"""

import numpy as np

from fewfit.arrays import Floats, Ints
from fewfit.kernels.jit import In1, In2, In3, Offsets, Out2, Out3, kernel

# In multiplications. Below this size BLAS skips the packing that triples a thin product's time.
_SMALL_PRODUCT = 500_000


def project(x: Floats, loadings: Floats) -> Floats:
    """(n, s) Z = XL."""
    z, loadings = np.empty((len(x), loadings.shape[1])), np.ascontiguousarray(loadings)
    for rows in _pieces(len(x), loadings.size):
        np.matmul(x[rows], loadings, out=z[rows])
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
    _sweep(matrices, noise, pivots, np.empty(matrices.shape[1:]))
    return pivots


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
def _grams(columns: In2, offsets: Offsets, out: Out3) -> None:
    for a in range(len(columns)):
        for b in range(a + 1):
            for t in range(len(offsets) - 1):
                total = 0.0
                for i in range(np.uint64(offsets[t]), np.uint64(offsets[t + 1])):
                    total += columns[a, i] * columns[b, i]
                out[a, b, t] = out[b, a, t] = total


@kernel
def _sweep(a: Out3, noise: float, pivots: Out2, ratio: Out2) -> None:
    size, _, count = a.shape
    for k in range(size - 1):
        for t in range(count):
            pivots[k, t] = max(a[k, k, t], 0.0) + noise
            a[k, k, t] = -1.0
        for i in range(size):
            for t in range(count):
                ratio[i, t] = a[k, i, t] / pivots[k, t]
        for i in range(size):
            for j in range(size if i != k else 0):
                for t in range(count):
                    a[i, j, t] -= ratio[i, t] * a[k, j, t]
        for i in range(size):
            for t in range(count):
                a[i, k, t] = a[k, i, t] = ratio[i, t]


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
