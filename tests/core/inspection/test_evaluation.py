import numpy as np
import pytest

import fewfit
from fewfit.validation.splits import Splitter
from tests.core.problems import RAW, changed, ragged

TRUTH = ragged(n_tasks=40, most_rows=20)
TASKS = TRUTH.tasks
ONE = {"methods": ["meta_sp"], "ranks": [2], "shots": [6], "splits": 1}


def first_split():
    """Which rows are in training tasks, and which are among their task's six."""
    splitter = Splitter.by_position(TASKS, np.random.default_rng(0))
    return (splitter.task_place < round(0.8 * TASKS.n_tasks))[TASKS.owner], splitter.row_place < 6


@pytest.mark.parametrize("log_target", [False, True])
def test_cells_equal_the_protocol_done_by_hand(log_target):
    meta, seen = first_split()
    owner = TASKS.owner
    assert len(set(owner[meta])) == 32
    assert np.bincount(owner[seen]).tolist() == np.minimum(TASKS.sizes, 6).tolist()
    training = TASKS.select(meta & seen)
    model = fewfit.fit(training, "meta_sp", 2)
    theta = dict(zip(training.ids, model.coefficients, strict=True))
    for t in set(owner[~meta]):
        task = model.adapt(*(a[seen & (owner == t)] for a in (TASKS.x, TASKS.y)), "least_squares")
        theta[t] = np.append(task.intercept, task.coefficients)
    predicted = np.array([theta[t] @ [1, *x] for t, x in zip(owner, TASKS.x, strict=True)])
    predicted, actual = (np.exp(v) if log_target else v for v in (predicted, TASKS.y))
    error = np.abs(predicted - actual)

    cells = fewfit.evaluate(TASKS, **ONE, log_target=log_target)
    assert [cell.stage for cell in cells] == ["meta-test", "test-train", "test-test"]
    for cell, rows in zip(cells, [meta & ~seen, ~meta & seen, ~meta & ~seen], strict=True):
        by_task = [(error / np.abs(actual))[rows & (owner == t)].mean() for t in set(owner[rows])]
        expected = [np.mean(by_task), np.sqrt(np.mean(error[rows] ** 2)), error[rows].mean()]
        assert [cell.m_mre, cell.rmse, cell.mae] == pytest.approx(expected)


def test_nothing_is_learned_from_test_rows():
    _, seen = first_split()
    spoiled = changed(TASKS, np.where(seen[:, None], TASKS.x, 1e3), np.where(seen, TASKS.y, 1e6))
    clean, other = (fewfit.evaluate(tasks, **ONE)[1] for tasks in (TASKS, spoiled))
    assert (clean.stage, clean.rmse) == ("test-train", other.rmse)


def test_the_grid_with_solvers_spread_truth_and_progress():
    fractions = []
    cells = fewfit.evaluate(
        TASKS,
        methods=["meta_sp_ml", "random_b"],
        ranks=[2, "auto"],
        **RAW,
        truth=TRUTH.coefficients,
        progress=lambda step: fractions.append(step.fraction),
    )
    assert len(cells) == 2 * 2 * 2 * 3
    ours, control = (c for c in cells if (c.rank, c.shots, c.stage) == (2, 10, "test-test"))
    assert (ours.solver, control.solver) == ("posterior", "least_squares")
    assert 0 < ours.spread.rmse < ours.rmse < control.rmse
    assert ours.dist2 < 0.15 < control.dist2
    assert ours.dist1 < control.dist1
    assert np.diff(fractions).min() > -1e-12
    assert fractions[-1] == 1


def test_a_method_that_fails_is_a_marked_cell():
    cells = fewfit.evaluate(TASKS, methods=["mom2", "mom"], ranks=[1], shots=[1])
    assert all("mom2 needs" in cell.error and cell.rmse is None for cell in cells[:3])
    assert all(cell.error is None and cell.rmse is not None for cell in cells[3:])


def test_errors_that_overflow_are_marked():
    cell = fewfit.evaluate(changed(TASKS, y=1e3 * TASKS.y), **ONE, log_target=True)[2]
    assert (cell.rmse, cell.error) == (None, "The errors overflowed.")


def test_zero_targets_are_left_out_of_m_mre():
    some = fewfit.evaluate(changed(TASKS, y=np.maximum(TASKS.y, 0)), **ONE)[2]
    every = fewfit.evaluate(changed(TASKS, y=0 * TASKS.y), **ONE)[2]
    assert 0 < some.m_mre < np.inf
    assert (every.m_mre, every.rmse, every.error) == (None, 0, None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shots": [20]}, "from 1 to 19"),
        ({"shots": []}, "shots must be a list"),
        ({"methods": ["lasso"]}, "no method 'lasso'"),
        ({"ranks": [9]}, "rank is 9"),
        ({"splits": 0}, "splits"),
        ({"solver": "ridge"}, "solver"),
        ({"truth": np.zeros((3, 3))}, "truth"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(fewfit.InputError, match=message):
        fewfit.evaluate(TASKS, **ONE | options)


def test_arrays_serve_as_lists():
    arrays = {name: np.array(ONE[name] * 2) for name in ("methods", "ranks", "shots")}
    found, expected = (fewfit.evaluate(TASKS, **options) for options in (ONE | arrays, ONE))
    assert [cell.rmse for cell in found] == [cell.rmse for cell in expected]


def test_an_overflow_in_one_method_is_a_marked_cell():
    tiny = changed(TASKS, TASKS.x * 1e-150, TASKS.y * 1e-170)
    cells = fewfit.evaluate(tiny, **ONE | {"methods": ["mom", "nuclear_norm"]}, **RAW)
    assert {cell.method for cell in cells if cell.error} == {"nuclear_norm"}


@pytest.mark.parametrize("log_target", [False, True])
def test_the_rivals_are_a_pooled_regression_and_each_tasks_mean(log_target):
    rng, (meta, seen) = np.random.default_rng(1), first_split()
    y = TASKS.x[:, 0] + rng.normal(0, 0.3, TASKS.n_tasks)[TASKS.owner]
    tasks, real = changed(TASKS, y=y), np.exp if log_target else np.asarray
    cells = fewfit.evaluate(tasks, **ONE, log_target=log_target)
    assert len(cells) == 3

    design = np.column_stack([np.ones(len(y)), tasks.x])
    pooled = real(design @ np.linalg.lstsq(design[meta & seen], y[meta & seen])[0])
    means = np.array([real(y[seen & (tasks.owner == t)]).mean() for t in tasks.owner])
    errors = [np.sqrt(np.mean((p - real(y))[~meta & ~seen] ** 2)) for p in (pooled, means)]
    assert [(rival.name, rival.shots) for rival in cells.rivals] == [
        ("pooled", 6),
        ("task_mean", 6),
    ]
    assert cells.rivals[0].rmse == pytest.approx(errors[0], rel=0.05)  # it has a slight ridge
    assert cells.rivals[1].rmse == pytest.approx(errors[1])
