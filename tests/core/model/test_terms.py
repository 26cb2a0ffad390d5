"""The terms' covariances keep their digits where rows are ill-conditioned."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fewfit
from fewfit.model.terms import Matern


@pytest.mark.parametrize("smooth", [False, True])
def test_one_far_row_does_not_blur_the_distances_between_the_others(smooth):
    a = np.random.default_rng(0).normal(size=(100, 3))
    a[0, 1] = 1e8
    relevance = np.array([0.5, 1.0, 2.0])
    r = np.sqrt((a[:, None] - a) ** 2 @ relevance)
    term, expected = Matern(0.3, relevance, smooth), 0.3 * (1 + smooth * r) * np.exp(-r)
    assert_allclose(term.covariance(a, a), expected, atol=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_a_long_task_of_repeated_noiseless_rows_has_intervals_and_can_grow(seed):
    model = fewfit.fit(fewfit.simulate(30, 8, 6, 3).tasks, "meta_sp", 3)
    model = replace(
        model, prior=replace(model.prior, noise_variance=1e-20, noise_growth=np.zeros(7))
    )
    x = np.tile(np.random.default_rng(seed).normal(size=(2, 6)), (10, 1))
    y = x @ np.arange(6.0)
    task = model.adapt(x, y)
    for grown in (task, task.extend(x[:4], y[:4])):
        assert_allclose(grown.interval(x[:2]), [y[:2], y[:2]], atol=1e-5)
