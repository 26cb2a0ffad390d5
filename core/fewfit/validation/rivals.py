"""What one would do without sharing a subspace. A model has to beat these to be worth its fit.

The size of a usual held-out error, measured so that a few wild rows do not change it.
"""

import math

import numpy as np

from fewfit.arrays import Floats, Ints
from fewfit.model import Family
from fewfit.passes.columns import choose_scaling, gram, measure, standardise
from fewfit.tasks import Tasks
from fewfit.validation.splits import Holdout

# An error counts as at most this many times larger, or smaller, than the median.
MAX_RATIO = 3.0
# With fewer rows or tasks than these, the median is too uncertain to compare anything with.
MIN_ROWS, MIN_TASKS = 200, 10


def log_ratios(errors: Floats, median: Floats | float) -> Floats:
    """(n,) the log of each absolute error over the median, within the bounds of MAX_RATIO."""
    return np.asarray(np.log(np.clip(errors / median, 1 / MAX_RATIO, MAX_RATIO)))


def error_sizes(errors: Floats, tasks: Ints) -> dict[str, float]:
    """A `HeldOut`'s `median_error` and `task_spread`, from signed errors (n,) and their tasks."""
    _, owner, sizes = np.unique(tasks, return_inverse=True, return_counts=True)
    n_rows, n_tasks = len(errors), len(sizes)
    if n_rows < max(MIN_ROWS, 2 * n_tasks) or n_tasks < MIN_TASKS:
        return {}
    if not 0 < (median := float(np.median(np.abs(errors)))) < math.inf:
        return {}
    # One wild row shifts all of its task's other predictions, which is no sign of a noisy task.
    ordered, starts = errors[np.lexsort((errors, owner))], np.cumsum(sizes) - sizes
    centres = (ordered[starts + (sizes - 1) // 2] + ordered[starts + sizes // 2]) / 2
    left = np.abs(errors - centres[owner])
    ratios = log_ratios(left, float(np.median(left)) or median)
    # A one-way analysis of variance: how much more tasks' means differ than their rows explain.
    means = np.bincount(owner, ratios) / sizes
    within = np.sum((ratios - means[owner]) ** 2) / (n_rows - n_tasks)
    between = sizes @ (means - ratios.mean()) ** 2 - (n_tasks - 1) * within
    variance = between / (n_rows - sizes @ sizes / n_rows)
    return {"median_error": median, "task_spread": math.sqrt(max(variance, 0.0))}


def pooled_predictions(tasks: Tasks, split: Holdout) -> Floats:
    """(N,) from one regression on the rows that the training tasks give."""
    train = tasks.select(split.training[tasks.owner] & split.given)
    scaling = choose_scaling(train, measure(train))
    theta = scaling.coefficients(pooled_ridge(standardise(train, scaling)))
    predictions: Floats = tasks.x @ theta[1:] + theta[0]
    return predictions


def task_means(tasks: Tasks, split: Holdout, family: Family) -> Floats:
    """(N,) on the link's scale, the mean of the real targets that each row's task gives."""
    owner, y = tasks.owner[split.given], family.from_link(tasks.y[split.given])
    sums, counts = (np.bincount(owner, weights, tasks.n_tasks) for weights in (y, None))
    return family.to_link(sums / counts)[tasks.owner]


def pooled_ridge(tasks: Tasks) -> Floats:
    """(p,) a ridge regression on all standardised rows, tuned by generalised cross-validation."""
    values, vectors = np.linalg.eigh(gram(tasks))
    along = vectors.T @ (tasks.y @ tasks.x)
    inverses = 1 / (np.abs(values) + tasks.n_rows * np.logspace(-8, 3, 45)[:, None])
    squares = tasks.y @ tasks.y - (2 * inverses - values * inverses**2) @ along**2
    residual_dof = np.maximum(tasks.n_rows - inverses @ values, 1e-6)
    theta: Floats = vectors @ (along * inverses[np.argmin(squares / residual_dof**2)])
    return theta
