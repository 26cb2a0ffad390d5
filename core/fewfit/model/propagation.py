"""Each row's latent value given its task's other rows, and expectation propagation on top of that.

A count or a yes/no target is replaced by a *site*: a Gaussian observation with a value and a
variance of its own, chosen so that the posterior keeps the right mean and variance at that row.
The rest is then a Gaussian solve. A number is its own site, with variance 0, since the covariance
holds its noise. See Rasmussen and Williams, "Gaussian Processes for Machine Learning", sections
3.6 and 5.4.2.

Arrays may hold many sets of n rows along their leading axes.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fewfit.arrays import Floats, diagonal_of
from fewfit.model.family import NODES, WEIGHTS, Family, Numbers

# All sites move at once, so each goes only this share of its way.
DAMPING = 0.8
# A set has settled once a sweep moves no row by more than TOLERANCE standard deviations.
TOLERANCE, MAX_SWEEPS = 0.01, 20
# Newton's method ends when its steps are below MODE_TOLERANCE standard deviations.
MODE_TOLERANCE, MAX_NEWTON_STEPS = 0.001, 100
# A site with less precision says nothing, and its variance would swamp the others' digits.
MIN_PRECISION = 1e-5
# Where a row's latent value is known to within SHARP, or its log density is beyond HUGE, rounding
# spoils the quadrature. The Gaussian at the mode (Laplace's approximation) is used there.
SHARP, HUGE = 1e-5, 1e10
_MIDDLE = len(NODES) // 2
# The quadrature's nodes z, each as 1, z and z².
_POWERS = NODES[:, None] ** np.arange(3)
# The quadrature runs on blocks of _ROWS_AT_A_TIME rows, which fit in the processor's cache.
_ROWS_AT_A_TIME = 2_000


class Sites(NamedTuple):
    """(..., n) the Gaussian observations that stand in for the targets."""

    value: Floats
    variance: Floats


class Cavity(NamedTuple):
    """(..., n) each row's latent mean and variance given the other rows."""

    mean: Floats
    variance: Floats


class Likelihood(NamedTuple):
    """Π p(y | η)^weight over the targets y (..., n). Gaussian targets are on the latent scale.

    η is the latent value plus any `offset`. Sites and cavities are of the latent value alone.
    """

    family: Family
    y: Floats
    weight: Numbers = 1.0
    trials: Numbers = 1.0
    offset: Floats | None = None

    def first_sites(self) -> Sites:
        """A start from the targets alone."""
        value, variance = self.family.as_gaussian(self.y, self.trials)
        return Sites(value if self.offset is None else value - self.offset, variance / self.weight)

    def matched_sites(self, cavity: Cavity) -> tuple[Sites, Floats]:
        """The sites that give the moments of cavity × likelihood, and that product's log mass.

        The moments come from quadrature about the product's mode.
        """
        mean, variance = cavity
        if (offset := self.offset) is not None:
            sites, mass = self._replace(offset=None).matched_sites(Cavity(mean + offset, variance))
            return sites._replace(value=sites.value - offset), mass
        mode, spread = self._mode(cavity)
        at_mode = self.weight * self.family.log_density(self.y, mode, self.trials)
        prior = (mode - mean) ** 2 / (2 * variance)
        is_sharp = (spread < SHARP) | (np.abs(at_mode) + prior > HUGE)
        total, first, second = self._moments(cavity, mode, spread, is_sharp)

        precision = np.maximum(1 / (spread**2 * (second - first**2)) - 1 / variance, MIN_PRECISION)
        move = mode + spread * first - mean
        sites = Sites(mean + move * (1 + 1 / (precision * variance)), 1 / precision)
        if is_sharp.any():
            sites = Sites(*np.where(is_sharp, self._sites_at(mode), sites))
        return sites, at_mode - prior + np.log(total * spread / np.sqrt(variance))

    def _moments(
        self, cavity: Cavity, mode: Floats, spread: Floats, is_sharp: NDArray[np.bool_]
    ) -> tuple[Floats, Floats, Floats]:
        """The mass of cavity × likelihood over its peak, and E z and E z² at mode + spread · z."""
        # The log of the cavity over z's standard normal density is a quadratic in z.
        slope = (cavity.mean - mode) * spread / cavity.variance
        bend = (1 - spread**2 / cavity.variance) / 2
        table = np.empty((7, *mode.shape))
        for place, part in enumerate((mode, spread, slope, bend, self.y, self.weight, self.trials)):
            table[place] = part
        table, sharp, sums = table.reshape(7, -1), is_sharp.ravel(), np.empty((3, mode.size))
        for start in range(0, mode.size, _ROWS_AT_A_TIME):
            some = slice(start, start + _ROWS_AT_A_TIME)
            line, quadratic = table[:2, some], table[2:4, some]
            y, weight, trials = table[4:, some]
            log_mass = weight * self.family.log_density(y, _POWERS[:, :2] @ line, trials)
            log_mass += _POWERS[:, 1:] @ quadratic - log_mass[_MIDDLE]
            log_mass[:, sharp[some]] = 0.0
            sums[:, some] = _POWERS.T * WEIGHTS @ np.exp(log_mass, out=log_mass)
        total, first, second = sums.reshape(3, *mode.shape)
        return total, first / total, second / total

    def _sites_at(self, mode: Floats) -> Sites:
        """The sites with the likelihood's own slope and curvature at these latent values."""
        slope, curvature = self.family.derivatives(self.y, mode, self.trials)
        precision = np.maximum(self.weight * curvature, MIN_PRECISION)
        return Sites(mode + self.weight * slope / precision, 1 / precision)

    def _mode(self, cavity: Cavity) -> tuple[Floats, Floats]:
        """The mode of cavity × likelihood, and the deviation that its curvature implies."""
        family, y, weight, trials, _ = self
        mean, variance = cavity[0], cavity[1] * weight  # a weight is the same as a weaker prior
        mode, precision = family.near_mode(y, trials, mean, variance), 1 / variance
        for number in range(MAX_NEWTON_STEPS):
            slope, curvature = family.derivatives(y, mode, trials)
            curvature = curvature + precision
            step = (slope - (mode - mean) * precision) / curvature
            mode = mode + np.minimum(step, 2.0)
            if number >= 2 and not (step**2 * curvature > MODE_TOLERANCE**2).any():
                break
        return mode, (curvature * weight) ** -0.5


