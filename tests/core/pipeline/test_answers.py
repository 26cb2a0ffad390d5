"""Totals, quantiles, contributions and forecasts of models that are written down, not fitted."""

from dataclasses import replace
from statistics import NormalDist

import numpy as np
import pytest

import fewfit
from fewfit.features import Encoder, Feature
from fewfit.model import Family, draws
from fewfit.model.comovement import Comovement
from fewfit.model.family import GAUSSIAN, LOG_GAUSSIAN
from fewfit.pipeline import Target, forecast, totals
from fewfit.pipeline.future import fill_from_history
from fewfit.pipeline.known import TaskRows
from fewfit.validation.comovement import measure
from tests.core import hand_built

INDEPENDENT, Z = Comovement(0.0, 0.0, 0.0, 1e6), NormalDist().inv_cdf(0.95)
FAMILIES = [GAUSSIAN, LOG_GAUSSIAN, Family("log", "count"), Family("logit", "binary")]
EXPOSURE = Feature(name="days", type="numeric", role="exposure")


def built(family=GAUSSIAN, comovement=INDEPENDENT, n_tasks=3):
    """Its tasks have the times 0 to 5. Like a model of 0.2.0, it has no timeline or unknowns."""
    model, rows = hand_built.model(family, dof=1e6), {}
    model = replace(model, prior=replace(model.prior, comovement=comovement))
    for task in range(n_tasks):
        x, y = hand_built.rows(family, 6, seed=task)
        rows[f"t{task}"] = TaskRows(np.column_stack([np.arange(6.0), x[:, 1]]), y)
    features = [Feature(name=name, type="numeric") for name in ("t", "a")]
    return fewfit.Pipeline(
        Encoder(features, [], {}, time="t"), Target.of("y", []), model, None, rows
    )


def query(n):
    return np.column_stack([np.linspace(6, 8, n), np.cos(np.arange(n))])


def half_width(found):
    return (found.upper - found.lower) / 2


@pytest.mark.parametrize(("n_rows", "anchors"), [(8, 256), (60, 20)])
def test_a_total_has_the_variance_of_the_sum(n_rows, anchors, monkeypatch):
    monkeypatch.setattr(draws, "ANCHORS", anchors)
    pipeline, x = built(), query(n_rows)
    terms, noise = hand_built.terms(np.vstack([pipeline.task_rows["t0"].x, x]))
    k = sum(terms.values()) + np.diag(noise)
    posterior = k[6:, 6:] - k[6:, :6] @ np.linalg.solve(k[:6, :6], k[:6, 6:])
    total = pipeline.predict(x, task="t0", level=0.9, total=True).total
    assert half_width(total) == pytest.approx(Z * 2 * 1.1 * posterior.sum() ** 0.5, rel=0.05)


def test_tasks_share_the_measured_part_of_their_errors():
    ids, x = [f"t{task}" for task in range(30)], query(1).repeat(30, axis=0)
    for across in (0.0, 0.4):
        pipeline = built(comovement=Comovement(across, 0.1 * across, 0.0, 1e6), n_tasks=30)
        found = pipeline.predict(x, task=ids, level=0.9, total=True)
        own = half_width(found)
        expected = np.sqrt((1 - across) * own @ own + across * own.sum() ** 2)
        assert half_width(found.total) == pytest.approx(expected, rel=0.06)


def test_steps_share_at_least_the_measured_part_of_their_errors():
    found = built(comovement=Comovement(0, 0, 0.95, 1e6)).predict(
        query(8), task="t0", level=0.9, total=True
    )
    assert half_width(found.total) / half_width(found).sum() == pytest.approx(0.975, abs=0.04)


def test_the_measured_correlations_are_those_of_the_errors():
    rng, (origin, task, step) = np.random.default_rng(0), np.indices((300, 8, 4))
    shapes = {0.1: (300, 1, 1), 0.2: (300, 1, 4), 0.4: (300, 8, 1), 0.3: (300, 8, 4)}
    errors = 3 * sum(share**0.5 * rng.normal(size=shape) for share, shape in shapes.items())
    found = measure(*(part.ravel() for part in (errors, task, 0 * task, origin, origin + step)))
    assert found[:3] == pytest.approx((0.3, 0.1, 0.5), abs=0.04)


