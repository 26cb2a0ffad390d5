"""Passes under a low-rank prior: θ = Lw, with loadings L (p, s) and random effects w ~ N(0, I).

With Z = XL, a task's rows give its w the posterior mean ŵ and the posterior covariance S.
"""

from typing import NamedTuple

import numpy as np

from fewfit import kernels
from fewfit.arrays import Floats, Ints
from fewfit.partitions import join
from fewfit.passes.sampling import draws
from fewfit.tasks import Tasks, TaskSet

# `sample_grams` keeps at most about MAX_CELLS floats.
MAX_CELLS = 2_000_000


class Posteriors(NamedTuple):
    """Sums over the posteriors of some tasks.

    Attributes:
        n_tasks: How many there are.
        score_products: Σ ŵŵᵀ (s, s), which is LᵀGL in the terms of `passes.marginal`.
        information: Σ (I − S) (s, s), which is LᵀHL.
        squares: Σ ‖y − Zŵ‖².
        deviance: The deviance, less N log σ².
    """

    n_tasks: int
    score_products: Floats
    information: Floats
    squares: float
    deviance: float


class Derivatives(NamedTuple):
    """What a step of L and of the offset needs, summed over tasks.

    Attributes:
        gradient: (s, p) σ² times the gradient of the log likelihood in Lᵀ.
        curvature: (s, s) σ² times the Fisher information about L, along a whitened column of x.
        gram: (s, s) ZᵀZ.
        residual: Σ (y − Zŵ).
    """

    gradient: Floats
    curvature: Floats
    gram: Floats
    residual: float


class Grams(NamedTuple):
    """Some tasks' `matrices` [Z y]ᵀ[Z y] (s + 1, s + 1, T), and their `sizes` (T,) in rows."""

    matrices: Floats
    sizes: Ints


def add_up(
    tasks: TaskSet, loadings: Floats, noise: float, offset: float
) -> tuple[Posteriors, Derivatives]:
    """The sums at L and the noise variance σ², for the targets y − offset."""
    return tasks.reduce(_sums, loadings, noise, offset)


def sample_grams(tasks: TaskSet, loadings: Floats) -> Grams:
    """The Gram matrices of all tasks, or of about as many as fit in MAX_CELLS."""
    share = MAX_CELLS / (tasks.n_tasks * (loadings.shape[1] + 1) ** 2)
    matrices, sizes = zip(*tasks.gather(_grams, loadings, share), strict=True)
    return Grams(join(matrices, axis=2), np.concatenate(sizes))


def coefficients_in_basis(tasks: TaskSet, basis: Floats) -> Floats:
    """(T, p) each task's least squares within a subspace: θ_t = Bᵀ(X_t Bᵀ)⁺y_t, for B (s, p)."""
    return join(tasks.gather(kernels.products.least_squares_in_basis, basis)) @ basis


def projected_squares(tasks: TaskSet, basis: Floats) -> float:
    """‖XBᵀ‖², for B (s, p)."""
    return tasks.reduce(_projected_squares, basis)


def posteriors(grams: Floats, noise: float) -> Posteriors:
    """The sums for tasks with these Gram matrices (s + 1, s + 1, T), which are swept in place."""
    pivots, effects = kernels.low_rank.sweep(grams, noise), grams[-1, :-1]
    return _posteriors(pivots, grams.sum(axis=2), effects, noise)


def transformed_posteriors(grams: Floats, transform: Floats, noise: float) -> Posteriors:
    """The sums for the Gram matrices AGAᵀ, given A (s + 1, s + 1). Those given stay as they are."""
    return _posteriors(*kernels.low_rank.sweep_transformed(grams, transform, noise), noise)


def _posteriors(pivots: Floats, total: Floats, effects: Floats, noise: float) -> Posteriors:
    n_tasks, products = effects.shape[1], effects @ effects.T
    log_det = np.log(pivots / noise).sum()
    information = n_tasks * np.eye(len(products)) + noise * total[:-1, :-1]
    scaled_misfit = total[-1, -1]  # σ² Σ yᵀC⁻¹y
    squares, deviance = scaled_misfit - noise * products.trace(), log_det + scaled_misfit / noise
    return Posteriors(n_tasks, products, information, squares, deviance)


def _sums(
    part: Tasks, loadings: Floats, noise: float, offset: float
) -> tuple[Posteriors, Derivatives]:
    def block(first: int, last: int) -> tuple[Posteriors, Derivatives]:
        x, y, offsets = part.block(slice(first, last))
        z, y = kernels.low_rank.project(x, loadings), y - offset
        swept = kernels.low_rank.grams(z, y, offsets)
        sums, effects = posteriors(swept, noise), swept[-1, :-1]
        # A task's information about L is proportional to its residual degrees of freedom.
        residual_dof = np.diff(offsets) - len(effects) - noise * swept[:-1, :-1].trace()
        return sums, Derivatives(
            gradient=kernels.low_rank.gradient(x, z, y, offsets, swept, noise),
            curvature=(effects * residual_dof) @ effects.T,
            gram=z.T @ z,
            residual=y.sum() - np.vdot(np.add.reduceat(z, offsets[:-1]), effects.T),
        )

    return kernels.blocks.sum_blocks(part, block, effort=4)


def _grams(part: Tasks, loadings: Floats, share: float) -> Grams:
    kept = draws(part.ids) < share if share < 1 else np.ones(part.n_tasks, dtype=bool)

    def block(first: int, last: int) -> Floats:
        x, y, offsets = part.block(slice(first, last))
        matrices = kernels.low_rank.grams(kernels.low_rank.project(x, loadings), y, offsets)
        return matrices if share >= 1 else matrices.compress(kept[first:last], axis=2)

    with kernels.blocks.blas_threads(1):
        return Grams(join(kernels.blocks.map_blocks(part, block), axis=2), part.sizes[kept])


def _projected_squares(part: Tasks, basis: Floats) -> float:
    z = kernels.products.project(part, basis).x
    return float(np.vdot(z, z))
