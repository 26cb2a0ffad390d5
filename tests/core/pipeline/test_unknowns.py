"""Gaps and unseen levels are random: they are filled from a task's rows, and widen intervals."""

import io
import pickle
from dataclasses import replace
from datetime import date, timedelta
from functools import cache

import numpy as np
import pytest

import fewfit
from fewfit import InputError, Pipeline, Rows

FEATURES = ["price", "promo", "colour", "size"]
COLOURS = {"red": 0.0, "blue": 6.0, "green": -12.0}


def shops(n_rows, seed, kind="number"):
    """30 shops. `size` is each one's own, and `promo` is rare enough to make a second mode."""
    own, rng, rows = np.random.default_rng(0).normal(size=(30, 3)), np.random.default_rng(seed), []
    for shop, (level, slope, size) in enumerate(own):
        for _ in range(n_rows):
            price, promo = rng.uniform(2, 8), float(rng.random() < 0.22)
            colour = str(rng.choice(list(COLOURS)))
            eta = 2 * level - (4 + slope) * (price - 5) + 25 * promo + COLOURS[colour] + 6 * size
            y = {
                "number": 100 + eta + rng.normal(),
                "count": int(rng.poisson(np.exp(2 + eta / 20))),
                "binary": int(rng.random() < 1 / (1 + np.exp(1 - eta / 8))),
            }[kind]
            rows.append(
                dict(zip(FEATURES, (price, promo, colour, size), strict=True), shop=shop, y=y)
            )
    return rows


@cache
def fitted(method="auto", kind="number"):
    params = {"family": kind} if method == "flexible" else None
    options = {"missing": "keep", "method": method, "params": params}
    return Pipeline.fit(shops(24, 1, kind), task="shop", target="y", **options)


def column(rows, name):
    return np.array([row[name] for row in rows])


def without(rows, *names):
    return [row | dict.fromkeys(names) for row in rows]


@pytest.mark.parametrize("name", FEATURES)
@pytest.mark.parametrize(
    ("method", "kind"), [("auto", "number"), ("flexible", "number"), ("flexible", "count")]
)
def test_intervals_hold_with_a_feature_blanked_and_are_not_much_wider(method, kind, name):
    pipeline, rows = fitted(method, kind), without(shops(30, 2, kind), name)
    y, shop = column(rows, "y"), column(rows, "shop")
    lower, upper = pipeline.interval(rows, task=shop)
    assert np.mean((lower <= y) & (y <= upper)) > 0.85
    errors = y - pipeline.predict(rows, task=shop)
    assert np.mean(upper - lower) < 1.35 * np.ptp(np.quantile(errors, [0.05, 0.95]))


def test_a_chance_is_averaged_over_what_the_gap_may_hold():
    pipeline, row = fitted("flexible", "binary"), shops(1, 3)[0]
    off, on, unknown = pipeline.predict([row | {"promo": p} for p in (0, 1, None)], task=0)
    assert on > off + 0.2
    assert unknown == pytest.approx(0.78 * off + 0.22 * on, abs=0.03)


def test_a_gap_adds_its_variance_times_the_slope_squared():
    pipeline, row = fitted(), shops(1, 3)[0]
    task = pipeline.tasks[0]
    found = task.predictive(pipeline.encode([row | {"price": 5}, row | {"price": None}]))
    added = task.coefficients[0] ** 2 * np.var(task.posterior.recalled[0, :, 0])
    assert found.variance[1] - found.variance[0] == pytest.approx(added, rel=0.2)


def test_quantiles_and_samples_describe_one_mixture():
    pipeline = fitted()
    found = pipeline.tasks[0].predictive(pipeline.encode(without(shops(1, 3)[:2], "promo")))
    draws = found.sample(40_000)
    for q in (0.05, 0.5, 0.7, 0.9):
        assert np.mean(draws < found.quantile(q), axis=0) == pytest.approx(q, abs=0.015)
    assert sum(found.by_term.values()) == pytest.approx(found.mean)


