"""Meta-SP without tuning: the same gradient step and truncation, accelerated and self-stopping.

Θ is kept as WB, in whitened coordinates. Task t steps by the inverse of its own curvature c_t,

    θ̂_t = θ_t + X_tᵀ(y_t − X_t θ_t) / c_t,

and Θ̂ is truncated in the matching norm Σ c_t ‖θ_t‖², by one subspace iteration from the last B:

    W ← Θ̂Bᵀ,    B ← (WᵀCW)⁻¹ WᵀCΘ̂.
"""

import math
from dataclasses import dataclass

import numpy as np

from fewfit import kernels
from fewfit.arrays import Floats
from fewfit.linalg import principal_basis, solve_semidefinite, top_eigenvectors
from fewfit.methods.method import Problem, Solution
from fewfit.methods.monitor import Monitor
from fewfit.progress import StopReason
from fewfit.tasks import Tasks
from fewfit.whitening import Whitening

# Until this iteration only B has momentum, and no more than this: on W it hastens overfitting.
PATIENCE = 30
EARLY_MOMENTUM = 0.7
# A step of B no longer matters below this share of B's sampling variance.
SETTLED = 0.03


@dataclass(frozen=True, eq=False)
class Factors:
    """Θ = WB, with W (T, s) and orthonormal B (s, k), and the moves that brought each here."""

    weights: Floats
    basis: Floats
    weights_move: Floats
    basis_move: Floats

    def moved(self) -> Floats:
        """(T,) ‖Δθ_t‖² of the last move, whose two parts are orthogonal."""
        across = self.weights @ (self.basis_move @ self.basis_move.T)
        squares = self.weights_move**2 + across * self.weights
        return squares @ np.ones(len(self.basis))

    def across(self, rows: Floats) -> Floats:
        """The part of each row (n, k) that is orthogonal to B."""
        return rows - rows @ self.basis.T @ self.basis

    def advance(self, weights_move: Floats, basis_move: Floats) -> "Factors":
        """Move both factors, and make B orthonormal again without changing their product."""
        q, r = np.linalg.qr((self.basis + basis_move).T)
        return Factors(
            (self.weights + weights_move) @ r.T,
            np.ascontiguousarray(q.T),
            weights_move @ r.T,
            np.linalg.solve(r.T, basis_move),
        )


def pursue(problem: Problem, max_iter: int) -> Solution:
    tasks, monitor = problem.tasks, Monitor(problem, max_iter)
    white = Whitening.fit(tasks)
    rank = min(problem.rank, white.size)
    # The share of the residuals that W can absorb, which is 1 when m ≤ s. The larger it is, the
    # more W holds back, and the further B must step, since W undoes that share of its step.
    absorbed = float(np.minimum(tasks.sizes, rank).sum()) / tasks.n_rows
    point, curvature = _first_step(
        tasks, white, rank, floor=(1 + absorbed) * tasks.sizes.astype(float)
    )
    offset, streak = 0.0, 0
    while monitor.running:
        residual, weights_step, pull = kernels.pursuit.sweep(
            tasks,
            tasks.y - offset,
            point.weights,
            white.coefficients(point.basis),
            curvature,
            point.moved(),
        )
        truncated = point.weights + weights_step
        pull = point.across(white.gradients(pull))
        basis_step = solve_semidefinite((truncated.T * curvature.values) @ truncated, pull)

        loss = residual @ residual / tasks.n_rows
        streak = streak + 1 if not monitor.losses or loss < monitor.losses[-1] else 0
        monitor.record(loss)
        monitor.stop_if_settled()
        gain = float(np.vdot(basis_step, pull))
        if _only_noise_is_left(problem, point, absorbed, gain, monitor.losses):
            monitor.stop(StopReason.EARLY_STOP)

        if streak:  # else the loss rose, and a plain step follows
            on_weights, on_basis = _momentum(streak, len(monitor.losses))
            weights_step += on_weights * point.weights_move
            basis_step = (1 + absorbed) * basis_step + on_basis * point.across(point.basis_move)
        point = point.advance(weights_step, basis_step)
        if problem.centred:
            # Centring y moved every intercept by one constant, which no Θ of this rank need hold.
            offset += float(residual.mean()) / 2
    basis = white.coefficients(point.basis)
    components = principal_basis(point.weights, basis, problem.rank)
    return Solution(components, point.weights @ basis, monitor.finish(), offset=offset)


def _first_step(
    tasks: Tasks, white: Whitening, rank: int, floor: Floats
) -> "tuple[Factors, kernels.pursuit.Curvature]":
    """The step from Θ = 0, truncated exactly, since there is no B to start from."""
    scaled = kernels.passes.correlate(tasks, tasks.y / np.repeat(np.sqrt(floor), tasks.sizes))
    basis = top_eigenvectors(white.gradients(white.gradients(scaled.T @ scaled).T), rank)
    gradient = scaled @ white.coefficients(basis).T * np.sqrt(floor)[:, None]
    # ‖Z_tᵀy_t‖² / ‖y_t‖² is a first sight of the curvature, which holds back tasks with outliers.
    seen = np.vecdot(gradient, gradient) / np.add.reduceat(tasks.y**2, tasks.offsets[:-1])
    curvature = kernels.pursuit.Curvature(np.fmax(floor, seen), floor, np.zeros(tasks.n_rows))
    weights = gradient / curvature.values[:, None]
    return Factors(weights, basis, weights, np.zeros_like(basis)), curvature


def _momentum(streak: int, iteration: int) -> tuple[float, float]:
    """For W and for B, by Nesterov's schedule, after the loss has fallen `streak` times running."""
    momentum = (streak - 1) / (streak + 3)
    return (momentum, momentum) if iteration > PATIENCE else (0.0, min(momentum, EARLY_MOMENTUM))


def _only_noise_is_left(
    problem: Problem, point: Factors, absorbed: float, basis_gain: float, losses: list[float]
) -> bool:
    """Whether B has settled within its sampling error, and the loss falls as if on noise alone.

    `basis_gain` is the fall in the sum of squares that the step of B promises.
    """
    rank, columns = point.basis.shape
    now, in_basis = len(losses), max(1, rank * (columns - rank))
    unknowns_per_row = absorbed + in_basis / problem.tasks.n_rows
    if unknowns_per_row >= 1 and now >= PATIENCE:
        return True  # least squares would interpolate the rows, whatever B
    # B's error shrinks more slowly the more W absorbs, so short steps prove little at first.
    if now < 3 + 8 * absorbed or basis_gain > SETTLED * in_basis * losses[-1]:
        return False
    # Fitting noise lowers the loss no faster than iteration^−(unknowns per row); signal does.
    before = now - 1 if now <= PATIENCE else now // 2  # momentum on W makes the loss ripple
    slowest = losses[before - 1] * math.pow(before / now, min(unknowns_per_row, 1))
    return slowest < losses[-1] <= losses[before - 1]
