"""Brings the rows of each task together, through files.

One task for each piece of a table writes its rows, ordered by partition. Then one task for each
partition reads its range of every such file. Dask's own shuffle starts again from nothing when a
worker is lost; these files outlast the worker that wrote them.
"""

import io
import math
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from fewfit.arrays import Ints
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
READS_AT_ONCE = 8


def count_partitions(n_rows: int, width: int) -> int:
    needed = math.ceil(n_rows * max(width, MIN_WIDTH) / PARTITION_CELLS)
    return max(needed, min(FEW_PARTITIONS, n_rows // MIN_ROWS), 1)


class Spill(NamedTuple):
    """A file in which partition k has the bytes `offsets[k]:offsets[k + 1]`, in Arrow's format."""

    name: str
    offsets: Ints


@dataclass(frozen=True)
class Shuffle:
    workspace: Workspace
    n_partitions: int

    def scatter(self, name: str, frames: Iterable[pl.DataFrame]) -> list[Spill]:
        """Writes rows whose first column is their task's id. No other call may use this `name`."""
        return [self._spill(f"{name}-{n}", rows) for n, rows in enumerate(_buffered(frames))]

    def _spill(self, name: str, rows: pl.DataFrame) -> Spill:
        homes = partitions_of(rows.to_series(), self.n_partitions)
        ordered, start = rows[np.argsort(homes, kind="stable")], 0
        file, offsets = io.BytesIO(), [0]
        for size in np.bincount(homes, minlength=self.n_partitions).tolist():
            if size:
                ordered.slice(start, size).write_ipc_stream(file, compression="uncompressed")
            offsets.append(file.tell())
            start += size
        self.workspace.write(name, file.getvalue(), durable=False)
        return Spill(name, np.array(offsets))

    def shares(self, spills: Sequence[Spill]) -> list["Share"]:
        """What each partition must read."""
        names = [spill.name for spill in spills]
        offsets = np.array([s.offsets for s in spills], int).reshape(-1, self.n_partitions + 1)
        return [
            Share(self.workspace.folder, names, offsets[:, number : number + 2].copy())
            for number in range(self.n_partitions)
        ]


@dataclass(frozen=True)
class Share:
    """One partition's range of bytes (n, 2) in each of n files."""

    folder: Place
    names: Sequence[str]
    ranges: Ints

    def collect(self) -> pl.DataFrame | None:
        """Its rows, in the order that the table had them; None if it has none."""
        with ThreadPoolExecutor(READS_AT_ONCE) as pool:
            frames = list(pool.map(self._read, np.flatnonzero(np.diff(self.ranges)).tolist()))
        return pl.concat(frames, rechunk=True) if frames else None

    def _read(self, number: int) -> pl.DataFrame:
        try:
            data = (self.folder / self.names[number]).read(*self.ranges[number].tolist())
        except FileNotFoundError:
            raise removed(self.folder) from None
        return pl.read_ipc_stream(io.BytesIO(data))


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
