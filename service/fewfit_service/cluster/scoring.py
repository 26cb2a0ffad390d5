"""The `score` job: bring each task's rows to its training rows, adapt, predict, and publish."""

import io
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import repeat
from typing import NamedTuple, Self

import polars as pl

import fewfit
from fewfit import Notice
from fewfit.features.spelling import make_unique
from fewfit.pipeline.ranges import Tally
from fewfit_service.cluster.connection import Cluster
from fewfit_service.cluster.partitions import MergedPartition, StoredTasks
from fewfit_service.cluster.predicting import QueryRows, Written, has_notes, predict, with_context
from fewfit_service.cluster.shuffle import Share, Shuffle, Spill, count_partitions
from fewfit_service.cluster.tables import ParquetTable, Piece, raw_file
from fewfit_service.datasets import store as datasets
from fewfit_service.datasets.imported import Imported, StoredPartition, partitions_of
from fewfit_service.models.served import Served
from fewfit_service.objects import Entry, Workspace
from fewfit_service.objects.workspace import Delivery
from fewfit_service.reading.queries import KnownColumns, find_id_columns, with_tasks, with_totals
from fewfit_service.reading.roles import DEFAULT_TASK, find_task, read_ids
from fewfit_service.reading.source import ROW, refusing_input, simplified
from fewfit_service.settings import Settings
from fewfit_service.storage.db import Database
from fewfit_service.tasks import merging, store
from fewfit_service.tasks.merging import MergedDataset
from fewfit_service.wire.errors import Fault, InvalidError, ServiceError
from fewfit_service.wire.jobs import ScoreRequest, ScoreResult


@dataclass(frozen=True)
class Snapshot:
    """What the database holds of a version and its tasks when the job starts."""

    served: Served
    merged: MergedDataset
    imported: Imported | None
    written: Written

    @classmethod
    def load(cls, db: Database, ref: str) -> Self:
        with db.reading() as conn:
            served = Served.load(conn, ref)
            dataset = datasets.get(conn, served.dataset)
            imported = datasets.imported(conn, dataset.id)
            heads = store.all_heads(conn, served.name)
        written: Written = {head.task: head.solver for head in heads if head.is_stored}
        unsuited: dict[str, ServiceError] = {}
        merged = MergedDataset.load(db, dataset, served.name, unsuited)
        for frames in merged.appended.values(), merged.others:
            unsuited |= _unencodable(served.pipeline, list(frames))
        written |= {task: error.problem for task, error in unsuited.items()}
        return cls(served, merged, imported, written)

    def count_partitions(self, n_rows: int, width: int) -> int:
        """For a job's own rows: a multiple of the dataset's, so that each reads one of those."""
        needed = count_partitions(max(self.merged.dataset.n_rows, n_rows), width)
        stored = len(self.imported.partitions) if self.imported else 1
        return stored * max(1, math.floor(needed / stored + 0.5))


def _unencodable(
    pipeline: fewfit.Pipeline, frames: Sequence[pl.DataFrame]
) -> dict[str, ServiceError]:
    """The tasks whose stored rows this version refuses, as when it takes their log."""
    if not (frames := [frame for frame in frames if frame.height]):
        return {}
    try:
        rows = pl.concat(frames)
        pipeline.encoder.encode(rows, "average")
        pipeline.target.encode(rows[pipeline.target.name])
    except fewfit.InputError as error:
        if len(frames) == 1:
            task = frames[0].item(0, 0)
            return {task: merging.unsuited(task, error.code, str(error))}
        return _unencodable(pipeline, frames[::2]) | _unencodable(pipeline, frames[1::2])
    return {}


@dataclass(frozen=True)
class _SourceColumns:
    """Where a table has the model's columns, and those that name the task."""

    known: KnownColumns
    ids: list[str]

    @classmethod
    def find(
        cls,
        table: ParquetTable,
        field: str,
        served: Served,
        request: ScoreRequest,
        settings: Settings,
    ) -> Self:
        """`field` is the request's name for the table: `source`, or `context`, with targets."""
        source, pipeline = table.source, served.pipeline
        try:
            ids = find_id_columns(source, request.task, [served.task_column, *DEFAULT_TASK])
            if not ids:
                find_task(served.task_column, source.names)  # refuses, and lists the columns
            target = pipeline.target if field == "context" else None
            raw = raw_file(request, settings)
            return cls(KnownColumns.find(source, raw, pipeline.encoder.features, target), ids)
        except ServiceError as error:
            raise ServiceError(error.status, error.code, f"In `{field}`: {error.detail}") from None

    def read(self, batch: pl.DataFrame, served: Served, request: ScoreRequest) -> pl.DataFrame:
        """A batch's typed columns by their keys, its `task`, and any `error`."""
        cells, log = simplified(batch), served.pipeline.encoder.log
        typed = self.known.read(cells, log, levels=request.unknown_level == "error")
        return with_tasks(typed, cells, self.ids)


