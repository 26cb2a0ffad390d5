"""Each piece of the fit, against a plain formula."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import fewfit
from fewfit.flexible.additive import NormalEquations, Strengths
from fewfit.flexible.design import Design
from fewfit.flexible.draft import Draft
from fewfit.flexible.sample import Sample
from fewfit.flexible.trees import Bins, Booster
from fewfit.flexible.variances import OwnTerms, Search, log_loss
from fewfit.model.family import GAUSSIAN
from fewfit.model.flexible.forest import Forest
from fewfit.model.flexible.response import Response
from tests.core.flexible_tables import EVERY_PART
from tests.core.problems import numerical_gradient


@pytest.fixture(scope="module")
def start():
    """A search, and a draft and its posterior, on ragged tasks that have a time."""
    whole = EVERY_PART.tasks(12)
    tasks = fewfit.Tasks(whole.x, whole.y, whole.offsets, whole.ids, fewfit.ColumnRoles(time=0))
    sample = Sample.draw(
        tasks.select(np.arange(tasks.n_rows) % 16 < 4 + tasks.owner), intercept=True, seed=0
    )
    rng = np.random.default_rng(0)
    search = Search.of(sample, GAUSSIAN, OwnTerms.DEPARTURE, rng.normal(size=(4, 2)))
    search = replace(search, found=search.found + rng.normal(size=len(search.found)))
    within = np.broadcast_to(np.sin(sample.tasks.x[:, 1]), sample.training.shape)
    draft = Draft(sample, Response.fit(GAUSSIAN, sample.tasks.y), within, (0.0, 1.0), [])
    draft = draft.with_covariance(search.covariance)
    return search, draft, draft.posterior(sample.windows, within)


def blocks(posterior):
    pairs = zip(posterior.prior_covariance, posterior.present, strict=True)
    return linalg.block_diag(*(covariance[np.ix_(kept, kept)] for covariance, kept in pairs))


def test_the_loss_is_the_marginal_likelihood_and_its_gradient_is_exact(start):
    search, draft, posterior = start
    data, residual = draft.observed(posterior), posterior.residual[posterior.present]
    exact = -stats.multivariate_normal.logpdf(residual, cov=blocks(posterior))
    loss, gradient = log_loss(search.covariance, data)
    assert loss + len(residual) * np.log(2 * np.pi) / 2 == pytest.approx(exact)

    def objective(flat):
        here = replace(search, found=flat)
        return log_loss(here.covariance, data)[0] + here.penalty()[0]

    expected = numerical_gradient(objective, search.found, 1e-5)
    assert_allclose(gradient.flat() + search.penalty()[1], expected, atol=1e-4)


def test_each_folds_curves_are_the_ridge_regression_on_its_own_rows(start):
    _, draft, posterior = start
    sample, design = draft.sample, Design.of(draft.sample)
    fit = NormalEquations.of(sample, design, sample.windows, posterior).solve(
        Strengths.first(design), curves=True
    )
    rows, matrix = (
        sample.windows.rows[posterior.present],
        design.matrix(sample.tasks.x) @ design.shapes,
    )
    for training, values in zip(sample.training, fit.values, strict=True):
        kept = training[rows]
        x, y = matrix[rows[kept]], posterior.y[posterior.present][kept]
        total = blocks(posterior)[np.ix_(kept, kept)] + x * fit.strengths.weights @ x.T
        assert_allclose(
            values, matrix * fit.strengths.weights @ x.T @ np.linalg.solve(total, y), atol=1e-6
        )


def test_the_stored_forest_gives_what_xgboost_predicts(start):
    _, draft, posterior = start
    sample = draft.sample
    bins = Bins.of(sample.tasks.x)
    booster = Booster(bins, sample.windows, posterior, draft.within[-1], 0)
    for _ in range(3):
        booster.add_stage()
    added = booster.values - draft.within[-1]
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
