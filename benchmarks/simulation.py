"""How close `meta_sp_ml` and `auto` come to the truth on the paper's simulation.

python -m benchmarks.simulation [--only subspace|new-tasks|rank] [--seeds 5]
"""

import argparse
import itertools
import statistics
from collections.abc import Iterable
from typing import TypeVar

import numpy as np
from rich.console import Console
from rich.progress import track
from rich.table import Table

import fewfit
from fewfit.metrics import distances

RANK, NEW_TASKS, SHOTS = 5, 1000, (1, 3, 5, 10, 25)
SETTINGS = {"default": {}, "off": {"intercept": False, "standardize": False}}
console = Console()

T = TypeVar("T")


def each(cases: Iterable[T], title: str) -> Iterable[T]:
    return track(list(cases), title, console=console, transient=True)


def sine(truth: fewfit.Simulation, model: fewfit.Model) -> float:
    return distances(model, truth.coefficients)[1]


def subspace(seeds: int) -> Table:
    """The sine that `meta_sp_ml` reaches from very few rows a task."""
    table = Table("rows", "tasks", "intercept and scaling", "mean sine", "worst")
    cases = itertools.product([(5, 11_000), (3, 32_000)], SETTINGS)
    for (rows, tasks), setting in each(cases, "subspace"):
        sines = []
        for seed in range(seeds):
            truth = fewfit.simulate(tasks, rows, rank=RANK, seed=seed)
            sines.append(
                sine(truth, fewfit.fit(truth.tasks, "meta_sp_ml", RANK, **SETTINGS[setting]))
            )
        mean = statistics.fmean(sines)
        table.add_row(str(rows), f"{tasks:,}", setting, f"{mean:.4f}", f"{max(sines):.4f}")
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
