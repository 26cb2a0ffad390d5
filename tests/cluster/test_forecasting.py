"""A score job with `ahead` answers as the forecast route does."""

import resource

import numpy as np
import polars as pl
from polars.testing import assert_frame_equal

from fewfit.progress import ignore
from fewfit_service.client import Client
from fewfit_service.cluster.connection import Cluster
from tests.cluster.conftest import ADMIN
from tests.cluster.helpers import as_parquet, import_, shops, write_parts
from tests.service.helpers import fit, ok, refused


def test_partitions_give_the_rows_and_the_totals_of_one_request(service, folder):
    table = shops(60, 40).with_columns(week=pl.int_range(pl.len()).over("task"))
    table = table.with_columns(size=pl.col("task").str.len_chars())
    api = service.http
    dataset = ok(api.post("/v1/datasets?time=week", content=as_parquet(table)))
    fit(api, dataset["id"], "weekly", method="mom", rank=1)
    with Client(str(api.base_url), ADMIN) as client:
        client.adapt("weekly", table.tail(1), [90], task="new")
        client.delete_task("weekly", "shop7")
        for by, keys in (None, ["task", "time"]), (["size", "time"], ["time", "size"]):
            asked = {"by": by, "level": 0.9, "quantiles": [0.3], "after": 39}
            result = client.score(
                "weekly", None, (out := folder / keys[0]).as_uri(), ahead=2, **asked
            )
            served = pl.read_parquet(client.forecast_table("weekly", 2, format="parquet", **asked))
            assert result.n_rows == served.height
            assert_frame_equal(
                pl.read_parquet(out).sort(keys), served.sort(keys), check_dtypes=False, rel_tol=1e-9
            )
    assert len(list((folder / "task").glob("*.parquet"))) > 1
    job = {"kind": "score", "model": "weekly", "destination": folder.as_uri(), "ahead": 2}
    refused(api.post("/v1/jobs", json=job | {"source": folder.as_uri()}), 422, "invalid_request")


def test_a_task_is_forecast_once_though_the_job_has_more_partitions_than_the_import(
    service, folder
):
    table = shops(60, 10).with_columns(week=pl.int_range(pl.len()).over("task"))
    table = table.with_columns(town=pl.format("town {}", pl.col("task").str.tail(1)))
    api, source = service.http, write_parts(table, folder / "rows", 1)
    fit(
        api,
        import_(api, source, time="week", groups=["town"])["id"],
        "towns",
        method="auto",
        rank=1,
    )
    with Client(str(api.base_url), ADMIN) as client:
        client.adapt("towns", table.tail(1).with_columns(town=pl.lit("Elsewhere")), [9], task="new")
        client.delete_task("towns", "shop7")
        client.score("towns", None, (folder / "out").as_uri(), ahead=50, by=["town"])
        served = pl.read_parquet(client.forecast_table("towns", 50, format="parquet", by=["town"]))
    assert served.height == 11
    assert_frame_equal(pl.read_parquet(folder / "out"), served, rel_tol=1e-9)


def test_a_workers_temporaries_do_not_fault_their_pages_in_again(dask):
    def page_faults(n_arrays):
        before = resource.getrusage(resource.RUSAGE_THREAD).ru_minflt
        for _ in range(n_arrays):
            np.ones(100_000)  # 200 pages
        return resource.getrusage(resource.RUSAGE_THREAD).ru_minflt - before

    assert max(Cluster(dask.client, ignore).each(page_faults, [100])) < 2_000
