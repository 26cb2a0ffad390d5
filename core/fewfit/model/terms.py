"""Random terms: the ways in which a task's rows depart together from the mean function.

Each term is a Gaussian process with mean zero, known by its covariance. A task's covariance is the
sum of its terms'. In the words of mixed models, `Linear` holds the random intercept and the random
slopes, and the variances of all the random effects are the hyperparameters.

Terms read *inputs* (..., n, q): the standardised columns, and in a flexible model then the mean
function's own value. Leading axes hold many tasks at once.

To add a term, write a subclass with a `name`, a `variance`, `covariance` and `diagonal`, and list
it in `fewfit.flexible.hyperparameters.starting_terms`. It is then fitted, stored and served. A term
with further hyperparameters also registers its gradient with `fewfit.flexible.pairs.of_term`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Literal, Self

import numpy as np

from fewfit.arrays import Floats, Ints, clipped, diagonal_of, is_shared

# A flexible model's variances are raised by this share, which outweighs their rounding errors.
# So its covariance stays regular even if rows repeat and there is no noise.
JITTER = 1e-10
# Up to this many cells, distances come quicker from differences than from a matrix product.
_FEW_CELLS = 10_000
# Up to this many columns, one product with LLᵀ + diag ψ is quicker than one with each part.
_FEW_COLUMNS = 48

# From a loss's gradient in a covariance, to its gradient in the steps of `Term.moved`.
ChainRule = Callable[[Floats], Floats]


class Term(ABC):
    """One random term. A subclass is a frozen dataclass of numbers and arrays."""

    # What stored models and `Predictive.by_term` call it.
    name: ClassVar[str]
    # Whether each task has a draw of its own, or all tasks share one.
    scope: ClassVar[Literal["task", "all"]] = "task"

    @abstractmethod
    def covariance(self, a: Floats, b: Floats) -> Floats:
        """(..., n, m) between inputs a (..., n, q) and b (..., m, q)."""

    @abstractmethod
    def diagonal(self, a: Floats) -> Floats | float:
        """(..., n) the variance at each of the inputs a (..., n, q), or one number for all."""

    def vanishes(self, a: Floats) -> bool:
        """Whether the term is sure to be 0 at all of the inputs a, so that it can be skipped."""
        return False

    def basis(self, a: Floats) -> Floats | None:
        """Φ (..., n, k) such that the covariance is ΦΦᵀ, if the term has a finite basis."""
        return None

    @property
    def n_hyperparameters(self) -> int:
        return 1

    def moved(self: Any, steps: Floats) -> Any:
        """The term with each hyperparameter multiplied by exp(step). By default, `variance`."""
        return replace(self, variance=self.variance * float(np.exp(steps[0])))


@dataclass(frozen=True, eq=False)
class Linear(Term):
    """aᵀβ with β ~ N(0, LLᵀ + diag ψ): the task's random intercept and random slopes.

    Attributes:
        factor: L (..., q, s), which spans the shared subspace.
        variances: ψ (q,).
    """

    name = "linear"

    factor: Floats
    variances: Floats

    def covariance(self, a: Floats, b: Floats) -> Floats:
        if self._is_factor_alone:
            return self.basis(a) @ self.basis(b).mT
        return self.times(a) @ b.mT

    def diagonal(self, a: Floats) -> Floats:
        if self._is_factor_alone:
            return np.asarray(np.square(self.basis(a)).sum(axis=-1))
        return np.asarray(np.vecdot(self.times(a), a))

    @cached_property
    def _is_factor_alone(self) -> bool:
        """As after rows were folded in. Through LLᵀ, a tiny variance could round to below 0."""
        return not self.variances.any()

    def basis(self, a: Floats) -> Floats:
        return a @ self.root

    def times(self, a: Floats) -> Floats:
        """(..., n, q) each row times LLᵀ + diag ψ."""
        if len(self.variances) <= _FEW_COLUMNS:
            return a @ self._matrix
        return a @ self.factor @ self.factor.mT + a * self.variances

    @cached_property
    def _matrix(self) -> Floats:
        matrix = self.factor @ self.factor.mT
        diagonal_of(matrix)[:] += self.variances
        return matrix

    @cached_property
    def root(self) -> Floats:
        """R (..., q, k) with RRᵀ = LLᵀ + diag ψ."""
        if self._is_factor_alone:
            return self.factor
        stacked = np.vstack([self.factor.T, np.diag(np.sqrt(self.variances))])
        return np.asarray(np.linalg.qr(stacked, mode="r")).T.copy()

    @property
    def n_hyperparameters(self) -> int:
        """The variance along each column of L, and then ψ."""
        return sum(self.factor.shape)

    def moved(self, steps: Floats) -> Self:
        along, own = np.split(np.exp(steps), [self.factor.shape[1]])
        return replace(self, factor=self.factor * np.sqrt(along), variances=self.variances * own)


@dataclass(frozen=True, eq=False)
class Matern(Term):
    """A curve of the task's own: τ² exp(−r) if rough, and τ² (1 + r) exp(−r) if smooth.

    Attributes:
        variance: τ².
        relevance: w (q,), the inverse squares of the length scales: r² = Σ_j w_j (a_j − b_j)².
        smooth: Whether the Matérn order is 3/2 or 1/2.
        margin: In a large matrix, r² grows by this share of the rows' own squares. Only models of
            format 2 have one, since their answers were first given with it.
    """

    name = "matern"

    variance: float
    relevance: Floats
    smooth: bool = False
    margin: float = 0.0

    def covariance(self, a: Floats, b: Floats) -> Floats:
        width = a.shape[-1]
        if a.size * b.shape[-2] <= _FEW_CELLS:
            apart = a[..., None, :] - b[..., None, :, :]
            squares = np.square(apart, out=apart).reshape(-1, width).dot(self.relevance)
            return self.at(np.sqrt(squares)).reshape(apart.shape[:-1])
        margin = self.margin * (a.shape[-2] * b.shape[-2] * width > _FEW_CELLS)
        one, other = (rows.take(self._columns, axis=-1) for rows in (a, b))
        if is_shared(other) and is_shared(one):  # as when only the time is relevant
            first = self.at(self._distances(one[0], other[0], margin))
            return np.broadcast_to(first, (len(a), *first.shape))
        return self.at(self._distances(one, other, margin))

    def diagonal(self, a: Floats) -> float:
        return self.variance

    def at(self, distance: Floats) -> Floats:
        """The covariance of rows that are r apart."""
        decay = np.subtract(math.log(self.variance) if self.variance else -math.inf, distance)
        np.exp(decay, out=decay)
        if self.smooth:
            decay *= 1 + distance
        return decay

    @cached_property
    def _columns(self) -> Ints:
        return np.flatnonzero(self.relevance)

    def _distances(self, a: Floats, b: Floats, margin: float) -> Floats:
        """(..., n, m) r between rows a (..., n, k) and b (..., m, k) of the relevant columns.

        Equal rows are exactly 0 apart. Rows are measured from the most central one of b, so that
        small distances keep their digits; format 2 measures from the first.
        """
        relevance, share = self.relevance[self._columns], 1 + (margin or -1e-14)
        origin = b[..., :1, :]
        if not self.margin:
            central = (np.square(b) @ relevance).argmin(axis=-1)
            origin = np.take_along_axis(b, central[..., None, None], axis=-2)
        # One product gives all of |a|² − 2a·b + |b|², from rows with two more columns.
        left, right = (np.ones((*rows.shape[:-1], len(relevance) + 2)) for rows in (a, b))
        for table, rows, place in ((left, a, -2), (right, b, -1)):
            table[..., :-2] = moved = (rows - origin) * np.sqrt(relevance)
            table[..., place] = share * np.vecdot(moved, moved)
        left[..., :-2] *= -2
        squares = left @ right.mT
        return np.sqrt(np.maximum(squares, 0.0, out=squares), out=squares)

    @property
    def n_hyperparameters(self) -> int:
        """τ², and then each relevance that is not 0."""
        return 1 + len(self._columns)

    def moved(self, steps: Floats) -> Self:
        factors, relevance = np.exp(steps), self.relevance.copy()
        relevance[self._columns] *= factors[1:]
        return replace(self, variance=self.variance * float(factors[0]), relevance=relevance)


@dataclass(frozen=True, eq=False)
class RandomWalk(Term):
    """How the shared trend may stray after training: a random walk, plus a shock at each time.

    It widens intervals as the model ages, and lets a task's own later rows correct the trend.

    Attributes:
        column: The time, among the inputs.
        start: The last time that the model learned from.
        variance: What the walk gains in a unit of time.
        shock: The variance of a shock.
    """

    name = "random_walk"
    scope = "all"

    column: int
    start: float
    variance: float
    shock: float

    def covariance(self, a: Floats, b: Floats) -> Floats:
        one, other = self._elapsed(a)[..., None], self._elapsed(b)[..., None, :]
        both = np.minimum(one, other)
        return np.asarray(self.variance * both + self.shock * ((one == other) & (both > 0)))

    def diagonal(self, a: Floats) -> Floats:
        elapsed = self._elapsed(a)
        return self.variance * elapsed + self.shock * (elapsed > 0)

    def vanishes(self, a: Floats) -> bool:
        return not a[..., self.column].max(initial=self.start) > self.start

    def _elapsed(self, a: Floats) -> Floats:
        return np.maximum(a[..., self.column] - self.start, 0.0)

    def moved(self, steps: Floats) -> Self:
        factor = float(np.exp(steps[0]))
        return replace(self, variance=self.variance * factor, shock=self.shock * factor)


@dataclass(frozen=True, eq=False)
class Extrapolation(Term):
    """Under a log link, the doubt whether slopes go on by a factor beyond the training range.

    The mean function goes on along a line there. This term is a random share of what it holds back.

    Attributes:
        variance: Of that share.
        limits, slopes, log_scale: The mean function's.
    """

    name = "extrapolation"
    scope = "all"

    variance: float
    limits: Floats
    slopes: Floats
    log_scale: float

    def covariance(self, a: Floats, b: Floats) -> Floats:
        return self.variance * self._held_back(a)[..., None] * self._held_back(b)[..., None, :]

    def diagonal(self, a: Floats) -> Floats:
        return self.variance * self._held_back(a) ** 2

    def vanishes(self, a: Floats) -> bool:
        return not self._held_back(a).any()

    def _held_back(self, a: Floats) -> Floats:
        return held_back(a[..., : len(self.slopes)], self.limits, self.slopes, self.log_scale)


def held_back(rows: Floats, limits: Floats, slopes: Floats, log_scale: float) -> Floats:
    """What a rise beyond the limits (2, p) loses, in logs, if the target goes on along a line."""
    beyond = rows - clipped(rows, limits[0], limits[1])
    rise = np.maximum(beyond @ slopes, 0.0)
    return np.asarray(rise - np.log1p(log_scale * rise) / log_scale)


@dataclass(frozen=True, eq=False)
class Noise(Term):
    """Independent in every row, with the variance σ² exp(γ level) + Σ_j κ_j a_j² + floor.

    Attributes:
        variance: σ².
        slope: γ. The level is the mean function's value, which is the last input.
        growth: κ (q,), or empty.
        floor: Keeps a covariance regular where σ² is 0.
    """

    name = "noise"

    variance: float
    slope: float = 0.0
    growth: Floats = field(default_factory=lambda: np.empty(0))
    floor: float = 0.0

    def covariance(self, a: Floats, b: Floats) -> Floats:
        """Zero, since a and b are different rows."""
        return np.zeros((*a.shape[:-1], b.shape[-2]))

    def diagonal(self, a: Floats) -> Floats:
        if self.slope:
            return self.variance * np.exp(self.slope * _level(a)) + self.floor
        if len(self.growth):
            return (a * a) @ self.growth + (self.variance + self.floor)
        return np.zeros(a.shape[:-1]) + (self.variance + self.floor)

    @property
    def n_hyperparameters(self) -> int:
        """σ² and γ. A step is added to γ, which is already an exponent."""
        return 2

    def moved(self, steps: Floats) -> Self:
        variance = self.variance * float(np.exp(steps[0]))
        return replace(self, variance=variance, slope=self.slope + float(steps[1]))

    def gradient(self, a: Floats) -> tuple[Floats, ChainRule]:
        """The variances (E, n) at inputs a (E, n, q), and their chain rule."""
        variances = self.diagonal(a)

        def chain_rule(slope: Floats) -> Floats:
            pull = slope * (variances - self.floor)
            return np.array([pull.sum(), np.vdot(pull, _level(a))])

        return variances, chain_rule


def _level(a: Floats) -> Floats:
    """The mean function's standardised value, levelling off beyond its usual range."""
    return 2 * np.tanh(a[..., -1] / 2)


