"""A task's rows as a user would write them: those of the training table, and the stored ones."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import polars as pl
import sqlalchemy as sa

import fewfit
from fewfit.features.spelling import fold
from fewfit_service.models import store as models
from fewfit_service.models.served import Served
from fewfit_service.tasks import correcting, merging, store
from fewfit_service.tasks import state as task_state
from fewfit_service.tasks.merging import Located
from fewfit_service.tasks.store import Batch
from fewfit_service.wire.common import Page, Paging, bad_cursor
from fewfit_service.wire.errors import ServiceError
from fewfit_service.wire.serving import TaskRow, TaskSummary


def page(
    conn: sa.Connection, served: Served, task: str, paging: Paging, *, latest_first: bool = False
) -> Page[TaskRow] | None:
    """In the order of their times, or else of their arrival. None if there is no such task."""
    models.check_exists(conn, served.name, served.version)
    if not (after := paging.after or "0").isdecimal() or len(after) > 18:
        raise bad_cursor()
    place = merging.find(conn, served.name, served.dataset, [task])[task]
    if not place.exists:
        return None
    training, batches = _read(conn, served, place)
    stored = [row for batch in batches for row in zip(batch.x, batch.y, strict=True)]
    stored = [stored[index] for index in _not_copies(served, task, training, batches)]
    order = np.arange(training.height + len(stored))
    if time := served.pipeline.encoder.time:
        later = correcting.times_in(served, [x for x, _ in stored])
        order = np.argsort(np.append(merging.column_values(training, time), later), kind="stable")
    order = order[::-1] if latest_first else order
    start, target = int(after), served.pipeline.target
    dates = {fold(feature.name) for feature in served.pipeline.encoder.features if feature.date}

    def rows() -> Iterator[TaskRow]:
        for index in order[start : start + paging.limit + 1].tolist():
            if is_stored := index >= training.height:
                cells, y = stored[index - training.height]
                x = {name: cell for name, cell in cells.items() if name not in served.task_keys}
            else:
                cells = training.row(index, named=True)
                x = {name: cells[name] for name in training.columns if name in served.feature_names}
                y = target.levels[int(cells[target.name])] if target.levels else cells[target.name]
            x = {name: _date(cell) if fold(name) in dates else cell for name, cell in x.items()}
            yield TaskRow(x=x, y=y, stored=is_stored)

    return paging.page(list(rows()), lambda _: start + paging.limit)


def listing(conn: sa.Connection, served: Served, paging: Paging) -> Page[TaskSummary]:
    """`store.listing`, in which training rows that a correction hides are not counted."""
    found = store.listing(conn, served.name, served.dataset, paging)
    changed = {task.id: task for task in found.items if task.revision and task.training_rows}
    corrected = [
        t for t, h in store.heads(conn, served.name, [*changed]).items() if h.corrected_revision
    ]
    places = merging.locate(conn, served.name, served.dataset, corrected)
    for group in merging.in_groups(places.values(), served.width):
        batches = task_state.batches_of(conn, served, group)
        frame, parts = merging.training_rows(conn, served.dataset, group)
        assert frame is not None
        for task, part in parts.items():
            shown = merging.uncorrected(frame[part], batches[task], served.uploaded_at)
            changed[task].training_rows = len(shown)
    return found


def _read(conn: sa.Connection, served: Served, place: Located) -> tuple[pl.DataFrame, list[Batch]]:
    batches = task_state.batches_of(conn, served, [place]).get(place.head.task, [])
    if (training := merging.training_rows(conn, served.dataset, [place])[0]) is None:
        return pl.DataFrame(), batches
    return training[merging.uncorrected(training, batches, served.uploaded_at)], batches


def _not_copies(
    served: Served, task: str, training: pl.DataFrame, batches: list[Batch]
) -> list[int]:
    """The indices of the stored rows that count. Rows that do not suit the version all show."""
    n_earlier = merging.n_earlier(batches, served.uploaded_at)
    if n_earlier and training.height:
        with suppress(fewfit.InputError, ServiceError):
            stored = task_state.encode(served, task, batches)
            own = task_state.encode_training(served, training)
            return list(merging.not_copies(stored, n_earlier, own).tolist())
    return list(range(sum(len(batch.y) for batch in batches)))


def _date(cell: Any) -> Any:
    """In ISO 8601, without the time of day if that is midnight."""
    text = cell.isoformat() if hasattr(cell, "isoformat") else cell
    if not isinstance(text, str):
        return text
    return text.removesuffix(".000000").removesuffix("T00:00:00")
