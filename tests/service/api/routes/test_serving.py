"""Requests as callers really send them."""

import csv
import io
import json

import numpy as np
import polars as pl
import pytest
from pytest import approx  # noqa: PT013

from fewfit_service.example import FLIGHT
from tests.service.helpers import (
    NEW_ROWS,
    QUERY,
    adapted,
    fit,
    ok,
    predicted,
    refused,
    shop_rows,
    store,
    to_csv,
    upload,
    without,
    xy,
)

FLIGHTS = "/v1/models/flights"


def flight_with(value):
    return json.dumps(FLIGHT | {"temp": "VALUE"}).replace('"VALUE"', value)


def test_rows_in_any_form_give_the_same_prediction(http):
    rows = [
        FLIGHT,
        dict(reversed(FLIGHT.items())),
        list(FLIGHT.values()),
        FLIGHT | {"season": " Winter", "note": {"extra": None}},
    ]
    got = ok(http.post(f"{FLIGHTS}/predict", content=json.dumps({"x": rows, "task": "EWR-IAD"})))
    assert got["predictions"] == approx([got["predictions"][0]] * 4)
    assert 35 < got["predictions"][0] < 60  # the route's own; all routes average 150 minutes


@pytest.mark.parametrize("value", ["NaN", "Infinity", "1e999", '"NaN"', "null", "true", "[1]"])
@pytest.mark.parametrize("field", ["x", "y", "query"])
def test_a_value_that_is_no_number_is_refused_by_row_and_column(one_server, field, value):
    good = json.dumps(FLIGHT)
    parts = {"x": good, "y": "1", "query": good}
    parts[field] = value if field == "y" else flight_with(value)
    body = '{{"task": "never", "x": [{x}], "y": [{y}], "query": [{query}]}}'.format(**parts)
    response = one_server.http.post(f"{FLIGHTS}/adapt", content=body)
    detail = refused(response, 422, "invalid_value")
    assert detail.startswith("In `query`: Row 1" if field == "query" else "Row 1")
    assert response.json()["errors"][0]["column"] == ("air_time" if field == "y" else "temp")
    refused(one_server.http.get(f"{FLIGHTS}/tasks/never"), 404)


@pytest.mark.parametrize(
    ("route", "body", "cause"),
    [
        ("predict", {"x": without([FLIGHT], "hour")}, "hour"),
        ("predict", {"x": [FLIGHT | {"season": "monsoon"}]}, "monsoon"),
        ("predict", {"x": [FLIGHT], "task": ["a", "b"]}, "2 ids"),
        ("predict", {"x": [FLIGHT], "task": True}, "task"),
        ("predict", {"x": [FLIGHT], "level": 90}, "level"),
        ("predict", {"x": [FLIGHT], "tsak": "a"}, "tsak"),
        ("predict", {"x": [FLIGHT | {"temp": 1.7e308, "hour": 1e308}], "level": 0.9}, "overflow"),
        ("predict", [FLIGHT], "object"),
        ("adapt", {"x": [FLIGHT], "y": [1, 2]}, "`y` has 2"),
        ("adapt", {"x": [FLIGHT], "y": [1], "append": True}, "`task`"),
        ("adapt", {"x": [FLIGHT | {"temp": 1e200}], "y": [1e300], "task": "never"}, "overflow"),
        ("adapt", {"x": [FLIGHT], "y": [1], "task": "a\0b"}, "task"),
    ],
)
def test_a_bad_request_names_its_cause(api, route, body, cause):
    assert cause in refused(api.post(f"{FLIGHTS}/{route}", json=body), 422)
    refused(api.get(f"{FLIGHTS}/tasks/never"), 404)


def test_bodies_are_bounded(one_server):
    def post(content):
        return one_server.http.post(f"{FLIGHTS}/predict", content=content)

    refused(post(b'{"x": [}'), 422, "invalid_json")
    assert "FEWFIT_MAX_JSON_DEPTH" in refused(post(b'{"x":' + b"[" * 32 + b"]" * 32 + b"}"), 422)
    ok(post(json.dumps({"x": [FLIGHT | {"note": '\\"' + "[" * 99 + "\\"}] * 40})))
    endless = (b" " * 2**20 for _ in range(17))
    assert "FEWFIT_MAX_JSON_BYTES" in refused(post(endless), 413)


