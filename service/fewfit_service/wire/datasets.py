"""What callers send and get for datasets."""

from datetime import datetime
from typing import Any

from pydantic import BaseModel, Field

from fewfit import Notice
from fewfit.features.feature import rarely
from fewfit_service.wire.common import RequestBody, Seed
from fewfit_service.wire.reading import Feature, ReadOptions, TableRoles

MAX_NAME_LENGTH = 200


class UploadOptions(ReadOptions):
    name: str | None = Field(
        default=None, max_length=MAX_NAME_LENGTH, description="A label; by default the file's name."
    )


class SimulateRequest(RequestBody):
    """The paper's simulation: y = x·θ + noise, with every θ in one random subspace."""

    tasks: int = Field(ge=1, le=10**8, description="How many tasks.")
    rows: int = Field(ge=1, le=10**8, description="How many rows each task has.")
    features: int = Field(
        default=100, ge=1, le=10**6, description="How many features each row has."
    )
    rank: int = Field(
        default=5, ge=1, le=10**6, description="How many directions the tasks' coefficients share."
    )
    noise: float = Field(
        default=1.0, ge=0, le=1e9, description="The standard deviation of the noise in the target."
    )
    seed: Seed = 0
    name: str = Field(default="simulated", min_length=1, max_length=MAX_NAME_LENGTH)


class RowsPerTask(BaseModel):
    min: int
    median: float
    max: int


class Dataset(TableRoles):
    id: str
    name: str
    n_tasks: int
    n_rows: int
    task: str = Field(
        description="The column that names each row's task, or several joined by `/`."
    )
    target: str
    features: list[Feature]
    rows_per_task: RowsPerTask
    warnings: list[Notice] = Field(description="Each row or column left out, and each guess.")
    simulation: SimulateRequest | None = None
    source: str | None = rarely(None, "For an imported dataset, the URL that it was read from.")
    options: dict[str, Any] | None = rarely(None, "The upload's options that were not defaults.")
    created_at: datetime

    @property
    def width(self) -> int:
        """The number of columns once the features are encoded."""
        return sum(feature.width for feature in self.features)
