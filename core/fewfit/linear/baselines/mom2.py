"""The method of moments over pairs of rows (Kong et al., 2020)."""

import numpy as np

from fewfit import kernels
from fewfit.errors import InputError
from fewfit.linalg import top_eigenvectors
from fewfit.linear.problem import Method, Params, Problem, Solution


def solve(problem: Problem, params: Params) -> Solution:
    """Average y_i y_j x_i x_jᵀ over each task's pairs i ≠ j, then over the tasks.

    That is the mean of Kong et al.'s estimate over every way to halve each task.
    """
    tasks = problem.in_memory()
    pairs = tasks.sizes * (tasks.sizes - 1.0)
    if not pairs.any():
        raise InputError("mom2 needs tasks of two or more rows, but every task has one. Use mom.")
    scaled = tasks.y * np.where(pairs > 0, 1 / np.sqrt(pairs), 0.0)[tasks.owner]
    sums = kernels.products.correlate(tasks, scaled)
    # All pairs, less those with i = j.
    moment = sums.T @ sums - kernels.products.gram(tasks, scaled)
    return Solution(top_eigenvectors(moment, problem.rank))


METHOD = Method(
    "mom2", "The top eigenvectors of the moments of pairs of rows within a task.", Params, solve
)
