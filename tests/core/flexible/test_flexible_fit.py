"""What `flexible` learns from tables whose truth is known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fewfit
from tests.core.flexible_tables import (
    COUNTS,
    EVERY_PART,
    YES_NO,
    World,
    binary,
    count,
    coverage,
    fitted,
    log_normal,
    number,
    parts_used,
    rmse,
)

TIME = fewfit.ColumnRoles(time=0)


def excess(world, model, given):
    """The error beyond the noise, on new tasks."""
    tested = world.new_tasks(model, given)
    return rmse(tested.prediction - tested.truth)


def test_it_finds_curves_steps_and_each_tasks_own_shape_and_reports_its_true_error():
    tasks, model = fitted(EVERY_PART)
    assert parts_used(tasks, model) >= {"curves", "trees", "own_slopes", "own_departure"}
    assert excess(EVERY_PART, model, 10) < 0.6 * excess(EVERY_PART, fewfit.fit(tasks), 10)
    tested, line = EVERY_PART.new_tasks(model, 10), fewfit.diagnose(tasks, model).held_out[-1]
    assert line.model == pytest.approx(rmse(tested.prediction - tested.y), rel=0.2)
    assert line.model < 0.7 * min(line.pooled, line.per_task)
    assert 0.85 < coverage(tested) < 0.96


@pytest.mark.parametrize("roles", [fewfit.ColumnRoles(), TIME])
def test_a_lone_task_keeps_its_slope(roles):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.arange(96.0), rng.normal(size=(96, 2))])
    y = x[:, 1] + rng.normal(size=96)
    model = fewfit.fit(fewfit.Tasks(x, y, [0, 96], [0], roles), "flexible")
    plain = np.polyfit(x[:, 1], y, 1)[0]
    for rows in (0, 96):
        assert model.adapt(x[:rows], y[:rows]).coefficients[1] == pytest.approx(plain, abs=0.1)


def test_on_a_linear_table_it_falls_back_on_the_subspace():
    truth = fewfit.simulate(200, 10, 12, 2, 0.5)
    model = fewfit.fit(truth.tasks, "flexible")
    world = World(number(lambda rng, x: x @ (rng.normal(size=2) @ truth.basis), 0.5), features=12)
    assert parts_used(truth.tasks, model) - {"pooled"} == {"own_slopes"}
    assert (model.rank, model.family.link) == (2, "identity")
    assert excess(world, model, 5) < 1.05 * excess(world, fewfit.fit(truth.tasks), 5)


@pytest.mark.parametrize(
    ("family", "draw", "spread"), [("binary", binary, 1.5), ("count", count, 0.7)]
)
def test_three_rows_a_task_give_the_true_slopes_and_spread(family, draw, spread):
    world = World(draw(lambda rng, x: rng.normal(-0.5, spread) + x @ [0.8, -0.4]), 3, 2)
    model = fewfit.fit(world.tasks(1_500), "flexible")
    assert model.family.kind == family
    assert_allclose(model.mean, [-0.5, 0.8, -0.4], atol=0.1)
    assert model.adapt([], []).standard_errors[0] == pytest.approx(spread, rel=0.15)


def test_probabilities_are_calibrated_and_their_intervals_bound_the_true_ones():
    tasks, model = fitted(YES_NO, 300)
    tested = YES_NO.new_tasks(model, 3, count=400)
    assert 0 < tested.lower.min() < tested.upper.max() < 1
    assert 0.82 < np.mean((tested.lower < tested.truth) & (tested.truth < tested.upper)) < 0.97
    for rows in np.array_split(np.argsort(tested.prediction.ravel()), 4):
        assert tested.prediction.flat[rows].mean() == pytest.approx(
            tested.truth.flat[rows].mean(), abs=0.06
        )
    diagnostics = fewfit.diagnose(tasks, model)
    log_loss = -np.log(np.where(tested.y, tested.prediction, 1 - tested.prediction)).mean()
    assert diagnostics.held_out[2].log_loss == pytest.approx(log_loss, rel=0.1)
    assert max(abs(part.predicted - part.observed) for part in diagnostics.calibration) < 0.1


def test_counts_get_whole_bounds_and_nothing_negative():
    tested = COUNTS.new_tasks(fitted(COUNTS)[1], 3)
    assert tested.lower.min() == 0 < tested.prediction.min()
    assert (tested.upper % 1 == 0).all()
    assert coverage(tested) > 0.9


def test_ratings_are_not_taken_for_counts():
    def draw(rng, x):
        truth = 5 + rng.normal(0, 0.7) + x[:, 0]
        return truth, np.round(truth + rng.normal(0, 0.5, len(x))).clip(0)

    assert fitted(World(draw, 8, 1), 40)[1].family == fewfit.model.Family("identity")


@pytest.mark.parametrize("log", [[], ["y"]])
def test_skewed_targets_sum_to_their_total(log):
    world = World(log_normal(lambda rng, x: 3 + rng.normal(0, 0.3) + 0.4 * x[:, 0], 1.0), 10, 1)
    tasks = world.tasks(80)
    rows = [
        {"task": t, "x": x, "y": y}
        for t, x, y in zip(tasks.owner, tasks.x[:, 0], tasks.y, strict=True)
    ]
    pipeline = fewfit.Pipeline.fit(rows, task="task", target="y", method="flexible", log=log)
    x, truth, _ = map(
        np.concatenate,
        zip(*(world.task(np.random.default_rng(s), 4) for s in range(300)), strict=True),
    )
    assert pipeline.predict(x.tolist()).sum() == pytest.approx(truth.sum(), rel=0.12)


def test_intervals_hold_for_small_and_large_tasks_alike():
    world = World(log_normal(lambda rng, x: rng.normal(3, 1.5) - 0.2 * x[:, 0], 0.15), 10, 1)
    tested = world.new_tasks(fitted(world)[1], 4, count=400)
    for quarter in np.array_split(np.argsort(tested.truth.mean(axis=1)), 4):
        assert 0.84 < coverage(tested[quarter]) < 0.96


@pytest.mark.parametrize("seed", [0, 6])
def test_one_huge_task_does_not_choose_the_link(seed):
    rng, task = np.random.default_rng(seed), np.repeat(np.arange(24), 8)
    x, size = rng.normal(size=(len(task), 1)), np.append(5.0, rng.normal(size=24)[1:])
    y = np.exp(size[task] + 0.1 * x[:, 0] + rng.normal(0, 0.1, len(task)))
    model = fewfit.fit(fewfit.Tasks.from_rows(x, y, task), "flexible")
    assert model.family.link == "log"


def test_with_no_rows_it_predicts_as_well_as_a_pooled_regression():
    """Within a task x does nothing. Between tasks it tells the level."""
    rng = np.random.default_rng(0)
    level = np.repeat(rng.normal(size=240), 10)
    x, y = level[:, None] + rng.normal(0, 0.4, (2400, 1)), 3 * level + rng.normal(0, 0.3, 2400)
    tasks = fewfit.Tasks.from_rows(x[:600], y[:600], np.arange(600) // 10)
    pooled = np.polyval(np.polyfit(x[:600, 0], y[:600], 1), x[600:, 0])
    ours = fewfit.fit(tasks, "flexible").adapt([], []).predict(x[600:])
    assert rmse(ours - y[600:]) < 1.05 * rmse(pooled - y[600:])


@pytest.mark.parametrize("given", [3, 10, 140])
def test_on_drifting_tasks_the_report_and_the_intervals_hold_for_the_next_rows(given):
    world = DRIFT
    tasks, model = fitted(world, 50)
    tested = world.new_tasks(model, given, count=80)
    line = fewfit.diagnose(tasks, model).held_out[2 if given == 3 else -1]
    assert line.model == pytest.approx(rmse(tested.prediction - tested.y), rel=0.2)
    assert coverage(tested) > 0.85


DRIFT = World(
    number(lambda rng, x: rng.normal(0, 5) + x[:, 1] + rng.normal(size=len(x)).cumsum()),
    30,
    2,
    TIME,
)


def test_a_sharp_season_comes_again_and_a_last_holiday_does_not_last():
    rng, days = np.random.default_rng(0), 19_000 + 7.0 * np.arange(125)
    peak = (days - days[20]) % 364 == 0
    roles = fewfit.ColumnRoles(time=0, dates=(0,))

    def forecast(weeks, shared):
        y = rng.normal(0, 3, (20, 1)) + shared + rng.normal(0, 0.3, (20, len(days)))
        x = np.tile(days[:weeks], 19)[:, None]
        tasks = fewfit.Tasks.from_rows(x, y[1:, :weeks].ravel(), np.arange(len(x)) // weeks, roles)
        task = fewfit.fit(tasks, "flexible").adapt(x[weeks - 5 : weeks], y[0, weeks - 5 : weeks])
        return task.predict(days[weeks:, None][:4]) - y[0, weeks:][:4]

    assert np.abs(forecast(122, 10 * peak)).max() < 4
    assert max(np.abs(forecast(21, -10 * peak)).max() for _ in range(3)) < 1.5


@pytest.mark.parametrize(
    ("sizes", "features", "target"),
    [
        ([1], 1, "normal"),
        ([30], 2, "normal"),
        ([1] * 20, 2, "normal"),
        ([2, 3], 9, "normal"),
        ([5] * 8, 0, "normal"),
        ([5] * 8, 2, "constant"),
        ([5] * 8, 2, "exact"),
        ([5] * 8, 2, "one yes"),
        ([5] * 8, 2, "huge counts"),
        ([5] * 8, 2, "mostly zero"),
    ],
)
@pytest.mark.parametrize("timed", [False, True])
def test_degenerate_tables_give_finite_answers(sizes, features, target, timed):
    rng, n = np.random.default_rng(0), sum(sizes)
    x = rng.normal(size=(n, features))
    y = {
        "normal": rng.normal(size=n),
        "constant": np.full(n, 0.1),
        "exact": 3 + x.sum(axis=1),
        "one yes": np.arange(n) == 3,
        "huge counts": rng.lognormal(30, 1, n).round(),
        "mostly zero": rng.lognormal(size=n) * (rng.random(n) < 0.1),
    }[target]
    roles = TIME if timed and features else fewfit.ColumnRoles()
    tasks = fewfit.Tasks.from_rows(x, y, np.repeat(np.arange(len(sizes)), sizes), roles)
    model = fewfit.fit(tasks, "flexible")
    task = model.adapt(x[:3], y[:3])
    assert np.isfinite([task.predict(x), *task.interval(x)]).all()
    assert "null" not in fewfit.diagnose(tasks, model).model_dump_json(exclude_none=True)
    if target in ("constant", "exact"):
        assert_allclose(task.predict(x), y, atol=0.01)


@pytest.mark.parametrize(
    ("params", "cause"),
    [
        ({"family": "binary"}, "must be 0 or 1"),
        ({"family": "count"}, "0 or more for a count"),
        ({"link": "log"}, "0 or more"),
        ({"family": "count", "link": "sqrt"}, "link"),
    ],
)
def test_a_family_that_cannot_take_the_targets_is_refused(params, cause):
    with pytest.raises(fewfit.InputError, match=cause):
        fewfit.fit(EVERY_PART.tasks(5), "flexible", params=params)
