"""Starts the service, fits and predicts. `.ci/pythons` runs it where no test tool is installed."""

import platform

import numpy as np

from fewfit_service.client import Client
from tests.harness import serving, until


def main():
    rng = np.random.default_rng(0)
    task, x = np.arange(300) // 10, rng.normal(size=300)
    level, slope = rng.normal(10, 3, 30), rng.normal(2, 1, 30)
    y = level[task] + slope[task] * x + rng.normal(0, 0.1, 300)
    table = "task,x,y\n" + "".join(f"t{t},{a},{b}\n" for t, a, b in zip(task, x, y, strict=True))

    with serving(warm_seconds="inf") as server, Client(server.url) as client:
        started = {process.pid for process in server.working().family()}
        dataset = server.http.post("/v1/datasets", content=table).raise_for_status().json()
        for method in "auto", "flexible":
            client.fit(dataset["id"], method, method=method)
            body = {"x": [{"x": 0.5}] * 30, "task": [f"t{number}" for number in range(30)]}
            answer = server.http.post(f"/v1/models/{method}/predict", json=body).json()
            np.testing.assert_allclose(answer["predictions"], level + 0.5 * slope, atol=0.5)
        # No process was started anew: the fork server lasts from one job to the next.
        until(lambda: {process.pid for process in server.family()} == started)
        assert server.terminate() == 0
        is_quiet = all(
            '"level":"info"' in line.replace(" ", "") for line in server.log.splitlines()
        )
        assert is_quiet, server.log
    print(f"Python {platform.python_version()} fits and predicts.")


if __name__ == "__main__":
    main()
