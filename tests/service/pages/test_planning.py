"""The pages of a planner's week, without a browser."""

import csv
import html
import json
import re
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from fewfit.validation.scores import Horizon
from fewfit_service.pages import planning, tasks
from fewfit_service.storage.db import Database
from tests.service.helpers import every_item, ok, to_csv, upload, without
from tests.service.in_process import api_in_thread
from tests.service.pages.test_pages import words
from tests.service.storage.snapshot import FIXTURES
from tests.service.storage.test_upgrades import restore_release
from tests.service.weeks import N_STORES, N_WEEKS, Model, monday, sales


def with_regions(rows):
    return [row | {"region": ("north", "south")[int(row["task"][1:]) % 2]} for row in rows]


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    url = f"sqlite:///{tmp_path_factory.mktemp('planning')}/fewfit.db"
    with api_in_thread(url) as api:
        yield api, url


@pytest.fixture
def model(service, name):
    (model := Model(*service, name)).fit(with_regions(sales()))
    return model


def page(model, route, **query):
    return model.api.get(f"/ui/models/{model.name}/{route}", params=query)


def correct(model, task, **fields):
    return model.api.post(f"/ui/models/{model.name}/task", params={"id": task}, data=fields)


def form_of(model, task, time):
    """The fields that the form for one row opens with, but for its menus."""
    fields = re.findall(
        r'<input [^>]*?name="(.*?)" value="(.*?)"', page(model, "task", id=task, edit=time).text
    )
    return {html.unescape(name): html.unescape(value) for name, value in fields}


@pytest.fixture
def drawn(monkeypatch):
    """The series of each chart of a forecast, by label."""
    charts, chart = [], planning.chart

    def record(series, **options):
        charts.append({own.label: np.array(own.points) for own in series})
        return chart(series, **options)

    monkeypatch.setattr(planning, "chart", record)
    return charts


@pytest.mark.parametrize("options", [{}, {"groups": "region"}], ids=["feature", "group"])
def test_totals_show_their_own_tasks_history_and_the_apis_forecast(service, name, drawn, options):
    model, rows = Model(*service, name), with_regions(sales())
    dataset = upload(model.api, rows, time="date", **options)["id"]
    model.job(dataset=dataset, model=name, method="auto", rank=2)
    shown = words(page(model, "forecast", by="region", ahead=3))
    assert "by region" in shown
    assert "by price" not in shown

    asked = {"ahead": 3, "by": ["region", "time"], "level": 0.9}
    forecast = ok(model.api.post(model.path("forecast"), json=asked))["rows"]
    for region, chart in zip(re.findall(r"region (north|south)", shown), drawn, strict=True):
        history = np.reshape([row["y"] for row in rows if row["region"] == region], (N_WEEKS, -1))
        own = [row for row in forecast if row["group"] == {"region": region}]
        assert chart["history"][:, 1] == pytest.approx(history.sum(axis=1))
        assert chart["forecast"][:, 1].tolist() == [row["prediction"] for row in own]
        assert chart["forecast"][0, 0] - chart["history"][-1, 0] == 7
        assert chart["90% interval"][:3, 1].tolist() == [row["lower"] for row in own]
    assert len(drawn) == 2
    file = model.api.post(model.path("forecast"), json=asked | {"format": "csv"})
    assert page(model, "forecast.csv", by="region", ahead=3).text == file.text


def test_a_total_of_tasks_that_end_unevenly_starts_after_the_latest(model):
    model.send(with_regions(sales([N_WEEKS]))[:3])
    response = page(model, "forecast", ahead=2)
    assert f"All are forecast from the latest, {monday(N_WEEKS)}" in words(response)
    assert f"from 3 to {N_STORES} of them" in words(response)
    link = html.unescape(re.search(r'href="([^"]*forecast\.csv[^"]*)"', response.text)[1])
    times = [line.split(",")[0] for line in model.api.get(link).text.splitlines()[1:]]
    assert times == [monday(N_WEEKS + 1), monday(N_WEEKS + 2)]


def test_a_refused_forecast_keeps_its_form_and_names_the_cause(model):
    for query, status, cause in [
        ({"task": "nobody"}, 404, "There is no task “nobody”"),
        ({"ahead": 5000}, 422, "1000"),
        ({"by": "price"}, 422, "varies within task"),
        ({"after": "soon"}, 422, "In after"),
    ]:
        shown = words(page(model, "forecast", **query), status)
        assert cause in shown
        assert "Weeks ahead" in shown


def test_scoring_planned_rows_gives_the_forecast_with_that_future(model):
    """The Forecast tab sends a planner to the score page for this."""
    plan = without(with_regions(sales([N_WEEKS])), "y")
    assert "To use planned ones, score a file" in words(page(model, "forecast"))
    scored = model.api.post(model.path("predict/table"), content=to_csv(plan))
    forecast = ok(model.api.post(model.path("forecast"), json={"ahead": 1, "future": plan}))
    assert {
        r["task"]: float(r["prediction"]) for r in csv.DictReader(scored.iter_lines())
    } == pytest.approx({r["task"]: r["prediction"] for r in forecast["rows"]})


