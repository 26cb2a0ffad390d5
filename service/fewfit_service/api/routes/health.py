"""/health and /metrics"""

import asyncio

import sqlalchemy as sa
from fastapi import APIRouter, Response
from fastapi.responses import PlainTextResponse
from prometheus_client.core import Metric

from fewfit_service.api import metrics
from fewfit_service.api.context import Service
from fewfit_service.api.metrics import model_metrics
from fewfit_service.storage.failures import Cause, DatabaseUnavailableError
from fewfit_service.wire.common import Health

router = APIRouter(tags=["operations"])


@router.get("/health/live", response_model_exclude_none=True)
async def live() -> Health:
    """The process answers."""
    return Health()


@router.get("/health/ready", response_model_exclude_none=True)
async def ready(service: Service) -> Health:
    """The database answers too.

    With a full disk the replica stays ready, since it still predicts and deletes, and says so.
    """
    if not await service.db.answers():
        raise DatabaseUnavailableError(Cause.OUTAGE)
    return Health(cannot_store=service.db.write_obstacle())


@router.get("/metrics", response_class=PlainTextResponse)
async def get_metrics(service: Service) -> Response:
    """Requests, latency, jobs, workers, models and the database's state, for Prometheus."""
    try:
        stored = await service.db.read(_stored_metrics)
    except DatabaseUnavailableError:
        stored = None
    is_up = stored is not None or await service.db.answers()
    gauges = [*metrics.state_metrics(service.db, is_up, service.watcher.watchers), *(stored or ())]
    metrics.FILES.ensure()
    text = await asyncio.to_thread(metrics.render, gauges)
    return Response(text, media_type="text/plain; version=0.0.4")


def _stored_metrics(conn: sa.Connection) -> list[Metric]:
    return [*metrics.job_metrics(conn), *model_metrics(conn)]
