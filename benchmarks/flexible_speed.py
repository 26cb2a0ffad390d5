"""The time of a `flexible` fit, beside LightGBM's and GPBoost's, or beside another checkout's.

    python -m benchmarks.flexible_speed [--peers VENV] [--sizes 200,20 ...]
    python -m benchmarks.flexible_speed --against FOLDER [--rounds 5]

VENV is an environment with gpboost and lightgbm. All three times include their tuning. A size is
the tasks, and the rows of each. FOLDER holds another checkout, such as the last release's. The two
then take turns to fit dated tables of 120 shops and 60 weeks, each in a process of its own.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import polars as pl

import fewfit
from benchmarks.releases import code_of
from fewfit.arrays import Floats, Ints

FEATURES = 10
PEERS = ("LightGBM", "GPBoost")
TARGETS = ("revenue", "units")


def curved_table(tasks: int, rows: int) -> tuple[Floats, Floats, Ints]:
    """x, y and task. The tasks share a curve and an interaction, and differ in level and slopes."""
    rng = np.random.default_rng(0)
    task, x = np.repeat(np.arange(tasks), rows), rng.normal(size=(tasks * rows, FEATURES))
    slopes = rng.normal(size=(tasks, 2)) @ rng.normal(size=(2, FEATURES)) / FEATURES
    own = rng.normal(size=tasks)[task] + np.vecdot(x, slopes[task])
    return x, np.sin(2 * x[:, 0]) + x[:, 1] * x[:, 2] + own + rng.normal(size=len(x)) / 2, task


def time_flexible(x: Floats, y: Floats, task: Ints) -> list[float]:
    """Seconds by the clock, and of CPU."""
    wall, cpu = time.perf_counter(), time.process_time()
    fewfit.fit(fewfit.Tasks.from_rows(x, y, task), "flexible")
    return [time.perf_counter() - wall, time.process_time() - cpu]


def time_peer(venv: Path, name: str, x: Floats, y: Floats, task: Ints) -> list[float]:
    script = Path(__file__).with_name("boosting_peers.py")
    with tempfile.NamedTemporaryFile(suffix=".npz") as file:
        np.savez(file.name, x=x, y=y, task=task)
        output = subprocess.check_output([venv / "bin/python", script, name, file.name], text=True)
    return [float(seconds) for seconds in output.splitlines()[-1].split()]


def weekly_sales(shops: int, weeks: int, seed: int) -> pl.DataFrame:
    """Shops share a season and a trend. Each has its own size, drift and response to price."""
    rng, shape = np.random.default_rng(seed), (shops, weeks)
    week, own = np.arange(weeks), rng.normal(size=(3, shops, 1))
    price, promotion = rng.uniform(4, 8, shape).round(2), rng.random(shape) < 0.2
    temperature = (12 - 9 * np.cos(2 * np.pi * week / 52) + rng.normal(0, 3, shape)).round(1)
    shared = 0.002 * week + 0.2 * np.sin(2 * np.pi * week / 52) + 0.1 * (temperature > 20)
    effects = (0.3 * own[0] - 1.2) * np.log(price / 6) + (0.3 + 0.1 * own[1]) * promotion
    drift = rng.normal(0, 0.03, shape).cumsum(axis=1)
    demand = np.exp(2.5 + 0.6 * own[2] + shared + effects + drift + rng.normal(0, 0.1, shape))
    columns = {
        "shop": np.array([[f"shop-{number}"] for number in range(shops)]),
        "week": np.datetime64("2023-01-02") + 7 * week,
        "price": price,
        "promotion": promotion,
        "temperature": temperature,
        "revenue": (demand * price).round(2),
        "units": rng.poisson(demand),
    }
    return pl.DataFrame({name: np.broadcast_to(v, shape).ravel() for name, v in columns.items()})


def time_dated(table: pl.DataFrame, target: str, method: str) -> list[float]:
    """Seconds by the clock, and of CPU."""
    table = table.drop(set(TARGETS) - {target})
    wall, cpu = time.perf_counter(), time.process_time()
    fewfit.Pipeline.fit(table, task="shop", target=target, time="week", dates=True, method=method)
    return [time.perf_counter() - wall, time.process_time() - cpu]


def answer_requests() -> None:
    """For each line "TARGET METHOD SEED" of the input, print the times of that fit."""
    time_dated(weekly_sales(10, 20, 0), TARGETS[0], "flexible")  # loads the libraries
    for target, method, seed in map(str.split, sys.stdin):
        print(*time_dated(weekly_sales(120, 60, int(seed)), target, method), flush=True)


@contextmanager
def fitter(checkout: Path) -> Iterator[Callable[[str], list[float]]]:
    """A function that has a process with this checkout's library answer one request."""
    script = f"from {__spec__.name} import answer_requests; answer_requests()"
    command, pipe = [*code_of(checkout), sys.executable, "-c", script], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) as process:

        def ask(request: str) -> list[float]:
            print(request, file=process.stdin, flush=True)
            return [float(seconds) for seconds in process.stdout.readline().split()]

        yield ask


def beside_checkout(folder: Path, rounds: int) -> None:
    """Each round has a table of its own. Figures are medians over the rounds."""
    print("| target | method | s | CPU s | the other's | speed-up | in CPU time |")
    print("|---" * 7 + "|")
    with fitter(Path(__file__).parents[1]) as ours, fitter(folder) as theirs:
        for target, method in [*((name, "flexible") for name in TARGETS), (TARGETS[0], "auto")]:
            requests = (f"{target} {method} {seed}" for seed in range(rounds))
            own, other = np.swapaxes([[ours(one), theirs(one)] for one in requests], 0, 1)
            figures = np.median(np.column_stack([own, other[:, 1], other / own]), axis=0)
            cells = [target, method, *(f"{figure:.2f}" for figure in figures)]
            print("|", " | ".join(cells), "|", flush=True)


def beside_peers(venv: Path | None, sizes: list[str]) -> None:
    time_flexible(*curved_table(20, 10))  # loads the libraries, which is not timed for a peer
    print("| tasks, rows | fit | s | CPU s | time over `flexible`'s |\n|---|---|---|---|---|")
    for size in sizes:
        table = curved_table(*map(int, size.split(",")))
        times = {"flexible": time_flexible(*table)}
        times |= {name: time_peer(venv, name, *table) for name in PEERS if venv}
        for name, (wall, cpu) in times.items():
            ratio = wall / times["flexible"][0]
            print(f"| {size} | {name} | {wall:.1f} | {cpu:.1f} | {ratio:.2f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--peers", type=Path, metavar="VENV")
    parser.add_argument("--sizes", nargs="+", default=["200,20", "2000,10", "10000,10"])
    parser.add_argument("--against", type=Path, metavar="FOLDER")
    parser.add_argument("--rounds", type=int, default=5)
    args = parser.parse_args()
    if args.against:
        beside_checkout(args.against, args.rounds)
    else:
        beside_peers(args.peers, args.sizes)


if __name__ == "__main__":
    main()
