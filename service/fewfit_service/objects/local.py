"""Files on a disk, which every machine that uses them must mount at the same path."""

import io
import os
import shutil
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Self

from fewfit_service.objects.place import ChangedError, Entry, Place, StorageError, Visit, everything

TEMPORARY = ".tmp"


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
        # This also keeps the names of the files that were written or moved here before it.
        with suppress(OSError):
            folder = os.open(self.path.parent, os.O_RDONLY)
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

    def make_folder(self) -> int:
        with self._naming_failures():
            missing = sum(not parent.exists() for parent in self.path.parents)
            self.path.mkdir(parents=True, exist_ok=True)
        return missing

    def delete_folder(self, parents: int = 0) -> None:
        with self._naming_failures():
            # Once more if a late writer, or another cleaner, gets in between.
            shutil.rmtree(self.path, ignore_errors=True)
            with suppress(FileNotFoundError, NotADirectoryError):
                shutil.rmtree(self.path)
        with suppress(OSError):
            for parent in self.path.parents[:parents]:
                parent.rmdir()

    @contextmanager
    def _naming_failures(self) -> Iterator[None]:
        try:
            yield
        except (FileNotFoundError, FileExistsError):
            raise
        except OSError as error:
            raise StorageError(self, (error.strerror or "it failed").lower()) from None


def _stamp(found: os.stat_result) -> str:
    return f"{found.st_size} {found.st_mtime_ns}"
