"""/v1/models/{ref}: adapt, predict, and the tasks."""

import asyncio
from functools import partial
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response

from fewfit_service.api import auth, bodies, files, openapi
from fewfit_service.api.bodies import BYTE_SECONDS, with_body
from fewfit_service.api.context import Service, parts_of
from fewfit_service.api.openapi import Ref
from fewfit_service.example import FLIGHT
from fewfit_service.models.served import Served
from fewfit_service.reading import task_id
from fewfit_service.serialising import to_json
from fewfit_service.serving import adapting, answers, predicting
from fewfit_service.serving.adapting import adapt_file
from fewfit_service.serving.exporting import write_coefficients
from fewfit_service.serving.scoring import score_file
from fewfit_service.tasks import rows
from fewfit_service.threads import offload
from fewfit_service.wire.common import Page, Paging
from fewfit_service.wire.serving import (
    Adaptation,
    AdaptRequest,
    AdaptTableOptions,
    Format,
    Predictions,
    PredictRequest,
    RowPaging,
    ScoreOptions,
    TableAdaptation,
    TaskDetail,
    TaskRow,
    TaskSummary,
)

router = APIRouter(tags=["serving"])
hot = APIRouter(tags=["serving"])  # called by `Front` itself, so nothing is injected

TaskInPath = Annotated[str, openapi.in_path("EWR-IAD", "Any printable text, `/` too.")]

_NAMES, _VALUES = ",".join(FLIGHT), ",".join(map(str, FLIGHT.values()))
FLIGHT_CSV = f"task,{_NAMES}\nEWR-IAD,{_VALUES}\n"
FLIGHT_WITH_TARGET_CSV = f"task,{_NAMES},air_time\nJFK-TUS,{_VALUES},281\n"


@hot.post(
    "/v1/models/{ref}/adapt",
    response_model=Adaptation,
    openapi_extra=openapi.json_body(
        AdaptRequest,
        stateless={"x": [FLIGHT], "y": [266], "query": [FLIGHT | {"hour": 8}], "level": 0.9},
        stored={"task": "JFK-ABQ", "x": [FLIGHT], "y": [266]},
    )
    | {"parameters": [{"name": "Idempotency-Key", "in": "header", "schema": {"type": "string"}}]},
)
async def adapt(request: Request, ref: Ref) -> Response:
    """Fit a task from a few rows. With `task`, store the rows too."""
    service = parts_of(request)
    settings, catalog = service.settings, service.catalog

    async def answer(body: bytes) -> Response:
        seconds = len(body) * BYTE_SECONDS
        wanted = await offload(seconds, bodies.parse, AdaptRequest, body, settings)
        if wanted.task is None:
            return bodies.json_response(await adapting.adapt(await catalog.version(ref), wanted))
        auth.require_store(request)
        task, key = task_id(wanted.task), request.headers.get("idempotency-key")
        ticket = await offload(seconds, bodies.ticket_for, request, key, body)
        store = partial(
            adapting.adapt_and_store, service.db, catalog, settings, task, wanted, ticket
        )
        return bodies.json_response(await catalog.using(ref, store))

    return await with_body(request, settings, answer)


@hot.post(
    "/v1/models/{ref}/predict",
    response_model=Predictions,
    openapi_extra=openapi.json_body(
        PredictRequest, one_task={"task": "EWR-IAD", "x": [FLIGHT], "level": 0.9}
    ),
)
async def predict(request: Request, ref: Ref) -> Response:
    """Predict for stored tasks, tasks of the training table, or the population."""
    service = parts_of(request)
    settings, catalog = service.settings, service.catalog

    async def answer(body: bytes) -> Response:
        seconds = len(body) * BYTE_SECONDS
        wanted = await offload(seconds, bodies.parse, PredictRequest, body, settings)
        if answers.wants_more(wanted):
            in_full = partial(predicting.predict_in_full, catalog, wanted)
            return bodies.json_response(await catalog.using(ref, in_full))
        forecast = await catalog.using(ref, partial(predicting.predict, catalog, wanted))
        return bodies.json_response(await offload(seconds, forecast.to_json))

    return await with_body(request, settings, answer)


@router.post(
    "/v1/models/{ref}/adapt/table",
    response_model=TableAdaptation,
    openapi_extra=openapi.file_body(AdaptTableOptions, FLIGHT_WITH_TARGET_CSV),
)
async def adapt_table(
    ref: Ref, request: Request, service: Service, idempotency_key: bodies.IdempotencyKey = None
) -> Response:
    """Store every task of a file that has the task column, the features and the target.

    Either all are stored or none is.
    """
    settings, catalog = service.settings, service.catalog
    await catalog.version(ref)  # refuses an unknown model before the file is sent
    async with files.receive(request, AdaptTableOptions, settings) as upload, service.table_slots:
        content = await asyncio.to_thread(upload.digest) if idempotency_key else b""
        given = upload.options.model_dump_json(exclude_unset=True)  # stable across releases
        ticket = bodies.ticket_for(request, idempotency_key, content, given.encode())
        store = partial(
            adapt_file, service.db, catalog, settings, upload.path, upload.options, ticket
        )
        return bodies.json_response(await catalog.using(ref, store))


