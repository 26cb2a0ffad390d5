"""The size of a usual held-out error, measured so that a few wild rows do not change it."""

import math

import numpy as np

from fewfit.arrays import Floats, Ints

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
