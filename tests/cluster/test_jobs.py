"""Import, fit, serve and score through the service, beside an upload of the same table."""

import io
import shutil
import sqlite3
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import fewfit
from fewfit_service.client import Client
from tests.cluster.conftest import ADMIN, PREDICT
from tests.cluster.helpers import (
    as_parquet,
    failed,
    files_in,
    import_,
    shops,
    succeeded,
    write_parts,
)
from tests.harness import until
from tests.service.helpers import (
    NEW_ROWS,
    QUERY,
    every_item,
    fit,
    ok,
    predicted,
    refused,
    store,
    xy,
)

TABLE = shops()
PATHS = ("/v1/models/imported", "/v1/models/uploaded")


@pytest.fixture(scope="module")
def twins(service, home):
    """The models `imported` and `uploaded`, of one table. The same tasks were written to both."""
    api, source = service.http, home / "data" / "twins"
    imported = import_(api, write_parts(TABLE, source, 5))
    shutil.rmtree(source)  # nothing reads it again
    uploaded = ok(api.post("/v1/datasets", content=as_parquet(TABLE)))
    for dataset, name in (imported, "imported"), (uploaded, "uploaded"):
        fit(api, dataset["id"], name, method="meta_sp_ml")
    for path in PATHS:
        store(api, path, "shop1", NEW_ROWS[:3], append=True)
        store(api, path, "shop2", NEW_ROWS, solver="least_squares")
        store(api, path, "12", NEW_ROWS[2:])
        ok(api.delete(f"{path}/tasks/shop3"))
        store(api, path, "shop4", NEW_ROWS)
        ok(api.delete(f"{path}/tasks/shop4", params={"keep_training": True}))
    return SimpleNamespace(api=api, imported=imported, uploaded=uploaded)


def test_an_import_is_described_as_the_upload_is_and_has_no_row_in_the_database(twins, home):
    own = dict.fromkeys(["id", "name", "created_at", "source", "options"])
    assert twins.imported | own == twins.uploaded | own
    assert (twins.imported["name"], twins.imported["n_tasks"]) == ("twins", 400)
    with closing(sqlite3.connect(home / "fewfit.db")) as db:
        for table in "dataset_tasks", "dataset_chunks":
            query = f"SELECT count(*) FROM {table} WHERE dataset = ?"
            assert db.execute(query, [twins.imported["id"]]).fetchone() == (0,)


def test_training_tasks_are_served_appended_to_and_deleted_like_any_other(twins):
    api = twins.api
    for task in "shop0", "shop1", "shop2", "shop4", "shop399", "12.0":
        assert_allclose(*(predicted(api, path, task) for path in PATHS), rtol=1e-7)
    for task in "shop3", "shop400":
        refused(api.post(f"{PATHS[0]}/predict", json={"x": xy(NEW_ROWS)["x"], "task": task}), 404)

    listed = [every_item(api, f"{path}/tasks", limit=70) for path in PATHS]
    assert len(listed[0]) == 400
    assert sorted(listed[0], key=str) == sorted(listed[1], key=str)
    tables = (pl.read_csv(api.get(f"{path}/coefficients").content).sort("id") for path in PATHS)
    assert_frame_equal(*tables, rel_tol=1e-5)


def test_an_export_holds_every_task(twins, tmp_path):
    archive = twins.api.get(f"{PATHS[0]}/export", params={"tasks": True}).raise_for_status()
    (path := tmp_path / "imported.fewfit").write_bytes(archive.content)
    for task in "shop0", "shop1", "shop399":
        found = fewfit.load(path).predict(QUERY, task=task)
        assert_allclose(found, predicted(twins.api, PATHS[0], task))


def test_a_refit_takes_in_the_stored_tasks_and_the_log(twins):
    api, options = twins.api, {"include_stored_tasks": True, "log": ["price", "y"]}
    for dataset, name in (twins.imported, "imported"), (twins.uploaded, "uploaded"):
        assert fit(api, dataset["id"], name, method="meta_sp_ml", **options) == 2
    first, second = (ok(api.get(path)) for path in PATHS)
    assert first["n_rows"] == second["n_rows"] == 3_200 + 3 + (9 - 8) + 7 - 8
    assert first["warnings"] == second["warnings"]
    assert_allclose(*(predicted(api, path, "shop1") for path in PATHS), rtol=1e-7)


