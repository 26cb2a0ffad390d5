import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from fewfit_service.app import create_app
from fewfit_service.settings import Settings
from tests.harness import serving
from tests.service.helpers import ended, every_item, held, ok, simulate, submit_long

SNAPSHOTS = sorted((Path(__file__).parents[1] / "fixtures").glob("openapi-*.json"))
PROSE = {"description", "summary", "title", "examples", "example", "tags"}


def example_requests(document):
    for template, operations in document["paths"].items():
        for method, operation in operations.items():
            values = {
                parameter["name"]: next(iter(parameter["examples"].values()))["value"]
                for parameter in operation.get("parameters", ())
                if parameter["in"] == "path"
            }
            if template.endswith("/rows"):
                if method == "get":  # deleting takes a time, which the example model lacks
                    yield method, template.format(**values), {"params": {"task": "EWR-IAD"}}
                continue
            content = operation.get("requestBody", {}).get("content")
            if content is None:
                bodies = [{}]
            elif "text/csv" in content:
                bodies = [{"content": content["text/csv"]["example"]}]
            else:
                bodies = [
                    {"json": e["value"]} for e in content["application/json"]["examples"].values()
                ]
            yield from ((method, template.format(**values), body) for body in bodies)


@pytest.fixture
def example(postgres):
    """The example on Postgres, which refuses more values than SQLite does.

    It has a finished fit and a finished evaluation. Its worker is held at a third job, since the
    jobs that the requests submit would take long and no test reads their results.
    """
    settings = {"database_url": postgres.new_database(), "max_fit_bytes": "40MB"}
    with serving("--example", warm_seconds="inf", **settings) as server:
        api = server.http
        small = {"dataset": simulate(api, 60)["id"], "methods": ["mom"], "ranks": [2], "shots": [5]}
        evaluation = ok(api.post("/v1/jobs", json=small | {"kind": "evaluate", "splits": 1}))
        assert ended(api, evaluation["id"])["status"] == "succeeded"
        with held(submit_long(api, "endless"), server):
            yield server


def test_every_example_works_and_no_request_gets_an_undocumented_answer(example, tmp_path):
    api = example.http
    requests = list(example_requests(api.get("/openapi.json").json()))
    for method, path, body in requests:
        if method != "delete":
            response = api.request(method, path, **body)
            assert response.is_success, (path, response.text)

    checks = "not_a_server_error,status_code_conformance,content_type_conformance"
    command = [
        Path(sys.executable).with_name("schemathesis"),
        *("run", f"{example.url}/openapi.json", "--seed=0", "--max-examples=3"),
        *("--phases=examples,fuzzing", f"--checks={checks},response_schema_conformance"),
        # These wait for a job, and those would delete what the others are tried on.
        *("--exclude-operation-id=job_events", "--exclude-operation-id=delete_model"),
        "--exclude-operation-id=delete_job",
    ]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout

    for job in every_item(api, "/v1/jobs"):
        api.post(f"/v1/jobs/{job['id']}/cancel")
    for name in {model["name"] for model in every_item(api, "/v1/models")} - {"flights"}:
        api.delete(f"/v1/models/{name}")
    api.put("/v1/models/flights/aliases/production", json={"version": 1})
    api.post("/v1/models/flights/adapt", json={"task": "EWR-IAD", "x": [], "y": []})
    for method, path, _ in reversed(requests):
        if method == "delete":
            assert api.delete(path).is_success, path


def with_default(schema):
    """A default that is given in words is the same promise."""
    said = re.search(r"Default: `(.*)`\.$", str(schema.get("description")))
    return {"default": json.loads(said[1])} | schema if said else schema


def breaks(old, new, where=""):
    """A promise may be added to. Anything else needs a look, and is reported by its place."""
    if isinstance(old, dict) and isinstance(new, dict):
        is_schema = not where.endswith("/properties")
        if is_schema and isinstance(old.get("type"), list):  # the same promise, spelt as `anyOf`
            old = {"anyOf": [{"type": kind} for kind in old["type"]]}
        if is_schema and where.endswith("Request") and new.get("required") != old.get("required"):
            yield f"{where}/required"
        new = with_default(new) if is_schema and "default" in old else new
        for key, value in old.items():
            if not (is_schema and key in PROSE):
                yield from breaks(value, new.get(key), f"{where}/{key}")
    elif isinstance(old, list) and isinstance(new, list):
        for item in old:
            if all(any(breaks(item, other, where)) for other in new):
                yield f"{where}: {item}"
    elif old != new:
        yield where


@pytest.mark.parametrize("snapshot", SNAPSHOTS, ids=lambda path: path.stem)
def test_the_api_keeps_every_promise_of_each_release(snapshot):
    old, new = json.loads(snapshot.read_text()), create_app(Settings()).openapi()
    assert list(breaks(old["paths"], new["paths"])) == []
    assert list(breaks(old["components"], new["components"])) == []


def test_the_comparison_tells_a_break_from_an_addition():
    old = {"FitRequest": {"properties": {"title": {"enum": [1]}}, "required": ["a"]}}

    def changed(**change):
        return list(breaks(old, {"FitRequest": old["FitRequest"] | change}))

    assert not changed(properties={"title": {"enum": [1, 2]}, "more": {}}, description="new")
    assert changed(properties={})
    assert changed(properties={"title": {"enum": [2]}})
    assert changed(required=["a", "b"])
    assert not list(breaks({"default": 3}, {"description": "Splits. Default: `3`."}))
    assert list(breaks({"default": 3}, {"description": "Splits. Default: `4`."}))
