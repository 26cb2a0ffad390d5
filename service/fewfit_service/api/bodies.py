"""Request bodies: limited in size as they arrive, decompressed, and parsed as JSON.

They need no Content-Type. Bodies of over a megabyte are worked on one at a time.
"""

import asyncio
import hashlib
import re
import zlib
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Mapping
from contextlib import AsyncExitStack
from typing import Annotated, Any, TypeVar

import numpy as np
from fastapi import Header, Request, Response
from pydantic import BaseModel
from starlette.requests import ClientDisconnect
from starlette.types import Message

from fewfit_service.api.auth import caller_of
from fewfit_service.serialising import from_json
from fewfit_service.settings import Settings
from fewfit_service.storage.idempotency import Ticket
from fewfit_service.threads import Gate, collector_paused
from fewfit_service.wire.common import validate
from fewfit_service.wire.errors import InvalidError, ServiceError

CHUNK_BYTES = 1 << 20
GZIP = ("gzip", "x-gzip")
UNPACKED = (*GZIP, "deflate")
EITHER_HEADER = zlib.MAX_WBITS | 32  # gzip's, or zlib's as in `deflate`


M = TypeVar("M", bound=BaseModel)

MAX_KEY_LENGTH = 255
PLAIN_JSON = re.compile(rb"(?:\xef\xbb\xbf)?\s{0,999}\{")
NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"'))

IdempotencyKey = Annotated[
    str | None,
    Header(description="Makes a retry safe: for 24 hours, the same request gets the same answer."),
]


LARGE_BYTES = 1 << 20
MAX_LARGE = 16  # in one process
BYTE_SECONDS = 3e-8  # to parse a byte, roughly

_held = Gate("large requests", at_once=MAX_LARGE, waiting=0)
# One at a time: a parsed body takes twenty times its bytes, and two at once finish no sooner.
_parsed = Gate("large requests", at_once=1, waiting=MAX_LARGE - 1, seconds=120)


async def with_body(
    request: Request, settings: Settings, answer: Callable[[bytes], Awaitable[Response]]
) -> Response:
    """Reads the body, and answers it when its turn has come."""
    if (announced := announced_bytes(request)) is not None and announced <= LARGE_BYTES:
        body = await read_body(request, settings)
        # A compressed body may have grown.
        return await (answer(body) if len(body) <= LARGE_BYTES else _in_turn(answer, body))
    async with AsyncExitStack() as places:
        size = 0

        async def receive() -> Message:
            nonlocal size
            message = await request.receive()
            before, size = size, size + len(message.get("body", b""))
            if before <= LARGE_BYTES < size:
                await places.enter_async_context(_held.turn())
            return message

        body = await read_body(Request(request.scope, receive), settings)
        return await (answer(body) if len(body) <= LARGE_BYTES else _in_turn(answer, body))


async def _in_turn(answer: Callable[[bytes], Awaitable[Response]], body: bytes) -> Response:
    async with _parsed.turn():
        with collector_paused():
            return await answer(body)


def announced_bytes(request: Request) -> int | None:
    for name, value in request.scope["headers"]:
        if name == b"content-length" and value.isdigit():
            return int(value)
    return None


async def bounded(request: Request, limit: int, setting: str) -> AsyncGenerator[bytes]:
    """The body's chunks. Stops at the limit, whether or not a length was announced."""
    if (announced_bytes(request) or 0) > limit:
        raise _too_large(limit, setting)
    size = 0
    async for chunk in request.stream():
        size += len(chunk)
        if size > limit:
            raise _too_large(limit, setting)
        yield chunk


def coding_of(request: Request) -> str | None:
    coding = request.headers.get("content-encoding", "").strip().lower()
    return None if coding in ("", "identity") else coding


async def unpacked(
    chunks: AsyncIterator[bytes], coding: str, limit: int, setting: str
) -> AsyncGenerator[bytes]:
    """The chunks of a body with a Content-Encoding. The limit holds for what they unpack to."""
    size = 0
    async for chunk in _decompress(chunks, coding):
        size += len(chunk)
        if size > limit:
            raise _too_large(limit, setting)
        yield chunk


