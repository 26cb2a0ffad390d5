"""The tasks and rows that an explanation looks at."""

from dataclasses import dataclass

import numpy as np

from fewfit.arrays import Floats, Ints, scattered
from fewfit.pipeline import Pipeline
from fewfit.tasks import Tasks

MIN_TASKS, MAX_TASKS = 10, 1_000
MAX_ROWS_PER_TASK = 160
# Past MIN_TASKS, tasks are taken until either is reached.
MAX_ROWS, MAX_CELLS = 30_000, 1_000_000


@dataclass(frozen=True, eq=False)
class TaskRows:
    """Some of a task's `n_rows` rows, encoded, and in the order of time if there is one."""

    pipeline: Pipeline
    id: str
    n_rows: int
    x: Floats
    y: Floats


def sample_tasks(pipeline: Pipeline, tasks: Tasks) -> list[TaskRows]:
    """In a random order, so that the first few are a sample too."""
    chosen = np.random.default_rng(0).choice(tasks.n_tasks, min(tasks.n_tasks, MAX_TASKS), False)
    n_rows = np.cumsum(np.minimum(tasks.sizes[chosen], MAX_ROWS_PER_TASK))
    room = min(MAX_ROWS, MAX_CELLS // max(1, tasks.n_features))
    sample = []
    for task in chosen[: max(MIN_TASKS, int(np.count_nonzero(n_rows <= room)))]:
        rows = _rows_of(tasks, task)
        name, size = str(tasks.ids[task]), int(tasks.sizes[task])
        sample.append(TaskRows(pipeline, name, size, tasks.x[rows], tasks.y[rows]))
    return sample


def _rows_of(tasks: Tasks, task: int) -> Ints | slice:
    start, stop = tasks.offsets[task : task + 2].tolist()
    if tasks.roles.time is None and stop - start <= MAX_ROWS_PER_TASK:
        return slice(start, stop)
    rows = np.arange(start, stop)
    if tasks.roles.time is not None:
        rows = rows[np.argsort(tasks.x[rows, tasks.roles.time], kind="stable")]
    return rows[spread_over(len(rows), MAX_ROWS_PER_TASK)]


def spread_over(n: int, most: int) -> Ints:
    """At most this many of the indices below n, ascending, and in step with no period."""
    if n <= most:
        return np.arange(n)
    edges = np.arange(most + 1) * n // most
    shares = scattered(np.arange(1, most + 1))
    indices: Ints = edges[:-1] + (shares * np.diff(edges)).astype(np.int64)
    return indices
