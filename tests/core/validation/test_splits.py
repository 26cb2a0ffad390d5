import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fewfit
from fewfit.passes.columns import choose_scaling, measure
from fewfit.validation.splits import Splitter
from tests.core.problems import RAW, ragged, split


def test_every_task_is_held_out_once_and_never_learned_from():
    tasks = ragged().tasks
    folds = split(tasks, seed=0)
    assert sorted(np.concatenate([fold.test.ids for fold in folds])) == list(tasks.ids)
    for fold in folds:
        assert sorted([*fold.train().ids, *fold.test.ids]) == list(tasks.ids)


def test_folds_depend_on_the_seed_but_not_on_units_or_order():
    tasks = ragged().tasks
    order = np.random.default_rng(0).permutation(tasks.n_rows)
    other = fewfit.Tasks.from_rows(7 * tasks.x[order] + 3, tasks.y[order] / 2, tasks.owner[order])
    for ours, theirs in zip(split(tasks, 0), split(other, 0), strict=True):
        assert_array_equal(ours.test.y / 2, theirs.test.y)
    assert set(split(tasks, 1)[0].test.ids) != set(split(tasks, 0)[0].test.ids)


def test_a_large_table_is_sampled(monkeypatch):
    monkeypatch.setattr("fewfit.validation.splits.MAX_TRAIN_ROWS", 3000)
    (fold,) = split(fewfit.simulate(500, 200, 2, 1).tasks, 0)
    assert fold.train().n_rows == 3000
    assert fold.test.sizes.max() == 64


@pytest.mark.parametrize("size", [1, 4, 20])
def test_leaving_a_row_out_is_adapting_to_the_rest(size):
    tasks = ragged().tasks
    model, fold = fewfit.fit(tasks, "meta_sp_ml", 2, **RAW), split(tasks, 0)[0]
    episodes = fold.episodes(size)
    errors = episodes.forecast(model.prior).error
    assert sorted(episodes.y[episodes.scored]) == sorted(fold.test.y)
    for error, (episode, row) in zip(errors, np.argwhere(episodes.scored), strict=True):
        x, y = episodes.x[episode], episodes.y[episode]
        others = np.delete(np.arange(episodes.given[episode] + 1), row)
        prediction = model.adapt(x[others], y[others]).predict(x[[row]])
        assert_allclose(error, y[row] - prediction, atol=1e-8)


def timed_folds(sizes):
    """Tasks whose only column is the time, 0, 1, …, in no order, and whose target is their id."""
    rng = np.random.default_rng(0)
    time = np.concatenate([rng.permutation(size) for size in sizes]).astype(float)
    task = np.repeat(np.arange(len(sizes)), sizes)
    tasks = fewfit.Tasks.from_rows(time[:, None], task, task, fewfit.ColumnRoles(time=0))
    return Splitter.by_values(tasks, choose_scaling(tasks, measure(tasks)), 0).folds()


@pytest.mark.parametrize("sizes", [[40] * 12, [5, 9, 300, 2, 70, 33], [8, 8]])
def test_with_a_time_a_task_gives_consecutive_rows_and_is_scored_on_its_next_four(sizes):
    folds = timed_folds(sizes)
    assert folds
    for fold in folds:
        train, episodes = fold.train(), fold.episodes(4)
        time, full = episodes.x[..., 0], episodes.given == 3
        assert not set(train.ids) & set(fold.test.ids)
        assert time[episodes.scored].min() > train.x.max()
        assert (episodes.scored == [False, False, False, True]).all()
        assert (np.diff(time[full, :3]) == 1).all()
        assert set(time[full, 3] - time[full, 2]) <= {1, 2, 3, 4}
        assert (episodes.y[full] == fold.test.ids[episodes.task[full], None]).all()


def test_a_time_that_never_changes_leaves_the_folds_by_task():
    assert [fold.history for fold in timed_folds([1] * 8)] == [None] * 4
