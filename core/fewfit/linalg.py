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
