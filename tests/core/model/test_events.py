"""Steps and recurring peaks are not blamed as outliers, in a fit or in a task. Mistakes are."""

from functools import cache

import numpy as np
import pytest

import fewfit
from fewfit.fitting.outliers import screen
from tests.core import hand_built

DAYS = 125
FIRSTS = [4, 35, 63, 94, 124]
# Each is the rows that change, and what is added to their targets.
EVENTS = {
    "a step that lasts": (range(113, DAYS), 60),
    "a step and back": (range(40, 46), -35),
    "three days": (range(122, DAYS), 70),
    "paydays": (FIRSTS, [80, 90, 75, 85, 80]),
}
# Each is the rows that change, and what their targets become.
MISTAKES = {
    "a typo": ([50], 500),
    "two typos in a row": ([50, 51], [500, 510]),
    "scattered typos": ([10, 20, 30, 77], [500, 510, 495, 505]),
    "unlike typos in a row": ([50, 51, 52], [500, -300, 1200]),
    "a run of codes": ([50, 51, 52, 53], 999),
    "a run in cents": ([50, 51, 52], [5010, 4980, 5100]),
}


def shops(n_tasks=4, seed=0):
    """The days (T, n, 2), beside a column that says nothing, and the targets (T, n)."""
    rng = np.random.default_rng(seed)
    x = np.stack(np.broadcast_arrays(np.arange(DAYS), rng.normal(size=(n_tasks, DAYS))), axis=-1)
    return x, rng.normal(50, 3, (n_tasks, 1)) + rng.normal(size=(n_tasks, DAYS))


def as_tasks(x, y, order=slice(None)):
    rows = x.reshape(-1, 2), y.ravel(), np.arange(y.size) // DAYS
    return fewfit.Tasks.from_rows(*(part[order] for part in rows), fewfit.ColumnRoles(time=0))


@cache
def linear():
    return fewfit.fit(as_tasks(*shops(12, seed=1)), rank=1)


def blamed_in_a_fit(x, y):
    """The rows of the first task. The table is shuffled, so only its times give their order."""
    tasks = as_tasks(x, y, np.random.default_rng(0).permutation(y.size))
    return sorted(int(tasks.x[found.row, 0]) for found in screen(tasks).outliers)


def blamed_by_a_linear_model(x, y):
    return list(linear().adapt(x[0], y[0]).outliers)


def blamed_by_a_model_that_drifts(x, y):
    order = np.random.default_rng(0).permutation(DAYS)
    inputs = np.column_stack([x[0, :, 0] / DAYS - 1, np.zeros(DAYS)])
    task = hand_built.model().adapt(inputs[order], y[0, order])
    return sorted(order[list(task.outliers)])


everywhere = pytest.mark.parametrize(
    "blamed", [blamed_in_a_fit, blamed_by_a_linear_model, blamed_by_a_model_that_drifts]
)


@everywhere
@pytest.mark.parametrize("event", EVENTS)
def test_an_event_is_not_blamed_but_a_typo_beside_it_is(blamed, event):
    (x, y), (rows, change) = shops(), EVENTS[event]
    y[0, rows] += change
    assert blamed(x, y) == []
    y[0, 20] = 520
    assert blamed(x, y) == [20]


@everywhere
@pytest.mark.parametrize("mistake", MISTAKES)
def test_mistakes_are_blamed(blamed, mistake):
    (x, y), (rows, values) = shops(), MISTAKES[mistake]
    y[0, rows] = values
    assert set(rows) <= set(blamed(x, y))


def test_a_day_on_which_all_of_a_few_tasks_peak_is_kept():
    x, y = shops(3)
    y[:, 70] += 80
    assert blamed_in_a_fit(x, y) == []
