"""Measure how well a prior predicts a held-out task's rows from a few of its other rows."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fewfit import kernels
from fewfit.arrays import Floats, Ints
from fewfit.model import Prior, Scaling


@dataclass(frozen=True, eq=False)
class Episodes:
    """E sets of n rows, each from one task, in which every row is predicted from the others.

    Attributes:
        x: (E, n, p) A task with fewer than n rows is padded with zeros.
        y: (E, n) Padded alike.
        scored: (E, n) Which rows count. A row may recur to fill a set, but counts only once.
        task: (E,) The number of the task that each set comes from.
        given: (E,) How many other rows each prediction has: n − 1, or fewer if padded.
    """

    x: Floats
    y: Floats
    scored: NDArray[np.bool_]
    task: Ints
    given: Ints

    def only(self, sets: NDArray[np.bool_] | slice) -> "Episodes":
        return Episodes(*(part[sets] for part in vars(self).values()))

    def giving(self, n_rows: int) -> "Episodes":
        """Only the sets in which a row is predicted from exactly this many others."""
        return self.only(self.given == n_rows)

    def standardised(self, scaling: Scaling) -> "Episodes":
        """The same sets, none of which is padded, in other coordinates."""
        x = scaling.rows(self.x.reshape(self.y.size, self.x.shape[2]))
        return replace(self, x=x.reshape(*self.y.shape, x.shape[1]), y=scaling.targets(self.y))

    def forecast(self, prior: Prior) -> "Forecast":
        """For each scored row in turn, what `adapt` would predict from the rest of its set."""
        if self.x.shape[1] > self.x.shape[2] and not self.scored[:, :-1].any():
            return _last_rows(self, prior)
        return leave_one_out(self.covariance(prior), self.residual(prior)).only(self.scored)

    def residual(self, prior: Prior) -> Floats:
        """(E, n) y less its mean."""
        return self.y - self.x @ prior.mean

    def covariance(self, prior: Prior) -> Floats:
        """(E, n, n) the covariance of y."""
        z = (self.x.reshape(self.y.size, -1) @ prior.factor).reshape(*self.y.shape, -1)
        covariance: Floats = z @ z.mT
        if prior.diagonal.any():
            covariance += (self.x * prior.diagonal) @ self.x.mT
        np.einsum("eii->ei", covariance)[:] += prior.noise(self.x)
        return covariance


class Forecast(NamedTuple):
    """Each row's `error` (E, n) given the others, its `variance`, and their `misfit` rᵀC⁻¹r."""

    error: Floats
    variance: Floats
    misfit: Floats

    def only(self, rows: NDArray[np.bool_]) -> "Forecast":
        return Forecast(*(part[rows] for part in self))


def leave_one_out(covariance: Floats, residual: Floats) -> Forecast:
    """What `adapt` would predict for each row from the rest of its episode, in closed form."""
    swept = kernels.low_rank.bordered(covariance, residual)
    np.einsum("iie->ie", swept)[:] *= 1 + 1e-12  # C stays regular however little the noise
    kernels.low_rank.sweep(swept, 1e-300)  # now −C⁻¹, C⁻¹r and −rᵀC⁻¹r
    dual, variance = swept[-1, :-1].T, -1 / swept[:-1, :-1].diagonal()
    misfit = -swept[-1, -1, :, None] - dual**2 * variance
    return Forecast(dual * variance, variance, np.maximum(misfit, 0.0))


def _last_rows(episodes: Episodes, prior: Prior) -> Forecast:
    """(E,) the last row of each set. With many rows, w of θ = μ + Rw costs less than C⁻¹."""
    values, vectors = np.linalg.eigh(prior.factor @ prior.factor.T + np.diag(prior.diagonal))
    deviation = np.sqrt(prior.noise(episodes.x))
    z = episodes.x @ (vectors * np.sqrt(np.maximum(values, 0.0))) / deviation[..., None]
    residual = episodes.residual(prior) / deviation
    given, last = z[:, :-1], z[:, -1]
    precision = given.mT @ given
    diagonal = np.einsum("eii->ei", precision)
    diagonal += 1 + 1e-14 * diagonal
    sides = np.stack([np.vecmat(residual[:, :-1], given), last], axis=2)
    weights, gain = np.moveaxis(np.linalg.solve(precision, sides), 2, 0)
    left = residual - np.matvec(z, weights)
    return Forecast(
        error=left[:, -1] * deviation[:, -1],
        variance=(1 + np.maximum(np.vecdot(last, gain), 0.0)) * deviation[:, -1] ** 2,
        misfit=np.vecdot(left[:, :-1], left[:, :-1]) + np.vecdot(weights, weights),
    )
