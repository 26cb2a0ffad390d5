"""AltMinGD (Thekumparampil et al., 2021): least squares for W, then one gradient step on B."""

import numpy as np
from pydantic import Field

from fewfit import kernels
from fewfit.arrays import Floats
from fewfit.linalg import orthonormal_rows, principal_basis, random_basis
from fewfit.linear.problem import Method, Monitor, Params, Problem, Solution
from fewfit.tasks import Tasks


class AltMinGdParams(Params):
    step_size: float | None = Field(
        None, gt=0, description="The step on B. Without it, each step is an exact line search."
    )
    max_iter: int = Field(1000, ge=1, description="At most this many iterations.")


def solve(problem: Problem, params: AltMinGdParams) -> Solution:
    tasks = problem.in_memory()
    monitor = Monitor(problem, params.max_iter, "step_size" if params.step_size else None)
    basis = random_basis(problem.rank, tasks.n_features, problem.seed)
    weights = kernels.products.least_squares_in_basis(tasks, basis)
    while monitor.running:
        residual, _, downhill = kernels.factored.descent(tasks, tasks.y, weights, basis)
        downhill /= tasks.n_rows  # the loss is (1/2N) Σ‖y_t − X_t Bᵀw_t‖²
        step = params.step_size or _line_search(tasks, weights, downhill)
        basis = orthonormal_rows(basis + step * downhill)
        weights = kernels.products.least_squares_in_basis(tasks, basis)
        monitor.record(np.mean(residual**2))
        monitor.stop_if_settled()
    # QR keeps the loss bounded, so too long a step shows as a B that never stops turning.
    if params.step_size and len(monitor.losses) > 2 and step * np.linalg.norm(downhill, 2) > 1:
        raise monitor.diverged()
    return Solution(
        principal_basis(weights, basis, problem.rank), weights @ basis, monitor.finish()
    )


def _line_search(tasks: Tasks, weights: Floats, downhill: Floats) -> float:
    change, _, _ = kernels.factored.descent(tasks, np.zeros(tasks.n_rows), weights, downhill)
    curvature = np.mean(change**2)
    return float(np.vdot(downhill, downhill) / curvature) if curvature > 0 else 0.0


METHOD = Method(
    "alt_min_gd",
    "Alternates least squares for each task's weights with a gradient step on the subspace.",
    AltMinGdParams,
    solve,
)
