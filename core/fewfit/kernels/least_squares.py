"""Every task's own least squares."""

import numpy as np

from fewfit.arrays import Floats
from fewfit.kernels.blocks import blas_threads, map_blocks
from fewfit.kernels.jit import Out2, Out3, inline, kernel
from fewfit.kernels.products import correlate, project, task_grams
from fewfit.tasks import Tasks

# The normal equations square the condition number: a task with a smaller pivot gets an SVD.
MIN_PIVOT = 1e-6
# A direction below this share of a task's largest singular value is rounding error.
MIN_SINGULAR_VALUE = 1e-11


def in_basis(tasks: Tasks, basis: Floats) -> Floats:
    """(T, s) the weights w_t = (X_t Bᵀ)⁺y_t, for B (s, d)."""
    return solve(project(tasks, basis))


def solve(tasks: Tasks) -> Floats:
    """(T, d) X_t⁺y_t: the least squares of smallest norm."""
    if tasks.n_tasks * tasks.n_features <= tasks.n_rows:
        theta = correlate(tasks, tasks.y)
        grams = task_grams(tasks)
        map_blocks(tasks, lambda a, b: _cholesky_solve(grams[a:b], theta[a:b]), effort=6)
    else:
        theta = np.full((tasks.n_tasks, tasks.n_features), np.nan)
    unsolved = np.isnan(theta[:, 0]) | (tasks.sizes < tasks.n_features)

    def by_svd(first: int, last: int) -> None:
        left = first + np.flatnonzero(unsolved[first:last])
        for size in np.unique(tasks.sizes[left]):
            alike = left[tasks.sizes[left] == size]
            rows = tasks.offsets[alike, None] + np.arange(size)
            inverse = np.linalg.pinv(tasks.x[rows], rtol=MIN_SINGULAR_VALUE)
            theta[alike] = np.matvec(inverse, tasks.y[rows])

    with blas_threads(1):
        map_blocks(tasks, by_svd, effort=30)
    return theta


@inline
def _factor(gram: Out2) -> bool:
    """Overwrite the lower triangle with its Cholesky factor, unless a pivot is too small."""
    largest = 0.0
    for i in range(len(gram)):
        largest = max(largest, gram[i, i])
    for i in range(len(gram)):
        for j in range(i + 1):
            total = gram[i, j]
            for k in range(j):
                total -= gram[i, k] * gram[j, k]
            if j < i:
                gram[i, j] = total / gram[j, j]
            elif total > MIN_PIVOT * largest:
                gram[i, i] = np.sqrt(total)
            else:
                return False
    return True


@kernel
def _cholesky_solve(grams: Out3, rhs: Out2) -> None:
    """Overwrite each row of `rhs` with its solution, or start it with NaN if there is none."""
    size = rhs.shape[1]
    for t in range(len(rhs)):
        if not _factor(grams[t]):
            rhs[t, 0] = np.nan
            continue
        for i in range(size):
            for k in range(i):
                rhs[t, i] -= grams[t, i, k] * rhs[t, k]
            rhs[t, i] /= grams[t, i, i]
        for i in range(size - 1, -1, -1):
            for k in range(i + 1, size):
                rhs[t, i] -= grams[t, k, i] * rhs[t, k]
            rhs[t, i] /= grams[t, i, i]
