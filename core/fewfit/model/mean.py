"""The mean function, which all tasks share: the fixed effects, with splines and boosted trees."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fewfit.arrays import Floats, Ints, clipped
from fewfit.model.prior import Scaling
from fewfit.model.terms import held_back

# A flexible mean function blends three components. WITHIN is learned beside the random effects, so
# it describes changes within a task. The two pooled ones are learned as if each row were a task of
# its own, so they also hold what the columns say about which kind of task a row is from.
WITHIN, POOLED_CURVES, POOLED_TREES = range(3)

# How a curve repeats.
ONCE, EVERY_SPAN, DAY_OF_MONTH, DAYS_LEFT, WEEK_OF_YEAR, MONTH_OF_YEAR = range(6)

MAX_LEAVES = 32
# A forest gathers this many masks at a time, so that they stay in the processor's cache.
_MASKS_AT_A_TIME = 400_000


@dataclass(frozen=True, eq=False)
class MeanFunction:
    """m(x), the latent value of an average task. It is a blend of K components.

    Each component is a constant, plus slopes, plus splines, plus trees, of the standardised row.
    A linear model has one component, with slopes alone.

    Attributes:
        scaling: Standardises a row to p columns, after `logs`.
        additive: (1 + p + knots, K) Each component's constant, slopes and values at the knots.
        blends: (n, K) The components' weights for a task of 0, 1, … rows. The last row stays.
        logs, knots, forest: None if the model has no such part.
        level: The centre and the scale of the component WITHIN. Standardised by these, it is the
            last input of the random terms, so that a task can follow it more or less steeply.
        limits: (2, p) Under a log link, each column's range in training. Beyond it, the slopes
            raise the target along a line, and no longer by a factor.
        log_scale: What one unit of m is in logs of the target.
    """

    scaling: Scaling
    additive: Floats
    blends: Floats
    logs: "Logs | None" = None
    knots: "Knots | None" = None
    forest: "Forest | None" = None
    level: tuple[float, float] | None = None
    limits: Floats | None = None
    log_scale: float = 1.0

    @classmethod
    def linear(cls, scaling: Scaling, slopes: Floats) -> "MeanFunction":
        return cls(scaling, np.append(0.0, slopes)[:, None], np.ones((1, 1)))

    def read(self, x: Floats) -> tuple[Floats, Floats]:
        """The terms' inputs (n, q) and the components (n, K) of rows x (n, d)."""
        rows = self.scaling.rows(self.logs.apply(x) if self.logs else x)
        components = additive_model(rows, self.knots, self.additive)
        if self.forest:
            components += self.forest.evaluate(rows)
        if self.limits is not None:
            slopes = self.additive[1 : 1 + rows.shape[1]]
            components -= held_back(rows, self.limits, slopes, self.log_scale)
        if self.level is None:
            return rows, components
        level = (components[:, WITHIN, None] - self.level[0]) / self.level[1]
        return np.concatenate([rows, level], axis=1), components

    def blend(self, n_rows: int) -> Floats:
        """(K,) the components' weights for a task that has this many rows."""
        weights: Floats = self.blends[min(n_rows, len(self.blends) - 1)]
        return weights


def additive_model(rows: Floats, knots: "Knots | None", coefficients: Floats) -> Floats:
    """(n, k) for rows (n, p), and k columns of a constant, p slopes and the knots' values."""
    first_knot = 1 + rows.shape[1]
    total: Floats = coefficients[0] + rows.dot(coefficients[1:first_knot])
    if knots and len(knots.columns):
        total += knots.evaluate(rows, coefficients[first_knot:])
    return total


@dataclass(frozen=True, eq=False)
class Logs:
    """Takes the log of some columns, scaled so that each keeps its value and slope at its median.

    A coefficient of such a column is therefore the slope at the median, in the caller's units.

    Attributes:
        columns: (k,) Which columns.
        shifts: (k,) Added first, to a column that has zeros.
        medians: (k,) Before the shift.
        floors: (k,) After the shift, a smaller value counts as this.
    """

    columns: Ints
    shifts: Floats
    medians: Floats
    floors: Floats

    def apply(self, x: Floats) -> Floats:
        if not len(self.columns):
            return x
        logged, unit = x.copy(), self.medians + self.shifts
        shifted = np.maximum(x[:, self.columns] + self.shifts, self.floors)
        logged[:, self.columns] = self.medians + unit * np.log(shifted / unit)
        return logged


