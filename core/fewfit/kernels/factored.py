"""Meta-SP's step: residuals and gradients at Θ = WB, in one pass that never forms Θ."""

from dataclasses import dataclass

import numpy as np

from fewfit.arrays import Floats
from fewfit.kernels.blocks import map_blocks
from fewfit.kernels.jit import (
    In1,
    In2,
    Offsets,
    Out1,
    Out2,
    add_rows,
    dot,
    kernel,
    matvec,
    read_ahead,
)
from fewfit.tasks import Tasks

# The gradient in B is updated once for each _BATCH tasks, while their g_t are still in the cache.
_BATCH = 30


@dataclass(frozen=True, eq=False)
class Curvature:
    """Each task's curvature c_t, whose inverse is its step size.

    A step raises c_t to ‖X_t Δθ_t‖² / ‖Δθ_t‖², the curvature along the task's last move.

    Attributes:
        values: c (T,).
        fitted: (N,) X_t θ_t at the last step, from which the next finds X_t Δθ_t.
    """

    values: Floats
    fitted: Floats

    def restarted(self, factor: float) -> "Curvature":
        """c times the factor, for use after a jump. With NaN in `fitted`, the next step keeps c."""
        return Curvature(self.values * factor, np.full_like(self.fitted, np.nan))


def scaled_step(
    tasks: Tasks, offset: float, weights: Floats, basis: Floats, curvature: Curvature, moved: Floats
) -> tuple[Floats, Floats, Floats, Curvature]:
    """The residuals r (N,), the steps δ_t = B g_t / c_t (T, s), Σ (w_t + δ_t) g_tᵀ (s, d), and c.

    Here r_t = y_t − offset − X_t Bᵀw_t and g_t = X_tᵀr_t, for W (T, s) and B (s, d). `moved` (T,)
    is ‖Δθ_t‖² since the last step.
    """
    after = Curvature(curvature.values.copy(), np.empty(tasks.n_rows))
    found = _run(tasks, tasks.y, offset, weights, basis, curvature.fitted, after, moved, 1.0)
    return *found, after


def descent(
    tasks: Tasks, y: Floats, weights: Floats, basis: Floats
) -> tuple[Floats, Floats, Floats]:
    """The residuals r (N,), and minus the gradients of ½‖r‖² in W (T, s) and in B (s, d)."""
    unit = Curvature(np.ones(tasks.n_tasks), np.zeros(tasks.n_rows))
    return _run(tasks, y, 0.0, weights, basis, unit.fitted, unit, np.zeros(tasks.n_tasks), 0.0)


def _run(
    tasks: Tasks,
    y: Floats,
    offset: float,
    weights: Floats,
    basis: Floats,
    fitted_before: Floats,
    curvature: Curvature,
    moved: Floats,
    look_ahead: float,
) -> tuple[Floats, Floats, Floats]:
    """Updates `curvature` in place. B's gradient is Σ (w_t + look_ahead · δ_t) g_tᵀ."""
    weights, basis = np.ascontiguousarray(weights), np.ascontiguousarray(basis)
    residual, steps = np.empty(tasks.n_rows), np.empty_like(weights)

    def block(first: int, last: int) -> Floats:
        part, total = slice(first, last), np.zeros_like(basis)
        _step(
            tasks.x,
            y,
            offset,
            tasks.offsets[first : last + 1],
            weights[part],
            basis,
            look_ahead,
            moved[part],
            fitted_before,
            curvature.values[part],
            curvature.fitted,
            residual,
            steps[part],
            total,
        )
        return total

    first, *others = map_blocks(tasks, block)
    return residual, steps, sum(others, first)


@kernel
def _step(
    x: In2,
    y: In1,
    offset: float,
    offsets: Offsets,
    weights: In2,
    basis: In2,
    look_ahead: float,
    moved: In1,
    fitted_before: In1,
    curvature: Out1,
    fitted: Out1,
    residual: Out1,
    steps: Out2,
    total: Out2,
) -> None:
    theta, gradients = np.empty(x.shape[1]), np.empty((_BATCH, x.shape[1]))
    ahead = np.empty((len(basis), _BATCH))
    for first in range(0, len(weights), _BATCH):
        last = min(first + _BATCH, len(weights))
        for t in range(first, last):
            start, stop, change, gradient = offsets[t], offsets[t + 1], 0.0, gradients[t - first]
            theta[:], gradient[:] = 0.0, 0.0
            add_rows(theta, weights[t], basis, 0)
            for i in range(start, stop):
                read_ahead(x[i])
                prediction = dot(x[i], theta)
                change += (prediction - fitted_before[i]) ** 2
                fitted[i], residual[i] = prediction, y[i] - offset - prediction
            add_rows(gradient, residual[start:stop], x[start:stop], 0)  # X_t is still in the cache
            if change > curvature[t] * moved[t] > 0:
                curvature[t] = change / moved[t]
            matvec(basis, gradient, steps[t])
            for k in range(len(basis)):
                steps[t, k] /= curvature[t]
                ahead[k, t - first] = weights[t, k] + look_ahead * steps[t, k]
        for k in range(len(basis)):
            add_rows(total[k], ahead[k, : last - first], gradients, 0)
