"""The kinds of series and the lags' features, against plain formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fewfit.model import series
from fewfit.model.lags import lag_features
from fewfit.model.series import TERMS, Kinds
from fewfit.model.stack import last_step, seasonal_naive

PERIOD, HORIZON = 4.0, 6


def dense(term, t):
    """A term's covariance at times t > 0, from its definition as a process that starts at 0."""
    lag = np.abs(t[:, None] - t)
    phase = np.minimum(lag % PERIOD, PERIOD - lag % PERIOD)
    season = 0.4 * np.exp(-4 * np.sin(np.pi * phase / PERIOD) ** 2) + 0.6 * (1 - phase).clip(0)
    if "trend" in term:  # add up a slope whose correlation decays
        fine = np.arange(0.025, t.max(), 0.05)
        slope = np.exp(-np.abs(fine[:, None] - fine) / (4 if term == "damped trend" else 40))
        until = 0.05 * (fine < t[:, None])
        return until @ slope @ until.T
    return {
        "noise": np.eye(len(t)),
        "memory": np.exp(-lag / 3),
        "walk": np.minimum.outer(t, t),
        "season": season,
        "changing season": season * 0.8 ** (lag / PERIOD),
    }[term]


def kriging(variances, ages, y):
    """The forecast under an unknown level, and the likelihood with the scale integrated out."""
    t, n = np.append(20 - ages, 20 + np.arange(1.0, HORIZON + 1)), len(y)
    total = sum(own * dense(term, t) for own, term in zip(variances, TERMS, strict=True))
    precision, ones = np.linalg.inv(total[:n, :n]), np.ones(n)
    level = ones @ precision @ y / precision.sum()
    misfit = (y - level) @ precision @ (y - level)
    likelihood = (
        np.linalg.slogdet(precision)[1] - np.log(precision.sum()) - (n - 1) * np.log(misfit)
    )
    return level + total[n:, :n] @ precision @ (y - level), likelihood / 2


AGES = {"regular": np.arange(7.0), "irregular": np.array([0, 1, 1, 2.5, 6, 7, 11.25])}


@pytest.mark.parametrize("ages", AGES.values(), ids=AGES)
@pytest.mark.parametrize("term", TERMS[1:])
def test_each_terms_forecast_is_the_dense_posterior_mean(term, ages):
    variances = 0.3 * np.eye(len(TERMS))[0] + np.eye(len(TERMS))[TERMS.index(term)]
    y = np.random.default_rng(0).normal(5, 2, len(ages))
    found, _ = Kinds(variances[None], np.ones((1, 1)), PERIOD, HORIZON).forecast(
        ages[None], y[None, None]
    )
    assert_allclose(found[0, 0], kriging(variances, ages, y)[0], rtol=2e-3)


def test_a_tasks_rows_weigh_the_kinds_by_the_root_of_their_likelihoods():
    variances, shares = np.eye(len(TERMS))[[0, 2, 5]] + 0.05, np.array([0.5, 0.3, 0.2])
    ages, y = np.array(list(AGES.values())), np.random.default_rng(1).normal(size=(2, 7)).cumsum(1)
    found, _ = Kinds(variances, shares[None], PERIOD, HORIZON).forecast(ages, y[:, None])
    for task in range(2):
        forecasts, likelihoods = zip(
            *(kriging(v, ages[task], y[task]) for v in variances), strict=True
        )
        weights = shares * np.exp(np.array(likelihoods) / 2)
        assert_allclose(found[task, 0], weights @ forecasts / weights.sum(), atol=5e-3)


def test_one_wild_row_hardly_moves_a_season():
    kinds = Kinds(np.array([[1, 0, 0.01, 0, 0, 5, 0.0]]), np.ones((1, 1)), PERIOD, HORIZON)
    y = np.tile([10.0, 0, 0, 0], 10) + np.random.default_rng(0).normal(0, 0.3, 40)
    y[7] += 30
    found = kinds.forecast(np.arange(40.0)[None], y[None, None])[0][0, 0]
    assert found[0] - found[1] < 1.0  # the mean of that phase is 3 higher


def test_rows_beyond_the_solve_still_sharpen_the_season():
    rng, period, n = np.random.default_rng(0), 52, 40 * 52
    kinds = Kinds(np.array([[1, 0, 0.002, 0, 0, 0.1, 0.0]]), np.ones((1, 1)), period, period)
    season = rng.normal(size=period)
    y = season[-np.arange(n) % period] + 2 * rng.normal(size=n)

    def error(rows):
        found = kinds.forecast(np.arange(float(rows))[None], y[None, None, :rows])[0][0, 0]
        return np.std(found - np.roll(season, -1))

    assert error(n) < 0.5 * error(series.WINDOW)


def test_the_lags_features_are_means_slopes_and_last_seasons_moves():
    y = np.random.default_rng(0).normal(size=14)
    changes, ages = y - y[0], np.arange(14.0)
    two_ahead = lag_features(ages[None], changes[None], PERIOD)[0, 1]
    assert_allclose(two_ahead[2:7], [changes[:n].mean() for n in (2, 3, 6, 12, 36)])
    slopes = [np.polyfit(-ages[:n], y[:n], 1)[0] for n in (3, 10, 40)]
    assert_allclose(two_ahead[10:13], 2 * np.array(slopes))
    assert_allclose(two_ahead[13:16], [changes[2], y[2] - y[4], np.mean(y[2:11:4] - y[4::4])])
    padded = np.append(changes, [np.nan] * 5)
    assert_allclose(lag_features(np.arange(19.0)[None], padded[None], PERIOD)[0, 1], two_ahead)


def test_the_seasonal_naive_repeats_the_last_season_or_else_the_last_value():
    ages, y = np.array([[0.0, 1, 3, 4]]), np.array([[10.0, 11, 13, 14]])
    assert seasonal_naive(ages, y, np.arange(1.0, 6), PERIOD).tolist() == [[13, 10, 11, 10, 13]]


def test_a_run_of_far_rows_is_a_step_and_a_spike_is_not():
    values = np.random.default_rng(0).normal(size=(3, 30))
    values[0, :5] += 20
    values[1, 3:5] += 20
    first, stop, size = last_step(np.tile(-np.arange(30.0), (3, 1)), values, np.ones(3))
    assert (first.tolist(), stop.tolist()) == ([5, 0, 0], [30, 0, 0])
    assert_allclose(size, [-20, 0, 0], atol=1.5)
