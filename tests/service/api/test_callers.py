"""Callers other than our own client: their HTTP libraries, and clients made from the schema."""

import gzip
import json
import re
import shutil
import socket
import subprocess
import sys
import time
import zlib
from pathlib import Path

import httpx
import pytest

from fewfit_service.example import FLIGHT
from tests.service.helpers import ok, refused, shop_rows, submit_long, to_csv

PREDICT = "/v1/models/flights/predict"
BODY = json.dumps({"x": [FLIGHT], "task": "EWR-IAD"}).encode()
GENERATOR = Path(sys.prefix, "generator/bin")
TYPESCRIPT = Path(__file__).parents[2] / "typescript"
NODE_TOOLS = TYPESCRIPT / "node_modules/.bin"

JAVA = """
import java.net.URI;
import java.net.http.*;

class Caller {
    public static void main(String[] args) throws Exception {
        var client = HttpClient.newBuilder().proxy(HttpClient.Builder.NO_PROXY).build();
        var known = HttpRequest.BodyPublishers.ofString(args[1]);
        var chunked = HttpRequest.BodyPublishers.fromPublisher(known);
        for (var body : java.util.List.of(known, chunked)) {
            var request = HttpRequest.newBuilder(URI.create(args[0])).POST(body).build();
            System.out.println(client.send(request, HttpResponse.BodyHandlers.ofString()).body());
        }
    }
}
"""

GENERATED = """
import json, sys
from made import Client
from made.api.serving import adapt, predict
from made.models import AdaptRequest, PredictRequest

client, row = Client(sys.argv[1], httpx_args={"trust_env": False}), json.loads(sys.argv[2])
rows = [row, list(row.values())]
wanted = AdaptRequest.from_dict({"x": rows, "y": [60, 62], "task": "generated"})
print(adapt.sync("flights", client=client, body=wanted).n_rows)
wanted = PredictRequest.from_dict({"x": rows, "task": "generated"})
print(predict.sync("flights", client=client, body=wanted).predictions)
"""


@pytest.fixture
def api(one_server):
    return one_server.http


@pytest.fixture
def expected(api):
    return ok(api.post(PREDICT, content=BODY))


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("piece", [7, 10**6], ids=["in pieces", "at once"])
def test_an_offer_to_upgrade_is_ignored(one_server, expected, piece):
    head = f"POST {PREDICT} HTTP/1.1\r\nHost: localhost\r\n".encode()
    offer = head + b"Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AA\r\n"
    sized = b"Content-Length: %d\r\n\r\n%s" % (len(BODY), BODY)
    chunked = b"Transfer-Encoding: chunked\r\n\r\n%x\r\n%s\r\n0\r\n\r\n" % (len(BODY), BODY)
    sent = offer + sized + offer + chunked + head + b"Connection: close\r\n" + sized
    with socket.create_connection(("127.0.0.1", one_server.port), timeout=30) as connection:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for start in range(0, len(sent), piece):
            connection.sendall(sent[start : start + piece])
            time.sleep(0.001)
        with connection.makefile("rb") as answers:
            bodies = re.findall(rb"\{.*?\}", answers.read())
    assert [json.loads(body) for body in bodies] == [expected] * 3


@pytest.mark.parametrize("head", [b"CONNECT localhost:1 HTTP/1.1\r\n\r\n", b"\x16\x03\x01\x02\x00"])
def test_what_is_no_request_for_us_is_a_400(one_server, head):
    with socket.create_connection(("127.0.0.1", one_server.port), timeout=30) as connection:
        connection.sendall(head)
        assert connection.recv(100).split()[1] == b"400"


@pytest.mark.skipif(not shutil.which("curl"), reason="needs curl")
def test_curl_may_offer_http2(one_server, expected):
    said = run("curl", "-s", "--noproxy", "*", "--http2", one_server.url + PREDICT, "-d", BODY)
    assert json.loads(said) == expected


@pytest.mark.skipif(not shutil.which("javac"), reason="needs a JDK")
def test_javas_own_client_predicts(one_server, expected, tmp_path):
    (source := tmp_path / "Caller.java").write_text(JAVA)
    said = run("java", "-XX:TieredStopAtLevel=1", source, one_server.url + PREDICT, BODY)
    assert [json.loads(line) for line in said.splitlines()] == [expected] * 2


