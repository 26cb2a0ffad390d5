"""Fit a linear mixed model by marginal likelihood: θ ~ N(μ, A(LLᵀ + diag ψ)Aᵀ).

μ holds the fixed effects. A task's random effects θ − μ have a low-rank covariance, with loadings
L, and independent parts with prior variances ψ. A `Structure` says which of these are present.

Each iteration makes one pass (`passes/marginal.py`) and then updates all the `Hyperparameters`.
With G the sum of the scores' outer products and H the Fisher information, the log likelihood's
gradient in the covariance is (G − H) / 2. So each variance is multiplied by its part of G over its
part of H, which is MacKay's fixed-point rule. L takes a Fisher scoring step, and μ is a ridge
regression.

docs/method.md states the objective, with its hyperpriors, and how closely these steps follow it.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fewfit.arrays import Floats
from fewfit.linear.low_rank import MIN_NOISE, Estimate, between, target_variance
from fewfit.linear.problem import Monitor, Problem, once
from fewfit.model.prior import Prior, compact
from fewfit.passes.columns import MIN_MEAN_SQUARE, even_moments, gram
from fewfit.passes.marginal import Sums, add_up, add_up_shortened, shorten
from fewfit.progress import StopReason
from fewfit.tasks import Summary, TaskSet

# Added to the correlation matrix's eigenvalues, so that whitening does not blow up a rare contrast.
WHITENING_RIDGE = 0.1
# The prior degrees of freedom with which each column's ψ or κ is drawn towards the other columns'.
POOLED_DOF = 2.0
# The prior degrees of freedom of a rough guess at a variance, which keeps it above zero.
GUESS_DOF = 0.1
# The ridge on L gives each entry the prior variance ψ_j / max(rank, SHRINKAGE).
SHRINKAGE = 3
# The most iterations spent on the diagonal before L is added.
DIAGONAL_ITERATIONS = 8
# A fit stops once three steps change the objective by less than TOLERANCE for each parameter, or
# TOLERANCE_PER_ROW for each row. Sampling error alone accounts for about 1 for each parameter.
TOLERANCE, TOLERANCE_PER_ROW = 0.01, 1e-4
# A step that raises the objective by more than SETBACK for each parameter is undone. Smaller rises
# are normal, since the monitored objective leaves out every penalty but the ridge on L.
SETBACK = 0.5


@dataclass(frozen=True, eq=False)
class Structure:
    """Which terms a prior has, and the coordinates in which they are shrunk.

    Attributes:
        units: u (p,), the size of a typical coefficient of each column, up to a common factor.
            It is 0 for a constant column.
        axes: A (p, p), or its diagonal (p,). L and ψ are measured along its columns.
        intercept: Whether column 0 is the intercept, which is not pooled with the slopes.
        own_intercept: Whether there is an independent random intercept, with variance ψ_0.
            If not, the intercept varies only through L.
        own_slopes: Whether there are independent random slopes, with variances ψ_j.
        noise_grows: Whether the noise variance grows with x², by κ.
    """

    units: Floats
    axes: Floats
    intercept: bool
    own_intercept: bool = True
    own_slopes: bool = True
    noise_grows: bool = False

    @property
    def slopes(self) -> slice:
        return slice(int(self.intercept), None)

    def to_axes(self, matrix: Floats) -> Floats:
        """AᵀMA, for M (p, p)."""
        if self.axes.ndim == 1:
            return matrix * self.axes * self.axes[:, None]
        return self.axes.T @ matrix @ self.axes

    def from_axes(self, columns: Floats) -> Floats:
        """A times (p, k)."""
        return columns * self.axes[:, None] if self.axes.ndim == 1 else self.axes @ columns


@once
def by_column(problem: Problem) -> Structure:
    """A prior variance for each column, with the column scaled by √(Σx⁴ / Σx²).

    Scaled by its standard deviation, a rare level or a column with outliers gets a huge effect.
    """
    centre, _, varies = _spreads(problem)
    squares, fourths = even_moments(problem.tasks, centre)
    units = np.sqrt(np.divide(squares, fourths, out=np.zeros_like(squares), where=varies))
    units[: int(problem.intercept)] = 1.0
    return Structure(units, units, problem.intercept)


@once
def decorrelated(problem: Problem) -> Structure:
    """A prior variance for each decorrelated column, and more noise in rows far from the centre."""
    centre, deviation, varies = _spreads(problem)
    units = np.divide(1, deviation, out=np.zeros_like(deviation), where=varies)
    covariance = gram(problem.tasks) / problem.tasks.n_rows - np.outer(centre, centre)
    values, vectors = np.linalg.eigh(covariance * units * units[:, None])
    axes = units[:, None] * (vectors / np.sqrt(np.abs(values) + WHITENING_RIDGE)) @ vectors.T
    if problem.intercept:
        units[0] = axes[0, 0] = 1.0
    return Structure(units, axes, problem.intercept, noise_grows=not problem.weighted)


def _spreads(problem: Problem) -> tuple[Floats, Floats, NDArray[np.bool_]]:
    """Each column's centre (0 without an intercept), its spread about it, and whether it varies."""
    moments = problem.moments().x
    size = moments.root_mean_square
    centre, spread = moments if problem.intercept else (np.zeros_like(size), size)
    least = MIN_MEAN_SQUARE * np.maximum(size**2, min(1.0, size.max() ** 2))
    varies = spread**2 > least
    varies[: int(problem.intercept)] = False  # though weights scale it
    return centre, spread, varies


