"""Trying a new task on a few typed rows, and scoring a file."""

import json
from dataclasses import dataclass
from typing import Any

from fastapi import Request, Response

from fewfit import InputError
from fewfit_service.api import problems
from fewfit_service.api.context import Parts, Service
from fewfit_service.models import store as models
from fewfit_service.pages.charts import round_axis
from fewfit_service.pages.rendering import form_fields, page, page_router
from fewfit_service.pages.reports import explanation_of
from fewfit_service.serving import adapting
from fewfit_service.wire.errors import InvalidError, ServiceError
from fewfit_service.wire.models import ModelVersion
from fewfit_service.wire.serving import AdaptRequest

router = page_router()

LEVEL = 0.9
FIRST_ROWS, MAX_ROWS, MAX_FEATURES = 3, 20, 60


@dataclass
class Typed:
    """The cells of the form. A `known` row ends with its target, which `query` lacks."""

    known: list[list[str]]
    query: list[str]

    @classmethod
    def blank(cls, model: ModelVersion) -> "Typed":
        width = len(model.features)
        return cls([[""] * (width + 1) for _ in range(FIRST_ROWS)], [""] * width)

    @classmethod
    def read(cls, model: ModelVersion, fields: list[tuple[str, str]]) -> "Typed":
        known, query = ([v.strip() for k, v in fields if k == key] for key in ("known", "query"))
        width = len(model.features) + 1
        if len(query) != width - 1 or len(known) % width or len(known) > MAX_ROWS * width:
            raise InvalidError("invalid_form", "The form does not suit this model. Open it anew.")
        rows = [known[start : start + width] for start in range(0, len(known), width)]
        return cls(rows, query)

    def request(self) -> AdaptRequest:
        """Blank rows go last in the form too, so that a refusal's row number is the form's."""
        self.known.sort(key=lambda row: not any(row))
        rows = [row for row in self.known if any(row)]
        x = [[cell or None for cell in row] for row in (*(row[:-1] for row in rows), self.query)]
        return AdaptRequest(x=x[:-1], y=[row[-1] for row in rows], query=x[-1:], level=LEVEL)


@router.get("/ui/models/{ref}/try")
async def try_page(ref: str, request: Request, service: Service, example: bool = False) -> Response:
    model = await service.db.read(models.get, ref)
    typed, actual = Typed.blank(model), None
    if example and (rows := (await explanation_of(service, model)).example):
        typed, actual = Typed(rows[:-1], rows[-1][:-1]), rows[-1][-1]
    return await _show(request, model, typed, actual=actual)


@router.post("/ui/models/{ref}/try")
async def try_task(ref: str, request: Request, service: Service) -> Response:
    """Stores nothing."""
    model, fields = await service.db.read(models.get, ref), await form_fields(request)
    typed = Typed.read(model, fields)
    if ("more", "row") in fields:
        typed.known = [*typed.known, Typed.blank(model).known[0]][:MAX_ROWS]
        return await _show(request, model, typed)
    try:
        return await _show(request, model, typed, **await _predict(service, model, typed))
    except (ServiceError, InputError) as error:
        return await _show(request, model, typed, problems.explain(error))


@router.get("/ui/models/{ref}/score")
async def score_page(ref: str, request: Request, service: Service) -> Response:
    """Its form goes to `predict/table`."""
    return await page(request, "score.html", model=await service.db.read(models.get, ref))


async def _predict(service: Parts, model: ModelVersion, typed: Typed) -> dict[str, Any]:
    """The `answer` for the typed rows, and for comparison that for a task with no rows."""
    served, wanted = await service.catalog.version(f"{model.name}@{model.version}"), typed.request()
    without_rows = wanted.model_copy(update={"x": [], "y": []})
    answer = json.loads(await adapting.adapt(served, wanted))
    population = json.loads(await adapting.adapt(served, without_rows))
    bounds = [found[side][0] for found in (answer, population) for side in ("lower", "upper")]
    axis = round_axis(min(bounds), max(bounds))
    return {"answer": answer, "population": population, "axis": axis}


async def _show(
    request: Request,
    model: ModelVersion,
    typed: Typed,
    refusal: ServiceError | None = None,
    **found: Any,
) -> Response:
    context = {"answer": None, "actual": None, "refusal": refusal, "level": LEVEL} | found
    context |= {"max_rows": MAX_ROWS, "too_wide": len(model.features) > MAX_FEATURES}
    status = refusal.status if refusal else 200
    return await page(request, "try.html", status, model=model, typed=typed, **context)
