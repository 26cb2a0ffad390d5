"""One update of every part of a full prior, from the sums of one pass.

The likelihood's gradient in the covariance is (G − H) / 2. So a variance is scaled by its share of
G over its share of H, which is MacKay's rule, and L takes a scoring step. μ is a ridge regression.
"""

import math
from dataclasses import dataclass

import numpy as np

from fewfit.arrays import Floats
from fewfit.likelihood.estimate import MIN_NOISE, target_size
from fewfit.likelihood.shapes import Shape
from fewfit.likelihood.sums import Sums
from fewfit.model import Prior
from fewfit.tasks import Tasks

# In observations: the weight of the belief that a column's ψ, or its κ, is like the others'; and of
# a guess at a variance, which decides only where the data are silent.
POOLING, GUESSING = 2.0, 0.1


@dataclass(frozen=True, eq=False)
class Point:
    """μ, L, ψ, σ² and κ; the prior variance of μ's slopes; and the precision (p,) of L's rows.

    L and ψ are along the shape's axes, and `mean_variance` is in its units.
    """

    mean: Floats
    loadings: Floats
    diagonal: Floats
    noise: float
    growth: Floats
    mean_variance: float
    stiffness: Floats

    def prior(self, shape: Shape) -> Prior:
        factor = shape.back(self.loadings)
        if shape.axes.ndim == 1:
            return Prior(self.mean, factor, self.diagonal * shape.axes**2, self.noise, self.growth)
        factor = np.hstack([factor, shape.axes * np.sqrt(self.diagonal)])
        return Prior(self.mean, factor, np.zeros_like(self.mean), self.noise, self.growth)

    def penalty(self) -> float:
        return float((self.stiffness @ self.loadings**2).sum())

    def trace_with(self, matrix: Floats) -> float:
        """tr((LLᵀ + diag ψ) M), for M (p, p)."""
        low_rank = np.vdot(self.loadings, matrix @ self.loadings)
        return float(low_rank + self.diagonal @ matrix.diagonal())


def step(tasks: Tasks, shape: Shape, point: Point, sums: Sums) -> Point:
    size = target_size(tasks)
    mean, mean_variance, taken = _mean(shape, point, sums, size)
    # The residuals were those of the old μ. Left as they are, they set the noise swinging.
    move = mean - point.mean
    misfit = max(sums.misfit - float(move @ (2 * sums.gradient - sums.expected @ move)), 0.0)
    seen = shape.along(sums.seen) * (misfit / sums.misfit if sums.misfit else 1.0)
    expected = shape.along(sums.expected)

    # As in REML, fitting μ uses up some of the rows, and about one task's worth of H.
    squares = max(misfit - point.trace_with(seen), 0.0)
    spare = (tasks.n_rows - point.trace_with(expected)) * (1 - taken.trace() / tasks.n_rows)
    expected = expected - shape.along(sums.expected @ taken) / tasks.n_tasks

    noise, growth = _noise(shape, point, sums, squares, max(spare, 1e-6))
    return Point(
        mean,
        point.loadings + _loadings_step(point, seen, expected, tasks.n_tasks),
        _diagonal(shape, point, seen.diagonal(), expected.diagonal()),
        min(max(noise, MIN_NOISE * size), 2 * size),
        growth,
        mean_variance,
        point.stiffness,
    )


def mean_precision(shape: Shape, point: Point, sums: Sums, size: float) -> Floats:
    """(p, p) the posterior precision of μ, in the shape's units."""
    precision = sums.expected * shape.units * shape.units[:, None]
    precision += np.diag(_ridge(shape, point, size) + 1e-14 * precision.diagonal())
    return precision


def _ridge(shape: Shape, point: Point, size: float) -> Floats:
    """(p,) the prior precision of μ. The intercept is hardly shrunk."""
    ridge = np.full(len(point.mean), 1 / point.mean_variance)
    ridge[: shape.slopes.start] = 0.01 / size
    return ridge


