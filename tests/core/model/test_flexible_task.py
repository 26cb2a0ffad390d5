import io
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fewfit
from fewfit.model.conditioning import EXACT_ROWS, KEPT_ROWS
from tests.core import hand_built
from tests.core.flexible_tables import COUNTS, EVERY_PART, YES_NO, fitted, rmse

every_family = pytest.mark.parametrize(
    "world", [EVERY_PART, COUNTS, YES_NO], ids=["number", "count", "binary"]
)


def new_task(world, rows):
    return world.task(np.random.default_rng(5), rows)


@every_family
@pytest.mark.parametrize("rows", [9, EXACT_ROWS + 40, KEPT_ROWS + 500])
def test_a_task_that_grew_predicts_as_one_adapted_at_once(world, rows):
    (_, model), (x, _, y) = fitted(world), new_task(world, rows)
    grown = model.adapt(x[:2], y[:2]).extend(x[2:-3], y[2:-3]).extend(x[-3:], y[-3:])
    assert grown.n_rows == rows
    assert_allclose(grown.interval(x[:5]), model.adapt(x, y).interval(x[:5]), rtol=1e-6)


@every_family
def test_a_long_task_learns_from_more_rows_than_its_solve_takes(world):
    (_, model), (x, truth, y) = fitted(world), new_task(world, 20_000)
    order = np.argsort(x[:, 0])  # the last rows alone would then tell nothing of that column
    long = model.adapt(x[order], y[order])
    assert long.standard_errors[0] < model.adapt(x[:EXACT_ROWS], y[:EXACT_ROWS]).standard_errors[0]
    short = model.adapt(x[:10], y[:10])
    assert rmse(long.predict(x[:500]) - truth[:500]) < 0.8 * rmse(
        short.predict(x[:500]) - truth[:500]
    )
    assert long.nbytes < 1_000_000


@every_family
def test_the_training_tasks_coefficients_are_those_of_adapting(world):
    tasks, model = fitted(world)
    task = model.adapt(tasks.x[: world.rows], tasks.y[: world.rows])
    assert_allclose(model.coefficients[0], [task.intercept, *task.coefficients], atol=0.01)


def test_a_saved_model_predicts_alike_with_no_tree_library_and_no_scipy(tmp_path):
    (tasks, model), file = fitted(EVERY_PART), tmp_path / "model.npz"
    np.savez(file, x=tasks.x[:9], y=tasks.y[:9], **model.to_arrays())
    script = f"""
import sys; sys.modules.update(dict.fromkeys(["xgboost", "scipy", "numba"]))
import fewfit, numpy
saved = numpy.load({str(file)!r})
task = fewfit.Model.from_arrays(saved).adapt(saved["x"][:5], saved["y"][:5])
numpy.save(sys.stdout.buffer, task.interval(saved["x"]))
"""
    found = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout
    expected = model.adapt(tasks.x[:5], tasks.y[:5]).interval(tasks.x[:9])
    assert_array_equal(np.load(io.BytesIO(found)), expected)
    assert model.to_arrays()["format"] == 3  # which older releases refuse


def test_a_count_model_takes_any_targets_and_says_what_it_did_with_negative_ones():
    _, model = fitted(COUNTS)
    task = model.adapt(np.zeros((3, 2)), [0, 2.5, -3])
    assert [notice.code for notice in task.warnings] == ["outside_training"]
    assert_allclose(
        task.predict([[1, 1]]), model.adapt(np.zeros((3, 2)), [0, 2.5, 0]).predict([[1, 1]])
    )


def test_predictions_far_from_the_data_stay_within_reason_but_a_large_task_is_followed():
    tasks, model = fitted(COUNTS)
    assert model.adapt([], []).predict([[1e4, -1e4]]) <= 20 * tasks.y.max()
    large = model.adapt(np.zeros((8, 2)), np.full(8, 50_000))
    assert large.predict([[0, 0]]) == pytest.approx(50_000, rel=0.2)


def test_a_yes_no_model_refuses_other_targets():
    with pytest.raises(fewfit.InputError, match=r"y\[1\] is 7, but must be 0 or 1"):
        fitted(YES_NO)[1].adapt(np.zeros((2, 2)), [1, 7])


@every_family
@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e300])
def test_values_that_cannot_be_used_are_refused(world, bad):
    model, row = fitted(world)[1], [[bad] * world.features]
    for call in (lambda: model.adapt(row, [1]), lambda: model.adapt([], []).predict(row)):
        with pytest.raises(fewfit.InputError, match=r"x\[0, 0\]|overflow"):
            call()


def test_a_typo_among_a_tasks_targets_is_named():
    (_, model), (x, _, y) = fitted(EVERY_PART), new_task(EVERY_PART, 9)
    first = model.adapt(x[:4], y[:4])
    assert not first.extend(x[4:], y[4:]).warnings
    y[6] = 999
    assert first.extend(x[4:], y[4:]).outliers == (2,)


def test_least_squares_is_answered_by_the_posterior_with_a_warning():
    (_, model), (x, _, y) = fitted(EVERY_PART), new_task(EVERY_PART, 9)
    task = model.adapt(x, y, "least_squares")
    assert (task.solver, task.warnings[0].code) == ("posterior", "solver_ignored")


def test_rows_of_one_time_all_count_however_many_there_are():
    y = np.repeat([0.0, 5.0], [4_096, 1_904])
    model, x = hand_built.model(), np.zeros((len(y), 2))
    at_once = model.adapt(x, y)
    grown = model.adapt(x[:4_096], y[:4_096]).extend(x[4_096:], y[4_096:])
    assert at_once.predict(x[:1]) == pytest.approx(y.mean(), abs=0.1)
    assert grown.predict(x[:1]) == pytest.approx(at_once.predict(x[:1]))
