"""Fit a low-rank prior by marginal likelihood: θ = Lw, with random effects w ~ N(0, I).

The hyperparameters are the loadings L and the noise variance σ². With ŵ_t and S_t a task's
posterior mean and covariance, the optimum has Σ ŵŵᵀ = Σ (I − S). Within the span of L, L and σ²
take MacKay's fixed-point steps towards it. Across the span, L takes Fisher scoring steps.

A pass costs O(Nps). `full_rank.py` adds the other terms, at O(Np²). docs/method.md has the symbols.
"""

import math
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from fewfit.arrays import Floats
from fewfit.linalg import solve_semidefinite
from fewfit.linear.problem import Monitor, Problem
from fewfit.model import Prior
from fewfit.passes import low_rank as passes
from fewfit.passes.columns import Whitening
from fewfit.passes.low_rank import Derivatives, Posteriors
from fewfit.progress import Convergence, StopReason
from fewfit.tasks import Summary, TaskSet

# The least noise variance, as a share of the mean of y². Anything smaller is lost to rounding.
MIN_NOISE = 1e-10
# A fit stops once a step changes the deviance by less than TOLERANCE for each entry of L.
# Sampling error alone accounts for about 1.
TOLERANCE = 0.01
# The highest rank at which `fixed_basis_prior` estimates the whole of Λ.
MAX_RANK = 64

P = TypeVar("P")


@dataclass(frozen=True, eq=False)
class Estimate:
    """A fitted prior, and the loadings L (p, s) of its low-rank part."""

    prior: Prior
    loadings: Floats
    convergence: Convergence

    @property
    def basis(self) -> Floats:
        """(s, p) orthonormal rows that span L, the strongest first."""
        return np.ascontiguousarray(np.linalg.svd(self.loadings, full_matrices=False)[0].T)


@dataclass(frozen=True, eq=False)
class _Hyperparameters:
    """L (p, s), σ², and a constant to subtract from y."""

    loadings: Floats
    noise: float
    offset: float


def fixed_basis_prior(tasks: TaskSet, basis: Floats) -> Prior:
    """The prior θ ~ N(0, BᵀΛB) for B (s, p), with Λ and σ² by marginal likelihood."""
    rank, variance, zero = len(basis), target_variance(tasks.summary), np.zeros(tasks.n_features)
    if rank > min(MAX_RANK, tasks.n_tasks):
        # Λ has too many entries to learn. Signal and noise each get half of the target's variance.
        scale = variance / 2 / (passes.projected_squares(tasks, basis) / tasks.n_rows or 1.0)
        return Prior(zero, basis.T * math.sqrt(scale), zero, variance / 2, zero)

    grams, sizes = passes.sample_grams(tasks, basis.T)
    n_rows = int(sizes.sum())
    # Λ = RRᵀ for this root R. The Gram matrices under L = BᵀR follow from those under Bᵀ.
    root = _unit_root(grams[:-1, :-1].sum(axis=2) / n_rows) * math.sqrt(variance / 2 / rank)
    noise, last, transform = variance / 2, math.inf, np.eye(rank + 1)
    for _ in range(50):
        transform[:-1, :-1] = root.T
        sums = passes.transformed_posteriors(grams, transform, noise)
        deviance = sums.deviance + n_rows * math.log(noise)
        rescaling, noise = _step_within(sums, n_rows, variance)
        root = root @ rescaling
        if abs(last - deviance) < 1 + 1e-3 * n_rows:
            break
        last = deviance
    return Prior(zero, basis.T @ root, zero, noise, zero)


def maximise(problem: Problem, start: Prior, monitor: Monitor) -> Estimate:
    """Refine the factor and the noise of `start`. The result's diagonal is L's sampling error.

    μ is zero except for the intercept, which is needed because centring y shifted every task's.
    """
    tasks, white = problem.tasks, problem.whitening()
    n_rows, variance = tasks.n_rows, target_variance(tasks.summary)
    trial = accepted = proposal = _Hyperparameters(start.factor, start.noise_variance, 0.0)
    best, step_length, tolerance = math.inf, 1.0, TOLERANCE * start.factor.size
    while monitor.running:
        sums, derivatives = passes.add_up(tasks, trial.loadings, trial.noise, trial.offset)
        deviance = sums.deviance + n_rows * math.log(trial.noise)
        if abs(best - deviance) < tolerance:
            monitor.stop(StopReason.CONVERGED)
        if deviance < best + tolerance:
            best, accepted, step_length = deviance, trial, min(1.0, 2 * step_length)
            across = _step_across(white, trial.loadings, derivatives, n_rows)
            rescaling, noise = _step_within(sums, n_rows, variance)
            residual_dof = max(n_rows - sums.information.trace(), 1.0)
            offset = trial.offset + problem.intercept * derivatives.residual / residual_dof
            proposal = _Hyperparameters((trial.loadings + across) @ rescaling, noise, offset)
        else:  # the step assumes that all tasks have similar rows, and can overshoot if not
            step_length /= 4
        monitor.record_deviance(best)
        trial = between(accepted, proposal, step_length)

    mean, columns = np.zeros(tasks.n_features), white.coefficients(np.eye(white.size))
    mean[0] = trial.offset
    error = trial.noise * np.trace(np.linalg.pinv(derivatives.curvature)) * (columns**2).sum(axis=0)
    prior = Prior(mean, trial.loadings, error, trial.noise, np.zeros_like(mean))
    return Estimate(prior, trial.loadings, monitor.finish())


def between(start: P, end: P, share: float) -> P:
    """The dataclass whose every field lies this share of the way from `start` to `end`."""
    pairs = zip(vars(start).values(), vars(end).values(), strict=True)
    return type(start)(*(own + share * (other - own) for own, other in pairs))


def target_variance(summary: Summary) -> float:
    """The mean of y², or 1 if y is all zero. Starting values and bounds are relative to it."""
    return summary.mean_square or 1.0


def _step_within(sums: Posteriors, n_rows: int, variance: float) -> tuple[Floats, float]:
    """The matrix (s, s) to multiply L by, and the next σ²."""
    # `floor` is added above and below the ratio, to avoid 0 / 0 where a variance has vanished.
    floor = 1e-4 * sums.n_tasks * np.eye(len(sums.information))
    inverse_root = _power(sums.information + floor, -0.5)
    rescaling = _power(inverse_root @ (sums.score_products + floor) @ inverse_root, 0.5)
    noise = sums.squares / max(n_rows - sums.information.trace(), 1e-6)
    return rescaling, max(noise, MIN_NOISE * variance)


def _step_across(
    white: Whitening, loadings: Floats, derivatives: Derivatives, n_rows: int
) -> Floats:
    """(p, s) the Fisher scoring step of L, less its part within the span of L."""
    gradient = derivatives.gradient
    whole = white.coefficients(white.gradients(gradient))
    within = solve_semidefinite(derivatives.gram / n_rows, (gradient @ loadings).T).T @ loadings.T
    return solve_semidefinite(derivatives.curvature, whole - within).T


def _unit_root(gram: Floats) -> Floats:
    """R (s, s) with Rᵀ gram R = I, except along directions in which `gram` vanishes."""
    unit = 1 / np.sqrt(np.maximum(gram.diagonal(), 1e-20 * gram.diagonal().max() or 1.0))
    return unit[:, None] * _power(gram * unit * unit[:, None] + 1e-6 * np.eye(len(gram)), -0.5)


def _power(symmetric: Floats, exponent: float) -> Floats:
    values, vectors = np.linalg.eigh(symmetric)
    result: Floats = (vectors * np.maximum(values, 1e-12) ** exponent) @ vectors.T
    return result
