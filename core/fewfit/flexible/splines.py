"""The shared slopes and splines: an additive model, fitted by generalised least squares.

The values at a curve's knots are a sum of bases, each times independent Gaussian weights. Each
basis has a prior variance, which maximises the evidence by MacKay's fixed point. See MacKay,
"Bayesian Interpolation", Neural Computation 4, 1992.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag, lapack

from fewfit.arrays import Floats, Ints, diagonal_of
from fewfit.flexible.clock import YEAR
from fewfit.flexible.sample import Sample, Windows
from fewfit.model.mean import (
    DAY_OF_MONTH,
    DAYS_LEFT,
    EVERY_SPAN,
    MONTH_OF_YEAR,
    ONCE,
    WEEK_OF_YEAR,
    Knots,
    additive_model,
)
from fewfit.model.propagation import LeaveOneOut, with_sites
from fewfit.model.terms import RandomWalk
from fewfit.validation.splits import AHEAD

MAX_CURVES, KNOTS = 40, 14
# A smooth curve's Matérn length scale, as a share of its column's range.
LENGTH = 0.3
TIME_KNOTS = 128
# A trend's recent slope fades over MOMENTUM steps. It has knots at STEPS_AHEAD of its last time.
MOMENTUM, STEPS_AHEAD = 4.0, np.array([1, 2, 3, 4, 6, 9, 15])
# Periods in days, with their knots: one for each week or every third day, and one for each hour.
YEAR_OF_WEEKS, YEAR_OF_DAYS, DAY = (YEAR, 52), (YEAR, 122), (1.0, 24)
# Daily rows get curves over the month once they span MONTHS_SEEN. Its LAST_DAYS each have a spike.
MONTHS_SEEN, LAST_DAYS = 2, 3
# Prior degrees of freedom, which draw each weight's variance towards its basis's. Few of them give
# heavy tails: one steep slope or one sharp week then does not loosen all the others.
SLOPE_DOF, SPIKE_DOF, ALIKE_DOF = 1.0, 2.0, 1e9
# Of MacKay's fixed point.
ITERATIONS = 6
# The prior variances that the constant keeps, and that slopes and curves start from.
CONSTANT_VARIANCE, SLOPE_VARIANCE, CURVE_VARIANCE = 1e3, 0.1, 0.02
# The design matrix is built in blocks of _ROWS_AT_A_TIME rows, which fit in the processor's cache.
# A block has at least _ROWS_A_COLUMN rows for each column. With fewer, adding up the blocks' Gram
# matrices would cost more than computing them.
_ROWS_AT_A_TIME, _ROWS_A_COLUMN = 1_500, 8


class Basis(NamedTuple):
    """Functions at a curve's knots, one in each column. Their weights share a prior variance."""

    columns: Floats
    dof: float = ALIKE_DOF


class Curve(NamedTuple):
    column: int
    knots: Floats
    bases: list[Basis]
    periodic: int = ONCE


