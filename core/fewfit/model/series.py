"""A task's rows as a time series, forecast by a mixture of structural models: its *kinds*.

Each kind adds up the same terms, in proportions of its own: noise, a short memory, a random walk, a
damped and a lasting trend, and a fixed and a changing season. So one kind wanders, another repeats,
and a third is noise about a level. All tasks tell how common each kind is, and a task's own rows
tell which of them it is likely to be.

The level is unknown, so only differences from the latest row are modelled. Each term is then known
by its variogram γ(d), half the variance of its change over d steps (Cressie, "Statistics for
Spatial Data", section 3.2). A task's scale is unknown too, and is integrated out.

In this module rows run from the latest back, and a row's *age* is its steps before the latest.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fewfit.arrays import Floats, Ints
from fewfit.linalg import invert_triangle

# The terms, in the order of a kind's variances.
TERMS = ("noise", "memory", "walk", "damped trend", "lasting trend", "season", "changing season")
# In steps, how long the memory lasts, and the slopes of the two trends.
MEMORY, DAMPED, LASTING = 3.0, 4.0, 40.0
# The share of a changing season that is left after one period.
SEASON_KEPT = 0.8

# The solve takes a task's WINDOW latest rows. Where rows are one step apart, all tasks share its
# matrices. Other tasks need their own, and get IRREGULAR_WINDOW rows, or a little over one period.
WINDOW, IRREGULAR_WINDOW = 128, 32
# No kind is quite the truth, so a task's likelihoods are raised to this power.
TEMPERING = 0.5
# From ROBUST_ROWS rows on, a row is pulled to within HUBER deviations of what the others predict.
ROBUST_ROWS, HUBER = 8, 2.0
# Tasks with matrices of their own are solved this many cells at a time.
_CELLS_AT_A_TIME = 1 << 19


def variograms(lag: Floats, period: float) -> Floats:
    """(..., B) each of the TERMS' γ between two different rows that are `lag` steps apart."""

    def trend(length: float) -> Floats:
        """The integral of a slope that follows an Ornstein–Uhlenbeck process."""
        return length * (lag + length * np.expm1(-lag / length))

    season = season_correlation(lag, period) if period else np.ones(lag.shape)
    kept = SEASON_KEPT ** (lag / period) if period else 1.0
    lasting = trend(DAMPED), trend(LASTING), 1 - season, 1 - season * kept
    return np.stack([np.ones(lag.shape), -np.expm1(-lag / MEMORY), lag / 2, *lasting], axis=-1)


def season_correlation(lag: Floats, period: float) -> Floats:
    """Of a fixed season at times `lag` steps apart: a smooth cycle, plus a spike for each step."""
    apart = np.abs(lag - period * np.round(lag / period))
    smooth = np.exp(-4 * np.sin(np.pi / period * apart) ** 2)
    return np.asarray(0.4 * smooth + 0.6 * np.maximum(1 - apart, 0.0))


