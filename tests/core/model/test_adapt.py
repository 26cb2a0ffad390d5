import itertools
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fewfit
from fewfit.model import Prior
from fewfit.model.predictive import t_quantile
from tests.core.problems import changed, ragged


@pytest.fixture(scope="module")
def model():
    """A model in odd units, whose prior has every term."""
    tasks, rng = ragged().tasks, np.random.default_rng(0)
    fitted = fewfit.fit(changed(tasks, x=3 * tasks.x + 5, y=30 * tasks.y + 100), "meta_sp", 3)
    mean, factor, diagonal, growth = (
        rng.normal(size=8),
        rng.normal(size=(8, 4)),
        *rng.random((2, 8)),
    )
    prior = Prior(mean, factor, diagonal, 0.3, growth / 10, 6.0, np.array([1.2, 0.9]))
    return replace(fitted, prior=prior)


def rows(n, seed=1):
    rng = np.random.default_rng(seed)
    return rng.normal(5, 3, (n, 7)), rng.normal(100, 30, n)


def standardised(space, x):
    return (np.column_stack([np.ones(len(x)), x]) - space.centres) / space.scales


def in_users_units(space, y):
    return space.target_centre + space.target_scale * y


@pytest.mark.parametrize("n", [0, 1, 5, 9, 10, 300])
def test_the_subspace_is_enough_to_reproduce_the_posterior_and_its_interval(model, n):
    space, (x, y), query = model.subspace(), rows(n), rows(6, seed=2)[0]
    z, q = standardised(space, x), standardised(space, query)
    r = (y - space.target_centre) / space.target_scale - z @ space.prior_mean
    factor = np.array(space.prior_factor)
    prior = factor @ factor.T + np.diag(space.prior_diagonal)
    noise, query_noise = (space.noise_variance + each**2 @ space.noise_growth for each in (z, q))
    covariance = np.linalg.inv(np.linalg.inv(prior) + z.T / noise @ z)
    mean = q @ (space.prior_mean + covariance @ z.T @ (r / noise))
    misfit = r @ np.linalg.solve(z @ prior @ z.T + np.diag(noise), r)
    dof = space.scale_dof + n
    variance = (np.diag(q @ covariance @ q.T) + query_noise) * (space.scale_dof - 2 + misfit) / dof
    half = space.stretch[min(n, 1)] * stats.t.ppf(0.9, dof) * np.sqrt(variance)

    task = model.adapt(x, y)
    lower, upper = task.interval(query, 0.8)
    assert_allclose(task.predict(query), in_users_units(space, mean), rtol=1e-9)
    assert_allclose(task.intercept + query @ task.coefficients, (lower + upper) / 2)
    assert_allclose((upper - lower) / 2, space.target_scale * half, rtol=5e-3)


@pytest.mark.parametrize("n", [0, 2, 4, 5, 300])
def test_least_squares_is_the_papers_formula(model, n):
    space, (x, y), query = model.subspace(), rows(n), rows(6, seed=2)[0]
    z, basis = standardised(space, x), np.array(space.standardised_basis)
    r = (y - space.target_centre) / space.target_scale - z @ space.prior_mean
    weights = np.linalg.pinv(z @ basis.T) @ r

    task = model.adapt(x, y, "least_squares")
    expected = standardised(space, query) @ (space.prior_mean + weights @ basis)
    assert_allclose(task.weights, weights, atol=1e-10)
    assert_allclose(task.predict(query), in_users_units(space, expected))
    assert [notice.code for notice in task.warnings] == ["few_rows"] * (n <= model.rank + 1)


def test_a_long_task_is_read_in_chunks(model, monkeypatch):
    whole = model.adapt(*rows(100))
    monkeypatch.setattr("fewfit.model.conditioning._CELLS_AT_A_TIME", 100)
    pieces = model.adapt(*rows(100))
    assert_allclose(pieces.coefficients, whole.coefficients)
    assert pieces.nbytes <= model.adapt(*rows(9)).nbytes


@pytest.mark.parametrize("solver", ["posterior", "least_squares"])
@pytest.mark.parametrize("n", [0, 4, 12])
def test_intervals_cover_on_the_simulation(solver, n):
    tasks = fewfit.simulate(1200, 20, 10, 3, seed=3).tasks
    model = fewfit.fit(tasks.select(tasks.owner < 800), "meta_sp", 3)
    inside = []
    for x, y in zip(tasks.x.reshape(-1, 20, 10)[800:], tasks.y.reshape(-1, 20)[800:], strict=True):
        lower, upper = model.adapt(x[:n], y[:n], solver).interval(x[12:])
        inside.append((lower <= y[12:]) & (y[12:] <= upper))
    assert 0.87 < np.mean(inside) < 0.94


@pytest.mark.parametrize("dof", [4, 7.5, 30, 1e5])
@pytest.mark.parametrize("level", [0.01, 0.5, 0.9, 0.999])
def test_the_t_quantile(level, dof):
    assert t_quantile(level, dof) == pytest.approx(stats.t.ppf((1 + level) / 2, dof), rel=0.02)


