import hashlib
import json
import socket
import subprocess

import httpx
import pytest

from tests.harness import FEWFIT, environment, serving
from tests.service.helpers import (
    NEW_ROWS,
    QUERY,
    assert_checks_the_origin,
    ok,
    refused,
    shop_rows,
    xy,
)
from tests.service.in_process import add_shops

ADMIN, OTHER_ADMIN, PREDICT = "admin-s3cret", "other-s3cret", "predict-s3cret"
READ = "read-s3cret"


@pytest.fixture(scope="module")
def guarded():
    keys = {"admin_keys": f"{ADMIN}, {OTHER_ADMIN}", "predict_keys": PREDICT, "read_keys": READ}
    with serving("--no-worker", max_upload_bytes="1MB", **keys) as server:
        add_shops(server, "shops")
        yield server


@pytest.fixture
def stranger(guarded):
    with httpx.Client(base_url=guarded.url, trust_env=False) as client:
        yield client


def bearer(key):
    return {"Authorization": f"Bearer {key}"}


def test_every_route_has_the_access_that_is_documented(stranger):
    opened, predicting = set(), set()
    for template, operations in ok(stranger.get("/openapi.json"))["paths"].items():
        for method in operations:
            path, line = template.replace("{", "").replace("}", ""), f"{method.upper()} {template}"
            if stranger.request(method, path, headers=bearer("wrong")).status_code != 401:
                opened.add(line)
            elif stranger.request(method, path, headers=bearer(PREDICT)).status_code != 403:
                predicting.add(line)
            admin = stranger.request(method, path, headers=bearer(OTHER_ADMIN))
            assert admin.status_code not in (401, 403)
    assert opened == {f"GET {v}/health/{what}" for v in ("", "/v2") for what in ("live", "ready")}
    assert {line for line in predicting if "/v2" not in line} == {
        "POST /v1/models/{ref}/adapt",
        "POST /v1/models/{ref}/forecast",
        "POST /v1/models/{ref}/predict",
        "POST /v1/models/{ref}/predict/table",
        "POST /v1/models/{ref}/adapt/table",
        "GET /v1/models/{ref}",
        "GET /v1/models/{ref}/monitor",
        "GET /metrics",
    }
    assert stranger.get("/docs/assets/swagger-ui.css").is_success
    refused(stranger.get("/v1/models/shops/tasks/predict", headers=bearer(PREDICT)), 403)


def test_a_read_key_may_do_what_a_predict_key_may_except_store(guarded, stranger):
    adapt, storing = "/v1/models/shops/adapt", set()
    for template, operations in ok(stranger.get("/openapi.json"))["paths"].items():
        for method in operations:
            read, predict = (
                stranger.request(method, template, headers=bearer(key)) for key in (READ, PREDICT)
            )
            if read.status_code != predict.status_code:
                refused(read, 403, "forbidden")
                storing.add(template)
    assert storing <= {"/v1/models/{ref}/adapt/table"}

    ok(stranger.post(adapt, json=xy(NEW_ROWS), headers=bearer(READ)))
    for fields in ({"task": "shop0"}, {"task": "shop0", "append": True}):
        response = stranger.post(adapt, json=xy(NEW_ROWS) | fields, headers=bearer(READ))
        assert "read key" in refused(response, 403, "forbidden")
    assert ok(guarded.http.get("/v1/models/shops/tasks/shop0"))["revision"] == 0


def test_an_idempotency_key_belongs_to_one_caller_and_one_route(stranger):
    def append(key, rows):
        body = {**xy(rows), "task": "shared", "append": True}
        headers = bearer(key) | {"Idempotency-Key": "1"}
        return stranger.post("/v1/models/shops/adapt", json=body, headers=headers)

    assert ok(append(PREDICT, NEW_ROWS[:2]))["n_rows"] == 2
    assert ok(append(ADMIN, NEW_ROWS[2:]))["n_rows"] == 9
    assert ok(append(PREDICT, NEW_ROWS[:2]))["n_rows"] == 2
    refused(append(PREDICT, NEW_ROWS[2:]), 422, "idempotency_key_reused")
    headers = bearer(ADMIN) | {"Idempotency-Key": "1"}
    ok(stranger.post("/v1/datasets", json=shop_rows(3, 3), headers=headers), 201)


