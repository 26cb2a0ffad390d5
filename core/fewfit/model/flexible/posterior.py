"""The posterior of latent Gaussian values given their targets, by expectation propagation.

Each yes/no target or count is replaced by a *site*: a Gaussian observation with a value and a
variance of its own, chosen so that the posterior keeps the right mean and variance at that row.
The rest is then the Gaussian solve. A number is its own site, with variance 0, since the
covariance holds its noise. See Rasmussen and Williams, "Gaussian Processes for Machine
Learning", section 3.6.

Arrays may hold many sets of n rows along their leading axes.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fewfit.arrays import Floats
from fewfit.model.family import NODES, WEIGHTS, Family

# All sites move at once, so each goes only this share of its way.
DAMPING = 0.8
# Sweeps end when no site's pull on its row changes by more than this many standard deviations.
TOLERANCE, MAX_SWEEPS = 0.01, 20
NEWTON_STEPS = 4
# A site with less precision says nothing, and its variance would swamp the others' digits.
MIN_PRECISION = 1e-5


class Sites(NamedTuple):
    """(..., n) the Gaussian observations that stand in for the targets."""

    value: Floats
    variance: Floats

    @classmethod
    def first(cls, family: Family, y: Floats) -> "Sites":
        """A start from the targets alone."""
        if family.kind == "number":
            return cls(y, np.zeros(y.shape))
        if family.kind == "binary":
            return cls(2.4 * (2 * y - 1), np.full_like(y, 5.0))
        return cls(np.log(y + 0.4), 1 / (y + 0.4))


class Cavity(NamedTuple):
    """(..., n) each row's latent mean and variance given the other rows: its forecast."""

    mean: Floats
    variance: Floats


@dataclass(frozen=True, eq=False)
class Posterior:
    """Latent values f ~ N(prior_mean, K), seen through the targets y where rows are `present`.

    `precision` (..., n, n) is C⁻¹, with C = K + the sites' variances.
    """

    family: Family
    y: Floats
    present: NDArray[np.bool_]
    prior_mean: Floats
    prior_covariance: Floats
    sites: Sites
    precision: Floats

    @classmethod
    def of(
        cls,
        family: Family,
        y: Floats,
        present: NDArray[np.bool_],
        mean: Floats,
        covariance: Floats,
        sites: Sites | None = None,
    ) -> "Posterior":
        """The posterior under these sites. `refined` improves on them."""
        sites = sites or Sites.first(family, y)
        precision = np.asarray(np.linalg.inv(with_sites(covariance, sites, present)))
        return cls(family, y, present, mean, covariance, sites, precision)

    @cached_property
    def residual(self) -> Floats:
        """(..., n) r, the sites' values less the prior mean."""
        return (self.sites.value - self.prior_mean) * self.present

    @cached_property
    def dual(self) -> Floats:
        """(..., n) C⁻¹r. A new row's posterior mean is its prior mean plus kᵀ times this."""
        dual: Floats = np.matvec(self.precision, self.residual)
        return dual

    @cached_property
    def cavity(self) -> Cavity:
        total = 1 / diagonal_of(self.precision)
        variance = np.maximum(total - self.sites.variance, 1e-10 * total)
        return Cavity(self.sites.value - self.dual * total, variance)

    @property
    def misfit(self) -> Floats:
        """(...,) rᵀC⁻¹r, which is about 1 a row for a typical task."""
        misfit: Floats = np.vecdot(self.residual, self.dual)
        return misfit

    def about(self, mean: Floats) -> "Posterior":
        """The posterior under another prior mean, with the same sites."""
        return replace(self, prior_mean=mean)

    def refined(self, sweeps: int = MAX_SWEEPS) -> "Posterior":
        """After updating every site this many times, or fewer if they settle."""
        if self.family.kind == "number" or not self.y.size:
            return self
        now = self
        for _ in range(sweeps):
            sites = _towards(now.sites, matched_sites(self.family, self.y, now.cavity)[0])
            given = self.family, self.y, self.present, self.prior_mean, self.prior_covariance
            before, now = now, Posterior.of(*given, sites)
            if np.max((now.dual - before.dual) ** 2 * before.cavity.variance) < TOLERANCE**2:
                break
        return now

    def log_score(self) -> Floats:
        """(..., n) the log density of each target given the other rows, less a constant of y."""
        if self.family.kind != "number":
            return matched_sites(self.family, self.y, self.cavity)[1]
        mean, variance = self.cavity
        score: Floats = -(np.log(2 * np.pi * variance) + (self.y - mean) ** 2 / variance) / 2
        return score


def with_sites(covariance: Floats, sites: Sites, present: NDArray[np.bool_]) -> Floats:
    """(..., n, n) C. A row that is not present is made independent of all others."""
    total: Floats = covariance * (present[..., None] & present[..., None, :])
    diagonal_of(total)[:] += sites.variance + ~present
    return total


def diagonal_of(matrices: Floats) -> Floats:
    """(..., n) the diagonals, as a view that can be written to."""
    view = matrices.diagonal(axis1=-2, axis2=-1)
    view.flags.writeable = matrices.flags.writeable
    return view


def matched_sites(family: Family, y: Floats, cavity: Cavity) -> tuple[Sites, Floats]:
    """The sites that give the moments of cavity × likelihood, and the log of that product's mass.

    The moments come from quadrature about the product's mode. A count's mass lacks its 1 / y!.
    """
    mean, variance = cavity
    mode, spread = _mode(family, y, cavity)
    latent = mode[..., None] + spread[..., None] * NODES
    cumulant = np.logaddexp(0.0, latent) if family.kind == "binary" else np.exp(latent)
    log_mass = y[..., None] * latent - cumulant + NODES**2 / 2
    log_mass -= (latent - mean[..., None]) ** 2 / (2 * variance[..., None])
    peak = log_mass[..., len(NODES) // 2]
    mass = np.exp(log_mass - peak[..., None]) * WEIGHTS
    total = mass.sum(axis=-1)
    first, second = mass @ NODES / total, mass @ NODES**2 / total

    precision = np.maximum(1 / (spread**2 * (second - first**2)) - 1 / variance, MIN_PRECISION)
    move = mode + spread * first - mean
    sites = Sites(mean + move * (1 + 1 / (precision * variance)), 1 / precision)
    return sites, peak + np.log(total * spread / np.sqrt(variance))


def _mode(family: Family, y: Floats, cavity: Cavity) -> tuple[Floats, Floats]:
    """The mode of cavity × likelihood, and the standard deviation that its curvature implies."""
    mean, variance = cavity
    if family.kind == "binary":
        # From the point nearest to 0 where the mode can lie, Newton's steps never overshoot.
        mode = np.minimum(np.maximum(mean + variance * (y - 1), 0.0), mean + variance * y)
    else:
        mode = (mean + variance * (y + 0.5) * np.log(y + 0.5)) / (1 + variance * (y + 0.5))
    for _ in range(NEWTON_STEPS):
        expected = family.from_link(mode)
        curvature = expected * (1 - expected if family.kind == "binary" else 1) + 1 / variance
        mode = mode + np.minimum((y - expected - (mode - mean) / variance) / curvature, 2.0)
    return mode, curvature**-0.5


def _towards(old: Sites, new: Sites) -> Sites:
    kept, added = (1 - DAMPING) / old.variance, DAMPING / new.variance
    return Sites((kept * old.value + added * new.value) / (kept + added), 1 / (kept + added))
