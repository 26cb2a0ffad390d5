"""A batch's memory has a bound, however long or wide its tasks are."""

import tracemalloc

import numpy as np

from fewfit import Rows
from fewfit.model import AdaptedTask, AdaptedTasks, Prior, Scaling, StackedTasks
from fewfit.model.latent import LatentModel
from tests.core import hand_built


def linear(d):
    prior = Prior(np.zeros(d), np.ones((d, 1)), np.ones(d), 1.0, np.zeros(d))
    return LatentModel.linear(Scaling(False, np.zeros(d), np.ones(d), 0, 1), prior, np.eye(d)[:1])


def peak_bytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_wide_tasks_with_folded_rows_are_stacked_a_few_at_a_time():
    model, x = linear(200), np.random.default_rng(0).normal(size=(210, 200))
    tasks = StackedTasks(model, [AdaptedTask.fit(model, Rows(x, x[:, 0]), "posterior")] * 210)
    assert peak_bytes(lambda: tasks.predictive(x, np.arange(210))) < 5e6


def test_a_long_task_is_not_copied():
    x = np.random.default_rng(0).normal(size=(100_000, 20))
    tasks = AdaptedTasks(linear(20), Rows(x, x[:, 0]), [len(x)], "posterior")
    assert peak_bytes(tasks.coefficients) < x.nbytes / 2


def test_no_tasks_have_no_coefficients():
    none = hand_built.model().adapt_many(Rows(np.empty((0, 2)), np.empty(0)), [])
    assert none.standardised_coefficients().shape == none.coefficients().shape == (0, 3)
