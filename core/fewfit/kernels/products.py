"""Products with each task's rows X_t, for ragged tasks and without padding."""

from collections.abc import Callable

import numpy as np

from fewfit.arrays import Floats
from fewfit.kernels import lanes
from fewfit.kernels.blocks import blas_threads, map_blocks
from fewfit.kernels.jit import In1, In2, Offsets, Out1, Out2, Out3, kernel
from fewfit.kernels.lanes import LANES
from fewfit.kernels.rows import dot, read
from fewfit.tasks import Tasks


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


def gram(tasks: Tasks, scale: Floats | None = None) -> Floats:
    """(d, d) XᵀX over all rows, each first multiplied by its `scale` (N,) if given."""

    def block(rows: slice) -> Floats:
        x = tasks.x[rows] if scale is None else tasks.x[rows] * scale[rows, None]
        return x.T @ x

    first, *others = _map_rows(tasks, block)
    return sum(others, first)


def _map_rows(tasks: Tasks, work: Callable[[slice], Floats]) -> list[Floats]:
    with blas_threads(1):  # the blocks already take every core
        offsets = tasks.offsets
        return map_blocks(tasks, lambda a, b: work(slice(offsets[a], offsets[b])), effort=4)


@kernel
def _predict(x: In2, offsets: Offsets, theta: In2, out: Out1) -> None:
    for t in range(len(theta)):
        for i in range(offsets[t], offsets[t + 1]):
            out[i] = dot(x[i], theta[t])


@kernel
def _correlate(x: In2, offsets: Offsets, values: In1, out: Out2) -> None:
    for t in range(len(out)):
        for i in range(offsets[t], offsets[t + 1]):
            for j in range(0, x.shape[1], LANES):
                lanes.store(out[t], j, lanes.load(out[t], j) + values[i] * read(x[i], j))


@kernel
def _task_grams(x: In2, offsets: Offsets, out: Out3) -> None:
    for t in range(len(out)):
        for i in range(offsets[t], offsets[t + 1]):
            for j in range(x.shape[1]):
                value = x[i, j]
                for k in range(x.shape[1]):
                    out[t, j, k] += value * x[i, k]
