"""`Place`, a file or a folder, and `LocalPlace`, one on a disk. `s3` has the other kind.

Every machine that uses a disk must mount it at the same path.
"""

import io
import os
import shutil
import stat
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from fewfit_service.wire.errors import ConflictError, UnavailableError

TEMPORARY = ".tmp"


class StorageError(UnavailableError):
    """The disk or S3 refused. The message holds no credential, whatever the cause's own did."""

    def __init__(self, place: "Place", reason: str) -> None:
        super().__init__("storage_unavailable", f"{place.url} cannot be used: {reason}.")


class DeniedError(StorageError):
    """This process has no permission there."""


class ChangedError(ConflictError):
    def __init__(self, place: "Place") -> None:
        detail = f"{place.url} changed while the job read it. Submit the job again."
        super().__init__("source_changed", detail)


@dataclass(frozen=True)
class Entry:
    """A file that a listing found.

    Attributes:
        name: Its path within the folder that was listed, or "" if that is the file itself.
        place: Where it is.
        size: In bytes.
        stamp: Differs once the file is changed or replaced.
    """

    name: str
    place: "Place"
    size: int
    stamp: str


# Says whether a listing takes in a file or a folder, given its name as in `Entry`.
Visit = Callable[[str, "Place"], bool]


def everything(name: str, place: "Place") -> bool:
    return True


@dataclass(frozen=True)
class Place(ABC):
    """A file or a folder, which need not exist. In S3, the first of its `parts` is the bucket.

    A missing file raises FileNotFoundError. Any other failure is a `StorageError`.
    """

    parts: tuple[str, ...]

    def __truediv__(self, name: str) -> Self:
        return type(self)((*self.parts, *name.split("/")))

    @property
    def parent(self) -> Self:
        return type(self)(self.parts[:-1])

    def lies_in(self, folder: "Place") -> bool:
        """By whole parts, so `data-private` does not lie in `data`. A folder lies in itself."""
        return type(self) is type(folder) and self.parts[: len(folder.parts)] == folder.parts

    @property
    @abstractmethod
    def url(self) -> str: ...

    @abstractmethod
    def resolved(self) -> Self:
        """Where it really is, after every link."""

    @abstractmethod
    def files(self, visit: Visit = everything) -> Iterator[Entry]:
        """This file, or those at any depth in this folder. None if there is no such thing."""

    @abstractmethod
    def names(self) -> Iterator[str]:
        """Of the files and folders right inside this folder, listed as far as they are read."""

    @abstractmethod
    def exists(self) -> bool:
        """Whether it is a file."""

    @abstractmethod
    def read(self, start: int = 0, stop: int | None = None) -> bytes:
        """A file's bytes, or some of them."""

    @abstractmethod
    def open(self, size: int, stamp: str) -> io.IOBase:
        """The file, to seek and read in. Raises `ChangedError` unless it is as a listing saw it."""

    @abstractmethod
    def write(self, data: bytes, *, durable: bool = True) -> None:
        """Make or replace the file in one step. Its folder must have been made."""

    @abstractmethod
    def create(self, data: bytes) -> None:
        """Like `write`, but raises FileExistsError if the file is there."""

    @abstractmethod
    def sync(self) -> None:
        """Make the writes and moves into this folder survive a loss of power."""

    @abstractmethod
    def move(self, target: Self) -> None:
        """Give the file another name."""

    @abstractmethod
    def delete(self) -> None:
        """Delete the file, if it is there."""

    @abstractmethod
    def count_missing(self) -> int:
        """How many folders `make_folder` would make, this one included."""

    @abstractmethod
    def prune(self, count: int) -> None:
        """Delete those of this folder and its parents, `count` in all, that are empty."""

    @abstractmethod
    def make_folder(self) -> int:
        """Make this folder, and return how many of its parents had to be made too."""

    @abstractmethod
    def delete_folder(self, parents: int = 0) -> None:
        """Delete it with all that it holds, and then up to `parents` parents if left empty."""