class Solver(NamedTuple):
    """What K kinds need for G patterns of times, each with m rows before its latest.

    With C the covariance of those rows' differences from the latest, C⁻¹ = WᵀW. W is triangular,
    so its corner serves a task with fewer rows.

    Attributes:
        whitening: W (G, K, m, m).
        gain: (G, K, m, H) From the whitened differences to the changes 1 to H steps ahead.
    """

    whitening: Floats
    gain: Floats

    def corner(self, m: int) -> "Solver":
        return Solver(np.ascontiguousarray(self.whitening[..., :m, :m]), self.gain[..., :m, :])

    def whiten(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        """For series (G, R, m + 1): Wz (G, K, R, m), and (G, K, R) |Wz|² and log likelihoods."""
        apart = values[:, None, :, 1:] - values[:, None, :, :1]
        white = apart @ self.whitening.mT
        misfit = np.vecdot(white, white) + 1e-300
        log_det = np.log(self.whitening.diagonal(axis1=-2, axis2=-1)).sum(axis=-1)
        return white, misfit, log_det[..., None] - apart.shape[-1] / 2 * np.log(misfit)


@dataclass(frozen=True, eq=False)
class Kinds:
    """K kinds of series, for V views of a task, such as its target and the log of that.

    Attributes:
        variances: (K, B) Of each of the TERMS, up to the task's scale.
        shares: (V, K) How common each kind is.
        period: Of the season, in steps; or 0.
        horizon: H, how many steps ahead are forecast.
    """

    variances: Floats
    shares: Floats
    period: float
    horizon: int

    def solver(self, ages: Floats) -> Solver:
        """For the ages (G, m) of the rows before the latest."""
        ahead, period = np.arange(1.0, self.horizon + 1), self.period
        own = variograms(ages, period)[:, :, None]
        between = variograms(np.abs(ages[:, :, None] - ages[:, None]), period)
        between[..., 0] -= np.eye(ages.shape[1])  # a row has no noise against itself
        within = own + own.swapaxes(1, 2) - between
        later = own + variograms(ahead, period) - variograms(ages[..., None] + ahead, period)
        covariance, cross = (
            np.moveaxis(part @ self.variances.T, -1, 1) for part in (within, later)
        )
        whitening = invert_triangle(np.asarray(np.linalg.cholesky(covariance)))
        return Solver(whitening, whitening @ cross)

    @cached_property
    def _regular(self) -> Solver:
        return self.solver(np.arange(1.0, WINDOW)[None])

    def solvers(self, ages: Floats) -> list[tuple[Ints, Solver]]:
        """For T tasks with the ages (T, n): sets of tasks by number (G, R), with solvers."""
        n = min(ages.shape[1], WINDOW)
        is_regular = (ages[:, :n] == np.arange(n)).all(axis=1)
        regular, others = np.flatnonzero(is_regular), np.flatnonzero(~is_regular)
        found = [(regular[None], self._regular.corner(n - 1))] if len(regular) else []
        n = min(n, max(IRREGULAR_WINDOW, math.ceil(1.25 * self.period)))
        step = 1 + _CELLS_AT_A_TIME // (len(self.variances) * n * n)
        for some in np.split(others, range(step, len(others), step)) if len(others) else ():
            found.append((some[:, None], self.solver(ages[some, 1:n])))
        return found

    def forecast(
        self, ages: Floats, values: Floats, views: Ints | slice = slice(None)
    ) -> tuple[Floats, Floats]:
        """The values (T, V, H) ahead of V `views` (T, V, n), and their noise's variance (T, V)."""
        shares = self.shares[views].T
        n_tasks, n_views, n = values.shape
        found, noise = np.empty((n_tasks, n_views, self.horizon)), np.zeros((n_tasks, n_views))
        if n == 1:
            return np.repeat(values, self.horizon, -1), noise
        for tasks, solver in self.solvers(ages):
            size, some = solver.whitening.shape[-1] + 1, tasks.ravel()
            past, future = self._older_season(ages[some], values[some], size)
            series = (values[some, :, :size] - past).reshape(len(tasks), -1, size)
            ahead, own = self._mixture(solver, series, np.tile(shares, tasks.shape[1]))
            found[some] = ahead.reshape(len(some), n_views, -1) + future
            noise[some] = own.reshape(len(some), n_views)
        return found, noise

    def _mixture(self, solver: Solver, series: Floats, shares: Floats) -> tuple[Floats, Floats]:
        """`forecast` for series (G, R, m + 1), whose kinds have the shares (K, R)."""
        m = series.shape[-1] - 1
        white, misfit, likelihood = solver.whiten(series)
        if m + 1 >= ROBUST_ROWS:
            # Spikes will come again, so what is cut from them is spread over all the rows.
            excess = _excess(solver, white, misfit, posterior_shares(likelihood, shares))
            series = series - excess + excess.mean(axis=-1, keepdims=True)
            white, misfit, likelihood = solver.whiten(series)
        weights = posterior_shares(likelihood, shares)
        ahead = series[..., :1] + ((weights[..., None] * white) @ solver.gain).sum(axis=1)
        passing = self.variances[:, :2].sum(axis=1)[:, None]
        return ahead, (weights * misfit * passing).sum(axis=1) / (m + 2)

    def _older_season(
        self, ages: Floats, values: Floats, size: int
    ) -> tuple[Floats | float, Floats | float]:
        """The season that rows beyond the solve's `size` show: at its rows, and at the steps ahead.

        It costs time in proportion to the rows. Each row is taken less the mean of the period about
        it, and each phase's mean of those is shrunk as far as it could be noise (James and Stein).
        """
        count = round(self.period)
        if not count or values.shape[-1] < size + 2 * count:
            return 0.0, 0.0
        sums = np.cumsum(values[..., size - count :], axis=-1)
        first = size - count + 1 + count // 2
        apart = values[..., first : first + sums.shape[-1] - count]
        apart = apart - (sums[..., count:] - sums[..., :-count]) / count

        def phases(steps: Floats) -> Floats:
            phase = np.round(steps / self.period * count) % count
            return np.asarray(phase[..., None] == np.arange(count), dtype=np.float64)

        seen = phases(-ages[:, first : first + apart.shape[-1]])
        sizes = np.maximum(seen.sum(axis=1, keepdims=True), 1.0)
        means = apart @ seen / sizes
        explained = np.vecdot(means * sizes, means)
        noise = (np.vecdot(apart, apart) - explained) / max(1, apart.shape[-1] - count)
        means *= np.maximum(1 - count * noise / (explained + 1e-300), 0.0)[..., None]
        return means @ phases(-ages[:, :size]).mT, means @ phases(
            np.arange(1.0, self.horizon + 1)
        ).T


def posterior_shares(likelihood: Floats, shares: Floats) -> Floats:
    """(G, K, R) how likely each series is to be of each kind, given its log likelihoods."""
    weights = shares * np.exp(TEMPERING * (likelihood - likelihood.max(axis=1, keepdims=True)))
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def _excess(solver: Solver, white: Floats, misfit: Floats, weights: Floats) -> Floats:
    """(G, R, m + 1) how far each row lies beyond HUBER deviations from what the others predict."""
    # The latest row is in every difference, so its column of W is minus the sum of the others.
    whitening = solver.whitening
    whitening = np.concatenate([-whitening.sum(axis=-1, keepdims=True), whitening], axis=-1)
    precision = np.square(whitening).sum(axis=-2, keepdims=True)
    errors = (weights[..., None] * white) @ whitening / precision
    scores = np.abs((errors * np.sqrt(precision * white.shape[-1] / misfit[..., None])).sum(axis=1))
    # Three in four normal scores are below 1.15.
    usual = np.sort(scores, axis=-1)[..., 3 * scores.shape[-1] // 4, None] / 1.15
    beyond = np.maximum(1 - HUBER * np.maximum(usual, 0.5) / (scores + 1e-300), 0.0)
    beyond[..., 0] /= 2  # the latest row may be the start of a change
    return np.asarray(errors.sum(axis=1) * beyond)
