"""Classifies and logs the database's errors, and probes whether it answers.

A `Cause` is a temporary state of the database, so the caller gets a 503 and may try again. Any
other error is a fault of the statement or of the stored data, and is raised as it is.
"""

import re
import selectors
import sqlite3
import time
from collections.abc import Callable
from enum import StrEnum
from typing import Any

import sqlalchemy as sa

from fewfit_service.logs import log
from fewfit_service.wire.errors import UnavailableError

QUIET_SECONDS = 10  # between log lines for the same error, since an outage fails every request
PROBE_SECONDS = 2


class Cause(StrEnum):
    OUTAGE = "unavailable"
    BUSY = "busy"
    NO_CONNECTIONS = "connection_limit"
    DISK_FULL = "disk_full"
    READ_ONLY = "read_only"


DETAILS = {
    Cause.OUTAGE: "The database is not answering. Try again shortly.",
    Cause.BUSY: "The database is too busy to do this now. Try again shortly.",
    Cause.NO_CONNECTIONS: (
        "The database takes no more connections. Try again shortly, or lower "
        "FEWFIT_DATABASE_CONNECTIONS."
    ),
    Cause.DISK_FULL: (
        "The database's disk is full, so nothing was stored. Delete datasets, models or jobs, "
        "or make room on the disk."
    ),
    Cause.READ_ONLY: "The database is read-only, so nothing was stored.",
}

# By the start of Postgres's SQLSTATE or of the name of SQLite's result code. The first match wins.
CAUSES = {
    "08": Cause.OUTAGE,  # connection exceptions
    "57P": Cause.OUTAGE,  # shutting down, or starting up
    "25P03": Cause.OUTAGE,  # the server ended a session that was idle in a transaction
    "25006": Cause.READ_ONLY,
    "40001": Cause.BUSY,  # serialization failure
    "40P01": Cause.BUSY,  # deadlock
    "55P03": Cause.BUSY,  # lock_timeout
    "57014": Cause.BUSY,  # statement_timeout
    "53100": Cause.DISK_FULL,
    "53300": Cause.NO_CONNECTIONS,
    "53": Cause.BUSY,  # out of memory, or of another resource
    "SQLITE_BUSY": Cause.BUSY,
    "SQLITE_LOCKED": Cause.BUSY,
    "SQLITE_PROTOCOL": Cause.BUSY,
    "SQLITE_READONLY": Cause.READ_ONLY,
    "SQLITE_FULL": Cause.DISK_FULL,
    "SQLITE_IOERR_SHMSIZE": Cause.DISK_FULL,
    "SQLITE_IOERR_WRITE": Cause.DISK_FULL,  # as under a quota, or a limit on a file's size
    "SQLITE_IOERR": Cause.OUTAGE,
    "SQLITE_CANTOPEN": Cause.OUTAGE,
}

# libpq gives no SQLSTATE for a connection that was refused, but only the server's words.
_REFUSALS = {
    Cause.NO_CONNECTIONS: "too many (clients|connections)|remaining connection slots",
    Cause.DISK_FULL: "could not write init file|No space left on device",
    Cause.BUSY: "could not fork new process|out of (shared )?memory",
}


class DatabaseUnavailableError(UnavailableError):
    def __init__(self, cause: Cause) -> None:
        super().__init__(f"database_{cause}", DETAILS[cause], retry_after=2)
        self.cause = cause


def code_of(error: BaseException | None) -> str | None:
    """The SQLSTATE, or the name of SQLite's result code."""
    driver_error = getattr(error, "orig", error)
    return getattr(driver_error, "sqlstate", getattr(driver_error, "sqlite_errorname", None))


def cause_of(error: BaseException) -> Cause | None:
    if isinstance(error, sa.exc.TimeoutError):  # every connection of the pool is in use
        return Cause.BUSY
    if code := code_of(error):
        return next((cause for start, cause in CAUSES.items() if code.startswith(start)), None)
    driver_error = getattr(error, "orig", error)
    if isinstance(driver_error, sqlite3.Error) or not isinstance(
        error, sa.exc.OperationalError | sa.exc.InterfaceError
    ):
        return None
    said = str(driver_error)
    return next(
        (cause for cause, words in _REFUSALS.items() if re.search(words, said)), Cause.OUTAGE
    )


class FailureLog:
    """Logs a process's database errors, and passes each cause on to `observe`."""

    def __init__(self) -> None:
        self._logged_at: dict[tuple[str, str | None], float] = {}
        self.observe: Callable[[str], None] = lambda cause: None

    def record(self, cause: Cause | None, error: BaseException | None = None) -> None:
        """The error's message is left out, since it may quote a user's rows."""
        label, code = cause or "other", code_of(error)
        self.observe(label)
        now = time.monotonic()
        if now - self._logged_at.get((label, code), now - QUIET_SECONDS) >= QUIET_SECONDS:
            self._logged_at[label, code] = now
            kind = error and type(getattr(error, "orig", error)).__name__
            log.error("database error", cause=label, error=kind, sqlstate=code)


class Probe:
    """Asks whether the database answers, within a bounded time. For one thread at a time.

    It keeps a connection of its own, so it works while the server takes no new ones.
    """

    def __init__(self, url: sa.URL, failures: FailureLog) -> None:
        self._engine = sa.create_engine(url, poolclass=sa.NullPool, isolation_level="AUTOCOMMIT")
        self._failures = failures
        self._held: sa.Connection | None = None

    def answers(self) -> bool:
        try:
            if self._engine.name == "sqlite":  # opened anew, which also shows a file that has gone
                with self._engine.connect() as conn:
                    conn.exec_driver_sql("SELECT 1 FROM models LIMIT 1").all()
                return True
            return self._postgres_answers()
        except sa.exc.DBAPIError as error:
            self._failures.record(cause := cause_of(error), error)
            return cause is Cause.NO_CONNECTIONS  # which is an answer too

    def _postgres_answers(self) -> bool:
        import psycopg

        if self._held is not None:
            try:
                if _replies(self._held.connection.driver_connection):
                    return True
                self.close()
                self._failures.record(Cause.OUTAGE, TimeoutError())
                return False
            except psycopg.Error:  # the server may have restarted, and be well again
                self.close()
        self._held = self._engine.connect()
        return True

    def close(self) -> None:
        if self._held is not None:
            self._held.invalidate()
            self._held.close()
            self._held = None


def _replies(connection: Any) -> bool:
    """Drives libpq directly, since psycopg would wait for a frozen server without end."""
    import psycopg

    libpq, deadline = connection.pgconn, time.monotonic() + PROBE_SECONDS
    libpq.send_query(b"SELECT 1")
    with selectors.DefaultSelector() as selector:
        selector.register(libpq.socket, selectors.EVENT_READ)
        while True:
            libpq.consume_input()
            while not libpq.is_busy():
                if (result := libpq.get_result()) is None:
                    return True
                if result.status != psycopg.pq.ExecStatus.TUPLES_OK:
                    raise psycopg.OperationalError("the server has ended the session")
            if not selector.select(deadline - time.monotonic()):
                return False
