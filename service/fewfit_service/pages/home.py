"""The home page, and a job's page."""

from typing import Any

import sqlalchemy as sa
from fastapi import Request, Response

from fewfit_service.api.context import Service
from fewfit_service.api.openapi import JobId
from fewfit_service.api.routes.jobs import cancel_job
from fewfit_service.datasets import store as datasets
from fewfit_service.jobs import store as jobs
from fewfit_service.jobs import workers
from fewfit_service.models import store as models
from fewfit_service.pages.fitting import Choices
from fewfit_service.pages.rendering import page, page_router, see
from fewfit_service.wire.common import Paging
from fewfit_service.wire.jobs import EvaluationResult

documented, router = page_router(documented=True), page_router()


@documented.get("/")
async def home(request: Request, service: Service) -> Response:
    """Drop a file to fit it; and the models, jobs and datasets."""

    def read(conn: sa.Connection) -> dict[str, Any]:
        after = request.query_params.get("models")
        return {
            "models": models.newest_of_each(conn, Paging(limit=50, cursor=after)),
            "jobs": jobs.newest_first(conn, Paging(limit=8)),
            "datasets": datasets.newest_first(conn, Paging(limit=8)),
            "workers": workers.census(conn),
        }

    url = request.base_url
    if request.headers.get("x-forwarded-proto") == "https":  # a proxy has ended TLS
        url = url.replace(scheme="https")
    found = await service.db.read(read)
    return await page(request, "home.html", url=str(url).rstrip("/"), choices=Choices(), **found)


@documented.get("/v1/jobs/{id}/report")
async def job_report(id: JobId, request: Request, service: Service) -> Response:
    """An evaluation's ranking of the methods; for any other job, how it stands."""
    job = await service.watcher.get(id)
    if isinstance(job.result, EvaluationResult):
        return await page(request, "evaluation.html", job=job, cells=job.result.cells)
    census = await service.db.read(workers.census) if job.status == "queued" else None
    return await page(request, "job.html", job=job, workers=census)


@router.post("/ui/jobs/{id}/cancel")
async def cancel(id: str, service: Service) -> Response:
    return see(f"/v1/jobs/{(await cancel_job(id, service)).id}/report")
