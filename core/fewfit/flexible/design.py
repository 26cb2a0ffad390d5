"""Which columns get a shared curve, where its knots lie, and which shapes it is expected to have.

The values at a curve's knots are a sum of *terms*. Each term is a matrix of shapes times
independent Gaussian weights, whose common variance `additive.py` learns.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from fewfit.arrays import Floats, Ints
from fewfit.flexible.sample import Sample
from fewfit.model.flexible.curves import Knots

MAX_CURVES, KNOTS = 40, 14
# A smooth curve's Matérn length scale, as a share of its column's range.
LENGTH = 0.3
TIME_KNOTS = 128
# A trend's recent slope fades over MOMENTUM steps. These steps after its last time have knots.
MOMENTUM, STEPS_AHEAD = 4.0, np.array([1, 2, 3, 4, 6, 9, 15])
# Periods in days, with their knots: one for each week or every third day, and one for each hour.
YEAR_OF_WEEKS, YEAR_OF_DAYS, DAY = (365.25, 52), (365.25, 122), (1.0, 24)
# A weight's variance is drawn towards its term's as if by this many observations. Few of them give
# heavy tails: one steep slope or one sharp week then does not loosen all the others.
SLOPE_POOLING, SPIKE_POOLING, FULL_POOLING = 1.0, 2.0, 1e9


class Term(NamedTuple):
    shapes: Floats
    pooling: float = FULL_POOLING


class Curve(NamedTuple):
    column: int
    knots: Floats
    terms: list[Term]
    periodic: bool = False


@dataclass(frozen=True, eq=False)
class Design:
    """The additive model's Q weights: the constant, the p slopes, and then the curves' terms.

    Attributes:
        knots: Of the curves, K in all.
        shapes: (1 + p + K, Q) From weights to the constant, the slopes and the knots' values.
        term: (Q,) The number of each weight's term. 0 is the constant, and 1 the slopes.
        pooling: (Q,) Of each weight's term.
    """

    knots: Knots
    shapes: Floats
    term: Ints
    pooling: Floats

    @classmethod
    def of(cls, sample: Sample) -> "Design":
        curves = [*_curves_in_time(sample), *_smooth_curves(sample)]
        p, lead = sample.tasks.n_features, int(sample.scaling.intercept)
        # With an intercept, the first column would repeat the constant.
        linear = [Term(np.ones((1, 1))), Term(np.eye(p)[:, lead:], SLOPE_POOLING)]
        terms = [*linear, *(term for curve in curves for term in curve.terms)]
        blocks = (np.hstack([term.shapes for term in curve.terms]) for curve in curves)
        widths = [term.shapes.shape[1] for term in terms]
        return cls(
            Knots.of(
                *([getattr(c, name) for c in curves] for name in ("column", "knots", "periodic"))
            ),
            block_diag(*(term.shapes for term in linear), *blocks),
            np.repeat(np.arange(len(terms)), widths),
            np.repeat([term.pooling for term in terms], widths),
        )

    def matrix(self, rows: Floats) -> Floats:
        """(n, 1 + p + K) what the constant, the slopes and the knots' values are multiplied by."""
        first_knot = 1 + rows.shape[1]
        matrix = np.zeros((len(rows), len(self.shapes)))
        matrix[:, 0], matrix[:, 1:first_knot] = 1.0, rows
        if len(places := self.knots.places):
            number = np.interp(self.knots.locate(rows), places, np.arange(len(places)))
            left = np.floor(number)
            for knot, share in ((np.ceil(number), number - left), (left, 1 - number + left)):
                np.put_along_axis(matrix, first_knot + knot.astype(int), share, axis=1)
        return matrix


def _smooth_curves(sample: Sample) -> list[Curve]:
    tasks, lead = sample.tasks, int(sample.scaling.intercept)
    special = {tasks.roles.time, *tasks.roles.dates, *tasks.roles.derived}
    curves = []
    for column, values in enumerate(tasks.x.T):
        if column in special or len(knots := _knots(values)) < 3:
            continue
        # Halfway between rank and value, a curve can bend where rows are dense and span the tails.
        place = (np.linspace(0, 1, len(knots)) + (knots - knots[0]) / np.ptp(knots)) / 2
        distance = np.abs(place[:, None] - place) / LENGTH
        terms = [Term(_shapes((1 + distance) * np.exp(-distance), 1e-4))]
        if column - lead in sample.logs.columns:
            terms.append(Term(_undo_log(sample, column - lead, knots)))
        curves.append(Curve(column, knots, terms))
    if len(curves) > MAX_CURVES:
        curves.sort(
            key=lambda curve: -_variance_explained(tasks.x[:, curve.column], curve, tasks.y)
        )
    return curves[:MAX_CURVES]


