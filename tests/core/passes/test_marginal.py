import numpy as np
import pytest
from numpy.testing import assert_allclose

from fewfit.model import Prior
from fewfit.passes import marginal
from tests.core.problems import changed, covariance, each_task, ragged, random_prior


@pytest.mark.parametrize("grows", [False, True])
@pytest.mark.parametrize(("most_rows", "features"), [(6, 5), (80, 5), (300, 37)])
def test_a_pass_equals_the_plain_formulas(grows, most_rows, features, monkeypatch):
    monkeypatch.setattr("fewfit.kernels.marginal._CHUNK", 500)
    monkeypatch.setattr("fewfit.kernels.blocks.MIN_BLOCK", 100)
    tasks = ragged(30, most_rows, features=features).tasks
    tasks = changed(tasks, x=np.column_stack([tasks.x, tasks.x[:, 0], 0 * tasks.y]))
    prior = random_prior(features + 2, grows)
    scores, expected, deviance = [], 0, 0
    for x, y in each_task(tasks):
        c, r = x @ covariance(prior) @ x.T + np.diag(prior.noise(x)), y - x @ prior.mean
        scores.append(x.T @ np.linalg.solve(c, r))
        expected += x.T @ np.linalg.solve(c, x)
        deviance += np.linalg.slogdet(c)[1] + r @ np.linalg.solve(c, r)

    found, scores = marginal.add_up(tasks, prior), np.array(scores)
    assert found.deviance == pytest.approx(deviance)
    assert_allclose(found.information, expected, atol=1e-8)
    assert_allclose(found.score_products, scores.T @ scores, atol=1e-8)
    assert_allclose(found.score, scores.sum(axis=0), atol=1e-8)
    assert_allclose(marginal.posterior_means(tasks, prior), prior.mean + scores @ covariance(prior))


def test_the_noise_terms_are_the_gradient_in_the_noise():
    tasks, prior, h = ragged(20, 9, features=4).tasks, random_prior(4, grows=True), 1e-6

    def deviance(change):
        noise = prior.noise_variance + change[0], prior.noise_growth + change[1:]
        return marginal.add_up(
            tasks, Prior(prior.mean, prior.factor, prior.diagonal, *noise)
        ).deviance

    score_squares, information = marginal.add_up(tasks, prior).noise_terms
    slopes = [(deviance(step) - deviance(-step)) / (2 * h) for step in h * np.eye(5)]
    assert_allclose(information - score_squares, slopes, rtol=1e-5)


def test_long_tasks_that_were_shortened_once_give_the_same_sums():
    tasks = ragged(12, 700, features=40).tasks
    tasks = changed(tasks, x=np.column_stack([tasks.x, tasks.x[:, 0], tasks.owner]))
    short, prior = marginal.shorten(tasks), random_prior(42, grows=False)
    assert short.sizes.max() == 43
    found = marginal.add_up_shortened(short, tasks.n_rows, prior)
    for ours, plain in zip(found, marginal.add_up(tasks, prior), strict=True):
        assert_allclose(ours, plain, rtol=1e-7, atol=1e-6)
    assert marginal.shorten(ragged(12, 50, features=40).tasks) is None
