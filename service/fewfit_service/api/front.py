"""The one middleware: request ids, access, errors, logs and metrics, as plain ASGI."""

import random
import re
import time
from collections.abc import Awaitable, Callable, Sequence

from fastapi import Request, Response
from fastapi.routing import APIRoute
from starlette.datastructures import MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from fewfit_service import logs
from fewfit_service.api import metrics, problems
from fewfit_service.api.auth import Guard

CALLERS_ID = re.compile(rb"[\w.:-]{1,128}")


class Front:
    """Calls `hot` routes itself: FastAPI's routing and injection cost more than their work.

    A hot route is a POST whose function takes the request and its path parameters.
    `as_page` gives the refusal of a path as a web page, or None if the caller is no browser.
    """

    def __init__(
        self,
        app: ASGIApp,
        guard: Guard,
        routes: Sequence[APIRoute],
        hot: Sequence[APIRoute],
        root_path: str,
        as_page: Callable[[Request, str, Exception], Awaitable[Response | None]],
    ) -> None:
        self.app = app
        self.guard = guard
        self.routes = routes
        self.hot = hot
        self.root_path = root_path
        self.as_page = as_page

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self.app(scope, receive, send)
            return
        started = time.perf_counter()
        headers = dict(scope["headers"])
        request_id = headers.get(b"x-request-id", b"")
        if not CALLERS_ID.fullmatch(request_id):
            request_id = b"%016x" % random.getrandbits(64)
        logs.request_id.set(request_id.decode())
        scope["caller"] = caller = self.guard.identify(headers)
        path = self._under_root(scope) if self.root_path else scope["path"]
        status = 0

        async def send_with_id(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                message["headers"] = [*message["headers"], (b"x-request-id", request_id)]
            await send(message)

        try:
            self.guard.check(scope, path, headers)
            await self._dispatch(scope, path, receive, send_with_id)
        except Exception as error:
            page = await self.as_page(Request(scope), path, error)
            response = page or problems.respond(path, error)
            if not status:
                await response(scope, receive, send_with_id)
        finally:
            # The template, never the path: a path may hold a task's id.
            route = getattr(scope.get("route"), "path_format", "(none)")
            seconds = time.perf_counter() - started
            metrics.observe_request(scope["method"], route, status, seconds)
            logs.log_request(scope["method"], route, status, seconds, caller.fingerprint)

    def _under_root(self, scope: Scope) -> str:
        """The path without the root path, whether or not a proxy has taken that off already."""
        path: str = scope["path"]
        if f"{path}/".startswith(f"{self.root_path}/"):
            path = path.removeprefix(self.root_path) or "/"
        scope["root_path"], scope["path"] = self.root_path, self.root_path + path  # as ASGI asks
        return path

    async def _dispatch(self, scope: Scope, path: str, receive: Receive, send: Send) -> None:
        if scope["method"] == "POST":
            for route in self.hot:
                if match := route.path_regex.fullmatch(path):
                    scope["route"] = route
                    endpoint: Callable[..., Awaitable[Response]] = route.endpoint
                    response = await endpoint(Request(scope, receive), **match.groupdict())
                    await response(scope, receive, send)
                    return
        await self._pass_on(scope, path, receive, send)

    async def _pass_on(self, scope: Scope, path: str, receive: Receive, send: Send) -> None:
        """To FastAPI's routing. HEAD is answered as GET is, and ends after the headers."""
        is_head = scope["method"] == "HEAD"

        async def send_amended(message: Message) -> None:
            if message["type"] == "http.response.start":
                self._amend(MutableHeaders(scope=message), message["status"], path)
                await send(message)
                if is_head:
                    await send({"type": "http.response.body"})
            elif not is_head:
                await send(message)

        inner = {**scope, "method": "GET" if is_head else scope["method"]}
        try:
            await self.app(inner, receive, send_amended)
        finally:
            scope["route"] = inner.get("route")

    def _amend(self, headers: MutableHeaders, status: int, path: str) -> None:
        if headers.get("location", "").startswith("/"):
            headers["location"] = self.root_path + headers["location"]
        if status == 405:  # FastAPI names the methods of the first route that matches
            matching = (route for route in self.routes if route.path_regex.fullmatch(path))
            allowed = {method for route in matching for method in route.methods or ()} or {"GET"}
            headers["allow"] = ", ".join(
                sorted(allowed | {"HEAD"} if "GET" in allowed else allowed)
            )
