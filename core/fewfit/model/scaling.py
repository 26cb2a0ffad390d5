"""The standardised coordinates that models are fitted in, and the way back."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fewfit.arrays import Floats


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
