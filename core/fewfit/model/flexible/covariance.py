"""How one task's rows vary together about the shared baseline."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fewfit.arrays import Floats
from fewfit.model.flexible.future import Future
from fewfit.model.flexible.posterior import diagonal_of

# Variances and squared lengths are raised by this share, which outweighs their rounding errors.
# So a covariance stays regular even if rows repeat and there is no noise.
JITTER = 1e-10
# Up to this many differences, taking them all is quicker than the products of `distances`.
_FEW_CELLS = 10_000
# Up to this many columns, one product with LLᵀ + diag ψ is quicker than one with each part.
_FEW_COLUMNS = 48


@dataclass(frozen=True, eq=False)
class Covariance:
    """The covariance of two rows a and b of a task: aᵀ(LLᵀ + diag ψ)b + Σ_g τ²_g k_g(a, b).

    A row has q entries: the standardised columns, and then the baseline's own value, so that a task
    may follow the baseline more or less steeply. Each k_g is a Matérn kernel of the distance
    r = √Σ_j w_gj (a_j − b_j)²: exp(−r) if it is rough, and (1 + r) exp(−r) if it is smooth.

    Attributes:
        factor: L (q, s).
        diagonal: ψ (q,).
        amplitudes: τ² (G,).
        weights: w (G, q), the inverse squares of the length scales.
        smoothness: (G,) 0 for a rough kernel, and 1 for a smooth one.
        noise_variance: Of a row where the baseline is at its mean. It makes counts overdispersed.
        noise_slope: How the log of that variance rises with the baseline.
        future: A further term, for rows later than all that the baseline learned from.
    """

    factor: Floats
    diagonal: Floats
    amplitudes: Floats
    weights: Floats
    smoothness: Floats
    noise_variance: float
    noise_slope: float
    future: Future = field(default_factory=Future)

    def between(self, a: Floats, b: Floats) -> Floats:
        """(..., n, m) for rows a (..., n, q) and other rows b (..., m, q)."""
        return self._plus_kernels(self.times(a) @ b.mT, a, b)

    def _plus_kernels(self, linear: Floats, a: Floats, b: Floats) -> Floats:
        """Adds the other terms to the linear ones, in place."""
        if self.future:
            linear += self.future.between(a, b)
        if not len(self.amplitudes):
            return linear
        if linear.size * a.shape[-1] <= _FEW_CELLS:
            squares = np.square(a[..., None, :] - b[..., None, :, :]).reshape(-1, a.shape[-1])
            distance = np.sqrt(self.weights @ squares.T).reshape(len(self.weights), *linear.shape)
        else:
            distance = distances(self.stretched(a, b), self.stretched(b, b))
        linear += self.kernels(distance).sum(axis=0)
        return linear

    def within(self, rows: Floats) -> Floats:
        """(..., n, n) for rows (..., n, q), with their noise."""
        covariance = self.times(rows) @ rows.mT
        diagonal = diagonal_of(covariance)
        variance = diagonal * (1 + JITTER) + self.unexplained(rows)
        self._plus_kernels(covariance, rows, rows)
        diagonal[:] = variance
        return covariance

    def variance(self, rows: Floats) -> Floats:
        """(...,) of single rows (..., q), with their noise."""
        linear: Floats = np.vecdot(self.times(rows), rows)
        return linear * (1 + JITTER) + self.unexplained(rows)

    def unexplained(self, rows: Floats) -> Floats:
        """(...,) the part of `variance` that no linear term explains."""
        total = self.noise(rows) + self._departure_variance
        return total + self.future.variance(rows) * (1 + JITTER) if self.future else total

    @cached_property
    def _departure_variance(self) -> float:
        return float(self.amplitudes.sum()) * (1 + JITTER) + JITTER

    def noise(self, rows: Floats) -> Floats:
        return self.noise_variance * np.exp(self.noise_slope * noise_level(rows))

    def times(self, rows: Floats) -> Floats:
        """(..., q) each row times LLᵀ + diag ψ."""
        if len(self.diagonal) <= _FEW_COLUMNS:
            return rows @ self._linear
        return rows @ self.factor @ self.factor.T + rows * self.diagonal

    @cached_property
    def _linear(self) -> Floats:
        return self.factor @ self.factor.T + np.diag(self.diagonal)

    def stretched(self, rows: Floats, near: Floats) -> Floats:
        """(G, ..., n, q) rows in each kernel's length scales.

        They are measured from the first row of `near`, so that small distances keep their digits.
        """
        roots = np.sqrt(self.weights).reshape(-1, *[1] * (rows.ndim - 1), rows.shape[-1])
        stretched: Floats = (rows - near[..., :1, :].sum(axis=-2, keepdims=True)) * roots
        return stretched

    def kernels(self, distance: Floats) -> Floats:
        """(G, ...) each τ²k at these distances (G, ...)."""
        shape = (-1, *[1] * (distance.ndim - 1))
        decay = np.exp(-distance) * self.amplitudes.reshape(shape)
        return decay * (1 + self.smoothness.reshape(shape) * distance)


def distances(a: Floats, b: Floats) -> Floats:
    """(..., n, m) between rows a (..., n, q) and b (..., m, q)."""
    squares: Floats = -2 * a @ b.mT
    squares += (1 + JITTER) * np.vecdot(a, a)[..., None] + JITTER**2
    squares += (1 + JITTER) * np.vecdot(b, b)[..., None, :]
    return np.sqrt(squares, out=squares)


def noise_level(rows: Floats) -> Floats:
    """(...,) the baseline's standardised value, levelling off beyond its usual range."""
    return 2 * np.tanh(rows[..., -1] / 2)
