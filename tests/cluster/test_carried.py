"""An import reads a weight, an exposure or trials as an upload does."""

import polars as pl
import pytest

from fewfit_service.cluster import tables
from fewfit_service.wire.errors import ServiceError
from tests.cluster.test_importing import assert_same, run, uploaded  # noqa: F401
from tests.core.pipeline.test_carried import table


def test_trials_and_weights_in_several_pieces(run, tmp_path, monkeypatch):  # noqa: F811
    monkeypatch.setattr(tables, "PIECE_CELLS", 1_000)
    rows, path, options = table("cures"), tmp_path / "a.parquet", {"trials": "n", "weight": "mean"}
    rows.write_parquet(path, row_group_size=100)
    found = run(path.as_uri(), **options)
    assert [feature.role for feature in found[0].features] == [None, "trials", "weight"]
    assert_same(found, uploaded(path.read_bytes(), tmp_path, **options))

    spoiled = rows.with_columns(y=pl.when(pl.int_range(pl.len()) == 249).then(999).otherwise("y"))
    spoiled.write_parquet(path, row_group_size=100)
    with pytest.raises(ServiceError, match="row 250, column 'y'"):
        run(path.as_uri(), **options)
