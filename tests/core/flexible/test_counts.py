"""Counts as shops have them: lumpy, huge, rare, all zero, or with a return."""

import pickle
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import fewfit
from fewfit.flexible import families
from fewfit.flexible.method import FlexibleParams
from fewfit.model.family import FAMILIES, MAX_LUMP, POISSON, NegativeBinomial
from fewfit.model.predictive import Predictive, TargetTransform
from tests.core import hand_built
from tests.core.flexible_tables import rmse

RATES = np.append(np.zeros(3), np.linspace(0.05, 0.4, 17))
ORDER, WEEKS = 24, 30


def weekly(y):
    """Tasks from the targets (T, n), whose only feature is the time."""
    task, week = np.indices(y.shape).reshape(2, -1)
    return fewfit.Tasks.from_rows(week[:, None], y.ravel(), task, fewfit.ColumnRoles(time=0))


def codes(warned):
    return [warning.code for warning in warned.warnings]


@cache
def lumpy(family, seed):
    rng, shape = np.random.default_rng(seed), (len(RATES), WEEKS)
    y = (rng.random(shape) < RATES[:, None]) * rng.poisson(ORDER, shape)
    return y, fewfit.fit(weekly(y), "flexible", params={"family": family})


def test_lumpy_demand_is_forecast_about_as_well_as_by_each_items_mean():
    ratios, weeks = [], np.arange(WEEKS)[:, None]
    for seed, family in enumerate(["count", "auto", "count"]):
        y, model = lumpy(family, seed)
        found = np.array([model.adapt(weeks, own).predict([[WEEKS]])[0] for own in y])
        assert (model.family.kind, model.family.is_lumpy) == ("count", True)
        assert found[:3].max() < 0.25 * y.mean()
        ratios.append(rmse(found - ORDER * RATES) / rmse(y.mean(axis=1) - ORDER * RATES))
    assert np.median(ratios) < 1.1  # one table may show a trend by chance


def test_a_dispersion_is_stored_and_pickled():
    model = lumpy("count", 0)[1]
    for copy in fewfit.Model.from_arrays(model.to_arrays()), pickle.loads(pickle.dumps(model)):
        assert copy.family == model.family


def test_lumpy_samples_have_the_familys_mean_and_variance():
    draws = NegativeBinomial(dispersion=6.0).sample(np.ones(200_000), np.random.default_rng(0))
    assert_allclose([draws.mean(), draws.var()], [np.e, 6 * np.e], rtol=0.03)


def forecast(family, means, deviation):
    deviation, transform = (
        np.full(len(means), deviation),
        TargetTransform(family, 0, 1, highest=1e9),
    )
    return Predictive(transform, np.log(means), deviation**2, deviation, 1e6, 1.0)


@pytest.mark.parametrize("deviation", [0.1, 0.8])
@pytest.mark.parametrize("dispersion", [1.0, 1.5, 7.0, 300.0])
def test_a_counts_quantiles_hold(dispersion, deviation):
    family, means = fewfit.model.Family("log", "count", dispersion), np.geomspace(0.005, 5e4, 60)
    rates = means[:, None] * np.exp(deviation * stats.norm.ppf((np.arange(500) + 0.5) / 500))
    exact = stats.poisson(rates)
    if family.is_lumpy:
        exact = stats.nbinom(rates / (dispersion - 1), 1 / dispersion)
    for q in 0.1, 0.5, 0.95:
        found = forecast(family, means, deviation).quantile(q)[:, None]
        slack = dispersion // MAX_LUMP  # huge orders are counted in larger units
        assert (exact.cdf(found + slack).mean(axis=1) > q - 0.02).all()
        assert (exact.cdf(found - slack - 1).mean(axis=1) < q + 0.02).all()


@pytest.mark.parametrize("level", [0.05, 0.5, 0.9])
@pytest.mark.parametrize("family", [own for own in FAMILIES if own.kind == "count"], ids=repr)
def test_the_bounds_of_rare_counts_are_whole_and_hold_the_prediction(family, level):
    found = forecast(family, np.geomspace(0.001, 20, 50), 0.5)
    lower, upper = bounds = found.interval(level)
    assert_array_equal(bounds, np.round(bounds))
    assert ((lower <= found.mean) & (found.mean <= upper)).all()


def test_a_return_leaves_counts_as_counts_and_is_named():
    rng = np.random.default_rng(0)
    y = rng.poisson(np.exp(rng.normal(0.5, 1, (12, 1))), (12, 20))
    y[4, 6] = -2
    model = fewfit.fit(weekly(y), "flexible")
    assert model.family.kind == "count"
    assert codes(model) == ["negative_counts"]
    assert "-2 in row 7 of task '4'" in model.warnings[0].message
    assert model.adapt(np.arange(20)[:, None], y[4]).interval([[20]])[0] >= 0


def test_whole_numbers_that_are_often_negative_are_no_counts():
    y = np.arange(-10.0, 90)
    assert [family.link for family in families.to_try(y, FlexibleParams())] == ["identity"]
    with pytest.raises(fewfit.InputError, match="0 or more"):
        families.to_try(y, FlexibleParams(family="count"))


def test_a_zero_among_counts_near_a_million_can_be_trained_on():
    rng = np.random.default_rng(0)
    y = rng.poisson(1e6 * rng.lognormal(0, 0.3, (8, 1)), (8, 12))
    y[:2, -1] = 0
    model = fewfit.fit(weekly(y), "flexible", params={"family": "count"})
    x = np.arange(12)[:, None]
    assert_allclose(model.adapt(x, y[5]).predict([[12]]), y[5].mean(), rtol=0.01)
    mean, lower, upper = model.adapt(x, y[0]).predict_with_interval([[12]], 0.9)
    assert 0 < lower < mean < y[0, 0]
    assert upper > 1.1 * lower  # without the zero, they are under 1% apart


@pytest.mark.parametrize(
    ("method", "n_ones", "target"), [("flexible", 0, 5), ("auto", 0, 5), ("flexible", 1, 1)]
)
def test_a_task_that_a_model_of_zeros_cannot_follow_is_warned_of(method, n_ones, target):
    y, x = np.zeros((12, 20)), np.arange(10)[:, None]
    y[:n_ones, 3] = 1
    model = fewfit.fit(weekly(y), method)
    assert codes(model.adapt(x, [target] * 10)) == ["unlike_training"]
    assert codes(model.adapt(x, [0] * 10)) == []


def test_a_far_task_that_is_followed_is_not_warned_of():
    task = hand_built.model(POISSON).adapt(np.zeros((20, 2)), [400] * 20)
    assert codes(task) == []
