"""An import reads a wide sheet, and fills absent periods, as an upload does."""

import numpy as np
import polars as pl
import pytest

from fewfit_service.cluster import tables
from tests.cluster.test_importing import assert_same, run, uploaded  # noqa: F401


@pytest.mark.parametrize(("absent", "code"), [("skip", "absent_periods"), ("zero", "zeros_added")])
def test_a_wide_sheet_in_several_pieces(run, tmp_path, monkeypatch, absent, code):  # noqa: F811
    monkeypatch.setattr(tables, "PIECE_CELLS", 1_000)
    sold = np.random.default_rng(0).poisson(1.0, (30, 120))
    days = {f"d_{day}": pl.Series(cells).replace(0, None) for day, cells in enumerate(sold)}
    ids = {"task": [f"item {n}" for n in range(119)] + ["Total"], "kind": ["a", "b"] * 60}
    path = tmp_path / "source.parquet"
    pl.DataFrame(ids | days | {"Total": sold.sum(axis=0)}).write_parquet(path, row_group_size=40)
    found = run(path.as_uri(), wide=True, absent=absent, na_values=["4"])
    table = uploaded(path.read_bytes(), tmp_path, wide=True, absent=absent, na_values=["4"])
    assert_same(found, table)
    codes = [notice.code for notice in found[0].warnings]
    assert codes == [notice.code for notice in table.warnings]
    assert codes == ["total_column", "total_row", "rows_dropped", code]
