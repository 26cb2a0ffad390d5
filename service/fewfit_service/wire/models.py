"""What callers send and get for models."""

from datetime import datetime
from typing import Any

from pydantic import BaseModel, Field

from fewfit import Diagnostics, ModelSummary, Notice, Subspace
from fewfit.features.feature import rarely
from fewfit_service.wire.common import RequestBody
from fewfit_service.wire.reading import Feature, TableRoles


class Fitted(TableRoles):
    """What a fit made, and how. It never changes."""

    method: str
    rank: int
    features: list[Feature] = Field(description="In the order that rows given as arrays follow.")
    task: str = Field(description="The training table's column of task ids.")
    target: str
    params: dict[str, Any]
    seed: int
    intercept: bool
    standardize: bool
    log: list[str]
    include_stored_tasks: bool
    n_tasks: int
    n_rows: int
    converged: bool
    warnings: list[Notice] = Field(description="The fit's own, and then those of its dataset.")
    diagnostics: Diagnostics


class Version(BaseModel):
    name: str
    version: int
    dataset: str
    job: str
    aliases: list[str]
    created_at: datetime


class ModelVersion(Fitted, Version):
    """One fit of a model, with its lineage and diagnostics."""


class ModelSubspace(Subspace):
    model: str
    version: int
    columns: list[str] = Field(description="The encoded columns, after `(intercept)` if any.")
    log: list[str] = Field(description="Columns whose logarithm the model takes first.")


_RMSE = "The root mean square error, in the target's units."
_BIAS = "The mean of the prediction less the target: above 0, predictions were too high."
_LAST_VALUE = "With a `time`, the RMSE of predicting each task's last value."


class Errors(BaseModel):
    n_rows: int
    rmse: float | None = rarely(None, _RMSE)
    bias: float | None = rarely(None, _BIAS)
    last_value: float | None = rarely(None, _LAST_VALUE)


class PeriodErrors(Errors):
    time: str | int | float


class TaskErrors(Errors):
    task: str


class VersionSummary(ModelSummary):
    model: str
    version: int


class Monitor(BaseModel):
    """How well a version predicted the latest appended rows, each before it was learned."""

    model: str
    version: int
    n_rows: int = Field(description="How many rows these figures rest on; at most 200.")
    error: float | None = Field(description="The root of the mean deviance: for numbers, the RMSE.")
    expected_error: float | None = Field(
        description="What the diagnostics promise for tasks with as many rows as these had."
    )
    coverage: float | None = Field(description="The share of rows inside their intervals.")
    level: float = Field(description="The level of those intervals.")
    stale: bool = Field(description="Whether the errors have grown by more than chance explains.")
    advice: str | None = Field(description="If it is stale: why, and what to do.")
    note: str | None = rarely(None, "Set while there are too few rows to judge.")
    rmse: float | None = rarely(None, _RMSE)
    bias: float | None = rarely(None, _BIAS)
    last_value: float | None = rarely(None, _LAST_VALUE)
    by_time: list[PeriodErrors] = Field(
        default=[], description="With a `time`: the latest 60 periods, the oldest first."
    )
    worst_tasks: list[TaskErrors] = Field(
        default=[], description="The 10 with the largest RMSE. A read key gets none."
    )


class Comparison(BaseModel):
    """Two versions on the same appended rows, which neither was fitted on."""

    model: str
    versions: list[int]
    n_rows: int
    errors: list[float] = Field(description="Each version's RMSE. Empty if `n_rows` is 0.")
    better: int | None = Field(description="The version that errs less, by more than chance.")


class AliasRequest(RequestBody):
    version: int = Field(ge=1, lt=10**9)


class Alias(BaseModel):
    name: str
    alias: str
    version: int
