"""/v1/jobs and /v1/methods"""

import asyncio
from contextlib import suppress
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response
from fastapi.sse import EventSourceResponse

import fewfit
from fewfit_service import example
from fewfit_service.api import bodies, openapi
from fewfit_service.api.context import Service
from fewfit_service.jobs import admission, store
from fewfit_service.storage.failures import DatabaseUnavailableError
from fewfit_service.wire.common import Page
from fewfit_service.wire.jobs import (
    EvaluationRequest,
    FitRequest,
    ImportRequest,
    Job,
    JobPaging,
    MethodInfo,
    RefitRequest,
    ScoreAheadRequest,
    ScoreRequest,
    job_request,
)

router = APIRouter(tags=["jobs"])

LONGEST_WAIT = 58  # seconds; many proxies give up on an answer at 60


@router.post(
    "/v1/jobs",
    status_code=202,
    response_model=Job,
    openapi_extra=openapi.json_body(
        FitRequest,
        EvaluationRequest,
        ImportRequest,
        ScoreRequest,
        ScoreAheadRequest,
        RefitRequest,
        fit={"dataset": example.DATASET, "model": "my-flights"},
        refit={"like": example.MODEL, "model": "my-flights", "promote": "live"},
        evaluate={
            "kind": "evaluate",
            "dataset": example.DATASET,
            "methods": ["auto", "meta_sp"],
            "ranks": [2],
            "shots": [5],
        },
    ),
)
async def submit_job(
    request: Request, service: Service, idempotency_key: bodies.IdempotencyKey = None
) -> Response:
    """Queue a fit, a refit, an evaluation, an import, or the scoring of Parquet files."""
    body = await bodies.read_body(request, service.settings)
    wanted = job_request(bodies.parse_object(body, service.settings))
    ticket = bodies.ticket_for(request, idempotency_key, body)
    answer = await service.db.write(
        admission.submit, wanted, ticket, service.queue, service.settings
    )
    location = f"/v1/jobs/{Job.model_validate_json(answer).id}"
    return bodies.json_response(answer, 202, {"Location": location})


@router.get("/v1/jobs")
async def list_jobs(service: Service, paging: Annotated[JobPaging, Query()]) -> Page[Job]:
    """The newest first. Imports and score jobs are listed only if `kind` asks for them."""
    return await service.db.read(store.newest_first, paging)


@router.get("/v1/jobs/{id}")
async def get_job(
    id: openapi.JobId,
    request: Request,
    service: Service,
    wait: Annotated[
        float, Query(ge=0, le=60, description="Wait up to this many seconds for the job's end.")
    ] = 0,
) -> Job:
    job = await service.watcher.get(id)
    if job.ended or not wait:
        return job
    waiting = asyncio.create_task(service.watcher.wait(job, min(wait, LONGEST_WAIT)))
    hanging_up = asyncio.create_task(_hang_up(request))
    try:
        await asyncio.wait([waiting, hanging_up], return_when=asyncio.FIRST_COMPLETED)
        return waiting.result() if waiting.done() else job
    finally:
        waiting.cancel()
        hanging_up.cancel()


async def _hang_up(request: Request) -> None:
    """Returns when the caller has gone."""
    while (await request.receive())["type"] != "http.disconnect":
        pass


@router.post("/v1/jobs/{id}/cancel")
async def cancel_job(id: openapi.JobId, service: Service) -> Job:
    """Stop a queued or running job. One that has ended stays as it is."""
    if run := await service.db.write(store.cancel, id):
        with suppress(DatabaseUnavailableError):  # a worker that takes the entry will drop it
            await service.db.run(service.queue.withdraw, run)
    return await service.db.read(store.get, id)


@router.delete("/v1/jobs/{id}", status_code=204)
async def delete_job(id: openapi.JobId, service: Service) -> None:
    """Delete a job that has ended. A version that it made stays."""
    await service.db.write(store.delete_job, id)


@router.get(
    "/v1/jobs/{id}/events",
    response_class=Response,
    responses={200: {"content": {"text/event-stream": {}}}},
)
async def job_events(id: openapi.JobId, service: Service) -> Response:
    """Server-sent events: `iteration`, with the progress and loss; then `end`, with the job."""
    job = await service.watcher.get(id)
    service.watcher.check_room()
    headers = {"Cache-Control": "no-cache", "X-Accel-Buffering": "no"}
    return EventSourceResponse(service.watcher.events(job), headers=headers)


@router.get("/v1/methods")
async def list_methods() -> Page[MethodInfo]:
    """Each fitting method, with the JSON schema of its `params`."""
    items = [
        MethodInfo(name=name, summary=method.summary, params=method.params.model_json_schema())
        for name, method in fewfit.METHODS.items()
    ]
    return Page(items=items, next=None)
