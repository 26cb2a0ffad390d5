"""Databases as people have them, and what their errors are called. None of it needs a server."""

import asyncio
import re
import sqlite3
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import psycopg
import pytest
import sqlalchemy as sa
from structlog.testing import capture_logs

from fewfit_service.jobs import store as jobs
from fewfit_service.jobs.queue import JobQueue
from fewfit_service.models import store as models
from fewfit_service.storage import db as db_module
from fewfit_service.storage import schema
from fewfit_service.storage.backends import parse_url
from fewfit_service.storage.db import Database
from fewfit_service.storage.failures import DatabaseUnavailableError
from fewfit_service.storage.migrate import DatabaseDownError, migrate
from fewfit_service.wire.errors import StartupError
from tests.harness import filled, free_port, until


def changed(url, query=(), **parts):
    return sa.make_url(url).update_query_dict(dict(query)).set(**parts).render_as_string(False)


def logged(events):
    return [
        (e["cause"], e["error"], e["sqlstate"]) for e in events if e["event"] == "database error"
    ]


@pytest.mark.parametrize(
    ("statement", "cause", "kind", "code"),
    [
        ("SET LOCAL statement_timeout = 1; SELECT pg_sleep(1)", "busy", "QueryCanceled", "57014"),
        (
            "SET TRANSACTION READ ONLY; DELETE FROM jobs",
            "read_only",
            "ReadOnlySqlTransaction",
            "25006",
        ),
        ("SELECT pg_terminate_backend(pg_backend_pid())", "unavailable", "AdminShutdown", "57P01"),
        ("SELECT repeat('secret', 1 << 29)", "other", "ProgramLimitExceeded", "54000"),
    ],
)
def test_postgres_errors_are_told_apart_and_logged(postgres, statement, cause, kind, code):
    raised = sa.exc.OperationalError if cause == "other" else DatabaseUnavailableError
    with closing(Database(postgres.new_database())) as db, capture_logs() as events:
        db.writing_with(schema.jobs.create)
        for _ in range(2):
            with pytest.raises(raised) as caught, db.writing() as conn:
                conn.exec_driver_sql(statement)
    assert cause == "other" or caught.value.code == f"database_{cause}"
    assert logged(events) == [(cause, kind, code)]  # once, for both
    assert "secret" not in str(events)


def test_a_faulty_statement_is_no_outage_on_sqlite(open_database, tmp_path):
    db = open_database(f"sqlite:///{tmp_path}/fewfit.db")
    with capture_logs() as events, pytest.raises(sa.exc.OperationalError), db.reading() as conn:
        conn.exec_driver_sql("SELECT * FROM nothing")
    assert logged(events) == [("other", "OperationalError", "SQLITE_ERROR")]


def test_work_past_the_bound_is_refused_at_once(open_database, tmp_path, monkeypatch):
    monkeypatch.setattr(db_module, "MAX_WAITING", 20)
    db, release = open_database(f"sqlite:///{tmp_path}/fewfit.db"), threading.Event()

    async def crowd():
        waiting = [asyncio.create_task(db.run(release.wait)) for _ in range(20)]
        await asyncio.sleep(0)
        try:
            with pytest.raises(DatabaseUnavailableError, match="too busy"):
                await db.run(int)
            assert await db.read(jobs.count_queued) == 0
        finally:
            release.set()
        await asyncio.gather(*waiting)
        assert await db.run(int) == 0

    asyncio.run(crowd())


def test_writers_take_turns_whatever_the_servers_default_isolation(postgres, open_database):
    options = {"options": r"-cdefault_transaction_isolation=repeatable\ read"}
    db = open_database(changed(postgres.new_database(), options))
    with db.writing() as conn:
        conn.execute(schema.models.insert().values(name="m", last_version=1, changes=0))
    with ThreadPoolExecutor(6) as pool:
        list(pool.map(lambda _: db.writing_with(models.lock, "m"), range(60)))
    assert db.reading_with(lambda conn: conn.scalar(sa.select(schema.models.c.changes))) == 60


def test_at_the_connection_limit_a_replica_stays_ready_and_works(postgres, open_database):
    role = f"role_{uuid.uuid4().hex}"
    postgres.execute(f"CREATE ROLE {role} LOGIN CONNECTION LIMIT 8")
    url = changed(postgres.new_database(f"OWNER {role}"), username=role)
    db = open_database(url)

    async def ask():
        assert await db.answers()
        with ExitStack() as others:
            with pytest.raises(psycopg.OperationalError, match="too many"):  # noqa: PT012
                while True:
                    others.enter_context(psycopg.connect(url))
            assert await db.answers()
            assert await asyncio.gather(*(db.read(jobs.count_queued) for _ in range(9))) == [0] * 9
            with pytest.raises(DatabaseDownError, match="too many"):  # so a new replica waits
                open_database(url)

    asyncio.run(ask())


