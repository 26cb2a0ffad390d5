"""A `score` job with `ahead`: each partition forecasts its own tasks, and totals are merged."""

import io
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from fewfit import kernels
from fewfit.pipeline.forecast import Forecaster, Ledger, Lines
from fewfit.pipeline.known import TaskRows
from fewfit_service.cluster.connection import Cluster
from fewfit_service.cluster.predicting import slices_of, with_context
from fewfit_service.cluster.scoring import Partition, Scorer, Snapshot, partitions
from fewfit_service.cluster.shuffle import Shuffle
from fewfit_service.cluster.tables import ParquetTable
from fewfit_service.objects import Entry, Workspace
from fewfit_service.objects.workspace import Delivery
from fewfit_service.reading.source import refusing_input
from fewfit_service.serving.forecasting import VersionTasks, as_request
from fewfit_service.settings import Settings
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
        hidden, context = partition.known.changes.hidden, partition.context.collect()
        rows = with_context(partition.known.rows(), context, hidden, written)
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


@refusing_input()
def run(
    cluster: Cluster,
    request: ScoreAheadRequest,
    snapshot: Snapshot,
    entries: Mapping[str, list[Entry]],
    delivery: Delivery,
    settings: Settings,
) -> ScoreResult:
    """`entries` are the files of any `context`. The caller cleans up if this fails."""
    served = snapshot.served
    cluster.begin("list", 0.0, 0.05)
    with snapshot.merged.db.reading() as conn:
        source = VersionTasks(conn, served)
        forecaster, ids = Forecaster.plan(served.pipeline, source, as_request(request))
    context = ParquetTable.open(cluster, entries["context"], settings) if entries else None

    cluster.begin("shuffle", 0.05, 0.2)
    n_rows = max(forecaster.n_rows, context.n_rows if context else 0)
    count = snapshot.count_partitions(n_rows, served.width)
    shuffle = Shuffle(Workspace(delivery.staging.folder / "shuffle"), count)
    delivery.open()
    shuffle.workspace.open()
    added, warnings = [], []
    if context:
        scorer = Scorer(served, request, shuffle, delivery)
        columns = scorer.find(context, "context", settings)
        added, warnings = scorer.spill_context(context, columns, snapshot), columns.known.warnings

    cluster.begin("score", 0.2, 0.98)
    work = _Work(forecaster, None if request.tasks is None else frozenset(ids), delivery)
    ledger, sizes = forecaster.new_ledger(), []
    for size, own in cluster.each(work.forecast, partitions(snapshot, shuffle, [], added)):
        ledger.merge(own)
        sizes.append(size)
    sizes.append(work.stage_totals(count, ledger))
    shuffle.workspace.remove()

    cluster.begin("publish", 0.98, 0.99)
    delivery.publish([number for number, size in enumerate(sizes) if size])
    return ScoreResult(
        model=served.name,
        version=served.version,
        destination=request.destination,
        n_rows=sum(sizes),
        n_unscored=0,
        warnings=[*warnings, *forecaster.warnings(ledger)],
    )
