"""One service on an awkward host, with small disks for its database and its TMPDIR."""

import itertools
import shutil
import sqlite3
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families

from fewfit_service.storage.db import Database
from fewfit_service.tasks import store as stored_tasks
from tests.harness import (
    FEWFIT,
    CannotMountError,
    Server,
    environment,
    filled,
    small_disk,
    until,
)
from tests.service.helpers import (
    NEW_ROWS,
    ended,
    fit,
    fitting,
    job,
    metric,
    ok,
    predicted,
    refused,
    shop_rows,
    simulate,
    store,
    submit,
    submit_long,
    to_csv,
    upload,
    xy,
)
from tests.service.in_process import api_in_thread

MODEL = "/v1/models/shops"


@pytest.fixture(scope="module")
def disks(tmp_path_factory):
    """For the database and for TMPDIR: small ones if they can be mounted, or else folders."""
    try:
        with small_disk(48) as data, small_disk(16) as temporary:
            yield data, temporary
    except CannotMountError:
        yield tmp_path_factory.mktemp("data"), tmp_path_factory.mktemp("temporary")


def needs_mount(folder):
    if not folder.is_mount():
        pytest.skip("a small tmpfs cannot be mounted here")
    return folder


@pytest.fixture(scope="module")
def server(tmp_path_factory, disks):
    folder, (data, temporary) = tmp_path_factory.mktemp("host"), disks
    for module in ("secrets", "random"):
        (folder / f"{module}.py").write_text("PASSWORD = 'not the standard library'")
    (too_long := temporary / ("x" * 120)).mkdir()
    prefix = ["env", f"TMPDIR={too_long}"]
    settings = {"database_url": f"sqlite:///{data}/fewfit.db", "warm_seconds": "inf"}
    with Server(folder, "--workers=2", prefix=prefix, **settings) as server:
        fit(server.ready().http, upload(server.http, shop_rows())["id"], "shops")
        yield server
        server.terminate()


def test_jobs_run_with_a_long_tmpdir_and_modules_in_the_working_folder(server):
    assert ok(server.http.get(MODEL))["version"] == 1
    assert metric(server.http, "fewfit_workers") == 1


def test_metrics_sum_over_processes_by_route_template(server):
    with httpx.Client(limits=httpx.Limits(max_keepalive_connections=0), trust_env=False) as fresh:
        for i in range(40):
            fresh.get(f"{server.url}/v1/datasets/secret{i}")
    text = server.http.get("/metrics").text
    samples = [s for family in text_string_to_metric_families(text) for s in family.samples]

    def total(name, **labels):
        return sum(
            s.value for s in samples if s.name == name and labels.items() <= s.labels.items()
        )

    assert total("fewfit_requests_total", route="/v1/datasets/{id}", status="404") == 40
    assert total("fewfit_request_duration_seconds_count", route="/v1/datasets/{id}") == 40
    assert total("fewfit_job_duration_seconds_count", status="succeeded") >= 1
    assert (total("fewfit_queue_depth"), total("fewfit_database_up")) == (0, 1)
    assert "secret" not in text


def on_new_connections(server, count):
    """Spreads requests over the API processes, each under a label that is new to the metrics."""
    with httpx.Client(headers={"Connection": "close"}, trust_env=False) as client:
        methods, paths = (
            ("GET", "PUT", "POST", "PATCH"),
            ("/v1/methods", "/v2", "/docs", "/nothing"),
        )
        for method, path in itertools.islice(
            itertools.cycle(itertools.product(methods, paths)), count
        ):
            assert client.request(method, server.url + path).status_code < 500


def test_a_full_tmpdir_refuses_uploads_and_the_server_lives(server, disks):
    api, family = server.http, server.family()
    with filled(needs_mount(disks[1])):
        on_new_connections(server, 64)
        table = to_csv(shop_rows())
        for body in ({"content": table}, {"files": {"file": table}}):
            assert "TMPDIR" in refused(api.post("/v1/datasets", **body), 503, "out_of_disk")
        assert metric(api, "fewfit_tmpdir_free_bytes") == 0
        predicted(api, MODEL, "shop0")
    refused(api.post("/v1/datasets", content=b"1," * 9_000_000), 503, "out_of_disk")
    upload(api, shop_rows())
    assert all(process.is_running() for process in family)


