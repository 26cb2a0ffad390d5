"""Predictions: the one path behind /predict and the inference protocol."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

import fewfit
from fewfit import Notice
from fewfit.arrays import Floats, Ints
from fewfit_service.models.served import Predicted, Served
from fewfit_service.reading import task_id
from fewfit_service.serialising import in_pieces, to_json
from fewfit_service.serving import answers
from fewfit_service.serving.catalog import Catalog
from fewfit_service.serving.column_warnings import key_warnings
from fewfit_service.tasks.state import Loaded, TaskState
from fewfit_service.threads import QUICK_SECONDS, offload
from fewfit_service.wire.errors import ServiceError
from fewfit_service.wire.serving import PredictRequest, TaskId

# What reading one id takes, roughly.
ID_SECONDS = 2e-6


class Forecast(NamedTuple):
    served: Served
    values: dict[str, Floats]  # `predictions`, and with a level `lower` and `upper`
    warnings: list[Notice]

    def to_json(self) -> bytes:
        """As `Predictions`."""
        answer: dict[str, object] = {"model": self.served.name, "version": self.served.version}
        for name, values in self.values.items():
            answer[name] = in_pieces(values)
        if self.warnings:
            answer["warnings"] = self.warnings
        return to_json(answer)


async def predict_in_full(catalog: Catalog, request: PredictRequest, served: Served) -> bytes:
    """`Predictions` as JSON, for a request with `quantiles`, `total` or `explain`."""
    task, n_rows = request.task, len(request.x)
    x, warnings = await offload(served.seconds_to_predict(n_rows), _encoded, served, request)
    answering, everything = answers.begin(served, x, request), np.arange(n_rows)
    if task is None:
        await offload(answers.SECONDS, answering.add, [served.pipeline.population], [everything])
    else:
        ids = task if isinstance(task, list) else [task] * n_rows
        rows = await offload(len(ids) * ID_SECONDS, _rows_by_task, ids, n_rows)
        for group in await catalog.in_groups(served, rows):
            states = await catalog.tasks(served, group, request.min_revision or 0)
            tasks = [
                adapted(served, states[t], request.unknown_task, request.min_revision)
                for t in group
            ]
            await offload(
                answers.SECONDS, answering.add, tasks, [everything[rows[t]] for t in group]
            )

    def as_json() -> bytes:
        found = answering.finish()
        fields = {"model": served.name, "version": served.version} | answers.as_fields(found)
        return to_json(
            fields | ({"warnings": every} if (every := warnings + found.warnings) else {})
        )

    return await offload(answers.SECONDS, as_json)


async def predict(catalog: Catalog, request: PredictRequest, served: Served) -> Forecast:
    task, n_rows = request.task, len(request.x)
    rows: Mapping[str, list[int] | None]
    if isinstance(task, list):
        rows = await offload(len(task) * ID_SECONDS, _rows_by_task, task, n_rows)
    else:
        rows = {} if task is None else {task_id(task): None}
    groups = await catalog.in_groups(served, rows)
    if len(groups) > 1:
        return await _predict_by_group(catalog, request, served, rows, groups)
    states = await catalog.tasks(served, rows, request.min_revision or 0)
    seconds = _seconds(served, request, n_rows, states)
    return await offload(seconds, _forecast, served, request, rows, states)


async def _predict_by_group(
    catalog: Catalog,
    request: PredictRequest,
    served: Served,
    rows: Mapping[str, list[int] | None],
    groups: Sequence[Collection[str]],
) -> Forecast:
    """Loads one group of tasks at a time, and lets go of it before the next."""
    n_rows = len(request.x)
    x, warnings = await offload(served.seconds_to_predict(n_rows), _encoded, served, request)
    values: dict[str, Floats] = defaultdict(lambda: np.empty(n_rows))

    is_capped = np.zeros(n_rows, dtype=bool)

    async def fill(group: Collection[str]) -> None:
        states = await catalog.tasks(served, group, request.min_revision or 0)
        own = {task: rows[task] or [] for task in group}
        seconds = _seconds(served, request, sum(map(len, own.values())), states)
        places, found = await offload(seconds, _predict_tasks, served, request, x, own, states)
        for name, some in found.values.items():
            values[name][places] = some
        is_capped[places[found.capped]] = True

    for group in groups:
        await fill(group)
    whole = Predicted(dict(values), np.flatnonzero(is_capped))
    return Forecast(served, whole.values, warnings + whole.warnings)


def _seconds(
    served: Served, request: PredictRequest, n_rows: int, states: Mapping[str, Loaded]
) -> float:
    """A rough guess, for `offload`."""
    seconds = served.seconds_to_predict(n_rows)
    if seconds <= QUICK_SECONDS and (request.level or len(states) > 1):
        seconds += sum(_seconds_for(served, state, request) for state in states.values())
    return seconds


def _seconds_for(served: Served, state: Loaded, request: PredictRequest) -> float:
    """What one more task adds to a request's cost, at most."""
    if request.level and isinstance(state, TaskState) and state.adapted:
        return served.seconds_to_predict(len(request.x), state.adapted.n_rows)
    return served.seconds_to_predict(1)


