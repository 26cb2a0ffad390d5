"""Scores on held-out tasks: the figures that diagnostics report, and choices between candidates."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field

from fewfit.arrays import Floats, Ints
from fewfit.model import Family
from fewfit.validation.calibration import probability_bins
from fewfit.validation.episodes import Forecasts

# A standard error counts as at least this share of the loss, so that no part is kept for a trifle.
NEGLIGIBLE = 0.001
# An error counts as at most this many times larger, or smaller, than the median.
MAX_RATIO = 3.0
# Below MIN_ROWS or MIN_TASKS, the median is too uncertain to compare anything with.
MIN_ROWS, MIN_TASKS = 200, 10


class HeldOut(BaseModel):
    """RMSEs on new tasks that each gave this many rows, in the target's own units."""

    rows: int
    n_tasks: int = Field(description="The held-out tasks with more rows than that.")
    model: float
    pooled: float = Field(description="One ridge regression for all tasks.")
    per_task: float = Field(description="A ridge regression on the task's own rows alone.")
    coverage: float = Field(description="The share of targets inside the model's intervals.")
    last_value: float | None = Field(default=None, description="Repeating it, with a `time`.")
    seasonal_naive: float | None = Field(default=None, description="Repeating the last season.")
    log_loss: float | None = Field(default=None, description="The model's, for a yes/no target.")
    rmse: float | None = Field(default=None, description="The model's, for counts and yes/no.")
    median_error: float | None = Field(default=None, description="The model's, given enough rows.")
    task_spread: float | None = Field(
        default=None, description="How tasks differ in the log of their errors: its deviation."
    )


class Horizon(BaseModel):
    """Forecasts from past cutoffs, this many steps ahead, from each task's whole history."""

    ahead: int
    n_rows: int
    model: float = Field(description="The RMSE, in the target's own units.")
    last_value: float = Field(description="The RMSE of repeating each task's last value.")
    seasonal_naive: float | None = Field(default=None, description="Of repeating its last season.")
    wape: dict[str, float] = Field(
        description="By those three names, the sum of absolute errors over the sum of |targets|."
    )
    bias: float = Field(description="The model's sum of errors over that sum. Above 0 is too high.")
    coverage: float = Field(description="The share of targets inside the model's intervals.")


class Part(BaseModel):
    """One part of a flexible model, and what it was worth when it was tried."""

    name: str = Field(
        description="Shared `curves` and `trees`; what is `pooled` over tasks; each task's "
        "`own_slopes`, and its smooth `own_departure` and drift. For later times, the task's "
        "`own_series` with its trend and season, forecasts from its `lags`, and `naive` ones."
    )
    used: bool
    gain: float = Field(
        description="The share by which it lowered the held-out error: at 3 and 10 rows, or for "
        "`pooled` at none."
    )

    @classmethod
    def of(cls, name: str, used: bool, without: Floats, with_it: Floats) -> "Part":
        """From the held-out losses without the part and with it."""
        before, after = without.sum(), with_it.sum()
        gain = 1 - np.sqrt(after / before) if before > 0 and np.isfinite(after) else 0.0
        return cls(name=name, used=used, gain=gain)


class CalibrationBin(BaseModel):
    """Held-out rows with similar probabilities, predicted from 3 rows of their task."""

    rows: int
    predicted: float = Field(description="Their mean probability.")
    observed: float = Field(description="The share of them that were 1.")


class Validation(BaseModel):
    """All that was measured. A flexible fit stores it as `Model.validation`."""

    model_config = ConfigDict(ser_json_inf_nan="constants")

    held_out: list[HeldOut] = []
    parts: list[Part] = []
    calibration: list[CalibrationBin] = []
    forward: bool = False
    backtest: list[Horizon] = []


def held_out_line(
    n_rows: int,
    family: Family,
    y: Floats,
    tasks: Ints,
    covered: NDArray[np.bool_],
    trials: Floats | None = None,
    **by: Floats,
) -> HeldOut:
    """From the predictions (n,) `by` the `model`, `pooled` and `per_task`, for targets y (n,)."""
    deviances = {
        name: np.fmin(family.deviance_of_totals(y, found, trials), 1e300)
        for name, found in by.items()
    }
    errors = {name: float(np.sqrt(own.mean())) for name, own in deviances.items()}
    if not family.is_gaussian:
        errors["rmse"] = float(np.sqrt(np.mean((y - by["model"]) ** 2)))
    if family.bounds_probability:
        errors["log_loss"] = errors["model"] ** 2 / 2
    else:
        errors |= error_sizes(np.copysign(np.sqrt(deviances["model"]), y - by["model"]), tasks)
    return HeldOut(rows=n_rows, n_tasks=len(np.unique(tasks)), coverage=covered.mean(), **errors)


