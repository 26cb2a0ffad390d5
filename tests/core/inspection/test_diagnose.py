import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fewfit
from fewfit.inspection.held_out import sharing_warnings
from fewfit.validation.scores import HeldOut
from tests.core.problems import changed, each_task, ragged


def diagnose(tasks, method="meta_sp_ml", rank=2, **options):
    return fewfit.diagnose(tasks, fewfit.fit(tasks, method, rank), **options)


def codes(diagnostics):
    return {notice.code for notice in diagnostics.warnings}


def test_held_out_errors_are_those_of_really_new_tasks():
    truth = fewfit.simulate(900, 12, 12, 3, noise=0.7)
    known = truth.tasks.owner < 300
    tasks = truth.tasks.select(known)
    model = fewfit.fit(tasks, "meta_sp")
    found = fewfit.diagnose(tasks, model, truth=truth.coefficients[:300])

    assert [line.rows for line in found.held_out] == [0, 1, 3, 5, 10]
    for line in found.held_out:
        new, n = each_task(truth.tasks.select(~known)), line.rows
        errors = [model.adapt(x[:n], y[:n]).predict(x[10:]) - y[10:] for x, y in new]
        assert line.model == pytest.approx(np.sqrt(np.mean(np.square(errors))), rel=0.1)
        assert line.pooled == pytest.approx(np.sqrt(3.49), rel=0.1)
        assert 0.86 < line.coverage < 0.94
    assert line.model < 0.8 * line.per_task < 0.8 * line.pooled
    assert_allclose(found.spectrum[:5], [1, 1, 1, 0, 0], atol=0.25)
    assert found.task_diversity == pytest.approx(found.spectrum[2])
    assert min(found.rank_search, key=lambda tried: tried.error).rank == 3
    assert found.dist2 < 0.1
    assert found.converged
    assert not found.warnings


def test_diagnostics_follow_the_targets_units_and_nothing_else():
    tasks = ragged().tasks
    order = np.random.default_rng(0).permutation(tasks.n_rows)
    x, y = tasks.x * np.logspace(-7, 6, 7), 1000 * tasks.y + 1e6
    ours, theirs = (
        diagnose(tasks),
        diagnose(fewfit.Tasks.from_rows(x[order], y[order], tasks.owner[order])),
    )
    for a, b in zip(ours.held_out, theirs.held_out, strict=True):
        assert_allclose(
            [b.model, b.pooled, b.per_task], np.multiply(1000, [a.model, a.pooled, a.per_task])
        )
    assert_allclose(theirs.spectrum, 1e6 * np.array(ours.spectrum), rtol=1e-6)


def test_errors_of_a_log_target_are_on_the_original_scale():
    tasks = ragged().tasks
    tasks = changed(tasks, y=np.log(500) + tasks.y / 1000)
    logs, original = diagnose(tasks), diagnose(tasks, log_target=True)
    for a, b in zip(logs.held_out, original.held_out, strict=True):
        assert_allclose(
            [b.model, b.pooled, b.coverage], [500 * a.model, 500 * a.pooled, a.coverage], rtol=0.01
        )


@pytest.mark.parametrize(
    ("case", "expected"),
    [
        ("alike", {"sharing_does_not_help", "tasks_do_not_differ"}),
        ("unrelated", {"sharing_does_not_help"}),
        ("constant", {"constant_target"}),
        ("exact", {"no_noise"}),
    ],
)
def test_what_cannot_be_learned_is_said(case, expected):
    truth = fewfit.simulate(
        100, 12, 6, 6 if case == "unrelated" else 2, noise=float(case != "exact")
    )
    tasks = truth.tasks
    noise = np.random.default_rng(1).normal(size=tasks.n_rows)
    y = {"alike": tasks.x.sum(axis=1) + noise, "constant": 0 * noise + 0.1}.get(case, tasks.y)
    found = diagnose(changed(tasks, y=y))
    assert codes(found) == expected
    json.dumps(found.model_dump(), allow_nan=False)


def test_one_task_has_no_held_out_errors():
    found = diagnose(fewfit.simulate(1, 30, 3, 1).tasks, "auto", "auto")
    assert (found.held_out, codes(found)) == ([], {"one_task"})


