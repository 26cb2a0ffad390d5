"""`monotone` holds within any task, whatever its rows."""

import io
from functools import cache

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import fewfit
from fewfit import InputError, Pipeline

SIGNS = {"price": -1, "ads": 1}
PRICES = np.concatenate([[-50.0, 0.0], np.geomspace(0.05, 500, 150)])


def table(n_tasks=50, n_rows=12, seed=0):
    """Sales fall with the price on the whole. But they have a bump, and in some tasks they rise."""
    rng = np.random.default_rng(seed)
    task, size = np.repeat(np.arange(n_tasks), n_rows), n_tasks * n_rows
    price, (ads, other) = rng.lognormal(1, 0.6, size), rng.normal(size=(2, size))
    level, slope = rng.normal([[2.0], [-0.7]], 0.5, (2, n_tasks))[:, task]
    eta = level + slope * np.log(price) + 0.8 * (abs(price - 4) < 0.7) + 0.3 * np.sin(2 * ads)
    eta += 0.7 * (other > 0) * np.sign(price - 3) + rng.normal(0, 0.1 + 0.1 * np.abs(ads))
    columns = {"task": task, "price": price, "ads": ads, "other": other}
    return pl.DataFrame(columns | {"y": rng.poisson(np.exp(eta)) + 0.0})


def fit(rows, **params):
    return Pipeline.fit(rows, task="task", target="y", method="flexible", params=params)


@cache
def fitted(family, link):
    rows = table()
    if family == "binary":
        rows = rows.with_columns(y=(pl.col("y") > 3).cast(float))
    return fit(rows, family=family, link=link, monotone=SIGNS)


def worst_step(task, rng):
    """The largest move the wrong way, as either column runs through its range and beyond."""
    base, worst = {"price": rng.lognormal(1, 1), "ads": rng.normal(), "other": rng.normal()}, 0.0
    for name, values in ("price", PRICES), ("ads", np.linspace(-12, 12, 150)):
        found = task.predict(pl.DataFrame(base | {name: values}))
        worst = max(worst, np.max(-SIGNS[name] * np.diff(found) / (1 + np.abs(found[1:]))))
    return worst


@pytest.mark.parametrize(
    ("family", "link"),
    [("count", "auto"), ("binary", "auto"), *(("number", k) for k in ("identity", "sqrt", "log"))],
)
def test_no_rows_can_turn_an_effect_round(family, link):
    pipeline, rng = fitted(family, link), np.random.default_rng(0)
    for seed, n_rows in enumerate([0, 1, 2, 3, 6, 15, 40, 150] * 3):
        rows = table(1, n_rows, seed)
        rising = (rows["price"] ** 2 / rows["ads"].exp()).round().to_numpy()
        y = [rising, rng.integers(0, 300, n_rows), rows["y"].to_numpy()][seed // 8]
        task = pipeline.adapt(rows, (y > 9 if family == "binary" else y).astype(float))
        assert worst_step(task, rng) < 1e-10
        assert task.coefficients["price"] <= 0 <= task.coefficients["ads"]


def test_later_times_and_gaps_cannot_either():
    rows = table(20, 15).with_columns(week=pl.int_range(pl.len()) % 15)
    options = {"method": "flexible", "params": {"monotone": SIGNS, "family": "count"}}
    pipeline = Pipeline.fit(rows, task="task", target="y", time="week", missing="keep", **options)
    task = pipeline.adapt(rows[:15], (rows["price"][:15] ** 2).round())
    for week, other in (3, 0.5), (17, 0.5), (17, None):
        query = [{"price": price, "ads": 0, "other": other, "week": week} for price in PRICES]
        found = task.predict(query)
        assert (np.diff(found) < 1e-10 * found[1:]).all()


def test_without_it_the_same_table_is_not_monotone():
    assert worst_step(fit(table(), family="count"), np.random.default_rng(0)) > 0.01


def test_a_task_keeps_its_own_slope_and_its_level():
    pipeline = fitted("count", "auto")
    rows = table(1, 30).with_columns(other=-1.0)
    query = [{"price": price, "ads": 0.0, "other": -1.0} for price in (1.5, 6.0)]
    targets = [np.round(20 * (rows["price"] / 3) ** power) for power in (-1.5, 1.0)]
    steep, rising = (pipeline.adapt(rows, y) for y in targets)
    assert np.divide(*steep.predict(query)) > 3
    assert np.divide(*rising.predict(query)) < 1.5
    assert_allclose(rising.predict(rows).mean(), targets[1].mean(), rtol=0.3)


def test_many_tasks_at_once_and_an_archive_give_the_same_answers():
    pipeline, rows, file = fitted("count", "auto"), table(), io.BytesIO()
    pipeline.save(file, tasks=True)
    found = fewfit.load(file.getvalue()).predict(rows, task=rows["task"])
    own = rows.partition_by("task")
    assert_allclose(found, np.concatenate([pipeline.adapt(t, t["y"]).predict(t) for t in own]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"params": {"monotone": {"cost": 1}}}, "names 'cost'.*'price', 'ads', 'other'"),
        ({"params": {"monotone": {"price": 2}}}, "monotone.price"),
        ({"params": {"monotone": {"ads": 1}}, "time": "ads"}, "other than dates and the time"),
        ({"params": {"monotone": SIGNS}, "method": "auto"}, "Fit with `method=flexible`"),
    ],
)
def test_what_cannot_be_monotone_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        Pipeline.fit(table(), task="task", target="y", **{"method": "flexible"} | options)
