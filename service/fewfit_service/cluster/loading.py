"""An imported dataset as encoded tasks on Dask's workers, for a fit."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from dask.delayed import delayed

import fewfit
from fewfit.cluster import DaskTasks
from fewfit.features import Encoder, Feature
from fewfit.features.encoder import is_learned
from fewfit.pipeline import Target
from fewfit_service.cluster.connection import Cluster
from fewfit_service.cluster.encoding import Summary, fit_encoder, summarise
from fewfit_service.cluster.partitions import Changes, MergedPartition
from fewfit_service.datasets.imported import Imported
from fewfit_service.platform.settings import Settings
from fewfit_service.reading import check_features
from fewfit_service.tasks.refit import MergedDataset
from fewfit_service.wire.datasets import Dataset

# The share of a job's progress that loading takes.
LOADED = 0.02


def load(
    cluster: Cluster,
    dataset: Dataset,
    imported: Imported,
    merged: MergedDataset | None,
    log: list[str],
    settings: Settings,
) -> tuple[DaskTasks, Encoder]:
    """With `merged`, a model's stored tasks count too."""
    changes = Changes.split(merged, len(imported.partitions))
    partitions = list(map(MergedPartition, imported.partitions, changes))
    summary = Summary()
    if log or any(map(is_learned, dataset.features)):
        cluster.begin("load", 0.0, LOADED / 2)
        work = partial(_summarise, dataset.features, log, len(partitions))
        for more in cluster.each(work, partitions):
            summary.merge(more)
    encoder = fit_encoder(summary, dataset.features, log, dataset.time)
    check_features(encoder.features, settings)  # stored rows can bring new levels

    cluster.begin("load", LOADED / 2, LOADED)
    encode = partial(_encode, encoder, dataset.as_target(dataset.target, log))
    # As a `partial`, a partition is passed whole. As an argument, Dask would take it apart.
    parts = (delayed(partial(encode, each), name=None, pure=False)() for each in partitions)
    tasks = DaskTasks(cluster.client, parts, cluster.watch)
    cluster.begin("fit", LOADED, LOADED)  # from here, the fit reports its own progress
    return tasks, encoder


def _summarise(
    features: Sequence[Feature], log: list[str], n_partitions: int, partition: MergedPartition
) -> Summary:
    rows = partition.rows()
    return Summary() if rows is None else summarise(rows, features, log, n_partitions)


def _encode(encoder: Encoder, target: Target, partition: MergedPartition) -> fewfit.Tasks | None:
    if (rows := partition.rows()) is None:
        return None
    sizes, ids = rows.to_series().rle().struct.unnest()
    offsets = np.concatenate([[0], np.cumsum(sizes.to_numpy(), dtype=np.int64)])
    y = np.array(target.encode(rows[target.name]))  # a view would keep the frame's memory
    return fewfit.Tasks(encoder.encode(rows), y, offsets, ids.to_numpy(), encoder.roles)
