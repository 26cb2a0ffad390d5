"""Weights, exposures and trials, through `Pipeline`."""

import io
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import fewfit
from fewfit import InputError, Pipeline
from fewfit.carried import Carried
from fewfit.model.family import BINOMIAL
from fewfit.pipeline.table import TableOptions, prepare
from fewfit.tasks import ColumnRoles, Tasks

ROLES = {
    "readings": "weight",
    "claims": "exposure",
    "profit": "exposure",
    "cost": "exposure",
    "cures": "trials",
    "clicks": "trials",
}
QUERY = [{"x": -1.0, "n": 4}, {"x": 0.7, "n": 30}]


def table(kind, n_tasks=40, n_rows=8, seed=0):
    """`n` plays the role, and `mean` is the target's true mean."""
    rng = np.random.default_rng(seed)
    task, size = np.repeat(np.arange(n_tasks), n_rows), n_tasks * n_rows
    x, n = rng.normal(size=size), rng.choice([1.0, 5.0, 40.0, 200.0], size)
    eta = rng.normal(0, 0.5, n_tasks)[task] + x * rng.normal(0.4, 0.2, n_tasks)[task]
    chance, noise = special.expit(eta - 1), rng.normal(size=size)
    mean, y = {
        "readings": (eta, eta + 2 * noise / np.sqrt(n)),
        "claims": (n * np.exp(eta - 2), rng.poisson(n * np.exp(eta - 2))),
        "profit": (n * eta, n * eta + noise * np.sqrt(n)),
        "cost": (n * np.exp(eta), n * np.exp(eta) * rng.gamma(20, 0.05, size)),
        "cures": (n * chance, rng.binomial(n.astype(int), chance)),
        "clicks": (n * chance, rng.binomial(n.astype(int), rng.beta(9 * chance, 9 - 9 * chance))),
    }[kind]
    return pl.DataFrame({"task": task, "x": x, "n": n, "y": y.astype(float), "mean": mean})


def fit(rows, **options):
    return Pipeline.fit(rows, task="task", target="y", features=["x"], **options)


@cache
def fitted(kind, method="flexible"):
    return fit(table(kind), method=method, **{ROLES[kind]: "n"})


def tested(pipeline, kind):
    """Rows of new tasks that gave four others, with their predictions and bounds."""
    rows = table(kind, 150, 10, seed=1).with_columns(task=pl.col("task") + 1000)
    given, later = (
        rows.filter((pl.int_range(pl.len()) % 10 < 4) == side) for side in (True, False)
    )
    pipeline = pipeline.extend(given, given["y"], task=given["task"])
    lower, upper = pipeline.interval(later, task=later["task"])
    found = {"found": pipeline.predict(later, task=later["task"]), "lower": lower, "upper": upper}
    return later.with_columns(**found)


tested.__test__ = False


def error(rows):
    return np.sqrt(((rows["found"] - rows["mean"]) ** 2).mean())


@pytest.mark.parametrize("method", ["auto", "flexible"])
def test_a_row_of_weight_two_is_two_equal_rows(method):
    pipeline, a, b = fitted("readings", method), {"x": 1.0}, {"x": -0.5, "n": 3}
    once = pipeline.adapt([a | {"n": 2}, b], [2.0, -1.0])
    twice = pipeline.adapt([a, a | {"n": None}, b], [2.0, 2.0, -1.0])
    assert list(once.coefficients) == ["x"]
    assert_allclose(once.coefficients["x"], twice.coefficients["x"], rtol=1e-7)
    assert_allclose(once.predict(QUERY), twice.predict(QUERY), rtol=1e-7)
    assert abs(once.predict(QUERY) - pipeline.adapt([a, b], [2.0, -1.0]).predict(QUERY))[1] > 0.05


@pytest.mark.parametrize(
    ("kind", "link"), [("claims", "log"), ("profit", "identity"), ("cost", "log")]
)
def test_twice_the_exposure_gives_twice_the_prediction(kind, link):
    pipeline, rows = fitted(kind), table(kind, 1, 5, seed=2)
    assert (pipeline.model.family.link, pipeline.model.family.is_whole) == (link, kind == "claims")
    sizes = np.array([1, 2, 1e-3, 1e6, 0])
    for task in pipeline, pipeline.adapt(rows, rows["y"]):
        found = task.predict([{"x": 0.5, "n": size} for size in sizes])
        assert found[0] != 0
        assert_allclose(found, found[0] * sizes, rtol=1e-12)
        assert np.ravel(task.interval([{"x": 0.5, "n": 0}])).tolist() == [0, 0]


