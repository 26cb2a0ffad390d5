"""Meta-SP without tuning: the same gradient step and truncation, accelerated and self-stopping.

Θ is kept as WB, in whitened coordinates. Task t steps by the inverse of its own curvature c_t,

    θ̂_t = θ_t + X_tᵀ(y_t − X_t θ_t) / c_t,

and Θ̂ is truncated in the matching norm Σ c_t ‖θ_t‖², by one subspace iteration from the last B:

    W ← Θ̂Bᵀ,    B ← (WᵀCW)⁻¹ WᵀCΘ̂.

`pursue` holds B and makes the decisions. W and c have an entry for each task, so they stay with
their partition, in a `State`. The functions from `start` on run there. g_t = X_tᵀr_t is task t's
gradient, for its residuals r_t.
"""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fewfit import kernels
from fewfit.arrays import Floats
from fewfit.linalg import orthonormal_rows, principal_basis, solve_semidefinite, top_eigenvectors
from fewfit.linear.problem import Monitor, Problem, Solution
from fewfit.partitions import Partitioned, join
from fewfit.progress import StopReason
from fewfit.tasks import Tasks

if TYPE_CHECKING:
    from fewfit.kernels.factored import Curvature

# For the first WARM_UP iterations, while B still rotates, a task's step may double as well as
# shrink. Allowed for longer, that amplifies rounding errors until the rows' order matters.
WARM_UP = 10
# For the first PATIENCE iterations only B has momentum, of at most EARLY_MOMENTUM. Momentum on W
# would hasten overfitting.
PATIENCE = 30
EARLY_MOMENTUM = 0.7
# B has settled once its squared step is below SETTLED times its sampling variance.
SETTLED = 0.03
# With few rows, B would fit noise along directions in which x barely varies. A ridge of RIDGE times
# (B's unknowns per row)² damps its steps there, and is relaxed if those directions hold signal.
RIDGE = 16.0


@dataclass(frozen=True, eq=False)
class Shared:
    """What all tasks share: the orthonormal `basis` B (s, k), its last `move`, and an `offset`.

    Θ fits y − offset. Centring y moved every intercept by one constant, which a Θ of this rank may
    be unable to express, so that constant is fitted as well.
    """

    basis: Floats
    move: Floats
    offset: float = 0.0

    def move_gram(self) -> Floats:
        """(s, s) ΔB ΔBᵀ, plus a little for rounding error, so that it is never zero."""
        return self.move @ self.move.T + 1e-16 * np.eye(len(self.basis))

    def across(self, vectors: Floats) -> Floats:
        """The part of each vector (n, k) that is orthogonal to B."""
        return vectors - vectors @ self.basis.T @ self.basis

    def advance(self, move: Floats, offset_move: float) -> tuple["Shared", Floats]:
        """Move B and make it orthonormal again. W times the matrix (s, s) keeps WB the same."""
        q, r = np.linalg.qr((self.basis + move).T)
        basis, move = np.ascontiguousarray(q.T), np.linalg.solve(r.T, move)
        return Shared(basis, move, self.offset + offset_move), r.T


@dataclass(frozen=True, eq=False)
class Step:
    """A step of what the tasks share, before momentum.

    Attributes:
        basis: (s, k) The step of B.
        offset: The step of the offset.
        loss: The mean squared residual before the step.
        basis_gain: The predicted fall in the sum of squares, if every c_t were at its floor.
        damps_signal: Whether the ridge held back more of that fall than noise can explain.
    """

    basis: Floats
    offset: float
    loss: float
    basis_gain: float
    damps_signal: bool


class Start(NamedTuple):
    """A partition at Θ = 0: the least curvature `floor` (T,), and `gradients` g_t / √floor_t."""

    tasks: Tasks
    floor: Floats
    gradients: Floats


@dataclass(frozen=True, eq=False)
class State:
    """A partition between two steps.

    Attributes:
        tasks: Its rows.
        floor: (T,) The least curvature allowed.
        curvature: The estimate of c from the steps so far.
        weights: W (T, s).
        move: (T, s) The last change of W.
        best: (T, s) W at the lowest loss so far.
    """

    tasks: Tasks
    floor: Floats
    curvature: "Curvature"
    weights: Floats
    move: Floats
    best: Floats


class StepSums(NamedTuple):
    """What the step of B needs, with ŵ_t a task's weights after its own step.

    Attributes:
        gradient: (s, p) Σ ŵ_t g_tᵀ.
        curvature: (s, s) Σ c_t ŵ_t ŵ_tᵀ.
        least_curvature: (s, s) The same, with each c_t at its floor.
        residual: Σ r.
        squares: Σ r².
    """

    gradient: Floats
    curvature: Floats
    least_curvature: Floats
    residual: float
    squares: float


class Stepped(NamedTuple):
    """A `state` whose `step` (T, s) of W is found but not yet taken."""

    state: State
    step: Floats
    sums: StepSums


