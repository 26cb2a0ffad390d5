"""Fit what each task has of its own, and keep as much of it as held-out tasks reward."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fewfit.arrays import Floats
from fewfit.flexible import method as flexible
from fewfit.flexible.draft import Draft, first_unbeaten
from fewfit.flexible.variances import OwnTerms, Search
from fewfit.linear.problem import Problem, Solution
from fewfit.model import Options
from fewfit.model.flexible.posterior import Posterior, Sites
from fewfit.progress import Report, part_of
from fewfit.tasks import Tasks

MAX_STEPS = 40


class Form(NamedTuple):
    """A covariance to try: its `terms`, and whether its slopes have the subspace."""

    terms: OwnTerms
    has_subspace: bool = True


# In order of preference: the simplest first. But over time tasks usually drift, and a subspace that
# was found without that in mind can mistake the drift for slopes.
FORMS = [Form(terms) for terms in OwnTerms]
FORWARD_FORMS = [Form(OwnTerms.DEPARTURE, has_subspace=False), *reversed(FORMS)]


class Own(NamedTuple):
    """The `draft` with each fold's covariance, and how it came about.

    `losses` are the least held-out ones under each of the OwnTerms, of which `terms` was chosen.
    """

    draft: Draft
    terms: OwnTerms
    losses: list[Floats]
    subspace: Solution


def fit_own_terms(
    draft: Draft, means: Floats, sites: Sites, options: Options, report: Report
) -> Own:
    """About the baselines `means` (F + 1, N). No fold's covariance sees the tasks that it tests."""
    sample, family = draft.sample, draft.response.family
    posterior = draft.posterior(sample.windows, means, sites).refined(3)
    working = _working_tasks(draft, posterior)
    subspace = _find_subspace(working, options, options.rank, part_of(report, 0, 0.2, "rank"))

    def start(form: Form, found: Solution) -> Search:
        return Search.of(
            sample, family, form.terms, _directions(found) if form.has_subspace else None
        )

    forms = FORWARD_FORMS if sample.is_forward else FORMS
    fitted = {form: list(draft.covariances) for form in forms}
    for fold, kept in enumerate(sample.untested[:-1]):
        edges = 0.2 + 0.6 * np.linspace(fold, fold + 1, len(forms) + 1) / len(sample.folds)
        waiting = part_of(report, edges[0], edges[0])
        found = _find_subspace(working.select(kept), options, len(subspace.basis), waiting)
        observed = draft.observed(posterior, fold)
        for number, form in enumerate(forms):
            watch = part_of(report, edges[number], edges[number + 1])
            fitted[form][fold] = start(form, found).improved(observed, MAX_STEPS, watch).covariance
    losses = {form: replace(draft, covariances=fitted[form]).losses(means) for form in forms}
    chosen = forms[first_unbeaten(list(losses.values()), sample.standard_errors)]

    # A second round lets the sites follow the variances, and the search go on from where it ended.
    search = start(chosen, subspace)
    for watch in (part_of(report, 0.8, 0.9), part_of(report, 0.9, 1)):
        search = search.improved(draft.observed(posterior), MAX_STEPS, watch)
        draft = replace(draft, covariances=[*fitted[chosen][:-1], search.covariance])
        posterior = draft.posterior(sample.windows, means, posterior.sites).refined(3)
    by_terms = ([losses[form] for form in forms if form.terms == terms] for terms in OwnTerms)
    return Own(draft, chosen.terms, [min(own, key=np.sum) for own in by_terms], subspace)


def _working_tasks(draft: Draft, posterior: Posterior) -> Tasks:
    """The residuals as a linear model's tasks. Sites are weighted so that their noise is even."""
    tasks, (rows, present) = draft.sample.tasks, draft.sample.windows
    residual, weight = np.empty(tasks.n_rows), np.empty(tasks.n_rows)
    variance = posterior.sites.variance + draft.covariances[-1].noise_variance + 1e-12
    residual[rows[present]], weight[rows[present]] = (
        posterior.residual[present],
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
    return flexible.solve(problem, flexible.FlexibleParams())


def _directions(solution: Solution) -> Floats:
    """(p, s) the principal axes of the prior within its basis, each as long as its deviation."""
    assert solution.prior is not None
    axes, lengths, _ = np.linalg.svd(solution.basis @ solution.prior.factor, full_matrices=False)
    directions: Floats = solution.basis.T @ axes * lengths
    return directions
