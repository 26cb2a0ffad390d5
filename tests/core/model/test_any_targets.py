"""No finite targets make a flexible model's task fail, overflow or answer with a non-number."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

from fewfit.model.conditioning import EXACT_ROWS
from fewfit.model.family import FAMILIES, POISSON
from fewfit.model.propagation import Cavity, Likelihood
from fewfit.model.terms import JITTER, Covariance, Linear, Noise
from fewfit.tasks import Rows
from tests.core import hand_built

LARGEST = np.finfo(float).max
SIZES = [5e-324, 1e-9, 1, 30, 1e3, 1e6, 1e9, 1e12, 1e15, 1e18, 1e50, 1e154, 1e300, LARGEST]


def quiet(family, level):
    """A model as a fit to exact counts near exp(level) gives it: with hardly any noise."""
    model = hand_built.model(family, others=())
    latent = model.flexible
    mean = replace(latent.mean, additive=latent.mean.additive * 0.01 + [[level], [0], [0], [0]])
    linear = Linear(np.empty((4, 0)), np.array([0.1, 1e-8, 1e-8, 0]))
    covariance = Covariance(linear, (), Noise(1e-8 * family.has_noise, floor=JITTER))
    transform = replace(latent.transform, highest=float(np.exp(level)))
    return replace(
        model, flexible=replace(latent, mean=mean, covariance=covariance, transform=transform)
    )


def wild_targets(family, n, rng):
    """A mixture of zeros and up to three sizes, some of them negative."""
    if family.bounds_probability:
        return 1.0 * (rng.random(n) < rng.choice([0, 0.02, 0.5, 1]))
    sizes = np.append(rng.choice(SIZES, 3) * rng.choice([1, 1, 1, -1], 3), 0)
    y = rng.choice(sizes, n, p=rng.dirichlet([0.5] * 4))
    return y * rng.uniform(0.99, 1, n) if rng.random() < 0.5 else y


def assert_sound(found):
    lower, upper = found.interval(0.99)
    assert np.isfinite([found.mean, lower, upper, found.quantile(0.1), found.quantile(0.5)]).all()
    assert (lower <= upper).all()


@pytest.mark.parametrize("family", FAMILIES, ids=repr)
def test_any_finite_targets_give_finite_answers(family):
    rng = np.random.default_rng(0)
    for model in hand_built.model(family), quiet(family, 0.0), quiet(family, 14.0):
        for n in 1, 2, 3, 5, 12, 30, EXACT_ROWS + 40:
            count = 2 if n > EXACT_ROWS else 6
            x = rng.uniform(-2, 2, (count, n, 2)).round(rng.choice([0, 9]))  # rows may repeat
            y = np.array([wild_targets(family, n, rng) for _ in range(count)])
            query = rng.uniform(-3, 3, (count, 2))

            batch = model.adapt_many(Rows(x.reshape(-1, 2), y.ravel()), [n] * count)
            assert_sound(batch.predictive(query, np.arange(count)))
            task = model.adapt(x[0], y[0]).extend(x[1], y[1])
            assert_sound(task.predictive(query))
            assert np.isfinite([*task.predict(query), *task.standard_errors, task.intercept]).all()


@pytest.mark.parametrize("n", [10, 2 * EXACT_ROWS])
@pytest.mark.parametrize("size", [1e6, 1e9, 1e13])
def test_a_zero_among_huge_counts_lowers_the_level_as_it_lowers_their_mean(size, n):
    x, y = np.zeros((n, 2)), np.append(np.full(n - 1, size), 0)
    model = quiet(POISSON, np.log(size))
    noiseless = replace(model.flexible.covariance, noise=Noise(0.0), jitter=1e-3 / size)
    model = replace(model, flexible=replace(model.flexible, covariance=noiseless))
    assert_allclose(model.adapt(x, y).predict(x[:1]), y.mean(), rtol=0.01)


def test_a_huge_count_stands_for_its_log_with_the_variance_of_its_inverse():
    y = np.array([1e9, 1e13, 1e15])
    sites, _ = Likelihood(POISSON, y).matched_sites(Cavity(np.log(y) + 0.3, np.ones(3)))
    assert_allclose(sites, [np.log(y), 1 / y], rtol=1e-4)


def test_a_zero_far_below_its_forecast_gets_the_site_at_its_mode():
    sites, _ = Likelihood(POISSON, np.zeros(1)).matched_sites(Cavity(*np.array([[300.0], [0.01]])))
    mode = brentq(lambda eta: np.exp(eta) + (eta - 300) / 0.01, 0, 20)
    assert_allclose(np.ravel(sites), [mode - 1, np.exp(-mode)], rtol=0.01)
