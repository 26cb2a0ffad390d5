"""Places in S3, and the retries that its documented failures call for.

The endpoint and credentials come from the environment, never from a URL. Retries are made here and
not by botocore, which repeats neither a body that is cut off nor a 409, and whose quota of retries
runs out when S3 throttles many threads at once.
"""

import io
import logging
import random
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from time import sleep
from typing import Any, Self, TypeVar

from fewfit_service.objects.places import (
    ChangedError,
    DeniedError,
    Entry,
    Place,
    StorageError,
    Visit,
    everything,
)
from fewfit_service.settings import require_cluster

T = TypeVar("T")

CONNECT_SECONDS, READ_SECONDS = 5, 60
# The wait doubles after each failure, so 12 attempts span about 85 seconds, and 4 under 2.
FIRST_WAIT_SECONDS, LONGEST_WAIT_SECONDS = 0.25, 20
MANY_ATTEMPTS, FEW_ATTEMPTS = 12, 4
MOST_DELETED_AT_ONCE = 1_000
# The codes that S3 asks callers to retry, besides those of throttling and server errors.
_TRANSIENT = {
    "ConditionalRequestConflict",
    "IncompleteBody",
    "InternalError",
    "OperationAborted",
    "RequestTimeout",
    "ServiceUnavailable",
    "SlowDown",
}
# The key in an object's metadata under which `create` signs it.
_WRITER = "fewfit-writer"

_attempts = MANY_ATTEMPTS


def give_up_early() -> None:
    """For a process that others wait on, such as the API. A job's processes are more patient."""
    global _attempts
    _attempts = FEW_ATTEMPTS


class _TransientError(Exception):
    """A failure that may pass. Its message is the reason to give if it does not."""

    def __init__(self, reason: str, attempts: int = MANY_ATTEMPTS) -> None:
        super().__init__(reason)
        self.attempts = attempts


