"""A time column's step and grid, checked against pandas' calendars."""

import datetime as dt
import json
import pickle

import numpy as np
import pandas as pd
import pytest

import fewfit
from fewfit.features import Encoder, Feature, summary
from fewfit.features.date_formats import DateSurvey, check_format
from fewfit.pipeline.ranges import Ranges


def encoder_of(cells, date_format=None, log=()):
    survey = DateSurvey("t", check_format(date_format), expected=True)
    survey.add(cells)
    dates = survey.dates()
    label = None if dates else survey.numbered_like()
    feature = Feature(name="t", type="numeric", date=dates, numbered_like=label)
    return Encoder.fit([{"t": cell} for cell in cells], [feature], log, "t")


def encoded(encoder, cells):
    return encoder.encode([[cell] for cell in cells])[:, 0]


def next_times(encoder, after, k):
    return encoder.timeline.write(encoder.timeline.ahead(encoded(encoder, [after]), k)[0])


SUNDAY_TO_THURSDAY = pd.offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu")


@pytest.mark.parametrize("start", ["1961-03-09", "2022-11-17 06:30"])
@pytest.mark.parametrize(
    ("frequency", "step", "every"),
    [
        ("250ms", "second", 0.25),
        ("10s", "second", 10),
        ("15min", "minute", 15),
        ("h", "hour", 1),
        ("6h", "hour", 6),
        ("D", "day", 1),
        ("3D", "day", 3),
        ("B", "working_day", 1),
        (SUNDAY_TO_THURSDAY, "working_day", 1),
        ("W-SAT", "week", 1),
        ("2W-TUE", "week", 2),
        ("4W-SUN", "week", 4),
        ("MS", "month", 1),
        ("ME", "month", 1),
        (pd.DateOffset(months=1), "month", 1),
        ("2ME", "month", 2),
        ("QS", "quarter", 1),
        ("QE-JAN", "quarter", 1),
        ("YE-FEB", "year", 1),
        ("5YS-JUL", "year", 5),
    ],
    ids=str,
)
def test_the_step_is_found_despite_holes_and_continued(start, frequency, step, every):
    times = list(pd.date_range(start, periods=42, freq=frequency))
    encoder = encoder_of([time for i, time in enumerate(times[:30]) if i not in (3, 11, 12)])
    timeline, x = encoder.timeline, encoded(encoder, times)
    assert (timeline.step, timeline.every) == (step, every)
    assert x == pytest.approx([time.timestamp() / 86_400 for time in times], abs=1e-9, rel=0)
    assert np.diff(timeline.index(x)).tolist() == [1] * 41
    assert np.array_equal(timeline.at(timeline.index(x)), x)
    assert np.array_equal(timeline.ahead(x[[4, 29]], 12), [x[5:17], x[30:]])
    assert [pd.Timestamp(text) for text in timeline.write(x)] == times


@pytest.mark.parametrize(
    ("frequency", "asked", "meant"),
    [
        ("ME", ["2024-02", "2024-02-13", "Feb 2024", "2024-02-29T23:59"], "2024-02-29"),
        ("MS", ["2024-02-29", "2024-02-13T08:00"], "2024-02-01"),
        ("BME", ["2024-03", "2024-03-29"], "2024-03-31"),
        ("BMS", ["2024-06-03", "2024-06-30"], "2024-06-01"),
        (pd.DateOffset(months=1), ["2024-02", "2024-02-29"], "2024-02-15"),
        (pd.DateOffset(months=3), ["2024Q2", "2024-06-30"], "2024-05-15"),
        ("QE", ["2024Q3", "2024 Q3", "Q3'24", "3Q24", "2024-08"], "2024-09-30"),
        ("QE-JAN", ["2023-11-01", "2024-01"], "2024-01-31"),
        ("QS-FEB", ["2024-02", "2024-04-30"], "2024-02-01"),
        ("YE", ["2024-01-01", "2024-06"], "2024-12-31"),
        ("YS-APR", ["2025-03-31", "2024-06"], "2024-04-01"),
        ("W-MON", ["2024-03-10", "2024-W10", "2024 W10"], "2024-03-04"),
        ("W-WED", ["2024-03-04", "2024-03-10"], "2024-03-06"),
        ("W-SUN", ["2024-03-04", "2024-W10", "week 10 of 2024"], "2024-03-10"),
        ("W-SAT", ["2024-03-03", "2024-W10"], "2024-03-09"),
        ("D", ["2024-03-01T23:30", "2024-03-01+01:00", "2024-03-01Z", "2024-061"], "2024-03-01"),
        ("B", ["2024-03-02T09:00"], "2024-03-02"),
    ],
    ids=str,
)
def test_any_date_in_a_period_means_that_period(frequency, asked, meant):
    encoder = encoder_of(list(pd.date_range("2019-02-15", periods=30, freq=frequency)))
    x = encoder.encode([[cell] for cell in asked])
    assert encoder.timeline.write(x[:, 0]) == [meant] * len(asked)
    assert (x == encoder.encode([[meant]])).all()


def test_irregular_dates_are_not_moved_and_go_on_by_their_median_gap():
    days = np.cumsum([0, 3, 17, 8, 41, 11, 29, 5]).tolist()
    encoder = encoder_of([dt.date(2024, 1, 1) + dt.timedelta(day) for day in days])
    assert encoder.timeline.step == "irregular"
    assert next_times(encoder, "2024-06-02", 2) == ["2024-06-13", "2024-06-24"]
    with pytest.raises(fewfit.InputError, match="irregular"):
        encoder.timeline.index([19_800.0])


