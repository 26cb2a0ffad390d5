"""The time and memory of a fit with two crossed groups, beside GPBoost's linear mixed model.

    python -m benchmarks.groups [--peers VENV] [--rows 250000 1000000] [--methods auto flexible]

VENV is an environment with gpboost. Tasks have 20 rows, and each group has a level for every 20
rows. Every fit runs in a process of its own, and is scored on 1,000 new tasks that give no rows.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

FEATURES, ROWS_A_LEVEL, TEST_ROWS = 5, 20, 20_000


def crossed_table(n_rows: int) -> dict[str, Any]:
    """The last TEST_ROWS rows are further ones. `labels` are the task and the two groups."""
    rng, size, n_levels = np.random.default_rng(0), n_rows + TEST_ROWS, n_rows // ROWS_A_LEVEL
    x, task = rng.normal(size=(size, FEATURES)), np.arange(size) // ROWS_A_LEVEL
    labels = np.column_stack([task, rng.integers(n_levels, size=(size, 2))])
    y = x @ np.linspace(-1, 1, FEATURES) + rng.normal(size=size)
    for own, deviation in zip(labels.T, (0.5, 1.0, 0.7), strict=True):
        y += rng.normal(0, deviation, own.max() + 1)[own]
    return {"x": x, "y": y, "labels": labels}


def fit_fewfit(method: str, x: Any, y: Any, labels: Any) -> Any:
    """From named columns, so the time includes encoding the levels, and the summary."""
    import polars as pl

    import fewfit

    names = {"task": labels[:, 0], "a": labels[:, 1], "b": labels[:, 2], "y": y}
    table = pl.from_numpy(x).with_columns(**names)
    train = table.head(-TEST_ROWS)
    pipeline = fewfit.Pipeline.fit(train, task="task", target="y", groups=["a", "b"], method=method)
    return pipeline.predict(table.tail(TEST_ROWS))


def fit_gpboost(x: Any, y: Any, labels: Any) -> Any:
    import gpboost

    x, train, test = (
        np.column_stack([np.ones(len(x)), x]),
        slice(-TEST_ROWS),
        slice(-TEST_ROWS, None),
    )
    model = gpboost.GPModel(group_data=labels[train], likelihood="gaussian")
    model.fit(y=y[train], X=x[train])
    return model.predict(group_data_pred=labels[test], X_pred=x[test])["mu"]


def measure(name: str, path: str) -> None:
    """Prints the seconds by the clock and of CPU, the peak gigabytes, and the RMSE."""
    with np.load(path) as arrays:
        table = dict(arrays)
    wall, cpu = time.perf_counter(), time.process_time()
    found = fit_gpboost(**table) if name == "GPBoost" else fit_fewfit(name, **table)
    seconds = time.perf_counter() - wall, time.process_time() - cpu
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    error = np.sqrt(np.mean((found - table["y"][-TEST_ROWS:]) ** 2))
    print(f"{seconds[0]:.0f} | {seconds[1]:.0f} | {peak:.2f} | {error:.4f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--peers", type=Path, metavar="VENV")
    parser.add_argument("--rows", nargs="+", type=int, default=[250_000, 500_000, 1_000_000])
    parser.add_argument("--methods", nargs="*", default=["auto", "flexible"])
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.measure:
        return measure(*args.measure)
    pythons = dict.fromkeys(args.methods, Path(sys.executable))
    pythons |= {"GPBoost": args.peers / "bin/python"} if args.peers else {}
    print("| rows | fit | s | CPU s | GB | RMSE |\n|---|---|---|---|---|---|")
    for n_rows in args.rows:
        with tempfile.NamedTemporaryFile(suffix=".npz") as file:
            np.savez(file.name, **crossed_table(n_rows))
            for name, python in pythons.items():
                command = [str(python), __file__, "--measure", name, file.name]
                figures = subprocess.check_output(command, text=True).splitlines()[-1]
                print(f"| {n_rows:,} | {name} | {figures} |", flush=True)
    return None


if __name__ == "__main__":
    main()
