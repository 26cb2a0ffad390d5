from contextlib import closing
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
import sqlalchemy as sa

from fewfit_service.datasets import ingest, store
from fewfit_service.reading import Table
from fewfit_service.storage import schema
from fewfit_service.storage.db import Database
from fewfit_service.storage.migrate import migrate
from fewfit_service.wire.common import Paging
from fewfit_service.wire.datasets import Dataset
from fewfit_service.wire.reading import Feature


@pytest.fixture
def db(database_url, monkeypatch):
    monkeypatch.setattr("fewfit_service.datasets.chunks.CHUNK_BYTES", 7 * 8 * 3)  # seven rows
    with closing(Database(database_url)) as db:
        migrate(db)
        yield db


@pytest.fixture
def table():
    tasks = np.random.default_rng(0).choice(list("abcdef"), 60, p=[0.5, *[0.1] * 5])
    frame = pl.DataFrame({"*": tasks, "^x$": np.arange(60.0), "y": np.ones(60)})
    return Table(frame, "*", "y", [Feature(name="^x$", type="numeric")], [])


def test_any_tasks_rows_come_back_in_order_across_chunks(db, table):
    dataset = Dataset.model_validate_json(ingest.store(db, ingest.from_table(table, "t"), None))
    spans = db.reading_with(store.spans, dataset.id, ["f", "a", "unknown"])
    assert spans.keys() == {"a", "f"}
    expected = [row for task in spans for row in table.frame.rows() if row[0] == task]
    assert db.reading_with(store.rows_in, dataset.id, list(spans.values())).rows() == expected
    assert sorted(pl.concat(store.chunks(db, dataset)).rows()) == sorted(table.frame.rows())


def test_the_task_column_alone_comes_from_the_index(db, table, monkeypatch):
    monkeypatch.setattr(store, "INDEX_CELLS", 1)
    dataset = Dataset.model_validate_json(ingest.store(db, ingest.from_table(table, "t"), None))
    whole = pl.concat(store.chunks(db, dataset))
    db.writing_with(lambda conn: conn.execute(schema.dataset_chunks.delete()))
    assert pl.concat(store.chunks(db, dataset, ["*"])).equals(whole["*"].to_frame())


def test_an_interrupted_upload_stays_hidden_until_it_is_swept(db, table, monkeypatch):
    def count_chunks():
        with db.reading() as conn:
            return conn.scalar(sa.select(sa.func.count()).select_from(schema.dataset_chunks))

    def take(start, stop):
        if start > 20:
            raise OSError("the disk failed")
        return table.frame[start:stop]

    def fail_to_store():
        with pytest.raises(OSError, match="disk"):
            ingest.store(db, replace(ingest.from_table(table, "t"), take=take), None)

    fail_to_store()
    store.purge(db)
    assert count_chunks() == 0
    monkeypatch.setattr(ingest, "abandon", lambda *_: None)  # as when the process is killed
    fail_to_store()
    assert db.reading_with(store.newest_first, Paging()).items == []
    store.purge(db)
    assert count_chunks() == 3  # it might still be loading
    monkeypatch.setattr(store, "ABANDONED_SECONDS", 0)
    store.purge(db)
    assert count_chunks() == 0
