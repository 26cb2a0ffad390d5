"""Dates in people's spellings, and the columns that they become."""

import datetime as dt
import math

import numpy as np
import pandas as pd
import polars as pl
import pytest

import fewfit
from fewfit.features import Dates, Encoder, Feature
from fewfit.features.date_formats import DateSurvey, check_format
from fewfit.features.moments import to_microseconds

EPOCH = dt.datetime(1970, 1, 1)
DAYS = [dt.datetime(2023, 11, 3) + dt.timedelta(days=9 * i) for i in range(12)]
MOMENTS = [day + dt.timedelta(hours=2 * i, minutes=30) for i, day in enumerate(DAYS)]


def read(cells, name="c", given=None, **more):
    survey = DateSurvey(name, check_format(given), **more)
    survey.add(cells)
    dates = survey.dates()
    return dates and [EPOCH + dt.timedelta(microseconds=to_microseconds(c, dates)) for c in cells]


def encoder_of(cells, **fields):
    feature = Feature(name="d", type="numeric", date=Dates(), **fields)
    return Encoder.fit([{"d": cell} for cell in cells], [feature])


def every(step, n, start=dt.datetime(2022, 1, 3)):
    return [start + i * dt.timedelta(days=step) for i in range(n)]


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d",
        "%Y/%-m/%-d",
        "%Y.%m.%d",
        "%Y%m%d",
        "%G-W%V-%u",
        "%Y年%-m月%-d日",
        "%d/%m/%Y",
        "%-m/%-d/%Y",
        "%d.%m.%Y",
        "%d-%m-%y",
        "%-m/%-d/%y",
        "%-d %B %Y",
        "%d-%b-%y",
        "%d%b%Y",
        "%b %-d, %Y",
        "%A, %B %-dth, %Y",
        "%Y-%b-%d",
    ],
)
def test_days_in_any_spelling(form):
    assert read([day.strftime(form) for day in DAYS], name="date") == DAYS


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M",
        "%Y-%m-%d %H:%M:%S.%f",
        "%Y%m%dT%H%M%S",
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y-%m-%d %H:%M:%S UTC",
        "%-m/%-d/%y %-I:%M %p",
        "%d.%m.%Y, %H:%M",
        "%d%b%Y:%H:%M:%S",
        "%a %b %e %H:%M:%S %Y",
        "%a, %d %b %Y %H:%M:%S +0530",
    ],
)
def test_times_in_any_spelling(form):
    assert read([moment.strftime(form) for moment in MOMENTS]) == MOMENTS


@pytest.mark.parametrize(
    "cell",
    ["2024-04", "04/2024", "Apr-24", "April 2024", "2024Q2", "Q2 2024", "1 de abril de 2024"],
)
def test_a_month_or_a_quarter_starts_on_its_first_day(cell):
    assert read([cell]) == [dt.datetime(2024, 4, 1)]


@pytest.mark.parametrize(
    "cells",
    [["May", "June"], ["18-24", "25-34"], ["1.2.3", "1.2.4"], ["5 Mar", "Mar 24"], ["2023-24"]],
)
def test_what_only_resembles_a_date(cells):
    assert read(cells) is None


@pytest.mark.parametrize(
    ("cell", "hour"),
    [(45354, 0), ("45354.25", 6), (20240303, 0), (1709445600, 6), (1709445600000, 6)],
)
def test_numbers_are_dates_only_under_a_date_s_name(cell, hour):
    for name in "Order Date", "paid_at", "startDate":
        assert read([cell], name) == [dt.datetime(2024, 3, 3, hour)]
    for name in "sales_per_day", "update", "lead_time":
        assert read([cell], name) is None


def test_a_time_column_of_plain_counts_stays_numbers():
    assert read([1, 2, 3], "day", expected=True) is None
    assert read([45354, 45355], "t", expected=True) is None
    assert read([45354], "t", "serial", expected=True) == [dt.datetime(2024, 3, 3)]


@pytest.mark.parametrize(
    ("given", "month"),
    [("dmy", 3), ("%d/%m/%Y", 3), ("DD/MM/YYYY", 3), ("mdy", 1), ("%m/%d/%Y", 1)],
)
def test_a_date_that_reads_two_ways_needs_the_format(given, month):
    cells = ["01/03/2024", "02/03/2024"]
    with pytest.raises(fewfit.InputError, match=r"'01/03/2024'.*`date_format=dmy`"):
        read(cells)
    assert read(cells, given=given)[0].month == month


