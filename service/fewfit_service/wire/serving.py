"""What callers send and get to adapt and predict."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field, WithJsonSchema

from fewfit import Notice
from fewfit.pipeline.totals import MAX_QUANTILES
from fewfit_service.wire.common import Paging, RequestBody, Solver
from fewfit_service.wire.reading import Dialect, Shape

# Client generators take `anyOf`, and fail on a list of types.
_ROW_SHAPES = [{"type": "object", "additionalProperties": True}, {"type": "array", "items": {}}]
# Rows, targets and ids are checked by the encoder, which can name the row and the column.
Rows = Annotated[
    list[Any],
    Field(description="Each an object keyed by feature name, or an array in `features` order."),
    WithJsonSchema({"type": "array", "items": {"anyOf": _ROW_SHAPES}}),
]
Targets = Annotated[list[Any], WithJsonSchema({"type": "array", "items": {"type": "number"}})]
TaskId = str | int | float
Quantiles = Annotated[
    list[Annotated[float, Field(gt=0, lt=1)]] | None,
    Field(max_length=MAX_QUANTILES, description="Add these quantiles, such as [0.1, 0.95]."),
]
WithTotal = Annotated[
    bool, Field(description="Add the sum of the rows, with its own interval and quantiles.")
]
Explain = Annotated[bool, Field(description="Add each row's contributions.")]
Contributions = Annotated[
    list[dict[str, float]] | None,
    Field(description="For each row, what adds up to it: `typical`, `task` and each feature."),
]
Level = Annotated[
    float | None, Field(gt=0, lt=1, description="Add prediction intervals of this coverage.")
]
UnknownLevel = Annotated[
    Literal["error", "average"],
    Field(description="For a level that training never saw: refuse, or use training's mix."),
]
UnknownTask = Annotated[
    Literal["error", "population"],
    Field(description="For a task with no rows: refuse, or give the population's prediction."),
]
TaskColumn = Annotated[
    list[str] | str | None,
    Field(description="The column of task ids, or several; `task` or the training table's own."),
]
Overwrite = Annotated[
    bool, Field(description="Append, but let a row replace its task's rows at the same time.")
]
TableFormat = Literal["csv", "parquet"]
Format = Annotated[
    TableFormat | None, Field(description="Of the answer. CSV, unless `Accept` asks for Parquet.")
]


class AdaptRequest(RequestBody):
    x: Rows
    y: Targets
    solver: Solver | None = Field(
        default=None, description="`posterior` by default; on an append, the task's own."
    )
    task: TaskId | None = Field(default=None, description="Store the rows under this id.")
    append: bool = Field(default=False, description="Add to the task's rows, not replace them.")
    overwrite: Overwrite = False
    query: Rows | None = None
    level: Level = None
    quantiles: Quantiles = None
    total: WithTotal = False
    explain: Explain = False
    unknown_level: UnknownLevel = "error"


class PredictRequest(RequestBody):
    x: Rows
    task: TaskId | list[TaskId] | None = Field(
        default=None, description="One id, or one for each row. Without it, the population."
    )
    level: Level = None
    quantiles: Quantiles = None
    total: WithTotal = False
    explain: Explain = False
    unknown_task: UnknownTask = "error"
    unknown_level: UnknownLevel = "error"
    min_revision: int | None = Field(
        default=None, ge=0, description="The `revision` that adapt returned, to be sure to see it."
    )


class Total(BaseModel):
    """The sum of the rows. Errors that they share count as shared."""

    prediction: float
    lower: float | None = None
    upper: float | None = None
    quantiles: list[float] | None = None


class Predictions(BaseModel):
    model: str
    version: int
    predictions: list[float]
    lower: list[float] | None = None
    upper: list[float] | None = None
    quantiles: list[list[float]] | None = Field(default=None, description="A list for each row.")
    total: Total | None = None
    contributions: Contributions = None
    warnings: list[Notice] = Field(default=[], description="Left out when there are none.")


class Adaptation(BaseModel):
    model: str
    version: int
    solver: Solver
    n_rows: int
    weights: list[float] = Field(description="The task's coordinates in the subspace.")
    intercept: float
    coefficients: dict[str, float] = Field(description="By encoded column, in your units.")
    task: str | None = None
    revision: int | None = Field(default=None, description="Rises with each change to the task.")
    predictions: list[float] | None = None
    lower: list[float] | None = None
    upper: list[float] | None = None
    quantiles: list[list[float]] | None = Field(default=None, description="A list for each row.")
    total: Total | None = None
    contributions: Contributions = None
    warnings: list[Notice]


class TableAdaptation(BaseModel):
    """What a file of many tasks stored."""

    model: str
    version: int
    n_tasks: int
    n_rows: int
    warnings: list[Notice]


class TaskDetail(Adaptation):
    id: str


class TaskSummary(BaseModel):
    id: str
    revision: int = Field(description="0 for a task of the training table that was never changed.")
    solver: Solver
    training_rows: int
    stored_rows: int


class RowPaging(Paging):
    task: str = Field(description="The task's id.")


class TaskRow(BaseModel):
    x: dict[str, Any] = Field(description="By column.")
    y: float | str
    stored: bool = Field(description="Whether it was sent through adapt, and not in training.")


class AdaptTableOptions(Shape, Dialect):
    task: TaskColumn = None
    append: bool = Field(default=False, description="Add to each task's rows, not replace them.")
    overwrite: Overwrite = False
    solver: Solver | None = Field(
        default=None, description="`posterior` by default; on an append, each task's own."
    )
    unknown_level: UnknownLevel = "error"


class ScoreOptions(Dialect):
    task: TaskColumn = None
    task_id: str | None = Field(default=None, description="Score every row for this one task.")
    keep_dialect: bool = Field(
        default=False,
        description="Write a CSV with the file's own delimiter, decimal mark and encoding.",
    )
    level: Level = None
    quantiles: Quantiles = None
    total: WithTotal = False
    explain: Explain = False
    unknown_task: UnknownTask = "error"
    unknown_level: UnknownLevel = "error"
    format: Format = None