@router.post(
    "/v1/models/{ref}/predict/table",
    response_class=Response,
    responses=files.TABLE_RESPONSES,
    openapi_extra=openapi.file_body(ScoreOptions, FLIGHT_CSV),
)
async def predict_table(ref: Ref, request: Request, service: Service) -> Response:
    """Score a file. Its rows come back in their order, each with a `prediction` or an `error`."""
    settings, catalog = service.settings, service.catalog
    await catalog.version(ref)  # refuses an unknown model before the file is sent
    async with files.receive(request, ScoreOptions, settings) as upload, service.table_slots:
        format = files.format_of(request, upload.options.format)
        score = partial(score_file, service.db, settings, upload.path, upload.options, format)
        scored = await catalog.using(ref, score)
        headers = {"Fewfit-Unscored-Rows": str(scored.n_unscored)}
        headers["Fewfit-Scored-Rows"] = str(scored.n_rows - scored.n_unscored)
        if scored.reasons:
            headers["Fewfit-Unscored-Details"] = files.as_header(
                scored.reasons, files.MAX_REASONS_BYTES
            )
        if scored.total:
            headers["Fewfit-Total"] = to_json(answers.total_fields(scored.total)).decode()
        headers |= files.warning_headers(scored.warnings)
        return files.download(scored.path, f"predictions.{format}", scored.version, headers)


@router.get(
    "/v1/models/{ref}/coefficients", response_class=Response, responses=files.TABLE_RESPONSES
)
async def get_coefficients(
    ref: Ref, request: Request, service: Service, format: Format = None
) -> Response:
    """A row for each task: its `id`, its `rows`, its coefficients and their standard errors."""
    format = files.format_of(request, format)

    async def download(served: Served) -> Response:
        async with files.scratch_folder(request) as folder, service.table_slots:
            path = folder / "coefficients"
            await service.db.run_reads(write_coefficients, service.db, served, format, path)
            return files.download(path, f"coefficients.{format}", served.version)

    return await service.catalog.using(ref, download)


@router.get("/v1/models/{ref}/tasks")
async def list_tasks(
    ref: Ref, service: Service, paging: Annotated[Paging, Query()]
) -> Page[TaskSummary]:
    """The stored tasks, then the other tasks of the version's training table."""
    served = await service.catalog.version(ref)
    return await service.db.read(rows.listing, served, paging)


@router.get("/v1/models/{ref}/tasks/{id:path}", response_model=TaskDetail)
async def get_task(ref: Ref, id: TaskInPath, service: Service) -> Response:
    """A task's coefficients under this version."""
    describe = partial(predicting.describe, service.catalog, task_id(id))
    return bodies.json_response(to_json(await service.catalog.using(ref, describe)))


@router.delete("/v1/models/{ref}/tasks/{id:path}", status_code=204)
async def delete_task(
    ref: Ref,
    id: TaskInPath,
    service: Service,
    keep_training: Annotated[
        bool, Query(description="Show the task's training rows again, instead of hiding them.")
    ] = False,
) -> None:
    """Delete a task's stored rows and hide its training rows, in every version."""
    delete = partial(adapting.delete, service.db, service.catalog, task_id(id), keep_training)
    await service.catalog.using(ref, delete)


@router.get("/v1/models/{ref}/rows")
async def list_rows(
    ref: Ref, service: Service, asked: Annotated[RowPaging, Query()]
) -> Page[TaskRow]:
    """A task's training rows and stored rows, in the order of their times."""

    async def read(served: Served) -> Page[TaskRow]:
        if (page := await service.db.read(rows.page, served, task, asked)) is None:
            raise predicting.no_task(served, task)
        return page

    task = task_id(asked.task)
    return await service.catalog.using(ref, read)


@router.delete("/v1/models/{ref}/rows", status_code=204)
async def delete_rows(
    ref: Ref,
    service: Service,
    task: Annotated[str, Query(description="The task's id.")],
    time: Annotated[str, Query(description="A value of the model's `time` column.")],
) -> None:
    """Delete a task's rows at one time, training rows too, in every version."""
    delete = partial(adapting.delete_rows, service.db, service.catalog, task_id(task), time)
    await service.catalog.using(ref, delete)
