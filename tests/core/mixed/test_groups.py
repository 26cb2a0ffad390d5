"""Groups and the summary, as a user of `Pipeline` meets them."""

import io
import pickle
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import fewfit
from fewfit import InputError, Pipeline
from fewfit.model.batches import adapt_each
from fewfit.pipeline.table import TableOptions, prepare

SCHOOLS, ITEMS = (np.random.default_rng(1).normal(0, sd, n) for sd, n in ((3, 20), (2, 30)))
ROLES = {"task": "pupil", "target": "y", "groups": ["school", "item"]}


def answers(n_pupils=160, n_rows=5, seed=0):
    """Pupils sit in schools, and answer items. Tasks differ by 0.5, and so does the noise."""
    rng = np.random.default_rng(seed)
    pupil = np.repeat(np.arange(n_pupils), n_rows)
    school, item = pupil % len(SCHOOLS), rng.integers(len(ITEMS), size=len(pupil))
    x, arm = rng.normal(size=len(pupil)), pupil // len(SCHOOLS) % 2
    y = 2 * x + arm + SCHOOLS[school] + ITEMS[item] + rng.normal(0, 0.5, n_pupils)[pupil]
    labels = {"school": [f"s{n}" for n in school], "item": [f"{n:03}" for n in item]}
    numbers = {"pupil": pupil, "x": x, "y": y + rng.normal(0, 0.5, len(y))}
    return pl.DataFrame(numbers | labels | {"arm": np.array(["a", "b"])[arm]})


TABLE, NEW = answers(), answers(100, seed=1)


@pytest.fixture(scope="module", params=["auto", "flexible"])
def fitted(request):
    return Pipeline.fit(TABLE, **ROLES, method=request.param, missing="keep")


def test_a_new_task_has_its_levels_effects_and_honest_intervals(fitted):
    lower, upper = fitted.interval(NEW)
    assert (NEW["y"] - fitted.predict(NEW)).std() < 0.85
    assert 0.85 < np.mean((lower < NEW["y"].to_numpy()) & (NEW["y"].to_numpy() < upper)) < 0.96
    assert fitted.encoder.columns == ["x", "arm=a", "arm=b"]


def test_held_out_errors_are_those_of_new_tasks(fitted):
    tasks = prepare(TABLE, TableOptions(**ROLES))[2]
    error = np.sqrt(np.mean((NEW["y"].to_numpy() - fitted.predict(NEW)) ** 2))
    for model in (fitted.model, fewfit.Model.from_arrays(fitted.model.to_arrays())):
        assert fewfit.diagnose(tasks, model).held_out[0].model == pytest.approx(error, rel=0.15)


def test_a_new_level_is_wider_until_the_tasks_own_rows_show_it(fitted):
    known, new = ({"x": 0, "arm": "a", "school": "s1", "item": item} for item in ("001", "new"))
    lower, upper = fitted.interval([known, new])
    assert upper[1] - lower[1] > 2 * (upper[0] - lower[0])

    usual = fitted.predict([known, new])
    task = fitted.adapt([known] * 4 + [new] * 4, [usual[0]] * 4 + [usual[1] + 3] * 4)
    change = task.predict([known, new, new | {"item": "another"}]) - usual[[0, 1, 1]]
    assert_allclose(change, [0, 3, 0], atol=0.25)
    assert np.ptp(task.interval([new])) < 0.5 * (upper[1] - lower[1])


def test_a_tasks_posterior_is_that_of_the_textbook():
    pipeline = Pipeline.fit(TABLE.drop("arm"), **ROLES)
    model, rows = pipeline.model, NEW.head(12).with_columns(item=pl.Series(["000", "n", "m"] * 4))
    x, y, given = pipeline.encode(rows), rows["y"].to_numpy(), np.arange(12) < 7
    effects, standard = model.groups.read(x[:, :1], x[:, 1:]), model.scaling.rows(x[:, :1])
    mean = model.mean[0] + model.mean[1] * x[:, 0] + effects.mean
    covariance = model.scaling.y_scale**2 * model.prior.covariance.within(standard)
    for labels, deviation in zip(rows["school", "item"], effects.deviations.T, strict=True):
        covariance += np.equal.outer(*[labels.to_numpy()] * 2) * np.outer(deviation, deviation)
    gain = np.linalg.solve(covariance[given][:, given], covariance[given][:, ~given])
    variance = covariance.diagonal()[~given] - np.sum(gain * covariance[given][:, ~given], axis=0)

    found = model.adapt(x[:3], y[:3]).extend(x[3:7], y[3:7]).predictive(x[~given])
    assert_allclose(found.mean, mean[~given] + (y - mean)[given] @ gain)
    assert_allclose(model.scaling.y_scale**2 * found.spread, variance)
    assert_allclose(sum(found.by_term.values()), found.mean)
    assert_allclose(model.adapt(x[:0], y[:0]).predictive(x).by_term["groups"], effects.mean)
    draws = np.corrcoef(model.adapt(x[:0], y[:0]).predictive(x[[1, 4, 2]]).sample(2_000).T)
    assert draws[0, 1] > 0.8 > 0.3 > draws[0, 2]


