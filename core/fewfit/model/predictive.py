"""The predictive distribution of some rows' targets: means, quantiles, intervals and samples."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from statistics import NormalDist
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from fewfit.arrays import Floats, Ints
from fewfit.errors import InputError
from fewfit.model.comovement import UNMEASURED, Comovement
from fewfit.model.family import NODES, WEIGHTS, Family, Numbers, OverdispersedBinomial

# Under a curved link, nothing is predicted beyond this multiple of the largest target seen.
HEADROOM = 20.0
# A bound that would overflow is given as this.
_LARGEST = 1e300
# A mixture's quantile is found by _BISECTIONS halvings, for _ROWS_AT_A_TIME rows together.
_BISECTIONS, _ROWS_AT_A_TIME = 20, 1_024


@dataclass(frozen=True)
class TargetTransform:
    """A family fitted to a target's range: the way from targets to the latent scale, and back.

    The latent value of a number is (link(y + shift) − centre) / scale. Yes/no targets and counts
    use the link's scale as it is. Values outside the link's domain are clipped, not rejected.

    Attributes:
        family: The link and the distribution.
        centre, scale: Standardise the link's scale.
        shift: Added before a log if the training targets had zeros.
        smallest: What a log is taken of, in place of a value that is zero or negative.
        lowest, highest: The range of the targets seen so far, for all rows or for each.
        max_variance: The most latent variance that raises a mean. Far from the training rows the
            variance has no bound, and exp(variance / 2) would explode.
        caps_bounds: Whether HEADROOM holds for bounds too, as it does in models of format 2. Those
            also have only the rough quantiles of a count.
    """

    family: Family
    centre: float
    scale: float
    shift: float = 0.0
    smallest: float = 0.0
    lowest: Numbers = -np.inf
    highest: Numbers = np.inf
    max_variance: float = 1e6
    caps_bounds: bool = False

    @classmethod
    def fit(cls, family: Family, y: Floats, *, centred: bool = True) -> "TargetTransform":
        positive = y[y > 0] if (y > 0).any() else np.ones(1)
        needs_shift = family.is_gaussian and family.link == "log" and y.min() <= 0
        shift = float(np.quantile(positive, 0.1)) if needs_shift else 0.0
        limits = shift, shift or float(positive.min()) / 2, float(y.min()), float(y.max())
        if not family.is_gaussian:
            return cls(family, 0.0, 1.0, *limits)
        linked = cls(family, 0.0, 1.0, *limits).observe(y)
        centre = float(linked.mean()) * centred
        scale = float(np.sqrt(np.mean((linked - centre) ** 2)))
        return cls(family, centre, scale if scale > 1e-12 * abs(centre) else 1.0, *limits)

    @cached_property
    def is_curved(self) -> bool:
        return self.family.link != "identity"

    def observe(self, y: Floats) -> Floats:
        """Targets as the likelihood takes them."""
        family = self.family
        if self.is_curved:
            y = np.maximum(y, 0.0) + self.shift
        if not family.is_gaussian:
            return y
        if family.link == "log":
            y = np.where(y > 0, y, self.smallest)
        return (family.to_link(y) - self.centre) / self.scale

    def to_eta(self, latent: Floats) -> Floats:
        """Latent values on the link's own scale."""
        return self.centre + self.scale * latent

    def mean(self, latent: Floats, variance: Floats) -> Floats:
        """The mean of the target, given the mean and the variance of its latent value."""
        if not self.is_curved:
            return self.unshifted(self.to_eta(latent))
        variance = np.minimum(variance, self.max_variance) * self.scale**2
        mean = self.unshifted(self.family.mean(self.to_eta(latent), variance))
        return np.minimum(mean, self.ceiling)

    def quantile(
        self, latent: Floats, deviation: Floats, z: Numbers, trials: Floats | None = None
    ) -> Floats:
        """The target's quantile at the normal score z, as a total over any `trials`."""
        if isinstance(self.family, OverdispersedBinomial):
            tries = 1.0 if trials is None else trials
            return self.family.successes_quantile(latent, deviation, z, tries)
        if trials is None:
            return self._quantile(latent, deviation, z)
        if not self.family.is_whole:
            return self._quantile(latent, deviation, z) * trials
        # A count's own noise depends on its size, so the exposure goes in first.
        exposure = np.where(trials > 0, trials, 1.0)
        longer = self.seeing(self.lowest, np.maximum(self.highest, self.smallest) * exposure)
        return longer._quantile(latent + np.log(exposure), deviation, z) * (trials > 0)

    def _quantile(self, latent: Floats, deviation: Floats, z: Numbers) -> Floats:
        eta, reach = self.to_eta(latent), z * self.scale * deviation
        if not self.is_curved:
            return self.unshifted(eta + reach)
        if self.family.bounds_probability:
            return self.family.quantile(eta, eta + reach, z)
        top = self.family.to_link(np.asarray(self.ceiling + self.shift))
        if self.caps_bounds:
            eta, bound = np.minimum(eta, top), np.minimum(eta + reach, top)
        else:  # the cap never narrows an interval: lower bounds follow it, and upper ones stay
            largest = self.family.to_link(np.asarray(_LARGEST))
            eta = np.minimum(eta, np.where(reach < 0, top, largest))
            bound = np.minimum(eta + reach, largest)
        rough = self.family.quantile(eta, bound, z)
        if self.caps_bounds:
            return self.unshifted(rough)
        return self.unshifted(self.family.exact_quantile(rough, eta, self.scale * deviation, z))

    @cached_property
    def has_ceiling(self) -> bool:
        """Whether a mean can reach `ceiling`. A probability cannot."""
        return self.is_curved and not self.family.bounds_probability

    @property
    def ceiling(self) -> Numbers:
        return HEADROOM * np.minimum(np.maximum(self.highest, self.smallest), _LARGEST / HEADROOM)

    def unshifted(self, values: Floats) -> Floats:
        """Less the shift. A target that has never been negative is not predicted to be."""
        if self.shift:
            values = values - self.shift
        if isinstance(self.lowest, float):
            return np.maximum(values, 0.0) if self.lowest >= 0 else values
        return np.where(self.lowest >= 0, np.maximum(values, 0.0), values)

    def seeing(self, lowest: Numbers, highest: Numbers) -> "TargetTransform":
        """With another range."""
        return replace(self, lowest=lowest, highest=highest)


