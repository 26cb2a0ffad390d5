"""Many tasks at once give what each gives alone."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fewfit
from fewfit import Rows
from fewfit.model import StackedTasks
from fewfit.model.batches import adapt_each
from fewfit.model.family import BERNOULLI, GAUSSIAN, LOG_GAUSSIAN, POISSON
from tests.core import hand_built

SIZES = [3, 0, 140, 3, 9, 1, 140, 9, 3, 0]


@pytest.fixture(scope="module")
def linear():
    return fewfit.fit(fewfit.simulate(30, 8, 2, 1).tasks, "meta_sp", 1)


@pytest.fixture(params=["posterior", "least_squares", GAUSSIAN, LOG_GAUSSIAN, POISSON, BERNOULLI])
def case(request, linear):
    """A model, a solver, the rows of all tasks, and each task adapted alone."""
    is_linear = isinstance(request.param, str)
    family, solver = (GAUSSIAN, request.param) if is_linear else (request.param, "posterior")
    model = linear if is_linear else hand_built.model(family)
    rows = Rows(*hand_built.rows(family, sum(SIZES)))
    parts = np.split(np.arange(sum(SIZES)), np.cumsum(SIZES)[:-1])
    return model, solver, rows, [model.adapt(rows.take(part), solver=solver) for part in parts]


@pytest.mark.parametrize("cells", [1, 1 << 17])
def test_predictions_intervals_and_coefficients_are_those_of_single_tasks(case, cells, monkeypatch):
    monkeypatch.setattr("fewfit.model.batches.BATCH_CELLS", cells)
    model, solver, rows, singles = case
    rng = np.random.default_rng(0)
    x, owner = rng.normal(size=(50, 2)), rng.integers(1, len(SIZES), 50)
    alone = [singles[task].predictive(row[None]) for row, task in zip(x, owner, strict=True)]
    for many in (model.adapt_many(rows, SIZES, solver), StackedTasks(model.latent, singles)):
        found = many.predictive(x, owner)
        assert_allclose(many.predict(x, owner), [one.mean[0] for one in alone], 1e-6)
        assert_allclose(found.interval(0.8), np.hstack([one.interval(0.8) for one in alone]), 1e-6)
        assert_allclose(found.by_term["linear"], [o.by_term["linear"][0] for o in alone], 0, 1e-6)
        theta = [[task.intercept, *task.coefficients] for task in singles]
        assert_allclose(many.coefficients(), theta, atol=1e-6)
        assert_allclose(many.standard_errors(), [task.standard_errors for task in singles], 1e-6)


def test_a_task_taken_from_a_batch_grows_like_any_other(case):
    model, solver, rows, singles = case
    more = rows.take(slice(4))
    for task, single in zip(model.adapt_many(rows, SIZES, solver), singles, strict=True):
        assert (task.n_rows, task.warnings) == (single.n_rows, single.warnings)
        assert task.nbytes <= single.nbytes + 100
        grown, expected = task.extend(more), single.extend(more)
        assert_allclose(grown.interval(more.x), expected.interval(more.x), 1e-6)


@pytest.mark.parametrize("family", [GAUSSIAN, POISSON])
@pytest.mark.parametrize("odd", ["nothing", "features", "one cell", "weights"])
def test_tasks_that_share_their_dates_or_whole_rows_keep_their_own_answers(family, odd):
    model, (x, y) = hand_built.model(family), hand_built.rows(family, 5 * 40)
    shared, weight = np.tile(x[:40], (5, 1)), None
    if odd == "features":
        shared[:, 1] = x[:, 1]
    elif odd == "one cell":
        shared[100, 0] += 1  # in neither the first task nor the last
    elif odd == "weights":
        weight = np.linspace(0.5, 2, len(y))
    rows = Rows(shared, y, weight)
    for number, task in enumerate(model.adapt_many(rows, [40] * 5)):
        alone = model.adapt(rows.take(slice(40 * number, 40 * number + 40)))
        assert_allclose(
            task.predict_with_interval(x, 0.9), alone.predict_with_interval(x, 0.9), 1e-6
        )


def test_a_lean_task_answers_as_a_whole_one_does_in_less_memory(case):
    model, _, rows, singles = case
    lean = [replace(task, posterior=task.posterior.lean()) for task in singles]
    x, owner = rows.x[:30], np.arange(30) % len(SIZES)
    expected = StackedTasks(model.latent, singles)
    for tasks in lean, [*lean[:5], *singles[5:]]:
        many = StackedTasks(model.latent, tasks)
        assert_allclose(many.standard_errors(), expected.standard_errors(), 1e-6)
        found, whole = many.predictive(x, owner), expected.predictive(x, owner)
        assert_allclose(found.interval(), whole.interval(), 1e-6)
    assert_allclose(lean[4].extend(rows).predict(x), singles[4].extend(rows).predict(x), 1e-6)
    assert model.latent.is_linear or lean[2].nbytes < singles[2].nbytes / 5


def test_the_quick_interval_of_one_task_is_that_of_its_predictive(case):
    *_, rows, singles = case
    for task in singles:
        found = task.predictive(rows.x[:9])
        expected = found.mean, *found.interval(0.8)
        assert_allclose(task.predict_with_interval(rows.x[:9], 0.8), expected, 1e-9)


def test_tasks_grow_together_as_each_does_alone(case, monkeypatch):
    model, _, rows, singles = case
    more = [rows.take(slice(10 * k, 10 * k + 2 + k % 2)) for k in range(len(singles))] * 2
    if model.family.is_gaussian:
        more[2] = more[2]._replace(y=more[2].y * [1, 1e4])
    more[3] = more[13] = more[3]._replace(weight=np.array([0.0, 2, 1]))
    tasks = singles * 2
    for _ in range(2):
        expected = [task.extend(own) for task, own in zip(tasks, more, strict=True)]
        with monkeypatch.context() as patch:
            patch.delattr(fewfit.AdaptedTask, "fit")  # which a task that is left alone would need
            tasks = list(adapt_each(model.latent, zip(more, tasks, strict=True)))
        for task, alone in zip(tasks, expected, strict=True):
            assert (task.n_rows, task.outliers, task.solver) == (
                alone.n_rows,
                alone.outliers,
                alone.solver,
            )
            assert_allclose(task.interval(rows.x[:5]), alone.interval(rows.x[:5]), 1e-6)


def test_rows_of_one_task_are_sampled_together_and_of_two_tasks_apart():
    many = hand_built.model().adapt_many(Rows(np.empty((0, 2)), np.empty(0)), [0, 0])
    draws = many.predictive(np.zeros((3, 2)), [0, 1, 0]).sample(20_000)
    correlation = np.corrcoef(draws.T)
    assert correlation[0, 2] > 0.6
    assert abs(correlation[0, 1]) < 0.03


def test_a_task_that_is_refused_spoils_no_other(linear):
    good, bad = Rows(np.ones((2, 2)), np.ones(2)), Rows(np.ones((2, 2)), np.array([1, np.nan]))
    first, second, third = adapt_each(linear.latent, [(r, "posterior") for r in (good, bad, good)])
    assert "y[1] is nan" in str(second)
    assert first.intercept == third.intercept == linear.adapt(good).intercept
    with pytest.raises(fewfit.InputError, match=r"y\[1\] is nan"):
        linear.adapt_many(Rows.concatenate([good, bad]), [2, 2]).coefficients()


def test_sizes_and_owners_that_do_not_fit_are_refused(linear):
    rows = Rows(np.ones((2, 2)), np.ones(2))
    with pytest.raises(fewfit.InputError, match="add up to the 2 rows"):
        linear.adapt_many(rows, [1, 2])
    with pytest.raises(fewfit.InputError, match="one of 2 tasks"):
        linear.adapt_many(rows, [1, 1]).predict(rows.x, [0, 2])
