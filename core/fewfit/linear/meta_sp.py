"""Meta Subspace Pursuit: Algorithm 1 of the paper. `pursuit.py` runs it when no step is given."""

import numpy as np
from pydantic import Field

from fewfit import kernels
from fewfit.linalg import top_eigenvectors
from fewfit.linear.problem import Method, Monitor, Params, Problem, Solution
from fewfit.linear.pursuit import pursue

MAX_ITER = 1000


class MetaSpParams(Params):
    step_size: float | None = Field(
        None, gt=0, description="γ of Algorithm 1. Without it, steps come from the data."
    )
    max_iter: int | None = Field(
        None,
        ge=1,
        description=f"At most this many iterations ({MAX_ITER} unless given). "
        "With step_size, exactly this many.",
    )


def solve(problem: Problem, params: MetaSpParams) -> Solution:
    if params.step_size is None:
        return pursue(problem, params.max_iter or MAX_ITER)
    return algorithm_1(problem, params.step_size, params.max_iter)


def algorithm_1(problem: Problem, step_size: float, iterations: int | None) -> Solution:
    tasks = problem.in_memory()
    monitor = Monitor(problem, iterations or MAX_ITER, "step_size", fixed=iterations is not None)
    theta = np.zeros((tasks.n_tasks, tasks.n_features))
    residual, row_steps = tasks.y, (step_size / tasks.sizes)[tasks.owner]
    while monitor.running:
        # Gradient descent: θ_t += (γ / m_t) X_tᵀ(y_t − X_t θ_t).
        theta += kernels.products.correlate(tasks, residual * row_steps)
        if not np.isfinite(np.vdot(theta, theta)):
            raise monitor.diverged()
        # Representation update: the top right singular vectors of Θ are the eigenvectors of ΘᵀΘ.
        basis = top_eigenvectors(theta.T @ theta, problem.rank)
        # Hard thresholding: H_s(Θ) = ΘBᵀB.
        theta = theta @ basis.T @ basis

        residual = tasks.y - kernels.products.predict(tasks, theta)
        monitor.record(np.mean(residual**2))
        monitor.stop_if_settled()
    return Solution(basis, theta, monitor.finish())


METHOD = Method(
    "meta_sp",
    "Meta Subspace Pursuit: a gradient step for each task, then truncation to the rank.",
    MetaSpParams,
    solve,
)
