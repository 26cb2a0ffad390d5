"""The error of `flexible`'s forecasts on dated tables, over that of the best forecasting tool.

    python -m benchmarks.series_accuracy FOLDER [--only NAME ...]

Each CSV file has the task first and the target last, and each task's rows in order of time.
`tables.json` gives each table's `time` column, and `peers.json` each other tool's errors from 3, 10
and all rows. docs/accuracy.md describes the split.
"""

import argparse
import json
import time
from pathlib import Path
from statistics import geometric_mean

import numpy as np
import polars as pl

import fewfit

SHOTS, CUTS, AHEAD = (3, 10, 1_000), (0.6, 0.72, 0.84), 6
NAIVE = ("last", "mean", "seasonal_naive")


def score(path: Path, when: str) -> tuple[np.ndarray, float, float]:
    """New tasks' mean RMSE at each of SHOTS, the 90% intervals' coverage, and the longest fit."""
    table = pl.read_csv(path, infer_schema_length=None)
    task, target = table.columns[0], table.columns[-1]
    tasks, times = table.partition_by(task, maintain_order=True), table[when].sort()
    errors, covered, seconds = {shots: [] for shots in SHOTS}, [], []
    for number, share in enumerate(CUTS):
        past = [rows.filter(pl.col(when) <= times[int(share * len(times))]) for rows in tasks]
        new = range(number, len(tasks), len(CUTS))
        start = time.perf_counter()
        pipeline = fewfit.Pipeline.fit(
            pl.concat(rows for t, rows in enumerate(past) if t not in new),
            task=task,
            target=target,
            time=when,
            dates=True,
            missing="keep",
            method="flexible",
        )
        seconds.append(time.perf_counter() - start)
        for t in new:
            later = tasks[t].slice(len(past[t]), AHEAD)
            for shots in SHOTS if len(past[t]) >= min(SHOTS) and len(later) else ():
                rows, y = past[t].tail(shots), later[target].to_numpy()
                adapted = pipeline.adapt(rows, rows[target], unknown_level="average")
                found = adapted.predict(later, unknown_level="average")
                lower, upper = adapted.interval(later, unknown_level="average")
                errors[shots].append(np.sqrt(np.mean((found - y) ** 2)))
                covered.extend((lower <= y) & (y <= upper))
    return np.array([np.mean(errors[shots]) for shots in SHOTS]), np.mean(covered), max(seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+")
    args = parser.parse_args()
    about, peers = (
        json.loads((args.folder / f"{n}.json").read_text()) for n in ("tables", "peers")
    )

    print("| table | 3 rows | 10 rows | all rows | over naive | best other | 90% cover | s a fit |")
    print("|---" * 8 + "|")
    ratios, against = [], {}
    for name in args.only or peers:
        errors, coverage, seconds = score(args.folder / f"{name}.csv", about[name]["time"])
        own = errors / np.min(list(peers[name].values()), axis=0)
        naive = errors / np.min([peers[name][peer] for peer in NAIVE], axis=0)
        best = min(peers[name], key=lambda peer, table=peers[name]: table[peer][-1])
        cells = [name, *(f"{ratio:.3f}" for ratio in own), f"{naive.max():.2f}", best]
        print("|", " | ".join([*cells, f"{coverage:.0%}", f"{seconds:.1f}"]), "|", flush=True)
        ratios.extend(own)
        for peer, theirs in peers[name].items():
            against.setdefault(peer, []).extend(errors / theirs)
    print(f"\nGeometric mean {geometric_mean(ratios):.3f}, worst {max(ratios):.3f}.")
    print(", ".join(f"{peer} {geometric_mean(own):.2f}" for peer, own in against.items()))


if __name__ == "__main__":
    main()