def test_rows_share_the_error_of_a_tasks_own_column_but_not_of_a_scattered_one():
    pipeline, rows = fitted(), shops(1, 3)[:1] * 2

    def correlation(name):
        found = pipeline.population.predictive(pipeline.encode(without(rows, name)))
        return np.corrcoef(found.scenarios.sample(4_000, np.random.default_rng(0)).T)[0, 1]

    assert correlation("size") > 0.9
    assert correlation("price") < 0.15


@pytest.mark.parametrize("method", ["auto", "flexible"])
def test_a_column_that_is_constant_in_a_task_is_as_good_as_known(method):
    pipeline, rows = fitted(method), shops(1, 3)
    known, blank = (pipeline.interval(r, task=range(30)) for r in (rows, without(rows, "size")))
    np.testing.assert_allclose(blank, known, rtol=1e-3)


def test_a_drifting_column_follows_its_latest_value_and_a_seasonal_one_the_season():
    rng, rows = np.random.default_rng(0), []
    for shop in range(12):
        index = np.cumsum(rng.normal(size=130)) + 20 * rng.normal()
        for week in range(130):
            heat = 15 + 10 * np.sin(2 * np.pi * week / 52.18) + rng.normal()
            day = (date(2020, 1, 6) + timedelta(weeks=week)).isoformat()
            y = 3 * index[week] + 2 * heat + rng.normal()
            rows.append({"shop": shop, "day": day, "index": index[week], "heat": heat, "y": y})
    past, future = (
        [r for r in rows if r["day"] < "2022-04"],
        [r for r in rows if r["day"] > "2022-04"],
    )
    pipeline = Pipeline.fit(past, task="shop", target="y", time="day")
    with pytest.raises(InputError):  # the upload allowed no gaps, but rows of the future have them
        pipeline.encode(without(future, "index"))
    x = pipeline.encoder.ahead.encode([{"day": row["day"]} for row in future])
    widths, errors = [], []
    for shop in range(12):
        own = column(future, "shop") == shop
        found = pipeline.tasks[shop].predictive(x[own])
        widths.append(np.ptp(found.interval(), axis=0))
        errors.append(column(future, "y")[own] - found.mean)
    # A random walk of h steps, the heat's scatter and the noise.
    ideal = np.sqrt(9 * np.arange(1, len(errors[0]) + 1) + 4 + 1)
    assert np.sqrt(np.mean(np.square(errors / ideal))) < 1.3
    assert np.mean(widths, axis=0) == pytest.approx(2 * 1.645 * ideal, rel=0.35)


@pytest.mark.parametrize("method", ["auto", "flexible"])
def test_an_unseen_level_is_wider_by_how_much_levels_differ(method):
    pipeline, row = fitted(method), shops(1, 3)[0]
    rows = [row | {"colour": colour} for colour in (*COLOURS, "pink")]
    lower, upper = pipeline.interval(rows, task=0, unknown_level="average")
    # One more draw from the three effects' distribution, with a t of 4 degrees of freedom.
    half = 2.13 * np.std(list(COLOURS.values()), ddof=1) * np.sqrt(1 + 1 / 3)
    assert (upper - lower)[3] == pytest.approx(2 * half, rel=0.2)
    assert (upper - lower)[:3].max() < 8
    assert pipeline.check(rows, unknown_level="average") == []


@pytest.mark.parametrize("method", ["auto", "flexible"])
def test_a_row_with_a_gap_counts_as_noisier(method):
    pipeline, rows = fitted(method), shops(12, 4)[:12]
    extra = rows[0] | {"promo": None, "y": rows[0]["y"] + 25 * (1 - rows[0]["promo"])}
    before, after = (pipeline.adapt(r, column(r, "y")) for r in (rows, [*rows, extra]))
    assert np.abs(after.predict(rows) - before.predict(rows)).max() < 0.3
    assert [notice.code for notice in after.warnings] == ["filled_gaps"]


