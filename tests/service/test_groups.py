"""Groups and the summary on every route that rows take."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import fewfit
from fewfit_service.reading import convert, read_table
from fewfit_service.settings import Settings
from fewfit_service.wire.errors import ServiceError
from fewfit_service.wire.reading import ReadOptions
from tests.service.helpers import ended, fit, ok, refused, to_csv, upload, without

OPTIONS = {"task": ["store", "brand"], "groups": ["store", "brand"]}
MODEL = "/v1/models/shelves"
QUERY = [{"price": 2.0, "store": store, "brand": "b1"} for store in ("s1", "s2", "elsewhere")]


def shelves(n_stores=12, n_brands=6, n_rows=4):
    """A task is a brand in a store. Store n adds 3n, and brand n adds −2n."""
    rng = np.random.default_rng(0)
    return [
        {
            "store": f"s{s}",
            "brand": f"b{b}",
            "price": p,
            "y": 3 * s - 2 * b - p + rng.normal(0, 0.3),
        }
        for s in range(n_stores)
        for b in range(n_brands)
        for p in rng.uniform(1, 3, n_rows)
    ]


def codes(dataset):
    return [notice["code"] for notice in dataset["warnings"]]


def test_groups_go_wherever_rows_go(http):
    dataset = upload(http, shelves(), **OPTIONS)
    assert dataset["groups"] == ["store", "brand"]
    assert dataset["features"][1] == {"name": "store", "type": "categorical", "role": "group"}
    wanted = {"dataset": dataset["id"], "model": "shelves", "method": "meta_sp"}
    assert "`method=auto`" in refused(http.post("/v1/jobs", json=wanted), 422, "unsuited_method")
    fit(http, dataset["id"], "shelves", method="auto", rank="auto")

    found = ok(http.post(f"{MODEL}/predict", json={"x": QUERY, "level": 0.9}))
    assert_allclose(found["predictions"][:2], [-1, 2], atol=0.3)
    widths = np.subtract(found["upper"], found["lower"])
    assert widths[2] > 5 * widths[0]

    # A new store's rows: as JSON for one brand, and as a file for another.
    new = [{"store": "new", "brand": "b1", "price": p, "y": 18 - p} for p in (1, 2, 3)]
    for row in new:
        sent = {"task": "new/b1", "append": True, "x": without([row], "y"), "y": [row["y"]]}
        assert list(ok(http.post(f"{MODEL}/adapt", json=sent))["coefficients"]) == ["price"]
    assert ok(http.get(f"{MODEL}/monitor"))["n_rows"] >= 2
    ok(http.post(f"{MODEL}/adapt/table", content=to_csv([row | {"brand": "b0"} for row in new])))
    asked = [*without(new[1:2], "y"), QUERY[0]]
    scored = pl.read_csv(http.post(f"{MODEL}/predict/table", content=to_csv(asked)).content)
    assert_allclose(scored["prediction"], [16, -1], atol=0.3)
    exported = fewfit.load(http.get(f"{MODEL}/export?tasks=true").content)
    assert_allclose(exported.predict(asked, task=["new/b1", "s1/b1"]), scored["prediction"])

    summary = ok(http.get(f"{MODEL}/summary"))
    assert summary == exported.summary().model_dump() | {"model": "shelves", "version": 1}
    assert summary["effects"][1]["estimate"] == pytest.approx(-1, abs=0.1)
    assert {"task", "store", "brand", "noise"} <= {part["name"] for part in summary["variances"]}
    assert "Variance components" in http.get(f"{MODEL}/report").text

    # After a refit, the store's other brands have its effect too.
    fit(http, dataset["id"], "shelves", method="auto", rank="auto", include_stored_tasks=True)
    found = ok(http.post(f"{MODEL}/predict", json={"x": [[2.0, "new", "b2"]]}))
    assert found["predictions"] == [pytest.approx(13, abs=1.5)]

    wanted = {"kind": "evaluate", "dataset": dataset["id"], "shots": [2], "splits": 1}
    result = ended(http, ok(http.post("/v1/jobs", json=wanted))["id"])["result"]
    errors = {c["method"]: c["rmse"] for c in result["cells"] if c["stage"] == "test-test"}
    assert errors == dict.fromkeys(("auto", "flexible"), pytest.approx(0.35, abs=0.15))


def test_another_method_has_no_summary(http, shops):
    assert "auto or flexible" in refused(http.get(f"{shops}/summary"), 422, "no_summary")


def test_a_group_takes_more_levels_than_a_feature_up_to_its_own_limit(http, tmp_path, monkeypatch):
    rows = [{"task": n % 50, "item": f"i{n % 600}", "y": n % 7} for n in range(1_800)]
    assert "`groups=item`" in upload(http, rows)["warnings"][0]["message"]
    assert upload(http, rows, groups="item")["groups"] == ["item"]

    monkeypatch.setattr(convert, "MAX_GROUP_LEVELS", 599)
    (path := tmp_path / "items.csv").write_bytes(to_csv(rows))
    with pytest.raises(ServiceError, match="'item' has over 599 levels"):
        read_table(path, ReadOptions(groups=["item"]), Settings(), tmp_path)


def test_advice_and_refusals_of_an_upload(http):
    rows = [row | {"task": row["store"] + row["brand"]} for row in shelves(12, 4)]
    (notice,) = upload(http, rows)["warnings"]
    assert (notice["code"], "`groups=store`" in notice["message"]) == ("looks_like_group", True)
    assert codes(upload(http, rows, groups=["store", "task"])) == ["group_is_task"]
    for option in ("target", "time", "features", "ignore", "weight"):
        options = {"groups": "price", option: "price"}
        response = http.post("/v1/datasets", content=to_csv(rows), params=options)
        assert "'price' is in both" in refused(response, 422, "invalid_option")


def test_the_browser_offers_groups(http):
    fields = {"task": ["store", "brand"], "target": "y", "column": "groups=store", "chosen": "true"}
    page = http.post("/ui/preview", params=fields, content=to_csv(shelves())).text
    assert 'value="groups=store" selected' in page
    assert "<small>a group</small>" in page
