import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import psycopg
import pytest
import sqlalchemy as sa

from tests.harness import Postgres, Server, until
from tests.service.helpers import (
    A_WHILE,
    NEW_ROWS,
    ended,
    fit,
    held,
    metric,
    ok,
    predicted,
    refused,
    shop_rows,
    store,
    submit_long,
    upload,
    xy,
)
from tests.service.in_process import api_in_thread

MODEL = "/v1/models/shops"


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    """A service that started while its database was down. Its URL is as awkward as libpq allows."""
    with Postgres() as postgres:
        url = sa.make_url(postgres.new_database())
        with psycopg.connect(url.render_as_string()) as conn:
            conn.execute("CREATE SCHEMA team")
        url = url.update_query_dict({"options": "-csearch_path=team"})
        unnamed = url.set(drivername="postgres", database="").render_as_string()
        prefix = ["env", f"PGDATABASE={url.database}"]
        postgres.stop()
        with Server(
            tmp_path_factory.mktemp("outage"),
            prefix=prefix,
            database_url=unnamed,
            warm_seconds="inf",
        ) as server:
            server.wait_for(lambda: server.events("waiting for the database"))
            meanwhile = [server.http.get(f"/health/{what}") for what in ("live", "ready")]
            postgres.start()
            api = server.ready().http
            fit(api, upload(api, shop_rows())["id"], "shops")
            yield postgres, server, url.render_as_string(), meanwhile


def test_a_server_that_starts_without_its_database_waits_unready(running):
    *_, (live, ready) = running
    assert ok(live) == {"status": "ok"}
    refused(ready, 503, "database_unavailable")


@pytest.mark.parametrize("outage", [Postgres.stopped, Postgres.frozen])
def test_an_outage_gives_503_and_everything_recovers(running, outage):
    postgres, server, *_ = running
    api = server.http
    job_id = submit_long(api, outage.__name__, A_WHILE)
    with ExitStack() as database_down:
        with held(job_id, server):
            before = predicted(api, MODEL, "shop0")
            database_down.enter_context(outage(postgres))
        for path in ("/health/ready", "/v1/jobs"):
            response = api.get(path, timeout=15)
            refused(response, 503, "database_unavailable")
            assert "retry-after" in response.headers
        ok(api.get("/health/live"))
        refused(
            api.post(f"{MODEL}/adapt", json={**xy(NEW_ROWS), "task": "lost", "append": True}), 503
        )
        assert predicted(api, MODEL, "shop0") == before
        assert "fewfit_database_up 0" in api.get("/metrics").text

    until(lambda: api.get("/health/ready").is_success)
    assert metric(api, "fewfit_database_errors_total", cause="unavailable") > 0
    assert "unavailable" in {event["cause"] for event in server.events("database error")}
    assert store(api, MODEL, outage.__name__, NEW_ROWS)["revision"] == 1
    done = ended(api, job_id)
    assert (done["status"], done["attempts"]) == ("succeeded", 1)
    assert fit(api, done["request"]["dataset"], outage.__name__) == 2


def test_writers_that_wait_for_a_lock_hold_up_no_reader(running):
    _, server, url, _ = running
    api = server.http
    with ThreadPoolExecutor(25) as pool:
        with psycopg.connect(url) as other:
            other.execute("SELECT * FROM models FOR UPDATE")
            writes = [pool.submit(store, api, MODEL, f"t{i}", NEW_ROWS) for i in range(25)]
            time.sleep(1.5)
            assert ok(api.get(f"{MODEL}/tasks/shop9", timeout=15))["n_rows"] == 8
            assert not any(write.done() for write in writes)
        assert [write.result()["revision"] for write in writes] == [1] * 25


def test_a_write_waits_for_sqlites_lock_while_reads_go_on(tmp_path):
    with api_in_thread(f"sqlite:///{tmp_path}/fewfit.db") as api, ThreadPoolExecutor() as pool:
        with closing(sqlite3.connect(tmp_path / "fewfit.db", timeout=30)) as other:
            other.execute("BEGIN IMMEDIATE")
            writing = pool.submit(upload, api, shop_rows())
            time.sleep(2.5)
            assert ok(api.get("/v1/datasets"))["items"] == []
        assert writing.result()["n_rows"] == 240
