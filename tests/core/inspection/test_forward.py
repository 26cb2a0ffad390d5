"""With a time, what is reported and promised holds on a new task's next rows."""

import numpy as np
import pytest

import fewfit
from fewfit.validation.splits import Splitter

ROLES = fewfit.ColumnRoles(time=0)


def drifting(kind, n_tasks, rows, seed):
    """x (T, m, 2), whose first column is the time, and y (T, m)."""
    rng = np.random.default_rng(seed)
    time = np.tile(np.arange(rows, dtype=float), (n_tasks, 1))
    feature, noise, steps = rng.normal(size=(3, n_tasks, rows))
    level, slope = rng.normal(size=(2, n_tasks, 1))
    drift = 2 * steps.cumsum(axis=1) if kind == "walk" else slope * time
    return np.dstack([time, feature]), 10 * level + 2 * feature + drift + noise


def as_tasks(x, y):
    """With the rows in no order."""
    order = np.random.default_rng(0).permutation(y.size)
    return fewfit.Tasks.from_rows(np.vstack(x)[order], y.ravel()[order], order // y.shape[1], ROLES)


def next_four(model, x, y, given, origin):
    """The RMSE and the coverage on the rows after `origin`, given those before it."""
    past, ahead = slice(origin - given, origin), slice(origin, origin + 4)
    bounds = [model.adapt(a[past], b[past]).interval(a[ahead]) for a, b in zip(x, y, strict=True)]
    (lower, upper), truth = np.stack(bounds, axis=1), y[:, ahead]
    error = np.sqrt(np.mean(((lower + upper) / 2 - truth) ** 2))
    return error, np.mean((lower <= truth) & (truth <= upper))


@pytest.mark.parametrize(
    ("kind", "rows", "method"),
    [
        ("walk", 12, "auto"),
        ("walk", 150, "auto"),
        ("trend", 20, "auto"),
        ("walk", 40, "meta_sp_ml"),
        ("walk", 40, "meta_sp"),
        ("walk", 40, "mom"),
    ],
)
def test_the_report_and_the_intervals_hold_however_many_rows_a_task_gives(kind, rows, method):
    tasks = as_tasks(*drifting(kind, 160, rows, seed=0))
    model = fewfit.fit(tasks, method, "auto" if method == "meta_sp" else 3)
    found, new = fewfit.diagnose(tasks, model), drifting(kind, 200, 304, seed=1)
    assert found.forward
    assert found.held_out[-1].rows == {12: 5, 20: 10, 40: 30, 150: 100}[rows]
    for line in found.held_out[2:]:
        error, coverage = next_four(model, *new, line.rows, rows)
        assert line.model == pytest.approx(error, rel=0.2)
        assert coverage > 0.85
    assert all(next_four(model, *new, given, given)[1] > 0.85 for given in (60, 300))


def test_a_long_episode_is_adapting_to_the_rows_before_its_origin():
    tasks = as_tasks(*drifting("walk", 8, 90, seed=0))
    model = fewfit.fit(tasks, rank=2)
    fold = Splitter.by_values(tasks, model.scaling, 0).folds()[1]
    episodes = fold.long_episodes(50)
    assert (np.diff(episodes.x[:, :-1, 0]) == 1).all()
    assert set(episodes.x[:, -1, 0] - episodes.x[:, -2, 0]) == {1, 2, 3, 4}
    errors = episodes.standardised(model.scaling).forecast(model.prior).error
    for x, y, error in zip(episodes.x, episodes.y, errors, strict=True):
        (prediction,) = model.adapt(x[:-1], y[:-1]).predict(x[-1:])
        assert y[-1] - prediction == pytest.approx(model.scaling.y_scale * error)
    assert not fold.long_episodes(100).y.size


@pytest.mark.parametrize("rows", [7, 60])
def test_an_evaluation_gives_the_rows_before_one_cut_and_tests_the_next(rows):
    tasks = as_tasks(*drifting("walk", 10, rows, seed=0))
    split = Splitter.by_position(tasks, np.random.default_rng(0)).holdout(8, 5)
    given, tested = (np.unique(tasks.x[part, 0]) for part in (split.given, split.tested))
    assert (len(given), len(tested)) == (5, min(4, rows - 5))
    assert (np.diff([*given, *tested]) == 1).all()


def test_an_evaluation_reports_the_error_on_later_rows():
    x, y = drifting("walk", 300, 30, seed=0)
    cells = fewfit.evaluate(as_tasks(x, y), methods=["auto"], ranks=[2], shots=[5], splits=2)
    model = fewfit.fit(as_tasks(x[:, 15:20], y[:, 15:20]), rank=2)
    error, _ = next_four(model, *drifting("walk", 300, 24, seed=1), 5, 20)
    assert [cell.rmse for cell in cells[::2]] == pytest.approx([error, error], rel=0.15)
