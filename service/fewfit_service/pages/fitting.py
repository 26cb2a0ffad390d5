"""The pages that upload a file, and that fit or evaluate a dataset.

The browser keeps the file and sends it with each change of the form. So nothing is stored until
the fit starts, and any replica can answer.
"""

import asyncio
import hashlib
from contextlib import AbstractAsyncContextManager, suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated
from urllib.parse import urlencode

import sqlalchemy as sa
from fastapi import Query, Request, Response
from pydantic import BaseModel

from fewfit import Notice
from fewfit.carried import ROLES
from fewfit.features.encoder import carried_by
from fewfit.features.spelling import count, show
from fewfit.fitting.methods import methods_for
from fewfit.pipeline.target import log_as_link
from fewfit.pipeline.wide import wide_hint
from fewfit_service.api import bodies, files, problems
from fewfit_service.api.context import Parts, Service
from fewfit_service.api.files import ReceivedFile
from fewfit_service.datasets import ingest
from fewfit_service.datasets import store as datasets
from fewfit_service.jobs import admission, refits
from fewfit_service.jobs import store as jobs
from fewfit_service.models import store as models
from fewfit_service.pages.choices import USUAL_METHODS, Choices, EvaluationChoices, FitChoices
from fewfit_service.pages.rendering import (
    MAX_FIELDS,
    form_fields,
    page,
    page_router,
    see,
)
from fewfit_service.reading import Table, read_table
from fewfit_service.reading.glance import Glance, glance
from fewfit_service.reading.roles import find_columns
from fewfit_service.settings import Settings
from fewfit_service.storage.idempotency import Ticket
from fewfit_service.wire.common import validate
from fewfit_service.wire.datasets import MAX_NAME_LENGTH
from fewfit_service.wire.errors import InvalidError, ServiceError
from fewfit_service.wire.jobs import FitRequest, Job, JobRequest

router = page_router()

# The upload form's own fields for reading a file. Every other option travels in a hidden field.
FILE_FIELDS = (
    "date_format",
    "na_values",
    "decimal",
    "delimiter",
    "encoding",
    "sheet",
    "missing",
    "dates",
    "wide",
    "absent",
    "positive",
)
COLUMN_FIELDS = ("task", "target", "time", "column", "chosen", *ROLES)


class Start(BaseModel):
    """The query of a form's page: the stored request to start from, and changes to it.

    Attributes:
        like: A version, as NAME@NUMBER.
        job: A fit job's id.
        remedy: As `option=value`.
    """

    like: str | None = None
    job: str | None = None
    remedy: list[str] = []

    def choices(self, conn: sa.Connection) -> FitChoices:
        request = None
        if self.job:
            job = jobs.get(conn, self.job)
            request = job.request if isinstance(job.request, FitRequest) else None
        elif self.like:
            request = refits.request_of(conn, models.get(conn, self.like))
        found = FitChoices.of(request) if request else FitChoices()
        return found.model_copy(update={"remedy": self.remedy})

    @property
    def query(self) -> str:
        return urlencode(self.model_dump(include={"like", "job"}, exclude_none=True))


@dataclass
class Preview:
    """How far a file could be read with some choices."""

    choices: Choices
    file: Glance | None = None
    table: Table | None = None
    n_tasks: int = 0
    refusal: ServiceError | None = None

    @property
    def notices(self) -> list[Notice]:
        """The table's warnings, or else the file's. A sheet of periods is offered `wide`."""
        if not self.file:
            return []
        found = self.table.warnings if self.table else self.file.warnings
        if self.choices.wide or not (hint := wide_hint(self.file.names).strip()):
            return found
        # Warnings about single periods as features would bury the one that matters.
        others = [notice for notice in found if set(self.file.periods).isdisjoint(notice.columns)]
        return [Notice("looks_wide", hint, remedies=("wide=true",)), *others]

    @property
    def hidden(self) -> list[tuple[str, str]]:
        """The options that the form shows no field for."""
        shown = {*FILE_FIELDS, "partial", *(COLUMN_FIELDS if self.file else ())}
        return [(name, value) for name, value in self.choices.fields() if name not in shown]


@router.post("/ui/preview")
async def preview_file(request: Request, service: Service) -> Response:
    async with _receive(request, service) as upload, service.table_slots:
        preview = await asyncio.to_thread(_read, upload.path, upload.options, service.settings)
        return await _show(request, preview)


@router.post("/ui/fit")
async def fit_file(request: Request, service: Service) -> Response:
    async with _receive(request, service) as upload, service.table_slots:
        preview = await asyncio.to_thread(_read, upload.path, upload.options, service.settings)
        if preview.table:
            try:
                name = (upload.filename or "table")[:MAX_NAME_LENGTH]
                return await _store_and_fit(service, preview.table, name, preview.choices)
            except Exception as error:
                preview.refusal = problems.explain(error)
        return await _show(request, preview)


@router.get("/ui/datasets/{id}")
async def dataset_page(
    id: str, request: Request, service: Service, start: Annotated[Start, Query()]
) -> Response:
    choices = (await service.db.read(start.choices)).remedied()
    return await _show_dataset(request, service, id, start, choices=choices)


@router.get("/ui/datasets/{id}/again")
async def upload_again(
    id: str, request: Request, service: Service, start: Annotated[Start, Query()]
) -> Response:
    """The upload form, set as it was for this dataset, and then as the query says."""
    dataset = await service.db.read(datasets.get, id)
    choices = Choices.like(dataset, await service.db.read(start.choices)).remedied()
    return await page(request, "again.html", dataset=dataset, choices=choices, changes=start.remedy)


