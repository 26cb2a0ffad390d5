"""An imported dataset's rows, in a folder of the store. The database knows only that folder.

    manifest.json       a `Manifest`, written last
    00007.tasks         Parquet: the `task` and `n_rows` of each task of partition 7, sorted by id
    00007.rows          their rows in that order, as chunks of Parquet laid end to end

A task's id tells its partition, so its rows cost two small reads. Rows are numbered through all
the partitions in turn.
"""

import zlib
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import accumulate, groupby, pairwise

import numpy as np
import polars as pl
from pydantic import BaseModel

from fewfit.arrays import Ints
from fewfit_service.datasets.chunks import decode_chunk, encode_chunk
from fewfit_service.objects import Place, StorageError, Workspace, parse_url

FORMAT = 1
MANIFEST = "manifest.json"


class Partition(BaseModel):
    n_tasks: int
    n_rows: int
    offsets: list[int]  # chunk c is the bytes offsets[c]:offsets[c + 1]


class Manifest(BaseModel):
    format: int = FORMAT
    chunk_rows: int
    partitions: list[Partition]


def without_zeros(ids: pl.Series) -> pl.Series:
    """`12.0/milk` as `12/milk`. An id's `other_spellings` give the same, and so its partition."""
    return ids.str.replace_all(r"\.0{1,2}(/|$)", "$1")


def partitions_of(ids: pl.Series, count: int) -> Ints:
    """(n,) the partition of each id. Stored datasets depend on this, so it can never change."""
    texts = without_zeros(ids).fill_null("").cast(pl.Binary).to_list()
    return np.fromiter(map(zlib.crc32, texts), np.int64, len(texts)) % count


def write_partition(
    workspace: Workspace, number: int, rows: pl.DataFrame | None, chunk_rows: int
) -> Partition:
    """`rows` are sorted by their first column, which is the task."""
    rows = pl.DataFrame(schema={"task": pl.String}) if rows is None else rows
    index = rows.to_series().rle().struct.unnest().select(task="value", n_rows="len")
    chunks = [encode_chunk(chunk) for chunk in rows.iter_slices(chunk_rows)]
    workspace.write(f"{number:05}.rows", b"".join(chunks))
    workspace.write(f"{number:05}.tasks", encode_chunk(index))
    offsets = [0, *accumulate(map(len, chunks))]
    return Partition(n_tasks=index.height, n_rows=rows.height, offsets=offsets)


@dataclass(frozen=True)
class StoredPartition:
    """All that a Dask worker needs to read one partition."""

    folder: Place
    number: int
    offsets: Sequence[int]

    @property
    def n_chunks(self) -> int:
        return len(self.offsets) - 1

    def index(self) -> pl.DataFrame:
        return decode_chunk(_read(self.folder / f"{self.number:05}.tasks"))

    def chunk(self, number: int) -> pl.DataFrame:
        return decode_chunk(self._bytes(*self.offsets[number : number + 2]))

    def rows(self) -> pl.DataFrame | None:
        """All of them, or None if the partition is empty."""
        if not self.n_chunks:
            return None
        data = self._bytes(0, self.offsets[-1])
        chunks = (decode_chunk(data[start:stop]) for start, stop in pairwise(self.offsets))
        return pl.concat(chunks, rechunk=False)

    def _bytes(self, start: int, stop: int) -> bytes:
        file = self.folder / f"{self.number:05}.rows"
        if len(data := _read(file, start, stop)) < stop - start:
            raise StorageError(file, "it is shorter than when it was imported")
        return data


@dataclass(frozen=True, eq=False)
class Imported:
    """The `Rows` of an imported dataset."""

    folder: Place
    manifest: Manifest

    @cached_property
    def partitions(self) -> list[StoredPartition]:
        parts = enumerate(self.manifest.partitions)
        return [StoredPartition(self.folder, number, part.offsets) for number, part in parts]

    @cached_property
    def _first_rows(self) -> list[int]:
        return [0, *accumulate(part.n_rows for part in self.manifest.partitions)]

    def spans(self, tasks: Sequence[str]) -> dict[str, range]:
        ids, found = pl.Series(tasks, dtype=pl.String), dict[str, range]()
        homes = partitions_of(ids, len(self.partitions))
        for number in set(homes.tolist()):
            index = self.partitions[number].index()
            found |= _spans_in(index, ids.filter(homes == number), self._first_rows[number])
        return found

    def rows_in(self, wanted: Sequence[range]) -> pl.DataFrame:
        located = (self._locate(row) for span in wanted for row in span)
        frames: list[pl.DataFrame] = [
            self.partitions[partition].chunk(chunk)[[place for *_, place in inside]]
            for (partition, chunk), inside in groupby(located, lambda where: where[:2])
        ]
        return pl.concat(frames)

    def _locate(self, row: int) -> tuple[int, int, int]:
        """A row's partition, its chunk there, and its place in that."""
        partition = bisect_right(self._first_rows, row) - 1
        return partition, *divmod(row - self._first_rows[partition], self.manifest.chunk_rows)

    def ids(self, after: str = "") -> Iterator[str]:
        """The tasks in the order that they are stored, from the one that follows `after`."""
        first = partitions_of(pl.Series([after]), len(self.partitions))[0] if after else 0
        for partition in self.partitions[first:]:
            ids = partition.index()["task"]
            yield from ids.filter(ids > after) if partition.number == first else ids


@lru_cache(maxsize=16)
def open_imported(url: str) -> Imported:
    """A folder's name is never used twice and its files never change, so it is safe to keep."""
    folder = parse_url(url)
    manifest = Manifest.model_validate_json(_read(folder / MANIFEST))
    if manifest.format > FORMAT:
        raise StorageError(folder, f"it has format {manifest.format}. Upgrade fewfit to read it")
    return Imported(folder, manifest)


def warm_up() -> None:
    """Polars starts its threads and loads its code on first use, which would slow a `predict`."""
    index = decode_chunk(encode_chunk(pl.DataFrame({"task": ["a"], "n_rows": [1]})))
    ids = index["task"]
    _spans_in(pl.concat([index[[0]]]), ids.filter(partitions_of(ids, 1) == 0), 0)


def _spans_in(index: pl.DataFrame, ids: pl.Series, first_row: int) -> dict[str, range]:
    index = index.with_columns(stop=pl.col("n_rows").cast(pl.Int64).cum_sum() + first_row)
    wanted = index.filter(index["task"].is_in(ids.implode()))
    return {task: range(stop - size, stop) for task, size, stop in wanted.iter_rows()}


def _read(file: Place, start: int = 0, stop: int | None = None) -> bytes:
    try:
        return file.read(start, stop)
    except FileNotFoundError:
        reason = "it is missing. The API and all workers must reach FEWFIT_STORE_URL"
        raise StorageError(file, reason) from None
