"""Average several priors into one, with weights and intervals set on held-out tasks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fewfit import kernels
from fewfit.arrays import Floats
from fewfit.model import Prior
from fewfit.model.predictive import Calibration
from fewfit.model.prior import compact
from fewfit.validation.calibration import calibrate_priors
from fewfit.validation.splits import Fold

# With ENOUGH_TASKS, and no fewer tasks than columns, `hedge` would change too little to matter.
ENOUGH_TASKS = 20
# Two tasks may agree by chance. They are still taken to differ by these shares of the noise's
# variance, in the intercept and in all slopes together.
LEAST_INTERCEPT, LEAST_SLOPES = 0.5, 0.3


# Held-out rows are predicted from 3 and from 11 others.
EPISODES = (4, 12)
# Weights are shares of votes. EQUAL_VOTES are spread evenly over the priors, and VOTES more are
# then given one by one, by held-out error.
EQUAL_VOTES, VOTES = 3, 12
# A prior with this many times the least squared error gets none of the equal votes.
HOPELESS = 1.5


@dataclass(frozen=True, eq=False)
class Recipe:
    """The `weights` (K,) of K priors, and the `calibration` of the blend's intervals."""

    weights: Floats
    calibration: Calibration = field(default_factory=Calibration)

    def blend(self, priors: Mapping[int, Prior]) -> Prior:
        """The weighted mean of each part of the priors. Those without weight may be missing."""
        parts, weights = priors.values(), self.weights[list(priors)]
        blended = Prior(
            mean=weights @ [prior.mean for prior in parts],
            factor=np.hstack([p.factor * np.sqrt(w) for p, w in zip(parts, weights, strict=True)]),
            diagonal=weights @ [prior.diagonal for prior in parts],
            noise_variance=float(weights @ [prior.noise_variance for prior in parts]),
            noise_growth=weights @ [prior.noise_growth for prior in parts],
        )
        return compact(blended).calibrated(self.calibration)


class _Test(NamedTuple):
    """E held-out episodes of n rows, under each of K priors.

    Covariances and residuals are linear in a prior's parts, so a blend's are their weighted means.

    Attributes:
        covariances: (K, P, E) Their lower cells, in the order of `np.tril_indices(n)`.
        residuals: (K, n, E)
        scored: (n, E)
    """

    covariances: Floats
    residuals: Floats
    scored: NDArray[np.bool_]

    def squared_error(self, weights: Floats) -> float:
        """Forecast from its episode's other rows, row i errs by (C⁻¹r)ᵢ / (C⁻¹)ᵢᵢ."""
        covariance, residual = (np.tensordot(weights, part, 1) for part in self[:2])
        precision, dual, _ = kernels.low_rank.solve_pairs(covariance, residual)
        errors = dual / precision[np.equal(*np.tril_indices(len(dual)))]
        return float(np.sum(errors[self.scored] ** 2))


def choose_recipe(folds: Sequence[Fold], priors: Sequence[Sequence[Prior]]) -> Recipe:
    """The best blend of K priors, given the K that were fitted in each fold."""
    weights = np.ones(1)
    if len(priors[0]) > 1:
        weights = _choose_weights([_test(folds, priors, size) for size in EPISODES])
    blends = [Recipe(weights).blend(dict(enumerate(fitted))) for fitted in priors]
    return Recipe(weights, calibrate_priors(folds, blends))


def _test(folds: Sequence[Fold], priors: Sequence[Sequence[Prior]], size: int) -> _Test:
    covariances, residuals, scored = [], [], []
    for fold, fitted in zip(folds, priors, strict=True):
        episodes = fold.episodes(size)
        lower = np.tril_indices(episodes.y.shape[1])
        covariances.append([episodes.covariance(prior).T[lower] for prior in fitted])
        residuals.append([episodes.residual(prior).T for prior in fitted])
        scored.append(episodes.scored.T)
    return _Test(*(np.concatenate(part, axis=-1) for part in (covariances, residuals, scored)))


def _choose_weights(tests: Sequence[_Test]) -> Floats:
    """Greedy ensemble selection: each vote goes to the prior that lowers the blend's error most."""

    def log_error(votes: Floats) -> float:
        squares = [test.squared_error(votes / votes.sum()) for test in tests]
        return float(np.mean(np.log(np.add(squares, 1e-300))))

    ballots = np.eye(len(tests[0].residuals))
    alone = np.array([log_error(ballot) for ballot in ballots])
    hopeful = alone <= alone.min() + np.log(HOPELESS)
    votes = EQUAL_VOTES * hopeful / hopeful.sum()
    for _ in range(VOTES):
        votes = min((votes + ballot for ballot in ballots), key=log_error)
    weights: Floats = votes / votes.sum()
    return weights


def hedge(prior: Prior, diagonal: Prior, n_tasks: int, units: Floats, intercept: bool) -> Prior:
    """Mix in a prior that has only a `diagonal`, and allow for the variances' own error.

    A factor of rank T − 1 explains T tasks exactly and leaves nothing for the diagonal, so a new
    task could hardly leave their span, however many rows it brought. Held-out tasks are too few to
    notice that.

    `units` (p,) is the size of a typical coefficient of each column.
    """
    count = max(n_tasks, 2)
    # What the prior takes for noise, and the diagonal explains, a long task should get to learn.
    share = max(1 / count, 1 - diagonal.noise_variance / prior.noise_variance)
    mixed = Recipe(np.array([1 - share, share])).blend({0: prior, 1: diagonal})
    inflation = (count + 1) / (count - 1)
    least = LEAST_SLOPES * units**2 / max(len(units) - intercept, 1)
    least[: int(intercept)] = LEAST_INTERCEPT
    least *= diagonal.noise_variance / (count - 1) ** 2
    factor = mixed.factor * np.sqrt(inflation)
    return replace(mixed, factor=factor, diagonal=mixed.diagonal * inflation + least)
