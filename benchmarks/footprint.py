"""What `fewfit serve` holds in memory when idle, and how long it and its first job take to start.

    python -m benchmarks.footprint [--against FEWFIT]

FEWFIT is the `fewfit` command of another installation, such as the last release. RSS counts a page
in every process that maps it. PSS shares the page out, so its sum is what the machine gives up.
"""

import argparse
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import httpx
import polars as pl

from fewfit_service.example import TABLE
from fewfit_service.settings import Settings
from tests.harness import FEWFIT, Server

MB = 1e6
SETTLE_SECONDS = 2
IDLE_SECONDS = Settings.model_fields["warm_seconds"].default


def upload(http: httpx.Client, table: Path) -> str:
    """The task is in the first column, and the target in the last."""
    task, *_, target = pl.read_csv(table, n_rows=0).columns
    options = {"task": task, "target": target}
    answer = http.post("/v1/datasets", params=options, content=table.read_bytes())
    return answer.raise_for_status().json()["id"]


def run_job(http: httpx.Client, dataset: str) -> float:
    """The seconds that a default fit takes, through routes that every release has."""
    start, wanted = time.perf_counter(), {"dataset": dataset, "model": dataset}
    job = http.post("/v1/jobs", json=wanted).raise_for_status().json()
    while job["status"] in ("queued", "running"):
        job = http.get(f"/v1/jobs/{job['id']}", params={"wait": 30}).raise_for_status().json()
    if job["status"] != "succeeded":
        raise SystemExit(f"The job ended with {job['error']}")
    return time.perf_counter() - start


def installations(other: Path | None) -> dict[str, str]:
    """The `fewfit` commands to compare."""
    return {"this tree": FEWFIT} | ({"the other": str(other.absolute())} if other else {})


def idle_memory(server: Server, when: str) -> dict[str, str]:
    """The sum, and then each process's part."""
    time.sleep(SETTLE_SECONDS)
    sizes, found = [process.memory_full_info() for process in server.family()], {}
    for kind in ("RSS", "PSS"):
        parts = [getattr(size, kind.lower()) / MB for size in sizes]
        found[f"{kind} {when}, MB"] = f"{sum(parts):.0f} = " + " + ".join(f"{p:.0f}" for p in parts)
    return found


@contextmanager
def started(command: str, **settings: object) -> Iterator[Server]:
    """`COMMAND serve` on a new database, once its API is ready."""

    class Installed(Server):
        program = command

    with tempfile.TemporaryDirectory() as folder, Installed(Path(folder), **settings) as server:
        yield server.ready()


def measure(command: str) -> dict[str, str]:
    start = time.perf_counter()
    with started(command) as server:
        found = {"API ready, s": f"{time.perf_counter() - start:.1f}"}
        server.working()
        found["worker ready, s"] = f"{time.perf_counter() - start:.1f}"
        found |= idle_memory(server, "after the start")
        run_job(server.http, dataset := upload(server.http, TABLE))
        found |= idle_memory(server, "just after a job on flights")
        time.sleep(IDLE_SECONDS)
        found |= idle_memory(server, f"{IDLE_SECONDS} s later")
        for which in ("the next job", "the job after that"):
            found[f"{which}, s"] = f"{run_job(server.http, dataset):.2f}"
        return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--against", type=Path, metavar="FEWFIT")
    args = parser.parse_args()
    columns = {name: measure(command) for name, command in installations(args.against).items()}
    print(f"| | {' | '.join(columns)} |\n" + "|---" * (1 + len(columns)) + "|")
    for row in columns["this tree"]:
        print(f"| {row} | {' | '.join(column[row] for column in columns.values())} |")


if __name__ == "__main__":
    main()
