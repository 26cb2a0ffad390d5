"""Trying a new task on a few typed rows, and scoring a file."""

import asyncio
import csv
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from fastapi import Request, Response

from fewfit import InputError, Notice
from fewfit.features import Feature
from fewfit.features.spelling import plain_number, spell
from fewfit.pipeline.ranges import RowCount, Tally, capped_notices
from fewfit_service.api import files, problems
from fewfit_service.api.context import Service
from fewfit_service.models import store as models
from fewfit_service.models.served import Predicted, Served
from fewfit_service.pages.charts import Axis, round_axis
from fewfit_service.pages.phrases import of_typed_cell
from fewfit_service.pages.rendering import form_fields, page, page_router
from fewfit_service.pages.reports import explanation_of
from fewfit_service.reading.queries import read_rows
from fewfit_service.serving.adapting import Encoded
from fewfit_service.settings import Settings
from fewfit_service.wire.errors import InvalidError, ServiceError
from fewfit_service.wire.models import ModelVersion
from fewfit_service.wire.reading import Dialect
from fewfit_service.wire.serving import AdaptRequest

router = page_router()

LEVEL = 0.9
FIRST_ROWS, MAX_ROWS, MAX_FEATURES = 3, 20, 60


@dataclass
class Typed:
    """The cells of the form. A `known` row ends with its target, which `query` lacks."""

    known: list[list[str]]
    query: list[str]

    @classmethod
    def blank(cls, model: ModelVersion) -> "Typed":
        width = len(model.features)
        return cls([[""] * (width + 1) for _ in range(FIRST_ROWS)], [""] * width)

    @classmethod
    def read(cls, model: ModelVersion, fields: list[tuple[str, str]]) -> "Typed":
        known, query = ([v.strip() for k, v in fields if k == key] for key in ("known", "query"))
        width = len(model.features) + 1
        if len(query) != width - 1 or len(known) % width or len(known) > MAX_ROWS * width:
            raise InvalidError("invalid_form", "The form does not suit this model. Open it anew.")
        rows = [known[start : start + width] for start in range(0, len(known), width)]
        return cls(rows, query)

    def sent(self, model: ModelVersion) -> dict[str, dict[str, str]]:
        """The cells of each row that `request` sends, by the row's name in the form."""
        rows = {f"row {number}": row for number, row in enumerate(self.known, 1) if any(row)}
        rows["the row to predict"] = [*self.query, ""]
        names = [*(feature.name for feature in model.features), model.target]
        return {place: dict(zip(names, row, strict=True)) for place, row in rows.items()}

    def request(self, model: ModelVersion, settings: Settings, scratch: Path) -> AdaptRequest:
        """Blank rows go last in the form too, so that a refusal's row number is the form's."""
        self.known.sort(key=lambda row: not any(row))
        rows = [*(row for row in self.known if any(row)), [*self.query, ""]]
        target = Feature(name=model.target, type="categorical" if model.positive else "numeric")
        columns = [
            _as_in_a_file(list(cells), feature, settings, scratch)
            for feature, *cells in zip([*model.features, target], *rows, strict=True)
        ]
        x = [[column[row] or None for column in columns[:-1]] for row in range(len(rows))]
        return AdaptRequest(x=x[:-1], y=columns[-1][:-1], query=x[-1:], level=LEVEL)


class Estimate(NamedTuple):
    prediction: float
    lower: float
    upper: float

    @classmethod
    def of(cls, found: Predicted) -> "Estimate":
        return cls(*(float(found.values[name][0]) for name in ("predictions", "lower", "upper")))


@dataclass(frozen=True)
class Answer:
    """The row's prediction from the task's `own` rows, and for a task that has none."""

    n_rows: int
    own: Estimate
    population: Estimate
    warnings: list[Notice]

    @property
    def axis(self) -> Axis:
        return round_axis(min(*self.own, *self.population), max(*self.own, *self.population))