@pytest.mark.skipif(not GENERATOR.exists(), reason="needs `make callers`")
def test_a_generated_client_adapts_and_predicts(one_server, api, tmp_path):
    (tmp_path / "openapi.json").write_bytes(api.get("/openapi.json").content)
    (tmp_path / "config.yml").write_text("post_hooks: []")
    options = ("--path=openapi.json", "--config=config.yml", "--meta=none", "--output-path=made")
    run(GENERATOR / "openapi-python-client", "generate", *options, cwd=tmp_path)
    code = ("-c", GENERATED, one_server.url, json.dumps(FLIGHT))
    n_rows, predictions = run(GENERATOR / "python", *code, cwd=tmp_path).splitlines()
    ours = ok(api.post(PREDICT, json={"x": [FLIGHT] * 2, "task": "generated"}))["predictions"]
    assert (int(n_rows), json.loads(predictions)) == (2, ours)
    ok(api.delete("/v1/models/flights/tasks/generated"))

    operations = [o for path in api.get("/openapi.json").json()["paths"].values() for o in path]
    assert len(list(tmp_path.glob("made/api/*/[a-z]*.py"))) == len(operations)


@pytest.mark.skipif(not NODE_TOOLS.exists(), reason="needs `make callers`")
def test_a_typescript_caller_compiles_against_generated_types(api, tmp_path):
    (tmp_path / "openapi.json").write_bytes(api.get("/openapi.json").content)
    shutil.copy(TYPESCRIPT / "caller.ts", tmp_path)
    run(NODE_TOOLS / "openapi-typescript", "openapi.json", "--output=fewfit.ts", cwd=tmp_path)
    run(NODE_TOOLS / "tsc", "--strict", "--noEmit", "--lib", "es5", "caller.ts", cwd=tmp_path)


def test_no_schema_has_a_list_of_types(api):
    """Generators fail on one, and take `anyOf`."""
    assert not re.search(r'"type":\s*\[', api.get("/openapi.json").text)


@pytest.mark.parametrize("path", ["/health/live", "/v1/models/flights", "/docs", "/v1/jobs/none"])
def test_head_gives_the_headers_of_get(api, path):
    got, head = api.get(path), api.head(path)
    assert (head.status_code, head.content) == (got.status_code, b"")
    for field in ("content-type", "content-length"):
        assert head.headers[field] == got.headers[field]


def test_head_does_not_wait_for_a_streams_end(api, name):
    job_id = submit_long(api, name)
    head = api.head(f"/v1/jobs/{job_id}/events")
    assert head.headers["content-type"].startswith("text/event-stream")
    ok(api.post(f"/v1/jobs/{job_id}/cancel", timeout=30))  # on the same connection


@pytest.mark.parametrize(
    ("method", "path", "allowed"),
    [
        ("PUT", "/v1/datasets", "GET, HEAD, POST"),
        ("POST", "/v1/models/flights", "DELETE, GET, HEAD"),
        ("GET", PREDICT, "POST"),
        ("HEAD", "/v1/models/flights/aliases/live", "DELETE, PUT"),
        ("POST", "/docs", "GET, HEAD"),
    ],
)
def test_a_405_lists_every_method_of_the_path(api, method, path, allowed):
    response = api.request(method, path)
    assert (response.status_code, response.headers["allow"]) == (405, allowed)


@pytest.mark.parametrize(
    ("coding", "body"),
    [
        ("gzip", gzip.compress(BODY)),
        ("GZIP", gzip.compress(BODY[:9]) + gzip.compress(BODY[9:])),
        ("deflate", zlib.compress(BODY)),
        ("utf-8", BODY),
    ],
)
def test_a_json_body_may_be_compressed(api, expected, coding, body):
    assert ok(api.post(PREDICT, content=body, headers={"Content-Encoding": coding})) == expected


def test_a_compressed_body_is_checked_and_bounded(api):
    def post(body, coding="gzip"):
        return api.post(PREDICT, content=body, headers={"Content-Encoding": coding})

    refused(post(gzip.compress(BODY)[:-4]), 422, "invalid_encoding")
    refused(post(gzip.compress(BODY) + b"more"), 422, "invalid_encoding")
    assert "FEWFIT_MAX_JSON_BYTES" in refused(post(gzip.compress(b" " * (17 << 20), 1)), 413)
    unknown = post(b"\x0b\x02\x80", "br")
    refused(unknown, 415, "unsupported_encoding")
    assert unknown.headers["accept-encoding"] == "gzip, deflate"


def test_an_upload_may_be_compressed_too(api):
    table = to_csv(shop_rows(4, 3))
    form = httpx.Request("POST", "/", files={"file": ("a.csv", table)})
    for body, headers in [
        (gzip.compress(table), {"Content-Encoding": "gzip"}),
        (zlib.compress(table), {"Content-Encoding": "deflate"}),
        (
            gzip.compress(form.read()),
            {"Content-Encoding": "gzip", "Content-Type": form.headers["content-type"]},
        ),
    ]:
        assert ok(api.post("/v1/datasets", content=body, headers=headers))["n_rows"] == 12


def test_the_inference_metadata_lists_every_output(api):
    listed = [output["name"] for output in ok(api.get("/v2/models/flights"))["outputs"]]
    assert listed == ["prediction", "lower", "upper"]
