"""Forecasts through the API, the client and an export."""

import datetime as dt
import io
from contextlib import closing

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from typer.testing import CliRunner

import fewfit
from fewfit_service.cli import app
from fewfit_service.client import APIError, Client
from fewfit_service.jobs import store as jobs
from fewfit_service.storage.db import Database, new_id
from fewfit_service.wire.jobs import FitRequest, Step
from tests.service.in_process import api_in_thread, new_version

WEEKS = [dt.date(2024, 1, 1) + dt.timedelta(weeks=k) for k in range(34)]
STEPS = [str(week) for week in WEEKS[30:]]


def weekly_sales():
    rng, rows = np.random.default_rng(0), []
    for store in range(4):
        for item in ("tea", "jam", "oil"):
            level = rng.normal(100, 15)
            for week in WEEKS[:30]:
                promo = int(rng.random() < 0.3)
                sales = level + 20 * promo + rng.normal(0, 3)
                rows.append((f"s{store}", item, "NS"[store % 2], week, promo, sales))
    names = ["store", "item", "region", "week", "promo", "sales"]
    return pl.DataFrame(rows, names, orient="row")


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    """It has the model `sales`, and two of the same table: `timeless`, and `grouped` by region."""
    url = f"sqlite:///{tmp_path_factory.mktemp('forecasts')}/db"
    with api_in_thread(url) as api, closing(Database(url)) as db:
        for name, method, options in (
            ("sales", "mom", {"time": "week"}),
            ("timeless", "mom", {"ignore": "week"}),
            ("grouped", "auto", {"time": "week", "groups": "region"}),
        ):
            options |= {"task": ["store", "item"], "target": "sales"}
            sent = api.post("/v1/datasets", params=options, content=weekly_sales().write_csv())
            request = FitRequest(dataset=sent.json()["id"], model=name, method=method, rank=1)
            run, version = jobs.Run(new_id("job"), 1), new_version(db, request)
            with db.writing() as conn:
                jobs.create(conn, run.job, request)
                jobs.claim(conn, run)
                jobs.finish(conn, run, Step(), version)
        yield api


def forecast(api, ahead=4, **asked):
    response = api.post("/v1/models/sales/forecast", json={"ahead": ahead, **asked})
    assert response.is_success, response.text
    return response.json()["rows"]


