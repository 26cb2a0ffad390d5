import numpy as np
import pytest
from numpy.testing import assert_allclose

from fewfit import kernels
from tests.core.problems import each_task, ragged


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


@pytest.mark.parametrize(
    "shape", [(0, 3, 2), (1, 1, 1), (3, 9, 8), (6, 20, 9), (13, 5, 17), (4, 30, 25)]
)
def test_a_projection_is_the_plain_product_whatever_its_shape(shape):
    n_rows, width, rank = shape
    x, loadings = draw(n_rows, width), draw(width, rank)
    assert_allclose(kernels.low_rank.project(x, loadings), x @ loadings)


@pytest.mark.parametrize("rank", [1, 5, 7])
def test_the_gradient_in_the_loadings_equals_its_formula(rank):
    tasks, loadings, noise = ragged(features=11).tasks, draw(11, rank), 0.5
    expected = 0
    for x, y in each_task(tasks):
        inverse = np.linalg.inv(x @ loadings @ loadings.T @ x.T + noise * np.eye(len(x)))
        expected += loadings.T @ x.T @ (np.outer(inverse @ y, inverse @ y) - inverse) @ x

    z = tasks.x @ loadings
    swept = kernels.low_rank.grams(z, tasks.y, tasks.offsets)
    kernels.low_rank.sweep(swept, noise)
    found = kernels.low_rank.gradient(tasks.x, z, tasks.y, tasks.offsets, swept, noise)
    assert_allclose(found, noise * expected)
