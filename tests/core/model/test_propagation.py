import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

from fewfit.model.family import BERNOULLI, GAUSSIAN, POISSON
from fewfit.model.mean import Knots
from fewfit.model.propagation import LeaveOneOut, Likelihood


def posterior(family, y, mean, covariance):
    y = np.array(y, dtype=float)
    return LeaveOneOut.of(Likelihood(family, y), np.ones(len(y), bool), mean, covariance).refined()


@pytest.mark.parametrize(
    ("family", "y", "baseline"),
    [
        (BERNOULLI, [1, 1, 1], 0.0),
        (BERNOULLI, [0, 1, 0], -1.0),
        (BERNOULLI, [1], -4.0),
        (BERNOULLI, [0] * 10 + [1] * 2, 1.0),
        (POISSON, [0, 0, 0], 0.5),
        (POISSON, [0, 7, 2], -1.0),
        (POISSON, [0], 4.0),
        (POISSON, [90, 120, 75], 1.0),
    ],
)
def test_a_tasks_posterior_agrees_with_quadrature_over_its_intercept_and_slope(family, y, baseline):
    x = np.column_stack([np.ones(len(y) + 1), np.linspace(-1, 1.5, len(y) + 1)])
    deviations = np.array([1.5, 0.6])
    grid = np.stack(np.meshgrid(*[np.linspace(-6, 6, 301)] * 2), axis=-1).reshape(-1, 2)
    latent = baseline + grid * deviations @ x.T
    means = expit(latent) if family is BERNOULLI else np.exp(latent)
    likelihood = stats.bernoulli if family is BERNOULLI else stats.poisson
    weights = likelihood.pmf(y, means[:, :-1]).prod(axis=1) * stats.norm.pdf(grid).prod(axis=1)
    weights /= weights.sum()
    exact_mean = weights @ latent[:, -1]
    exact_deviation = np.sqrt(weights @ (latent[:, -1] - exact_mean) ** 2)

    covariance = x * deviations**2 @ x.T
    found = posterior(family, y, np.full(len(y), baseline), covariance[:-1, :-1])
    cross = covariance[-1, :-1]
    mean = baseline + cross @ found.dual
    variance = covariance[-1, -1] - cross @ found.precision @ cross
    assert abs(mean - exact_mean) < 0.02 * exact_deviation
    assert np.sqrt(variance) == pytest.approx(exact_deviation, rel=0.03)
    assert family.mean(mean, variance) == pytest.approx(weights @ means[:, -1], rel=0.08)


def test_a_cavity_is_the_forecast_from_the_other_rows():
    rng = np.random.default_rng(0)
    root, y, mean = rng.normal(size=(5, 7)), rng.normal(size=5), rng.normal(size=5)
    covariance = root @ root.T
    gain = np.linalg.solve(covariance[1:, 1:], covariance[0, 1:])
    cavity = posterior(GAUSSIAN, y, mean, covariance).cavity
    assert cavity.mean[0] == pytest.approx(mean[0] + gain @ (y - mean)[1:])
    assert cavity.variance[0] == pytest.approx(covariance[0, 0] - gain @ covariance[0, 1:])


def test_curves_hold_their_last_value_or_repeat():
    rng = np.random.default_rng(0)
    plain, season = np.array([-1, 0.2, 0.5, 3]), np.array([0, 2, 5.0])
    values, rows = np.array([1, 4, -2, 3, 7, 9, 7.0]), rng.uniform(-12, 12, (50, 2))
    found = Knots.of([1, 0], [plain, season], [False, True]).evaluate(rows, values[:, None])
    expected = np.interp(rows[:, 1], plain, values[:4]) + np.interp(
        rows[:, 0] % 5, season, values[4:]
    )
    assert_allclose(found[:, 0], expected)
