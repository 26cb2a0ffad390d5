"""The half of `methods/pursuit.py` that has an entry for each task, and stays with the tasks.

Θ = WB, with the weights W (T, s) and the basis B (s, p). Task t has the gradient g_t = X_tᵀr_t for
its residuals r_t, and steps by the inverse of its curvature c_t.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fewfit import kernels
from fewfit.arrays import Floats
from fewfit.tasks import Tasks

if TYPE_CHECKING:
    from fewfit.kernels.factored import Curvature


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
        curvature: What the steps so far have shown of it.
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


def absorbed_rows(part: Tasks, rank: int) -> float:
    """How many rows the weights could fit exactly, whatever B."""
    return float(np.minimum(part.sizes, rank).sum())


def start(part: Tasks, floor_per_row: float) -> Start:
    floor = floor_per_row * part.sizes.astype(float)
    scaled_y = part.y / np.repeat(np.sqrt(floor), part.sizes)
    return Start(part, floor, kernels.products.correlate(part, scaled_y))


def gradient_products(part: Start) -> Floats:
    """(p, p) Σ g_t g_tᵀ / floor_t."""
    tasks = part.tasks  # as a table with one row for each task, whose product takes every core
    return kernels.products.gram(
        Tasks(part.gradients, part.floor, np.arange(tasks.n_tasks + 1), tasks.ids)
    )


def first_step(part: Start, basis: Floats) -> State:
    """The step from W = 0, within B."""
    tasks, floor = part.tasks, part.floor
    gradient = part.gradients @ basis.T * np.sqrt(floor)[:, None]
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
    # ‖Δθ_t‖² is the sum of two parts, since the changes of W and of B moved θ_t at right angles.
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
