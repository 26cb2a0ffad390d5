"""The FastAPI application: its routers, its middleware and its background tasks."""

import asyncio
import itertools
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager
from functools import partial
from importlib.metadata import version

from fastapi import APIRouter, FastAPI
from fastapi.exceptions import RequestValidationError
from fastapi.routing import APIRoute
from fastapi_offline import FastAPIOffline
from starlette.exceptions import HTTPException

from fewfit_service.api import metrics, openapi
from fewfit_service.api.auth import Guard
from fewfit_service.api.context import Parts
from fewfit_service.api.front import Front
from fewfit_service.api.job_watching import JobWatcher
from fewfit_service.api.routes import datasets, forecasts, health, inference, jobs, models, serving
from fewfit_service.datasets import store as dataset_store
from fewfit_service.jobs.queue import JobQueue
from fewfit_service.logs import log
from fewfit_service.pages import deleting, fitting, home, planning, rendering, reports, tasks, using
from fewfit_service.processes import on_stop_signal
from fewfit_service.serving.catalog import Catalog
from fewfit_service.settings import Settings
from fewfit_service.storage import idempotency
from fewfit_service.storage.db import Database

TICK_SECONDS = 5
TICKS_TO_A_SWEEP = 12


# `Front` calls the routes of these routers directly.
HOT = (serving.hot, inference.hot)
ROUTERS = (
    datasets.router,
    jobs.router,
    models.router,
    *HOT,
    serving.router,
    forecasts.router,
    inference.router,
    home.documented,
    reports.documented,
    home.router,
    fitting.router,
    deleting.router,
    reports.router,
    using.router,
    planning.router,
    tasks.router,
    health.router,
)


def create_app(settings: Settings) -> FastAPI:
    """The app for a database that is already migrated."""
    app = FastAPIOffline(
        title="fewfit",
        summary="Few-shot regression as a service.",
        description="The examples work against `fewfit serve --example`.",
        version=version("fewfit"),
        redoc_url=None,
        static_url="/docs/assets",
        swagger_ui_parameters={"validatorUrl": None},
        generate_unique_id_function=lambda route: route.name,
        exception_handlers=dict.fromkeys(
            (HTTPException, RequestValidationError), rendering.handle_refusal
        ),
        telemetry={"tracing": False, "metrics": False, "logs": False},
        redirect_slashes=False,
        lifespan=_lifespan,
    )
    db = Database(settings.database_url, settings.database_connections)
    db.failures.observe = metrics.count_database_error
    catalog = Catalog(db, settings.cache_bytes)
    watcher = JobWatcher(db, on_version=catalog.invalidate)
    app.state.parts = Parts(settings, db, JobQueue(db), catalog, watcher)
    for router in ROUTERS:
        app.include_router(router)
    app.add_middleware(
        Front,
        Guard(settings),
        _routes(ROUTERS),
        _routes(HOT),
        settings.root_path,
        rendering.refusal_page,
    )
    openapi.finish(app)
    return app


def _routes(routers: Iterable[APIRouter]) -> list[APIRoute]:
    return [route for router in routers for route in router.routes if isinstance(route, APIRoute)]


@asynccontextmanager
async def _lifespan(app: FastAPI) -> AsyncIterator[None]:
    parts: Parts = app.state.parts
    metrics.FILES.ensure()
    on_stop_signal(parts.watcher.close)
    chores = [
        asyncio.create_task(parts.catalog.follow()),
        asyncio.create_task(_keep_tidy(parts.db, parts.queue)),
    ]
    yield
    for chore in chores:
        chore.cancel()
    parts.db.close()


async def _keep_tidy(db: Database, queue: JobQueue) -> None:
    """Deletes what has expired once a minute, and gives SQLite's free pages back more often."""
    sweeps: list[Callable[[], None]] = [
        partial(dataset_store.purge, db),
        partial(db.writing_with, idempotency.sweep),
        queue.sweep,
        db.reclaim,
    ]
    between: list[Callable[[], None]] = [db.reclaim] if db.is_sqlite else []
    for tick in itertools.count():
        metrics.FILES.ensure()
        for chore in between if tick % TICKS_TO_A_SWEEP else sweeps:
            try:
                await db.run(chore)
            except Exception as error:
                log.warning("housekeeping put off", exc_info=error)
        await asyncio.sleep(TICK_SECONDS)
