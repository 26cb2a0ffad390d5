"""What differs between SQLite and Postgres: their URLs, their disk space, and SQLite's backup.

A delete is a write, and so needs space of its own. Each backend keeps a reserve for it. SQLite's is
a file beside the database: when the disk is nearly full it is released, and writes that would add
data are refused until there is room again. Postgres's is a table of filler, which is dropped when a
delete or a VACUUM finds the disk full.
"""

import os
import re
import shutil
import sqlite3
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import sqlalchemy as sa

from fewfit_service.processes import allocate
from fewfit_service.storage.failures import Cause, DatabaseUnavailableError, cause_of
from fewfit_service.wire.errors import StartupError

# The URL's own query may set each of these otherwise.
POSTGRES_DEFAULTS = {
    "client_encoding": "utf8",
    "connect_timeout": "2",
    "keepalives_idle": "5",
    "keepalives_interval": "2",
    "tcp_user_timeout": "10000",
}
POSTGRES_PORT = "5432"

_SEVERAL_HOSTS = re.compile(r"(\w+://(?:[^/]*@)?)([^/?@]*,[^/?@]*)([/?].*)?")
_HOST = re.compile(r"\[?(.*?)\]?(?::(\d+))?")


BUSY_SECONDS = 60
RESERVE_BYTES = 16 << 20
PAGES_AT_A_TIME = 256
INCREMENTAL = 2  # the value of auto_vacuum with which a file can shrink while in use


RESERVE_TABLE = "fewfit_reserve"
RESERVE_ROWS = 60_000  # about 2 MB


def parse_url(text: str) -> sa.URL:
    """Reads FEWFIT_DATABASE_URL."""
    try:
        url = _with_hosts(text)
    except (sa.exc.ArgumentError, ValueError):
        url = sa.URL.create("unknown")
    if url.get_backend_name() in ("postgres", "postgresql"):
        return url.set(drivername="postgresql+psycopg", query={**POSTGRES_DEFAULTS, **url.query})
    if url.drivername == "sqlite" and url.database not in (None, "", ":memory:"):
        return url
    raise StartupError("FEWFIT_DATABASE_URL must be sqlite:///FILE or postgresql://USER@HOST/NAME.")


def _with_hosts(text: str) -> sa.URL:
    """libpq's URLs may list hosts, as `a:5432,b:5433`. SQLAlchemy wants them in the query."""
    if not (match := _SEVERAL_HOSTS.fullmatch(text)):
        return sa.make_url(text)
    before, listed, after = match.groups("")
    hosts = [found for host in listed.split(",") if (found := _HOST.fullmatch(host))]
    url = sa.make_url(before + after)
    query = {
        "host": ",".join(unquote(host[1]) for host in hosts),
        "port": ",".join(host[2] or POSTGRES_PORT for host in hosts),
        "target_session_attrs": "read-write",  # passes over standbys
    }
    return url.set(query={**query, **url.query})


def tune(connection: sqlite3.Connection, _record: object) -> None:
    connection.isolation_level = None  # `reading` and `writing` begin their own transactions
    connection.execute(f"PRAGMA busy_timeout = {BUSY_SECONDS * 1000}")
    connection.execute("PRAGMA foreign_keys = ON")
    connection.execute(f"PRAGMA journal_size_limit = {RESERVE_BYTES}")
    # Some builds overwrite all that is deleted, which takes as much space again in the log.
    connection.execute("PRAGMA secure_delete = FAST")


