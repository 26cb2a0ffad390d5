"""What appends, bulk files and large requests cost, and what they cost other callers.

    python -m benchmarks.appending [appends] [neighbours] [large] [bulk] [checks]

Each figure is a ratio within one run, or a latency, on a server that has one API process.
"""

import argparse
import itertools
import json
import statistics
import threading
import time
import timeit
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from http.client import HTTPConnection

import numpy as np
import polars as pl
import psutil

import fewfit
from fewfit_service.client import Client
from fewfit_service.models.served import Served
from fewfit_service.serving.column_warnings import key_warnings
from fewfit_service.settings import Settings
from tests.harness import Postgres, Server, serving

FEATURES, LONG_TASK, BULK_TASKS, WIDE_LEVELS = 10, 100_000, 10_000, 485
RNG = np.random.default_rng(0)


class Caller:
    """One connection, through a client that takes far less of the processor than httpx."""

    def __init__(self, server: Server) -> None:
        self._connection = HTTPConnection("127.0.0.1", server.port, timeout=600)

    def seconds(self, path: str, body: bytes | None = None) -> float:
        started = time.perf_counter()
        self._connection.request("POST" if body else "GET", path, body)
        response = self._connection.getresponse()
        if text := response.read()[: 300 * (response.status != 200)]:
            raise SystemExit(f"{path} answered {text.decode()}")
        return time.perf_counter() - started


def processor_seconds(server: Server) -> float:
    return sum(psutil.Process(server.popen.pid).cpu_times()[:2])


def rows(n: int) -> dict[str, list]:
    x = RNG.normal(size=(n, FEATURES)).round(3)
    return {"x": x.tolist(), "y": x[:, 0].tolist()}


def appending(task: str, n: int = 1) -> bytes:
    return json.dumps({"task": task, "append": True, **rows(n)}).encode()


ONE_ROW = json.dumps({"task": "7", "x": rows(1)["x"]}).encode()


@contextmanager
def meanwhile(act: Callable[[], object], pause: float) -> Iterator[list]:
    """Calls `act` every `pause` seconds in a thread. The list gets its results."""
    done, results = threading.Event(), []

    def repeat() -> None:
        started = time.monotonic()
        while not done.wait(started + pause * len(results) - time.monotonic()):
            results.append(act())

    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(repeat)
        try:
            yield results
        finally:
            done.set()
            running.result()


def appends(server: Server) -> None:
    caller, path = Caller(server), "/v1/models/m/adapt"
    caller.seconds(path, appending("long", LONG_TASK - 1_000))
    times: dict[str, list[float]] = {"short": [], "long": []}
    for number in range(300):
        caller.seconds(path, appending(f"short{number}", 10))
        for size, task in (("short", f"short{number}"), ("long", "long")):
            times[size].append(caller.seconds(path, appending(task)))
    short, long = map(statistics.median, times.values())
    print(f"an append to 10 rows: {short * 1e3:.1f} ms; to 100,000: {long / short:.2f} times that")

    def hammer(number: int) -> None:
        own = Caller(server)
        for body in [appending(f"busy{number}/{i % 20}") for i in range(150)]:
            own.seconds(path, body)

    started = time.perf_counter()
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(hammer, range(8)))
    print(f"stored appends a second, from 8 callers: {1_200 / (time.perf_counter() - started):.0f}")


def neighbours(server: Server) -> None:
    """Predictions for 200 cached tasks, while 50 appends a second go to 200 others."""
    reader, writer = Caller(server), Caller(server)
    queries = [ONE_ROW.replace(b'"7"', b'"%d"' % task) for task in range(200)]
    bodies = itertools.cycle([appending(str(task)) for task in range(200, 400)])
    figures: dict[str, list[tuple[float, ...]]] = {"m": [], "other": []}
    for model in list(figures) * 7:
        path = f"/v1/models/{model}/adapt"
        with meanwhile(lambda path=path: writer.seconds(path, next(bodies)), 1 / 50):
            before = processor_seconds(server)
            times = [reader.seconds("/v1/models/m/predict", body) for body in queries * 10]
            used = processor_seconds(server) - before
        figures[model].append((np.mean(times), np.quantile(times, 0.99), used))
    mean, p99, processor = np.median(np.divide(figures["m"], figures["other"])[1:], axis=0)
    print(
        "predict during appends to its own model, over during appends to another: "
        f"mean {mean:.2f}, p99 {p99:.2f}, the server's processor time {processor:.2f}"
    )


