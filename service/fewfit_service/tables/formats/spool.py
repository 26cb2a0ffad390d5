"""Batches kept on disk, for formats that are costly or unsafe to parse twice."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import polars as pl

from fewfit_service.tables.source import Upload


def write_spool(batches: Iterable[pl.DataFrame], upload: Upload) -> int:
    """Write the batches to the scratch folder, and return their number."""
    number = size = 0
    for batch in batches:
        if batch.height:
            size += int(batch.estimated_size())
            upload.check_room(size)
            batch.write_ipc(_path(upload, number))
            number += 1
    return number


def read_spool(upload: Upload, n_batches: int) -> Iterator[pl.DataFrame]:
    for number in range(n_batches):
        yield pl.read_ipc(_path(upload, number).read_bytes())


def _path(upload: Upload, number: int) -> Path:
    return upload.scratch / f"batch-{number}.arrow"
