"""Every route fills a gap alike, widens its interval, and says so."""

import io

import numpy as np
import polars as pl
from pytest import approx  # noqa: PT013

import fewfit
from tests.service.helpers import QUERY, fit, ok, shop_rows, store, to_csv, upload, xy

ROWS = [QUERY[0], QUERY[0] | {"price": None}]
BOUNDS = ("lower", "upper")


def codes(answer):
    return [notice["code"] for notice in answer.get("warnings", ())]


def score(http, model, rows, **options):
    response = http.post(f"{model}/predict/table", content=to_csv(rows), params=options)
    return pl.read_csv(io.BytesIO(response.content)), response.headers.get("fewfit-warnings", "")


def test_a_blank_price_widens_the_interval_alike_on_every_route(http):
    fit(http, upload(http, shop_rows(), missing="keep")["id"], "takes-gaps")
    model = "/v1/models/takes-gaps"
    own = shop_rows()[8:16]
    own += [own[0] | {"price": None}]
    store(http, model, "shop1", own[-1:], append=True)
    stored = ok(http.post(f"{model}/predict", json={"x": ROWS, "task": "shop1", "level": 0.9}))
    expected = np.array([stored[name] for name in BOUNDS])
    known, blank = expected[1] - expected[0]
    assert blank > 3 * known
    assert codes(stored) == ["filled_gaps"]

    adapted = ok(http.post(f"{model}/adapt", json=xy(own) | {"query": ROWS, "level": 0.9}))
    assert [adapted[name] for name in BOUNDS] == approx(expected)
    assert codes(adapted) == ["filled_gaps"] * 2

    rows = [ROWS[0] | {"task": "shop1"}, ROWS[1] | {"task": "shop1", "price": "#DIV/0!"}]
    table, said = score(http, model, [*rows, ROWS[0] | {"task": "shop2"}], level=0.9)
    assert table.select(BOUNDS).to_numpy().T[:, :2] == approx(expected)
    assert table["note"].to_list() == [None, "estimated, since missing: 'price'", None]
    assert said == "filled_gaps"
    assert "note" not in score(http, model, rows[:1])[0]

    exported = fewfit.load(http.get(f"{model}/export", params={"tasks": True}).content)
    assert exported.interval(ROWS, task="shop1") == approx(expected)


def test_a_capped_prediction_warns_on_every_route(http):
    rng = np.random.default_rng(0)
    rows = [
        {"task": shop, "day": day, "y": rng.lognormal(4 + (0.1 - 0.03 * shop) * day, 0.02)}
        for shop in range(6)
        for day in range(16)
    ]
    fit(http, upload(http, rows)["id"], "rising", method="flexible", log=["y"])
    model, asked = "/v1/models/rising", [{"day": 17}, {"day": 300}]
    for answer in (
        http.post(f"{model}/predict", json={"x": asked, "task": 0}),
        http.post(f"{model}/predict", json={"x": asked, "task": [0, 1], "level": 0.9}),
        http.post(f"{model}/adapt", json=xy(rows[:16]) | {"query": asked}),
    ):
        assert "In row 2, the prediction is capped" in ok(answer)["warnings"][-1]["message"]
    assert "capped_prediction" in score(http, model, asked, task_id=0)[1]
    assert codes(ok(http.post(f"{model}/predict", json={"x": asked[:1], "task": 0}))) == []
