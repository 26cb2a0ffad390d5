from datetime import datetime, timedelta

import numpy as np
import pytest

import fewfit
from fewfit.inspection.axes import axes_of, places
from fewfit.inspection.explanation import Explanation, explain
from fewfit.pipeline.table import TableOptions, prepare

START = datetime(2023, 1, 2)


def explained(rows, method="meta_sp_ml", **options):
    encoder, target, tasks = prepare(rows, TableOptions(task="task", target="y", **options))
    pipeline = fewfit.Pipeline(encoder, target, fewfit.fit(tasks, method, 2))
    return pipeline, explain(pipeline, tasks)


def by_feature(explanation):
    return {effect.feature: effect for effect in explanation.effects}


def shops(n_tasks=30, n_rows=20, extra=lambda task, row, rng: 0.0):
    """A price slope from -6 to -2, a shared 3 for rest days, and 0.05 for each unit of area."""
    rng, rows = np.random.default_rng(1), []
    for task, slope in enumerate(np.linspace(-6, -2, n_tasks)):
        area, level = rng.uniform(50, 250), rng.normal(100, 0.5)
        for week in range(n_rows):
            price, day = rng.uniform(-2, 2), str(rng.choice(["work", "rest"]))
            row = {"price": price, "day": day, "area": area, "noise": rng.normal(), "week": week}
            y = level + slope * price + 3 * (day == "rest") + 0.05 * area + rng.normal(0, 0.1)
            rows.append({"task": f"shop{task}", **row, "y": y + extra(task, row, rng)})
    return rows


def test_effects_are_the_true_ones_in_real_units():
    found = by_feature(explained(shops())[1])
    assert list(found)[:3] == ["price", "area", "day"]
    assert found["price"].slope == pytest.approx((-4, -5.6, -2.4), abs=0.15)
    assert found["price"].size == pytest.approx(np.hypot(4, 1.2) * 4 / 12**0.5, rel=0.1)
    day = dict(zip(found["day"].labels, found["day"].changes, strict=True))
    assert day["rest"].mean - day["work"].mean == pytest.approx(3, abs=0.1)
    assert found["area"].slope.mean == pytest.approx(0.05, abs=0.01)
    assert [name for name, effect in found.items() if effect.between_tasks] == ["area"]
    assert found["noise"].size < 0.05


def test_logged_columns_are_explained_without_their_logs():
    rng = np.random.default_rng(0)
    rows = [
        {"task": task, "size": size, "y": 7 * size**2 * rng.lognormal(0, 0.001)}
        for task in range(12)
        for size in rng.uniform(1, 3, 10)
    ]
    (effect,) = explained(rows, log=["size", "y"])[1].effects
    changes = np.array([change.mean for change in effect.changes])
    assert np.diff(changes) == pytest.approx(np.diff(7 * np.square(effect.values)), abs=0.05)


def test_a_flexible_model_shows_its_curve():
    rows = shops(20, 12, lambda task, row, rng: 5 * np.cos(row["price"] * np.pi / 2))
    effect = by_feature(explained(rows, "flexible", features=["price", "day"])[1])["price"]
    price, changes = np.array(effect.values), np.array([change.mean for change in effect.changes])
    assert np.std(changes + 4 * price - 5 * np.cos(price * np.pi / 2)) < 0.7


def test_tasks_do_not_seem_to_differ_just_because_their_rows_do():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(30, 10, 2))
    rows = [
        {"task": task, "a": a, "b": b, "y": np.exp(a + b + rng.normal(0, 0.01))}
        for task in range(30)
        for a, b in x[task]
    ]
    mean, low, high = explained(rows, log=["y"])[1].effects[0].changes[-1]
    assert high - low < 0.05 * mean


def test_features_that_say_the_same_are_named():
    rows = [row | {"rest": int(row["day"] == "rest")} for row in shops()]
    found = by_feature(explained(rows)[1])
    assert {name: e.overlaps for name, e in found.items() if e.overlaps} == {
        "day": ["rest"],
        "rest": ["day"],
    }


def test_the_worst_task_is_found_among_more_than_are_backtested():
    def noisy(task, row, rng):
        return rng.normal(0, 8) if task in (7, 211, 333) else 0.0

    explanation = explained(shops(400, 12, noisy), features=["price", "day"])[1]
    assert {task.id for task in explanation.worst[:3]} == {"shop7", "shop211", "shop333"}
    assert len(explanation.model_dump_json()) < 60_000


