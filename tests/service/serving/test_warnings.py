"""No wrong answer in silence. Each remedy is followed, and must end the warning."""

import json

import polars as pl
import pytest
from pytest import approx  # noqa: PT013

from fewfit_service.client import Client
from tests.service.helpers import (
    NEW_ROWS,
    QUERY,
    adapted,
    every_item,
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


def warnings(answer):
    return {notice["code"]: notice["message"] for notice in answer.get("warnings", ())}


def predict(http, model, rows, **fields):
    return ok(http.post(f"{model}/predict", json={"x": rows, **fields}))


def score(http, model, rows, **options):
    return http.post(f"{model}/predict/table", content=to_csv(rows), params=options)


def test_clean_requests_get_no_warning(http, shared):
    assert "warnings" not in predict(http, shared, shop_rows()[:8], task="shop0", level=0.9)
    assert store(http, shared, "clean", NEW_ROWS, query=QUERY)["warnings"] == []
    assert store(http, shared, "clean", NEW_ROWS, append=True)["warnings"] == []
    assert "fewfit-warnings" not in score(http, shared, shop_rows()).headers


@pytest.mark.parametrize("how", [{}, {"task": "typo"}, {"task": "shop20", "append": True}])
def test_a_mistyped_target_is_named(http, shared, how):
    rows = shop_rows()[160:165]
    rows[3]["y"] = 9000
    said = warnings(ok(http.post(f"{shared}/adapt", json=xy(rows) | how)))
    assert list(said) == ["outlying_rows"]
    assert "'y' is 9000 in row 4" in said["outlying_rows"]
    if how:
        assert ok(http.get(f"{shared}/tasks/{how['task']}"))["warnings"] == []


def test_a_row_far_outside_training_is_named_on_every_route(http, shared):
    rows, named = [QUERY[0], QUERY[1] | {"price": 450}], "'price' is 450 in row 2"
    assert named in warnings(predict(http, shared, rows, task="shop1"))["outside_training"]
    answer = ok(http.post(f"{shared}/adapt", json={**xy(NEW_ROWS), "query": rows}))
    assert warnings(answer)["outside_training"].startswith(f"In `query`: {named}")

    table = [row | {"task": task} for row, task in zip(rows, ("shop9", "shop1"), strict=True)]
    headers = score(http, shared, table).headers
    assert headers["fewfit-warnings"] == "outside_training"
    assert named in json.loads(headers["fewfit-warning-details"])[0]["message"]

    inputs = [
        {"name": name, "shape": [2], "datatype": "BYTES", "data": [str(r[name]) for r in rows]}
        for name in rows[0]
    ]
    answer = ok(http.post("/v2/models/shared-shops/infer", json={"inputs": inputs}))
    assert answer["parameters"]["warnings"] == "outside_training"
    assert named in answer["parameters"]["warning_details"]


def test_a_task_inside_a_row_is_reported_unless_it_agrees(http, shared):
    rows = [QUERY[0], QUERY[1] | {"Task": "shop3"}]
    for task in (None, "shop4", ["shop3", "shop4"]):
        said = warnings(predict(http, shared, rows, task=task))
        assert "Row 2 has 'Task': 'shop3'" in said["task_in_row"]
    for task in ("shop3", ["shop4", "shop3"]):
        assert warnings(predict(http, shared, rows, task=task)) == {}
    answer = ok(http.post(f"{shared}/adapt", json=xy(NEW_ROWS) | {"x": NEW_ROWS}))
    assert list(warnings(answer)) == ["task_in_row"]


def test_a_renamed_task_column_is_refused_by_name(http, shared):
    rows = [{"note": "shop", "outlet": row.pop("task"), **row} for row in shop_rows()]
    response = score(http, shared, rows)
    assert "task=outlet" in refused(response, 422, "task_column_not_named")
    assert response.json()["errors"][0]["column"] == "outlet"
    refused(http.post(f"{shared}/adapt/table", content=to_csv(rows)), 422, "task_column_not_named")

    assert "fewfit-warnings" not in score(http, shared, rows, task="outlet").headers
    for response in (
        score(http, shared, rows, unknown_task="population"),
        score(http, shared, without(rows, "outlet")),
    ):
        assert response.headers["fewfit-warnings"] == "no_task_column"
        population = predict(http, shared, rows)["predictions"]
        assert pl.read_csv(response.content)["prediction"].to_list() == approx(population)


def test_a_task_of_two_columns_is_found_though_they_are_renamed_or_respelled(http):
    rows = [
        {"store": number // 3, "item": number % 3, **row}
        for row in shop_rows(12)
        for number in [int(row.pop("task").removeprefix("shop"))]
    ]
    fit(http, upload(http, rows, task="store,item")["id"], "two-keys")
    model = "/v1/models/two-keys"

    def predictions(rows, **options):
        return pl.read_csv(score(http, model, rows, **options).content)["prediction"].to_list()

    expected = predictions(rows)
    assert predictions([row | {"store": float(row["store"])} for row in rows]) == approx(expected)
    for names, option in (({"store": "shop"}, "shop,item"), ({"store": "a", "item": "b"}, "a,b")):
        renamed = [{names.get(key, key): cell for key, cell in row.items()} for row in rows]
        said = refused(score(http, model, renamed), 422, "task_column_not_named")
        assert f"`task={option}`" in said
        assert predictions(renamed, task=option) == approx(expected)
    unnamed = score(http, model, without(rows, "store"))
    assert unnamed.headers["fewfit-warnings"] == "no_task_column"


def test_replaced_rows_are_counted_and_training_rows_can_come_back(server, api, shops):
    before = predicted(api, shops, "shop5")
    store(api, shops, "shop5", NEW_ROWS[:2], append=True)
    said = warnings(store(api, shops, "shop5", []))["replaced_rows"]
    assert "10 rows of task 'shop5'" in said
    assert "keep_training=true" in said
    assert "replaced_rows" not in warnings(store(api, shops, "shop5", NEW_ROWS))
    ok(api.delete(f"{shops}/tasks/shop6"), 204)
    store(api, shops, "new", NEW_ROWS)

    with Client(server.url) as client:
        for task in ("shop5", "shop6", "new"):
            client.delete_task(shops.rpartition("/")[2], task, keep_training=True)
    assert predicted(api, shops, "shop5") == before
    refused(api.get(f"{shops}/tasks/new"), 404)
    refused(api.delete(f"{shops}/tasks/new?keep_training=true"), 404, "task_not_found")
    listed = every_item(api, f"{shops}/tasks", limit=1)
    assert [(task["training_rows"], task["stored_rows"]) for task in listed] == [(8, 0)] * 30
    assert store(api, shops, "shop6", NEW_ROWS[:1], append=True)["n_rows"] == 9


def test_rows_appended_after_the_upload_are_never_copies(http, name):
    model, rows = f"/v1/models/{name}", shop_rows()
    dataset = upload(http, rows)["id"]
    fit(http, dataset, name)
    assert store(http, model, "shop0", rows[:8], append=True)["n_rows"] == 16
    fit(http, dataset, name, include_stored_tasks=True)
    assert ok(http.get(model))["n_rows"] == 248
    assert predicted(http, model, "shop0") == approx(adapted(http, model, rows[:8] * 2))


@pytest.fixture
def numbered(http):
    """Ids as pandas writes them, and `ads` may have gaps. The task `7` is not the task `7.0`."""
    path = "/v1/models/numbered-shops"
    if not http.get(path).is_success:
        ids = {f"shop{i}": f"{i}.0" for i in range(28)} | {"shop28": "7", "shop29": "29"}
        rows = [row | {"task": ids[row["task"]]} for row in shop_rows()]
        fit(http, upload(http, rows, missing="keep")["id"], "numbered-shops")
    return path


def test_a_whole_number_finds_its_task_however_it_was_written(http, numbered):
    def same(first, second):
        return predicted(http, numbered, first) == predicted(http, numbered, second)

    assert [same(12, "12.0"), same("29.0", 29), same(7, "7.0")] == [True, True, False]
    refused(http.get(f"{numbered}/tasks/012"), 404)
    answer = store(http, numbered, 12, NEW_ROWS[:1], append=True)
    assert (answer["task"], answer["n_rows"], same(12, "12.0")) == ("12.0", 9, True)
    store(http, numbered, "12.0", NEW_ROWS[1:2], append=True)
    assert ok(http.get(f"{numbered}/tasks/12"))["n_rows"] == 10
    both = to_csv([NEW_ROWS[0] | {"task": task} for task in ("12", "12.0")])
    refused(http.post(f"{numbered}/adapt/table?append=true", content=both), 422, "invalid_task")

    assert "'12.0'" in warnings(store(http, numbered, 12, NEW_ROWS))["similar_tasks"]
    assert [ok(http.get(f"{numbered}/tasks/{t}"))["n_rows"] for t in ("12", "12.0")] == [9, 10]


def test_row_numbers_are_not_taken_for_numeric_tasks(http, numbered):
    rows = [{"index": i, "visits": 20 * i, **QUERY[0]} for i in range(20)]
    assert score(http, numbered, rows).headers["fewfit-warnings"] == "no_task_column"
    refused(score(http, numbered, [row | {"store": row["index"]} for row in rows]), 422)


def test_a_misspelled_key_does_not_pass_for_a_gap(http, numbered):
    row = {"ads": 0.5, "day": "work", "order": 17}
    said = warnings(predict(http, numbered, [row | {"prices": 2}]))["absent_column"]
    assert "lacks 'price'" in said
    assert "'prices'" in said
    for right in ({}, {"Price": 2}, {"price": None, "prices": 2}):
        said = warnings(predict(http, numbered, [row | right]))
        assert list(said) == ([] if "Price" in right else ["filled_gaps"])


def test_a_stored_row_is_bounded(http, shared):
    rows = [NEW_ROWS[0], NEW_ROWS[1] | {"photo": "a" * 200_000}]
    for response in (
        http.post(f"{shared}/adapt", json={**xy(rows), "task": "bulky"}),
        http.post(
            f"{shared}/adapt/table", content=to_csv([r | {"task": "bulky"} for r in rows[1:]])
        ),
    ):
        assert "'photo'" in refused(response, 413, "row_too_large")
    refused(http.get(f"{shared}/tasks/bulky"), 404)
    ok(http.post(f"{shared}/adapt", json=xy(rows)))