def test_a_cleaner_may_empty_tmpdir(server, disks):
    api = server.http
    fit(api, simulate(api)["id"], "warm")
    for inside in disks[1].iterdir():
        shutil.rmtree(inside)
    on_new_connections(server, 16)
    done = ended(api, submit(api, upload(api, shop_rows())["id"], "cleaned"))
    assert (done["status"], done["attempts"]) == ("succeeded", 1)
    assert metric(api, "fewfit_requests_total", route="/metrics") < metric(
        api, "fewfit_requests_total", route="/metrics"
    )


def test_an_upload_that_does_not_fit_is_freed_at_once(server, disks):
    api, before = server.http, shutil.disk_usage(needs_mount(disks[0])).free
    wanted = {"tasks": 6000, "rows": 10, "features": 100, "rank": 2}
    response = api.post("/v1/datasets/simulate", json=wanted)
    assert "disk is full" in refused(response, 503, "database_disk_full")
    assert shutil.disk_usage(disks[0]).free > before - (5 << 20)
    assert metric(api, "fewfit_database_errors_total", cause="disk_full") == 1
    assert "disk_full" in {event["cause"] for event in server.events("database error")}
    assert ok(api.get("/health/ready")) == {"status": "ok"}
    store(api, MODEL, "afterwards", NEW_ROWS)


def test_on_a_disk_that_something_else_filled_deletes_work_and_heal_it(server, disks):
    api = server.http
    large, wide = simulate(api, 2000, features=100)["id"], simulate(api, 60, 5, features=200)["id"]
    blocker, waiting = submit_long(api, "endless"), submit(api, wide, "wide", method="mom", rank=20)
    with filled(needs_mount(disks[0]), paused=server.family()):
        body = {**xy(shop_rows(1, 20_000)), "task": "refused"}
        refused(api.post(f"{MODEL}/adapt", json=body), 503, "database_disk_full")
        assert ok(api.get("/health/ready"))["cannot_store"] == "disk_full"
        assert metric(api, "fewfit_database_disk_full") == 1
        predicted(api, MODEL, "shop1")
        ok(api.post(f"/v1/jobs/{blocker}/cancel"))
        until(lambda: job(api, waiting)["stage"] == "waiting for disk space")

        ok(api.delete(f"/v1/datasets/{large}"), 204)
        done = ended(api, waiting)
        assert (done["status"], done["attempts"]) == ("succeeded", 1)
        until(lambda: metric(api, "fewfit_database_disk_full") == 0)
        assert ok(api.post(f"{MODEL}/adapt", json=body))["revision"] == 1


def stored_targets(path, task):
    with closing(Database(f"sqlite:///{path}")) as db:
        batches = db.reading_with(stored_tasks.batches, "shops", {task: 0})[task]
    return [y for batch in batches for y in batch.y]


def test_a_backup_taken_under_load_restores_with_every_acknowledged_write(server, tmp_path):
    api, acknowledged, over = server.http, [], threading.Event()
    fitting(api, running := submit_long(api, "endless"))

    def append():
        while not over.wait(0.01):
            store(api, MODEL, "load", [NEW_ROWS[0] | {"y": len(acknowledged)}], append=True)
            acknowledged.append(len(acknowledged))

    with ThreadPoolExecutor() as pool:
        load = pool.submit(append)
        try:
            until(lambda: len(acknowledged) > 20)
            before = len(acknowledged)
            variables = environment(database_url=server.database_url)
            subprocess.run([FEWFIT, "backup", "backup.db"], cwd=tmp_path, env=variables, check=True)
        finally:
            over.set()
        load.result()
    ok(api.post(f"/v1/jobs/{running}/cancel"))

    assert [path.name for path in tmp_path.iterdir()] == ["backup.db"]
    held = stored_targets(tmp_path / "backup.db", "load")
    assert len(held) >= before
    assert held == acknowledged[: len(held)]
    with api_in_thread(f"sqlite:///{tmp_path}/backup.db") as restored:
        assert ok(restored.get(f"{MODEL}/tasks/load"))["n_rows"] == len(held)
        assert predicted(restored, MODEL, "shop0") == predicted(api, MODEL, "shop0")
        assert job(restored, running)["status"] == "running"  # for a worker to take over


def test_the_file_alone_is_whole_after_a_clean_stop(server, disks, tmp_path):
    """It stops the server, so it comes last. Another connection keeps SQLite from tidying up."""
    with closing(sqlite3.connect(disks[0] / "fewfit.db")) as other:
        other.execute("SELECT * FROM models").fetchall()
        store(server.http, MODEL, "last", NEW_ROWS)
        assert server.terminate() == 0
        copy = shutil.copy(disks[0] / "fewfit.db", tmp_path)
    assert stored_targets(copy, "last") == xy(NEW_ROWS)["y"]