def test_two_dates_a_month_apart_do_not_move_others():
    encoder = encoder_of(["2024-01-01", "2024-02-01"])
    assert encoder.timeline.write(encoded(encoder, ["2024-02-20"])) == ["2024-02-20"]


def test_working_days_skip_the_weekend_from_any_day():
    encoder = encoder_of(list(pd.bdate_range("2024-01-01", periods=20)))
    for after in "2024-03-01", "2024-03-02", "2024-03-03":
        assert next_times(encoder, after, 2) == ["2024-03-04", "2024-03-05"]


@pytest.mark.parametrize(
    ("cells", "log", "expected"),
    [
        ([1990, 1995, 2000, 2010], [], [2015, 2020]),
        ([*range(0, 21, 2), 21], [], [22, 24]),
        ([0.1, 0.2, 0.3, 0.4, 0.5], [], [0.6, 0.7]),
        ([3, 6, 9], ["t"], [12, 15]),
        ([7], [], [8, 9]),
        (["W0", "W1", "W2"], [], ["W3", "W4"]),
        (["d_8", "d_9", "d_10"], [], ["d_11", "d_12"]),
        (["P01", "P02", "P08"], [], ["P09", "P10"]),
        (["day -2", "day -1", "day 0"], [], ["day 1", "day 2"]),
        (["1960 [YR1960]", "1961 [YR1961]"], [], ["1962 [YR1962]", "1963 [YR1963]"]),
        (["FY24 Q1", "FY24 Q2", "FY24 Q3"], [], ["FY24 Q4", "FY25 Q1"]),
        (["FY97", "FY98", "FY99"], [], ["FY00", "FY01"]),
        (["2009-10", "2010-11", "2011-12"], [], ["2012-13", "2013-14"]),
        (["2024 P09", "2024 P10", "2024 P11"], [], ["2024 P12", "2025 P01"]),
        (["2020 W50", "2020 W51", "2020 W52"], [], ["2020-12-28", "2021-01-04"]),
    ],
)
def test_the_next_times_are_written_as_training_wrote_them(cells, log, expected):
    encoder = encoder_of(cells, log=log)
    written = next_times(encoder, cells[-1], 2)
    assert (written, list(map(type, written))) == (expected, list(map(type, expected)))
    ahead = encoder.timeline.ahead(encoded(encoder, cells[-1:]), 2)[0]
    assert encoded(encoder, written) == pytest.approx(ahead)


def test_rounded_fractions_of_a_year_are_on_a_grid():
    years = np.round(2000 + np.arange(240) / 12, 4)
    assert np.diff(encoder_of(years.tolist()).timeline.index(years)).tolist() == [1] * 239


@pytest.mark.parametrize(
    ("zone", "after", "expected"),
    [
        ("Europe/Berlin", "2025-03-30T00:00", ["01:00:00+01:00", "03:00:00+02:00"]),
        ("Australia/Adelaide", "2025-10-05T01:00", ["03:00:00+10:30", "04:00:00+10:30"]),
        ("Europe/Berlin", "2025-10-26T01:00", ["02:00:00+02:00", "03:00:00+01:00"]),
        ("UTC", "2025-03-30T00:00", ["01:00:00+00:00", "02:00:00+00:00"]),
    ],
)
def test_hours_follow_the_local_clock_when_it_changes(zone, after, expected):
    encoder = encoder_of(list(pd.date_range("2025-01-06", periods=50, freq="h", tz=zone)))
    assert next_times(encoder, after, 2) == [after[:11] + clock for clock in expected]


def test_parts_of_a_table_give_its_timeline(monkeypatch):
    monkeypatch.setattr(summary, "STEP_TIMES", 10)
    rows = [{"t": t} for t in [*range(0, 300, 10), *range(300, 345, 3)]]
    features, total = [Feature(name="t", type="numeric")], summary.Summary()
    for part in rows[::2], rows[1::2]:
        total.merge(summary.Summary.of(part, features, [], "t", n_parts=2))
    merged = Encoder.from_summary(total, features, [], "t")
    assert merged == Encoder.fit(rows, features, [], "t")
    assert merged.timeline.every == 3


def test_a_stored_encoder_keeps_its_timeline_and_an_older_one_its_reading():
    encoder = encoder_of([f"2024-{month:02}-15T00:00+01:00" for month in range(1, 4)])
    saved = json.loads(json.dumps(encoder.to_saved()))
    assert Encoder.from_saved(saved) == pickle.loads(pickle.dumps(encoder)) == encoder
    del saved["timelines"]
    old, asked = Encoder.from_saved(saved), ["2024-06-01T12:00+02:00", "2024-06-01T12:00 EST"]
    assert old.timeline is None
    for again in old, Encoder.from_saved(old.to_saved()), pickle.loads(pickle.dumps(old)):
        assert encoded(again, asked) == pytest.approx([19_875 + 11 / 24, 19_875.5], abs=1e-9)


@pytest.mark.parametrize(
    ("n_days", "days_on", "warns"),
    [(20, 30, False), (20, 330, True), (1, 3, False), (150, 330, False), (150, 400, True)],
)
def test_the_grace_for_dates_follows_the_span_of_training(n_days, days_on, warns):
    days = list(pd.date_range("2024-01-01", periods=n_days))
    encoder = encoder_of(days)
    ranges = Ranges.measure(encoder, encoder.encode([[day] for day in days]))
    notices = ranges.check(encoder.encode([[days[-1] + pd.Timedelta(days=days_on)]]))
    assert [notice.code for notice in notices] == ["outside_training"] * warns
