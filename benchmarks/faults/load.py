"""Callers who retry on either replica with one key, and note what is acknowledged."""

import random
import threading
import time
import uuid
from collections import Counter
from collections.abc import Callable
from contextlib import suppress

import httpx

from tests.harness import Server

MODEL, LIVE = "/v1/models/served", "/v1/models/served@live"
FEATURES, TASKS = 20, [f"task-{i}" for i in range(5)]
GIVE_UP_SECONDS = 300
TRY_AGAIN = ("no answer", 429, 503)


class Load:
    def __init__(self, replicas: list[Server]) -> None:
        self.replicas = replicas
        self.over = threading.Event()
        self.rows: list[float] = []
        self.datasets: list[str] = []
        self.jobs: list[str] = []
        self.deleted_versions: list[str] = []  # by the jobs that made them
        self.answers: list[int | str] = []

    def set_up(self) -> None:
        """Two versions of a model, and an alias on the first."""
        wanted = {"tasks": 400, "rows": 10, "features": FEATURES, "rank": 2}
        self.datasets.append(self.call("POST", "/v1/datasets/simulate", wanted)["id"])
        for _ in range(2):
            self.fit()
            self.wait_for_last_job()
        self.call("PUT", f"{MODEL}/aliases/live", {"version": 1})

    def submit(self, job: dict) -> None:
        self.jobs.append(self.call("POST", "/v1/jobs", job)["id"])

    def wait_for_last_job(self) -> None:
        while not self.call("GET", f"/v1/jobs/{self.jobs[-1]}?wait=60")["ended_at"]:
            pass

    def call(self, method: str, path: str, body: object = None) -> dict:
        """Raises for any refusal that is not worth another try."""
        key, deadline = {"Idempotency-Key": uuid.uuid4().hex}, time.monotonic() + GIVE_UP_SECONDS
        is_retry = False
        while time.monotonic() < deadline:
            status: int | str = "no answer"
            with suppress(httpx.TransportError):
                http = random.choice(self.replicas).http
                response = http.request(method, path, json=body, headers=key, timeout=120)
                status = response.status_code
            self.answers.append(response.json()["code"] if status in (429, 503) else status)
            if method == "DELETE" and (status == 204 or (status == 404 and is_retry)):
                return {}
            if status not in TRY_AGAIN:
                if response.is_error:
                    raise RuntimeError(f"{method} {path} got {status}: {response.text}")
                return response.json()
            is_retry = True
            time.sleep(0.2)
        raise TimeoutError(f"{path} got no answer for {GIVE_UP_SECONDS} seconds")

    def append(self) -> None:
        y = random.random()  # tells this row from every other
        body = {"x": [[y] * FEATURES], "y": [y], "task": random.choice(TASKS), "append": True}
        self.call("POST", f"{LIVE}/adapt", body)
        self.rows.append(y)

    def predict(self) -> None:
        self.call("POST", f"{LIVE}/predict", {"x": [[1] * FEATURES], "task": random.randrange(99)})

    def upload(self) -> None:
        rows = [{"task": i % 9, "x": random.random(), "y": random.random()} for i in range(900)]
        self.datasets.append(self.call("POST", "/v1/datasets", rows)["id"])

    def fit(self) -> None:
        body = {"dataset": self.datasets[0], "model": "served", "method": "meta_sp", "rank": 2}
        body["params"] = {"step_size": 0.01, "max_iter": 3000}  # long enough to be killed at it
        self.submit(body)

    def move_alias(self) -> None:
        """To the newest other version. The one that it leaves is deleted, if two others remain."""
        versions = self.call("GET", f"{MODEL}/versions?limit=1000")["items"]
        (old,) = (version for version in versions if version["aliases"])
        new = next(version for version in versions if version is not old)
        self.call("PUT", f"{MODEL}/aliases/live", {"version": new["version"]})
        if len(versions) > 2:
            self.call("DELETE", f"{MODEL}@{old['version']}")
            self.deleted_versions.append(old["job"])

    def keep_up(self, action: Callable[[], None], pause: float) -> None:
        try:
            while not self.over.wait(pause):
                action()
        finally:
            self.over.set()  # one caller's failure ends the run

    def tally(self) -> dict[int | str, int]:
        return dict(Counter(self.answers).most_common())
