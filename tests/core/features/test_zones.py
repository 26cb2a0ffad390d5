"""Times are read on the local clock of the training rows."""

import datetime as dt

import pandas as pd
import polars as pl
import pytest

import fewfit
from tests.core.features.test_timeline import encoded, encoder_of


def hours(suffix, month=1):
    return [f"2025-{month:02}-06T{hour:02}:00{suffix}" for hour in range(24)]


def clock(encoder, cell):
    (minutes,) = encoded(encoder, [cell]) * 1_440
    return f"{dt.datetime(1970, 1, 1) + dt.timedelta(minutes=round(minutes)):%H:%M}"


@pytest.mark.parametrize(
    "zone", ["Europe/Berlin", "America/St_Johns", "Australia/Lord_Howe", "Pacific/Auckland"]
)
def test_a_named_zone_is_kept_through_both_changes_of_the_clocks(zone):
    encoder = encoder_of(list(pd.date_range("2025-01-06", periods=48, freq="h", tz=zone)))
    year = pd.date_range("2025-02-01", "2025-12-01", freq="h", tz=zone)
    year = year[(year.day_of_week == 6) & (year.hour < 4)]  # when clocks change
    expected = encoder.encode(pd.DataFrame({"t": year.tz_localize(None)}))
    elsewhere = pd.DataFrame({"t": year.tz_convert("Asia/Kolkata")})
    texts = [[time.isoformat()] for time in year], [[t.isoformat()] for t in year.tz_convert("UTC")]
    for rows in pd.DataFrame({"t": year}), elsewhere, pl.from_pandas(elsewhere), *texts:
        assert (encoder.encode(rows) == expected).all()


@pytest.mark.parametrize(
    ("trained", "asked", "read"),
    [
        (hours("+01:00"), "+02:00", "12:00"),
        (hours("+10:30"), "+09:30", "12:00"),
        (hours("+01:00", 7), "+00:00", "12:00"),
        (hours("+00:00"), "+01:00", "12:00"),
        (hours("+01:00"), "+05:30", "07:30"),
        (hours("+01:00"), "Z", "13:00"),
        (hours("Z"), "+01:00", "11:00"),
        (hours("+00:00", 7), "+01:00", "11:00"),
        (hours("+01:00") * 2 + hours("+02:00", 7), "+00:00", "13:00"),
        (hours("+01:00"), "+02:00[Africa/Johannesburg]", "11:00"),
        (hours("+01:00[Europe/Paris]"), "Z", "14:00"),
        (hours("Z"), " EST", "17:00"),
        (hours("Z"), " BST", "11:00"),
        (hours("+01:00"), " CEST", "12:00"),
        (hours(" EST"), " EDT", "12:00"),
        (hours(" EST"), " CEST", "06:00"),
        (hours(" CET"), "Z", "14:00"),
        (hours(" CDT", 7), " CST", "12:00"),
        (hours("+05:30"), " IST", "12:00"),
        (hours(""), "+05:30", "12:00"),
    ],
    ids=lambda value: value[-1][16:] if isinstance(value, list) else value,
)
def test_noon_in_july_on_the_clock_of_training(trained, asked, read):
    assert clock(encoder_of(trained), f"2025-07-07T12:00{asked}") == read


@pytest.mark.parametrize("name", ["CST", "IST", "XYZ"])
def test_an_abbreviation_without_one_meaning_is_refused(name):
    with pytest.raises(fewfit.InputError, match=f"{name} does not name one time zone"):
        clock(encoder_of(hours("Z")), f"2025-07-07 12:00 {name}")


def test_a_pattern_s_zone_counts():
    encoder = encoder_of([f"006 2025 {hour}h UTC" for hour in range(24)], "%j %Y %Hh %Z")
    assert clock(encoder, "188 2025 12h JST") == "03:00"


@pytest.mark.parametrize("offset", ["+01:00", "-05:00", "Z"])
def test_a_day_s_offset_is_not_its_hour(offset):
    assert clock(encoder_of(hours("+01:00")), f"2025-03-01{offset}") == "00:00"
