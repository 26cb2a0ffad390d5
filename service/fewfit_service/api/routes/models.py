"""/v1/models: versions, aliases, summaries, subspaces, monitors and exports."""

import asyncio
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response

from fewfit_service.api import auth, bodies, files, openapi
from fewfit_service.api.context import Service
from fewfit_service.api.openapi import Name, Ref
from fewfit_service.jobs import store as jobs
from fewfit_service.models import monitoring, store
from fewfit_service.models.served import Served
from fewfit_service.serving.exporting import write_archive
from fewfit_service.tasks import replaying
from fewfit_service.wire.common import Page, Paging
from fewfit_service.wire.errors import ALIAS
from fewfit_service.wire.models import (
    Alias,
    AliasRequest,
    Comparison,
    ModelSubspace,
    ModelVersion,
    Monitor,
    VersionSummary,
)

router = APIRouter(tags=["models"])

AliasName = Annotated[str, openapi.in_path("production", pattern=f"^{ALIAS}$")]


@router.get("/v1/models")
async def list_models(service: Service, paging: Annotated[Paging, Query()]) -> Page[ModelVersion]:
    """The newest version of each model, by name."""
    return await service.db.read(store.newest_of_each, paging)


@router.get("/v1/models/{name}/versions")
async def list_versions(
    name: Name, service: Service, paging: Annotated[Paging, Query()]
) -> Page[ModelVersion]:
    """The newest first."""
    return await service.db.read(store.history, name, paging)


@router.get("/v1/models/{ref}")
async def get_model(ref: Ref, service: Service) -> ModelVersion:
    """A version's features, lineage and diagnostics."""
    return await service.db.read(store.get, ref)


@router.delete("/v1/models/{ref}", status_code=204)
async def delete_model(ref: Ref, service: Service) -> None:
    """`name@3` deletes that version. `name` deletes every version, alias and stored task.

    Deleting `name` also cancels its unfinished fits.
    """
    await service.db.write(jobs.delete_model, ref)
    service.catalog.forget(ref)


@router.put(
    "/v1/models/{name}/aliases/{alias}",
    openapi_extra=openapi.json_body(AliasRequest, first={"version": 1}),
)
async def set_alias(name: Name, alias: AliasName, request: Request, service: Service) -> Alias:
    """Point an alias at a version, to promote it or to roll back."""
    body = await bodies.read_body(request, service.settings)
    version = bodies.parse(AliasRequest, body, service.settings).version
    await service.db.write(store.set_alias, name, alias, version)
    service.catalog.invalidate(name)
    return Alias(name=name, alias=alias, version=version)


@router.delete("/v1/models/{name}/aliases/{alias}", status_code=204)
async def delete_alias(name: Name, alias: AliasName, service: Service) -> None:
    await service.db.write(store.delete_alias, name, alias)
    service.catalog.invalidate(name)


@router.get("/v1/models/{ref}/monitor")
async def get_monitor(ref: Ref, request: Request, service: Service) -> Monitor:
    """How well the version predicted the latest appended rows, and whether to refit.

    Rows count for the version that they were sent to, and for every version that has an alias.
    """
    found = await service.catalog.using(ref, lambda served: service.db.read(monitoring.get, served))
    if auth.caller_of(request).access < auth.Access.PREDICT:
        found.worst_tasks = []
    return found


@router.get("/v1/models/{ref}/comparison")
async def compare_versions(
    ref: Ref,
    service: Service,
    other: Annotated[
        str | None,
        Query(
            pattern=f"^([0-9]{{1,9}}|{ALIAS})$",
            description="The other version's number or alias. By default, the newest.",
        ),
    ] = None,
) -> Comparison:
    """Two versions' errors on the same latest appended rows, which neither was fitted on."""
    first = await service.catalog.version(ref)
    second = await service.catalog.version(f"{first.name}@{other}" if other else first.name)
    async with service.table_slots:
        return await service.db.read(replaying.compare, first, second)


@router.get("/v1/models/{ref}/summary")
async def get_summary(ref: Ref, service: Service) -> VersionSummary:
    """Effects with standard errors that respect the grouping, and the variance components."""
    served = await service.catalog.version(ref)
    summary = served.pipeline.summary()
    return VersionSummary(**dict(summary), model=served.name, version=served.version)


@router.get("/v1/models/{ref}/subspace", response_model=ModelSubspace)
async def get_subspace(ref: Ref, service: Service) -> Response:
    """The basis and mean in your units, and the prior with which to adapt by yourself."""
    served = await service.catalog.version(ref)
    return bodies.json_response(
        await asyncio.to_thread(lambda: served.subspace().model_dump_json())
    )


@router.get(
    "/v1/models/{ref}/export",
    response_class=Response,
    responses={200: {"content": {files.MEDIA_TYPES["fewfit"]: {}}}},
)
async def export_model(
    ref: Ref,
    request: Request,
    service: Service,
    tasks: Annotated[
        bool, Query(description="Add every task, with its training rows and its stored rows.")
    ] = False,
) -> Response:
    """One archive that `fewfit.load` reads. It can hold users' rows, so it needs an admin key."""

    async def download(served: Served) -> Response:
        async with files.scratch_folder(request) as folder, service.table_slots:
            path = folder / "export"
            await service.db.run_reads(write_archive, service.db, served, tasks, path)
            name = f"{served.name}-{served.version}.fewfit"
            return files.download(path, name, served.version, {"Cache-Control": "no-store"})

    return await service.catalog.using(ref, download)
