import json

import pytest

import fewfit
from tests.harness import until
from tests.service.helpers import (
    ended,
    every_item,
    fit_process,
    fitting,
    job,
    ok,
    refused,
    shop_rows,
    simulate,
    submit,
    submit_long,
    upload,
)


def test_a_fit_makes_a_version_with_its_lineage(api, name):
    dataset = upload(api, shop_rows())["id"]
    wanted = {"dataset": dataset, "model": name, "method": "meta_sp", "rank": 2, "seed": 7}
    wanted["params"] = {"step_size": 0.1, "max_iter": 3}
    response = api.post("/v1/jobs", json=wanted)
    queued = ok(response, 202)
    assert response.headers["location"] == f"/v1/jobs/{queued['id']}"
    done = ended(api, queued["id"])
    assert (done["status"], done["progress"], done["attempts"]) == ("succeeded", 1, 1)
    assert done["result"] == {"model": name, "version": 1}

    model = ok(api.get(f"/v1/models/{name}"))
    assert {key: model[key] for key in wanted if key != "model"} | {"model": name} == wanted
    assert model["job"] == queued["id"]
    assert model["converged"] is model["diagnostics"]["converged"] is False
    assert every_item(api, "/v1/jobs")[0] == done


@pytest.mark.parametrize(
    ("change", "status", "cause"),
    [
        ({"rank": 50}, 422, "rank"),
        ({"rank": True}, 422, "rank"),
        ({"method": "magic"}, 422, "meta_sp"),
        ({"method": "meta_sp", "params": {"stepsize": 1}}, 422, "stepsize"),
        ({"model": "a@b"}, 422, "model"),
        ({"log": ["day"]}, 422, "day"),
        ({"colour": "red"}, 422, "colour"),
        ({"kind": "train"}, 422, "kind"),
        ({"dataset": "ds_none"}, 404, "ds_none"),
    ],
)
def test_a_bad_job_is_refused_at_submission(http, name, change, status, cause):
    wanted = {"dataset": upload(http, shop_rows(5, 3))["id"], "model": name, **change}
    before = every_item(http, "/v1/jobs")
    assert cause in refused(http.post("/v1/jobs", json=wanted), status)
    assert len(every_item(http, "/v1/jobs")) == len(before)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [({"params": {"step_size": 50, "max_iter": 500}}, "step_size"), ({"log": ["x3"]}, "x3")],
)
def test_a_failed_fit_names_its_cause_and_stores_no_version(api, name, fields, cause):
    done = ended(api, submit(api, simulate(api)["id"], name, **fields))
    assert (done["status"], done["attempts"], done["result"]) == ("failed", 1, None)
    assert cause in done["error"]["detail"]
    refused(api.get(f"/v1/models/{name}"), 404, "model_not_found")


def test_cancel_stops_queued_and_running_jobs(server, api, name):
    running, queued = submit_long(api, name), submit_long(api, name)
    fitting(api, running)
    process = fit_process(server)
    assert job(api, running, wait=0.1)["status"] == "running"
    for job_id in (queued, running, running):
        assert ok(api.post(f"/v1/jobs/{job_id}/cancel"))["status"] == "cancelled"
    until(lambda: not process.is_running(), 10)

    after = submit(api, simulate(api)["id"], name)
    assert ended(api, after)["result"]["version"] == 1
    assert job(api, queued)["attempts"] == 0
    assert ok(api.post(f"/v1/jobs/{after}/cancel"))["status"] == "succeeded"
    assert "WorkflowCancelled" not in server.log


def test_events_tell_of_iterations_and_the_end(http, name):
    job_id, events = submit_long(http, name), []
    with http.stream("GET", f"/v1/jobs/{job_id}/events") as response:
        assert response.headers["content-type"].startswith("text/event-stream")
        lines = filter(None, response.iter_lines())
        for event, data in zip(lines, lines, strict=True):
            events.append((event, json.loads(data.removeprefix("data: "))))
            if events[-1][1]["loss"]:
                http.post(f"/v1/jobs/{job_id}/cancel")
    *steps, (last, final) = events
    assert {event for event, _ in steps} == {"event: iteration"}
    assert steps[-1][1]["iteration"] > 0
    assert (last, final["status"]) == ("event: end", "cancelled")


def test_one_key_queues_one_job(api, name):
    wanted = {"dataset": simulate(api)["id"], "model": name, "method": "mom", "rank": 2}
    first, second = (
        ok(api.post("/v1/jobs", json=wanted, headers={"Idempotency-Key": name}), 202) for _ in "12"
    )
    assert first["id"] == second["id"]
    assert ended(api, first["id"])["result"]["version"] == 1


def test_every_listed_method_fits_adapts_and_predicts(one_server, name):
    api = one_server.http
    methods = ok(api.get("/v1/methods"))["items"]
    assert [method["name"] for method in methods] == list(fewfit.METHODS)
    dataset = simulate(api, tasks=60, features=6)["id"]
    for job_id in [submit(api, dataset, name, method=method["name"]) for method in methods]:
        version = ended(api, job_id)["result"]["version"]
        body = {"x": [[1, 0, 0, 0, 0, 0]], "y": [1], "query": [[1] * 6], "level": 0.9}
        got = ok(api.post(f"/v1/models/{name}@{version}/adapt", json=body))
        assert got["lower"][0] < got["predictions"][0] < got["upper"][0]


def test_an_evaluation_scores_each_method_at_each_stage(api):
    wanted = {"kind": "evaluate", "dataset": simulate(api, rows=16, noise=0.1)["id"], "splits": 2}
    wanted |= {"methods": ["meta_sp", "random_b"], "ranks": [2], "shots": [10]}
    cells = ended(api, ok(api.post("/v1/jobs", json=wanted), 202)["id"])["result"]["cells"]
    scores = {(cell["method"], cell["stage"]): cell for cell in cells}
    assert len(scores) == len(cells) == 6
    assert scores["meta_sp", "test-test"]["rmse"] < 0.2 < scores["random_b", "test-test"]["rmse"]
    assert scores["meta_sp", "test-test"]["dist2"] < 0.2


def test_a_field_of_several_types_is_named_plainly(http):
    wanted = {"dataset": "any", "model": "m", "rank": 0}
    detail = refused(http.post("/v1/jobs", json=wanted), 422, "invalid_request")
    assert detail == "`rank`: Input should be greater than or equal to 1, or be 'auto'."


def test_a_parameter_too_large_to_store_is_refused(api):
    wanted = {"dataset": simulate(api)["id"], "model": "m", "params": {"max_iter": 2**64}}
    assert "max_iter" in refused(api.post("/v1/jobs", json=wanted), 422)


def test_jobs_are_listed_by_status_and_by_model(api, name):
    def listed(**filters):
        return [job["id"] for job in every_item(api, "/v1/jobs", limit=1, **filters)]

    first, longer = submit_long(api, name), submit_long(api, f"{name}-2")
    second = submit_long(api, name)
    ok(api.post(f"/v1/jobs/{second}/cancel"))
    try:
        assert listed(model=name) == [second, first]
        assert listed(model=name.upper()) == []
        assert listed(model=name, status="cancelled") == [second]
        assert listed(status=["queued", "running"])[:2] == [longer, first]
        refused(api.get("/v1/jobs", params={"status": "done"}), 422)
    finally:
        for job_id in longer, first:
            ok(api.post(f"/v1/jobs/{job_id}/cancel"))
