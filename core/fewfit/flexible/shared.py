"""Fit the baseline's three components, and weigh them for each number of rows."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fewfit.arrays import Floats
from fewfit.flexible.additive import Additive, NormalEquations, Strengths
from fewfit.flexible.design import Design
from fewfit.flexible.draft import CHOICE_SIZES, Draft, first_unbeaten, is_beaten
from fewfit.flexible.future import fit_futures
from fewfit.flexible.sample import Sample, Windows
from fewfit.flexible.trees import Bins, Booster, boost_folds
from fewfit.flexible.variances import OwnTerms, Search
from fewfit.model.flexible.baseline import additive_model
from fewfit.model.flexible.curves import Knots
from fewfit.model.flexible.forest import Trees
from fewfit.model.flexible.posterior import Sites
from fewfit.model.flexible.response import Response
from fewfit.progress import Progress, Report, part_of

# How often the curves and the variances are fitted in turn. Sites need one round more to settle.
ROUNDS, STEPS_A_ROUND = 2, 20
# Curves must make the table this much likelier, in log evidence, than slopes alone do. Each of
# their terms has a variance that is tuned to the table, and so gains a little by chance.
MIN_EVIDENCE, EVIDENCE_A_TERM = 3.0, 0.5
# The components' weights go in quarters, and are tried from the most within tasks to the least.
BLENDS = [np.array([a, b, 4 - a - b]) / 4 for a in range(4, -1, -1) for b in range(4 - a, -1, -1)]
BLEND_SIZES = (1, 2, *CHOICE_SIZES)


class Curves(NamedTuple):
    """The additive model of one family: its `draft`, its `fit`, and the `equations` last solved."""

    draft: Draft
    fit: Additive
    equations: NormalEquations
    sites: Sites


def fit_curves(sample: Sample, design: Design, response: Response, report: Report) -> Curves:
    """The shared slopes and curves, and in turn with them, a first covariance for every fold."""
    # A lone task's own slopes would take the place of the shared ones, and then be dropped, since
    # no held-out task could reward them.
    terms = OwnTerms.DEPARTURE if sample.folds else OwnTerms.INTERCEPT
    search = Search.of(sample, response.family, terms)
    draft = Draft(sample, response, np.zeros(sample.training.shape), (0.0, 1.0), [])
    draft, strengths = draft.with_covariance(search.covariance), Strengths.first(design)
    posterior = draft.posterior(sample.windows, draft.within)
    rounds = ROUNDS + (response.family.kind != "number")
    for number in range(rounds + 1):
        equations = NormalEquations.of(sample, design, sample.windows, posterior)
        fit = equations.solve(strengths, curves=True)
        draft, strengths = draft.with_within(fit.values), fit.strengths
        if number < rounds:
            posterior = draft.posterior(sample.windows, draft.within, posterior.sites).refined(2)
            watch = part_of(report, number / rounds, (number + 1) / rounds)
            search = search.improved(draft.observed(posterior), STEPS_A_ROUND, watch)
            draft = draft.with_covariance(search.covariance)
            posterior = draft.posterior(sample.windows, draft.within, posterior.sites).refined(2)
    draft = replace(draft, futures=fit_futures(sample, design.knots, fit))
    return Curves(draft, fit, equations, posterior.sites)


def keeps_curves(curved: Curves, straight: Additive, losses: Floats, without: Floats) -> bool:
    """By their evidence, unless held-out tasks clearly disagree.

    Held-out errors alone would not do: a season that the table has met once shows in no forward
    fold, and yet it will come again.
    """
    needed = MIN_EVIDENCE + EVIDENCE_A_TERM * (len(straight.strengths.terms) - 2)
    if curved.fit.log_evidence > straight.log_evidence + needed:
        return not is_beaten(losses, without, 2.0)
    return is_beaten(without, losses, 2.0)


def fit_pooled_curves(curves: Curves, draft: Draft, *, curved: bool) -> Additive:
    """The component POOLED_CURVES: the same additive model, with every row as a new task."""
    sample, design, fit = draft.sample, curves.equations.design, curves.fit
    for _ in range(1 if draft.response.family.kind == "number" else 3):
        posterior = draft.posterior(sample.single_rows, fit.values).refined(3)
        equations = NormalEquations.of(sample, design, sample.single_rows, posterior)
        fit = equations.solve(curves.fit.strengths, curves=curved)
    return fit


def in_time_alone(fit: Additive, sample: Sample, knots: Knots) -> Additive:
    """Only the slope and the curves of the `time`, about the same mean."""
    columns = np.append(
        np.arange(sample.tasks.n_features), knots.columns[knots.places.astype(int) // 2]
    )
    coefficients = fit.coefficients * np.append(False, columns == sample.tasks.roles.time)[:, None]
    values = additive_model(sample.tasks.x, knots, coefficients).T
    coefficients[0] = np.mean(fit.values - values, axis=1, where=sample.training)
    return fit._replace(coefficients=coefficients, values=values + coefficients[0, :, None])


@dataclass(frozen=True, eq=False)
class Boosting:
    """Trees on top of the values `start` (F + 1, N), learned from some windows of rows."""

    draft: Draft
    bins: Bins
    windows: Windows
    start: Floats
    seed: int

    def in_folds(self, size: int, report: Report) -> tuple[int, Floats]:
        """The stages that episodes of this size ask for, and the values (F + 1, N) after them.

        The last row, of the fit to all rows, is still that of `start`.
        """
        folds = range(len(self.draft.sample.folds))
        if not folds:
            return 0, self.start
        test = self.draft.test(size, self.start)

        def score(values: Floats) -> float:
            nonlocal test
            test = test.about(values)
            return float(test.log_scores().mean())

        def watch(fraction: float) -> None:
            report(Progress("trees", fraction, 0, None))

        stages, values = boost_folds([self._booster(fold) for fold in folds], score, watch)
        return stages, np.vstack([values, self.start[-1]])

    def on_all_rows(self, stages: int, report: Report) -> tuple[Trees, Floats]:
        """The trees, and the values (N,) with them."""
        if not stages:
            return self.bins.blank_trees(), self.start[-1]
        booster = self._booster(-1)
        for stage in range(stages):
            booster.add_stage()
            report(Progress("trees", (stage + 1) / stages, 0, None))
        return booster.trees(), booster.values

    def _booster(self, fold: int) -> Booster:
        windows = self.windows.only(self.draft.sample.training[fold]).without_empty()
        posterior = self.draft.posterior(windows, self.start)
        return Booster(self.bins, windows, posterior, self.start[fold], self.seed + fold + 1)


def choose_blends(draft: Draft, components: Floats) -> Floats:
    """(11, 3) the weights of the components (3, F + 1, N) for a task of 0 to 10 rows."""
    chosen, standard_errors = [], draft.sample.standard_errors
    for size in BLEND_SIZES:
        test = draft.test(size)
        losses = [test.about(np.tensordot(blend, components, 1)).losses() for blend in BLENDS]
        # With no rows there is nothing to prefer about the component WITHIN.
        chosen.append(BLENDS[first_unbeaten(losses, standard_errors if size > 1 else 0.0)])
    sizes = np.arange(1, BLEND_SIZES[-1] + 1)
    return np.column_stack([np.interp(sizes, BLEND_SIZES, own) for own in np.transpose(chosen)])