def _as_in_a_file(
    cells: list[str], feature: Feature, settings: Settings, scratch: Path
) -> list[str]:
    """A column's numbers or dates in their plain form, read as a file's are: 1,130 or 23/03/2026.

    Cells that cannot be read come back unchanged, so that `adapt` names the one at fault.
    """
    filled = [cell for cell in cells if cell]
    is_plain = not feature.date and all(plain_number(cell) is not None for cell in filled)
    if feature.type == "categorical" or is_plain or not filled:
        return cells
    path = scratch / "typed.csv"
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, delimiter="\t").writerows([cell] for cell in (feature.name, *filled))
    # The pages write 1,130 for 1130, so that is the reading if the cells do not settle it.
    for dialect in (Dialect(delimiter="tab"), Dialect(delimiter="tab", decimal=".")):
        with suppress(ServiceError):
            rows, _ = read_rows(path, dialect, [feature], None, settings, scratch, task_column="")
            if len(rows) == len(filled):
                values = iter(row[feature.name] for row in rows)
                return [spell(next(values)) if cell else "" for cell in cells]
    return cells


@router.get("/ui/models/{ref}/try")
async def try_page(ref: str, request: Request, service: Service, example: bool = False) -> Response:
    model = await service.db.read(models.get, ref)
    rows = (await explanation_of(service, model)).example if example else []
    typed = Typed(rows[:-1], rows[-1][:-1]) if rows else Typed.blank(model)
    return await _show(request, model, typed, actual=rows[-1][-1] if rows else None)


@router.post("/ui/models/{ref}/try")
async def try_task(ref: str, request: Request, service: Service) -> Response:
    """Stores nothing."""
    model, fields = await service.db.read(models.get, ref), await form_fields(request)
    typed = Typed.read(model, fields)
    actual = None
    if ("example", "true") in fields and (rows := (await explanation_of(service, model)).example):
        actual = rows[-1][-1] if typed.query == rows[-1][:-1] else None
    if ("more", "row") in fields:
        typed.known = [*typed.known, Typed.blank(model).known[0]][:MAX_ROWS]
        return await _show(request, model, typed, actual=actual)
    try:
        async with files.scratch_folder(request) as scratch:
            wanted = await asyncio.to_thread(typed.request, model, service.settings, scratch)
        served = await service.catalog.version(f"{model.name}@{model.version}")
        answer = await asyncio.to_thread(_predict, served, wanted, len(typed.known))
    except (ServiceError, InputError) as error:
        return await _show(request, model, typed, problems.explain(error), actual=actual)
    return await _show(request, model, typed, actual=actual, answer=answer)


@router.get("/ui/models/{ref}/score")
async def score_page(ref: str, request: Request, service: Service) -> Response:
    """Its form goes to `predict/table`."""
    return await page(request, "score.html", model=await service.db.read(models.get, ref))


def _predict(served: Served, wanted: AdaptRequest, place: int) -> Answer:
    """As `adapt` would, but the query's warnings call it by its `place` in the form, from 0."""
    pipeline, model = served.pipeline, served.pipeline.model
    # Encoded with the known rows, so that a refusal counts it as the row after them.
    query = served.encode([*wanted.x, *(wanted.query or ())], "error")[-1:]
    known = Encoded.of(served, wanted.model_copy(update={"query": None}))
    task, unseen = model.adapt(known.x, known.y), model.adapt(known.x[:0], known.y[:0])
    own, population = (served.forecast(adapted, query, LEVEL) for adapted in (task, unseen))
    warnings = [*pipeline.notices(task, known.y), *known.warnings]
    if pipeline.ranges:
        (tally := Tally(pipeline.ranges)).add(query, np.array([place]))
        warnings += tally.notices()
    warnings += capped_notices(RowCount.of(own.capped + place))
    return Answer(task.n_rows, Estimate.of(own), Estimate.of(population), warnings)


async def _show(
    request: Request,
    model: ModelVersion,
    typed: Typed,
    refusal: ServiceError | None = None,
    *,
    actual: str | None = None,
    answer: Answer | None = None,
) -> Response:
    context: dict[str, Any] = {"answer": answer, "actual": actual, "level": LEVEL}
    context["refusal"] = refusal and of_typed_cell(refusal, typed.sent(model))
    context |= {"max_rows": MAX_ROWS, "too_wide": len(model.features) > MAX_FEATURES}
    status = refusal.status if refusal else 200
    return await page(request, "try.html", status, model=model, typed=typed, **context)
