"""The forms that upload a file and fit it, and the API's options that follow from them.

The browser keeps the file and sends it with each change of the form. So nothing is stored until
the fit starts, and any replica can answer.
"""

import asyncio
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated, Any, Self

from fastapi import Query, Request, Response
from pydantic import BaseModel

import fewfit
from fewfit.carried import ROLES
from fewfit.features.spelling import make_unique, plain_number
from fewfit.pipeline.wide import TIME, VALUE, wide_hint
from fewfit_service.api import files, problems
from fewfit_service.api.context import Parts, Service
from fewfit_service.datasets import ingest
from fewfit_service.datasets import store as datasets
from fewfit_service.jobs import admission
from fewfit_service.pages.rendering import (
    COLUMN_OPTIONS,
    form_fields,
    page,
    page_router,
    quoted_names,
    see,
)
from fewfit_service.reading import Table, read_table
from fewfit_service.reading.glance import Glance, glance
from fewfit_service.reading.roles import places_by_name, split_names
from fewfit_service.settings import Settings
from fewfit_service.wire.common import validate
from fewfit_service.wire.datasets import MAX_NAME_LENGTH, Dataset
from fewfit_service.wire.errors import InvalidError, ServiceError
from fewfit_service.wire.jobs import FitRequest, Job
from fewfit_service.wire.reading import Missing, ReadOptions

USUAL_METHODS = {
    "flexible": "flexible: curves, yes/no, counts",
    "auto": "auto: linear, and quicker",
}


router = page_router()


class FitChoices(BaseModel):
    """`remedy` holds what a warning advised, as `option=value`."""

    model: str = ""
    method: str = "flexible"
    family: str = "auto"
    rank: str = "auto"
    log: list[str] = []
    include_stored_tasks: bool = False
    remedy: list[str] = []

    @property
    def methods(self) -> dict[str, str]:
        return USUAL_METHODS | {name: name for name in fewfit.METHODS if name not in USUAL_METHODS}

    def remedied(self) -> Self:
        fields = self.model_dump()
        for remedy in fields.pop("remedy"):
            option, _, value = remedy.partition("=")
            self._apply(fields, option, value)
        return validate(type(self), fields)

    def request(self, dataset: str) -> FitRequest:
        has_family = self.method == "flexible" and self.family != "auto"
        fields = self.model_dump(include={"model", "method", "log", "include_stored_tasks"})
        fields["rank"] = int(self.rank[:9]) if self.rank.isdecimal() else self.rank
        fields["params"] = {"family": self.family} if has_family else {}
        return validate(FitRequest, fields | {"dataset": dataset})

    def _apply(self, fields: dict[str, Any], option: str, value: str) -> None:
        adds = isinstance(fields.get(option), list)
        fields[option] = [*fields[option], value] if adds else value


class Choices(FitChoices, ReadOptions):
    """The form that uploads and fits.

    Attributes:
        column: What to do with single columns, as `ignore=NAME` or another of COLUMN_OPTIONS.
        chosen: Whether the form has offered the columns, so that a blank time means none.
        partial: Whether only the start of the file was sent.
    """

    task: list[str] = []
    missing: Missing = "keep"
    dates: bool = True
    column: list[str] = []
    chosen: bool = False
    partial: bool = False

    @classmethod
    def like(cls, dataset: Dataset, fit: FitChoices) -> Self:
        """The choices that read a file as that of the dataset was read."""
        features, column = dataset.features, []
        for notice in dataset.warnings:
            if notice.code == "ignored_columns":
                column += [f"ignore={name}" for name in quoted_names(notice.message)]
        for feature in features:
            if feature.role == "group":
                column.append(f"groups={feature.name}")
            elif feature.exact:
                column.append(f"exact={feature.name}")
            elif any(plain_number(level) is not None for level in feature.levels or ()):
                column.append(f"categorical={feature.name}")
        gaps = {feature.name: feature.na_values for feature in features if not feature.role}
        gaps[dataset.target] = dataset.target_na_values
        formats = [f.date.format for f in features if f.date and f.date.format in ("dmy", "mdy")]
        formats += [f.date.format for f in features if f.date and "%" in f.date.format]
        return cls(
            **dict(fit),
            task=[dataset.task],
            target=dataset.target,
            time=dataset.time,
            **{role: getattr(dataset, role) for role in ROLES},
            positive=dataset.positive,
            wide=dataset.wide,
            absent=dataset.absent,
            date_format=next(iter(formats), None),
            na_values=_gap_codes(gaps),
            column=column,
            chosen=True,
        )

    @property
    def uses(self) -> dict[str, str]:
        """The option for each column that has one."""
        pairs = (item.partition("=") for item in self.column)
        return {name: option for option, _, name in pairs if option in COLUMN_OPTIONS}

    @property
    def carried(self) -> dict[str, str]:
        """The role of each column that is a weight, an exposure or trials."""
        return {getattr(self, role): role for role in ROLES if getattr(self, role)}

    def fields(self) -> list[tuple[str, str]]:
        """The options for reading the file, as form fields."""
        given = self.model_dump(exclude=set(FitChoices.model_fields), exclude_defaults=True)
        lists = {name: v if isinstance(v, list) else [v] for name, v in given.items()}
        return [(name, str(value)) for name, values in lists.items() for value in values]

    def for_file(self, file: Glance) -> Self:
        """With only columns that the file has, and guesses for those that are still needed."""
        places = places_by_name(file.names)
        task = [file.names[place] for item in self.task for place in split_names(item, places)]
        task = list(dict.fromkeys(task))
        if self.wide:
            return self._for_sheet(file, [name for name in task if name not in file.periods])
        # Where periods are most of the columns, the other guesses would be among them.
        is_sheet = 2 * len(file.periods) > len(file.names)
        task = task or (file.sheet_ids if is_sheet else [name for name in [file.task] if name])
        target = self.target if self.target in file.names else file.target
        time = self.time if self.chosen else file.time
        time = time if time in file.names and time not in (*task, target) else None
        free = set(file.names) - {*task, target, time}
        found = {"task": task, "target": target, "time": time, "column": self._for(free, task)}
        return self.model_copy(update=found)

    def _for(self, free: set[str], task: list[str]) -> list[str]:
        """`column`, for the `free` columns. One of the task's can only be a group."""
        uses = self.uses.items()
        return [f"{use}={n}" for n, use in uses if n in free or (use == "groups" and n in task)]

    def _for_sheet(self, file: Glance, task: list[str]) -> Self:
        """In a wide sheet, the time and the target name new columns."""
        task = task or file.sheet_ids
        time, target = make_unique([TIME, VALUE], file.names)
        time = self.time if self.time and self.time not in file.names else time
        target = self.target if self.target and self.target not in file.names else target
        free = set(file.names) - set(task)
        found = {"task": task, "target": target, "time": time, "column": self._for(free, task)}
        return self.model_copy(update=found)

    def options(self, features: Sequence[str] = ()) -> ReadOptions:
        """`features` means "only these", so the caller works it out."""
        fields = self.model_dump(include=set(ReadOptions.model_fields))
        for option in COLUMN_OPTIONS:
            named = (name for name, use in self.uses.items() if use == option)
            fields[option] = [name for name in named if name not in self.carried]
        return validate(ReadOptions, fields | {"features": list(features)})

    def _apply(self, fields: dict[str, Any], option: str, value: str) -> None:
        if option in COLUMN_OPTIONS:
            # A comma may part several names, or be in one. `for_file` keeps those that exist.
            fields["column"] += [f"{option}={name}" for name in {value, *value.split(",")}]
            if value == fields["time"]:
                fields["time"] = None
        else:
            super()._apply(fields, option, value)


