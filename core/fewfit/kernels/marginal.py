"""Whiten each task's rows by its covariance C = XΣXᵀ + noise, for any prior.

With C = RRᵀ, the rows R⁻¹[X r] hold all that the marginal likelihood and its derivatives need.
Whitening costs a task's rows cubed. So a long task is first *shortened*: its rows are replaced by
p + 1 others that have the same sums of squares and products, which is their Cholesky factor.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from fewfit.arrays import Floats, Ints
from fewfit.kernels.blocks import Sums, sum_blocks
from fewfit.kernels.jit import (
    In1,
    In2,
    Offsets,
    Out1,
    Out2,
    add_rows,
    dot,
    inline,
    kernel,
    read_ahead,
    scale,
)
from fewfit.model import Prior
from fewfit.tasks import Tasks

# A chunk has about _CHUNK cells of x, so that its whitened copy stays in the cache.
_CHUNK = 200_000
# When κ is fitted, a task of up to _MIN_LEVERAGE_ROWS rows is never shortened.
_MIN_LEVERAGE_ROWS = 32
# A long task's products are added up _PIECE rows at a time.
_PIECE = 256


@dataclass(frozen=True, eq=False)
class Chunk:
    """Some consecutive tasks with n rows, and r = y − Xμ.

    Attributes:
        tasks: Their place among the partition's tasks.
        whitened: (n or fewer, p + 1) R⁻¹[X r], task after task.
        scores: (T, p) g = XᵀC⁻¹r.
        log_det: Σ log det C.
        noise: (n,) Each row's noise variance.
        residual_dof: (n,) 1 − leverage for each row, or 1 in a shortened task. It is empty
            unless the noise grows with x.
    """

    tasks: slice
    whitened: Floats
    scores: Floats
    log_det: float
    noise: Floats
    residual_dof: Floats


def sum_chunks(tasks: Tasks, prior: Prior, work: Callable[[Iterator[Chunk]], Sums]) -> Sums:
    """Run `work` on the chunks of each block of tasks, and add up the tuples that it returns."""
    step = max(_CHUNK // tasks.n_features, tasks.n_features)

    def block(first: int, last: int) -> Sums:
        starts = np.arange(tasks.offsets[first], tasks.offsets[last], step)
        edges = sorted({*tasks.offsets.searchsorted(starts).tolist(), last})
        return work(_whitened(tasks, prior, a, b) for a, b in itertools.pairwise(edges))

    return sum_blocks(tasks, block, effort=12)


def shortened(tasks: Tasks) -> Tasks:
    """Tasks of at most p + 1 rows, each with the [X y]ᵀ[X y] that it had."""
    zero, noise = np.zeros(tasks.n_features), np.empty(tasks.n_rows)
    table, offsets = _table(tasks.x, tasks.y, tasks.offsets, zero, 1.0, zero, len(zero) + 1, noise)
    return Tasks(table[:, :-1], table[:, -1], offsets, tasks.ids)


def noise_terms(tasks: Tasks, chunk: Chunk, theta: Floats) -> Floats:
    """(2, 1 + p) Σ (C⁻¹r)² [1 x²] and Σ diag C⁻¹ [1 x²], given the tasks' posterior means."""
    terms = np.zeros((2, 1 + tasks.n_features))
    _add_noise_terms(*tasks.block(chunk.tasks), theta, chunk.noise, chunk.residual_dof, terms)
    return terms


def _whitened(tasks: Tasks, prior: Prior, first: int, last: int) -> Chunk:
    x, y, offsets = tasks.block(slice(first, last))
    # Shortening a task loses its rows' leverages. Fitting κ needs them, so the limit is higher.
    width = tasks.n_features + 1
    longest = max(_MIN_LEVERAGE_ROWS, 2 * width) if prior.noise_grows else width
    mean, growth = map(np.ascontiguousarray, (prior.mean, prior.noise_growth))
    noise = np.empty(len(x))
    table, kept = _table(x, y, offsets, mean, prior.noise_variance, growth, longest, noise)

    scores, pivots = np.zeros((last - first, tasks.n_features)), np.empty(len(table))
    residual_dof = np.ones(len(x) if prior.noise_grows else 0)
    z = table[:, :-1] @ prior.factor
    deviation = np.sqrt(prior.diagonal) if prior.diagonal.any() else np.empty(0)
    _whiten(table, z, deviation, kept, offsets, scores, pivots, residual_dof)
    log_det = float(np.log(pivots).sum() + np.log(noise).sum())
    return Chunk(slice(first, last), table, scores, log_det, noise, residual_dof)


@inline
def _scale_by_noise(
    x: In2, y: In1, mean: In1, base_noise: float, growth: In1, noise: Out1, out: Out2
) -> None:
    """Fill in each row's noise variance σ² + Σ κx², and its [x r] divided by the root of that."""
    for i in range(len(x)):
        read_ahead(x[i])
        variance, residual = base_noise, y[i]
        for j in range(len(mean)):
            variance += x[i, j] * x[i, j] * growth[j]
            residual -= x[i, j] * mean[j]
        noise[i], out[i, len(mean)] = variance, residual
    for i in range(len(x)):
        factor = 1 / np.sqrt(noise[i])
        scale(out[i], factor, x[i])
        out[i, len(mean)] *= factor


