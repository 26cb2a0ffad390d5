"""A score test: would a mean or a diagonal raise the likelihood by more than chance does?"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from fewfit import kernels
from fewfit.arrays import Floats
from fewfit.likelihood import full
from fewfit.model import Prior
from fewfit.tasks import Tasks

if TYPE_CHECKING:
    from fewfit.kernels.marginal import Chunk


def for_more_terms(tasks: Tasks, prior: Prior) -> tuple[Floats, float]:
    """Θ, and the largest z-score of the likelihood's gradient in μ or in ψ."""
    theta = np.empty((tasks.n_tasks, tasks.n_features))

    def add_up(chunks: "Iterator[Chunk]") -> Floats:
        sums = np.zeros((6, tasks.n_features))
        for chunk in chunks:
            theta[chunk.tasks] = full.means(prior, chunk)
            squares, weights = chunk.scores**2, chunk.scores @ prior.factor
            rows = chunk.whitened
            sums[0] += chunk.scores.sum(axis=0)
            sums[1] += squares.sum(axis=0)
            sums[2] += np.einsum("tj,tj->j", squares, squares)
            sums[3] += np.einsum("ij,ij->j", rows, rows)[:-1]
            sums[4, : weights.shape[1]] += weights.sum(axis=0)
            sums[5, : weights.shape[1]] += (weights**2).sum(axis=0)
        return sums

    g, g2, g4, h, w, w2 = np.sum(kernels.marginal.map_chunks(tasks, prior, add_up), axis=0)
    for_mean, for_diagonal = g / np.sqrt(g2 + 1e-300), (g2 - h) / np.sqrt(2 / 3 * g4 + 1e-300)
    p = tasks.n_features
    together = (for_mean @ for_mean - p) / np.sqrt(2 * p), for_diagonal.sum() / np.sqrt(p)
    return theta, max(
        *together, *np.abs(for_mean), *for_diagonal, *np.abs(w) / np.sqrt(w2 + 1e-300)
    )
