"""An import reads times as an upload does."""

import pandas as pd
import pyarrow as pa
import pytest

from fewfit_service.cluster import tables
from tests.cluster.test_importing import assert_same, run, uploaded  # noqa: F401


@pytest.mark.parametrize(
    ("times", "described"),
    [
        (pd.date_range("2025-03-29", periods=40, freq="h", tz="Europe/Berlin"), "Europe/Berlin"),
        (pd.period_range("2025-01-01", periods=40, freq="W"), "intervals"),
        ([f"d_{day}" for day in range(40)], "d_0"),
    ],
)
def test_times_in_several_pieces(run, tmp_path, monkeypatch, times, described):  # noqa: F811
    monkeypatch.setattr(tables, "PIECE_CELLS", 160)
    path = tmp_path / "source.parquet"
    pd.DataFrame({"task": "a", "t": times, "y": range(40)}).to_parquet(path, row_group_size=20)
    found = run(path.as_uri(), time="t")
    assert_same(found, uploaded(path.read_bytes(), tmp_path, time="t"))
    assert described in found[0].features[0].model_dump_json()


def test_periods_are_read_where_pandas_has_not_registered_their_type():
    note = {"ARROW:extension:name": "pandas.period", "ARROW:extension:metadata": '{"freq": "M"}'}
    table = pa.table([[660]], pa.schema([pa.field("t", pa.int64(), metadata=note)]))
    assert tables._columns(table)["t"].to_list() == ["2025-01-01"]
