"""The `score` job: bring each task's rows to its training rows, adapt, predict, and publish."""

import io
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import NamedTuple, Self

import polars as pl

import fewfit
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

    def read(self, batch: pl.DataFrame, served: Served, request: ScoreRequest) -> pl.DataFrame:
        """A batch's typed columns by their keys, its `task`, and any `error`."""
        cells, log = simplified(batch), served.pipeline.encoder.log
        typed = self.known.read(cells, log, levels=request.unknown_level == "error")
        return with_tasks(typed, cells, self.ids)


@dataclass(frozen=True)
class Partition:
    number: int
    queries: Share
    known: MergedPartition
    context: Share
    written: Written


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

    def find(self, table: ParquetTable, field: str, settings: Settings) -> _SourceColumns:
        source, pipeline = table.source, self.served.pipeline
        try:
            ids = find_id_columns(
                source, self.request.task, [self.served.task_column, *DEFAULT_TASK]
            )
            if not ids:
                find_task(self.served.task_column, source.names)  # refuses, and lists the columns
            target = pipeline.target if field == "context" else None
            raw = raw_file(self.request, settings)
            return _SourceColumns(
                KnownColumns.find(source, raw, pipeline.encoder.features, target), ids
            )
        except ServiceError as error:
            raise ServiceError(error.status, error.code, f"In `{field}`: {error.detail}") from None

    def spill_context(
        self, table: ParquetTable, columns: _SourceColumns, snapshot: Snapshot
    ) -> list[Spill]:
        dataset = snapshot.merged.dataset
        names = [dataset.task, *(feature.name for feature in dataset.features), dataset.target]
        spills = table.each(partial(self.scatter_context, columns, names))
        return [spill for some in spills for spill in some]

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

    def score(self, columns: _SourceColumns, names: list[str], partition: Partition) -> _Scored:
        """Writes a partition's file, if it has rows."""
        if (rows := partition.queries.collect()) is None:
            return _Scored()
        rows = rows.drop("id")
        typed = columns.read(rows, self.served, self.request)
        hidden, written = partition.known.changes.hidden, partition.written
        known = with_context(partition.known.rows(), partition.context.collect(), hidden, written)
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


@refusing_input()
def run(
    cluster: Cluster,
    request: ScoreRequest,
    snapshot: Snapshot,
    entries: Mapping[str, list[Entry]],
    delivery: Delivery,
    settings: Settings,
) -> ScoreResult:
    """`entries` are the files of `source` and `context`. The caller cleans up if this fails."""
    served = snapshot.served
    cluster.begin("list", 0.0, 0.01)
    tables = {field: ParquetTable.open(cluster, some, settings) for field, some in entries.items()}
    source, context = tables["source"], tables.get("context")
    width = max(served.width, len(source.schema))
    count = snapshot.count_partitions(sum(table.n_rows for table in tables.values()), width)
    shuffle = Shuffle(Workspace(delivery.staging.folder / "shuffle"), count)
    scorer = Scorer(served, request, shuffle, delivery)
    cluster.begin("survey", 0.01, 0.1)
    columns = {field: scorer.find(table, field, settings) for field, table in tables.items()}

    cluster.begin("shuffle", 0.1, 0.3)
    delivery.open()
    shuffle.workspace.open()
    if served.pipeline.model.unknowns and served.optional:
        noted = list(source.each(partial(scorer.has_notes, columns["source"])))
        scorer = replace(scorer, with_notes=any(noted))
    spills = source.each(partial(scorer.scatter_source, columns["source"]))
    queries = [spill for some in spills for spill in some]
    added = scorer.spill_context(context, columns["context"], snapshot) if context else []

    cluster.begin("score", 0.3, 0.98)
    work = partial(scorer.score, columns["source"], source.source.names)
    scored = list(cluster.each(work, partitions(snapshot, shuffle, queries, added)))
    shuffle.workspace.remove()

    cluster.begin("publish", 0.98, 0.99)
    delivery.publish([number for number, part in enumerate(scored) if part.n_rows])
    warnings = [notice for found in columns.values() for notice in found.known.warnings]
    if tallies := [part.outside for part in scored if part.outside]:
        warnings += reduce(Tally.merge, tallies).notices()
    return ScoreResult(
        model=served.name,
        version=served.version,
        destination=request.destination,
        n_rows=sum(part.n_rows for part in scored),
        n_unscored=sum(part.n_unscored for part in scored),
        warnings=warnings,
    )


def partitions(
    snapshot: Snapshot, shuffle: Shuffle, queries: Sequence[Spill], context: Sequence[Spill]
) -> list[Partition]:
    """Each with its tasks' rows: those to score, the model's own, and those of the context."""
    count = shuffle.n_partitions
    known = map(
        MergedPartition, _training(snapshot, shuffle), StoredTasks.split(snapshot.merged, count)
    )
    shares = shuffle.shares(queries), known, shuffle.shares(context)
    return list(map(Partition, range(count), *shares, _split(snapshot.written, count)))


def _training(snapshot: Snapshot, shuffle: Shuffle) -> Sequence[StoredPartition | Share]:
    """An uploaded dataset lies in the database, so this process passes its rows on."""
    if imported := snapshot.imported:
        return imported.partitions * (shuffle.n_partitions // len(imported.partitions))
    chunks = datasets.chunks(snapshot.merged.db, snapshot.merged.dataset)
    return shuffle.shares(shuffle.scatter("training", chunks))


def _split(written: Written, n_partitions: int) -> list[Written]:
    homes = partitions_of(pl.Series(list(written), dtype=pl.String), n_partitions)
    by_home: defaultdict[int, Written] = defaultdict(dict)
    for (task, state), home in zip(written.items(), homes.tolist(), strict=True):
        by_home[home][task] = state
    return [by_home[number] for number in range(n_partitions)]
