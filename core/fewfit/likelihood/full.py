"""Fit θ ~ N(μ, A(LLᵀ + diag ψ)Aᵀ) by marginal likelihood, shrinking every part.

This file runs the iteration. `passes/marginal.py` is its pass over the data, `steps.py` its update,
and docs/method.md states the objective.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fewfit.likelihood import steps
from fewfit.likelihood.estimate import Estimate, between, target_variance
from fewfit.likelihood.steps import Parameters
from fewfit.likelihood.structures import Structure
from fewfit.model.prior import Prior, compact
from fewfit.passes.marginal import Sums, add_up, add_up_shortened, shorten
from fewfit.progress import StopReason
from fewfit.solving import Monitor, Problem, once
from fewfit.tasks import Summary, TaskSet

# Both are in deviance per parameter, where sampling error alone is worth 1. The fit stops once
# three steps change the objective by less than TOLERANCE. A step that raises it by more than
# SETBACK is undone; smaller rises are normal, since only the penalty on L is counted in it.
TOLERANCE, SETBACK = 0.01, 0.5
# Nor is a change in the deviance of each row worth its passes when it is smaller than this.
TOLERANCE_PER_ROW = 1e-4
# The most iterations spent on the diagonal before L joins in.
DIAGONAL_ITERATIONS = 8
# L is shrunk as if it shared the diagonal's variance among at least this many columns.
SHRINKAGE = 3


class _Diagonal(NamedTuple):
    """Where the first iterations ended, and their losses."""

    fitted: Parameters
    sums: Sums
    converged: bool
    losses: tuple[float, ...]


def maximise(problem: Problem, structure: Structure, rank: int, max_iter: int) -> Estimate:
    """Fit the diagonal first. It then seeds L, of this rank, and says how large L may grow."""
    summary, monitor = problem.tasks.summary, Monitor(problem, max_iter)
    limit = min(DIAGONAL_ITERATIONS, max_iter // 2) if rank else max_iter

    def fit_diagonal() -> _Diagonal:
        ended = _iterate(problem, structure, _start(summary, structure), monitor, limit)
        return _Diagonal(*ended, tuple(monitor.losses))

    # Every rank starts from the same diagonal, with or without a ψ of the intercept's own.
    key = _Diagonal, structure.axes.tobytes(), structure.own_slopes, structure.noise_grows, limit
    fitted, sums, converged, losses = problem.recall(key, fit_diagonal)
    monitor.losses[:] = losses
    if rank:
        fitted = _seed_loadings(summary, structure, fitted, sums, rank)
        fitted, sums, converged = _iterate(problem, structure, fitted, monitor, max_iter)
    if converged:
        monitor.stop(StopReason.CONVERGED)

    # μ is only an estimate, so its posterior covariance adds to that of a new task's θ.
    values, vectors = np.linalg.eigh(steps.mean_precision(summary, structure, fitted, sums))
    error = structure.units[:, None] * vectors / np.sqrt(np.maximum(values, 1e-14 * values[-1]))
    prior = fitted.prior(structure)
    prior = compact(replace(prior, factor=np.hstack([prior.factor, error])))
    return Estimate(prior, structure.from_axes(fitted.loadings), monitor.finish())


def _iterate(
    problem: Problem, structure: Structure, current: Parameters, monitor: Monitor, limit: int
) -> tuple[Parameters, Sums, bool]:
    """The last parameters, their sums, and whether they settled before iteration `limit`."""
    summary, step_length = problem.tasks.summary, 1.0
    n_parameters = current.loadings.size + 2 * summary.n_features + 10
    tolerance = max(TOLERANCE * n_parameters, TOLERANCE_PER_ROW * summary.n_rows)
    sums = _add_up(problem, current.prior(structure))
    recent = [sums.deviance + current.penalty()] * 3
    proposal = steps.step(summary, structure, current, sums)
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
        proposal = steps.step(summary, structure, current, sums)
    return current, sums, False


def _add_up(problem: Problem, prior: Prior) -> Sums:
    """One pass. With a constant noise, a long task counts only through a few sums of its rows."""
    if prior.noise_grows or (short := _shortened(problem)) is None:
        return add_up(problem.tasks, prior)
    return add_up_shortened(short, problem.tasks.n_rows, prior)


@once
def _shortened(problem: Problem) -> TaskSet | None:
    return shorten(problem.tasks)


def _start(summary: Summary, structure: Structure) -> Parameters:
    """The slopes, the intercept and the noise each start with 0.3 of the target's variance."""
    variance, p = target_variance(summary), summary.n_features
    diagonal = np.full(p, 0.3 * variance / p if structure.own_slopes else 0.0)
    growth = 0.1 * variance / p * structure.units**2 * structure.noise_grows
    if structure.intercept:
        diagonal[0], growth[0] = 0.3 * variance, 0.0
    return Parameters(
        mean=np.zeros(p),
        loadings=np.zeros((p, 0)),
        diagonal=diagonal,
        noise=0.3 * variance,
        growth=growth,
        mean_variance=3 * variance / p,
        ridge_precision=np.zeros(p),
    )


def _seed_loadings(
    summary: Summary, structure: Structure, fitted: Parameters, sums: Sums, rank: int
) -> Parameters:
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
