"""Fit a `Covariance` by penalised marginal likelihood, with L-BFGS on the logs of its variances."""

import itertools
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import OptimizeResult, minimize

from fewfit import kernels
from fewfit.arrays import Floats, Ints
from fewfit.flexible.sample import Sample
from fewfit.model import Family
from fewfit.model.flexible.covariance import Covariance, distances, noise_level
from fewfit.model.flexible.posterior import Sites, diagonal_of, with_sites
from fewfit.progress import Progress, Report

# The latent variance that each family usually has to explain.
USUAL_VARIANCE = {"number": 1.0, "binary": 2.0, "count": 0.5}
# The priors of the logs: standard deviations about their start, and about their group's mean.
LOOSE, GROUP_MEAN, WITHIN_GROUP = 4.0, 3.0, 1.5
# Within a group the prior is Student's t, so that a few columns may matter far more than the rest.
WITHIN_GROUP_DOF = 4.0
# The search ends once three steps together gain less than this much log likelihood.
TOLERANCE = 0.25
# The loss of a step so long that the covariance breaks down. The line search then steps back.
BREAKDOWN = 1e12


class OwnTerms(IntEnum):
    """What a task has of its own. Each includes those before it."""

    INTERCEPT = 0
    SLOPES = 1
    DEPARTURE = 2


class Parameters(NamedTuple):
    """The logs of a `Covariance`'s variances, and its `noise_slope`. −∞ leaves a term out.

    `subspace` (s,) scales the squares of given directions. `noise` (2,) is the log of the variance,
    and the slope. The others are named as in `Covariance`.
    """

    subspace: Floats
    diagonal: Floats
    amplitudes: Floats
    weights: Floats
    noise: Floats

    def flat(self) -> Floats:
        return np.concatenate([part.ravel() for part in self])

    def like(self, flat: Floats) -> "Parameters":
        ends = itertools.accumulate(part.size for part in self)
        parts = zip(self, ends, strict=True)
        return Parameters._make(flat[end - old.size : end].reshape(old.shape) for old, end in parts)


class Observed(NamedTuple):
    """Windows of rows: their `inputs` (E, n, q), and their sites less the baseline (E, n)."""

    inputs: Floats
    sites: Sites
    present: NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Search:
    """A form of covariance, the centre of its prior, and the parameters found so far.

    Attributes:
        directions: (q, s) The subspace, which is only scaled here.
        groups: Places among the flat parameters that are expected to be alike: the variances of
            the slopes, and the weights of each kernel.
        start: The centre of the prior.
        found: The flat parameters.
    """

    directions: Floats
    groups: list[Ints]
    start: Parameters
    found: Floats

    @classmethod
    def of(
        cls, sample: Sample, family: Family, terms: OwnTerms, directions: Floats | None = None
    ) -> "Search":
        tasks, usual = sample.tasks, USUAL_VARIANCE[family.kind]
        q, lead = tasks.n_features + 1, int(sample.scaling.intercept)
        if directions is None or terms < OwnTerms.SLOPES:
            directions = np.empty((q - 1, 0))
        diagonal = np.zeros(q)
        if terms >= OwnTerms.SLOPES:
            diagonal[:-1], diagonal[-1] = 0.03 * usual / q, 0.01 * usual
        diagonal[:lead] = 0.2 * usual
        weights = _first_weights(sample) if terms >= OwnTerms.DEPARTURE else np.empty((0, q))
        # Noise in a yes/no target's latent value could not be told from a change of scale.
        noise = [-np.inf, 0.0] if family.kind == "binary" else [np.log(0.2 * usual), 0.0]
        with np.errstate(divide="ignore"):
            logs = np.log(diagonal), np.full(len(weights), np.log(0.05 * usual)), np.log(weights)
        start = Parameters(np.zeros(directions.shape[1]), *logs, np.array(noise))

        places = start.like(np.arange(float(start.flat().size)))
        alike = [places.diagonal[lead:-1], *places.weights[:2, lead:]]
        groups = [group.astype(np.int64) for group in alike if len(group)]
        return cls(np.pad(directions, ((0, 1), (0, 0))), groups, start, start.flat())

    @cached_property
    def covariance(self) -> Covariance:
        subspace, diagonal, amplitudes, weights, noise = self.start.like(self.found)
        smoothness = (np.arange(len(weights)) == 1).astype(float)
        variances = np.exp(diagonal), np.exp(amplitudes), np.exp(weights)
        factor = self.directions * np.exp(subspace / 2)
        return Covariance(factor, *variances, smoothness, float(np.exp(noise[0])), float(noise[1]))

    def improved(self, data: Observed, max_iter: int, report: Report) -> "Search":
        """After up to this many steps."""
        free, losses = np.isfinite(self.found), []
        # The noise is the best determined. Smaller units for it even out the curvature.
        units = np.append(np.ones(len(free) - 2), [0.25, 0.25])[free]

        def at(values: Floats) -> "Search":
            found = self.found.copy()
            found[free] = values * units
            return replace(self, found=found)

        def objective(values: Floats) -> tuple[float, Floats]:
            here = at(values)
            (loss, gradient), (penalty, pull) = log_loss(here.covariance, data), here.penalty()
            slope = (gradient.flat() + pull)[free] * units
            is_sound = np.isfinite(loss + slope.sum())
            return (loss + penalty, slope) if is_sound else (BREAKDOWN, np.zeros_like(slope))

        def after_step(intermediate_result: "OptimizeResult[float]") -> None:
            losses.append(intermediate_result.fun)
            # As for the linear methods: the mean squared error that has the same likelihood.
            loss = np.exp(min(2 * losses[-1] / data.present.sum() - 1, 700.0))
            report(Progress("fit", len(losses) / max_iter, len(losses), float(loss)))
            if len(losses) > 3 and losses[-4] - losses[-1] < TOLERANCE:
                raise StopIteration

        result = minimize(
            objective,
            self.found[free] / units,
            jac=True,
            method="L-BFGS-B",
            callback=after_step,
            options={"maxiter": max_iter, "maxcor": 20},
        )
        return at(result.x)

    def penalty(self) -> tuple[float, Floats]:
        """Minus the log prior of the flat parameters, and its gradient."""
        free = np.isfinite(self.found)
        moves = np.subtract(self.found, self.start.flat(), out=0.0 * free, where=free)
        # The last parameter is the noise's slope, which is not a log and has a tighter prior.
        precision = np.append(np.full(len(moves) - 1, LOOSE**-2), 1.0)
        for group in self.groups:
            precision[group] = 0.0
        total, gradient, dof = float(precision @ moves**2) / 2, precision * moves, WITHIN_GROUP_DOF
        for group in self.groups:
            mean = moves[group].mean()
            apart = (moves[group] - mean) / WITHIN_GROUP
            total += (dof + 1) / 2 * np.log1p(apart**2 / dof).sum() + (mean / GROUP_MEAN) ** 2 / 2
            slope = (dof + 1) * apart / (dof + apart**2) / WITHIN_GROUP
            gradient[group] = slope - slope.mean() + mean / GROUP_MEAN**2 / len(group)
        return total, gradient


