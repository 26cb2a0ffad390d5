import numpy as np
import pytest
from numpy.testing import assert_allclose

import fewfit
from fewfit.linear.meta_sp_ml import score_test
from fewfit.model import Prior
from tests.core.problems import RAW, changed, each_task, ragged, sine

# Small tables get every term at once, and large ones the subspace alone first.
SIZES = pytest.mark.parametrize("shape", [(300, 8, 10), (1500, 8, 50)], ids=["small", "large"])


@SIZES
def test_the_subspace_is_recovered_without_noise(shape):
    assert sine(fewfit.simulate(*shape, 3, noise=0), "meta_sp_ml") < 1e-5


@pytest.mark.parametrize(("n_tasks", "features"), [(4000, 10), (12_000, 30)])
def test_fewer_rows_than_the_rank_are_enough(n_tasks, features):
    assert sine(fewfit.simulate(n_tasks, 2, features, 3), "meta_sp_ml") < 0.13


@SIZES
def test_a_mean_and_a_diagonal_are_told_from_the_subspace(shape):
    truth, rng = fewfit.simulate(*shape, 2, noise=0.5), np.random.default_rng(1)
    tasks, mean = truth.tasks, rng.normal(size=shape[2])
    own = 0.7 * rng.normal(size=tasks.n_tasks)[tasks.owner] * tasks.x[:, 3]
    model = fewfit.fit(changed(tasks, y=tasks.y + tasks.x @ mean + own), "meta_sp_ml", 2, **RAW)
    assert fewfit.dist2(model.basis, truth.basis) < 0.15
    assert_allclose(model.mean, mean, atol=0.15)
    assert_allclose(model.prior.diagonal, 0.49 * np.eye(shape[2])[3], atol=0.12)
    assert model.prior.noise_variance == pytest.approx(0.25, rel=0.25)


def test_a_varying_intercept_lies_in_the_basis():
    tasks = ragged().tasks
    levels = 50 * np.random.default_rng(0).normal(size=tasks.n_tasks)
    model = fewfit.fit(changed(tasks, y=tasks.y + levels[tasks.owner]), "meta_sp_ml", 1)
    assert abs(model.basis[0, 0]) > 0.99


@pytest.mark.parametrize("method", ["meta_sp_ml", "auto"])
def test_training_tasks_get_the_coefficients_of_adapting_to_their_rows(method):
    tasks = ragged(30, 50, features=4).tasks
    model = fewfit.fit(tasks, method, 2)
    adapted = [model.adapt(x, y) for x, y in each_task(tasks)]
    assert_allclose(
        model.coefficients, [[a.intercept, *a.coefficients] for a in adapted], atol=1e-8
    )


@pytest.mark.parametrize("extra", ["nothing", "mean", "diagonal"])
def test_the_score_test_sees_what_the_subspace_lacks(extra):
    truth = fewfit.simulate(500, 8, 12, 2, seed=2)
    tasks, own = truth.tasks, np.random.default_rng(0).normal(size=500)
    slopes = {"nothing": 0, "mean": 0.2, "diagonal": 0.6 * own[tasks.owner]}[extra]
    zero = np.zeros(12)
    prior = Prior(zero, truth.basis.T, zero, 1.0, zero)
    z_scores, _ = score_test(changed(tasks, y=tasks.y + slopes * tasks.x[:, 0]), prior)
    assert [z > 4.5 for z in z_scores] == [extra == "mean", extra == "diagonal"]