def _mean(shape: Shape, point: Point, sums: Sums, size: float) -> tuple[Floats, float, Floats]:
    """μ, the prior variance of its slopes, and Cov(μ) H, whose diagonal is what the data decide."""
    units, slopes = shape.units, shape.slopes
    inverse = np.linalg.inv(mean_precision(shape, point, sums, size))
    mean = point.mean / np.where(units > 0, units, 1.0)
    mean += inverse @ (units * sums.gradient - _ridge(shape, point, size) * mean)
    taken = (inverse * units * units[:, None]) @ sums.expected
    squares, count = float(mean[slopes] @ mean[slopes]), max(taken.diagonal()[slopes].sum(), 0.0)
    variance = _level(point.mean_variance, squares, count, point.noise / len(mean))
    return units * mean, variance, taken


def _diagonal(shape: Shape, point: Point, seen: Floats, expected: Floats) -> Floats:
    diagonal, slopes = point.diagonal.copy(), shape.slopes
    if shape.intercept and (own := diagonal[0]):
        diagonal[0] = _level(own, own**2 * seen[0], own * max(expected[0], 0.0), point.noise)
    if diagonal[slopes].any():
        guess = point.noise / len(diagonal)
        diagonal[slopes] = _pooled(diagonal[slopes], seen[slopes], expected[slopes], guess)
    return diagonal


def _noise(
    shape: Shape, point: Point, sums: Sums, squares: float, spare: float
) -> tuple[float, Floats]:
    """σ² and κ, given the residuals' squares over the noise, and their degrees of freedom."""
    live = point.growth > 0
    if not live.any():
        return point.noise * squares / spare, point.growth
    seen, expected = sums.by_row
    variances = np.append(point.noise, point.growth)
    seen, expected = (
        seen * squares / (seen @ variances or 1.0),
        expected * spare / (expected @ variances),
    )
    units, growth = shape.units[live] ** 2, np.zeros_like(point.growth)
    parts = point.growth[live] / units, seen[1:][live] * units, expected[1:][live] * units
    growth[live] = units * _pooled(*parts, 0.1 * point.noise / len(units))
    return point.noise * seen[0] / expected[0], growth


def _pooled(variances: Floats, seen: Floats, expected: Floats, guess: float) -> Floats:
    """MacKay's step for variances that are drawn towards their common level."""
    squares, counts = variances * seen, variances * np.maximum(expected, 0.0)
    level = len(variances) / (1 / variances).sum()
    level = _level(level, level * squares.sum(), counts.sum(), guess)
    result: Floats = (variances * squares + POOLING * level) / (counts + POOLING)
    return result


def _level(variance: float, squares: float, count: float, guess: float) -> float:
    """MacKay's step for one variance. Heading only halfway to the guess keeps it from swinging."""
    return (squares + GUESSING * math.sqrt(abs(variance * guess))) / (count + GUESSING)


def _loadings_step(point: Point, seen: Floats, expected: Floats, n_tasks: int) -> Floats:
    """(p, s) the scoring step of L under its ridge, as if every task had the mean H."""
    loadings = point.loadings
    if not loadings.size:
        return loadings
    shares, turn = np.linalg.eigh(loadings.T @ (seen + expected) @ loadings / (2 * n_tasks))
    gradient = ((seen - expected) @ loadings - point.stiffness[:, None] * loadings) @ turn
    # The 0.1 bounds the step of a column that is still too small to have much curvature.
    ridge = np.diag(point.stiffness + 1e-13 * np.abs(expected.diagonal()))
    columns = [
        np.linalg.solve((share + 0.1) * expected + ridge, column)
        for share, column in zip(shares, gradient.T, strict=True)
    ]
    # Within the span of L the curvature is double, and across it tasks differ: half a step.
    result: Floats = np.transpose(columns) @ turn.T / 2
    return result
