"""Import, fit and score on two Dask workers. docs/cluster.md has the figures.

    python -m benchmarks.cluster scale [--tasks 1200000] [--kill]
    python -m benchmarks.cluster jobs [--tasks 20000 200000]
    python -m benchmarks.cluster speed [--tasks 20000 70000 200000 700000]

`scale` needs about 15 GB in TMPDIR. CPU seconds are those of every process that takes part.
"""

import argparse
import itertools
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl
import psutil
from dask import delayed
from dask.utils import key_split

import fewfit
from fewfit.cluster import DaskTasks
from fewfit.linalg import random_basis
from fewfit_service.cluster.shuffle import count_partitions
from tests.dask_cluster import Dask
from tests.harness import Server

ROWS, FEATURES, RANK, FILES = 10, 30, 3, 40
NAMES = [f"x{j}" for j in range(FEATURES)]
BASIS = random_basis(RANK, FEATURES, seed=7)
FITS = ("auto", "auto"), ("meta_sp_ml", RANK), ("meta_sp", RANK)
# When a worker is killed: how far each kind of job has come, and which Dask task the worker has.
# `sums` is an iteration of the likelihood over every row.
MIDWAY = {"import": (0.75, "store"), "fit": (0.0, "sums"), "score": (0.55, "score")}


def rows_of(weights: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """x and y for rows whose tasks have these weights, with noise 1."""
    x = rng.standard_normal((len(weights), FEATURES))
    return x, np.vecdot(x @ BASIS.T, weights) + rng.standard_normal(len(x))


def write_table(folder: Path, n_tasks: int) -> None:
    """Each task's rows are scattered over all the files."""
    rng = np.random.default_rng(0)
    weights, owners = rng.standard_normal((n_tasks, RANK)), rng.permutation(n_tasks * ROWS) // ROWS
    folder.mkdir(parents=True)
    for number, owner in enumerate(np.array_split(owners, FILES)):
        x, y = rows_of(weights[owner], rng)
        frame = pl.DataFrame(x, NAMES).with_columns(task=owner, y=y)
        frame.write_parquet(folder / f"{number:02}.parquet", compression="snappy")


def sine(basis: np.ndarray) -> float:
    return fewfit.dist2(basis, np.pad(BASIS, ((0, 0), (1, 0))))


class Meter:
    """Samples the memory and the CPU time of the service's processes and of the cluster's."""

    def __init__(self, server: Server, dask: Dask) -> None:
        self._groups = {"service": server.family, "dask": dask.family}
        self.cpu: dict[int, float] = {}
        # Peak bytes: of the service's processes together, of one worker, and of any one process.
        self.service = self.worker = self.process = 0
        self.seconds = 0.0  # of the jobs so far
        threading.Thread(target=self._run, daemon=True).start()

    def _run(self) -> None:
        families = {}
        for tick in itertools.count():
            with suppress(psutil.Error):
                if not tick % 8:  # listing them costs far more than measuring them
                    families = {name: family() for name, family in self._groups.items()}
                resident = {"service": [], "dask": []}
                for name, family in families.items():
                    processes = [process for process in family if process.is_running()]
                    resident[name] = [process.memory_info().rss for process in processes]
                    self.cpu |= {each.pid: sum(each.cpu_times()[:2]) for each in processes}
                self.service = max(self.service, sum(resident["service"]))
                self.worker = max([self.worker, *resident["dask"]])
                self.process = max([self.process, self.worker, *resident["service"]])
            time.sleep(0.25)


@contextmanager
def service_on_dask(folder: Path) -> Iterator[tuple[Server, Dask]]:
    urls = {"data_roots": (folder / "data").as_uri(), "store_url": (folder / "store").as_uri()}
    with Dask(folder) as dask, Server(folder, dask_scheduler=dask.address, **urls) as server:
        yield server.ready().working(), dask.ready()


def finish(server: Server, meanwhile: Callable[[dict], None] = id, **request: object) -> dict:
    """The job's result. `meanwhile` is given the job every second."""
    job = server.http.post("/v1/jobs", json=request).raise_for_status().json()
    while not job["ended_at"]:
        meanwhile(job)
        job = server.http.get(f"/v1/jobs/{job['id']}", params={"wait": 1}).json()
    assert (job["status"], job["attempts"]) == ("succeeded", 1), job
    return job["result"]


def run_job(server: Server, dask: Dask, meter: Meter, kill: bool, **request: object) -> dict:
    def kill_midway(job: dict) -> None:
        nonlocal killed
        progress, name = MIDWAY[job["kind"]]
        if kill and not killed and job["progress"] >= progress:
            at_work = dask.client.processing().items()
            if busy := [who for who, keys in at_work if any(key_split(k) == name for k in keys)]:
                dask.kill_a_worker(busy)
                killed = f"; a worker killed at {job['progress']:.0%}, in '{job['stage']}'"

    meter.service = meter.worker = meter.process = 0
    start, cpu, killed = time.perf_counter(), sum(meter.cpu.values()), ""
    result = finish(server, kill_midway, **request)
    meter.seconds += (seconds := time.perf_counter() - start)
    print(
        f"{request['kind']}: {seconds:.0f} s, {sum(meter.cpu.values()) - cpu:.0f} CPU s; "
        f"peak resident: the service {meter.service / 1e9:.2f} GB, "
        f"a worker {meter.worker / 1e9:.2f} GB, any process {meter.process / 1e9:.2f} GB{killed}",
        flush=True,
    )
    assert killed or not kill
    return result


def cold_predictions(server: Server, n_tasks: int) -> None:
    seconds = []
    for task in np.random.default_rng(1).choice(n_tasks, 100, replace=False).tolist():
        start, body = time.perf_counter(), {"task": task, "x": [[0.0] * FEATURES]}
        server.http.post("/v1/models/big/predict", json=body).raise_for_status()
        seconds.append(time.perf_counter() - start)
    first, median, most = 1e3 * seconds[0], 1e3 * np.median(seconds), 1e3 * max(seconds[1:])
    print(f"cold predict: {median:.0f} ms, at most {most:.0f}; the first of all {first:.0f}")


def scale(folder: Path, sizes: list[int], kill: bool) -> None:
    (n_tasks,) = sizes
    source, out = folder / "data" / "rows", folder / "data" / "scores"
    write_table(source, n_tasks)
    with service_on_dask(folder) as (server, dask):
        meter = Meter(server, dask)
        made = run_job(server, dask, meter, kill, kind="import", source=source.as_uri())
        run_job(server, dask, meter, kill, kind="fit", dataset=made["dataset"], model="big")
        cold_predictions(server, n_tasks)
        basis = np.array(server.http.get("/v1/models/big/subspace").json()["basis"])
        print(f"rank {len(basis)}, sine {sine(basis):.4f}", flush=True)
        urls = {"source": source.as_uri(), "destination": out.as_uri()}
        run_job(server, dask, meter, kill, kind="score", model="big", **urls)
        error = (pl.col("y") - pl.col("prediction")).pow(2).mean().sqrt()
        scores = pl.scan_parquet(out / "*.parquet")
        print(scores.select(pl.col("prediction").count(), rmse=error).collect().row(0, named=True))
        print(f"workers ended by their nannies for memory: {dask.logs.count('memory budget')}")


def partition(number: int, n_tasks: int) -> fewfit.Tasks:
    rng = np.random.default_rng([1, number])
    x, y = rows_of(np.repeat(rng.standard_normal((n_tasks, RANK)), ROWS, axis=0), rng)
    return fewfit.Tasks(x, y, np.arange(n_tasks + 1) * ROWS, number * n_tasks + np.arange(n_tasks))


def median_seconds(work: Callable[[], object]) -> float:
    """Of five runs, or of as many as start within three seconds."""
    seconds = []
    while len(seconds) < 5 and sum(seconds) < 3:
        start = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds))


