import numpy as np
import pytest
from numpy.testing import assert_allclose

import fewfit
from benchmarks.fit_speed import plain_algorithm_1
from fewfit.linear import pursuit
from tests.core.problems import RAW, changed, fitted, ragged, sine


@pytest.mark.parametrize(
    ("truth", "step", "iterations"),
    [
        (fewfit.simulate(120, 25), 0.25, 40),
        (fewfit.simulate(20, 10, 50, 3), 0.05, 1),
        (ragged(), 0.05, 60),
    ],
)
def test_a_given_step_and_count_is_algorithm_1(truth, step, iterations):
    rank, params = len(truth.basis), {"step_size": step, "max_iter": iterations}
    model = fewfit.fit(truth.tasks, "meta_sp", rank, **RAW, params=params)
    theta, basis = plain_algorithm_1(truth.tasks, rank, step, iterations)
    assert_allclose(model.coefficients, theta, atol=1e-10, rtol=0)
    assert_allclose(np.abs(model.basis @ basis.T), np.eye(rank), atol=1e-9)
    assert model.convergence.iterations == iterations


def test_a_step_alone_runs_until_the_loss_settles():
    tasks = fewfit.simulate(100, 25, 20, 3).tasks
    model = fewfit.fit(tasks, "meta_sp", 3, **RAW, params={"step_size": 0.25})
    assert model.convergence.stop_reason == fewfit.StopReason.CONVERGED
    assert fewfit.dist2(model.basis, plain_algorithm_1(tasks, 3, 0.25, 200)[1]) < 1e-3


@pytest.mark.parametrize(("rows", "n_tasks"), [(25, 750), (10, 2800), (5, 12000)])
def test_the_defaults_reach_the_papers_accuracy(rows, n_tasks):
    sines = [sine(fewfit.simulate(n_tasks, rows, seed=seed), "meta_sp") for seed in range(4)]
    assert np.mean(sines) <= 0.11


def test_it_stops_before_it_overfits_when_rows_equal_the_rank():
    truth = fewfit.simulate(6000, 5)
    model = fewfit.fit(truth.tasks, "meta_sp", 5, **RAW)
    assert model.convergence.stop_reason == fewfit.StopReason.EARLY_STOP
    # Algorithm 1 at step 0.1 has Dist1 2.6 after 100 iterations, and 11 after 2,000.
    assert fewfit.dist1(model.coefficients, truth.coefficients) < 2.6


@pytest.mark.parametrize("options", [RAW, {}])
@pytest.mark.parametrize("correlation", [0, 0.9])
def test_it_recovers_the_truth_without_noise_whatever_the_features(options, correlation):
    truth = fewfit.simulate(300, 15, 40, 3, noise=0)
    lags = np.abs(np.subtract.outer(range(40), range(40)))
    mix = np.linalg.cholesky(correlation**lags).T * np.logspace(-2, 2, 40) ** correlation
    tasks = changed(truth.tasks, truth.tasks.x @ mix)
    model = fewfit.fit(tasks, "meta_sp", 3, **options)
    assert model.convergence.converged
    assert fewfit.dist2(model.basis[:, -40:], truth.basis @ np.linalg.inv(mix).T) < 1e-6
    assert_allclose(fitted(model, tasks), tasks.y, atol=1e-5)


def test_signal_along_faint_directions_is_found():
    truth = fewfit.simulate(300, 15, 40, 3)
    mix = np.random.default_rng(0).standard_normal((40, 40)) * np.logspace(-3, 3, 40)
    model = fewfit.fit(changed(truth.tasks, truth.tasks.x @ mix), "meta_sp", 3, **RAW)
    assert fewfit.dist2(model.basis @ mix.T, truth.basis) < 1.1 * sine(truth, "meta_sp")


def test_noise_along_faint_directions_is_left_alone(monkeypatch):
    truth = fewfit.simulate(40, 112, 50, 2)
    rng, tasks = np.random.default_rng(0), truth.tasks
    x = tasks.x[:, :2] @ rng.standard_normal((2, 50)) + 0.1 * tasks.x
    y = (x * truth.coefficients[tasks.owner]).sum(axis=1) + rng.standard_normal(len(x))
    options = {"methods": ["meta_sp"], "ranks": [3], "shots": [12], "splits": 1}
    damped = fewfit.evaluate(changed(tasks, x, y), **options)[0].rmse
    monkeypatch.setattr(pursuit, "RIDGE", 0.0)
    assert damped < 0.9 * fewfit.evaluate(changed(tasks, x, y), **options)[0].rmse


@pytest.mark.parametrize(("extra_rows", "wildness"), [(20_000, 1), (0, 30)])
def test_neither_a_huge_task_nor_wild_rows_derail_it(extra_rows, wildness):
    truth = fewfit.simulate(2500, 6, 20, 2)
    rng, tasks = np.random.default_rng(0), truth.tasks
    owner = np.append(tasks.owner, np.zeros(extra_rows, int))
    x = np.vstack([tasks.x, rng.standard_normal((extra_rows, 20))])
    x[100:10_000:1000] *= wildness
    y = (x * truth.coefficients[owner]).sum(axis=1) + rng.standard_normal(len(x))
    model = fewfit.fit(fewfit.Tasks.from_rows(x, y, owner), "meta_sp", 2, **RAW)
    assert fewfit.dist2(model.basis, truth.basis) < 0.08
