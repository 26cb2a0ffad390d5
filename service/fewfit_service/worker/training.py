"""Loads the rows that a job learns from into one matrix, a chunk at a time."""

import time
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
import polars as pl

import fewfit
from fewfit.arrays import Floats
from fewfit.features import Encoder
from fewfit.features.summary import is_learned
from fewfit.in_place import InPlaceTasks
from fewfit.pipeline import Target
from fewfit.progress import Report
from fewfit.tasks import TaskSet
from fewfit_service.datasets import store as datasets
from fewfit_service.reading import check_features
from fewfit_service.settings import Settings
from fewfit_service.storage.db import Database, unpack_arrays
from fewfit_service.storage.failures import DatabaseUnavailableError
from fewfit_service.tasks.merging import MergedDataset
from fewfit_service.wire.datasets import Dataset
from fewfit_service.wire.errors import ServiceError
from fewfit_service.wire.jobs import EvaluationRequest, FitRequest

Result = TypeVar("Result")

# The fields of a fit's request that the library takes as keywords.
OPTIONS = {"params", "seed", "intercept", "standardize"}

# Reads a table's chunks from the start, grouped by task. Its argument names the columns that are
# needed, or is None for all.
Frames = Callable[[Collection[str] | None], Iterator[pl.DataFrame]]


@dataclass(frozen=True)
class Training:
    tasks: TaskSet
    dataset: Dataset
    encoder: Encoder
    target: Target
    truth: Floats | None  # a simulation's Θ


def patiently(read: Callable[..., Result], *args: object) -> Result:
    """Retries `read` through a database outage, until the job's time limit at worst."""
    while True:
        with suppress(DatabaseUnavailableError):
            return read(*args)
        time.sleep(1)


def load(db: Database, request: FitRequest | EvaluationRequest, settings: Settings) -> Training:
    dataset = db.reading_with(datasets.get, request.dataset)
    if isinstance(request, FitRequest) and request.include_stored_tasks:
        merged = MergedDataset.load(db, dataset, request.model)
        return encode(lambda _: merged.chunks(), dataset, request.log, None, settings)
    truth = None
    if packed := db.reading_with(datasets.truth, dataset.id):
        world = unpack_arrays(packed)
        truth = world["weights"] @ world["basis"]
    return encode(partial(datasets.chunks, db, dataset), dataset, request.log, truth, settings)


def fit(request: FitRequest, data: Training, report: Report) -> fewfit.Model:
    options = request.model_dump(include=OPTIONS)
    return fewfit.fit(data.tasks, request.method, request.rank, **options, progress=report)


def encode(
    frames: Frames, dataset: Dataset, log: list[str], truth: Floats | None, settings: Settings
) -> Training:
    """Two passes: the columns that the encoder learns from, then the matrix itself."""
    learned = [feature.name for feature in dataset.features if is_learned(feature, dataset.time)]
    names = dict.fromkeys([dataset.task, *learned, *log])
    outline = pl.concat(pl.DataFrame([frame[name] for name in names]) for frame in frames(names))
    if outline.is_empty():
        raise ServiceError(
            422, "no_rows", "Every task has been deleted, so nothing is left to fit."
        )
    encoder = Encoder.fit(outline, dataset.features, log, dataset.time)
    target = dataset.as_target(dataset.target, log)
    check_features(encoder.features, settings)  # stored rows can bring new levels

    sizes, ids = outline[dataset.task].rle().struct.unnest()
    del outline  # with gaps kept, it is as large as the matrix
    offsets = np.concatenate([[0], np.cumsum(sizes.to_numpy(), dtype=np.int64)])
    tasks, stop = InPlaceTasks(encoder.width, offsets, ids.to_numpy(), encoder.roles), 0
    for frame in frames(None):
        start, stop = stop, stop + frame.height
        tasks.x[start:stop] = encoder.encode(frame)
        tasks.y[start:stop] = target.encode(frame[target.name])
    return Training(tasks, dataset, encoder, target, truth)