def large(server: Server) -> None:
    limit = Settings.model_fields["max_json_bytes"].default

    def at_limit(template: str, *items: str) -> bytes:
        n = (limit - len(template)) // sum(len(item) + 1 for item in items)
        return (template % tuple(",".join([item] * n) for item in items)).encode()

    row, named = (
        json.dumps([1] * FEATURES, separators=",:"),
        {f"x{i}": 0.5 for i in range(FEATURES)},
    )
    n = (limit - 200) // (2 * FEATURES)
    tensor = {"name": "x", "datatype": "FP64", "shape": [n, FEATURES], "data": [1] * n * FEATURES}
    wide = [[f"a{i % WIDE_LEVELS}", f"b{i * 7 % WIDE_LEVELS}"] for i in range(3_000)]
    predict, adapt = "/v1/models/m/predict", "/v1/models/m/adapt"
    cases = {
        "predict, arrays, intervals": (predict, at_limit('{"level":0.9,"x":[%s]}', row)),
        "predict, objects, ids": (
            predict,
            at_limit('{"x":[%s],"task":[%s]}', json.dumps(named), "7"),
        ),
        "adapt": (adapt, at_limit('{"x":[%s],"y":[%s]}', row, "1")),
        "adapt, stored": (
            adapt,
            at_limit(
                '{"task":"big","x":[%s],"y":[%s]}', json.dumps(named | {"note": "a" * 50}), "1"
            ),
        ),
        "infer": ("/v2/models/m/infer", json.dumps({"inputs": [tensor]}, separators=",:").encode()),
        "adapt, 970 columns": (
            "/v1/models/wide/adapt",
            json.dumps({"x": wide, "y": [1] * len(wide)}).encode(),
        ),
    }
    with Client(server.url) as client:
        table = pl.DataFrame(wide, ["a", "b"], orient="row").with_row_index("y")
        client.fit(
            client.upload(table.with_columns(task=pl.col("y") % 50)), "wide", method="mom", rank=1
        )
    probe = Caller(server)

    def ask() -> tuple[float, float, float]:
        """On a busy machine, the server's processor time tells more than the clock does."""
        before = processor_seconds(server)
        waits = probe.seconds("/health/live"), probe.seconds(predict, ONE_ROW)
        return *waits, processor_seconds(server) - before

    for name, (path, body) in cases.items():
        with meanwhile(ask, 0.02) as waits, ThreadPoolExecutor(6) as pool:
            taken = max(
                pool.map(lambda c, p=path, b=body: c.seconds(p, b), map(Caller, [server] * 6))
            )
        live, small, used = np.max(waits, axis=0) * 1e3
        print(
            f"six of {name} ({taken:.1f} s): "
            f"slowest /health/live {live:.0f} ms, predict {small:.0f} ms; "
            f"most processor time during both: {used:.0f} ms"
        )


def bulk(server: Server) -> None:
    x = RNG.normal(size=(BULK_TASKS * 10, FEATURES)).round(3)
    table = pl.DataFrame(x, [f"x{i}" for i in range(FEATURES)])
    ids = [f"bulk{task}" for task in RNG.permutation(len(x)) % BULK_TASKS]
    file = table.with_columns(task=pl.Series(ids), y=pl.col("x0")).write_csv().encode()
    for name, path, body in (
        ("stored", "adapt/table", file),
        ("appended to", "adapt/table?append=true", file),
        ("listed", "coefficients", None),
    ):
        before = processor_seconds(server)
        seconds = Caller(server).seconds(f"/v1/models/m/{path}", body)
        used = processor_seconds(server) - before
        print(f"10,000 tasks of 10 rows {name}: {seconds:.1f} s, {used:.1f} s of processor time")


def checks(server: Server) -> None:
    """The checks are timed alone, and a whole request by the server's processor time."""
    caller = Caller(server)
    table = [dict(enumerate(x), task=i % 9, y=x[0]) for i, x in enumerate(rows(90)["x"])]
    table = [{str(key): value for key, value in row.items()} for row in table]
    pipeline = fewfit.Pipeline.fit(table, task="task", target="y", method="mom", rank=1)
    served, named = Served("m", 1, "job", "dataset", pipeline), [dict(list(table[0].items())[:-2])]
    x, shares = served.encode(named, "error"), []
    for _ in range(7):
        before = processor_seconds(server)
        for _ in range(2_000):
            caller.seconds("/v1/models/m/predict", ONE_ROW)
        request = (processor_seconds(server) - before) / 2_000
        timer = timeit.Timer(
            lambda: pipeline.outside(x) + key_warnings(served, named, "7"), timer=time.process_time
        )
        shares.append((timer.timeit(20_000) / 20_000, request))
    check, request = np.median(shares, axis=0)
    print(f"the checks take {check * 1e6:.1f} µs, {check / request:.1%} of a cached predict")


PARTS = {part.__name__: part for part in (appends, neighbours, large, bulk, checks)}
ON_BOTH = (appends, bulk)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parts = [PARTS[name] for name in parser.parse_args().parts or PARTS]
    for database, some in (("SQLite", parts), ("Postgres", [p for p in parts if p in ON_BOTH])):
        if not some:
            continue
        with ExitStack() as stack:
            settings = {}
            if database == "Postgres":
                settings["database_url"] = stack.enter_context(Postgres()).new_database()
            server = stack.enter_context(serving(**settings))
            with Client(server.url) as client:
                dataset = client.simulate(400, 10, features=FEATURES, rank=2)
                for model in ("m", "other"):
                    client.fit(dataset, model, method="meta_sp", rank=2)
            print(f"{database}:")
            for part in some:
                part(server)


if __name__ == "__main__":
    main()
