"""A task under one version, adapted to its training rows and its stored rows, each counted once."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate, pairwise

import numpy as np
import polars as pl
import sqlalchemy as sa

import fewfit
from fewfit.arrays import Floats
from fewfit.model.batches import adapt_each
from fewfit_service.models import store as models
from fewfit_service.models.scoring import LastValue
from fewfit_service.models.served import Served
from fewfit_service.tasks import merging, store
from fewfit_service.tasks.merging import Located
from fewfit_service.tasks.store import Batch, Head
from fewfit_service.wire.errors import ServiceError

# To notice a repeated time, a task's state keeps the times of its latest LATEST_TIMES rows.
LATEST_TIMES = 1_000
NO_TIMES: Floats = np.empty(0)


@dataclass(frozen=True, eq=False)
class TaskState:
    """A task at one revision. It holds no rows, so it stays small however many the task has."""

    head: Head
    adapted: fewfit.AdaptedTask | None  # None: the version knows no such task
    times: Floats = field(default_factory=lambda: NO_TIMES)  # encoded, and ascending
    last: LastValue = field(default_factory=LastValue)

    @property
    def nbytes(self) -> int:
        return self.adapted.nbytes + self.times.nbytes if self.adapted else 0

    def lean(self) -> "TaskState":
        """The same task in less memory, at the cost of slower intervals."""
        assert self.adapted is not None
        return replace(self, adapted=replace(self.adapted, posterior=self.adapted.posterior.lean()))


# An error is returned and not raised, so that one task's bad rows fail no other task.
Loaded = TaskState | ServiceError


def load(
    conn: sa.Connection, served: Served, ids: Sequence[str], known: Mapping[str, TaskState]
) -> dict[str, Loaded]:
    """The tasks as they are now. Of those `known` from before, reads only what has changed."""
    places = merging.find(conn, served.name, served.dataset, ids)
    return dict(load_found(conn, served, places, known))


def load_found(
    conn: sa.Connection,
    served: Served,
    places: Mapping[str, Located],
    known: Mapping[str, TaskState],
) -> Iterator[tuple[str, Loaded]]:
    """`load`, for more tasks than memory holds. They come in the order that is quickest to read."""
    earlier = {state.head.task: state for state in known.values()}
    asked_as: defaultdict[Located, list[str]] = defaultdict(list)
    for task, place in places.items():
        before = known.get(task)
        if before and before.head == place.head:
            yield task, before
        else:
            asked_as[place].append(task)
    if asked_as:  # a deleted version's dataset may be gone too, and its tasks would seem unknown
        models.check_exists(conn, served.name, served.version)
    for group in merging.in_groups(asked_as, served.width):
        for place, state in zip(group, _load_group(conn, served, group, earlier), strict=True):
            for task in asked_as[place]:
                yield task, state


def batches_of(conn: sa.Connection, served: Served, group: list[Located]) -> dict[str, list[Batch]]:
    """All the batches of those tasks that have any."""
    return store.batches(conn, served.name, {p.head.task: 0 for p in group if p.head.has_batches})


def as_rows(table: Floats) -> fewfit.Rows:
    """Of a table from `rows_of`."""
    return fewfit.Rows(table[:, :-1], table[:, -1])


def rows_of(
    conn: sa.Connection,
    served: Served,
    group: list[Located],
    batches: Mapping[str, Sequence[Batch]] | None = None,
) -> Iterator[tuple[Head, Floats | ServiceError]]:
    """The rows that `load` would adapt each task to, for a group from `merging.in_groups`.

    `batches` stand in for the stored ones.
    """
    batches = batches_of(conn, served, group) if batches is None else batches
    training = _training_rows(conn, served, group, batches)
    found = _merged(served, [place.head.task for place in group], training, batches)
    return ((place.head, found[place.head.task]) for place in group)


def _load_group(
    conn: sa.Connection, served: Served, group: list[Located], earlier: Mapping[str, TaskState]
) -> Iterator[Loaded]:
    heads = {place.head.task: place.head for place in group}
    grown = {t: earlier[t] for t, head in heads.items() if t in earlier and _grew(earlier[t], head)}
    after = {
        t: grown[t].head.revision if t in grown else 0 for t, h in heads.items() if h.has_batches
    }
    batches = store.batches(conn, served.name, after)
    training = _training_rows(conn, served, [p for p in group if p.head.task not in grown], batches)
    # A grown task needs no training rows: its new rows came too late to be copies of them.
    tables = _merged(served, [p.head.task for p in group if p.exists], training, batches)
    rows = {t: own if isinstance(own, ServiceError) else as_rows(own) for t, own in tables.items()}
    earlier_tasks = {task: state.adapted for task, state in grown.items()}
    asked = (
        (own, earlier_tasks.get(task) or heads[task].solver)
        for task, own in rows.items()
        if isinstance(own, fewfit.Rows)
    )
    adapted = adapt_each(served.pipeline.model.latent, asked)
    for head in heads.values():
        own = rows.get(head.task)
        if own is None or isinstance(own, ServiceError):
            yield own or TaskState(head, None)
            continue
        found = next(adapted)
        if isinstance(found, fewfit.InputError):
            yield merging.unsuited(head.task, found.code, str(found))
        else:
            yield advanced(served, grown.get(head.task), head, found, own)


def advanced(
    served: Served,
    before: TaskState | None,
    head: Head,
    adapted: fewfit.AdaptedTask,
    rows: fewfit.Rows,
) -> TaskState:
    """The state of a task once it has these rows too."""
    if served.time_column is None:
        return TaskState(head, adapted)
    before = before or TaskState(head, None)
    times = np.sort(np.append(before.times, rows.x[:, served.time_column]))[-LATEST_TIMES:].copy()
    return TaskState(head, adapted, times, before.last.after(served, rows))


def _grew(before: TaskState, head: Head) -> bool:
    """Whether the task has only gained rows since."""
    rewritten = max(head.reset_revision, head.corrected_revision)
    same = before.adapted is not None and before.head.solver == head.solver
    return same and rewritten <= before.head.revision < head.revision


def _merged(
    served: Served,
    ids: Sequence[str],
    training: Mapping[str, Floats],
    batches: Mapping[str, Sequence[Batch]],
) -> dict[str, Floats | ServiceError]:
    """Each task's rows, encoded, with the target as their last column."""
    stored = _encode_each(served, {task: some for task in ids if (some := batches.get(task))})
    found, nothing = {}, np.empty((0, served.width + 1))
    for task in ids:
        found[task] = rows = stored.get(task, nothing)
        if task in training and not isinstance(rows, ServiceError):
            n_earlier = merging.n_earlier(batches.get(task, ()), served.uploaded_at)
            new = merging.without_copies(rows, n_earlier, training[task])
            found[task] = np.concatenate([training[task], new])
    return found