@pytest.mark.parametrize(("name", "options"), [("imported", {}), ("uploaded", {"level": 0.8})])
def test_a_score_job_answers_as_predict_does(twins, folder, name, options):
    api, new = twins.api, shops(3, 5, seed=1, prefix="new")
    odd = TABLE.head(5).with_columns(
        task=pl.Series(["12.0", None, "stranger", "Total", "shop0"]),
        day=pl.Series(["work"] * 4 + ["leave"]),
    )
    rows = pl.concat([shops(400, 3, seed=2), odd, new]).with_row_index("line")
    result = succeeded(
        api,
        "score",
        model=f"{name}@1",
        source=write_parts(rows, folder / "rows", 2),
        context=write_parts(new, folder / "context", 2),
        destination=(folder / "out" / "today").as_uri(),
        **options,
    )
    scores = pl.read_parquet(folder / "out" / "today").sort("line")
    assert scores.columns == [
        *rows.columns,
        "prediction",
        *["lower", "upper"] * len(options),
        "error",
    ]
    assert (result["version"], result["n_rows"], result["n_unscored"]) == (1, rows.height, 3 + 4)

    asked = {"params": {**options, "format": "parquet"}, "content": as_parquet(rows[:-15])}
    served = api.post(f"/v1/models/{name}@1/predict/table", **asked)
    assert_frame_equal(scores[:-15], pl.read_parquet(io.BytesIO(served.content)), rel_tol=1e-9)
    own = new.filter(task="new1").to_dicts()
    adapted = ok(api.post(f"/v1/models/{name}@1/adapt", json=xy(own) | {"query": xy(own)["x"]}))
    assert_allclose(scores.filter(task="new1")["prediction"], adapted["predictions"])

    others = [name for name in files_in(folder / "out" / "today") if not name.startswith("part-")]
    assert others == ["_SUCCESS"]


def test_context_joins_a_tasks_own_rows_and_a_far_row_is_named_by_its_number(twins, folder):
    api, more = twins.api, shops(2, 2, seed=3).with_columns(task=pl.Series(["12.0", "shop1"] * 2))
    rows = more.vstack(more.head(1).with_columns(task=pl.lit("stranger"), price=900.0))
    result = succeeded(
        api,
        "score",
        model="imported@1",
        source=write_parts(rows, folder / "rows", 2),
        context=write_parts(more, folder / "context", 1),
        destination=(folder / "out").as_uri(),
        unknown_task="population",
    )
    scores = pl.read_parquet(folder / "out")
    before = {"12.0": NEW_ROWS[2:], "shop1": TABLE.filter(task="shop1").to_dicts() + NEW_ROWS[:3]}
    for task, own in (before | {"stranger": []}).items():
        asked = scores.filter(task=task)
        body = xy(own + more.filter(task=task).to_dicts())
        body["query"] = asked.select("price", "ads", "day").to_dicts()
        adapted = ok(api.post("/v1/models/imported@1/adapt", json=body))
        assert_allclose(asked["prediction"], adapted["predictions"])
    (warning,) = result["warnings"]
    assert "'price' is 900 in row 5," in warning["message"]


