"""Space on the disk: running out of it, getting it back, and backups."""

import shutil
import sqlite3
import subprocess
from contextlib import closing

import pytest

from fewfit_service.datasets import ingest
from fewfit_service.datasets import store as datasets
from fewfit_service.jobs import store as jobs
from fewfit_service.jobs.queue import JobQueue
from fewfit_service.storage.backends import back_up
from fewfit_service.storage.failures import DatabaseUnavailableError
from fewfit_service.wire.datasets import Dataset, SimulateRequest
from fewfit_service.wire.errors import StartupError
from tests.harness import filled

MB = 1 << 20


def store(db, megabytes):
    wanted = SimulateRequest(tasks=12 * megabytes, rows=100, features=100, rank=2)
    return Dataset.model_validate_json(ingest.store(db, ingest.simulate(wanted), None))


def delete(db, dataset):
    db.writing_with(datasets.withdraw, dataset.id)
    datasets.purge(db)


def n_rows(db, dataset):
    return sum(frame.height for frame in datasets.chunks(db, dataset))


@pytest.mark.parametrize("is_older", [False, True], ids=["new", "made by an earlier release"])
def test_sqlites_file_shrinks_after_a_delete(open_database, tmp_path, is_older):
    path = tmp_path / "fewfit.db"
    if is_older:
        with closing(sqlite3.connect(path)) as conn:
            conn.executescript("PRAGMA journal_mode = WAL; CREATE TABLE earlier (x)")
    db = open_database(f"sqlite:///{path}")
    large, kept = store(db, 12), store(db, 1)
    assert db.make_whole()
    assert path.stat().st_size > 12 * MB
    delete(db, large)
    assert sum(file.stat().st_size for file in (path, tmp_path / "fewfit.db-wal")) < 2 * MB
    assert n_rows(db, kept) == kept.n_rows


def test_sqlite_starts_and_deletes_on_a_disk_with_no_byte_left(open_database, new_disk):
    disk = new_disk(32)
    db = open_database(url := f"sqlite:///{disk}/fewfit.db")
    large = store(db, 10)
    db.close()
    with filled(disk):
        db = open_database(url)
        with pytest.raises(DatabaseUnavailableError, match="disk is full"):
            store(db, 1)
        delete(db, large)
        assert n_rows(db, store(db, 1)) == 1200
        assert db.write_obstacle() is None


def test_postgres_names_a_full_disk_and_frees_the_failed_upload(postgres, open_database, new_disk):
    disk = new_disk(24)
    db = open_database(postgres.new_database(postgres.place_on(disk)))
    try:
        kept, before = store(db, 1), shutil.disk_usage(disk).free
        with pytest.raises(DatabaseUnavailableError, match="disk is full"):
            store(db, 24)
        assert shutil.disk_usage(disk).free > before - MB
        large = store(db, 8)
        with filled(disk):
            delete(db, large)
            assert n_rows(db, store(db, 4)) == 4800
        assert n_rows(db, kept) == kept.n_rows
    finally:  # before its disk goes
        postgres.execute(f"DROP DATABASE {db.url.database} WITH (FORCE)")


def test_pg_dump_restores_datasets_and_the_queue(postgres, open_database):
    db = open_database(source := postgres.new_database())
    dataset = store(db, 1)
    db.writing_with(JobQueue(db).enqueue, jobs.Run("queued", 1))
    dump = subprocess.check_output([postgres.program("pg_dump"), "--format=custom", source])
    target = postgres.new_database()
    subprocess.run([postgres.program("pg_restore"), f"--dbname={target}"], input=dump, check=True)
    restored = open_database(target)
    assert n_rows(restored, dataset) == dataset.n_rows
    assert JobQueue(restored).waiting() == {jobs.Run("queued", 1)}


def test_a_backup_that_cannot_be_made_says_why_and_leaves_nothing(open_database, tmp_path):
    url, taken = f"sqlite:///{tmp_path}/fewfit.db", tmp_path / "taken"
    with pytest.raises(StartupError, match="no database at"):
        back_up(url, taken)
    assert list(tmp_path.iterdir()) == []
    open_database(url)
    taken.write_text("mine")
    for source, target, cause in [
        (url, taken, "exists already"),
        (url, tmp_path / "no/folder.db", "No such file"),
        ("postgresql://me@localhost/db", tmp_path / "new", "pg_dump"),
    ]:
        with pytest.raises(StartupError, match=cause):
            back_up(source, target)
    assert taken.read_text() == "mine"


def test_a_backup_that_does_not_fit_leaves_nothing(open_database, tmp_path, new_disk):
    disk = new_disk(1)
    store(open_database(url := f"sqlite:///{tmp_path}/fewfit.db"), 2)
    with pytest.raises(StartupError, match="disk is full"):
        back_up(url, disk / "backup.db")
    assert list(disk.iterdir()) == []
