import numpy as np
import pytest
from numpy.testing import assert_allclose

import fewfit
from fewfit.linear.blending import Recipe, choose_recipe
from fewfit.model import Prior
from tests.core.problems import covariance, split

P = 6
ZERO = np.zeros(P)
# Each has a variance of 3 in all: along one direction, along two others, or in every column.
PRIORS = [
    Prior(ZERO, np.full((P, 1), 0.5**0.5), ZERO, 0.5, ZERO),
    Prior(ZERO, 1.5**0.5 * np.eye(P)[:, :2], ZERO, 0.5, ZERO),
    Prior(ZERO, np.zeros((P, 0)), np.full(P, 0.5), 0.5, ZERO),
]


def drawn_from(prior, n_tasks=200, rows=12):
    rng = np.random.default_rng(0)
    theta = rng.multivariate_normal(prior.mean, covariance(prior), n_tasks)
    owner = np.repeat(np.arange(n_tasks), rows)
    x, noise = rng.normal(size=(len(owner), P)), rng.normal(size=len(owner))
    y = np.vecdot(x, theta[owner]) + prior.noise_variance**0.5 * noise
    return fewfit.Tasks.from_rows(x, y, owner)


@pytest.mark.parametrize("true", range(len(PRIORS)))
def test_the_prior_that_generated_the_data_gets_most_of_the_weight(true):
    folds = split(drawn_from(PRIORS[true]), 0)
    weights = choose_recipe(folds, [PRIORS] * len(folds)).weights
    assert weights[true] > 0.7
    assert weights.sum() == pytest.approx(1)


def test_a_blend_is_the_weighted_mean_of_the_priors_that_have_weight():
    other = Prior(ZERO + 1, PRIORS[1].factor, ZERO + 2, 1.5, ZERO + 4)
    blend = Recipe(np.array([0.75, 0.0, 0.25])).blend({0: PRIORS[0], 2: other})
    assert_allclose(covariance(blend), 0.75 * covariance(PRIORS[0]) + 0.25 * covariance(other))
    assert_allclose([*blend.mean, *blend.noise_growth], [0.25] * P + [1.0] * P)
    assert blend.noise_variance == pytest.approx(0.75)


def test_auto_leaves_out_the_priors_that_the_data_contradict():
    """The prior with shared slopes takes their differences for noise, here ten times the truth."""
    tasks = drawn_from(Prior(ZERO, np.zeros((P, 0)), ZERO + 1, 0.5, ZERO), n_tasks=100)
    model = fewfit.fit(tasks, rank=1)
    noise = model.prior.noise(model.scaling.rows(tasks.x)).mean() * model.scaling.y_scale**2
    assert noise == pytest.approx(0.5, rel=0.25)
