"""Episodes: small sets of a held-out task's rows, in which a row is forecast from the others.

In the words of few-shot learning, the scored rows are the query set, and the others the support.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fewfit import kernels
from fewfit.arrays import Floats, Ints
from fewfit.model import Predictive, Prior, Scaling
from fewfit.model.conditioning import condition
from fewfit.model.family import GAUSSIAN
from fewfit.model.latent import LatentModel
from fewfit.model.predictive import Calibration, TargetTransform
from fewfit.model.propagation import LeaveOneOut, Likelihood
from fewfit.tasks import Rows

_UNCHANGED = TargetTransform(GAUSSIAN, 0.0, 1.0)


class Forecasts(NamedTuple):
    """Held-out rows, each forecast from its support. The arrays are (n,).

    Attributes:
        transform: From the latent scale to that of `y`.
        y: The targets.
        mean, variance: Of each row's latent value, under the model's own variances.
        error, error_variance: On the latent scale. For a count or yes/no they are its site's.
        misfit: rᵀC⁻¹r of each row's support.
        given: How many rows that support has.
        task: The number of each row's task.
        time: Each row's time, if the tests run forward.
        trials: What each target is a total over, if anything.
        reweighting: What `variance` gains if a row has the mean weight in place of its own.
    """

    transform: TargetTransform
    y: Floats
    mean: Floats
    variance: Floats
    error: Floats
    error_variance: Floats
    misfit: Floats
    given: Ints
    task: Ints
    time: Floats | None = None
    trials: Floats | None = None
    reweighting: Floats | None = None

    @classmethod
    def of(
        cls,
        transform: TargetTransform,
        y: Floats,
        solved: LeaveOneOut,
        scored: NDArray[np.bool_],
        given: Ints,
        task: Ints,
    ) -> "Forecasts":
        """Of the `scored` rows (E, n) with the targets y (E, n). `given` and `task` are (E,)."""
        mean, variance, value, own = (part[scored] for part in (*solved.cavity, *solved.sites))
        error, episode = value - mean, scored.nonzero()[0]
        if (offset := solved.likelihood.offset) is not None:
            mean = mean + offset[scored]
        support = solved.misfit[scored], given[episode], task[episode]
        return cls(transform, y[scored], mean, variance, error, variance + own, *support)

    @classmethod
    def concatenate(cls, parts: Sequence["Forecasts"]) -> "Forecasts":
        columns = zip(*(part[1:] for part in parts), strict=True)
        joined: Any = (None if column[0] is None else np.concatenate(column) for column in columns)
        return cls(parts[0].transform, *joined)

    def only(self, rows: NDArray[np.bool_]) -> "Forecasts":
        kept: Any = (None if part is None else part[rows] for part in self[1:])
        return Forecasts(self.transform, *kept)

    @property
    def spread(self) -> Floats:
        """The variance that raises a mean under a curved link."""
        return self.variance if self.reweighting is None else self.variance + self.reweighting

    def predictions(self) -> Floats:
        return self.as_totals(self.transform.mean(self.mean, self.spread))

    def as_totals(self, rates: Floats) -> Floats:
        return rates if self.trials is None else rates * self.trials

    def deviances(self) -> Floats:
        return self.transform.family.deviance_of_totals(self.y, self.predictions(), self.trials)

    def predictive(self, calibration: Calibration) -> Predictive:
        """What each row's task would have answered under this calibration."""
        is_scaled = self.transform.family.is_gaussian
        scale = calibration.task_scale(self.misfit, self.given) if is_scaled else 1.0
        deviation, dof = np.sqrt(self.variance * scale), calibration.scale_dof + self.given
        stretch = calibration.stretch_after(self.given)
        latent = self.mean, self.spread, deviation, np.asarray(dof), stretch
        return Predictive(self.transform, *latent, trials=self.trials)


@dataclass(frozen=True, eq=False)
class Episodes:
    """E episodes of n rows, for a linear model to forecast.

    Attributes:
        x: (E, n, p) A task with fewer than n rows is padded with zeros.
        y: (E, n) Padded alike.
        scored: (E, n) Which rows count. A row may recur to fill an episode, but counts only once.
        task: (E,) The number of the task that each comes from.
        given: (E,) How many other rows each forecast has: n − 1, or fewer if padded.
    """

    x: Floats
    y: Floats
    scored: NDArray[np.bool_]
    task: Ints
    given: Ints

    def only(self, episodes: NDArray[np.bool_] | slice) -> "Episodes":
        return Episodes(*(part[episodes] for part in vars(self).values()))

    def giving(self, n_rows: int) -> "Episodes":
        """Only those in which a row is forecast from exactly this many others."""
        return self.only(self.given == n_rows)

    def standardised(self, scaling: Scaling) -> "Episodes":
        """The same episodes, none of which is padded, in other coordinates."""
        x = scaling.rows(self.x.reshape(self.y.size, self.x.shape[2]))
        return replace(self, x=x.reshape(*self.y.shape, x.shape[1]), y=scaling.targets(self.y))

    def weighted(self, root: Floats) -> "Episodes":
        """With each row scaled by the root (E, n) of its weight."""
        return replace(self, x=self.x * root[..., None], y=self.y * root)

    def residual(self, prior: Prior) -> Floats:
        """(E, n) y less its mean."""
        return self.y - self.x @ prior.mean

    def covariance(self, prior: Prior) -> Floats:
        """(E, n, n) the covariance of y."""
        return prior.covariance.within(self.x)

    def forecast(self, prior: Prior) -> Forecasts:
        """For each scored row in turn, what `adapt` would predict from the rest of its episode."""
        if self.x.shape[1] > self.x.shape[2] and not self.scored[:, :-1].any():
            return self._last_rows(prior)
        solved = leave_one_out(self.covariance(prior), self.y, self.x @ prior.mean)
        return Forecasts.of(_UNCHANGED, self.y, solved, self.scored, self.given, self.task)

    def _last_rows(self, prior: Prior) -> Forecasts:
        """Where only the last row of a long episode is scored, adapting is the cheaper way."""
        p = self.x.shape[2]
        as_given = Scaling(False, np.zeros(p), np.ones(p), 0.0, 1.0)
        model = LatentModel.linear(as_given, prior, np.empty((0, p)))
        posterior, _ = condition(model, Rows(self.x[:, :-1], self.y[:, :-1]))
        last = model.read(Rows(self.x[:, -1:], self.y[:, -1:]))
        mean, variance = (part[:, 0] for part in posterior.latent(last, spread=True))
        y, support = self.y[:, -1], (posterior.misfit, self.given, self.task)
        return Forecasts(_UNCHANGED, y, mean, variance, y - mean, variance, *support)


def leave_one_out(covariance: Floats, y: Floats, mean: Floats | None = None) -> LeaveOneOut:
    """For Gaussian targets y (E, n) with this covariance (E, n, n) about a mean, by default 0."""
    likelihood, present = Likelihood(GAUSSIAN, y), np.ones(y.shape, dtype=bool)
    prior = np.zeros(y.shape) if mean is None else mean, covariance
    sites, invert = likelihood.first_sites(), kernels.low_rank.invert
    return LeaveOneOut(likelihood, present, *prior, sites, invert(covariance), invert)
