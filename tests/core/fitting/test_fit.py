"""What every method must do with awkward tables."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fewfit
from fewfit.mixed import effects
from tests.core.problems import RAW, changed, fitted, ragged

TASKS = ragged(n_tasks=40, features=5).tasks
X, Y = TASKS.x, TASKS.y
SHARES = np.abs(X[:, :3]) / np.abs(X[:, :3]).sum(axis=1, keepdims=True)
every_method = pytest.mark.parametrize("method", fewfit.METHODS)
ITERATIVE = [
    name for name, entry in fewfit.METHODS.items() if "max_iter" in entry.params.model_fields
]


def new_task(model, tasks):
    """Predictions for all rows, from a task adapted to the first four."""
    return model.adapt(tasks.x[:4], tasks.y[:4]).predict(tasks.x)


def codes(model):
    return [notice.code for notice in model.warnings]


@every_method
@pytest.mark.parametrize(
    "extra", [(0.1 + Y) - Y, 0 * Y, X[:, 0], SHARES], ids=["constant", "zero", "copy", "shares"]
)
def test_redundant_columns_give_a_sane_fit(method, extra):
    tasks = changed(TASKS, np.column_stack([X, extra]))
    model = fewfit.fit(tasks, method, 2)
    assert np.mean((fitted(model, tasks) - Y) ** 2) < Y.var()
    assert np.abs(new_task(model, tasks)).max() < 10 * np.abs(Y).max()


@pytest.mark.parametrize("method", [name for name, entry in fewfit.METHODS.items() if entry.shares])
def test_units_change_no_prediction(method):
    scaled = changed(TASKS, X * [1e3, 1e-7, 1, 1, 1] + [1e6, 0, 0, 0, 0], 50 * Y + 1e6)
    plain, model = fewfit.fit(TASKS, method, 2), fewfit.fit(scaled, method, 2)
    for predict in (fitted, new_task):
        assert_allclose((predict(model, scaled) - 1e6) / 50, predict(plain, TASKS), atol=1e-5)


@every_method
def test_neither_the_order_of_rows_nor_a_second_run_changes_the_model(method):
    order = np.random.default_rng(0).permutation(TASKS.n_rows)
    mixed = fewfit.Tasks.from_rows(X[order], Y[order], TASKS.owner[order])
    model, again, other = (fewfit.fit(tasks, method, 2) for tasks in (TASKS, TASKS, mixed))
    assert_array_equal(again.coefficients, model.coefficients)
    assert_allclose(other.coefficients, model.coefficients[mixed.ids], atol=1e-6)
    assert_allclose(new_task(other, TASKS), new_task(model, TASKS), atol=1e-6)


@pytest.mark.parametrize("method", [name for name, entry in fewfit.METHODS.items() if entry.shares])
@pytest.mark.parametrize(("value", "options"), [(3.3, {}), (0.0, RAW)])
def test_a_constant_target_is_predicted(method, value, options):
    tasks = changed(TASKS, y=np.full_like(Y, value))
    model = fewfit.fit(tasks, method, **options)
    assert_allclose([fitted(model, tasks), new_task(model, tasks)], value, atol=1e-9)


@every_method
def test_one_task_is_fitted_with_a_warning(method):
    tasks = fewfit.Tasks.from_rows(X, Y, np.zeros(len(Y)))
    model = fewfit.fit(tasks, method)
    assert "one_task" in codes(model)
    assert np.isfinite(new_task(model, tasks)).all()


@every_method
def test_one_row_in_every_task_is_pointed_out(method):
    tasks = fewfit.Tasks.from_rows(X[:60], Y[:60], range(60))
    if method == "mom2":
        with pytest.raises(fewfit.InputError, match="every task has one"):
            fewfit.fit(tasks, method, 2)
    else:
        assert "one_row_per_task" in codes(fewfit.fit(tasks, method, 2))


@pytest.mark.parametrize("method", ["meta_sp", "alt_min_gd", "anil"])
@pytest.mark.parametrize("step", [50.0, 1e300])
def test_a_step_that_diverges_is_named(method, step):
    with pytest.raises(fewfit.FitError, match="step_size"):
        fewfit.fit(TASKS, method, 2, params={"step_size": step, "max_iter": 30})


@pytest.mark.parametrize("method", ITERATIVE)
def test_reaching_the_limit_is_not_convergence(method):
    model = fewfit.fit(TASKS, method, 2, params={"max_iter": 1})
    assert model.convergence.stop_reason == fewfit.StopReason.MAX_ITER
    assert "not_converged" in codes(model)


@every_method
def test_progress_rises_to_one_and_can_cancel(method):
    def cancel(_):
        raise KeyboardInterrupt

    fractions = []
    fewfit.fit(TASKS, method, 2, progress=lambda step: fractions.append(step.fraction))
    assert fractions == sorted(fractions)
    assert fractions[-1] == 1
    with pytest.raises(KeyboardInterrupt):
        fewfit.fit(TASKS, method, 2, progress=cancel)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "metasp"}, "no method 'metasp'. Use one of: .*meta_sp"),
        ({"rank": 7}, r"columns \(6, with the intercept\)"),
        ({"rank": 0}, "whole number"),
        ({"rank": 2.5}, "whole number"),
        ({"seed": -1}, "seed"),
        ({"params": {"step": 1}}, "step: Extra.*takes step_size, max_iter"),
        ({"params": {"step_size": float("nan")}}, "step_size"),
        ({"params": {"max_iter": 0}}, "max_iter"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(fewfit.InputError, match=message):
        fewfit.fit(TASKS, **{"method": "meta_sp"} | options)


@pytest.mark.parametrize(
    ("value", "message"), [(np.nan, r"x\[3, 1\] is nan"), (1e200, "Column 1 of x")]
)
def test_values_that_cannot_be_fitted_are_refused(value, message):
    x = X.copy()
    x[3, 1] = value
    with pytest.raises(fewfit.InputError, match=message):
        fewfit.fit(changed(TASKS, x), "meta_sp", 2, **RAW)


@every_method
def test_the_memory_estimate_covers_the_peak(method):
    n_tasks = 150 if method == "flexible" else 2000
    tasks = fewfit.simulate(n_tasks, 10, 40, 3).tasks
    params = {"max_iter": 3} if method in ITERATIVE else {}
    fewfit.fit(TASKS, method, 2, params=params)  # so that imports are not counted
    tracemalloc.start()
    model = fewfit.fit(tasks, method, 3, params=params)
    if fewfit.METHODS[method].takes_groups:
        effects.estimate(tasks, model.latent.transform, model.has_intercept, [])  # the summary
    peak = tasks.x.nbytes + tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    shape = {"n_rows": tasks.n_rows, "n_tasks": n_tasks, "n_features": 40}
    assert peak <= fewfit.estimate_memory(method, 3, **shape) <= 6 * peak