def test_redundant_columns_are_named():
    tasks, rng = ragged(features=2).tasks, np.random.default_rng(0)
    shares = rng.dirichlet(np.ones(3), tasks.n_rows).round(4)
    levels = np.eye(2)[rng.integers(2, size=tasks.n_rows)]
    tenth = (tasks.x[:, 0] + 0.1) - tasks.x[:, 0]
    x = np.column_stack([tasks.x, 1 - 2 * tasks.x[:, 0], tenth, shares, levels])
    names = ["a", "b", "twin", "tenth", "s1", "s2", "s3", "yes", "no"]
    found = diagnose(changed(tasks, x=x), "meta_sp", names=names, groups=[[7, 8]])
    listed = {n.code: n.message.split(": ")[1].split(".")[0] for n in found.warnings}
    assert listed == {
        "constant_columns": "tenth",
        "duplicated_columns": "a, twin",
        "collinear_columns": "s1, s2, s3",
    }


def test_more_columns_than_rows_are_not_listed_as_collinear():
    found = codes(diagnose(fewfit.simulate(6, 3, 25, 2).tasks, "meta_sp"))
    assert "more_columns_than_rows" in found
    assert "collinear_columns" not in found


def test_progress_rises_to_one():
    seen = []
    diagnose(ragged().tasks, "meta_sp", progress=seen.append)
    fractions = [progress.fraction for progress in seen]
    assert np.diff(fractions).min() > -1e-12
    assert (fractions[-1], {progress.stage for progress in seen}) == (1.0, {"diagnose"})


def test_other_tasks_than_the_models_are_refused():
    with pytest.raises(fewfit.InputError, match="7 features"):
        fewfit.diagnose(ragged(features=3).tasks, fewfit.fit(ragged().tasks, "mom", 2))


@pytest.mark.parametrize("method", ["auto", "meta_sp"])
@pytest.mark.parametrize(
    "values",
    [[0.1, np.float32(0.1)], [(1e4 + j + 0.1) - (1e4 + j) for j in (0, 1e4)], [0, 0.1 + 0.2 - 0.3]],
    ids=["float32", "a difference", "zero"],
)
def test_a_column_that_differs_by_rounding_alone_changes_no_prediction(method, values):
    plain = fewfit.simulate(40, 10, 3, 2).tasks
    tasks = changed(plain, np.column_stack([plain.x, np.resize(values, plain.n_rows)]))
    model = fewfit.fit(tasks, method, 2)
    assert "constant_columns" in codes(fewfit.diagnose(tasks, model))
    adapted = model.adapt(tasks.x[:5], tasks.y[:5])
    moved = adapted.predict(tasks.x[:10] + np.array([0, 0, 0, 0.01]))
    assert_allclose(moved, adapted.predict(tasks.x[:10]), atol=0.02)


@pytest.mark.parametrize(
    "values", [[1.7e9, 1.7e9 + 1], [1.6e-19, 3.2e-19], 1e6 + np.linspace(0, 1e-3, 99)]
)
def test_a_column_that_differs_little_is_not_constant(values):
    plain = fewfit.simulate(40, 10, 3, 2).tasks
    tasks = changed(plain, np.column_stack([plain.x, np.resize(values, plain.n_rows)]))
    assert "constant_columns" not in codes(diagnose(tasks))


@pytest.mark.parametrize(
    ("method", "intercept"), [("auto", True), ("meta_sp", True), ("meta_sp", False)]
)
def test_a_fits_own_folds_spare_the_refits_and_give_their_errors(method, intercept):
    tasks = ragged(80, features=4).tasks
    tasks = changed(tasks, x=3 * tasks.x, y=10 * tasks.y + 40 * intercept)
    model, reports = fewfit.fit(tasks, method, intercept=intercept), []
    reused = fewfit.diagnose(tasks, model, progress=reports.append)
    assert len(reports) == 1
    refitted = fewfit.diagnose(tasks, fewfit.Model.from_arrays(model.to_arrays()))
    for ours, theirs in zip(reused.held_out, refitted.held_out, strict=True):
        assert ours.model == pytest.approx(theirs.model, rel=0.05)


def test_the_folds_of_another_table_are_not_reused():
    model, reports = fewfit.fit(ragged().tasks, "meta_sp"), []
    fewfit.diagnose(ragged(seed=1).tasks, model, progress=reports.append)
    assert len(reports) > 1


def test_the_warning_on_sharing_gives_a_coin_toss_its_log_loss():
    toss = np.sqrt(-2 * np.log(0.5))  # the root of its mean deviance
    line = HeldOut(rows=5, n_tasks=9, model=toss, pooled=toss, per_task=toss, coverage=0.9)
    assert "errs by 0.693 in log loss" in sharing_warnings([line], is_binary=True)[0].message
