"""Fit θ ~ N(μ, A(LLᵀ + diag ψ)Aᵀ) by marginal likelihood, shrinking every part.

One pass gives H = Σ XᵀC⁻¹X and G = Σ ggᵀ, with g = XᵀC⁻¹(y − Xμ). The gradient in the covariance is
(G − H) / 2, so each variance is scaled by its share of G over its share of H (MacKay's rule), and L
takes a scoring step. μ is a ridge regression whose strength follows the same rule.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from fewfit import kernels
from fewfit.arrays import Floats
from fewfit.likelihood.estimate import MIN_NOISE, Estimate, Trace, target_size
from fewfit.likelihood.shapes import Shape
from fewfit.model import Prior
from fewfit.tasks import Tasks

if TYPE_CHECKING:
    from fewfit.kernels.marginal import Chunk


# The change in deviance, per parameter, at which to stop. Sampling error alone is worth 1.
TOLERANCE = 0.003
# How many observations say that a column's ψ, or its κ, is like the other columns'.
POOLING = 2.0
# The most iterations spent on the diagonal before L joins in.
DIAGONAL_ITERATIONS = 12
# L is shrunk as if it shared the diagonal's variance among at least this many columns.
SHRINKAGE = 3
# The most columns of a stored factor.
MAX_WIDTH = 256


@dataclass(frozen=True, eq=False)
class _Point:
    """μ, L, ψ, σ² and κ; and `ridge`, the prior variance of μ's slopes in their units."""

    mean: Floats
    loadings: Floats
    diagonal: Floats
    noise: float
    growth: Floats
    ridge: float

    def trace_with(self, matrix: Floats) -> float:
        """tr((LLᵀ + diag ψ) M), for M (p, p)."""
        low_rank = np.vdot(self.loadings, matrix @ self.loadings)
        return float(low_rank + self.diagonal @ matrix.diagonal())

    def prior(self, shape: Shape) -> Prior:
        factor = shape.back(self.loadings)
        if shape.axes.ndim == 1:
            return Prior(self.mean, factor, self.diagonal * shape.axes**2, self.noise, self.growth)
        factor = np.hstack([factor, shape.axes * np.sqrt(self.diagonal)])
        return Prior(self.mean, factor, np.zeros_like(self.mean), self.noise, self.growth)


@dataclass(frozen=True, eq=False)
class _Sums:
    """H and G (p, p), Σ g (p,), Σ rᵀC⁻¹r, and the deviance.

    If the noise grows, `by_row` (2, 1 + p) is the like of G and H for σ² and each κ_j.
    """

    expected: Floats
    seen: Floats
    gradient: Floats
    misfit: float
    deviance: float
    by_row: Floats


