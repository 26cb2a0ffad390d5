"""What the likelihood fits return, and how they follow their progress."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from fewfit.arrays import Floats
from fewfit.model import Prior
from fewfit.progress import Convergence, Progress, StopReason
from fewfit.tasks import Tasks

if TYPE_CHECKING:
    from fewfit.methods.method import Problem

# The least noise variance, as a share of the mean of y². Rounding swamps anything smaller.
MIN_NOISE = 1e-10

P = TypeVar("P")


@dataclass(frozen=True, eq=False)
class Estimate:
    """A prior, and the loadings L (p, s) of its low-rank part."""

    prior: Prior
    loadings: Floats
    convergence: Convergence

    @property
    def basis(self) -> Floats:
        """(s, p) orthonormal rows that span L, the strongest first."""
        return np.ascontiguousarray(np.linalg.svd(self.loadings, full_matrices=False)[0].T)


@dataclass(eq=False)
class Trace:
    """The deviance, −2 log likelihood less N log 2π, at each iteration of a fit."""

    problem: "Problem"
    max_iter: int
    deviances: list[float] = field(default_factory=list)

    @property
    def running(self) -> bool:
        return len(self.deviances) < self.max_iter

    def record(self, deviance: float) -> None:
        self.deviances.append(deviance)
        done = len(self.deviances)
        fraction = max(done / self.max_iter, done / (done + 20))
        self.problem.report(Progress("fit", fraction, done, self._loss(deviance)))

    def finish(self, converged: bool) -> Convergence:
        reason = StopReason.CONVERGED if converged else StopReason.MAX_ITER
        return Convergence(reason, tuple(map(self._loss, self.deviances)))

    def _loss(self, deviance: float) -> float:
        """The mean squared error of a plain regression with this likelihood."""
        return math.exp(min(deviance / self.problem.tasks.n_rows - 1, 700.0))


def between(start: P, end: P, share: float) -> P:
    """The dataclass whose every field lies this share of the way from `start` to `end`."""
    pairs = zip(vars(start).values(), vars(end).values(), strict=True)
    return type(start)(*(own + share * (other - own) for own, other in pairs))


def target_size(tasks: Tasks) -> float:
    """The mean of y², or 1 if y is all zero."""
    return float(tasks.y @ tasks.y) / tasks.n_rows or 1.0
