"""Connections and transactions, alike on SQLite and Postgres, and helpers for each `store.py`."""

import asyncio
import contextvars
import fcntl
import io
import re
import secrets
import sqlite3
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np
import orjson
import sqlalchemy as sa
from numpy.typing import NDArray
from sqlalchemy.dialects import postgresql, sqlite

from fewfit_service.storage import backends
from fewfit_service.storage.backends import parse_url
from fewfit_service.storage.failures import (
    Cause,
    DatabaseUnavailableError,
    FailureLog,
    Probe,
    cause_of,
)
from fewfit_service.wire.common import Paging, bad_cursor
from fewfit_service.wire.errors import ConflictError

P = ParamSpec("P")
T = TypeVar("T")
Work = Callable[Concatenate[sa.Connection, P], T]
Query = sa.Select[*tuple[Any, ...]]
Row = sa.Row[*tuple[Any, ...]]
Q = TypeVar("Q", bound=Query)

ARRAYS_FORMAT = 1
ADVISORY_LOCK = int.from_bytes(b"fewfit")
PATIENCE_SECONDS = 1.0
CONNECTION_WAIT_SECONDS = 5
MAX_WAITING = 1_000  # reads in one process, and as many writes

# Row locks order our writers. At a stricter level, the second of two would fail and not wait.
POSTGRES_ISOLATION = "READ COMMITTED"


