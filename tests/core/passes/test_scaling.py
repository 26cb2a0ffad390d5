import numpy as np
import pytest
from numpy.testing import assert_allclose

from fewfit.passes.columns import choose_scaling, measure, standardise, standardised_moments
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