@inline
def _factor(gram: Out2) -> None:
    """Overwrite a Gram matrix with its upper Cholesky factor."""
    factors = np.empty(len(gram))
    for i in range(len(gram)):
        row, size = gram[i], gram[i, i]
        for k in range(i):
            factors[k], row[k] = -gram[k, i], 0.0
        add_rows(row, factors[:i], gram, i)
        # A pivot near zero means that the column depends on earlier ones, so its row is zeroed.
        scale(row, 1 / np.sqrt(row[i]) if row[i] > 1e-13 * size else 0.0, row)


@kernel
def _table(
    x: In2,
    y: In1,
    offsets: Offsets,
    mean: In1,
    base_noise: float,
    growth: In1,
    longest: int,
    noise: Out1,
) -> tuple[Floats, Ints]:
    """The rows of `_scale_by_noise`, and their offsets. Tasks above `longest` are shortened."""
    width, kept = x.shape[1] + 1, np.empty(len(offsets), np.int64)
    kept[0] = most = 0
    for t in range(len(offsets) - 1):
        size = offsets[t + 1] - offsets[t]
        kept[t + 1], most = kept[t] + (width if size > longest else size), max(most, size)
    table, piece = np.empty((kept[-1], width)), np.empty((min(most, _PIECE), width))
    for t in range(len(offsets) - 1):
        first, last, out = offsets[t], offsets[t + 1], table[kept[t] : kept[t + 1]]
        if last - first <= longest:
            _scale_by_noise(
                x[first:last], y[first:last], mean, base_noise, growth, noise[first:last], out
            )
            continue
        out.fill(0.0)
        for a in range(first, last, _PIECE):
            b = min(a + _PIECE, last)
            _scale_by_noise(x[a:b], y[a:b], mean, base_noise, growth, noise[a:b], piece)
            out += np.dot(piece[: b - a].T, piece[: b - a])
        _factor(out)
    return table, kept


@inline
def _signal_covariance(rows: In2, z: In2, deviation: In1) -> Floats:
    """X diag(ψ) Xᵀ + ZZᵀ, given √ψ."""
    root = np.empty((len(rows), len(deviation) + z.shape[1]))
    for i in range(len(rows)):
        for j in range(len(deviation)):
            root[i, j] = rows[i, j] * deviation[j]
        scale(root[i, len(deviation) :], 1.0, z[i])
    covariance: Floats = np.dot(root, root.T)
    return covariance


@kernel
def _whiten(
    table: Out2,
    z: In2,
    deviation: In1,
    kept: Offsets,
    offsets: Offsets,
    scores: Out2,
    pivots: Out1,
    residual_dof: Out1,
) -> None:
    """Gaussian elimination on [C | X r | I], for C = X diag(ψ) Xᵀ + ZZᵀ + I.

    The rows are already divided by their noise's deviation, which makes its covariance I.
    Elimination leaves [Rᵀ | R⁻¹[X r] | R⁻¹], each row multiplied by the root of its pivot.
    R⁻¹ is needed only for the diagonal of C⁻¹, which is the squared lengths of its columns.
    """
    width = table.shape[1]
    for t in range(len(scores)):
        first, last = kept[t], kept[t + 1]
        n, rows, pivot = last - first, table[first:last], pivots[first:last]
        signal = _signal_covariance(rows, z[first:last], deviation)
        leverages = len(residual_dof) > 0 and n == offsets[t + 1] - offsets[t]
        work, factors = np.zeros((n, n + width + n * leverages)), np.empty(n)
        for i in range(n):
            scale(work[i], 1.0, signal[i])
            scale(work[i, n:], 1.0, rows[i])
            if leverages:
                work[i, n + width + i] = 1.0
        for i in range(n):
            for k in range(i):
                factors[k] = -work[k, i] / pivot[k]
            add_rows(work[i, : n + width + i], factors[:i], work, i)
            pivot[i] = max(work[i, i], 0.0) + 1
        for i in range(n):
            scale(rows[i], 1 / np.sqrt(pivot[i]), work[i, n : n + width])
        add_rows(scores[t], rows[:, width - 1], rows, 0)
        for k in range(n * leverages):
            total = 0.0
            for i in range(k, n):
                total += work[i, n + width + k] ** 2 / pivot[i]
            residual_dof[offsets[t] + k] = total


@kernel
def _add_noise_terms(
    x: In2, y: In1, offsets: Offsets, theta: In2, noise: In1, residual_dof: In1, terms: Out2
) -> None:
    squares, information = terms[0, 1:], terms[1, 1:]
    for t in range(len(theta)):
        for i in range(offsets[t], offsets[t + 1]):
            square = ((y[i] - dot(x[i], theta[t])) / noise[i]) ** 2
            precision = residual_dof[i] / noise[i]
            terms[0, 0] += square
            terms[1, 0] += precision
            for j in range(x.shape[1]):
                squares[j] += square * x[i, j] ** 2
                information[j] += precision * x[i, j] ** 2