class S3Place(Place):
    @property
    def url(self) -> str:
        return "s3://" + "/".join(self.parts)

    @property
    def key(self) -> str:
        return "/".join(self.parts[1:])

    @property
    def _prefix(self) -> str:
        return f"{self.key}/" if self.key else ""

    def resolved(self) -> Self:
        return self

    def files(self, visit: Visit = everything) -> Iterator[Entry]:
        is_empty = True
        for found in self._objects():
            name = found["Key"].removeprefix(self._prefix)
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

    def names(self) -> Iterator[str]:
        for page in self._pages(Delimiter="/"):
            keys = [found["Key"] for found in page.get("Contents", ())]
            keys += [found["Prefix"] for found in page.get("CommonPrefixes", ())]
            yield from filter(None, (key.removeprefix(self._prefix).rstrip("/") for key in keys))

    def _objects(self) -> Iterator[dict[str, Any]]:
        return (found for page in self._pages() for found in page.get("Contents", ()))

    def _pages(self, **options: str) -> Iterator[dict[str, Any]]:
        """Each page is retried by itself, which a paginator cannot do."""
        options |= {"Bucket": self.parts[0], "Prefix": self._prefix}
        while True:
            yield (page := self._retrying(lambda: _client().list_objects_v2(**options)))
            if not page.get("IsTruncated"):
                return
            options["ContinuationToken"] = page["NextContinuationToken"]

    def exists(self) -> bool:
        with suppress(FileNotFoundError):
            return bool(self._call("head_object"))
        return False

    def read(self, start: int = 0, stop: int | None = None, **conditions: str) -> bytes:
        if stop == start:
            return b""
        if start or stop is not None:
            conditions["Range"] = f"bytes={start}-{'' if stop is None else stop - 1}"

        def download() -> bytes:
            body = _client().get_object(Bucket=self.parts[0], Key=self.key, **conditions)["Body"]
            try:
                data: bytes = body.read()
            except MemoryError:
                raise
            except Exception as error:  # botocore, urllib3 and ssl each have errors for it
                raise _TransientError(f"S3's answer was cut off ({type(error).__name__})") from None
            return data

        return self._retrying(download)

    def open(self, size: int, stamp: str) -> io.IOBase:
        return _Reader(self, size, stamp)

    def write(self, data: bytes, *, durable: bool = True) -> None:
        self._call("put_object", Body=data)

    def create(self, data: bytes) -> None:
        """If the answer to a write is lost, its retry finds the object there. So it is signed."""
        signature = {_WRITER: uuid.uuid4().hex}
        try:
            self._call("put_object", Body=data, IfNoneMatch="*", Metadata=signature)
        except ChangedError:
            with suppress(FileNotFoundError):
                if signature[_WRITER] in self._call("head_object")["Metadata"].values():
                    return
            raise FileExistsError(self.url) from None

    def move(self, target: Self) -> None:
        target._call("copy_object", CopySource={"Bucket": self.parts[0], "Key": self.key})
        self.delete()

    def delete(self) -> None:
        self._call("delete_object")

    def sync(self) -> None:
        """A write is durable once S3 has answered it."""

    def count_missing(self) -> int:
        return 0

    def prune(self, count: int) -> None:
        """A folder in S3 ends with its last object."""

    def make_folder(self) -> int:
        return 0

    def delete_folder(self, parents: int = 0) -> None:
        keys = [found["Key"] for found in self._objects()]
        for start in range(0, len(keys), MOST_DELETED_AT_ONCE):
            self._delete_all(keys[start : start + MOST_DELETED_AT_ONCE])

    def _delete_all(self, keys: list[str]) -> None:
        """S3 answers 200 even if some keys failed, and lists those."""

        def delete() -> None:
            some = {"Objects": [{"Key": key} for key in keys], "Quiet": True}
            failed = _client().delete_objects(Bucket=self.parts[0], Delete=some).get("Errors", ())
            keys[:] = [each["Key"] for each in failed]
            if codes := {each["Code"] for each in failed}:
                reason = f"S3 answered {min(codes - _TRANSIENT or codes)} to a deletion"
                raise _TransientError(reason) if codes <= _TRANSIENT else StorageError(self, reason)

        self._retrying(delete)

    def _call(self, operation: str, **arguments: Any) -> Any:
        arguments |= {"Bucket": self.parts[0], "Key": self.key}
        return self._retrying(lambda: getattr(_client(), operation)(**arguments))

    def _retrying(self, request: Callable[[], T]) -> T:
        """With exponential back-off, and jitter so that many workers do not return together."""
        attempt = 1
        while True:
            try:
                return self._naming_failures(request)
            except _TransientError as error:
                if attempt >= min(error.attempts, _attempts):
                    raise StorageError(self, f"{error}, in each of {attempt} attempts") from None
            wait = min(FIRST_WAIT_SECONDS * 2 ** (attempt - 1), LONGEST_WAIT_SECONDS)
            sleep(random.uniform(wait / 2, wait))
            attempt += 1

    def _naming_failures(self, request: Callable[[], T]) -> T:
        """Only the kind of failure is passed on: botocore's messages can quote a credential."""
        _client()
        from botocore import exceptions, parsers

        try:
            return request()
        except exceptions.ClientError as error:
            raise self._refusal(error.response) from None
        except exceptions.NoCredentialsError:
            reason = "there are no credentials. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
            raise StorageError(self, reason) from None
        except exceptions.ParamValidationError:
            raise StorageError(self, "S3 allows no such name") from None
        except (exceptions.BotoCoreError, parsers.ResponseParserError) as error:
            reason = f"S3 cannot be reached ({type(error).__name__})"
            cut_off = exceptions.HTTPClientError, exceptions.IncompleteReadError
            if isinstance(error, (*cut_off, parsers.ResponseParserError)):
                raise _TransientError(reason) from None
            if isinstance(error, exceptions.ConnectionError):  # most often a wrong endpoint
                raise _TransientError(reason, FEW_ATTEMPTS) from None
            raise StorageError(self, reason) from None

    def _refusal(self, response: dict[str, Any]) -> Exception:
        code = response.get("Error", {}).get("Code", "an error")
        status = response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
        if code in ("404", "NoSuchKey"):
            return FileNotFoundError(self.url)
        if status == 412:
            return ChangedError(self)
        if code in _TRANSIENT or status in (429, 500, 502, 503, 504):
            return _TransientError(f"S3 answered {code}")
        return (DeniedError if status == 403 else StorageError)(self, f"S3 answered {code}")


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
        retries={"mode": "standard", "total_max_attempts": 1},
        max_pool_connections=32,
    )
    return boto3.session.Session().client("s3", config=config)
