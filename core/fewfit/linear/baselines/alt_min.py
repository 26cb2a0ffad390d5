"""AltMin (Thekumparampil et al., 2021): least squares for W and for B in turn."""

import numpy as np
from pydantic import Field

from fewfit import kernels
from fewfit.arrays import Floats
from fewfit.linalg import orthonormal_rows, principal_basis, random_basis, solve_semidefinite
from fewfit.linear.problem import EXACT, Method, Monitor, Params, Problem, Solution
from fewfit.passes.columns import Whitening
from fewfit.tasks import Tasks

# Conjugate gradients start from the last B, and stop once its squared error is down to this share.
CG_TOLERANCE = 1e-8
CG_MAX_ITER = 50


class AltMinParams(Params):
    max_iter: int = Field(100, ge=1, description="At most this many alternations.")


def solve(problem: Problem, params: AltMinParams) -> Solution:
    tasks, monitor = problem.in_memory(), Monitor(problem, params.max_iter)
    white = problem.whitening()
    basis = random_basis(problem.rank, tasks.n_features, problem.seed)
    weights = kernels.products.least_squares_in_basis(tasks, basis)
    while monitor.running:
        basis, loss = joint_least_squares(tasks, weights, basis, white)
        basis = orthonormal_rows(basis)
        weights = kernels.products.least_squares_in_basis(tasks, basis)
        monitor.record(loss)
        monitor.stop_if_settled()
    return Solution(
        principal_basis(weights, basis, problem.rank), weights @ basis, monitor.finish()
    )


def joint_least_squares(
    tasks: Tasks, weights: Floats, basis: Floats, white: Whitening
) -> tuple[Floats, float]:
    """The B (s, d) that minimises Σ‖y_t − X_t Bᵀw_t‖², from `basis`, and its mean squared residual.

    Conjugate gradients need only products with X, never the N × ds design. The preconditioner
    (Σ m_t w_t w_tᵀ) ⊗ XᵀX / N is exact when every task's rows have the same covariance.
    """
    weight_gram = (weights.T * tasks.sizes) @ weights

    def precondition(gradient: Floats) -> Floats:
        return solve_semidefinite(weight_gram, white.coefficients(white.gradients(gradient)))

    residual, _, downhill = kernels.factored.descent(tasks, tasks.y, weights, basis)
    direction = precondition(downhill)
    error = np.vdot(downhill, direction)
    enough = max(CG_TOLERANCE * error, EXACT / 100 * (tasks.y @ tasks.y))
    zero = np.zeros(tasks.n_rows)
    for _ in range(CG_MAX_ITER):
        if error <= enough:
            break
        residual_rate, _, downhill_rate = kernels.factored.descent(tasks, zero, weights, direction)
        step = error / (residual_rate @ residual_rate)
        basis = basis + step * direction
        residual += step * residual_rate
        downhill += step * downhill_rate
        preconditioned = precondition(downhill)
        error, last_error = np.vdot(downhill, preconditioned), error
        direction = preconditioned + error / last_error * direction
    return basis, float(np.mean(residual**2))


METHOD = Method(
    "alt_min",
    "Alternates least squares for each task's weights with least squares for the subspace.",
    AltMinParams,
    solve,
)
