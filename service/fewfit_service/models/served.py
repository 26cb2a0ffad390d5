"""A model version, loaded and ready to answer."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import sqlalchemy as sa

import fewfit
from fewfit.arrays import Floats, Ints
from fewfit.features import UnknownLevel
from fewfit.features.spelling import fold
from fewfit.model import Predictive
from fewfit.model.batches import StackedTasks, TaskBatches
from fewfit.pipeline.ranges import RowCount, capped_notices
from fewfit.validation.scores import HeldOut
from fewfit_service.models import store as models
from fewfit_service.storage import db
from fewfit_service.storage.schema import datasets, versions
from fewfit_service.wire.errors import ServiceError
from fewfit_service.wire.models import Fitted, ModelSubspace

# A few bytes of JSON can stand for hundreds of levels or gaps, so a body's size is no bound.
MAX_REQUEST_CELLS = 1 << 25
# Rough costs of a call into the library, of a row, and of a multiplication.
CALL_SECONDS, ROW_SECONDS, PRODUCT_SECONDS = 5e-5, 5e-6, 2e-10
FLEXIBLE_ROW_SECONDS = 4e-5  # a row also goes through the trees


class Predicted(NamedTuple):
    """`predictions`, any `lower` and `upper`, and any quantiles such as `q0.9`."""

    values: dict[str, Floats]
    capped: Ints = np.empty(0, dtype=np.int64)  # the rows whose predictions are capped

    @property
    def warnings(self) -> list[fewfit.Notice]:
        return capped_notices(RowCount.of(self.capped)) if len(self.capped) else []


@dataclass(frozen=True, eq=False)
class Served:
    name: str
    version: int
    job: str  # names the version even after its database is restored or made anew
    dataset: str
    pipeline: fewfit.Pipeline
    task_column: str = "task"  # of the training table; several are joined by "/"
    uploaded_at: float = 0.0  # when that table was, in seconds since 1970
    held_out: Sequence[HeldOut] = ()  # the errors that the diagnostics promise
    # The model as it was stored. Exports hold these, so the release that fitted it can read them.
    arrays: Mapping[str, Any] | None = None

    @classmethod
    def load(cls, conn: sa.Connection, ref: str) -> "Served":
        row = models.find(conn, ref, sa.select(versions))
        table = conn.execute(sa.select(datasets.c.info).filter_by(id=row.dataset)).scalar_one()
        arrays = db.unpack_arrays(row.arrays)
        return cls(
            *(row.name, row.version, row.job, row.dataset),
            fewfit.Pipeline.from_saved(row.encoder, arrays),
            task_column=table["task"],
            uploaded_at=datetime.fromisoformat(table["created_at"]).timestamp(),
            held_out=Fitted.model_validate(row.info).diagnostics.held_out,
            arrays=arrays,
        )

    @cached_property
    def width(self) -> int:
        """The number of encoded columns, the carried ones included."""
        return self.pipeline.encoder.width

    @cached_property
    def time_column(self) -> int | None:
        """The encoded column of the model's `time`, if it has one."""
        return self.pipeline.encoder.roles.time

    @cached_property
    def task_keys(self) -> frozenset[str]:
        """The keys under which a caller might put a task's id inside a row."""
        features = set(map(fold, self.feature_names))
        names = {"task", self.task_column, *self.task_column.split("/")}
        names = {name for name in names if fold(name) not in features}
        cases = (str, str.lower, str.upper, str.capitalize)
        return frozenset(case(name) for name in names for case in cases)

    @cached_property
    def feature_names(self) -> frozenset[str]:
        return frozenset(feature.name for feature in self.pipeline.encoder.features)

    @cached_property
    def optional(self) -> frozenset[str]:
        """The features that a row may leave out."""
        return frozenset(f.name for f in self.pipeline.encoder.features if f.optional)

    def seconds_to_predict(self, n_rows: int, solved_rows: int = 0) -> float:
        """A rough guess, for `offload`. An interval solves for the task's rows, so give those."""
        size = min(solved_rows, self.width + 2)
        products = self.width * (n_rows * (100 + size) + size * size)
        row_seconds = FLEXIBLE_ROW_SECONDS if self.pipeline.model.flexible else ROW_SECONDS
        return CALL_SECONDS + n_rows * row_seconds + products * PRODUCT_SECONDS

    def seconds_to_adapt(self, n_rows: int) -> float:
        return 3 * self.seconds_to_predict(n_rows, n_rows)

    def encode(self, rows: Sequence[object], unknown_level: UnknownLevel) -> Floats:
        """The (n, d) matrix of a request's rows."""
        encoder, width = self.pipeline.row_encoder, self.width
        if len(rows) * width > MAX_REQUEST_CELLS:
            detail = (
                f"{len(rows):,} rows of {width:,} encoded columns are too many for one request. "
                f"Send at most {MAX_REQUEST_CELLS // width:,} at a time, or use predict/table."
            )
            raise ServiceError(413, "too_large", detail)
        return encoder.encode(rows, unknown_level)

    def forecast(self, task: fewfit.AdaptedTask, x: Floats, level: float | None) -> Predicted:
        """For rows x (n, d) of one task."""
        if self._has_ceiling:
            return self._summarised(task.predictive(x), level)
        if level is None:
            return Predicted(self._decoded(task.predict(x)))
        return Predicted(self._decoded(*task.predict_with_interval(x, level)))

    def forecast_many(
        self,
        tasks: TaskBatches,
        x: Floats,
        owner: Ints,
        level: float | None,
        quantiles: Sequence[float] = (),
    ) -> Predicted:
        """`forecast` for the rows of several tasks. `owner` (n,) has the number of each one's."""
        if level is None and not (self._has_ceiling or quantiles):
            return Predicted(self._decoded(tasks.predict(x, owner)))
        found, decode = tasks.predictive(x, owner), self.pipeline.target.decode
        predicted = self._summarised(found, level)
        predicted.values.update({f"q{q}": decode(found.quantile(q)) for q in quantiles})
        return predicted

    @cached_property
    def _has_ceiling(self) -> bool:
        return self.pipeline.model.latent.transform.has_ceiling

    def _summarised(self, found: Predictive, level: float | None) -> Predicted:
        bounds = () if level is None else found.interval(level)
        return Predicted(self._decoded(found.mean, *bounds), found.capped.nonzero()[0])

    def _decoded(self, mean: Floats, *bounds: Floats) -> dict[str, Floats]:
        found = {"predictions": self.pipeline.target.decode(mean)}
        if bounds:
            found["lower"], found["upper"] = self.pipeline.target.decode_interval(*bounds)
        return found

    def stack(self, tasks: Sequence[fewfit.AdaptedTask]) -> StackedTasks:
        return StackedTasks(self.pipeline.model.latent, tasks)

    def describe(self, task: fewfit.AdaptedTask) -> dict[str, Any]:
        """The fields of an `Adaptation` that tell of the task itself."""
        return {
            "model": self.name,
            "version": self.version,
            "solver": task.solver,
            "n_rows": task.n_rows,
            "weights": task.weights.tolist(),
            "intercept": float(task.intercept),
            "coefficients": fewfit.AdaptedPipeline(self.pipeline, task).coefficients,
        }

    def subspace(self) -> ModelSubspace:
        encoder, model = self.pipeline.encoder, self.pipeline.model
        return ModelSubspace(
            **dict(model.subspace()),
            model=self.name,
            version=self.version,
            columns=["(intercept)"] * model.has_intercept + encoder.columns,
            log=list(encoder.log),
        )