def maximise(tasks: Tasks, shape: Shape, rank: int, trace: Trace) -> Estimate:
    """Fit the diagonal first. It then seeds L, of this rank, and says how large L may grow."""
    point = _start(tasks, shape)
    limit = min(DIAGONAL_ITERATIONS, trace.max_iter // 2) if rank else trace.max_iter
    point, sums, converged = _iterate(tasks, shape, point, np.zeros(0), trace, max(1, limit))
    if rank:
        spread = point.diagonal + 1e-12 * point.noise
        penalty = max(rank, SHRINKAGE) / spread
        if shape.intercept and not shape.own_intercept:
            penalty[0] *= 1e-3
        point = _seed_loadings(tasks, shape, point, sums, rank)
        point, sums, converged = _iterate(tasks, shape, point, penalty, trace, trace.max_iter)

    # A new task's θ is uncertain by μ's error too.
    prior = point.prior(shape)
    precision = _mean_precision(shape, point, sums, target_size(tasks))
    error = shape.units[:, None] * np.linalg.inv(np.linalg.cholesky(precision)).T
    prior = compact(replace(prior, factor=np.hstack([prior.factor, error])))
    return Estimate(prior, shape.back(point.loadings), trace.finish(converged))


def compact(prior: Prior) -> Prior:
    """The same prior with a narrow factor. Directions beyond MAX_WIDTH join the diagonal."""
    if prior.factor.shape[1] <= min(MAX_WIDTH, len(prior.factor)):
        return prior
    if len(prior.factor) <= MAX_WIDTH:
        return replace(prior, factor=np.asarray(np.linalg.qr(prior.factor.T, "r")).T.copy())
    values, vectors = np.linalg.eigh(prior.factor @ prior.factor.T)
    columns = vectors * np.sqrt(np.maximum(values, 0.0))
    diagonal = prior.diagonal + (columns[:, :-MAX_WIDTH] ** 2).sum(axis=1)
    return replace(prior, factor=columns[:, -MAX_WIDTH:].copy(), diagonal=diagonal)


def _start(tasks: Tasks, shape: Shape) -> _Point:
    size, p = target_size(tasks), tasks.n_features
    diagonal = np.full(p, 0.3 * size / p if shape.own_slopes else 0.0)
    growth = 0.1 * size / p * shape.units**2 * shape.noise_grows
    if shape.intercept:
        diagonal[0], growth[0] = 0.3 * size, 0.0
    return _Point(np.zeros(p), np.zeros((p, 0)), diagonal, 0.3 * size, growth, 3 * size / p)


def _seed_loadings(tasks: Tasks, shape: Shape, point: _Point, sums: _Sums, rank: int) -> _Point:
    """Give L the directions in which the likelihood asks most for more than the diagonal."""
    gradient, diagonal = shape.along(sums.seen - sums.expected), point.diagonal
    if shape.own_intercept:
        deviation = np.sqrt(diagonal)
        vectors = np.linalg.eigh(gradient * deviation * deviation[:, None])[1]
        return replace(point, loadings=0.4 * deviation[:, None] * vectors[:, -rank:])
    # One EM step for the whole covariance, whose leading part moves into L.
    values, vectors = np.linalg.eigh(
        np.diag(diagonal) + gradient * diagonal * diagonal[:, None] / tasks.n_tasks
    )
    loadings = vectors[:, -rank:] * np.sqrt(np.abs(values[-rank:]))
    diagonal = np.maximum(diagonal - (loadings**2).sum(axis=1), 0.1 * diagonal)
    diagonal[: shape.slopes.start] = 0.0
    return replace(point, loadings=loadings, diagonal=diagonal)


def _iterate(
    tasks: Tasks, shape: Shape, point: _Point, penalty: Floats, trace: Trace, limit: int
) -> tuple[_Point, _Sums, bool]:
    tolerance = TOLERANCE * (point.loadings.size + 2 * tasks.n_features + 10)
    recent: list[float] = []
    length = 0.5
    while True:
        sums = _pass(tasks, point.prior(shape))
        trace.record(sums.deviance)
        recent = [*recent[-2:], sums.deviance]
        converged = len(recent) == 3 and max(recent) - min(recent) < 2 * tolerance
        if len(recent) == 3 and recent[2] - recent[1] > tolerance < recent[0] - recent[1]:
            length *= 0.7  # the deviance swings, so L overshoots
        point = _step(tasks, shape, point, sums, penalty, length)
        if converged or len(trace.deviances) >= limit:
            return point, sums, converged


def _step(
    tasks: Tasks, shape: Shape, point: _Point, sums: _Sums, penalty: Floats, length: float
) -> _Point:
    size, units, slopes = target_size(tasks), shape.units, shape.slopes
    precision = _mean_precision(shape, point, sums, size)
    inverse = np.linalg.inv(precision)
    mean = inverse @ (units * (sums.gradient + sums.expected @ point.mean))
    scaled = units[:, None] * sums.expected
    taken = inverse @ scaled
    used = taken.diagonal() * units  # how far the data, not the ridge, fix each entry of μ
    ridge = (mean[slopes] @ mean[slopes] + 0.01 * point.noise / len(mean)) / (
        used[slopes].sum() + 0.01
    )

    # As in REML, fitting μ uses up about one task's worth of H.
    seen, expected = shape.along(sums.seen), shape.along(sums.expected)
    squares = sums.misfit - point.trace_with(seen)
    spare = tasks.n_rows - point.trace_with(expected)
    spare *= 1 - used.sum() / tasks.n_rows
    expected = expected - shape.along(scaled.T @ taken) / tasks.n_tasks

    noise, growth = point.noise * max(squares, 0.0) / max(spare, 1e-6), point.growth
    if shape.noise_grows:
        noise, growth = _step_noise(shape, point, sums.by_row, spare)
    return _Point(
        units * mean,
        point.loadings
        + length * _step_loadings(point.loadings, seen, expected, penalty, tasks.n_tasks),
        _step_diagonal(shape, point, seen.diagonal(), expected.diagonal()),
        min(max(noise, MIN_NOISE * size), 2 * size),
        growth,
        ridge,
    )


def _mean_precision(shape: Shape, point: _Point, sums: _Sums, size: float) -> Floats:
    """(p, p) the posterior precision of μ in its units. The intercept is hardly shrunk."""
    precision = sums.expected * shape.units * shape.units[:, None]
    ridge = np.full(len(precision), 1 / point.ridge)
    ridge[: shape.slopes.start] = 0.01 / size
    precision += np.diag(ridge + 1e-12 * precision.diagonal())
    return precision


def _step_diagonal(shape: Shape, point: _Point, seen: Floats, expected: Floats) -> Floats:
    diagonal, slopes = point.diagonal.copy(), shape.slopes
    if shape.intercept and diagonal[0]:
        first = slice(1)
        diagonal[first] = _rescale(diagonal[first], seen[first], expected[first], point.noise)
    if shape.own_slopes and len(diagonal[slopes]):
        guess = point.noise / len(diagonal)
        diagonal[slopes] = _rescale(diagonal[slopes], seen[slopes], expected[slopes], guess)
    return diagonal


def _step_noise(shape: Shape, point: _Point, by_row: Floats, spare: float) -> tuple[float, Floats]:
    seen, expected = by_row
    expected = expected * max(spare, 1e-6) / (expected @ np.r_[point.noise, point.growth])
    live = point.growth > 0
    squares, growth = shape.units[live] ** 2, np.zeros_like(point.growth)
    if live.any():
        parts = point.growth[live] / squares, seen[1:][live] * squares, expected[1:][live] * squares
        growth[live] = squares * _rescale(*parts, 0.1 * point.noise / len(squares))
    return point.noise * seen[0] / expected[0], growth


def _rescale(variances: Floats, seen: Floats, expected: Floats, guess: float) -> Floats:
    """MacKay's step for variances that are drawn towards their common level.

    Where the data say nothing at all, that level drifts to `guess`.
    """
    squares, count = variances * seen, variances * np.maximum(expected, 0.0)
    level = 1 / np.mean(1 / variances)
    level = (level * squares.sum() + 0.1 * guess) / (count.sum() + 0.1)
    result: Floats = (variances * squares + POOLING * level) / (count + POOLING)
    return result


def _step_loadings(
    loadings: Floats, seen: Floats, expected: Floats, penalty: Floats, n_tasks: int
) -> Floats:
    """The scoring step for L (p, s) under a ridge `penalty` (p,), as if all tasks had H / T."""
    if not loadings.size:
        return loadings
    shares, turn = np.linalg.eigh(loadings.T @ (seen + expected) @ loadings / (2 * n_tasks))
    gradient = ((seen - expected) @ loadings - penalty[:, None] * loadings) @ turn
    # The 0.1 bounds the step of a column that is still too small to have much curvature.
    steps = [
        np.linalg.solve((share + 0.1) * expected + np.diag(penalty), column)
        for share, column in zip(shares, gradient.T, strict=True)
    ]
    result: Floats = np.transpose(steps) @ turn.T
    return result


def _pass(tasks: Tasks, prior: Prior) -> _Sums:
    p = tasks.n_features

    def add_up(chunks: "Iterator[Chunk]") -> tuple[Floats, Floats, Floats, float]:
        gram, seen, by_row = np.zeros((p + 1, p + 1)), np.zeros((p, p)), np.zeros((2, 1 + p))
        log_det = 0.0
        for chunk in chunks:
            gram += chunk.whitened.T @ chunk.whitened
            seen += chunk.scores.T @ chunk.scores
            log_det += chunk.log_det
            if prior.noise_grows:
                by_row += _by_row(tasks, prior, chunk)
        return gram, seen, by_row, log_det

    parts = zip(*kernels.marginal.map_chunks(tasks, prior, add_up), strict=True)
    gram, seen, by_row, log_det = (sum(others, first) for first, *others in parts)
    return _Sums(gram[:p, :p], seen, gram[p, :p], gram[p, p], log_det + gram[p, p], by_row)


def _by_row(tasks: Tasks, prior: Prior, chunk: "Chunk") -> Floats:
    x, theta = tasks.x[chunk.rows], np.repeat(means(prior, chunk), tasks.sizes[chunk.tasks], 0)
    noise = prior.noise(x)
    by_row = np.stack(
        [((tasks.y[chunk.rows] - np.vecdot(x, theta)) / noise) ** 2, chunk.slack / noise]
    )
    return np.column_stack([by_row.sum(axis=1), by_row @ (x * x)])


def means(prior: Prior, chunk: "Chunk") -> Floats:
    scores = chunk.scores
    theta: Floats = prior.mean + scores @ prior.factor @ prior.factor.T + scores * prior.diagonal
    return theta


def posterior_means(tasks: Tasks, prior: Prior) -> Floats:
    """(T, p) every task's θ given its own rows, as `adapt` would find it."""
    theta = np.empty((tasks.n_tasks, tasks.n_features))

    def fill(chunks: "Iterator[Chunk]") -> None:
        for chunk in chunks:
            theta[chunk.tasks] = means(prior, chunk)

    kernels.marginal.map_chunks(tasks, prior, fill)
    return theta