def test_scores_go_from_s3_to_s3_and_overwrite_nothing(twins, s3):
    for day in "work", "rest":
        body = as_parquet(TABLE.filter(day=day).drop("day"))
        s3.put_object(Bucket="data", Key=f"open/rows/day={day}/0.parquet", Body=body)
    s3.put_object(Bucket="data", Key="open/rows/_SUCCESS", Body=b"")
    s3.put_object(Bucket="data", Key="open/rows-old/0.parquet", Body=b"not in that folder")
    wanted = {
        "model": "imported",
        "source": "s3://data/open/rows",
        "destination": "s3://data/open/out",
    }

    def written():
        found = s3.list_objects_v2(Bucket="data", Prefix="open/out/")["Contents"]
        return {
            each["Key"]: s3.get_object(Bucket="data", Key=each["Key"])["Body"].read()
            for each in found
        }

    with Client(str(twins.api.base_url), ADMIN) as client:
        assert client.score(**wanted, na_values=-999).n_rows == TABLE.height
    before = written()
    parts = [pl.read_parquet(data) for key, data in before.items() if key != "open/out/_SUCCESS"]
    scores = pl.concat(parts).filter(~pl.col("task").is_in(["shop1", "shop2", "shop3"]))
    assert np.std((scores["prediction"] - scores["y"]).to_numpy()) < 2
    assert "already holds files" in failed(twins.api, "score", "destination_exists", **wanted)
    assert written() == before


def test_a_bad_row_of_context_fails_with_its_place_and_leaves_nothing(twins, folder):
    context = shops(2, 3, prefix="new").with_columns(y=pl.Series([1.0, 2, 3, 4, None, 6]))
    urls = {
        "source": write_parts(TABLE.head(5), folder / "rows", 1),
        "context": write_parts(context, folder / "context", 2),
        "destination": (folder / "out" / "today").as_uri(),
    }
    detail = failed(twins.api, "score", "invalid_value", model="imported", **urls)
    assert "context/part-1.parquet, row 2, column 'y'" in detail
    assert not (folder / "out").exists()


def test_what_cannot_run_on_a_cluster_is_refused_at_submission(twins):
    api, fit_ = twins.api, {"dataset": twins.imported["id"], "model": "never"}
    for wanted in (
        fit_ | {"method": "alt_min"},
        fit_ | {"method": "meta_sp", "params": {"step_size": 0.1}},
        {"kind": "evaluate", "dataset": twins.imported["id"]},
    ):
        assert "one process" in refused(api.post("/v1/jobs", json=wanted), 422, "not_on_cluster")


def test_only_an_admin_may_submit_and_only_under_the_roots(twins, home, folder):
    api, inside = twins.api, folder.as_uri()
    score = {
        "kind": "score",
        "model": "imported",
        "source": f"{inside}/a",
        "destination": f"{inside}/b",
    }
    lesser = {"Authorization": f"Bearer {PREDICT}"}
    for wanted in score, {"kind": "import", "source": inside}:
        refused(api.post("/v1/jobs", json=wanted, headers=lesser), 403)
    for field in "source", "context", "destination":
        wanted = score | {field: f"{inside}/../../store"}
        assert field in refused(api.post("/v1/jobs", json=wanted), 403, "outside_data_roots")
    refused(api.post("/v1/jobs", json=score | {"destination": f"{inside}/a/b"}), 422, "invalid_url")
    refused(api.post("/v1/jobs", json=score | {"model": "nobody"}), 404)


def test_the_new_kinds_are_listed_only_when_asked_for(twins):
    def kinds(**params):
        return {job["kind"] for job in every_item(twins.api, "/v1/jobs", **params)}

    assert kinds() == {"fit"}
    assert kinds(kind=["import", "fit"]) == {"import", "fit"}
    for job in every_item(twins.api, "/v1/jobs", kind=["import", "score"]):
        assert twins.api.get(f"/v1/jobs/{job['id']}/report").is_success
    for page in "/", f"{PATHS[0]}/report", f"{PATHS[0]}/monitor":
        assert twins.api.get(page).is_success, page


def test_deleting_a_dataset_removes_its_files(twins, home):
    api, made = twins.api, {"dataset": twins.imported["id"]}
    (job,) = (job for job in every_item(api, "/v1/jobs", kind="import") if job["result"] == made)
    stored = home / "store" / f"{job['id']}-1"
    assert stored.is_dir()
    refused(api.delete(f"/v1/datasets/{twins.imported['id']}"), 409, "dataset_in_use")
    ok(api.delete(PATHS[0]))
    ok(api.delete(f"/v1/datasets/{twins.imported['id']}"))
    until(lambda: not stored.exists())
