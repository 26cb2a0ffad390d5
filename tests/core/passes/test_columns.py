import numpy as np
import pytest
from numpy.testing import assert_allclose

import fewfit
from fewfit.passes.columns import (
    Whitening,
    choose_scaling,
    measure,
    standardise,
    standardised_moments,
)
from tests.core.problems import changed, ragged


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("standardize", [True, False])
def test_the_moments_after_standardising_follow_from_those_before(intercept, standardize):
    tasks = ragged(features=3).tasks
    tasks = changed(tasks, tasks.x * [5, 0, 0.1] + [1, 2, -3], 7 * tasks.y + 4)
    before = measure(tasks)
    scaling = choose_scaling(tasks, before, intercept=intercept, standardize=standardize)
    standard, after = standardise(tasks, scaling), standardised_moments(before, scaling)
    assert_allclose(after.x, [standard.x.mean(axis=0), standard.x.std(axis=0)], atol=1e-12)
    assert_allclose(np.ravel(after.y), [standard.y.mean(), standard.y.std()], atol=1e-12)


@pytest.fixture(scope="module")
def tasks():
    return fewfit.simulate(400, 10, 50).tasks


def test_white_features_are_left_alone(tasks):
    assert Whitening.fit(tasks).matrix is None


def test_one_close_pair_among_many_columns_is_noticed(tasks):
    x = tasks.x.copy()
    x[:, 0] = 0.95 * x[:, 1] + 0.31 * x[:, 0]
    assert Whitening.fit(changed(tasks, x)).matrix is not None


def test_only_dependent_columns_are_dropped_whatever_the_units(tasks):
    x = np.cumsum(tasks.x, axis=1) * np.logspace(-7, 6, 50)
    x[:, 3], x[:, 7] = 0, 5 * x[:, 8]
    white = Whitening.fit(changed(tasks, x)).gradients(x)
    assert_allclose(white.T @ white / len(x), np.eye(48), atol=1e-8)


def test_the_rows_that_are_looked_at_do_not_depend_on_the_target(tasks):
    assert Whitening.fit(changed(tasks, y=1.0 * (tasks.y > 0))).matrix is None
