"""Tasks outlive versions."""

from urllib.parse import quote

import pytest
from pytest import approx  # noqa: PT013

from tests.service.helpers import (
    NEW_ROWS,
    QUERY,
    adapted,
    ended,
    every_item,
    fit,
    ok,
    predicted,
    refused,
    shop_rows,
    store,
    submit,
    upload,
    without,
    xy,
)

SHOP0 = shop_rows()[:8]


@pytest.mark.parametrize("solver", ["posterior", "least_squares"])
def test_a_task_stored_in_pieces_predicts_as_a_whole_under_any_version(api, name, shops, solver):
    store(api, shops, "new", NEW_ROWS[:2], solver=solver)
    fit(api, upload(api, shop_rows(seed=1))["id"], name)
    store(api, f"{shops}@2", "new", NEW_ROWS[2:3], append=True)
    last = store(api, f"{shops}@1", "new", NEW_ROWS[3:], append=True)
    assert (last["revision"], last["n_rows"], last["solver"]) == (3, 9, solver)
    for ref in (f"{shops}@1", f"{shops}@2"):
        assert predicted(api, ref, "new") == approx(adapted(api, ref, NEW_ROWS, solver=solver))

    assert store(api, shops, "new", NEW_ROWS[:4])["solver"] == "posterior"
    assert predicted(api, shops, "new") == approx(adapted(api, shops, NEW_ROWS[:4]))


def test_a_training_task_is_a_task_like_any_other(api, name, shops):
    assert predicted(api, shops, "shop0") == approx(adapted(api, shops, SHOP0))
    store(api, shops, "shop0", NEW_ROWS, append=True)
    assert predicted(api, shops, "shop0") == approx(adapted(api, shops, SHOP0 + NEW_ROWS))

    store(api, shops, "shop0", NEW_ROWS)
    ok(api.delete(f"{shops}/tasks/shop1"), 204)
    fit(api, ok(api.get(shops))["dataset"], name)
    for ref in (f"{shops}@1", f"{shops}@2"):
        assert predicted(api, ref, "shop0") == approx(adapted(api, ref, NEW_ROWS))
        refused(api.post(f"{ref}/predict", json={"x": QUERY, "task": "shop1"}), 404)
    refused(api.delete(f"{shops}/tasks/shop1"), 404, "task_not_found")
    assert store(api, shops, "shop1", NEW_ROWS[:2], append=True)["n_rows"] == 2


def test_rows_that_a_refit_also_has_count_once(http, name, shops):
    first, second, third = NEW_ROWS[:3]
    store(http, shops, "new0", [first, first, second], append=True)
    fit(http, upload(http, [*shop_rows(), first, second, third])["id"], name)
    expected = adapted(http, shops, [first, first, second, third])
    assert predicted(http, shops, "new0") == approx(expected)
    assert ok(http.get(f"{shops}@1/tasks/new0"))["n_rows"] == 3


def test_a_refit_can_include_the_stored_tasks(api, name, shops):
    new = [*NEW_ROWS[:4], NEW_ROWS[4] | {"day": "strike"}]
    more = [row | {"task": "shop0"} for row in NEW_ROWS[5:]]
    store(api, shops, "new0", new, unknown_level="average")
    store(api, shops, "shop0", [SHOP0[0], *more], append=True)
    ok(api.delete(f"{shops}/tasks/shop1"), 204)
    fit(api, ok(api.get(shops))["dataset"], name, include_stored_tasks=True)
    merged = [row for row in shop_rows() if row["task"] != "shop1"] + new + [SHOP0[0], *more]
    fit(api, upload(api, merged)["id"], name)

    assert ok(api.get(f"{shops}@2"))["n_rows"] == len(merged)
    for task in ("new0", "shop0", "shop2"):
        assert predicted(api, f"{shops}@2", task) == approx(predicted(api, f"{shops}@3", task))


def test_a_version_that_needs_more_than_was_stored_says_what(http, name):
    model, full = f"/v1/models/{name}", upload(http, shop_rows())["id"]
    fit(http, upload(http, without(shop_rows(), "ads"))["id"], name)
    store(http, model, "lacking", without(NEW_ROWS, "ads"))
    store(http, model, "whole", NEW_ROWS)
    fit(http, full, name)
    lacking = http.post(f"{model}/predict", json={"x": QUERY, "task": "lacking"})
    assert "ads" in refused(lacking, 409, "missing_feature")
    assert predicted(http, model, "whole") == approx(adapted(http, model, NEW_ROWS))
    assert store(http, model, "lacking", NEW_ROWS)["n_rows"] == 9

    fit(http, upload(http, shop_rows(), target="ads", ignore="y")["id"], name)
    refused(http.get(f"{model}/tasks/whole"), 409, "different_target")


def test_ids_are_any_printable_text_spelled_as_given(api, shops):
    ids = ["007", "7", "NA", "Zürich", "a/b", "a/predict", "50%", "<script>", "9223372036854775809"]
    for n_rows, task in enumerate(ids, 1):
        store(api, shops, task, NEW_ROWS[:n_rows])
    for n_rows, task in enumerate(ids, 1):
        found = ok(api.get(f"{shops}/tasks/{quote(task)}"))
        assert (found["id"], found["n_rows"]) == (task, n_rows)
    assert predicted(api, shops, 7) == predicted(api, shops, "7")
    assert predicted(api, shops, int(ids[-1])) == predicted(api, shops, ids[-1])


def test_the_list_has_stored_tasks_and_then_training_tasks(api, shops):
    for task in ("zebra", "shop5", "ant"):
        store(api, shops, task, NEW_ROWS[:2], append=True)
    ok(api.delete(f"{shops}/tasks/shop9"), 204)
    untouched = sorted(f"shop{i}" for i in range(30) if i not in (5, 9))
    for limit in (2, 3, 100):
        listed = every_item(api, f"{shops}/tasks", limit=limit)
        assert [task["id"] for task in listed] == ["ant", "shop5", "zebra", *untouched]
    counts = [(task["training_rows"], task["stored_rows"]) for task in listed[:4]]
    assert counts == [(0, 2), (8, 2), (0, 2), (8, 0)]


def test_an_append_sent_twice_with_one_key_counts_once(api, name, shops):
    def append(rows):
        body = {**xy(rows), "task": "new", "append": True}
        return api.post(f"{shops}/adapt", json=body, headers={"Idempotency-Key": name})

    refused(append(without(NEW_ROWS, "ads")), 422)  # a refusal does not use up the key
    assert ok(append(NEW_ROWS)) == ok(append(NEW_ROWS))
    refused(append(NEW_ROWS[1:]), 422, "idempotency_key_reused")
    assert ok(api.get(f"{shops}/tasks/new"))["n_rows"] == 9
    body = {"x": QUERY, "task": "new", "min_revision": 2}
    refused(api.post(f"{shops}/predict", json=body), 409, "revision_not_reached")


def test_stored_rows_cannot_take_a_refit_past_the_limit_on_levels(http, name, shops):
    rows = [NEW_ROWS[0] | {"day": f"day {i}"} for i in range(500)]
    store(http, shops, "new", rows, unknown_level="average")
    refit = submit(http, ok(http.get(shops))["dataset"], name, include_stored_tasks=True)
    assert ended(http, refit)["error"]["code"] == "too_many_levels"
