"""ANIL for linear tasks (Collins et al., 2022): first order, with all rows in each iteration."""

import numpy as np
from pydantic import Field

from fewfit import kernels
from fewfit.arrays import Floats
from fewfit.linalg import principal_basis, random_basis
from fewfit.linear.problem import Method, Monitor, Params, Problem, Solution
from fewfit.tasks import Tasks


class AnilParams(Params):
    inner_step_size: float | None = Field(
        None, gt=0, description="α, each task's step from the shared head. Derived unless given."
    )
    step_size: float | None = Field(
        None, gt=0, description="β, the outer step on B and the head. Derived unless given."
    )
    max_iter: int = Field(1000, ge=1, description="At most this many outer steps.")


def solve(problem: Problem, params: AnilParams) -> Solution:
    tasks = problem.in_memory()
    given = [name for name in ("step_size", "inner_step_size") if getattr(params, name)]
    monitor = Monitor(problem, params.max_iter, " and ".join(given) or None)
    # B moves at the rate αβ g², where g² is the top eigenvalue of the tasks' mean g_t g_tᵀ.
    gradients = kernels.products.correlate(tasks, tasks.y / tasks.sizes[tasks.owner])
    g_squared = float(np.linalg.eigvalsh(gradients.T @ gradients)[-1]) / tasks.n_tasks or 1.0
    inner = params.inner_step_size or g_squared**-0.5
    outer = params.step_size or min(inner, 1 / (inner * g_squared)) / 2
    # Small enough that no task's inner step overshoots: αBᵀB ≤ 1 / ‖X_tᵀX_t / m_t‖.
    largest = np.add.reduceat(np.vecdot(tasks.x, tasks.x), tasks.offsets[:-1]) / tasks.sizes
    basis = random_basis(problem.rank, tasks.n_features, problem.seed)
    basis /= np.sqrt(inner * (largest.max() or 1.0))
    head = np.zeros(problem.rank)
    best = np.inf, head, basis
    while monitor.running:
        weights = inner_step(tasks, head, basis, inner)
        loss, head_downhill, basis_downhill = outer_descent(tasks, weights, basis)
        if params.step_size is None and loss > 2 * best[0]:  # go back, with a shorter step
            monitor.record(2 * best[0])
            (_, head, basis), outer = best, outer / 2
            continue
        best = min(best, (loss, head, basis), key=lambda point: point[0])
        head, basis = head + outer * head_downhill, basis + outer * basis_downhill
        monitor.record(loss)
        monitor.stop_if_settled()
    weights = inner_step(tasks, head, basis, inner)
    return Solution(
        principal_basis(weights, basis, problem.rank), weights @ basis, monitor.finish()
    )


def inner_step(tasks: Tasks, head: Floats, basis: Floats, step: float) -> Floats:
    """(T, s) w_t = w + (α / m_t) Z_tᵀ(y_t − Z_t w), with Z_t = X_t Bᵀ."""
    shared = np.tile(head, (tasks.n_tasks, 1))
    _, downhill, _ = kernels.factored.descent(tasks, tasks.y, shared, basis)
    return shared + step / tasks.sizes[:, None] * downhill


def outer_descent(tasks: Tasks, weights: Floats, basis: Floats) -> tuple[float, Floats, Floats]:
    """The mean squared residual, and minus half its gradients in the head and in B.

    First order: the inner steps count as constants.
    """
    residual, in_weights, in_basis = kernels.factored.descent(tasks, tasks.y, weights, basis)
    return float(np.mean(residual**2)), in_weights.sum(0) / tasks.n_rows, in_basis / tasks.n_rows


METHOD = Method(
    "anil",
    "Meta-learning: a subspace and a shared head from which one gradient step fits each task.",
    AnilParams,
    solve,
)
