"""Brings a database to this release's schema, once, however many processes start together."""

import sqlite3
from pathlib import Path

import sqlalchemy as sa
from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from dbos import DBOS

from fewfit_service.logs import log
from fewfit_service.storage.backends import INCREMENTAL, pragma
from fewfit_service.storage.db import Database, start_lock
from fewfit_service.storage.failures import Cause, DatabaseUnavailableError, cause_of
from fewfit_service.storage.schema import VERSION_TABLE, metadata, queue_schema, queue_url
from fewfit_service.wire.errors import StartupError

OLDEST_SQLITE = (3, 35)  # which brought RETURNING


class DatabaseDownError(StartupError):
    """The database cannot be reached, so waiting may help. A wrong password is not this error."""


def migrate(db: Database) -> None:
    if db.is_sqlite:
        _check_sqlite()
    try:
        _migrate(db)
    except (sa.exc.DBAPIError, OSError, DatabaseUnavailableError) as error:
        found = error.__cause__ or error if isinstance(error, DatabaseUnavailableError) else error
        reason = str(getattr(found, "orig", found)).splitlines()[0]
        kind = DatabaseDownError if _is_down(db, found) else StartupError
        raise kind(f"Cannot use the database in FEWFIT_DATABASE_URL: {reason}") from error


def _migrate(db: Database) -> None:
    with start_lock(db):
        if db.is_sqlite:
            _set_file_modes(db)
        with db.writing() as conn:
            _upgrade(conn)
            url, schema = queue_url(conn), queue_schema(conn)
        DBOS.migrate(url, schema=schema)
        if not db.is_sqlite:
            db.reclaim()


def _is_down(db: Database, error: BaseException) -> bool:
    """False if the server refuses us, as it does for a wrong password or name."""
    if db.is_sqlite or (cause := cause_of(error)) in (None, Cause.READ_ONLY):
        return False
    import psycopg

    _, options = db.engine.dialect.create_connect_args(db.url)
    try:
        address = psycopg.conninfo.make_conninfo(
            **{name: value for name, value in options.items() if name != "context"}
        )
    except psycopg.ProgrammingError:
        return False
    # It is short of disk, memory or connections, or has no primary yet.
    if cause is not Cause.OUTAGE or "session is read-only" in str(error):
        return True
    ping = psycopg.pq.PGconn.ping(address.encode())
    if ping != psycopg.pq.Ping.OK:
        return ping != psycopg.pq.Ping.NO_ATTEMPT
    try:  # it is up now, but may have come up only since the error
        psycopg.connect(address).close()
    except psycopg.Error:
        return psycopg.pq.PGconn.ping(address.encode()) != psycopg.pq.Ping.OK
    return True


def _check_sqlite() -> None:
    if sqlite3.sqlite_version_info < OLDEST_SQLITE:
        found, needed = (
            ".".join(map(str, version)) for version in (sqlite3.sqlite_version_info, OLDEST_SQLITE)
        )
        raise StartupError(
            f"This Python has SQLite {found}, and fewfit needs {needed} or later. Use a Python "
            "that brings its own, such as uv's or conda's, or set FEWFIT_DATABASE_URL to Postgres."
        )


def _set_file_modes(db: Database) -> None:
    """Incremental vacuum, and a write-ahead log. Both are kept in the file."""
    assert db.file is not None
    db.file.settle_reserve()
    with db.engine.connect() as conn:
        if pragma(conn, "auto_vacuum") != INCREMENTAL:
            conn.exec_driver_sql(f"PRAGMA auto_vacuum = {INCREMENTAL}")
        conn.exec_driver_sql("PRAGMA journal_mode = WAL")
        if pragma(conn, "auto_vacuum") == INCREMENTAL:
            return
        # A file that has tables takes the mode only by being rewritten: to a copy, and back.
        try:
            if db.file.free_bytes() < 3 * db.file.path.stat().st_size:
                raise DatabaseUnavailableError(Cause.DISK_FULL)
            log.info("rewriting the database once, so that it can shrink")
            with db.explaining():
                conn.exec_driver_sql("VACUUM")
        except DatabaseUnavailableError as error:
            log.warning("the database cannot shrink until a later start", cause=error.cause)
    db.make_whole()


def alembic_config(conn: sa.Connection) -> Config:
    package = Path(__file__).parents[1]
    folder = package / "migrations"  # in a wheel
    if not folder.is_dir():
        folder = package.parents[1] / "migrations"  # in a checkout
    config = Config(attributes={"connection": conn})
    config.set_main_option("script_location", str(folder).replace("%", "%%"))
    return config


def _upgrade(conn: sa.Connection) -> None:
    config = alembic_config(conn)
    known = {script.revision for script in ScriptDirectory.from_config(config).walk_revisions()}
    context = MigrationContext.configure(conn, opts={"version_table": VERSION_TABLE})
    current = context.get_current_revision() or _adopt_first_release(conn)
    if current is not None and current not in known:
        raise StartupError(
            f"This database was written by a newer release of fewfit (its schema is {current}, "
            f"and this release knows up to {max(known)}). Upgrade fewfit, or restore a backup."
        )
    _check_encoding(conn, is_new=current is None)
    if current is None:
        _check_names_are_free(conn)
    command.upgrade(config, "head")


def _adopt_first_release(conn: sa.Connection) -> str | None:
    """Release 0.1.0 kept its version in Alembic's default table, which other applications use."""
    tables = sa.inspect(conn)
    if not (tables.has_table("alembic_version") and tables.has_table("task_batches")):
        return None
    ours = "WHERE version_num = '0001'"
    # Its row is kept and bumped: 0.1.0 then refuses to start, but its running replicas stay ready.
    if not conn.exec_driver_sql(f"UPDATE alembic_version SET version_num = '0002' {ours}").rowcount:
        return None
    if conn.dialect.name == "postgresql":  # new tables go beside the old, whatever the search path
        conn.exec_driver_sql(
            "SELECT set_config('search_path', relnamespace::regnamespace::text, true) "
            "FROM pg_class WHERE oid = 'task_batches'::regclass"
        )
    command.stamp(alembic_config(conn), "0001")
    return "0001"


def _check_encoding(conn: sa.Connection, *, is_new: bool) -> None:
    if conn.dialect.name == "sqlite":
        return
    if (encoding := conn.exec_driver_sql("SHOW server_encoding").scalar()) == "UTF8":
        return
    problem = f"The database's encoding is {encoding}, which cannot hold every task id or label."
    if is_new:
        raise StartupError(f"{problem} Create it with ENCODING 'UTF8' TEMPLATE template0.")
    log.warning(f"{problem} Move it to a UTF8 database with pg_dump.")


def _check_names_are_free(conn: sa.Connection) -> None:
    if taken := sorted(metadata.tables.keys() & sa.inspect(conn).get_table_names()):
        raise StartupError(
            f"The database has another application's table {taken[0]!r}. Give fewfit a database "
            "of its own, or on Postgres a schema: add ?options=-csearch_path=SCHEMA to the URL."
        )
