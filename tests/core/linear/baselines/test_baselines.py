import numpy as np
import pytest
from numpy.testing import assert_allclose

import fewfit
from fewfit.linear.baselines import alt_min, anil, burer_monteiro
from fewfit.passes.columns import Whitening
from tests.core.problems import (
    PAPER_METHODS,
    RAW,
    changed,
    each_task,
    numerical_gradient,
    ragged,
    sine,
)

TASKS = ragged(n_tasks=20).tasks
WEIGHTS, BASIS = (np.random.default_rng(1).standard_normal(shape) for shape in [(20, 2), (2, 7)])


def squares(weights, basis):
    parts = zip(each_task(TASKS), weights, strict=True)
    return sum(np.sum((y - x @ basis.T @ w) ** 2) for (x, y), w in parts)


def top_two(moment):
    return np.linalg.eigh(moment)[1].T[-2:]


@pytest.mark.parametrize(
    ("method", "n_tasks"),
    {
        "alt_min": 760,
        "alt_min_gd": 1600,
        "burer_monteiro": 760,
        "nuclear_norm": 950,
        "anil": 2600,
    }.items(),
)
def test_defaults_reach_the_papers_accuracy(method, n_tasks):
    assert sine(fewfit.simulate(n_tasks, 25), method) <= 0.115


@pytest.mark.parametrize("method", ["alt_min", "alt_min_gd", "burer_monteiro"])
def test_exact_recovery_without_noise(method):
    assert sine(fewfit.simulate(150, 20, 30, 3, noise=0), method) < 1e-8


@pytest.mark.parametrize("method", PAPER_METHODS)
def test_the_papers_bound_on_the_sine(method):
    truth = fewfit.simulate(150, 20, 15, 2, noise=0.3)
    model = fewfit.fit(truth.tasks, method, 2, **RAW)
    smallest = np.linalg.eigvalsh(truth.weights.T @ truth.weights / 150)[0]
    bound = np.linalg.norm(model.coefficients - truth.coefficients) / np.sqrt(smallest * 150)
    assert fewfit.dist2(model.basis, truth.basis) <= bound


def test_alt_min_solves_the_joint_least_squares():
    design = np.einsum("ns,nd->nsd", WEIGHTS[TASKS.owner], TASKS.x).reshape(TASKS.n_rows, -1)
    expected, (residual,), *_ = np.linalg.lstsq(design, TASKS.y)
    basis, loss = alt_min.joint_least_squares(TASKS, WEIGHTS, BASIS, Whitening.fit(TASKS))
    assert_allclose(basis.ravel(), expected, atol=1e-3)
    assert loss == pytest.approx(residual / TASKS.n_rows)


def test_alt_min_gd_takes_one_gradient_step():
    start = fewfit.fit(TASKS, "random_b", 2, **RAW)
    weights = start.coefficients @ start.basis.T
    gradient = numerical_gradient(lambda b: squares(weights, b) / (2 * TASKS.n_rows), start.basis)
    model = fewfit.fit(TASKS, "alt_min_gd", 2, **RAW, params={"step_size": 0.1, "max_iter": 1})
    assert fewfit.dist2(model.basis, start.basis - 0.1 * gradient) < 1e-7


def test_burer_monteiro_objective_and_gradient():
    point = np.vstack([WEIGHTS, BASIS.T]).ravel()
    value, gradient = burer_monteiro.objective(TASKS, point)
    imbalance = np.sum((BASIS @ BASIS.T - WEIGHTS.T @ WEIGHTS) ** 2)
    assert value == pytest.approx(
        squares(WEIGHTS, BASIS) / (2 * TASKS.sizes.mean()) + imbalance / 8
    )
    expected = numerical_gradient(lambda p: burer_monteiro.objective(TASKS, p)[0], point)
    assert_allclose(gradient, expected, atol=1e-5)


