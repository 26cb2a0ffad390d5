"""Cancel, takeover, a cluster that is missing or wrong, and a job's own cluster."""

import json
import subprocess
import sys
from contextlib import closing, contextmanager

import polars as pl
import pytest
from distributed import Event

from fewfit.cluster import ClusterError
from fewfit.progress import ignore
from fewfit_service.client import Client
from fewfit_service.cluster import connection
from fewfit_service.jobs import folders
from fewfit_service.objects import parse_url
from fewfit_service.settings import Settings, require_cluster
from fewfit_service.storage import schema
from fewfit_service.storage.db import Database
from fewfit_service.storage.migrate import migrate
from fewfit_service.wire.errors import ServiceError
from fewfit_service.wire.jobs import FitRequest
from fewfit_service.worker import job_process
from tests.cluster.conftest import ADMIN
from tests.cluster.helpers import as_parquet, failed, files_in, queue, shops, write_parts
from tests.dask_cluster import KEY_ID, SECRET, Dask
from tests.harness import FEWFIT, Server, environment, free_port, paused, until
from tests.service.helpers import ended, fit_process, job, ok, predicted

TABLE = shops(300, 8)


@contextmanager
def stalled_at(dask, name):
    """Until the block ends, each task of that name waits on the workers before it writes."""

    def patch():
        from fewfit_service.objects import Workspace

        def write(self, file, *args, usual=Workspace.write, **options):
            if file.endswith(name):
                Event(f"reached {name}").set()
                Event(f"go on {name}").wait(120)
            usual(self, file, *args, **options)

        Workspace.write = write

    dask.client.run(patch)
    reached, go_on = (Event(f"{what} {name}", dask.client) for what in ("reached", "go on"))
    try:
        yield lambda: reached.wait(120)
    finally:
        go_on.set()


def runs_of(home, job_id):
    return sorted(path.name for path in (home / "store").glob(f"{job_id}*"))


def test_cancel_reaches_the_cluster_and_a_dead_run_is_taken_over(service, dask, home, folder):
    api, source, before = service.http, write_parts(TABLE, folder / "rows", 2), dask.n_tasks()
    with stalled_at(dask, ".tasks") as reached:
        cancelled = queue(api, "import", source=source)
        assert reached()
        assert until(lambda: job(api, cancelled)["stage"] == "shuffle")
        assert job(api, cancelled)["progress"] >= 0.6
        assert runs_of(home, cancelled)
        ok(api.post(f"/v1/jobs/{cancelled}/cancel"))
        until(lambda: dask.n_tasks() <= before and not runs_of(home, cancelled))

    with stalled_at(dask, "1.tasks") as reached:
        taken_over = queue(api, "import", source=source)
        assert reached()
        fit_process(service).kill()
    done = ended(api, taken_over)
    assert (done["status"], done["attempts"]) == ("succeeded", 2)
    until(lambda: runs_of(home, taken_over) == [f"{taken_over}-2"])
    assert not runs_of(home, cancelled)  # though its tasks went on to write


def test_a_failed_import_leaves_nothing_and_no_log_has_a_secret(service, dask, home, folder):
    api, before = service.http, files_in(home / "store")
    bad = TABLE.with_columns(pl.col("y").cast(pl.String).shift(-1, fill_value="private"))
    detail = failed(api, "import", "invalid_value", source=write_parts(bad, folder / "rows", 2))
    assert "part-1.parquet, row 1200, column 'y': 'private'" in detail
    assert set(files_in(home / "store")) <= set(before)
    failed(api, "import", "no_files", source="s3://data/open/absent")
    told = service.log + dask.logs
    assert [word for word in (SECRET, KEY_ID, ADMIN, "private") if word in told] == []


def test_a_scheduler_that_is_not_there_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(connection, "CONNECT_SECONDS", 0.3)
    settings = Settings(dask_scheduler=f"tcp://127.0.0.1:{free_port()}")
    with pytest.raises(ClusterError, match=settings.dask_scheduler) as failure:
        connection.connect(settings, tmp_path, ignore).__enter__()
    assert failure.value.code == "scheduler_unreachable"


