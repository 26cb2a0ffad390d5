"""An API as it is exposed: behind a proxy under a path, and to callers who stall or crowd it."""

import os
import re
import shutil
import socket
import subprocess
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import httpx
import pytest

from fewfit_service.api.context import UPLOADS_AT_ONCE
from tests.harness import Process, free_port, paused, serving, until
from tests.service.helpers import (
    assert_checks_the_origin,
    metric,
    ok,
    refused,
    shop_rows,
    submit,
    to_csv,
    upload,
)

MANUAL = Path(__file__).parents[3] / "docs/deploying.md"
TIMEOUT, KEEP_ALIVE, MAX_CONNECTIONS = 2, 4, 120
HEAD = b"POST /v1/datasets HTTP/1.1\r\nHost: api\r\nContent-Length: 5000\r\n\r\n"

NGINX = """
daemon off; master_process off; pid nginx.pid; events {}
http {
    access_log off;
    client_body_temp_path t; proxy_temp_path t; fastcgi_temp_path t; uwsgi_temp_path t;
    scgi_temp_path t;
    server { listen 127.0.0.1:%d; %s }
}
"""


@pytest.fixture(scope="module")
def server():
    with serving(
        "--no-worker",
        "--no-auth",
        root_path="/fewfit/",
        request_timeout_seconds=TIMEOUT,
        keep_alive_seconds=KEEP_ALIVE,
        max_connections=MAX_CONNECTIONS,
    ) as server:
        server.http.headers["Connection"] = "close"  # or it could race with the short keep-alive
        yield server


@pytest.fixture(scope="module")
def queued(server):
    return submit(server.http, upload(server.http, shop_rows())["id"], "shops")


@pytest.fixture
def connect(server):
    with ExitStack() as stack:

        def open_one(sent=b""):
            connection = socket.create_connection(("127.0.0.1", server.port), timeout=60)
            stack.enter_context(connection).sendall(sent)
            return connection

        yield open_one


def status_of(connection):
    """That of the first answer, once the server has closed the connection."""
    with connection.makefile("rb") as answers:
        return answers.read()[9:12].decode()


@pytest.fixture
def proxy(server, tmp_path):
    """nginx with the manual's block, on a port of its own."""
    if not shutil.which("nginx"):
        pytest.skip("needs nginx")
    (block,) = re.findall(r"^```nginx\n(.*?)^```", MANUAL.read_text(), re.M | re.S)
    port = free_port()
    (tmp_path / "nginx.conf").write_text(NGINX % (port, block.replace("8000", str(server.port))))
    command = ["nginx", "-p", tmp_path, "-c", "nginx.conf", "-e", "stderr"]
    with (
        subprocess.Popen(command) as nginx,
        httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False, timeout=60) as client,
    ):
        try:
            until(lambda: (tmp_path / "nginx.pid").exists())
            yield client
        finally:
            nginx.terminate()


def test_everything_works_through_the_manuals_proxy_block(proxy, queued):
    origin = str(proxy.base_url).rstrip("/")
    table = to_csv([row | {"note": "x" * 5000} for row in shop_rows()])  # over nginx's own limit
    created = proxy.post(
        "/fewfit/v1/datasets?ignore=note", content=table, headers={"Origin": origin}
    )
    assert ok(proxy.get(created.headers["location"])) == ok(created, 201)

    home = proxy.get("/fewfit/").text
    assert f"FEWFIT_URL={origin}/fewfit\n" in home
    pages = (
        home + proxy.get("/fewfit/docs").text + proxy.get(f"/fewfit/v1/jobs/{queued}/report").text
    )
    links = set(re.findall(r"""(?:href=|src=|url: )["'](/[^"']*)""", pages))
    assert {"/fewfit/openapi.json", f"/fewfit/v1/jobs/{queued}/report"} < links
    assert [link for link in links if not proxy.get(link).is_success] == []
    assert ok(proxy.get("/fewfit/openapi.json"))["servers"] == [{"url": "/fewfit"}]
    assert ok(proxy.get(f"/fewfit/v1/jobs/{queued}?wait=0.1"))["status"] == "queued"


@pytest.mark.parametrize("root", ["", "/fewfit"])
def test_a_proxy_may_keep_the_root_path_or_take_it_off(server, root):
    ok(server.http.get(f"{root}/health/ready"))
    refused(
        server.http.post(f"{root}/v1/models/none/predict", json={"x": []}), 404, "model_not_found"
    )
    assert server.http.get(f"{root}/v2/nothing").json().keys() == {"error"}


def test_no_auth_lifts_the_host_check_but_not_the_origin_check(server):
    ok(server.http.get("/v1/models", headers={"Host": "api:8000"}))
    assert_checks_the_origin(server)


