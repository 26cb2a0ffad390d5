"""Nothing stays of a run that was cancelled or cut off, however late its process writes."""

import threading
from contextlib import closing

import pytest

from fewfit_service.jobs import folders, store
from fewfit_service.jobs.queue import JobQueue
from fewfit_service.objects import parse_url
from fewfit_service.objects.places import LocalPlace
from fewfit_service.objects.workspace import SUCCESS, Delivery
from fewfit_service.settings import Settings
from fewfit_service.storage import schema
from fewfit_service.storage.db import Database
from fewfit_service.storage.migrate import migrate
from fewfit_service.wire.errors import ServiceError
from fewfit_service.wire.jobs import ImportRequest, ScoreRequest
from fewfit_service.worker.supervisor import Attempt
from tests.cluster.helpers import files_in

RUN = store.Run("job_1", 1)


@pytest.fixture
def db(tmp_path, monkeypatch):
    monkeypatch.setattr(folders, "AGAIN_SECONDS", 0)
    with closing(Database(f"sqlite:///{tmp_path}/fewfit.db")) as db:
        migrate(db)
        yield db


def attempt(db, root, request, work):
    """A worker's attempt at the job, with `work(output)` in place of the job's process."""
    settings = Settings(data_roots=root.as_uri(), store_url=(root / "store").as_uri())
    row = {"id": RUN.job, "kind": request.kind, "status": "queued", "dataset": "", "run": 1}
    row |= {"request": request.model_dump(), "beat": 0, "attempts": 0, "created_at": 0.0}
    with db.writing() as conn:
        conn.execute(schema.jobs.insert().values(**row))
    own = Attempt(RUN, db, JobQueue(db), None, settings, threading.Event())
    own._supervise = lambda *_: work(folders.Output.of(RUN.job, RUN.number, request, settings))
    own.make()


def sweep_until_forgotten(db):
    for _ in range(2):
        folders.sweep(db)
    assert not db.reading_with(lambda conn: conn.execute(schema.leftovers.select()).all())


def test_what_a_cut_off_run_writes_after_the_last_sweep_is_swept_too(db, tmp_path):
    def work(output):
        db.writing_with(store.cancel, RUN.job)
        sweep_until_forgotten(db)
        output.workspace.open()
        output.workspace.write("0.tasks", b"rows")

    (root := tmp_path / "data").joinpath("store").mkdir(parents=True)
    attempt(db, root, ImportRequest(kind="import", source=(root / "rows").as_uri()), work)
    sweep_until_forgotten(db)
    assert files_in(root) == ["store"]


@pytest.mark.parametrize("is_cancelled", [True, False])
def test_a_result_that_is_cancelled_once_whole_takes_its_new_folders_along(
    db, tmp_path, is_cancelled
):
    def work(output):
        output.delivery.open()
        output.delivery.stage(0, b"scores")
        output.delivery.publish([0])
        if is_cancelled:
            db.writing_with(store.cancel, RUN.job)

    (root := tmp_path / "data").joinpath("mine").mkdir(parents=True)
    urls = {"source": (root / "rows").as_uri(), "destination": (root / "mine/a/b").as_uri()}
    attempt(db, root, ScoreRequest(kind="score", model="shops", **urls), work)
    whole = [
        "mine",
        "mine/a",
        "mine/a/b",
        "mine/a/b/_SUCCESS",
        "mine/a/b/part-00000-job_1-1.parquet",
    ]
    assert files_in(root) == (["mine"] if is_cancelled else whole)


def test_success_cannot_appear_after_the_result_was_withdrawn(tmp_path, monkeypatch):
    def move(self, target, usual=LocalPlace.move):
        usual(self, target)
        if target.parts[-1] != SUCCESS:
            delivery.withdraw()

    monkeypatch.setattr(LocalPlace, "move", move)
    (delivery := Delivery(parse_url(tmp_path.as_uri()), "job-1")).open()
    delivery.stage(0, b"scores")
    with pytest.raises(ServiceError, match="was removed"):
        delivery.publish([0])
    assert files_in(tmp_path) == []
