"""Results in words, for the pages and the command line alike."""

import math
import statistics
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from fewfit import Cell, Rival
from fewfit_service.wire.models import ModelVersion

RIVALS = {"pooled": "one pooled model", "task_mean": "each task's mean"}
USUAL_ROWS = 5
NEW_TASKS = "test-test"
MEASURES = {"binary": "log loss", "count": "Poisson error", "binomial": "binomial error"}


def figure(value: float | None, digits: int = 3) -> str:
    """A number to read: 11.2, 0.00412, 583,300, 1.5e-09."""
    if value is None:
        return "–"
    if isinstance(value, int) or value == 0:
        return f"{value:,.0f}"
    if not 1e-4 <= abs(value) < 1e12:
        return f"{value:.{digits - 1}e}"
    return f"{value:,.{max(0, digits - 1 - math.floor(math.log10(abs(value))))}f}"


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + ("" if number == 1 else "s")


def as_reported(error: float, model: ModelVersion) -> float:
    """The root of a mean deviance as people know it, which for yes/no is the log loss."""
    return error**2 / 2 if model.diagnostics.family == "binary" else error


def headline(model: ModelVersion) -> str:
    """Does sharing help? The model is set beside the better of its two rivals."""
    measured = [point for point in model.diagnostics.held_out if point.model is not None]
    if not measured:
        return "There were too few tasks to hold some out, so the error on new tasks is unknown."
    at = min(measured, key=lambda point: abs(point.rows - USUAL_ROWS))
    rivals = {"one model for all tasks": at.pooled, "each task alone": at.per_task}
    rival = min(rivals, key=rivals.__getitem__)
    ours, theirs = (figure(as_reported(error, model)) for error in (at.model, rivals[rival]))
    ahead = " on its next four rows" if model.diagnostics.forward else ""
    measure = MEASURES.get(model.diagnostics.family, "error")
    opening = f"With {count(at.rows, 'row')}, a new task's"
    if model.diagnostics.family in ("count", "binomial") and at.rmse is not None:
        return (
            f"{opening} error in {model.target} is {figure(at.rmse)}{ahead}. "
            f"Its {measure} is {ours}; {rival} gives {theirs}."
        )
    return f"{opening} {measure} in {model.target} is {ours}{ahead}; {rival} gives {theirs}."


def advice(model: ModelVersion) -> str:
    """How many rows should I collect?"""
    points = [point for point in model.diagnostics.held_out if point.model is not None]
    if len(points) < 2:
        return ""
    first, last = points[0], points[-1]
    best = min(points[1:], key=lambda point: point.model)
    if model.diagnostics.forward and 1.1 * best.model < min(first.model, last.model):
        return (
            f"Tasks drift, so a task's latest {count(best.rows, 'row')} predict better than its "
            f"latest {last.rows}."
        )
    if first.model <= 1.02 * last.model:
        return "A task's own rows add little here: the population's prediction is about as good."
    enough = next(point for point in points if point.model <= 1.1 * last.model)
    if enough is last:
        return f"The error is still falling at {count(last.rows, 'row')}, so more should help."
    if enough is first:
        return f"{count(last.rows, 'row')} lower the error by under a tenth."
    return (
        f"Collect about {count(enough.rows, 'row')} for each task. With {last.rows}, the error "
        "is less than a tenth lower."
    )


def standings(cells: Iterable[Cell]) -> dict[int, list[Cell]]:
    """For each number of rows, the cells for new tasks' unseen rows, the best first."""
    by_shots = defaultdict(list)
    for cell in sorted(cells, key=lambda cell: math.inf if cell.rmse is None else cell.rmse):
        if cell.stage == NEW_TASKS:
            by_shots[cell.shots].append(cell)
    return dict(sorted(by_shots.items()))


def rivals(found: Iterable[Rival], shots: int) -> list[tuple[str, Rival]]:
    """Those for this number of rows, each with its name for people."""
    return [(RIVALS.get(rival.name, rival.name), rival) for rival in found if rival.shots == shots]


def winning_rivals(cells: Iterable[Cell], found: Sequence[Rival]) -> dict[int, str]:
    """For each number of rows at which a rival has a lower RMSE than every method, its name."""
    winners = {}
    for shots, row in standings(cells).items():
        scored = [(r.rmse, name) for name, r in rivals(found, shots) if r.rmse is not None]
        if scored and row[0].rmse is not None and min(scored)[0] < row[0].rmse:
            winners[shots] = min(scored)[1]
    return winners


class Ranked(NamedTuple):
    method: str
    rank: str
    ratio: float | None  # None if it failed somewhere
    seconds: float


def ranking(cells: Iterable[Cell]) -> list[Ranked]:
    """Each method and rank by its RMSE over the best one's, as a geometric mean over the shots."""
    ratios, seconds = defaultdict(list), defaultdict(list)
    for row in standings(cells).values():
        best = max(row[0].rmse or 0, 1e-300)
        for cell in row:
            key = cell.method, str(cell.rank)
            ratios[key].append(None if cell.rmse is None else min(max(cell.rmse / best, 1), 1e300))
            seconds[key].append(cell.seconds or 0)
    places = [
        Ranked(*key, _geometric_mean(found), statistics.fmean(seconds[key]))
        for key, found in ratios.items()
    ]
    return sorted(places, key=lambda place: place.ratio or math.inf)


def _geometric_mean(values: list[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return statistics.geometric_mean(known) if len(known) == len(values) else None