def test_stalled_connections_are_closed_and_busy_ones_are_not(server, connect, queued):
    live = b"GET /health/live HTTP/1.1\r\nHost: api\r\n\r\n"
    started = time.monotonic()
    stalled = [connect(sent) for sent in (b"", live[:20], HEAD + b"task,")]
    again, idle, dribbling = connect(live), connect(live), connect(b"GET / HTTP/1.1\r\nA: ")
    wait = f"/v1/jobs/{queued}?wait={2 * TIMEOUT}"
    waiting = connect(f"GET {wait} HTTP/1.1\r\nHost: api\r\nConnection: close\r\n\r\n".encode())
    answered = b""
    while not answered.endswith(b"}"):
        answered += again.recv(1000)
    again.sendall(live[:20])

    def slowly():
        yield to_csv(shop_rows())
        for _ in range(30):
            time.sleep(TIMEOUT / 20)
            with suppress(OSError):
                dribbling.sendall(b"a")
            yield b"\n" * 2000

    ok(server.http.post("/v1/datasets", content=slowly()), 201)
    assert [status_of(connection) for connection in (*stalled, again)] == ["", "408", "408", "408"]
    assert dribbling.recv(100).split()[1] == b"408"
    assert status_of(idle) == status_of(waiting) == "200"
    assert KEEP_ALIVE - 0.1 < time.monotonic() - started < 60


def test_a_caller_who_reads_nothing_is_cut_off(connect):
    script = b"GET /docs/assets/swagger-ui-bundle.js HTTP/1.1\r\nHost: api\r\n\r\n"
    connection = connect(script * 30)  # far more than the sockets' buffers hold
    state = socket.IPPROTO_TCP, socket.TCP_INFO, 1

    def is_reset():
        with suppress(OSError):
            connection.send(b"\r\n")
        return connection.getsockopt(*state) != b"\x01"  # established

    until(is_reset, 25)


def test_connections_past_the_limit_are_refused_until_callers_hang_up(server, connect, queued):
    def watchers():
        return metric(server.http, "fewfit_job_watchers")

    asks = [
        f"GET /v1/jobs/{queued}{how} HTTP/1.1\r\nHost: api\r\n\r\n"
        for how in ("?wait=60", "/events")
    ]
    crowd = [connect(ask.encode()) for ask in asks * 50]
    until(lambda: watchers() == 100)
    crowd += [connect(asks[0].encode()) for _ in range(MAX_CONNECTIONS - 100)]
    response = server.http.get("/health/live")
    assert "FEWFIT_MAX_CONNECTIONS" in refused(response, 503, "too_many_connections")
    assert response.headers["retry-after"]
    for connection in crowd:
        connection.close()
    until(lambda: server.http.get("/health/live").is_success and watchers() == 0, 20)


def test_uploads_past_the_limit_are_refused(server, connect):
    def try_one():
        for connection in slow:  # keeps them from timing out
            connection.sendall(b"\n" * 1024)
        return server.http.post("/v1/datasets", content=b"")

    slow = [connect(HEAD.replace(b"5000", b"50000000")) for _ in range(UPLOADS_AT_ONCE)]
    until(lambda: try_one().json()["code"] == "too_many_uploads")
    while slow:
        slow.pop().close()
    until(lambda: try_one().status_code == 422)


def test_a_worker_that_cannot_start_shows_in_metrics_and_on_the_home_page(server, tmp_path):
    api = server.http
    assert "No worker is ready" in api.get("/").text
    (tmp_path / "numba.py").write_text("raise ImportError('a broken install')")
    path = filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")])
    prefix = ["env", f"PYTHONPATH={os.pathsep.join(path)}"]
    with Process(tmp_path, "worker", prefix=prefix, database_url=server.database_url) as worker:
        worker.wait_for(lambda: metric(api, "fewfit_workers_failing"))
        assert metric(api, "fewfit_workers") == 0
        assert "ended while loading its libraries" in api.get("/").text
        assert "a broken install" in worker.log

        (tmp_path / "numba.py").unlink()
        until(lambda: worker.events("worker ready"), 120)
        assert (metric(api, "fewfit_workers"), metric(api, "fewfit_workers_failing")) == (1, 0)
        assert "worker" not in api.get("/").text
        assert worker.terminate() == 0
    assert metric(api, "fewfit_workers") == 0


def test_a_caller_that_closes_its_half_after_the_request_still_gets_the_answer(server, connect):
    with paused(server.family()):  # so that the request and its end arrive together
        connection = connect(b"GET /health/live HTTP/1.1\r\nHost: api\r\n\r\n")
        connection.shutdown(socket.SHUT_WR)
    assert status_of(connection) == "200"