def test_anil_inner_step_and_outer_gradients():
    head = WEIGHTS[0]
    expected = [
        head + 0.1 / len(y) * BASIS @ x.T @ (y - x @ BASIS.T @ head) for x, y in each_task(TASKS)
    ]
    assert_allclose(anil.inner_step(TASKS, head, BASIS, 0.1), expected)
    _, in_head, in_basis = anil.outer_descent(TASKS, WEIGHTS, BASIS)
    for downhill, loss, point in [
        (in_head, lambda shift: squares(WEIGHTS + shift, BASIS), np.zeros(2)),
        (in_basis, lambda basis: squares(WEIGHTS, basis), BASIS),
    ]:
        assert_allclose(-2 * TASKS.n_rows * downhill, numerical_gradient(loss, point), rtol=1e-5)


@pytest.mark.parametrize("params", [{"penalty": 0.05}, {"noise": 2.0}])
def test_nuclear_norm_meets_its_optimality_condition(params):
    m = TASKS.sizes.mean()
    penalty = params.get("penalty") or 2.0 * np.sqrt((20 + 7**2 / m) / (m * 20)) / np.sqrt(20)
    theta = fewfit.fit(TASKS, "nuclear_norm", 2, **RAW, params=params).coefficients
    # Minus the loss's gradient must be λ(UVᵀ + R), with R orthogonal to U and V and ‖R‖ ≤ 1.
    pull = [x.T @ (y - x @ row) for (x, y), row in zip(each_task(TASKS), theta, strict=True)]
    u, values, vt = np.linalg.svd(theta, full_matrices=False)
    u, vt = u[:, values > 1e-9], vt[values > 1e-9]
    rest = 2 * np.array(pull) / (TASKS.n_rows * penalty) - u @ vt
    assert 0 < len(vt) < 7
    assert max(np.abs(u.T @ rest).max(), np.abs(rest @ vt.T).max()) < 0.02
    assert np.linalg.norm(rest, 2) < 1.02


def test_nuclear_norm_takes_the_noise_in_the_targets_units():
    small, large = (
        fewfit.fit(changed(TASKS, y=k * TASKS.y), "nuclear_norm", 2, params={"noise": 0.3 * k})
        for k in (1.0, 1000.0)
    )
    assert_allclose(1000 * small.coefficients, large.coefficients, atol=1e-6)


def test_moment_methods_equal_their_sums():
    by_row = sum(y**2 * np.outer(x, x) for x, y in zip(TASKS.x, TASKS.y, strict=True))
    by_pair = sum(
        y[i] * y[j] * np.outer(x[i], x[j]) / (len(y) * (len(y) - 1))
        for x, y in each_task(TASKS)
        for i, j in np.argwhere(1 - np.eye(len(y)))
    )
    for method, moment in [("mom", by_row), ("mom2", by_pair)]:
        assert fewfit.dist2(fewfit.fit(TASKS, method, 2, **RAW).basis, top_two(moment)) < 1e-10


@pytest.mark.parametrize("method", ["mom", "mom2"])
def test_the_error_of_moments_falls_as_the_root_of_the_tasks(method):
    few, many = (
        np.mean([sine(fewfit.simulate(n, 10, 15, 2, seed=seed), method) for seed in range(6)])
        for n in (500, 8000)
    )
    assert few / many == pytest.approx(4, rel=0.25)


def test_lsq_pinv_is_each_tasks_own_fit_in_the_callers_units():
    tasks = changed(TASKS, TASKS.x * np.logspace(-1, 1, 7))
    model = fewfit.fit(tasks, "lsq_pinv", 2, intercept=False)
    assert_allclose(model.coefficients, [np.linalg.pinv(x) @ y for x, y in each_task(tasks)])
    assert_allclose(model.basis, np.eye(7))


def test_random_b_follows_its_seed_and_not_the_simulators():
    truth = fewfit.simulate(10, 5, 50, 2, seed=0)
    first, again, other = (fewfit.fit(truth.tasks, "random_b", 2, seed=s).basis for s in (0, 0, 1))
    assert_allclose(first, again)
    assert min(fewfit.dist2(first, other), sine(truth, "random_b")) > 0.9