def _gap_codes(by_column: dict[str, list[str]]) -> list[str]:
    """The option `na_values` that gives these columns these codes."""
    shared = set.intersection(*map(set, by_column.values()))
    own = [f"{name}:{c}" for name, codes in by_column.items() for c in codes if c not in shared]
    return [*sorted(shared), *own][:100]


@dataclass
class Preview:
    """How far a file could be read with some choices."""

    choices: Choices
    file: Glance | None = None
    table: Table | None = None
    n_tasks: int = 0
    refusal: ServiceError | None = None

    @property
    def offer(self) -> str:
        """The advice to set `wide`, if the file looks so and no refusal has said it."""
        is_said = self.choices.wide or (self.refusal and "`wide=true`" in self.refusal.detail)
        return "" if is_said or not self.file else wide_hint(self.file.names).strip()


@router.post("/ui/preview")
async def preview_file(request: Request, service: Service) -> Response:
    async with files.receive(request, Choices, service.settings) as upload, service.table_slots:
        preview = await asyncio.to_thread(_read, upload.path, upload.options, service.settings)
        return await _show(request, preview)


@router.post("/ui/fit")
async def fit_file(request: Request, service: Service) -> Response:
    async with files.receive(request, Choices, service.settings) as upload, service.table_slots:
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
    id: str, request: Request, service: Service, choices: Annotated[FitChoices, Query()]
) -> Response:
    dataset = await service.db.read(datasets.get, id)
    context = {"dataset": dataset, "choices": choices.remedied(), "refusal": None}
    return await page(request, "dataset.html", 200, **context)


@router.get("/ui/datasets/{id}/again")
async def upload_again(
    id: str, request: Request, service: Service, fit: Annotated[FitChoices, Query()]
) -> Response:
    """The upload form, set as it was for this dataset, and then as the query says."""
    dataset = await service.db.read(datasets.get, id)
    choices = Choices.like(dataset, fit).remedied()
    return await page(request, "again.html", dataset=dataset, choices=choices, changes=fit.remedy)


@router.post("/ui/datasets/{id}")
async def fit_dataset(id: str, request: Request, service: Service) -> Response:
    fields = {name: value for name, value in await form_fields(request) if value}
    choices = validate(FitChoices, fields | {"log": [fields["log"]] if "log" in fields else []})
    try:
        return await _submit(service, choices.request(id))
    except Exception as error:
        refusal, dataset = problems.explain(error), await service.db.read(datasets.get, id)
    context = {"dataset": dataset, "choices": choices, "refusal": refusal}
    return await page(request, "dataset.html", refusal.status, **context)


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
    return await page(request, "preview.html", status, offer=preview.offer, **vars(preview))


async def _store_and_fit(service: Parts, table: Table, name: str, choices: Choices) -> Response:
    """A fit that is refused leaves no dataset behind."""
    db = service.db
    grouped = await asyncio.to_thread(ingest.from_table, table, name)
    wanted = choices.request(grouped.id)
    await db.run(ingest.store, db, grouped, None)
    try:
        return await _submit(service, wanted)
    except Exception:
        with suppress(ServiceError):
            await db.write(datasets.withdraw, grouped.id)
            await db.run(datasets.purge, db)
        raise


async def _submit(service: Parts, wanted: FitRequest) -> Response:
    answer = await service.db.write(admission.submit, wanted, None, service.queue, service.settings)
    return see(f"/v1/jobs/{Job.model_validate_json(answer).id}/report")
