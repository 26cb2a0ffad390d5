"""Forecasts of a version's tasks, as the database has them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import polars as pl
import sqlalchemy as sa

from fewfit import InputError
from fewfit.features import Feature
from fewfit.pipeline.forecast import Forecast, Forecaster
from fewfit.pipeline.known import TaskRows
from fewfit.pipeline.planning import Request, labels_in
from fewfit.pipeline.totals import Bounds
from fewfit_service.models import store as models
from fewfit_service.models.served import Served
from fewfit_service.reading.export import write_table
from fewfit_service.serialising import to_json
from fewfit_service.storage.db import Database
from fewfit_service.tasks import merging, store
from fewfit_service.tasks import state as task_state
from fewfit_service.wire.errors import ServiceError
from fewfit_service.wire.forecasts import ForecastRequest
from fewfit_service.wire.jobs import ScoreAheadRequest
from fewfit_service.wire.serving import TableFormat

# One request forecasts at most MAX_ROWS rows, before any are summed. An answer in JSON has at most
# MAX_JSON_ROWS, and any answer at most MAX_NUMBERS numbers.
MAX_ROWS, MAX_JSON_ROWS, MAX_NUMBERS = 1_000_000, 200_000, 10_000_000


@dataclass(frozen=True)
class VersionTasks:
    """The `TaskSource` of a version: its training tasks and the stored ones."""

    conn: sa.Connection
    served: Served

    @property
    def task_column(self) -> str:
        return self.served.task_column

    def ids(self) -> Sequence[str]:
        return store.all_ids(self.conn, self.served.name, self.served.dataset)

    def find(self, ids: Sequence[str]) -> Mapping[str, str]:
        named = [id_ for id_ in ids if id_.isprintable()]  # no task has another kind of id
        found = merging.find(self.conn, self.served.name, self.served.dataset, named)
        return {id_: place.head.task for id_, place in found.items() if place.exists}

    def rows(self, ids: Sequence[str]) -> Iterator[tuple[str, TaskRows]]:
        for some in self._located(ids):
            for head, rows in task_state.rows_of(self.conn, self.served, some):
                if isinstance(rows, ServiceError):
                    raise rows
                yield head.task, TaskRows(rows[:, :-1], rows[:, -1], head.solver)

    def labels(self, group: Feature, ids: Sequence[str]) -> list[str]:
        found: set[str] = set()
        for some in self._located(ids):
            training = merging.training_rows(self.conn, self.served.dataset, some)[0]
            batches = task_state.batches_of(self.conn, self.served, some).values()
            stored = [row for own in batches for batch in own for row in batch.x]
            found.update(
                labels_in(stored, group), [] if training is None else labels_in(training, group)
            )
        return sorted(found)

    def _located(self, ids: Sequence[str]) -> Iterator[list[merging.Located]]:
        """As many tasks at a time as fit in memory."""
        for some in store.in_slices(ids):
            places = merging.locate(self.conn, self.served.name, self.served.dataset, some)
            yield from merging.in_groups(places.values(), self.served.width)


def as_request(asked: ForecastRequest | ScoreAheadRequest) -> Request:
    steps = asked.ahead, asked.tasks, asked.after, asked.future, asked.by
    return Request(*steps, Bounds.of(asked.level, asked.quantiles), asked.unknown_level)


def forecast(db: Database, served: Served, request: ForecastRequest, *, as_file: bool) -> Forecast:
    """The tasks are read in one transaction, so the totals are of one moment."""
    with db.reading() as conn:
        models.check_exists(conn, served.name, served.version)
        source = VersionTasks(conn, served)
        try:
            forecaster, ids = Forecaster.plan(served.pipeline, source, as_request(request))
        except InputError as error:
            if error.code == "task_not_found":
                raise ServiceError(404, error.code, str(error)) from None
            raise
        _check_size(forecaster, as_file)
        return forecaster.run(source, ids)


def _check_size(forecaster: Forecaster, as_file: bool) -> None:
    most, advice = MAX_ROWS, "Ask for fewer tasks or steps, or use a score job with `ahead`."
    if {"task", "time"} <= set(forecaster.by):
        most = min(most, MAX_NUMBERS // len(forecaster.bounds.names))
        if not as_file and most > MAX_JSON_ROWS:
            most, advice = MAX_JSON_ROWS, "Ask for fewer tasks or steps, or for a `format`."
    if forecaster.n_rows > most:
        detail = (
            f"{forecaster.n_tasks:,} tasks and {forecaster.ahead:,} steps make "
            f"{forecaster.n_rows:,} rows, and the limit is {most:,}. {advice}"
        )
        raise ServiceError(413, "too_large", detail)


def as_json(served: Served, found: Forecast) -> bytes:
    """As `Forecasts`."""
    about = {"model": served.name, "version": served.version}
    return to_json(about | {"rows": found.rows, "warnings": found.warnings})


def as_frame(found: Forecast) -> pl.DataFrame:
    """A column of whole numbers and fractions holds floats."""
    return pl.DataFrame(found.columns, strict=False)


def write_file(found: Forecast, format: TableFormat, out: Path) -> None:
    frame = as_frame(found)
    write_table(iter([frame]), frame.columns, format, out)
