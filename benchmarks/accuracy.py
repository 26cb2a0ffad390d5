"""Few-shot error on real tables, beside the best of other tools' errors if they are known.

python -m benchmarks.accuracy FOLDER [--method auto] [--seed 0]

Each CSV file in the folder is a table with the task in its first column and the target in its last.
A peers.json there may give {table: {peer: [RMSE at 3, 5 and 12 rows]}}.
"""

import argparse
import json
import statistics
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl
from rich.console import Console
from rich.progress import track
from rich.table import Table as Layout

import fewfit
from fewfit.arrays import Floats
from fewfit.features import Encoder
from fewfit_service.reading import Table, read_table
from fewfit_service.settings import Settings
from fewfit_service.wire.reading import ReadOptions

FOLDS, TRAIN_ROWS, SHOTS, LEVEL = 5, 12, (3, 5, 12), 0.9
console = Console()


@dataclass(frozen=True)
class Score:
    """The RMSE at each of SHOTS, the share of targets inside their intervals, and a fit's time."""

    rmse: Floats
    coverage: float
    seconds: float


def read(path: Path) -> Table:
    task, *_, target = pl.read_csv(path, n_rows=0).columns
    with tempfile.TemporaryDirectory() as scratch:
        return read_table(path, ReadOptions(task=task, target=target), Settings(), Path(scratch))


def score(table: Table, method: str = "auto", seed: int = 0) -> Score:
    """Task i, in order of appearance, is new in fold i mod 5; the others train on 12 rows each.

    A new task gives its first rows, and is scored on those after its 12th.
    """
    tasks = table.frame.partition_by(table.task, maintain_order=True)
    errors, inside, seconds = [], [], []
    for fold in range(min(FOLDS, len(tasks))):
        known = pl.concat(t.head(TRAIN_ROWS) for i, t in enumerate(tasks) if i % FOLDS != fold)
        encoder = Encoder.fit(known, table.features)
        rows = encoder.encode(known), known[table.target], known[table.task]
        start = time.perf_counter()
        model = fewfit.fit(fewfit.Tasks.from_rows(*rows), method, seed=seed)
        seconds.append(time.perf_counter() - start)

        for task in tasks[fold::FOLDS]:
            x, y = encoder.encode(task, "average"), task[table.target].to_numpy()
            query, truth = x[TRAIN_ROWS:], y[TRAIN_ROWS:]
            adapted = [model.adapt(x[:shots], y[:shots]) for shots in SHOTS]
            errors.append([each.predict(query) - truth for each in adapted])
            bounds = [each.interval(query, LEVEL) for each in adapted]
            inside.append([(lower <= truth) & (truth <= upper) for lower, upper in bounds])
    rmse = np.sqrt(np.mean(np.hstack(errors) ** 2, axis=1))
    return Score(rmse, float(np.hstack(inside).mean()), statistics.fmean(seconds))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--method", default="auto", choices=fewfit.METHODS)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    paths, peers_file = sorted(arguments.folder.glob("*.csv")), arguments.folder / "peers.json"
    if not paths:
        parser.error(f"{arguments.folder} holds no CSV file.")
    peers = json.loads(peers_file.read_text()) if peers_file.exists() else {}

    fewfit.warm_up()
    layout = Layout("table", *(f"{n} rows" for n in SHOTS), f"{LEVEL:.0%} covers", "s / fit")
    ratios = []
    for path in track(paths, "tables", console=console, transient=True):
        result = score(read(path), arguments.method, arguments.seed)
        cells = [f"{rmse:.4g}" for rmse in result.rmse]
        if path.stem in peers:
            own = result.rmse / np.min(list(peers[path.stem].values()), axis=0)
            cells = [f"{cell} ({ratio:.3f})" for cell, ratio in zip(cells, own, strict=True)]
            ratios += own.tolist()
        layout.add_row(path.stem, *cells, f"{result.coverage:.1%}", f"{result.seconds:.2f}")
    console.print(layout)
    if ratios:
        console.print(
            "In brackets, the RMSE over the best peer's: "
            f"geometric mean {statistics.geometric_mean(ratios):.3f}, worst {max(ratios):.3f}."
        )


if __name__ == "__main__":
    main()
