"""A `score` job with `ahead`: each partition forecasts its own tasks, and totals are merged."""

import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from fewfit import kernels
from fewfit.features import Feature
from fewfit.pipeline.forecast import Forecaster, Ledger, Lines
from fewfit.pipeline.known import TaskRows
from fewfit.pipeline.planning import labels_in
from fewfit_service.cluster.partitions import MergedPartition, merged_partitions
from fewfit_service.cluster.predicting import slices_of
from fewfit_service.cluster.scoring import Partition, ScoreJob
from fewfit_service.objects.workspace import Delivery
from fewfit_service.reading.source import refusing_input
from fewfit_service.serving.forecasting import VersionTasks, as_request
from fewfit_service.wire.errors import ProblemDetails, ServiceError
from fewfit_service.wire.jobs import ScoreAheadRequest, ScoreResult


@dataclass(frozen=True)
class _Work:
    """The part of the job that is pickled and run on Dask's workers. `chosen` is None for all."""

    forecaster: Forecaster
    chosen: frozenset[str] | None
    delivery: Delivery

    def forecast(self, partition: Partition) -> tuple[int, Ledger]:
        """Writes the partition's finished rows, and gives their number."""
        ledger = self.forecaster.new_ledger()
        with kernels.blocks.on_one_core():
            frames = list(map(self._frame, self.forecaster.lines(self._tasks(partition), ledger)))
        return self._stage(partition.number, frames), ledger

    def stage_totals(self, number: int, ledger: Ledger) -> int:
        return self._stage(number, [self._frame(self.forecaster.remaining(ledger))])

    def _tasks(self, partition: Partition) -> Iterator[tuple[str, TaskRows]]:
        pipeline, written = self.forecaster.pipeline, partition.written
        rows = partition.rows()
        if self.chosen is not None:
            written = {task: state for task, state in written.items() if task in self.chosen}
            rows = None if rows is None else rows.filter(rows.to_series().is_in(self.chosen))
        solvers = {}
        for task, state in written.items():
            if isinstance(state, ProblemDetails):
                raise ServiceError(state.status, state.code, state.detail)
            solvers[task] = state
        x, y = np.empty((0, pipeline.encoder.width)), np.empty(0)
        places = dict.fromkeys(written, slice(0))  # a stored task may have no rows
        if rows is not None and rows.height:
            x, y = (
                pipeline.encode(rows, "average"),
                pipeline.target.encode(rows[pipeline.target.name]),
            )
            places |= slices_of(rows.to_series())
        for task, own in places.items():
            yield task, TaskRows(x[own], y[own], solvers.get(task, "posterior"))

    def _frame(self, lines: Lines) -> pl.DataFrame:
        """Its types do not depend on its values, so that all the files have the same."""
        table, timeline = self.forecaster.table(lines), self.forecaster.calendar.timeline
        features = self.forecaster.pipeline.encoder.features
        numeric = {f.name for f in features if f.type == "numeric" and not f.date}
        types: list[type[pl.DataType]] = [] if table.task is None else [pl.String]
        if table.time is not None:
            is_whole = timeline.every % 1 == timeline.origin % 1 == 0 and timeline.step == "number"
            is_text = timeline.is_date or timeline.label
            types.append(pl.String if is_text else pl.Int64 if is_whole else pl.Float64)
        types += [pl.Float64 if name in numeric else pl.String for name in table.group]
        columns = table.columns
        types += [pl.Float64] * (len(columns) - len(types))
        return pl.DataFrame(columns, list(zip(columns, types, strict=True)), strict=False)

    def _stage(self, number: int, frames: list[pl.DataFrame]) -> int:
        if n_rows := sum(frame.height for frame in frames):
            pl.concat(frames).write_parquet(parquet := io.BytesIO(), compression="snappy")
            self.delivery.stage(number, parquet.getvalue())
        return n_rows


@dataclass(frozen=True)
class _Tasks(VersionTasks):
    """Finding a group's names reads every row, so the workers do it for an imported dataset."""

    job: ScoreJob

    def labels(self, group: Feature, ids: Sequence[str]) -> list[str]:
        snapshot = self.job.snapshot
        if snapshot.imported is None or len(ids) <= len(snapshot.imported.partitions):
            return super().labels(group, ids)
        partitions = merged_partitions(snapshot.imported, snapshot.merged)
        return sorted(set[str]().union(*self.job.cluster.each(partial(_labels, group), partitions)))


def _labels(group: Feature, partition: MergedPartition) -> list[str]:
    return [] if (rows := partition.rows()) is None else labels_in(rows, group)


@refusing_input()
def run(job: ScoreJob, request: ScoreAheadRequest) -> ScoreResult:
    cluster, served = job.cluster, job.snapshot.served
    cluster.begin("survey", 0.0, 0.1)
    with job.snapshot.merged.db.reading() as conn:
        source = _Tasks(conn, served, job)
        forecaster, ids = Forecaster.plan(served.pipeline, source, as_request(request))
    scorer, partitions, warnings = job.open(forecaster.n_rows, served.width)

    cluster.begin("score", 0.15, 0.98)
    work = _Work(forecaster, None if request.tasks is None else frozenset(ids), job.delivery)
    ledger, sizes = forecaster.new_ledger(), []
    for size, own in cluster.each(work.forecast, partitions):
        ledger.merge(own)
        sizes.append(size)
    sizes.append(work.stage_totals(len(partitions), ledger))
    return job.publish(scorer, sizes, 0, [*warnings, *forecaster.warnings(ledger)])
