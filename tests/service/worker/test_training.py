import time
from contextlib import closing

import numpy as np
import polars as pl
import pytest

from fewfit_service.datasets import ingest
from fewfit_service.reading import Table
from fewfit_service.settings import Settings
from fewfit_service.storage import schema
from fewfit_service.storage.db import Database
from fewfit_service.storage.migrate import migrate
from fewfit_service.tasks import store
from fewfit_service.wire.jobs import FitRequest
from fewfit_service.wire.reading import Feature
from fewfit_service.worker import training

# Each row's one feature, by task. Its target is ten times that.
UPLOADED = {"d": [1, 2, 3], "b": [0, 4], "a": [5, 6, 6], "c": [7], "e": [8, 9], "f": [10]}


@pytest.fixture
def db(tmp_path):
    with closing(Database(f"sqlite:///{tmp_path}/db")) as db:
        migrate(db)
        with db.writing() as conn:
            conn.execute(schema.models.insert().values(name="m", last_version=0, changes=0))
        yield db


@pytest.fixture
def loaded(db, monkeypatch):
    """The tasks that a fit gets, from a dataset that is stored three rows to a chunk."""
    monkeypatch.setattr("fewfit_service.datasets.chunks.CHUNK_BYTES", 3 * 8 * 3)
    rows = [(task, x[i], 10 * x[i]) for i in range(3) for task, x in UPLOADED.items() if x[i:]]
    # Polars could take these names for patterns.
    frame = pl.DataFrame(rows, {"*": str, "^x$": float, "y": float}, orient="row")
    table = Table(frame, "*", "y", [Feature(name="^x$", type="numeric")], [])
    source = ingest.from_table(table, "t")
    ingest.store(db, source, None)

    def loaded(**options):
        request = FitRequest(kind="fit", dataset=source.id, model="m", **options)
        tasks = training.load(db, request, Settings()).tasks
        assert np.array_equal(tasks.y, 10 * tasks.x[:, 0])
        parts = np.split(tasks.x[:, 0], tasks.offsets[1:-1])
        return [(task, x.tolist()) for task, x in zip(tasks.ids, parts, strict=True)]

    return loaded


def adapt(db, task, values, *, append, stored_at=0):
    """By default the rows count as stored before the upload."""
    rows = store.row_texts([{"^x$": x} for x in values], Settings())
    batch = store.batch_text("y", rows, [10 * x for x in values])
    head = store.Head(task).grown(len(values), None, append=append)
    db.writing_with(store.write, "m", 1, [(head, batch)], stored_at)


def test_tasks_keep_their_order_and_their_rows_across_chunks(db, loaded):
    adapt(db, "a", [11], append=True)
    assert loaded() == list(UPLOADED.items())


def test_stored_rows_join_their_tasks_and_copies_count_once(db, loaded):
    adapt(db, "d", [11, 2], append=True)  # its training rows end with a chunk
    adapt(db, "b", [-0.0, 4], append=True)
    adapt(db, "a", [6, 6, 6, 12], append=True)
    adapt(db, "c", [7, 13], append=False)
    adapt(db, "f", [14, 10], append=True, stored_at=time.time())
    adapt(db, "A", [15], append=True)
    db.writing_with(store.write, "m", 1, [(store.Head("e").emptied(), None)], 0)
    assert loaded(include_stored_tasks=True) == [
        ("d", [1, 2, 3, 11]),
        ("b", [0, 4]),
        ("a", [5, 6, 6, 6, 12]),
        ("f", [10, 14, 10]),
        ("A", [15]),
        ("c", [7, 13]),
    ]