def test_years_first_are_not_silently_taken_for_days():
    cells = [day.strftime("%y-%m-%d") for day in DAYS]
    with pytest.raises(fewfit.InputError, match="date_format=ymd"):
        read(cells)
    assert read(cells, given="ymd") == DAYS


def test_a_pattern_reads_what_nothing_else_does():
    for form in "%d%m%Y", "day %j of %Y":
        assert read([day.strftime(form) for day in DAYS], "date", form) == DAYS
    with pytest.raises(fewfit.InputError, match="`date_format` is"):
        check_format("soon")


def test_other_zones_are_converted_to_the_clock_of_training():
    survey = DateSurvey("c")
    survey.add(["2024-01-08T09:00+01:00", "2024-01-09T09:00+01:00", "2024-07-08T09:00+02:00"])
    same = ["2024-01-08T09:00", "2024-01-08T08:00Z", "2024-01-08T13:30+05:30"]
    assert len({to_microseconds(cell, survey.dates()) for cell in same}) == 1
    # Summer time is the same clock.
    assert read(["2024-01-08T09:00+01:00", "2024-07-08T09:00+02:00"])[1].hour == 9


@pytest.mark.parametrize(
    ("cells", "cycles"),
    [
        (every(1, 400), (2, 7, 0)),
        (every(1, 60), (0, 7, 0)),
        (every(1, 5), (0, 0, 0)),
        ([day for day in every(1, 60) if day.weekday() < 5], (0, 5, 0)),
        (every(7, 60), (2, 0, 0)),
        ([dt.date(2023, month, 1) for month in range(1, 13)], (2, 0, 0)),
        ([dt.date(year, 1, 1) for year in range(2000, 2020)], (0, 0, 0)),
        (every(1 / 24, 100), (0, 0, 2)),
    ],
    ids=["daily", "months", "days", "workdays", "weekly", "monthly", "yearly", "hourly"],
)
def test_only_the_cycles_that_training_shows(cells, cycles):
    encoder = encoder_of(cells)
    (feature,) = encoder.features
    assert (feature.date.yearly, len(feature.date.weekdays), feature.date.daily) == cycles
    assert feature.width == len(encoder.columns)


@pytest.mark.parametrize("moment", [dt.datetime(2024, 3, 5, 6), dt.datetime(9999, 12, 31, 18)])
def test_the_columns_of_a_date(moment):
    encoder = encoder_of(every(5 / 24, 2_000))
    row = dict(zip(encoder.columns, encoder.encode([[moment.isoformat()]])[0], strict=True))
    days = (moment - EPOCH) / dt.timedelta(days=1)
    assert row["days(d)"] == days
    assert row["d:year_cos2"] == pytest.approx(math.cos(4 * math.pi * days / 365.2425))
    assert row["d:day_sin1"] == pytest.approx(math.sin(2 * math.pi * moment.hour / 24))
    assert [c for c in row if "weekday" in c and row[c]] == [f"d:weekday={moment:%a}"]
    assert encoder.roles == fewfit.ColumnRoles(None, (0,), tuple(range(1, 9)))
    assert encoder.groups == [list(range(9, 16))]


def test_a_date_encodes_to_the_same_bits_however_it_comes():
    encoder = encoder_of(MOMENTS)
    expected = encoder.encode([[moment.isoformat()] for moment in MOMENTS])
    for frame in pd.DataFrame({"d": MOMENTS}), pl.DataFrame({"d": MOMENTS}):
        assert np.array_equal(encoder.encode(frame), expected)
    zoned = pl.DataFrame({"d": MOMENTS}).select(pl.col("d").dt.replace_time_zone("Asia/Tokyo"))
    assert np.array_equal(encoder.encode(zoned), expected)


def test_an_unseen_weekday_and_a_gap_get_the_mix_of_weekdays():
    encoder = encoder_of([d for d in every(1, 14 * 7) if d.weekday() < 5], optional=True)
    saturday, gap = encoder.encode([{"d": "2022-01-08"}, {}])
    assert saturday[1:].tolist() == gap[1:].tolist() == [0.2] * 5


@pytest.mark.parametrize("cell", ["01/03/2024", "2024-02-30", "soon", 45354, True, None])
def test_a_request_needs_a_date_that_reads_one_way(cell):
    with pytest.raises(fewfit.InputError, match=r"Row 1, column 'd'.*not a date"):
        encoder_of(DAYS).encode([[cell]])