@dataclass(frozen=True, eq=False)
class Design:
    """The additive model's Q weights: the constant, the p slopes, and then the curves' bases.

    Attributes:
        knots: Of the curves, K in all.
        columns: (1 + p + K, Q) From weights to the constant, the slopes and the knots' values.
        basis: (Q,) The number of each weight's basis. 0 is the constant, and 1 the slopes.
        dof: (Q,) The prior degrees of freedom of each weight's variance.
    """

    knots: Knots
    columns: Floats
    basis: Ints
    dof: Floats

    @classmethod
    def of(cls, sample: Sample) -> "Design":
        curves = [*_curves_in_time(sample), *_smooth_curves(sample)]
        p, lead = sample.tasks.n_features, int(sample.scaling.intercept)
        # With an intercept, the first column would repeat the constant.
        linear = [Basis(np.ones((1, 1))), Basis(np.eye(p)[:, lead:], SLOPE_DOF)]
        bases = [*linear, *(basis for curve in curves for basis in curve.bases)]
        blocks = (np.hstack([basis.columns for basis in curve.bases]) for curve in curves)
        widths = [basis.columns.shape[1] for basis in bases]
        return cls(
            Knots.of(
                *([getattr(c, name) for c in curves] for name in ("column", "knots", "periodic"))
            ),
            block_diag(*(basis.columns for basis in linear), *blocks),
            np.repeat(np.arange(len(bases)), widths),
            np.repeat([basis.dof for basis in bases], widths),
        )

    def matrix(self, rows: Floats) -> Floats:
        """(n, 1 + p + K) what the constant, the slopes and the knots' values are multiplied by."""
        first_knot = 1 + rows.shape[1]
        matrix = np.zeros((len(rows), len(self.columns)))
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
        bases = [Basis(_root((1 + distance) * np.exp(-distance), 1e-4))]
        if column - lead in sample.logs.columns:
            bases.append(Basis(_undo_log(sample, column - lead, knots)))
        curves.append(Curve(column, knots, bases))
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
    centred: Floats = (line[:, None] - line.mean()) / line.std()
    return centred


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
            _season(column, times[-1], period * day, count, has_spikes=not _is_weekly(step))
            for period, count in (YEAR_OF_WEEKS if step > 3 else YEAR_OF_DAYS, DAY)
            if is_date and span >= 0.98 * period and step < 0.4 * period
        ]
        yield _trend(column, times, has_season=bool(seasons))
        yield from seasons
        if is_date:
            origin = -sample.scaling.x_centre[column - lead] * day
            yield from _calendar(column, origin + day * np.arange(52.0), span, step)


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
    shocks = Basis(np.eye(len(knots), len(times)), ALIKE_DOF if has_season else SPIKE_DOF)
    return Curve(column, knots, [Basis(_root(walk, 1e-6)), Basis(_root(damped, 1e-7)), shocks])


def _season(column: int, last: float, period: float, count: int, *, has_spikes: bool) -> Curve:
    """A level for each part of the period: a smooth cycle, plus spikes such as Christmas.

    Weekly dates drift by a day a year against the knots, so their spikes go by the calendar.
    """
    phase = np.linspace(0, 1, count + 1)
    apart = np.abs(phase[:, None] - phase)
    cycle = Basis(_root(np.exp(-12 * np.minimum(apart, 1 - apart)), 1e-6))
    spikes = Basis(np.eye(count)[np.arange(count + 1) % count], SPIKE_DOF)
    # The latest rows then fall on knots, or a spike in one would spill into its neighbours.
    return Curve(
        column, last + period * phase, [cycle, spikes][: 1 + has_spikes], periodic=EVERY_SPAN
    )


def _calendar(column: int, days: Floats, span: float, step: float) -> Iterator[Curve]:
    """Spikes on days of the month, such as payday, and in months or weeks of the year.

    `days` are the first of 1970, as knots. The dates' `span` and `step` are in days.
    """

    def spikes(count: int, used: int) -> list[Basis]:
        return [Basis(np.eye(count, used), SPIKE_DOF)]

    if span >= MONTHS_SEEN * 30 and step <= 3:
        apart = np.abs(np.arange(31)[:, None] - np.arange(31)) / 31
        cycle = Basis(_root(np.exp(-6 * np.minimum(apart, 1 - apart)), 1e-2))
        yield Curve(column, days[:31], [cycle, *spikes(31, 31)], DAY_OF_MONTH)
        yield Curve(column, days[:31], spikes(31, LAST_DAYS), DAYS_LEFT)
    if span >= 0.98 * YEAR and step < 15:
        # With weekly dates, months start out faint. They then take only what weeks cannot explain.
        months = np.eye(12) * (0.01 if _is_weekly(step) else 1.0)
        yield Curve(column, days[:12], [Basis(months, SPIKE_DOF)], MONTH_OF_YEAR)
    if span >= 0.98 * YEAR and _is_weekly(step):
        yield Curve(column, days, spikes(52, 52), WEEK_OF_YEAR)


def _is_weekly(step: float) -> bool:
    return 6.5 < step < 7.5