async def describe(catalog: Catalog, task: str, served: Served) -> dict[str, Any]:
    """The fields of a `TaskDetail`."""
    state = (await catalog.tasks(served, [task]))[task]
    found = adapted(served, state, "error")
    assert isinstance(state, TaskState)
    # Outliers are judged among the rows of one call, and were reported in its answer.
    warnings = [notice for notice in found.warnings if notice.code == "few_rows"]
    head = {"id": state.head.task, "task": state.head.task, "revision": state.head.revision}
    return head | served.describe(found) | {"warnings": warnings}


def adapted(
    served: Served, state: Loaded, unknown_task: str, min_revision: int | None = None
) -> fewfit.AdaptedTask:
    if isinstance(state, ServiceError):
        raise state
    if state.adapted is None:
        if unknown_task == "population":
            return served.pipeline.population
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
        "or predict with `unknown_task=population`."
    )
    return ServiceError(404, "task_not_found", detail)


def _rows_by_task(task: list[TaskId], n_rows: int) -> dict[str, list[int] | None]:
    if len(task) != n_rows:
        detail = f"`task` has {len(task)} ids, but `x` has {n_rows} rows. Give one for each row."
        raise ServiceError(422, "length_mismatch", detail)
    groups = defaultdict(list)
    for row, value in enumerate(task):
        groups[task_id(value)].append(row)
    return dict(groups)


def _encoded(served: Served, request: PredictRequest) -> tuple[Floats, list[Notice]]:
    x = served.encode(request.x, request.unknown_level)
    return x, served.pipeline.outside(x) + key_warnings(served, request.x, request.task)


def _forecast(
    served: Served,
    request: PredictRequest,
    rows: Mapping[str, list[int] | None],
    states: Mapping[str, Loaded],
) -> Forecast:
    """`rows` has the numbers of each task's rows, where None stands for every row."""
    x, warnings = _encoded(served, request)
    tasks = [adapted(served, states[t], request.unknown_task, request.min_revision) for t in rows]
    if len(tasks) <= 1:
        task = tasks[0] if tasks else served.pipeline.population
        found = served.forecast(task, x, request.level)
        return Forecast(served, found.values, warnings + found.warnings)
    owner = np.empty(len(x), dtype=np.int64)
    for number, own in enumerate(rows.values()):
        owner[own] = number
    found = served.forecast_many(served.stack(tasks), x, owner, request.level)
    return Forecast(served, found.values, warnings + found.warnings)


def _predict_tasks(
    served: Served,
    request: PredictRequest,
    x: Floats,
    rows: Mapping[str, list[int]],
    states: Mapping[str, Loaded],
) -> tuple[Ints, Predicted]:
    """The places in `x` of some tasks' rows, and their values."""
    tasks = [adapted(served, states[t], request.unknown_task, request.min_revision) for t in rows]
    places = np.array([row for own in rows.values() for row in own], dtype=np.int64)
    owner = np.repeat(np.arange(len(tasks)), [len(own) for own in rows.values()])
    return places, served.forecast_many(served.stack(tasks), x[places], owner, request.level)
