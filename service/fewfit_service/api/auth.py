"""Who may do what. Decided from the headers alone, before any of the body is read."""

import base64
import hashlib
import hmac
import re
from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum

from fastapi import Request
from starlette.types import Scope

from fewfit_service.settings import Settings, is_loopback
from fewfit_service.wire.errors import ServiceError


class Access(IntEnum):
    """Each kind of key may do all that the ones before it may."""

    OPEN = 0
    READ = 1
    PREDICT = 2
    ADMIN = 3


# Whatever is not listed needs an admin key. `{x}` is one part of a path, and `*` is any text.
RULES = {
    Access.OPEN: (
        "GET /health/{x}",
        "GET /v2/health/{x}",
        "GET /docs",
        "GET /docs/*",
        "GET /openapi.json",
    ),
    Access.READ: (
        "POST /v1/models/{x}/predict",
        "POST /v1/models/{x}/predict/table",
        "POST /v1/models/{x}/forecast",
        "POST /v1/models/{x}/adapt",  # which calls `require_store` if it is to store
        "GET /v1/models/{x}",
        "GET /v1/models/{x}/monitor",
        "GET /metrics",
        "GET /v2",
        "GET /v2/models/*",
        "POST /v2/models/*/infer",
    ),
    Access.PREDICT: ("POST /v1/models/{x}/adapt/table",),
}
CHALLENGE = {"WWW-Authenticate": 'Basic realm="fewfit", Bearer realm="fewfit"'}
READS = frozenset({"GET", "HEAD", "OPTIONS"})


def _pattern(rules: tuple[str, ...]) -> re.Pattern[str]:
    escaped = "|".join(map(re.escape, rules))
    return re.compile(escaped.replace(r"\{x\}", "[^/]+").replace(r"\*", ".+"))


_PATTERNS = [(access, _pattern(rules)) for access, rules in RULES.items()]


def access_needed(method: str, path: str) -> Access:
    line = f"{'GET' if method == 'HEAD' else method} {path}"
    for access, pattern in _PATTERNS:
        if pattern.fullmatch(line):
            return access
    return Access.ADMIN


@dataclass(frozen=True)
class Caller:
    access: Access
    fingerprint: str | None = None  # names the key in logs, and does not reveal it


def caller_of(request: Request) -> Caller:
    caller: Caller = request.scope["caller"]
    return caller


def require_store(request: Request) -> None:
    """For a route that a read key may call, once its body shows that the request would store."""
    if caller_of(request).access < Access.PREDICT:
        detail = "A read key stores nothing. Leave out `task`, or use a predict key."
        raise ServiceError(403, "forbidden", detail)


class Guard:
    def __init__(self, settings: Settings) -> None:
        kinds = {
            Access.READ: settings.read_keys,
            Access.PREDICT: settings.predict_keys,
            Access.ADMIN: settings.admin_keys,
        }
        digests = {_digest(key.encode()): kind for kind, keys in kinds.items() for key in keys}
        self._callers = {key: Caller(kind, key.hex()[:12]) for key, kind in digests.items()}
        self._stranger = Caller(Access.OPEN if digests else Access.ADMIN)
        self._local_only = settings.local_only

    def identify(self, headers: Mapping[bytes, bytes]) -> Caller:
        found = self._stranger
        if self._callers:
            sent = _digest(_key_in(headers.get(b"authorization", b"")))
            for key, caller in self._callers.items():
                if hmac.compare_digest(sent, key):
                    found = caller
        return found

    def check(self, scope: Scope, path: str, headers: Mapping[bytes, bytes]) -> None:
        """Raises unless the scope's caller may go on. `path` is without the root path."""
        if self._local_only:
            _check_local(scope, headers)
        if b"origin" in headers and scope["method"] not in READS:
            _check_origin(headers)
        if (held := scope["caller"].access) is not Access.ADMIN:
            _check_access(held, access_needed(scope["method"], path))
        if "\0" in path:  # no name or id holds one, and Postgres would refuse the query
            raise ServiceError(404, "not_found", "No path holds a NUL character.")


def _check_access(held: Access, needed: Access) -> None:
    if held >= needed:
        return
    if held is not Access.OPEN:
        wanted = "an admin" if needed is Access.ADMIN else "a predict"
        detail = f"This needs {wanted} key, not a {held.name.lower()} key."
        raise ServiceError(403, "forbidden", detail)
    detail = "Send a valid key, as `Authorization: Bearer KEY` or as a Basic password."
    raise ServiceError(401, "unauthorized", detail, headers=CHALLENGE)


def _check_local(scope: Scope, headers: Mapping[bytes, bytes]) -> None:
    """The Host check stops a web page that has pointed its own name at 127.0.0.1."""
    host = headers.get(b"host", b"").decode("latin-1")
    name, _, port = host.rpartition(":")
    client = scope.get("client")
    if not is_loopback(name if port.isdecimal() else host) or (
        client and not is_loopback(client[0])
    ):
        detail = (
            "With no key set, the service answers only on loopback, to the Host localhost, "
            "127.0.0.1 or [::1]. Set FEWFIT_ADMIN_KEYS, or start it with --no-auth."
        )
        raise ServiceError(403, "foreign_host", detail)


def _check_origin(headers: Mapping[bytes, bytes]) -> None:
    if headers.get(b"sec-fetch-site") == b"same-origin":  # set by the browser, not a proxy
        return
    scheme, _, host = headers[b"origin"].lower().partition(b"://")
    if scheme not in (b"http", b"https") or host != headers.get(b"host", b"").lower():
        detail = (
            "The request's Origin is another site, and other sites may not write here. "
            "A proxy must pass Host on with its port, as nginx's $http_host does."
        )
        raise ServiceError(403, "foreign_origin", detail)


def _key_in(authorization: bytes) -> bytes:
    scheme, _, credentials = authorization.partition(b" ")
    if scheme.lower() == b"bearer":
        return credentials.strip()
    try:
        pair = base64.b64decode(credentials) if scheme.lower() == b"basic" else b""
    except ValueError:
        return b""
    return pair.partition(b":")[2]


def _digest(key: bytes) -> bytes:
    """Keys are compared as digests, so that timing tells nothing of their length."""
    return hashlib.sha256(key).digest()
