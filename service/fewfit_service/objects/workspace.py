"""The folders that Dask's workers write to: a `Workspace`, and the `Delivery` of a job's results.

A delivery reaches the user's folder whole or not at all, and never overwrites a file:

    _fewfit-TAG/                 the files while they are written, under names that readers skip
    INCOMPLETE.parquet           until all are moved in. It is not Parquet, so readers fail
    part-00007-TAG.parquet       the files
    _SUCCESS                     written after the last. Empty, or Polars would refuse the folder

TAG names one run of one job, so whatever a run has left can be told from the rest.
"""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass

from fewfit_service.objects.places import Place
from fewfit_service.wire.errors import ConflictError

MARK = "_fewfit"


STAGING, INCOMPLETE, SUCCESS = "_fewfit-", "INCOMPLETE.parquet", "_SUCCESS"
MOVES_AT_ONCE = 16


@dataclass(frozen=True)
class Workspace:
    """A folder that can be removed for good while workers still write to it.

    Dask cannot stop a task that has started, so the folder holds a marker file. Removal deletes the
    marker first, and a writer looks for it last. So either the removal sees the writer's file, or
    the writer sees no marker and deletes the file itself.
    """

    folder: Place

    def open(self) -> None:
        parents = self.folder.make_folder()
        (self.folder / MARK).write(str(parents).encode())

    def write(self, name: str, data: bytes, *, durable: bool = True) -> None:
        file = self.folder / name
        with suppress(FileNotFoundError):
            file.write(data, durable=durable)
        if not (self.folder / MARK).exists():
            file.delete()
            raise removed(self.folder)

    def remove(self) -> None:
        """Delete it, with any parents that were made for it and hold nothing else."""
        self.folder.delete_folder(self.close())

    def close(self) -> int:
        """Delete it alone. Returns how many parents were made for it."""
        mark, parents = self.folder / MARK, 0
        with suppress(FileNotFoundError, ValueError):
            if mark.exists():
                parents = int(mark.read())
                mark.delete()
        self.folder.delete_folder()
        return parents


def removed(place: Place, code: str = "folder_removed") -> ConflictError:
    detail = f"{place.url} was removed, or some Dask worker does not share its disk."
    return ConflictError(code, detail)


@dataclass(frozen=True)
class Delivery:
    folder: Place
    tag: str

    @property
    def staging(self) -> Workspace:
        return Workspace(self.folder / f"{STAGING}{self.tag}")

    def check_free(self, own: str | None = None) -> None:
        """Refuse a folder with files in it, which a reader would take for part of the result."""

        def visit(name: str, place: Place) -> bool:
            if name.startswith(STAGING) or name == own:
                return False
            raise self._taken()

        if next(self.folder.files(visit), None):
            raise self._taken()

    def open(self) -> None:
        """Takes the folder, which only one job can. If this fails, `withdraw` must follow."""
        self.staging.open()
        try:
            (self.folder / INCOMPLETE).create(self._warning)
        except FileExistsError:
            raise self._taken() from None
        self.check_free(own=INCOMPLETE)

    def stage(self, number: int, data: bytes) -> None:
        self.staging.write(f"{number}.staged", data)

    def publish(self, numbers: Sequence[int]) -> None:
        """Moves one or more staged files into the folder. If this fails, `withdraw` must follow.

        `_SUCCESS` is staged and moved too, so it cannot appear once `withdraw` has begun.
        """
        try:
            self.check_free(own=INCOMPLETE)
            with ThreadPoolExecutor(MOVES_AT_ONCE) as pool:
                list(pool.map(self._move, numbers))
            self.staging.write(SUCCESS, b"")
            self.folder.sync()
            (self.staging.folder / SUCCESS).move(self.folder / SUCCESS)
        except FileNotFoundError:
            raise removed(self.staging.folder) from None
        self._delete_warning()
        self.folder.sync()
        self.staging.remove()

    def withdraw(self) -> None:
        """Removes all that this run has written, and nothing else."""
        parents = self.staging.close()  # first, so that nothing more can be moved

        def is_own(name: str, place: Place) -> bool:
            return "/" not in name and name.endswith(f"-{self.tag}.parquet")

        if own := [entry.place for entry in self.folder.files(is_own) if entry.name]:
            with suppress(FileExistsError):
                (self.folder / INCOMPLETE).create(self._warning)
            (self.folder / SUCCESS).delete()  # no other job publishes beside this run's files
        for file in own:
            file.delete()
        self._delete_warning()
        self.staging.folder.delete_folder(parents)

    def _delete_warning(self) -> None:
        """Only if it is this run's: another may have taken the folder since."""
        with suppress(FileNotFoundError):
            if (file := self.folder / INCOMPLETE).exists() and file.read() == self._warning:
                file.delete()

    def _move(self, number: int) -> None:
        name = f"part-{number:05}-{self.tag}.parquet"
        (self.staging.folder / f"{number}.staged").move(self.folder / name)

    @property
    def _warning(self) -> bytes:
        return f'These files are not all here yet: fewfit is writing them in "{self.tag}".'.encode()

    def _taken(self) -> ConflictError:
        detail = (
            f"{self.folder.url} already holds files, and none is ever overwritten. "
            "Name a new or empty folder as the `destination`."
        )
        return ConflictError("destination_exists", detail)
