"""HTTP connections: uvicorn's httptools protocol, with bounds on their number and their silence."""

import asyncio
from http import HTTPStatus
from typing import Any, cast

import httptools
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from fewfit_service.logs import log
from fewfit_service.runtime.gathering import GatheringTransport
from fewfit_service.settings import Settings
from fewfit_service.wire.errors import ServiceError, UnavailableError

CHECKS = 4  # for each span of the timeout
MIN_PROGRESS_BYTES = 1024  # of a body, in that span
LINGER_SECONDS = 1


class Connection(HttpToolsProtocol):
    """A request costs nothing more here than in uvicorn: one timer looks at the state instead."""

    def __init__(self, *args: Any, settings: Settings, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._timeout = settings.request_timeout_seconds
        self._max_connections = settings.max_connections
        self._received = 0
        self._stall: tuple[object, ...] | None = None
        self._checks_stalled = 0
        self._refused = False

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(cast(asyncio.Transport, GatheringTransport(transport, self.loop)))
        self._timer = self.loop.call_later(self._timeout / CHECKS, self._check)
        if len(self.connections) > self._max_connections:
            self.connections.discard(self)
            detail = (
                f"This process has {self._max_connections:,} connections open. Try again shortly, "
                "or raise FEWFIT_MAX_CONNECTIONS."
            )
            self._refuse(UnavailableError("too_many_connections", detail, retry_after=1))

    def connection_lost(self, exc: Exception | None) -> None:
        self._timer.cancel()
        super().connection_lost(exc)

    def eof_received(self) -> None:
        """A caller that has only closed its own half still waits. The loop closes the rest next."""
        cast(GatheringTransport, self.transport).flush()

    def data_received(self, data: bytes) -> None:
        if self._refused:
            return None
        self._received += len(data)
        if self.timeout_keep_alive_task is not None:
            self.timeout_keep_alive_task.cancel()
            self.timeout_keep_alive_task = None
        while True:
            try:
                return self.parser.feed_data(data)
            except httptools.HttpParserUpgrade as offer:
                if self.parser.get_method() == b"CONNECT":
                    return self._refuse(ServiceError(400, "bad_request", "This is no proxy."))
                data = self._decline_upgrade() + data[offer.args[0] :]
            except httptools.HttpParserError:
                return self._refuse(ServiceError(400, "bad_request", "This is not valid HTTP/1.1."))

    def on_headers_complete(self) -> None:
        """A request that offers an upgrade starts only when it is parsed again, without that."""
        if not self.parser.should_upgrade():
            super().on_headers_complete()

    def on_message_complete(self) -> None:
        if not self.parser.should_upgrade():
            super().on_message_complete()

    def _decline_upgrade(self) -> bytes:
        """The request's head without its offer, for a new parser.

        A server may ignore `Upgrade` (RFC 9110, 7.8), such as Java's offer of HTTP/2. But httptools
        takes whatever follows the head for the new protocol, and so drops the body.
        """
        method, version = self.parser.get_method(), self.parser.get_http_version().encode()
        self.parser = httptools.HttpRequestParser(self)
        self.parser.set_dangerous_leniencies(lenient_data_after_close=True)  # as uvicorn's
        fields = (b"%s: %s\r\n" % field for field in self.headers if field[0] != b"upgrade")
        return b"%s %s HTTP/%s\r\n%s\r\n" % (method, self.url, version, b"".join(fields))

    def _waiting_for(self) -> tuple[object, ...] | None:
        """What the caller owes, and how far it has come. None while it owes nothing."""
        cycle = self.cycle
        if unsent := self.transport.get_write_buffer_size():
            return "reading", cycle, unsent
        if cycle is None or cycle.response_complete:
            return None if self.timeout_keep_alive_task else ("head", cycle)
        if cycle.more_body and not (self.flow.read_paused or cycle.waiting_for_100_continue):
            return "body", cycle, self._received // MIN_PROGRESS_BYTES
        return None

    def _check(self) -> None:
        before, self._stall = self._stall, self._waiting_for()
        self._checks_stalled = self._checks_stalled + 1 if self._stall == before else 0
        if self._stall is None or self._checks_stalled < CHECKS:
            self._timer = self.loop.call_later(self._timeout / CHECKS, self._check)
        elif self._stall[0] == "reading":
            self.transport.abort()
        elif self.scope is None or (self.scope is self._last_scope and self.cycle.response_started):
            self.transport.close()  # no request is waiting for an answer
        else:
            detail = f"The rest of the request did not come for {self._timeout:g} seconds."
            self._refuse(ServiceError(408, "request_timeout", detail))

    @property
    def _last_scope(self) -> object:
        """That of the last request whose head came whole."""
        return self.cycle and self.cycle.scope

    def _refuse(self, error: ServiceError) -> None:
        """Answers, and closes a moment later: a close with input unread would lose the answer."""
        if self.transport.is_closing():
            return
        log.warning("connection refused", code=error.code)
        self._refused = True
        if self.cycle is not None and not self.cycle.response_complete:
            self.cycle.disconnected = True
            self.cycle.message_event.set()
        body = error.problem.model_dump_json(exclude_none=True).encode()
        headers = error.headers | {
            "Content-Type": "application/problem+json",
            "Content-Length": str(len(body)),
            "Connection": "close",
        }
        fields = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
        head = f"HTTP/1.1 {error.status} {HTTPStatus(error.status).phrase}\r\n{fields}\r\n"
        self.transport.write(head.encode() + body)
        self.transport.write_eof()
        self._timer.cancel()
        self._timer = self.loop.call_later(LINGER_SECONDS, self.transport.abort)