def _knots(values: Floats) -> Floats:
    """At quantiles of the rows, or of the distinct values if most rows share a few of them."""
    distinct = np.unique(values)
    if np.ptp(distinct) < 1e-6:  # constant, but for rounding
        return distinct[:1]
    if len(distinct) <= KNOTS:
        return distinct
    knots = np.unique(np.quantile(values, np.linspace(0, 1, KNOTS), method="nearest"))
    if len(knots) >= KNOTS // 2:
        return knots
    return np.union1d(knots, np.quantile(distinct, np.linspace(0, 1, KNOTS // 2), method="nearest"))


def _undo_log(sample: Sample, column: int, knots: Floats) -> Floats:
    """(K, 1) the straight line in a logged column's own values, in case the log was a mistake."""
    logs, which = sample.logs, sample.logs.columns.searchsorted(column)
    unit = (logs.medians[which] + logs.shifts[which]) / sample.scaling.x_scale[column]
    line = np.exp((knots - knots[-1]) / unit)
    shape: Floats = (line[:, None] - line.mean()) / line.std()
    return shape


def _variance_explained(values: Floats, curve: Curve, y: Floats) -> float:
    between = curve.knots.searchsorted(values)
    sums = np.bincount(between, y - y.mean())
    return float(np.sum(sums**2 / np.maximum(np.bincount(between), 1)))


def _curves_in_time(sample: Sample) -> Iterator[Curve]:
    tasks, lead = sample.tasks, int(sample.scaling.intercept)
    time = [] if tasks.roles.time is None else [tasks.roles.time]
    for column in sorted({*tasks.roles.dates, *time}):
        times, is_date = np.unique(tasks.x[:, column]), column in tasks.roles.dates
        if len(times) < 3:
            continue
        day = 1 / sample.scaling.x_scale[column - lead]
        span, step = np.ptp(times) / day, np.median(np.diff(times)) / day
        seasons = [
            _season(column, times[-1], period * day, count)
            for period, count in (YEAR_OF_WEEKS if step > 3 else YEAR_OF_DAYS, DAY)
            if is_date and span >= 0.98 * period and step < 0.4 * period
        ]
        yield _trend(column, times, has_season=bool(seasons))
        yield from seasons


def _trend(column: int, times: Floats, *, has_season: bool) -> Curve:
    """A random walk, which holds its last level; a slope, which fades; and passing shocks.

    A spline would carry its last bend into the future. A lone large shock, such as a holiday, must
    not move the level, so shocks have heavy tails. Where there is a season they do not, so that its
    spikes take the holiday and repeat it next year.
    """
    if len(times) > TIME_KNOTS:
        times = np.quantile(times, np.linspace(0, 1, TIME_KNOTS), method="nearest")
    step = np.median(np.diff(times))
    knots = np.append(times, times[-1] + step * STEPS_AHEAD)
    t = (knots - knots[0]) / (MOMENTUM * step)
    walk, s = np.minimum.outer(t, t), t[:, None]
    # The covariance of a damped trend: the integral of an Ornstein-Uhlenbeck process.
    damped = 2 * walk - 1 + np.exp(-s) + np.exp(-t) - np.exp(-np.abs(s - t))
    shocks = Term(np.eye(len(knots), len(times)), FULL_POOLING if has_season else SPIKE_POOLING)
    return Curve(column, knots, [Term(_shapes(walk, 1e-6)), Term(_shapes(damped, 1e-7)), shocks])


def _season(column: int, last: float, period: float, count: int) -> Curve:
    """A level for each part of the period: a smooth cycle, plus spikes such as Christmas."""
    phase = np.linspace(0, 1, count + 1)
    apart = np.abs(phase[:, None] - phase)
    cycle = Term(_shapes(np.exp(-12 * np.minimum(apart, 1 - apart)), 1e-6))
    spikes = Term(np.eye(count)[np.arange(count + 1) % count], SPIKE_POOLING)
    # The latest rows then fall on knots, or a spike in one would spill into its neighbours.
    return Curve(column, last + period * phase, [cycle, spikes], periodic=True)


def _shapes(covariance: Floats, smallest: float) -> Floats:
    """A root of the covariance (K, K) less its constant, with a mean variance of 1 at the knots."""
    centring = np.eye(len(covariance)) - 1 / len(covariance)
    values, vectors = np.linalg.eigh(centring @ covariance @ centring)
    kept = values > smallest * values[-1]
    root: Floats = vectors[:, kept] * np.sqrt(values[kept] / values.sum() * len(values))
    return root
