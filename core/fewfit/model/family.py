"""Families: the distribution of a target y, given its latent value η on the link's scale.

To add a family, write a subclass and list it in FAMILIES. Every method works cell by cell.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fewfit.arrays import Floats, require_finite
from fewfit.errors import InputError

# Gauss–Hermite quadrature: the mean of f(z) for a standard normal z is about f(NODES) @ WEIGHTS.
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(15)
WEIGHTS /= WEIGHTS.sum()
# Deviances treat a predicted probability or count as at least this, which keeps them finite.
_LEAST_MEAN = 1e-6
# Soon after MAX_COUNT, floats cannot tell whole numbers apart.
MAX_COUNT = 1e15
# Counts are lumpy only if at least this share of them is 0.
MIN_ZEROS = 0.05
# A count's quantile is found by adding up probabilities, if it is under EXACT_COUNTS times the
# dispersion. A dispersion above MAX_LUMP is counted in larger units, which bounds that work.
EXACT_COUNTS, MAX_LUMP = 12, 8.0
# An even grid of normal scores and their weights. A sharp step would fall between NODES.
_GRID = np.linspace(-5, 5, 41)
_GRID_WEIGHTS = np.exp(-(_GRID**2) / 2) / np.exp(-(_GRID**2) / 2).sum()

Numbers = Floats | float


class Link(NamedTuple):
    """From a target's scale to the latent one, and back."""

    forward: Callable[[Floats], Floats]
    inverse: Callable[[Floats], Floats]


LINKS = {
    "identity": Link(lambda y: y, lambda eta: eta),
    "sqrt": Link(np.sqrt, lambda eta: np.maximum(eta, 0.0) ** 2),
    "log": Link(np.log, np.errstate(over="ignore")(lambda eta: np.exp(eta))),
    "logit": Link(lambda p: np.log(p / (1 - p)), lambda eta: 0.5 + 0.5 * np.tanh(eta / 2)),
}


