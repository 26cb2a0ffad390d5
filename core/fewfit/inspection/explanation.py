"""A pipeline in the table's own terms: what drives the target, and where predictions miss.

Only a bounded sample of the tasks is examined, so the cost and the size of the result do not grow
with the table.
"""

from dataclasses import replace

import numpy as np
from pydantic import ValidationError

from fewfit.errors import InputError
from fewfit.inspection import backtest
from fewfit.inspection.axes import readable_rows
from fewfit.inspection.effects import Effects
from fewfit.inspection.records import Explanation, TaskFit, TaskRows, sample_tasks
from fewfit.pipeline import Pipeline
from fewfit.tasks import Tasks

__all__ = ["Explanation", "explain"]

# How many of the sampled tasks are backtested (half as many for a flexible model), and how many
# give the effects.
BACKTESTED, FOR_EFFECTS = 100, 30
# A target is wild if it lies outside the middle 90% by WILD times the width of that range.
WILD = 20
WORST = 8
# Of each such task, MISSES rows are kept with MISS_FEATURES cells, to find them in the table by.
MISSES, MISS_FEATURES = 5, 6
EXAMPLE_ROWS, MAX_EXAMPLE_FEATURES = 4, 60


def explain(pipeline: Pipeline, tasks: Tasks) -> Explanation:
    """Examine a pipeline on encoded tasks. The result is empty if their values overflow."""
    try:
        with np.errstate(all="ignore"):
            return _explain(pipeline, sample_tasks(pipeline, tasks), tasks.roles.time)
    except (InputError, ValidationError, np.linalg.LinAlgError):
        return Explanation()


def _explain(pipeline: Pipeline, sample: list[TaskRows], time: int | None) -> Explanation:
    effects = Effects(pipeline, _without_wild_targets(sample[:FOR_EFFECTS]))
    n_usual = BACKTESTED // 2 if pipeline.model.flexible else BACKTESTED
    usual, others = sample[:n_usual], sample[n_usual:]
    # A backtest costs several fits, so of the other tasks only those that one fit misses get it.
    by_error = np.argsort(np.negative(backtest.fitted_errors(pipeline, others)), kind="stable")
    suspects = [others[index] for index in by_error[: 2 * WORST]]
    steps = backtest.steps_for(pipeline.model, len(usual))
    tested, also = (backtest.run(pipeline, tasks, time, steps) for tasks in (usual, suspects))
    worst = sorted(tested + also, key=lambda test: test.error, reverse=True)[:WORST]
    own_effects = effects.of_tasks([test.task for test in worst])
    return Explanation(
        n_tasks=len(sample),
        effects=effects.found,
        pairs=backtest.pairs(tested),
        usual_error=float(np.median([test.error for test in tested])) if tested else None,
        worst=[
            TaskFit(
                id=test.task.id,
                n_rows=test.task.n_rows,
                error=test.error,
                rows=test.rows(),
                effects=own,
                misses=_misses(test),
            )
            for test, own in zip(worst, own_effects, strict=True)
        ],
        example=_example(pipeline, usual),
    )


def _without_wild_targets(tasks: list[TaskRows]) -> list[TaskRows]:
    """One mistyped target would bend its task's curves, and through them the mean of all tasks."""
    low, high = np.quantile(np.concatenate([task.y for task in tasks]), [0.05, 0.95])
    reach = WILD * (high - low) or np.inf
    usual = [(task, (low - reach <= task.y) & (task.y <= high + reach)) for task in tasks]
    return [replace(task, x=task.x[rows], y=task.y[rows]) for task, rows in usual if rows.any()]


def _misses(test: backtest.Backtest) -> dict[int, dict[str, str]]:
    task, n_tested = test.task, len(test.actual)
    worst = np.argsort(-np.abs(test.actual - test.predicted), kind="stable")[:MISSES]
    rows = readable_rows(task.pipeline, task.x[-n_tested:][worst], task.y[-n_tested:][worst])
    names = [feature.name for feature in task.pipeline.encoder.features if not feature.role]
    return {
        index: dict(zip(names[:MISS_FEATURES], cells, strict=False))
        for index, cells in zip(worst.tolist(), rows, strict=True)
    }


def _example(pipeline: Pipeline, tasks: list[TaskRows]) -> list[list[str]]:
    if len(pipeline.encoder.features) > MAX_EXAMPLE_FEATURES:
        return []
    task = max(tasks, key=lambda task: min(len(task.y), EXAMPLE_ROWS))
    return readable_rows(pipeline, task.x[-EXAMPLE_ROWS:], task.y[-EXAMPLE_ROWS:])
