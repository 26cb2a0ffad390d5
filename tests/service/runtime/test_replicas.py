"""Several processes on one database."""

import json
import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress

import psutil
import psycopg
import pytest
from pytest import approx  # noqa: PT013

from fewfit_service.jobs import store as jobs
from fewfit_service.storage.db import Database
from tests.harness import Server, paused, until
from tests.service.conftest import new_database
from tests.service.helpers import (
    A_WHILE,
    NEW_ROWS,
    QUERY,
    adapted,
    ended,
    every_item,
    fit,
    fitting,
    has_ended,
    held,
    ok,
    predicted,
    refused,
    shop_rows,
    store,
    submit,
    submit_long,
    upload,
    worker_of,
    xy,
)

MODEL = "/v1/models/shops"


@pytest.fixture(scope="module", params=["sqlite", "postgres"])
def replicas(request, tmp_path_factory):
    """Two servers, each with a worker, that start together on an empty database."""
    folder = tmp_path_factory.mktemp("replicas")
    settings = {
        "database_url": new_database(request, folder),
        "max_task_rows": 100,
        "takeover_seconds": 3,
        "warm_seconds": "inf",
    }
    with (
        Server(folder, **settings) as first,
        Server(folder, cache_bytes=30_000, **settings) as second,
    ):
        first.ready().working(), second.ready().working()
        fit(second.http, upload(second.http, shop_rows())["id"], "shops")
        yield first, second
        for line in (first.log + second.log).splitlines():
            assert json.loads(line)["level"] != "error", line


def at_once(replicas, count, act):
    with ThreadPoolExecutor(12) as pool:
        return list(pool.map(lambda i: act(replicas[i % 2].http, i), range(count)))


def test_simultaneous_fits_of_one_name_get_distinct_versions(replicas):
    def refit(api, _):
        return ended(api, submit(api, upload(api, shop_rows())["id"], "raced"))["result"]["version"]

    assert sorted(at_once(replicas, 6, refit)) == [1, 2, 3, 4, 5, 6]


def test_simultaneous_appends_lose_no_row(replicas):
    rows, api = shop_rows(1, 60, seed=5), replicas[0].http
    answers = at_once(
        replicas, 60, lambda api, i: store(api, MODEL, "raced", [rows[i]], append=True)
    )
    assert sorted(answer["revision"] for answer in answers) == list(range(1, 61))
    assert all(answer["n_rows"] == answer["revision"] for answer in answers)
    assert predicted(api, MODEL, "raced", min_revision=60) == approx(adapted(api, MODEL, rows))

    over = api.post(f"{MODEL}/adapt", json={**xy(rows), "task": "raced", "append": True})
    assert "FEWFIT_MAX_TASK_ROWS" in refused(over, 422)


def test_a_key_holds_across_replicas(replicas):
    def append(api, _):
        body = {**xy(NEW_ROWS), "task": "keyed", "append": True}
        return ok(api.post(f"{MODEL}/adapt", json=body, headers={"Idempotency-Key": "one"}))

    assert {answer["n_rows"] for answer in at_once(replicas, 12, append)} == {9}
    assert ok(replicas[0].http.get(f"{MODEL}/tasks/keyed"))["revision"] == 1


def test_other_replicas_writes_show_within_a_second(replicas):
    writer, reader = (replica.http for replica in replicas)
    model, dataset = "/v1/models/moving", ok(writer.get(MODEL))["dataset"]
    fit(writer, dataset, "moving"), fit(writer, dataset, "moving", rank=1)
    ok(writer.put(f"{model}/aliases/live", json={"version": 1}))
    for task in ("changed", "deleted"):
        store(writer, model, task, NEW_ROWS[:2])
        predicted(reader, f"{model}@live", task)  # a miss asks the database
        predicted(reader, f"{model}@2", task)

    ok(writer.put(f"{model}/aliases/live", json={"version": 2}))
    store(writer, model, "changed", NEW_ROWS[2:], append=True)
    ok(writer.delete(f"{model}/tasks/deleted"), 204)
    time.sleep(1)
    expected = adapted(reader, f"{model}@2", NEW_ROWS)
    assert predicted(reader, f"{model}@live", "changed") == approx(expected)
    refused(reader.post(f"{model}@2/predict", json={"x": QUERY, "task": "deleted"}), 404)


def test_a_full_cache_changes_no_answer(replicas):
    roomy, cramped = (replica.http for replica in replicas)
    for task in [f"shop{i}" for i in range(30)] * 2:
        assert predicted(cramped, MODEL, task) == predicted(roomy, MODEL, task)


def by_who_runs(replicas, job_id):
    """Waits until the job iterates. The replica that runs it comes first."""
    fitting(replicas[0].http, job_id)
    runs_on_first = any(event["job"] == job_id for event in replicas[0].events("job started"))
    return replicas if runs_on_first else replicas[::-1]


def is_unlocked(database_url):
    """Whether no process is in the middle of a write, for the moment."""
    if database_url.startswith("sqlite"):
        with closing(sqlite3.connect(database_url.removeprefix("sqlite:///"), timeout=0)) as db:
            with suppress(sqlite3.OperationalError):
                db.execute("BEGIN IMMEDIATE")
                return True
            return False
    with psycopg.connect(database_url) as db:
        writers = "SELECT FROM pg_stat_activity WHERE datname = %s AND backend_xid IS NOT NULL"
        return not db.execute(writers, [db.info.dbname]).fetchall()


@contextmanager
def paused_between_writes(process, database_url):
    """A process that is paused while it writes would hold the database's lock."""
    while True:
        with paused([process]):
            until(lambda: process.status() == psutil.STATUS_STOPPED)
            if is_unlocked(database_url):
                yield
                return
        time.sleep(0.02)


def test_a_stalled_workers_job_is_taken_over_and_makes_one_version(replicas):
    """The stalled worker's fit runs on, so the job runs twice."""
    job_id = submit_long(replicas[0].http, "long", A_WHILE)
    with ExitStack() as stall:
        with held(job_id, *replicas) as stalled:
            stall.enter_context(paused_between_writes(worker_of(stalled), stalled.database_url))
        (api,) = (replica.http for replica in replicas if replica is not stalled)
        done = ended(api, job_id)
    assert (done["status"], done["attempts"]) == ("succeeded", 2)
    until(lambda: any(event["job"] == job_id for event in stalled.events("job left")))
    assert [model["version"] for model in every_item(api, "/v1/models/long/versions")] == [1]


def test_sigterm_drains_requests_and_hands_the_job_back(replicas):
    """It stops both replicas, so it comes last."""
    job_id = submit_long(replicas[0].http, "endless")
    first, second = by_who_runs(replicas, job_id)

    def slowly():
        yield b'{"x": '
        first.popen.terminate()
        time.sleep(1)
        yield b"[]}"

    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(first.http.get, f"/v1/jobs/{job_id}?wait=60")
        time.sleep(0.5)
        ok(first.http.post(f"{MODEL}/predict", content=slowly()))
        assert ok(waiting.result(20))["id"] == job_id
    assert first.popen.wait(30) == 0
    started = until(lambda: [e for e in second.events("job started") if e["job"] == job_id])
    assert started[0]["attempt"] == 1

    fitting(second.http, job_id)
    family = second.family()
    assert second.terminate() == 0
    until(lambda: all(map(has_ended, family)))
    with closing(Database(second.database_url)) as db:
        handed_back = db.reading_with(jobs.get, job_id)
    assert (handed_back.status, handed_back.attempts) == ("queued", 0)