def _encode_each(
    served: Served, batches: Mapping[str, Sequence[Batch]]
) -> dict[str, Floats | ServiceError]:
    """Tasks are encoded together. If that fails, halving finds those whose rows do not suit."""
    if not (ids := list(batches)):
        return {}
    try:
        table = encode(served, ids[0], [batch for some in batches.values() for batch in some])
    except (ServiceError, fewfit.InputError) as error:
        if len(ids) > 1:
            halves = ({t: batches[t] for t in half} for half in (ids[::2], ids[1::2]))
            return {t: own for half in halves for t, own in _encode_each(served, half).items()}
        if isinstance(error, ServiceError):
            return {ids[0]: error}
        return {ids[0]: merging.unsuited(ids[0], error.code, str(error))}
    ends = accumulate((sum(len(batch.y) for batch in batches[t]) for t in ids), initial=0)
    return {task: table[slice(*span)] for task, span in zip(ids, pairwise(ends), strict=True)}


def encode(served: Served, task: str, batches: Sequence[Batch]) -> Floats:
    encoder, target = served.pipeline.row_encoder, served.pipeline.target
    for batch in batches:
        merging.check_target(task, batch, target.name)
    # A level that was fine when it was stored may be unknown to this version.
    x = encoder.encode([row for batch in batches for row in batch.x], "average")
    return np.column_stack([x, target.encode([value for batch in batches for value in batch.y])])


def encode_training(served: Served, rows: pl.DataFrame) -> Floats:
    encoder, target = served.pipeline.row_encoder, served.pipeline.target
    return np.column_stack([encoder.encode(rows, "average"), target.encode(rows[target.name])])


def _training_rows(
    conn: sa.Connection,
    served: Served,
    group: list[Located],
    batches: Mapping[str, Sequence[Batch]],
) -> dict[str, Floats]:
    frame, parts = merging.training_rows(conn, served.dataset, group)
    if frame is None:
        return {}
    rows = encode_training(served, frame)
    found = {task: rows[part] for task, part in parts.items()}
    for task, some in batches.items():
        if some and some[0].hides and task in parts:
            shown = merging.uncorrected(frame[parts[task]], some, served.uploaded_at)
            found[task] = found[task][shown]
    return found
