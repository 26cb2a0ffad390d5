"""A file's times, in training and when scoring, are read as the model's timeline describes."""

import datetime as dt

import pandas as pd
import pytest

from fewfit.features import Encoder
from fewfit_service.reading import read_queries
from fewfit_service.reading.cells import rows_to_frame
from fewfit_service.settings import Settings
from fewfit_service.wire.reading import Dialect

pytestmark = pytest.mark.usefixtures("in_process")

MONDAYS = [dt.date(2020, 11, 2) + dt.timedelta(weeks=i) for i in range(30)]


def file_of(times):
    """A CSV of a list, or Parquet of a pandas index."""
    frame = pd.DataFrame({"task": "a", "t": times, "y": range(len(times))})
    return frame.to_csv(index=False) if isinstance(times, list) else frame.to_parquet()


def hours(start, zone, n=30):
    return pd.date_range(start, periods=n, freq="h", tz=zone)


@pytest.fixture
def scored(read, saved):
    """Trains on some times, and gives others as the model reads them from a file, or the errors."""

    def scored(trained, asked, **options):
        table = read(file_of(trained), time="t", **options)
        encoder = Encoder.fit(table.frame, table.features, time="t")
        path, scratch = saved(file_of(asked))
        queries = read_queries(path, Dialect(), None, encoder, "error", Settings(), scratch)
        if errors := queries.errors.drop_nulls().to_list():
            return errors
        x = queries.encode(range(len(asked)))
        if isinstance(asked, list):  # the same cells in a request, and stored for the next fit
            rows = [[cell] for cell in asked]
            stored = rows_to_frame(encoder.name_rows(rows), table.features)
            assert (encoder.encode(rows) == x).all()
            assert (encoder.encode(stored) == x).all()
        return encoder.timeline.write(x[:, 0])

    return scored


@pytest.mark.parametrize(
    ("trained", "asked", "read_as"),
    [
        (
            [f"{day:%G W%V}" for day in MONDAYS],
            ["2020 W53", "2021-01-06"],
            ["2020-12-28", "2021-01-04"],
        ),
        ([f"{day:%G-%V}" for day in MONDAYS], ["2022-01", "2022-02"], ["2022-01-03", "2022-01-10"]),
        ([int(f"{day:%G%V}") for day in MONDAYS], [202201, 202202], ["2022-01-03", "2022-01-10"]),
        (pd.date_range("2020-01", periods=9, freq="ME"), ["2024-02"], ["2024-02-29"]),
        (pd.date_range("2020-01", periods=9, freq="W-SUN"), ["2024 W10"], ["2024-03-10"]),
        (["FY23 Q3", "FY23 Q4", "FY24 Q1"], ["Q2 FY2024"], ["FY24 Q2"]),
        (["d_1", "d_2", "d_3"], ["d_10", "11"], ["d_10", "d_11"]),
        (["d_1", "d_2", "d_3"], ["w_4"], ["column 't': 'w_4' is not a period like 'd_1'"]),
        (pd.period_range("2025-01", periods=9, freq="M"), ["2026-01-20"], ["2026-01-01"]),
        (
            pd.period_range("2025-01-01", periods=9, freq="W-SAT"),
            pd.period_range("2025-03-08", periods=2, freq="D"),
            ["2025-03-02", "2025-03-09"],
        ),
        (
            pd.date_range("2025-01-06", periods=20, tz="Europe/Berlin"),
            pd.date_range("2025-04-07", periods=1, tz="Europe/Berlin"),
            ["2025-04-07"],
        ),
        (
            hours("2025-01-06", "Australia/Adelaide"),
            ["2025-07-07T00:00Z", "2025-12-01T00:00Z"],
            ["2025-07-07T09:30:00+09:30", "2025-12-01T10:30:00+10:30"],
        ),
        (
            [time.isoformat() for time in hours("2025-01-06", "Europe/Berlin")],
            ["2025-07-07T09:00+02:00", "2025-01-07 09:00 EST"],
            ["2025-07-07T09:00:00", "2025-01-07T15:00:00"],
        ),
        (
            [time.isoformat() for time in hours("2025-01-06", "Europe/Berlin")],
            hours("2025-01-20 09:00", "UTC", n=1),
            ["2025-01-20T10:00:00"],
        ),
    ],
)
def test_a_file_to_score_is_read_as_training_was(scored, trained, asked, read_as):
    assert scored(trained, asked) == read_as


def test_a_week_pattern_is_remembered(scored):
    weeks = [f"2024 W{week:02}" for week in range(9)]
    assert scored(weeks, ["2024 W10"], date_format="%Y W%U") == ["2024-03-10"]


@pytest.mark.parametrize(
    ("times", "options", "said"),
    [
        ([202201, 202202, 202203], {}, "`date_format=%G%V` if they are weeks"),
        (["2021 W51", "2021 W52", "2021 W53"], {}, "put %U or %W in `date_format`"),
        (["2021-01", "2021-02"], {"date_format": "%Y-%d"}, "has %d without %m"),
        (["W1", "W2", "W3", "later"], {}, "Row 5, column 't': 'later' is not a period like 'W1'"),
    ],
)
def test_unclear_times_are_refused_with_the_cause(refusal, times, options, said):
    assert said in refusal(file_of(times), time="t", **options).detail
