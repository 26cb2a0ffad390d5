"""adapt/table and coefficients."""

import datetime as dt

import numpy as np
import polars as pl
from pytest import approx  # noqa: PT013

from fewfit_service.client import Client
from fewfit_service.settings import Settings
from fewfit_service.tasks.store import frame_texts
from tests.service.helpers import (
    NEW_ROWS,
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


def adapt_table(api, model, rows, key=None, **options):
    headers = {"Idempotency-Key": key} if key else {}
    return api.post(f"{model}/adapt/table", content=to_csv(rows), params=options, headers=headers)


def of(rows, task):
    return [row for row in rows if row["task"] == task]


def test_a_file_stores_its_tasks_as_if_each_were_sent_alone(api, name):
    model, training = f"/v1/models/{name}", shop_rows()
    fit(api, upload(api, without(training, "ads"))["id"], name)
    rows = shop_rows(1_200, 3, seed=1)  # more ids than one statement takes
    rows = [rows[i] for i in np.random.default_rng(0).permutation(len(rows))]
    answer = ok(adapt_table(api, model, rows))
    assert (answer["n_tasks"], answer["n_rows"]) == (1_200, 3_600)
    assert "240 rows" in answer["warnings"][-1]["message"]

    more = [row | {"task": task} for row in NEW_ROWS[:2] for task in ("shop0", "shop999", "new")]
    first, again = (ok(adapt_table(api, model, more, name, append=True)) for _ in range(2))
    assert first == again
    refused(adapt_table(api, model, more, name), 422, "idempotency_key_reused")

    fit(api, upload(api, training)["id"], name)  # it needs `ads`, which the first did not use
    for ref in (f"{model}@1", f"{model}@2"):
        for task in ("shop0", "shop500", "shop999", "new"):
            assert predicted(api, ref, task) == approx(adapted(api, ref, of(rows + more, task)))


def test_one_bad_row_or_task_stores_nothing(http, shared):
    rows = shop_rows(3, 4, prefix="never")
    for cell, status, code, cause in (
        ({"price": "n/a?"}, 422, "invalid_value", "'price'"),
        ({"y": ""}, 422, "invalid_value", "'y'"),
        ({"task": ""}, 422, "invalid_value", "task is missing"),
        ({"day": "strike"}, 422, "invalid_value", "strike"),
        ({"price": 1e200, "y": 1e300}, 422, "overflow", "never2"),
    ):
        response = adapt_table(http, shared, [*rows[:-1], rows[-1] | cell])
        assert cause in refused(response, status, code)
    assert "`task`" in refused(adapt_table(http, shared, without(rows, "task")), 422)
    refused(http.get(f"{shared}/tasks/never0"), 404)


def test_a_files_warnings_name_its_tasks_and_rows(http, shared):
    rows = shop_rows(3, 6, prefix="warned")
    rows[8]["y"], rows[15]["ads"] = -7000, 25
    rows[15]["y"] += 2 * (25 - shop_rows(3, 6)[15]["ads"])
    outside, outlying = ok(adapt_table(http, shared, rows))["warnings"]
    assert "'ads' is 25 in row 16" in outside["message"]
    assert "In 'warned1': 'y' is -7000 in row 9" in outlying["message"]


def test_dates_gaps_and_words_are_stored_as_a_request_would(http, one_server, name):
    def dated(rows):
        return [
            row
            | {"when": str(dt.date(2024, 1, 1) + dt.timedelta(days=3 * (i % 8) + i % 3))}
            | {"y": "yes" if row["y"] > 88 else "no", "ads": None if i % 5 == 0 else row["ads"]}
            for i, row in enumerate(rows)
        ]

    model, rows = f"/v1/models/{name}", dated(NEW_ROWS)
    fit(http, upload(http, dated(shop_rows()), dates=True, missing="keep")["id"], name)
    with Client(one_server.url) as client:
        assert client.adapt_table(name, to_csv(rows)).warnings == []
    query = {"x": [{"when": "2024-02-03", "price": 2, "day": "work"}]}
    stored = ok(http.post(f"{model}/predict", json=query | {"task": "new0"}))
    stateless = ok(http.post(f"{model}/adapt", json=xy(rows) | {"query": query["x"]}))
    assert stored["predictions"] == approx(stateless["predictions"])
    assert "warnings" not in stored
    far = ok(http.post(f"{model}/predict", json={"x": [query["x"][0] | {"when": "2204-01-05"}]}))
    assert "'when' is 2204-01-05" in far["warnings"][0]["message"]


def test_a_date_column_that_is_named_like_a_pattern_is_stored():
    frame = pl.DataFrame({"^day$": [dt.datetime(2024, 1, 2)], "day": [1]})
    assert frame_texts([frame], Settings()) == [b'{"^day$":"2024-01-02T00:00:00","day":1}']


def test_coefficients_lists_every_task_as_it_is_served(server, api, name):
    model = f"/v1/models/{name}"
    fit(api, upload(api, without(shop_rows(), "ads"))["id"], name)
    store(api, model, "lacking", without(NEW_ROWS, "ads"))
    fit(api, upload(api, shop_rows())["id"], name)
    store(api, model, "=new", [])
    store(api, model, "shop2", shop_rows()[16:24] * 20, append=True)
    ok(api.delete(f"{model}/tasks/shop1"), 204)

    with Client(server.url) as client:
        table = pl.read_parquet(client.coefficients(name, format="parquet"))
        as_csv = pl.read_csv(client.coefficients(name))
    rows = {row.pop("id"): row for row in table.to_dicts()}
    assert list(rows) == ["shop0", *(f"shop{i}" for i in range(2, 30)), "=new", "lacking"]
    assert (as_csv.columns, as_csv["id"][-2]) == (table.columns, "'=new")
    assert "ads" in rows.pop("lacking")["error"]
    for task in ("shop0", "shop2", "=new"):
        one = ok(api.get(f"{model}/tasks/{task}"))
        expected = {"rows": one["n_rows"], "intercept": one["intercept"], **one["coefficients"]}
        assert {key: rows[task][key] for key in expected} == approx(expected)
    errors = [rows[task]["se(price)"] for task in ("shop2", "shop0", "=new")]
    assert errors == sorted(errors)
    space = ok(api.get(f"{model}/subspace"))
    variance = np.sum(np.square(space["prior_factor"][1])) + space["prior_diagonal"][1]
    assert errors[-1] == approx(np.sqrt(variance) * space["target_scale"] / space["scales"][1])


def test_an_append_can_change_a_tasks_solver(http, shared):
    store(http, shared, "shop11", NEW_ROWS[:4], append=True)
    ok(
        adapt_table(
            http, shared, [NEW_ROWS[4] | {"task": "shop11"}], append=True, solver="least_squares"
        )
    )
    rows = of(shop_rows(), "shop11") + NEW_ROWS[:5]
    expected = adapted(http, shared, rows, solver="least_squares")
    assert predicted(http, shared, "shop11") == approx(expected)