def _root(covariance: Floats, smallest: float) -> Floats:
    """A root of the covariance (K, K) less its constant, with a mean variance of 1 at the knots."""
    centring = np.eye(len(covariance)) - 1 / len(covariance)
    values, vectors = np.linalg.eigh(centring @ covariance @ centring)
    kept = values > smallest * values[-1]
    root: Floats = vectors[:, kept] * np.sqrt(values[kept] / values.sum() * len(values))
    return root


class PriorVariances(NamedTuple):
    """The prior variance of each weight (Q,), and of each basis, which its weights are drawn to."""

    weights: Floats
    bases: Floats

    @classmethod
    def first(cls, design: Design) -> "PriorVariances":
        bases = np.full(max(2, design.basis.max() + 1), CURVE_VARIANCE)
        bases[:2] = CONSTANT_VARIANCE, SLOPE_VARIANCE
        return cls(bases[design.basis], bases)


class Additive(NamedTuple):
    """A fitted additive model.

    Attributes:
        coefficients: (1 + p + K, F + 1) As in a `MeanFunction`: each fold's, then all rows'.
        values: (F + 1, N) What each of those predicts for every row.
        variances: The same in every fold.
        log_evidence: Less a constant that depends on the covariance alone.
    """

    coefficients: Floats
    values: Floats
    variances: PriorVariances
    log_evidence: float


@dataclass(frozen=True, eq=False)
class NormalEquations:
    """XᵀC⁻¹X (F + 1, Q, Q) and XᵀC⁻¹z (F + 1, Q), where z are the sites' values."""

    sample: Sample
    design: Design
    grams: Floats
    products: Floats

    @classmethod
    def of(
        cls,
        sample: Sample,
        design: Design,
        windows: Windows,
        solved: LeaveOneOut,
        *,
        in_folds: bool = True,
    ) -> "NormalEquations":
        """The equations of each fold and then of all rows. Without `in_folds`, only the last."""
        learned = sample.training if in_folds else sample.training[-1:]
        # Whitening by the Cholesky factor mixes a row only with those before it in its window. So
        # a fold that learns from a window's first rows can use the same whitened rows.
        covariance = with_sites(solved.prior_covariance, solved.sites, windows.present)
        whitening = np.linalg.inv(np.linalg.cholesky(covariance))
        values = np.matvec(whitening, solved.sites.value)
        columns = design.columns
        step = 1 + max(_ROWS_AT_A_TIME, _ROWS_A_COLUMN * len(columns)) // windows.rows.shape[1]
        grams = np.zeros((len(learned), len(columns), len(columns)))
        products = np.zeros(grams.shape[:2])
        for start in range(0, len(whitening), step):
            some = slice(start, start + step)
            rows, present = windows.rows[some].ravel(), windows.present[some]
            matrix = design.matrix(sample.tasks.x[rows]).reshape(*present.shape, -1)
            matrix = (whitening[some] @ matrix).reshape(len(rows), -1)
            training = learned[:, rows] & present.ravel()
            _add_grams(grams, matrix, training)
            products += training * values[some].ravel() @ matrix
        return cls(sample, design, columns.T @ grams @ columns, products @ columns)

    def solve(self, start: PriorVariances, *, curves: bool) -> Additive:
        """Improve the variances, and then fit each fold. Without `curves`, only the slopes."""
        design = self.design
        used = slice(np.count_nonzero(curves | (design.basis < 2)))
        grams, products = self.grams[:, used, used], self.products[:, used]
        variances, bases = start.weights.copy(), start.bases
        for _ in range(ITERATIONS):
            variances[used], bases = _update(
                grams[-1],
                products[-1],
                variances[used],
                bases,
                design.basis[used],
                design.dof[used],
            )
        precisions = _with_ridge(grams, variances[used])
        weights = np.linalg.solve(precisions, products[..., None])[..., 0]
        log_det = np.linalg.slogdet(precisions[-1])[1] + np.log(variances[used]).sum()
        coefficients = design.columns[:, used] @ weights.T
        values = additive_model(self.sample.tasks.x, design.knots, coefficients).T
        evidence = float(weights[-1] @ products[-1] - log_det) / 2
        return Additive(coefficients, values, PriorVariances(variances, bases), evidence)


