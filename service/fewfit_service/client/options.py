"""The keyword arguments of the client's methods. Each method's docstring explains its own."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypedDict

from fewfit_service.client.payloads import RowsLike
from fewfit_service.wire.common import Solver


class Dialect(TypedDict, total=False):
    delimiter: str | None
    decimal: str | None
    encoding: str | None
    sheet: str | None
    date_format: str | None
    na_values: Sequence[str | float] | str | float | None


class Shape(TypedDict, total=False):
    wide: bool | None
    absent: Literal["skip", "zero"] | None


class Upload(Shape, Dialect, total=False):
    task: str | Sequence[str] | None
    target: str | None
    name: str | None
    features: Sequence[str] | None
    ignore: Sequence[str] | None
    categorical: Sequence[str] | None
    exact: Sequence[str] | None
    missing: Literal["drop", "keep", "error"] | None
    dates: bool | None
    time: str | None
    groups: Sequence[str] | None
    weight: str | None
    exposure: str | None
    trials: str | None
    positive: str | None


class Simulate(TypedDict, total=False):
    features: int
    rank: int
    noise: float
    seed: int
    name: str


class Job(TypedDict, total=False):
    seed: int
    intercept: bool
    standardize: bool
    log: Sequence[str]


class Fit(Job, total=False):
    method: str
    rank: int | Literal["auto"]
    params: Mapping[str, Any]
    include_stored_tasks: bool
    promote: str | None


class Refit(Fit, total=False):
    model: str
    dataset: str


class Evaluate(Job, total=False):
    methods: Sequence[str] | None
    ranks: Sequence[int | Literal["auto"]] | None
    shots: Sequence[int] | None
    splits: int
    solver: Solver | None


class Forecast(TypedDict, total=False):
    level: float | None
    quantiles: Sequence[float] | None
    explain: bool
    unknown_level: Literal["error", "average"]


class Adapt(Forecast, total=False):
    task: str | int | None
    append: bool
    overwrite: bool
    solver: Solver | None
    query: RowsLike | None
    total: bool


class AdaptTable(Shape, Dialect, total=False):
    task: str | Sequence[str] | None
    append: bool
    overwrite: bool
    solver: Solver | None
    unknown_level: Literal["error", "average"]


class Predict(Forecast, total=False):
    task: Any  # one id, or a sequence, array or series with one for each row
    unknown_task: Literal["error", "population"]
    min_revision: int | None
    total: bool


class PredictTable(Forecast, Dialect, total=False):
    task: str | Sequence[str] | None
    task_id: str | None
    total: bool
    unknown_task: Literal["error", "population"]
    format: Literal["csv", "parquet"]


class Steps(TypedDict, total=False):
    tasks: Any  # a sequence, array or series of ids
    after: Any  # a date, its text, or a number
    future: RowsLike | None
    by: Sequence[str] | None


class ForecastSteps(Steps, total=False):
    level: float | None
    quantiles: Sequence[float] | None
    unknown_level: Literal["error", "average"]


class Score(Forecast, Steps, total=False):
    ahead: int | None
    context: str | None
    task: str | Sequence[str] | None
    unknown_task: Literal["error", "population"]
    decimal: str | None
    date_format: str | None
    na_values: Sequence[str | float] | str | float | None
