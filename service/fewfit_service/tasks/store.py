"""Stored tasks in the database. They belong to a model's name, and so outlive its versions."""

import io
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cache
from itertools import islice
from typing import Any, NamedTuple, TypeVar

import polars as pl
import pydantic_core
import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

from fewfit.features.spelling import show
from fewfit_service.datasets import store as datasets
from fewfit_service.serialising import from_json
from fewfit_service.settings import Settings
from fewfit_service.storage.schema import Key, dataset_tasks, task_batches, tasks
from fewfit_service.wire.common import Page, Paging, Solver, bad_cursor
from fewfit_service.wire.errors import Fault, ServiceError
from fewfit_service.wire.serving import TaskSummary

T = TypeVar("T")

IDS_AT_A_TIME = 1_000  # a statement takes only so many parameters


@dataclass(frozen=True)
class Head:
    """A task's row in `tasks`. The defaults are those of a task that nobody has written to."""

    task: str
    revision: int = 0
    reset_revision: int = 0
    deleted: bool = False
    solver: Solver = "posterior"
    n_rows: int = 0
    keeps_training: bool = False
    corrected_revision: int = 0

    @property
    def has_batches(self) -> bool:
        return bool(self.n_rows or self.corrected_revision)

    @property
    def is_stored(self) -> bool:
        """Whether the task exists even in a version that has no training rows for it."""
        return self.revision > 0 and not self.deleted

    @property
    def hides_training(self) -> bool:
        return self.reset_revision > 0 and not self.keeps_training

    def emptied(self, *, keep_training: bool = False) -> "Head":
        revision = self.revision + 1
        return Head(self.task, revision, revision, deleted=True, keeps_training=keep_training)

    def grown(self, n_rows: int, solver: Solver | None, *, append: bool) -> "Head":
        base = replace(self, revision=self.revision + 1) if append else self.emptied()
        return replace(
            base, deleted=False, solver=solver or base.solver, n_rows=base.n_rows + n_rows
        )


class Hidden(NamedTuple):
    """Training rows whose `column` lies from `first` to `last` do not count.

    Dates are in days since 1970. With `uploaded_before`, later tables keep their rows.
    """

    column: str
    first: float
    last: float
    uploaded_before: float | None = None


@dataclass(frozen=True)
class Batch:
    """The rows of one call, as they were sent or since corrected.

    A dataset never changes, so its corrections are a task's batch of revision 0. That one `hides`
    training rows, and holds the rows that replace them.
    """

    target: str
    x: list[dict[str, Any]]
    y: list[float | str]
    stored_at: float = 0.0
    revision: int = 0
    hides: Sequence[Hidden] = ()

    @classmethod
    def of(cls, text: str, stored_at: float = 0.0, revision: int = 0) -> "Batch":
        stored = from_json(text)
        hides = [Hidden(*hidden) for hidden in stored.get("hides", ())]
        return cls(stored["target"], stored["x"], stored["y"], stored_at, revision, hides)

    def text(self) -> str:
        stored = {"target": self.target, "x": self.x, "y": self.y}
        return _to_json(stored | ({"hides": self.hides} if self.hides else {})).decode()


# Statements that every append runs. They are built once, since that takes longer than a run.
_NAME, _IDS = sa.bindparam("model", type_=Key), sa.bindparam("ids", type_=Key, expanding=True)
_HEADS = sa.select(*(tasks.c[part.name] for part in fields(Head))).where(tasks.c.name == _NAME)
_SOME_HEADS = _HEADS.where(tasks.c.task.in_(_IDS))
_OF_TASKS = sa.and_(task_batches.c.name == _NAME, task_batches.c.task.in_(_IDS))
_BATCHES = (
    sa.select(*task_batches.c["task", "batch", "stored_at", "revision"])
    .where(_OF_TASKS, task_batches.c.revision > sa.bindparam("after"))
    .order_by(task_batches.c.task, task_batches.c.revision)
)
_DELETE_BATCHES, _ADD_BATCH = task_batches.delete().where(_OF_TASKS), task_batches.insert()


def in_slices(items: Sequence[T], size: int = IDS_AT_A_TIME) -> Iterator[Sequence[T]]:
    return (items[start : start + size] for start in range(0, len(items), size))


def heads(conn: sa.Connection, name: str, ids: Sequence[str]) -> dict[str, Head]:
    found = {task: Head(task) for task in ids}
    for some in in_slices(ids):
        rows = conn.execute(_SOME_HEADS, {"model": name, "ids": some})
        found |= {row.task: Head(*row) for row in rows}
    return found


