"""The `import` job: type Parquet files as an upload would be, and store their rows by task."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial

import numpy as np
import polars as pl

from fewfit import Notice
from fewfit_service.cluster.connection import Cluster
from fewfit_service.cluster.shuffle import Share, Shuffle, Spill, by_task, count_partitions
from fewfit_service.cluster.tables import ParquetTable, Piece, raw_file
from fewfit_service.datasets import chunks
from fewfit_service.datasets.imported import MANIFEST, Manifest, Partition, write_partition
from fewfit_service.datasets.publishing import NewImport
from fewfit_service.objects import Entry, Workspace
from fewfit_service.objects.places import TEMPORARY
from fewfit_service.reading.convert import MAX_NAMED, Converter
from fewfit_service.reading.source import refusing_input
from fewfit_service.reading.survey import FEW
from fewfit_service.reading.table import Layout, Plan, plan_table, suspect
from fewfit_service.settings import Settings
from fewfit_service.storage.db import new_id
from fewfit_service.wire.datasets import MAX_NAME_LENGTH, Dataset, RowsPerTask
from fewfit_service.wire.jobs import ImportRequest

# The most columns that a date becomes: its trend, harmonics, weekdays and gaps.
DATE_WIDTH = 17
# The warnings of `reading.suspicions` look only at the table's first SUSPECTED_CELLS.
SUSPECTED_CELLS = 4_000_000


@refusing_input()
def run(
    cluster: Cluster,
    request: ImportRequest,
    entries: list[Entry],
    workspace: Workspace,
    settings: Settings,
) -> NewImport:
    """The caller removes the `workspace` if this fails."""
    cluster.begin("list", 0.0, 0.02)
    table, warnings = ParquetTable.open(cluster, entries, settings), list[Notice]()
    cluster.begin("survey", 0.02, 0.2)
    source = replace(table.source, labelled=table.labelled(settings.max_levels))
    plan = plan_table(source, raw_file(request, settings), request, warnings)

    cluster.begin("convert", 0.2, 0.6)
    spilled = Workspace(workspace.folder / "shuffle")
    shuffle = Shuffle(spilled, count_partitions(plan.n_rows, _width(plan)))
    workspace.open()
    spilled.open()
    converter, spills, suspicions = plan.converter(), list[Spill](), list[Notice]()
    converted = table.each(partial(_convert, plan, shuffle))
    for piece, (later, more, suspected) in zip(table.pieces, converted, strict=True):
        converter.merge(later, piece.rows_before)
        spills += more
        suspicions += suspected
    converter.dropped([], 0)  # refuses a table with no row left
    layout = Layout.of(plan, converter, of_columns := list[Notice]())

    cluster.begin("shuffle", 0.6, 0.99)
    chunk_rows = chunks.chunk_rows(len(layout.features))
    store = partial(_store, layout, str(plan.roles.target), workspace, chunk_rows)
    stored = list(cluster.each(store, list(enumerate(shuffle.shares(spills)))))
    spilled.remove()
    for entry in list(workspace.folder.files()):
        if entry.name.endswith(TEMPORARY):  # of a worker that died while writing
            entry.place.delete()
    manifest = Manifest(chunk_rows=chunk_rows, partitions=[each.partition for each in stored])
    (workspace.folder / MANIFEST).create(manifest.model_dump_json().encode())

    lost = [task for each in stored for task in each.lost]
    warnings += converter.dropped(lost, sum(each.n_lost for each in stored))
    sizes = sum((each.sizes for each in stored), Counter[int]())
    dataset = Dataset(
        id=new_id("ds"),
        name=request.name or request.source.rstrip("/").rpartition("/")[2][:MAX_NAME_LENGTH],
        n_tasks=sizes.total(),
        n_rows=sum(each.n_rows for each in manifest.partitions),
        task=layout.task,
        target=layout.target,
        features=list(layout.features.values()),
        rows_per_task=_rows_per_task(sizes),
        warnings=warnings + of_columns + suspicions,
        source=request.source,
        created_at=datetime.now(UTC),
        **layout.about.roles(),
    )
    return NewImport(dataset, workspace.folder.url)


def _width(plan: Plan) -> int:
    """About the number of encoded columns, before the levels have been counted."""
    width, most = 0, plan.raw.settings.max_levels
    for column, feature in plan.features.items():
        tally = plan.tallies[column]
        if feature.type == "categorical":
            codes = tally.distinct_numbers if tally.distinct_numbers <= FEW else most
            width += min(len(tally.word_hashes) + codes, most)
        else:
            width += DATE_WIDTH if feature.date else 1 + (tally.filled < plan.n_rows)
    return min(width, plan.raw.settings.max_columns)


def _convert(
    plan: Plan, shuffle: Shuffle, piece: Piece
) -> tuple[Converter, list[Spill], list[Notice]]:
    converter, first = plan.converter(), list[pl.DataFrame]()

    def frames() -> Iterator[pl.DataFrame]:
        room = 0 if piece.number else SUSPECTED_CELLS
        for batch in plan.clean(piece.part()):
            rows = converter.convert(batch)
            if room > 0 and rows.height:
                first.append(rows)
                room -= rows.height * rows.width
            # A task that lost a row gets a marker row with no target, in case it lost them all.
            touched = converter.take_tasks_of_dropped().to_frame()
            yield pl.concat([rows, touched], how="diagonal") if touched.height else rows

    spills = shuffle.scatter(str(piece.number), frames())
    suspicions = suspect(plan, pl.concat(first), plan.clean(piece.part())) if first else []
    return converter, spills, suspicions


@dataclass(frozen=True)
class _Stored:
    """A partition, how many of its tasks have each size, and those whose rows were all dropped."""

    partition: Partition
    sizes: Counter[int]
    lost: list[str]
    n_lost: int


def _store(
    layout: Layout, target: str, workspace: Workspace, chunk_rows: int, item: tuple[int, Share]
) -> _Stored:
    number, share = item
    if (rows := share.collect()) is None:
        return _Stored(write_partition(workspace, number, None, chunk_rows), Counter(), [], 0)
    lost = rows.to_series().filter(rows[target].is_null()).unique().sort()
    rows = by_task(layout.name(rows.drop_nulls(target)))
    lost = lost.filter(~lost.is_in(rows.to_series().implode()))
    sizes = Counter(rows.to_series().unique_counts().to_list())
    partition = write_partition(workspace, number, rows, chunk_rows)
    return _Stored(partition, sizes, lost.head(MAX_NAMED).to_list(), len(lost))


def _rows_per_task(sizes: Counter[int]) -> RowsPerTask:
    values, n_tasks = np.array(sorted(sizes.items())).T
    middle = np.searchsorted(n_tasks.cumsum(), [(sizes.total() + 1) // 2, sizes.total() // 2 + 1])
    return RowsPerTask(min=values[0], median=values[middle].mean(), max=values[-1])