class LocalPlace(Place):
    @classmethod
    def of(cls, path: str | Path) -> Self:
        """From an absolute path."""
        return cls(Path(path).parts[1:])

    @property
    def path(self) -> Path:
        return Path("/", *self.parts)

    @property
    def url(self) -> str:
        return self.path.as_uri()

    def resolved(self) -> Self:
        return self.of(os.path.realpath(self.path))

    def files(self, visit: Visit = everything) -> Iterator[Entry]:
        return self._files("", visit, frozenset())

    def _files(self, name: str, visit: Visit, above: frozenset[Place]) -> Iterator[Entry]:
        with self._naming_failures():
            try:
                found = self.path.stat()
            except FileNotFoundError:
                if self.path.is_symlink():
                    raise StorageError(self, "it is a link to nothing") from None
                return
            if stat.S_ISREG(found.st_mode):
                yield Entry(name, self, found.st_size, _stamp(found))
                return
            if not stat.S_ISDIR(found.st_mode):
                raise StorageError(self, "it is neither a file nor a folder")
            if (real := self.resolved()) in above:
                raise StorageError(self, "it is a link to a folder that holds it")
            children = sorted(child.name for child in self.path.iterdir())
        for child in children:
            if visit(inner := f"{name}/{child}".lstrip("/"), self / child):
                yield from (self / child)._files(inner, visit, above | {real})

    def names(self) -> Iterator[str]:
        with self._naming_failures(), suppress(FileNotFoundError, NotADirectoryError):
            yield from (child.name for child in self.path.iterdir())

    def exists(self) -> bool:
        with self._naming_failures():
            return self.path.is_file()

    def read(self, start: int = 0, stop: int | None = None) -> bytes:
        with self._naming_failures(), self.path.open("rb") as file:
            file.seek(start)
            return file.read(-1 if stop is None else stop - start)

    def open(self, size: int, stamp: str) -> io.IOBase:
        with self._naming_failures():
            file = self.path.open("rb", buffering=0)
        if _stamp(os.fstat(file.fileno())) != stamp:
            file.close()
            raise ChangedError(self)
        return file

    def write(self, data: bytes, *, durable: bool = True) -> None:
        temporary = self.parent / f".{uuid.uuid4().hex}{TEMPORARY}"
        temporary._create(data, durable)
        with self._naming_failures():
            temporary.path.replace(self.path)

    def create(self, data: bytes) -> None:
        self._create(data, durable=True)
        self.parent.sync()

    def sync(self) -> None:
        with suppress(OSError):
            folder = os.open(self.path, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)

    def _create(self, data: bytes, durable: bool) -> None:
        with self._naming_failures(), self.path.open("xb") as file:
            try:
                file.write(data)
                file.flush()
                if durable:
                    os.fsync(file.fileno())
            except OSError:
                self.path.unlink()
                raise

    def move(self, target: Self) -> None:
        with self._naming_failures():
            self.path.rename(target.path)

    def delete(self) -> None:
        with self._naming_failures(), suppress(FileNotFoundError, NotADirectoryError):
            self.path.unlink()

    def count_missing(self) -> int:
        with self._naming_failures():
            return sum(not folder.exists() for folder in (self.path, *self.path.parents))

    def prune(self, count: int) -> None:
        for folder in (self.path, *self.path.parents)[:count]:
            with suppress(OSError):
                folder.rmdir()

    def make_folder(self) -> int:
        missing = self.parent.count_missing()
        with self._naming_failures():
            self.path.mkdir(parents=True, exist_ok=True)
        return missing

    def delete_folder(self, parents: int = 0) -> None:
        with self._naming_failures():
            # Once more if a late writer, or another cleaner, gets in between.
            shutil.rmtree(self.path, ignore_errors=True)
            with suppress(FileNotFoundError, NotADirectoryError):
                shutil.rmtree(self.path)
        self.parent.prune(parents)

    @contextmanager
    def _naming_failures(self) -> Iterator[None]:
        try:
            yield
        except (FileNotFoundError, FileExistsError):
            raise
        except OSError as error:
            kind = DeniedError if isinstance(error, PermissionError) else StorageError
            raise kind(self, (error.strerror or "it failed").lower()) from None


def _stamp(found: os.stat_result) -> str:
    return f"{found.st_size} {found.st_mtime_ns}"