def all_heads(conn: sa.Connection, name: str) -> list[Head]:
    return [Head(*row) for row in conn.execute(_HEADS.order_by(tasks.c.task), {"model": name})]


def changed_since(conn: sa.Connection, name: str, change: int, limit: int) -> list[Head]:
    """At most `limit` tasks that were written since the model's write counter was `change`."""
    query = _HEADS.where(tasks.c.change > change).limit(limit)
    return [Head(*row) for row in conn.execute(query, {"model": name})]


def latest_written(conn: sa.Connection, name: str, limit: int) -> list[Head]:
    """At most `limit` tasks that have stored rows, the one that was written last first."""
    query = _HEADS.where(tasks.c.n_rows > 0).order_by(tasks.c.change.desc(), tasks.c.task)
    return [Head(*row) for row in conn.execute(query.limit(limit), {"model": name})]


def totals(conn: sa.Connection, name: str) -> tuple[int, int]:
    """How many tasks and rows are stored."""
    query = sa.select(sa.func.count(), sa.func.sum(tasks.c.n_rows)).where(~tasks.c.deleted)
    n_tasks, n_rows = conn.execute(query.where(tasks.c.name == name)).one()
    return n_tasks, int(n_rows or 0)


def batches(conn: sa.Connection, name: str, after: Mapping[str, int]) -> dict[str, list[Batch]]:
    """Each task's batches after the revision given for it, or for 0 all. The oldest is first."""
    by_revision = defaultdict(list)
    for task, revision in after.items():
        by_revision[revision or -1].append(task)
    found: dict[str, list[Batch]] = {task: [] for task in after}
    for revision, ids in by_revision.items():
        for some in in_slices(ids):
            rows = conn.execute(_BATCHES, {"model": name, "ids": some, "after": revision})
            for task, *stored in rows:
                found[task].append(Batch.of(*stored))
    return found


def write(
    conn: sa.Connection,
    name: str,
    change: int,
    revisions: Sequence[tuple[Head, str | None]],
    stored_at: float,
) -> None:
    """Stores some tasks' next revisions, each with its batch as JSON, if it has one.

    The caller holds the model's lock, which gave the number of the `change`.
    """
    for some in in_slices(revisions):
        rows = [{"name": name, "change": change, **vars(head)} for head, _ in some]
        conn.execute(_upsert(conn.dialect.name), rows)
        if reset := [head.task for head, _ in some if 1 < head.revision == head.reset_revision]:
            conn.execute(_DELETE_BATCHES, {"model": name, "ids": reset})
        shared = {"name": name, "stored_at": stored_at}
        added = [
            {**shared, "task": head.task, "revision": head.revision, "batch": batch}
            for head, batch in some
            if batch is not None
        ]
        if added:
            conn.execute(_ADD_BATCH, added)


def rewrite(conn: sa.Connection, name: str, changed: Sequence[tuple[str, Batch]]) -> None:
    """Replaces some tasks' batches, after `write`. One that is left empty is deleted."""
    keyed = [({"name": name, "task": task, "revision": b.revision}, b) for task, b in changed]
    if not keyed:
        return
    same = (task_batches.c[column] == sa.bindparam(column) for column in keyed[0][0])
    conn.execute(task_batches.delete().where(*same), [key for key, _ in keyed])
    if rows := [
        k | {"batch": b.text(), "stored_at": b.stored_at} for k, b in keyed if b.y or b.hides
    ]:
        conn.execute(_ADD_BATCH, rows)


@cache
def _upsert(dialect: str) -> sa.Executable:
    insert = sqlite.insert(tasks) if dialect == "sqlite" else postgresql.insert(tasks)
    others = {c.name: insert.excluded[c.name] for c in tasks.c if not c.primary_key}
    return insert.on_conflict_do_update(index_elements=["name", "task"], set_=others)


def only_in_training(name: str, dataset: str) -> sa.Select[str]:
    """The ids of the dataset's tasks that are served, and have nothing stored."""
    # A row of `tasks` that is deleted and keeps its training rows is as good as none.
    written = sa.exists().where(
        tasks.c.name == name,
        tasks.c.task == dataset_tasks.c.task,
        ~(tasks.c.deleted & tasks.c.keeps_training),
    )
    return sa.select(dataset_tasks.c.task).where(dataset_tasks.c.dataset == dataset, ~written)