@pytest.mark.parametrize("solver", ["posterior", "least_squares"])
@pytest.mark.parametrize("n", [3, 40])
@pytest.mark.parametrize(
    ("value", "message"), [(np.nan, r"\[1.* is nan"), (np.inf, "is inf"), (1e200, "overflow")]
)
@pytest.mark.parametrize("column", [0, 1])
def test_values_that_cannot_be_used_are_refused(model, solver, n, value, message, column):
    given = rows(n)
    given[column][1] = value
    with pytest.raises(fewfit.InputError, match=message):
        model.adapt(*given, solver)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model.adapt(np.ones((2, 6)), [1, 2]), "6 columns"),
        (lambda model: model.adapt(np.ones((2, 7)), [1]), "2 rows but y has 1"),
        (lambda model: model.adapt(np.ones(7), [1]), "2 dimension"),
        (lambda model: model.adapt([], [], "ridge"), "solver"),
        (lambda model: model.adapt([], []).predict([[np.nan] * 7]), "is nan"),
        (lambda model: model.adapt([], []).predict([[1e308] * 7]), "overflow"),
        (lambda model: model.adapt([], []).interval([[1e200] * 7]), "overflow"),
        (lambda model: model.adapt([], []).interval([[1] * 7], 90), "level"),
    ],
)
def test_bad_calls_are_refused(model, call, message):
    with pytest.raises(fewfit.InputError, match=message):
        call(model)


@pytest.mark.parametrize("solver", ["posterior", "least_squares"])
@pytest.mark.parametrize("cuts", [[0, 3], [2, 2, 5], [4, 9, 10, 300], range(60)])
def test_extending_equals_adapting_at_once(model, solver, cuts):
    (x, y), query = rows(cuts[-1]), rows(6, seed=2)[0]
    first = task = model.adapt(x[: cuts[0]], y[: cuts[0]], solver)
    before = first.predict(query)
    for start, stop in itertools.pairwise(cuts):
        task = task.extend(x[start:stop], y[start:stop])

    whole = model.adapt(x, y, solver)
    assert (task.n_rows, task.solver, task.warnings) == (len(y), solver, whole.warnings)
    assert_allclose(task.weights, whole.weights, atol=1e-9)
    assert_allclose(task.interval(query), whole.interval(query), rtol=1e-9)
    assert task.nbytes <= 2 * model.adapt(*rows(9), solver).nbytes
    assert np.array_equal(first.predict(query), before)


@pytest.mark.parametrize("solver", ["posterior", "least_squares"])
@pytest.mark.parametrize("n", [0, 6, 30])
def test_standard_errors_are_the_coefficients_actual_errors(model, solver, n):
    """Tasks are drawn from the prior itself."""
    prior, scaling, rng, scores = model.prior, model.scaling, np.random.default_rng(5), []
    for seed in range(600):
        x = rows(n, seed)[0]
        scale = np.sqrt((prior.scale_dof - 2) / rng.chisquare(prior.scale_dof))
        shift = prior.factor @ rng.normal(size=4) + rng.normal(0, np.sqrt(prior.diagonal))
        theta, z = prior.mean + scale * shift, scaling.rows(x)
        noise = scale * np.sqrt(prior.noise(z))
        y = scaling.y_centre + scaling.y_scale * rng.normal(z @ theta, noise)
        task = model.adapt(x, y, solver)
        error = [task.intercept, *task.coefficients] - scaling.coefficients(theta)
        scores.append(error / task.standard_errors)
    assert_allclose(np.sqrt(np.mean(np.square(scores), axis=0)), 1, atol=0.12)


@pytest.fixture(scope="module")
def simulated():
    """A model, and 200 rows of a task that it has not seen."""
    tasks = fewfit.simulate(61, 200, 5, 2, seed=4).tasks
    model = fewfit.fit(tasks.select(tasks.owner < 60), "meta_sp", 2)
    return model, tasks.x[-200:], tasks.y[-200:]


@pytest.mark.parametrize(
    ("n", "wrong"),
    [(1, [0]), (2, [1]), (5, [4]), (5, [0, 3]), (200, [77]), (200, list(range(0, 200, 9)))],
)
def test_mistyped_targets_are_named_and_no_others(simulated, n, wrong):
    model, x, y = simulated
    x, y = x[:n], y[:n].copy()
    assert model.adapt(x, y).warnings == ()
    y[wrong] = 5000
    task = model.adapt(x, y)
    assert list(task.outliers) == wrong
    assert [notice.code for notice in task.warnings] == ["outlying_rows"]
    assert f"5000 in row {wrong[0] + 1}" in task.warnings[0].message


def test_extending_judges_only_the_new_rows(simulated):
    model, x, y = simulated
    spoiled = model.adapt(x[:9], y[:9]).extend(x[9:11], [y[9], -300])
    assert spoiled.outliers == (1,)
    assert spoiled.extend(x[11:14], y[11:14]).warnings == ()


def test_a_task_that_is_noisy_throughout_has_no_outliers(simulated):
    model, x, y = simulated
    assert model.adapt(x, y + np.random.default_rng(0).normal(0, 30, 200)).outliers == ()
