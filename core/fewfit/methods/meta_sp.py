"""Meta Subspace Pursuit: Algorithm 1 of the paper."""

import numpy as np
from pydantic import Field

from fewfit import kernels
from fewfit.linalg import top_eigenvectors
from fewfit.methods.method import Method, Params, Problem, Solution
from fewfit.progress import Convergence, StopReason


class MetaSpParams(Params):
    step_size: float | None = Field(None, gt=0)
    max_iter: int | None = Field(None, ge=1)


def solve(problem: Problem, params: MetaSpParams) -> Solution:
    tasks = problem.tasks
    step = params.step_size or 1 / np.linalg.norm(kernels.passes.gram(tasks) / tasks.n_rows, 2) / 4
    theta = np.zeros((tasks.n_tasks, tasks.n_features))
    losses = []
    for _ in range(params.max_iter or 40):
        residual = tasks.y - kernels.passes.predict(tasks, theta)
        theta += step / tasks.sizes[:, None] * kernels.passes.correlate(tasks, residual)
        basis = top_eigenvectors(theta.T @ theta, problem.rank)
        theta = theta @ basis.T @ basis
        losses.append(float(np.mean(residual**2)))
    return Solution(basis, theta, Convergence(StopReason.MAX_ITER, tuple(losses)))


METHOD = Method("meta_sp", "The paper's Meta Subspace Pursuit.", MetaSpParams, solve)
