"""JSON logs on standard error, a line for each event."""

import errno
import logging
import os
import re
import time
import traceback
from contextlib import suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path

import orjson
import structlog
from structlog.typing import EventDict, WrappedLogger

request_id: ContextVar[str | None] = ContextVar("request_id", default=None)
log: structlog.typing.FilteringBoundLogger = structlog.get_logger()


def configure(level: str) -> None:
    structlog.configure(
        processors=[_annotate, structlog.processors.JSONRenderer(orjson.dumps)],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=_Stderr,
        cache_logger_on_first_use=True,
    )
    logging.basicConfig(level=logging.WARNING, handlers=[_Bridge()], force=True)
    logging.captureWarnings(True)
    # DBOS adds a plain-text handler unless it finds one.
    dbos = logging.getLogger("dbos")
    dbos.handlers, dbos.propagate = [_Bridge(logging.WARNING)], False


@cache
def _logs_requests() -> bool:
    return log.is_enabled_for(logging.INFO)


def log_request(method: str, route: str, status: int, seconds: float, key: str | None) -> None:
    """`key` is the fingerprint of the caller's key. For speed, it skips structlog's steps."""
    if _logs_requests():
        ms = round(seconds * 1000, 3)
        fields = {"method": method, "route": route, "status": status, "ms": ms, "key": key}
        _Stderr().write(orjson.dumps(_annotate(None, "info", fields | {"event": "request"})))


def _annotate(_logger: WrappedLogger, level: str, event: EventDict) -> EventDict:
    event["level"] = level
    event["time"] = time.time()
    if (current := request_id.get()) is not None:
        event["request_id"] = current
    if isinstance(error := event.pop("exc_info", None), BaseException):
        # The type and the place, but not the message, which may quote a user's rows.
        event["error"] = type(error).__qualname__
        if isinstance(error, OSError) and error.errno:
            event["errno"] = errno.errorcode.get(error.errno)
        event["stack"] = [
            f"{'/'.join(Path(frame.filename).parts[-2:])}:{frame.lineno} in {frame.name}"
            for frame in traceback.extract_tb(error.__traceback__)
        ]
    return event


class _Stderr:
    """A line that cannot be written, as on a full disk, is dropped: the work must go on."""

    def write(self, line: bytes) -> None:
        with suppress(OSError):
            os.write(2, line + b"\n")

    debug = info = warning = error = critical = write


class _Bridge(logging.Handler):
    """Passes on what libraries log through the standard library."""

    def emit(self, record: logging.LogRecord) -> None:
        write = log.error if record.levelno >= logging.ERROR else log.warning
        error = record.exc_info[1] if record.exc_info else None
        message = record.getMessage()
        if record.name == "dbos":  # it quotes whole tracebacks, and takes a cancel for an error
            if "WorkflowCancelled" in message + type(error).__name__:
                return
            message = re.split(": |\n", message, maxsplit=1)[0]
        write(message, logger=record.name, exc_info=error)
