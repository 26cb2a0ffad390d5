"""Brings the rows of each task together, through files.

A Dask task writes its rows to one file, divided into at most FAN_OUT *buckets*, each for a range of
partitions. While a bucket has several partitions, another round reads it back and divides it again.
So a file is read at most FAN_OUT times, however large the table is.

The files outlast the worker that wrote them, so a lost worker's task is simply run again.
docs/cluster.md says why Dask's own shuffle does not serve.
"""

import io
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np
import polars as pl

from fewfit_service.cluster.connection import Cluster
from fewfit_service.datasets.imported import partitions_of
from fewfit_service.objects import Place, Workspace
from fewfit_service.objects.workspace import removed

# Cells of the encoded matrix in a partition: 32 MB.
PARTITION_CELLS = 4_000_000
# A narrow table counts as 16 columns wide, for its ids and per-row vectors.
MIN_WIDTH = 16
# A small table still gets 8 partitions, of at least 1,000 rows, so that it uses several workers.
FEW_PARTITIONS, MIN_ROWS = 8, 1_000
# Rows are written out once they take 64 MiB of memory.
BUFFER_BYTES = 64 << 20
# One round serves up to FAN_OUT partitions, and two rounds its square. A full file's buckets then
# have at least 0.5 MiB, which takes about as long to read from S3 as the request takes to start.
FAN_OUT = 128
REQUESTS_AT_ONCE = 8


def count_partitions(n_rows: int, width: int) -> int:
    needed = math.ceil(n_rows * max(width, MIN_WIDTH) / PARTITION_CELLS)
    return max(needed, min(FEW_PARTITIONS, n_rows // MIN_ROWS), 1)


class Spill(NamedTuple):
    """The bytes `start:stop` of a file, which hold rows of a `bucket`, in Arrow's format."""

    bucket: range
    name: str
    start: int
    stop: int


@dataclass(frozen=True)
class Share:
    """Some spills of one bucket, in the table's order."""

    folder: Place
    spills: Sequence[Spill]

    def collect(self) -> pl.DataFrame | None:
        """Their rows, or None if there are none."""
        with ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool:
            frames = list(pool.map(self._read, self.spills))
        return pl.concat(frames, rechunk=True) if frames else None

    def _read(self, spill: Spill) -> pl.DataFrame:
        try:
            data = (self.folder / spill.name).read(spill.start, spill.stop)
        except FileNotFoundError:
            raise removed(self.folder) from None
        return pl.read_ipc_stream(io.BytesIO(data))


@dataclass(frozen=True)
class Shuffle:
    workspace: Workspace
    n_partitions: int

    def scatter(self, name: str, frames: Iterable[pl.DataFrame]) -> list[Spill]:
        """Writes rows whose first column is their task's id. No other call may use this `name`."""
        everything, files = range(self.n_partitions), enumerate(_buffered(frames))
        return [s for n, rows in files for s in self._divide(f"{name}-{n}", rows, everything)]

    def shares(self, cluster: Cluster, scattered: Iterable[list[Spill]]) -> list[Share]:
        """Runs any further rounds on what `scatter` gave, and returns each partition's share."""
        folder, spills = self.workspace.folder, list(chain.from_iterable(scattered))
        while any(len(spill.bucket) > 1 for spill in spills):
            shares = [Share(folder, run) for own in _by_bucket(spills) for run in _runs(own)]
            spent = {folder / spill.name for spill in spills}
            spills = list(chain.from_iterable(cluster.each(self._divide_again, shares)))
            with ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool:
                list(pool.map(lambda file: file.delete(), spent))
        found = {own[0].bucket.start: own for own in _by_bucket(spills)}
        return [Share(folder, found.get(number, [])) for number in range(self.n_partitions)]

    def _divide_again(self, share: Share) -> list[Spill]:
        rows, first = share.collect(), share.spills[0]
        assert rows is not None
        return self._divide(f"{first.name}-{first.bucket.start}", rows, first.bucket)

    def _divide(self, name: str, rows: pl.DataFrame, bucket: range) -> list[Spill]:
        """Writes some rows of a bucket as one file, with a spill for each narrower bucket."""
        width = _narrower(len(bucket))
        places = (partitions_of(rows.to_series(), self.n_partitions) - bucket.start) // width
        ordered, first_row = rows[np.argsort(places, kind="stable")], 0
        file, spills = io.BytesIO(), []
        for place, size in enumerate(np.bincount(places).tolist()):
            if size:
                start = file.tell()
                ordered.slice(first_row, size).write_ipc_stream(file, compression="uncompressed")
                spills.append(Spill(bucket[place * width :][:width], name, start, file.tell()))
            first_row += size
        self.workspace.write(name, file.getvalue(), durable=False)
        return spills


def _narrower(width: int) -> int:
    """A bucket's width after one more round. The rounds that are left all fan out alike."""
    rounds = 1
    while FAN_OUT**rounds < width:
        rounds += 1
    return math.ceil(width / min(math.ceil(width ** (1 / rounds)), FAN_OUT))


def _by_bucket(spills: Iterable[Spill]) -> Iterable[list[Spill]]:
    found: defaultdict[range, list[Spill]] = defaultdict(list)
    for spill in spills:
        found[spill.bucket].append(spill)
    return found.values()


def _runs(spills: Sequence[Spill]) -> Iterator[list[Spill]]:
    """Consecutive spills, in runs of about BUFFER_BYTES."""
    run, size = list[Spill](), 0
    for spill in spills:
        run.append(spill)
        if (size := size + spill.stop - spill.start) >= BUFFER_BYTES:
            yield run
            run, size = [], 0
    if run:
        yield run


def by_task(rows: pl.DataFrame) -> pl.DataFrame:
    """Sorted by the first column. A task's rows keep their order."""
    return rows.sort(pl.first(), maintain_order=True)


def _buffered(frames: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    held, size = list[pl.DataFrame](), 0.0
    for frame in frames:
        held.append(frame)
        if (size := size + frame.estimated_size()) >= BUFFER_BYTES:
            rows, held, size = pl.concat(held, rechunk=True), [], 0
            yield rows
    if any(frame.height for frame in held):
        yield pl.concat(held, rechunk=True)
