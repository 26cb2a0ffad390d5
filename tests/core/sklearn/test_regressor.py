import pickle
import subprocess
import sys
from datetime import date, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    parametrize_with_checks,
)

import fewfit
from fewfit.sklearn import FewShotRegressor
from tests.core.pipeline import test_carried

QUICK = {"method": "meta_sp_ml", "rank": 2}


def make_sales(n_shops=30, days=10):
    """Shops differ in level by 10. All sell 3 less for each unit of price, and 4 more if sunny."""
    rng = np.random.default_rng(0)
    n, shops = n_shops * days, np.tile(np.arange(n_shops), days)
    price, sunny = rng.uniform(1, 3, n), rng.random(n) < 0.5
    sales = rng.normal(50, 10, n_shops)[shops] - 3 * price + 4 * sunny + rng.normal(0, 0.3, n)
    columns = {
        "price": price,
        "shop": [f"s{shop}" for shop in shops],
        "sky": np.where(sunny, "sunny", "grey").tolist(),
        "stock": [None if gap else 5.0 + i % 3 for i, gap in enumerate(rng.random(n) < 0.1)],
        "day": [date(2024, 1, 1) + timedelta(i // n_shops) for i in range(n)],
    }
    return columns, sales


COLUMNS, SALES = make_sales()
X = pd.DataFrame(COLUMNS).astype({"day": "datetime64[ns]"}).set_axis(np.arange(len(SALES))[::-1])


@pytest.fixture(scope="module")
def fitted():
    return FewShotRegressor("shop", **QUICK).fit(X, SALES)


# The checks fill the task's column with random numbers, so each row is a task of its own.
@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks(
    [FewShotRegressor(method="meta_sp_ml", rank=1)],
    expected_failed_checks=lambda _: {
        "check_sample_weight_equivalence_on_dense_data": "repeated rows would imply no noise"
    },
)
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_sample_weight_is_the_pipelines_weight():
    rows = test_carried.table("readings").to_pandas()
    X, y, weights = rows[["task", "x"]], rows["y"], rows["n"]  # noqa: N806
    regressor = FewShotRegressor("task").fit(X, y, sample_weight=weights)
    pipeline = test_carried.fitted("readings", "auto")
    np.testing.assert_allclose(regressor.predict(X), pipeline.predict(rows, task=rows["task"]))
    regressor.partial_fit(X[:1], [9.0], sample_weight=[1e6])
    assert regressor.predict(X[:1]) == pytest.approx(9.0, abs=0.05)
    with pytest.raises(fewfit.InputError, match="had no `sample_weight`"):
        FewShotRegressor("task", **QUICK).fit(X, y).partial_fit(X, y, sample_weight=weights)


@pytest.mark.filterwarnings("ignore:Every task has one row")
def test_scikit_learns_check_of_column_names():
    check_dataframe_column_names_consistency("FewShotRegressor", FewShotRegressor(**QUICK))


def test_cross_validation_scores_known_tasks_well_and_new_ones_as_the_population():
    model = FewShotRegressor("shop", **QUICK)
    assert cross_val_score(model, X, SALES, cv=KFold(3, shuffle=True, random_state=0)).min() > 0.98
    assert cross_val_score(model, X, SALES, groups=X.shop, cv=GroupKFold(3)).max() < 0.3


def test_a_grid_search_in_a_pipeline_prefers_the_method_that_learns():
    steps = make_pipeline(FunctionTransformer(), FewShotRegressor("shop", rank=1))
    grid = {"fewshotregressor__method": ["random_b", "meta_sp_ml"]}
    search = GridSearchCV(steps, grid, cv=2, error_score="raise").fit(X.drop(columns="day"), SALES)
    assert search.best_params_ == {"fewshotregressor__method": "meta_sp_ml"}
    assert search.best_score_ > 0.98


def test_a_known_task_is_adapted_to_its_rows_and_any_other_is_the_population(fitted):
    own, pipeline = (X.shop == "s3").to_numpy(), fitted.pipeline_
    query = X.head(3).assign(shop=["s3", "new", None])
    adapted = pipeline.adapt(X[own], SALES[own])
    expected = [adapted.predict(query)[0], *pipeline.predict(query)[1:]]
    assert fitted.predict(query) == pytest.approx(expected)
    lower, upper = adapted.interval(query, 0.8)
    assert fitted.predict_interval(query, 0.8)[0] == pytest.approx([lower[0], upper[0]])


def test_partial_fit_adds_rows_to_old_and_new_tasks_without_a_refit(fitted):
    model, rows = pickle.loads(pickle.dumps(fitted)), X.head(4).assign(shop=["new", "s3"] * 2)
    shared, y = model.pipeline_.model, np.array([80.0, 50, 81, 51])
    model.partial_fit(rows[:2], y[:2]).partial_fit(rows[2:], y[2:])
    assert model.pipeline_.model is shared
    own, adapt = (X.shop == "s3").to_numpy(), fitted.pipeline_.adapt
    new = adapt(rows[::2], y[::2])
    old = adapt(pd.concat([X[own], rows[1::2]]), np.r_[SALES[own], y[1::2]])
    assert model.predict(rows[:2]) == pytest.approx([new.predict(rows)[0], old.predict(rows)[1]])


@pytest.mark.parametrize(
    ("table", "task"),
    [
        (pl.DataFrame(COLUMNS), "Shop"),
        (X.to_numpy(), 1),
        (list(zip(*COLUMNS.values(), strict=True)), -4),
        (X.astype({"shop": "category", "stock": "Float64"}), ["shop"]),
        (X.set_axis(range(5), axis=1), 1),
    ],
    ids=["polars", "array", "tuples", "pandas's own types", "numbered columns"],
)
def test_every_kind_of_table_gives_the_same_predictions(fitted, table, task):
    model = clone(fitted).set_params(task=task).fit(table, SALES)
    assert model.predict(table) == pytest.approx(fitted.predict(X))
    assert [f.type for f in model.pipeline_.encoder.features].count("categorical") == 1


def test_several_columns_name_a_task_and_the_target_is_logged_by_its_name():
    table = X[["price", "shop", "sky"]].assign(y=1.0 + np.arange(len(X)) % 3)
    model = FewShotRegressor(["shop", "sky"], log=["sales", 0], **QUICK)
    pipeline = model.fit(table, pd.Series(SALES, name="sales")).pipeline_
    assert pipeline.to_saved()[0]["log"] == ["sales", "price"]
    assert model.predict(table[:1]) == pipeline.predict(table[:1], task=f"s0/{table.sky.iloc[0]}")


def test_rows_without_a_task_are_left_out_with_a_warning(fitted):
    table = pd.concat([X.head(2).assign(shop=None), X])
    with pytest.warns(UserWarning, match="empty in 2 rows of 302"):
        model = clone(fitted).fit(table, np.r_[1e6, 1e6, SALES])
    assert model.predict(X) == pytest.approx(fitted.predict(X))
    with pytest.raises(fewfit.InputError, match="empty in 2 rows"):
        model.set_params(missing="error").fit(table, np.r_[1e6, 1e6, SALES])


@pytest.mark.parametrize("task", ["store", 5, 0.5])
def test_a_task_column_that_is_not_there_is_refused_with_those_that_are(task):
    with pytest.raises(fewfit.InputError, match=r"0 to 4, or one of 'price', 'shop'"):
        FewShotRegressor(task).fit(X, SALES)


def test_without_scikit_learn_the_error_names_the_extra():
    program = "import sys; sys.modules['sklearn'] = None; import fewfit; fewfit.sklearn"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "Install fewfit[sklearn]." in done.stderr.splitlines()[-1]