def test_k_out_of_n_is_n_yes_no_rows():
    """Without overdispersion, which would make a row's trials more alike than separate rows."""
    pipeline = fitted("cures")
    latent = pipeline.model.flexible
    assert latent.covariance.noise.variance < 0.02
    covariance = replace(latent.covariance, noise=replace(latent.covariance.noise, variance=0.0))
    model = replace(pipeline.model, flexible=replace(latent, covariance=covariance))
    pipeline = replace(pipeline, model=model)
    pooled = pipeline.adapt([{"x": 1, "n": 20}, {"x": -1, "n": 5}], [17, 1])
    rows = [{"x": 1, "n": 1}] * 20 + [{"x": -1, "n": 1}] * 5
    apart = pipeline.adapt(rows, [1] * 17 + [0] * 7 + [1])
    assert_allclose(pooled.predict(QUERY), apart.predict(QUERY), rtol=0.005)
    assert pooled.predict(QUERY)[1] > 1.3 * pipeline.predict(QUERY)[1]


@pytest.mark.parametrize(
    ("kind", "method"), [("readings", "auto"), *((kind, "flexible") for kind in ROLES)]
)
def test_intervals_hold_for_small_and_large_rows_alike(kind, method):
    rows = tested(fitted(kind, method), kind)
    inside = rows.group_by(pl.col("n") > 10).agg(pl.col("y").is_between("lower", "upper").mean())
    assert inside["y"].min() > 0.85
    assert inside["y"].min() < 0.96
    if ROLES[kind] == "trials":
        bounds = rows.select("lower", "upper").to_numpy()
        assert (bounds == bounds.round()).all()
        assert rows.select((pl.col("lower") >= 0) & (pl.col("upper") <= pl.col("n"))).min().item()


@pytest.mark.parametrize("method", ["auto", "meta_sp", "flexible"])
def test_weights_make_predictions_better(method):
    ignoring = fit(table("readings"), method=method)
    weighted = fitted("readings", method)
    assert error(tested(weighted, "readings")) < 0.75 * error(tested(ignoring, "readings"))


def test_a_weight_moves_the_interval_but_not_the_mean_under_a_log():
    rows = table("readings").with_columns(pl.col("n") * 1000, y=(pl.col("y") / 2).exp())
    pipeline = fit(rows, weight="n", method="flexible", params={"link": "log"})
    pipeline.save(file := io.BytesIO())
    query = [{"x": 0, "n": 1000}, {"x": 0, "n": 200_000}, {"x": 0}]
    assert_allclose(fewfit.load(file.getvalue()).predict(query), pipeline.predict(query[:1])[0])
    light, heavy, _ = np.ptp(pipeline.interval(query, task=0), axis=0)
    assert heavy < light / 2


def test_a_task_alone_gets_weighted_least_squares():
    rows = table("readings", 3)
    found = fit(rows, weight="n", method="lsq_pinv").model.coefficients
    for own, (_, task) in zip(found, rows.group_by("task", maintain_order=True), strict=True):
        assert_allclose(own[::-1], np.polyfit(task["x"], task["y"], 1, w=task["n"].sqrt()))


@pytest.mark.parametrize(("kind", "method"), [("readings", "auto"), ("claims", "flexible")])
def test_the_unit_of_a_weight_or_an_exposure_does_not_matter(kind, method):
    in_units = pl.col("n") * 1e4
    other = fit(table(kind).with_columns(in_units), method=method, **{ROLES[kind]: "n"})
    query = pl.DataFrame(QUERY)
    found = other.predict(query.with_columns(in_units), task=3)
    assert_allclose(found, fitted(kind, method).predict(query, task=3), rtol=0.02)


