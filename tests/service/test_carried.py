"""Weights, exposures and trials, through the routes, the command line and the pages."""

import io

import polars as pl
import pytest
from numpy.testing import assert_allclose

import fewfit as library
from tests.core.pipeline.test_carried import QUERY, table
from tests.service.cli.conftest import fewfit  # noqa: F401
from tests.service.helpers import fit, ok, refused, store, to_csv, upload

CURES = table("cures").drop("mean").with_columns(w=pl.int_range(pl.len()) % 2 + 1).to_dicts()


def scored(http, model, rows, **options):
    answer = http.post(f"{model}/predict/table", content=to_csv(rows), params=options)
    assert answer.status_code == 200, answer.text
    return pl.read_csv(io.BytesIO(answer.content))


def test_trials_and_weights_go_wherever_rows_go(http, name):
    dataset, model = upload(http, CURES, trials="N", weight="w"), f"/v1/models/{name}"
    assert (dataset["trials"], dataset["weight"], dataset["warnings"]) == ("n", "w", [])
    fit(http, dataset["id"], name, method="flexible", params={"monotone": {"x": 1}})
    assert ok(http.get(model))["diagnostics"]["family"] == "binomial"

    more = [{"x": 0.2, "n": 50, "y": 45}, {"x": 0.0, "n": 0, "y": 0}]
    assert list(store(http, model, "3", more, append=True)["coefficients"]) == ["x"]
    file = to_csv([{"task": "new", "x": 0.1, "n": 30, "y": 2, "w": 3}])
    ok(http.post(f"{model}/adapt/table", content=file))
    monitor = ok(http.get(f"{model}/monitor"))
    assert monitor["n_rows"] == 1
    assert 0 < monitor["error"] < 12  # the root of the binomial deviance of 45 out of 50
    exported = library.load(http.get(f"{model}/export", params={"tasks": True}).content)
    own = [row for row in CURES if row["task"] == 3] + more
    rows = {"3": own, "new": [{"x": 0.1, "n": 30, "y": 2, "w": 3}]}
    for task, given in rows.items():
        expected = exported.adapt(given, [row["y"] for row in given])
        found = ok(http.post(f"{model}/predict", json={"task": task, "x": QUERY, "level": 0.9}))
        assert_allclose(found["predictions"], expected.predict(QUERY))
        assert_allclose([found["lower"], found["upper"]], expected.interval(QUERY))
        assert_allclose(exported.predict(QUERY, task=task), found["predictions"])
        in_file = scored(http, model, [{"task": task} | row for row in QUERY])
        assert_allclose(in_file["prediction"], found["predictions"])
    coefficients = pl.read_csv(io.BytesIO(http.get(f"{model}/coefficients").content))
    assert coefficients.columns[2:-1] == ["intercept", "x", "se(intercept)", "se(x)"]

    bad = [{"x": 0, "n": n, "w": w} for n, w in [(5, ""), (-1, 1), (5, "inf"), ("", 1)]]
    errors = scored(http, model, bad)["error"].str.head(10).to_list()
    assert errors == [None, "column 'n'", "column 'w'", "column 'n'"]
    too_many = {"x": [{"x": 0, "n": 9}, {"x": 0, "n": 5}], "y": [7, 7]}
    assert "Row 2, column 'y'" in refused(http.post(f"{model}/adapt", json=too_many), 422)
    file = to_csv([{"task": "new", "x": 0, "n": 5, "y": 7}])
    assert "column 'y': successes" in refused(http.post(f"{model}/adapt/table", content=file), 422)

    assert "successes out of n" in http.get(f"{model}/report").text
    assert "Every row needs its n" in http.get(f"/ui/models/{name}/try?example=true").text
    fit(http, dataset["id"], name, method="flexible", include_stored_tasks=True)
    assert ok(http.get(model))["n_rows"] == len(CURES) + 3


@pytest.mark.parametrize(
    ("job", "message"),
    [
        ({"kind": "fit", "model": "m"}, "auto cannot use `trials`. Fit with `method=flexible`"),
        ({"kind": "evaluate", "methods": ["mom"]}, "mom cannot use `trials`"),
        (
            {"kind": "fit", "model": "m", "method": "flexible", "params": {"monotone": {"n": 1}}},
            "`monotone` names 'n'",
        ),
    ],
)
def test_a_job_that_would_ignore_something_is_refused_at_once(http, job, message):
    dataset = upload(http, CURES[:40], trials="n")["id"]
    assert message in refused(http.post("/v1/jobs", json=job | {"dataset": dataset}), 422)


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        ("-2,1", {"weight": "n"}, "Row 3, column 'n': it is"),
        ("inf,1", {"exposure": "n"}, "Row 3, column 'n'"),
        (",1", {"weight": "n", "missing": "keep"}, "Row 3, column 'n': it is empty"),
        ("many,1", {"weight": "n"}, "Row 3, column 'n'"),
        ("5,7", {"trials": "n"}, "Row 3, column 'y'"),
        ("0,7", {"exposure": "n"}, "Row 3, column 'y'"),
        ("5,1", {"weight": "n", "exposure": "n"}, "'n' is in both `weight` and `exposure`"),
        ("5,1", {"weight": "n", "features": "n"}, "'n' is in both `weight` and `features`"),
        ("5,1", {"trials": "n", "exposure": "x"}, "either an `exposure` or `trials`"),
    ],
)
def test_an_upload_names_the_row_and_the_column(http, cells, options, message):
    file = f"task,x,n,y\na,1,4,2\na,2,{cells}\n"
    assert message in refused(http.post("/v1/datasets", content=file, params=options), 422)


def test_the_command_line_takes_a_weight(http, name, fewfit, tmp_path):  # noqa: F811
    table("readings").drop("mean").write_csv(tmp_path / "readings.csv")
    fewfit(f"fit readings.csv --model {name} --weight n")
    found = scored(http, f"/v1/models/{name}", [{"x": 0, "n": 1}, {"x": 0, "n": 200}], level=0.9)
    light, heavy = found["upper"] - found["lower"]
    assert heavy < light / 2


def test_the_upload_form_takes_an_exposure(http):
    fields = {"chosen": "true", "task": "task", "target": "y", "remedy": "exposure=n"}
    page = http.post("/ui/preview", files={"file": ("a.csv", to_csv(CURES))}, data=fields).text
    assert "numbers: the exposure" in page
    assert (
        '<option value="n" selected>'
        in page.partition('id="exposure"')[2].partition("</select>")[0]
    )
