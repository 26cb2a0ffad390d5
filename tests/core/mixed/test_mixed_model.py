"""The mixed model's solve and its REML, beside the textbook's dense formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.stats import ttest_ind

from fewfit import ColumnRoles, Tasks
from fewfit.carried import Carried
from fewfit.mixed import equations, levels, reml
from fewfit.mixed.effects import estimate
from fewfit.model.family import BERNOULLI, GAUSSIAN, POISSON
from fewfit.model.groups import Factors
from fewfit.model.predictive import TargetTransform
from fewfit.passes import sampling
from fewfit.progress import ignore


def crossed(n_tasks=20, n_rows=6, sizes=(12, 5), seed=0, time=None, slope=0.5):
    """One feature, in which tasks have slopes; two crossed groups; and a weight."""
    rng = np.random.default_rng(seed)
    task = np.repeat(np.arange(n_tasks), n_rows)
    x, weight = rng.normal(2, 1, len(task)), rng.uniform(0.5, 2, len(task))
    codes = [rng.integers(size, size=len(task)) for size in sizes]
    y = 3 + x + rng.normal(size=n_tasks)[task] + rng.normal(0, slope, n_tasks)[task] * x
    y += sum(rng.normal(size=size)[own] for size, own in zip(sizes, codes, strict=True))
    y += rng.normal(0, 0.5, len(task)) / weight**0.5
    roles = ColumnRoles(time, carried=Carried(("group",) * len(sizes) + ("weight",)))
    return Tasks.from_rows(np.column_stack([x, *codes, weight]), y, task, roles)


def estimates(tasks, family=GAUSSIAN):
    return estimate(tasks, TargetTransform.fit(family, tasks.y), True, [])


def dense_reml(tasks):
    """The effects, their errors, and the deviations of tasks' intercepts, slopes, groups, noise."""
    x, (a, b, weight) = np.column_stack([np.ones(tasks.n_rows), tasks.x[:, 0]]), tasks.x[:, 1:].T
    same_task, same_a, same_b = (np.equal.outer(own, own) for own in (tasks.owner, a, b))

    def solved(p):
        own = x @ np.array([[p[0], 0], [p[1], p[2]]])
        v = same_task * (own @ own.T) + p[3] ** 2 * same_a + p[4] ** 2 * same_b
        inverse = np.linalg.inv(v := v + np.diag(p[5] ** 2 / weight))
        covariance = np.linalg.inv(x.T @ inverse @ x)
        residual = tasks.y - x @ (beta := covariance @ x.T @ inverse @ tasks.y)
        loss = np.linalg.slogdet(v)[1] - np.linalg.slogdet(covariance)[1]
        return loss + residual @ inverse @ residual, beta, covariance.diagonal() ** 0.5

    p = minimize(lambda p: solved(p)[0], [1, 0, 0.5, 1, 1, 0.5], tol=1e-3).x
    return *solved(p)[1:], np.abs([p[0], np.hypot(p[1], p[2]), *p[3:]])


@pytest.fixture(scope="module")
def textbook():
    return dense_reml(crossed())


@pytest.mark.parametrize(("dense_levels", "tolerance"), [(300, 0.02), (0, 0.06)])
def test_estimates_are_those_of_dense_reml(textbook, monkeypatch, dense_levels, tolerance):
    """With no dense levels, it goes as a large model does: by conjugate gradients and draws."""
    monkeypatch.setattr(equations, "DENSE_LEVELS", dense_levels)
    found, (effects, errors, deviations) = estimates(crossed()), textbook
    assert_allclose(found.effects, effects, atol=tolerance * errors.min())
    assert_allclose(found.errors, errors, rtol=tolerance)
    sds = [*found.task_sds, *found.factor_sds, found.noise_sd]
    assert_allclose(sds, deviations, rtol=tolerance)


def test_a_treatment_of_whole_tasks_gets_the_t_interval_of_their_means():
    """In a balanced table that is exact, however many rows each task has."""
    rng, task = np.random.default_rng(0), np.repeat(np.arange(16), 50)
    y = task % 2 + rng.normal(size=16)[task] + rng.normal(size=len(task))
    found = estimates(Tasks.from_rows(task[:, None] % 2, y, task))
    means = y.reshape(16, 50).mean(axis=1)
    interval = found.effects[1] + found.half_widths(0.95)[1] * np.array([-1, 1])
    assert_allclose(interval, ttest_ind(means[1::2], means[::2]).confidence_interval(), atol=0.005)


