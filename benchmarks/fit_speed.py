"""How fast `fewfit.fit` is, against Algorithm 1 in plain NumPy and on large tables.

python -m benchmarks.fit_speed [--only paper|large] [--seeds 5]
"""

import argparse
import statistics
import time
import tracemalloc
from collections.abc import Callable
from functools import partial

import numpy as np
from rich.console import Console
from rich.progress import track
from rich.table import Table
from threadpoolctl import threadpool_limits

import fewfit
from fewfit.arrays import Floats
from fewfit.kernels.blocks import cores

RANK = 5
# The paper's settings: tasks, rows, step size, iterations.
CASES = [(400, 25, 0.5, 20), (3200, 10, 0.2, 40), (12000, 5, 0.05, 200)]
RAW = {"intercept": False, "standardize": False}
CONTENDERS = {
    "meta_sp, no intercept or scaling": partial(fewfit.fit, method="meta_sp", rank=RANK, **RAW),
    "meta_sp": partial(fewfit.fit, method="meta_sp", rank=RANK),
    "meta_sp_ml, no intercept or scaling": partial(
        fewfit.fit, method="meta_sp_ml", rank=RANK, **RAW
    ),
    "meta_sp_ml": partial(fewfit.fit, method="meta_sp_ml", rank=RANK),
}
console = Console()


def plain_algorithm_1(
    tasks: fewfit.Tasks, rank: int, step: float, iterations: int
) -> tuple[Floats, Floats]:
    """Θ and B, by a loop over tasks and a thin SVD."""
    xs, ys = (np.split(rows, tasks.offsets[1:-1]) for rows in (tasks.x, tasks.y))
    theta = np.zeros((tasks.n_tasks, tasks.n_features))
    for _ in range(iterations):
        for t, (x, y) in enumerate(zip(xs, ys, strict=True)):
            theta[t] += step / len(y) * (x.T @ (y - x @ theta[t]))
        u, values, vt = np.linalg.svd(theta, full_matrices=False)
        theta = (u[:, :rank] * values[:rank]) @ vt[:rank]
    return theta, vt[:rank]


def timed(work: Callable[[], object], repeats: int = 1) -> float:
    """The median seconds of `work`."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def run_baseline(tasks: fewfit.Tasks, step: float, iterations: int) -> tuple[float, Floats]:
    """Its seconds and B, with one BLAS thread or with all: whichever suits it better."""

    def trial(threads: int) -> float:
        with threadpool_limits(threads):
            return timed(partial(plain_algorithm_1, tasks, RANK, step, 1), 3)

    with threadpool_limits(min({1, cores()}, key=trial)):
        start = time.perf_counter()
        _, basis = plain_algorithm_1(tasks, RANK, step, iterations)
        return time.perf_counter() - start, basis


def sine(model: fewfit.Model, truth: Floats) -> float:
    return fewfit.dist2(model.basis, np.pad(truth, ((0, 0), (int(model.has_intercept), 0))))


def paper_cases(seeds: int) -> None:
    table = Table(
        "T, m", "fit", "ms", "speed-up", "sine / baseline's", "iterations", "time / one X @ v"
    )
    speed_ups: dict[str, list[float]] = {name: [] for name in CONTENDERS}
    for n_tasks, rows, step, iterations in CASES:
        case, baselines = f"{n_tasks:,}, {rows}", []
        runs: dict[str, list[tuple[float, ...]]] = {name: [] for name in CONTENDERS}
        for seed in track(range(seeds), case, console=console, transient=True):
            truth = fewfit.simulate(n_tasks, rows, rank=RANK, seed=seed)
            baseline, basis = run_baseline(truth.tasks, step, iterations)
            baselines.append((baseline, fewfit.dist2(basis, truth.basis)))
            with threadpool_limits(1):
                one_pass = timed(partial(np.matmul, truth.tasks.x, basis[0]), 9)
            for name, fit in CONTENDERS.items():
                model = fit(truth.tasks)
                seconds = timed(partial(fit, truth.tasks), 9)
                accuracy, steps = sine(model, truth.basis), model.convergence.iterations
                runs[name].append(
                    (seconds, baseline / seconds, accuracy, steps, seconds / one_pass)
                )
        baseline, baseline_sine = np.mean(baselines, axis=0)
        table.add_row(case, "plain NumPy", f"{1e3 * baseline:,.0f}", "1", "1", str(iterations))
        for name, results in runs.items():
            seconds, speed_up, _, steps, passes = np.median(results, axis=0)
            ratio = np.mean(results, axis=0)[2] / baseline_sine
            speed_ups[name].append(speed_up)
            figures = f"{1e3 * seconds:.1f} {speed_up:.0f} {ratio:.3f} {steps:.0f} {passes:.0f}"
            table.add_row("", name, *figures.split())
    console.print(table)
    for name, values in speed_ups.items():
        console.print(f"{name}: {statistics.geometric_mean(values):.0f} times, as a geometric mean")
    search = partial(fewfit.fit, fewfit.simulate(3200, 10, rank=RANK).tasks)
    console.print(f"auto at (3,200, 10) chooses rank {search().rank} in {timed(search):.1f} s")


def one_large_task() -> fewfit.Simulation:
    """One task of 50,000 rows among 10,000 of 5."""
    small = fewfit.simulate(10_001, 5, rank=RANK)
    rng = np.random.default_rng(1)
    x = rng.standard_normal((49_995, small.tasks.n_features))
    y = x @ small.coefficients[0] + rng.standard_normal(len(x))
    offsets = small.tasks.offsets + len(x)
    offsets[0] = 0
    tasks = fewfit.Tasks(
        np.vstack([x, small.tasks.x]), np.append(y, small.tasks.y), offsets, small.tasks.ids
    )
    return fewfit.Simulation(tasks, small.basis, small.weights, small.coefficients)


def large_cases() -> None:
    cases = {
        "100,000 × 100, 10,000 tasks": partial(fewfit.simulate, 10_000, 10),
        "1,000,000 × 100, 100,000 tasks": partial(fewfit.simulate, 100_000, 10),
        "200,000 × 1,000, 8,000 tasks": partial(fewfit.simulate, 8_000, 25, 1000),
        "50,000 rows beside 10,000 tasks of 5": one_large_task,
    }
    table = Table("table", "method", "seconds", "sine", "peak memory / X, with X")
    for name, make in track(cases.items(), "large tables", console=console, transient=True):
        truth = make()
        for method in ("meta_sp", "meta_sp_ml"):
            fit = partial(CONTENDERS[method], truth.tasks)
            tracemalloc.start()
            accuracy = sine(fit(), truth.basis)
            peak = 1 + tracemalloc.get_traced_memory()[1] / truth.tasks.x.nbytes
            tracemalloc.stop()
            table.add_row(name, method, f"{timed(fit, 3):.2f}", f"{accuracy:.3f}", f"{peak:.2f}")
    console.print(table)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["paper", "large"])
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    fewfit.warm_up()
    console.print(f"{cores()} cores")
    if arguments.only != "large":
        paper_cases(arguments.seeds)
    if arguments.only != "paper":
        large_cases()


if __name__ == "__main__":
    main()