def test_a_gap_is_the_tasks_own_level_only_in_a_nested_group(fitted):
    rows = NEW.head(1)
    task, (row,) = fitted.adapt(rows, rows["y"]), rows.to_dicts()
    whole, no_school, no_item, new_item = task.predict(
        [row, row | {"school": None}, row | {"item": None}, row | {"item": "new"}]
    )
    assert no_school == pytest.approx(whole)
    assert no_item == pytest.approx(new_item) != whole


def test_tasks_with_groups_and_gaps_grow_together_as_each_does_alone(fitted):
    x, y = fitted.encode(NEW[:40]), NEW["y"][:40].to_numpy()
    x[[1, 8], 0] = np.nan  # in the first task's earlier rows, and in the second's later ones
    tasks = [fitted.model.adapt(x[k : k + 3], y[k : k + 3]) for k in range(0, 40, 5)]
    more = [fewfit.Rows(x[k + 3 : k + 5], y[k + 3 : k + 5]) for k in range(0, 40, 5)]
    grown = adapt_each(fitted.model.latent, zip(more, tasks, strict=True))
    for found, task, rows in zip(grown, tasks, more, strict=True):
        assert_allclose(found.interval(x), task.extend(rows).interval(x), 1e-7)


def test_levels_match_however_they_are_spelled(fitted):
    row = {"x": 0, "arm": "a", "school": "s1", "item": "007"}
    rows = [row, row | {"school": " S1", "item": 7}, row | {"item": 7.0}, row | {"item": 70}]
    *same, other = fitted.predict(rows)
    assert_allclose(same, same[0])
    assert other != same[0]


def test_a_saved_pipeline_gives_the_same_answers(fitted):
    fitted.save(file := io.BytesIO(), tasks=True)
    for again in (fewfit.load(file.getvalue()), pickle.loads(pickle.dumps(fitted))):
        assert again.summary() == fitted.summary()
        assert_allclose(*(p.interval(TABLE, task=TABLE["pupil"]) for p in (again, fitted)))


def test_the_summary_names_effects_and_variances(fitted):
    summary = fitted.summary()
    effects = {effect.name: effect for effect in summary.effects}
    assert list(effects) == ["(intercept)", "x", "arm=b"]
    assert effects["x"].lower < 2 < effects["x"].upper
    assert effects["arm=b"].lower < 1 < effects["arm=b"].upper
    sds = {part.name: part.sd for part in summary.variances if part.name != "task:x"}
    truth = {"task": 0.5, "school": SCHOOLS.std(), "item": ITEMS.std(), "noise": 0.5}
    assert sds == pytest.approx(truth, rel=0.15)


def test_the_summary_says_what_it_leaves_out_and_where_the_model_bends():
    table = TABLE[:200].select(
        "pupil", "x", twice=2 * pl.col("x"), y=pl.col("y") / 9 - pl.col("x") ** 2
    )
    bends, left_out = (
        Pipeline.fit(table, task="pupil", target="y", method="flexible").summary().notes
    )
    assert "straight line" in bends
    assert "'twice'" in left_out


def test_counts_have_their_groups_on_the_log_scale():
    rng = np.random.default_rng(0)
    table, new = (t.with_columns(y=rng.poisson(np.exp(t["y"] / 4))) for t in (TABLE[:400], NEW))
    pipeline = Pipeline.fit(table, **ROLES, method="flexible", params={"family": "count"})
    assert (NEW["y"] / 4 - np.log(pipeline.predict(new))).std() < 0.4


def test_the_link_is_chosen_with_the_groups_in_the_model():
    """Their effects multiply here. Without them, so few rows would not show that."""
    table = TABLE[:300].with_columns(y=(pl.col("y") / 4).exp())
    assert Pipeline.fit(table, **ROLES, method="flexible").summary().link == "log"


def test_a_model_without_a_summary_says_why(fitted):
    with pytest.raises(InputError, match="earlier release"):
        replace(fitted, fit_summary=None).summary()
    with pytest.raises(InputError, match="mom gives no summary"):
        Pipeline.fit(TABLE["pupil", "x", "y"], task="pupil", target="y", method="mom").summary()


def test_text_that_looks_like_a_group_is_pointed_out():
    table = TABLE.with_columns(many=(pl.int_range(len(TABLE)) % 51).cast(pl.String) + "n")
    model = Pipeline.fit(table, task="pupil", target="y", method="random_b", rank=1).model
    school, many = (n.message for n in model.warnings if n.code == "looks_like_group")
    assert "`groups=school`" in school
    assert "`groups=many`" in many


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "meta_sp"}, "cannot use `groups`. Fit with `method=auto` or `method=flexible`"),
        ({"groups": ["y"]}, "both `target` and `groups`"),
        ({"groups": ["x"], "time": "x"}, "both `time` and `groups`"),
        ({"groups": ["x"], "weight": "x"}, "both `groups` and `weight`"),
        ({"features": ["x", "item"]}, "both `features` and `groups`"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        Pipeline.fit(TABLE, **ROLES | options)