@pytest.mark.parametrize("family", FAMILIES, ids=str)
def test_every_family_gives_everything(family):
    pipeline, asked = built(family), {"level": 0.8, "quantiles": [0.1, 0.5, 0.9]}
    ids, x = ["t0", "t1"] * 5, query(10)
    found = pipeline.predict(x, task=ids, total=True, explain=True, **asked)
    np.testing.assert_allclose(found.predictions, pipeline.predict(x, task=ids))
    np.testing.assert_allclose([sum(r.values()) for r in found.contributions], found.predictions)
    assert list(found.contributions[0]) == ["typical", "task", "t", "a"]
    assert (np.diff(found.quantiles) >= 0).all()
    assert found.total.prediction == pytest.approx(found.predictions.sum())
    assert found.total.lower < found.total.prediction < found.total.upper
    assert found.total == pipeline.predict(x, task=ids, total=True, **asked).total
    assert pipeline.predict([], total=True, explain=True, **asked).total.upper == 0

    rows, whole = pipeline.forecast(3, **asked), pipeline.forecast(3, by=[], **asked)
    assert rows.time == [6, 7, 8] * 3
    assert whole.prediction == pytest.approx(rows.prediction.sum())


def test_contributions_of_an_additive_model_are_its_effects():
    pipeline = built()
    pipeline = replace(pipeline, model=hand_built.model(others=()))
    parts = pipeline.predict([[1.0, 2.0]], explain=True).contributions[0]
    typical, t, a = 2 * hand_built.SLOPES * [1, 1, 2]
    assert parts == pytest.approx({"typical": 1 + typical, "task": 0, "t": t, "a": a})


def test_unknown_features_widen_a_forecast_and_given_ones_move_it():
    pipeline, asked = built(), {"tasks": ["t1"], "level": 0.9}
    known = pipeline.forecast(1, future=[{"time": 6, "a": 0.2}], **asked)
    assert known.prediction == pytest.approx(pipeline.predict([[6, 0.2]], task="t1"))
    assert half_width(pipeline.forecast(1, **asked)) > 1.02 * half_width(known)


def test_totals_do_not_depend_on_batches_or_on_the_order_of_tasks(monkeypatch):
    pipeline, asked = built(comovement=Comovement()), {"by": ["time"], "level": 0.9}
    whole = pipeline.forecast(2, **asked)
    monkeypatch.setattr(forecast, "BATCH_CELLS", 1)
    parts = pipeline.forecast(2, tasks=["t2", "t0", "t1"], **asked)
    np.testing.assert_allclose([parts.lower, parts.upper], [whole.lower, whole.upper])


def test_only_totals_of_several_tasks_count_towards_the_limit(monkeypatch):
    monkeypatch.setattr(totals, "MAX_TOTALS", 2)
    monkeypatch.setattr(forecast, "BATCH_CELLS", 1)
    assert len(built().forecast(3, by=["task"], level=0.9)) == 3
    with pytest.raises(fewfit.InputError, match="more than 2 totals"):
        built().forecast(3, by=["time"], level=0.9)


@pytest.fixture(scope="module")
def logged():
    """A linear model of a logged target, whose tasks share a shock in each month."""
    rng, (task, month) = np.random.default_rng(0), np.indices((24, 30)).reshape(2, -1)
    price, level, shock = rng.normal(size=720), rng.normal(size=24), rng.normal(size=30)
    y = np.exp(3 + level[task] - 0.3 * price + 0.1 * (shock[month] + rng.normal(size=720)))
    names, cells = ("task", "month", "price", "size", "y"), (task, month, price, task % 3, y)
    rows = [dict(zip(names, row, strict=True)) for row in np.transpose(cells).tolist()]
    return fewfit.Pipeline.fit(rows, task="task", target="y", time="month", log=["y"])


def test_a_fit_measures_and_stores_what_tasks_share(logged):
    found = fewfit.Model.from_arrays(logged.model.to_arrays()).prior.comovement
    assert 0.4 < found.across < 0.8  # the shocks are half, and the trend's error is shared too
    assert found.lasting < found.across - 0.2


def test_a_summary_warns_of_errors_that_tasks_share(logged, stores):
    assert "Tasks err together" in logged.summary().notes[0]
    assert not stores.summary().notes


def test_a_logged_target_is_explained_and_summed_in_its_own_units(logged):
    rows = [{"month": 30, "price": price, "size": 1} for price in (-1, 0, 1)]
    found = logged.predict(rows, task="1", quantiles=[0.5], total=True, explain=True)
    np.testing.assert_allclose(found.quantiles[:, 0], found.predictions)
    assert found.total.quantiles[0] == pytest.approx(found.predictions.sum(), rel=0.02)
    low, _, high = found.contributions
    assert low["price"] - high["price"] == pytest.approx(
        -np.diff(found.predictions).sum(), rel=0.05
    )
    assert low["task"] == pytest.approx(high["task"])


