"""Meta-SP refined by marginal likelihood, with fixed effects μ and a diagonal ψ beside L.

On a large table it first fits the subspace alone, which is much quicker. Rao's score test then
says whether μ or ψ would fit better than chance explains. Only then is every term fitted.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from pydantic import Field

from fewfit.arrays import Floats
from fewfit.linear import full_rank, low_rank
from fewfit.linear.low_rank import Estimate, fixed_basis_prior, target_variance
from fewfit.linear.problem import Method, Monitor, Params, Problem, Solution
from fewfit.linear.pursuit import pursue
from fewfit.linear.ranks import solve_at_best_rank
from fewfit.model import Prior
from fewfit.passes.marginal import posterior_means, score_moments
from fewfit.tasks import TaskSet

# The steps of Meta-SP that give the subspace its start.
START_STEPS = 3
# The subspace is tried alone only if N is at least ROWS_PER_COLUMN times p, and if N p², the cost
# of a pass with every term, is at least COSTLY.
ROWS_PER_COLUMN, COSTLY = 10, 20_000_000
# It also needs MIN_TASKS tasks. T tasks give a z-score of at most √T, so fewer could hide a mean.
MIN_TASKS = 400
# The z-score of the score test from which μ and ψ are worth fitting.
EVIDENCE = 4.5

Fit = Callable[..., Estimate]


class LikelihoodParams(Params):
    max_iter: int = Field(200, ge=1, description="At most this many iterations for each fit.")


@dataclass(frozen=True, eq=False)
class Choice:
    """A solution, and the function `fit(problem, max_iter)` that found it."""

    solution: Solution
    fit: Fit

    @property
    def prior(self) -> Prior:
        assert self.solution.prior is not None
        return self.solution.prior

    @property
    def has_every_term(self) -> bool:
        return self.fit is _every_term

    def with_theta(self, theta: Floats | None) -> "Choice":
        return replace(self, solution=replace(self.solution, theta=theta))


def solve(problem: Problem, params: LikelihoodParams) -> Solution:
    chosen = choose(problem, params.max_iter)
    if chosen.solution.theta is not None:
        return chosen.solution
    return replace(chosen.solution, theta=posterior_means(problem.tasks, chosen.prior))


def choose(problem: Problem, max_iter: int) -> Choice:
    """The subspace alone if the score test accepts it, and otherwise every term."""
    if _may_need_only_the_subspace(problem):
        alone = _at_best_rank(_subspace_alone, problem.during(0, 0.3), max_iter)
        evidence, theta = score_test(problem.tasks, alone.prior)
        if max(evidence) < EVIDENCE:
            return alone.with_theta(theta)
        del theta
    return _at_best_rank(_every_term, problem.during(0.3, 1), max_iter)


def _may_need_only_the_subspace(problem: Problem) -> bool:
    summary = problem.tasks.summary
    n_rows, p = summary.n_rows, summary.n_features
    if summary.n_tasks < MIN_TASKS or n_rows < ROWS_PER_COLUMN * p or n_rows * p**2 < COSTLY:
        return False
    if problem.weighted:  # that fit subtracts its intercept from y
        return False
    if not problem.choose_rank:
        return True
    # Most real tables have a mean. Testing for it under a prior of pure noise saves a rank search.
    zero = np.zeros(p)
    pure_noise = Prior(zero, np.zeros((p, 0)), zero, target_variance(summary), zero)
    return score_test(problem.tasks, pure_noise)[0].for_mean < EVIDENCE


def solution_of(fit: Fit, max_iter: int, problem: Problem) -> Solution:
    """Run a fit, and give its result as a method does."""
    estimate = fit(problem, max_iter)
    return Solution(estimate.basis, convergence=estimate.convergence, prior=estimate.prior)


def _at_best_rank(fit: Fit, problem: Problem, max_iter: int) -> Choice:
    return Choice(solve_at_best_rank(partial(solution_of, fit, max_iter), problem), fit)


def _subspace_alone(problem: Problem, max_iter: int) -> Estimate:
    basis = pursue(replace(problem.during(0, 0), centred=False), START_STEPS).basis
    start = fixed_basis_prior(problem.tasks, basis)
    return low_rank.maximise(problem, start, Monitor(problem, max_iter))


def _every_term(problem: Problem, max_iter: int) -> Estimate:
    # The solver "least_squares" uses only the basis, so a varying intercept must lie in it.
    structure = replace(full_rank.by_column(problem), own_intercept=False)
    return full_rank.maximise(problem, structure, problem.rank, max_iter)


class Evidence(NamedTuple):
    """The largest z-score of the likelihood's gradient in μ, and the largest in ψ.

    Each is taken over single entries and all entries together, and for μ also along each column
    of the prior's factor.
    """

    for_mean: float
    for_diagonal: float


def score_test(tasks: TaskSet, prior: Prior) -> tuple[Evidence, Floats | None]:
    """The evidence, and the tasks' posterior means (T, p), which come from the same pass."""
    moments, theta = score_moments(tasks, prior)
    score, squares, fourths, information = moments.by_column
    mean, along_factor, p = _z(score, squares), _z(*moments.by_factor), len(score)
    # For a Gaussian score g, the variance of g² is two thirds of the mean of g⁴.
    diagonal = _z(squares - information, 2 / 3 * fourths)
    for_mean = max(*np.abs(mean), *np.abs(along_factor), (mean @ mean - p) / np.sqrt(2 * p))
    return Evidence(float(for_mean), float(max(*diagonal, diagonal.sum() / np.sqrt(p)))), theta


def _z(total: Floats, variance: Floats) -> Floats:
    return np.divide(total, np.sqrt(variance), out=np.zeros_like(total), where=variance > 0)


METHOD = Method(
    "meta_sp_ml",
    "Meta-SP refined by marginal likelihood, with a shared mean and a variance for each feature.",
    LikelihoodParams,
    solve,
    solver="posterior",
    chooses_rank=True,
)
