import base64
import json
from contextlib import closing

import pytest
import sqlalchemy as sa
from alembic import command
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext
from pytest import approx  # noqa: PT013

import fewfit
from fewfit_service.jobs import store as jobs
from fewfit_service.storage.db import Database
from fewfit_service.storage.idempotency import Subject, Ticket, forget, once, recall
from fewfit_service.storage.migrate import alembic_config, migrate
from fewfit_service.storage.schema import VERSION_TABLE, metadata
from fewfit_service.wire.errors import StartupError
from tests.harness import serving
from tests.service.helpers import ended, ok
from tests.service.in_process import api_in_thread, new_version
from tests.service.storage.snapshot import FIXTURES, FOLDER

DATABASES = sorted(FIXTURES.glob("database-*.json"))


@pytest.fixture
def db(database_url):
    with closing(Database(database_url)) as db:
        yield db


def test_the_migrations_make_the_tables_of_the_schema(db):
    with db.writing() as conn:
        command.upgrade(alembic_config(conn), "head")
        assert (
            compare_metadata(
                MigrationContext.configure(conn, opts={"version_table": VERSION_TABLE}), metadata
            )
            == []
        )


def test_a_database_from_a_newer_release_is_refused(db):
    migrate(db)
    with db.writing() as conn:
        conn.execute(sa.text("UPDATE fewfit_version SET version_num = '9999'"))
    with pytest.raises(StartupError, match="newer release"):
        migrate(db)


def restore(conn, kept):
    """Into the schema that its release had."""
    command.upgrade(alembic_config(conn), kept["schema"])
    if kept["schema"] == "0001":  # release 0.1.0 used Alembic's default table
        conn.execute(sa.text(f"ALTER TABLE {VERSION_TABLE} RENAME TO alembic_version"))
        if conn.dialect.name == "postgresql":
            conn.execute(sa.text(f"ALTER INDEX {VERSION_TABLE}_pkc RENAME TO alembic_version_pkc"))
    for name, rows in kept["tables"].items():
        table = sa.Table(name, sa.MetaData(), autoload_with=conn)
        binary = {column.name for column in table.c if column.type.python_type is bytes}
        for row in rows:
            decoded = {key: base64.b64decode(row[key]) for key in binary & row.keys()}
            conn.execute(table.insert().values(row | decoded))


def assert_holds(old, new):
    """A later release may say more."""
    if isinstance(old, dict):
        for key, value in old.items():
            assert_holds(value, new[key])
    elif isinstance(old, list):
        for pair in zip(old, new, strict=True):
            assert_holds(*pair)
    else:
        assert new == (approx(old, rel=1e-8) if isinstance(old, float) else old)


def test_another_applications_version_table_is_left_alone(db):
    with db.writing() as conn:
        conn.execute(sa.text("CREATE TABLE alembic_version (version_num TEXT)"))
        conn.execute(sa.text("INSERT INTO alembic_version VALUES ('0001')"))
    migrate(db)
    with db.reading() as conn:
        assert conn.scalars(sa.text("SELECT * FROM alembic_version")).all() == ["0001"]
        assert set(sa.inspect(conn).get_table_names()) >= set(metadata.tables)


def test_another_applications_table_of_one_of_our_names_is_refused(db):
    with db.writing() as conn:
        conn.execute(sa.text("CREATE TABLE jobs (id TEXT)"))
    with pytest.raises(StartupError, match="another application's table 'jobs'"):
        migrate(db)


def test_an_answer_that_the_first_release_stored_is_replayed_until_its_subject_goes(db):
    answers = {
        Subject("model", "shops", "a/b"): {"model": "shops", "task": "a/b", "intercept": 1.5},
        Subject("job", "job_1"): {"id": "job_1", "status": "queued"},
        Subject("dataset", "ds_1"): {"id": "ds_1", "task": "shop"},
    }
    rows = [
        {"key": about.id, "fingerprint": "f", "answer": json.dumps(answer), "created_at": 1e10}
        for about, answer in answers.items()
    ]
    db.writing_with(restore, {"schema": "0001", "tables": {"idempotency_keys": rows}})
    migrate(db)
    with db.writing() as conn:
        for subject, answer in answers.items():
            retry = Ticket("caller /route", subject.id, "f")
            assert json.loads(once(conn, retry, subject, lambda: "null")) == answer
            assert recall(conn, Ticket("caller /route", subject.id, "another request")) is None
            forget(conn, subject)
            assert recall(conn, retry) is None
        # The first release refuses this version, and does not take the database for an empty one.
        assert conn.scalar(sa.text("SELECT * FROM alembic_version")) == "0002"


def restore_release(db, file, folder):
    """A release's tables and its imported dataset's files. Returns all that the fixture holds."""
    kept = json.loads(file.read_text().replace(FOLDER, str(folder)))
    for name, content in kept.get("files", {}).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(base64.b64decode(content))
    db.writing_with(restore, kept)
    return kept


@pytest.mark.parametrize("file", DATABASES, ids=lambda file: file.stem)
def test_each_releases_database_opens_and_answers_the_same(db, database_url, file, tmp_path):
    kept = restore_release(db, file, tmp_path)
    with api_in_thread(database_url) as api:
        for method, path, body, answer in kept["answers"]:
            assert_holds(answer, ok(api.request(method, path, json=body)))
    queued = db.reading_with(jobs.get, kept["queued"])
    assert new_version(db, queued.request).info["diagnostics"]["dist2"] is not None


def test_serve_upgrades_the_oldest_database_and_runs_its_queued_job(postgres, tmp_path):
    with closing(Database(url := postgres.new_database())) as db:
        kept = restore_release(db, DATABASES[0], tmp_path)
    with serving(database_url=url, takeover_seconds=1, warm_seconds="inf") as server:
        assert ended(server.http, kept["queued"])["status"] == "succeeded"
        assert ok(server.http.get("/v1/models/queued"))["diagnostics"]["dist2"] is not None


@pytest.mark.parametrize("file", sorted(FIXTURES.glob("exports-*.json")), ids=lambda f: f.stem)
def test_each_releases_exports_load_and_predict_the_same(file):
    for archive, asked, answer in json.loads(file.read_text()):
        pipeline = fewfit.load(base64.b64decode(archive))
        assert pipeline.predict(asked["x"], task=asked["task"]) == approx(answer["predictions"])
        lower, upper = pipeline.interval(asked["x"], asked["level"], task=asked["task"])
        assert [*lower, *upper] == approx(answer["lower"] + answer["upper"])
