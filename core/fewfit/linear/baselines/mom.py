"""The method of moments (Tripuraneni et al., 2021)."""

from fewfit import kernels
from fewfit.linalg import top_eigenvectors
from fewfit.linear.problem import Method, Params, Problem, Solution


def solve(problem: Problem, params: Params) -> Solution:
    tasks = problem.in_memory()
    moment = kernels.products.gram(tasks, tasks.y)  # Σ y² xxᵀ
    return Solution(top_eigenvectors(moment, problem.rank))


METHOD = Method("mom", "The top eigenvectors of the mean of y² xxᵀ over all rows.", Params, solve)