def test_a_feature_that_is_constant_in_each_task_is_known(logged):
    found = logged.forecast(
        1, future=[{"month": 30, "price": 0}], by=["task", "time", "size"], level=0.9
    )
    rows = [{"month": 30, "price": 0, "size": size} for size in found.group["size"]]
    assert found.group["size"] == [task % 3 for task in range(24)]
    np.testing.assert_allclose(found.upper, logged.interval(rows, task=found.task)[1], rtol=1e-12)


def test_a_quantile_very_near_to_zero_is_answered():
    low, high = built().predict(query(1), quantiles=[1e-20, 1e-3]).quantiles[0]
    assert -np.inf < low < high


def test_the_bounds_of_a_total_of_rare_counts_are_whole():
    found = built(Family("log", "count")).predict([[0, 5.0]] * 2, level=0.05, total=True).total
    assert found.lower < found.prediction < found.upper == round(found.upper)


def test_lone_rows_keep_the_errors_that_they_share_through_a_group():
    rng = np.random.default_rng(0)
    shared, comovement = rng.normal(size=(1, 2_000)), Comovement(0.0, 0.0, 0.8, 1e6)
    first, second = (comovement.reordered(shared, np.zeros(1), rng) for _ in range(2))
    assert np.corrcoef(first, second)[0, 1] > 0.99


@pytest.fixture(scope="module")
def stores():
    """Regions differ by 10. Store 15 moves from region 3 to 0, and store 14 moves every week."""
    rng, (task, week) = np.random.default_rng(0), np.indices((16, 24)).reshape(2, -1)
    region = np.select([(task == 15) & (week >= 18), task == 14], [0, week % 4], task % 4)
    weight = 100.0 * ((task > 0) | (week < 23))
    y = 10 * region + rng.normal(size=len(task))
    names, cells = ("task", "week", "region", "w", "y"), (task, week, region, weight, y)
    rows = [dict(zip(names, row, strict=True)) for row in np.transpose(cells).tolist()]
    roles = {"time": "week", "groups": ["region"], "weight": "w"}
    return fewfit.Pipeline.fit(rows, task="task", target="y", **roles)


def test_a_forecast_keeps_the_level_of_a_task_that_seldom_moves(stores):
    found = stores.forecast(1, tasks=[0, 3, 15, 14], level=0.9)
    np.testing.assert_allclose(found.prediction[:3], [0, 30, 0], atol=1)
    assert half_width(found)[3] > 10


def test_a_forecast_keeps_a_tasks_latest_weight_that_is_not_zero(stores):
    known = [{"week": 24, "region": 0}]
    found = stores.forecast(1, tasks=[0], future=known, level=0.9)
    expected = stores.interval([known[0] | {"w": 100}], task="0")
    np.testing.assert_allclose([found.lower, found.upper], expected)


def test_a_fit_with_weights_measures_what_tasks_share():
    rng, (task, week) = np.random.default_rng(0), np.indices((16, 24)).reshape(2, -1)
    weight = rng.uniform(50, 100, len(task))
    y = task + rng.normal(size=24)[week] + rng.normal(size=len(task)) / np.sqrt(weight)
    cells = np.transpose([task, week, weight, y]).tolist()
    rows = [dict(zip(("task", "week", "w", "y"), row, strict=True)) for row in cells]
    found = fewfit.Pipeline.fit(rows, task="task", target="y", time="week", weight="w")
    assert found.model.prior.comovement.across > 0.7


def test_a_large_total_under_a_log_is_centred_on_its_prediction():
    found = built(LOG_GAUSSIAN, n_tasks=30).forecast(1, by=[], quantiles=np.arange(0.5, 100) / 100)
    assert found.quantiles.mean() == pytest.approx(found.prediction[0], rel=0.015)


def test_later_steps_keep_a_tasks_latest_exposure(stores):
    encoder = replace(stores.encoder, features=[*stores.encoder.features[:-1], EXPOSURE])
    steps, history = np.array([[24.0, 0, np.nan], [25, 0, 7]]), np.array([[0.0, 0, 3], [1, 0, 5]])
    fill_from_history(encoder, stores.model.unknowns, steps, history)
    assert steps[:, -1].tolist() == [5, 7]
