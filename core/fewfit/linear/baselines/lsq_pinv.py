"""Lsq-Pinv, the paper's control without sharing: θ_t = X_t⁺y_t."""

import numpy as np

from fewfit import kernels
from fewfit.linear.problem import Method, Params, Problem, Solution


def solve(problem: Problem, params: Params) -> Solution:
    tasks = problem.in_memory()
    return Solution(np.eye(tasks.n_features), kernels.products.least_squares(tasks))


METHOD = Method(
    "lsq_pinv",
    "Each task's own least squares, with no sharing. It ignores rank and standardize.",
    Params,
    solve,
    shares=False,
    # Its prior has a variance for every column, as long as there are few enough to estimate.
    extra_cells=lambda n_rows, n_tasks, columns, rank: 3 * n_tasks * min(columns, 65) ** 2,
)
