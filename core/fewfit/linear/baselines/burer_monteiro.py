"""Burer–Monteiro factorisation (Tripuraneni et al., 2021): L-BFGS on both factors of Θ = WB."""

from functools import partial

import numpy as np
from pydantic import Field

from fewfit import kernels
from fewfit.arrays import Floats
from fewfit.linalg import principal_basis, random_basis
from fewfit.linear.problem import Method, Monitor, Params, Problem, Solution
from fewfit.progress import StopReason
from fewfit.tasks import Tasks

HISTORY = 10


class BurerMonteiroParams(Params):
    max_iter: int = Field(1000, ge=1, description="At most this many L-BFGS iterations.")


def solve(problem: Problem, params: BurerMonteiroParams) -> Solution:
    from scipy.optimize import OptimizeResult, minimize  # too heavy for a process that only serves

    tasks, monitor = problem.in_memory(), Monitor(problem, params.max_iter)
    # A random B and W = 0: the first step gives W, in a way that no order of the tasks changes.
    size = np.sqrt(np.linalg.norm(tasks.y) / (np.linalg.norm(tasks.x) or 1.0))
    start = np.zeros((tasks.n_tasks + tasks.n_features, problem.rank))
    start[tasks.n_tasks :] = size * random_basis(problem.rank, tasks.n_features, problem.seed).T

    def watch(intermediate_result: "OptimizeResult[float]") -> None:
        monitor.record(2 * intermediate_result.fun / tasks.n_tasks)
        monitor.stop_if_settled()
        if not monitor.running:
            raise StopIteration

    with kernels.blocks.blas_threads(1):  # L-BFGS's vector sums lose by threads
        result = minimize(
            partial(objective, tasks),
            start.ravel(),
            jac=True,
            method="L-BFGS-B",
            callback=watch,
            options={"maxcor": HISTORY, "maxiter": 2**30, "maxfun": 2**30, "ftol": 0, "gtol": 0},
        )
    if monitor.running:  # no step lowers the loss any further
        monitor.stop(StopReason.CONVERGED)
    weights, basis = _factors(tasks, result.x)
    return Solution(
        principal_basis(weights, basis, problem.rank), weights @ basis, monitor.finish()
    )


def objective(tasks: Tasks, flat: Floats) -> tuple[float, Floats]:
    """(1/2m) Σ‖y_t − X_t Bᵀw_t‖² + ⅛‖BBᵀ − WᵀW‖²_F and its gradient, at W stacked on Bᵀ.

    Weighting by 1/2m with m = N/T, as Boursier et al. do, has the same minima as the paper's 1/2N
    and takes far fewer iterations.
    """
    weights, basis = _factors(tasks, flat)
    residual, weights_downhill, basis_downhill = kernels.factored.descent(
        tasks, tasks.y, weights, basis
    )
    m = tasks.n_rows / tasks.n_tasks
    imbalance = basis @ basis.T - weights.T @ weights
    value = residual @ residual / (2 * m) + np.vdot(imbalance, imbalance) / 8
    in_weights = -weights_downhill / m - weights @ imbalance / 2
    in_basis = -basis_downhill / m + imbalance @ basis / 2
    return float(value), np.vstack([in_weights, in_basis.T]).ravel()


def _factors(tasks: Tasks, flat: Floats) -> tuple[Floats, Floats]:
    stacked = flat.reshape(tasks.n_tasks + tasks.n_features, -1)
    return stacked[: tasks.n_tasks], stacked[tasks.n_tasks :].T


METHOD = Method(
    "burer_monteiro",
    "L-BFGS on both factors of the coefficients, with a penalty that keeps them balanced.",
    BurerMonteiroParams,
    solve,
    extra_cells=lambda n_rows, n_tasks, p, rank: (2 * HISTORY + 20) * (n_tasks + p) * rank,
)