@dataclass(frozen=True, eq=False)
class Calibration:
    """What makes intervals hold on held-out tasks. `fewfit.validation.calibration` sets it.

    Attributes:
        scale_dof: ν. Each task's variances are the model's times a scale of its own, which is
            inverse-gamma with mean 1 and ν degrees of freedom. So errors are Student's t.
        stretch: After n rows, intervals are widened by `stretch[n]`, or by its last entry.
        comovement: How errors move together forward in time, for the intervals of totals.
    """

    scale_dof: float = 4.0
    stretch: Floats = field(default_factory=lambda: np.ones(1))
    comovement: Comovement = UNMEASURED

    def task_scale(self, misfit: Numbers, n_rows: Ints | int) -> Numbers:
        """The squared scale of a task's errors over the model's, given its rows' misfit rᵀC⁻¹r."""
        return (self.scale_dof - 2 + misfit) / (self.scale_dof + n_rows)

    def stretch_after(self, n_rows: Ints | int) -> Numbers:
        if isinstance(n_rows, int):
            return float(self.stretch[min(n_rows, len(self.stretch) - 1)])
        return self.stretch.take(n_rows, mode="clip")


class Joint(Protocol):
    """What is known of n rows beyond each one's own distribution."""

    def by_term(self) -> dict[str, Floats]:
        """(n,) the mean function's part of each latent mean, and each term's."""

    def errors(self, count: int, rng: np.random.Generator) -> Floats:
        """(count, n) draws of the rows' errors, each over its `deviation`."""


class Scenarios(NamedTuple):
    """How the unknown features of n rows may move their latent values.

    Attributes:
        shifts: (n, S) Equally likely distances from `location`. They are 0 in a complete row.
        sharing: (n,) The correlation between a row's shift and that of another row of its task.
        owner: (n,) The number of each row's task.
    """

    shifts: Floats
    sharing: Floats
    owner: Ints

    @classmethod
    def none(cls, owner: Ints, count: int) -> "Scenarios":
        return cls(np.zeros((*owner.shape, count)), np.zeros(owner.shape), owner)

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        """(count, n) shifts. Each row follows its task's scenario, or else draws its own."""
        n_rows, n_scenarios = self.shifts.shape
        common = rng.integers(n_scenarios, size=(count, self.owner.max() + 1))[:, self.owner]
        follows = rng.random(common.shape) < np.sqrt(self.sharing)
        chosen = np.where(follows, common, rng.integers(n_scenarios, size=common.shape))
        return self.shifts[np.arange(n_rows), chosen]


