"""`absent=zero`, and the warnings about absent and repeated periods, in a file and a Pipeline."""

import datetime as dt

import numpy as np
import polars as pl
import pytest

from fewfit.pipeline.table import TableOptions, prepare

SPARSE = """task,day,price,holiday,y
a,1,5,no,2
a,4,6,no,1
b,2,7,yes,3
b,3,8,no,4
c,1,9,no,1
c,2,9,yes,1
c,3,9,no,1
c,4,9,no,1
"""


def test_absent_periods_take_a_tasks_own_features_and_the_days_shared_ones(read):
    table = read(SPARSE, time="day", absent="zero")
    assert table.frame.rows()[:7] == [
        ("a", 1, 5, "no", 2),
        ("a", 2, 5, "yes", 0),
        ("a", 3, 5, "no", 0),
        ("a", 4, 6, "no", 1),
        ("b", 2, 7, "yes", 3),
        ("b", 3, 8, "no", 4),
        ("b", 4, 8, "no", 0),
    ]
    (notice,) = table.warnings
    assert ("3 rows" in notice.message, "repeat 'price' from" in notice.message) == (True, True)

    options = TableOptions("task", "y", time="day", absent="zero")
    encoder, _, tasks = prepare(pl.read_csv(SPARSE.encode()), options, warnings := [])
    assert np.array_equal(tasks.x, encoder.encode(table.frame))
    assert (tasks.y.tolist(), warnings) == (table.frame["y"].to_list(), [notice])


def test_a_dropped_row_is_unknown_and_not_zero(read):
    text = "task,t,x,y\na,1,5,2\na,2,6,\na,4,,7\nb,3,1,1\nb,5,1,1\nc,1,1,\n"
    rows = read(text, time="t", absent="zero").frame.rows()
    assert rows[:4] == [("a", 1, 5, 2), ("a", 3, 5, 0), ("a", 5, 5, 0), ("b", 3, 1, 1)]
    assert len(rows) == 6


@pytest.mark.parametrize(
    ("given", "added"),
    [
        (["2024-01-31", "2024-03-31", "2024-04-30", "2024-05-31"], ["2024-02-29"]),
        ([f"2024-07-{day:02}" for day in (1, 2, 3, 4, 5, 9, 10, 11, 12)], ["2024-07-08"]),
        (["2024-01-07", "2024-01-14", "2024-01-28"], ["2024-01-21"]),
    ],
    ids=["month ends", "working days", "weeks"],
)
def test_zeros_follow_the_tables_own_step(read, given, added):
    text = "task,date,y\n" + "".join(f"a,{day},1\n" for day in given)
    zeros = read(text, time="date", absent="zero").frame.filter(y=0)["date"]
    assert zeros.dt.date().cast(pl.String).to_list() == added


def test_a_wide_sheets_empty_columns_count_up_to_its_last_row(read):
    text = "task,d_1,d_2,d_3,d_4,d_5,d_6\na,1,,3,,5,\n"
    assert read(text, wide=True, absent="zero").frame["value"].to_list() == [1, 0, 3, 0, 5]
    options = TableOptions("task", "y", wide=True, absent="zero")
    assert prepare(pl.read_csv(text.encode()), options)[2].y.tolist() == [1, 0, 3, 0, 5]
    assert read("task,t,y\na,1,1\nb,1,2\n", time="t", absent="zero").frame.height == 2


def test_zeros_need_a_time_a_step_and_room(refusal):
    assert "needs a `time`" in refusal(SPARSE, absent="zero").detail
    uneven = "task,t,y\n" + "".join(f"a,{t**1.5},1\n" for t in range(12))
    assert refusal(uneven, time="t", absent="zero").code == "irregular_time"
    far = "task,t,y\na,1,1\na,2,1\na,3,1\na,900000,1\n"
    error = refusal(far, {"max_upload_bytes": "1MiB"}, time="t", absent="zero")
    assert "900,000 rows" in error.detail


def daily(draw, n_tasks=12, n_days=60):
    days = [dt.date(2025, 1, 1) + dt.timedelta(n) for n in range(n_days)]
    grid = pl.DataFrame(
        [(f"s{t}", d) for t in range(n_tasks) for d in days], ["task", "date"], orient="row"
    )
    return grid.with_columns(y=pl.Series(draw(grid.height), dtype=pl.Float64))


def cases():
    rng = np.random.default_rng(5)

    def some(frame):
        return frame.filter(rng.random(frame.height) < 0.6)

    def events(frame, rate):
        rows = frame[np.repeat(range(frame.height), rng.poisson(rate, frame.height))]
        return rows.with_columns(y=pl.Series(rng.poisson(0.3, rows.height), dtype=pl.Float64))

    counts, level = daily(lambda n: rng.poisson(0.7, n)), daily(rng.standard_normal)
    lumpy = daily(lambda n: 6 * rng.geometric(0.3, n))
    again = level.with_columns(pl.col("y") + 0.5)
    return {
        "days without sales": (counts.filter(pl.col("y") > 0), ["absent_periods"]),
        "lumpy demand": (some(lumpy), ["absent_periods"]),
        "zeros are there": (some(counts), []),
        "a measurement": (some(level.with_columns((5 * pl.col("y") + 80).round())), []),
        "a rating": (some(daily(lambda n: rng.integers(1, 6, n))), []),
        "an outage": (
            lumpy.filter(
                ~pl.col("date").dt.day().is_between(10, 20) | (pl.col("date").dt.month() > 1)
            ),
            [],
        ),
        "two rows a day": (pl.concat([level, again]), ["repeated_times"]),
        "tripled": (pl.concat([counts] * 3), ["repeated_times"]),
        "an overlap": (pl.concat([level, again.head(7)]), ["repeated_times"]),
        "many events": (events(counts, 20), []),
        "some events": (events(counts, 2), []),
        "rare events": (events(counts, 0.3), []),
    }


@pytest.mark.parametrize(("frame", "expected"), cases().values(), ids=cases())
def test_warnings_about_periods(read, frame, expected):
    table = read(frame.write_csv(), time="date")
    assert [notice.code for notice in table.warnings] == expected
    prepare(frame, TableOptions("task", "y", time="date"), warnings := [])
    assert warnings == table.warnings


def test_the_hour_that_autumn_repeats_is_no_fault(read):
    start = dt.datetime(2025, 10, 25, tzinfo=dt.UTC)
    hours = pl.Series([start + dt.timedelta(hours=n) for n in range(60)])
    frame = pl.DataFrame({"task": "a", "t": hours.dt.convert_time_zone("Europe/Berlin")})
    assert read(frame.with_row_index("y").write_csv(), time="t").warnings == []
