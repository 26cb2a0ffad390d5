"""The data types of an explanation: the sample of tasks that it examines, and its stored result.

Every amount is in the target's own units.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict

from fewfit.arrays import Floats, Ints, scattered
from fewfit.model import AdaptedTasks
from fewfit.pipeline import Pipeline
from fewfit.tasks import Rows, Tasks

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


def adapt_all(tasks: list[TaskRows]) -> AdaptedTasks:
    rows = Rows.concatenate([Rows(task.x, task.y) for task in tasks])
    return tasks[0].pipeline.model.adapt_many(rows, [len(task.y) for task in tasks])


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


# A date has up to three effects: of the date itself, of its weekday, and of its hour.
Kind = Literal["number", "level", "date", "weekday", "hour"]


class _Record(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)


class Spread(NamedTuple):
    """The mean over tasks, and the range that holds four fifths of them."""

    mean: float
    low: float
    high: float


class Effect(_Record):
    """How predictions change with one feature while the others are held: its partial dependence.

    Attributes:
        values: Where it was tried. A date is in days since 1970, and a level is a place from 0.
        labels: The name of each value, if they are levels or weekdays.
        changes: At each value, a task's prediction less its mean over the values that rows have.
        size: The standard deviation of that change over a task's own rows, as a root mean square.
        slope: The change for each unit of a number, over a task's own rows.
        between_tasks: The feature is constant within most tasks. The effect is then that on a task
            which has given no rows, and `size` is over all rows.
        overlaps: Features that say much the same. How a model splits their effect is arbitrary.
        extrapolated: Most tasks have rows in only a small part of the range of `values`.
        n_unlisted: How many further levels count towards `size`.
    """

    feature: str
    kind: Kind
    values: list[float]
    labels: list[str]
    changes: list[Spread]
    size: float
    slope: Spread | None
    between_tasks: bool
    overlaps: list[str]
    extrapolated: bool = False
    n_unlisted: int = 0


class Row(NamedTuple):
    """A row predicted from other rows of its task. `place` is its time, or else its number."""

    place: float
    actual: float
    predicted: float
    lower: float
    upper: float


class TaskFit(_Record):
    """One task's backtest.

    Attributes:
        effects: Its own changes, for the first few of the effects.
        misses: The first features of its worst-predicted rows, as text, by their index in `rows`.
    """

    id: str
    n_rows: int
    error: float
    rows: list[Row]
    effects: list[list[float]]
    misses: dict[int, dict[str, str]] = {}


class Explanation(_Record):
    """What a report shows. Without any field, it says that nothing is known.

    Attributes:
        n_tasks: How many tasks were examined.
        effects: The largest first.
        pairs: (predicted, actual) for some rows of the backtest.
        usual_error: The median task's root mean square error in the backtest.
        worst: The tasks with the largest such error, the worst first.
        example: A few rows of one task, as a person would type them, with the target last.
    """

    n_tasks: int = 0
    effects: list[Effect] = []
    pairs: list[tuple[float, float]] = []
    usual_error: float | None = None
    worst: list[TaskFit] = []
    example: list[list[str]] = []
