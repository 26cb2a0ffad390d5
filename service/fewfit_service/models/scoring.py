"""Scores the rows that tasks are about to learn, which makes each row a held-out test."""

import math
import zlib
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

import fewfit
from fewfit.arrays import Floats, Ints
from fewfit.model.batches import adapt_each
from fewfit.validation.calibration import LEVEL
from fewfit_service.models.served import Served
from fewfit_service.models.staleness import NO_SCORES, SCORE, Scores

_LARGEST = float(np.finfo(np.float32).max)


class LastValue(NamedTuple):
    """The encoded time and target of a task's latest row: the simplest forecast there is.

    With an exposure or trials, `y` is the target for one of them.
    """

    time: float = -math.inf
    y: float = math.nan

    def after(self, served: Served, rows: fewfit.Rows) -> "LastValue":
        """Once the task has these rows too."""
        rows = rows.split(served.pipeline.model.carried)
        if (kept := rows.informative) is not None:
            rows = rows.take(kept)
        if served.time_column is None or not len(rows.y):
            return self
        times = rows.x[:, served.time_column]
        index = len(times) - 1 - int(times[::-1].argmax())
        latest = LastValue(float(times[index]), float(rows.rates[index]))
        return latest if latest.time >= self.time else self


class Appended(NamedTuple):
    """A task's new rows, of which those from `first` on are to be scored."""

    task: str
    before: fewfit.AdaptedTask | None  # None if it has no rows yet
    rows: fewfit.Rows
    first: int = 0
    last: LastValue = LastValue()


class _Run(NamedTuple):
    """Some of the rows of `Appended` number `owner`, and the task that has all those before."""

    owner: int
    adapted: fewfit.AdaptedTask
    last: LastValue
    span: slice


def run_length(n_rows: int) -> int:
    """How many rows are predicted at once for a task that has `n_rows`.

    If a new task's rows were all predicted at once, they would repeat one error, that of its level.
    Runs that grow with the task avoid that, with far fewer solves than rows.
    """
    return max(1, n_rows // 2)


def score(served: Served, appended: Sequence[Appended]) -> list[Scores]:
    """Each task's scores. One whose prediction overflows has none, and spoils no other."""
    try:
        return _score(served, appended)
    except fewfit.InputError:
        if len(appended) == 1:
            return [NO_SCORES]
        half = len(appended) // 2
        return score(served, appended[:half]) + score(served, appended[half:])


def _score(served: Served, appended: Sequence[Appended]) -> list[Scores]:
    found = [NO_SCORES] * len(appended)
    starts = {n: own.first for n, own in enumerate(appended) if own.first < len(own.rows.y)}
    runs: dict[int, _Run] = {}
    while starts:
        runs = _next_runs(served, appended, starts, runs)
        for owner, scores in zip(
            runs, _score_runs(served, appended, [*runs.values()]), strict=True
        ):
            found[owner] = np.concatenate([found[owner], scores]) if len(found[owner]) else scores
        starts = {
            n: run.span.stop for n, run in runs.items() if run.span.stop < len(appended[n].rows.y)
        }
    return found


def _next_runs(
    served: Served, appended: Sequence[Appended], starts: dict[int, int], earlier: dict[int, _Run]
) -> dict[int, _Run]:
    new = [n for n, start in starts.items() if start and appended[n].before is None]
    leading = (appended[n].rows.take(slice(starts[n])) for n in new)
    adapted_anew = adapt_each(served.pipeline.model.latent, ((r, "posterior") for r in leading))
    together = dict(zip(new, adapted_anew, strict=True)) if new else {}
    runs = {}
    for owner, start in starts.items():
        own = appended[owner]
        adapted, last, learned = own.before or served.pipeline.population, own.last, 0
        if run := earlier.get(owner):
            adapted, last, learned = run.adapted, run.last, run.span.start
        if start:
            rows = own.rows.take(slice(learned, start))
            grown = together.get(owner) or adapted.extend(rows)
            if isinstance(grown, fewfit.InputError):
                raise grown
            adapted, last = grown, last.after(served, rows)
        runs[owner] = _Run(owner, adapted, last, slice(start, start + run_length(adapted.n_rows)))
    return runs


def _score_runs(served: Served, appended: Sequence[Appended], runs: list[_Run]) -> list[Scores]:
    parts = [appended[run.owner].rows.take(run.span) for run in runs]
    sizes = [len(part.y) for part in parts]
    owner = np.arange(len(runs)).repeat(sizes)
    if len(runs) == 1:
        rows = parts[0]
        found = served.forecast(runs[0].adapted, rows.x, LEVEL).values
    else:
        rows, tasks = fewfit.Rows.concatenate(parts), served.stack([run.adapted for run in runs])
        found = served.forecast_many(tasks, rows.x, owner, LEVEL).values
    scores = _errors(served, rows, found, np.array([run.last for run in runs])[owner])
    hashes = [zlib.crc32(appended[run.owner].task.encode()) for run in runs]
    scores["task"] = np.array(hashes)[owner]
    _add_promises(served, scores, np.array([run.adapted.n_rows for run in runs])[owner])
    # As in the diagnostics, a row whose weight, exposure or trials are 0 is no test.
    if (kept := rows.split(served.pipeline.model.carried).informative) is not None:
        scores, sizes = scores[kept], np.bincount(owner[kept], minlength=len(runs)).tolist()
    return [scores[end - size : end] for end, size in zip(accumulate(sizes), sizes, strict=True)]


@np.errstate(over="ignore")
def _errors(served: Served, rows: fewfit.Rows, found: dict[str, Floats], last: Floats) -> Scores:
    """`last` (n, 2) has each row's `LastValue`."""
    family, target = served.pipeline.model.family, served.pipeline.target
    actual, scores = target.decode(rows.y), np.empty(len(rows.y), SCORE)
    trials = rows.split(served.pipeline.model.carried).trials
    deviances = family.deviance_of_totals(actual, found["predictions"], trials)
    scores["error"] = np.minimum(np.sqrt(deviances), _LARGEST)
    scores["excess"] = found["predictions"] - actual
    is_outside = (actual < found["lower"]) | (actual > found["upper"])
    scores["missed"] = np.nan if family.kind == "binary" else is_outside
    if served.time_column is None:
        scores["time"] = scores["last_value_excess"] = np.nan
        return scores
    scores["time"] = times = rows.x[:, served.time_column]
    excess = target.family.from_link(last[:, 1]) * (1.0 if trials is None else trials) - actual
    scores["last_value_excess"] = np.where(times >= last[:, 0], excess, np.nan)
    return scores


def _add_promises(served: Served, scores: Scores, n_rows: Ints) -> None:
    """What the diagnostics promise for tasks that have `n_rows` (n,)."""
    if not (lines := served.held_out):
        scores["expected_error"] = scores["median_error"] = scores["task_spread"] = np.nan
        scores["expected_misses"] = 1 - LEVEL
        return
    fields = [(h.rows, h.model, h.median_error, h.task_spread, h.coverage) for h in lines]
    given, *columns, coverage = np.minimum(np.array(fields, float), _LARGEST).T  # None is NaN
    for name, column in zip(
        ("expected_error", "median_error", "task_spread"), columns, strict=True
    ):
        scores[name] = np.interp(n_rows, given, column)
    scores["expected_misses"] = 1 - np.minimum(np.interp(n_rows, given, coverage), LEVEL)