def test_a_forecast_with_every_feature_given_is_what_predict_gives(api):
    future = [{"week": week, "promo": 0} for week in STEPS]
    future.append({"week": STEPS[1], "promo": 1, "store": "s1", "item": "jam"})
    asked = {"level": 0.8}
    rows = forecast(api, tasks=["s1/jam", "s0/tea"], future=future, **asked)
    assert [(row["task"], row["time"]) for row in rows] == [
        (task, week) for task in ("s1/jam", "s0/tea") for week in STEPS
    ]
    x = [
        {"week": row["time"], "promo": int(k == 1), "region": "SN"[k // 4]}
        for k, row in enumerate(rows)
    ]
    body = {"x": x, "task": [row["task"] for row in rows], **asked}
    expected = api.post("/v1/models/sales/predict", json=body).json()
    for name, key in (("predictions", "prediction"), ("lower", "lower"), ("upper", "upper")):
        np.testing.assert_allclose([row[key] for row in rows], expected[name])


def test_totals_add_up_at_every_level(api):
    whole = sum(row["prediction"] for row in forecast(api))
    for by, n_rows, keys in (
        ([], 1, set()),
        (["task"], 12, {"task"}),
        (["week"], 4, {"time"}),
        (["region", "time"], 8, {"group", "time"}),
        (["item"], 3, {"group"}),
    ):
        rows = forecast(api, by=by, level=0.9, quantiles=[0.5])
        assert len(rows) == n_rows
        assert set(rows[0]) == keys | {"prediction", "lower", "upper", "quantiles"}
        assert sum(row["prediction"] for row in rows) == pytest.approx(whole)
        assert all(row["lower"] < row["quantiles"][0] < row["upper"] for row in rows)
    assert [row["group"] for row in rows] == [{"item": item} for item in ("jam", "oil", "tea")]


def test_a_file_holds_the_same_numbers(api):
    asked = {"ahead": 2, "by": ["region", "time"], "quantiles": [0.1, 0.95]}
    rows, path = forecast(api, **asked), "/v1/models/sales/forecast"
    csv = pl.read_csv(api.post(path, json=asked, headers={"Accept": "text/csv"}).content)
    parquet = pl.read_parquet(
        io.BytesIO(api.post(path, json=asked | {"format": "parquet"}).content)
    )
    for table in (csv, parquet):
        assert table.columns == ["time", "region", "prediction", "q0.1", "q0.95"]
        np.testing.assert_allclose(table.select("q0.1", "q0.95"), [r["quantiles"] for r in rows])


def test_steps_follow_a_stored_row(api):
    row = {"week": STEPS[0], "promo": 0, "region": "E"}
    body = {"task": "s9/tea", "x": [row], "y": [500], "unknown_level": "average"}
    assert api.post("/v1/models/sales/adapt", json=body).is_success
    try:
        assert forecast(api, 1)[-1]["time"] == STEPS[1]
        assert forecast(api, 1, after=STEPS[1])[0]["time"] == STEPS[2]
        answer = api.post("/v1/models/sales/forecast", json={"ahead": 1, "by": []}).json()
        assert [notice["code"] for notice in answer["warnings"]] == ["uneven_ends"]
    finally:
        api.delete("/v1/models/sales/tasks/s9/tea")


@pytest.mark.parametrize(
    ("asked", "code", "words"),
    [
        ({"ahead": 1001}, "invalid_request", "1000"),
        ({"tasks": ["s7/tea"]}, "task_not_found", "s7/tea"),
        ({"by": ["promo"]}, "varies_within_task", "promo"),
        ({"by": ["colour"]}, "unknown_column", "colour"),
        ({"after": "soon"}, "invalid_value", "after"),
        ({"after": "9999-12-20"}, "invalid_option", "9999"),
        ({"future": [{"promo": 1}]}, "missing_feature", "week"),
        ({"future": [{"week": STEPS[0], "promo": "x"}]}, "invalid_value", "future"),
        ({"future": [{"week": "2024-07-31"}]}, "off_the_steps", "2024-07-31"),
        ({"future": [{"week": "2025-01-06"}]}, "off_the_steps", STEPS[-1]),
        ({"future": [{"week": "2025-01-06", "task": "s0/tea"}]}, "off_the_steps", "s0/tea"),
        ({"future": [{"week": STEPS[0], "task": "s7/tea"}]}, "unknown_task", "s7/tea"),
        ({"future": [{"week": STEPS[0], "store": "s0"}]}, "unknown_task", "in part"),
        ({"future": [{"week": STEPS[0]}] * 2}, "repeated_times", "Rows 1 and 2"),
    ],
)
def test_a_refusal_names_its_cause(api, asked, code, words):
    problem = api.post("/v1/models/sales/forecast", json={"ahead": 4} | asked).json()
    assert (problem["code"], words in problem["detail"]) == (code, True), problem


def test_a_model_without_a_time_and_an_answer_past_the_limit_are_refused(api, monkeypatch):
    assert api.post("/v1/models/timeless/forecast", json={"ahead": 1}).json()["code"] == "no_time"
    monkeypatch.setattr("fewfit_service.serving.forecasting.MAX_JSON_ROWS", 40)
    response = api.post("/v1/models/sales/forecast", json={"ahead": 4})
    assert response.status_code == 413
    assert "48 rows, and the limit is 40" in response.json()["detail"]
    assert len(forecast(api, by=[])) == 1


QUERY = [{"week": week, "promo": k % 2, "region": "N"} for k, week in enumerate(STEPS)]
TASKS = ["s0/tea", "s2/jam", "s0/tea", "s2/oil"]
MORE = {"level": 0.8, "quantiles": [0.9, 0.1], "total": True, "explain": True}


def test_an_export_answers_as_the_service_does(api):
    pipeline = fewfit.load(api.get("/v1/models/sales/export?tasks=true").content)
    asked = {"by": ["store", "time"], "level": 0.9, "future": [{"week": STEPS[0], "promo": 1}]}
    served, own = (
        pl.DataFrame(forecast(api, **asked)),
        pl.DataFrame(pipeline.forecast(4, **asked).rows),
    )
    assert_frame_equal(served, own, rel_tol=1e-9)

    body = {"x": QUERY, "task": TASKS} | MORE
    served = api.post("/v1/models/sales/predict", json=body).json()
    own = pipeline.predict(QUERY, task=TASKS, **MORE)
    np.testing.assert_allclose(served["quantiles"], own.quantiles)
    np.testing.assert_allclose(
        served["quantiles"], np.transpose([served["upper"], served["lower"]])
    )
    assert served["total"]["upper"] == pytest.approx(own.total.upper)
    assert served["contributions"] == [pytest.approx(row) for row in own.contributions]
    assert served == api.post("/v1/models/sales/predict", json=body).json()


def test_adapt_and_a_scored_file_answer_as_predict_does(api):
    rows = weekly_sales().filter(store="s0", item="tea")
    with Client(str(api.base_url)) as client:
        expected = client.predict("sales", QUERY, task="s0/tea", **MORE)
        adapted = client.adapt(
            "sales", rows.drop("store", "item"), rows["sales"], query=QUERY, **MORE
        )
        file = client.predict_table("sales", pl.DataFrame(QUERY), task_id="s0/tea", **MORE)
        with pytest.raises(APIError, match="need a `query`"):
            client.adapt("sales", [], [], total=True)
    table = pl.read_csv(file)
    for quantiles, total in (
        (adapted.quantiles, adapted.total),
        (table.select("q0.9", "q0.1"), file.total),
    ):
        np.testing.assert_allclose(quantiles, expected.quantiles)
        np.testing.assert_allclose(total.quantiles, expected.total.quantiles)
    promo = [row["promo"] for row in expected.contributions]
    np.testing.assert_allclose(table["contribution(promo)"], promo)
    assert adapted.contributions[1] == pytest.approx(expected.contributions[1])


def test_what_was_not_asked_for_is_left_out(api):
    answer = api.post("/v1/models/sales/predict", json={"x": QUERY, "total": True}).json()
    assert list(answer) == ["model", "version", "predictions", "total"]
    assert answer["total"] == {"prediction": pytest.approx(sum(answer["predictions"]))}


def test_the_command_line(api, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pl.DataFrame(QUERY).write_csv("query.csv")
    (tmp_path / "plan.csv").write_text("Week;store;item;promo;note\n29.07.2024;s0;tea;1;x\n")

    def run(line, code=0):
        result = CliRunner().invoke(app, line, env={"FEWFIT_URL": str(api.base_url)})
        assert result.exit_code == code, (result.output, result.exception)
        return result

    result = run("forecast sales --ahead 4 --future plan.csv --by store --quantiles 0.1,0.9")
    future = [{"week": STEPS[0], "task": "s0/tea", "promo": 1}]
    expected = forecast(api, future=future, by=["store"], quantiles=[0.1, 0.9])
    table = pl.read_csv(result.stdout_bytes)
    np.testing.assert_allclose(table.select("q0.1", "q0.9"), [row["quantiles"] for row in expected])
    assert "'note', which the model does not use" in " ".join(result.stderr.split())
    run("forecast sales --ahead 4 --by '' --tasks s0/tea,s1/tea -o total.parquet")
    (total,) = forecast(api, by=[], tasks=["s0/tea", "s1/tea"])
    assert pl.read_parquet("total.parquet").to_dicts() == [total]
    assert "`--by`" in run("forecast sales --ahead 1 --by promo", code=1).stderr
    result = run("predict sales query.csv --task s0/tea --quantiles 0.9 --total --explain")
    assert {"q0.9", "contribution(task)"} < set(pl.read_csv(result.stdout_bytes).columns)
    assert "Total: " in result.stderr


def test_totals_by_a_group_have_its_levels_names(api):
    row = {"week": str(WEEKS[29]), "promo": 0, "region": "East"}
    assert api.post(
        "/v1/models/grouped/adapt", json={"task": "new", "x": [row], "y": [9]}
    ).is_success
    asked = {"ahead": 2, "by": ["region"], "level": 0.9}
    rows = api.post("/v1/models/grouped/forecast", json=asked).json()["rows"]
    assert [row["group"]["region"] for row in rows] == ["East", "N", "S"]
    pipeline = fewfit.load(api.get("/v1/models/grouped/export?tasks=true").content)
    assert_frame_equal(pl.DataFrame(rows), pl.DataFrame(pipeline.forecast(**asked).rows))
    grown = pipeline.extend([row | {"region": "West"}], [9], task="newer")
    assert grown.forecast(1, by=["region"]).group == {"region": ["East", "N", "S", "West"]}


def test_tasks_share_the_error_of_a_level_that_they_share(api):
    row = {"week": str(WEEKS[5]), "promo": 0}
    pipeline = fewfit.load(api.get("/v1/models/grouped/export").content)
    groups = pipeline.model.latent.groups
    groups.priors[:] = 1e4 * groups.priors.max() + 1e4  # a new level's effect outweighs all else
    asked = {"task": list("abcdefghi"), "unknown_task": "population", "level": 0.9, "total": True}
    for regions, times in (("X" * 9, 9), ("ABCDEFGHI", 3)):
        found = pipeline.predict([row | {"region": name} for name in regions], **asked)
        width = (found.total.upper - found.total.lower) / (found.upper - found.lower).mean()
        assert width == pytest.approx(times, rel=0.15)
