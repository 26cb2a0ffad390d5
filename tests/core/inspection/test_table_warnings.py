import re

import numpy as np
import pytest

import fewfit

TASKS, ROWS = 40, 12
OWNER = np.repeat(np.arange(TASKS), ROWS)


def table(seed=0):
    """The columns of a clean table, in which `step` rises within each task."""
    rng, n = np.random.default_rng(seed), len(OWNER)
    price, temp = rng.uniform(1, 5, n), rng.uniform(0, 30, n)
    y = rng.normal(50, 6, TASKS)[OWNER] + rng.normal(-2, 0.4, TASKS)[OWNER] * price + 0.4 * temp
    columns = {"price": price, "temp": temp, "step": 1.0 * np.tile(np.arange(ROWS), TASKS)}
    return columns, y + rng.normal(size=n), rng


def warnings(columns, y, method="auto", time=None, rows=slice(None), **options):
    names, x = list(columns), np.column_stack(list(columns.values()))
    roles = fewfit.ColumnRoles(time=time and names.index(time))
    tasks = fewfit.Tasks.from_rows(
        x[rows], y[rows], np.char.add("s", OWNER.astype(str))[rows], roles
    )
    found = fewfit.diagnose(tasks, fewfit.fit(tasks, method, 2), names=names, **options)
    return {notice.code: notice.message for notice in found.warnings}


def option(message, name):
    return re.findall(f"`{name}=([^`]*)`", message)


@pytest.mark.parametrize("seed", range(3))
def test_a_clean_table_gets_none(seed):
    assert warnings(*table(seed)[:2]) == {}


@pytest.mark.parametrize("method", ["auto", "meta_sp"])
def test_an_outlier_is_named_with_its_task_and_the_tasks_are_not_blamed(method):
    columns, y, _ = table()
    y[30], columns["temp"][100] = 9990, -999
    found = warnings(columns, np.log(y), method, log_target=True)
    assert list(found) == ["outlying_rows"]
    assert "the target is 9990 in task 's2'; temp is -999 in task 's8'" in found["outlying_rows"]
    assert ("were left out" in found["outlying_rows"]) == (method == "auto")


@pytest.mark.parametrize("kind", ["a multiple", "a logarithm", "a steep function", "two parts"])
def test_a_leak_is_named_and_ignoring_it_ends_the_warning(kind):
    columns, y, rng = table()
    part = rng.uniform(0, 40, len(y))
    leaks = {
        "a multiple": {"gross": (1.19 * y).round(2)},
        "a logarithm": {"log(gross)": np.log(y)},
        "a steep function": {"gross": (y / 50) ** 5},
        "two parts": {"gross": part, "net": y - part},
    }[kind]
    found = warnings(columns | leaks, y)
    assert set(found) <= {"target_leak", "no_noise"}
    assert option(found["target_leak"], "ignore") == ["gross", "net"][: len(leaks)]


@pytest.mark.parametrize("size", [0.1, 0.3, 1])
@pytest.mark.parametrize("rounded", ["column", "target"])
def test_a_leak_that_was_rounded_to_whole_numbers_is_named(rounded, size):
    columns, y, _ = table()
    gross, y = 1.19 * size * y, size * y
    gross, y = (gross.round(), y.round(2)) if rounded == "column" else (gross, y.round())
    assert option(warnings(columns | {"gross": gross}, y)["target_leak"], "ignore") == ["gross"]


def test_a_close_estimate_in_whole_numbers_is_no_leak():
    columns, y, rng = table()
    guess = (y + rng.normal(0, 0.4, len(y))).round()
    assert "target_leak" not in warnings(columns | {"guess": guess}, y)
    before = y.round() - rng.integers(2, size=len(y))
    assert "target_leak" not in warnings(columns | {"before": before}, y.round())


def test_revenue_and_its_price_give_the_units_away():
    columns, y, rng = table()
    y[::9], price = 0, rng.uniform(1, 5, len(y)).round(2)
    found = warnings(columns | {"paid": price, "revenue": (price * y).round(2)}, y)
    assert option(found["target_leak"], "ignore") == ["paid", "revenue"]


def test_last_years_value_is_no_leak():
    columns, y, rng = table()
    y += 500 * rng.normal(size=TASKS)[OWNER]
    assert "target_leak" not in warnings(columns | {"before": y + rng.normal(size=len(y))}, y)


@pytest.mark.parametrize("kind", ["walk", "trend", "shuffled", "uneven steps"])
def test_drift_names_its_column_and_giving_it_as_the_time_ends_the_warning(kind):
    columns, y, rng = table()
    walk = 2 * rng.normal(size=(TASKS, ROWS)).cumsum(axis=1).ravel()
    y += rng.normal(size=TASKS)[OWNER] * columns["step"] if kind == "trend" else walk
    if kind == "uneven steps":
        columns["step"] = rng.exponential(size=(TASKS, ROWS)).cumsum(axis=1).ravel()
    rows = rng.permutation(len(y)) if kind == "shuffled" else slice(None)
    (time,) = option(warnings(columns, y, rows=rows)["looks_ordered"], "time")
    assert time == "step"
    assert "looks_ordered" not in warnings(columns, y, time=time, rows=rows)


def test_the_day_of_the_month_is_not_taken_for_the_time():
    rng, hours = np.random.default_rng(0), np.tile(np.arange(3000), 20)
    y = rng.normal(size=(20, 3000)).cumsum(axis=1).ravel()
    tasks = fewfit.Tasks.from_rows((hours // 24 % 30)[:, None], y, np.arange(len(y)) // 3000)
    found = fewfit.diagnose(tasks, fewfit.fit(tasks, "mom", 1), names=["day"])
    assert "looks_ordered" not in [notice.code for notice in found.warnings]


def test_a_table_that_is_sorted_by_a_feature_does_not_look_ordered():
    columns, y, rng = table()
    y += rng.normal(0, 2, TASKS)[OWNER] * columns["price"]
    assert warnings(columns, y, rows=np.lexsort((columns["price"], OWNER))) == {}


@pytest.mark.parametrize(
    ("target", "reason"),
    [
        (lambda c, y, rng: 1.0 * (y > 50), "yes or no"),
        (lambda c, y, rng: 1.0 * rng.poisson(np.exp((y - 50) / 9)), "a count"),
        (lambda c, y, rng: np.exp(y / 7), "strongly skewed"),
        (lambda c, y, rng: y + 0.03 * (c["temp"] - 15) ** 2, "a curve in 'temp'"),
        (lambda c, y, rng: y + 0.2 * c["temp"] * c["price"], "'price' and 'temp' together"),
    ],
)
def test_auto_says_why_flexible_would_suit(target, reason):
    columns, y, rng = table()
    message = warnings(columns, target(columns, y, rng))["try_flexible"]
    assert reason in message
    assert option(message, "method") == ["flexible"]


def test_ratings_are_not_counts():
    columns, y, _ = table()
    assert warnings(columns, np.clip((y - 36) / 3, 0, 10).round()) == {}


def test_few_tasks_are_named():
    assert "'s0', 's1', 's2'" in warnings(*table()[:2], rows=OWNER < 3)["few_tasks"]
