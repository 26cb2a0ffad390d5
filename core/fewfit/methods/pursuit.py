"""Meta-SP without tuning: the same gradient step and truncation, accelerated and self-stopping.

Θ is kept as WB, in whitened coordinates. Task t steps by the inverse of its own curvature c_t,

    θ̂_t = θ_t + X_tᵀ(y_t − X_t θ_t) / c_t,

and Θ̂ is truncated in the matching norm Σ c_t ‖θ_t‖², by one subspace iteration from the last B:

    W ← Θ̂Bᵀ,    B ← (WᵀCW)⁻¹ WᵀCΘ̂.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from fewfit import kernels
from fewfit.arrays import Floats
from fewfit.linalg import orthonormal_rows, principal_basis, solve_semidefinite, top_eigenvectors
from fewfit.methods.method import Problem, Solution
from fewfit.methods.monitor import Monitor
from fewfit.progress import StopReason
from fewfit.tasks import Tasks
from fewfit.whitening import Whitening

# Until this iteration, while B still turns, a task's step may double as well as shrink. Steps that
# went on adapting both ways would amplify rounding errors, and the rows' order would matter.
WARM_UP = 10
# Until this iteration only B has momentum, and no more than this: on W it hastens overfitting.
PATIENCE = 30
EARLY_MOMENTUM = 0.7
# A step of B no longer matters below this share of B's sampling variance.
SETTLED = 0.03
# With few rows, B would fit noise along directions in which x barely varies. Its steps there are
# damped, by a ridge of this times (B's unknowns per row)², until they prove to hold signal.
RIDGE = 16.0


@dataclass(frozen=True, eq=False)
class Point:
    """Θ = WB, with W (T, s) and orthonormal B (s, k), and the moves that brought each here.

    It fits y − offset. Centring y moved every intercept by one constant, which no Θ of this rank
    need hold, so that constant is fitted as well.
    """

    weights: Floats
    basis: Floats
    weights_move: Floats
    basis_move: Floats
    offset: float = 0.0

    def moved(self) -> Floats:
        """(T,) ‖Δθ_t‖² of the last move, whose two parts are orthogonal, and at least rounding."""
        turn = self.basis_move @ self.basis_move.T + 1e-16 * np.eye(len(self.basis))
        return (self.weights_move**2 + self.weights @ turn * self.weights) @ np.ones(len(turn))

    def across(self, rows: Floats) -> Floats:
        """The part of each row (n, k) that is orthogonal to B."""
        return rows - rows @ self.basis.T @ self.basis

    def advance(self, weights_move: Floats, basis_move: Floats, offset_move: float) -> "Point":
        """Move both factors, and make B orthonormal again without changing their product."""
        q, r = np.linalg.qr((self.basis + basis_move).T)
        return Point(
            (self.weights + weights_move) @ r.T,
            np.ascontiguousarray(q.T),
            weights_move @ r.T,
            np.linalg.solve(r.T, basis_move),
            self.offset + offset_move,
        )

    def at_rest(self) -> "Point":
        return replace(self, weights_move=0 * self.weights, basis_move=0 * self.basis)


@dataclass(frozen=True, eq=False)
class Step:
    """One plain iteration from a point with this `loss`.

    `basis_gain` is the fall in the sum of squares that the longest step of B promises.
    `damps_signal` says that the damping held back more of that than noise can explain.
    """

    weights: Floats
    basis: Floats
    offset: float
    loss: float
    basis_gain: float
    damps_signal: bool


def pursue(problem: Problem, max_iter: int) -> Solution:
    tasks, monitor = problem.tasks, Monitor(problem, max_iter)
    white = Whitening.fit(tasks)
    rank = min(problem.rank, white.size)
    # The share of the residuals that W can absorb, which is 1 when m ≤ s. The larger it is, the
    # more W holds back, and the further B must step, since W undoes that share of its step.
    absorbed = float(np.minimum(tasks.sizes, rank).sum()) / tasks.n_rows
    floor = (1 + absorbed) * tasks.sizes.astype(float)
    ridge = RIDGE * (rank * white.size / tasks.n_rows) ** 2
    point, curvature = _first_step(tasks, white, rank, floor, white.damping(ridge))
    best, best_loss = replace(point, weights=0 * point.weights), float(np.mean(tasks.y**2))
    streak, retreated_to = 0, None
    while monitor.running:
        if len(monitor.losses) < WARM_UP and retreated_to is None:
            np.maximum(curvature.values / 2, floor, out=curvature.values)
        step = _step(problem, white, point, curvature, floor, white.damping(ridge))
        if not step.loss <= 2 * best_loss:
            # Go back. The tasks that overshot have now shown their curvature; if that has been
            # tried from here already, all take shorter steps.
            monitor.record(2 * best_loss)
            curvature.restart(2 if retreated_to == best_loss else 1)
            point, streak, retreated_to = best.at_rest(), 0, best_loss
            continue
        if step.loss < best_loss:
            best, best_loss = point, step.loss
        streak = 0 if monitor.losses and step.loss >= monitor.losses[-1] else streak + 1
        monitor.record(step.loss)
        monitor.stop_if_settled()
        if step.damps_signal:
            ridge /= 4
        elif _only_noise_is_left(tasks, step, absorbed, monitor.losses):
            monitor.stop(StopReason.EARLY_STOP)
        point = _accelerate(point, step, absorbed, streak, len(monitor.losses))
    point = point if streak else best
    basis = white.coefficients(point.basis)
    components = principal_basis(point.weights, basis, problem.rank)
    return Solution(components, point.weights @ basis, monitor.finish(), offset=point.offset)


def _step(
    problem: Problem,
    white: Whitening,
    point: Point,
    curvature: "kernels.pursuit.Curvature",
    floor: Floats,
    damping: Floats,
) -> Step:
    """The gradient step and the truncation, in one pass over X."""
    tasks, basis = problem.tasks, white.coefficients(point.basis)
    residual, weights_step, pull = kernels.pursuit.sweep(
        tasks, tasks.y - point.offset, point.weights, basis, curvature, point.moved()
    )
    weights = point.weights + weights_step
    pull = point.across(white.gradients(pull))
    basis_step = solve_semidefinite((weights.T * curvature.values) @ weights, pull)
    # Tasks of high curvature shorten B's step, which must not be mistaken for B having settled.
    longest_step = solve_semidefinite((weights.T * floor) @ weights, pull)
    gains, loss = (longest_step * pull).sum(axis=0), float(residual @ residual) / tasks.n_rows
    return Step(
        weights_step,
        point.across(basis_step * damping),
        offset=float(residual.sum()) / (2 * tasks.n_rows) if problem.centred else 0.0,
        loss=loss,
        basis_gain=float(gains @ damping),
        # Noise alone gives a gain of at most about the loss for each entry of B.
        damps_signal=bool((gains - len(basis) * loss) @ (1 - damping) > 0),
    )


def _first_step(
    tasks: Tasks, white: Whitening, rank: int, floor: Floats, damping: Floats
) -> "tuple[Point, kernels.pursuit.Curvature]":
    """The step from Θ = 0, truncated exactly, since there is no B to start from."""
    scaled = kernels.passes.correlate(tasks, tasks.y / np.repeat(np.sqrt(floor), tasks.sizes))
    moment, root = white.gradients(white.gradients(scaled.T @ scaled).T), np.sqrt(damping)
    basis = orthonormal_rows(top_eigenvectors(moment * np.outer(root, root), rank) * root)
    gradient = scaled @ white.coefficients(basis).T * np.sqrt(floor)[:, None]
    # ‖Z_tᵀy_t‖² / ‖y_t‖² is a first sight of the curvature, which holds back tasks with outliers.
    seen = np.vecdot(gradient, gradient) / np.add.reduceat(tasks.y**2, tasks.offsets[:-1])
    curvature = kernels.pursuit.Curvature(np.fmax(floor, seen), np.zeros(tasks.n_rows))
    weights = gradient / curvature.values[:, None]
    return Point(weights, basis, weights, np.zeros_like(basis)), curvature


def _accelerate(point: Point, step: Step, absorbed: float, streak: int, iteration: int) -> Point:
    """Add momentum on Nesterov's schedule, after the loss has fallen `streak` times running."""
    if streak == 0:
        return point.advance(step.weights, step.basis, step.offset)
    momentum = (streak - 1) / (streak + 3)
    if iteration <= PATIENCE:
        weights_move, momentum = step.weights, min(momentum, EARLY_MOMENTUM)
    else:
        weights_move = step.weights + momentum * point.weights_move
    basis_move = (1 + absorbed) * step.basis + momentum * point.across(point.basis_move)
    return point.advance(weights_move, basis_move, step.offset)


def _only_noise_is_left(tasks: Tasks, step: Step, absorbed: float, losses: list[float]) -> bool:
    """Whether B has settled within its sampling error, and the loss falls as if on noise alone."""
    rank, columns = step.basis.shape
    now, in_basis = len(losses), max(1, rank * (columns - rank))
    unknowns_per_row = absorbed + in_basis / tasks.n_rows
    if unknowns_per_row >= 1 and now >= PATIENCE:
        return True  # least squares would interpolate the rows, whatever B
    # B's error shrinks more slowly the more W absorbs, so short steps prove little at first.
    if now < 3 + 8 * absorbed or step.basis_gain > SETTLED * in_basis * losses[-1]:
        return False
    # Fitting noise lowers the loss no faster than iteration^−(unknowns per row); signal does.
    before = now - 1 if now <= PATIENCE else now // 2  # momentum on W makes the loss ripple
    slowest = losses[before - 1] * math.pow(before / now, min(unknowns_per_row, 1))
    return slowest < losses[-1] <= losses[before - 1]