def pursue(problem: Problem, max_iter: int) -> Solution:
    """Iterate until the loss settles, or until further steps would only fit noise."""
    tasks, white, monitor = problem.tasks, problem.whitening(), Monitor(problem, max_iter)
    rank = min(problem.rank, white.size)
    # `absorbed` is the share of the rows that W alone could fit exactly: 1 if no task has over s.
    # W undoes that share of each step of B, so B's steps are lengthened by it and W's shortened.
    absorbed = tasks.reduce(absorbed_rows, rank) / tasks.n_rows
    ridge = RIDGE * (rank * white.size / tasks.n_rows) ** 2
    shared, state = _first_step(problem, rank, absorbed, white.damping(ridge))
    best, best_loss = shared, tasks.summary.mean_square
    streak, retreated_to = 0, None  # `streak` counts consecutive falls of the loss
    while monitor.running:
        lengthen = len(monitor.losses) < WARM_UP and retreated_to is None
        basis = white.coefficients(shared.basis)
        stepped = state.map(find_step, basis, shared.move_gram(), shared.offset, lengthen)
        step = _step(problem, shared, stepped.reduce(step_sums), white.damping(ridge))
        if not step.loss <= 2 * best_loss:
            # Return to the best point. The tasks that overshot have raised their curvatures. On a
            # second return to the same point that was not enough, so all steps are halved.
            monitor.record(2 * best_loss)
            state = stepped.map(retreat, 2 if retreated_to == best_loss else 1)
            shared, streak, retreated_to = replace(best, move=0 * best.move), 0, best_loss
            continue
        if is_best := step.loss < best_loss:
            best, best_loss = shared, step.loss
        streak = 0 if monitor.losses and step.loss >= monitor.losses[-1] else streak + 1
        monitor.record(step.loss)
        monitor.stop_if_settled()
        if step.damps_signal:
            ridge /= 4
        elif _only_noise_is_left(tasks.n_rows, step, absorbed, monitor.losses):
            monitor.stop(StopReason.EARLY_STOP)
        move, momentum = _accelerate(shared, step, absorbed, streak, len(monitor.losses))
        shared, change_of_basis = shared.advance(move, step.offset)
        state = stepped.map(advance, momentum, change_of_basis, is_best)

    shared = shared if streak else best
    basis = white.coefficients(shared.basis)
    final = final_weights if tasks.keeps_theta else final_weights_root
    weights = join(state.gather(final, best=not streak))
    components = principal_basis(weights, basis, problem.rank)
    theta = weights @ basis if tasks.keeps_theta else None
    return Solution(components, theta, monitor.finish(), offset=shared.offset)


def _first_step(
    problem: Problem, rank: int, absorbed: float, damping: Floats
) -> tuple[Shared, Partitioned[State]]:
    """The step from Θ = 0, truncated exactly, since there is no B to start from."""
    white, root = problem.whitening(), np.sqrt(damping)
    begun = problem.tasks.map(start, 1 + absorbed)
    moment = white.gradients(white.gradients(begun.reduce(gradient_products)).T)
    basis = orthonormal_rows(top_eigenvectors(moment * np.outer(root, root), rank) * root)
    state = begun.map(first_step, white.coefficients(basis))
    return Shared(basis, np.zeros_like(basis)), state


def _step(problem: Problem, shared: Shared, sums: StepSums, damping: Floats) -> Step:
    """The truncation, as a step of B."""
    n_rows, gradient = problem.tasks.n_rows, problem.whitening().gradients(sums.gradient)
    gradient = shared.across(gradient)
    # Tasks of high curvature shorten B's step, which must not be mistaken for B having settled.
    longest_step = solve_semidefinite(sums.least_curvature, gradient)
    gains, loss = (longest_step * gradient).sum(axis=0), sums.squares / n_rows
    return Step(
        shared.across(solve_semidefinite(sums.curvature, gradient) * damping),
        offset=sums.residual / (2 * n_rows) if problem.centred else 0.0,
        loss=loss,
        basis_gain=float(gains @ damping),
        # Noise alone gives a gain of at most about the loss for each entry of B.
        damps_signal=bool((gains - len(gradient) * loss) @ (1 - damping) > 0),
    )


def _accelerate(
    shared: Shared, step: Step, absorbed: float, streak: int, iteration: int
) -> tuple[Floats, float]:
    """B's move and W's momentum, on Nesterov's schedule. It restarts whenever the loss rises."""
    if streak == 0:
        return step.basis, 0.0
    for_basis = for_weights = (streak - 1) / (streak + 3)
    if iteration <= PATIENCE:
        for_basis, for_weights = min(for_basis, EARLY_MOMENTUM), 0.0
    return (1 + absorbed) * step.basis + for_basis * shared.across(shared.move), for_weights


