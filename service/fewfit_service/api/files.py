"""Files in and out: an upload, raw or multipart, saved to disk; and a download."""

import asyncio
import hashlib
import json
import os
import shutil
import tempfile
from collections.abc import AsyncGenerator, AsyncIterator, Iterable, Iterator, Mapping, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, Generic, TypeVar, get_args, get_origin

from fastapi import Request, Response
from fastapi.responses import StreamingResponse
from pydantic import BaseModel
from starlette.formparsers import MultiPartException, MultiPartParser
from starlette.requests import ClientDisconnect

from fewfit import Notice
from fewfit_service.api import bodies
from fewfit_service.api.bodies import bounded, unpacked
from fewfit_service.api.context import UPLOADS_AT_ONCE, parts_of
from fewfit_service.api.problems import out_of_disk
from fewfit_service.logs import log
from fewfit_service.processes import ensure_scratch
from fewfit_service.settings import Settings
from fewfit_service.wire.common import validate
from fewfit_service.wire.errors import ServiceError, UnavailableError
from fewfit_service.wire.serving import TableFormat

M = TypeVar("M", bound=BaseModel)

FULL_BYTES = 64 << 10  # a disk with less than this free counts as full


TABLE_TYPES = {"csv": "text/csv", "parquet": "application/vnd.apache.parquet"}
MEDIA_TYPES = TABLE_TYPES | {"fewfit": "application/zip"}
TABLE_RESPONSES: dict[int | str, dict[str, Any]] = {
    200: {"content": {media: {} for media in TABLE_TYPES.values()}}
}
# nginx refuses an answer whose headers take over 4 KB.
MAX_DETAILS_BYTES, MAX_REASONS_BYTES = 2_200, 900


@dataclass(frozen=True)
class ReceivedFile(Generic[M]):
    path: Path  # its folder is scratch space, and goes when the upload does
    filename: str | None
    options: M

    def digest(self) -> bytes:
        with self.path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").digest()


@asynccontextmanager
async def receive(
    request: Request, schema: type[M], settings: Settings, max_fields: int = 100
) -> AsyncIterator[ReceivedFile[M]]:
    """The file, and its options from the query and the form."""
    fields = request.query_params.multi_items()
    is_form = request.headers.get("content-type", "").lower().startswith("multipart/form-data")
    limit = settings.max_upload_bytes, "FEWFIT_MAX_UPLOAD_BYTES"
    chunks, coding = bounded(request, *limit), bodies.coding_of(request)
    # The reader knows a gzipped file by its first bytes, and unpacks it itself.
    if coding in ("deflate", "br", "zstd", "compress") or (coding in bodies.GZIP and is_form):
        chunks = unpacked(chunks, str(coding), *limit)
    async with scratch_folder(request) as folder:
        path, filename = folder / "body", None
        if is_form:
            filename, form = await _save_form(request, chunks, path, max_fields)
            fields += form
        else:
            with path.open("wb") as file:
                async for chunk in chunks:
                    await asyncio.to_thread(file.write, chunk)
        yield ReceivedFile(path, filename, validate(schema, gather(schema, fields)))


@asynccontextmanager
async def scratch_folder(request: Request) -> AsyncIterator[Path]:
    """Scratch space for one request. A failure that is due to its disk is named as that."""
    slots = parts_of(request).upload_slots
    if slots.locked():
        detail = f"This process is taking {UPLOADS_AT_ONCE} files already. Try again shortly."
        raise UnavailableError("too_many_uploads", detail, retry_after=2)
    async with slots:
        folder = Path(tempfile.mkdtemp(prefix="upload-", dir=ensure_scratch()))
        try:
            yield folder
        except (UnavailableError, ClientDisconnect):
            raise
        except Exception as error:  # libraries and child processes each report it in their own way
            if not folder.is_dir():
                detail = "The upload was removed from the service's TMPDIR. Send it again."
                raise UnavailableError("upload_lost", detail, retry_after=1) from error
            if shutil.disk_usage(folder).free < FULL_BYTES:
                log.error("the disk of TMPDIR is full", exc_info=error)
                raise out_of_disk() from error
            raise
        finally:
            await asyncio.to_thread(shutil.rmtree, folder, ignore_errors=True)


async def _save_form(
    request: Request, chunks: AsyncGenerator[bytes], path: Path, max_fields: int
) -> tuple[str | None, list[tuple[str, str]]]:
    parser = MultiPartParser(request.headers, chunks, max_files=1, max_fields=max_fields)
    try:
        form = await parser.parse()
    except (MultiPartException, ValueError, LookupError) as error:
        raise ServiceError(422, "invalid_form", f"The multipart body is broken: {error}") from None
    try:
        sent = form.get("file")
        if sent is None or isinstance(sent, str):
            detail = "Send the table as a file in the field `file`, as in curl -F file=@table.csv."
            raise ServiceError(422, "invalid_form", detail)
        with path.open("wb") as file:
            await asyncio.to_thread(shutil.copyfileobj, sent.file, file)
        return sent.filename, [(k, v) for k, v in form.multi_items() if isinstance(v, str)]
    finally:
        await form.close()


def gather(schema: type[BaseModel], fields: Iterable[tuple[str, str]]) -> dict[str, Any]:
    """An option that takes a list may be repeated. A blank option is one not given."""
    lists = {name for name, field in schema.model_fields.items() if _is_list(field.annotation)}
    options: dict[str, Any] = {}
    for name, value in fields:
        if not value:
            continue
        if name in lists:
            options.setdefault(name, []).append(value)
        elif options.setdefault(name, value) != value:
            raise ServiceError(422, "invalid_request", f"`{name}` is given twice. Give it once.")
    return options


def _is_list(annotation: object) -> bool:
    return get_origin(annotation) is list or any(map(_is_list, get_args(annotation)))


def format_of(request: Request, asked: TableFormat | None) -> TableFormat:
    return asked or ("parquet" if "parquet" in request.headers.get("accept", "") else "csv")


def warning_headers(warnings: Sequence[Notice]) -> dict[str, str]:
    """One header with every warning's code, and one with as many messages as fit, as JSON."""
    if not warnings:
        return {}
    codes = dict.fromkeys(notice.code for notice in warnings)
    return {"Fewfit-Warnings": ", ".join(codes), "Fewfit-Warning-Details": as_header(warnings)}


def as_header(notices: Sequence[Notice], max_bytes: int = MAX_DETAILS_BYTES) -> str:
    """JSON of as many of the notices as fit."""
    details = [notice.as_dict() for notice in notices]
    while len(text := json.dumps(details)) > max_bytes:
        details.pop()
    return text


def download(
    path: Path, filename: str, version: int, headers: Mapping[str, str] | None = None
) -> Response:
    """The file is opened at once, so its folder may go before it is sent."""
    file = path.open("rb")
    headers = {
        "Content-Length": str(os.fstat(file.fileno()).st_size),
        "Content-Disposition": f'attachment; filename="{filename}"',
        "Fewfit-Version": str(version),
        **(headers or {}),
    }
    media_type = MEDIA_TYPES[filename.rpartition(".")[2]]
    return StreamingResponse(_blocks(file), headers=headers, media_type=media_type)


def _blocks(file: BinaryIO) -> Iterator[bytes]:
    with file:
        while block := file.read(1 << 20):
            yield block