@dataclass(frozen=True)
class Partition:
    """Partition `number` of `count`, with all that is known of its tasks."""

    number: int
    count: int
    known: MergedPartition
    context: Share
    written: Written

    def rows(self) -> pl.DataFrame | None:
        """The rows that its tasks adapt to, by task."""
        if (rows := self.known.rows()) is not None:
            # Several of a job's partitions may share one of the dataset's.
            ids = rows.to_series().unique()
            own = ids.filter(partitions_of(ids, self.count) == self.number)
            rows = rows if len(own) == len(ids) else rows.filter(pl.first().is_in(own.implode()))
        return with_context(rows, self.context.collect(), self.known.changes.hidden, self.written)


class _Scored(NamedTuple):
    n_rows: int = 0
    n_unscored: int = 0
    outside: Tally | None = None


@dataclass(frozen=True)
class Scorer:
    """The part of the job that is pickled and run on Dask's workers."""

    served: Served
    request: ScoreRequest
    shuffle: Shuffle
    delivery: Delivery
    with_notes: bool = False  # every file of the result must have the same columns

    def scatter_source(self, columns: _SourceColumns, piece: Piece) -> list[Spill]:
        def with_id(batch: pl.DataFrame) -> pl.DataFrame:
            ids = read_ids(simplified(batch.select(columns.ids)), columns.ids)[0]
            numbered = batch.with_columns(pl.col(ROW).cast(pl.Int64) + piece.rows_before)
            return numbered.insert_column(0, ids.alias("id"))

        return self.shuffle.scatter(f"source-{piece.number}", map(with_id, piece.part().batches))

    def has_notes(self, columns: _SourceColumns, piece: Piece) -> bool:
        typed = (columns.read(batch, self.served, self.request) for batch in piece.part().batches)
        return any(has_notes(self.served, columns.known.named(t), t["error"]) for t in typed)

    def scatter_context(
        self, columns: _SourceColumns, names: list[str], piece: Piece
    ) -> list[Spill]:
        """As the dataset's own rows, whose columns have these `names`. A bad row is refused."""

        def frames() -> Iterator[pl.DataFrame]:
            for batch in piece.part().batches:
                typed = columns.read(batch, self.served, self.request)
                for index in typed["error"].is_not_null().arg_true().head(1):
                    fault = Fault(row=batch.item(index, ROW), message=typed.item(index, "error"))
                    detail = f"Row {fault.row}, {fault.message}."
                    raise InvalidError("invalid_value", detail, [fault])
                named = columns.known.named(typed)
                yield pl.DataFrame([typed["task"].alias(names[0]), *(named[n] for n in names[1:])])

        return self.shuffle.scatter(f"context-{piece.number}", frames())

    def score(
        self, columns: _SourceColumns, names: list[str], item: tuple[Partition, Share]
    ) -> _Scored:
        """Writes the file of a partition's share of the source, if it has rows."""
        partition, share = item
        if (rows := share.collect()) is None:
            return _Scored()
        rows = rows.drop("id")
        typed = columns.read(rows, self.served, self.request)
        hidden, written = partition.known.changes.hidden, partition.written
        known = partition.rows()
        totals = columns.known.totals(rows, columns.ids)
        if totals.any():  # a row that says `Total` is one, unless a task has that name
            real = [*written, *(() if known is None else known.to_series().unique())]
            totals &= ~typed["task"].is_in(real).fill_null(value=False)
        errors = with_totals(typed["error"], totals)
        queries = QueryRows(typed["task"], rows[ROW], columns.known.named(typed), errors)
        scores, outside = predict(
            self.served, self.request, queries, known, hidden, written, with_notes=self.with_notes
        )
        table, parquet = rows.drop(ROW).hstack(scores), io.BytesIO()
        table.columns = names + make_unique(scores.columns, taken=names)
        table.write_parquet(parquet, compression="snappy")
        self.delivery.stage(partition.number, parquet.getvalue())
        return _Scored(table.height, scores["error"].count(), outside)


