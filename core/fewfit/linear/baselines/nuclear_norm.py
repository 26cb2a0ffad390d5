"""Nuclear-norm regression (Boursier et al., 2022), by accelerated proximal gradient.

It minimises (1/N) Σ‖y_t − X_t θ_t‖² + λ‖Θ‖_*. B is the top right singular vectors of Θ.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from pydantic import Field

from fewfit import kernels
from fewfit.arrays import Floats
from fewfit.linear.low_rank import fixed_basis_prior
from fewfit.linear.problem import Method, Monitor, Params, Problem, Solution
from fewfit.linear.pursuit import pursue
from fewfit.progress import StopReason
from fewfit.tasks import Tasks

# The optimality condition holds to within this share of λ.
TOLERANCE = 1e-2
# λ starts where Θ = 0 is optimal and falls by this factor each iteration, since a small λ is slow
# from a cold start. Without noise it ends at this share of its start.
COOLING = 0.9
SMALLEST_PENALTY = 1e-6


class NuclearNormParams(Params):
    noise: float | None = Field(
        None, ge=0, description="σ in the target's units, which sets λ. Estimated unless given."
    )
    penalty: float | None = Field(
        None, gt=0, description="λ itself, in standardised units, instead of the one from σ."
    )
    max_iter: int = Field(2000, ge=1, description="At most this many iterations.")


@dataclass(frozen=True, eq=False)
class Thresholded:
    """Θ (T, d) after `_shrink`: its predictions (N,), nuclear norm and right singular vectors."""

    theta: Floats
    fitted: Floats
    norm: float
    directions: Floats


def solve(problem: Problem, params: NuclearNormParams) -> Solution:
    tasks = problem.in_memory()
    # Scaled by N/2, the problem is ½‖r‖² + penalty · ‖Θ‖_*.
    final = (params.penalty or _default_penalty(problem, params.noise)) * tasks.n_rows / 2
    theta, fitted = kernels.products.correlate(tasks, tasks.y), np.zeros(tasks.n_rows)
    penalty = math.sqrt(np.linalg.eigvalsh(theta.T @ theta)[-1])
    final = max(final, 0.0 if params.penalty else SMALLEST_PENALTY * penalty)
    theta[:] = 0.0
    last = Thresholded(theta, fitted, 0.0, np.eye(tasks.n_features))
    curvature = float(np.vdot(tasks.x, tasks.x)) / (tasks.n_tasks * tasks.n_features) or 1.0
    monitor = Monitor(problem.during(0.05, 1), params.max_iter)
    streak = 0
    while monitor.running:
        penalty = max(final, COOLING * penalty)
        point, step, curvature = _proximal_step(tasks, theta, fitted, penalty, 0.9 * curvature)
        monitor.record(
            (np.sum((tasks.y - point.fitted) ** 2) + 2 * final * point.norm) / tasks.n_rows
        )
        if penalty == final and curvature * np.linalg.norm(step) <= TOLERANCE * penalty:
            monitor.stop(StopReason.CONVERGED)
        # Nesterov's momentum, dropped whenever the step turns against it.
        move = point.theta - last.theta
        streak = streak + 1 if np.vdot(step, move) >= 0 else 0
        momentum = streak / (streak + 3)
        theta = point.theta + momentum * move
        fitted = point.fitted + momentum * (point.fitted - last.fitted)
        last = point
    return Solution(last.directions[: problem.rank].copy(), last.theta, monitor.finish())


def _default_penalty(problem: Problem, noise: float | None) -> float:
    """λ = σ √((T + d²/m) / (mT)) / √T. The paper prints 1/T for the last factor, which is worse."""
    tasks = problem.in_memory()
    if noise is None:
        basis = pursue(replace(problem.during(0, 0.05), centred=False), 100).basis
        sigma = math.sqrt(fixed_basis_prior(tasks, basis).noise_variance)
    else:
        sigma = noise / problem.y_scale
    t, d, m = tasks.n_tasks, tasks.n_features, tasks.n_rows / tasks.n_tasks
    return sigma * math.sqrt((t + d**2 / m) / m) / t


def _proximal_step(
    tasks: Tasks, theta: Floats, fitted: Floats, penalty: float, curvature: float
) -> tuple[Thresholded, Floats, float]:
    """The next point, the step to it, and a curvature that was raised until it bounds that step."""
    downhill = kernels.products.correlate(tasks, tasks.y - fitted)
    while True:
        point = _shrink(tasks, theta + downhill / curvature, penalty / curvature)
        step = point.theta - theta
        if not np.sum((point.fitted - fitted) ** 2) > curvature * np.vdot(step, step) > 0:
            return point, step, curvature
        curvature *= 2


def _shrink(tasks: Tasks, theta: Floats, amount: float) -> Thresholded:
    """Lower each singular value of Θ by `amount`, stopping at zero."""
    squares, vectors = np.linalg.eigh(theta.T @ theta)
    directions = vectors.T[::-1]
    values = np.sqrt(squares[squares > amount**2][::-1])
    kept = directions[: len(values)]
    theta = (theta @ kept.T * (1 - amount / values)) @ kept
    return Thresholded(
        theta, kernels.products.predict(tasks, theta), float(np.sum(values - amount)), directions
    )


METHOD = Method(
    "nuclear_norm",
    "Least squares with a penalty on the sum of the singular values of the coefficients.",
    NuclearNormParams,
    solve,
    extra_cells=lambda n_rows, n_tasks, columns, rank: 8 * n_tasks * columns,
)
