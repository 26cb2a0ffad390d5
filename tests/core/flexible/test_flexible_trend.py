"""What `flexible` expects of a shared trend after the last time that it has seen."""

import numpy as np
import pytest

import fewfit
from tests.core.flexible_tables import rmse

TASKS, NOISE = 24, 0.1


def fit_to(shared, rng):
    """Tasks that differ only in their level, and follow the `shared` values at times 0, 1, …"""
    y = rng.normal(0, 3, (TASKS, 1)) + shared + rng.normal(0, NOISE, (TASKS, len(shared)))
    x = np.tile(np.arange(float(len(shared))), TASKS)[:, None]
    roles = fewfit.ColumnRoles(time=0)
    tasks = fewfit.Tasks.from_rows(x, y.ravel(), np.arange(y.size) // len(shared), roles)
    return fewfit.fit(tasks, "flexible", params={"link": "identity"})


@pytest.fixture(scope="module")
def after_a_walk():
    rng = np.random.default_rng(0)
    walk = rng.normal(size=60).cumsum()
    return fit_to(walk, rng), walk, np.arange(200.0)[:, None]


def test_intervals_widen_as_a_random_walk_does(after_a_walk):
    model, walk, times = after_a_walk
    lower, upper = model.adapt(times[55:60], walk[55:]).interval(times[[50, 63, 95]])
    past, soon, late = upper - lower
    assert past < soon / 5
    assert late / soon == pytest.approx(np.sqrt(36 / 4), rel=0.25)


def test_a_tasks_later_rows_correct_the_trend(after_a_walk):
    model, _, times = after_a_walk
    later = np.random.default_rng(1).normal(size=(50, 31)).cumsum(axis=1)
    forecasts = [model.adapt(times[100:130], y[:-1]).predict(times[130:131])[0] for y in later]
    assert rmse(forecasts - later[:, -1]) < 1.1 * rmse(later[:, -2] - later[:, -1])


def test_a_recent_slope_goes_on_and_then_fades():
    times = np.arange(140.0)[:, None]
    wave = 5 * np.sin(times[:, 0] * np.pi / 10)
    task = fit_to(wave[:40], np.random.default_rng(0)).adapt(times[35:40], wave[35:40])
    forecast = task.predict(times)
    assert forecast[41] - wave[39] > 0.6 * (wave[41] - wave[39])
    assert abs(forecast[139] - forecast[39]) < 15
