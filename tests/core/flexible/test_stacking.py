"""Forecasts of later rows, on dated tables whose truth is known."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fewfit
from fewfit import Rows
from fewfit.flexible import stacking
from fewfit.flexible.clock import find_clock
from fewfit.flexible.sample import Sample
from fewfit.model.stack import FORECASTERS, LAST, REGRESSION
from tests.core.flexible_tables import rmse

DATES = fewfit.ColumnRoles(time=0, dates=(0,))
ROWS, AHEAD = 42, 6


def table(times, y, roles=DATES):
    task, row = np.indices(y.shape).reshape(2, -1)
    return fewfit.Tasks.from_rows(np.asarray(times, float)[row, None], y.ravel(), task, roles)


def days(start, count, step=1):
    return (np.datetime64(start) + step * np.arange(count)).astype(np.int64)


def mixed(count, seed):
    """Half of the tasks wander, and the others repeat a pattern of their own every 7 steps."""
    rng, n = np.random.default_rng(seed), ROWS + AHEAD
    walks = rng.normal(size=(count, n)).cumsum(axis=1)
    seasons = 4 * rng.normal(size=(count, 7))[:, np.arange(n) % 7] + 0.5 * rng.normal(
        size=(count, n)
    )
    return (
        50 + rng.normal(0, 5, (count, 1)) + np.where(np.arange(count)[:, None] % 2, walks, seasons)
    )


@cache
def fitted():
    tasks = table(np.arange(ROWS), mixed(40, 0)[:, :ROWS], fewfit.ColumnRoles(time=0))
    return tasks, fewfit.fit(tasks, "flexible")


def forecast(model, y):
    """The predictive of each task's last AHEAD rows, given the others."""
    given = table(np.arange(ROWS), y[:, :ROWS])
    later = np.tile(np.arange(ROWS, ROWS + AHEAD, dtype=float), len(y))[:, None]
    tasks = model.adapt_many(Rows(given.x, given.y), given.sizes)
    return tasks.predictive(later, np.arange(len(y)).repeat(AHEAD))


def test_each_task_is_forecast_as_its_own_kind():
    y = mixed(200, 1)
    errors = forecast(fitted()[1], y).mean.reshape(-1, AHEAD) - y[:, ROWS:]
    last_value, last_season = (
        y[:, ROWS - 1, None] - y[:, ROWS:],
        y[:, -7 - AHEAD : -7] - y[:, ROWS:],
    )
    assert rmse(errors[1::2]) < 1.1 * rmse(last_value[1::2])
    assert rmse(errors[::2]) < 1.1 * rmse(last_season[::2])


def test_the_last_step_is_covered_as_well_as_the_first():
    y = mixed(600, 2)
    lower, upper = (bound.reshape(-1, AHEAD) for bound in forecast(fitted()[1], y).interval(0.9))
    covered = ((lower <= y[:, ROWS:]) & (y[:, ROWS:] <= upper)).mean(axis=0)
    assert covered.min() > 0.85
    assert np.ptp(covered) < 0.08


def test_the_diagnostics_say_what_each_part_gained_and_backtest_the_naive_forecasts():
    found = fewfit.diagnose(*fitted())
    part = next(part for part in found.parts if part.name == "own_series")
    assert part.used
    assert part.gain > 0.05
    assert [line.ahead for line in found.backtest] == list(range(1, 9))
    for line in found.backtest[:6]:
        assert line.model < min(line.last_value, line.seasonal_naive)
        assert line.wape["model"] < line.wape["last_value"]
        assert abs(line.bias) < 0.01
    assert found.held_out[0].last_value is None
    assert found.held_out[-1].model < found.held_out[-1].last_value