def test_a_process_opens_no_more_connections_than_it_is_given(postgres, open_database):
    db = open_database(postgres.new_database(), connections=6)

    def count(conn):
        conn.exec_driver_sql("SELECT pg_sleep(0.05)")
        ours = "datname = current_database() AND backend_type = 'client backend'"
        return conn.exec_driver_sql(f"SELECT count(*) FROM pg_stat_activity WHERE {ours}").scalar()

    async def crowd():
        until(lambda: db.reading_with(count) == 1)  # those of the migration have closed
        await db.answers()
        ways = [db.read, db.write] * 10 + [db.poll] * 3
        return max(await asyncio.gather(*(way(count) for way in ways)))

    assert asyncio.run(crowd()) == 6


def test_installs_in_one_database_keep_their_jobs_apart(postgres, open_database):
    url, queues = postgres.new_database(), {}
    with psycopg.connect(url) as conn:
        conn.execute('CREATE SCHEMA a; CREATE SCHEMA "Team-B"')
    for name in ("public", "a", '"Team-B"'):
        db = open_database(changed(url, {"options": f"-csearch_path={name}"}))
        queues[name] = JobQueue(db)
        db.writing_with(queues[name].enqueue, jobs.Run(name, 1))
    for name, queue in queues.items():
        assert queue.waiting() == {jobs.Run(name, 1)}


def test_a_url_may_leave_out_the_databases_name(postgres, open_database, monkeypatch):
    url = postgres.new_database()
    monkeypatch.setenv("PGDATABASE", sa.make_url(url).database)
    assert JobQueue(open_database(re.sub(r"/db_\w+", "", url))).waiting() == set()
    with psycopg.connect(url) as conn:  # DBOS would make a database of that name
        assert not conn.execute("SELECT FROM pg_database WHERE datname = 'None'").fetchall()


def test_a_url_may_list_hosts(postgres, open_database):
    url = sa.make_url(postgres.new_database())
    folder = url.query["host"].replace("/", "%2F")
    listed = f"postgresql://{url.username}@127.0.0.1:{free_port()},{folder}/{url.database}"
    assert JobQueue(open_database(listed)).waiting() == set()

    parsed = parse_url("postgres://me:p%40ss,x@one,[::1]:6000/db?target_session_attrs=any")
    assert (parsed.username, parsed.password, parsed.database) == ("me", "p@ss,x", "db")
    wanted = {"host": "one,::1", "port": "5432,6000", "target_session_attrs": "any"}
    assert wanted.items() < parsed.query.items()


@pytest.mark.parametrize("encoding", ["LATIN1", "SQL_ASCII"])
def test_a_database_that_is_not_utf8_is_refused(postgres, open_database, encoding):
    url = postgres.new_database(f"ENCODING '{encoding}' LOCALE 'C' TEMPLATE template0")
    with pytest.raises(StartupError, match=f"{encoding}.*UTF8"):
        open_database(url)


@pytest.mark.parametrize(
    "wrong", [{"database": "none"}, {"username": "nobody"}, {"query": {"x": "1"}}]
)
def test_a_wrong_url_is_not_taken_for_a_database_that_is_down(postgres, open_database, wrong):
    with pytest.raises(StartupError, match="FEWFIT_DATABASE_URL") as caught:
        open_database(changed(postgres.new_database(), **wrong))
    assert not isinstance(caught.value, DatabaseDownError)


def test_a_server_with_no_room_for_a_session_is_waited_for(postgres, open_database, new_disk):
    """A database's first session writes a file, and Postgres refuses the session if it cannot."""
    url = postgres.new_database(postgres.place_on(disk := new_disk(32)))
    for cached in disk.rglob("pg_internal.init"):
        cached.unlink()
    with filled(disk), pytest.raises(DatabaseDownError, match="could not write init file"):
        open_database(url)
    open_database(url)
    postgres.execute(f"DROP DATABASE {sa.make_url(url).database} WITH (FORCE)")


def test_an_old_sqlite_is_refused_before_anything_is_written(tmp_path, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 34, 1))
    with (
        closing(Database(f"sqlite:///{tmp_path}/fewfit.db")) as db,
        pytest.raises(StartupError, match=r"SQLite 3\.34\.1.*3\.35"),
    ):
        migrate(db)
    assert list(tmp_path.iterdir()) == []


def test_a_connection_that_is_in_use_at_closing_is_closed_after_its_work(postgres):
    db = Database(postgres.new_database())
    with db.engine.connect() as conn:
        driver = conn.connection.driver_connection
        db.close()
        assert conn.scalar(sa.select(1)) == 1
    assert driver.closed
