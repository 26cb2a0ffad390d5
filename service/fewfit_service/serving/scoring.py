"""Scores a whole file of many tasks. A row that cannot be scored gets the reason instead."""

import asyncio
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path

import numpy as np
import polars as pl
import sqlalchemy as sa
from numpy.typing import NDArray

import fewfit
from fewfit import Notice
from fewfit.arrays import Floats, Ints
from fewfit.features.spelling import show, show_all
from fewfit.model.batches import TaskBatches
from fewfit.pipeline.answers import RunningTotal, Total
from fewfit.pipeline.ranges import RowCount, Tally
from fewfit.pipeline.totals import Bounds
from fewfit_service.models.served import Served
from fewfit_service.reading import Queries, read_queries, task_id, write_scores
from fewfit_service.reading.queries import with_totals
from fewfit_service.serving import unscored
from fewfit_service.serving.answers import check_size
from fewfit_service.serving.catalog import TASKS_AT_A_TIME
from fewfit_service.serving.column_warnings import find_task_column
from fewfit_service.serving.groups import as_loaded
from fewfit_service.serving.predicting import adapted
from fewfit_service.settings import Settings
from fewfit_service.storage.db import Database
from fewfit_service.tasks import merging
from fewfit_service.tasks import state as task_state
from fewfit_service.wire.errors import ServiceError
from fewfit_service.wire.serving import ScoreOptions, TableFormat

CELLS_AT_A_TIME = 4_000_000


@dataclass(frozen=True)
class ScoredFile:
    path: Path
    version: int
    n_unscored: int  # rows with an `error`
    warnings: list[Notice]
    n_rows: int
    reasons: list[Notice]  # why rows are unscored
    total: Total | None  # of the rows that were scored


async def score_file(
    db: Database,
    settings: Settings,
    path: Path,
    options: ScoreOptions,
    format: TableFormat,
    served: Served,
) -> ScoredFile:
    """Writes the scored rows beside the file."""
    queries = await asyncio.to_thread(
        read_queries,
        *(path, options, options.task, served.pipeline.row_encoder, options.unknown_level),
        *(settings, path.parent),
        trained_task=served.task_column,
    )
    warnings = list(queries.warnings)
    if queries.tasks is None and options.task_id is None:
        warnings.append(await db.read(_without_tasks, served, queries, options))
    if queries.totals.any():
        queries = await db.read(_without_totals, served, queries)
    check_size(served, len(queries), len(options.quantiles or ()), options.explain)
    bounds = Bounds.of(options.level, options.quantiles)
    total = RunningTotal(served.pipeline, bounds, len(queries)) if options.total else None
    sheet = Sheet(served, len(queries), bounds, explain=options.explain, total=total)
    scores, outside = await db.run_reads(score, db, served, queries, options, sheet)
    out, errors = path.parent / "scores", scores["error"]
    await asyncio.to_thread(
        write_scores, queries, scores, format, out, keep_dialect=options.keep_dialect
    )
    why = await asyncio.to_thread(unscored.reasons, served, queries, errors, options)
    warnings, summed = warnings + outside, total.finish() if total else None
    return ScoredFile(out, served.version, errors.count(), warnings, len(errors), why, summed)


def _without_totals(conn: sa.Connection, served: Served, queries: Queries) -> Queries:
    """A row that says `Total` is not scored, unless the model has a task of that name."""
    totals = queries.totals
    if queries.tasks is not None:
        ids = queries.tasks.filter(totals).drop_nulls().unique().to_list()
        found = merging.find(conn, served.name, served.dataset, ids)
        real = [task for task, place in found.items() if place.exists]
        totals = totals & ~queries.tasks.is_in(real).fill_null(value=False)
    return replace(queries, errors=with_totals(queries.errors, totals))


def _without_tasks(
    conn: sa.Connection, served: Served, queries: Queries, options: ScoreOptions
) -> Notice:
    column = find_task_column(conn, served, queries.source)
    if column and options.unknown_task != "population":
        raise column.refusal(" For an average task instead, set `unknown_task=population`.")
    message = (
        f"The file has no column {show(served.task_column)}, so every row got the prediction for "
        "an average task. Add that column, name another with `task`, or give one `task_id`."
    )
    hint = f" {column.shown} holds tasks that the model knows." if column else ""
    return Notice("no_task_column", message + hint, remedies=("task", "task_id"))


