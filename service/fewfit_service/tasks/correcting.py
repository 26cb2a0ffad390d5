"""Works out what a task's batches become when its rows at some times are overwritten or deleted.

A new row takes the place of the stored row that it corrects, so the task ends up as if the mistake
had never been sent. Training rows are hidden instead, by the task's batch of revision 0.
"""

import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl
import sqlalchemy as sa

import fewfit
from fewfit.arrays import Floats
from fewfit.features import Feature
from fewfit.features.columns import read_values
from fewfit_service.models.served import Served
from fewfit_service.tasks import merging
from fewfit_service.tasks import state as task_state
from fewfit_service.tasks.merging import Located
from fewfit_service.tasks.store import Batch, Head, Hidden
from fewfit_service.wire.errors import InvalidError

LONGEST_PERIOD = 366  # days


@dataclass(frozen=True)
class Correction:
    """What a correction does to one task.

    Attributes:
        kept: Its batches without the rows at those times, and without the new rows.
        changed: The batches to write, with the new rows that replace others.
        fresh: The indices of the new rows that replace none. They are appended as usual.
        n_removed: How many rows it removes, of training and stored.
        n_stored: How many rows are then stored, without the `fresh`.
        n_training: How many training rows are left.
        since: The revision of the first batch that loses a row: 0 for a training row.
        is_repeat: Whether those times had all been corrected before.
    """

    kept: list[Batch]
    changed: list[Batch]
    fresh: list[int]
    n_removed: int
    n_stored: int
    n_training: int
    since: int
    is_repeat: bool

    def applied_to(self, head: Head) -> Head:
        """`head` is the task's next revision."""
        n_rows = self.n_stored + len(self.fresh)
        return replace(head, n_rows=n_rows, corrected_revision=head.revision)


def time_feature(served: Served) -> Feature:
    encoder = served.pipeline.encoder
    for feature in encoder.features:
        if feature.name == encoder.time:
            return feature
    detail = (
        f"{served.name}@{served.version} has no time, and a row is known by its task and its time. "
        "Send all the task's rows without `append`, or fit a table that was uploaded with `time`."
    )
    raise InvalidError("no_time", detail)


def times_in(served: Served, rows: Sequence[Mapping[str, Any]]) -> Floats:
    """(n,) as `merging.column_values` gives them. NaN for a row whose time cannot be read."""
    with suppress(fewfit.InputError):
        return read_values(list(rows), time_feature(served)) if rows else np.empty(0)
    if len(rows) == 1:
        return np.full(1, np.nan)
    half = len(rows) // 2
    return np.concatenate([times_in(served, rows[:half]), times_in(served, rows[half:])])


def periods(served: Served, times: Floats) -> Floats:
    """(n, 2) the first and last moment that each time stands for: in a monthly table, its month."""
    timeline, found = served.pipeline.encoder.timeline, np.column_stack([times, times])
    if not (timeline and timeline.snaps):
        return found
    for moment in np.unique(times):
        days = np.floor(moment) + np.arange(-LONGEST_PERIOD, LONGEST_PERIOD + 1)
        if len(same := days[timeline.snap(days) == timeline.snap(np.array([moment]))]):
            found[times == moment] = same[0], np.nextafter(same[-1] + 1, -np.inf)
    return found


def correct(
    conn: sa.Connection,
    served: Served,
    group: list[Located],
    asked: Mapping[str, tuple[Floats, Batch | None]],
) -> Iterator[Correction]:
    """For each task of a group from `merging.in_groups`.

    `asked` has each task's `periods` to empty, and a new row for each of them, or None to delete.
    """
    batches = task_state.batches_of(conn, served, group)
    frame, parts = merging.training_rows(conn, served.dataset, group)
    for task in (place.head.task for place in group):
        training = pl.DataFrame() if frame is None or task not in parts else frame[parts[task]]
        yield _correct(served, training, batches.get(task, []), *asked[task])


def _correct(
    served: Served, training: pl.DataFrame, batches: list[Batch], spans: Floats, new: Batch | None
) -> Correction:
    column = time_feature(served).name
    spans, slots = np.unique(spans, axis=0, return_inverse=True)
    waiting: dict[int, list[int]] = defaultdict(list)  # the new rows of each period
    for index, slot in enumerate(slots.ravel().tolist() if new else ()):
        waiting[slot].append(index)

    def take(slot: int) -> list[tuple[dict[str, Any], float | str]]:
        return [(new.x[index], new.y[index]) for index in waiting.pop(slot, ())] if new else []

    shown = merging.uncorrected(training, batches, served.uploaded_at)
    in_training = merging.period_of(merging.column_values(training, column)[shown], spans)
    n_removed = n_hidden = int(np.count_nonzero(in_training >= 0))
    if not batches or batches[0].revision:
        batches = [Batch(served.pipeline.target.name, [], []), *batches]
    # Deleting a stored row, such as one with a wrong date, says nothing of a later table's rows.
    until = None if new or n_hidden else max(time.time(), served.uploaded_at)
    earlier = {hidden[:3]: hidden for hidden in batches[0].hides}
    added = {(column, a, b): Hidden(column, a, b, until) for a, b in spans.tolist()}
    lasting = {key: hidden for key, hidden in earlier.items() if hidden.uploaded_before is None}
    batches = [replace(batches[0], hides=[*(earlier | added | lasting).values()]), *batches[1:]]

    times = times_in(served, [row for batch in batches for row in batch.x])
    in_stored = iter(merging.period_of(times, spans).tolist())
    kept, changed, n_stored, revisions = [], [], 0, [0] if n_hidden else []
    for batch in batches:
        rows = [] if batch.revision else [r for slot in in_training.tolist() for r in take(slot)]
        others = []
        for row in zip(batch.x, batch.y, strict=True):
            if (slot := next(in_stored)) < 0:
                others.append(row)
            rows += [row] if slot < 0 else take(slot)
        if n_lost := len(batch.y) - len(others):
            revisions.append(batch.revision)
        if n_lost or not batch.revision:
            changed.append(_holding(batch, rows))
        kept.append(_holding(batch, others))
        n_removed, n_stored = n_removed + n_lost, n_stored + len(rows)
    fresh = sorted(index for indices in waiting.values() for index in indices)
    counts = n_removed, n_stored, len(shown) - n_hidden
    return Correction(
        kept, changed, fresh, *counts, min(revisions, default=0), added.keys() <= earlier.keys()
    )


def _holding(batch: Batch, rows: Sequence[tuple[dict[str, Any], float | str]]) -> Batch:
    return replace(batch, x=[x for x, _ in rows], y=[y for _, y in rows])