def test_weights_leave_validation_forward_in_time():
    rows = table("readings", 12, 20).with_columns(day=pl.int_range(pl.len()) % 20)
    options = TableOptions("task", "y", ["x"], time="day", weight="n")
    tasks = prepare(rows, options)[2]
    model = fewfit.fit(tasks)
    found = fewfit.diagnose(tasks, model)
    assert found.forward
    assert 0.85 < np.mean([line.coverage for line in found.held_out]) < 0.99
    refitted = fewfit.diagnose(tasks, replace(model, fold_priors=()))
    assert_allclose(found.held_out[-1].model, refitted.held_out[-1].model, rtol=0.1)


@pytest.mark.parametrize(
    ("kind", "method", "y"),
    [("readings", "auto", 1e6), ("claims", "flexible", 0), ("cures", "flexible", 0)],
)
def test_a_row_with_zero_teaches_nothing(kind, method, y):
    pipeline, rows = fitted(kind, method), table(kind, 1, 4, seed=2)
    more = pl.concat([rows[:1].with_columns(n=0.0, y=float(y)), rows])
    expected = pipeline.adapt(rows, rows["y"]).interval(QUERY)
    assert_allclose(pipeline.adapt(more, more["y"]).interval(QUERY), expected)
    both = pipeline.extend(pl.concat([more, more[:1]]), [*more["y"], y], task=["a"] * 5 + ["b"])
    found = both.interval(QUERY * 2, task=["a", "a", "b", "b"])
    assert_allclose(found, np.hstack([expected, pipeline.interval(QUERY)]))


def test_a_fit_leaves_out_rows_of_weight_zero():
    rows = table("readings")
    junk = rows[:2].with_columns(task=pl.Series([0, 99]), n=0.0, y=1e6)
    found = fit(pl.concat([rows, junk]), weight="n").model
    assert_allclose(found.coefficients[:-1], fitted("readings", "auto").model.coefficients)
    assert_allclose(found.coefficients[-1], found.mean)
    with pytest.raises(InputError, match="Every row's weight is zero"):
        fit(junk, weight="n")


def test_an_outlier_keeps_its_row_number_and_a_light_row_is_none():
    rows = [{"x": 0, "n": 0}] + [{"x": x / 9, "n": 40} for x in range(9)] + [{"x": 0, "n": 1e-4}]
    task = fitted("readings", "auto").adapt(rows, [0, 0, 0, 90] + [0] * 6 + [90]).task
    assert task.outliers == (3,)


def test_a_weight_may_be_absent_in_any_form_of_rows():
    pipeline = fitted("readings", "auto")
    expected = pipeline.interval([{"x": 1.0, "n": 1}])
    absent = [{"x": 1.0}], [[1.0]], [[1.0, None]], pd.DataFrame({"x": [1.0]})
    for rows in (*absent, pl.DataFrame({"x": [1.0], "n": [None]}), [{"x": 1.0, "n": 0}]):
        assert_allclose(pipeline.interval(rows), expected)
    assert np.ptp(pipeline.interval([[1.0, 100]])) < np.ptp(expected) / 2


@pytest.mark.parametrize(("kind", "method"), [("readings", "auto"), ("clicks", "flexible")])
def test_an_archive_gives_the_same_answers(kind, method):
    pipeline, file = fitted(kind, method), io.BytesIO()
    pipeline.save(file, tasks=True)
    loaded = fewfit.load(file.getvalue())
    assert_allclose(loaded.interval(QUERY, task=3), pipeline.interval(QUERY, task=3))
    assert loaded.model.to_arrays()["format"] == 3  # an older release would misread it