def score(
    db: Database, served: Served, queries: Queries, options: ScoreOptions, sheet: "Sheet"
) -> tuple[pl.DataFrame, list[Notice]]:
    """Fills the sheet, and gives its columns."""
    tally = Tally(served.pipeline.ranges) if served.pipeline.ranges else None
    at_a_time = max(1, CELLS_AT_A_TIME // max(1, served.pipeline.model.n_features))
    for group in _groups(db, served, queries, options):
        # Encoding costs mostly by the call, so many tasks' rows are encoded together.
        owners = np.repeat(np.arange(len(group)), [len(where) for _, where in group])
        places = np.concatenate([where for _, where in group])
        for start in range(0, len(places), at_a_time):
            some, whose = places[start : start + at_a_time], owners[start : start + at_a_time]
            x = queries.encode(some)
            if tally:
                tally.add(x, some)
            sheet.note_gaps(x, some)
            sheet.fill([task for task, _ in group], x, whose, some)
    if tally:
        tally.capped = RowCount.of(np.flatnonzero(sheet.capped))
    return sheet.columns(queries.errors), tally.notices() if tally else []


Group = list[tuple[fewfit.AdaptedTask | ServiceError, Ints]]


def _groups(
    db: Database, served: Served, queries: Queries, options: ScoreOptions
) -> Iterator[Group]:
    """Tasks with the numbers of their readable rows, a few hundred tasks at a time."""
    readable = queries.errors.is_null().arg_true()
    unknown_task = options.unknown_task
    if options.task_id is not None:
        task = task_id(options.task_id)
        state = db.reading_with(task_state.load, served, [task], {})[task]
        yield [(adapted(served, state, unknown_task), readable.to_numpy())]
        return
    if queries.tasks is None:
        yield [(served.pipeline.population, readable.to_numpy())]
        return
    table = pl.DataFrame({"task": queries.tasks[readable], "row": readable})
    places = dict(table.group_by("task", maintain_order=True).agg("row").iter_rows())
    with db.reading() as conn:
        found = merging.find(conn, served.name, served.dataset, list(places))
        states = task_state.load_found(conn, served, found, {})
        for some in as_loaded(states, TASKS_AT_A_TIME):
            yield [(_or_error(served, s, unknown_task), np.array(places[t])) for t, s in some]


def _or_error(
    served: Served, state: task_state.Loaded, unknown_task: str
) -> fewfit.AdaptedTask | ServiceError:
    try:
        return adapted(served, state, unknown_task)
    except ServiceError as error:
        return error


class Sheet:
    """The scores so far: `prediction`, the `bounds`, and with `explain` `contribution(NAME)`."""

    def __init__(
        self,
        served: Served,
        n_rows: int,
        bounds: Bounds,
        *,
        explain: bool = False,
        total: RunningTotal | None = None,
    ) -> None:
        self._served, self._bounds, self._total = served, bounds, total
        explained = served.pipeline.explainer.names if explain else []
        self._parts = [f"contribution({name})" for name in explained]
        names = ["predictions", *bounds.names[1:], *self._parts]
        self.numbers = {name: np.full(n_rows, np.nan) for name in names}
        self.errors = np.full(n_rows, None, dtype=object)
        self.capped = np.zeros(n_rows, dtype=bool)
        self._notes: NDArray[np.object_] | None = None

    def note_gaps(self, x: Floats, places: Ints) -> None:
        """Notes the gaps in rows x, at these places, of features that had none in training."""
        ranges = self._served.pipeline.ranges
        if not ranges or not (lacking := (gaps := ranges.new_gaps(x)).any(axis=1)).any():
            return
        if self._notes is None:
            self._notes = np.full(len(self.errors), None, dtype=object)
        patterns, which = np.unique(gaps[lacking], axis=0, return_inverse=True)
        names = (show_all(list(compress(ranges.gapless, pattern)), 5) for pattern in patterns)
        notes = np.array([f"estimated, since missing: {own}" for own in names], dtype=object)
        self._notes[places[lacking]] = notes[which]

    def columns(self, unreadable: pl.Series, *, with_notes: bool = False) -> pl.DataFrame:
        """The scores. `unreadable` says why a row was never filled in.

        The column `note` is there only if some row has one, or `with_notes`.
        """
        numbers = [pl.Series(name, cells, nan_to_null=True) for name, cells in self.numbers.items()]
        errors = unreadable.fill_null(pl.Series(self.errors.tolist(), dtype=pl.String))
        columns = [*numbers, errors.alias("error")]
        if with_notes or self._notes is not None:
            notes = [None] * len(errors) if self._notes is None else self._notes.tolist()
            columns.append(pl.Series("note", notes, dtype=pl.String))
        return pl.DataFrame(columns).rename({"predictions": "prediction"})

    def fill(
        self, tasks: list[fewfit.AdaptedTask | ServiceError], x: Floats, owner: Ints, places: Ints
    ) -> None:
        """Scores rows x, which are of the tasks numbered `owner` and lie at these places."""
        found = [task for task in tasks if not isinstance(task, ServiceError)]
        if len(found) < len(tasks):
            details = [task.detail if isinstance(task, ServiceError) else None for task in tasks]
            self.errors[places] = np.array(details, dtype=object)[owner]
            usable = np.array([detail is None for detail in details])
            rows = usable[owner]
            x, owner, places = x[rows], (np.cumsum(usable) - 1)[owner[rows]], places[rows]
        if len(x):
            self._fill_or_halve(self._served.stack(found), x, owner, places)
        if self._parts or self._total:
            scored = np.flatnonzero(~np.isnan(self.numbers["predictions"][places]))
            order = scored[np.argsort(owner[scored], kind="stable")]
            for rows in np.split(order, np.flatnonzero(np.diff(owner[order])) + 1):
                if len(rows):
                    self._describe(found[owner[rows[0]]], x[rows], places[rows])

    def _describe(self, task: fewfit.AdaptedTask, x: Floats, places: Ints) -> None:
        """Explains one task's scored rows, and adds them to the total."""
        if self._total:
            self._total.add(task, x, places)
        if self._parts:
            predictions = self.numbers["predictions"][places]
            parts = self._served.pipeline.explainer.explain(task, x, predictions)
            for name, values in zip(self._parts, parts.T, strict=True):
                self.numbers[name][places] = values

    def fill_all(self, tasks: TaskBatches, x: Floats, owner: Ints, places: Ints) -> None:
        """Raises InputError, and fills nothing, if any row overflows."""
        found = self._served.forecast_many(
            tasks, x, owner, self._bounds.level, self._bounds.quantiles
        )
        for name, values in found.values.items():
            self.numbers[name][places] = values
        self.capped[places[found.capped]] = True

    def _fill_or_halve(self, tasks: TaskBatches, x: Floats, owner: Ints, places: Ints) -> None:
        try:
            self.fill_all(tasks, x, owner, places)
        except fewfit.InputError as error:
            if len(x) == 1:
                self.errors[places] = str(error)
                return
            # Some row overflows. Halving finds it and scores the rest.
            for half in np.array_split(np.arange(len(x)), 2):
                self._fill_or_halve(tasks, x[half], owner[half], places[half])
