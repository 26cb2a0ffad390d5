"""The paper's figures: Dist1 and Dist2 against T, m and σ, and against iterations and time."""

from dataclasses import dataclass, replace

from benchmarks.paper.runs import Contender, Result, Runs, Setting, on_defaults

ON_DEFAULTS = [
    on_defaults(name)
    for name in (
        "meta_sp",
        "alt_min",
        "alt_min_gd",
        "burer_monteiro",
        "nuclear_norm",
        "anil",
        "mom",
        "mom2",
        "meta_sp_ml",
    )
]


@dataclass(frozen=True)
class Curves:
    """One pair of panels: for each label, points (x, Dist1, Dist2)."""

    title: str
    axis: str
    lines: dict[str, list[tuple[float, float, float]]]


@dataclass(frozen=True)
class Sweep:
    """`setting` with its field `axis` at each of `values`.

    Algorithm 1 runs beside the defaults, with the step and iterations of the paper's appendix.
    """

    title: str
    setting: Setting
    axis: str
    values: tuple[float, ...]
    step_size: float
    iterations: int

    def run(self, runs: Runs, trials: int) -> Curves:
        params = {"step_size": self.step_size, "max_iter": self.iterations}
        contenders = [*ON_DEFAULTS, Contender("Algorithm 1", "meta_sp", params)]
        lines: dict[str, list[tuple[float, float, float]]] = {c.label: [] for c in contenders}
        for value in self.values:
            setting = replace(self.setting, **{self.axis: value})
            results = [[runs.get(c, setting, seed) for c in contenders] for seed in range(trials)]
            for contender, own in zip(contenders, zip(*results, strict=True), strict=True):
                means = sum(r.dist1 for r in own) / trials, sum(r.dist2 for r in own) / trials
                lines[contender.label].append((value, *means))
        return Curves(self.title, self.axis, lines)


SWEEPS = {
    "tasks": [
        Sweep("m = 25", Setting(0, 25), "tasks", (100, 200, 400, 800, 1600), 0.25, 40),
        Sweep("m = 10", Setting(0, 10), "tasks", (400, 800, 1600, 3200), 0.1, 100),
        Sweep("m = 5", Setting(0, 5), "tasks", (800, 1600, 3200, 6400), 0.05, 200),
    ],
    "rows-and-noise": [
        Sweep("T = 800", Setting(800, 0), "rows", (5, 10, 15, 25, 50), 0.05, 200),
        Sweep("T = 400, m = 25", Setting(400, 25), "noise", (0.01, 0.1, 0.3, 1.0, 2.0), 0.5, 300),
    ],
    "noiseless-and-rank-25": [
        Sweep("σ = 0, m = 25", Setting(0, 25, noise=0), "tasks", (100, 200, 400), 0.25, 1000),
        Sweep("s = 25, m = 40", Setting(0, 40, rank=25), "tasks", (200, 400, 800), 0.1, 100),
        Sweep("s = 25, m = 25", Setting(0, 25, rank=25), "tasks", (400, 800, 1600), 0.05, 200),
    ],
}

# The paper's steps and iterations for its race at T = 400, m = 25.
RACE = [
    (Contender("Algorithm 1", "meta_sp", {"step_size": 0.5}), 20),
    (Contender("meta_sp", "meta_sp"), 20),
    (Contender("alt_min", "alt_min"), 20),
    (Contender("alt_min_gd", "alt_min_gd", {"step_size": 1.0}), 50),
    (Contender("anil", "anil", {"step_size": 0.5, "inner_step_size": 0.5}), 50),
]


def race(runs: Runs) -> list[Curves]:
    """One table, fitted again with each number of iterations."""
    paths: dict[str, list[Result]] = {}
    for contender, most in RACE:
        limited = (
            replace(contender, params={**contender.params, "max_iter": limit})
            for limit in (1, 2, 3, 4, 6, 8, 12, 16, 20, 30, 40, 50)
            if limit <= most
        )
        results = (runs.get(each, Setting(400, 25), seed=0) for each in limited)
        paths[contender.label] = list({result.iterations: result for result in results}.values())
    return [
        Curves(
            "T = 400, m = 25",
            axis,
            {
                label: [(getattr(r, axis), r.dist1, r.dist2) for r in path]
                for label, path in paths.items()
            },
        )
        for axis in ("iterations", "seconds")
    ]