@dataclass(frozen=True, eq=False)
class Hyperparameters:
    """Everything that the iteration fits.

    Attributes:
        mean: μ (p,), the fixed effects.
        loadings: L (p, s), along the structure's axes.
        diagonal: ψ (p,), along the same axes.
        noise: σ².
        growth: κ (p,).
        mean_variance: τ, the prior variance of each slope of μ, in the structure's units.
        ridge_precision: λ (p,), the prior precision of each row of L.
    """

    mean: Floats
    loadings: Floats
    diagonal: Floats
    noise: float
    growth: Floats
    mean_variance: float
    ridge_precision: Floats

    def prior(self, structure: Structure) -> Prior:
        factor, axes = structure.from_axes(self.loadings), structure.axes
        if axes.ndim == 1:
            return Prior(self.mean, factor, self.diagonal * axes**2, self.noise, self.growth)
        factor = np.hstack([factor, axes * np.sqrt(self.diagonal)])
        return Prior(self.mean, factor, np.zeros_like(self.mean), self.noise, self.growth)

    def penalty(self) -> float:
        """The ridge on L: Σ λ_j ‖L_j‖²."""
        return float((self.ridge_precision @ self.loadings**2).sum())

    def trace_with(self, matrix: Floats) -> float:
        """tr((LLᵀ + diag ψ) M), for M (p, p)."""
        low_rank = np.vdot(self.loadings, matrix @ self.loadings)
        return float(low_rank + self.diagonal @ matrix.diagonal())


class _DiagonalFit(NamedTuple):
    """The result of fitting every term but L, and the losses on the way."""

    fitted: Hyperparameters
    sums: Sums
    converged: bool
    losses: tuple[float, ...]