@router.post("/ui/datasets/{id}")
async def fit_dataset(
    id: str, request: Request, service: Service, start: Annotated[Start, Query()]
) -> Response:
    fields = await form_fields(request)
    choices = validate(FitChoices, files.gather(FitChoices, fields))
    try:
        return await _submit(service, choices.request(id), _ticket(request, fields))
    except Exception as error:
        refusal = problems.explain(error)
    return await _show_dataset(request, service, id, start, refusal, choices=choices)


@router.post("/ui/datasets/{id}/evaluate")
async def evaluate_dataset(id: str, request: Request, service: Service) -> Response:
    fields = await form_fields(request)
    wanted = validate(EvaluationChoices, files.gather(EvaluationChoices, fields))
    try:
        if not wanted.methods:
            raise InvalidError("invalid_request", "Tick at least one method to compare.")
        return await _submit(service, wanted.request(id), _ticket(request, fields))
    except Exception as error:
        refusal = problems.explain(error)
    return await _show_dataset(request, service, id, Start(), refusal, evaluation=wanted)


async def _show_dataset(
    request: Request,
    service: Parts,
    id: str,
    start: Start,
    refusal: ServiceError | None = None,
    **forms: BaseModel,
) -> Response:
    dataset = await service.db.read(datasets.get, id)
    able = methods_for(carried_by(dataset.features))
    usual = EvaluationChoices(methods=[name for name in able if name in USUAL_METHODS])
    context = {"choices": FitChoices(), "evaluation": usual, **forms, "methods": able}
    context |= {"dataset": dataset, "query": start.query, "refusal": refusal}
    return await page(request, "dataset.html", refusal.status if refusal else 200, **context)


def _receive(
    request: Request, service: Parts
) -> AbstractAsyncContextManager[ReceivedFile[Choices]]:
    return files.receive(request, Choices, service.settings, MAX_FIELDS)


def _ticket(request: Request, fields: list[tuple[str, str]]) -> Ticket | None:
    """Each showing of a form has a new `token`, so a double click on it starts one job."""
    if not dict(fields).get("token"):
        return None
    return bodies.ticket_for(request, hashlib.sha256(urlencode(fields).encode()).hexdigest())


def _read(path: Path, sent: Choices, settings: Settings) -> Preview:
    preview = Preview(sent)
    try:
        preview.choices = choices = sent.remedied()
        expected = [*choices.task, choices.target or "target"]
        preview.file = glance(path, choices, expected, settings)
        preview.choices = choices = choices.for_file(preview.file)
        if not (choices.task and choices.target):
            needed = "`target`, to predict" if choices.task else "`task`, to tell the tasks apart"
            raise InvalidError("missing_column", f"Choose a column as the {needed}.")
        preview.table = table = _table(path, choices, settings)
        preview.n_tasks = table.frame[table.task].n_unique()
    except ServiceError as refusal:
        preview.refusal = refusal
    return preview


def _table(path: Path, choices: Choices, settings: Settings) -> Table:
    with TemporaryDirectory(dir=path.parent) as scratch:
        table = read_table(path, choices.options(), settings, Path(scratch))
    used = [feature.name for feature in table.features if not feature.role]
    wanted = [name for name, use in choices.uses.items() if use == "features" and name not in used]
    wanted = [name for name in wanted if name not in choices.carried]
    if not wanted:
        return table
    del table
    return read_table(path, choices.options([*used, *wanted]), settings, path.parent)


async def _show(request: Request, preview: Preview) -> Response:
    status = preview.refusal.status if preview.refusal else 200
    return await page(
        request,
        "preview.html",
        status,
        notices=preview.notices,
        hidden=preview.hidden,
        **vars(preview),
    )


async def _store_and_fit(service: Parts, table: Table, name: str, choices: Choices) -> Response:
    """A fit that is refused leaves no dataset behind."""
    db = service.db
    grouped = await asyncio.to_thread(ingest.from_table, table, name)
    wanted = choices.request(grouped.id)
    await asyncio.to_thread(_check_logs, table, wanted)
    await db.run(ingest.store, db, grouped, None)
    try:
        return await _submit(service, wanted)
    except Exception:
        with suppress(ServiceError):
            await db.write(datasets.withdraw, grouped.id)
            await db.run(datasets.purge, db)
        raise


def _check_logs(table: Table, wanted: FitRequest) -> None:
    """Refuses at once a `log` that the job would fail on."""
    names = [feature.name for feature in table.features] + [table.target]
    logged = [names[place] for place in find_columns("log", wanted.log, names)]
    for name in log_as_link(wanted.method, table.target, logged, wanted.params)[0]:
        cells = table.frame.to_series(table.frame.columns.index(name))
        if cells.dtype.is_numeric() and (n_bad := int((cells <= 0).sum())):
            detail = (
                f"The log of {show(name)} cannot be taken: it is 0 or less in "
                f"{count(n_bad, 'row')}. Take it out of `log`."
            )
            raise ServiceError(422, "invalid_option", detail, remedies=["log"])


async def _submit(service: Parts, wanted: JobRequest, ticket: Ticket | None = None) -> Response:
    db = service.db
    answer = await db.write(admission.submit, wanted, ticket, service.queue, service.settings)
    return see(f"/v1/jobs/{Job.model_validate_json(answer).id}/report")
