"""What callers send and get to forecast."""

from typing import Annotated, Any

from pydantic import BaseModel, Field, WithJsonSchema

from fewfit import Notice
from fewfit.pipeline.planning import MAX_AHEAD
from fewfit_service.wire.common import RequestBody
from fewfit_service.wire.serving import Level, Quantiles, TableFormat, TaskId, UnknownLevel

Ahead = Annotated[int, Field(ge=1, le=MAX_AHEAD, description="How many of the table's own steps.")]
TaskIds = Annotated[list[TaskId] | None, Field(description="By default, all of them.")]
Time = str | int | float
After = Annotated[
    Time | None, Field(description="The time that the steps follow; by default each task's last.")
]
By = Annotated[
    list[str] | None,
    Field(
        max_length=20,
        description="Sum the rows, keeping these apart: `task`, `time`, and columns that are "
        "constant in a task. `[]` gives the grand total.",
    ),
]
FutureRows = Annotated[
    Annotated[
        list[Any],
        WithJsonSchema(
            {"type": "array", "items": {"type": "object", "additionalProperties": True}}
        ),
    ]
    | None,
    Field(
        description="What is known: rows with the time, some features, and `task`. A row without "
        "`task` holds for every task."
    ),
]


class ForecastRequest(RequestBody):
    ahead: Ahead
    tasks: TaskIds = None
    after: After = None
    future: FutureRows = None
    by: By = None
    level: Level = None
    quantiles: Quantiles = None
    unknown_level: UnknownLevel = "error"
    format: TableFormat | None = Field(
        default=None, description="Answer with a file, as `Accept` can ask too. By default, JSON."
    )


class ForecastRow(BaseModel):
    """A key that does not apply is left out."""

    task: str | None = None
    time: Time | None = None
    group: dict[str, Any] | None = Field(default=None, description="The other columns of `by`.")
    prediction: float
    lower: float | None = None
    upper: float | None = None
    quantiles: list[float] | None = None


class Forecasts(BaseModel):
    model: str
    version: int
    rows: list[ForecastRow]
    warnings: list[Notice]
