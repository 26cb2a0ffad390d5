import gzip
import json

import pytest

from tests.service.helpers import (
    every_item,
    fit,
    ok,
    refused,
    shop_rows,
    simulate,
    submit_long,
    to_csv,
    upload,
)

ROWS = shop_rows(4, 3)


def ids(api):
    return [dataset["id"] for dataset in every_item(api, "/v1/datasets")]


def test_an_upload_says_what_was_understood(api):
    response = api.post("/v1/datasets", content=to_csv(ROWS[:-1]), params={"name": "shops"})
    dataset = ok(response, 201)
    assert (dataset["name"], dataset["n_tasks"], dataset["n_rows"]) == ("shops", 4, 11)
    assert (dataset["task"], dataset["target"]) == ("task", "y")
    assert dataset["rows_per_task"] == {"min": 2, "median": 3, "max": 3}
    assert [(f["name"], f["type"]) for f in dataset["features"]] == [
        ("price", "numeric"),
        ("ads", "numeric"),
        ("day", "categorical"),
    ]
    assert ok(api.get(response.headers["location"])) == dataset


def test_every_way_of_sending_a_table_agrees(http):
    data = to_csv(ROWS)
    answers = [
        http.post("/v1/datasets?ignore=ads", content=data),
        http.post("/v1/datasets?features=price&features=day", content=gzip.compress(data)),
        http.post("/v1/datasets?features=price,day", content=iter([data[:50], data[50:]])),
        http.post("/v1/datasets?ignore=ads", content=json.dumps(ROWS)),
        http.post("/v1/datasets", files={"file": ("a.csv", data)}, data={"ignore": "ads"}),
    ]
    understood = [(ok(answer)["n_rows"], ok(answer)["features"]) for answer in answers]
    assert understood == [understood[0]] * len(answers)
    assert len(understood[0][1]) == 2
    assert ok(answers[-1])["name"] == "a.csv"


@pytest.mark.parametrize(
    ("request_parts", "cause"),
    [
        ({"content": b"task,price\na,1\nb,2\n"}, "price"),
        ({"content": b""}, "empty"),
        ({"content": to_csv(ROWS), "params": {"taget": "y"}}, "taget"),
        ({"content": to_csv(ROWS), "params": {"missing": "skip"}}, "missing"),
        ({"content": to_csv(ROWS), "params": {"target": ["target", "day"]}}, "twice"),
        ({"files": {"table": ("a.csv", to_csv(ROWS))}}, "`file`"),
        ({"content": b"x", "headers": {"content-type": "multipart/form-data"}}, "boundary"),
    ],
)
def test_a_bad_upload_names_its_cause_and_stores_nothing(http, request_parts, cause):
    before = ids(http)
    assert cause in refused(http.post("/v1/datasets", **request_parts), 422)
    assert ids(http) == before


def test_an_upload_is_stored_once_for_one_key(api, name):
    def send(rows):
        files = {"file": ("a.csv", to_csv(rows))}  # httpx draws a new boundary each time
        return api.post("/v1/datasets", files=files, headers={"Idempotency-Key": name})

    before = ids(api)
    assert ok(send(ROWS), 201) == ok(send(ROWS), 201)
    refused(send(ROWS[1:]), 422, "idempotency_key_reused")
    assert len(ids(api)) == len(before) + 1


def test_a_simulation_keeps_its_truth(api, name):
    fit(api, simulate(api, noise=0.01)["id"], name, intercept=False, standardize=False)
    found = ok(api.get(f"/v1/models/{name}"))["diagnostics"]
    assert found["dist2"] < 0.01
    assert found["dist1"] < 0.01


@pytest.mark.parametrize(
    ("wanted", "cause"),
    [
        ({"tasks": 10**7, "rows": 100}, "FEWFIT_MAX_FIT_BYTES"),
        ({"tasks": 2, "rows": 2, "features": 2001}, "FEWFIT_MAX_COLUMNS"),
        ({"tasks": 2, "rows": 2, "features": 3, "rank": 4}, "rank"),
        ({"tasks": "2", "rows": 2}, "tasks"),
    ],
)
def test_an_impossible_simulation_is_refused(http, wanted, cause):
    assert cause in refused(http.post("/v1/datasets/simulate", json=wanted), 422)


def test_pages_hold_every_dataset_once_newest_first(api):
    made = [upload(api, ROWS)["id"] for _ in range(3)]
    listed = [dataset["id"] for dataset in every_item(api, "/v1/datasets", limit=2)]
    assert listed == ids(api)
    assert listed[:3] == made[::-1]
    refused(api.get("/v1/datasets?cursor=%ff"), 422, "invalid_cursor")
    refused(api.get("/v1/datasets?limit=1001"), 422, "invalid_request")


def test_a_dataset_is_kept_while_a_version_needs_it(api, shops):
    path = f"/v1/datasets/{ok(api.get(shops))['dataset']}"
    assert "@1" in refused(api.delete(path), 409, "dataset_in_use")
    ok(api.delete(shops), 204)
    ok(api.delete(path), 204)
    refused(api.get(path), 404, "dataset_not_found")


def test_a_dataset_is_kept_while_a_job_needs_it(api, name):
    job = submit_long(api, name)
    path = f"/v1/datasets/{ok(api.get(f'/v1/jobs/{job}'))['request']['dataset']}"
    in_use = api.delete(path)
    ok(api.post(f"/v1/jobs/{job}/cancel"))
    assert job in refused(in_use, 409, "dataset_in_use")
    ok(api.delete(path), 204)