def _only_noise_is_left(n_rows: int, step: Step, absorbed: float, losses: list[float]) -> bool:
    """Whether B has settled, and the loss falls no faster than fitting noise would explain."""
    rank, columns = step.basis.shape
    now, in_basis = len(losses), max(1, rank * (columns - rank))
    unknowns_per_row = absorbed + in_basis / n_rows
    if unknowns_per_row >= 1 and now >= PATIENCE:
        return True  # least squares would interpolate the rows, whatever B
    # B's error shrinks more slowly the more W absorbs, so short steps prove little at first.
    if now < 3 + 8 * absorbed or step.basis_gain > SETTLED * in_basis * losses[-1]:
        return False
    # Fitting noise lowers the loss no faster than iteration^−(unknowns per row); signal does.
    before = now - 1 if now <= PATIENCE else now // 2  # momentum on W makes the loss ripple
    slowest = losses[before - 1] * math.pow(before / now, min(unknowns_per_row, 1))
    return slowest < losses[-1] <= losses[before - 1]


def start(part: Tasks, floor_per_row: float) -> Start:
    """One pass over X, for the gradients at Θ = 0."""
    floor = floor_per_row * part.sizes.astype(float)
    scaled_y = part.y / np.repeat(np.sqrt(floor), part.sizes)
    return Start(part, floor, kernels.products.correlate(part, scaled_y))


def absorbed_rows(part: Tasks, rank: int) -> float:
    """How many rows the weights could fit exactly, whatever B."""
    return float(np.minimum(part.sizes, rank).sum())


def gradient_products(part: Start) -> Floats:
    """(p, p) Σ g_t g_tᵀ / floor_t."""
    # As a table with one row for each task, the product is spread over the cores.
    tasks = part.tasks
    return kernels.products.gram(
        Tasks(part.gradients, part.floor, np.arange(tasks.n_tasks + 1), tasks.ids)
    )


def first_step(part: Start, basis: Floats) -> State:
    """The step from W = 0, within B."""
    tasks, floor = part.tasks, part.floor
    gradient = kernels.low_rank.project(part.gradients, basis.T) * np.sqrt(floor)[:, None]
    # ‖B g_t‖² / ‖y_t‖² is a first estimate of the curvature. It holds back tasks with outliers.
    estimate = np.vecdot(gradient, gradient) / np.add.reduceat(tasks.y**2, tasks.offsets[:-1])
    curvature = kernels.factored.Curvature(np.fmax(floor, estimate), np.zeros(tasks.n_rows))
    weights = gradient / curvature.values[:, None]
    return State(tasks, floor, curvature, weights, weights, np.zeros_like(weights))


def find_step(
    part: State, basis: Floats, basis_move_gram: Floats, offset: float, lengthen: bool
) -> Stepped:
    """One pass over X, for the targets y − offset. With `lengthen`, a task's step may double.

    `basis_move_gram` (s, s) is ΔB ΔBᵀ, for the last change of B in whitened coordinates.
    """
    tasks, curvature = part.tasks, part.curvature
    if lengthen:
        curvature = replace(curvature, values=np.maximum(curvature.values / 2, part.floor))
    # The changes of W and of B moved θ_t in orthogonal directions, so their squares add.
    moved = (part.move**2 + part.weights @ basis_move_gram * part.weights) @ np.ones(len(basis))
    residual, step, gradient, curvature = kernels.factored.scaled_step(
        tasks, offset, part.weights, basis, curvature, moved
    )
    weights = part.weights + step
    sums = StepSums(
        gradient,
        curvature=(weights.T * curvature.values) @ weights,
        least_curvature=(weights.T * part.floor) @ weights,
        residual=float(residual.sum()),
        squares=float(residual @ residual),
    )
    return Stepped(replace(part, curvature=curvature), step, sums)


def step_sums(part: Stepped) -> StepSums:
    return part.sums


def advance(part: Stepped, momentum: float, change_of_basis: Floats, is_best: bool) -> State:
    """Take the step, and multiply W by `change_of_basis` (s, s) to match the new B."""
    state = part.state
    move = part.step + momentum * state.move if momentum else part.step
    return replace(
        state,
        weights=(state.weights + move) @ change_of_basis,
        move=move @ change_of_basis,
        best=state.weights if is_best else state.best,
    )


def retreat(part: Stepped, shorten: float) -> State:
    """Go back to the best weights, with no momentum, and divide later steps by `shorten`."""
    state = part.state
    curvature = state.curvature.restarted(shorten)
    return replace(state, curvature=curvature, weights=state.best, move=np.zeros_like(state.best))


def final_weights(part: State, best: bool) -> Floats:
    return part.best if best else part.weights


def final_weights_root(part: State, best: bool) -> Floats:
    """R, of at most s rows, with RᵀR = WᵀW. RB has the same right singular vectors as WB."""
    return np.linalg.qr(final_weights(part, best)).R
