"""Each piece of the fit, against a plain formula."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import fewfit
from fewfit.flexible.boosting import Bins, Booster
from fewfit.flexible.candidate import Candidate
from fewfit.flexible.hyperparameters import (
    HyperparameterFit,
    RandomEffects,
    marginal_loss,
    starting_terms,
)
from fewfit.flexible.sample import Sample
from fewfit.flexible.splines import Design, NormalEquations, PriorVariances
from fewfit.model.family import GAUSSIAN
from fewfit.model.mean import Forest
from fewfit.model.predictive import TargetTransform
from tests.core.flexible_tables import EVERY_PART
from tests.core.problems import numerical_gradient


@pytest.fixture(scope="module")
def start():
    """A search, and a candidate and its posterior, on ragged tasks that have a time."""
    whole = EVERY_PART.tasks(12)
    tasks = fewfit.Tasks(whole.x, whole.y, whole.offsets, whole.ids, fewfit.ColumnRoles(time=0))
    sample = Sample.draw(
        tasks.select(np.arange(tasks.n_rows) % 16 < 4 + tasks.owner), intercept=True, seed=0
    )
    rng = np.random.default_rng(0)
    search = HyperparameterFit.of(
        starting_terms(sample, GAUSSIAN, RandomEffects.CURVES, rng.normal(size=(4, 2)))
    )
    search = replace(search, steps=rng.normal(size=len(search.steps)))
    within = np.broadcast_to(np.sin(sample.tasks.x[:, 1]), sample.training.shape)
    candidate = Candidate(
        sample, TargetTransform.fit(GAUSSIAN, sample.tasks.y), within, (0.0, 1.0), []
    )
    candidate = candidate.with_covariance(search.covariance())
    return search, candidate, candidate.solve(sample.windows, within)


def blocks(posterior):
    pairs = zip(posterior.prior_covariance, posterior.present, strict=True)
    return linalg.block_diag(*(covariance[np.ix_(kept, kept)] for covariance, kept in pairs))


def test_the_loss_is_the_marginal_likelihood_and_its_gradient_is_exact(start):
    search, candidate, posterior = start
    data, residual = candidate.residuals(posterior), posterior.residual[posterior.present]
    exact = -stats.multivariate_normal.logpdf(residual, cov=blocks(posterior))
    loss, gradient = marginal_loss(search.covariance(), data)
    assert loss + len(residual) * np.log(2 * np.pi) / 2 == pytest.approx(exact)

    def objective(flat):
        return marginal_loss(search.covariance(flat), data)[0] + search.penalty(flat)[0]

    expected = numerical_gradient(objective, search.steps, 1e-5)
    assert_allclose(gradient + search.penalty(search.steps)[1], expected, atol=1e-4)


def test_each_folds_curves_are_the_ridge_regression_on_its_own_rows(start):
    _, candidate, posterior = start
    sample, design = candidate.sample, Design.of(candidate.sample)
    fit = NormalEquations.of(sample, design, sample.windows, posterior).solve(
        PriorVariances.first(design), curves=True
    )
    rows, matrix = (
        sample.windows.rows[posterior.present],
        design.matrix(sample.tasks.x) @ design.columns,
    )
    for training, values in zip(sample.training, fit.values, strict=True):
        kept = training[rows]
        x, y = matrix[rows[kept]], posterior.likelihood.y[posterior.present][kept]
        total = blocks(posterior)[np.ix_(kept, kept)] + x * fit.variances.weights @ x.T
        assert_allclose(
            values, matrix * fit.variances.weights @ x.T @ np.linalg.solve(total, y), atol=1e-6
        )


def test_the_stored_forest_gives_what_xgboost_predicts(start):
    _, candidate, posterior = start
    sample = candidate.sample
    bins = Bins.of(sample.tasks.x)
    booster = Booster(bins, sample.windows, posterior, candidate.within[-1], 0)
    for _ in range(3):
        booster.add_stage()
    added = booster.values - candidate.within[-1]
    assert added.std() > 0.1
    forest = Forest.of(bins.edges, [bins.blank_trees(), booster.trees()])
    assert_allclose(forest.evaluate(sample.tasks.x).T, [0 * added, added], atol=1e-5)


@pytest.mark.parametrize("sizes", [[3] * 400, [700, 800], [900] + [2] * 100])
def test_a_large_table_is_sampled_and_every_sampled_row_is_in_one_window(monkeypatch, sizes):
    monkeypatch.setattr("fewfit.flexible.sample.MAX_ROWS", 500)
    x = np.random.default_rng(0).normal(size=(sum(sizes), 2))
    tasks = fewfit.Tasks.from_rows(x, x[:, 0], np.repeat(np.arange(len(sizes)), sizes))
    sample = Sample.draw(tasks, intercept=True, seed=0)
    (rows, present), owner = sample.windows, sample.tasks.owner
    assert 400 < sample.tasks.n_rows <= 500
    assert sample.tasks.n_tasks >= min(len(sizes), 160)
    assert sorted(rows[present]) == list(range(sample.tasks.n_rows))
    assert (owner[rows] == owner[rows[:, :1]]).all()


def test_a_wild_step_of_the_search_keeps_every_hyperparameter():
    sample = Sample.draw(EVERY_PART.tasks(4), intercept=True, seed=0)
    search = HyperparameterFit.of(starting_terms(sample, GAUSSIAN, RandomEffects.CURVES))
    terms = search.covariance(search.steps - 1000).terms
    assert sum(term.n_hyperparameters for term in terms) == len(search.steps)
