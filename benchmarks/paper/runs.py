"""One fit of one simulated table, remembered on disk so that an interrupted study resumes."""

import json
import time
from dataclasses import asdict, dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

import fewfit

FEATURES = 100
# Where these methods fail they run to their limit, which would take most of the study's time.
LIMITS = {"alt_min": 40, "alt_min_gd": 300, "burer_monteiro": 300}


@dataclass(frozen=True)
class Setting:
    tasks: int
    rows: int
    rank: int = 5
    noise: float = 1.0


@dataclass(frozen=True)
class Contender:
    label: str
    method: str
    params: dict[str, Any] = field(default_factory=dict)


def on_defaults(method: str) -> Contender:
    return Contender(method, method, {"max_iter": LIMITS[method]} if method in LIMITS else {})


@dataclass(frozen=True)
class Result:
    """`seconds` is the time to the last iteration. A fit that diverged has NaN distances."""

    dist1: float
    dist2: float
    iterations: int
    seconds: float


class Runs:
    def __init__(self, path: Path) -> None:
        self._path = path
        lines = path.read_text().splitlines() if path.exists() else []
        self._known = {key: Result(**result) for key, result in map(json.loads, lines)}

    def get(self, contender: Contender, setting: Setting, seed: int) -> Result:
        key = f"{contender.method} {contender.params} {setting} {seed}"
        if key not in self._known:
            self._known[key] = _run(contender, setting, seed)
            with self._path.open("a") as file:
                print(json.dumps([key, asdict(self._known[key])]), file=file)
        return self._known[key]


@lru_cache(maxsize=1)
def _simulate(setting: Setting, seed: int) -> fewfit.Simulation:
    return fewfit.simulate(**asdict(setting), features=FEATURES, seed=seed)


def _run(contender: Contender, setting: Setting, seed: int) -> Result:
    truth = _simulate(setting, seed)
    times = [time.perf_counter()]
    try:
        model = fewfit.fit(
            truth.tasks,
            contender.method,
            setting.rank,
            intercept=False,
            standardize=False,
            seed=seed,
            params=contender.params,
            progress=lambda step: None if step.loss is None else times.append(time.perf_counter()),
        )
    except fewfit.FitError:
        return Result(float("nan"), float("nan"), len(times) - 1, times[-1] - times[0])
    return Result(
        fewfit.dist1(model.coefficients, truth.coefficients),
        fewfit.dist2(model.basis, truth.basis),
        model.convergence.iterations,
        times[-1] - times[0],
    )