def test_an_unseen_level_can_be_the_training_mix(http, shops):
    rows = [QUERY[0] | {"day": day} for day in ("rest", "work", "strike")]
    got = ok(http.post(f"{shops}/predict", json={"x": rows, "unknown_level": "average"}))
    share = np.mean([row["day"] == "rest" for row in shop_rows()])
    rest, work, strike = got["predictions"]
    assert strike == approx(share * rest + (1 - share) * work)


def test_no_rows_and_no_task_give_the_population(http, shops):
    population = predicted(http, shops, None)
    assert adapted(http, shops, []) == population
    assert predicted(http, shops, "nobody", unknown_task="population") == population
    refused(http.post(f"{shops}/predict", json={"x": QUERY, "task": "nobody"}), 404)
    assert ok(http.post(f"{shops}/predict", json={"x": [], "task": []}))["predictions"] == []


def test_coefficients_are_in_the_callers_units(http, shops):
    got = ok(http.post(f"{shops}/adapt", json={**xy(NEW_ROWS), "query": QUERY[:1]}))
    by = got["coefficients"]
    expected = got["intercept"] + 2.0 * by["price"] + 0.5 * by["ads"] + by["day=work"]
    assert got["predictions"] == approx([expected])
    assert (got["n_rows"], len(got["weights"]), got["solver"]) == (9, 2, "posterior")


def test_a_large_request_of_many_tasks_matches_small_ones(api, shops):
    tasks = [f"shop{i % 30}" for i in range(2000)]
    got = ok(api.post(f"{shops}/predict", json={"x": QUERY * 1000, "task": tasks, "level": 0.5}))
    assert got["predictions"][-1] == approx(predicted(api, shops, tasks[-1])[1])
    assert got["predictions"][0] == approx(predicted(api, shops, "shop0")[0])
    assert np.all(np.less(got["lower"], got["upper"]))


def test_log_columns_come_back_on_their_own_scale(http, name):
    def logged(rows):
        return [row | {c: np.log(row[c]) for c in ("price", "y") if c in row} for row in rows]

    fit(http, upload(http, shop_rows())["id"], name, log=["price", "Y"])
    fit(http, upload(http, logged(shop_rows()))["id"], name)
    ours, by_hand = (
        ok(http.post(f"/v1/models/{name}@{n}/adapt", json={**xy(rows), "query": q, "level": 0.9}))
        for n, rows, q in [(1, NEW_ROWS, QUERY), (2, logged(NEW_ROWS), logged(QUERY))]
    )
    for key in ("predictions", "lower", "upper"):
        assert ours[key] == approx(np.exp(by_hand[key]), rel=1e-5)


def test_a_table_is_scored_in_order_with_every_row_accounted_for(http, shops):
    store(http, shops, "=1+1", NEW_ROWS)
    rows = [
        {"task": "shop7", **QUERY[0]},
        {"task": "nobody", **QUERY[0]},
        {"task": "=1+1", **QUERY[1]},
        {"task": "shop7", **QUERY[1], "price": ""},
        {"task": "shop7", **QUERY[1], "price": 1e308},
        {"task": "shop7", **QUERY[1]},
    ]
    response = http.post(f"{shops}/predict/table?level=0.9", content=to_csv(rows))
    scored = list(csv.DictReader(io.StringIO(response.content.decode("utf-8-sig"))))
    assert [bool(row["error"]) for row in scored] == [False, True, False, True, True, False]
    assert response.headers["fewfit-unscored-rows"] == "3"
    first, last = predicted(http, shops, "shop7")
    expected = [first, predicted(http, shops, "=1+1")[1], last]
    assert [float(row["prediction"]) for row in scored if row["upper"]] == approx(expected)
    assert not scored[2]["task"].startswith("=")

    options = {"format": "parquet", "task_id": "shop7"}
    response = http.post(f"{shops}/predict/table", params=options, content=to_csv(QUERY))
    assert pl.read_parquet(response.content)["prediction"].to_list() == approx([first, last])


def test_a_table_names_its_tasks_as_the_training_table_did(http, name):
    rows = [{"Store": row.pop("task"), **row} for row in shop_rows()]
    fit(http, upload(http, rows, task="Store")["id"], name)
    path = f"/v1/models/{name}"
    table = to_csv([{"Store": "shop3", **row} for row in QUERY])
    scored = pl.read_csv(http.post(f"{path}/predict/table", content=table).content)
    assert scored["prediction"].to_list() == approx(predicted(http, path, "shop3"))