@dataclass(eq=False)
class Predictive:
    """What is predicted for n rows, of one task or of many. Every array is (n,).

    A row's latent value is Student's t about `location`, with the scale `stretch × deviation`.
    With unknown features, it is a mixture of such t's, one for each scenario. The transform takes
    it to the target.

    Attributes:
        transform: The family, and the range of targets that each row's task has seen.
        location: The posterior mean of the latent value.
        spread: Its posterior variance under the model's own variances, noise included.
        deviation: The root of `spread`, rescaled by what the task's own rows show of its noise.
        dof, stretch: The t's degrees of freedom, and the calibration's factor.
        joint: None if each row was predicted from different rows, as in validation.
        trials: What each target is a total over: trials, or an exposure. `transform` is for one.
        scenarios: None if no row has an unknown feature.
    """

    transform: TargetTransform
    location: Floats
    spread: Floats
    deviation: Floats
    dof: Numbers
    stretch: Numbers
    joint: Joint | None = None
    trials: Floats | None = None
    scenarios: Scenarios | None = None

    @cached_property
    def mean(self) -> Floats:
        """The expected targets, which for yes/no are probabilities."""
        return self._of_trials(self._mean_of_one_trial)

    @cached_property
    def _mean_of_one_trial(self) -> Floats:
        mean = self.transform.mean(self.location, self.spread)
        if self.scenarios and self.transform.is_curved:
            shifts = np.moveaxis(self.scenarios.shifts, -1, 0)
            centre = self.location - shifts.mean(axis=0)
            total = sum(self.transform.mean(centre + own, self.spread) for own in shifts)
            return np.where(shifts.any(axis=0), total / len(shifts), mean)
        return mean

    @property
    def capped(self) -> NDArray[np.bool_]:
        """Which means were held down to HEADROOM times the largest target seen."""
        transform = self.transform
        if not transform.has_ceiling:
            return np.zeros(self.location.shape, dtype=bool)
        return self._mean_of_one_trial >= transform.ceiling * (1 - 1e-12)

    @property
    def variance(self) -> Floats:
        """The variance of each target. Under a curved link, the t is taken as a Gaussian."""
        transform, family = self.transform, self.transform.family
        deviation = self.stretch * self.deviation * np.sqrt(self.dof / (self.dof - 2))
        if self.scenarios:
            deviation = np.hypot(deviation, self.scenarios.shifts.std(axis=-1))
        eta = transform.to_eta(self.location[..., None] + deviation[..., None] * NODES)
        trials = 1.0 if self.trials is None else self.trials[..., None]
        means = family.from_link(eta) * trials
        apart = means - (means @ WEIGHTS)[..., None]
        return np.asarray((apart**2 + family.conditional_variance(eta, trials)) @ WEIGHTS)

    @property
    def by_term(self) -> dict[str, Floats]:
        """The parts of each row's value on the link's scale: `mean`, and each term's."""
        assert self.joint is not None
        parts = {name: self.transform.scale * part for name, part in self.joint.by_term().items()}
        if self.scenarios:  # the terms are those at the expected values, and curves bend
            parts["mean"] += self.transform.scale * self.location - sum(parts.values())
        return parts | {"mean": parts["mean"] + self.transform.centre}

    def quantile(self, q: float) -> Floats:
        """The values that the targets stay below with probability q. For yes/no, probabilities."""
        if not 0 < q < 1:
            raise InputError(f"A quantile must lie between 0 and 1, such as 0.95, not {q}.")
        return self._at(np.copysign(t_quantile(abs(2 * q - 1), self.dof), q - 0.5))

    def interval(self, level: float = 0.9) -> tuple[Floats, Floats]:
        """Lower and upper bounds that hold each target with probability `level`."""
        if not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, such as 0.9, not {level}.")
        t = t_quantile(level, self.dof)
        transform = self.transform
        if not transform.is_curved and not self.scenarios:
            eta = transform.to_eta(self.location)
            half = t * self.stretch * transform.scale * self.deviation
            lower, upper = transform.unshifted(eta - half), transform.unshifted(eta + half)
            return self._of_trials(lower), self._of_trials(upper)
        lower, upper = self._at(np.multiply.outer([-1.0, 1.0], np.atleast_1d(t)))
        # A skewed distribution's mean lies off its median, and a narrow interval could miss it.
        mean = self.mean
        lower, upper = np.minimum(lower, mean), np.maximum(upper, mean)
        if transform.family.is_whole and not transform.caps_bounds:
            return np.floor(lower), np.ceil(upper)
        return lower, upper

    def sample(self, count: int, seed: int = 0) -> Floats:
        """(count, n) draws of all the targets together. Rows of a task or a level err together."""
        assert self.joint is not None
        rng, transform = np.random.default_rng(seed), self.transform
        latent = self.location + self.stretch * self.deviation * self.joint.errors(count, rng)
        if self.scenarios:
            latent += self.scenarios.sample(count, rng)
        family, eta = transform.family, transform.to_eta(latent)
        if family.is_gaussian:
            return self._of_trials(transform.unshifted(family.sample(eta, rng)))
        trials = 1.0 if self.trials is None else self.trials
        return transform.unshifted(family.sample(eta, rng, trials))

    def _at(self, t: Numbers) -> Floats:
        location, deviation, z = self.location, self.deviation, self.stretch * t
        if self.scenarios:
            # A mixture has a median of its own, and each of its quantiles a deviation from that.
            # Only the noise of a count depends on where the median is.
            reach = self._mixture_quantile(t)
            median = reach if self.transform.family.is_gaussian else self._mixture_quantile(0.0)
            mixed = self.scenarios.shifts.any(axis=-1)
            location = np.where(mixed, location + median, location)
            deviation = np.where(
                mixed, np.abs((reach - median) / np.where(z == 0, 1.0, z)), deviation
            )
        return self.transform.quantile(location, deviation, z, self.trials)

    def _mixture_quantile(self, t: Numbers) -> Floats:
        """How far from `location` the mixture has the probability that one t has below t."""
        assert self.scenarios is not None
        shifts = self.scenarios.shifts
        t, dof, scale = np.broadcast_arrays(t, self.dof, self.stretch * self.deviation)
        reach, mixed = np.zeros(t.shape), np.flatnonzero(shifts.any(axis=-1))
        for start in range(0, len(mixed), _ROWS_AT_A_TIME):
            rows = mixed[start : start + _ROWS_AT_A_TIME]
            own = (part[..., rows] for part in (t, dof, scale))
            reach[..., rows] = _bisect(shifts[rows], *own)
        return reach

    def _of_trials(self, values: Floats) -> Floats:
        return values if self.trials is None else values * self.trials


