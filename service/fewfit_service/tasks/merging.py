"""Which rows a task has, in serving (`Located`) and in a refit (`MergedDataset`) alike.

A task has its training rows, unless it was replaced or deleted, and then its stored rows. A
correction hides the training rows at some times.

A newer upload often holds rows that were appended earlier. So a row that was stored before the
upload, and equals one of its rows, is taken for a copy. Each training row cancels at most one copy.
A row that was stored after the upload is always new: counts and yes/no answers repeat all the time.
"""

from bisect import bisect_right
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import Self, TypeVar

import numpy as np
import polars as pl
import sqlalchemy as sa

import fewfit
from fewfit.arrays import Floats, Ints
from fewfit.features.moments import DAY
from fewfit.features.spelling import fold, other_spellings
from fewfit_service.datasets import store as datasets
from fewfit_service.reading import rows_to_frame
from fewfit_service.storage.db import Database
from fewfit_service.tasks import store
from fewfit_service.tasks.store import Batch, Head
from fewfit_service.wire.datasets import Dataset
from fewfit_service.wire.errors import ServiceError

# A group of tasks that is read together has about 4 million cells, counting at least 40 a row.
CELLS_AT_A_TIME, MIN_WIDTH = 4_000_000, 40

# Serving holds rows encoded. A refit holds them typed, since it has yet to learn its encoder.
TaskRows = TypeVar("TaskRows", Floats, pl.DataFrame)


@dataclass(frozen=True)
class Located:
    """A task's head, and its rows in a dataset, whether or not the head hides them."""

    head: Head
    span: range

    @property
    def training(self) -> range:
        """The training rows that count."""
        return range(0) if self.head.hides_training else self.span

    @property
    def exists(self) -> bool:
        return self.head.is_stored or bool(self.training)

    @property
    def is_taken(self) -> bool:
        """Whether the id is, or ever was, a task of its own."""
        return bool(self.head.revision or self.span)


def locate(conn: sa.Connection, name: str, dataset: str, ids: Sequence[str]) -> dict[str, Located]:
    """The tasks with exactly these ids."""
    spans = datasets.spans(conn, dataset, ids)
    heads = store.heads(conn, name, ids)
    return {task: Located(head, spans.get(task, range(0))) for task, head in heads.items()}


def find(conn: sa.Connection, name: str, dataset: str, ids: Sequence[str]) -> dict[str, Located]:
    """The task that each id names. `12` names `12.0`, or the reverse, unless it is a task itself.

    pandas writes whole numbers as `12.0` as soon as their column has a gap.
    """
    found = locate(conn, name, dataset, ids)
    twins = {task: other_spellings(task) for task, place in found.items() if not place.is_taken}
    others = locate(conn, name, dataset, [twin for some in twins.values() for twin in some])
    for task, some in twins.items():
        found[task] = next((others[twin] for twin in some if others[twin].exists), found[task])
    return found


def in_groups(places: Iterable[Located], width: int) -> Iterator[list[Located]]:
    """As many tasks at a time as fit in memory, in the order of their training rows.

    That order decodes each of the dataset's chunks about once.
    """
    group: list[Located] = []
    room = most = CELLS_AT_A_TIME // max(width, MIN_WIDTH)
    for place in sorted(places, key=lambda place: place.training.start):
        n_rows = 1 + len(place.training) + place.head.n_rows
        if group and n_rows > room:
            yield group
            group, room = [], most
        group.append(place)
        room -= n_rows
    if group:
        yield group


def training_rows(
    conn: sa.Connection, dataset: str, group: Iterable[Located]
) -> tuple[pl.DataFrame | None, dict[str, slice]]:
    """The training rows of some tasks from `in_groups`, if any, and each task's part of them."""
    spans = {place.head.task: place.training for place in group if place.training}
    parts, stop = {}, 0
    for task, span in spans.items():
        parts[task] = slice(stop, stop := stop + len(span))
    return (datasets.rows_in(conn, dataset, list(spans.values())) if spans else None), parts


def uncorrected(training: pl.DataFrame, batches: Sequence[Batch], uploaded_at: float) -> Ints:
    """The indices of a task's training rows that no correction hides."""
    is_shown = np.ones(training.height, dtype=bool)
    hides = [h for h in (batches[0].hides if batches else ()) if _reaches(h, uploaded_at)]
    for column in {hidden.column for hidden in hides}:
        spans = np.array([(h.first, h.last) for h in hides if h.column == column])
        is_shown &= period_of(column_values(training, column), spans) < 0
    return np.flatnonzero(is_shown)


def _reaches(hidden: store.Hidden, uploaded_at: float) -> bool:
    return hidden.uploaded_before is None or uploaded_at <= hidden.uploaded_before


def column_values(rows: pl.DataFrame, name: str) -> Floats:
    """(n,) a dataset's column, with dates in days since 1970. NaN if it has no such numbers."""
    column = next((c for c in rows.iter_columns() if fold(c.name) == fold(name)), None)
    if column is None or column.dtype == pl.String:
        return np.full(rows.height, np.nan)
    values = column.to_physical().cast(pl.Float64).to_numpy()
    return values / DAY if column.dtype.is_temporal() else values


def period_of(times: Floats, periods: Floats) -> Ints:
    """(n,) the index of a period that holds each time, or −1. `periods` (k, 2) has their ends."""
    if not len(periods):
        return np.full(len(times), -1)
    order = np.argsort(periods[:, 0], kind="stable")
    reach = np.maximum.accumulate(periods[order, 1])  # periods may overlap
    place = np.searchsorted(periods[order, 0], times, "right") - 1
    return np.where((place >= 0) & (times <= reach[place]), order[place], -1)