class SqliteFile:
    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        self._reserve = Path(f"{self.path}-reserve")
        # SQLite's writers poll for its lock. Within a process they can queue for it instead.
        self._turn = threading.Lock()

    @contextmanager
    def writing(self, connect: Callable[[], sa.Connection]) -> Iterator[sa.Connection]:
        with self._turn:
            nearly_full = self.settle_reserve()
            with connect() as conn:
                if nearly_full:  # keeps the log from taking the space that was released
                    checkpoint(conn, 0)
                with conn.begin():
                    # Only a transaction that starts with the write lock can wait for it.
                    conn.exec_driver_sql("BEGIN IMMEDIATE")
                    with _without_growth(conn) if nearly_full else nullcontext():
                        yield conn

    def shrink(self, conn: sa.Connection) -> None:
        """Cuts the free pages off the file, a few at a time."""
        if pragma(conn, "auto_vacuum") != INCREMENTAL or not pragma(conn, "freelist_count"):
            return
        driver: Any = conn.connection.driver_connection
        for _ in range(0, pragma(conn, "freelist_count"), PAGES_AT_A_TIME):
            with self._turn:
                # The pragma frees a page at each step, and `execute` would take only the first.
                driver.executescript(f"PRAGMA incremental_vacuum({PAGES_AT_A_TIME})")
                if self.settle_reserve():
                    checkpoint(conn, 0.1)
            time.sleep(0.005)  # other writers' turn
        checkpoint(conn, 0.1)  # which is when the file gets shorter

    def free_bytes(self) -> int:
        return shutil.disk_usage(self.path.parent).free

    def is_nearly_full(self) -> bool:
        """Whether a whole reserve would leave less than its own size free."""
        return self._measure()[0]

    def _measure(self) -> tuple[bool, int, int]:
        """Whether the disk is nearly full, and the reserve's wanted and actual sizes."""
        disk = shutil.disk_usage(self.path.parent)
        wanted = min(RESERVE_BYTES, disk.total // 8)
        try:
            held = self._reserve.stat().st_size
        except FileNotFoundError:
            held = 0
        return disk.free + held < 2 * wanted, wanted, held

    def settle_reserve(self) -> bool:
        """Releases or restores the reserve. Returns whether the disk is nearly full."""
        try:
            nearly_full, wanted, held = self._measure()
        except OSError:  # the folder has gone, and SQLite will say so
            return False
        with suppress(OSError):
            if nearly_full and held:
                self._reserve.unlink()
            elif not nearly_full and held < wanted:
                allocate(self._reserve, wanted)
        return nearly_full


@contextmanager
def _without_growth(conn: sa.Connection) -> Iterator[None]:
    """Raises at the end if the transaction has inserted rows and made the file longer."""
    inserted = False

    @sa.event.listens_for(conn, "before_execute")
    def watch(_conn: sa.Connection, statement: object, *_: Any) -> None:
        nonlocal inserted
        inserted |= isinstance(statement, sa.Insert)

    before = pragma(conn, "page_count")
    yield
    if inserted and pragma(conn, "page_count") > before:
        raise DatabaseUnavailableError(Cause.DISK_FULL)


def pragma(conn: sa.Connection, text: str) -> int:
    """The first value that the pragma answers."""
    value: int = conn.exec_driver_sql(f"PRAGMA {text}").all()[0][0]
    return value


def checkpoint(conn: sa.Connection, seconds: float) -> bool:
    """Moves the write-ahead log into the file, and empties it. Returns whether it could.

    Readers can stand in its way. It waits for them that long, and writers wait meanwhile.
    """
    pragma(conn, f"busy_timeout = {int(seconds * 1000)}")
    try:
        return not pragma(conn, "wal_checkpoint(TRUNCATE)")
    except sa.exc.OperationalError as error:
        if cause_of(error) not in (Cause.DISK_FULL, Cause.BUSY):
            raise
        return False  # a disk with no room for this may still have room for a delete
    finally:
        pragma(conn, f"busy_timeout = {BUSY_SECONDS * 1000}")
        conn.rollback()


def back_up(url: str, target: Path) -> None:
    """Copies a SQLite database that is in use. The copy appears whole, or not at all.

    VACUUM INTO reads one snapshot. SQLite's backup API starts again after each write instead.
    """
    parsed = parse_url(url)
    if parsed.drivername != "sqlite":
        raise StartupError("This command backs up SQLite. For Postgres, use pg_dump.")
    source = Path(str(parsed.database)).absolute()
    if not source.is_file():
        raise StartupError(f"There is no database at {source}. Set FEWFIT_DATABASE_URL.")
    if target.exists():
        raise StartupError(f"{target} exists already. Name a new file.")
    try:
        with (
            tempfile.TemporaryDirectory(prefix=".fewfit-backup-", dir=target.parent) as folder,
            closing(sqlite3.connect(source, timeout=BUSY_SECONDS)) as database,
        ):
            copy = Path(folder, "copy").absolute()
            database.execute("VACUUM INTO ?", [str(copy)])
            copy.chmod(source.stat().st_mode)
            _sync(copy)
            copy.rename(target)
        _sync(target.parent)
    except (sqlite3.Error, OSError) as error:
        reason = getattr(error, "strerror", None) or error
        raise StartupError(f"Cannot back up to {target}: {reason}.") from error


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def hold_reserve(conn: sa.Connection) -> None:
    """Creates Postgres's reserve, if it is missing and there is room. Needs autocommit."""
    with suppress(sa.exc.DBAPIError):
        rows = f"SELECT generate_series(1, {RESERVE_ROWS})"
        conn.exec_driver_sql(f"CREATE UNLOGGED TABLE IF NOT EXISTS {RESERVE_TABLE} AS {rows}")


def release_reserve(conn: sa.Connection) -> None:
    conn.exec_driver_sql(f"DROP TABLE IF EXISTS {RESERVE_TABLE}")


def may_use_reserve(error: BaseException) -> bool:
    """Whether the statement that found the disk full was one that adds no rows."""
    statement = getattr(error.__cause__, "statement", None) or ""
    return statement.startswith(("UPDATE", "DELETE", "VACUUM"))


def vacuum(conn: sa.Connection, tables: tuple[sa.Table, ...]) -> None:
    for table in tables:
        conn.exec_driver_sql(f"VACUUM (SKIP_LOCKED) {table.name}")
