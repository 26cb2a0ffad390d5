import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fewfit
from fewfit.in_place import InPlaceTasks
from tests.core.problems import changed

SIMULATED = fewfit.simulate(500, 40, 30, 2).tasks
TASKS = changed(SIMULATED, x=SIMULATED.x * np.linspace(0.5, 2, 30) + 1)


@pytest.fixture
def tasks():
    tasks = InPlaceTasks(TASKS.n_features, TASKS.offsets, TASKS.ids)
    tasks.x[:], tasks.y[:] = TASKS.x, TASKS.y
    return tasks


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("standardize", [True, False])
def test_the_fit_is_the_same_without_a_copy_and_x_is_put_back(tasks, intercept, standardize):
    options = {"method": "meta_sp", "rank": 2, "params": {"step_size": 0.02, "max_iter": 5}}
    options |= {"intercept": intercept, "standardize": standardize}
    expected = fewfit.fit(TASKS, **options)
    tracemalloc.start()
    model = fewfit.fit(tasks, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(model.coefficients, expected.coefficients, atol=1e-10)
    assert_allclose(tasks.x, TASKS.x, rtol=0, atol=1e-14)
    assert peak < TASKS.x.nbytes


def test_x_is_put_back_when_a_fit_is_cancelled(tasks):
    def cancel(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fewfit.fit(tasks, progress=cancel)
    assert_allclose(tasks.x, TASKS.x, rtol=0, atol=1e-14)
