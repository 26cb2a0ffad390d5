import numpy as np
import pytest
from scipy.linalg import subspace_angles

import fewfit


def test_dist1_is_the_mean_squared_distance_of_a_task():
    assert fewfit.dist1([[3, 4], [0, 1]], np.zeros((2, 2))) == pytest.approx(13)


@pytest.mark.parametrize("size", [1.0, 1e-11])
def test_dist2_is_the_sine_of_the_largest_principal_angle(size):
    truth, change = np.random.default_rng(0).standard_normal((2, 3, 9))
    basis = truth + size * change
    expected = np.sin(subspace_angles(basis.T, truth.T).max())
    assert fewfit.dist2(basis, truth) == pytest.approx(expected, rel=1e-3, abs=0)


def test_dist2_of_too_low_a_rank_is_one():
    assert fewfit.dist2(np.eye(4)[:1], np.eye(4)[:2]) == 1
