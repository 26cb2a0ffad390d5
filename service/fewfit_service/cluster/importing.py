"""The `import` job: type Parquet files as an upload would be, and store their rows by task."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial, reduce

import numpy as np
import polars as pl

from fewfit import Notice
from fewfit.features.cells import FEW
from fewfit_service.cluster.connection import Cluster
from fewfit_service.cluster.shuffle import Share, Shuffle, Spill, by_task, count_partitions
from fewfit_service.cluster.tables import ParquetTable, Piece, raw_file
from fewfit_service.datasets import chunks
from fewfit_service.datasets.imported import MANIFEST, Manifest, Partition, write_partition
from fewfit_service.datasets.publishing import NewImport
from fewfit_service.objects import Entry, Workspace
from fewfit_service.objects.places import TEMPORARY
from fewfit_service.reading.convert import MAX_NAMED, Converter
from fewfit_service.reading.periods import Times, Zeros
from fewfit_service.reading.source import Part, Source, refusing_input
from fewfit_service.reading.table import Layout, Plan, plan_table, suspect
from fewfit_service.settings import Settings
from fewfit_service.storage.db import new_id
from fewfit_service.wire.datasets import MAX_NAME_LENGTH, Dataset, RowsPerTask
from fewfit_service.wire.jobs import ImportRequest

# The most columns that a date becomes: its trend, harmonics, weekdays and gaps.
DATE_WIDTH = 17
# The warnings of `reading.suspicions` look only at the table's first SUSPECTED_CELLS.
SUSPECTED_CELLS = 4_000_000
# Those about periods need whole tasks, and look at the first WARNED_PARTITIONS.
WARNED_PARTITIONS = 8
# To estimate the number of tasks, one id in SAMPLED_IDS is kept, by its hash.
SAMPLED_IDS = 64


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
    plan, source = plan_table(source, raw_file(request, settings), request, warnings)
    zeros, n_rows = _plan_zeros(plan, source) if plan.absent == "zero" else (None, plan.n_rows)

    cluster.begin("convert", 0.2, 0.6)
    spilled = Workspace(workspace.folder / "shuffle")
    shuffle = Shuffle(spilled, count_partitions(n_rows, _width(plan)))
    workspace.open()
    spilled.open()
    converter, spills, suspicions = plan.converter(), list[list[Spill]](), list[Notice]()
    converted = table.each(partial(_convert, plan, source.reshape, shuffle))
    for piece, (later, more, suspected) in zip(table.pieces, converted, strict=True):
        converter.merge(later, piece.rows_before)
        spills.append(more)
        suspicions += suspected
    converter.dropped([], 0)  # refuses a table with no row left
    layout = Layout.of(plan, converter, of_columns := list[Notice]())

    cluster.begin("shuffle", 0.6, 0.65)
    shares = shuffle.shares(cluster, spills)
    cluster.begin("shuffle", 0.65, 0.99)
    chunk_rows = chunks.chunk_rows(len(layout.features))
    store = partial(_store, plan, layout, zeros, workspace, chunk_rows)
    stored = list(cluster.each(store, list(enumerate(shares))))
    spilled.remove()
    for entry in list(workspace.folder.files()):
        if entry.name.endswith(TEMPORARY):  # of a worker that died while writing
            entry.place.delete()
    manifest = Manifest(chunk_rows=chunk_rows, partitions=[each.partition for each in stored])
    (workspace.folder / MANIFEST).create(manifest.model_dump_json().encode())

    lost = [task for each in stored for task in each.lost]
    warnings += converter.dropped(lost, sum(each.n_lost for each in stored))
    suspicions += next((e.warnings for e in stored if e.warnings), [])
    if zeros:
        suspicions += zeros.notices(sum(each.n_added for each in stored), layout.features)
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


def _plan_zeros(plan: Plan, source: Source) -> tuple[Zeros | None, int]:
    """How to fill absent periods, and about how many rows there will then be at most."""
    found = [seen for seen in source.each_part(partial(_times, plan)) if seen[0]]
    if not any(some[0].n_rows for some, _ in found):  # the conversion will say why
        return None, plan.n_rows
    zeros = plan.zeros(reduce(Times.merge, (times for some, _ in found for times in some)))
    n_tasks = SAMPLED_IDS * (len(set[int]().union(*(ids for _, ids in found))) + 1)
    return zeros, max(plan.n_rows, min(n_tasks, plan.n_rows) * len(zeros.calendar.times))


def _times(plan: Plan, part: Part) -> tuple[list[Times], set[int]]:
    """A part's `Times`, if it has rows, and the hashes of a sample of its ids."""
    converter, merged, sampled = plan.converter(), list[Times](), set[int]()
    for batch in plan.clean(part):
        rows = converter.with_dropped(converter.convert(batch))
        if rows.height:
            merged = [reduce(Times.merge, merged, plan.times(rows))]
            hashes = rows.to_series().hash()
            sampled.update(hashes.filter(hashes % SAMPLED_IDS == 0).unique())
    return merged, sampled


