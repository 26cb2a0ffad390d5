"""Fit the mean function: its three components, and their blend for each number of rows."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fewfit.arrays import Floats
from fewfit.flexible.boosting import Bins, Boosting
from fewfit.flexible.candidate import CHOICE_SIZES, Candidate
from fewfit.flexible.families import with_dispersion
from fewfit.flexible.hyperparameters import HyperparameterFit, RandomEffects, starting_terms
from fewfit.flexible.monotone import nearest_monotone
from fewfit.flexible.sample import Sample
from fewfit.flexible.splines import Additive, Design, NormalEquations, PriorVariances, fit_walks
from fewfit.model.mean import POOLED_TREES, WITHIN, Forest, Knots, MeanFunction, additive_model
from fewfit.model.predictive import TargetTransform
from fewfit.model.propagation import Sites
from fewfit.progress import Report, part_of
from fewfit.validation.scores import Part, first_unbeaten, is_beaten

# How often the curves and the hyperparameters are fitted in turn. Sites need one round more.
ROUNDS, STEPS_A_ROUND = 2, 20
# Curves must raise the log evidence by MIN_EVIDENCE, and EVIDENCE_A_BASIS more for each of their
# bases. Each basis has a variance that is tuned to the table, and so gains a little by chance.
MIN_EVIDENCE, EVIDENCE_A_BASIS = 3.0, 0.5
# The components' weights go in quarters, and are tried from the most within tasks to the least.
BLENDS = [np.array([a, b, 4 - a - b]) / 4 for a in range(4, -1, -1) for b in range(4 - a, -1, -1)]
BLEND_SIZES = (1, 2, *CHOICE_SIZES)


class Curves(NamedTuple):
    """The additive model of one family: its `candidate`, its `fit`, and its last `equations`."""

    candidate: Candidate
    fit: Additive
    equations: NormalEquations
    sites: Sites


class FittedMean(NamedTuple):
    """The mean `function`, its `components` (3, F + 1, N), and the `candidate` about it."""

    function: MeanFunction
    components: Floats
    candidate: Candidate
    sites: Sites
    parts: list[Part]

    def values(self, size: int) -> Floats:
        """(F + 1, N) the mean function in episodes of this size."""
        return np.tensordot(self.function.blend(size - 1), self.components, 1)


def solve(equations: NormalEquations, start: PriorVariances, *, curves: bool) -> Additive:
    """The additive model, which runs the right way in each monotone column."""
    fit, sample, knots = (
        equations.solve(start, curves=curves),
        equations.sample,
        equations.design.knots,
    )
    if sample.monotone is None:
        return fit
    coefficients = nearest_monotone(fit.coefficients, knots, sample.tasks.x, sample.monotone)
    values = additive_model(sample.tasks.x, knots, coefficients).T
    return fit._replace(coefficients=coefficients, values=values)


def fit_curves(
    sample: Sample, design: Design, transform: TargetTransform, report: Report
) -> Curves:
    """The shared slopes and curves, and in turn with them, a first covariance for every fold."""
    # A lone task's own slopes would take the place of the shared ones, and then be dropped, since
    # no held-out task could reward them. Own curves would take a lumpy count's orders for drift.
    has_curves = sample.folds and not transform.family.is_lumpy
    terms = RandomEffects.CURVES if has_curves else RandomEffects.INTERCEPT
    search = HyperparameterFit.of(starting_terms(sample, transform.family, terms))
    candidate = Candidate(sample, transform, np.zeros(sample.training.shape), (0.0, 1.0), [])
    candidate, variances = (
        candidate.with_covariance(search.covariance()),
        PriorVariances.first(design),
    )
    solved = candidate.solve(sample.windows, candidate.within)
    rounds = ROUNDS + (not transform.family.is_gaussian)
    for number in range(rounds + 1):
        # Forward folds serve only the tests, which come after the last round.
        in_folds = number == rounds or not sample.is_forward
        equations = NormalEquations.of(sample, design, sample.windows, solved, in_folds=in_folds)
        fit = solve(equations, variances, curves=True)
        within = np.broadcast_to(fit.values, sample.training.shape)
        candidate, variances = candidate.with_within(within), fit.variances
        if number < rounds:
            solved = candidate.solve(sample.windows, candidate.within, solved.sites).refined(2)
            watch = part_of(report, number / rounds, (number + 1) / rounds)
            search = search.improved(candidate.residuals(solved), STEPS_A_ROUND, watch)
            candidate = with_dispersion(candidate.with_covariance(search.covariance()), solved)
            solved = candidate.solve(sample.windows, candidate.within, solved.sites).refined(2)
    candidate = replace(candidate, walks=fit_walks(sample, design.knots, fit))
    return Curves(candidate, fit, equations, solved.sites)


def fit_mean_function(curves: Curves, seed: int, report: Report) -> FittedMean:
    """Keep the curves if they earn it, boost trees on top, and blend in the pooled components."""
    candidate, fit, sample = curves.candidate, curves.fit, curves.candidate.sample
    straight = solve(curves.equations, fit.variances, curves=False)
    without, losses = candidate.with_within(straight.values).losses(), candidate.losses()
    parts = [Part.of("curves", keeps_curves(curves, straight, losses, without), without, losses)]
    if not parts[-1].used:
        candidate = replace(candidate.with_within(straight.values), walks=())
        fit, losses = straight, without

    bins = Bins.of(sample.tasks.x, sample.tasks.roles.time, sample.monotone)
    boosting = Boosting(candidate, bins, sample.windows, candidate.within, seed)
    stages, within = boosting.in_folds(CHOICE_SIZES[-1], part_of(report, 0, 0.4))
    boosted = candidate.losses(within) if stages else losses
    parts.append(
        Part.of("trees", is_beaten(losses, boosted, sample.standard_errors), losses, boosted)
    )
    within_trees, values = boosting.on_all_rows(
        stages if parts[-1].used else 0, part_of(report, 0.4, 0.5)
    )
    if parts[-1].used:
        candidate, losses = candidate.with_within(np.vstack([within[:-1], values])), boosted

    # The pooled trees start from no curve but time's: where steps matter, curves get in their way.
    pooled = fit_pooled_curves(curves, candidate, curved=parts[0].used)
    knots = curves.equations.design.knots
    start = in_time_alone(pooled, sample, knots)
    boosting = Boosting(candidate, bins, sample.single_rows, start.values, seed)
    stages, trees = boosting.in_folds(1, part_of(report, 0.5, 0.9))
    components = np.array([candidate.within, pooled.values, trees])
    blends = choose_blends(candidate, components)
    pooled_trees, components[POOLED_TREES, -1] = boosting.on_all_rows(
        stages if blends[:, POOLED_TREES].any() else 0, part_of(report, 0.9, 1)
    )

    additive = np.column_stack([own.coefficients[:, -1] for own in (fit, pooled, start)])
    if not parts[0].used:
        knots, additive = Knots.of([], [], []), additive[: 1 + sample.tasks.n_features]
    forest = Forest.of(bins.edges, [within_trees, bins.blank_trees(), pooled_trees])
    function = MeanFunction(
        sample.scaling, additive, blends, sample.logs, knots, forest, candidate.level
    )
    fitted = FittedMean(function, components, candidate, curves.sites, parts)
    # Pooling matters most with no rows, so its gain is measured there.
    without, blended = (
        candidate.test(1, means).losses() for means in (candidate.within, fitted.values(1))
    )
    parts.append(Part.of("pooled", bool((blends[:, WITHIN] < 1).any()), without, blended))
    return fitted


def keeps_curves(curved: Curves, straight: Additive, losses: Floats, without: Floats) -> bool:
    """By their evidence, unless held-out tasks clearly disagree.

    Held-out errors alone would not do: a season that the table has met once shows in no forward
    fold, and yet it will come again.
    """
    needed = MIN_EVIDENCE + EVIDENCE_A_BASIS * (len(straight.variances.bases) - 2)
    if curved.fit.log_evidence > straight.log_evidence + needed:
        return not is_beaten(losses, without, 2.0)
    return is_beaten(without, losses, 2.0)


def fit_pooled_curves(curves: Curves, candidate: Candidate, *, curved: bool) -> Additive:
    """The component POOLED_CURVES: the same additive model, with every row as a new task."""
    sample, design, fit = candidate.sample, curves.equations.design, curves.fit
    for _ in range(1 if candidate.transform.family.is_gaussian else 3):
        solved = candidate.solve(sample.single_rows, fit.values).refined(3)
        equations = NormalEquations.of(sample, design, sample.single_rows, solved)
        fit = solve(equations, curves.fit.variances, curves=curved)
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


def choose_blends(candidate: Candidate, components: Floats) -> Floats:
    """(11, 3) the weights of the components (3, F + 1, N) for a task of 0 to 10 rows."""
    chosen, standard_errors = [], candidate.sample.standard_errors
    for size in BLEND_SIZES:
        test = candidate.test(size)
        losses = [test.about(np.tensordot(blend, components, 1)).losses() for blend in BLENDS]
        # With no rows there is nothing to prefer about the component WITHIN.
        chosen.append(BLENDS[first_unbeaten(losses, standard_errors if size > 1 else 0.0)])
    if candidate.sample.weight is not None or candidate.sample.trials is not None:
        # One row may stand for many, so their number must not matter.
        return np.array([chosen[0], chosen[BLEND_SIZES.index(CHOICE_SIZES[0])]])
    sizes = np.arange(1, BLEND_SIZES[-1] + 1)
    return np.column_stack([np.interp(sizes, BLEND_SIZES, own) for own in np.transpose(chosen)])
