"""What callers send and get for jobs."""

from collections.abc import Mapping
from datetime import datetime
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field, field_validator

from fewfit import Cell, Notice, Rival
from fewfit.features.feature import rarely
from fewfit_service.wire.common import Paging, RequestBody, Seed, Solver, validate
from fewfit_service.wire.datasets import UploadOptions
from fewfit_service.wire.errors import ALIAS, NAME, InvalidError
from fewfit_service.wire.forecasts import After, Ahead, By, FutureRows, TaskIds
from fewfit_service.wire.reading import Dialect, UnknownLevel
from fewfit_service.wire.serving import Explain, Level, Quantiles, TaskColumn, UnknownTask

Status = Literal["queued", "running", "succeeded", "failed", "cancelled"]
UNFINISHED = ("queued", "running")
Kind = Literal["fit", "evaluate", "import", "score"]

Count = Annotated[int, Field(ge=1, le=10**6)]
MAX_URL_LENGTH = 2_000
_PROMOTE = "An alias to move to the new version, unless that is worse than the alias's version."


class _JobRequest(RequestBody):
    dataset: str = Field(pattern=r"^[ -~]{1,100}$", description="A dataset's id.")
    seed: Seed = 0
    intercept: bool = True
    standardize: bool = True
    log: list[str] = Field(
        default=[], description="Positive columns, the target too, to model by their logarithm."
    )


class FitRequest(_JobRequest):
    """Fit the next version of a model."""

    kind: Literal["fit"] = "fit"
    model: str = Field(pattern=f"^{NAME}$", description="The model's name.")
    method: str = Field(default="auto", description="One of GET /v1/methods.")
    rank: Count | Literal["auto"] = "auto"
    params: dict[str, Any] = Field(default={}, description="The method's own parameters.")
    include_stored_tasks: bool = Field(
        default=False, description="Also learn from the rows stored under the model's name."
    )
    # Release 0.1.0's client refuses a job whose request has a new field, so `Job` shows this one.
    promote: str | None = Field(
        default=None, pattern=f"^{ALIAS}$", description=_PROMOTE, exclude_if=lambda _: True
    )

    @field_validator("params")
    @classmethod
    def _storable(cls, params: dict[str, Any]) -> dict[str, Any]:
        for name, value in params.items():
            if isinstance(value, int) and abs(value) >= 2**63:
                raise ValueError(f"{name[:50]} is too large")
        return params


class RefitRequest(RequestBody):
    """Fit a model again, with its stored rows. A field that is left out is as in `like`."""

    kind: Literal["fit"] = "fit"
    like: str = Field(pattern=r"^[ -~]{1,300}$", description="NAME, NAME@VERSION or NAME@ALIAS.")
    promote: str | None = Field(default=None, pattern=f"^{ALIAS}$", description=_PROMOTE)
    include_stored_tasks: bool = True
    model: str | None = None
    dataset: str | None = None
    method: str | None = None
    rank: Count | Literal["auto"] | None = None
    params: dict[str, Any] | None = None
    seed: Seed | None = None
    intercept: bool | None = None
    standardize: bool | None = None
    log: list[str] | None = None


class EvaluationRequest(_JobRequest):
    """Compare methods by the paper's protocol."""

    kind: Literal["evaluate"]
    methods: list[str] | None = Field(default=None, min_length=1, max_length=50)
    ranks: list[Count | Literal["auto"]] | None = Field(default=None, min_length=1, max_length=50)
    shots: list[Count] | None = Field(
        default=None, min_length=1, max_length=50, description="The rows per task to fit on."
    )
    splits: int = Field(default=3, ge=1, le=100)
    solver: Solver | None = Field(default=None, description="By default, each method's own.")


_PARQUET = "A `file://` or `s3://` URL under FEWFIT_DATA_ROOTS, of a Parquet file or a folder"


class ImportRequest(RequestBody, UploadOptions):
    """Make a dataset of Parquet files of any size. The options are those of an upload."""

    kind: Literal["import"]
    source: str = Field(max_length=MAX_URL_LENGTH, description=f"{_PARQUET} of them.")


