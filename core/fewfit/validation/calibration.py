"""Set the tails and the width of intervals so that they hold on held-out tasks."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from fewfit.arrays import Floats, Ints
from fewfit.model import Prior
from fewfit.model.adapt import t_quantile, task_scale
from fewfit.validation.episodes import Episodes, Forecast
from fewfit.validation.splits import Fold

# Intervals are made to hold at this level, with the best of these degrees of freedom.
LEVEL, DOFS = 0.9, (4.0, 8.0, 16.0, 64.0)
# The least and the most that an interval's width is multiplied by.
STRETCH = 0.25, 6.0
# With fewer tasks than this, how they differ is little more than a guess, and narrows no interval.
FEW_TASKS = 6
# Intervals are tested after this many rows. Forward in time they are tested after LONG too, where
# that gives enough episodes, since a task that drifts fits a line worse the longer it is.
GIVEN, LONG, ENOUGH_EPISODES = (0, 3, 11), (30, 100, 500), 30
# The next row of a long random walk lies √2 times as far from its line as its past rows do, and
# that of a parabola √5 times. So at UNTESTED times the longest history that could be tested, the
# stretch is at least DRIFT.
UNTESTED, DRIFT = 4, 1.8


@dataclass(frozen=True, eq=False)
class Calibration:
    """The `scale_dof` and `stretch` of a `Prior`."""

    scale_dof: float = DOFS[0]
    stretch: Floats = field(default_factory=lambda: np.ones(1))

    def apply(self, prior: Prior) -> Prior:
        return replace(prior, scale_dof=self.scale_dof, stretch=self.stretch)


def calibrate_priors(folds: Sequence[Fold], priors: Sequence[Prior]) -> Calibration:
    """`calibrate`, for a method that gave one of these priors in each fold."""
    forward = folds[0].history is not None
    tests = [[fold.episodes(given + 1) for fold in folds] for given in GIVEN]
    forecasts = [_forecasts(episodes, priors) for episodes in tests]
    for given in LONG if forward else ():
        episodes = [fold.long_episodes(given) for fold in folds]
        if sum(len(part.y) for part in episodes) >= ENOUGH_EPISODES:
            forecasts.append(_forecasts(episodes, priors))
    n_tasks = len({id_ for fold in folds for id_ in fold.test.ids.tolist()})
    longest = int(forecasts[-1][1].max())
    found = calibrate(forecasts, n_tasks, 1 + (longest if forward else GIVEN[-1]))
    if n_tasks < FEW_TASKS:
        found = replace(found, stretch=np.maximum(found.stretch, 1.0))
    if not forward or found.stretch[-1] >= DRIFT:
        return found
    beyond = np.geomspace(found.stretch[-1], DRIFT, 1 + (UNTESTED - 1) * max(longest, 1))
    return replace(found, stretch=np.append(found.stretch, beyond[1:]))


def _forecasts(episodes: Sequence[Episodes], priors: Sequence[Prior]) -> tuple[Forecast, Ints]:
    """Every fold's forecasts end to end, and how many rows each was given."""
    parts = [part.forecast(prior) for part, prior in zip(episodes, priors, strict=True)]
    given = [np.repeat(part.given, part.scored.sum(axis=1)) for part in episodes]
    return Forecast(*map(np.concatenate, zip(*parts, strict=True))), np.concatenate(given)


def calibrate(forecasts: Sequence[tuple[Forecast, Ints]], n_tasks: int, size: int) -> Calibration:
    """For each of DOFS, stretch the intervals until they hold. Keep those that score best.

    Args:
        forecasts: For each size of episode, smallest first: the forecasts (n,) of held-out rows,
            and how many other rows (n,) each was given.
        n_tasks: How many tasks those rows come from.
        size: The size of the largest episodes.
    """
    # With few tasks a quantile is uncertain, and the blend was tuned on the same ones: aim higher.
    level = LEVEL + (1 - LEVEL) / np.sqrt(n_tasks)
    mean_given = [given.mean() for _, given in forecasts]
    candidates, scores = [], []
    for dof in DOFS:
        widths = np.array([t_quantile(LEVEL, dof + n) for n in range(size)])
        stretches, score = [], 0.0
        for (error, variance, misfit), given in forecasts:
            half = widths[given] * np.sqrt(variance * task_scale(misfit, given, dof))
            stretches.append(np.clip(np.quantile(np.abs(error) / half, level), *STRETCH))
            half *= stretches[-1]
            # Winkler's interval score: the width, plus a penalty for each miss.
            score += np.log(np.mean(half + np.maximum(np.abs(error) - half, 0.0) / (1 - LEVEL)))
        candidates.append(Calibration(dof, np.interp(np.arange(size), mean_given, stretches)))
        scores.append(score)
    return candidates[np.argmin(scores)]
