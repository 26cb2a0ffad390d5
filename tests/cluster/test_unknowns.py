"""A score job treats gaps as `predict/table` does."""

import io

import polars as pl
from polars.testing import assert_frame_equal

from tests.cluster.helpers import as_parquet, shops, succeeded, write_parts
from tests.service.helpers import fit, ok


def test_a_gap_widens_its_interval_and_is_noted(service, folder):
    api, table = service.http, shops(40)
    dataset = ok(api.post("/v1/datasets", content=as_parquet(table), params={"missing": "keep"}))
    fit(api, dataset["id"], "takes-gaps", method="meta_sp_ml")
    rows = shops(40, 2, seed=2).with_row_index("line")
    rows = rows.with_columns(price=pl.when(pl.col("line") != 70).then("price"))
    source, out = write_parts(rows, folder / "rows", 2), folder / "out"
    job = {"model": "takes-gaps", "source": source, "destination": out.as_uri(), "level": 0.9}
    (warning,) = succeeded(api, "score", **job)["warnings"]
    assert (warning["code"], "in row 71." in warning["message"]) == ("filled_gaps", True)

    scores, options = pl.read_parquet(out).sort("line"), {"level": 0.9, "format": "parquet"}
    path = "/v1/models/takes-gaps/predict/table"
    direct = api.post(path, content=as_parquet(rows), params=options)
    assert_frame_equal(scores, pl.read_parquet(io.BytesIO(direct.content)))
    widths = scores["upper"] - scores["lower"]
    assert scores["note"].is_not_null().arg_true().to_list() == [widths.arg_max()] == [70]