@dataclass(frozen=True)
class Family:
    """`Family(link, kind, dispersion)` gives the subclass that these describe.

    Attributes:
        link: A name in LINKS.
        kind: The family's name in `params` and in stored models.
        dispersion: A count's variance over its mean, given η. It is 1 in all but lumpy counts.
    """

    link: str = "identity"
    kind: str = "number"
    dispersion: float = 1.0

    # Whether link(y) is the latent value itself, which makes the posterior exactly Gaussian.
    is_gaussian: ClassVar[bool] = False
    # Whether each row's latent value has noise of its own. For counts that is overdispersion.
    has_noise: ClassVar[bool] = True
    # Whether intervals bound a probability, since bounds on the target would always be 0 and 1.
    bounds_probability: ClassVar[bool] = False
    # Whether targets, and so their quantiles and bounds, are whole numbers.
    is_whole: ClassVar[bool] = False
    # The largest observation that a flexible model's solve can take. Larger ones are read as this.
    # For a number it is in standard deviations, and its square must leave room in a float.
    largest: ClassVar[float] = 1e120
    # The latent variance that such targets usually have. Hyperparameters start from shares of it.
    usual_variance: ClassVar[float] = 1.0

    def __new__(
        cls, link: str = "identity", kind: str = "number", dispersion: float = 1.0
    ) -> "Family":
        return object.__new__(_class_of(kind, dispersion) if cls is Family else cls)

    def __post_init__(self) -> None:
        if self.link not in LINKS:
            raise InputError(f"link must be one of {tuple(LINKS)}, not {self.link!r}.")

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Release 0.2.0 pickled every family as this class."""
        vars(self).update(state)
        object.__setattr__(self, "__class__", _class_of(self.kind, self.dispersion))

    @property
    def is_lumpy(self) -> bool:
        return self.dispersion > 1

    @abstractmethod
    def domain(self, y: Floats) -> tuple[NDArray[np.bool_], str]:
        """Which targets the family can take, and the rule in words."""

    def valid(self, y: Floats) -> NDArray[np.bool_]:
        return self.domain(y)[0] & np.isfinite(y)

    def check(self, y: Floats, name: str = "y") -> None:
        """Raise InputError for the first of the targets y (n,) that is not `valid`."""
        valid = self.valid(y)
        if not valid.all():
            row = int(valid.argmin())
            require_finite(y[: row + 1], name)
            message = f"{name}[{row}] is {y[row]:g}, but must be {self.domain(y)[1]}."
            raise InputError(message, "invalid_value")

    @abstractmethod
    def suits(self, y: Floats) -> bool:
        """Whether a fit to these targets should try the family without being asked to."""

    def to_link(self, y: Floats) -> Floats:
        return LINKS[self.link].forward(y)

    def from_link(self, eta: Floats) -> Floats:
        """An overflow gives infinity."""
        return LINKS[self.link].inverse(eta)

    def mean(self, eta: Floats, variance: Floats) -> Floats:
        """The mean of y when its latent value is Gaussian about η."""
        if self.link == "identity":
            return eta
        if self.link == "log":
            return self.from_link(eta + variance / 2)
        return self.from_link(eta[..., None] + np.sqrt(variance)[..., None] * NODES) @ WEIGHTS

    def quantile(self, eta: Floats, bound: Floats, z: Numbers) -> Floats:
        """The quantile of y at the normal score z, given the latent median η and quantile."""
        return self.from_link(bound)

    def exact_quantile(self, rough: Floats, eta: Floats, deviation: Floats, z: Numbers) -> Floats:
        """Improve on the `rough` result of `quantile`, given the latent standard deviation."""
        return rough

    def interval(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """Bounds on the link's scale, on the target's."""
        return self.from_link(lower), self.from_link(upper)

    @abstractmethod
    def deviance(self, y: Floats, prediction: Floats) -> Floats:
        """Each prediction's loss, given both on the target's own scale."""

    def deviance_of_totals(self, y: Floats, prediction: Floats, trials: Floats | None) -> Floats:
        """`deviance`, for targets that may be totals over some trials or an exposure."""
        return self.deviance(y, prediction)

    def noise_weight(self, weight: Floats | None, trials: Floats | None) -> Floats | None:
        """What divides each row's noise variance.

        A plain number over an exposure is taken for a sum of independent parts, so a longer one
        gives a surer rate. Under a curved link that would make the mean less than proportional.
        """
        if trials is None or not (self.is_gaussian and self.link == "identity"):
            return weight
        return trials if weight is None else weight * trials

    @abstractmethod
    def log_density(self, y: Floats, eta: Floats, trials: Numbers = 1.0) -> Floats:
        """log p(y | η). A fit compares families by it, so a new one keeps every constant."""

    @abstractmethod
    def conditional_variance(self, eta: Floats, trials: Numbers = 1.0) -> Floats:
        """The variance of y given η."""

    @abstractmethod
    def sample(self, eta: Floats, rng: np.random.Generator, trials: Numbers = 1.0) -> Floats:
        """A target for each η."""

    def derivatives(self, y: Floats, eta: Floats, trials: Numbers) -> tuple[Floats, Floats]:
        """The slope of `log_density` in η, and minus its curvature. These suit a canonical link."""
        return y - trials * self.from_link(eta), self.conditional_variance(eta, trials)

    @abstractmethod
    def as_gaussian(self, y: Floats, trials: Numbers) -> tuple[Floats, Floats]:
        """A rough value of η from the target alone, and that value's variance."""

    def near_mode(self, y: Floats, trials: Numbers, mean: Floats, variance: Floats) -> Floats:
        """Where Newton's method starts, to find the mode of p(y | η) N(η; mean, variance)."""
        value, own = self.as_gaussian(y, trials)
        return (mean * own + value * variance) / (own + variance)


@dataclass(frozen=True)
class Gaussian(Family):
    """link(y) = η. The noise is one of the model's terms, so η includes it."""

    is_gaussian = True

    def domain(self, y: Floats) -> tuple[NDArray[np.bool_], str]:
        if self.link == "sqrt":
            return y >= 0, "0 or more for a square root"
        if self.link == "log":
            return y > 0, "positive to take its log"
        return np.ones(y.shape, dtype=bool), "finite"

    def suits(self, y: Floats) -> bool:
        return self.link == "identity" or bool(0 <= y.min() < y.max())

    def deviance(self, y: Floats, prediction: Floats) -> Floats:
        """The squared error."""
        return (y - prediction) ** 2

    def log_density(self, y: Floats, eta: Floats, trials: Numbers = 1.0) -> Floats:
        """With noise of variance 1 about η."""
        return -((self.to_link(y) - eta) ** 2) / 2

    def conditional_variance(self, eta: Floats, trials: Numbers = 1.0) -> Floats:
        return np.zeros(eta.shape)

    def sample(self, eta: Floats, rng: np.random.Generator, trials: Numbers = 1.0) -> Floats:
        return self.from_link(eta) * trials

    def as_gaussian(self, y: Floats, trials: Numbers) -> tuple[Floats, Floats]:
        """y is already on the latent scale here."""
        return y, np.zeros(y.shape)


