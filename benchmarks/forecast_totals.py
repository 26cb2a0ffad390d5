"""How often the intervals of totals hold, over rolling cut-offs on some tables of series.

    python benchmarks/forecast_totals.py FOLDER/a.csv:date FOLDER/b.csv:year

Each table has the column `task`, the time column that is named after the colon, and its target
last. A model is fitted up to each cut-off, and forecasts with no feature given.
"""

import argparse
from collections import defaultdict
from pathlib import Path

import numpy as np
import polars as pl

import fewfit

QUANTILES = (0.1, 0.5, 0.95)
SUMS = {"rows": ["task", "time"], "by time": ["time"], "by task": ["task"], "overall": []}


def outcomes(
    pipeline: fewfit.Pipeline, later: pl.DataFrame, after: object
) -> dict[str, pl.DataFrame]:
    """For each way to sum, whether each total lies in its interval, and below each quantile."""
    ahead, found = later["time"].n_unique(), {}
    is_whole = (pl.len().over("task") == ahead) & pl.col("task").is_in(list(pipeline.tasks))
    later, y = later.filter(is_whole), pl.col("y")
    tasks = later["task"].unique().sort()
    for name, by in SUMS.items():
        forecast = pipeline.forecast(
            ahead, tasks=tasks, after=after, by=by, level=0.9, quantiles=QUANTILES
        )
        table = pl.DataFrame(forecast.columns)
        if by:
            table = table.join(later.group_by(by).agg(y.sum()), on=by)
        else:
            table = table.with_columns(y=later["y"].sum())
        below = {f"<{q}": y < pl.col(f"q{q}") for q in QUANTILES}
        below |= {f"≤{q}": y <= pl.col(f"q{q}") for q in QUANTILES}
        found[name] = table.select(covered=y.is_between("lower", "upper"), **below)
    return found


def fit(rows: pl.DataFrame, method: str) -> fewfit.Pipeline:
    return fewfit.Pipeline.fit(
        rows, task="task", target="y", time="time", missing="keep", method=method
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="+", metavar="FILE:TIME")
    parser.add_argument("--method", default="flexible")
    parser.add_argument("--cuts", type=int, default=4)
    options, means = parser.parse_args(), defaultdict(list)
    for path, time in (table.rsplit(":", 1) for table in options.tables):
        rows = pl.read_csv(path, infer_schema_length=None, schema_overrides={"task": pl.String})
        rows = rows.rename({time: "time", rows.columns[-1]: "y"})
        times, parts = rows["time"].unique().sort(), defaultdict(list)
        ahead = int(np.clip(len(times) // 8, 2, 6))
        for cut in range(options.cuts):
            end = len(times) - 1 - ahead - cut * max(1, min(ahead, len(times) // 8))
            after, last = times[end], times[end + ahead]
            pipeline = fit(rows.filter(pl.col("time") <= after), options.method)
            later = rows.filter(pl.col("time") > after, pl.col("time") <= last)
            for name, own in outcomes(pipeline, later, after).items():
                parts[name].append(own)
        for name, own in parts.items():
            covered, *shares = pl.concat(own).mean().row(0)
            # Counts tie with their quantile, which is right if its level lies between two shares.
            means[name].append(mean := [covered, *np.clip(QUANTILES, shares[:3], shares[3:])])
            print(f"{Path(path).stem:16} {name:8}", *(f"{share:.2f}" for share in mean), flush=True)
    print(f"{'':25} covered, and the share below each of {QUANTILES}")
    for name, lines in means.items():
        print(f"{'all tables':16} {name:8}", *(f"{share:.3f}" for share in np.mean(lines, axis=0)))


if __name__ == "__main__":
    main()
