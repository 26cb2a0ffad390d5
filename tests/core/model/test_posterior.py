"""A task's posterior and its `Predictive`, against the dense formulas."""

from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fewfit
from fewfit import Rows
from fewfit.model import Term
from fewfit.model.family import BERNOULLI, FAMILIES, GAUSSIAN, LOG_GAUSSIAN, POISSON
from tests.core import hand_built


def dense(x, y, n, weight):
    """Given the first n rows: each term's mean, and the covariance of the other rows' targets."""
    parts, noise = hand_built.terms(x)
    total = sum(parts.values()) + np.diag(noise / weight)
    prior = hand_built.inputs(x)[:, -1]
    residual = (y[:n] - 1) / 2 - prior[:n]
    dual = np.linalg.solve(total[:n, :n], residual)
    means = {name: 2 * part[n:, :n] @ dual for name, part in parts.items()}
    left = total[n:, n:] - total[n:, :n] @ np.linalg.solve(total[:n, :n], total[:n, n:])
    scale = (8 - 2 + residual @ dual) / (8 + n)
    return means | {"mean": 1 + 2 * prior[n:]}, 4 * scale * left * (1.1 if n else 1.2) ** 2


@pytest.mark.parametrize("n", [0, 1, 7, 70])
def test_the_predictive_is_the_gaussian_conditional_with_a_student_scale(n):
    x, y = hand_built.rows(GAUSSIAN, n + 60)
    weight = np.random.default_rng(1).uniform(0.5, 3, len(y))
    everything = Rows(x, y, weight)
    task = hand_built.model().adapt(everything.take(slice(n)))
    found = task.predictive(everything.take(slice(n, None)))
    means, covariance = dense(x, y, n, weight)
    mean, deviation, dof = sum(means.values()), np.sqrt(covariance.diagonal()), 8 + n

    assert_allclose(found.mean, mean, atol=1e-7)
    assert_allclose(task.predict(x[n:]), mean, atol=1e-7)
    assert found.by_term.keys() == means.keys()
    for name, part in means.items():
        assert_allclose(found.by_term[name], part, atol=1e-7)
    assert_allclose(found.variance, deviation**2 * dof / (dof - 2), rtol=1e-6)
    for q in (0.1, 0.5, 0.95):
        assert_allclose(found.quantile(q) - mean, stats.t.ppf(q, dof) * deviation, 0.005, 1e-7)
    assert_allclose(found.interval(0.8), [found.quantile(0.1), found.quantile(0.9)])


def test_samples_have_the_joint_covariance():
    x, y = hand_built.rows(GAUSSIAN, 12)
    found = hand_built.model().adapt(x[:8], y[:8]).predictive(x[8:])
    draws, (means, covariance) = found.sample(200_000), dense(x, y, 8, 1.0)
    assert_allclose(draws.mean(axis=0), sum(means.values()), atol=0.02)
    assert_allclose(np.cov(draws.T), covariance * 16 / 14, rtol=0.03, atol=0.02)
    assert (found.sample(5, seed=3) == found.sample(5, seed=3)).all()


@pytest.mark.parametrize("family", [POISSON, BERNOULLI])
def test_samples_of_other_families_have_the_stated_mean_and_variance(family):
    x, y = hand_built.rows(family, 12)
    found = hand_built.model(family).adapt(x[:8], y[:8]).predictive(x[8:])
    draws = found.sample(200_000)
    assert family.valid(draws).all()
    assert_allclose(draws.mean(axis=0), found.mean, rtol=0.08)  # the stretch raises it a little
    assert_allclose(draws.var(axis=0), found.variance, rtol=0.1)


def test_standard_errors_are_the_deviations_of_the_coefficients_student_posterior():
    x, y = hand_built.rows(GAUSSIAN, 6)
    (parts, noise), a = hand_built.terms(x), hand_built.inputs(x)
    total = sum(parts.values()) + np.diag(noise)
    prior = hand_built.FACTOR @ hand_built.FACTOR.T + np.diag(hand_built.VARIANCES)
    left = prior - prior @ a.T @ np.linalg.solve(total, a @ prior)
    spread = np.column_stack([np.eye(3), hand_built.SLOPES])
    residual = (y - 1) / 2 - a[:, -1]
    scale = (8 - 2 + residual @ np.linalg.solve(total, residual)) / (8 + 6 - 2)
    expected = 2 * np.sqrt(scale * np.diag(spread @ left @ spread.T))
    assert_allclose(hand_built.model().adapt(x, y).standard_errors, expected, rtol=1e-7)


@pytest.mark.parametrize("n", [5, 200])
def test_a_row_of_weight_two_is_two_equal_rows(n):
    model, (x, y) = hand_built.model(others=()), hand_built.rows(GAUSSIAN, n)
    weighted = model.adapt(Rows(x, y, np.full(n, 2.0)))
    assert_allclose(weighted.coefficients, model.adapt([*x, *x], [*y, *y]).coefficients, 1e-7)


def test_successes_out_of_some_trials_are_as_many_yes_no_rows():
    model, x = hand_built.model(BERNOULLI, others=()), np.array([[0.3, 1.0], [-1.0, 0.5]])
    pooled = model.adapt(Rows(x, np.array([7.0, 2.0]), trials=np.array([20.0, 5.0])))
    single = model.adapt(x.repeat([20, 5], axis=0), np.repeat([1, 0, 1, 0], [7, 13, 2, 3]))
    assert_allclose(pooled.predict(x), single.predict(x), atol=0.003)
    asked = Rows(x, np.full(2, np.nan), trials=np.array([10.0, 3.0]))
    assert_allclose(pooled.predict(asked), [10, 3] * pooled.predict(x))


@pytest.mark.parametrize("family", [POISSON, LOG_GAUSSIAN])
def test_an_offset_multiplies_the_mean_under_a_log(family):
    x, y = hand_built.rows(family, 6)
    task = hand_built.model(family).adapt(x, y)
    assert_allclose(task.predict(Rows(x, y, offset=np.full(6, np.log(2)))), 2 * task.predict(x))


@pytest.mark.parametrize("family", FAMILIES, ids=repr)
def test_a_cap_on_the_prediction_does_not_narrow_the_interval(family):
    task = hand_built.model(family).adapt([], [])
    mean, lower, upper = task.predict_with_interval([[300.0, 0.0]], 0.9)
    assert lower < upper < np.inf
    assert lower <= mean <= upper


@dataclass(frozen=True, eq=False)
class Wave(Term):
    name = "wave"
    variance: float

    def covariance(self, a, b):
        return self.variance * np.cos(a[..., :, None, 1] - b[..., None, :, 1])

    def diagonal(self, a):
        return np.full(a.shape[:-1], self.variance)


def test_a_new_term_is_served_and_stored_with_no_other_code():
    x = np.column_stack([np.linspace(-6, 6, 40), np.zeros(40)])
    arrays = hand_built.model(others=[Wave(4.0)]).to_arrays()
    found = fewfit.Model.from_arrays(arrays).adapt(x, 4 * np.sin(x[:, 0])).predictive(x)
    assert_allclose(found.by_term["wave"], 4 * np.sin(x[:, 0]), atol=0.15)
    with pytest.raises(fewfit.InputError, match=r"'ripple'.*Upgrade"):
        fewfit.Model.from_arrays(arrays | {"flexible.terms": np.array("linear ripple noise")})