@dataclass(frozen=True)
class Binomial(Family):
    """y successes in some trials, by default one. Each has the probability 1 / (1 + exp(−η))."""

    link: str = "logit"
    kind: str = "binary"

    has_noise = False  # with one trial, it could not be told from a change of scale
    bounds_probability = True
    usual_variance = 2.0

    def domain(self, y: Floats) -> tuple[NDArray[np.bool_], str]:
        return (y == 0) | (y == 1), "0 or 1 for a yes/no target"

    def suits(self, y: Floats) -> bool:
        return bool(y.min() < y.max() and self.valid(y).all())

    def deviance(self, y: Floats, prediction: Floats) -> Floats:
        """Twice the log loss."""
        likelihood = y * prediction + (1 - y) * (1 - prediction)
        return -2 * np.log(np.maximum(likelihood, _LEAST_MEAN))

    def log_density(self, y: Floats, eta: Floats, trials: Numbers = 1.0) -> Floats:
        return np.asarray(y * eta - trials * np.logaddexp(0.0, eta))

    def conditional_variance(self, eta: Floats, trials: Numbers = 1.0) -> Floats:
        probability = self.from_link(eta)
        return trials * probability * (1 - probability)

    def sample(self, eta: Floats, rng: np.random.Generator, trials: Numbers = 1.0) -> Floats:
        return np.asarray(rng.binomial(np.asarray(trials, int), self.from_link(eta)), float)

    def as_gaussian(self, y: Floats, trials: Numbers) -> tuple[Floats, Floats]:
        """A line through the likelihood's middle, near to where one trial's site settles."""
        return 2.4 * (2 * y / trials - 1), np.full(y.shape, 5.0) / trials

    def near_mode(self, y: Floats, trials: Numbers, mean: Floats, variance: Floats) -> Floats:
        """The point nearest to 0 where the mode can lie. From there, no step overshoots."""
        return np.minimum(np.maximum(mean + variance * (y - trials), 0.0), mean + variance * y)


@dataclass(frozen=True)
class OverdispersedBinomial(Binomial):
    """y successes in a row's own number of trials, whose probability has noise of its own."""

    kind: str = "binomial"

    has_noise = True
    bounds_probability = False
    is_whole = True
    usual_variance = 1.0

    def domain(self, y: Floats) -> tuple[NDArray[np.bool_], str]:
        return (y >= 0) & (y == y.round()), "a whole number of successes"

    def deviance_of_totals(self, y: Floats, prediction: Floats, trials: Floats | None) -> Floats:
        failures = (1.0 if trials is None else trials) - np.array([y, prediction])
        return POISSON.deviance(y, prediction) + POISSON.deviance(*failures)

    def as_gaussian(self, y: Floats, trials: Numbers) -> tuple[Floats, Floats]:
        """The empirical logit."""
        successes, failures = y + 0.5, trials - y + 0.5
        return np.log(successes / failures), 1 / successes + 1 / failures

    def near_mode(self, y: Floats, trials: Numbers, mean: Floats, variance: Floats) -> Floats:
        """The mode lies between the mean and the logit of the share. Start at the end nearer 0."""
        with np.errstate(divide="ignore"):
            own = np.log(y) - np.log(trials - y)
        start = super().near_mode(y, trials, mean, variance)
        return np.clip(start, np.minimum(mean, own), np.maximum(mean, own))

    def successes_quantile(
        self, eta: Floats, deviation: Floats, z: Numbers, trials: Numbers
    ) -> Floats:
        """The least count whose cumulative probability reaches Φ(z), by bisection.

        There are at most k successes if a Beta(k + 1, n − k) number exceeds the probability. So the
        question is whether its logit exceeds the latent value. Their difference has known
        cumulants, from which Cornish and Fisher's expansion gives its quantile.
        """
        eta, deviation, u, n = np.broadcast_arrays(eta, deviation, np.negative(z), trials)
        low, high = np.zeros(eta.shape), n.astype(float)
        for _ in range(int(n.max(initial=0.0)).bit_length()):
            k = np.floor((low + high) / 2)
            a, b = _log_gamma_cumulants(k + 1), _log_gamma_cumulants(np.maximum(n - k, 1.0))
            variance = a[1] + b[1] + deviation**2
            skew, kurtosis = (a[2] - b[2]) / variance**1.5, (a[3] + b[3]) / variance**2
            score = u + skew * (u**2 - 1) / 6 + kurtosis * (u**3 - 3 * u) / 24
            score -= skew**2 * (2 * u**3 - 5 * u) / 36
            is_enough = a[0] - b[0] + np.sqrt(variance) * score >= eta
            low, high = (
                np.where(is_enough, low, np.minimum(k + 1, high)),
                np.where(is_enough, k, high),
            )
        return high


