import asyncio
import inspect
import io
import re
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from typing import Unpack, get_args, get_origin, get_type_hints

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pytest import approx  # noqa: PT013

from fewfit_service.client import (
    APIError,
    AsyncClient,
    Client,
    ClientError,
    JobError,
    UnreachableError,
)
from tests.harness import free_port
from tests.service.helpers import NEW_ROWS, QUERY, adapted, shop_rows, to_csv, xy

QUICK = {"method": "meta_sp", "rank": 2}


@pytest.fixture
def client(one_server):
    with Client(one_server.url) as client:
        yield client


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_frames_go_in_and_give_the_services_numbers(one_server, client, name, frame):
    steps, new = [], frame(NEW_ROWS)
    model = client.fit(client.upload(frame(shop_rows())), name, progress=steps.append, **QUICK)
    client.adapt(name, new, new["y"], task="new")
    got = client.predict(model, frame(QUERY), task=frame({"id": ["new", "new"]})["id"])
    assert got.predictions == approx(adapted(one_server.http, f"/v1/models/{name}", NEW_ROWS))
    assert steps[-1].progress == 1
    scored = pl.read_csv(io.BytesIO(client.predict_table(name, frame(QUERY), task_id="new")))
    assert scored["prediction"].to_list() == approx(got.predictions)


def test_paths_arrays_and_an_index_are_tables_too(client, name, tmp_path):
    (tmp_path / "shops.csv").write_bytes(to_csv(shop_rows()))
    sent = []
    dataset = client.upload(tmp_path / "shops.csv", progress=lambda *both: sent.append(both))
    assert (dataset.name, dataset.n_tasks, sent[-1][0]) == ("shops.csv", 30, sent[-1][1])
    assert client.upload(pd.DataFrame(shop_rows()).set_index("task")).n_tasks == 30

    x = np.random.default_rng(0).normal(size=(20, 6, 3))
    y = x.sum(axis=2) * np.arange(20)[:, None]
    assert client.upload((x, y)).n_tasks == 20
    client.fit(client.upload((x.reshape(-1, 3), y.ravel(), np.arange(120) // 6)), name, **QUICK)
    got = client.adapt(name, x[7], y[7], query=np.ones((1, 3)), task=np.int64(99))
    assert (got.task, got.predictions) == ("99", approx([21], rel=0.02))


def test_the_rest_of_the_api(client, name):
    dataset = client.simulate(120, 12, features=5, rank=2)
    model = client.fit(dataset, name, **QUICK)
    assert client.dataset(dataset.id) in client.datasets()
    assert client.job(model.job) in client.jobs()
    assert client.set_alias(name, "live", 1).version == client.model(f"{name}@live").version
    client.delete_alias(name, "live")
    assert client.versions(name) == [model] == [m for m in client.models() if m.name == name]
    assert len(client.subspace(name).basis) == 2
    assert "meta_sp" in [method.name for method in client.methods()]
    assert len(client.evaluate(dataset, methods=["mom"], ranks=[2], shots=[6], splits=1)) == 3
    for task in ("..", "a/../b?c#d"):
        client.adapt(name, [], [], task=task)
        assert client.task(name, task).id == task
        client.delete_task(name, task)
    assert len(client.tasks(name)) == 120
    client.delete_model(name)
    client.delete_dataset(dataset)
    assert dataset not in client.datasets()


def test_errors_carry_the_services_codes(client, name):
    with pytest.raises(APIError) as refusal:
        client.predict("flights", [["winter", np.nan, *[0] * 7]])
    error = refusal.value
    assert (error.status, error.code, error.errors[0].column) == (422, "invalid_value", "hour")

    dataset = client.simulate(100, 10)
    with pytest.raises(JobError, match="step_size"):
        client.fit(dataset, name, params={"step_size": 50, "max_iter": 500}, **QUICK)
    job = client.submit(dataset, model=name, params={"step_size": 0.01, "max_iter": 10**6}, **QUICK)
    with pytest.raises(TimeoutError):
        client.wait(job, timeout=0.2)
    client.cancel(job)
    with pytest.raises(JobError, match="cancelled"):
        client.wait(job)
    client.delete_job(job)
    with pytest.raises(APIError, match="no job"):
        client.job(job.id)
    with Client(f"127.0.0.1:{free_port()}") as lost, pytest.raises(UnreachableError):
        lost.models()


def test_a_retry_after_a_lost_answer_counts_once(one_server, client, name, shops):
    """A proxy passes every try on, but drops the first answer and turns the second into a 503."""
    tries = []

    class Proxy(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            key = {"Idempotency-Key": self.headers["Idempotency-Key"]}
            tries.append(one_server.http.post(self.path, content=body, headers=key))
            if len(tries) > 1:
                self.send_response_only(503 if len(tries) == 2 else 200)
                self.end_headers()
                self.wfile.write(tries[-1].content)

    with HTTPServer(("127.0.0.1", 0), Proxy) as proxy:
        threading.Thread(target=proxy.serve_forever, args=[0.02]).start()
        try:
            with Client(f"127.0.0.1:{proxy.server_port}") as unlucky:
                got = unlucky.adapt(name, **xy(NEW_ROWS), task="new", append=True)
        finally:
            proxy.shutdown()
    assert (len(tries), got.n_rows, client.task(name, "new").n_rows) == (3, 9, 9)


def test_the_async_client_does_the_same(one_server, client, name):
    async def use():
        async with AsyncClient(one_server.url) as client:
            dataset = await client.upload(to_csv(shop_rows()))
            await client.fit(dataset, name, progress=lambda step: None, **QUICK)
            return await client.predict(name, QUERY, task="shop0")

    assert asyncio.run(use()) == client.predict(name, QUERY, task="shop0")
    assert set(dir(Client)) - set(dir(AsyncClient)) == {"close", "url", "__enter__", "__exit__"}


def test_awkward_pandas_columns_are_sent_or_named(client, name):
    frame = pd.DataFrame(shop_rows())
    frame = frame.assign(band=pd.cut(frame["price"], 3), month=pd.Period("2024-03"))
    dataset = client.upload(frame)
    assert [feature.name for feature in dataset.features] == ["price", "ads", "day", "band"]
    client.fit(dataset, name, **QUICK)
    records = [row | {"note": pd.NA, "seen": pd.NaT} for row in frame[:2].to_dict("records")]
    assert client.predict(name, records) == client.predict(name, frame[:2])

    with pytest.raises(APIError, match="'True' is not a number"):
        client.upload(frame.assign(ads=[True, *frame["ads"][1:]]))
    with pytest.raises(ClientError, match="'price' is a duplicate"):
        client.upload(frame.rename(columns={"ads": "price"}))
    tasks = np.array([None, *frame["task"][1:]], dtype=object)
    dataset = client.upload((frame[["price"]].to_numpy(), frame["y"], tasks))
    assert (dataset.n_tasks, dataset.n_rows) == (30, 239)


def test_help_explains_every_parameter_and_option():
    unexplained = []
    for name, method in inspect.getmembers(Client, inspect.isfunction):
        for parameter in [] if name[0] == "_" else inspect.signature(method).parameters.values():
            unpacked = get_origin(parameter.annotation) is Unpack
            options = get_type_hints(*get_args(parameter.annotation)) if unpacked else None
            for option in set(options or [parameter.name]) - {"self"}:
                if not re.search(rf"^ +{option}: |`{option}`", method.__doc__ or "", re.M):
                    unexplained.append(f"{name}({option})")
    assert unexplained == []