@dataclass(frozen=True, eq=False)
class Covariance:
    """The sum of a model's terms. A linear model has no `others`.

    In `within`, variances other than the noise's are raised by the share `jitter`.
    """

    linear: Linear
    others: tuple[Term, ...]
    noise: Noise
    jitter: float = JITTER

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.linear, *self.others, self.noise

    def between(self, a: Floats, b: Floats) -> Floats:
        """(..., n, m) between inputs a (..., n, q) and other rows' b (..., m, q)."""
        total = self.linear.covariance(a, b)
        for term in self.others:
            if not term.vanishes(b):
                total += term.covariance(a, b)
        return total

    def within(self, a: Floats, weight: Floats | None = None) -> Floats:
        """(..., n, n) among the rows with inputs a (..., n, q), with their noise."""
        total = self.linear.covariance(a, a)
        diagonal = diagonal_of(total)
        variance = diagonal * (1 + self.jitter) + self.unexplained(a, weight)
        for term in self.others:
            if not term.vanishes(a):
                total += term.covariance(a, a)
        diagonal[:] = variance
        return total

    def signal(self, a: Floats) -> Floats:
        """(..., n) each row's variance without its noise."""
        return self.linear.diagonal(a) + self._of_others(a)

    def noise_of(self, a: Floats, weight: Floats | None = None) -> Floats:
        """(..., n) each row's noise variance, which its weight divides."""
        noise = self.noise.diagonal(a)
        return noise if weight is None else noise / weight

    def unexplained(self, a: Floats, weight: Floats | None = None) -> Floats:
        """(..., n) each row's variance apart from the linear term's."""
        noise = self.noise_of(a, weight)
        return noise + self._of_others(a) * (1 + self.jitter) if self.others else noise

    def _of_others(self, a: Floats) -> Floats | float:
        total: Floats | float = 0.0
        for term in self.others:
            total = total + term.diagonal(a)
        return total
