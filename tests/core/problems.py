"""Small tables, and plain formulas to check the library against."""

import numpy as np

import fewfit
from fewfit.linear.problem import Problem
from fewfit.linear.ranks import folds_of
from fewfit.model import Prior

RAW = {"intercept": False, "standardize": False}
PAPER_METHODS = [
    name for name, method in fewfit.METHODS.items() if method.solver == "least_squares"
]


def ragged(n_tasks=60, most_rows=14, features=7, rank=2, noise=0.3, seed=0):
    """A simulation whose tasks have from 1 to `most_rows` rows."""
    full = fewfit.simulate(n_tasks, most_rows, features, rank, noise, seed)
    sizes = np.random.default_rng(seed).integers(1, most_rows + 1, n_tasks)
    tasks = full.tasks.select(np.tile(np.arange(most_rows), n_tasks) < sizes[full.tasks.owner])
    return fewfit.Simulation(tasks, full.basis, full.weights, full.coefficients)


def split(tasks, seed):
    return folds_of(Problem(tasks, 1, seed=seed))


def each_task(tasks):
    return list(zip(*(np.split(a, tasks.offsets[1:-1]) for a in (tasks.x, tasks.y)), strict=True))


def changed(tasks, x=None, y=None):
    x, y = tasks.x if x is None else x, tasks.y if y is None else y
    return fewfit.Tasks(x, y, tasks.offsets, tasks.ids)


def fitted(model, tasks):
    """Each row's prediction from its task's row of `model.coefficients`."""
    x = np.column_stack([np.ones(tasks.n_rows), tasks.x]) if model.has_intercept else tasks.x
    return (x * model.coefficients[tasks.owner]).sum(axis=1)


def sine(truth, method, **params):
    model = fewfit.fit(truth.tasks, method, len(truth.basis), **RAW, params=params)
    return fewfit.dist2(model.basis, truth.basis)


def numerical_gradient(function, point, h=1e-6):
    steps = h * np.eye(point.size).reshape(-1, *point.shape)
    slopes = [(function(point + step) - function(point - step)) / (2 * h) for step in steps]
    return np.reshape(slopes, point.shape)


def random_prior(p, grows, width=3):
    rng = np.random.default_rng(1)
    diagonal, growth = rng.random((2, p))
    return Prior(rng.normal(size=p), rng.normal(size=(p, width)), diagonal, 0.4, grows * growth)


def covariance(prior):
    return prior.factor @ prior.factor.T + np.diag(prior.diagonal)
