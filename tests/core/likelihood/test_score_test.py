import numpy as np
import pytest

import fewfit
from fewfit.linear.meta_sp_ml import score_test
from fewfit.model import Prior
from tests.core.problems import changed


@pytest.mark.parametrize("extra", ["nothing", "mean", "diagonal"])
def test_the_score_test_sees_what_the_subspace_lacks(extra):
    truth = fewfit.simulate(500, 8, 12, 2, seed=2)
    tasks, own = truth.tasks, np.random.default_rng(0).normal(size=500)
    slopes = {"nothing": 0, "mean": 0.2, "diagonal": 0.6 * own[tasks.owner]}[extra]
    zero = np.zeros(12)
    prior = Prior(zero, truth.basis.T, zero, 1.0, zero)
    z_scores, _ = score_test(changed(tasks, y=tasks.y + slopes * tasks.x[:, 0]), prior)
    assert [z > 4.5 for z in z_scores] == [extra == "mean", extra == "diagonal"]
