"""What waits, and what is refused. How long things take is for `benchmarks.appending`."""

import asyncio
import json
import select
import socket
import threading
from contextlib import ExitStack

import numpy as np
import pytest

import fewfit
from fewfit_service.api.bodies import LARGE_BYTES, MAX_LARGE
from fewfit_service.models.served import Served
from fewfit_service.serving import adapting
from fewfit_service.threads import Gate, offload
from fewfit_service.wire.errors import ServiceError
from fewfit_service.wire.serving import AdaptRequest
from tests.harness import until
from tests.service.helpers import QUERY, predicted, refused


def test_a_gate_bounds_each_key_on_its_own():
    gate, inside = Gate("visits", at_once=2, waiting=1, seconds=0.05), []

    async def visit(key, leave):
        async with gate.turn(key):
            inside.append(key)
            await leave.wait()

    async def scene():
        leave = asyncio.Event()
        visits = [asyncio.create_task(visit(key, leave)) for key in "aaaab"]
        with pytest.raises(ServiceError, match="3 are under way"):
            await visits.pop(3)
        with pytest.raises(ServiceError, match="No turn came"):
            await visits.pop(2)
        assert inside == list("aab")
        leave.set()
        await asyncio.gather(*visits, *(visit("a", leave) for _ in range(3)))

    asyncio.run(scene())
    assert len(inside) == 6


def test_work_is_judged_by_rows_and_width_and_not_by_bytes(monkeypatch):
    rows = [{"task": i % 4, "level": f"l{i % 150}", "y": i % 7} for i in range(300)]
    pipeline = fewfit.Pipeline.fit(rows, task="task", target="y", method="random_b", rank=1)
    served, threads = Served("wide", 1, "job", "dataset", pipeline), []
    monkeypatch.setattr(adapting, "_adapt", lambda *_: threads.append(threading.current_thread()))
    for n in (5, 120):
        asyncio.run(adapting.adapt(served, AdaptRequest(x=[["l1"]] * n, y=[1] * n)))
    assert [thread is threading.current_thread() for thread in threads] == [True, False]
    with pytest.raises(ZeroDivisionError):
        asyncio.run(offload(1, divmod, 1, 0))


def test_large_requests_are_bounded_in_number(one_server, http, shared):
    body = json.dumps({"x": QUERY * 20_000, "task": "shop0"}).encode()
    head = (
        f"POST {shared}/predict HTTP/1.1\r\nHost: localhost\r\nContent-Length: {len(body)}\r\n\r\n"
    )

    with ExitStack() as stack:
        address = ("127.0.0.1", one_server.port)
        senders = [
            stack.enter_context(socket.create_connection(address)) for _ in range(MAX_LARGE + 1)
        ]
        for sender in senders:  # each stops part of the way
            sender.sendall(head.encode() + body[: LARGE_BYTES + 1])
        assert len(select.select(senders, [], [], 60)[0]) == 1
        response = http.post(f"{shared}/predict", content=body)
        assert "large requests" in refused(response, 429, "too_busy")
        assert response.headers["retry-after"]
        expected = predicted(http, shared, "shop0")
    found = until(lambda: http.post(f"{shared}/predict", content=body).json().get("predictions"))
    assert np.allclose(found, expected * 20_000)