@dataclass(frozen=True, eq=False)
class LeaveOneOut:
    """Latent values f ~ N(prior_mean, K), seen through the likelihood where rows are `present`.

    `precision` (..., n, n) is C⁻¹, with C = K + the sites' variances. `invert` computes it: a fit
    passes a compiled function, which serving cannot depend on.
    """

    likelihood: Likelihood
    present: NDArray[np.bool_]
    prior_mean: Floats
    prior_covariance: Floats
    sites: Sites
    precision: Floats
    invert: Callable[[Floats], Floats]

    @classmethod
    def of(
        cls,
        likelihood: Likelihood,
        present: NDArray[np.bool_],
        mean: Floats,
        covariance: Floats,
        sites: Sites | None = None,
        invert: Callable[[Floats], Floats] = lambda matrices: np.asarray(np.linalg.inv(matrices)),
    ) -> "LeaveOneOut":
        """Under these sites, or else the first ones. `refined` improves on them."""
        sites = sites or likelihood.first_sites()
        precision = invert(with_sites(covariance, sites, present))
        return cls(likelihood, present, mean, covariance, sites, precision, invert)

    @cached_property
    def residual(self) -> Floats:
        """(..., n) r, the sites' values less the prior mean."""
        return (self.sites.value - self.prior_mean) * self.present

    @cached_property
    def dual(self) -> Floats:
        """(..., n) C⁻¹r."""
        dual: Floats = np.matvec(self.precision, self.residual)
        return dual

    @cached_property
    def cavity(self) -> Cavity:
        total = 1 / diagonal_of(self.precision)
        variance = np.maximum(total - self.sites.variance, 1e-10 * total)
        return Cavity(self.sites.value - self.dual * total, variance)

    @property
    def misfit(self) -> Floats:
        """(..., n) rᵀC⁻¹r of each row's other rows, which is about 1 a row in a typical task."""
        own = self.dual**2 / diagonal_of(self.precision)
        return np.asarray(np.maximum(np.vecdot(self.residual, self.dual)[..., None] - own, 0.0))

    def about(self, mean: Floats) -> "LeaveOneOut":
        """Under another prior mean, with the same sites."""
        return replace(self, prior_mean=mean)

    def refined(self, sweeps: int = MAX_SWEEPS) -> "LeaveOneOut":
        """After this many updates of every site. A set that has settled keeps its sites."""
        likelihood, now = self.likelihood, self
        if likelihood.family.is_gaussian or not likelihood.y.size:
            return self
        moving = np.ones((*likelihood.y.shape[:-1], 1), dtype=bool)
        for _ in range(sweeps):
            sites = towards(now.sites, likelihood.matched_sites(now.cavity)[0])
            if not moving.all():
                sites = Sites(*np.where(moving, sites, now.sites))
            given = likelihood, self.present, self.prior_mean, self.prior_covariance
            before, now = now, LeaveOneOut.of(*given, sites, self.invert)
            change = (now.dual - before.dual) ** 2 * before.cavity.variance
            moving = change.max(axis=-1, keepdims=True) >= TOLERANCE**2
            if not moving.any():
                break
        return now

    def log_score(self) -> Floats:
        """(..., n) the log density of each target given the other rows, less a constant of y."""
        if not self.likelihood.family.is_gaussian:
            return self.likelihood.matched_sites(self.cavity)[1]
        mean, variance = self.cavity
        squares = (self.sites.value - mean) ** 2 / variance
        return np.asarray(-(np.log(2 * np.pi * variance) + squares) / 2)


def with_sites(covariance: Floats, sites: Sites, present: NDArray[np.bool_]) -> Floats:
    """(..., n, n) C. A row that is not present is made independent of all others."""
    total = covariance.copy()
    total[~present] = total.mT[~present] = 0.0
    diagonal_of(total)[:] += sites.variance + ~present
    return total


def towards(old: Sites, new: Sites) -> Sites:
    """A damped step from the old sites."""
    kept, added = (1 - DAMPING) / old.variance, DAMPING / new.variance
    return Sites((kept * old.value + added * new.value) / (kept + added), 1 / (kept + added))
