"""/v1/datasets"""

import asyncio
from collections.abc import Callable
from functools import partial
from typing import Annotated

from fastapi import APIRouter, BackgroundTasks, Query, Request, Response

from fewfit_service.api import bodies, files, openapi
from fewfit_service.api.context import Parts, Service
from fewfit_service.datasets import ingest, store
from fewfit_service.storage import idempotency
from fewfit_service.wire.common import Page, Paging
from fewfit_service.wire.datasets import MAX_NAME_LENGTH, Dataset, SimulateRequest, UploadOptions

router = APIRouter(tags=["datasets"])

EXAMPLE = """task,price,target
north,1.0,20.5
north,1.5,17.9
north,2.0,16.2
south,1.0,31.0
south,1.5,26.4
south,2.0,23.1
west,1.0,12.2
west,1.5,11.1
west,2.0,9.4
"""


@router.post(
    "/v1/datasets",
    status_code=201,
    response_model=Dataset,
    openapi_extra=openapi.file_body(UploadOptions, EXAMPLE),
)
async def upload_dataset(
    request: Request, service: Service, idempotency_key: bodies.IdempotencyKey = None
) -> Response:
    """Store a table: CSV, TSV, xlsx, Parquet, JSON or npz. Options may also be form fields."""
    async with files.receive(request, UploadOptions, service.settings) as upload:
        options = upload.options
        name = options.name or (upload.filename or "table")[:MAX_NAME_LENGTH]
        content = await asyncio.to_thread(upload.digest) if idempotency_key else b""
        given = options.model_dump_json(exclude_unset=True)  # stable across releases
        ticket = bodies.ticket_for(request, idempotency_key, content, given.encode())
        read = partial(ingest.from_file, upload.path, name, options, service.settings)
        return await _create(service, read, ticket)


@router.post(
    "/v1/datasets/simulate",
    status_code=201,
    response_model=Dataset,
    openapi_extra=openapi.json_body(
        SimulateRequest, small={"tasks": 200, "rows": 25, "features": 20, "rank": 3, "noise": 1}
    ),
)
async def simulate_dataset(
    request: Request, service: Service, idempotency_key: bodies.IdempotencyKey = None
) -> Response:
    """Store the paper's simulation. Fits of it report their distance from the truth."""
    settings = service.settings
    body = await bodies.read_body(request, settings)
    wanted = bodies.parse(SimulateRequest, body, settings)
    ingest.check_simulation(wanted, settings)
    ticket = bodies.ticket_for(request, idempotency_key, body)
    return await _create(service, lambda: ingest.simulate(wanted), ticket)


async def _create(
    service: Parts, make: Callable[[], ingest.GroupedRows], ticket: idempotency.Ticket | None
) -> Response:
    answer = await service.db.read(idempotency.recall, ticket)
    if answer is None:
        async with service.table_slots:
            grouped = await asyncio.to_thread(make)
            answer = await service.db.run(ingest.store, service.db, grouped, ticket)
    location = f"/v1/datasets/{Dataset.model_validate_json(answer).id}"
    return bodies.json_response(answer, 201, {"Location": location})


@router.get("/v1/datasets")
async def list_datasets(service: Service, paging: Annotated[Paging, Query()]) -> Page[Dataset]:
    """The newest first."""
    return await service.db.read(store.newest_first, paging)


@router.get("/v1/datasets/{id}")
async def get_dataset(id: openapi.DatasetId, service: Service) -> Dataset:
    return await service.db.read(store.get, id)


@router.delete("/v1/datasets/{id}", status_code=204)
async def delete_dataset(
    id: openapi.DatasetId, service: Service, afterwards: BackgroundTasks
) -> None:
    """Refused with 409 while an unfinished job or a model version needs the dataset."""
    await service.db.write(store.withdraw, id)
    afterwards.add_task(service.db.run, store.purge, service.db)
