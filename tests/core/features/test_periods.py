"""Weeks, quarters, pandas' periods and numbered periods as a time."""

import datetime as dt
import io

import numpy as np
import pandas as pd
import polars as pl
import pytest

import fewfit
from fewfit.features import period_columns
from fewfit.features.date_formats import check_format
from tests.core.features.test_dates import read
from tests.core.features.test_timeline import encoded, encoder_of

# They pass through 2020's week 53, and 2021's week 0 where weeks are counted that way.
MONDAYS = [dt.datetime(2020, 11, 2) + dt.timedelta(weeks=i) for i in range(70)]


@pytest.mark.parametrize(
    "form", ["%G W%V", "%G-%V", "%G%V", "%Gw%-V", "W%V %G", "KW %V/%G", "Week %-V, %G", "%g-W%V"]
)
def test_iso_weeks_need_no_format(form):
    assert read([day.strftime(form) for day in MONDAYS], expected=True) == MONDAYS


def test_numbers_are_weeks_where_they_cannot_be_months():
    assert read([int(f"{day:%G%V}") for day in MONDAYS], expected=True) == MONDAYS
    assert read(list(range(202201, 202214)), expected=True)[-1] == dt.datetime(2022, 3, 28)
    assert read([202111, 202112, 202201], "date", expected=True)[0] == dt.datetime(2021, 11, 1)
    assert read([202201, 202202], "month", expected=True)[1] == dt.datetime(2022, 2, 1)


@pytest.mark.parametrize(
    ("cells", "name"), [([202201, 202202, 202203], "date"), (["2022-01", "2022-03"], "week")]
)
def test_what_may_be_weeks_or_months_needs_the_format(cells, name):
    with pytest.raises(fewfit.InputError, match=r"`date_format=%Y-?%m`.*`date_format=%G-?%V`"):
        read(cells, name, expected=True)
    between = "-" * isinstance(cells[0], str)
    assert read(cells, name, f"%Y{between}%m", expected=True)[-1] == dt.datetime(2022, 3, 1)
    assert read(cells, name, f"%G{between}%V", expected=True)[-1] == dt.datetime(2022, 1, 17)


def test_a_mistyped_month_does_not_make_weeks():
    months = [f"{year}-{month:02}" for year in (2021, 2022) for month in range(1, 13)]
    with pytest.raises(fewfit.InputError, match="'2022-31' is not a date"):
        encoder_of([*months, "2022-31"])


@pytest.mark.parametrize(
    ("written", "given", "first_day"),
    [
        ("%Y W%W", "%Y W%W", 0),
        ("%Y W%U", "%Y W%U", -1),
        ("%Y%U", "%Y%U", -1),
        ("%G W%V", "%G W%V", 0),
        ("%G W%V", "%Y W%V", 0),
        ("%G/%V/%u", "%Y/%V/%u", 4),
    ],
)
def test_a_pattern_s_week_counts(written, given, first_day):
    fridays = [day + dt.timedelta(4) for day in MONDAYS]
    found = read([day.strftime(written) for day in fridays], given=given, expected=True)
    assert found == [day + dt.timedelta(first_day) for day in MONDAYS]


def test_us_weeks_start_on_sunday_in_any_spelling():
    encoder = encoder_of([f"2024 W{week:02}" for week in range(1, 9)], "%Y W%U")
    asked = ["2024 W10", "2024-W10", "2024-03-10", "2024-03-16"]
    assert encoder.timeline.write(encoded(encoder, asked)) == ["2024-03-10"] * 4
    assert encoder.name_rows([["2024 W10"]]) == [{"t": "2024-03-10T00:00:00.000000"}]


