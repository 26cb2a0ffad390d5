"""After a correction, a model answers as its twin does, which never saw the mistake."""

import json
from contextlib import closing
from dataclasses import replace

import polars as pl
import pytest
from pytest import approx  # noqa: PT013
from typer.testing import CliRunner

import fewfit
from fewfit_service.cli import app
from fewfit_service.cluster.partitions import MergedPartition, StoredTasks
from fewfit_service.datasets import store as datasets
from fewfit_service.storage.db import Database
from fewfit_service.tasks.merging import MergedDataset
from tests.harness import until
from tests.service.helpers import every_item, ok, refused, to_csv, xy
from tests.service.in_process import api_in_thread
from tests.service.storage.test_upgrades import assert_holds
from tests.service.weeks import N_STORES, N_WEEKS, Model, monday, sales


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    url = f"sqlite:///{tmp_path_factory.mktemp('corrections')}/fewfit.db"
    with api_in_thread(url) as api:
        yield api, url


@pytest.fixture
def model(service, name):
    (model := Model(*service, name)).fit(sales(), promote="live")
    return model


def mistyped(rows, index):
    return [row | {"y": 10 * row["y"]} if n == index else row for n, row in enumerate(rows)]


def merged(model):
    with closing(Database(model.database_url)) as db:
        dataset = db.reading_with(datasets.get, model.get("")["dataset"])
        found = MergedDataset.load(db, dataset, model.name)
        return found, pl.concat(found.chunks()), pl.concat(datasets.chunks(db, dataset))


def test_corrected_appends_leave_no_trace_in_any_version_or_monitor(database_url):
    with api_in_thread(database_url) as api:
        model, twin = Model(api, database_url, "typo"), Model(api, database_url, "twin")
        for each in model, twin:
            each.fit(sales(), promote="live")
            each.fit(sales(), rank=1)
        first, second, third = sales([16, 17]), sales([18]), sales([19])
        stray = first[5] | {"date": monday(30)}
        for rows in first, second, third:
            twin.send(rows)
        model.send(mistyped(first, 3))
        assert ok(model.adapt(stray, append=True))["warnings"] == []
        model.send(second)
        assert model.predict(1) != approx(twin.predict(1), rel=0.01)
        assert model.get("monitor", 1)["worst_tasks"][0]["task"] == "s3"

        for _ in range(2):  # both are safe to repeat
            ok(model.delete("s5", stray["date"]), 204)
            assert ok(model.adapt(first[3], overwrite=True))["n_rows"] == N_WEEKS + 3
        model.send(second + third, overwrite=True)

        for version in 1, 2:
            assert model.predict(version) == approx(twin.predict(version), rel=1e-9)
            expected = twin.get("monitor", version) | {"model": "typo"}
            assert expected["n_rows"] == 4 * N_STORES
            assert_holds(expected, model.get("monitor", version))
        assert model.get("rows", task="s3") == twin.get("rows", task="s3")
        assert merged(model)[1].equals(merged(twin)[1])


def test_a_training_row_is_corrected_in_every_version_replica_export_and_job(model):
    rows = sales()
    model.fit(mistyped(rows, 43))
    fixed, gone = rows[43], rows[63]
    clean = [row for row in rows if row["task"] == "s3" and row is not gone]

    def expected(version):
        body = {**xy(clean), "query": xy(sales([40]))["x"][3:4]}
        return ok(model.api.post(model.path("adapt", version), json=body))["predictions"][0]

    with api_in_thread(model.database_url) as other:
        replica = replace(model, api=other)
        assert replica.predict(2)[3] != approx(expected(2), rel=0.01)
        ok(model.adapt(fixed, append=True, overwrite=True))
        ok(model.delete("s3", gone["date"]), 204)
        until(lambda: replica.predict(2)[3] == approx(expected(2)))
    for version in 1, 2:
        assert model.predict(version)[3] == approx(expected(version))
        exported = fewfit.load(model.api.get(model.path("export?tasks=true", version)).content)
        assert exported.predict(sales([40])[3:4], task="s3") == approx([expected(version)])
    assert model.get("monitor")["n_rows"] == 0  # a correction is no test

    listed = every_item(model.api, model.path("rows"), task="s3", limit=4)
    assert listed == [{"x": xy([r])["x"][0], "y": r["y"], "stored": r is fixed} for r in clean]
    summary = model.get("tasks")["items"][0]
    assert (summary["training_rows"], summary["stored_rows"]) == (N_WEEKS - 2, 1)

    found, for_a_refit, training = merged(model)
    assert sorted(for_a_refit["y"]) == sorted(row["y"] for row in rows if row is not gone)

    class Partition:
        def rows(self):
            return training

    on_dask = MergedPartition(Partition(), *StoredTasks.split(found, 1)).rows()
    assert on_dask.sort("task", "date").equals(for_a_refit.sort("task", "date"))

    ok(model.api.delete(model.path("tasks/s3?keep_training=true")))
    assert model.get("rows", task="s3")["items"][2]["y"] == 10 * fixed["y"]


