"""Jobs always end, whatever happens to their processes."""

import time

import pytest

from tests.harness import Process, Server, paused, until
from tests.service.helpers import (
    A_WHILE,
    NEW_ROWS,
    ended,
    every_item,
    fit,
    fit_process,
    fitting,
    fork_servers,
    has_ended,
    held,
    ok,
    predicted,
    refused,
    shop_rows,
    simulate,
    store,
    submit,
    submit_long,
    upload,
    worker_of,
)
from tests.service.in_process import api_in_thread


@pytest.fixture(scope="module")
def restarted(tmp_path_factory):
    """A server on the files of one that was killed during a job, and what that one had answered."""
    folder, settings = tmp_path_factory.mktemp("killed"), {"warm_seconds": "inf"}
    with Server(folder, **settings) as killed:
        api = killed.ready().http
        dataset = upload(api, shop_rows())
        fit(api, dataset["id"], "shops")
        store(api, "/v1/models/shops", "new", NEW_ROWS)
        before = predicted(api, "/v1/models/shops", "new")
        interrupted = submit_long(api, "long", A_WHILE)
        with held(interrupted, killed):
            killed.kill()
    with Server(folder, "--workers=2", takeover_seconds=2, **settings) as server:
        yield server.ready(), dataset, before, interrupted


def test_nothing_is_lost_to_kill_9_and_the_job_finishes(restarted):
    server, dataset, before, interrupted = restarted
    api = server.http
    assert ok(api.get(f"/v1/datasets/{dataset['id']}")) == dataset
    assert predicted(api, "/v1/models/shops", "new") == before
    done = ended(api, interrupted)
    assert (done["status"], done["attempts"]) == ("succeeded", 2)
    assert [model["version"] for model in every_item(api, "/v1/models/long/versions")] == [1]


def test_serve_replaces_a_dead_worker_and_takes_its_children_with_it(restarted):
    """It kills the server, so it is the last to use it."""
    server, *_ = restarted
    api = server.working().http
    worker_of(server).kill()
    assert fit(api, simulate(api)["id"], "after") == 1

    fitting(api, submit_long(api, "endless"))
    family = server.family()
    server.popen.kill()
    until(lambda: all(map(has_ended, family)))


def test_a_job_that_kills_its_process_fails_after_three_attempts(one_server, http, name):
    job_id = submit_long(http, name)
    for attempt in (1, 2, 3):
        fitting(http, job_id, attempt)
        fit_process(one_server).kill()
    done = ended(http, job_id)
    assert (done["status"], done["attempts"]) == ("failed", 3)
    assert "SIGKILL" in done["error"]["detail"]
    assert fit(http, simulate(http)["id"], name) == 1


def test_the_queue_is_bounded(database_url):
    with api_in_thread(database_url, max_queued_jobs=2) as api:
        wanted = {"dataset": simulate(api)["id"], "model": "any"}
        *admitted, full = (api.post("/v1/jobs", json=wanted) for _ in range(3))
        assert "FEWFIT_MAX_QUEUED_JOBS" in refused(full, 429, "queue_full")
        assert int(full.headers["retry-after"]) > 0
        first, _ = (ok(response, 202)["id"] for response in admitted)
        ok(api.post(f"/v1/jobs/{first}/cancel"))
        ok(api.post("/v1/jobs", json=wanted), 202)


def test_a_job_is_stopped_at_its_limits_and_the_worker_goes_on(tmp_path):
    """The API has higher limits than the worker, or it would refuse these jobs."""
    url, limits = f"sqlite:///{tmp_path}/fewfit.db", {"max_job_seconds": 3, "max_fit_bytes": 1}
    with api_in_thread(url) as api:
        endless = submit_long(api, "endless")
        # A small file, whose labels become a matrix of 8,000 rows and 1,960 columns.
        rows = [{"task": n, "y": n % 7} | dict.fromkeys("abcd", f"l{n % 490}") for n in range(8000)]
        wide = upload(api, rows)["id"]
        large = submit(api, wide, "large", params={"step_size": 1e-5, "max_iter": 1000})
        with Process(tmp_path, "worker", database_url=url, warm_seconds="inf", **limits):
            assert ended(api, endless)["error"]["code"] == "time_limit"
            assert ended(api, large)["error"]["code"] == "memory_limit"
            assert fit(api, simulate(api)["id"], "third") == 1


def test_the_fork_server_is_there_only_while_work_is_about(tmp_path):
    with Server(tmp_path, warm_seconds=1.5, takeover_seconds=1) as server:
        api = server.ready().working().http
        until(lambda: len(server.family()) == 2)  # the API and the worker
        dataset = simulate(api)["id"]
        until(lambda: fork_servers(server))
        until(lambda: len(server.family()) == 2)

        job_id = submit(api, dataset, "cold")
        with paused(until(lambda: fork_servers(server))):
            time.sleep(2)  # a slow start, for which the job must not be taken from its worker
        assert ended(api, job_id)["status"] == "succeeded"
        until(lambda: len(server.family()) == 2)
        assert '"warning"' not in server.log