def _bisect(shifts: Floats, t: Floats, dof: Floats, scale: Floats) -> Floats:
    """(n,) a quantile of the mixtures of t distributions about shifts (n, S)."""
    low, high = shifts.min(axis=-1) + t * scale, shifts.max(axis=-1) + t * scale
    wanted, scale = _t_probability(t, dof), np.maximum(scale, 1e-12 * (high - low))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        scores = (middle[..., None] - shifts) / scale[..., None]
        is_below = _t_probability(scores, dof[..., None]).mean(axis=-1) < wanted
        low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
    return np.asarray((low + high) / 2)


def _t_probability(t: Floats, dof: Floats) -> Floats:
    """2 P(T < t) − 1: the inverse of `t_quantile`, with Page's (1977) formula for the normal."""
    square = np.log1p(t * t / dof) * ((dof - 1) ** 2 / (dof - 1.5))
    return np.asarray(np.tanh(np.copysign(np.sqrt(square), t) * (0.7988 + 0.03528 * square)))


def t_quantile(level: float, dof: Numbers) -> Numbers:
    """t such that P(|T| < t) = level, in a closed form that spares the server SciPy.

    From 4 degrees of freedom up, it is within 2% at levels up to 0.999.
    """
    exponent = _chi_square(level) * (dof - 1.5) / (dof - 1) ** 2
    t: Numbers = (dof * (math.e**exponent - 1)) ** 0.5
    return t


@lru_cache(maxsize=256)
def _chi_square(level: float) -> float:
    """A quantile very near to 0 gives a level that rounds to 1, so the tail has a floor."""
    return NormalDist().inv_cdf(max(1 - level, math.ulp(0.5)) / 2) ** 2
