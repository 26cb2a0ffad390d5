"""Small dense factorisations that several methods share."""

import numpy as np

from fewfit.arrays import Floats


def orthonormal_rows(matrix: Floats) -> Floats:
    """Gram–Schmidt on the rows of (s, d), by QR. Rows that are orthonormal stay as they are."""
    q, r = np.linalg.qr(matrix.T)
    return np.ascontiguousarray((q * np.where(r.diagonal() < 0, -1.0, 1.0)).T)


def random_basis(rank: int, n_features: int, seed: int) -> Floats:
    """(rank, d) orthonormal rows, drawn uniformly."""
    # A stream apart from the simulator's, or the same seed would start a method at the truth.
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(1,)))
    return orthonormal_rows(rng.standard_normal((rank, n_features)))


def top_eigenvectors(symmetric: Floats, count: int) -> Floats:
    """(count, d) the eigenvectors with the largest eigenvalues, the largest first."""
    return np.ascontiguousarray(np.linalg.eigh(symmetric)[1].T[::-1][:count])


def principal_basis(weights: Floats, basis: Floats, rank: int) -> Floats:
    """(rank, d) the top right singular vectors of Θ = WB, for W (T, s) and any B (s, d).

    If `rank` exceeds s, the last rows are some orthonormal completion.
    """
    padded = np.zeros((max(rank, len(basis)), basis.shape[1]))
    padded[: len(basis)] = basis
    span = orthonormal_rows(padded)
    within = weights @ (basis @ span.T)
    return top_eigenvectors(within.T @ within, rank) @ span


def solve_semidefinite(matrix: Floats, rhs: Floats) -> Floats:
    """M⁻¹ rhs for a positive semidefinite M, with just enough ridge to survive a singular one."""
    ridge = 1e-12 * matrix.trace() + 1e-300
    solution: Floats = np.linalg.solve(matrix + ridge * np.eye(len(matrix)), rhs)
    return solution


def invert_triangle(lower: Floats) -> Floats:
    """NumPy inverts only general matrices. Halving leaves most of the work to quicker products."""
    size = lower.shape[-1]
    if size <= 24 and (size <= 4 or lower.size * size < 50_000):
        return np.asarray(np.linalg.inv(lower))
    half, inverse = size // 2, np.zeros(lower.shape)
    inverse[..., :half, :half] = first = invert_triangle(lower[..., :half, :half])
    inverse[..., half:, half:] = second = invert_triangle(lower[..., half:, half:])
    inverse[..., half:, :half] = -second @ (lower[..., half:, :half] @ first)
    return inverse
