"""`Place`, a file or a folder, and its two kinds: on a disk and in S3.

Every machine that uses a disk must mount it at the same path. S3's endpoint and credentials come
from the environment, never from a URL.
"""

import io
import logging
import os
import shutil
import stat
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Self

from fewfit_service.settings import require_cluster
from fewfit_service.wire.errors import ConflictError, UnavailableError

TEMPORARY = ".tmp"


CONNECT_SECONDS, READ_SECONDS, ATTEMPTS = 5, 60, 4
_MOST_DELETED_AT_ONCE = 1_000


class StorageError(UnavailableError):
    """The disk or S3 refused. The message holds no credential, whatever the cause's own did."""

    def __init__(self, place: "Place", reason: str) -> None:
        super().__init__("storage_unavailable", f"{place.url} cannot be used: {reason}.")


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
    def move(self, target: Self) -> None:
        """Give the file another name."""

    @abstractmethod
    def delete(self) -> None:
        """Delete the file, if it is there."""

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
        # Syncing the folder also makes earlier writes and moves into it durable.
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


class S3Place(Place):
    @property
    def url(self) -> str:
        return "s3://" + "/".join(self.parts)

    @property
    def key(self) -> str:
        return "/".join(self.parts[1:])

    def resolved(self) -> Self:
        return self

    def files(self, visit: Visit = everything) -> Iterator[Entry]:
        is_empty = True
        for name, found in self._listing():
            # Consoles and Hadoop make empty objects that stand for folders.
            if not name or name.endswith(("/", "_$folder$")):
                continue
            is_empty = False
            if visit(name, self / name):
                yield Entry(name, self / name, found["Size"], found["ETag"])
        if is_empty and self.key:
            with suppress(FileNotFoundError):
                head = self._call("head_object")
                yield Entry("", self, head["ContentLength"], head["ETag"])

    def _listing(self) -> Iterator[tuple[str, dict[str, Any]]]:
        prefix = f"{self.key}/" if self.key else ""
        with self._naming_failures():
            pages = _client().get_paginator("list_objects_v2")
            for page in pages.paginate(Bucket=self.parts[0], Prefix=prefix):
                for found in page.get("Contents", ()):
                    yield found["Key"].removeprefix(prefix), found

    def exists(self) -> bool:
        with suppress(FileNotFoundError):
            return bool(self._call("head_object"))
        return False

    def read(self, start: int = 0, stop: int | None = None, **conditions: str) -> bytes:
        if stop == start:
            return b""
        if start or stop is not None:
            conditions["Range"] = f"bytes={start}-{'' if stop is None else stop - 1}"
        with self._naming_failures():
            data: bytes = self._call("get_object", **conditions)["Body"].read()
        return data

    def open(self, size: int, stamp: str) -> io.IOBase:
        return _Reader(self, size, stamp)

    def write(self, data: bytes, *, durable: bool = True) -> None:
        self._call("put_object", Body=data)

    def create(self, data: bytes) -> None:
        try:
            self._call("put_object", Body=data, IfNoneMatch="*")
        except ChangedError:
            raise FileExistsError(self.url) from None

    def move(self, target: Self) -> None:
        target._call("copy_object", CopySource={"Bucket": self.parts[0], "Key": self.key})
        self.delete()

    def delete(self) -> None:
        self._call("delete_object")

    def make_folder(self) -> int:
        return 0

    def delete_folder(self, parents: int = 0) -> None:
        keys = [{"Key": found["Key"]} for _, found in self._listing()]
        for start in range(0, len(keys), _MOST_DELETED_AT_ONCE):
            some = {"Objects": keys[start : start + _MOST_DELETED_AT_ONCE], "Quiet": True}
            with self._naming_failures():
                answer = _client().delete_objects(Bucket=self.parts[0], Delete=some)
            if failed := answer.get("Errors"):
                raise StorageError(self, f"S3 answered {failed[0]['Code']} to a deletion")

    def _call(self, operation: str, **arguments: Any) -> Any:
        with self._naming_failures():
            return getattr(_client(), operation)(Bucket=self.parts[0], Key=self.key, **arguments)

    @contextmanager
    def _naming_failures(self) -> Iterator[None]:
        """Only the kind of failure is passed on: botocore's messages can quote a credential."""
        _client()
        from botocore import exceptions

        try:
            yield
        except exceptions.ClientError as error:
            code = error.response.get("Error", {}).get("Code", "an error")
            if code in ("404", "NoSuchKey"):
                raise FileNotFoundError(self.url) from None
            if code in ("412", "PreconditionFailed", "ConditionalRequestConflict"):
                raise ChangedError(self) from None
            raise StorageError(self, f"S3 answered {code}") from None
        except exceptions.NoCredentialsError:
            reason = "there are no credentials. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
            raise StorageError(self, reason) from None
        except exceptions.ParamValidationError:
            raise StorageError(self, "S3 allows no such name") from None
        except exceptions.BotoCoreError as error:
            raise StorageError(self, f"S3 cannot be reached ({type(error).__name__})") from None


class _Reader(io.RawIOBase):
    """Each read is one request, which fails if the object is no longer the one that was listed."""

    def __init__(self, place: S3Place, size: int, stamp: str) -> None:
        self._place, self._size, self._stamp, self._position = place, size, stamp, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET, /) -> int:
        self._position = (0, self._position, self._size)[whence] + offset
        return self._position

    def read(self, size: int = -1, /) -> bytes:
        start = min(self._position, self._size)
        self._position = self._size if size < 0 else min(start + size, self._size)
        return self._place.read(start, self._position, IfMatch=self._stamp)


@cache
def _client() -> Any:
    require_cluster("boto3")
    import boto3
    from botocore.config import Config

    # Below this level botocore logs each request's headers, with the key's id and its token.
    logging.getLogger("botocore").setLevel(logging.WARNING)
    config = Config(
        connect_timeout=CONNECT_SECONDS,
        read_timeout=READ_SECONDS,
        retries={"mode": "standard", "total_max_attempts": ATTEMPTS},
        max_pool_connections=32,
    )
    return boto3.session.Session().client("s3", config=config)