@dataclass(frozen=True)
class ScoreJob:
    """The steps that a job with a `source` shares with one with `ahead`, in the job's process.

    `entries` are the files of any `source` and `context`. The caller cleans up if a step fails.
    """

    cluster: Cluster
    request: ScoreRequest
    snapshot: Snapshot
    entries: Mapping[str, list[Entry]]
    delivery: Delivery
    settings: Settings

    def table(self, field: str) -> tuple[ParquetTable, _SourceColumns]:
        table = ParquetTable.open(self.cluster, self.entries[field], self.settings)
        given = self.snapshot.served, self.request, self.settings
        return table, _SourceColumns.find(table, field, *given)

    def open(self, n_rows: int, width: int) -> tuple[Scorer, list[Partition], list[Notice]]:
        """Takes the destination, and brings each task's known rows to its partition.

        The partitions are sized for `n_rows` to score, of `width` columns. The warnings are the
        context's.
        """
        cluster, snapshot, delivery = self.cluster, self.snapshot, self.delivery
        context = self.table("context") if "context" in self.entries else None
        count = snapshot.count_partitions(n_rows + (context[0].n_rows if context else 0), width)
        shuffle = Shuffle(Workspace(delivery.staging.folder / "shuffle"), count)
        scorer = Scorer(snapshot.served, self.request, shuffle, delivery)

        cluster.begin("shuffle", 0.1, 0.15)
        delivery.open()
        shuffle.workspace.open()
        scattered, warnings = [], []
        if context:
            (table, columns), dataset = context, snapshot.merged.dataset
            names = [dataset.task, *(feature.name for feature in dataset.features), dataset.target]
            scattered = list(table.each(partial(scorer.scatter_context, columns, names)))
            warnings = columns.known.warnings
        changes = StoredTasks.split(snapshot.merged, count)
        known = map(MergedPartition, self._training(shuffle), changes)
        parts = known, shuffle.shares(cluster, scattered), _split(snapshot.written, count)
        return scorer, list(map(Partition, range(count), repeat(count), *parts)), warnings

    def publish(
        self, scorer: Scorer, sizes: Sequence[int], n_unscored: int, warnings: list[Notice]
    ) -> ScoreResult:
        """`sizes` are the rows of each staged file, by its number. A file of none was not made."""
        scorer.shuffle.workspace.remove()
        self.cluster.begin("publish", 0.98, 0.99)
        self.delivery.publish([number for number, size in enumerate(sizes) if size])
        return ScoreResult(
            model=scorer.served.name,
            version=scorer.served.version,
            destination=self.request.destination,
            n_rows=sum(sizes),
            n_unscored=n_unscored,
            warnings=warnings,
        )

    def _training(self, shuffle: Shuffle) -> Sequence[StoredPartition | Share]:
        """An uploaded dataset lies in the database, so this process passes its rows on."""
        if imported := self.snapshot.imported:
            return imported.partitions * (shuffle.n_partitions // len(imported.partitions))
        chunks = datasets.chunks(self.snapshot.merged.db, self.snapshot.merged.dataset)
        return shuffle.shares(self.cluster, [shuffle.scatter("training", chunks)])


@refusing_input()
def run(job: ScoreJob) -> ScoreResult:
    cluster, served = job.cluster, job.snapshot.served
    cluster.begin("survey", 0.0, 0.1)
    source, columns = job.table("source")
    scorer, partitions, warnings = job.open(source.n_rows, max(served.width, len(source.schema)))

    cluster.begin("shuffle", 0.15, 0.3)
    if served.pipeline.model.unknowns and served.optional:
        noted = list(source.each(partial(scorer.has_notes, columns)))
        scorer = replace(scorer, with_notes=any(noted))
    shares = scorer.shuffle.shares(cluster, source.each(partial(scorer.scatter_source, columns)))

    cluster.begin("score", 0.3, 0.98)
    work = partial(scorer.score, columns, source.source.names)
    scored = list(cluster.each(work, list(zip(partitions, shares, strict=True))))
    warnings = [*columns.known.warnings, *warnings]
    if tallies := [part.outside for part in scored if part.outside]:
        warnings += reduce(Tally.merge, tallies).notices()
    sizes = [part.n_rows for part in scored]
    return job.publish(scorer, sizes, sum(part.n_unscored for part in scored), warnings)


def _split(written: Written, n_partitions: int) -> list[Written]:
    homes = partitions_of(pl.Series(list(written), dtype=pl.String), n_partitions)
    by_home: defaultdict[int, Written] = defaultdict(dict)
    for (task, state), home in zip(written.items(), homes.tolist(), strict=True):
        by_home[home][task] = state
    return [by_home[number] for number in range(n_partitions)]