@pytest.mark.parametrize("method", ["auto", "flexible"])
def test_a_task_that_never_gives_a_column_learns_its_effect_from_the_targets(method):
    pipeline, rows = fitted(method), shops(40, 4)
    largest = max(rows, key=lambda row: row["size"])["shop"]
    rows = without([row for row in rows if row["shop"] == largest], "size")
    task, y = pipeline.adapt(rows[:8], column(rows[:8], "y")), column(rows[8:], "y")
    assert abs(np.mean(y - task.predict(rows[8:]))) < 1.5
    assert np.ptp(task.interval(rows[8:]), axis=0).mean() < 9


@pytest.mark.parametrize("n_rows", [3, 40, 150])
@pytest.mark.parametrize("method", ["auto", "flexible"])
def test_answers_do_not_depend_on_batches(method, n_rows):
    pipeline, rows = fitted(method), shops(n_rows, 5)[: 3 * n_rows]
    rows[0]["size"] = rows[2]["price"] = None
    rows[n_rows : 2 * n_rows] = without(rows[n_rows : 2 * n_rows], "size")
    x, y, model = pipeline.encode(rows), column(rows, "y"), pipeline.model
    asked = shops(1, 6)[:3]
    query = pipeline.encode([asked[0], *without(asked[1:], "size", "colour")])
    alone = [model.adapt(*own) for own in zip(np.split(x, 3), np.split(y, 3), strict=True)]
    expected = np.hstack([task.predict_with_interval(query, 0.9) for task in alone])

    together = model.adapt_many(Rows(x, y), [n_rows] * 3)
    firsts = model.adapt_many(Rows(x[::n_rows], y[::n_rows]), [1] * 3)
    rest = zip(firsts, np.split(x, 3), np.split(y, 3), strict=True)
    grown = [task.extend(x[1:2], y[1:2]).extend(x[2:], y[2:]) for task, x, y in rest]
    for tasks in (together, fewfit.model.StackedTasks(model.latent, grown)):
        each, owner = np.tile(query, (3, 1)), np.repeat(range(3), 3)
        found = tasks.predict(each, owner), *tasks.predictive(each, owner).interval()
        np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_complete_rows_get_the_answers_of_a_model_without_unknowns():
    pipeline, rows = fitted(), shops(1, 3)
    plain = replace(pipeline, model=replace(pipeline.model, unknowns=None))
    mixed = [*rows[:-1], *without(rows[-1:], "price")]
    found, expected = (np.array(p.interval(mixed, task=0)) for p in (pipeline, plain))
    np.testing.assert_allclose(found[:, :-1], expected[:, :-1], rtol=1e-12)
    assert np.ptp(found[:, -1]) > 3 * np.ptp(expected[:, -1])


@pytest.mark.parametrize("method", ["auto", "flexible"])
def test_archives_and_pickles_keep_unknowns(method):
    rows = without(shops(1, 3), "price")
    pipeline, file = fitted(method).extend(rows, column(rows, "y"), task=range(30)), io.BytesIO()
    pipeline.save(file, tasks=True)
    expected = pipeline.interval(rows, task=range(30))
    for copy in (fewfit.load(file.getvalue()), pickle.loads(pickle.dumps(pipeline))):
        np.testing.assert_allclose(copy.interval(rows, task=range(30)), expected, rtol=1e-9)


def test_gaps_that_carry_meaning_keep_it_and_others_are_filled_from_the_task():
    def predictions(bonus):
        rows = shops(24, 1)
        for row in rows[::4]:
            row |= {"size": None, "y": row["y"] + bonus * row["size"]}
        pipeline = Pipeline.fit(rows, task="shop", target="y", missing="keep")
        asked = shops(1, 3)
        assert pipeline.check(without(asked, "size")) == []  # training had such gaps
        found = (pipeline.predict(r, task=range(30)) for r in (without(asked, "size"), asked))
        return np.subtract(*found) - bonus * column(asked, "size")

    assert np.abs(predictions(0)).mean() < 0.2
    assert np.abs(predictions(-6)).mean() < 1.5


def test_filled_gaps_names_the_columns_and_the_first_row():
    rows = shops(1, 3)[:4]
    rows[1]["colour"] = rows[3]["price"] = None
    (notice,) = fitted().check(rows)
    assert notice.code == "filled_gaps"
    assert "'price', 'colour'" in notice.message
    assert "row 2 and 1 more" in notice.message


