"""Small tables, and the calls that most tests begin with."""

import csv
import io
import time
from contextlib import contextmanager, suppress

import numpy as np
import psutil
from prometheus_client.parser import text_string_to_metric_families

from fewfit_service import example
from tests.harness import paused, until


def shop_rows(n_tasks=30, n_rows=8, seed=0, prefix="shop"):
    """Each shop has a level and a price slope of its own."""
    rng = np.random.default_rng(seed)
    rows = []
    for task in range(n_tasks):
        level, slope = rng.normal(100, 15), rng.normal(-4, 1.5)
        for _ in range(n_rows):
            price, ads, day = rng.uniform(1, 5), rng.normal(), str(rng.choice(["work", "rest"]))
            sales = level + slope * price + 2 * ads + 3 * (day == "rest") + rng.normal(0, 0.5)
            row = {"task": f"{prefix}{task}", "price": price, "ads": ads, "day": day, "y": sales}
            rows.append({k: round(v, 3) if isinstance(v, float) else v for k, v in row.items()})
    return rows


A_WHILE = 300  # iterations of `submit_long`: time enough for `held` to catch the job
NEW_ROWS = shop_rows(1, 9, seed=99, prefix="new")
QUERY = [{"price": 2.0, "ads": 0.5, "day": "work"}, {"price": 4.5, "ads": -1.0, "day": "rest"}]


def without(rows, *columns):
    return [{k: v for k, v in row.items() if k not in columns} for row in rows]


def xy(rows):
    return {"x": without(rows, "task", "y"), "y": [row["y"] for row in rows]}


def to_csv(rows):
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]))
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue().encode()


def ok(response, status=None):
    assert response.status_code == status if status else response.is_success, response.text
    return response.json() if response.content else None


def refused(response, status, code=None):
    """Checks the problem document, and returns its detail."""
    assert response.status_code == status, response.text
    assert response.headers["content-type"] == "application/problem+json"
    problem = response.json()
    assert problem["status"] == status
    assert problem["code"] == code or code is None
    return problem["detail"]


def assert_checks_the_origin(server):
    for origin in ("https://elsewhere.example", "null", "http://127.0.0.1:1"):
        response = server.http.delete("/v1/models/none", headers={"Origin": origin})
        refused(response, 403, "foreign_origin")
    refused(server.http.delete("/v1/models/none", headers={"Origin": server.url}), 404)
    behind_a_proxy = {"Origin": "https://example.com:8443", "Sec-Fetch-Site": "same-origin"}
    refused(server.http.delete("/v1/models/none", headers=behind_a_proxy), 404)
    same_site = behind_a_proxy | {"Sec-Fetch-Site": "same-site"}
    refused(server.http.delete("/v1/models/none", headers=same_site), 403, "foreign_origin")


def upload(api, rows, **options):
    return ok(api.post("/v1/datasets", content=to_csv(rows), params=options), 201)


def simulate(api, tasks=200, rows=10, features=20, rank=2, **more):
    wanted = {"tasks": tasks, "rows": rows, "features": features, "rank": rank, **more}
    return ok(api.post("/v1/datasets/simulate", json=wanted), 201)


def submit(api, dataset, model, **fields):
    wanted = {"dataset": dataset, "model": model, "method": "meta_sp", "rank": 2, **fields}
    return ok(api.post("/v1/jobs", json=wanted), 202)["id"]


def job(api, job_id, wait=0):
    return ok(api.get(f"/v1/jobs/{job_id}", params={"wait": wait}))


def ended(api, job_id):
    return until(lambda: (found := job(api, job_id, wait=30))["ended_at"] and found, 240)


def fit(api, dataset, model, **fields):
    """The new version's number."""
    done = ended(api, submit(api, dataset, model, **fields))
    assert done["status"] == "succeeded", done["error"]
    return done["result"]["version"]


def fit_flights(api):
    dataset = ok(api.post("/v1/datasets?target=air_time", content=example.TABLE.read_bytes()))
    fit(api, dataset["id"], "flights")


def submit_long(api, model, iterations=1_000_000):
    """A fit that takes minutes, or with fewer iterations just long enough to be caught at it."""
    params = {"step_size": 0.01, "max_iter": iterations}
    return submit(api, simulate(api, tasks=300, features=50)["id"], model, params=params)


def fitting(api, job_id, attempt=1):
    """Waits until that attempt has reported an iteration."""
    until(lambda: (found := job(api, job_id))["attempts"] >= attempt and found["iteration"], 120)


def fork_servers(process):
    """The worker's fork server, if it is running, and then its child, if a job is."""
    found = []
    for member in process.family():
        with suppress(psutil.Error):
            if "forkserver" in " ".join(member.cmdline()):
                found.append(member)
    return found


def fit_process(process):
    _, child = fork_servers(process)
    return child


@contextmanager
def held(job_id, *servers):
    """Pauses a job's process early in its fit, so that the job stays running at no cost.

    Gives the server whose worker has the job. Until the job reports an iteration, its process
    runs only in short turns, or it could end before the report is seen.
    """

    def runs_it(server):
        started = any(event["job"] == job_id for event in server.events("job started"))
        return started and len(fork_servers(server)) == 2

    def iterates_after_a_turn():
        process.resume()
        time.sleep(0.05)
        process.suspend()
        return job(server.http, job_id)["iteration"]

    (server,) = until(lambda: list(filter(runs_it, servers)), 120)
    with paused([process := fit_process(server)]):
        until(iterates_after_a_turn, 120)
        assert job(server.http, job_id)["status"] == "running"
        yield server


def adapted(api, model, rows, **fields):
    """Stateless predictions for QUERY."""
    body = {**xy(rows), "query": QUERY, **fields}
    return ok(api.post(f"{model}/adapt", json=body))["predictions"]


def store(api, model, task, rows, **fields):
    return ok(api.post(f"{model}/adapt", json={**xy(rows), "task": task, **fields}))


def predicted(api, model, task, **fields):
    body = {"x": QUERY, "task": task, **fields}
    return ok(api.post(f"{model}/predict", json=body))["predictions"]


def metric(api, name, **labels):
    """The sum of that metric's samples which have these labels."""
    families = text_string_to_metric_families(api.get("/metrics").text)
    samples = (sample for family in families for sample in family.samples if sample.name == name)
    return sum(sample.value for sample in samples if labels.items() <= sample.labels.items())


def every_item(api, path, **params):
    items, cursor = [], {}
    while True:
        page = ok(api.get(path, params=params | cursor))
        items += page["items"]
        if page["next"] is None:
            return items
        cursor = {"cursor": page["next"]}


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def worker_of(server):
    """The worker process of a server whose fork server is running."""
    return until(lambda: fork_servers(server))[0].parent()
