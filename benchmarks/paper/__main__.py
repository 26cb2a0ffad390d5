"""Repeat the paper's simulations. Writes plots, and the table of tasks needed beside the paper's.

python -m benchmarks.paper [--full] [--out FOLDER]

Fits are remembered in FOLDER/runs.jsonl, so a second call resumes. Delete it to measure afresh.
"""

import argparse
from dataclasses import replace
from pathlib import Path

from rich.console import Console
from rich.markdown import Markdown
from rich.progress import Progress

import fewfit
from benchmarks.paper import curves, needed, plots
from benchmarks.paper.runs import Runs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="3 trials of every setting")
    parser.add_argument("--out", type=Path, default=Path("paper-results"))
    arguments = parser.parse_args()
    full, out = arguments.full, arguments.out
    out.mkdir(parents=True, exist_ok=True)
    runs, trials = Runs(out / "runs.jsonl"), 3 if full else 1
    cells = [(name, m) for m in (needed.PAPER if full else (25, 100)) for name in needed.METHODS]
    fewfit.warm_up()

    with Progress() as progress:
        table = {
            cell: needed.tasks_needed(runs, *cell, trials)
            for cell in progress.track(cells, description="tasks needed")
        }
        (out / "tasks-needed.md").write_text(needed.as_markdown(table))
        for name, sweeps in curves.SWEEPS.items():
            chosen = sweeps if full else [replace(s, values=s.values[:2]) for s in sweeps]
            columns = [s.run(runs, trials) for s in progress.track(chosen, description=name)]
            plots.draw(columns, out / f"{name}.png")
        plots.draw(curves.race(runs), out / "iterations-and-time.png")
    Console().print(Markdown(needed.as_markdown(table)), f"The table and the plots are in {out}.")


if __name__ == "__main__":
    main()