def log_loss(covariance: Covariance, data: Observed) -> tuple[float, Parameters]:
    """Σ ½(log det C + rᵀC⁻¹r) over the windows, and its gradient in the `Parameters`.

    The gradient in C is G = ½(C⁻¹ − C⁻¹rrᵀC⁻¹), and each parameter's is Σ G ∘ ∂C. At settled
    sites this is also the gradient of expectation propagation's marginal likelihood.
    """
    rows, sites, present = data
    stretched = covariance.stretched(rows, rows)
    distance = distances(stretched, stretched)
    diagonal_of(distance)[:] = 0.0
    terms = covariance.kernels(distance)
    matrix = covariance.times(rows) @ rows.mT + terms.sum(axis=0)
    diagonal_of(matrix)[:] = covariance.variance(rows)
    residual = sites.value * present
    precision, dual, pivots = _solve(with_sites(matrix, sites, present), residual)
    loss = (np.log(pivots[present]).sum() + np.vdot(residual, dual)) / 2
    g = (precision - dual[..., None] * dual[..., None, :]) * (present[..., None] / 2)

    g_rows, in_noise = g @ rows, diagonal_of(g) * covariance.noise(rows)
    # −2 ∂k/∂r² is k / r for a rough kernel, and k / (1 + r) for a smooth one.
    h = g * terms / (distance + (covariance.smoothness[:, None, None, None] + 1e-7))
    diagonal_of(h)[:] = 0.0
    spread = h @ stretched - h.sum(axis=-1, keepdims=True) * stretched
    return float(loss), Parameters(
        subspace=np.einsum("enk,enk->k", g_rows @ covariance.factor, rows @ covariance.factor),
        diagonal=np.einsum("enj,enj->j", g_rows, rows) * covariance.diagonal,
        amplitudes=terms.reshape(len(terms), g.size) @ g.ravel(),
        weights=np.einsum("genj,genj->gj", stretched, spread),
        noise=np.array([in_noise.sum(), np.vdot(in_noise, noise_level(rows))]),
    )


def _solve(matrix: Floats, residual: Floats) -> tuple[Floats, Floats, Floats]:
    """C⁻¹ (E, n, n), C⁻¹r (E, n), and the pivots (E, n), whose product is det C."""
    swept = kernels.low_rank.bordered(matrix, residual)
    pivots = kernels.low_rank.sweep(swept, 0.0)
    return np.negative(swept[:-1, :-1].T, order="C"), swept[-1, :-1].T, pivots.T


def _first_weights(sample: Sample) -> Floats:
    """(G, q) for a rough and a smooth kernel in all columns, and with a time, a drift in that."""
    tasks = sample.tasks
    weights = np.full((2, tasks.n_features + 1), 0.5 / tasks.n_features)
    weights[:, : int(sample.scaling.intercept)] = 0.0
    if (time := tasks.roles.time) is None:
        return weights
    rows, present = sample.windows
    steps = np.diff(tasks.x[rows, time])[present[:, 1:]]
    length = min(1.0, 20 * float(np.median(steps[steps > 0]))) if (steps > 0).any() else 1.0
    weights = np.pad(weights, ((0, 1), (0, 0)))
    weights[:, time] = length**-2
    return weights