def _width(plan: Plan) -> int:
    """About the number of encoded columns, before the levels have been counted."""
    width, most = 0, plan.raw.settings.max_levels
    for column, feature in plan.features.items():
        if feature.role:
            width += 1
            continue
        tally = plan.tallies[column]
        if feature.type == "categorical":
            codes = tally.distinct_numbers if tally.distinct_numbers <= FEW else most
            width += min(len(tally.word_hashes) + codes, most)
        else:
            width += DATE_WIDTH if feature.date else 1 + (tally.filled < plan.n_rows)
    return min(width, plan.raw.settings.max_columns)


def _convert(
    plan: Plan, reshape: Callable[[Part], Part] | None, shuffle: Shuffle, piece: Piece
) -> tuple[Converter, list[Spill], list[Notice]]:
    converter, first = plan.converter(), list[pl.DataFrame]()

    def batches() -> Iterator[pl.DataFrame]:
        return plan.clean(reshape(piece.part()) if reshape else piece.part())

    def frames() -> Iterator[pl.DataFrame]:
        room = 0 if piece.number else SUSPECTED_CELLS
        for batch in batches():
            rows = converter.convert(batch)
            if room > 0 and rows.height:
                first.append(rows)
                room -= rows.height * rows.width
            yield converter.with_dropped(rows)

    spills = shuffle.scatter(str(piece.number), frames())
    suspicions = suspect(plan, pl.concat(first), batches()) if first else []
    return converter, spills, suspicions


@dataclass(frozen=True)
class _Stored:
    """A partition, how many of its tasks have each size, and those whose rows were all dropped."""

    partition: Partition
    sizes: Counter[int]
    lost: list[str]
    n_lost: int
    n_added: int = 0
    warnings: Sequence[Notice] = ()


def _store(
    plan: Plan,
    layout: Layout,
    zeros: Zeros | None,
    workspace: Workspace,
    chunk_rows: int,
    item: tuple[int, Share],
) -> _Stored:
    number, share = item
    if (rows := share.collect()) is None:
        return _Stored(write_partition(workspace, number, None, chunk_rows), Counter(), [], 0)
    target = str(plan.roles.target)
    lost = rows.to_series().filter(rows[target].is_null()).unique().sort()
    warnings = plan.panel_warnings(rows) if number < WARNED_PARTITIONS else []
    rows, n_added = zeros.filled(rows, plan.raw) if zeros else (rows, 0)
    rows = by_task(layout.name(rows.drop_nulls(target)))
    lost = lost.filter(~lost.is_in(rows.to_series().implode()))
    sizes = Counter(rows.to_series().unique_counts().to_list())
    partition = write_partition(workspace, number, rows, chunk_rows)
    return _Stored(partition, sizes, lost.head(MAX_NAMED).to_list(), len(lost), n_added, warnings)


def _rows_per_task(sizes: Counter[int]) -> RowsPerTask:
    values, n_tasks = np.array(sorted(sizes.items())).T
    middle = np.searchsorted(n_tasks.cumsum(), [(sizes.total() + 1) // 2, sizes.total() // 2 + 1])
    return RowsPerTask(min=values[0], median=values[middle].mean(), max=values[-1])
