"""The fit behind `auto`, against SciPy on the objective that docs/method.md states."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import fewfit
from fewfit.linear import full_rank
from fewfit.linear.problem import Problem

T, M, P = 40, 8, 4


def table():
    """x (T, M, P) with a column of ones, and y (T, M). Few tasks, so that shrinkage matters."""
    rng = np.random.default_rng(3)
    x = rng.normal(size=(T, M, P)) @ (np.eye(P) + 0.4 * np.eye(P, k=1))
    x[..., 0] = 1.0
    theta = [0.2, 0.5, -0.3, 0.0] + rng.normal(size=(T, 1)) * [0.5, 0.6, 0.6, -0.4]
    theta += rng.normal(size=(T, P)) * [0.6, 0.2, 0.5, 0.3]
    noise = rng.normal(size=(T, M)) * np.sqrt(0.2 + 0.1 * x[..., 1] ** 2)
    return x, np.matvec(x, theta) + noise


X, Y = table()
TASKS = fewfit.Tasks(X.reshape(-1, P), Y.ravel(), M * np.arange(T + 1), np.arange(T))


def pooling(variances):
    ratios = variances * np.mean(1 / variances)
    return 2 * np.sum(np.log(ratios) + 1 / ratios - 1)


def guessing(variance, guess):
    return 0.1 * (np.log(variance / guess) + 2 * np.sqrt(guess / variance))


def objective(flat, structure, ridge):
    """J with μ at its best, and the prior that a new task would get. Variances come as logs."""
    (noise, tau), psi, kappa = np.split(np.exp(flat[: 2 * P + 1]), [2, 2 + P])
    loadings = flat[2 * P + 1 :].reshape(P, -1)
    units, axes = (
        structure.units,
        np.diag(structure.axes) if structure.axes.ndim == 1 else structure.axes,
    )
    penalty = np.sum(ridge * loadings**2) + guessing(tau, noise / P)
    if structure.own_intercept:
        penalty += guessing(psi[0], noise)
    penalty += pooling(psi[1:]) * structure.own_slopes + pooling(kappa) * structure.noise_grows
    psi *= [structure.own_intercept] + [structure.own_slopes] * (P - 1)
    growth = np.append(0.0, kappa) * units**2 * structure.noise_grows

    sigma = axes @ (loadings @ loadings.T + np.diag(psi)) @ axes.T
    c = X @ sigma @ X.mT + np.eye(M) * (noise + X**2 @ growth)[..., None]
    inverse = np.linalg.inv(c)
    mean_prior = units**2 * np.append(100 * np.mean(Y**2), [tau] * (P - 1))
    information = (X.mT @ inverse @ X).sum(axis=0)
    mean_error = np.linalg.inv(information + np.diag(1 / mean_prior))
    mean = mean_error @ np.matvec(X.mT @ inverse, Y).sum(axis=0)
    residual = Y - X @ mean
    deviance = np.linalg.slogdet(c)[1].sum() + np.vdot(residual, np.matvec(inverse, residual))
    penalty += mean @ (mean / mean_prior)
    penalty += np.linalg.slogdet(np.eye(P) + mean_prior[:, None] * information)[1]
    return deviance + penalty, psi, mean, sigma + mean_error, noise + X**2 @ growth


def optimum(structure, rank, ridge=0.0):
    start = np.append(np.full(2 * P + 1, -2.0), np.random.default_rng(0).normal(0, 0.3, P * rank))
    found = minimize(lambda flat: objective(flat, structure, ridge)[0], start, method="L-BFGS-B")
    return objective(found.x, structure, ridge)[1:]


@pytest.mark.parametrize(
    ("measure", "terms", "rank"),
    [
        (full_rank.by_column, {"own_slopes": False}, 0),
        (full_rank.by_column, {"own_intercept": False}, 2),
        (full_rank.by_column, {}, 2),
        (full_rank.decorrelated, {}, 2),
    ],
    ids=["shared slopes", "meta_sp_ml", "rich", "decorrelated"],
)
def test_the_fit_finds_the_minimum_of_the_stated_objective(measure, terms, rank, monkeypatch):
    problem = Problem(TASKS, rank, intercept=True)
    structure = replace(measure(problem), **terms)
    diagonal, *expected = optimum(replace(structure, own_intercept=True), 0)
    if rank:
        ridge = 3 / diagonal[:, None]
        ridge[0] *= 1 if structure.own_intercept else 1e-3
        _, *expected = optimum(structure, rank, ridge)

    # As it stops by default, and then run to the end.
    for tolerance, diagonal_iterations, error in [(full_rank.TOLERANCE, 8, 0.1), (1e-7, 200, 0.02)]:
        monkeypatch.setattr(full_rank, "TOLERANCE", tolerance)
        monkeypatch.setattr(full_rank, "DIAGONAL_ITERATIONS", diagonal_iterations)
        monkeypatch.setattr(full_rank, "TOLERANCE_PER_ROW", tolerance / 100)
        estimate = full_rank.maximise(Problem(TASKS, rank, intercept=True), structure, rank, 1000)
        prior = estimate.prior
        covariance = prior.factor @ prior.factor.T + np.diag(prior.diagonal)
        assert estimate.convergence.converged
        for ours, plain in zip((prior.mean, covariance, prior.noise(X)), expected, strict=True):
            assert_allclose(ours, plain, atol=error * np.abs(plain).max())