def horizon_line(
    ahead: int, y: Floats, covered: NDArray[np.bool_], *predictions: Floats
) -> Horizon:
    """From the predictions (n,) of the model, the last value and perhaps the seasonal naive."""
    names, total = ("model", "last_value", "seasonal_naive"), np.abs(y).sum() + 1e-300
    errors = {name: found - y for name, found in zip(names, predictions, strict=False)}
    return Horizon(
        ahead=ahead,
        n_rows=len(y),
        **{name: float(np.sqrt(np.mean(own**2))) for name, own in errors.items()},
        wape={name: min(np.abs(own).sum() / total, 1e6) for name, own in errors.items()},
        bias=np.clip(errors["model"].sum() / total, -1e6, 1e6),
        coverage=covered.mean(),
    )


def reliability(test: Forecasts) -> list[CalibrationBin]:
    """For yes/no: the mean probability and the share of ones, in bins of rising probability."""
    if not test.transform.family.bounds_probability:
        return []
    found, y = test.predictions(), test.y
    return [
        CalibrationBin(rows=len(rows), predicted=found[rows].mean(), observed=y[rows].mean())
        for rows in probability_bins(found)
    ]


def log_ratios(errors: Floats, median: Floats | float) -> Floats:
    """(n,) the log of each absolute error over the median, within the bounds of MAX_RATIO."""
    return np.asarray(np.log(np.clip(errors / median, 1 / MAX_RATIO, MAX_RATIO)))


def error_sizes(errors: Floats, tasks: Ints) -> dict[str, float]:
    """A `HeldOut`'s `median_error` and `task_spread`, from signed errors (n,) and their tasks.

    A few wild rows change neither.
    """
    _, owner, sizes = np.unique(tasks, return_inverse=True, return_counts=True)
    n_rows, n_tasks = len(errors), len(sizes)
    if n_rows < max(MIN_ROWS, 2 * n_tasks) or n_tasks < MIN_TASKS:
        return {}
    if not 0 < (median := float(np.median(np.abs(errors)))) < math.inf:
        return {}
    # One wild row shifts all of its task's other predictions, which is no sign of a noisy task.
    ordered, starts = errors[np.lexsort((errors, owner))], np.cumsum(sizes) - sizes
    centres = (ordered[starts + (sizes - 1) // 2] + ordered[starts + sizes // 2]) / 2
    left = np.abs(errors - centres[owner])
    ratios = log_ratios(left, float(np.median(left)) or median)
    # A one-way analysis of variance: how much more tasks' means differ than their rows explain.
    means = np.bincount(owner, ratios) / sizes
    within = np.sum((ratios - means[owner]) ** 2) / (n_rows - n_tasks)
    between = sizes @ (means - ratios.mean()) ** 2 - (n_tasks - 1) * within
    variance = between / (n_rows - sizes @ sizes / n_rows)
    return {"median_error": median, "task_spread": math.sqrt(max(variance, 0.0))}


def is_beaten(losses: Floats, best: Floats, standard_errors: float) -> bool:
    """Whether some independent losses exceed the best ones by more than chance would make them."""
    excess = (losses - best)[(losses != 0) | (best != 0)]
    chance = np.sqrt(np.sum((excess - excess.sum() / max(1, len(excess))) ** 2))
    return bool(excess.sum() > standard_errors * max(chance, NEGLIGIBLE * abs(best.sum())))


def first_unbeaten(options: Sequence[Floats], standard_errors: float = 1.0) -> int:
    """Of options in order of preference, the first that the best does not clearly beat."""
    best = min(options, key=lambda losses: np.nan_to_num(losses.sum(), nan=np.inf))
    return next(
        number
        for number, losses in enumerate(options)
        if losses is best
        or (np.isfinite(losses.sum()) and not is_beaten(losses, best, standard_errors))
    )