def maximise(problem: Problem, structure: Structure, rank: int, max_iter: int) -> Estimate:
    """The prior of this structure that maximises the penalised marginal likelihood.

    It first fits every term but L. That gives L, of this rank, its start and its ridge.
    """
    summary, monitor = problem.tasks.summary, Monitor(problem, max_iter)
    limit = min(DIAGONAL_ITERATIONS, max_iter // 2) if rank else max_iter

    def fit_diagonal() -> _DiagonalFit:
        ended = _iterate(problem, structure, _start(summary, structure), monitor, limit)
        return _DiagonalFit(*ended, tuple(monitor.losses))

    # The first stage depends on neither the rank nor `own_intercept`, so those fits share it.
    key = _DiagonalFit, structure.axes.tobytes(), structure.own_slopes, structure.noise_grows, limit
    fitted, sums, converged, losses = problem.recall(key, fit_diagonal)
    monitor.losses[:] = losses
    if rank:
        fitted = _seed_loadings(summary, structure, fitted, sums, rank)
        fitted, sums, converged = _iterate(problem, structure, fitted, monitor, max_iter)
    if converged:
        monitor.stop(StopReason.CONVERGED)

    # μ is only an estimate, so its posterior covariance adds to that of a new task's θ.
    values, vectors = np.linalg.eigh(_mean_precision(summary, structure, fitted, sums))
    error = structure.units[:, None] * vectors / np.sqrt(np.maximum(values, 1e-14 * values[-1]))
    prior = fitted.prior(structure)
    prior = compact(replace(prior, factor=np.hstack([prior.factor, error])))
    return Estimate(prior, structure.from_axes(fitted.loadings), monitor.finish())


def _start(summary: Summary, structure: Structure) -> Hyperparameters:
    """The slopes, the intercept and the noise each start with 0.3 of the target's variance."""
    variance, p = target_variance(summary), summary.n_features
    diagonal = np.full(p, 0.3 * variance / p if structure.own_slopes else 0.0)
    growth = 0.1 * variance / p * structure.units**2 * structure.noise_grows
    if structure.intercept:
        diagonal[0], growth[0] = 0.3 * variance, 0.0
    return Hyperparameters(
        mean=np.zeros(p),
        loadings=np.zeros((p, 0)),
        diagonal=diagonal,
        noise=0.3 * variance,
        growth=growth,
        mean_variance=3 * variance / p,
        ridge_precision=np.zeros(p),
    )


def _seed_loadings(
    summary: Summary, structure: Structure, fitted: Hyperparameters, sums: Sums, rank: int
) -> Hyperparameters:
    """Start L along the directions in which more variance would raise the likelihood fastest."""
    gradient = structure.to_axes(sums.score_products - sums.information)
    diagonal = fitted.diagonal
    precision = max(rank, SHRINKAGE) / diagonal
    if structure.own_intercept:
        deviation = np.sqrt(diagonal)
        vectors = np.linalg.eigh(gradient * deviation * deviation[:, None])[1]
        loadings = 0.4 * deviation[:, None] * vectors[:, -rank:]
        return replace(fitted, loadings=loadings, ridge_precision=precision)

    # One EM step for the whole covariance, whose leading part moves into L.
    covariance = np.diag(diagonal) + gradient * diagonal * diagonal[:, None] / summary.n_tasks
    values, vectors = np.linalg.eigh(covariance)
    loadings = vectors[:, -rank:] * np.sqrt(np.abs(values[-rank:]))
    diagonal = np.maximum(diagonal - (loadings**2).sum(axis=1), 0.1 * diagonal)
    if structure.intercept:
        # L alone must now carry the intercept's variance, so that row of it is hardly shrunk.
        diagonal[0], precision[0] = 0.0, 1e-3 * precision[0]
    return replace(fitted, loadings=loadings, diagonal=diagonal, ridge_precision=precision)


def _iterate(
    problem: Problem, structure: Structure, current: Hyperparameters, monitor: Monitor, limit: int
) -> tuple[Hyperparameters, Sums, bool]:
    """The last values, their sums, and whether they settled before iteration `limit`."""
    summary, step_length = problem.tasks.summary, 1.0
    n_parameters = current.loadings.size + 2 * summary.n_features + 10
    tolerance = max(TOLERANCE * n_parameters, TOLERANCE_PER_ROW * summary.n_rows)
    sums = _add_up(problem, current.prior(structure))
    recent = [sums.deviance + current.penalty()] * 3
    proposal = _update(summary, structure, current, sums)
    for done in range(limit - len(monitor.losses)):
        trial = between(current, proposal, step_length)
        trial_sums = _add_up(problem, trial.prior(structure))
        objective = trial_sums.deviance + trial.penalty()
        if not objective <= recent[-1] + SETBACK * n_parameters:
            step_length /= 4
            monitor.record_deviance(sums.deviance)
            continue
        current, sums, recent = trial, trial_sums, [*recent[1:], objective]
        monitor.record_deviance(sums.deviance)
        if done and max(recent) - min(recent) < tolerance:
            return current, sums, True
        oscillates = recent[1] < min(recent[0], recent[2] - tolerance)
        step_length = 0.6 * step_length if oscillates else min(1.0, 1.1 * step_length)
        proposal = _update(summary, structure, current, sums)
    return current, sums, False


def _add_up(problem: Problem, prior: Prior) -> Sums:
    """One pass. With a constant noise variance, it can use a shortened copy of long tasks."""
    if prior.noise_grows or (short := _shortened(problem)) is None:
        return add_up(problem.tasks, prior)
    return add_up_shortened(short, problem.tasks.n_rows, prior)


@once
def _shortened(problem: Problem) -> TaskSet | None:
    return shorten(problem.tasks)


def _update(
    summary: Summary, structure: Structure, current: Hyperparameters, sums: Sums
) -> Hyperparameters:
    """One step of every hyperparameter, from the sums of a pass at the `current` values."""
    n_tasks, n_rows, variance = summary.n_tasks, summary.n_rows, target_variance(summary)
    mean, mean_variance, hat = _mean(summary, structure, current, sums)
    # The sums were taken at the old μ. Correct them for its move, or the noise would oscillate.
    move = mean - current.mean
    misfit = max(sums.misfit - float(move @ (2 * sums.score - sums.information @ move)), 0.0)
    correction = misfit / sums.misfit if sums.misfit else 1.0
    score_products = structure.to_axes(sums.score_products) * correction
    information = structure.to_axes(sums.information)

    # As in REML, fitting μ costs degrees of freedom, and about one task's share of H.
    squares = max(misfit - current.trace_with(score_products), 0.0)
    residual_dof = (n_rows - current.trace_with(information)) * (1 - hat.trace() / n_rows)
    information = information - structure.to_axes(sums.information @ hat) / n_tasks

    noise, growth = _noise(structure, current, sums, squares, max(residual_dof, 1e-6))
    return Hyperparameters(
        mean,
        current.loadings + _loadings_step(current, score_products, information, n_tasks),
        _diagonal(structure, current, score_products.diagonal(), information.diagonal()),
        min(max(noise, MIN_NOISE * variance), 2 * variance),
        growth,
        mean_variance,
        current.ridge_precision,
    )


def _mean(
    summary: Summary, structure: Structure, current: Hyperparameters, sums: Sums
) -> tuple[Floats, float, Floats]:
    """μ, τ, and the hat matrix Cov(μ) H (p, p), whose trace is μ's degrees of freedom."""
    units, slopes = structure.units, structure.slopes
    covariance = np.linalg.inv(_mean_precision(summary, structure, current, sums))
    mean = current.mean / np.where(units > 0, units, 1.0)
    mean += covariance @ (units * sums.score - _mean_ridge(summary, structure, current) * mean)
    hat = (covariance * units * units[:, None]) @ sums.information
    squares, dof = float(mean[slopes] @ mean[slopes]), max(hat.diagonal()[slopes].sum(), 0.0)
    variance = _mackay(current.mean_variance, squares, dof, current.noise / len(mean))
    return units * mean, variance, hat


def _mean_precision(
    summary: Summary, structure: Structure, current: Hyperparameters, sums: Sums
) -> Floats:
    """(p, p) the posterior precision of μ, in the structure's units."""
    precision = sums.information * structure.units * structure.units[:, None]
    precision += np.diag(_mean_ridge(summary, structure, current) + 1e-14 * precision.diagonal())
    return precision


def _mean_ridge(summary: Summary, structure: Structure, current: Hyperparameters) -> Floats:
    """(p,) the prior precision of μ. The intercept is hardly shrunk."""
    ridge = np.full(len(current.mean), 1 / current.mean_variance)
    ridge[: structure.slopes.start] = 0.01 / target_variance(summary)
    return ridge


def _diagonal(
    structure: Structure, current: Hyperparameters, score_squares: Floats, information: Floats
) -> Floats:
    """ψ, given the diagonals (p,) of G and H."""
    diagonal, slopes = current.diagonal.copy(), structure.slopes
    if structure.intercept and (variance := diagonal[0]):
        squares, dof = variance**2 * score_squares[0], variance * max(information[0], 0.0)
        diagonal[0] = _mackay(variance, squares, dof, current.noise)
    if diagonal[slopes].any():
        parts = diagonal[slopes], score_squares[slopes], information[slopes]
        diagonal[slopes] = _pooled_mackay(*parts, current.noise / len(diagonal))
    return diagonal


def _noise(
    structure: Structure, current: Hyperparameters, sums: Sums, squares: float, residual_dof: float
) -> tuple[float, Floats]:
    """σ² and κ, given the sum of the squared residuals, each divided by its noise variance."""
    grows = current.growth > 0
    if not grows.any():
        return current.noise * squares / residual_dof, current.growth
    # Rescale both terms of the gradient to the totals, which are corrected for fitting μ.
    variances = np.append(current.noise, current.growth)
    score_squares, information = sums.noise_terms
    score_squares = score_squares * squares / (score_squares @ variances or 1.0)
    information = information * residual_dof / (information @ variances)

    units, growth = structure.units[grows] ** 2, np.zeros_like(current.growth)
    growth[grows] = units * _pooled_mackay(
        current.growth[grows] / units,
        score_squares[1:][grows] * units,
        information[1:][grows] * units,
        guess=0.1 * current.noise / len(units),
    )
    return current.noise * score_squares[0] / information[0], growth


def _pooled_mackay(
    variances: Floats, score_squares: Floats, information: Floats, guess: float
) -> Floats:
    """MacKay's step for variances that are each drawn towards their harmonic mean."""
    ratios, dof = variances * score_squares, variances * np.maximum(information, 0.0)
    common = len(variances) / (1 / variances).sum()
    common = _mackay(common, common * ratios.sum(), dof.sum(), guess)
    result: Floats = (variances * ratios + POOLED_DOF * common) / (dof + POOLED_DOF)
    return result


def _mackay(variance: float, squares: float, dof: float, guess: float) -> float:
    """MacKay's step for one variance: the effects' squares over their degrees of freedom.

    The guess enters through its geometric mean with the variance, which prevents oscillation.
    """
    return (squares + GUESS_DOF * math.sqrt(abs(variance * guess))) / (dof + GUESS_DOF)


def _loadings_step(
    current: Hyperparameters, score_products: Floats, information: Floats, n_tasks: int
) -> Floats:
    """(p, s) the scoring step of L under its ridge, as if every task had the same share of H."""
    loadings, precision = current.loadings, current.ridge_precision
    if not loadings.size:
        return loadings
    # In this rotation of L, each column's step can be solved for alone.
    overlap = loadings.T @ (score_products + information) @ loadings / (2 * n_tasks)
    curvatures, rotation = np.linalg.eigh(overlap)
    gradient = (score_products - information) @ loadings - precision[:, None] * loadings
    ridge = np.diag(precision + 1e-13 * np.abs(information.diagonal()))
    # Adding 0.1 bounds the step of a column of L that is still near zero.
    columns = [
        np.linalg.solve((curvature + 0.1) * information + ridge, column)
        for curvature, column in zip(curvatures, (gradient @ rotation).T, strict=True)
    ]
    # Half a step, since the curvature is twice this within the span of L, and varies by task.
    result: Floats = np.transpose(columns) @ rotation.T / 2
    return result
