"""Waits for a database that is down at the start. Meanwhile the replica is live, and unready."""

import socket
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any

import uvicorn

from fewfit_service.logs import log
from fewfit_service.processes import exit_if_asked
from fewfit_service.storage.db import Database
from fewfit_service.storage.failures import Cause, DatabaseUnavailableError
from fewfit_service.storage.migrate import DatabaseDownError, migrate

RETRY_SECONDS = 1


def migrate_when_up(url: str, listener: socket.socket | None = None) -> None:
    """A database that refuses us is no reason to wait, and raises `StartupError`."""
    with ExitStack() as stack:
        db, logged = stack.enter_context(closing(Database(url))), None
        while True:
            try:
                return migrate(db)
            except DatabaseDownError as error:
                if listener is not None and logged is None:
                    stack.enter_context(_standing_in(listener))
                if str(error) != logged:
                    log.warning("waiting for the database", reason=(logged := str(error)))
            exit_if_asked()
            time.sleep(RETRY_SECONDS)


@contextmanager
def _standing_in(listener: socket.socket) -> Iterator[None]:
    config = uvicorn.Config(
        _live_but_unready,
        lifespan="off",
        ws="none",
        log_config=None,
        access_log=False,
        server_header=False,
        timeout_graceful_shutdown=1,
    )
    server = uvicorn.Server(config)
    listener.listen(config.backlog)  # or a probe is refused until the thread has started
    thread = threading.Thread(target=server.run, args=([listener.dup()],), daemon=True)
    thread.start()
    try:
        yield
    finally:
        server.should_exit = True
        thread.join()


async def _live_but_unready(scope: Any, _receive: Any, send: Any) -> None:
    headers = {"Content-Type": "application/json", "Connection": "close"}
    if scope["path"].endswith("/v2/health/live"):
        status, body = 200, b'{"live":true}'
    elif scope["path"].endswith("/health/live"):
        status, body = 200, b'{"status":"ok"}'
    else:
        error = DatabaseUnavailableError(Cause.OUTAGE)
        status, body = error.status, error.problem.model_dump_json(exclude_none=True).encode()
        headers |= error.headers | {"Content-Type": "application/problem+json"}
    fields = [(name.encode(), value.encode()) for name, value in headers.items()]
    await send({"type": "http.response.start", "status": status, "headers": fields})
    await send({"type": "http.response.body", "body": body})