async def _decompress(chunks: AsyncIterator[bytes], coding: str) -> AsyncGenerator[bytes]:
    """Undoes a Content-Encoding a megabyte at a time, so that the caller can stop at a limit."""
    if coding not in UNPACKED:
        detail = f"Content-Encoding {coding[:50]!r} is not supported. Send gzip, or none."
        accepted = {"Accept-Encoding": "gzip, deflate"}
        raise ServiceError(415, "unsupported_encoding", detail, headers=accepted)
    damaged = InvalidError("invalid_encoding", f"The body is not whole, valid {coding}.")
    stream = zlib.decompressobj(EITHER_HEADER)
    async for packed in chunks:
        while packed:
            if stream.eof:  # gzip allows several members, one after another
                stream = zlib.decompressobj(EITHER_HEADER)
            try:
                yield await asyncio.to_thread(stream.decompress, packed, CHUNK_BYTES)
            except zlib.error:
                raise damaged from None
            packed = stream.unused_data if stream.eof else stream.unconsumed_tail
    yield stream.flush()
    if not stream.eof:
        raise damaged


def _too_large(limit: int, setting: str) -> ServiceError:
    detail = f"The body is over {limit:,} bytes. Send less, or raise {setting}."
    return ServiceError(413, "body_too_large", detail)


async def read_body(request: Request, settings: Settings) -> bytes:
    limit = settings.max_json_bytes, "FEWFIT_MAX_JSON_BYTES"
    body = await _receive(request, *limit)
    # Plain JSON is taken whatever the header says: some callers put a charset there.
    if PLAIN_JSON.match(body) or not (coding := coding_of(request)):
        return body

    async def whole() -> AsyncIterator[bytes]:
        yield body

    return b"".join([chunk async for chunk in unpacked(whole(), coding, *limit)])


async def _receive(request: Request, limit: int, setting: str) -> bytes:
    """The whole body. It avoids `bounded`, whose generators would cost a prediction 5%."""
    chunks, size, announced = [], 0, announced_bytes(request) or 0
    while max(size, announced) <= limit:
        if (message := await request.receive())["type"] != "http.request":
            raise ClientDisconnect
        chunks.append(message.get("body", b""))
        size += len(chunks[-1])
        if not message.get("more_body") and size <= limit:
            return b"".join(chunks)
    raise _too_large(limit, setting)


def parse_object(body: bytes, settings: Settings) -> dict[str, Any]:
    """NaN and Infinity pass here, so that whoever refuses them can name the row and column."""
    _check_depth(body, settings.max_json_depth)
    try:
        value = from_json(body.removeprefix(b"\xef\xbb\xbf"))
    except ValueError as error:
        raise ServiceError(422, "invalid_json", f"The body is not JSON: {error}.") from None
    if not isinstance(value, dict):
        raise ServiceError(422, "invalid_json", "The body must be a JSON object.")
    return value


def _check_depth(body: bytes, limit: int) -> None:
    # `replace` skips from one bracket to the next, where `count` would look at every byte.
    if len(body) - len(body.replace(b"[", b"").replace(b"{", b"")) <= limit:
        return
    unescaped = body.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = np.frombuffer(unescaped.translate(None, NOT_STRUCTURE), np.uint8)
    quotes = marks == ord('"')
    brackets = marks[~(quotes | np.logical_xor.accumulate(quotes))]  # those outside strings
    steps = np.where((brackets == ord("[")) | (brackets == ord("{")), np.int8(1), np.int8(-1))
    if steps.cumsum(dtype=np.int32).max(initial=0) > limit:
        detail = f"The body nests over {limit} deep. Flatten it, or raise FEWFIT_MAX_JSON_DEPTH."
        raise ServiceError(422, "json_too_deep", detail)


def parse(schema: type[M], body: bytes, settings: Settings) -> M:
    return validate(schema, parse_object(body, settings))


def ticket_for(request: Request, key: str | None, *content: bytes) -> Ticket | None:
    """Ties an Idempotency-Key to the caller, the route and what was sent."""
    if key is None:
        return None
    if not 0 < len(key) <= MAX_KEY_LENGTH:
        detail = f"Idempotency-Key must have 1 to {MAX_KEY_LENGTH} characters."
        raise ServiceError(422, "invalid_request", detail)
    path = request.scope["path"].removeprefix(request.scope["root_path"])
    digest = hashlib.sha256(path.encode())
    for part in content:
        digest.update(hashlib.sha256(part).digest())
    return Ticket(f"{caller_of(request).fingerprint} {path}", key, digest.hexdigest())


def json_response(
    body: bytes | str, status: int = 200, headers: Mapping[str, str] | None = None
) -> Response:
    return Response(body, status, headers, "application/json")