@pytest.mark.parametrize("label", ["2021 W53", "2021 W00"])
def test_a_week_that_iso_lacks_names_the_other_systems(label):
    with pytest.raises(fewfit.InputError, match=r"no such ISO week.*%U or %W in `date_format`"):
        encoder_of(["2021 W01", "2021 W02", label])


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%d",
        "%Y-%M-%d",
        "%G-%m",
        "%Y-%m W%W",
        "%Y-%m %a",
        "%Y-%m-%d %H:%M %p",
        "%Y %j %I",
        "%Y%Y",
    ],
)
def test_a_pattern_that_would_be_half_used_is_refused(pattern):
    with pytest.raises(fewfit.InputError, match="cannot be used whole"):
        check_format(pattern)


@pytest.mark.parametrize(
    "cell", ["2024 Q3", "Q3-24", "3Q2024", "2024H2", "FY24 Q3", "Q3 FY2024", "2024-P07", "2024-183"]
)
def test_a_label_starts_on_its_first_day(cell):
    assert read([cell], expected=True) == [dt.datetime(2024, 7, 1)]


def test_labels_are_dates_only_in_the_time_column():
    assert read(["2020 W52", "2020 W53"]) is None


@pytest.mark.parametrize("trained", [["2024Q1", "2024Q2"], ["2022/23 Q1", "2022/23 Q2"]])
def test_a_fiscal_label_needs_a_model_of_such_labels(trained):
    with pytest.raises(fewfit.InputError, match="not a date"):
        encoded(encoder_of(trained), ["FY24 Q3"])


@pytest.mark.filterwarnings("ignore:.*(BDay|PeriodDtype):FutureWarning")
@pytest.mark.parametrize(
    "frequency",
    ["Y", "Y-JUN", "Q", "Q-MAR", "M", "2M", "W", "W-SAT", "W-FRI", "D", "B", "h", "min", "s", "ms"],
)
def test_a_pandas_period_is_its_start(frequency):
    frame = pd.DataFrame({"t": pd.period_range("1969-12-29", periods=9, freq=frequency)})
    encoder, starts = encoder_of(list(frame.t)), frame.t.dt.start_time
    expected = [start.timestamp() / 86_400 for start in starts]
    for rows in frame, pl.read_parquet(io.BytesIO(frame.to_parquet())), starts.to_frame():
        assert encoder.encode(rows)[:, 0] == pytest.approx(expected, abs=1e-10, rel=0)
    if frequency[0] in "YQMWD":
        assert encoded(encoder, frame.t.dt.end_time).tolist() == expected


def test_a_pipeline_takes_numbered_periods_in_any_spelling_or_as_numbers():
    rng = np.random.default_rng(0)
    rows = [
        {"task": task, "t": f"week {week}", "y": task + 2 * week + rng.normal(0, 0.1)}
        for task in range(8)
        for week in range(1, 13)
    ]
    pipeline = fewfit.Pipeline.fit(pd.DataFrame(rows), task="task", target="y", time="t")
    asked = [["week 13"], ["Week_13"], ["WEEK 013"], [13]]
    assert pipeline.predict(asked, task=3) == pytest.approx([29] * 4, abs=0.3)
    with pytest.raises(fewfit.InputError, match="'day 13' is not a period like 'week 1'"):
        pipeline.predict([["day 13"]])


@pytest.mark.parametrize(
    "periods",
    [
        ["2024-01-31", "2024-02-29"],
        ["Jan 2024", "Feb 2024"],
        ["1/22/20", "1/23/20"],
        ["2020 W52", "2020 W53"],
        ["FY23", "FY24"],
        ["1960", "1961"],
        ["X1960", "X1961"],
        ["1960 [YR1960]", "1961 [YR1961]"],
        ["d_1", "d_2"],
        ["Week 1", "week 2"],
    ],
)
def test_the_names_of_a_wide_sheet_s_periods(periods):
    assert period_columns(["id", "x1", "x2", "x3", *periods, "Total"]) == periods
    assert period_columns(["id", "store_1", "store_2", periods[0]]) == []
    assert np.diff(encoded(encoder_of(periods), periods)) > 0