def _log_gamma_cumulants(shape: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """The first four cumulants of the log of a gamma number, to 2% from a shape of 1 up."""
    own, rest = 1 / shape, 1 / (shape + 0.5)
    mean = rest**2 / 24 - np.log(rest) - own
    return mean, rest + own**2, -(rest**2) - 2 * own**3, 2 * rest**3 + 6 * own**4


@dataclass(frozen=True)
class Poisson(Family):
    """A count with the mean exp(η), times its exposure if `trials` gives one."""

    link: str = "log"
    kind: str = "count"

    is_whole = True
    largest = MAX_COUNT
    usual_variance = 0.5

    def domain(self, y: Floats) -> tuple[NDArray[np.bool_], str]:
        return y >= 0, "0 or more for a count"

    def suits(self, y: Floats) -> bool:
        return bool(0 <= y.min() < y.max() <= MAX_COUNT and (y == y.round()).all())

    def quantile(self, eta: Floats, bound: Floats, z: Numbers) -> Floats:
        """The root of a Poisson count has a standard deviation of about ½, whatever its mean."""
        middle, own = np.exp(eta / 2), z * math.sqrt(self.dispersion) / 2
        reach = np.copysign(np.hypot(np.exp(bound / 2) - middle, own), z)
        skew = (self.dispersion - 1) * (z**2 - 4) / 12  # by Cornish and Fisher's expansion
        return np.asarray(np.round(np.maximum(np.maximum(middle + reach, 0.0) ** 2 + skew, 0.0)))

    def exact_quantile(self, rough: Floats, eta: Floats, deviation: Floats, z: Numbers) -> Floats:
        """The least count whose cumulative probability reaches Φ(z). Large counts stay rough."""
        unit = max(1.0, self.dispersion / MAX_LUMP)
        dispersion = self.dispersion / unit
        limit = math.ceil(EXACT_COUNTS * dispersion)
        small = rough < 2 * limit * unit
        if not small.any():
            return rough
        scores, place = np.unique(np.broadcast_to(z, rough.shape)[small], return_inverse=True)
        wanted = np.array([math.erfc(-score / math.sqrt(2)) / 2 for score in scores])[place]
        eta, deviation = (np.broadcast_to(part, rough.shape)[small] for part in (eta, deviation))
        found = _least_counts(wanted, eta - math.log(unit), deviation, dispersion, limit) * unit
        exact = rough.copy()
        exact[small] = np.where(found < limit * unit, found, np.maximum(found, rough[small]))
        return np.round(exact)

    def deviance(self, y: Floats, prediction: Floats) -> Floats:
        y, mean = np.maximum(y, 0.0), np.maximum(prediction, _LEAST_MEAN)
        return np.maximum(2 * (y * np.log(np.maximum(y, _LEAST_MEAN) / mean) - y + mean), 0.0)

    def log_density(self, y: Floats, eta: Floats, trials: Numbers = 1.0) -> Floats:
        """Without the constant log y!, which only the choice of a family needs."""
        return np.asarray(y * eta - trials * np.exp(eta)) / self.dispersion

    def conditional_variance(self, eta: Floats, trials: Numbers = 1.0) -> Floats:
        return trials * np.exp(eta) * self.dispersion

    def derivatives(self, y: Floats, eta: Floats, trials: Numbers) -> tuple[Floats, Floats]:
        mean = trials * np.exp(eta)
        return (y - mean) / self.dispersion, mean / self.dispersion

    def sample(self, eta: Floats, rng: np.random.Generator, trials: Numbers = 1.0) -> Floats:
        return _poisson(trials * self.from_link(eta), rng)

    def as_gaussian(self, y: Floats, trials: Numbers) -> tuple[Floats, Floats]:
        return np.log((y + 0.4) / trials), 1 / (y + 0.4)

    def near_mode(self, y: Floats, trials: Numbers, mean: Floats, variance: Floats) -> Floats:
        """Never above the highest possible mode: from above, a step goes down by only about 1."""
        shift = np.log(trials)
        highest = np.log1p(y + np.maximum(mean + shift, 0.0) * self.dispersion / variance) - shift
        return np.asarray(np.minimum(super().near_mode(y, trials, mean, variance), highest))


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """A lumpy count, with the mean exp(η) and `dispersion` times that variance. It is "NB1".

    Many zeros and a few large orders would need a wide log-normal noise, whose tail overstates the
    mean. Here η is learned by quasi-likelihood: the Poisson's log density over the dispersion. So a
    task's level tends to the mean of its rows, however the sizes of its orders are distributed.
    """

    dispersion: float = 2.0

    has_noise = False  # the dispersion takes its place

    def suits(self, y: Floats) -> bool:
        return super().suits(y) and bool((y == 0).mean() >= MIN_ZEROS)

    def sample(self, eta: Floats, rng: np.random.Generator, trials: Numbers = 1.0) -> Floats:
        excess = self.dispersion - 1
        return _poisson(rng.gamma(trials * self.from_link(eta) / excess, excess), rng)

    def as_gaussian(self, y: Floats, trials: Numbers) -> tuple[Floats, Floats]:
        return np.log((y + 0.4) / trials), self.dispersion / (y + 0.4)


def _poisson(mean: Floats, rng: np.random.Generator) -> Floats:
    # NumPy refuses a huge mean, and beside one the count's own noise is nothing.
    return np.where(mean < MAX_COUNT, rng.poisson(np.minimum(mean, MAX_COUNT)), mean)


def _least_counts(
    wanted: Floats, eta: Floats, deviation: Floats, dispersion: float, limit: int
) -> Floats:
    """(n,) the least counts, up to `limit`, whose cumulative probabilities reach `wanted`.

    The log of each mean is N(η, deviation²). Panjer's recursion gives P(k + 1) from P(k).
    """
    found, excess = np.zeros(len(eta)), dispersion - 1
    step = 1_000  # rows at a time, whose grids stay in the processor's cache
    for start in range(0, len(eta), step):
        some = slice(start, start + step)
        mean = np.exp(np.minimum(eta[some, None] + deviation[some, None] * _GRID, 50.0))
        mass = np.exp(-mean * (math.log1p(excess) / excess if excess else 1.0))
        missing = wanted[some].copy()
        for count in range(limit):
            missing -= mass @ _GRID_WEIGHTS
            if not (is_short := missing > 0).any():
                break
            found[some] += is_short
            mass *= (mean + count * excess) / (dispersion * (count + 1))
    return found


def _class_of(kind: str, dispersion: float) -> type[Family]:
    for family in (*FAMILIES, BINOMIAL):
        if family.kind == kind and family.is_lumpy == (dispersion > 1):
            return type(family)
    raise InputError(f"There is no family {kind!r}. If a model has it, upgrade fewfit to read it.")


GAUSSIAN, SQRT_GAUSSIAN, LOG_GAUSSIAN = Gaussian("identity"), Gaussian("sqrt"), Gaussian("log")
BERNOULLI, POISSON, NEGATIVE_BINOMIAL = Binomial(), Poisson(), NegativeBinomial()
# A table with `trials` has this family, so there is nothing to choose.
BINOMIAL = OverdispersedBinomial()

# What `flexible` chooses from. Of families that forecast about as well, it takes the first.
FAMILIES: tuple[Family, ...] = (
    BERNOULLI,
    POISSON,
    NEGATIVE_BINOMIAL,
    GAUSSIAN,
    SQRT_GAUSSIAN,
    LOG_GAUSSIAN,
)
