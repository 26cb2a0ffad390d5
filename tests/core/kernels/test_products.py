import numpy as np
import pytest
from numpy.testing import assert_allclose

from fewfit import Tasks, kernels
from tests.core.problems import changed, each_task, ragged


@pytest.fixture(params=["one block", "many blocks"])
def tasks(request, monkeypatch):
    if request.param == "many blocks":
        monkeypatch.setattr(kernels.blocks, "MIN_BLOCK", 50)
        monkeypatch.setattr(kernels.blocks, "MAX_BLOCK", 400)
    tasks = ragged(features=11).tasks
    tasks.x.flags.writeable = False
    return tasks


def draw(*shape):
    return np.random.default_rng(shape).standard_normal(shape)


def test_products_equal_a_loop_over_tasks(tasks):
    theta, basis, parts = draw(60, 11), draw(3, 11), each_task(tasks)
    predictions = np.concatenate([x @ row for (x, _), row in zip(parts, theta, strict=True)])
    assert_allclose(kernels.products.predict(tasks, theta), predictions)
    assert_allclose(kernels.products.correlate(tasks, tasks.y), [x.T @ y for x, y in parts])
    assert_allclose(kernels.products.task_grams(tasks), [x.T @ x for x, _ in parts])
    assert_allclose(kernels.products.project(tasks, basis).x, tasks.x @ basis.T)
    assert_allclose(kernels.products.gram(tasks, tasks.y), tasks.x.T * tasks.y**2 @ tasks.x)


@pytest.mark.parametrize("width", [0, 1, 30])
def test_products_with_a_matrix_for_each_task_equal_a_loop(tasks, width):
    values, matrices = draw(tasks.n_rows, width), draw(60, 11, width)
    xs, own = (np.split(rows, tasks.offsets[1:-1]) for rows in (tasks.x, values))
    sums = [x.T @ v for x, v in zip(xs, own, strict=True)]
    products = np.vstack([x @ matrix for x, matrix in zip(xs, matrices, strict=True)])
    assert_allclose(kernels.products.task_sums(tasks.x, tasks.offsets, values), sums)
    assert_allclose(kernels.products.task_products(tasks.x, tasks.offsets, matrices), products)


def test_columns_keep_their_spread_under_a_huge_mean(tasks):
    moved = changed(tasks, tasks.x + 1e9)
    mean, deviation = kernels.columns.moments(moved, moved.x)
    assert_allclose(deviation, tasks.x.std(axis=0), rtol=1e-6)
    expected = np.column_stack([np.ones(tasks.n_rows), (moved.x - mean) / deviation])
    assert_allclose(kernels.columns.standardise(moved, mean, deviation, True), expected)


@pytest.mark.parametrize("n_rows", [1, 4, 7])
def test_the_moments_count_every_row_once(n_rows):
    tasks = Tasks(draw(n_rows, 3), np.zeros(n_rows), [0, n_rows], ["a"])
    expected = tasks.x.mean(axis=0), tasks.x.std(axis=0)
    assert_allclose(kernels.columns.moments(tasks, tasks.x), expected)


@pytest.mark.parametrize("columns", [[0, 1, 2], [0, 1, 1], list(range(11))])
def test_least_squares_is_the_pseudo_inverse(tasks, columns):
    tasks = changed(tasks, tasks.x[:, columns])
    expected = [np.linalg.lstsq(x, y, rcond=1e-11)[0] for x, y in each_task(tasks)]
    assert_allclose(kernels.products.least_squares(tasks), expected, atol=1e-8)


@pytest.mark.parametrize("rank", [1, 4, 6])
def test_the_fused_step_equals_its_formulas(tasks, rank):
    weights, basis, moved = draw(60, rank), draw(rank, 11), draw(60) ** 2
    predictions = (tasks.x * (weights @ basis)[tasks.owner]).sum(axis=1)
    residual = tasks.y - predictions
    gradient = np.add.reduceat(tasks.x * residual[:, None], tasks.offsets[:-1])
    met = np.maximum(50, np.add.reduceat(predictions**2, tasks.offsets[:-1]) / moved)
    steps = gradient @ basis.T / met[:, None]

    curvature = kernels.factored.Curvature(np.full(60, 50.0), np.zeros(tasks.n_rows))
    raised = changed(tasks, y=tasks.y + 2)
    *found, after = kernels.factored.scaled_step(raised, 2.0, weights, basis, curvature, moved)
    got = (*found, *kernels.factored.descent(tasks, tasks.y, weights, basis), *vars(after).values())
    expected = (
        *(residual, steps, (weights + steps).T @ gradient),
        *(residual, gradient @ basis.T, weights.T @ gradient),
        *(met, predictions),
    )
    for ours, plain in zip(got, expected, strict=True):
        assert_allclose(ours, plain)
