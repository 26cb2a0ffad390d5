"""Predictions: the one path behind /predict and the inference protocol."""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import ParamSpec, TypeVar

import numpy as np

import fewfit
from fewfit.arrays import Floats
from fewfit_service.context import Parts
from fewfit_service.errors import ServiceError
from fewfit_service.serving.rows import Loaded
from fewfit_service.serving.schemas import PredictRequest, TaskId
from fewfit_service.serving.served import Served
from fewfit_service.tables import task_id

P = ParamSpec("P")
T = TypeVar("T")

# Up to here, work costs less than the hop to a thread and holds up nobody.
SMALL_BYTES = 64_000


async def lightly(nbytes: int, work: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
    """Does small work on the event loop, and large work off it."""
    if nbytes <= SMALL_BYTES:
        return work(*args, **kwargs)
    return await asyncio.to_thread(work, *args, **kwargs)


async def predict(
    service: Parts, served: Served, request: PredictRequest, nbytes: int
) -> dict[str, Floats]:
    """`nbytes` is the size of the body that the request came in."""
    groups = await lightly(nbytes, _rows_by_task, request.task, len(request.x))
    least = request.min_revision or 0
    states = await service.catalog.tasks(served, groups, least)
    return await lightly(nbytes, _forecast, served, request, groups, states)


def adapted(
    served: Served, state: Loaded, unknown_task: str, min_revision: int | None = None
) -> fewfit.AdaptedTask:
    if isinstance(state, ServiceError):
        raise state
    if state.adapted is None:
        if unknown_task == "population":
            return served.population
        raise no_task(served, state.head.task)
    if min_revision and state.head.revision < min_revision:
        detail = (
            f"Task {state.head.task!r} is at revision {state.head.revision}, "
            "below `min_revision`. Pass a revision that adapt returned."
        )
        raise ServiceError(409, "revision_not_reached", detail)
    return state.adapted


def no_task(served: Served, task: str) -> ServiceError:
    detail = (
        f"Model {served.name} has no task {task!r}. Store its rows with adapt, "
        'or predict with unknown_task "population".'
    )
    return ServiceError(404, "task_not_found", detail)


def _rows_by_task(task: TaskId | list[TaskId] | None, n_rows: int) -> dict[str, list[int] | None]:
    """None stands for every row."""
    if task is None:
        return {}
    if not isinstance(task, list):
        return {task_id(task): None}
    if len(task) != n_rows:
        detail = f"`task` has {len(task)} ids, but `x` has {n_rows} rows. Give one for each row."
        raise ServiceError(422, "length_mismatch", detail)
    groups = defaultdict(list)
    for row, value in enumerate(task):
        groups[task_id(value)].append(row)
    return dict(groups)


def _forecast(
    served: Served,
    request: PredictRequest,
    groups: Mapping[str, list[int] | None],
    states: Mapping[str, Loaded],
) -> dict[str, Floats]:
    x = served.encoder.encode_rows(request.x, request.unknown_level)
    tasks = [adapted(served, states[t], request.unknown_task, request.min_revision) for t in groups]
    if len(tasks) <= 1:
        return served.forecast(tasks[0] if tasks else served.population, x, request.level)
    found: dict[str, Floats] = defaultdict(lambda: np.empty(len(x)))
    for task, rows in zip(tasks, groups.values(), strict=True):
        for name, values in served.forecast(task, x[rows], request.level).items():
            found[name][rows] = values
    return found
