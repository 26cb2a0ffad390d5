"""One call to the service, with its retries, written without any I/O.

A `Flow` is a generator. It yields a `Call` and is sent the response, or yields seconds to pause.
The blocking client and the asynchronous one run the same flows.
"""

import json
import random
import uuid
from collections.abc import Callable, Generator, Iterator, Mapping
from dataclasses import dataclass, field, replace
from enum import EnumType
from types import NoneType, UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin
from urllib.parse import quote

import httpx
from pydantic import BaseModel, TypeAdapter, ValidationError

from fewfit_service.client.errors import APIError
from fewfit_service.client.payloads import to_json
from fewfit_service.wire.common import Page
from fewfit_service.wire.models import ModelVersion

T = TypeVar("T")
M = TypeVar("M", bound=BaseModel)

RETRIES = 4
TRANSIENT = frozenset({429, 502, 503, 504})


@dataclass(frozen=True)
class Call:
    method: str
    path: str
    params: dict[str, Any] = field(default_factory=dict)
    headers: dict[str, str] = field(default_factory=dict)
    # A function, for a body that is read from its start again on each try.
    body: bytes | Callable[[], Iterator[bytes]] | None = None
    on_line: Callable[[str], None] | None = None  # streams a successful answer

    @property
    def arguments(self) -> dict[str, Any]:
        """For httpx."""
        given = {name: value for name, value in self.params.items() if value is not None}
        return {"method": self.method, "url": self.path, "params": given, "headers": self.headers}


Flow = Generator[Call | float, httpx.Response, T]


def path(*parts: str) -> str:
    """Dots are escaped too, or a task named `..` would be taken for a folder."""
    escaped = (quote(part, safe="@") if part.strip(".") else "%2E" * len(part) for part in parts)
    return "/v1/" + "/".join(escaped)


def ref_of(model: ModelVersion | str) -> str:
    return model if isinstance(model, str) else f"{model.name}@{model.version}"


def json_call(method: str, where: str, fields: Mapping[str, Any]) -> Call:
    return Call(method, where, headers={"Content-Type": "application/json"}, body=to_json(fields))


def send(call: Call) -> Flow[httpx.Response]:
    """Every try of a POST has the same Idempotency-Key, so a write counts once."""
    key = {"Idempotency-Key": uuid.uuid4().hex} if call.method == "POST" else {}
    call = replace(call, headers=key | call.headers)
    for retry in range(RETRIES + 1):
        pause = 0.1 * 2**retry
        try:
            response = yield call
        except httpx.TransportError:
            if retry == RETRIES:
                raise
        else:
            # An earlier try of a DELETE may have worked, with only its answer lost.
            gone = call.method == "DELETE" and retry and response.status_code == 404
            if response.is_success or gone:
                break
            if retry == RETRIES or response.status_code not in TRANSIENT:
                raise APIError(response)
            asked = response.headers.get("Retry-After", "")
            pause = min(30, int(asked)) if asked.isdecimal() else pause
        yield pause * random.uniform(1, 1.25)
    return response


def fetch(schema: type[M], call: Call) -> Flow[M]:
    response = yield from send(call)
    try:
        return parse(schema, response.content)
    except ValueError as error:
        raise APIError(response) from error


def fetch_all(schema: type[Page[T]], *parts: str, **query: object) -> Flow[list[T]]:
    items: list[T] = []
    cursor = None
    while True:
        page = yield from fetch(schema, Call("GET", path(*parts), {**query, "cursor": cursor}))
        items, cursor = items + page.items, page.next
        if cursor is None:
            return items


def parse(schema: type[M], content: bytes) -> M:
    """Reads an answer, even a newer service's. Raises ValueError if it is not fewfit's at all.

    An unknown field is ignored. An unknown word, such as a new kind of job, is kept as it is. So is
    an object of an unknown shape, such as that job's `request`, which stays a dict.
    """
    try:
        return schema.model_validate_json(content, extra="ignore")
    except ValidationError:
        answer: M = _read(schema, json.loads(content))
        return answer


def _read(kind: Any, value: Any) -> Any:
    try:
        return TypeAdapter(kind).validate_json(json.dumps(value), extra="ignore")
    except ValidationError:
        origin, members = get_origin(kind), [m for m in get_args(kind) if m is not NoneType]
        if (origin is Literal or isinstance(kind, EnumType)) and isinstance(value, str):
            return value
        if origin in (Union, UnionType):
            return _read(members[0], value) if len(members) == 1 else value
        if origin is list and isinstance(value, list):
            return [_read(members[0], item) for item in value]
        if isinstance(kind, type) and issubclass(kind, BaseModel) and isinstance(value, dict):
            fields = kind.model_fields
            if all(name in value for name, field in fields.items() if field.is_required()):
                given = fields.keys() & value.keys()
                return kind.model_construct(
                    **{n: _read(fields[n].annotation, value[n]) for n in given}
                )
        raise
