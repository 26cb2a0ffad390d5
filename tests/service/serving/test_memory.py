"""A request holds one group of its tasks at a time, however many it names."""

import asyncio
import tracemalloc
from contextlib import closing
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

from fewfit_service.models.served import Served
from fewfit_service.serving import groups, predicting
from fewfit_service.serving.catalog import Catalog
from fewfit_service.storage.db import Database
from fewfit_service.tasks import state as task_state
from fewfit_service.wire.errors import ServiceError
from fewfit_service.wire.serving import PredictRequest
from tests.core import hand_built
from tests.service.helpers import fit, ok
from tests.service.serving.replica import calls

N_TASKS, N_ROWS = 100, 100
IDS = [f"t{number}" for number in range(N_TASKS)]


@pytest.fixture
def long_tasks(one_server):
    """A database, a runner, and a flexible model of N_TASKS tasks in it."""
    rng = np.random.default_rng(0)
    table = pl.DataFrame(rng.normal(size=(N_TASKS * N_ROWS, 3)), ["a", "b", "y"])
    table = table.with_columns(task=np.repeat(IDS, N_ROWS))
    if not one_server.http.get("/v1/models/long-tasks").is_success:
        dataset = ok(one_server.http.post("/v1/datasets", content=table.write_csv()))
        fit(one_server.http, dataset["id"], "long-tasks", rank=1)
    with closing(Database(one_server.database_url)) as db, asyncio.Runner() as runner:
        served = db.reading_with(Served.load, "long-tasks")
        pipeline = replace(served.pipeline, model=hand_built.model())
        yield db, runner, replace(served, pipeline=pipeline)


def test_a_full_cache_keeps_its_tasks_lean_and_the_busiest_whole(long_tasks, monkeypatch):
    db, runner, served = long_tasks
    monkeypatch.setattr("fewfit_service.serving.catalog.TRUST_SECONDS", 600)
    monkeypatch.setattr("fewfit_service.serving.catalog.WHOLE_TASKS", 3)
    catalog = Catalog(db, 2 << 20)  # a quarter of what the whole tasks take
    runner.run(catalog.poll())

    def upper(task):
        request = PredictRequest(x=[[0.5, 1]], task=task, level=0.9)
        return runner.run(predicting.predict(catalog, request, served)).values["upper"]

    first = [(upper(task), upper(IDS[0])) for task in IDS]
    with calls(task_state, "load") as loads:
        assert_allclose([(upper(task), upper(IDS[0])) for task in IDS], first, 1e-9)
    assert not loads
    states = runner.run(catalog.tasks(served, IDS[:2]))
    assert states[IDS[0]].nbytes > 5 * states[IDS[1]].nbytes


def test_a_prediction_for_many_long_tasks_holds_few_and_answers_the_same(long_tasks, monkeypatch):
    (db, runner, served), rng = long_tasks, np.random.default_rng(0)
    asked = [*rng.permutation(IDS * 2).tolist(), "stranger"]
    x = rng.normal(size=(len(asked), 2)).tolist()
    request = PredictRequest(x=x, task=asked, level=0.9, unknown_task="population")

    def predict(request):
        """The values and the peak of memory, with a few of the tasks in the cache."""
        catalog = Catalog(db, 1 << 20)
        runner.run(catalog.poll())
        runner.run(catalog.tasks(served, IDS[:2]))
        tracemalloc.start()
        try:
            forecast = runner.run(predicting.predict(catalog, request, served))
            return forecast.values, tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    monkeypatch.setattr(groups, "GROUP_BYTES", 1 << 40)
    at_once, large_peak = predict(request)
    monkeypatch.setattr(groups, "GROUP_BYTES", 1 << 20)
    grouped, small_peak = predict(request)
    with pytest.raises(ServiceError, match="no task 'stranger'"):
        predict(PredictRequest(x=x[:11], task=[*IDS[:10], "stranger"]))
    states = db.reading_with(task_state.load, served, IDS[:20], {})

    assert small_peak < large_peak / 3
    for key in "predictions", "lower", "upper":
        assert_allclose(grouped[key], at_once[key], rtol=1e-9)
    # Files are scored in groups too.
    loaded = list(groups.as_loaded(states.items(), most=500))
    assert [task for group in loaded for task, _ in group] == list(states)
    assert max(sum(state.nbytes for _, state in group) for group in loaded) < 1.5 * 2**20
