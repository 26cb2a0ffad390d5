"""Fit each task's random effects, and keep as many of them as held-out tasks reward."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fewfit.arrays import Floats
from fewfit.flexible.candidate import Candidate
from fewfit.flexible.hyperparameters import HyperparameterFit, RandomEffects, starting_terms
from fewfit.flexible.method import FlexibleParams, solve
from fewfit.linear.problem import Problem, Solution
from fewfit.model import Options
from fewfit.model.propagation import LeaveOneOut, Sites
from fewfit.progress import Report, part_of
from fewfit.tasks import Tasks
from fewfit.validation.scores import Part, first_unbeaten

MAX_STEPS = 40


class Form(NamedTuple):
    """A covariance to try: its random `effects`, and whether its slopes have the subspace."""

    effects: RandomEffects
    has_subspace: bool = True


# In order of preference: the simplest first. But over time tasks usually drift, and a subspace that
# was found without that in mind can mistake the drift for slopes. Lumpy counts keep the first
# order, since a few large orders look like drift by chance.
FORMS = [Form(effects) for effects in RandomEffects]
FORWARD_FORMS = [Form(RandomEffects.CURVES, has_subspace=False), *reversed(FORMS)]


class FittedTerms(NamedTuple):
    """The `candidate` with each fold's covariance, what its `parts` gained, and its `subspace`."""

    candidate: Candidate
    parts: list[Part]
    subspace: Solution


def fit_random_effects(
    candidate: Candidate, means: Floats, sites: Sites, options: Options, report: Report
) -> FittedTerms:
    """About the mean functions (F + 1, N). No fold's covariance sees the tasks that it tests."""
    sample, family = candidate.sample, candidate.transform.family
    solved = candidate.solve(sample.windows, means, sites).refined(3)
    working = _working_tasks(candidate, solved)
    subspace = _find_subspace(working, options, options.rank, part_of(report, 0, 0.2, "rank"))

    def start(form: Form, found: Solution) -> HyperparameterFit:
        directions = _directions(found) if form.has_subspace else None
        return HyperparameterFit.of(starting_terms(sample, family, form.effects, directions))

    forms = FORWARD_FORMS if sample.is_forward and not family.is_lumpy else FORMS
    fitted = {form: list(candidate.covariances) for form in forms}
    for fold, kept in enumerate(sample.untested[:-1]):
        edges = 0.2 + 0.6 * np.linspace(fold, fold + 1, len(forms) + 1) / len(sample.folds)
        waiting = part_of(report, edges[0], edges[0])
        found = _find_subspace(working.select(kept), options, len(subspace.basis), waiting)
        residuals = candidate.residuals(solved, fold)
        for number, form in enumerate(forms):
            watch = part_of(report, edges[number], edges[number + 1])
            fitted[form][fold] = (
                start(form, found).improved(residuals, MAX_STEPS, watch).covariance()
            )
    losses = {form: replace(candidate, covariances=fitted[form]).losses(means) for form in forms}
    chosen = forms[first_unbeaten(list(losses.values()), sample.standard_errors)]

    # A second round lets the sites follow the variances, and the search go on from where it ended.
    search = start(chosen, subspace)
    for watch in (part_of(report, 0.8, 0.9), part_of(report, 0.9, 1)):
        search = search.improved(candidate.residuals(solved), MAX_STEPS, watch)
        candidate = replace(candidate, covariances=[*fitted[chosen][:-1], search.covariance()])
        solved = candidate.solve(sample.windows, means, solved.sites).refined(3)
    by_effects = (
        [losses[form] for form in forms if form.effects == effects] for effects in RandomEffects
    )
    least = [min(own, key=np.sum) for own in by_effects]
    parts = [
        Part.of("own_slopes", chosen.effects >= RandomEffects.SLOPES, *least[:2]),
        Part.of("own_departure", chosen.effects >= RandomEffects.CURVES, *least[1:]),
    ]
    return FittedTerms(candidate, parts, subspace)


def _working_tasks(candidate: Candidate, solved: LeaveOneOut) -> Tasks:
    """The residuals as a linear model's tasks. Sites are weighted so that their noise is even."""
    tasks, (rows, present) = candidate.sample.tasks, candidate.sample.windows
    residual, weight = np.empty(tasks.n_rows), np.empty(tasks.n_rows)
    noise, divisor = candidate.covariances[-1].noise.variance, candidate.noise_weight(rows)
    variance = solved.sites.variance + (noise if divisor is None else noise / divisor) + 1e-12
    residual[rows[present]], weight[rows[present]] = (
        solved.residual[present],
        variance[present] ** -0.5,
    )
    weight /= np.sqrt(np.mean(weight**2))
    return Tasks(tasks.x * weight[:, None], residual * weight, tasks.offsets, tasks.ids)


def _find_subspace(tasks: Tasks, options: Options, rank: int | str, report: Report) -> Solution:
    most = min(tasks.n_tasks, tasks.n_features)
    problem = Problem(
        tasks,
        rank=min(most, rank) if isinstance(rank, int) else most,
        intercept=options.intercept,
        seed=options.seed,
        report=report,
        choose_rank=rank == "auto",
    )
    return solve(problem, FlexibleParams())


def _directions(solution: Solution) -> Floats:
    """(p, s) the principal axes of the prior within its basis, each as long as its deviation."""
    assert solution.prior is not None
    axes, lengths, _ = np.linalg.svd(solution.basis @ solution.prior.factor, full_matrices=False)
    directions: Floats = solution.basis.T @ axes * lengths
    return directions
