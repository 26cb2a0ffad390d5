"""Scores one partition's rows, each task adapted as `predict` would adapt it."""

from collections.abc import Container, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

import fewfit
from fewfit import kernels
from fewfit.arrays import Floats, Ints
from fewfit.features.spelling import other_spellings
from fewfit.model.batches import TASKS_AHEAD, adapt_each
from fewfit.pipeline.ranges import RowCount, Tally
from fewfit.pipeline.totals import Bounds
from fewfit_service.cluster.partitions import joined
from fewfit_service.datasets.imported import without_zeros
from fewfit_service.models.served import Served
from fewfit_service.serving.predicting import no_task
from fewfit_service.serving.scoring import Sheet
from fewfit_service.tasks import merging
from fewfit_service.wire.common import Solver
from fewfit_service.wire.errors import ProblemDetails, ServiceError
from fewfit_service.wire.jobs import ScoreRequest

# Each task that callers have stored: its solver, or why its rows do not suit the version.
Written = dict[str, Solver | ProblemDetails]


class QueryRows(NamedTuple):
    """The rows to score, with their `numbers` in the whole source, and any `errors` so far."""

    tasks: pl.Series
    numbers: pl.Series
    features: pl.DataFrame
    errors: pl.Series


def with_context(
    known: pl.DataFrame | None,
    context: pl.DataFrame | None,
    hidden: Sequence[str],
    written: Written,
) -> pl.DataFrame | None:
    """The rows of both, by task. As in an append, each row of context joins the task it names."""
    if context is None:
        return known
    existing = {*written, *(() if known is None else known.to_series().unique())}
    ids, gone = context.to_series(), set(hidden)
    names = {task: _named(task, existing, gone) for task in ids.unique()}
    return joined(known, context.with_columns(ids.replace(names)))


def _named(task: str, existing: Container[str], hidden: Container[str]) -> str:
    """The task that an id names. `12` names `12.0`, or the reverse, unless it is a task itself."""
    if task in existing or task in hidden:
        return task
    return next((other for other in other_spellings(task) if other in existing), task)


def predict(
    served: Served,
    request: ScoreRequest,
    queries: QueryRows,
    known: pl.DataFrame | None,
    hidden: Sequence[str],
    written: Written,
    *,
    with_notes: bool = False,
) -> tuple[pl.DataFrame, Tally | None]:
    """The columns of scores, and the rows to warn of.

    `known` holds the rows to adapt to, by task. `hidden` tasks were deleted or replaced.
    """
    tasks, numbers, features, errors = queries
    bounds, readable = Bounds.of(request.level, request.quantiles), errors.is_null().arg_true()
    sheet = Sheet(served, len(tasks), bounds, explain=request.explain)
    ordered = pl.DataFrame({"task": tasks[readable], "row": readable}).sort("task", "row")
    places = ordered["row"].to_numpy()
    x = _encode(served, features[places] if features.width else None, len(places))
    if outside := Tally(served.pipeline.ranges) if served.pipeline.ranges else None:
        outside.add(x, numbers.to_numpy()[places] - 1)
    sheet.note_gaps(x, places)
    adapter = _Adapter(served, known, ordered["task"], hidden, written)
    wanted = slices_of(ordered["task"])
    with kernels.blocks.on_one_core():
        if not request.explain:  # which needs an object for each task
            wanted = adapter.fill_at_once(sheet, wanted, x, places)
        left = list(wanted.items())
        for start in range(0, len(left), TASKS_AHEAD):
            ids, slices = zip(*left[start : start + TASKS_AHEAD], strict=True)
            rows, sizes = np.r_[slices], [own.stop - own.start for own in slices]
            found = adapter.adapted(ids, request.unknown_task)
            sheet.fill(found, x[rows], np.repeat(range(len(ids)), sizes), places[rows])
    if outside:
        outside.capped = RowCount.of(numbers.to_numpy()[sheet.capped] - 1)
    return sheet.columns(errors, with_notes=with_notes), outside


