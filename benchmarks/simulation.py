"""How close the methods, on their defaults, come to the truth on the paper's simulation.

python -m benchmarks.simulation [--only subspace|new-tasks|rank] [--seeds 5]
"""

import argparse
import itertools
from collections.abc import Iterable
from typing import TypeVar

import numpy as np
from rich.console import Console
from rich.progress import track
from rich.table import Table

import fewfit
from fewfit.metrics import distances

RANK, NEW_TASKS, SHOTS = 5, 1000, (1, 3, 5, 10, 25)
SETTINGS = {"on": {}, "off": {"intercept": False, "standardize": False}}
# Method, rows and tasks. The paper's methods get the tasks that its table says they need.
SUBSPACE = [
    ("meta_sp_ml", 3, 32_000),
    ("meta_sp_ml", 5, 11_000),
    ("meta_sp", 5, 12_000),
    ("meta_sp", 10, 2_800),
    ("meta_sp", 25, 750),
    ("alt_min", 25, 760),
    ("alt_min_gd", 25, 1_600),
    ("burer_monteiro", 25, 760),
    ("nuclear_norm", 25, 950),
    ("anil", 25, 2_600),
    *itertools.product(("mom", "mom2"), [25], (8_000, 32_000)),
]
console = Console()

T = TypeVar("T")


def each(cases: Iterable[T], title: str) -> Iterable[T]:
    return track(list(cases), title, console=console, transient=True)


def sine(truth: fewfit.Simulation, model: fewfit.Model) -> float:
    return distances(model, truth.coefficients)[1]


def subspace(seeds: int) -> Table:
    """The mean sine, given the rank."""
    table = Table("method", "rows", "tasks", *(f"intercept and scaling {s}" for s in SETTINGS))
    for method, rows, tasks in each(SUBSPACE, "subspace"):
        sines = []
        for seed in range(seeds):
            truth = fewfit.simulate(tasks, rows, rank=RANK, seed=seed)
            models = (fewfit.fit(truth.tasks, method, RANK, **s) for s in SETTINGS.values())
            sines.append([sine(truth, model) for model in models])
        table.add_row(method, str(rows), f"{tasks:,}", *(f"{m:.4f}" for m in np.mean(sines, 0)))
    return table


def excess_errors(truth: fewfit.Simulation, model: fewfit.Model, seed: int) -> list[float]:
    """At each of SHOTS, the mean ‖θ̂ − θ‖² on new tasks, less that of the true prior's θ̂."""
    rng, basis = np.random.default_rng([seed, 1]), truth.basis
    theta = rng.standard_normal((NEW_TASKS, RANK)) @ basis
    excess = []
    for shots in SHOTS:
        x = rng.standard_normal((NEW_TASKS, shots, basis.shape[1]))
        y, z = np.matvec(x, theta) + rng.standard_normal((NEW_TASKS, shots)), x @ basis.T
        ideal = np.matvec(np.linalg.inv(z.mT @ z + np.eye(RANK)) @ z.mT, y) @ basis
        adapted = [model.adapt(*rows) for rows in zip(x, y, strict=True)]
        ours = sum(
            a.intercept**2 + np.sum((a.coefficients - t) ** 2)
            for a, t in zip(adapted, theta, strict=True)
        )
        excess.append((ours - np.sum((ideal - theta) ** 2)) / NEW_TASKS)
    return excess


def new_tasks(seeds: int) -> Table:
    """What a new task loses by a prior that was learned from 2,800 tasks of 10 rows."""
    table = Table("method", "intercept and scaling", *(f"{shots} rows" for shots in SHOTS))
    for method, setting in each(itertools.product(("meta_sp_ml", "auto"), SETTINGS), "new tasks"):
        excess = []
        for seed in range(seeds):
            truth = fewfit.simulate(2800, 10, rank=RANK, seed=seed)
            model = fewfit.fit(truth.tasks, method, **SETTINGS[setting])
            excess.append(excess_errors(truth, model, seed))
        table.add_row(method, setting, *(f"{mean:.3f}" for mean in np.mean(excess, axis=0)))
    return table


def rank(seeds: int) -> Table:
    """The ranks that `auto` picks from 1,500 tasks of 20 rows, and its sine over meta_sp_ml's."""
    table = Table("true rank", "intercept and scaling", "ranks chosen", "worst ratio of sines")
    for true_rank, setting in each(itertools.product(range(2, 11), SETTINGS), "rank"):
        chosen, ratios = [], []
        for seed in range(seeds):
            truth = fewfit.simulate(1500, 20, rank=true_rank, seed=seed)
            auto = fewfit.fit(truth.tasks, **SETTINGS[setting])
            given = fewfit.fit(truth.tasks, "meta_sp_ml", true_rank, **SETTINGS[setting])
            chosen.append(str(auto.rank))
            ratios.append(sine(truth, auto) / sine(truth, given))
        table.add_row(str(true_rank), setting, " ".join(chosen), f"{max(ratios):.3f}")
    return table


def main() -> None:
    studies = {"subspace": subspace, "new-tasks": new_tasks, "rank": rank}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=studies)
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    for name in [arguments.only] if arguments.only else studies:
        console.print(studies[name].__doc__, studies[name](arguments.seeds))


if __name__ == "__main__":
    main()