def compare(n_tasks: int, method: str, in_memory: Callable, on_dask: Callable) -> None:
    here, there = median_seconds(in_memory), median_seconds(on_dask)
    times = f"in memory {here:.2f} s, on Dask {there:.2f} s: {there / here:.2f} times"
    print(f"{n_tasks * ROWS:>9,} rows, {method}: {times}", flush=True)


def speed(folder: Path, sizes: list[int]) -> None:
    """The library's fit, of rows that are already loaded."""
    with Dask(folder, memory="6GB") as dask:
        dask.ready().client.run(fewfit.warm_up)
        fewfit.warm_up()
        for n_tasks in sizes:
            count = count_partitions(n_tasks * ROWS, FEATURES)  # as an import cuts it
            parts = [partition(number, n_tasks // count) for number in range(count)]
            x, y, ids = (np.concatenate([getattr(p, n) for p in parts]) for n in ("x", "y", "ids"))
            del parts
            whole = fewfit.Tasks(x, y, np.arange(len(ids) + 1) * ROWS, ids)
            loads = (delayed(partition)(number, n_tasks // count) for number in range(count))
            parted = DaskTasks(dask.client, loads)
            for method, rank in FITS:
                fits = (partial(fit_anew, tasks, method, rank) for tasks in (whole, parted))
                compare(n_tasks, method, *fits)
            del parted


def fit_anew(tasks: fewfit.Tasks | DaskTasks, method: str, rank: object) -> None:
    vars(tasks).pop("_sample", None)  # or only the first run would fetch it
    fewfit.fit(tasks, method, rank)


def jobs(folder: Path, sizes: list[int]) -> None:
    """Whole fit jobs, of an upload and of an import of one table."""
    with service_on_dask(folder) as (server, dask):
        dask.client.run(fewfit.warm_up)
        for n_tasks in sizes:
            write_table(source := folder / "data" / str(n_tasks), n_tasks)
            pl.scan_parquet(source / "*.parquet").sink_parquet(table := folder / "table.parquet")
            with table.open("rb") as file:
                uploaded = server.http.post("/v1/datasets", content=file).json()["id"]
            imported = finish(server, kind="import", source=source.as_uri())["dataset"]
            for method, rank in FITS:
                fit = partial(finish, server, kind="fit", model="m", method=method, rank=rank)
                compare(n_tasks, method, *(partial(fit, dataset=d) for d in (uploaded, imported)))


def main() -> None:
    sizes = {
        "scale": [1_200_000],
        "jobs": [20_000, 200_000],
        "speed": [20_000, 70_000, 200_000, 700_000],
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=sizes)
    parser.add_argument("--tasks", type=int, nargs="+")
    parser.add_argument("--kill", action="store_true", help="kill a worker midway in each job")
    given = parser.parse_args()
    run = {"scale": partial(scale, kill=given.kill), "jobs": jobs, "speed": speed}[given.what]
    with TemporaryDirectory(prefix="cluster-") as folder:
        run(Path(folder), given.tasks or sizes[given.what])


if __name__ == "__main__":
    main()