def has_notes(served: Served, features: pl.DataFrame, errors: pl.Series) -> bool:
    """Whether `predict` would give any of these rows a note."""
    ranges, readable = served.pipeline.ranges, features.filter(errors.is_null())
    return bool(ranges and ranges.new_gaps(_encode(served, readable, readable.height)).any())


class _Adapter:
    def __init__(
        self,
        served: Served,
        known: pl.DataFrame | None,
        wanted: pl.Series,
        hidden: Sequence[str],
        written: Written,
    ) -> None:
        self._served, self._written, self._hidden = served, written, set(hidden)
        self._x, self._y = np.empty((0, served.width)), np.empty(0)
        self._rows: dict[str, slice] = {}
        if known is None:
            return
        ids, target = known.to_series(), served.pipeline.target
        unsuited = [task for task, state in written.items() if isinstance(state, ProblemDetails)]
        is_wanted = without_zeros(ids).is_in(without_zeros(wanted.unique()).implode())
        known = known.filter(is_wanted & ~ids.is_in(unsuited))
        if known.height:
            self._x = _encode(served, known, known.height)
            self._y, self._rows = target.encode(known[target.name]), slices_of(known.to_series())

    def fill_at_once(
        self, sheet: Sheet, wanted: dict[str, slice], x: Floats, places: Ints
    ) -> dict[str, slice]:
        """Scores the plain tasks without an object for each, and returns the others.

        Those are the tasks that are unknown or stored, or all of them if some row overflows.
        """
        numbers = {task: n for n, task in enumerate(self._rows) if task not in self._written}
        sizes = [rows.stop - rows.start for rows in wanted.values()]
        owner = np.repeat(np.array([numbers.get(task, -1) for task in wanted], np.int64), sizes)
        known = [rows.stop - rows.start for rows in self._rows.values()]
        tasks = self._served.pipeline.model.adapt_many(fewfit.Rows(self._x, self._y), known)
        try:
            sheet.fill_all(tasks, x[owner >= 0], owner[owner >= 0], places[owner >= 0])
        except fewfit.InputError:
            return wanted
        return {task: rows for task, rows in wanted.items() if task not in numbers}

    def adapted(
        self, ids: Sequence[str], unknown_task: str
    ) -> list[fewfit.AdaptedTask | ServiceError]:
        pipeline, everything = self._served.pipeline, fewfit.Rows(self._x, self._y)
        ids = [_named(task, self._existing, self._hidden) for task in ids]
        found: dict[str, fewfit.AdaptedTask | ServiceError] = {}
        asked: dict[str, tuple[fewfit.Rows, Solver]] = {}
        for task in ids:
            if task not in self._existing:
                is_allowed = unknown_task == "population"
                found[task] = pipeline.population if is_allowed else no_task(self._served, task)
            elif isinstance(state := self._written.get(task, "posterior"), ProblemDetails):
                found[task] = ServiceError(state.status, state.code, state.detail)
            else:
                asked[task] = everything.take(self._rows.get(task, slice(0))), state
        for task, own in zip(asked, adapt_each(pipeline.model.latent, asked.values()), strict=True):
            if isinstance(own, fewfit.InputError):
                found[task] = merging.unsuited(task, own.code, str(own))
            else:
                found[task] = own
        return [found[task] for task in ids]

    @cached_property
    def _existing(self) -> set[str]:
        return {*self._rows, *self._written}


def _encode(served: Served, rows: pl.DataFrame | None, n_rows: int) -> Floats:
    if rows is None or not (n_rows and served.width):
        return np.empty((n_rows, served.width))
    # Where unknown levels are refused, they are already among the errors.
    return served.pipeline.encode(rows, "average")


def slices_of(ids: pl.Series) -> dict[str, slice]:
    """Where each task lies among ids that are sorted."""
    sizes, tasks = ids.rle().struct.unnest()
    ends = sizes.cum_sum().to_list()
    return dict(zip(tasks.to_list(), map(slice, [0, *ends], ends), strict=True))
