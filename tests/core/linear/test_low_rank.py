import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import fewfit
from fewfit.linear import low_rank
from fewfit.linear.low_rank import fixed_basis_prior
from fewfit.linear.problem import Monitor, Problem
from fewfit.passes import low_rank as passes
from tests.core.problems import changed, each_task, numerical_gradient, ragged


def deviance(tasks, loadings, noise):
    total = 0.0
    for x, y in each_task(tasks):
        c = x @ loadings @ loadings.T @ x.T + noise * np.eye(len(y))
        total += np.linalg.slogdet(c)[1] + y @ np.linalg.solve(c, y)
    return total


def test_a_pass_gives_the_deviance_and_its_gradient():
    tasks = ragged(25, 6, features=4).tasks
    loadings = np.random.default_rng(0).normal(size=(4, 3))
    sums, derivatives = passes.add_up(tasks, loadings, 0.5, 0.0)
    gradient = numerical_gradient(lambda point: deviance(tasks, point, 0.5), loadings)
    assert sums.deviance + tasks.n_rows * np.log(0.5) == pytest.approx(
        deviance(tasks, loadings, 0.5)
    )
    assert_allclose(derivatives.gradient.T / 0.5, -gradient / 2, rtol=1e-5)


def test_with_the_basis_fixed_a_general_optimiser_does_no_better():
    truth = ragged(50, 5)
    tasks, basis = truth.tasks, truth.basis

    def objective(v):
        return deviance(tasks, basis.T @ [[v[0], 0], [v[1], v[2]]], np.exp(v[3]))

    prior = fixed_basis_prior(tasks, basis)
    best = minimize(objective, [1, 0, 1, -2], method="L-BFGS-B").fun
    assert deviance(tasks, prior.factor, prior.noise_variance) < best + 0.5


@pytest.mark.parametrize("max_cells", [passes.MAX_CELLS, 100_000])
def test_the_variances_are_found_from_fewer_rows_than_the_rank(max_cells, monkeypatch):
    monkeypatch.setattr(passes, "MAX_CELLS", max_cells)
    truth = fewfit.simulate(8000, 3, 6, 4, noise=0.8)
    prior = fixed_basis_prior(truth.tasks, truth.basis)
    root = truth.basis @ prior.factor
    assert_allclose(root @ root.T, np.eye(4), atol=0.12)
    assert prior.noise_variance == pytest.approx(0.64, rel=0.15)


@pytest.mark.parametrize("case", ["plain", "correlated", "one huge task"])
def test_the_subspace_is_refined_until_no_step_gains(case):
    truth = fewfit.simulate(300, 400 if case == "one huge task" else 4, 6, 2, seed=4)
    tasks, basis = truth.tasks, truth.basis
    if case == "one huge task":
        tasks = tasks.select((tasks.owner == 0) | (np.arange(tasks.n_rows) % 400 < 4))
    if case == "correlated":
        mix = np.triu(np.ones((6, 6))) * np.logspace(-2, 2, 6)
        tasks, basis = changed(tasks, x=tasks.x @ mix), basis @ np.linalg.inv(mix).T
    start = fixed_basis_prior(
        tasks, basis * np.random.default_rng(0).uniform(0.3, 1.7, basis.shape)
    )
    problem = Problem(tasks, 2)
    estimate = low_rank.maximise(problem, start, Monitor(problem, 100))
    assert estimate.convergence.converged
    reached = deviance(tasks, estimate.loadings, estimate.prior.noise_variance)
    assert reached < deviance(tasks, basis.T, 1.0)


def test_the_sample_of_many_tasks_does_not_depend_on_their_targets(monkeypatch):
    rng, owner = np.random.default_rng(0), np.arange(60_000) // 3
    y = 1.0 * (rng.random(len(owner)) < rng.beta(1, 3, 20_000)[owner])
    tasks = fewfit.Tasks.from_rows(np.ones((len(y), 1)), y, np.char.add("t", owner.astype(str)))
    whole = fixed_basis_prior(tasks, np.ones((1, 1)))
    monkeypatch.setattr(passes, "MAX_CELLS", 20_000)
    sampled = fixed_basis_prior(tasks, np.ones((1, 1)))
    assert 0 < abs(sampled.noise_variance / whole.noise_variance - 1) < 0.05