class ScoreRequest(RequestBody, Dialect):
    """Predict every row of some Parquet files, each for its own task, and write Parquet."""

    kind: Literal["score"]
    model: str = Field(pattern=r"^[ -~]{1,300}$", description="NAME, NAME@VERSION or NAME@ALIAS.")
    source: str = Field(max_length=MAX_URL_LENGTH, description=f"{_PARQUET}: the rows to score.")
    destination: str = Field(
        max_length=MAX_URL_LENGTH, description="A new or empty folder under FEWFIT_DATA_ROOTS."
    )
    context: str | None = Field(
        default=None,
        max_length=MAX_URL_LENGTH,
        description=f"{_PARQUET}: rows with targets, to adapt to first. They are not stored.",
    )
    task: TaskColumn = None
    level: Level = None
    quantiles: Quantiles = Field(None, exclude_if=lambda value: value is None)
    explain: Explain = Field(False, exclude_if=lambda value: not value)
    unknown_task: UnknownTask = "error"
    unknown_level: UnknownLevel = "error"


class ScoreAheadRequest(ScoreRequest):
    """Forecast each task's next steps, or their totals, and write Parquet."""

    source: None = rarely(None, "`ahead` takes its place.")  # type: ignore[assignment]
    ahead: Ahead
    tasks: TaskIds = None
    after: After = None
    future: FutureRows = None
    by: By = None


JobRequest = FitRequest | EvaluationRequest | ImportRequest | ScoreRequest | ScoreAheadRequest


def job_request(fields: Mapping[str, object]) -> JobRequest | RefitRequest:
    """Checked as the kind that it names, so that an error speaks of that kind's fields alone."""
    match fields.get("kind", "fit"):
        case "fit" if "like" in fields:
            return validate(RefitRequest, fields)
        case "fit":
            return validate(FitRequest, fields)
        case "evaluate":
            return validate(EvaluationRequest, fields)
        case "import":
            return validate(ImportRequest, fields)
        case "score" if "ahead" in fields:
            if other := next((name for name in ("source", "explain") if fields.get(name)), None):
                raise InvalidError(
                    "invalid_request", f"Give either `ahead` or `{other}`, not both."
                )
            return validate(ScoreAheadRequest, fields)
        case "score":
            return validate(ScoreRequest, fields)
    raise InvalidError("invalid_request", '`kind` must be "fit", "evaluate", "import" or "score".')


class JobPaging(Paging):
    # Release 0.1.0's client cannot parse the other kinds.
    kind: list[Kind] = Field(
        default=["fit", "evaluate"], description="The kinds of job to list. Repeat it for several."
    )
    status: list[Status] = Field(
        default=[], description="Only jobs with this status. Repeat it for several."
    )
    model: str | None = Field(
        default=None,
        pattern=f"^{NAME}$",
        description="Only jobs that fit or score with the model of this name.",
    )


class Step(BaseModel):
    """A running job's latest report of its progress."""

    progress: float = Field(default=0.0, description="From 0 to 1.")
    stage: str | None = None
    iteration: int | None = None
    loss: float | None = None


class Promotion(BaseModel):
    """What came of a fit's `promote`. Errors are RMSEs on the same rows, which neither learned."""

    promoted: bool | None = rarely(None, "Whether the alias moved to the new version.")
    reason: str | None = rarely(None, "Why it did, or did not.")
    old_version: int | None = rarely(None, "The version that had the alias.")
    new_error: float | None = rarely(None, "The new version's RMSE on the latest rows.")
    old_error: float | None = rarely(None, "The old version's, on the same rows.")
    n_rows: int | None = rarely(None, "How many rows those were.")


class _NewVersion(BaseModel):
    model: str
    version: int


class FitResult(Promotion, _NewVersion):
    pass


class EvaluationResult(BaseModel):
    cells: list[Cell]
    rivals: list[Rival] = Field(default=[], description="What to beat, on the same splits.")


class ImportResult(BaseModel):
    dataset: str


class ScoreResult(BaseModel):
    model: str
    version: int
    destination: str
    n_rows: int
    n_unscored: int = Field(description="Rows that have an `error` in place of a prediction.")
    warnings: list[Notice]


class Failure(BaseModel):
    code: str
    detail: str


class _JobHead(BaseModel):
    id: str
    kind: Kind
    status: Status


class Job(Step, _JobHead):
    attempts: int
    result: FitResult | EvaluationResult | ImportResult | ScoreResult | None
    error: Failure | None
    request: JobRequest
    promote: str | None = rarely(None, "The alias that a fit was asked to move.")
    created_at: datetime
    started_at: datetime | None
    ended_at: datetime | None

    @property
    def step(self) -> Step:
        return Step(**{name: getattr(self, name) for name in Step.model_fields})

    @property
    def ended(self) -> bool:
        return self.status not in UNFINISHED


class MethodInfo(BaseModel):
    name: str
    summary: str
    params: dict[str, Any] = Field(description="The JSON schema of a job's `params`.")
