"""A model's pages: a version's report, and comparing and promoting versions."""

import asyncio
import re
from functools import lru_cache
from typing import Annotated

import sqlalchemy as sa
from fastapi import Query, Request, Response

import fewfit
from fewfit.inspection.explanation import Explanation, explain
from fewfit_service.api.context import Parts, Service
from fewfit_service.api.openapi import Ref
from fewfit_service.datasets import store as datasets
from fewfit_service.jobs import store as jobs
from fewfit_service.models import monitoring
from fewfit_service.models import store as models
from fewfit_service.models.served import Served
from fewfit_service.pages.figures import (
    Comparison,
    Figures,
    compare_errors,
    errors_by_time,
    loadings,
)
from fewfit_service.pages.rendering import form_fields, page, page_router, see
from fewfit_service.pages.times import Times
from fewfit_service.storage.db import Database
from fewfit_service.tasks import replaying
from fewfit_service.wire.common import Paging
from fewfit_service.wire.errors import ALIAS, RULES, InvalidError, NotFoundError
from fewfit_service.wire.jobs import Job
from fewfit_service.wire.models import ModelVersion

documented, router = page_router(documented=True), page_router()

# A version that was stored without an explanation gets one from the start of its table.
FIRST_ROWS, FIRST_CELLS = 10_000, 300_000


USUAL_ALIAS = "live"  # as in `fewfit promote`


@documented.get("/v1/models/{ref}/report")
async def model_report(ref: Ref, request: Request, service: Service) -> Response:
    """What drives the target, how well it is predicted, and what the upload left out."""
    model = await service.db.read(models.get, ref)
    exact = f"{model.name}@{model.version}"
    served = await service.catalog.version(exact)
    monitor = await service.db.read(monitoring.get, served)
    return await page(
        request,
        "model.html",
        model=model,
        dataset=await service.db.read(datasets.get, model.dataset),
        monitor=monitor,
        by_time=errors_by_time(monitor, Times(served)),
        figures=Figures(model, await explanation_of(service, model)),
        summary=served.pipeline.fit_summary,
        loadings=await asyncio.to_thread(loadings, served.pipeline),
    )


async def explanation_of(service: Parts, model: ModelVersion) -> Explanation:
    ref = f"{model.name}@{model.version}"
    if stored := await service.db.read(models.explanation, ref):
        return await asyncio.to_thread(Explanation.model_validate_json, stored)
    served = await service.catalog.version(ref)
    async with service.table_slots:
        return await asyncio.to_thread(_explain_first_rows, service.db, served)


@lru_cache(maxsize=4)
def _explain_first_rows(db: Database, served: Served) -> Explanation:
    with db.reading() as conn:
        dataset = datasets.get(conn, served.dataset)
        n_rows = min(dataset.n_rows, FIRST_ROWS, FIRST_CELLS // max(1, served.width))
        rows = datasets.rows_in(conn, dataset.id, [range(n_rows)])
    encoder, target = served.pipeline.encoder, served.pipeline.target
    try:
        x, y = encoder.encode(rows, "average"), target.encode(rows[target.name])
    except fewfit.InputError:  # the fit left these rows out, since their task had been replaced
        return Explanation()
    tasks = fewfit.Tasks.from_rows(x, y, rows[dataset.task].to_numpy(), encoder.roles)
    return explain(served.pipeline, tasks)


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
    comparison, same_rows = Comparison.of(compared), None
    if len(compared) == 2:
        pair = [await service.catalog.version(f"{v.name}@{v.version}") for v in compared]
        async with service.table_slots:
            same_rows = await db.read(replaying.compare, pair[0], pair[1])
    return await page(
        request,
        "versions.html",
        model=model,
        history=history,
        sides=[Figures(version, await explanation_of(service, version)) for version in compared],
        comparison=comparison,
        same_rows=same_rows,
        errors=compare_errors(comparison) if comparison.is_one_test else None,
        job=await db.read(_job_of, model),
        alias=USUAL_ALIAS,
        aliased=await db.read(models.aliased, model.name),
        previous=await db.read(models.previously_aliased, model.name),
    )


def _job_of(conn: sa.Connection, model: ModelVersion) -> Job | None:
    """None if the job that made the version has been deleted."""
    try:
        return jobs.get(conn, model.job)
    except NotFoundError:
        return None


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
