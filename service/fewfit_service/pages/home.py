"""The home page, and a job's page."""

from typing import Any

import sqlalchemy as sa
from fastapi import Request, Response

from fewfit_service.api.auth import caller_of
from fewfit_service.api.context import Service
from fewfit_service.api.openapi import JobId
from fewfit_service.api.routes.jobs import cancel_job
from fewfit_service.datasets import store as datasets
from fewfit_service.jobs import store as jobs
from fewfit_service.jobs import workers
from fewfit_service.models import store as models
from fewfit_service.pages.choices import Choices
from fewfit_service.pages.rendering import KEY_PATH, page, page_router, see
from fewfit_service.wire.common import Paging
from fewfit_service.wire.errors import NotFoundError
from fewfit_service.wire.jobs import EvaluationRequest, EvaluationResult, Job

documented, router = page_router(documented=True), page_router()


@documented.get("/")
async def home(request: Request, service: Service) -> Response:
    """Drop a file to fit it; and the models, jobs and datasets."""
    query = request.query_params
    cursors = {name: query[name] for name in ("models", "jobs", "tables") if query.get(name)}

    def read(conn: sa.Connection) -> dict[str, Any]:
        newest = models.newest_of_each(conn, Paging(limit=50, cursor=cursors.get("models")))
        return {
            "models": newest,
            "aliased": {model.name: models.aliased(conn, model.name) for model in newest.items},
            "jobs": jobs.newest_first(conn, Paging(limit=8, cursor=cursors.get("jobs"))),
            "datasets": datasets.newest_first(conn, Paging(limit=8, cursor=cursors.get("tables"))),
            "cursors": cursors,
            "workers": workers.census(conn),
        }

    url = request.base_url
    if request.headers.get("x-forwarded-proto") == "https":  # a proxy has ended TLS
        url = url.replace(scheme="https")
    found = await service.db.read(read) | {"has_keys": caller_of(request).fingerprint is not None}
    return await page(request, "home.html", url=str(url).rstrip("/"), choices=Choices(), **found)


@documented.get("/v1/jobs/{id}/report")
async def job_report(id: JobId, request: Request, service: Service) -> Response:
    """An evaluation's ranking of the methods; for any other job, how it stands."""
    job = await service.watcher.get(id)
    if isinstance(job.result, EvaluationResult):
        name = await service.db.read(_table_name, job)
        return await page(request, "evaluation.html", job=job, cells=job.result.cells, name=name)
    census = await service.db.read(workers.census) if job.status == "queued" else None
    return await page(request, "job.html", job=job, workers=census)


@router.post("/ui/jobs/{id}/cancel")
async def cancel(id: str, service: Service) -> Response:
    return see(f"/v1/jobs/{(await cancel_job(id, service)).id}/report")


@router.get(KEY_PATH)
async def give_key() -> Response:
    """Only an admin gets here. For anyone else, `refusal_page` makes the browser ask for a key."""
    return see("/")


def _table_name(conn: sa.Connection, job: Job) -> str | None:
    """None if the evaluated table has been deleted."""
    assert isinstance(job.request, EvaluationRequest)
    try:
        return datasets.get(conn, job.request.dataset).name
    except NotFoundError:
        return None