def _add_grams(grams: Floats, matrix: Floats, training: NDArray[np.bool_]) -> None:
    """Add each fold's XᵀX to `grams` (F + 1, k, k). Rows that the same folds use go in together."""
    folds = 2 ** np.arange(len(training)) @ training  # a bit for each fold that uses the row
    for same in np.unique(folds[folds > 0]):
        rows = np.flatnonzero(folds == same)
        gram = (own := matrix[rows]).T @ own
        for fold in np.flatnonzero(training[:, rows[0]]):
            grams[fold] += gram


def _update(
    gram: Floats, product: Floats, variances: Floats, bases: Floats, basis: Ints, dof: Floats
) -> tuple[Floats, Floats]:
    """Set each variance to its weights' sum of squares over their effective number."""
    means, uncertainties = _posterior(_with_ridge(gram, variances), product)
    squares, counts = means**2, np.maximum(1 - uncertainties / variances, 0.0)
    seen, expected = (
        np.bincount(basis, part, len(bases)) for part in (squares / variances, counts)
    )
    bases = np.clip(bases * (seen + 1e-9) / (expected + 1e-9), 1e-12, CONSTANT_VARIANCE)
    bases[0] = CONSTANT_VARIANCE
    return (squares + dof * bases[basis]) / (counts + dof), bases


def _posterior(precision: Floats, product: Floats) -> tuple[Floats, Floats]:
    """The weights' means and variances. A Cholesky factor is four times quicker than an inverse."""
    lower, failed = lapack.dpotrf(precision.T, lower=True)
    if failed:  # with no noise, rounding can make the precision indefinite
        inverse = np.asarray(np.linalg.inv(precision), dtype=np.float64)
        return inverse @ product, inverse.diagonal()
    root, _ = lapack.dtrtri(lower, lower=True, overwrite_c=True)
    return root @ product @ root, np.vecdot(root.T, root.T)


def _with_ridge(grams: Floats, variances: Floats) -> Floats:
    """The grams plus the weights' prior precisions.

    A tiny share of the diagonal is added too, so that collinear columns with no noise still solve.
    """
    with_ridge = grams.copy()
    diagonal_of(with_ridge)[:] += 1 / variances + 1e-12 * np.abs(diagonal_of(grams))
    return with_ridge


def fit_walks(sample: Sample, knots: Knots, fit: Additive) -> list[RandomWalk]:
    """How far the trend may stray after training, judged by its past: for each fold and all rows.

    Over a span h, the mean squared change of the trend is 2 · shock + h · walk. Spans of one knot
    and of AHEAD knots give the two variances.
    """
    tasks, column = sample.tasks, sample.tasks.roles.time
    if column is None or column not in knots.columns:
        return []
    trend = int(np.argmax(knots.columns == column))  # its seasons come after it
    own = knots.places // 2 == trend
    times = knots.starts[trend] + knots.spans[trend] * (knots.places[own] - 2 * trend)
    values = fit.coefficients[1 + tasks.n_features :, -1][own]
    starts = [float(tasks.x[rows, column].max()) for rows in sample.training]
    n_past = np.abs(times - starts[-1]).argmin() + 1
    times, values, lag = times[:n_past], values[:n_past], min(AHEAD, n_past - 1)
    near, far = (float(np.mean((values[k:] - values[:-k]) ** 2)) for k in (1, lag))
    step = float(np.diff(times).mean())
    shock = max(0.0, (near - max(0.0, far - near) / (lag - 1)) / 2)
    walk = max(0.0, far - 2 * shock) / (lag * step)
    if not (walk or shock):
        return []
    # The margin keeps rounding from putting the last time itself in the future.
    return [RandomWalk(column, start + 1e-6 * step, walk, shock) for start in starts]
