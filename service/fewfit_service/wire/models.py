"""What callers send and get for models."""

from datetime import datetime
from typing import Any

from pydantic import BaseModel, Field

from fewfit import Diagnostics, Notice, Subspace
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


class AliasRequest(RequestBody):
    version: int = Field(ge=1, lt=10**9)


class Alias(BaseModel):
    name: str
    alias: str
    version: int