def test_a_capped_prediction_warns_and_keeps_its_interval():
    rng = np.random.default_rng(0)
    rows = [
        {"shop": shop, "day": day, "y": rng.lognormal(4 + (0.1 - 0.03 * shop) * day, 0.02)}
        for shop in range(8)
        for day in range(20)
    ]
    options = {"method": "flexible", "log": ["y"]}
    pipeline, asked = (
        Pipeline.fit(rows, task="shop", target="y", **options),
        [{"day": 21}, {"day": 300}],
    )
    lower, upper = pipeline.interval(asked, task=0)
    assert upper[1] > 1.5 * lower[1]
    adapted = pipeline.adapt(rows[:20], column(rows[:20], "y"))
    for notices in (pipeline.check(asked, task=0), adapted.check(asked)):
        assert notices[-1].code == "capped_prediction"
        assert notices[-1].message.startswith("In row 2,")
    assert pipeline.check(asked[:1], task=0) == []


def test_a_row_without_its_date_is_about_the_present_with_the_weekday_unknown():
    rng = np.random.default_rng(0)
    days = [(date(2024, 1, 1) + timedelta(days=n)).isoformat() for n in range(42)]
    rows = [
        {"shop": shop, "day": day, "y": shop - 20 * (n % 7 > 4) + rng.normal()}
        for shop in range(8)
        for n, day in enumerate(days)
    ]
    options = {"time": "day", "missing": "keep", "method": "flexible"}
    pipeline = Pipeline.fit(rows, task="shop", target="y", **options)
    assert pipeline.predict([{}], task=0) == pytest.approx(-20 * 2 / 7, abs=2)
    (lower,), (upper,) = pipeline.interval([{}], task=0)
    assert lower < -19 < -1 < upper


@cache
def inflation():
    """A pipeline and its later rows. Prices rise by 6% a year, and targets by 2 beside that."""
    rng, rows = np.random.default_rng(0), []
    for shop in range(150):
        prices = 20 * np.exp(np.cumsum(rng.normal(0.06, 0.04, 30)))
        for year, price in enumerate(prices):
            y = 300 + shop / 4 + 2 * year - price + rng.normal()
            rows.append({"shop": shop, "year": year, "price": price, "y": y})
    past = [row for row in rows if row["year"] < 26]
    return Pipeline.fit(past, task="shop", target="y", time="year", missing="keep"), rows


@pytest.mark.parametrize(("name", "since"), [("price", 26), ("year", 26), ("year", 0)])
def test_intervals_hold_without_a_price_that_grows_by_a_factor_or_without_the_year(name, since):
    pipeline, rows = inflation()
    rows = without([row for row in rows if row["year"] >= since], name)
    y, shop = column(rows, "y"), column(rows, "shop")
    lower, upper = pipeline.interval(rows, task=shop)
    assert np.mean((lower <= y) & (y <= upper)) > 0.85
    assert np.mean(upper - lower) < 60


def test_a_price_that_grows_by_a_factor_is_not_filled_with_an_explosion_far_ahead():
    # The price has reached about 90. At 6% a year it would be 36,000, and along a line about 850.
    assert -900 < inflation()[0].predict([{"year": 125}], task=0)[0] < 100


def test_a_trend_may_change_as_much_as_it_did_within_training():
    rng, t = np.random.default_rng(0), np.arange(30)
    index = t + 0.02 * t**2 - 5 + rng.normal(0, 0.3, (12, 30)).cumsum(axis=1)
    rows = [
        {"shop": shop, "t": step, "index": own, "y": own + rng.normal()}
        for (shop, step), own in np.ndenumerate(index)
    ]
    pipeline = Pipeline.fit(rows, task="shop", target="y", time="t", missing="keep")
    task = pipeline.tasks[0]
    shifts = task.predictive(pipeline.encode([{"t": 29 + 300}])).scenarios.shifts
    # The slope in each half of training is 0.3 from that of the whole.
    assert shifts.std() * pipeline.model.scaling.y_scale == pytest.approx(0.3 * 300, rel=0.15)
