"""What appends, bulk files and large requests cost, and what they cost other callers.

    python -m benchmarks.appending [appends] [neighbours] [large] [bulk] [checks]
                                   [--against FOLDER]

Each figure is a ratio within one run, or a latency, on a server that has one API process.
FOLDER is another checkout of fewfit. In `appends` and `bulk`, its server takes turns with this one.
"""

import argparse
import itertools
import json
import statistics
import threading
import time
import timeit
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from http.client import HTTPConnection
from pathlib import Path

import numpy as np
import polars as pl
import psutil

import fewfit
from benchmarks.releases import code_of
from fewfit_service.client import Client
from fewfit_service.models.served import Served
from fewfit_service.serving.column_warnings import key_warnings
from fewfit_service.settings import Settings
from tests.harness import Postgres, Server, serving

FEATURES, LONG_TASK, BULK_TASKS, WIDE_LEVELS = 10, 100_000, 10_000, 485
CALLERS, ROUNDS, APPENDS_IN_A_ROUND = 8, 5, 40
RNG = np.random.default_rng(0)


class Caller:
    """One connection, through a client that takes far less of the processor than httpx."""

    def __init__(self, server: Server) -> None:
        self._connection = HTTPConnection("127.0.0.1", server.port, timeout=600)

    def seconds(self, path: str, body: bytes | None = None, *, keyed: bool = False) -> float:
        headers = {"Idempotency-Key": uuid.uuid4().hex} if keyed else {}
        started = time.perf_counter()
        self._connection.request("POST" if body else "GET", path, body, headers)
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


def appends(server: Server, *others: Server) -> None:
    caller, path = Caller(server), "/v1/models/m/adapt"
    caller.seconds(path, appending("long", LONG_TASK - 1_000))
    times: dict[str, list[float]] = {"short": [], "long": []}
    for number in range(300):
        caller.seconds(path, appending(f"short{number}", 10))
        for size, task in (("short", f"short{number}"), ("long", "long")):
            times[size].append(caller.seconds(path, appending(task)))
    short, long = map(statistics.median, times.values())
    print(f"an append to 10 rows: {short * 1e3:.1f} ms; to 100,000: {long / short:.2f} times that")

    for keyed in (False, True):
        rounds = [[rate(s, keyed) for s in (server, *others)] for _ in range(ROUNDS + 1)]
        own, *theirs = np.array(rounds[1:]).transpose(1, 0, 2)
        per_second, used = np.median(own, axis=0)
        print(
            f"stored appends a second, from {CALLERS} callers{' with keys' * keyed}: "
            f"{per_second:.0f}, at {used * 1e3:.2f} ms of the server's processor time each"
        )
        for other in theirs:
            faster, dearer = np.median(own / other, axis=0)
            print(
                f"  {faster:.1f} times the other checkout's {np.median(other[:, 0]):.0f}, "
                f"which takes {1 / dearer:.1f} times the processor time"
            )


def rate(server: Server, keyed: bool) -> tuple[float, float]:
    """Appends a second, and the server's processor time for each. A caller has 20 tasks."""

    def send(bodies: list[bytes]) -> None:
        caller = Caller(server)
        for body in bodies:
            caller.seconds("/v1/models/m/adapt", body, keyed=keyed)

    work = [
        [appending(f"busy{caller}/{i % 20}") for i in range(APPENDS_IN_A_ROUND)]
        for caller in range(CALLERS)
    ]
    started, before, n = time.perf_counter(), processor_seconds(server), sum(map(len, work))
    with ThreadPoolExecutor(CALLERS) as pool:
        list(pool.map(send, work))
    return n / (time.perf_counter() - started), (processor_seconds(server) - before) / n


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


def bulk(server: Server, *others: Server) -> None:
    x = RNG.normal(size=(BULK_TASKS * 10, FEATURES)).round(3)
    table = pl.DataFrame(x, [f"x{i}" for i in range(FEATURES)])
    ids = [f"bulk{task}" for task in RNG.permutation(len(x)) % BULK_TASKS]
    file = table.with_columns(task=pl.Series(ids), y=pl.col("x0")).write_csv().encode()
    for name, path, body in (
        ("stored", "adapt/table", file),
        ("appended to", "adapt/table?append=true", file),
        ("listed", "coefficients", None),
    ):
        for own in (server, *others):
            before = processor_seconds(own)
            seconds = Caller(own).seconds(f"/v1/models/m/{path}", body)
            used = processor_seconds(own) - before
            what = f"10,000 tasks of 10 rows {name}" if own is server else "  the other checkout"
            print(f"{what}: {seconds:.1f} s, {used:.1f} s of processor time")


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


@contextmanager
def fitted(postgres: Postgres | None, checkout: Path | None = None) -> Iterator[Server]:
    """A server with the models `m` and `other`, on a database of its own."""
    settings = {"database_url": postgres.new_database()} if postgres else {}
    with serving(prefix=code_of(checkout) if checkout else (), **settings) as server:
        with Client(server.url) as client:
            dataset = client.simulate(400, 10, features=FEATURES, rank=2)
            for model in ("m", "other"):
                client.fit(dataset, model, method="meta_sp", rank=2)
        yield server


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--against", type=Path, metavar="FOLDER")
    args = parser.parse_args()
    parts = [PARTS[name] for name in args.parts or PARTS]
    for database, some in (("SQLite", parts), ("Postgres", [p for p in parts if p in ON_BOTH])):
        if not some:
            continue
        with ExitStack() as stack:
            postgres = stack.enter_context(Postgres()) if database == "Postgres" else None
            if postgres:  # the tests' server does not sync its commits, and a user's does
                postgres.execute("ALTER SYSTEM RESET fsync")
                postgres.execute("SELECT pg_reload_conf()")
            server = stack.enter_context(fitted(postgres))
            others = [stack.enter_context(fitted(postgres, args.against))] if args.against else []
            print(f"{database}:")
            for part in some:
                part(server, *others if part in ON_BOTH else ())


if __name__ == "__main__":
    main()
