"""Adding a file of rows, and a task's page, on which a row is corrected or deleted."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
from fastapi import Request, Response

from fewfit import InputError
from fewfit.features import Feature
from fewfit.features.spelling import fold, plain_number, show
from fewfit_service.api import problems
from fewfit_service.api.context import Parts, Service
from fewfit_service.models import store as models
from fewfit_service.models.served import Served
from fewfit_service.pages.figures import Figures
from fewfit_service.pages.rendering import form_fields, page, page_router
from fewfit_service.pages.reports import explanation_of
from fewfit_service.pages.times import Times
from fewfit_service.reading import task_id
from fewfit_service.serving import adapting
from fewfit_service.tasks import rows
from fewfit_service.wire.common import Paging
from fewfit_service.wire.errors import NotFoundError, ServiceError
from fewfit_service.wire.models import ModelVersion
from fewfit_service.wire.serving import AdaptRequest, TaskRow

router = page_router()

ROWS_ON_A_PAGE = 200


@dataclass(frozen=True)
class ShownRow:
    """A row as text. `cells` has each feature, and any other column that was sent.

    `time` is for reading, and may be rounded. The time's own cell is what identifies the row.
    """

    time: str
    cells: dict[str, str]
    target: str
    stored: bool = False

    @classmethod
    def of(cls, model: ModelVersion, row: TaskRow, time: str) -> Self:
        names = {fold(feature.name): feature.name for feature in model.features}
        cells = dict.fromkeys(names.values(), "")
        cells |= {names.get(fold(key), key): _text(cell) for key, cell in row.x.items()}
        return cls(time, cells, _text(row.y), row.stored)

    @classmethod
    def typed(cls, form: Mapping[str, str]) -> Self:
        """A cell's field is named by `x.` and its column."""
        cells = {key[2:]: text for key, text in form.items() if key.startswith("x.")}
        return cls(form.get("time", ""), cells, form.get("y", "").strip())

    def overwriting(self, model: ModelVersion) -> AdaptRequest:
        features = {feature.name: feature for feature in model.features}
        x = {name: _value(text, features.get(name)) for name, text in self.cells.items()}
        # The form offers only the model's levels, and the one that the row already has.
        return AdaptRequest(x=[x], y=[self.target], overwrite=True, unknown_level="average")


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        return "" if np.isnan(cell) else repr(cell).removesuffix(".0")
    return "" if cell is None else str(cell)


def _value(text: str, feature: Feature | None) -> Any:
    """A number is stored as a number, as it is when a file brings it."""
    is_number = feature and feature.type == "numeric" and not feature.date
    number = plain_number(text.strip()) if is_number else None
    return (text if text.strip() else None) if number is None else number


@router.get("/ui/models/{ref}/add")
async def add_page(ref: str, request: Request, service: Service) -> Response:
    """Its form goes to `adapt/table`."""
    return await page(request, "add.html", model=await service.db.read(models.get, ref))


@router.get("/ui/models/{ref}/task")
async def task_page(
    ref: str,
    id: str,
    request: Request,
    service: Service,
    cursor: str | None = None,
    edit: str | None = None,
) -> Response:
    """The id is in the query, since a browser would rewrite a path that held `..`.

    `edit` is the time of the row to open in the form.
    """
    model = await service.db.read(models.get, ref)
    return await _show(request, service, model, task_id(id), cursor, edit=edit)


@router.post("/ui/models/{ref}/task")
async def correct_row(
    ref: str, id: str, request: Request, service: Service, cursor: str | None = None
) -> Response:
    """Overwrites or deletes the task's rows at one time. Sending it twice does no harm."""
    db, catalog, task = service.db, service.catalog, task_id(id)
    model, form = await db.read(models.get, ref), dict(await form_fields(request))
    served, row = await catalog.version(f"{model.name}@{model.version}"), ShownRow.typed(form)
    again = partial(_show, request, service, model, task, cursor)
    try:
        if "delete" in form:
            time = row.cells.get(model.time or "", "")
            await adapting.delete_rows(db, catalog, task, time, served)
            return await again(done=f"The row at {row.time} is deleted.")
        asked = row.overwriting(model)
        answer = await adapting.adapt_and_store(
            db, catalog, service.settings, task, asked, None, served
        )
    except (ServiceError, InputError) as error:
        return await again(typed=row, refusal=problems.explain(error))
    warnings = [notice["message"] for notice in json.loads(answer)["warnings"]]
    return await again(done=f"The row at {row.time} is corrected.", warnings=warnings)


async def _show(
    request: Request,
    service: Parts,
    model: ModelVersion,
    task: str,
    cursor: str | None,
    *,
    edit: str | None = None,
    typed: ShownRow | None = None,
    refusal: ServiceError | None = None,
    done: str | None = None,
    warnings: Sequence[str] = (),
) -> Response:
    served = await service.catalog.version(f"{model.name}@{model.version}")
    paging = Paging(limit=ROWS_ON_A_PAGE, cursor=cursor)
    found = await service.db.read(rows.page, served, task, paging, latest_first=True)
    if found is None and not done:
        detail = f"{model.name} has no task {show(task)}. Check its spelling, or add its rows."
        raise NotFoundError("task_not_found", detail)
    items = found.items if found else []
    shown = list(map(partial(ShownRow.of, model), items, _times(served, items)))
    explanation = await explanation_of(service, model)
    return await page(
        request,
        "task.html",
        refusal.status if refusal else 200,
        model=model,
        id=task,
        task=next((fit for fit in explanation.worst if fit.id == task), None),
        figures=Figures(model, explanation),
        rows=shown,
        cursor=cursor,
        next=found and found.next,
        edited=typed or next((row for row in shown if row.time and row.time == edit), None),
        refusal=refusal,
        done=done,
        warnings=warnings,
    )


def _times(served: Served, items: Sequence[TaskRow]) -> list[str]:
    """Each row's time as the forecasts write it, or "" if it has none."""
    if served.time_column is None:
        return [""] * len(items)
    times = Times(served)
    places = times.in_rows([row.x for row in items])
    written = iter(times.write(places[np.isfinite(places)].tolist()))
    return [str(next(written)) if np.isfinite(place) else "" for place in places]
