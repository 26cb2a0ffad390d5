import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fewfit


def test_rows_follow_the_papers_model():
    truth = fewfit.simulate(500, 8, 12, 3, 0.5, seed=1)
    tasks = truth.tasks
    assert_allclose(truth.basis @ truth.basis.T, np.eye(3), atol=1e-12)
    assert_allclose(truth.coefficients, truth.weights @ truth.basis)
    noise = tasks.y - (tasks.x * truth.coefficients[tasks.owner]).sum(axis=1)
    assert_allclose([noise.std(), tasks.x.std(), truth.weights.std()], [0.5, 1, 1], rtol=0.05)
    assert_array_equal(fewfit.simulate(500, 8, 12, 3, 0.5, seed=1).tasks.y, tasks.y)


@pytest.mark.parametrize("bad", [{"rank": 101}, {"features": 0}, {"noise": -1}, {"noise": np.nan}])
def test_impossible_settings_are_refused(bad):
    with pytest.raises(fewfit.InputError, match=next(iter(bad))):
        fewfit.simulate(5, 5, **bad)
