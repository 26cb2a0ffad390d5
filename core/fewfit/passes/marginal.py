"""Passes for the marginal likelihood under any prior θ ~ N(μ, Σ).

A task has the residuals r = y − Xμ, their covariance C = XΣXᵀ + noise, and the score g = XᵀC⁻¹r,
which is the gradient of its log likelihood in μ.
"""

from collections.abc import Iterator
from operator import itemgetter
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fewfit import kernels
from fewfit.arrays import Floats
from fewfit.model import Prior
from fewfit.partitions import join
from fewfit.tasks import Tasks, TaskSet

if TYPE_CHECKING:
    from fewfit.kernels.marginal import Chunk


class Sums(NamedTuple):
    """The deviance and what its gradients need, summed over tasks.

    Attributes:
        information: H = Σ XᵀC⁻¹X (p, p), the Fisher information about μ.
        score_products: G = Σ ggᵀ (p, p). If the prior is right, its expected value is H.
        score: Σ g (p,).
        misfit: Σ rᵀC⁻¹r.
        deviance: −2 log likelihood, less the constant N log 2π.
        noise_terms: (2, 1 + p) The deviance's gradient in σ² and κ is row 1 minus row 0.
            Both are zero unless the noise grows with x.
    """

    information: Floats
    score_products: Floats
    score: Floats
    misfit: float
    deviance: float
    noise_terms: Floats


class ScoreMoments(NamedTuple):
    """Sums over tasks for the score test.

    Attributes:
        by_column: (4, p) Σ g, Σ g², Σ g⁴ and the diagonal of H.
        by_factor: (2, k) Σ Fᵀg and Σ (Fᵀg)², for the prior's factor F (p, k).
    """

    by_column: Floats
    by_factor: Floats


def add_up(tasks: TaskSet, prior: Prior) -> Sums:
    """The sums at this prior, in one pass."""
    return tasks.reduce(_sums, prior)


def shorten(tasks: TaskSet) -> TaskSet | None:
    """The tasks compressed to at most p + 1 rows each, or None if that saves under half."""
    saved = tasks.reduce(_surplus_rows)
    return tasks.transform(kernels.marginal.shortened) if saved >= tasks.n_rows / 2 else None


def add_up_shortened(short: TaskSet, n_rows: int, prior: Prior) -> Sums:
    """`add_up` from the result of `shorten`, given the original `n_rows`. κ must be zero."""
    sums = add_up(short, prior)
    left_out = (n_rows - short.n_rows) * float(np.log(prior.noise_variance))
    return sums._replace(deviance=sums.deviance + left_out)


def posterior_means(tasks: TaskSet, prior: Prior) -> Floats | None:
    """(T, p) each task's posterior mean of θ, or None if the set keeps no Θ."""
    return join(tasks.gather(_posterior_means, prior)) if tasks.keeps_theta else None


def score_moments(tasks: TaskSet, prior: Prior) -> tuple[ScoreMoments, Floats | None]:
    """The moments of the scores, and from the same pass the `posterior_means`."""
    results = tasks.map(_score_moments, prior)
    moments: ScoreMoments = results.reduce(itemgetter(0))
    return moments, join(results.gather(itemgetter(1))) if tasks.keeps_theta else None


def _surplus_rows(part: Tasks) -> int:
    return int(np.maximum(part.sizes - part.n_features - 1, 0).sum())


def _sums(part: Tasks, prior: Prior) -> Sums:
    p = part.n_features

    def block(chunks: "Iterator[Chunk]") -> Sums:
        gram, products = np.zeros((p + 1, p + 1)), np.zeros((p, p))
        noise_terms, log_det = np.zeros((2, 1 + p)), 0.0
        for chunk in chunks:
            gram += chunk.whitened.T @ chunk.whitened  # [X r]ᵀC⁻¹[X r]
            products += chunk.scores.T @ chunk.scores
            log_det += chunk.log_det
            if prior.noise_grows:
                noise_terms += kernels.marginal.noise_terms(part, chunk, _means(prior, chunk))
        misfit = gram[p, p]
        return Sums(gram[:p, :p], products, gram[p, :p], misfit, log_det + misfit, noise_terms)

    return kernels.marginal.sum_chunks(part, prior, block)


def _posterior_means(part: Tasks, prior: Prior) -> Floats:
    theta = np.empty((part.n_tasks, part.n_features))

    def block(chunks: "Iterator[Chunk]") -> tuple[()]:
        for chunk in chunks:
            theta[chunk.tasks] = _means(prior, chunk)
        return ()

    kernels.marginal.sum_chunks(part, prior, block)
    return theta


def _score_moments(part: Tasks, prior: Prior) -> tuple[ScoreMoments, Floats]:
    theta = np.empty((part.n_tasks, part.n_features))

    def block(chunks: "Iterator[Chunk]") -> ScoreMoments:
        by_column, by_factor = np.zeros((4, part.n_features)), np.zeros((2, prior.factor.shape[1]))
        for chunk in chunks:
            theta[chunk.tasks] = _means(prior, chunk)
            g, along_factor = chunk.scores, chunk.scores @ prior.factor
            by_column[0] += g.sum(axis=0)
            by_column[1:] += _squared(g), _squared(g**2), _squared(chunk.whitened)[:-1]
            by_factor += along_factor.sum(axis=0), _squared(along_factor)
        return ScoreMoments(by_column, by_factor)

    return kernels.marginal.sum_chunks(part, prior, block), theta


def _means(prior: Prior, chunk: "Chunk") -> Floats:
    """μ + Σg."""
    scores = chunk.scores
    theta: Floats = prior.mean + scores @ prior.factor @ prior.factor.T + scores * prior.diagonal
    return theta


def _squared(matrix: Floats) -> Floats:
    """Each column's sum of squares."""
    total: Floats = np.einsum("ij,ij->j", matrix, matrix)
    return total