def test_a_later_table_keeps_a_row_at_the_time_of_a_deleted_append(model):
    ok(model.adapt(sales([16])[0] | {"y": 0}, append=True))
    ok(model.delete("s0", monday(16)))
    ok(model.delete("s0", "2024-01-03"))  # any day stands for its week
    model.fit(sales(range(17)))
    dates = [row["x"]["date"] for row in model.get("rows", task="s0")["items"]]
    assert dates == [monday(week) for week in range(1, 17)]

    ok(model.adapt(sales([16])[0] | {"task": "typo"}, append=True))
    ok(model.delete("typo", monday(16)))
    refused(model.api.get(model.path("rows?task=typo")), 404, "task_not_found")


def test_times_may_be_numbers_and_targets_words(service, name):
    rows = [
        row | {"date": n // N_STORES, "y": "sold" if row["y"] > 88 else "left over"}
        for n, row in enumerate(sales())
    ]
    (model := Model(*service, name)).fit(rows)
    ok(model.delete("s1", 0))
    ok(
        model.api.post(
            model.path("adapt"), json={"task": "s2", "x": [], "y": [], "overwrite": True}
        )
    )
    ok(model.adapt(rows[0] | {"y": "left over"}, overwrite=True))
    assert rows[0]["y"] == "sold"
    listed = model.get("rows", task="s0")["items"]
    assert [row["y"] for row in listed] == ["left over"] + [
        r["y"] for r in rows[N_STORES::N_STORES]
    ]
    assert model.job(like=name)["status"] == "succeeded"
    assert model.get("")["n_rows"] == len(rows) - 1


def test_a_correction_that_cannot_be_made_changes_nothing(model):
    before, rows = model.predict(), mistyped(sales([3]), 0)
    assert "`overwrite`" in model.send(sales([3])[:1])["warnings"][0]["message"]
    assert model.send(sales([3])[:1], overwrite=True)["warnings"] == []
    bad = to_csv([*rows, rows[1] | {"price": "dear"}])
    refused(model.api.post(model.path("adapt/table?overwrite=true"), content=bad), 422)
    assert "not a date" in refused(model.delete("s0", "soon"), 422)
    refused(model.delete("s0", monday(99)), 404, "row_not_found")
    refused(model.delete("nobody", monday(1)), 404, "task_not_found")
    assert "`task`" in refused(model.adapt(rows[0], overwrite=True, task=None), 422)
    assert model.predict() == approx(before)

    model.fit(sales(), time=None)
    refused(model.adapt(rows[0], overwrite=True), 422, "no_time")
    refused(model.delete("s0", monday(1)), 422, "no_time")


def test_the_command_line_shows_and_corrects_rows(model, tmp_path):
    def run(*words):
        result = CliRunner().invoke(app, [*words, "--url", str(model.api.base_url)])
        assert result.exit_code == 0, result.output
        return result.stdout

    (file := tmp_path / "fix.csv").write_bytes(to_csv([sales([0])[2] | {"y": 77.25}]))
    run("adapt", model.name, str(file), "--task", "s2", "--overwrite")
    run("delete", model.name, "--task", "s2", "--time", monday(1))
    listed = json.loads(run("rows", model.name, "--task", "s2", "--json"))
    assert [row["y"] for row in listed[:2]] == [77.25, sales([2])[2]["y"]]
    assert "77.25" in run("rows", model.name, "--task", "s2")


def test_a_pipeline_corrects_its_rows_too():
    rows = sales()
    pipeline = fewfit.Pipeline.fit(mistyped(rows, 43), task="task", target="y", time="date", rank=2)
    fixed = pipeline.extend(rows[43:44], [rows[43]["y"]], task="s3", overwrite=True)
    fixed = fixed.delete_rows(task="s3", time="2024-01-03")
    clean = rows[23::N_STORES]
    expected = pipeline.adapt(clean, [row["y"] for row in clean]).predict(rows[:3])
    assert fixed.predict(rows[:3], task="s3") == approx(expected)
    with pytest.raises(fewfit.InputError, match="no row at"):
        fixed.delete_rows(task="s3", time=monday(0))
