"""Deleting a model, a version, an alias, a table or a job, after a page that says what will go."""

from typing import Literal, NamedTuple

import sqlalchemy as sa
from fastapi import BackgroundTasks, Request, Response

from fewfit_service.api.context import Service
from fewfit_service.api.routes.datasets import delete_dataset
from fewfit_service.api.routes.jobs import delete_job
from fewfit_service.api.routes.models import delete_alias, delete_model
from fewfit_service.datasets import store as datasets
from fewfit_service.jobs import store as jobs
from fewfit_service.models import store as models
from fewfit_service.pages.rendering import page, page_router, see
from fewfit_service.pages.wording import count
from fewfit_service.tasks import store as tasks

router = page_router()

# A model's id is NAME, a version's NAME@NUMBER, and an alias's NAME@ALIAS.
Kind = Literal["model", "alias", "table", "job"]


class Question(NamedTuple):
    """What would be deleted, what follows from that, and the path of its own page."""

    subject: str
    consequence: str
    back: str


@router.get("/ui/delete/{kind}/{id}")
async def confirm(kind: Kind, id: str, request: Request, service: Service) -> Response:
    return await page(request, "delete.html", question=await service.db.read(_question, kind, id))


@router.post("/ui/delete/{kind}/{id}")
async def delete(kind: Kind, id: str, service: Service, afterwards: BackgroundTasks) -> Response:
    name, _, alias = id.partition("@")
    if kind == "table":
        await delete_dataset(id, service, afterwards)
    elif kind == "job":
        await delete_job(id, service)
    else:
        await (delete_alias(name, alias, service) if kind == "alias" else delete_model(id, service))
        if await service.db.read(models.numbers, name):
            return see(f"/ui/models/{name}/versions")
    return see("/")


def _question(conn: sa.Connection, kind: Kind, id: str) -> Question:
    if kind == "table":
        table = datasets.get(conn, id)
        datasets.check_unused(conn, table.id)
        lost = f"This takes its {count(table.n_rows, 'row')}. No version needs them."
        return Question(f"the table {table.name}", lost, f"/ui/datasets/{table.id}")
    if kind == "job":
        job = jobs.get(conn, id)
        lost = "Its record goes. A version or a table that it made stays."
        return Question(f"this {job.kind} job", lost, f"/v1/jobs/{job.id}/report")
    model = models.get(conn, id)
    back = f"/ui/models/{id}/versions"
    if kind == "alias":
        lost = f"Callers that ask for it will be refused. Version {model.version} stays."
        return Question(f"the alias {id}", lost, back)
    if id != model.name:
        lost = "Callers that ask for it will be refused. Other versions and stored rows stay."
        return Question(f"version {model.version} of {model.name}", lost, back)
    n_versions, (_, n_rows) = len(models.numbers(conn, id)), tasks.totals(conn, id)
    lost = (
        f"This takes its {count(n_versions, 'version')}, its aliases, and the "
        f"{count(n_rows, 'row')} stored under its name. Its tables stay."
    )
    return Question(f"the model {id}", lost, back)