def test_with_a_time_no_row_is_predicted_from_itself_or_later_ones():
    def jump(task, row, rng):
        return 50.0 * (task == 3 and row["week"] >= 19)

    rows = shops(extra=jump)
    explanation = explained(rows[::-1], time="week", features=["price", "day"])[1]
    *before, last = explanation.worst[0].rows
    assert explanation.worst[0].id == "shop3"
    assert (last.place, last.actual - last.predicted) == (19, pytest.approx(50, abs=2))
    assert max(abs(row.actual - row.predicted) for row in before) < 2
    assert all(row.lower < row.predicted < row.upper for row in before)


def dated():
    rng, rows = np.random.default_rng(2), []
    for task in range(10):
        for hours in rng.integers(0, 24 * 500, 60).tolist():
            when, heat = START + timedelta(hours=hours), round(rng.normal(), 3)
            y = 10 * (when.weekday() == 5) + 4 * np.sin(when.hour * np.pi / 12) + hours / 2400
            heat, kind = heat if rng.random() < 0.8 else None, str(rng.choice(["a", "b"]))
            row = {"heat": heat, "when": when.isoformat(), "kind": kind}
            rows.append({"task": task, **row, "y": round(y + rng.normal(0, 0.1), 3)})
    return rows


def test_a_date_has_a_trend_a_weekday_and_an_hour():
    effects = explained(dated(), dates=True, missing="keep")[1].effects
    found = {e.kind: (e, [c.mean for c in e.changes]) for e in effects if e.feature == "when"}
    weekday, changes = found["weekday"]
    assert weekday.labels[np.argmax(changes)] == "Sat"
    assert np.ptp(changes) == pytest.approx(10, abs=0.2)
    assert found["hour"][1] == pytest.approx(4 * np.sin(np.arange(24) * np.pi / 12), abs=0.5)
    date, changes = found["date"]
    assert np.polyfit(date.values, changes, 1)[0] == pytest.approx(0.01, rel=0.05)


def test_varied_rows_and_the_example_are_what_the_encoder_would_make():
    rows = dated()
    pipeline, explanation = explained(rows, dates=True, missing="keep")
    encoder, row = pipeline.encoder, {"heat": None, "when": "2023-03-01T05:00", "kind": "a"}
    axes = [axis for place in places(encoder) for axis in axes_of(encoder, place)]
    cases = [
        (1.5, {"heat": 1.5}),
        ((datetime(2023, 6, 2) - datetime(1970, 1, 1)).days, {"when": "2023-05-31T05:00"}),
        (0, {"when": "2023-02-27T05:00"}),
        (17, {"when": "2023-03-01T17:00"}),
        (1, {"kind": "b"}),
    ]
    for axis, (value, change) in zip(axes, cases, strict=True):
        varied = axis.varied(encoder.encode([row]), np.array([value], dtype=float))
        assert varied == pytest.approx(encoder.encode([row | change]))
    x = encoder.encode(rows)
    for *cells, y in explanation.example:
        same = np.isclose(x, encoder.encode([cells]), rtol=0).all(axis=1)
        assert [rows[index]["y"] for index in np.flatnonzero(same)] == [float(y)]


@pytest.mark.parametrize(("n_tasks", "n_rows"), [(1, 9), (9, 1), (2, 2)])
def test_a_tiny_table_is_explained_as_far_as_it_can_be(n_tasks, n_rows):
    encoder, target, tasks = prepare(shops(n_tasks, n_rows), TableOptions("task", "y"))
    found = explain(fewfit.Pipeline(encoder, target, fewfit.fit(tasks, "meta_sp", 1)), tasks)
    assert found.effects
    assert bool(found.worst) == (n_rows > 1)
    assert Explanation.model_validate_json(found.model_dump_json()) == found


def test_every_label_counts_however_few_are_listed():
    """Twelve common labels do nothing. Thirty rare ones, on half the rows, add 10 or take 10."""
    rng, rows = np.random.default_rng(0), []
    for n in range(1_200):
        rare = int(rng.integers(30))
        label, effect = (
            (f"common{n % 12}", 0) if n % 24 < 12 else (f"rare{rare}", 20 * (rare % 2) - 10)
        )
        temp = rng.normal()
        y = effect + temp + rng.normal(0, 0.1)
        rows.append({"task": n // 120, "product": label, "temp": temp, "y": y})
    product = explained(rows)[1].effects[0]
    assert (product.feature, len(product.labels), product.n_unlisted) == ("product", 12, 30)
    assert product.size == pytest.approx(10 / 2**0.5, rel=0.1)
    assert all(label.startswith("rare") for label in product.labels)


def test_one_mistyped_target_does_not_bend_the_effects():
    rows = shops()
    rows[3]["y"] = 1e6
    price = by_feature(explained(rows, "auto")[1])["price"]
    assert price.slope.mean == pytest.approx(-4, abs=0.15)