class Database:
    """The async methods are for the event loop. The other methods block.

    Any of them raises `DatabaseUnavailableError` if the database fails in a temporary way.
    """

    def __init__(self, url: str, connections: int = 16) -> None:
        self.url = parse_url(url)
        self.is_sqlite = self.url.drivername == "sqlite"
        # For reads, and as many for writes. The poller and the probe take a connection each too.
        self.threads = (connections - 2) // 2
        self.engine = sa.create_engine(
            self.url,
            pool_size=self.threads + 1,
            max_overflow=self.threads,
            pool_pre_ping=not self.is_sqlite,
            isolation_level=None if self.is_sqlite else POSTGRES_ISOLATION,
            hide_parameters=True,  # errors get logged, and parameters are users' rows
            json_serializer=lambda value: orjson.dumps(value).decode(),
            json_deserializer=orjson.loads,
        )
        self.file = backends.SqliteFile(Path(str(self.url.database))) if self.is_sqlite else None
        if self.is_sqlite:
            sa.event.listen(self.engine, "connect", backends.tune)
        self.failures = FailureLog()
        self._last_write_failure: Cause | None = None
        # Separate pools, so that writers waiting for a lock delay no reader and no poll.
        self._readers = ThreadPoolExecutor(self.threads, "read")
        self._writers = ThreadPoolExecutor(self.threads, "write")
        self._poller = ThreadPoolExecutor(1, "poll")
        self._prober = ThreadPoolExecutor(1, "probe")
        self._waiting: Counter[ThreadPoolExecutor] = Counter()
        self._probe = Probe(self.url, self.failures)
        self._probing: asyncio.Future[bool] | None = None

    @contextmanager
    def reading(self) -> Iterator[sa.Connection]:
        """A transaction that sees one snapshot."""
        with self.explaining(), self._connect() as conn:
            if self.is_sqlite:
                conn.exec_driver_sql("BEGIN")
            else:
                conn.execution_options(isolation_level="REPEATABLE READ")
            yield conn
            conn.commit()  # a rollback would make psycopg forget its prepared statements

    @contextmanager
    def writing(self) -> Iterator[sa.Connection]:
        """A transaction that commits if the block ends without an error."""
        transaction = self.file.writing(self._connect) if self.file else self._postgres_write()
        try:
            with self.explaining(), transaction as conn:
                yield conn
        except DatabaseUnavailableError as error:
            self._last_write_failure = error.cause
            raise
        self._last_write_failure = None

    @contextmanager
    def _postgres_write(self) -> Iterator[sa.Connection]:
        with self._connect() as conn, conn.begin():
            # A paused process must not hold its row locks for ever.
            conn.exec_driver_sql("SET LOCAL idle_in_transaction_session_timeout = '20s'")
            yield conn

    def _connect(self) -> sa.Connection:
        """At the server's limit, waits a while: another thread may return its connection."""
        deadline = time.monotonic() + CONNECTION_WAIT_SECONDS
        while True:
            try:
                return self.engine.connect()
            except sa.exc.OperationalError as error:
                if cause_of(error) is not Cause.NO_CONNECTIONS or time.monotonic() > deadline:
                    raise
            time.sleep(0.1)

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """Logs a database error, and raises `DatabaseUnavailableError` for a temporary one."""
        try:
            yield
        except DatabaseUnavailableError as error:
            if error.__cause__ is None:  # or it has been recorded on its way here
                self.failures.record(error.cause)
            raise
        except (sa.exc.DBAPIError, sa.exc.TimeoutError, sqlite3.Error) as error:
            self.failures.record(cause := cause_of(error), error)
            if cause is None:
                raise
            raise DatabaseUnavailableError(cause) from error

    def reading_with(self, work: Work[P, T], /, *args: P.args, **kwargs: P.kwargs) -> T:
        with self.reading() as conn:
            return work(conn, *args, **kwargs)

    def writing_with(self, work: Work[P, T], /, *args: P.args, **kwargs: P.kwargs) -> T:
        def write() -> T:
            with self.writing() as conn:
                return work(conn, *args, **kwargs)

        return self._with_reserve(write)

    def _with_reserve(self, work: Callable[[], T]) -> T:
        """On Postgres, work that frees space is tried again with the reserve's room."""
        try:
            return work()
        except DatabaseUnavailableError as error:
            is_full = error.cause is Cause.DISK_FULL and not self.is_sqlite
            if not (is_full and backends.may_use_reserve(error)):
                raise
        self._outside_transaction(backends.release_reserve)
        try:
            return work()
        finally:
            self._outside_transaction(backends.hold_reserve)

    def _outside_transaction(self, work: Work[P, T], /, *args: P.args, **kwargs: P.kwargs) -> T:
        with self.explaining(), self._connect() as conn:
            if not self.is_sqlite:
                conn.execution_options(isolation_level="AUTOCOMMIT")
            return work(conn, *args, **kwargs)

    def reclaim(self, *tables: sa.Table) -> None:
        """Gives the space of deleted rows back to the disk, and renews the reserve.

        Postgres's autovacuum frees rows within minutes. The tables that are named do not wait.
        """
        if self.file:
            self._outside_transaction(self.file.shrink)
        else:
            self._with_reserve(lambda: self._outside_transaction(backends.vacuum, tables))
            self._outside_transaction(backends.hold_reserve)

    def make_whole(self) -> bool:
        """Moves SQLite's write-ahead log into the main file. Returns whether it could."""
        with suppress(DatabaseUnavailableError):
            return not self.is_sqlite or self._outside_transaction(backends.checkpoint, 10)
        return False

    def write_obstacle(self) -> Cause | None:
        """A full disk or a read-only database, as far as this process knows."""
        if self.file and self.file.is_nearly_full():
            return Cause.DISK_FULL
        lasting = self._last_write_failure in (Cause.DISK_FULL, Cause.READ_ONLY)
        return self._last_write_failure if lasting else None

    async def read(self, work: Work[P, T], /, *args: P.args, **kwargs: P.kwargs) -> T:
        return await self.run_reads(lambda: self.reading_with(work, *args, **kwargs))

    async def write(self, work: Work[P, T], /, *args: P.args, **kwargs: P.kwargs) -> T:
        return await self.run(lambda: self.writing_with(work, *args, **kwargs))

    async def poll(self, work: Callable[[sa.Connection], T]) -> T:
        """A quick read that must not queue behind others."""
        return await self._await(self._poller, partial(self.reading_with, work))

    async def run(self, work: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Work that makes its own transactions."""
        return await self._await(self._writers, partial(work, *args, **kwargs))

    async def run_reads(self, work: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        return await self._await(self._readers, partial(work, *args, **kwargs))

    async def _await(self, threads: ThreadPoolExecutor, work: Callable[[], T]) -> T:
        """Runs blocking work in a thread, and waits for as long as the database answers.

        A frozen server keeps its connections open, and so looks like slow work. To tell the two
        apart, it is probed after each second of waiting.
        """
        if self._waiting[threads] >= MAX_WAITING:
            self.failures.record(Cause.BUSY)
            raise DatabaseUnavailableError(Cause.BUSY)
        context = contextvars.copy_context()  # so that the thread's logs have the request's id
        future = asyncio.get_running_loop().run_in_executor(threads, context.run, work)
        self._waiting[threads] += 1
        try:
            while not (await asyncio.wait([future], timeout=PATIENCE_SECONDS))[0]:
                if not await self.answers() and not future.done():
                    raise DatabaseUnavailableError(Cause.OUTAGE)
            return future.result()
        finally:
            self._waiting[threads] -= 1
            future.cancel()

    async def answers(self) -> bool:
        """Whether the database answers. Callers who ask together share one attempt."""
        if self._probing is None or self._probing.done():
            loop = asyncio.get_running_loop()
            self._probing = loop.run_in_executor(self._prober, self._probe.answers)
        return await asyncio.shield(self._probing)

    def close(self) -> None:
        for threads in (self._readers, self._writers, self._poller):
            threads.shutdown(wait=False, cancel_futures=True)
        self._prober.shutdown(cancel_futures=True)
        self._probe.close()
        # A thread may still be at work. Its connection is closed when it comes back to the pool.
        sa.event.listen(self.engine, "checkin", lambda _, entry: entry.close())
        self.engine.dispose()


@contextmanager
def start_lock(db: Database) -> Iterator[None]:
    """Held by one process at a time, of all that start on this database."""
    if db.is_sqlite:
        with Path(f"{db.url.database}-lock").open("a") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            yield
        return
    engine = sa.create_engine(db.url, poolclass=sa.NullPool, isolation_level="AUTOCOMMIT")
    with engine.connect() as conn:
        # Polled: a statement that waited would deadlock with DBOS's CREATE INDEX CONCURRENTLY.
        while not conn.scalar(sa.select(sa.func.pg_try_advisory_lock(ADVISORY_LOCK))):
            time.sleep(0.1)
        yield


def new_id(prefix: str) -> str:
    """An id that sorts by the time it was made."""
    return f"{prefix}_{time.time_ns() // 1000:014x}{secrets.token_hex(4)}"


def insert(conn: sa.Connection, table: sa.Table) -> sqlite.Insert | postgresql.Insert:
    """An INSERT that can say ON CONFLICT."""
    return sqlite.insert(table) if conn.dialect.name == "sqlite" else postgresql.insert(table)


def window(query: Q, key: sa.ColumnElement[Any], paging: Paging, *, descending: bool = False) -> Q:
    """Narrows a query to one page, and one more row to tell whether another page follows."""
    if (after := paging.after) is not None:
        if key.type.python_type is int and not re.fullmatch("[0-9]{1,9}", after):
            raise bad_cursor()
        bound = key.type.python_type(after)
        query = query.where(key < bound if descending else key > bound)
    return query.order_by(key.desc() if descending else key).limit(paging.limit + 1)


def pack_arrays(arrays: Mapping[str, NDArray[Any]]) -> bytes:
    """Named arrays as NumPy's npz, with a format version and without pickle."""
    buffer = io.BytesIO()
    # The bit masks of trees shrink tenfold. Compressing floats would only take time.
    has_masks = any(array.dtype == np.uint32 for array in arrays.values())
    save = np.savez_compressed if has_masks else np.savez
    save(buffer, allow_pickle=False, fewfit_format=np.array(ARRAYS_FORMAT), **arrays)
    return buffer.getvalue()


def unpack_arrays(data: bytes) -> dict[str, NDArray[Any]]:
    with np.load(io.BytesIO(data), allow_pickle=False) as file:
        arrays = dict(file)
    if arrays.pop("fewfit_format") > ARRAYS_FORMAT:
        detail = "This was stored by a newer release of fewfit. Upgrade this service."
        raise ConflictError("newer_format", detail)
    return arrays
