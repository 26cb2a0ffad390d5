"""Passes over the data under any prior, with C = XΣXᵀ + noise and g = XᵀC⁻¹(y − Xμ) for a task."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from fewfit import kernels
from fewfit.arrays import Floats
from fewfit.model import Prior
from fewfit.tasks import Tasks

if TYPE_CHECKING:
    from fewfit.kernels.marginal import Chunk


@dataclass(frozen=True, eq=False)
class Sums:
    """Over tasks: H = Σ XᵀC⁻¹X and G = Σ ggᵀ (p, p), Σ g (p,), Σ rᵀC⁻¹r, and the deviance.

    H is what the prior expects G to be. If the noise grows, `by_row` (2, 1 + p) is the like of the
    diagonals of G and H for σ² and each κ_j.
    """

    expected: Floats
    seen: Floats
    gradient: Floats
    misfit: float
    deviance: float
    by_row: Floats


def add_up(tasks: Tasks, prior: Prior) -> Sums:
    p = tasks.n_features

    def block(chunks: "Iterator[Chunk]") -> tuple[Floats, Floats, Floats, float]:
        gram, seen, by_row = np.zeros((p + 1, p + 1)), np.zeros((p, p)), np.zeros((2, 1 + p))
        log_det = 0.0
        for chunk in chunks:
            gram += chunk.whitened.T @ chunk.whitened
            seen += chunk.scores.T @ chunk.scores
            log_det += chunk.log_det
            if prior.noise_grows:
                by_row += _by_row(tasks, prior, chunk)
        return gram, seen, by_row, log_det

    gram, seen, by_row, log_det = kernels.marginal.sum_chunks(tasks, prior, block)
    return Sums(gram[:p, :p], seen, gram[p, :p], gram[p, p], log_det + gram[p, p], by_row)


def posterior_means(tasks: Tasks, prior: Prior) -> Floats:
    """(T, p) every task's θ given its own rows, as `adapt` would find it."""
    theta = np.empty((tasks.n_tasks, tasks.n_features))

    def block(chunks: "Iterator[Chunk]") -> tuple[()]:
        for chunk in chunks:
            theta[chunk.tasks] = _means(prior, chunk)
        return ()

    kernels.marginal.sum_chunks(tasks, prior, block)
    return theta


def score_test(tasks: Tasks, prior: Prior) -> tuple[Floats, float, float]:
    """`posterior_means`, and from the same pass the evidence for another μ, and for more ψ.

    Each is the largest z-score of the likelihood's gradient: in one entry, in all of them
    together, or for μ along a column of the factor.
    """
    theta = np.empty((tasks.n_tasks, tasks.n_features))

    def block(chunks: "Iterator[Chunk]") -> tuple[Floats, Floats]:
        by_column, by_factor = np.zeros((4, tasks.n_features)), np.zeros((2, prior.factor.shape[1]))
        for chunk in chunks:
            theta[chunk.tasks] = _means(prior, chunk)
            g, w, squares = chunk.scores, chunk.scores @ prior.factor, chunk.scores**2
            by_column[0] += g.sum(axis=0)
            by_column[1:] += _squared(g), _squared(squares), _squared(chunk.whitened)[:-1]
            by_factor += w.sum(axis=0), _squared(w)
        return by_column, by_factor

    (g, g2, g4, h), (w, w2) = kernels.marginal.sum_chunks(tasks, prior, block)
    # For a Gaussian g, the variance of g² is two thirds of the mean of g⁴.
    mean, diagonal, along = _z(g, g2), _z(g2 - h, 2 / 3 * g4), _z(w, w2)
    p = tasks.n_features
    for_mean = max(*np.abs(mean), *np.abs(along), (mean @ mean - p) / np.sqrt(2 * p))
    return theta, float(for_mean), float(max(*diagonal, diagonal.sum() / np.sqrt(p)))


def _by_row(tasks: Tasks, prior: Prior, chunk: "Chunk") -> Floats:
    x, theta = tasks.x[chunk.rows], np.repeat(_means(prior, chunk), tasks.sizes[chunk.tasks], 0)
    noise, residual = prior.noise(x), tasks.y[chunk.rows] - np.vecdot(x, theta)
    by_row = np.stack([(residual / noise) ** 2, chunk.slack / noise])
    return np.column_stack([by_row.sum(axis=1), by_row @ (x * x)])


def _means(prior: Prior, chunk: "Chunk") -> Floats:
    """μ + Σg."""
    scores = chunk.scores
    theta: Floats = prior.mean + scores @ prior.factor @ prior.factor.T + scores * prior.diagonal
    return theta


def _squared(matrix: Floats) -> Floats:
    """Each column's sum of squares."""
    total: Floats = np.einsum("ij,ij->j", matrix, matrix)
    return total


def _z(total: Floats, variance: Floats) -> Floats:
    return np.divide(total, np.sqrt(variance), out=np.zeros_like(total), where=variance > 0)
