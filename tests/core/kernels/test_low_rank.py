import numpy as np
import pytest
from numpy.testing import assert_allclose

from fewfit import kernels


def draw(*shape):
    return np.random.default_rng(shape).standard_normal(shape)


@pytest.mark.parametrize("count", [1, 21, 200])
def test_a_sweep_inverts_each_matrix_whatever_their_number(count):
    rows, transform = draw(count, 9, 4), draw(4, 4)
    grams = np.ascontiguousarray((rows.mT @ rows).T)
    given = transform @ grams.T @ transform.T
    inverses = np.linalg.inv(given[:, :-1, :-1] + 0.5 * np.eye(3))
    swept = given.T.copy()
    pivots = kernels.low_rank.sweep(swept, 0.5)
    assert_allclose(swept.T[:, :-1, :-1], -inverses)
    assert_allclose(swept[-1, :-1].T, np.matvec(inverses, given[:, -1, :-1]))
    assert_allclose(1 / pivots.prod(axis=0), np.linalg.det(inverses))
    found = kernels.low_rank.sweep_transformed(grams, transform, 0.5)
    for ours, plain in zip(found, (pivots, swept.sum(axis=2), swept[-1, :-1]), strict=True):
        assert_allclose(ours, plain)


@pytest.mark.parametrize("shape", [(0, 3, 2), (1, 1, 1), (3, 9, 8), (6, 20, 9), (13, 5, 17)])
def test_a_projection_is_the_plain_product_whatever_its_shape(shape):
    n_rows, width, rank = shape
    x, loadings = draw(n_rows, width), draw(width, rank)
    assert_allclose(kernels.low_rank.project(x, loadings), x @ loadings)
