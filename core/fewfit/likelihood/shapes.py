"""The forms that a full prior can take. Each measures the columns in its own way."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fewfit import kernels
from fewfit.arrays import Floats
from fewfit.tasks import Tasks
from fewfit.whitening import MIN_MEAN_SQUARE

# Added to the correlations' eigenvalues, so that a rare contrast is not blown up.
WHITENING_RIDGE = 0.1


@dataclass(frozen=True, eq=False)
class Shape:
    """Which terms a prior has. L and ψ are measured along `axes`, A: (p, p), or its diagonal.

    `units` (p,) is the size of a typical coefficient of each column, up to a common factor, and 0
    for a constant column. If `intercept`, column 0 is kept apart from the slopes.
    """

    units: Floats
    axes: Floats
    intercept: bool
    own_intercept: bool = True  # else only L moves the intercept
    own_slopes: bool = True
    noise_grows: bool = False

    @property
    def slopes(self) -> slice:
        return slice(int(self.intercept), None)

    def along(self, matrix: Floats) -> Floats:
        """AᵀMA, for M (p, p)."""
        if self.axes.ndim == 1:
            return matrix * self.axes * self.axes[:, None]
        return self.axes.T @ matrix @ self.axes

    def back(self, columns: Floats) -> Floats:
        """A times (p, k)."""
        return columns * self.axes[:, None] if self.axes.ndim == 1 else self.axes @ columns


def by_column(tasks: Tasks, intercept: bool) -> Shape:
    """A variance for each column, measured by the size of its large values, √(Σx⁴ / Σx²).

    By its standard deviation, a rare level or a column with outliers would get a huge effect.
    """
    centre, _, varies = _moments(tasks, intercept)
    squares, fourths = kernels.marginal.even_moments(tasks, centre)
    units = np.sqrt(np.divide(squares, fourths, out=np.zeros_like(squares), where=varies))
    units[: int(intercept)] = 1.0
    return Shape(units, units, intercept)


def decorrelated(tasks: Tasks, intercept: bool) -> Shape:
    """A variance for each decorrelated column, and more noise in rows far from the centre."""
    centre, deviation, varies = _moments(tasks, intercept)
    units = np.divide(1, deviation, out=np.zeros_like(deviation), where=varies)
    covariance = kernels.passes.gram(tasks) / tasks.n_rows - np.outer(centre, centre)
    values, vectors = np.linalg.eigh(covariance * units * units[:, None])
    axes = units[:, None] * (vectors / np.sqrt(np.abs(values) + WHITENING_RIDGE)) @ vectors.T
    if intercept:
        units[0] = axes[0, 0] = 1.0
    return Shape(units, axes, intercept, noise_grows=True)


def _moments(tasks: Tasks, intercept: bool) -> tuple[Floats, Floats, NDArray[np.bool_]]:
    """Each column's centre (0 without an intercept), its spread about it, and if it has any."""
    centre, deviation = kernels.columns.moments(tasks, tasks.x)
    size = np.hypot(centre, deviation)
    if not intercept:
        centre, deviation = np.zeros_like(centre), size
    return (
        centre,
        deviation,
        deviation**2 > MIN_MEAN_SQUARE * np.maximum(size**2, min(1.0, size.max() ** 2)),
    )
