"""Average several priors into one, with weights and intervals set on held-out tasks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fewfit.adapt import t_quantile, task_scale
from fewfit.arrays import Floats, Ints
from fewfit.holdout import Fold, Forecast, leave_one_out
from fewfit.likelihood.full import compact
from fewfit.model import Prior

# Held-out rows are predicted from 3 and from 11 others.
EPISODES = (4, 12)
# Equal weights start with this many votes, and the held-out errors cast the others one by one.
EQUAL_VOTES, VOTES = 3, 12
# A prior with this many times the least squared error gets none of the equal votes.
HOPELESS = 1.5
# Intervals are made to hold at this level, with the best of these degrees of freedom.
LEVEL, DOFS = 0.9, (4.0, 8.0, 16.0, 64.0)


@dataclass(frozen=True, eq=False)
class Recipe:
    """The `weights` (K,) of K priors, a `stretch` for their variances, and the `scale_dof`."""

    weights: Floats
    stretch: float = 1.0
    scale_dof: float = DOFS[0]

    def blend(self, priors: Mapping[int, Prior]) -> Prior:
        """The weighted mean of each part of the priors. Those without weight may be missing."""
        parts, weights = priors.values(), self.weights[list(priors)]
        shares = self.stretch * weights
        blended = Prior(
            mean=weights @ [prior.mean for prior in parts],
            factor=np.hstack([p.factor * np.sqrt(s) for p, s in zip(parts, shares, strict=True)]),
            diagonal=shares @ [prior.diagonal for prior in parts],
            noise_variance=float(shares @ [prior.noise_variance for prior in parts]),
            noise_growth=shares @ [prior.noise_growth for prior in parts],
            scale_dof=self.scale_dof,
        )
        return compact(blended)


@dataclass(frozen=True, eq=False)
class _Trial:
    """Held-out episodes under each of K priors: `covariances` (K, E, n, n), `residuals` (K, E, n).

    Both are linear in a prior's parts, so a blend's are their weighted means.
    """

    covariances: Floats
    residuals: Floats
    scored: NDArray[np.bool_]
    given: Ints

    def forecast(self, weights: Floats) -> Forecast:
        parts = (np.tensordot(weights, part, 1) for part in (self.covariances, self.residuals))
        return leave_one_out(*parts).only(self.scored)


def choose_recipe(folds: Sequence[Fold], priors: Sequence[Sequence[Prior]]) -> Recipe:
    """The best blend of K priors, given the K that were fitted in each fold."""
    trials = [_run_trial(folds, priors, size) for size in EPISODES]
    return _calibrate(trials, _choose_weights(trials))


def _run_trial(folds: Sequence[Fold], priors: Sequence[Sequence[Prior]], size: int) -> _Trial:
    covariances, residuals, scored, given = [], [], [], []
    for fold, fitted in zip(folds, priors, strict=True):
        episodes = fold.episodes(size)
        covariances.append([episodes.covariance(prior) for prior in fitted])
        residuals.append([episodes.residual(prior) for prior in fitted])
        scored.append(episodes.scored)
        given.append(np.repeat(episodes.given, episodes.scored.sum(axis=1)))
    return _Trial(np.hstack(covariances), np.hstack(residuals), np.vstack(scored), np.hstack(given))


def _choose_weights(trials: Sequence[_Trial]) -> Floats:
    """Greedy ensemble selection: each vote goes to the prior that lowers the blend's error most."""

    def log_error(votes: Floats) -> float:
        squares = [np.sum(trial.forecast(votes / votes.sum()).error ** 2) for trial in trials]
        return float(np.mean(np.log(np.add(squares, 1e-300))))

    ballots = np.eye(len(trials[0].residuals))
    if len(ballots) == 1:
        return np.ones(1)
    alone = np.array([log_error(ballot) for ballot in ballots])
    hopeful = alone <= alone.min() + np.log(HOPELESS)
    votes = EQUAL_VOTES * hopeful / hopeful.sum()
    for _ in range(VOTES):
        votes = min((votes + ballot for ballot in ballots), key=log_error)
    weights: Floats = votes / votes.sum()
    return weights


def _calibrate(trials: Sequence[_Trial], weights: Floats) -> Recipe:
    """For each of DOFS, stretch the intervals until they hold. Keep those that score best."""
    error, variance, misfit = np.hstack([trial.forecast(weights) for trial in trials])
    given = np.hstack([trial.given for trial in trials])
    recipes, scores = [], []
    for dof in DOFS:
        width = np.array([t_quantile(LEVEL, dof + n) for n in range(max(EPISODES))])[given]
        # The stretch at which each row's interval would just reach its target.
        needed = ((error / width) ** 2 / variance * (dof + given) - misfit) / (dof - 2)
        stretch = float(np.clip(np.quantile(needed, LEVEL), 0.25, 4.0))
        half = width * np.sqrt(stretch * variance * task_scale(misfit / stretch, given, dof))
        recipes.append(Recipe(weights, stretch, dof))
        scores.append(np.mean(half + np.maximum(np.abs(error) - half, 0.0) / (1 - LEVEL)))
    return recipes[np.argmin(scores)]
