"""Maximise the likelihood of θ = Lw, w ~ N(0, I): within the span of L, and across it.

With w_t and S_t a task's posterior mean and covariance, the optimum has Σ wwᵀ = Σ (I − S). Within
the span, L and σ² take MacKay's fixed-point steps towards it. Across, L takes Fisher scoring steps.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fewfit import kernels
from fewfit.arrays import Floats, Ints
from fewfit.likelihood.estimate import MIN_NOISE, Estimate, Trace, between, target_size
from fewfit.linalg import solve_semidefinite
from fewfit.model import Prior
from fewfit.tasks import Tasks
from fewfit.whitening import Whitening

# The gain in deviance, per parameter, at which to stop. Sampling error alone is worth 1.
TOLERANCE = 0.01
# With B fixed: the most cells of the tasks' Gram matrices, and the highest rank that is estimated.
MAX_CELLS = 2_000_000
MAX_RANK = 64


@dataclass(frozen=True, eq=False)
class _Point:
    """L (p, s), σ², and a constant to take from y."""

    loadings: Floats
    noise: float
    offset: float


class _Sums(NamedTuple):
    """Over some tasks: Σ wwᵀ, Σ (I − S), Σ ‖y − Zw‖² and the deviance less N log σ²."""

    n_tasks: int
    seen: Floats
    expected: Floats
    squares: float
    deviance: float


class _Slope(NamedTuple):
    """σ² times the gradient (s, p) and the curvature (s, s) in Lᵀ; ZᵀZ; and Σ (y − Zw)."""

    pull: Floats
    curvature: Floats
    gram: Floats
    residual: float


def fixed_basis_prior(tasks: Tasks, basis: Floats) -> Prior:
    """The prior θ ~ N(0, BᵀΛB) with the likeliest Λ and σ², for B (s, p)."""
    rank, size, zero = len(basis), target_size(tasks), np.zeros(tasks.n_features)
    if rank > min(MAX_RANK, tasks.n_tasks):
        # Too many variances to learn: signal and noise get half of y's each.
        z = kernels.passes.project(tasks, basis).x
        variance = size / 2 / (float(np.vdot(z, z)) / len(z) or 1.0)
        return Prior(zero, basis.T * math.sqrt(variance), zero, size / 2, zero)

    grams = np.concatenate(_map_grams(tasks, basis.T), axis=2)
    n_rows = tasks.n_rows
    if grams.size > MAX_CELLS:
        # Choosing by the later digits of yᵀy gives the same tasks in whatever order they come.
        kept = np.argsort(grams[-1, -1] * (1009 / size) % 1)[: MAX_CELLS // (rank + 1) ** 2]
        grams, n_rows = np.take(grams, kept, axis=2), int(tasks.sizes[kept].sum())

    root = _unit_root(grams[:-1, :-1].sum(axis=2) / n_rows) * math.sqrt(size / 2 / rank)
    noise, last, turn = size / 2, math.inf, np.eye(rank + 1)
    for _ in range(50):
        turn[:-1, :-1] = root.T
        turned = (turn @ (turn @ grams).reshape(rank + 1, -1)).reshape(grams.shape)
        sums = _posteriors(turned, noise)
        deviance = sums.deviance + n_rows * math.log(noise)
        stretch, noise = _step_within(sums, n_rows, size)
        root = root @ stretch
        if abs(last - deviance) < 1 + 1e-3 * n_rows:
            break
        last = deviance
    return Prior(zero, basis.T @ root, zero, noise, zero)


def maximise(tasks: Tasks, start: Prior, intercept: bool, trace: Trace) -> Estimate:
    """Refine the factor and the noise of `start`. The diagonal is L's own uncertainty.

    With an intercept μ has that one entry, since centring y moved all intercepts by a constant.
    """
    white, size = Whitening.fit(tasks), target_size(tasks)
    point = origin = aim = _Point(start.factor, start.noise_variance, 0.0)
    best, length, converged, tolerance = math.inf, 1.0, False, TOLERANCE * start.factor.size
    while trace.running and not converged:
        sums, slope = _pass(tasks, point)
        deviance = sums.deviance + tasks.n_rows * math.log(point.noise)
        converged = abs(best - deviance) < tolerance
        if deviance < best + tolerance:
            best, origin, length = deviance, point, min(1.0, 2 * length)
            across = _step_across(white, point.loadings, slope, tasks.n_rows)
            stretch, noise = _step_within(sums, tasks.n_rows, size)
            shift = intercept * slope.residual / max(tasks.n_rows - sums.expected.trace(), 1.0)
            aim = _Point((point.loadings + across) @ stretch, noise, point.offset + shift)
        else:  # tasks' designs differ too much for one Gram matrix to stand for them all
            length /= 4
        trace.record(best)
        point = between(origin, aim, length)

    mean, columns = np.zeros(tasks.n_features), white.coefficients(np.eye(white.size))
    mean[0] = point.offset
    error = point.noise * np.trace(np.linalg.pinv(slope.curvature)) * (columns**2).sum(axis=0)
    prior = Prior(mean, point.loadings, error, point.noise, np.zeros_like(mean))
    return Estimate(prior, point.loadings, trace.finish(converged))


def _pass(tasks: Tasks, point: _Point) -> tuple[_Sums, _Slope]:
    rank, noise = point.loadings.shape[1], point.noise

    def block(first: int, last: int) -> tuple[Any, ...]:
        x, y, offsets = _block(tasks, first, last)
        z, y = kernels.low_rank.project(x, point.loadings), y - point.offset
        swept = kernels.low_rank.grams(z, y, offsets)
        sums = _posteriors(swept, noise)
        # A task pins the direction w of L with each row that w itself does not use up.
        weights, spare = swept[-1, :-1], np.diff(offsets) - rank - noise * swept[:-1, :-1].trace()
        residual = y.sum() - np.vdot(np.add.reduceat(z, offsets[:-1]), weights.T)
        pull = kernels.low_rank.pull(x, z, y, offsets, swept, noise)
        return *sums, pull, (weights * spare) @ weights.T, z.T @ z, residual

    totals = kernels.reduction.sum_blocks(tasks, block)
    return _Sums(*totals[:5]), _Slope(*totals[5:])


def _map_grams(tasks: Tasks, loadings: Floats) -> list[Floats]:
    def block(first: int, last: int) -> Floats:
        x, y, offsets = _block(tasks, first, last)
        return kernels.low_rank.grams(kernels.low_rank.project(x, loadings), y, offsets)

    with kernels.blocks.blas_threads(1):
        return kernels.blocks.map_blocks(tasks, block)


def _block(tasks: Tasks, first: int, last: int) -> tuple[Floats, Floats, Ints]:
    """x, y and the offsets of some consecutive tasks."""
    rows = slice(tasks.offsets[first], tasks.offsets[last])
    return tasks.x[rows], tasks.y[rows], tasks.offsets[first : last + 1] - rows.start


def _posteriors(grams: Floats, noise: float) -> _Sums:
    """Sweep the Gram matrices (s + 1, s + 1, T) in place, and sum what the steps need."""
    log_det = np.log(kernels.low_rank.sweep(grams, noise) / noise).sum()
    total, weights = grams.sum(axis=2), grams[-1, :-1]
    seen = weights @ weights.T
    expected = grams.shape[2] * np.eye(len(seen)) + noise * total[:-1, :-1]
    misfit = total[-1, -1]  # σ² Σ yᵀC⁻¹y
    squares, deviance = misfit - noise * seen.trace(), log_det + misfit / noise
    return _Sums(grams.shape[2], seen, expected, squares, deviance)


def _step_within(sums: _Sums, n_rows: int, size: float) -> tuple[Floats, float]:
    """The matrix (s, s) to multiply L by, and the next σ²."""
    # With this on both sides, a direction that has died out stays as it is.
    floor = 1e-4 * sums.n_tasks * np.eye(len(sums.seen))
    inverse_root = _power(sums.expected + floor, -0.5)
    stretch = _power(inverse_root @ (sums.seen + floor) @ inverse_root, 0.5)
    noise = sums.squares / max(n_rows - sums.expected.trace(), 1e-6)
    return stretch, max(noise, MIN_NOISE * size)


def _step_across(white: Whitening, loadings: Floats, slope: _Slope, n_rows: int) -> Floats:
    """(p, s) the Fisher scoring step of L, less its part within the span of L."""
    whole = white.coefficients(white.gradients(slope.pull))
    within = solve_semidefinite(slope.gram / n_rows, (slope.pull @ loadings).T).T @ loadings.T
    return solve_semidefinite(slope.curvature, whole - within).T


def _unit_root(gram: Floats) -> Floats:
    """A (s, s) with AᵀGA = I, but for directions in which G vanishes."""
    unit = 1 / np.sqrt(np.maximum(gram.diagonal(), 1e-20 * gram.diagonal().max() or 1.0))
    return unit[:, None] * _power(gram * unit * unit[:, None] + 1e-6 * np.eye(len(gram)), -0.5)


def _power(symmetric: Floats, exponent: float) -> Floats:
    values, vectors = np.linalg.eigh(symmetric)
    result: Floats = (vectors * np.maximum(values, 1e-12) ** exponent) @ vectors.T
    return result
