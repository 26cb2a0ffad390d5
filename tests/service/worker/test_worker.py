"""Jobs always end, whatever happens to their processes."""

import signal
import time

import psutil
import pytest

from tests.harness import Process, Server, paused, until
from tests.service.conftest import new_database
from tests.service.helpers import (
    A_WHILE,
    NEW_ROWS,
    ended,
    every_item,
    fit,
    fit_process,
    fitting,
    fork_servers,
    job,
    ok,
    predicted,
    refused,
    shop_rows,
    simulate,
    store,
    submit,
    submit_long,
    upload,
)


@pytest.fixture(scope="module", params=["sqlite", "postgres"])
def server_alone(request, tmp_path_factory):
    """An API with no worker, and the settings for one."""
    folder = tmp_path_factory.mktemp("alone")
    settings = {"database_url": new_database(request, folder), "takeover_seconds": 2}
    with Server(folder, "--no-worker", max_queued_jobs=2, **settings) as server:
        yield server.ready().http, settings


def versions(api, name):
    return [model["version"] for model in every_item(api, f"/v1/models/{name}/versions")]


def test_nothing_is_lost_to_kill_9_and_the_job_finishes(tmp_path, database_url):
    with Server(tmp_path, database_url=database_url, takeover_seconds=2) as server:
        api = server.ready().http
        dataset = upload(api, shop_rows())
        fit(api, dataset["id"], "shops")
        store(api, "/v1/models/shops", "new", NEW_ROWS)
        before = predicted(api, "/v1/models/shops", "new")
        interrupted = submit_long(api, "long", A_WHILE)
        fitting(api, interrupted)
        server.kill()

        server.start()
        server.ready()
        assert ok(api.get(f"/v1/datasets/{dataset['id']}")) == dataset
        assert predicted(api, "/v1/models/shops", "new") == before
        done = ended(api, interrupted)
        assert (done["status"], done["attempts"]) == ("succeeded", 2)
        assert versions(api, "long") == [1]


def test_workers_take_over_from_each_other(tmp_path, server_alone):
    api, settings = server_alone
    with Process(tmp_path, "worker", **settings) as stalled:
        job_id = submit_long(api, "long", A_WHILE)
        fitting(api, job_id)
        with Process(tmp_path, "worker", **settings) as survivor:
            pause_between_transactions(stalled, api)  # its fit runs on, so the job runs twice
            done = ended(api, job_id)
            assert (done["status"], done["attempts"]) == ("succeeded", 2)
            stalled.popen.send_signal(signal.SIGCONT)
            until(lambda: stalled.events("job left"))
            assert versions(api, "long") == [1]
            assert stalled.terminate() == 0

            job_id = submit_long(api, "endless")
            fitting(api, job_id)
            family = survivor.family()
            assert survivor.terminate() == 0
            handed_back = job(api, job_id)
            assert (handed_back["status"], handed_back["attempts"]) == ("queued", 0)
            until(lambda: all(map(has_ended, family)))
            ok(api.post(f"/v1/jobs/{job_id}/cancel"))


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def pause_between_transactions(worker, api):
    """A process that is paused while it writes holds the database's lock, which is another test."""
    running = every_item(api, "/v1/jobs")[0]["id"]
    seen = job(api, running)["iteration"]
    until(lambda: job(api, running)["iteration"] != seen)  # a beat has just committed
    worker.popen.send_signal(signal.SIGSTOP)


def test_a_job_that_kills_its_process_fails_after_three_attempts(server, api, name):
    job_id = submit_long(api, name)
    for attempt in (1, 2, 3):
        fitting(api, job_id, attempt)
        fit_process(server).kill()
    done = ended(api, job_id)
    assert (done["status"], done["attempts"]) == ("failed", 3)
    assert "SIGKILL" in done["error"]["detail"]
    assert fit(api, simulate(api)["id"], name) == 1


def test_the_limits_on_jobs(tmp_path, server_alone):
    api, settings = server_alone
    endless = submit_long(api, "endless")
    wide = simulate(api, tasks=8000, rows=1, features=2000)["id"]
    large = submit(api, wide, "large", params={"step_size": 1e-5, "max_iter": 1000})
    dataset = simulate(api)["id"]
    full = api.post("/v1/jobs", json={"dataset": dataset, "model": "third"})
    assert "FEWFIT_MAX_QUEUED_JOBS" in refused(full, 429, "queue_full")
    assert int(full.headers["retry-after"]) > 0

    with Process(tmp_path, "worker", max_job_seconds=3, max_fit_bytes=1, **settings):
        assert ended(api, endless)["error"]["code"] == "time_limit"
        assert ended(api, large)["error"]["code"] == "memory_limit"
        assert fit(api, dataset, "third") == 1


def test_serve_replaces_a_dead_worker_and_takes_its_children_with_it(tmp_path):
    with Server(tmp_path, "--workers=2") as server:
        api = server.ready().working().http
        simulate(api)
        until(lambda: fork_servers(server))[0].parent().kill()
        assert fit(api, simulate(api)["id"], "after") == 1

        fitting(api, submit_long(api, "endless"))
        family = server.family()
        server.popen.kill()
        until(lambda: all(map(has_ended, family)))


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