@pytest.mark.parametrize(
    ("kind", "n", "y", "message"),
    [
        ("readings", -1, 0, "Row 2, column 'n': it is -1, but a weight must be"),
        ("readings", np.nan, 0, "Row 2, column 'n'"),
        ("claims", np.inf, 0, "Row 2, column 'n'"),
        ("claims", None, 0, "Row 2, column 'n'"),
        ("claims", 0, 3, "Row 2, column 'y': it is 3 and 'n' is 0, but with an exposure of 0"),
        ("cures", 2.5, 0, "Row 2, column 'n': it is 2.5, but trials must be a whole number"),
        ("cures", 5, 7, "Row 2, column 'y': it is 7 and 'n' is 5, but successes must be"),
        ("cures", 5, 0.5, "Row 2, column 'y'"),
    ],
)
def test_a_bad_value_is_refused_by_its_row_and_column(kind, n, y, message):
    rows = [{"task": 1, "x": 0.0, "n": 1.0, "y": 0.0}, {"task": 0, "x": 1.0, "n": n, "y": y}]
    for given in rows, pl.DataFrame(rows):
        with pytest.raises(InputError, match=message):
            fit(given, method="flexible", missing="keep", **{ROLES[kind]: "n"})
        with pytest.raises(InputError, match=message):
            fitted(kind).adapt(given, [0.0, y])
        with pytest.raises(InputError, match=message):
            fitted(kind).extend(given, [0.0, y], task=[1, 0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exposure": "n"}, "auto cannot use `exposure`. Fit with `method=flexible`"),
        ({"trials": "n", "method": "meta_sp"}, "meta_sp cannot use `trials`"),
        ({"weight": "n", "trials": "n"}, "'n' is in both `trials` and `weight`"),
        ({"weight": "x"}, "'x' is in both `features` and `weight`"),
        ({"weight": "y"}, "'y' is in both `target` and `weight`"),
        ({"weight": "n", "log": ["n"]}, "'n' is in both `weight` and `log`"),
        ({"exposure": "mean", "trials": "n"}, "either an `exposure` or `trials`"),
        ({"trials": "n", "method": "flexible", "log": ["y"]}, "the target is binomial"),
        ({"exposure": "n", "method": "flexible", "params": {"family": "binary"}}, "A probability"),
    ],
)
def test_options_that_cannot_be_honoured_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        fit(table("cures"), **options)


def test_a_matrix_is_checked_too():
    roles = ColumnRoles(carried=Carried(("trials",)))
    with pytest.raises(InputError, match=r"y\[1\] is 3 and x\[1, 1\] is 2"):
        Tasks.from_rows([[0, 2], [0, 2]], [1, 3], [0, 0], roles)
    with pytest.raises(InputError, match="x lacks its last columns"):
        fitted("cures").model.adapt([[0.0]], [1.0])


def test_an_evaluation_takes_the_methods_that_can_use_an_exposure():
    tasks = prepare(table("claims", 20), TableOptions("task", "y", ["x"], exposure="n"))[2]
    cells = fewfit.evaluate(tasks, shots=[4], splits=1)
    assert {cell.method for cell in cells} == {"flexible"}
    for scores in (cells[-1], *cells.rivals):
        assert scores.rmse < 0.7 * tasks.y.std()
    with pytest.raises(InputError, match="auto cannot use `exposure`"):
        fewfit.evaluate(tasks, methods=["auto"])


@pytest.mark.parametrize("n", [1, 3, 20, 5000])
def test_the_quantiles_of_successes_are_those_of_the_mixture(n):
    eta, deviation, level = np.meshgrid([-5, -1, 0.3, 3], [0.01, 0.4, 1.5], [0.025, 0.5, 0.95])
    found = BINOMIAL.successes_quantile(eta, deviation, stats.norm.ppf(level), float(n))
    scores = stats.norm.ppf((np.arange(1000) + 0.5) / 1000)
    chances = special.expit(eta[..., None] + deviation[..., None] * scores)
    below, upto = (stats.binom.cdf(k[..., None], n, chances).mean(-1) for k in (found - 1, found))
    assert (below < level + 0.01).all()
    assert (upto > level - 0.01).all()


@pytest.mark.parametrize(
    ("mean", "advised"),
    [
        (lambda n: n, True),
        (lambda n: n**0.7, False),
        (lambda n: n**1.3, False),
        (lambda n: n + 30, False),
        (lambda n: np.minimum(n, 100), False),
    ],
)
def test_a_count_that_is_proportional_to_a_column_suggests_an_exposure(mean, advised):
    rows = table("claims", 60)
    expected = rows["mean"] / rows["n"] * mean(rows["n"].to_numpy())
    rows = rows.with_columns(y=np.random.default_rng(0).poisson(expected))
    encoder, _, tasks = prepare(rows, TableOptions("task", "y", ["x", "n"]))
    found = fewfit.diagnose(tasks, fewfit.fit(tasks, "mom", 1), names=encoder.columns)
    assert any("`exposure=n`" in notice.message for notice in found.warnings) == advised
