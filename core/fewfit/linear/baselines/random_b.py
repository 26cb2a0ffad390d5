"""Random-B, the paper's control: a subspace that owes nothing to the data."""

from fewfit.linalg import random_basis
from fewfit.linear.problem import Method, Params, Problem, Solution


def solve(problem: Problem, params: Params) -> Solution:
    return Solution(random_basis(problem.rank, problem.tasks.n_features, problem.seed))


METHOD = Method("random_b", "A random subspace: a control that learns nothing.", Params, solve)
