import numpy as np
from prometheus_client.parser import text_string_to_metric_families
from pytest import approx  # noqa: PT013

from fewfit_service.client import Client
from tests.service.helpers import NEW_ROWS, fit, ok, shop_rows, store, to_csv, upload, xy


def append(api, model, rows):
    ok(api.post(f"{model}/adapt/table?append=true", content=to_csv(rows)))
    return ok(api.get(f"{model}/monitor"))


def test_each_appended_row_is_predicted_before_it_is_learned(http, shops):
    store(http, shops, "replaced", NEW_ROWS)
    empty = ok(http.get(f"{shops}/monitor"))
    assert (empty["n_rows"], empty["error"], empty["stale"]) == (0, None, False)

    errors, covered = [], []
    for row in NEW_ROWS[:2]:
        query = {"x": [row], "task": "new0", "level": 0.9, "unknown_task": "population"}
        before = ok(http.post(f"{shops}/predict", json=query))
        errors.append(row["y"] - before["predictions"][0])
        covered.append(before["lower"][0] <= row["y"] <= before["upper"][0])
        body = {**xy([row]), "task": "new0", "append": True}
        for _ in range(2):  # a retry counts once
            ok(http.post(f"{shops}/adapt", json=body, headers={"Idempotency-Key": str(row["y"])}))

    promised = [line["model"] for line in ok(http.get(shops))["diagnostics"]["held_out"][:2]]
    found = ok(http.get(f"{shops}/monitor"))
    assert (found["n_rows"], found["coverage"]) == (2, np.mean(covered))
    assert found["error"] == approx(np.sqrt(np.mean(np.square(errors))), rel=1e-5)
    assert found["expected_error"] == approx(np.sqrt(np.mean(np.square(promised))), rel=1e-5)


def test_a_version_goes_stale_when_its_errors_double(server, api, name):
    model, rows = f"/v1/models/{name}", shop_rows(40, 30)
    rounds = [rows[i::30] for i in range(30)]
    training = [row for some in rounds[:12] for row in some]
    fit(api, upload(api, training)["id"], name, method="auto", rank="auto")
    for first in (12, 17):
        found = append(api, model, [row for some in rounds[first : first + 5] for row in some])
        assert (found["n_rows"], found["stale"], found["advice"]) == (200, False, None)
    assert found["error"] == approx(found["expected_error"], rel=0.25)

    noise = np.random.default_rng(1).normal
    noisy = [row | {"y": row["y"] + noise(0, 0.95)} for some in rounds[22:27] for row in some]
    assert "refit" in append(api, model, noisy)["advice"]
    families = text_string_to_metric_families(api.get("/metrics").text)
    gauges = {s.name: s.value for f in families for s in f.samples if s.labels.get("model") == name}
    with Client(server.url) as client:
        monitor = client.monitor(name)
    assert (gauges["fewfit_model_stale"], gauges["fewfit_model_error"]) == (1, monitor.error)

    fit(api, ok(api.get(model))["dataset"], name, include_stored_tasks=True)
    assert [ok(api.get(f"{model}@{n}/monitor"))["stale"] for n in (1, 2)] == [True, False]
    ok(api.delete(f"{model}@1"), 204)
    assert f'model="{name}"' not in api.get("/metrics").text