@pytest.mark.parametrize("family", [BERNOULLI, POISSON], ids=["yes/no", "counts"])
def test_other_families_give_effects_on_their_link(family):
    rng = np.random.default_rng(0)
    task, group = np.repeat(np.arange(400), 6), rng.integers(40, size=2_400)
    x, effects = rng.normal(size=len(task)), rng.normal(0, 0.7, 40)
    y = family.sample(0.3 + 0.6 * x + rng.normal(size=400)[task] + effects[group], rng)
    roles = ColumnRoles(carried=Carried(("group",)))
    found = estimates(Tasks.from_rows(np.column_stack([x, group]), y, task, roles), family)
    assert abs(found.effects[1] - 0.6) < 2.5 * found.errors[1] < 0.2
    assert_allclose([found.task_sds[0], *found.factor_sds], [1, effects.std()], rtol=0.2)


def test_pairs_of_groups_and_slopes_by_group_are_added_only_where_they_exist():
    tasks, rng = crossed(100, 8, slope=0), np.random.default_rng(1)
    a, b = tasks.x[:, 1:3].T.astype(int)

    def factors(more):
        changed = Tasks(tasks.x, tasks.y + more, tasks.offsets, tasks.ids, tasks.roles)
        found = estimates(changed).fit.formula.factors.take(slice(2, None))
        return found.members.tolist(), found.slopes.tolist()

    assert factors(0) == ([], [])
    assert factors(rng.normal(0, 0.5, (12, 5))[a, b]) == ([[True, True]], [-1])
    assert factors(rng.normal(0, 0.5, 12)[a] * tasks.x[:, 0]) == ([[True, False]], [0])


@pytest.mark.parametrize("time", [None, 0])
def test_held_out_effects_know_nothing_of_their_task_or_of_later_rows(monkeypatch, time):
    tasks = crossed(time=time)
    transform = TargetTransform.fit(GAUSSIAN, tasks.y)
    before = levels.hold_out(tasks, transform, True, ignore)
    monkeypatch.setattr(levels, "fit_variances", lambda *_, **__: before.fit)

    def change_after_raising(rows):
        changed = Tasks(tasks.x, tasks.y + 50 * rows, tasks.offsets, tasks.ids, tasks.roles)
        after = levels.hold_out(changed, transform, True, ignore)
        return np.abs(after.read(tasks).mean - before.read(tasks).mean)

    own = tasks.owner == 0
    change = change_after_raising(own)
    assert change[own].max() < 1e-9 < 0.1 < change[~own].max()
    if time is not None:
        assert change_after_raising(tasks.x[:, 0] > np.quantile(tasks.x[:, 0], 0.9)).max() < 1e-9


def test_rows_outside_the_sample_inform_their_levels(monkeypatch):
    for name in ("SAMPLE_CELLS", "GROUPED_ROWS", "LEAST_TASKS"):
        monkeypatch.setattr(reml, name, 10)
    monkeypatch.setattr(reml.draw_sample, "__defaults__", (400,))
    tasks = crossed(300, 6, sizes=(200,))
    assert len(set(reml.draw_sample(tasks).x[:, 1])) < 120
    found = levels.hold_out(tasks, TargetTransform.fit(GAUSSIAN, tasks.y), True, ignore)
    assert np.mean(found.read(tasks).deviations < 0.5 * found.effects[0].priors ** 0.5) > 0.9


def test_thinning_keeps_every_task_each_rare_level_and_the_effects(monkeypatch):
    tasks = crossed(n_tasks=30, n_rows=400, sizes=(5, 3))
    tasks.x[::500, 1] = 99  # a rare level
    fit, factors = estimates(tasks).fit, Factors.plain(2)
    assert levels.thinned(tasks, factors) is tasks
    monkeypatch.setattr(sampling, "ROWS", 100)
    monkeypatch.setattr(levels, "LEVEL_ROWS", 100)
    assert_allclose(levels.thinned(tasks, factors).sizes, levels.TASK_ROWS, atol=4)
    monkeypatch.setattr(levels, "LEVEL_ROWS", 400)
    thin = levels.thinned(tasks, factors)
    counts = np.unique(thin.x[:, 1], return_counts=True)[1]
    assert_allclose(counts[:-1], 400, rtol=0.15)
    assert counts[-1] == 24
    some, every = (equations.solve(own, *fit).theta[2:] for own in (thin, tasks))
    assert np.std(some - every) < 0.05 * np.std(every)
