"""A stack that is written down, on tasks that training had nothing like."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fewfit
from fewfit import Rows
from fewfit.model.family import GAUSSIAN, LOG_GAUSSIAN, POISSON, SQRT_GAUSSIAN
from fewfit.model.lags import LagModels, lag_features
from fewfit.model.mean import MAX_LEAVES, Forest, Trees
from fewfit.model.series import TERMS, Kinds
from fewfit.model.stack import FORECASTERS, Clock, LogScale, Stack, seasonal_naive
from tests.core import hand_built

STEP = 0.01


def stacked(family=GAUSSIAN, period=7.0, least=0.5):
    """Every forecaster has the same weight. The lag models predict no change, and have no trees."""
    clock, n_kinds = Clock(1, STEP, period, True), len(TERMS)
    kinds = Kinds(np.eye(n_kinds) + 0.05, np.full((3, n_kinds), 1 / n_kinds), period, clock.horizon)
    n_features = lag_features(np.zeros((1, 1)), np.zeros((1, 1)), period).shape[-1]
    no_trees = Trees(np.empty((1, 2, 0), np.uint32), np.empty((0, MAX_LEAVES)))
    forest = Forest.of(np.full((1, 1), np.inf), [no_trees])
    lags = LagModels(np.zeros((3, n_features)), np.zeros((3, 4)), forest, 1.0)
    weights = np.full((3, len(FORECASTERS)), 1 / len(FORECASTERS))
    stack = Stack(
        clock, LogScale(0.0, least), -np.inf, weights, np.tile([1.0, 0], (3, 1)), kinds, lags
    )
    model = hand_built.model(family)
    return replace(model, flexible=replace(model.latent, stack=stack))


def at(steps):
    return np.column_stack([STEP * np.asarray(steps, float), np.zeros(len(steps))])


def test_after_a_closure_the_rows_before_it_stay_where_they_were():
    y = np.random.default_rng(0).normal(40, 1, 60)
    y[-10:-4] = 0.0
    task = stacked().adapt(at(range(60)), y)
    assert_allclose(task.predict(at([10, 52, 60, 65])), [40, 0, 40, 40], atol=2)


@pytest.mark.parametrize(
    "steps", [np.zeros(40), np.arange(40) // 4], ids=["one time", "four a time"]
)
def test_the_rows_of_one_time_make_no_step(steps):
    y = np.where(np.arange(40) < 36, 10.0, 40.0)
    model, asked = stacked(), at(steps[[0, -1]])
    plain = replace(model, flexible=replace(model.latent, stack=None))
    assert_allclose(*(own.adapt(at(steps), y).predict(asked) for own in (model, plain)))


@pytest.mark.parametrize("level", [0.0, -8.0])
def test_a_task_below_all_of_trainings_targets_is_not_lifted_to_them(level):
    task = stacked(least=20.0).adapt(at(range(30)), np.full(30, level))
    assert_allclose(task.predict(at([30, 33])), level, atol=0.3)


@pytest.mark.parametrize("period", [2.0, 100.0])
def test_the_shortest_and_the_longest_season_come_again(period):
    ages = np.arange(2 * period)[None]
    y = ages % period
    assert seasonal_naive(ages, y, np.array([1.0]), period) == period - 1
    assert lag_features(ages, y, period)[0, 0, 13] == period - 1


@pytest.mark.parametrize("absent", [(), ("kinds",), ("kinds", "lags")], ids=str)
def test_a_stack_without_trees_or_other_parts_is_stored_whole(absent):
    model = stacked()
    stack = replace(model.latent.stack, **dict.fromkeys(absent))
    model = replace(model, flexible=replace(model.latent, stack=stack))
    both = model, fewfit.Model.from_arrays(model.to_arrays())
    assert_allclose(*(own.adapt(at(range(9)), np.arange(9)).predict(at([9])) for own in both))


@pytest.mark.parametrize("family", [GAUSSIAN, SQRT_GAUSSIAN, LOG_GAUSSIAN, POISSON], ids=str)
def test_odd_tasks_get_finite_answers_and_the_same_in_a_batch(family):
    model, rng, asked = stacked(family), np.random.default_rng(0), at([3, 12, 20, 500, 10**6])
    tasks = [(np.arange(n), np.full(n, 3.0)) for n in (0, 1, 2, 12)]
    tasks += [(np.arange(12), y) for y in (np.zeros(12), np.full(12, 1e200), np.repeat([1, 99], 6))]
    tasks += [
        (steps, rng.poisson(5, 12)) for steps in (np.arange(12) // 3, rng.uniform(-99, 9, 12))
    ]
    steps, y = map(np.concatenate, zip(*tasks, strict=True))
    together = model.adapt_many(Rows(at(steps), y), [len(own) for own, _ in tasks])
    found = together.predictive(np.tile(asked, (len(tasks), 1)), np.arange(len(tasks)).repeat(5))
    alone = [model.adapt(at(steps), y).predict_with_interval(asked, 0.9) for steps, y in tasks]
    assert np.isfinite(alone).all()
    assert_allclose([found.mean, *found.interval()], np.hstack(alone), rtol=1e-6, atol=1e-9)
    eta = found.transform.to_eta(found.location)
    assert_allclose(sum(found.by_term.values()), eta, rtol=1e-6, atol=1e-6)


def test_many_short_tasks_with_a_long_season_take_little_memory():
    count = 3_000
    tasks = stacked(period=96.0).adapt_many(Rows(at([0] * count), np.ones(count)), [1] * count)
    tracemalloc.start()
    tasks.predict(at([1] * count), np.arange(count))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 15e6


@pytest.mark.parametrize("kept", [[1], [2], [3], [1, 3]], ids=str)
def test_leaving_out_views_without_weight_changes_no_other(kept):
    model, y = stacked(LOG_GAUSSIAN), np.random.default_rng(0).lognormal(2, 0.3, 30)
    stack = model.latent.stack
    shares = np.random.default_rng(1).dirichlet(np.ones(len(TERMS)), 3)
    stack = replace(stack, kinds=replace(stack.kinds, shares=shares))
    weights = np.zeros_like(stack.weights)
    weights[:, kept] = 1 / len(kept)
    whole, part = (
        replace(model, flexible=replace(model.latent, stack=own)).adapt(at(range(30)), y).posterior
        for own in (stack, replace(stack, weights=weights))
    )
    assert_allclose(part.outlook[kept], whole.outlook[kept])
