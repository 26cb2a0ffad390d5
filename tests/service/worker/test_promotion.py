"""Refits, whether they go live, and how the monitor and the comparison then judge each version."""

import html
import json
import re
from contextlib import closing

import numpy as np
import pytest
from pytest import approx  # noqa: PT013
from typer.testing import CliRunner

from fewfit_service.cli import app
from fewfit_service.models import monitoring
from fewfit_service.storage.db import Database
from fewfit_service.tasks.replaying import is_worse
from tests.service.helpers import ok, refused, to_csv, upload, xy
from tests.service.in_process import api_in_thread
from tests.service.storage.snapshot import FIXTURES
from tests.service.storage.test_upgrades import restore_release
from tests.service.weeks import N_STORES, N_WEEKS, Model, monday, sales


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    url = f"sqlite:///{tmp_path_factory.mktemp('promotion')}/fewfit.db"
    with api_in_thread(url) as api:
        yield api, url


@pytest.fixture
def model(service, name):
    result = (model := Model(*service, name)).fit(sales(), promote="live", seed=3)["result"]
    assert (result["promoted"], "old_error" in result) == (True, False)
    return model


def shuffled(rows):
    targets = np.random.default_rng(0).permutation([row["y"] for row in rows]).tolist()
    return [row | {"y": y} for row, y in zip(rows, targets, strict=True)]


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def test_an_ordinary_weeks_refit_has_the_same_options_and_goes_live(model):
    for week in 16, 17:
        model.send(sales([week]))
        job = model.job(like=f"{model.name}@live", promote="live")
        assert (job["result"]["promoted"], job["result"]["n_rows"]) == (True, N_STORES // 2)
    assert (job["promote"], "promote" in job["request"]) == ("live", False)
    live = model.get("", "live")
    assert (live["version"], live["method"], live["rank"], live["seed"]) == (3, "meta_sp_ml", 2, 3)
    assert live["n_rows"] == N_STORES * (N_WEEKS + 2)

    ok(model.api.delete(f"/v1/jobs/{job['id']}"))
    asked = model.job(like=model.name, seed=4)["request"]
    assert (asked["method"], asked["rank"], asked["seed"]) == ("meta_sp_ml", 2, 4)
    refused(model.api.post("/v1/jobs", json={"like": f"{model.name}@no"}), 404, "model_not_found")


@pytest.mark.parametrize(("time", "weeks"), [("date", [16]), (None, range(16, 22))])
def test_a_refit_goes_live_after_a_shift_but_not_on_spoiled_rows(service, name, time, weeks):
    spoiled, shifted = Model(*service, f"{name}-spoiled"), Model(*service, name)
    for model, rows in (spoiled, shuffled(sales(weeks))), (shifted, sales(weeks, slope=4)):
        model.fit(sales(), time, promote="live")
        model.send(rows)
    result = spoiled.refit()
    assert (result["promoted"], spoiled.get("", "live")["version"]) == (False, 1)
    assert "spoiled" in result["reason"]
    result = shifted.refit()
    assert (result["promoted"], shifted.get("", "live")["version"]) == (True, 2), result


def test_a_spoiled_table_or_a_worse_method_does_not_go_live(model):
    assert not model.refit(dataset=upload(model.api, shuffled(sales()), time="date")["id"])[
        "promoted"
    ]
    worse = model.refit(method="random_b", rank=1)
    assert (worse["promoted"], worse["old_version"]) == (False, 1)
    assert worse["new_error"] > 2 * worse["old_error"]
    assert "worse" in worse["reason"]

    spoiled = upload(model.api, shuffled(sales()), time="date")["id"]
    model.send(sales([16]), "live")  # neither version learns from these, so no trial is needed
    worse = model.refit(dataset=spoiled, include_stored_tasks=False)
    assert (worse["promoted"], worse["n_rows"]) == (False, N_STORES)

    rows = [
        {"task": r["task"], "date": r["date"], "cost": r["price"], "y": r["y"]} for r in sales()
    ]
    assert "'price'" in model.fit(rows, promote="live")["result"]["reason"]


def test_fits_of_an_imported_dataset_are_compared_too(tmp_path):
    """Release 0.2.0's database has one, which saves starting Dask for an import."""
    with closing(Database(url := f"sqlite:///{tmp_path}/old.db")) as db:
        restore_release(db, FIXTURES / "database-0.2.0.json", tmp_path)
    with api_in_thread(url) as api:
        dataset = ok(api.get("/v1/models/imported"))["dataset"]
        model, asked = (
            Model(api, url, "new"),
            {"dataset": dataset, "model": "new", "promote": "live"},
        )
        results = [
            model.job(**asked, method="meta_sp_ml", rank=rank)["result"] for rank in (2, 2, 1)
        ]
    _, same, other = results
    assert (same["promoted"], same["old_version"], other["old_version"]) == (True, 1, 2)
    assert same["new_error"] == approx(same["old_error"]) == other["old_error"]
    assert other["new_error"] != approx(other["old_error"])


def test_an_alias_that_moves_meanwhile_is_left_alone(model):
    model.fit(sales())
    result = model.refit(
        meanwhile=lambda: model.api.put(model.path("aliases/live"), json={"version": 2})
    )
    assert (result["promoted"], model.get("", "live")["version"]) == (False, 2)
    assert "moved to version 2" in result["reason"]


def test_chance_alone_seldom_makes_a_version_worse():
    rng, tasks = np.random.default_rng(0), np.repeat(range(10), 4)

    def share_worse(excess):
        draws = rng.normal(size=(300, 3, len(tasks)))
        return np.mean([is_worse(e + excess * a, e + 0.3 * b, tasks) for e, a, b in draws])

    assert share_worse(0.3) < 0.05
    assert share_worse(1.5) > 0.9


def test_rows_count_for_each_version_with_an_alias_and_versions_compare_on_them(model):
    model.send(sales(range(16, 40), slope=4))
    report = model.api.get(model.path("report")).text
    refit = html.unescape(re.search(r'href="([^"]*)">Refit with', report)[1])
    assert '<option value="true" selected>learn from them too' in model.api.get(refit).text
    model.job(like=model.name)
    page = f"/ui/models/{model.name}/versions"
    assert "do not compare yet" in model.api.get(page).text

    rows, errors = sales([40], slope=4), {}
    for version in 1, 2:
        errors[version] = np.array(model.predict(version)[:N_STORES]) - xy(rows)["y"]
    model.send(rows[1:])
    ok(model.adapt(rows[0], append=True))
    last_values = np.subtract(xy(sales([39], slope=4))["y"], xy(rows)["y"])
    for version, own in errors.items():
        monitor = model.get("monitor", version)
        figures = {"rmse": rms(own), "bias": own.mean(), "last_value": rms(last_values)}
        assert monitor["by_time"][-1].pop("time") == monday(40)
        assert monitor["by_time"][-1] == approx({"n_rows": N_STORES, **figures}, rel=1e-5)
    assert monitor["bias"] == approx(own.mean(), rel=1e-5)
    assert [task["task"] for task in monitor["worst_tasks"]] == [
        f"s{n}" for n in np.argsort(-abs(own))[:10]
    ]
    assert "too few rows" in monitor["note"]
    assert "too few rows" in model.api.get(model.path("report")).text

    compared = model.get("comparison", "live", other=2)
    assert (compared["versions"], compared["n_rows"]) == ([1, 2], N_STORES)
    assert compared["errors"] == approx([rms(errors[1]), rms(errors[2])], rel=1e-5)
    text = model.api.get(page).text
    assert f"On the same {N_STORES} appended rows" in text
    assert "error with 3 rows" not in text


def test_the_advice_for_a_table_without_a_time_works(service, name):
    (model := Model(*service, name)).fit(sales(), time=None, promote="live")
    model.send(recent := sales(range(16, 22), slope=4))
    assert "without `append`" in model.get("monitor")["advice"]
    model.send(recent, append=False)
    assert model.refit()["promoted"]
    model.send(sales(range(22, 26), slope=4))
    monitor = model.get("monitor", "live")
    assert (monitor["stale"], monitor["by_time"], "last_value" in monitor) == (False, [], False)


def test_old_scores_are_deleted_but_not_the_earliest(model, monkeypatch):
    monkeypatch.setattr(monitoring, "EARLIEST_ROWS", N_STORES)
    monkeypatch.setattr(monitoring, "KEPT_ROWS", 2 * N_STORES)
    monkeypatch.setattr(monitoring, "PRUNE_EVERY", 1)
    for week in range(16, 21):
        model.send(sales([week]))
    monkeypatch.undo()
    assert [line["time"] for line in model.get("monitor")["by_time"]] == [
        *map(monday, (16, 19, 20))
    ]


def test_one_command_refits_and_promotes(one_server, name, tmp_path):
    def run(*words, code=0):
        result = CliRunner().invoke(app, [*words, "--url", one_server.url])
        assert result.exit_code == code, result.output
        return result.stdout

    (file := tmp_path / "sales.csv").write_bytes(to_csv(sales()))
    options = "--model", name, "--time", "date", "--rank", "2", "--promote", "live"
    assert f"Promoted {name}@1 to live" in run("fit", str(file), *options)
    Model(one_server.http, None, name).send(sales([16]))
    result = json.loads(run("refit", name, "--promote", "live", "--json"))
    assert (result["version"], result["promoted"], result["old_version"]) == (2, True, 1)
    assert monday(16) in run("models", f"{name}@1")
    worse = "--promote", "live", "--method", "random_b", "--rank", "1"
    assert f"Did not promote {name}@3 to live" in run("refit", name, *worse, code=6)
