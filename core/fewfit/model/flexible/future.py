"""How far the shared trend may stray after the last time that the model learned from."""

from dataclasses import dataclass

import numpy as np

from fewfit.arrays import Floats


@dataclass(frozen=True)
class Future:
    """A random walk from `start`, plus a passing shock at each later time.

    As part of a task's covariance, it widens intervals as the model ages. It also lets the task's
    own later rows correct the trend.

    Attributes:
        column: The time, among the standardised columns.
        start: The last time that was learned from.
        walk: The variance that the walk gains in a unit of time.
        shock: The variance of a shock.
    """

    column: int = 0
    start: float = 0.0
    walk: float = 0.0
    shock: float = 0.0

    def __bool__(self) -> bool:
        return bool(self.walk or self.shock)

    def between(self, a: Floats, b: Floats) -> Floats:
        """(..., n, m) the covariances of rows a (..., n, q) and b (..., m, q)."""
        one, other = self._elapsed(a)[..., None], self._elapsed(b)[..., None, :]
        both = np.minimum(one, other)
        total: Floats = self.walk * both + self.shock * ((one == other) & (both > 0))
        return total

    def variance(self, rows: Floats) -> Floats:
        """(...,) of single rows (..., q)."""
        elapsed = self._elapsed(rows)
        return self.walk * elapsed + self.shock * (elapsed > 0)

    def _elapsed(self, rows: Floats) -> Floats:
        return np.maximum(rows[..., self.column] - self.start, 0.0)
