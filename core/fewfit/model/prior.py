"""What every linear method learns: a prior over tasks' coefficients, and its coordinates."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fewfit.arrays import Floats
from fewfit.model.comovement import UNMEASURED, Comovement
from fewfit.model.predictive import Calibration
from fewfit.model.terms import Covariance, Linear, Noise

# The most columns of a stored factor.
MAX_WIDTH = 256


@dataclass(frozen=True, eq=False)
class Prior:
    """θ ~ N(mean, FFᵀ + diag ψ) and y ~ N(xᵀθ, σ² + Σ κ_j x_j²), in standardised coordinates.

    Attributes:
        mean: μ (p,), the fixed effects.
        factor: F (p, k), for any k. FFᵀ + diag ψ is the covariance of the random effects.
        diagonal: ψ (p,).
        noise_variance: σ².
        noise_growth: κ (p,).
        scale_dof: ν, the prior degrees of freedom of a task's own noise scale. That scale
            multiplies all the variances, and the prior counts as ν rows in its estimate.
        stretch: After n rows, intervals are widened by `stretch[n]`, or by its last entry.
        comovement: How errors move together forward in time, for the intervals of totals.
    """

    mean: Floats
    factor: Floats
    diagonal: Floats
    noise_variance: float
    noise_growth: Floats
    scale_dof: float = 20.0
    stretch: Floats = field(default_factory=lambda: np.ones(1))
    comovement: Comovement = UNMEASURED

    @cached_property
    def noise_grows(self) -> bool:
        return bool(self.noise_growth.any())

    @cached_property
    def covariance(self) -> Covariance:
        """The same variances as the terms of a latent Gaussian model."""
        growth = self.noise_growth if self.noise_grows else np.empty(0)
        noise = Noise(self.noise_variance, growth=growth)
        return Covariance(Linear(self.factor, self.diagonal), (), noise, jitter=1e-13)

    @property
    def calibration(self) -> Calibration:
        return Calibration(self.scale_dof, self.stretch, self.comovement)

    def calibrated(self, calibration: Calibration) -> "Prior":
        return replace(self, **vars(calibration))

    def noise(self, x: Floats) -> Floats:
        """(...,) the variance of y about xᵀθ, for rows x (..., p)."""
        return self.covariance.noise.diagonal(x)


def compact(prior: Prior) -> Prior:
    """The same prior with a narrow factor. Directions beyond MAX_WIDTH join the diagonal."""
    if prior.factor.shape[1] <= min(MAX_WIDTH, len(prior.factor)):
        return prior
    if len(prior.factor) <= MAX_WIDTH:
        return replace(prior, factor=np.asarray(np.linalg.qr(prior.factor.T, "r")).T.copy())
    values, vectors = np.linalg.eigh(prior.factor @ prior.factor.T)
    columns = vectors * np.sqrt(np.maximum(values, 0.0))
    diagonal = prior.diagonal + (columns[:, :-MAX_WIDTH] ** 2).sum(axis=1)
    return replace(prior, factor=columns[:, -MAX_WIDTH:].copy(), diagonal=diagonal)


@dataclass(frozen=True, eq=False)
class Scaling:
    """x → (x − x_centre) / x_scale, after a column of ones if there is an intercept; y alike.

    x_centre and x_scale are (d,). A standardised row has p = d or 1 + d columns. Without an
    intercept nothing is centred, since that would add one.
    """

    intercept: bool
    x_centre: Floats
    x_scale: Floats
    y_centre: float
    y_scale: float

    def rows(self, x: Floats) -> Floats:
        """A few rows (n, d) as standardised rows (n, p), without the compiled kernels."""
        rows = np.empty((len(x), self.intercept + len(self.x_scale)))
        rows[:, : self.intercept] = 1.0
        np.divide(x - self.x_centre, self.x_scale, out=rows[:, self.intercept :])
        return rows

    def targets(self, y: Floats) -> Floats:
        return (y - self.y_centre) / self.y_scale

    def directions(self, theta: Floats) -> Floats:
        """Differences of standardised coefficients (..., p), in the caller's units."""
        result = theta * self._units
        if self.intercept:
            # `.T[0]` is `[..., 0]`, which for one task would make a slow array of one number.
            result.T[0] -= result[..., 1:].dot(self.x_centre).T
        return result

    @cached_property
    def _units(self) -> Floats:
        """(p,) what 1 of each standardised coefficient is in the caller's units."""
        scales: Floats = np.concatenate([[1.0] * self.intercept, self.x_scale])
        return self.y_scale / scales

    def coefficients(self, theta: Floats) -> Floats:
        """Standardised coefficients (..., p) in the caller's units, the intercept first."""
        result = self.directions(theta)
        result.T[0] += self.y_centre
        return result