def test_a_stored_a_grown_and_a_batched_task_forecast_alike():
    model, y = fitted()[1], mixed(3, 3)
    x = np.arange(float(ROWS + AHEAD))[:, None]
    stored = fewfit.Model.from_arrays(model.to_arrays())
    order = np.random.default_rng(0).permutation(ROWS)
    grown = stored.adapt(x[order[:9]], y[2, order[:9]]).extend(x[order[9:]], y[2, order[9:]])
    expected = np.array(forecast(model, y).interval(0.9))[:, -AHEAD:]
    assert_allclose(grown.interval(x[ROWS:]), expected, rtol=1e-8)
    assert_allclose(sum(grown.predictive(x).by_term.values()), grown.predict(x))


def test_a_task_that_steps_to_a_new_level_is_followed_and_its_past_stays():
    x, y = np.arange(ROWS + 3.0)[:, None], np.random.default_rng(0).normal(62, 1, ROWS)
    y[-8:] += 60
    task = fitted()[1].adapt(x[:ROWS], y)
    assert_allclose(task.predict(x[[5, ROWS, ROWS + 2]]), [62, 122, 122], atol=3)
    assert not task.warnings


def test_where_the_posterior_is_the_truth_no_other_forecaster_is_kept():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.tile(np.arange(12.0), 60), rng.normal(size=720)])
    y = rng.normal(size=60).repeat(12) * (1 + 3 * x[:, 1]) + 0.1 * rng.normal(size=720)
    tasks = fewfit.Tasks.from_rows(x, y, np.arange(720) // 12, fewfit.ColumnRoles(time=0))
    stack = fewfit.fit(tasks, "flexible").latent.stack
    assert_array_equal(stack.weights[:, 0], 1.0)
    assert stack.kinds is stack.lags is None


def errors_of(y, forecasts):
    """Of tasks (T, m) from one origin. The forecasters that are not given by number are far off."""
    table = y[..., None] + np.random.default_rng(9).normal(0, 99, (*y.shape, len(FORECASTERS)))
    for number, own in forecasts.items():
        table[..., number] = own
    tests = stacking.Tests(*[np.zeros(y.size)] * len(stacking.Tests._fields))._replace(
        y=y.ravel(), task=np.indices(y.shape)[0].ravel(), forecasts=table.reshape(y.size, -1)
    )
    return stacking.Errors.of(tests, np.ones(len(y)))


def test_the_loss_of_some_weights_is_in_proportion_to_each_tasks_rmse():
    rng = np.random.default_rng(0)
    y, forecasts = rng.normal(size=(5, 4)), rng.normal(size=(len(FORECASTERS), 5, 4))
    weights = rng.dirichlet(np.ones(len(FORECASTERS)))
    expected = np.sqrt(np.mean((np.tensordot(weights, forecasts, 1) - y) ** 2, axis=1))
    found = errors_of(y, dict(enumerate(forecasts))).losses(weights)
    assert_allclose(found / found.sum(), expected / expected.sum())


def test_one_tasks_shock_does_not_decide_the_weights():
    noise = np.random.default_rng(0).normal(size=(2, 200, 6))
    y, good, poor = np.full((200, 6), 100.0), 100 + noise[0], 100 + 4 * noise[1]
    good[0] += 150
    assert stacking.choose_weights(errors_of(y, {0: poor, LAST: good}), 20, 200)[LAST] > 0.8


def test_a_lead_at_few_times_moves_the_weights_less_than_one_at_many():
    noise = np.random.default_rng(0).normal(size=(200, 6))
    others = dict.fromkeys(range(len(FORECASTERS)), 100 + 1.1 * noise)
    errors = errors_of(np.full(noise.shape, 100.0), others | {LAST: 100 + noise})
    few, many = (stacking.choose_weights(errors, n_times, 200)[LAST] for n_times in (4, 20))
    assert few < 0.4 < 0.7 < many


def test_where_peaks_are_rare_the_weights_still_forecast_the_total():
    y = 10.0 * (np.random.default_rng(0).random((500, 6)) < 0.08)
    weights = stacking.choose_weights(errors_of(y, {0: y.mean(), REGRESSION: 0.0}), 20, 200)
    assert weights[0] > 0.85


def day_of_month(dates):
    return (dates.astype("M8[D]") - dates.astype("M8[D]").astype("M8[M]")).astype(int) + 1


CALENDARS = {
    "payday and month end": (
        days("2024-01-10", 190),
        150,
        lambda d: 80 * (day_of_month(d) == 1) - 40 * (day_of_month(d + 1) == 1),
    ),
    "a sale in three weeks": (
        days("2023-01-02", 110, 7),
        104,
        lambda d: 40 * (np.arange(110) % 52 < 3),
    ),
    "a sale in January": (
        days("2021-01-04", 110, 7),
        104,
        lambda d: 40 * (d.astype("M8[D]").astype("M8[M]").astype(int) % 12 == 0),
    ),
}


@pytest.mark.parametrize(("dates", "n", "effect"), CALENDARS.values(), ids=CALENDARS)
def test_a_pattern_of_the_calendar_comes_again_sharply(dates, n, effect):
    rng = np.random.default_rng(0)
    truth = rng.normal(100, 10, (10, 1)) + effect(dates)
    y = truth + 2 * rng.normal(size=truth.shape)
    model = fewfit.fit(table(dates[:n], y[:, :n]), "flexible", params={"link": "identity"})
    x = dates[:, None].astype(float)
    assert np.abs(model.adapt(x[:n], y[0, :n]).predict(x[n:]) - truth[0, n:]).max() < 5


def test_a_sample_of_a_dated_table_drops_tasks_and_keeps_their_history(monkeypatch):
    monkeypatch.setattr("fewfit.flexible.sample.MAX_ROWS", 12_000)
    tasks = table(days("2023-01-02", 104, 7), np.random.default_rng(0).normal(size=(300, 104)))
    sizes = Sample.draw(tasks, intercept=True, seed=0).tasks.sizes
    assert sizes.tolist() == [104] * (12_000 // 104)


def test_under_a_log_link_a_slope_goes_on_along_a_line_and_the_interval_allows_for_more():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (400, 1))
    y = np.exp(x[:, 0] + rng.normal(0, 0.2, 40).repeat(10) + rng.normal(0, 0.05, 400))
    model = fewfit.fit(
        fewfit.Tasks.from_rows(x, y, np.arange(400) // 10), "flexible", params={"link": "log"}
    )
    found = model.adapt([], []).predictive([[0], [1], [2], [4]])
    assert_allclose(found.mean, [1, np.e, 2 * np.e, 4 * np.e], 0.15)
    assert found.interval(0.9)[1][-1] > 0.8 * np.exp(4)


@pytest.mark.parametrize(
    ("times", "is_date", "step", "period"),
    [
        (
            np.arange("2020-01", "2023-01", dtype="M8[M]").astype("M8[D]").astype(int),
            True,
            30.4375,
            12,
        ),
        (days("2020-01-06", 60, 7), True, 7, 52),
        (days("2020-01-06", 40, 7), True, 7, 0),
        (np.busday_offset("2020-01-06", np.arange(30)).astype(int), True, 1, 7),
        (np.arange(60) / 24, True, 1 / 24, 24),
        (5 * np.arange(60), False, 5, 12),
    ],
)
def test_the_step_and_the_period_are_found(times, is_date, step, period):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(20, 12))[:, np.arange(len(times)) % 12] + rng.normal(size=(20, len(times)))
    clock = find_clock(table(times, y), 0, 1.0 if is_date else None)
    assert clock == (0, pytest.approx(step), period, True)


def test_shocks_that_all_tasks_share_are_not_taken_for_a_season():
    rng = np.random.default_rng(0)
    walks = rng.normal(size=(20, 1, 20)) + 0.3 * rng.normal(size=(20, 40, 20))
    periods = [find_clock(table(np.arange(20), y), 0, None).period for y in walks.cumsum(axis=-1)]
    assert np.count_nonzero(periods) <= 2
