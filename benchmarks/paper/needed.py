"""The paper's table: how many tasks each method needs for a mean sine of 0.1."""

import math
import statistics
from collections.abc import Mapping

from benchmarks.paper.runs import Runs, Setting, on_defaults

TARGET = 0.1
# A method whose sine is above this has not found the subspace at all.
LOST = 0.5
MOST_TASKS = 40_000
METHODS = (
    "meta_sp",
    "alt_min",
    "alt_min_gd",
    "burer_monteiro",
    "nuclear_norm",
    "anil",
    "meta_sp_ml",
)
# By rows per task, in the order of METHODS. The paper marks a failure with a slash: here 0.
PAPER = {
    5: (12_000, 0, 0, 0, 19_000, 35_000),
    6: (8_000, 0, 0, 0, 12_000, 27_000),
    8: (4_500, 0, 58_000, 7_400, 7_200, 15_000),
    10: (2_800, 5_100, 17_500, 3_400, 4_500, 10_000),
    25: (750, 760, 1_600, 760, 950, 2_600),
    50: (320, 320, 450, 320, 400, 900),
    75: (220, 220, 270, 220, 240, 480),
    100: (160, 160, 200, 160, 180, 320),
}


def tasks_needed(runs: Runs, method: str, rows: int, trials: int) -> int:
    """The number of tasks, or 0 if the method fails.

    The sine falls as 1/√T, so each mean over the trials gives an estimate. The next trials are run
    there, until the estimate is within 20% of the T that it came from, or is too large to run. A
    method that breaks down below some T does not follow that law, and is bisected instead.
    """
    in_paper = dict(zip(METHODS, PAPER[rows], strict=False))
    theirs = in_paper.get(method) or in_paper["meta_sp"]
    n_tasks, too_few, enough = min(theirs, 2 * in_paper["meta_sp"]), 0, math.inf
    while enough > 1.25 * too_few:
        sine = _mean_sine(runs, method, Setting(n_tasks, rows), trials)
        estimate = _round(n_tasks * (sine / TARGET) ** 2)
        too_few, enough = (too_few, n_tasks) if sine <= TARGET else (n_tasks, enough)
        if abs(estimate / n_tasks - 1) <= 0.2:
            return estimate
        if enough < math.inf:
            inside = 1.1 * too_few < estimate < enough
            n_tasks = estimate if inside else _round(math.sqrt(too_few * enough))
        elif sine >= LOST:
            if n_tasks >= theirs:
                return 0
            n_tasks = theirs
        elif estimate > MOST_TASKS:
            return estimate
        else:
            n_tasks = estimate
    return int(enough)


def _mean_sine(runs: Runs, method: str, setting: Setting, trials: int) -> float:
    """1 as soon as a trial is lost, since those take longest."""
    sines = []
    for seed in range(trials):
        sines.append(runs.get(on_defaults(method), setting, seed).dist2)
        if not sines[-1] < LOST:
            return 1.0
    return statistics.mean(sines)


def as_markdown(ours: Mapping[tuple[str, int], int]) -> str:
    """Our figures, with the paper's in brackets."""
    lines = ["| m | " + " | ".join(f"`{name}`" for name in METHODS) + " |"]
    lines.append("|---" * (len(METHODS) + 1) + "|")
    for rows in sorted({rows for _, rows in ours}):
        theirs = [f" ({_show(count)})" for count in PAPER[rows]] + [""]
        cells = (_show(ours[name, rows]) + note for name, note in zip(METHODS, theirs, strict=True))
        lines.append(f"| {rows} | " + " | ".join(cells) + " |")
    return "\n".join(lines) + "\n"


def _round(count: float) -> int:
    return int(round(count, -2 if count > 2000 else -1))


def _show(count: int) -> str:
    return f"{count:,}" if count else "fails"