def test_each_way_that_a_cluster_can_fail_is_named(tmp_path, monkeypatch):
    """These share a scheduler of their own, which is slow to start."""

    def failure(meanwhile=ignore):
        with pytest.raises(ClusterError) as raised:
            connection.Cluster(own.client, meanwhile).wait_for_a_worker()
        return raised.value.code

    def another_release_joins(progress):
        own.workers = own.workers or [own.add_worker(PYTHONPATH=str(other.parent))]

    (other := tmp_path / "packages" / "fewfit-0.0.1.dist-info").mkdir(parents=True)
    (other / "METADATA").write_text("Metadata-Version: 2.1\nName: fewfit\nVersion: 0.0.1\n")
    with Dask(tmp_path, n_workers=0).ready() as own:
        monkeypatch.setattr(connection, "NO_WORKER_SECONDS", 0)
        assert failure() == "no_workers"
        monkeypatch.setattr(connection, "ANSWER_SECONDS", 0.1)
        with paused(own.family()):
            assert failure() == "scheduler_lost"
        monkeypatch.undo()
        settings = Settings(dask_scheduler=own.address)
        with pytest.raises(ClusterError, match=r"tcp://.* has fewfit 0\.0\.1") as raised:
            connection.connect(settings, tmp_path, another_release_joins).__enter__()
        assert raised.value.code == "version_mismatch"
        own.kill(own.workers[0])
        own.ready()
        assert failure(lambda progress: own.kill(own.scheduler)) == "scheduler_lost"


def test_a_worker_of_another_release_is_named(dask, tmp_path):
    (other := tmp_path / "fewfit-0.0.1.dist-info").mkdir()
    (other / "METADATA").write_text("Metadata-Version: 2.1\nName: fewfit\nVersion: 0.0.1\n")
    worker = min(dask.client.nthreads())
    dask.client.run(lambda: sys.path.insert(0, str(tmp_path)), workers=[worker])
    try:
        with pytest.raises(ClusterError, match=f"{worker} has fewfit 0.0.1") as failure:
            connection.connect(Settings(dask_scheduler=dask.address), tmp_path, ignore).__enter__()
    finally:
        dask.client.run(lambda: sys.path.remove(str(tmp_path)), workers=[worker])
    assert failure.value.code == "version_mismatch"


def test_a_folder_that_cannot_be_reached_is_swept_again_without_its_job(tmp_path, monkeypatch):
    def noted_after_a_sweep():
        folders.sweep(db)
        return db.reading_with(lambda conn: conn.execute(schema.leftovers.select()).all())

    (tmp_path / "file").touch()
    destination = (tmp_path / "file" / "out").as_uri()
    monkeypatch.setattr(folders, "MAX_FAILURES", 4)
    monkeypatch.setattr(folders, "AGAIN_SECONDS", 0)
    with closing(Database(f"sqlite:///{tmp_path}/fewfit.db")) as db:
        migrate(db)
        with db.writing() as conn:
            folders.note(conn, folders.Output("job_1", 1, "score", parse_url(destination)))
        assert all(noted_after_a_sweep() for _ in range(3))
        assert not noted_after_a_sweep()


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ServiceError, match=r"lacks distributed.*fewfit\[cluster\]"):
        require_cluster()


def test_with_no_scheduler_a_job_starts_its_own_and_the_store_may_be_in_s3(s3, tmp_path):
    """The import goes through the command line. So small a table is fitted without Dask."""
    source = write_parts(TABLE, tmp_path / "rows", 2)
    settings = {"data_roots": tmp_path.as_uri(), "store_url": "s3://store/sets"}
    with (
        Server(tmp_path, max_fit_bytes="1.5GB", warm_seconds="inf", **settings) as server,
        Client(server.ready().url) as client,
    ):
        command = [FEWFIT, "import", source, "--name=shops", "--json", f"--url={server.url}"]
        dataset = json.loads(subprocess.check_output(command, env=environment()))
        assert (dataset["n_tasks"], dataset["name"]) == (300, "shops")
        small = client.dataset(dataset["id"])
        large = small.model_copy(update={"n_rows": 10**6})
        plain = FitRequest(dataset=small.id, model="shops")
        refit = plain.model_copy(update={"include_stored_tasks": True})
        cases = (plain, small), (plain, large), (refit, small)
        needed = [job_process.needs_cluster(*case, Settings()) for case in cases]
        assert needed == [False, True, True]
        twin = ok(server.http.post("/v1/datasets", content=as_parquet(TABLE)))
        for each, name in (dataset, "shops"), (twin, "twin"):
            client.fit(each["id"], name, method="meta_sp", rank=2)
        ours, theirs = (
            predicted(server.http, f"/v1/models/{n}", "shop7") for n in ("shops", "twin")
        )
        assert ours == pytest.approx(theirs)
        ok(server.http.delete("/v1/models/shops"))
        ok(server.http.delete(f"/v1/datasets/{dataset['id']}"))
        until(lambda: "Contents" not in s3.list_objects_v2(Bucket="store"))
        said = [line for line in server.log.splitlines() if "distributed" in line]
        # On a busy machine, Dask warns of a worker that is slow to stop.
        assert [line for line in said if "still alive" not in line] == []