def n_earlier(batches: Sequence[Batch], uploaded_at: float) -> int:
    """How many of a task's stored rows predate the upload. They are its first ones."""
    earlier = takewhile(lambda batch: batch.stored_at < uploaded_at, batches)
    return sum(len(batch.y) for batch in earlier)


def without_copies(stored: TaskRows, n_earlier: int, training: TaskRows) -> TaskRows:
    """The stored rows that count beside a task's training rows."""
    if not (n_earlier and len(training)):
        return stored
    return stored[not_copies(stored, n_earlier, training)]


def not_copies(stored: TaskRows, n_earlier: int, training: TaskRows) -> Ints:
    """The indices of the rows that `without_copies` keeps."""
    unmatched, kept = Counter(_keys(training)), np.ones(len(stored), dtype=bool)
    for index, key in enumerate(_keys(stored[:n_earlier])):
        unmatched[key] -= 1
        kept[index] = unmatched[key] < 0
    return np.flatnonzero(kept)


def check_target(task: str, batch: Batch, target: str) -> None:
    """Refuse stored rows that hold another target."""
    if batch.y and batch.target.casefold() != target.casefold():
        detail = f"They hold {batch.target!r}, and the target here is {target!r}."
        raise unsuited(task, "different_target", detail)


def unsuited(task: str, code: str, cause: str) -> ServiceError:
    detail = (
        f"The stored rows of task {task!r} cannot be used. {cause} "
        "Replace or delete the task, or use another version."
    )
    return ServiceError(409, code, detail)


def _keys(rows: Floats | pl.DataFrame) -> Iterable[Hashable]:
    if isinstance(rows, pl.DataFrame):
        return rows.iter_rows()
    return ((row + 0.0).tobytes() for row in rows)  # −0.0 + 0.0 is 0.0


@dataclass(frozen=True)
class MergedDataset:
    """A dataset plus a model's stored tasks, for `include_stored_tasks`. Grouped by task."""

    db: Database
    dataset: Dataset
    hidden: list[str]  # tasks whose training rows no longer count, or were corrected
    # By the row where a task's training ends: its stored rows, or all if it was corrected.
    appended: dict[int, pl.DataFrame]
    others: list[pl.DataFrame]  # tasks that have only stored rows

    @classmethod
    def load(
        cls,
        db: Database,
        dataset: Dataset,
        model: str,
        unsuited: dict[str, ServiceError] | None = None,
    ) -> Self:
        """Reads the stored tasks in one transaction. The dataset's rows are read later.

        Stored rows that do not suit the dataset are refused, or noted in `unsuited` if it is given.
        """
        appended, others, corrected = {}, {}, []
        uploaded_at = dataset.created_at.timestamp()
        with db.reading() as conn:
            heads = store.all_heads(conn, model)
            places = locate(conn, model, dataset.id, [h.task for h in heads if h.has_batches])
            for group in in_groups(places.values(), dataset.width):
                batches = store.batches(conn, model, {place.head.task: 0 for place in group})
                training, parts = training_rows(conn, dataset.id, group)
                for task, some in batches.items():
                    try:
                        stored = typed(task, some, dataset)
                    except ServiceError as error:
                        if unsuited is None:
                            raise
                        unsuited[task] = error
                        continue
                    if training is None or task not in parts:
                        others[task] = stored
                        continue
                    own = training[parts[task]]
                    if places[task].head.corrected_revision:
                        own = own[uncorrected(own, some, uploaded_at)]
                    kept = without_copies(stored, n_earlier(some, uploaded_at), own)
                    if own.height < len(places[task].span):
                        corrected.append(task)
                        kept = pl.concat([own, kept])
                    appended[places[task].span.stop] = kept
        hidden = [head.task for head in heads if head.hides_training]
        return cls(
            db, dataset, hidden + corrected, appended, [r for r in others.values() if r.height]
        )

    def chunks(self) -> Iterator[pl.DataFrame]:
        """Every row, a chunk at a time: the dataset's tasks in order, and then the others."""
        ends, stop = sorted(self.appended), 0
        for chunk in datasets.chunks(self.db, self.dataset):
            start, stop = stop, stop + chunk.height
            is_shown, pieces, done = ~chunk[self.dataset.task].is_in(self.hidden), [], 0
            for end in ends[bisect_right(ends, start) : bisect_right(ends, stop)]:
                part = slice(done, end - start)
                pieces += [chunk[part].filter(is_shown[part]), self.appended[end]]
                done = end - start
            yield pl.concat([*pieces, chunk[done:].filter(is_shown[done:])], rechunk=True)
        yield from self.others


def typed(task: str, batches: list[store.Batch], dataset: Dataset) -> pl.DataFrame:
    """A task's stored rows as rows of the dataset."""
    for batch in batches:
        check_target(task, batch, dataset.target)
    try:
        features = rows_to_frame([row for batch in batches for row in batch.x], dataset.features)
        values = dataset.as_target(dataset.target).values([y for batch in batches for y in batch.y])
    except fewfit.InputError as error:
        detail = f"The stored rows of task {task!r} do not suit this dataset. {error}"
        raise ServiceError(409, error.code, detail) from None
    y = pl.Series(dataset.target, values, pl.Float64)
    return pl.DataFrame([pl.Series(dataset.task, [task] * len(y), pl.String), *features, y])