def _start_of(days: Ints, unit: str, later: int = 0) -> Ints:
    """The first day of each day's month ("M") or year ("Y"), or of a later one."""
    periods = days.astype("datetime64[D]").astype(f"datetime64[{unit}]") + later
    return np.asarray(periods.astype("datetime64[D]").astype(np.int64))


def _iso_week(days: Ints) -> Ints:
    """From 0. A week belongs to the year of its Thursday, and week 53 counts as week 52."""
    thursday = days - (days + 3) % 7 + 3
    return np.minimum((thursday - _start_of(thursday, "Y")) // 7, 51)


# From days since 1970 to a knot's number.
CALENDARS: dict[int, Callable[[Ints], Ints]] = {
    DAY_OF_MONTH: lambda days: days - _start_of(days, "M"),
    DAYS_LEFT: lambda days: _start_of(days, "M", 1) - 1 - days,
    WEEK_OF_YEAR: _iso_week,
    MONTH_OF_YEAR: lambda days: (
        days.astype("datetime64[D]").astype("datetime64[M]").astype(int) % 12
    ),
}


# The days in 400 years, after which dates and weekdays repeat.
_CYCLE = 146_097


@cache
def _calendar(kind: int) -> NDArray[np.uint8]:
    """One of the CALENDARS for each day of the cycle. Looking up is far quicker than converting."""
    return CALENDARS[kind](np.arange(_CYCLE, dtype=np.int64)).astype(np.uint8)


@dataclass(frozen=True, eq=False)
class Knots:
    """The knots of C linear splines. Beyond its knots a curve stays level, or else repeats.

    All curves lie on one axis, curve c from 2c to 2c + 1, so that one search serves them all.

    Attributes:
        columns: (C,) The column that each curve is a function of.
        starts, spans: (C,) The first knot of each, and the distance from there to its last.
        periodic: (C,) How each repeats: ONCE, EVERY_SPAN, or by one of the CALENDARS. The
            knots of such a curve are the first days of 1970, and stand for 0, 1, 2 and so on.
        places: (K,) Every knot's place on the common axis.
    """

    columns: Ints
    starts: Floats
    spans: Floats
    periodic: Floats
    places: Floats

    @classmethod
    def of(
        cls, columns: Sequence[int], knots: Sequence[Floats], periodic: Sequence[int]
    ) -> "Knots":
        """From each curve's own rising knots."""
        starts, spans = np.array([k[0] for k in knots]), np.array([k[-1] - k[0] for k in knots])
        places = [2 * c + (own - starts[c]) / spans[c] for c, own in enumerate(knots)]
        return cls(
            np.array(columns, dtype=np.int64),
            starts,
            spans,
            np.array(periodic, dtype=float),
            np.concatenate([np.empty(0), *places]),
        )

    def locate(self, rows: Floats) -> Floats:
        """(n, C) each row's place on the common axis, for each curve."""
        place = (rows.take(self.columns, axis=1) - self.starts) / self.spans
        for curve in self._calendars:
            last = self._last_knots[curve]
            days = np.fmin(np.fmax(last * place[:, curve], -1e9), 1e9)  # NaN becomes a number
            days = np.floor(days + 1e-6).astype(np.int64) % _CYCLE
            place[:, curve] = _calendar(int(self.periodic[curve])).take(days) / last
        if self._repeats is not None:
            place -= self._repeats * np.floor(place)
        return clipped(place, 0.0, 1.0) + self._origins

    def evaluate(self, rows: Floats, values: Floats) -> Floats:
        """(n, k) the sums of the curves, for k sets of values (K, k) at the knots."""
        knot = np.interp(self.locate(rows).T, self.places, self._numbers)  # with a fraction
        below = np.fmin(knot, len(self.places) - 2).astype(np.int64)
        lower, upper = values.take(below, axis=0), values.take(below + 1, axis=0)
        total: Floats = np.add.reduce(lower + (knot - below)[..., None] * (upper - lower))
        return total

    @cached_property
    def _numbers(self) -> Floats:
        return np.arange(len(self.places), dtype=np.float64)

    @cached_property
    def _repeats(self) -> NDArray[np.bool_] | None:
        return np.asarray(self.periodic == EVERY_SPAN) if EVERY_SPAN in self.periodic else None

    @cached_property
    def _calendars(self) -> list[int]:
        return [curve for curve, kind in enumerate(self.periodic) if kind in CALENDARS]

    @cached_property
    def _last_knots(self) -> Ints:
        return np.bincount(self.places.astype(np.int64) // 2) - 1

    @cached_property
    def _origins(self) -> Floats:
        return np.arange(0, 2 * len(self.columns), 2, dtype=np.float64)


class Trees(NamedTuple):
    """`masks` (p, E + 1, M) over all columns, and `leaves` (M, MAX_LEAVES), as in a `Forest`."""

    masks: NDArray[np.uint32]
    leaves: Floats


@dataclass(frozen=True, eq=False)
class Forest:
    """M trees that split on C columns, each cut into at most E + 1 bins.

    They are plain arrays, so that predicting needs no tree library. Each bin has a bit mask for
    each tree: the leaves that a row in that bin can still reach. The AND of a row's masks leaves
    one bit a tree, which is its leaf. See Lucchese et al., "QuickScorer", SIGIR 2015.

    Attributes:
        columns: (C,) The columns that some tree splits on.
        edges: (C, E) A value's bin is the number of edges below it. Infinity pads a row.
        masks: (C, E + 1, M) The leaves that each bin can reach in each tree.
        leaves: (M, MAX_LEAVES) The value of each leaf.
        outputs: (M, k) 1 for the sum that each tree adds to, and otherwise 0.
    """

    columns: Ints
    edges: Floats
    masks: NDArray[np.uint32]
    leaves: Floats
    outputs: Floats

    @classmethod
    def of(cls, edges: Floats, sums: Sequence[Trees]) -> "Forest":
        """From the edges (p, E) of all columns, and the trees of each of the k sums."""
        masks = np.concatenate([trees.masks for trees in sums], axis=2)
        # One column stays even if no tree splits, since its masks then name each tree's one leaf.
        used = np.union1d([0], np.flatnonzero((masks != masks[:, :1]).any(axis=(1, 2))))
        outputs = np.repeat(np.eye(len(sums)), [len(trees.leaves) for trees in sums], axis=0)
        leaves = np.concatenate([trees.leaves for trees in sums])
        return cls(used, edges[used], masks[used], leaves, outputs)

    def __len__(self) -> int:
        return len(self.leaves)

    def evaluate(self, rows: Floats) -> Floats:
        """(n, k) the sums of the trees, for rows (n, p)."""
        step = 1 + _MASKS_AT_A_TIME // (1 + len(self) * len(self.columns))
        if len(rows) > step:
            return np.concatenate(
                [self.evaluate(rows[i : i + step]) for i in range(0, len(rows), step)]
            )
        # A value's bin is the place of the first edge that it does not pass.
        bins = (rows.take(self.columns, axis=1)[..., None] > self._closed_edges).argmin(axis=2)
        masks = self._masks_by_bin.take((bins + self._first_bins).T, axis=0)
        leaf = np.bitwise_count(np.bitwise_and.reduce(masks) - 1)
        sums: Floats = self.leaves.take(self._first_leaves + leaf).dot(self.outputs)
        return sums

    @cached_property
    def _closed_edges(self) -> Floats:
        """(C, E + 1) with a last edge that no value passes."""
        return np.column_stack([self.edges, np.full(len(self.columns), np.inf)])

    @cached_property
    def _masks_by_bin(self) -> NDArray[np.uint32]:
        """(C (E + 1), M) the bins of all columns, one after another."""
        return self.masks.reshape(len(self.columns) * self.masks.shape[1], len(self))

    @cached_property
    def _first_bins(self) -> Ints:
        return np.arange(0, len(self._masks_by_bin), self.masks.shape[1])

    @cached_property
    def _first_leaves(self) -> Ints:
        return MAX_LEAVES * np.arange(len(self))
