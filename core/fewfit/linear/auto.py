"""The default: `meta_sp_ml`, blended with other priors as far as held-out tasks favour them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from fewfit.linear import blending, full_rank, meta_sp_ml
from fewfit.linear.low_rank import Estimate
from fewfit.linear.meta_sp_ml import LikelihoodParams
from fewfit.linear.problem import Method, Problem, Solution
from fewfit.linear.ranks import fit_folds, folds_of, training_sets
from fewfit.model import Prior
from fewfit.passes.marginal import posterior_means

# The richer priors have at least this rank. Columns of L that they do not need shrink to zero.
RICH_RANK = 6


def solve(problem: Problem, params: LikelihoodParams) -> Solution:
    chosen = meta_sp_ml.choose(problem.during(0, 0.4), params.max_iter)
    chosen = chosen.with_theta(None)  # Θ is found anew below, so free its memory
    problem = replace(problem, rank=len(chosen.solution.basis), choose_rank=False)
    # Where a large table shows no sign of a mean or a diagonal, the others have nothing to add.
    fits = [chosen.fit, *(_OTHERS if chosen.has_every_term else [])]
    solvers = [partial(meta_sp_ml.solution_of, fit, params.max_iter) for fit in fits]

    edges, by_prior = np.linspace(0.4, 0.85, len(fits) + 1), []
    for k, solver in enumerate(solvers):
        searched = () if k else chosen.solution.fold_priors  # the rank search has fitted these
        part = problem.during(edges[k], edges[k + 1], "blend")
        by_prior.append(searched or fit_folds(solver, part))
    few = problem.tasks.n_tasks < max(blending.ENOUGH_TASKS, problem.tasks.n_features)
    by_fold = [list(priors) for priors in zip(*by_prior, strict=True)]
    for fitted, train in zip(by_fold, training_sets(problem), strict=True) if few else ():
        part = replace(problem.during(0.85, 0.85), tasks=train)
        fitted[:] = _hedged(part, fitted, params.max_iter)
    if by_fold:
        recipe = blending.choose_recipe(folds_of(problem), by_fold)
    else:
        recipe = blending.Recipe(np.full(len(fits), 1 / len(fits)))

    priors = {0: chosen.prior}
    for k in range(1, len(fits)):
        if recipe.weights[k]:
            part = problem.during(0.8 + 0.05 * k, 0.85 + 0.05 * k)
            priors[k] = fits[k](part, params.max_iter).prior
    if few:
        hedged = _hedged(problem.during(1, 1), [*priors.values()], params.max_iter)
        priors = dict(zip(priors, hedged, strict=True))
    prior = recipe.blend(priors)
    return replace(
        chosen.solution,
        prior=prior,
        theta=posterior_means(problem.tasks, prior),
        fold_priors=tuple(recipe.blend(dict(enumerate(fitted))) for fitted in by_fold),
    )


def _hedged(problem: Problem, priors: list[Prior], max_iter: int) -> list[Prior]:
    structure, n_tasks = full_rank.by_column(problem), problem.tasks.n_tasks
    diagonal = full_rank.maximise(problem, structure, 0, max_iter).prior
    return [
        blending.hedge(prior, diagonal, n_tasks, structure.units, problem.intercept)
        for prior in priors
    ]


def _shared_slopes(problem: Problem, max_iter: int) -> Estimate:
    """Only the intercept differs between tasks."""
    structure = replace(full_rank.by_column(problem), own_slopes=False)
    return full_rank.maximise(problem, structure, 0, max_iter)


def _rich(
    measure: Callable[[Problem], full_rank.Structure], problem: Problem, max_iter: int
) -> Estimate:
    rank = min(max(problem.rank, RICH_RANK), problem.tasks.n_features)
    return full_rank.maximise(problem, measure(problem), rank, max_iter)


_OTHERS: list[meta_sp_ml.Fit] = [
    _shared_slopes,
    partial(_rich, full_rank.by_column),
    partial(_rich, full_rank.decorrelated),
]

METHOD = Method(
    "auto",
    "The default: meta_sp_ml, blended with simpler and richer priors by their held-out error.",
    LikelihoodParams,
    solve,
    solver="posterior",
    chooses_rank=True,
    calibrates=True,
    screens=True,
    takes_groups=True,
)
