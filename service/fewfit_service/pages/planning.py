"""The Forecast tab: the history and the forecast of a task or a total, and their download."""

import asyncio
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Annotated, Any, NamedTuple
from urllib.parse import urlencode

import numpy as np
import sqlalchemy as sa
from fastapi import Depends, Request, Response

from fewfit import InputError, Notice
from fewfit.arrays import Floats
from fewfit.carried import UNNAMED_LEVEL
from fewfit.pipeline.forecast import Forecast
from fewfit.pipeline.planning import MAX_AHEAD, named_groups
from fewfit_service.api import files, problems
from fewfit_service.api.context import Service
from fewfit_service.models import store as models
from fewfit_service.models.served import Served
from fewfit_service.pages.charts import Chart, Series, band, chart
from fewfit_service.pages.phrases import Units
from fewfit_service.pages.rendering import page, page_router
from fewfit_service.pages.times import Times
from fewfit_service.serving import forecasting
from fewfit_service.serving.forecasting import VersionTasks
from fewfit_service.storage.db import Database
from fewfit_service.tasks import store
from fewfit_service.wire.common import Paging, validate
from fewfit_service.wire.errors import ServiceError
from fewfit_service.wire.forecasts import ForecastRequest

router = page_router()

# The tab opens on the total of all tasks, or on the first task if there are more than MANY_TASKS.
MANY_TASKS = 1_000
# The form suggests SUGGESTED_TASKS ids, and totals by the columns that are constant in the first
# SAMPLE_TASKS of them.
SUGGESTED_TASKS, SAMPLE_TASKS = 200, 30
# A chart has MIN_HISTORY past times, a year of weeks, or else HISTORY_PER_STEP for each step ahead.
MIN_HISTORY, HISTORY_PER_STEP = 56, 4
MAX_CHARTS = 12


@dataclass(frozen=True)
class Choices:
    """The form's fields. Without a `task`, the forecast is of them all."""

    task: str = ""
    by: str = ""
    ahead: int = 8
    level: float = 0.9
    after: str = ""

    @property
    def is_total(self) -> bool:
        return not self.task and self.by != "task"

    def request(self) -> ForecastRequest:
        by = ["task"] if self.task else [self.by] if self.by else []
        asked: dict[str, Any] = {
            "ahead": self.ahead,
            "level": self.level,
            "after": self.after.strip() or None,
        }
        asked |= {"tasks": [self.task] if self.task else None, "by": [*by, "time"]}
        return validate(ForecastRequest, asked)

    def query(self, **changes: str) -> str:
        return urlencode({f.name: getattr(self, f.name) for f in fields(self)} | changes)


Chosen = Annotated[Choices, Depends()]


class History(NamedTuple):
    """The sum of some tasks' targets (n,) at each time (n,), and how many tasks have a row then."""

    times: Floats
    totals: Floats
    n_tasks: Floats

    @property
    def is_partial(self) -> bool:
        return len(np.unique(self.n_tasks)) > 1


@dataclass(frozen=True)
class Panel:
    """One task or total. `rows` are the API's, and `label` is its id or its value of `by`."""

    label: Any
    rows: list[dict[str, Any]]
    history: History
    chart: Chart | None


@dataclass(frozen=True)
class Outlook:
    """What the tab shows: the largest MAX_CHARTS of `n_panels` panels, for these `choices`."""

    choices: Choices
    panels: list[Panel]
    n_panels: int
    warnings: list[Notice]


@router.get("/ui/models/{ref}/forecast")
async def forecast_page(ref: str, request: Request, service: Service, choices: Chosen) -> Response:
    db, outlook, refusal = service.db, None, None
    model = await db.read(models.get, ref)
    served = await service.catalog.version(f"{model.name}@{model.version}")
    listed = await db.read(store.listing, model.name, model.dataset, Paging(limit=SUGGESTED_TASKS))
    ids, columns = [task.id for task in listed.items], []
    if ids and model.n_tasks > MANY_TASKS and not request.query_params:
        choices = replace(choices, task=ids[0])
    try:
        async with service.table_slots:
            columns = await db.read(_constant_columns, served, ids[:SAMPLE_TASKS])
            outlook = await db.run_reads(_outlook, db, served, choices, Units(model))
    except (ServiceError, InputError) as error:
        refusal = problems.explain(error)
    return await page(
        request,
        "forecast.html",
        refusal.status if refusal else 200,
        model=model,
        choices=choices,
        ids=ids,
        columns=columns,
        step=Times(served).step,
        max_ahead=MAX_AHEAD,
        outlook=outlook,
        refusal=refusal,
    )


@router.get("/ui/models/{ref}/forecast.csv")
async def forecast_file(ref: str, request: Request, service: Service, choices: Chosen) -> Response:
    served, db, asked = await service.catalog.version(ref), service.db, choices.request()
    async with files.scratch_folder(request) as folder, service.table_slots:
        found = await db.run_reads(lambda: forecasting.forecast(db, served, asked, as_file=True))
        await asyncio.to_thread(forecasting.write_file, found, "csv", folder / "forecast")
        return files.download(folder / "forecast", f"{served.name}-forecast.csv", served.version)


