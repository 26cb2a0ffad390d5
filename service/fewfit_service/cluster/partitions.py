"""A dataset's partitions merged with a model's stored tasks, and loaded on Dask for a fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl
from dask.delayed import delayed

import fewfit
from fewfit.cluster import DaskTasks
from fewfit.features import Encoder, Feature
from fewfit.features.summary import Summary, is_learned
from fewfit.pipeline import Target
from fewfit_service.cluster.connection import Cluster
from fewfit_service.cluster.shuffle import Share, by_task
from fewfit_service.datasets.imported import Imported, StoredPartition, partitions_of
from fewfit_service.reading import check_features
from fewfit_service.settings import Settings
from fewfit_service.tasks.merging import MergedDataset
from fewfit_service.wire.datasets import Dataset

LOADED = 0.02  # the share of a fit's progress that loading takes


@dataclass(frozen=True)
class StoredTasks:
    """One partition's stored tasks: those whose training rows are hidden, and the added rows."""

    hidden: Sequence[str] = ()
    added: pl.DataFrame | None = None

    @staticmethod
    def split(merged: MergedDataset | None, n_partitions: int) -> list["StoredTasks"]:
        if merged is None:
            return [StoredTasks()] * n_partitions
        hidden = split_by_task(pl.Series(merged.hidden, dtype=pl.String).to_frame(), n_partitions)
        frames = [*merged.appended.values(), *merged.others]
        added = split_by_task(pl.concat(frames), n_partitions) if frames else {}
        return [
            StoredTasks(hidden[n].to_series().to_list() if n in hidden else (), added.get(n))
            for n in range(n_partitions)
        ]


@dataclass(frozen=True)
class MergedPartition:
    training: StoredPartition | Share
    changes: StoredTasks

    def rows(self) -> pl.DataFrame | None:
        """The rows that count, by task, with the task as their first column. None if none do."""
        training, changes = self.training, self.changes
        rows = training.collect() if isinstance(training, Share) else training.rows()
        if rows is not None and changes.hidden:
            rows = rows.filter(~rows.to_series().is_in(changes.hidden))
        if isinstance(training, Share) or changes.added is not None:
            rows = joined(rows, changes.added)
        return None if rows is None or rows.is_empty() else rows


def merged_partitions(imported: Imported, merged: MergedDataset | None) -> list[MergedPartition]:
    changes = StoredTasks.split(merged, len(imported.partitions))
    return list(map(MergedPartition, imported.partitions, changes))


def joined(first: pl.DataFrame | None, second: pl.DataFrame | None) -> pl.DataFrame | None:
    """Both frames' rows, sorted by task. Within a task, `first` comes before `second`."""
    frames = [frame for frame in (first, second) if frame is not None]
    return by_task(pl.concat(frames)) if frames else None


def split_by_task(rows: pl.DataFrame, n_partitions: int) -> dict[int, pl.DataFrame]:
    """The rows by the number of their partition. Their first column is the task."""
    homes = pl.DataFrame({"home": partitions_of(rows.to_series(), n_partitions)}).with_row_index()
    return {home: rows[where] for home, where in homes.group_by("home").agg("index").iter_rows()}


def load_tasks(
    cluster: Cluster,
    dataset: Dataset,
    imported: Imported,
    merged: MergedDataset | None,
    log: list[str],
    settings: Settings,
) -> tuple[DaskTasks, Encoder]:
    """An imported dataset as encoded tasks on Dask's workers. `merged` adds the stored tasks."""
    partitions, summary = merged_partitions(imported, merged), Summary()
    if log or any(is_learned(feature, dataset.time) for feature in dataset.features):
        cluster.begin("load", 0.0, LOADED / 2)
        work = partial(_summarise, dataset.features, log, dataset.time, len(partitions))
        for more in cluster.each(work, partitions):
            summary.merge(more)
    encoder = Encoder.from_summary(summary, dataset.features, log, dataset.time)
    check_features(encoder.features, settings)  # stored rows can bring new levels

    cluster.begin("load", LOADED / 2, LOADED)
    encode = partial(_encode, encoder, dataset.as_target(dataset.target, log))
    # As a `partial`, a partition is passed whole. As an argument, Dask would take it apart.
    parts = (delayed(partial(encode, each), name=None, pure=False)() for each in partitions)
    tasks = DaskTasks(cluster.client, parts, cluster.watch)
    cluster.begin("fit", LOADED, LOADED)  # from here, the fit reports its own progress
    return tasks, encoder


def _summarise(
    features: Sequence[Feature],
    log: list[str],
    time: str | None,
    n_partitions: int,
    partition: MergedPartition,
) -> Summary:
    rows = partition.rows()
    return Summary() if rows is None else Summary.of(rows, features, log, time, n_partitions)


def _encode(encoder: Encoder, target: Target, partition: MergedPartition) -> fewfit.Tasks | None:
    if (rows := partition.rows()) is None:
        return None
    sizes, ids = rows.to_series().rle().struct.unnest()
    offsets = np.concatenate([[0], np.cumsum(sizes.to_numpy(), dtype=np.int64)])
    y = np.array(target.encode(rows[target.name]))  # a view would keep the frame's memory
    return fewfit.Tasks(encoder.encode(rows), y, offsets, ids.to_numpy(), encoder.roles)
