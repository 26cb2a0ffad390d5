"""Predict each of a task's rows without it: from earlier rows if there is a time, else from others.

The task's own part never sees the row. What all tasks share was fitted to every row, so these
errors are somewhat below those of `diagnose`, which holds out whole tasks.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from fewfit.arrays import Floats, Ints
from fewfit.inspection.records import Row, TaskRows, adapt_all, spread_over
from fewfit.model import AdaptedTasks, Model
from fewfit.pipeline import Pipeline
from fewfit.tasks import Rows

LEVEL = 0.9
# A task is fitted anew for each step, and all tasks together about FITS times. A flexible model's
# fits cost more.
FITS, FLEXIBLE_FITS = 400, 200
MIN_STEPS, MAX_STEPS = 4, 12
MAX_PAIRS = 400


# The rows of a task to adapt to, and those to predict.
Step = tuple[Ints, Ints]


@dataclass(frozen=True, eq=False)
class Backtest:
    """Each array is (n,), for the rows that the `steps` predict, in their order in the task."""

    task: TaskRows
    steps: list[Step]
    places: Floats
    actual: Floats
    predicted: Floats

    @cached_property
    def error(self) -> float:
        return _root_mean_square(self.actual - self.predicted)

    def rows(self) -> list[Row]:
        """With intervals, which cost another fit for each step."""
        task, bounds = self.task, np.empty((2, len(self.task.y)))
        adapted, x, owner = _steps_as_tasks([task], [self.steps])
        found = task.pipeline.target.decode_interval(*adapted.predictive(x, owner).interval(LEVEL))
        bounds[:, np.concatenate([scored for _, scored in self.steps])] = found
        predicted = bounds[:, -len(self.actual) :]
        table = np.column_stack([self.places, self.actual, self.predicted, *predicted])
        return list(map(Row._make, table.tolist()))


def steps_for(model: Model, n_tasks: int) -> int:
    fits = FLEXIBLE_FITS if model.flexible else FITS
    return min(max(fits // n_tasks, MIN_STEPS), MAX_STEPS)


def run(pipeline: Pipeline, tasks: list[TaskRows], time: int | None, steps: int) -> list[Backtest]:
    """For those of the tasks that have two or more rows. `time` is a column of x."""
    tasks = [task for task in tasks if len(task.y) > 1]
    sizes = {len(task.y) for task in tasks}
    plans = {n: list(_rotating(n) if time is None else _forward(n, steps)) for n in sizes}
    if not tasks:
        return []
    adapted, x, owner = _steps_as_tasks(tasks, own := [plans[len(task.y)] for task in tasks])
    ends = np.cumsum([sum(len(scored) for _, scored in plan) for plan in own])
    found = np.split(adapted.predict(x, owner), ends[:-1])
    return [_collect(*parts, time) for parts in zip(tasks, own, found, strict=True)]


def _steps_as_tasks(
    tasks: list[TaskRows], plans: list[list[Step]]
) -> tuple[AdaptedTasks, Floats, Ints]:
    """Each step as a task of its own; the rows (n, d) that the steps predict; and their owners."""
    steps = [(task, *step) for task, plan in zip(tasks, plans, strict=True) for step in plan]
    given = [Rows(task.x[rows], task.y[rows]) for task, rows, _ in steps]
    adapted = tasks[0].pipeline.model.adapt_many(Rows.concatenate(given), [len(r.y) for r in given])
    asked = [task.x[rows] for task, _, rows in steps]
    return adapted, np.concatenate(asked), np.repeat(range(len(steps)), [len(x) for x in asked])


def _collect(task: TaskRows, steps: list[Step], found: Floats, time: int | None) -> Backtest:
    """`found` has the predictions of the steps, one after another."""
    target, encoder, n = task.pipeline.target, task.pipeline.encoder, len(task.y)
    predicted = np.empty(n)
    predicted[np.concatenate([scored for _, scored in steps])] = found
    places = np.arange(1.0, n + 1) if time is None else task.x[:, time]
    if time is not None and encoder.time in encoder.log:
        places = np.exp(places)
    actual = target.decode(task.y)
    if target.levels:  # a fit in place leaves rounding errors
        actual = np.abs(actual.round())
    kept = slice(steps[0][1][0], n)
    return Backtest(task, steps, places[kept], actual[kept], target.decode(predicted[kept]))


def fitted_errors(pipeline: Pipeline, tasks: list[TaskRows]) -> list[float]:
    """Each task's error on the very rows that it was fitted to."""
    if not tasks:
        return []
    decode, sizes = pipeline.target.decode, [len(task.y) for task in tasks]
    x, y = np.concatenate([task.x for task in tasks]), np.concatenate([task.y for task in tasks])
    owner = np.repeat(range(len(tasks)), sizes)
    errors = decode(y) - decode(adapt_all(tasks).predict(x, owner))
    return list(np.sqrt(np.bincount(owner, errors**2) / sizes))


def pairs(tests: list[Backtest]) -> list[tuple[float, float]]:
    if not tests:
        return []
    every = np.hstack([(test.predicted, test.actual) for test in tests])
    return list(zip(*every[:, spread_over(every.shape[1], MAX_PAIRS)].tolist(), strict=True))


def _rotating(n: int) -> Iterator[Step]:
    rows = np.arange(n)
    for fold in range(min(n, MIN_STEPS)):
        yield rows[rows % MIN_STEPS != fold], rows[fold::MIN_STEPS]


def _forward(n: int, steps: int) -> Iterator[Step]:
    """The first quarter of the rows is only learned from."""
    cuts = np.unique(np.linspace(-(-n // 4), n, steps + 1).round().astype(np.int64))
    for start, stop in pairwise(cuts):
        yield np.arange(start), np.arange(start, stop)


def _root_mean_square(errors: Floats) -> float:
    return math.sqrt(errors.dot(errors) / len(errors))
