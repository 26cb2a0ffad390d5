"""Thousands of dated `flexible` tasks at once. docs/performance.md has the figures.

    python -m benchmarks.bulk tables --against FOLDER [--tasks 3000] [--target revenue|units]
    python -m benchmarks.bulk series --peers VENV [--tasks 10000]

`tables` times the routes that take or give a file, beside those of the checkout in FOLDER. `series`
forecasts new monthly series through the library, beside AutoETS. VENV has statsforecast.
"""

import argparse
import statistics
import subprocess
import tempfile
import time
from collections import defaultdict
from contextlib import ExitStack
from datetime import timedelta
from pathlib import Path

import numpy as np
import polars as pl

import fewfit
from benchmarks.flexible_speed import TARGETS, weekly_sales
from benchmarks.releases import code_of
from fewfit_service.client import Client
from tests.harness import Server, serving

WEEKS, WEEKS_AHEAD, MONTHS, MONTHS_AHEAD, TRAINING_TASKS = 60, 8, 72, 6, 120
AUTO_ETS = f"""
import sys, time, pandas
from statsforecast import StatsForecast
from statsforecast.models import AutoETS
table = pandas.read_csv(sys.argv[1], parse_dates=["ds"])
models = StatsForecast([AutoETS(season_length=12)], freq="MS", n_jobs=2)
models.forecast(df=table[: 4 * {MONTHS}], h={MONTHS_AHEAD}, level=[90])
started = time.perf_counter()
found = models.forecast(df=table, h={MONTHS_AHEAD}, level=[90])
print(time.perf_counter() - started)
found.sort_values(["unique_id", "ds"]).to_csv(sys.argv[2])
"""


def shops(n_tasks: int, target: str, seed: int) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The shops' past weeks, and their next ones without the target."""
    table = weekly_sales(n_tasks, WEEKS + WEEKS_AHEAD, seed).drop(set(TARGETS) - {target})
    is_past = pl.col("week") <= pl.col("week").max() - timedelta(weeks=WEEKS_AHEAD)
    return table.filter(is_past), table.filter(~is_past).drop(target)


def seconds_of(server: Server, path: str, body: bytes | None) -> float:
    started = time.perf_counter()
    method = "POST" if body else "GET"
    server.http.request(method, f"/v1/models/m/{path}", content=body).raise_for_status()
    return time.perf_counter() - started


def tables(args: argparse.Namespace) -> None:
    """Each round replaces all the tasks, scores them, lists them, and appends a week to each."""
    files = [part.write_csv().encode() for part in shops(args.tasks or 3_000, args.target, 1)]
    calls = {"adapt/table": files[0], "predict/table?level=0.9": files[1], "coefficients": None}
    week = shops(args.tasks or 3_000, args.target, 1)[0].group_by("shop").last()
    week = week.with_columns(pl.col("week") + timedelta(weeks=1))
    calls["adapt/table?append=true"] = week.write_csv().encode()
    training = shops(TRAINING_TASKS, args.target, 0)[0].write_csv().encode()
    found = defaultdict(list)
    with ExitStack() as stack:
        servers = [stack.enter_context(serving(prefix=own)) for own in (code_of(args.against), ())]
        for server in servers:
            with Client(server.url) as client:
                dataset = client.upload(training, task="shop", target=args.target, time="week")
                client.fit(dataset, "m", method="flexible")
        for path in list(calls) * args.rounds:
            found[path].append([seconds_of(server, path, calls[path]) for server in servers])
    print("| route | the other, s | this, s | speed-up |\n|---|---|---|---|")
    for path, rounds in found.items():
        ratio = statistics.median(other / own for other, own in rounds)
        print("| {} | {:.2f} | {:.2f} | {:.1f} |".format(path, *np.median(rounds, axis=0), ratio))


def monthly(n_tasks: int, seed: int) -> pl.DataFrame:
    """Series that each have their own size, trend, wander and strength of a shared season."""
    rng, month = np.random.default_rng(seed), np.arange(MONTHS + MONTHS_AHEAD)
    own, shape = rng.normal(size=(3, n_tasks, 1)), (n_tasks, len(month))
    season = (0.2 + 0.08 * own[0]) * np.sin(2 * np.pi * month / 12)
    wander = rng.normal(0, 0.02, shape).cumsum(axis=1) + rng.normal(0, 0.05, shape)
    columns = {
        "unique_id": 1_000_000 * seed + np.arange(n_tasks)[:, None],
        "ds": (np.datetime64("2018-01") + month).astype("datetime64[D]"),
        "y": np.exp(5 + own[1] + 0.003 * own[2] * month + season + wander).round(2),
    }
    return pl.DataFrame({name: np.broadcast_to(v, shape).ravel() for name, v in columns.items()})


def series(args: argparse.Namespace) -> None:
    n_tasks, is_past = args.tasks or 10_000, pl.int_range(pl.len()).over("unique_id") < MONTHS
    training, table = monthly(TRAINING_TASKS, 0).filter(is_past), monthly(n_tasks, 1)
    past, truth = table.filter(is_past), table.filter(~is_past)["y"].to_numpy()
    fitted = fewfit.Pipeline.fit(
        training, task="unique_id", target="y", time="ds", method="flexible"
    )

    def report(name: str, seconds: float, mean: np.ndarray, *bounds: np.ndarray) -> None:
        error, coverage = np.abs(mean / truth - 1), (bounds[0] <= truth) & (truth <= bounds[1])
        print(f"{name}: {seconds:.1f} s, MAPE {error.mean():.2%}, coverage {coverage.mean():.1%}")

    times, ids = [], past["unique_id"].unique(maintain_order=True)
    for _ in range(args.rounds):
        started = time.perf_counter()
        grown = fitted.extend(past, past["y"], task=past["unique_id"])
        found = grown.forecast(MONTHS_AHEAD, tasks=ids, level=0.9)
        times.append(time.perf_counter() - started)
    report("fewfit", own := statistics.median(times), found.prediction, found.lower, found.upper)
    if not args.peers:
        return
    with tempfile.TemporaryDirectory() as folder:
        given, answer = Path(folder, "past.csv"), Path(folder, "forecast.csv")
        past.write_csv(given)
        other = float(
            subprocess.check_output([args.peers / "bin/python", "-c", AUTO_ETS, given, answer])
        )
        columns = pl.read_csv(answer).select("AutoETS", "AutoETS-lo-90", "AutoETS-hi-90")
    report("AutoETS", other, *columns.to_numpy().T)
    print(f"fewfit is {other / own:.0f} times as fast.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=["tables", "series"])
    parser.add_argument("--against", type=Path, default=Path(), metavar="FOLDER")
    parser.add_argument("--peers", type=Path, metavar="VENV")
    parser.add_argument("--tasks", type=int)
    parser.add_argument("--target", choices=TARGETS, default=TARGETS[0])
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    {"tables": tables, "series": series}[args.what](args)


if __name__ == "__main__":
    main()
