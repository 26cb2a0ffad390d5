from datetime import datetime

import numpy as np
import polars as pl
from numpy.testing import assert_allclose

from examples import air_quality


def test_hourly_files_become_the_papers_table(tmp_path):
    rng = np.random.default_rng(0)
    when = pl.datetime_range(datetime(2014, 2, 25), datetime(2014, 3, 4, 23), "1h", eager=True).dt
    readings = {name: rng.uniform(1, 99, 8 * 24) for name in ("PM2.5", "CO", "NO2")}
    parts = {name: getattr(when, name)() for name in ("year", "month", "day", "hour")}
    hours = pl.DataFrame(parts | readings)
    hours[30, "NO2"] = None  # spoils the second day
    for station in ("Dingling", "Tiantan"):
        shuffled = hours.with_columns(station=pl.lit(station)).sample(
            fraction=1, shuffle=True, seed=0
        )
        shuffled.write_csv(tmp_path / f"{station}.csv", null_value="NA")

    table = air_quality.prepare(air_quality.read_days(sorted(tmp_path.iterdir())))

    assert table.shape == (14, 1 + 51 + 1)
    assert table["task"][:7].to_list() == ["Dingling 2013"] * 3 + ["Dingling 2014"] * 4
    assert table["latitude"].to_list() == [1] * 7 + [-1] * 7
    assert_allclose(table["PM2.5"][:3], readings["PM2.5"].reshape(8, 24)[[0, 2, 3]].mean(axis=1))
    logs = np.log(readings["CO"].reshape(8, 24)[4:, 5])
    assert_allclose(table["CO_5"][3:7], (logs - logs.mean()) / logs.std(ddof=1))
    distance = 183 - np.tile([56, 58, 59, 60, 61, 62, 63], 2)
    assert_allclose(table["days_from_summer"], (distance - distance.mean()) / distance.std(ddof=1))
