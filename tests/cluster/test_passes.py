"""A service's fit of a table too large for its sample, whose passes therefore run on Dask."""

from contextlib import contextmanager

import numpy as np
import polars as pl
import pytest
from distributed import Event
from numpy.testing import assert_allclose

import fewfit
from fewfit.passes.sampling import ROWS, SLACK, is_taken_whole
from tests.cluster.helpers import import_, queue, succeeded, write_parts
from tests.harness import until
from tests.service.helpers import ended, job, ok, refused

N_ROWS = int(SLACK * ROWS) + 20_000
FIT = {"method": "meta_sp_ml", "rank": 1}


@pytest.fixture(scope="module")
def table():
    rng, task = np.random.default_rng(0), np.arange(N_ROWS) // 200
    x, size = rng.normal(size=N_ROWS), rng.normal(size=task[-1] + 1)[task]
    y = 1 + 2 * x + size * (1 - x) + rng.normal(size=N_ROWS)
    assert not is_taken_whole(N_ROWS, 1)
    return pl.DataFrame({"task": task, "x": x, "y": y})


@pytest.fixture(scope="module")
def dataset(service, home, table):
    found = import_(service.http, write_parts(table, home / "data" / "passes", 2))
    yield found["id"]
    service.http.delete("/v1/models/passes")
    ok(service.http.delete(f"/v1/datasets/{found['id']}"))


@contextmanager
def likelihood_stalled(dask):
    """Until the block ends, each pass that sums the likelihood waits on the workers."""

    def patch():
        from fewfit.cluster.on_workers import Steps

        def results(self, *args, usual=Steps.results):
            if self.name == "sums":
                Event("in a pass").set()
                Event("go on with the pass").wait(120)
            return usual(self, *args)

        Steps.usual_results, Steps.results = Steps.results, results

    def restore():
        from fewfit.cluster.on_workers import Steps

        Steps.results = Steps.usual_results

    dask.client.run(patch)
    try:
        yield lambda: Event("in a pass", dask.client).is_set()
    finally:
        Event("go on with the pass", dask.client).set()
        dask.client.run(restore)


def test_a_fit_is_cancelled_in_a_pass_and_the_next_equals_the_fit_in_memory(
    service, dask, table, dataset
):
    api, before = service.http, dask.n_tasks()
    with likelihood_stalled(dask) as is_in_a_pass:
        cancelled = queue(api, "fit", dataset=dataset, model="passes", **FIT)
        until(lambda: is_in_a_pass() or job(api, cancelled)["ended_at"], 240)
        assert dask.n_tasks() > before
        ok(api.post(f"/v1/jobs/{cancelled}/cancel"))
        until(lambda: dask.n_tasks() <= before)
    assert ended(api, cancelled)["status"] == "cancelled"
    refused(api.get("/v1/models/passes"), 404)

    succeeded(api, "fit", dataset=dataset, model="passes", **FIT)
    until(lambda: dask.n_tasks() <= before)
    x, y, query = [[0.5], [-1.0]], [2.0, 1.0], [[0.0], [2.0]]
    served = ok(api.post("/v1/models/passes/adapt", json={"x": x, "y": y, "query": query}))
    tasks = fewfit.Tasks.from_rows(
        table.select("x").to_numpy(), table["y"], table["task"].cast(str).to_numpy()
    )
    assert_allclose(
        served["predictions"], fewfit.fit(tasks, **FIT).adapt(x, y).predict(query), atol=1e-4
    )


def test_score_jobs_are_listed_under_their_models_name(service, folder, table):
    api = service.http
    small = ok(api.post("/v1/datasets", content=table[:2_000].write_csv()))
    succeeded(api, "fit", dataset=small["id"], model="listed", method="meta_sp", rank=1)
    urls = {"source": (folder / "absent").as_uri(), "destination": (folder / "out").as_uri()}
    ended(api, queue(api, "score", model="listed@1", **urls))
    listed = ok(api.get("/v1/jobs", params={"kind": ["fit", "score"], "model": "listed"}))
    assert [each["kind"] for each in listed["items"]] == ["score", "fit"]
