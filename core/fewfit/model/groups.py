"""Groups: random effects that tasks share, such as a school's, a brand's or a week's.

A group is a column of x whose values name its levels. Each level has a Gaussian effect, whose
posterior is found by the fit and then frozen, so tasks stay independent given the model. Its mean
joins the mean function. Its variance is one more term, in which rows of one level share a draw. A
level that the fit did not see has the prior.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fewfit.arrays import Floats, Ints
from fewfit.carried import UNNAMED_LEVEL
from fewfit.tasks import Rows

# The `slopes` entry of a factor whose levels each add a constant.
NO_SLOPE = -1


@dataclass(frozen=True, eq=False)
class Factors:
    """C ways to divide rows into levels. In lme4: `(1 | a)`, `(1 | a:b)` and `(0 + x | a)`.

    Attributes:
        members: (C, G) Which of the G groups together make a factor's levels.
        slopes: (C,) The feature that a level's effect multiplies, or NO_SLOPE.
        centres, scales: (C,) Standardise that feature.
    """

    members: NDArray[np.bool_]
    slopes: Ints
    centres: Floats
    scales: Floats

    @classmethod
    def plain(cls, n_groups: int) -> "Factors":
        """A constant for each level of each group."""
        ones = np.ones(n_groups)
        return cls(np.eye(n_groups, dtype=bool), np.full(n_groups, NO_SLOPE), 0 * ones, ones)

    def __len__(self) -> int:
        return len(self.slopes)

    def take(self, index: Any) -> "Factors":
        return Factors(*(part[index] for part in self._parts))

    def then(self, more: "Factors") -> "Factors":
        return Factors(*map(np.concatenate, zip(self._parts, more._parts, strict=True)))

    def keys(self, levels: Floats) -> Floats:
        """(..., C) a number for each row's level of each factor, given its groups' (..., G).

        They are hashes of 53 bits, so no list of levels is needed, and no two factors share one.
        """
        mixed = _scrambled(np.ascontiguousarray(levels + 0.0).view(np.uint64))
        return ((mixed @ self._multipliers) >> np.uint64(11)).astype(np.float64)

    def loadings(self, x: Floats) -> Floats:
        """(..., C) what each factor's effect is multiplied by, in rows x (..., d)."""
        loadings, sloped = np.ones((*x.shape[:-1], len(self))), self.slopes != NO_SLOPE
        values = x[..., self.slopes[sloped]]
        loadings[..., sloped] = (values - self.centres[sloped]) / self.scales[sloped]
        return loadings

    @property
    def _parts(self) -> tuple[Any, ...]:
        return self.members, self.slopes, self.centres, self.scales

    @cached_property
    def _multipliers(self) -> NDArray[np.uint64]:
        """(G, C) odd numbers, and 0 for a group that is not in the factor."""
        numbers = np.arange(self.members.size, dtype=np.uint64).reshape(self.members.shape)
        return np.asarray((_scrambled(numbers) | np.uint64(1)) * self.members).T


def _scrambled(bits: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """SplitMix64. Stored keys depend on it, so it must never change."""
    bits = bits + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits ^ (bits >> np.uint64(31))


class RowEffects(NamedTuple):
    """Some rows' effect of each factor. The arrays are (..., n, C).

    It is mean + deviation · z(key), where each key has one standard normal z. So rows with the same
    key share a draw, whether or not they are of one task.
    """

    keys: Floats
    means: Floats
    deviations: Floats

    @classmethod
    def of(cls, packed: Floats) -> "RowEffects":
        """From the `levels` (..., n, 3, C) of some points."""
        return cls(packed[..., 0, :], packed[..., 1, :], packed[..., 2, :])

    def packed(self, scale: float) -> Floats:
        """(..., n, 3, C) as points hold them, on the latent scale: the link's over `scale`."""
        return np.stack([self.keys, self.means / scale, self.deviations / scale], axis=-2)

    @property
    def mean(self) -> Floats:
        """(..., n) of all factors together."""
        return np.asarray(self.means.sum(axis=-1))

    def covariance(self, other: "RowEffects") -> Floats:
        """(..., n, m) between these rows and m others."""
        # A factor that has one level in all these rows, as a task's store does, is a plain product.
        keys = np.concatenate([self.keys, other.keys], axis=-2)
        varies = (keys != keys[..., :1, :]).any(axis=tuple(range(keys.ndim - 1)))
        total: Floats = (self.deviations * ~varies) @ other.deviations.mT
        for c in np.flatnonzero(varies):
            same = self.keys[..., :, None, c] == other.keys[..., None, :, c]
            total += same * self.deviations[..., :, None, c] * other.deviations[..., None, :, c]
        return total

    @property
    def variance(self) -> Floats:
        """(..., n) each row's own."""
        return np.asarray(np.vecdot(self.deviations, self.deviations))


@dataclass(frozen=True, eq=False)
class GroupEffects:
    """The posterior of every level's effect, on the link's scale.

    Attributes:
        factors: C of them.
        priors: (C,) The variance of each factor's effects, which a new level has.
        keys: (L,) The levels that the fit saw, of all factors, in ascending order.
        means, variances: (L,) Their posteriors, which are taken as independent.
        is_nested: (G,) Whether all of a task's rows have one level, as a pupil's have one school.
    """

    # What `Predictive.by_term` calls it, and who shares a draw.
    name: ClassVar[str] = "groups"
    scope: ClassVar[str] = "group"

    factors: Factors
    priors: Floats
    keys: Floats
    means: Floats
    variances: Floats
    is_nested: NDArray[np.bool_]

    def task_levels(self, rows: Rows, before: Floats | None) -> Floats:
        """(..., G) a task's level of each nested group: the last that its rows name, if any."""
        first = np.full((*rows.y.shape[:-1], len(self.is_nested)), UNNAMED_LEVEL)
        first = first if before is None else before
        if rows.levels is None:
            return first
        levels = np.concatenate([first[..., None, :], rows.levels], axis=-2)[..., ::-1, :]
        last = (levels != UNNAMED_LEVEL).argmax(axis=-2, keepdims=True)
        found = np.take_along_axis(levels, last, axis=-2)[..., 0, :]
        return np.where(self.is_nested, found, UNNAMED_LEVEL)

    def read(self, x: Floats, levels: Floats | None) -> RowEffects:
        """For rows x (..., d) with levels (..., G). Without those, all are of one new level."""
        if levels is None:
            levels = np.full((*x.shape[:-1], len(self.is_nested)), UNNAMED_LEVEL)
        keys, loadings = self.factors.keys(levels), self.factors.loadings(x)
        place = np.minimum(self.keys.searchsorted(keys), len(self.keys) - 1)
        is_known = self.keys[place] == keys
        variances = np.where(is_known, self.variances[place], self.priors)
        means = self.means[place] * is_known
        return RowEffects(keys, means * loadings, np.sqrt(variances) * loadings)


def with_task_levels(rows: Rows, task_levels: Floats) -> Rows:
    """Some rows of a task. Those that name no level of a group get the task's own (..., G)."""
    own = np.broadcast_to(task_levels[..., None, :], (*rows.y.shape, task_levels.shape[-1]))
    given = own if rows.levels is None else rows.levels
    return rows._replace(levels=np.where(given == UNNAMED_LEVEL, own, given))
