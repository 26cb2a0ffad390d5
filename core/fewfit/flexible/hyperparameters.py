"""Fit the terms' hyperparameters by penalised marginal likelihood, with L-BFGS.

The rows are cut into short windows, each treated as a task. With r a window's distance from the
mean function and C its covariance, the loss is Σ ½(log det C + rᵀC⁻¹r), plus a prior on the
hyperparameters. A step multiplies a variance by exp(step), so one that starts at 0 stays there.
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import OptimizeResult, minimize

from fewfit import kernels
from fewfit.arrays import Floats, Ints
from fewfit.flexible.pairs import Pairs, covariance_and_rules
from fewfit.flexible.sample import Sample
from fewfit.model import Family
from fewfit.model.propagation import Sites
from fewfit.model.terms import JITTER, Covariance, Linear, Matern, Noise, Term
from fewfit.progress import Progress, Report

# The steps' priors, as standard deviations. A lone step has LOOSE. Steps that should be alike have
# a mean with GROUP_MEAN, and lie about it as Student's t with the scale WITHIN_GROUP, so that a few
# columns may matter far more than the rest.
LOOSE, GROUP_MEAN, WITHIN_GROUP, WITHIN_GROUP_DOF = 4.0, 3.0, 1.5, 4.0
# The fit ends once three iterations together gain less than this much log likelihood.
TOLERANCE = 0.25
# The loss of a step so long that the covariance breaks down. The line search then steps back.
BREAKDOWN = 1e12
# A lower step could round a hyperparameter to 0, and its term would then have one fewer.
LOWEST_STEP = -300.0


class RandomEffects(IntEnum):
    """What a task has of its own. Each includes those before it."""

    INTERCEPT = 0
    SLOPES = 1
    CURVES = 2


class Start(NamedTuple):
    """A term at the centre of its prior, and which of its hyperparameters should be `alike`."""

    term: Term
    alike: slice = slice(0)


def starting_terms(
    sample: Sample, family: Family, effects: RandomEffects, subspace: Floats | None = None
) -> list[Start]:
    """The terms of a task, `Linear` first and `Noise` last. `subspace` (p, s) is only rescaled."""
    usual, p, lead = family.usual_variance, sample.tasks.n_features, int(sample.scaling.intercept)
    variances = np.zeros(p + 1)
    if effects >= RandomEffects.SLOPES:
        variances[:-1], variances[-1] = 0.03 * usual / (p + 1), 0.01 * usual
    variances[:lead] = 0.2 * usual
    if subspace is None or effects < RandomEffects.SLOPES:
        subspace = np.empty((p, 0))
    linear = Linear(np.pad(subspace, ((0, 1), (0, 0))), variances)

    terms = [Start(linear, alike=slice(subspace.shape[1] + lead, -1))]
    if effects >= RandomEffects.CURVES:
        relevance, in_time = (
            np.append(np.zeros(lead), np.full(p + 1 - lead, 0.5 / p)),
            np.zeros(p + 1),
        )
        if (time := sample.tasks.roles.time) is not None:
            relevance[time] = in_time[time] = _first_length(sample, time) ** -2
        if sample.monotone is not None:  # a task's own curve could run either way
            relevance[:-1] *= sample.monotone == 0
        terms += [
            Start(Matern(0.05 * usual, relevance), alike=slice(1, None)),
            Start(Matern(0.05 * usual, relevance, smooth=True), alike=slice(1, None)),
            *([Start(Matern(0.05 * usual, in_time))] if in_time.any() else []),
        ]
    weight = sample.usual_weight(family)
    return [*terms, Start(Noise(0.2 * usual * family.has_noise * weight, floor=JITTER * weight))]


def _first_length(sample: Sample, time: int) -> float:
    """A task drifts over about 20 of its steps."""
    rows, present = sample.windows
    steps = np.diff(sample.tasks.x[rows, time])[present[:, 1:]]
    return min(1.0, 20 * float(np.median(steps[steps > 0]))) if (steps > 0).any() else 1.0


@dataclass(frozen=True, eq=False)
class Residuals:
    """Windows of rows: their `inputs` (E, n, q), and their sites less the mean function (E, n).

    `weight` (E, n) divides their noise variances.
    """

    inputs: Floats
    sites: Sites
    present: NDArray[np.bool_]
    weight: Floats | None = None

    @cached_property
    def pairs(self) -> Pairs:
        return Pairs(self.inputs)

    @cached_property
    def both_present(self) -> Floats:
        """(P, E) 1 for a pair of rows that are both present, and otherwise 0."""
        both = self.present.T[self.pairs.first] & self.present.T[self.pairs.second]
        return both.astype(float)


@dataclass(frozen=True, eq=False)
class HyperparameterFit:
    """Where some terms started, and the `steps` that their hyperparameters have taken so far."""

    starts: list[Start]
    steps: Floats

    @classmethod
    def of(cls, starts: list[Start]) -> "HyperparameterFit":
        return cls(starts, np.zeros(sum(start.term.n_hyperparameters for start in starts)))

    @cached_property
    def _places(self) -> list[Ints]:
        """Of each term's hyperparameters among the `steps`."""
        ends = np.cumsum([start.term.n_hyperparameters for start in self.starts])
        return np.split(np.arange(len(self.steps)), ends[:-1])

    def covariance(self, steps: Floats | None = None) -> Covariance:
        steps = np.maximum(self.steps if steps is None else steps, LOWEST_STEP)
        pairs = zip(self.starts, self._places, strict=True)
        linear, *others, noise = (start.term.moved(steps[own]) for start, own in pairs)
        return Covariance(linear, tuple(others), noise)

    def improved(self, data: Residuals, max_iter: int, report: Report) -> "HyperparameterFit":
        """After up to this many iterations."""
        # The noise is the best determined. Smaller units for it even out the curvature.
        units, losses = np.append(np.ones(len(self.steps) - 2), [0.25, 0.25]), []

        def objective(values: Floats) -> tuple[float, Floats]:
            loss, gradient = marginal_loss(self.covariance(values * units), data)
            penalty, pull = self.penalty(values * units)
            slope = (gradient + pull) * units
            is_sound = np.isfinite(loss + slope.sum())
            return (loss + penalty, slope) if is_sound else (BREAKDOWN, np.zeros_like(slope))

        def after_iteration(intermediate_result: "OptimizeResult[float]") -> None:
            losses.append(intermediate_result.fun)
            # As for the linear methods: the mean squared error that has the same likelihood.
            loss = np.exp(min(2 * losses[-1] / data.present.sum() - 1, 700.0))
            report(Progress("fit", len(losses) / max_iter, len(losses), float(loss)))
            if len(losses) > 3 and losses[-4] - losses[-1] < TOLERANCE:
                raise StopIteration

        result = minimize(
            objective,
            self.steps / units,
            jac=True,
            method="L-BFGS-B",
            callback=after_iteration,
            options={"maxiter": max_iter, "maxcor": 20},
        )
        return replace(self, steps=result.x * units)

    def penalty(self, steps: Floats) -> tuple[float, Floats]:
        """Minus the log prior of some steps, and its gradient."""
        pairs = zip(self.starts, self._places, strict=True)
        groups = [group for start, own in pairs if len(group := own[start.alike])]
        # The last step is that of the noise's slope, which is not a log and has a tighter prior.
        precision = np.append(np.full(len(steps) - 1, LOOSE**-2), 1.0)
        for group in groups:
            precision[group] = 0.0
        total, gradient, dof = float(precision @ steps**2) / 2, precision * steps, WITHIN_GROUP_DOF
        for group in groups:
            mean = steps[group].mean()
            apart = (steps[group] - mean) / WITHIN_GROUP
            total += (dof + 1) / 2 * np.log1p(apart**2 / dof).sum() + (mean / GROUP_MEAN) ** 2 / 2
            slope = (dof + 1) * apart / (dof + apart**2) / WITHIN_GROUP
            gradient[group] = slope - slope.mean() + mean / GROUP_MEAN**2 / len(group)
        return total, gradient


def marginal_loss(covariance: Covariance, data: Residuals) -> tuple[float, Floats]:
    """Σ ½(log det C + rᵀC⁻¹r) over the windows, and its gradient in every term's steps.

    The gradient in C is ½(C⁻¹ − C⁻¹rrᵀC⁻¹), and each term takes it on by its chain rule. At settled
    sites this is also the gradient of expectation propagation's marginal likelihood.
    """
    pairs, present, residual = data.pairs, data.present, data.sites.value * data.present
    matrix, rules = covariance_and_rules(covariance, pairs, data.weight)
    matrix *= data.both_present
    matrix[pairs.diagonal] += (data.sites.variance + ~present).T
    precision, dual, pivots = kernels.low_rank.solve_pairs(matrix, residual.T)
    loss = (np.log(pivots[present.T]).sum() + np.vdot(residual.T, dual)) / 2
    # A pair of different rows stands for two cells of C, which cancels the half.
    slope = precision - dual[pairs.first] * dual[pairs.second]
    slope[pairs.diagonal] *= present.T / 2
    return float(loss), np.concatenate([rule(slope) for rule in rules])
