"""The compiled covariances and inverses of many small sets, against NumPy's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fewfit import kernels
from fewfit.flexible.pairs import Pairs, within
from fewfit.model.terms import Covariance, Linear, Matern, Noise, RandomWalk


@pytest.mark.parametrize(("sets", "rows", "columns"), [(0, 3, 4), (5, 1, 4), (130, 7, 21)])
def test_the_covariance_of_a_fit_is_the_one_that_is_served(sets, rows, columns):
    rng = np.random.default_rng(0)
    inputs, weight = rng.normal(size=(sets, rows, columns)), 1 + rng.random((sets, rows))
    some = rng.random(columns) * (np.arange(columns) % 3 > 0)
    others = Matern(0.3, some), Matern(0.2, some[::-1], smooth=True), RandomWalk(1, 0.0, 0.1, 0.2)
    covariance = Covariance(Linear(rng.normal(size=(columns, 2)), some), others, Noise(0.5, 0.3))
    expected = [covariance.within(*own) for own in zip(inputs, weight, strict=True)]
    assert_allclose(within(covariance, inputs, weight), np.reshape(expected, (sets, rows, rows)))


@pytest.mark.parametrize("rows", [1, 6])
def test_small_covariances_are_inverted_in_either_layout(rows):
    rng = np.random.default_rng(0)
    roots, vectors = rng.normal(size=(200, rows, 12)), rng.normal(size=(200, rows))
    matrices, pairs = roots @ roots.mT, Pairs(roots)
    expected = np.linalg.inv(matrices)
    assert_allclose(kernels.low_rank.invert(matrices), expected, atol=1e-9)

    packed = pairs.from_matrices(matrices)
    inverses, solutions, pivots = kernels.low_rank.solve_pairs(packed, vectors.T)
    assert_allclose(pairs.to_matrices(inverses), expected, atol=1e-9)
    assert_allclose(solutions.T, np.matvec(expected, vectors), atol=1e-9)
    assert_allclose(pivots.prod(axis=0), np.linalg.det(matrices))