def _constant_columns(conn: sa.Connection, served: Served, ids: Sequence[str]) -> list[str]:
    """The columns to offer for `by`: the parts of a task's id, and those constant in each task."""
    encoder, parts = served.pipeline.encoder, served.task_column.split("/")
    features = [f.name for f in encoder.features if not f.role and f.name != encoder.time]
    groups, varying = [group.name for group in named_groups(encoder)], set()
    for _, rows in VersionTasks(conn, served).rows(ids):
        levels = list(encoder.carried.levels(rows.x).T) if groups else []
        cells = {name: rows.x[:, encoder.places[name]] for name in features}
        cells |= {n: own[own != UNNAMED_LEVEL] for n, own in zip(groups, levels, strict=True)}
        for name, own in cells.items():
            if len(own) and np.any(np.fmax.reduce(own) > np.fmin.reduce(own)):
                varying.add(name)
    constant = [name for name in [*groups, *features] if name not in varying]
    return list(dict.fromkeys([*(parts if len(parts) > 1 else []), *constant]))


def _outlook(db: Database, served: Served, choices: Choices, units: Units) -> Outlook:
    choices, found = _aligned_forecast(db, served, choices)
    asked, times = choices.request(), Times(served)
    by_label = defaultdict(list)
    for row in found.rows:
        by_label[_label(row)].append(row)
    largest = sorted(by_label, key=lambda label: -sum(r["prediction"] for r in by_label[label]))
    members, n_past = _members(db, served, found), max(MIN_HISTORY, HISTORY_PER_STEP * asked.ahead)

    panels, is_chance = [], units.is_probability and not choices.is_total
    with db.reading() as conn:
        source = VersionTasks(conn, served)
        for label in largest[:MAX_CHARTS]:
            rows, ids = by_label[label], members[label] if members else source.ids()
            ahead = times.read([row["time"] for row in rows])
            series = ((times.of(own.x), own.y) for _, own in source.rows(ids))
            history = _history(served, series, ahead[-1], n_past)
            drawn = _chart(history, ahead, rows, asked, times, is_chance)
            panels.append(Panel(label, rows, history, drawn))
    return Outlook(choices, panels, len(by_label), found.warnings)


def _aligned_forecast(db: Database, served: Served, choices: Choices) -> tuple[Choices, Forecast]:
    """A total needs its tasks to have the same steps, so `after` is set if they end unevenly."""
    found = forecasting.forecast(db, served, choices.request(), as_file=False)
    if all(notice.code != "uneven_ends" for notice in found.warnings):
        return choices, found
    times = Times(served)
    with db.reading() as conn:
        source = VersionTasks(conn, served)
        ends = [
            np.fmax.reduce(times.of(own.x), initial=-np.inf) for _, own in source.rows(source.ids())
        ]
    choices = replace(choices, after=str(times.write([max(ends)])[0]))
    found = forecasting.forecast(db, served, choices.request(), as_file=False)
    message = (
        f"The tasks' rows end at different times. All are forecast from the latest, "
        f"{choices.after}, so a total includes any that have stopped."
    )
    return choices, replace(found, warnings=[Notice("uneven_ends", message), *found.warnings])


def _label(row: Mapping[str, Any]) -> Any:
    """A forecast row's value of `by`, or else its task. None for the total of all tasks."""
    return next(iter(row["group"].values())) if "group" in row else row.get("task")


def _members(db: Database, served: Served, found: Forecast) -> dict[Any, list[str]]:
    """The ids of the tasks under each label. Empty for the total of all tasks."""
    if found.task is not None:
        return {task: [task] for task in found.task}
    members = defaultdict(list)
    if found.group:  # one step for each task tells which total it is in
        probe = ForecastRequest(ahead=1, by=["task", "time", *found.group])
        for row in forecasting.forecast(db, served, probe, as_file=True).rows:
            members[_label(row)].append(row["task"])
    return members


def _history(
    served: Served, series: Iterable[tuple[Floats, Floats]], end: float, n_past: int
) -> History:
    """The last `n_past` times up to `end`, from each task's times and encoded targets.

    A task with several rows at a time counts by their mean, since one row is forecast for a step.
    """
    times, means = [np.empty(0)], [np.empty(0)]
    for when, y in series:
        own, place = np.unique(when[when <= end], return_inverse=True)
        sums = np.bincount(place, served.pipeline.target.decode(y[when <= end]))
        times.append(own[-n_past:])
        means.append((sums / np.bincount(place))[-n_past:])
    every, place = np.unique(np.concatenate(times), return_inverse=True)
    totals, n_tasks = np.bincount(place, np.concatenate(means)), np.bincount(place).astype(float)
    return History(every[-n_past:], totals[-n_past:].astype(float), n_tasks[-n_past:])


def _chart(
    history: History,
    ahead: Floats,
    rows: Sequence[Mapping[str, Any]],
    asked: ForecastRequest,
    times: Times,
    is_chance: bool,
) -> Chart | None:
    """A chance is drawn in percent, and its past outcomes as dots at 0 and 100."""
    k = 100 if is_chance else 1
    past = list(zip(history.times.tolist(), (k * history.totals).tolist(), strict=True))
    steps = list(zip(ahead.tolist(), rows, strict=True))
    predicted = [(at, k * row["prediction"]) for at, row in steps]
    edges = [(at, k * row["lower"], k * row["upper"]) for at, row in steps]
    if len(edges) == 1:  # a band needs a width, so it fans out from the last value
        edges = [(at, y, y) for at, y in past if at < ahead[0]][-1:] + edges
    series = [
        Series("history", past, "ink", "line" if len(past) > 1 and not is_chance else "dots"),
        Series("forecast", predicted, "main", "line" if len(rows) > 1 else "marked_line"),
        band(f"{asked.level:.0%} interval", edges),
    ]
    return chart(series, y_label="in %" * is_chance, scale=times.scale)
