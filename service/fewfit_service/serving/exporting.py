"""Exports of a version: the archive that `fewfit.load` reads, and every task's coefficients."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import sqlalchemy as sa

from fewfit import AdaptedTask, Notice
from fewfit.features.spelling import make_unique
from fewfit.model.batches import TASKS_AHEAD
from fewfit.pipeline import archive
from fewfit.pipeline.known import TaskRows
from fewfit.pipeline.planning import named_groups
from fewfit_service.models import store as models
from fewfit_service.models.served import Served
from fewfit_service.reading.export import write_table
from fewfit_service.serving.forecasting import VersionTasks
from fewfit_service.serving.groups import as_loaded
from fewfit_service.storage.db import Database
from fewfit_service.tasks import merging, store
from fewfit_service.tasks import state as task_state
from fewfit_service.tasks.merging import Located
from fewfit_service.wire.errors import InvalidError, ServiceError
from fewfit_service.wire.serving import TableFormat

TASKS_AT_A_TIME = 2_000
_ENTRY_BYTES = 60  # of a task's entry in the archive, without its id


def write_archive(db: Database, served: Served, with_tasks: bool, out: Path) -> None:
    """The tasks are read in one transaction, so they are consistent."""
    source = {"model": served.name, "version": served.version}
    pipeline = replace(served.pipeline, task_column=served.task_column)
    arrays = served.arrays or pipeline.model.to_arrays()
    if not with_tasks:
        archive.write(out, pipeline.to_saved()[0], arrays, source=source)
        return
    with db.reading() as conn:
        models.check_exists(conn, served.name, served.version)
        places, known = _places(conn, served), VersionTasks(conn, served)
        labels = {
            own.name: known.labels(own, known.ids()) for own in named_groups(pipeline.encoder)
        }
        description = replace(pipeline, group_labels=labels).to_saved()[0]
        archive.write(out, description, arrays, _tasks(conn, served, places), source)


def _places(conn: sa.Connection, served: Served) -> list[Located]:
    """Refuses tasks that would make the archive too large for `fewfit.load`."""
    places: list[Located] = []
    size = served.pipeline.model.nbytes + archive.MAX_JSON_BYTES
    for ids in store.in_slices(store.all_ids(conn, served.name, served.dataset)):
        for task, place in merging.locate(conn, served.name, served.dataset, ids).items():
            places.append(place)
            n_rows = len(place.training) + place.head.n_rows
            size += 8 * n_rows * (served.width + 1) + len(task.encode()) + _ENTRY_BYTES
        if size > archive.MAX_BYTES:
            detail = (
                f"The tasks' rows take more than the {archive.MAX_BYTES:,} bytes that an archive "
                "may hold. Export without `tasks`, and adapt to each task's rows where you load it."
            )
            raise InvalidError("too_large", detail)
    return places


def _tasks(
    conn: sa.Connection, served: Served, places: list[Located]
) -> Iterator[tuple[str, TaskRows]]:
    """Each task's rows. One whose stored rows do not suit the version is exported as its error."""
    for group in merging.in_groups(places, served.width):
        for head, rows in task_state.rows_of(conn, served, group):
            refusal = None
            if isinstance(rows, ServiceError):
                refusal = Notice(rows.code, rows.detail)
                rows = np.empty((0, served.width + 1))
            yield head.task, TaskRows(rows[:, :-1], rows[:, -1], head.solver, refusal)


def write_coefficients(db: Database, served: Served, format: TableFormat, out: Path) -> None:
    """A row for each task: those of the training table in its order, then the others.

    A task whose stored rows do not suit the version has only its `id` and an `error`.
    """
    ids = db.reading_with(store.all_ids, served.name, served.dataset)
    slices = store.in_slices(ids, TASKS_AT_A_TIME) if ids else [ids]
    write_table(
        (_coefficients(db, served, some) for some in slices), _column_names(served), format, out
    )


def _column_names(served: Served) -> list[str]:
    """`id`, `rows`, each coefficient, each `se(coefficient)`, and `error`."""
    names = make_unique(served.pipeline.encoder.columns, taken=["id", "rows", "intercept", "error"])
    names.insert(0, "intercept")
    errors = make_unique((f"se({name})" for name in names), taken=names)
    return ["id", "rows", *names, *errors, "error"]


def _coefficients(db: Database, served: Served, ids: Sequence[str]) -> pl.DataFrame:
    numbers = np.full((len(ids), 3 + 2 * served.pipeline.model.n_features), np.nan)
    errors: list[str | None] = [None] * len(ids)
    lines = {task: line for line, task in enumerate(ids)}
    with db.reading() as conn:
        places = merging.locate(conn, served.name, served.dataset, ids)
        states = task_state.load_found(conn, served, places, {})
        for some in as_loaded(states, TASKS_AHEAD):
            found: dict[int, AdaptedTask] = {}
            for task, state in some:
                if isinstance(state, ServiceError):
                    errors[lines[task]] = state.detail
                elif state.adapted:
                    found[lines[task]] = state.adapted
            tasks, sizes = served.stack([*found.values()]), [own.n_rows for own in found.values()]
            numbers[[*found]] = np.column_stack(
                [sizes, tasks.coefficients(), tasks.standard_errors()]
            )
    rows, *others = (pl.Series(values, nan_to_null=True) for values in numbers.T)
    columns = [pl.Series(ids, dtype=pl.String), rows.cast(pl.Int64), *others]
    columns.append(pl.Series(errors, dtype=pl.String))
    table = pl.DataFrame({str(place): column for place, column in enumerate(columns)})
    # A task that was deleted meanwhile has neither.
    return table.filter(rows.is_not_null() | columns[-1].is_not_null())
