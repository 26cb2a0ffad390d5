import numpy as np
import pytest
from pytest import approx  # noqa: PT013

import fewfit
from fewfit.pipeline import archive
from fewfit_service.models.served import Served
from fewfit_service.serving.exporting import write_archive
from fewfit_service.storage.db import Database
from fewfit_service.wire.errors import ServiceError
from tests.service.helpers import (
    NEW_ROWS,
    QUERY,
    every_item,
    fit,
    ok,
    refused,
    shop_rows,
    store,
    upload,
    xy,
)


def exported(api, model, **params):
    response = api.get(f"{model}/export", params=params)
    assert response.headers["content-type"] == "application/zip", response.text
    return fewfit.load(response.content)


def assert_as_served(api, model, pipeline, rows, task):
    served = ok(api.post(f"{model}/predict", json={"x": rows, "task": task, "level": 0.8}))
    found = [pipeline.predict(rows, task=task), *pipeline.interval(rows, 0.8, task=task)]
    assert np.array(found) == approx(
        np.array([served[k] for k in ("predictions", "lower", "upper")])
    )


def test_an_export_has_the_tasks_as_the_service_serves_them(api, name, shops):
    store(api, shops, "shop1", NEW_ROWS[:3], append=True)
    store(api, shops, "shop2", NEW_ROWS[3:])
    store(api, shops, "12", NEW_ROWS, solver="least_squares")
    store(api, shops, "empty", [])
    ok(api.delete(f"{shops}/tasks/shop3"))

    pipeline = exported(api, shops, tasks=True)
    assert set(pipeline.tasks) == {task["id"] for task in every_item(api, f"{shops}/tasks")}
    assert "shop3" not in pipeline.tasks
    for task in ("shop0", "shop1", "shop2", 12, "12.0", "empty", None):
        assert_as_served(api, shops, pipeline, QUERY, task)

    bare, few = exported(api, f"{shops}@1"), xy(NEW_ROWS)
    expected = ok(api.post(f"{shops}/adapt", json=few | {"query": QUERY}))["predictions"]
    assert bare.adapt(few["x"], few["y"]).predict(QUERY) == approx(expected)
    assert not bare.tasks
    assert f'"{name}-1.fewfit"' in api.get(f"{shops}/export").headers["content-disposition"]
    refused(api.get(f"{shops}@2/export"), 404)


def test_flexible_with_dates_gaps_and_words_and_a_task_that_it_refuses(one_server, name, shops):
    api, model, rows = one_server.http, shops, shop_rows(20, 8)
    store(api, model, "older", NEW_ROWS)
    for index, row in enumerate(rows):
        row |= {"on": f"2024-03-{1 + index % 8:02}", "ads": row["ads"] if index % 7 else None}
        row["sold"] = "yes" if row.pop("y") > 90 else "no"
    dataset = upload(api, rows, target="sold", time="on", missing="keep")
    fit(api, dataset["id"], name, method="flexible", rank="auto")
    later = [QUERY[0] | {"on": "2024-03-20", "ads": None}, QUERY[1] | {"on": "2024-04-01"}]
    ok(api.post(f"{model}/adapt", json={"task": "shop1", "append": True, "x": later, "y": [1, 0]}))

    pipeline = exported(api, model, tasks=True)
    assert pipeline.model.family.kind == "binary"
    for task in ("shop0", "shop1", None):
        assert_as_served(api, model, pipeline, later, task)
    detail = refused(api.post(f"{model}/predict", json={"x": later, "task": "older"}), 409)
    with pytest.raises(fewfit.InputError) as caught:
        pipeline.predict(later, task="older")
    assert (caught.value.code, str(caught.value)) == ("different_target", detail)


def test_tasks_that_load_would_refuse_are_not_exported(one_server, tmp_path, monkeypatch):
    db = Database(one_server.database_url)
    try:
        served = db.reading_with(Served.load, "flights")
        monkeypatch.setattr(archive, "MAX_BYTES", archive.MAX_JSON_BYTES + 100_000)
        with pytest.raises(ServiceError, match="Export without `tasks`"):
            write_archive(db, served, True, tmp_path / "flights.fewfit")
    finally:
        db.close()
    assert not list(tmp_path.iterdir())
