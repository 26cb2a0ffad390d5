"""A model's versions: two of them side by side, and promoting one."""

import re
from typing import Annotated

from fastapi import Query, Request, Response

from fewfit_service.api.context import Service
from fewfit_service.api.pages.comparison import Comparison
from fewfit_service.api.pages.figures import Figures, compare_errors
from fewfit_service.api.pages.rendering import form_fields, page, page_router, see
from fewfit_service.api.pages.reports import explanation_of
from fewfit_service.models import store as models
from fewfit_service.wire.errors import InvalidError
from fewfit_service.wire.names import ALIAS, RULES
from fewfit_service.wire.paging import Paging

router = page_router()

USUAL_ALIAS = "live"  # as in `fewfit promote`


@router.get("/ui/models/{ref}/versions")
async def versions_page(
    ref: str,
    request: Request,
    service: Service,
    a: Annotated[int | None, Query(ge=1)] = None,
    b: Annotated[int | None, Query(ge=1)] = None,
    cursor: str | None = None,
) -> Response:
    """By default, this version beside the one that has an alias, or else the newest other one."""
    db = service.db
    model = await db.read(models.get, ref)
    history = await db.read(models.history, model.name, Paging(limit=30, cursor=cursor))
    others = [other for other in history.items if other.version != model.version]
    rival = max(others, key=lambda v: (USUAL_ALIAS in v.aliases, bool(v.aliases)), default=None)
    numbers = (a, b) if a and b else sorted(v.version for v in (model, rival) if v)
    compared = [await db.read(models.get, f"{model.name}@{number}") for number in numbers]
    comparison = Comparison.of(compared)
    return await page(
        request,
        "versions.html",
        model=model,
        history=history,
        sides=[Figures(version, await explanation_of(service, version)) for version in compared],
        comparison=comparison,
        errors=compare_errors(comparison),
        alias=USUAL_ALIAS,
    )


@router.post("/ui/models/{ref}/promote")
async def promote(ref: str, request: Request, service: Service) -> Response:
    fields = dict(await form_fields(request))
    alias, number = fields.get("alias", "").strip(), fields.get("version", "")
    if not re.fullmatch(ALIAS, alias):
        raise InvalidError("invalid_request", f"{RULES[ALIAS]}.")
    model = await service.db.read(models.get, f"{models.name_in(ref)}@{number}")
    await service.db.write(models.set_alias, model.name, alias, model.version)
    service.catalog.invalidate(model.name)
    return see(f"/ui/models/{model.name}@{model.version}/versions")
