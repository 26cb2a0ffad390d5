"""The one model: a mean function plus random terms, seen through a family.

    y ~ family(η),    η = m(x) + offset + Σ terms + noise

It is a latent Gaussian model, of which a generalised linear mixed model is a special case. Every
linear method gives the case with one term. docs/flexible.md has it in full.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fewfit.arrays import Floats, clipped, is_shared
from fewfit.carried import NOTHING_CARRIED, Carried
from fewfit.model.family import GAUSSIAN
from fewfit.model.groups import GroupEffects
from fewfit.model.mean import MeanFunction
from fewfit.model.monotone import Monotone
from fewfit.model.predictive import Calibration, TargetTransform
from fewfit.model.prior import Prior, Scaling
from fewfit.model.propagation import Likelihood
from fewfit.model.stack import Stack
from fewfit.model.terms import Covariance
from fewfit.model.unknowns import Unknowns
from fewfit.tasks import Rows

# In standard deviations. Beyond this a row's squares would cost the solve all of its digits.
_TOO_FAR = 1e50


class Points(NamedTuple):
    """Rows as the model reads them: `rows.x` holds the terms' inputs (..., n, q).

    `components` (..., n, K) are the mean function's, which a task blends by its number of rows.
    """

    rows: Rows
    components: Floats

    def take(self, index: Any) -> "Points":
        return Points(self.rows.take(index), self.components[index])

    def then(self, more: "Points") -> "Points":
        components = np.concatenate([self.components, more.components], axis=-2)
        return Points(Rows.concatenate([self.rows, more.rows]), components)


@dataclass(frozen=True, eq=False)
class LatentModel:
    """All that adapting and predicting need. Its hyperparameters are fixed.

    Attributes:
        transform: The family, and the way to the latent scale.
        mean: The mean function.
        covariance: The random terms and the noise.
        calibration: Of the intervals.
        slopes: μ (p,), the standardised fixed effects, or the line nearest to the mean function.
        basis: B (rank, p), the shared subspace.
        level_slopes: (p,) The line nearest to the terms' last input. None in a linear model.
        time: The column of x that orders a task's rows, if the model has a use for one.
        unknowns: What a gap in x may hold. Without it, x must be finite.
        stack: Other forecasts of later times, which the posterior's mean is averaged with.
        carried: The columns that follow the features in a caller's x.
        groups: The effects of the groups' levels, if x has groups.
        mean_weight: Training's. Under a curved link noise raises the mean, so a mean is taken at
            this weight, and a row's own weight moves only its interval.
        monotone: The columns that predictions only rise with, or only fall with, if there are any.
    """

    transform: TargetTransform
    mean: MeanFunction
    covariance: Covariance
    calibration: Calibration
    slopes: Floats
    basis: Floats
    level_slopes: Floats | None = None
    time: int | None = None
    unknowns: Unknowns | None = None
    stack: Stack | None = None
    carried: Carried = NOTHING_CARRIED
    mean_weight: float | None = None
    monotone: Monotone | None = None
    groups: GroupEffects | None = None

    @classmethod
    def linear(cls, scaling: Scaling, prior: Prior, basis: Floats) -> "LatentModel":
        """y = xᵀθ + noise, with θ drawn from the prior."""
        return cls(
            TargetTransform(GAUSSIAN, scaling.y_centre, scaling.y_scale),
            MeanFunction.linear(scaling, prior.mean),
            prior.covariance,
            prior.calibration,
            prior.mean,
            basis,
        )

    @cached_property
    def is_linear(self) -> bool:
        """Whether a task's coefficients alone give its predictions."""
        return self.level_slopes is None and self.groups is None

    @cached_property
    def without_outlook(self) -> "LatentModel":
        """This model with all of its stack's weight on the posterior.

        Adapting then skips the other forecasters. Use it only for tasks that will not predict.
        """
        if self.stack is None:
            return self
        weights = np.zeros_like(self.stack.weights)
        weights[:, 0] = 1.0
        return replace(self, stack=replace(self.stack, weights=weights))

    @property
    def scaling(self) -> Scaling:
        return self.mean.scaling

    def read(self, rows: Rows) -> Points:
        x = rows.x
        if x.ndim == 2:
            inputs, components = self.mean.read(x)
        elif is_shared(x):
            inputs, components = (part[None].repeat(len(x), 0) for part in self.mean.read(x[0]))
        else:
            flat = self.mean.read(x.reshape(rows.y.size, x.shape[-1]))
            inputs, components = (part.reshape(*rows.y.shape, part.shape[1]) for part in flat)
        if self.groups:
            effects = self.groups.read(x, rows.levels)
            rows = rows._replace(levels=effects.packed(self.transform.scale))
            components += effects.mean[..., None] / self.transform.scale
        if not (self.is_linear or np.abs(inputs).max(initial=0.0) < _TOO_FAR):
            components[~(np.abs(inputs).max(axis=-1) < _TOO_FAR)] = np.nan  # which is refused
        return Points(Rows(inputs, *rows[1:]), components)

    def prior_mean(self, points: Points, n_rows: int) -> Floats:
        """(..., n) the latent mean at the points, for a task of `n_rows` rows."""
        mean, offset = points.components @ self.mean.blend(n_rows), points.rows.offset
        return mean if offset is None else mean + offset / self.transform.scale

    def likelihood(self, rows: Rows) -> Likelihood:
        weight, trials = (1.0 if part is None else part for part in (rows.weight, rows.trials))
        family = self.transform.family
        y = self.transform.observe(rows.rates if family.is_gaussian else rows.y)
        if not self.is_linear:
            y = clipped(y, -family.largest, family.largest)
        return Likelihood(family, y, weight, trials)

    def as_slopes(self, effects: Floats) -> Floats:
        """(..., p) linear random effects (..., q), with the level's spread over the columns."""
        if self.level_slopes is None:
            return effects
        return effects[..., :-1] + effects[..., -1:] * self.level_slopes
