"""Products with each task's rows X_t, and each task's least squares. Tasks are not padded."""

from collections.abc import Callable

import numpy as np

from fewfit.arrays import Floats, Ints
from fewfit.kernels.blocks import blas_threads, map_blocks
from fewfit.kernels.jit import (
    In1,
    In2,
    In3,
    Offsets,
    Out1,
    Out2,
    Out3,
    dot,
    inline,
    kernel,
    read_ahead,
)
from fewfit.tasks import Tasks

# The normal equations square the condition number. So a task is solved by SVD if a pivot is below
# MIN_PIVOT times its Gram matrix's largest diagonal entry.
MIN_PIVOT = 1e-6
# A singular value below MIN_SINGULAR_VALUE times the task's largest is rounding error.
MIN_SINGULAR_VALUE = 1e-11
# Up to _BLAS_PRODUCTS multiplications for a task, loops are quicker than a call to BLAS.
_BLAS_PRODUCTS = 200


def predict(tasks: Tasks, theta: Floats) -> Floats:
    """(N,) X_t θ_t, for Θ (T, d)."""
    out = np.empty(tasks.n_rows)
    theta = np.ascontiguousarray(theta)
    map_blocks(tasks, lambda a, b: _predict(tasks.x, tasks.offsets[a : b + 1], theta[a:b], out))
    return out


def correlate(tasks: Tasks, values: Floats) -> Floats:
    """(T, d) X_tᵀ v_t, for values v (N,)."""
    out = np.zeros((tasks.n_tasks, tasks.n_features))
    map_blocks(tasks, lambda a, b: _correlate(tasks.x, tasks.offsets[a : b + 1], values, out[a:b]))
    return out


def project(tasks: Tasks, basis: Floats) -> Tasks:
    """The same tasks with rows Z = XBᵀ (N, s), for B (s, d)."""
    z = np.empty((tasks.n_rows, len(basis)))
    _map_rows(tasks, lambda rows: np.matmul(tasks.x[rows], basis.T, out=z[rows]))
    return Tasks(z, tasks.y, tasks.offsets, tasks.ids)


def task_grams(tasks: Tasks) -> Floats:
    """(T, d, d) X_tᵀX_t. Meant for projected tasks, where d is small."""
    out = np.zeros((tasks.n_tasks, tasks.n_features, tasks.n_features))

    def block(first: int, last: int) -> None:
        _task_grams(tasks.x, tasks.offsets[first : last + 1], out[first:last])

    map_blocks(tasks, block, effort=6)
    return out


def task_sums(x: Floats, offsets: Ints, values: Floats) -> Floats:
    """(T, d, S) X_tᵀV_t, for values V (N, S)."""
    out = np.zeros((len(offsets) - 1, x.shape[1], values.shape[1]))
    _task_sums(x, offsets, np.ascontiguousarray(values), out)
    return out


def task_products(x: Floats, offsets: Ints, matrices: Floats) -> Floats:
    """(N, S) X_t M_t, for each task's matrix M (T, d, S)."""
    out = np.empty((len(x), matrices.shape[2]))
    _task_products(x, offsets, np.ascontiguousarray(matrices), out)
    return out


def gram(tasks: Tasks, scale: Floats | None = None) -> Floats:
    """(d, d) XᵀX over all rows, each first multiplied by its `scale` (N,) if given."""

    def block(rows: slice) -> Floats:
        x = tasks.x[rows] if scale is None else tasks.x[rows] * scale[rows, None]
        return x.T @ x

    first, *others = _map_rows(tasks, block)
    return sum(others, first)


def least_squares_in_basis(tasks: Tasks, basis: Floats) -> Floats:
    """(T, s) the weights w_t = (X_t Bᵀ)⁺y_t, for B (s, d)."""
    return least_squares(project(tasks, basis))


def least_squares(tasks: Tasks) -> Floats:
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


def _map_rows(tasks: Tasks, work: Callable[[slice], Floats]) -> list[Floats]:
    with blas_threads(1):  # the blocks already take every core
        offsets = tasks.offsets
        return map_blocks(tasks, lambda a, b: work(slice(offsets[a], offsets[b])), effort=4)


@kernel
def _predict(x: In2, offsets: Offsets, theta: In2, out: Out1) -> None:
    for t in range(len(theta)):
        for i in range(offsets[t], offsets[t + 1]):
            read_ahead(x[i])
            out[i] = dot(x[i], theta[t])


@kernel
def _correlate(x: In2, offsets: Offsets, values: In1, out: Out2) -> None:
    for t in range(len(out)):
        for i in range(offsets[t], offsets[t + 1]):
            read_ahead(x[i])
            value = values[i]
            for j in range(x.shape[1]):
                out[t, j] += value * x[i, j]


@kernel
def _task_sums(x: In2, offsets: Offsets, values: In2, out: Out3) -> None:
    _, d, width = out.shape
    for t in range(len(out)):
        first, last = offsets[t], offsets[t + 1]
        if (last - first) * d * width > _BLAS_PRODUCTS:
            np.dot(x[first:last].T, values[first:last], out[t])
            continue
        for i in range(first, last):
            for s in range(width):
                value = values[i, s]
                for j in range(d):
                    out[t, j, s] += x[i, j] * value


@kernel
def _task_products(x: In2, offsets: Offsets, matrices: In3, out: Out2) -> None:
    _, d, width = matrices.shape
    for t in range(len(matrices)):
        first, last = offsets[t], offsets[t + 1]
        if (last - first) * d * width > _BLAS_PRODUCTS:
            np.dot(x[first:last], matrices[t], out[first:last])
            continue
        for i in range(first, last):
            for s in range(width):
                total = 0.0
                for j in range(d):
                    total += x[i, j] * matrices[t, j, s]
                out[i, s] = total


@kernel
def _task_grams(x: In2, offsets: Offsets, out: Out3) -> None:
    for t in range(len(out)):
        for i in range(offsets[t], offsets[t + 1]):
            for j in range(x.shape[1]):
                value = x[i, j]
                for k in range(x.shape[1]):
                    out[t, j, k] += value * x[i, k]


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