def test_a_browser_sends_the_key_as_a_password(stranger):
    assert stranger.get("/").headers["www-authenticate"].startswith("Basic")
    assert stranger.get("/", auth=("anyone", ADMIN)).is_success
    for header in (b"Basic !!!", b"Bearer", b"Bearer \xff", ADMIN.encode(), b"Bearer admin"):
        refused(stranger.get("/", headers={b"Authorization": header}), 401, "unauthorized")


@pytest.mark.parametrize(("key", "status"), [("wrong", b"401"), (ADMIN, b"413")])
def test_a_refusal_comes_before_the_body_is_sent(guarded, key, status):
    head = f"POST /v1/datasets HTTP/1.1\r\nHost: api\r\nAuthorization: Bearer {key}\r\n"
    with socket.create_connection(("127.0.0.1", guarded.port), timeout=10) as connection:
        connection.sendall(f"{head}Content-Length: 2000000\r\n\r\n".encode())
        assert connection.recv(100).split()[1] == status


def test_an_upload_with_no_length_is_bounded_too(guarded):
    response = guarded.http.post("/v1/datasets", content=(b"1," * 50_000 for _ in range(11)))
    assert "FEWFIT_MAX_UPLOAD_BYTES" in refused(response, 413)


def test_logs_are_json_with_the_request_id_and_no_keys_or_rows(guarded, stranger):
    body = {"task": "confidential", "x": [QUERY[0] | {"price": 41.2345678}], "y": [87.654321]}
    headers = bearer(PREDICT) | {"X-Request-ID": "trace-1"}
    response = stranger.post("/v1/models/shops/adapt", json=body, headers=headers)
    assert (response.status_code, response.headers["x-request-id"]) == (200, "trace-1")
    ok(guarded.http.get("/v1/models/shops/tasks/confidential"))
    (line,) = (e for e in guarded.events("request") if e["request_id"] == "trace-1")
    assert (line["route"], line["status"]) == ("/v1/models/{ref}/adapt", 200)
    assert line["key"] == hashlib.sha256(PREDICT.encode()).hexdigest()[:12]
    assert all(json.loads(line)["event"] for line in guarded.log.splitlines())
    for secret in ("s3cret", "confidential", "41.2345678", "87.654321"):
        assert secret not in guarded.log + guarded.output


def test_without_keys_only_loopback_names_are_served(one_server):
    for host in ("localhost", "localhost:80", "[::1]:8000", "[::1]", "127.0.0.1"):
        ok(one_server.http.get("/v1/models", headers={"Host": host}))
    for host in ("api:8000", "localhost.example", "127.0.0.1.example"):
        refused(one_server.http.get("/v1/models", headers={"Host": host}), 403, "foreign_host")
    assert_checks_the_origin(one_server)


def test_keys_lift_the_host_check_but_not_the_origin_check(guarded):
    ok(guarded.http.get("/v1/models", headers={"Host": "api:8000"}))
    assert_checks_the_origin(guarded)


@pytest.mark.parametrize(
    ("args", "settings", "cause"),
    [
        (["--host=0.0.0.0"], {}, "--no-auth"),
        ([], {"root_path": "/v1/fewfit"}, "FEWFIT_ROOT_PATH"),
        ([], {"max_columns": "many"}, "FEWFIT_MAX_COLUMNS"),
        ([], {"database_url": "mysql://user:s3cret@localhost/db"}, "FEWFIT_DATABASE_URL"),
    ],
)
def test_a_server_that_cannot_start_says_why_in_one_line(tmp_path, args, settings, cause):
    command = [FEWFIT, "serve", "--port=0", *args]
    run = subprocess.run(
        command, cwd=tmp_path, env=environment(**settings), capture_output=True, text=True
    )
    assert run.returncode == 1
    (line,) = run.stderr.splitlines()
    assert cause in line
    assert "s3cret" not in line