def test_a_model_without_a_time_offers_no_forecast_and_no_correction(service, name):
    (model := Model(*service, name)).fit(sales(), time=None)
    assert "This model has no time" in words(page(model, "forecast"), 422)
    shown = words(page(model, "task", id="s1"))
    assert str(sales()[1]["y"]) in shown
    assert "Forecast" not in shown
    assert "Correct" not in shown


def test_a_row_is_corrected_or_deleted_as_the_api_would(model):
    before = model.get("rows", task="s1")["items"]
    form = form_of(model, "s1", monday(3)) | {"x.region": "south"}
    refusal = correct(model, "s1", **form | {"x.price": "cheap"})
    assert "'cheap'" in words(refusal, 422)
    assert 'value="cheap"' in refusal.text
    assert "In this row, 'y' is empty" in words(correct(model, "s1", **form | {"y": ""}), 422)
    assert model.get("rows", task="s1")["items"] == before

    assert "is corrected" in words(correct(model, "s1", **form | {"y": "91.5"}))
    before[3] |= {"y": 91.5, "stored": True}
    assert model.get("rows", task="s1")["items"] == before
    assert "is deleted" in words(correct(model, "s1", **form, delete="row"))
    assert model.get("rows", task="s1")["items"] == before[:3] + before[4:]
    absent = form | {"x.date": monday(40)}
    assert "has no row at" in words(correct(model, "s1", **absent, delete="row"), 404)


def test_a_time_that_is_shown_rounded_still_finds_its_row(service, name):
    rows = [row | {"date": 2020 + n // N_STORES / 12} for n, row in enumerate(sales())]
    (model := Model(*service, name)).fit(rows)
    words(correct(model, "s1", **form_of(model, "s1", "2020.0833333333") | {"y": "91.5"}))
    listed = model.get("rows", task="s1")["items"]
    assert (len(listed), listed[1]["y"]) == (N_WEEKS, 91.5)


def test_a_tasks_rows_come_in_pages_from_the_latest(model, monkeypatch):
    monkeypatch.setattr(tasks, "ROWS_ON_A_PAGE", 10)
    first = page(model, "task", id="s1").text
    link = html.unescape(re.search(r'href="([^"#]*)#rows">Earlier rows', first)[1])
    times = re.findall(r'Correct the row at (.*?)"', first + model.api.get(link).text)
    assert times == [monday(week) for week in reversed(range(N_WEEKS))]


def test_the_report_shows_the_monitor_by_period_and_its_worst_task(model):
    rows = with_regions(sales([16, 17]))
    rows[7]["y"] += 30
    model.send(rows)
    shown = words(model.api.get(model.path("report"))).partition("Since the fit")[2]
    assert "too few rows to judge" in shown
    for period in model.get("monitor")["by_time"]:
        assert re.search(f"{period['time']} ?{period['rmse']:.2f}", shown)
    assert re.search(r"predicted worst.*?rows ?(s\d)", shown)[1] == "s7"


def test_the_report_shows_a_backtest_if_the_version_has_one(model):
    def report(**diagnostics):
        with closing(sqlite3.connect(model.database_url.removeprefix("sqlite:///"))) as db, db:
            (info,) = db.execute(
                "SELECT info FROM versions WHERE name = ?", [model.name]
            ).fetchone()
            info = json.loads(info)
            info["diagnostics"].pop("backtest", None)
            info["diagnostics"] |= diagnostics
            db.execute(
                "UPDATE versions SET info = ? WHERE name = ?", [json.dumps(info), model.name]
            )
        return words(model.api.get(model.path("report")))

    def line(ahead, n_rows, **wape):
        errors = {"model": 2, "last_value": 3, "bias": -0.012, "coverage": 0.88}
        return Horizon(ahead=ahead, n_rows=n_rows, wape=wape, **errors).model_dump()

    assert "This version has no backtest" in report()
    shown = report(
        backtest=[
            line(1, 30, model=0.04, last_value=0.1, seasonal_naive=0.08),
            line(2, 10, model=0.08, last_value=0.2, seasonal_naive=0.12),
        ]
    )
    assert "off by 5.0%. Repeating the last season was off by 9.0%" in shown
    assert re.search(r"2 ?8\.0% ?20\.0% ?12\.0% ?−1\.2%", shown)
    worse = report(backtest=[line(1, 30, model=0.2, last_value=0.1)])
    assert "That is worse than repeating the last value, which was off by 10.0%" in worse


def test_versions_of_an_earlier_release_get_a_report_a_forecast_and_their_rows(tmp_path):
    with closing(Database(url := f"sqlite:///{tmp_path}/old.db")) as db:
        restore_release(db, FIXTURES / "database-0.2.0.json", tmp_path)
    with api_in_thread(url) as api:
        timed = [own["name"] for own in every_item(api, "/v1/models") if own.get("time")]
        assert timed
        for model in (Model(api, url, name) for name in timed):
            assert "This version has no backtest" in words(api.get(model.path("report")))
            assert "The total of all tasks" in words(page(model, "forecast"))
            assert "Correct" in words(page(model, "task", id=model.get("tasks")["items"][0]["id"]))