def all_ids(conn: sa.Connection, name: str, dataset: str) -> list[str]:
    """Every task of a version: the training table's in its order, and then the others by id."""
    if imported := datasets.imported(conn, dataset):
        written = {head.task: head for head in all_heads(conn, name)}
        ids = [t for t in imported.ids() if not (head := written.pop(t, None)) or _is_served(head)]
        return ids + [task for task, head in written.items() if not head.deleted]
    stored = sa.select(tasks.c.task).where(tasks.c.name == name, ~tasks.c.deleted)
    same = sa.and_(dataset_tasks.c.dataset == dataset, dataset_tasks.c.task == tasks.c.task)
    both = sa.union_all(
        stored.add_columns(dataset_tasks.c.first_row).outerjoin(dataset_tasks, same),
        only_in_training(name, dataset).add_columns(dataset_tasks.c.first_row),
    ).subquery()
    order = (both.c.first_row.nulls_last(), both.c.task)
    return list(conn.scalars(sa.select(both.c.task).order_by(*order)))


def _is_served(head: Head) -> bool:
    """Whether a task of the training table still exists."""
    return head.is_stored or not head.hides_training


def _training_only(
    conn: sa.Connection, name: str, dataset: str, after: str, limit: int
) -> list[Head]:
    """The next tasks that are `only_in_training`: by id, or as an imported dataset stores them."""
    if not (imported := datasets.imported(conn, dataset)):
        others = only_in_training(name, dataset).where(dataset_tasks.c.task > after)
        ids = conn.scalars(others.order_by(dataset_tasks.c.task).limit(limit)).all()
        return list(heads(conn, name, ids).values())
    found, following = list[Head](), imported.ids(after)
    while ids := list(islice(following, limit - len(found))):
        found += [h for h in heads(conn, name, ids).values() if _is_served(h) and not h.is_stored]
    return found


def listing(conn: sa.Connection, name: str, dataset: str, paging: Paging) -> Page[TaskSummary]:
    """The stored tasks by id, then the other tasks of the training table."""
    part, _, last = (paging.after or "stored:").partition(":")
    if part not in ("stored", "training"):
        raise bad_cursor()
    found = []
    if part == "stored":
        query = _HEADS.where(~tasks.c.deleted, tasks.c.task > last).order_by(tasks.c.task)
        rows = conn.execute(query.limit(paging.limit + 1), {"model": name})
        found, last = [Head(*row) for row in rows], ""
    stored = {head.task for head in found}
    found += _training_only(conn, name, dataset, last, paging.limit + 1 - len(found))
    spans = datasets.spans(conn, dataset, [head.task for head in found if not head.hides_training])
    items = [
        TaskSummary(
            id=head.task,
            revision=head.revision,
            solver=head.solver,
            training_rows=len(spans.get(head.task, ())),
            stored_rows=head.n_rows,
        )
        for head in found
    ]
    return paging.page(items, lambda t: f"{'stored' if t.id in stored else 'training'}:{t.id}")


def row_texts(rows: Iterable[Mapping[str, Any]], settings: Settings) -> list[bytes]:
    """Each row as JSON. Its columns that the model does not use are kept, for later versions."""
    return _within_limit(list(map(_to_json, rows)), settings)


def frame_texts(parts: Iterable[pl.DataFrame], settings: Settings) -> list[bytes]:
    """`row_texts` for the rows of some frames."""
    texts = []
    for part in parts:
        dates = [  # polars would take a name such as ^a$ for a pattern
            column.alias("").dt.to_string("%Y-%m-%dT%H:%M:%S%.f").alias(column.name)
            for column in part
            if column.dtype == pl.Datetime
        ]
        part.with_columns(dates).write_ndjson(lines := io.BytesIO())
        texts += lines.getvalue().splitlines()
    return _within_limit(texts, settings)


def _within_limit(texts: list[bytes], settings: Settings) -> list[bytes]:
    if max(map(len, texts), default=0) <= settings.max_row_bytes:
        return texts
    index = next(i for i, text in enumerate(texts) if len(text) > settings.max_row_bytes)
    row = from_json(texts[index])
    column = max(row, key=lambda key: len(_to_json([key, row[key]])))
    detail = (
        f"Row {index + 1} takes {len(texts[index]):,} bytes, and a stored row may take "
        f"{settings.max_row_bytes:,}. Leave out what the model does not use, such as "
        f"{show(column)}, or raise FEWFIT_MAX_ROW_BYTES."
    )
    fault = Fault(row=index + 1, column=column[:100], message="is too large to store")
    raise ServiceError(413, "row_too_large", detail, [fault])


def batch_text(target: str, rows: Sequence[bytes], y: Sequence[float | str]) -> str:
    """A `Batch` as it is stored. `rows` come from `row_texts`."""
    parts = (_to_json(target), b",".join(rows), _to_json(y))
    return (b'{"target":%b,"x":[%b],"y":%b}' % parts).decode()


def _to_json(value: object) -> bytes:
    return pydantic_core.to_json(value, inf_nan_mode="null")
