"""Adapting to tasks: from one request's rows, stored or not, or from a file of many tasks."""

import asyncio
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import fewfit
from fewfit import Notice
from fewfit.arrays import Floats, Ints
from fewfit.features import NamedRows, RowError
from fewfit.features.columns import as_value, read_values
from fewfit.features.spelling import count, fold, plain_number, show, show_all
from fewfit.model.outliers import outlier_notices
from fewfit_service.models.served import MAX_REQUEST_CELLS, Served
from fewfit_service.reading import Queries, read_queries
from fewfit_service.reading.source import ROW, simplified
from fewfit_service.serialising import in_pieces, to_json
from fewfit_service.serving import answers
from fewfit_service.serving.catalog import Catalog
from fewfit_service.serving.column_warnings import find_task_column, key_warnings
from fewfit_service.serving.committing import SMALL_ROWS, commit, model_writes, task_writes
from fewfit_service.serving.predicting import no_task
from fewfit_service.settings import Settings
from fewfit_service.storage import idempotency
from fewfit_service.storage.db import Database
from fewfit_service.tasks import correcting, merging, store, writing
from fewfit_service.tasks.writing import NewRows, Update, Write
from fewfit_service.threads import offload
from fewfit_service.wire.errors import MAX_FAULTS, Fault, InvalidError, NotFoundError, ServiceError
from fewfit_service.wire.serving import AdaptRequest, AdaptTableOptions, TableAdaptation

# Limits on a file. It is stored in one transaction, during which SQLite takes no other write.
MAX_TASKS, MAX_ROWS = 100_000, 1_000_000


@dataclass(slots=True)
class Encoded:
    """A request whose rows have passed every check."""

    served: Served
    x: Floats
    y: Floats
    query: Floats | None
    request: AdaptRequest
    warnings: list[Notice]

    @classmethod
    def of(cls, served: Served, request: AdaptRequest) -> "Encoded":
        if len(request.x) != len(request.y):
            detail = f"`x` has {len(request.x)} rows, but `y` has {len(request.y)} values."
            raise ServiceError(422, "length_mismatch", detail)
        x, warnings = _encode(served, request.x, request)
        y = served.pipeline.target.encode(request.y)
        served.pipeline.encoder.check_targets(x, y, served.pipeline.target.name)
        if request.query is None:
            if answers.wants_more(request):
                detail = "`quantiles`, `total` and `explain` need a `query`: the rows to predict."
                raise ServiceError(422, "invalid_request", detail)
            return cls(served, x, y, None, request, warnings)
        try:
            query, more = _encode(served, request.query, request)
        except RowError as error:
            raise RowError(f"In `query`: {error}", error.code, error.cells) from None
        except ServiceError as error:
            raise ServiceError(error.status, error.code, f"In `query`: {error}") from None
        warnings += map(_in_query, more)
        return cls(served, x, y, query, request, warnings)

    def answer(self, task: fewfit.AdaptedTask, /, *warnings: Notice, **more: Any) -> bytes:
        served = self.served
        if self.query is not None and answers.wants_more(self.request):
            answering = answers.begin(served, self.query, self.request)
            whole = answering.add([task], [np.arange(len(self.query))]).finish()
            more |= answers.as_fields(whole)
            warnings += tuple(map(_in_query, whole.warnings))
        elif self.query is not None:
            found = served.forecast(task, self.query, self.request.level)
            more |= {name: in_pieces(values) for name, values in found.values.items()}
            warnings += tuple(map(_in_query, found.warnings))
        more["warnings"] = [*served.pipeline.notices(task, self.y), *self.warnings, *warnings]
        return to_json(served.describe(task) | more)


def _in_query(notice: Notice) -> Notice:
    return Notice(notice.code, f"In `query`: {notice.message}")


def _encode(served: Served, rows: list[Any], request: AdaptRequest) -> tuple[Floats, list[Notice]]:
    x = served.encode(rows, request.unknown_level)
    return x, served.pipeline.outside(x) + key_warnings(served, rows, request.task)


async def adapt(served: Served, request: AdaptRequest) -> bytes:
    """The answer as JSON. Stores nothing."""
    if request.append or request.overwrite:
        detail = (
            f"`{'append' if request.append else 'overwrite'}` needs a `task` to add the rows to."
        )
        raise ServiceError(422, "invalid_request", detail)
    n_rows = len(request.x)
    seconds = served.seconds_to_adapt(n_rows)
    if request.query:
        seconds += served.seconds_to_predict(len(request.query), n_rows if request.level else 0)
        seconds += answers.SECONDS * answers.wants_more(request)
    return await offload(seconds, _adapt, served, request)


def _adapt(served: Served, request: AdaptRequest) -> bytes:
    sent = Encoded.of(served, request)
    return sent.answer(served.pipeline.model.adapt(sent.x, sent.y, request.solver or "posterior"))


async def adapt_and_store(
    db: Database,
    catalog: Catalog,
    settings: Settings,
    task: str,
    request: AdaptRequest,
    ticket: idempotency.Ticket | None,
    served: Served,
) -> str:
    """The answer as JSON."""
    seconds = served.seconds_to_predict(2 * len(request.x) + len(request.query or ()))
    try:
        sent, rows = await offload(seconds, _to_store, served, request, settings)
    except (ServiceError, fewfit.InputError):
        # A retry gets its first answer, even if a newer version would refuse its rows.
        if ticket and (earlier := await db.read(idempotency.recall, ticket)) is not None:
            return earlier
        raise

    def describe(updates: Mapping[str, Update]) -> str:
        head, state = updates[task].head, updates[task].state
        adapted = state.adapted if state else None
        assert adapted is not None  # since the task is written alone
        warnings = write_warnings(served, updates, append=write.append)
        return sent.answer(adapted, *warnings, task=head.task, revision=head.revision).decode()

    write = _write(served, {task: rows}, request, settings)
    is_small = len(request.x) + len(request.query or ()) <= SMALL_ROWS
    return await commit(db, catalog, write, ticket, describe, is_small=is_small)


def _write(
    served: Served,
    rows: Mapping[str, NewRows],
    asked: AdaptRequest | AdaptTableOptions,
    settings: Settings,
) -> Write:
    if asked.overwrite:
        time = correcting.time_feature(served)
        for task, own in rows.items() if time.optional else ():
            if own.times is not None and np.isnan(own.times).any():
                detail = (
                    f"A row of task {show(task)} has no {show(time.name)}, which `overwrite` needs "
                    "to find the row to replace."
                )
                raise InvalidError("missing_value", detail)
    append = asked.append or asked.overwrite
    return Write(served, rows, append, asked.solver, settings, asked.overwrite)


def _to_store(served: Served, request: AdaptRequest, settings: Settings) -> tuple[Encoded, NewRows]:
    sent, target = Encoded.of(served, request), served.pipeline.target
    named = served.pipeline.encoder.name_rows(request.x)
    batch = store.batch_text(target.name, store.row_texts(named, settings), target.plain(request.y))
    return sent, NewRows(fewfit.Rows(sent.x, sent.y), batch, _given_times(served, named, sent.x))


def _given_times(served: Served, rows: NamedRows, x: Floats) -> Floats | None:
    """(n,) the encoded times, with NaN for a row that gave none. None if the model has no time."""
    encoder = served.pipeline.encoder
    if served.time_column is None or not len(x):
        return None
    times = x[:, served.time_column]
    time = next(feature for feature in encoder.features if feature.name == encoder.time)
    return np.where(np.isnan(read_values(rows, time)), np.nan, times) if time.optional else times


@dataclass(frozen=True)
class _FileTasks:
    """`places` holds the indices of each task's rows in the file, and `y` all the targets."""

    rows: dict[str, NewRows]
    places: dict[str, Ints]
    y: Floats
    warnings: list[Notice]


async def adapt_file(
    db: Database,
    catalog: Catalog,
    settings: Settings,
    path: Path,
    options: AdaptTableOptions,
    ticket: idempotency.Ticket | None,
    served: Served,
) -> str:
    """Stores a file's tasks, all or none, and gives the `TableAdaptation` as JSON.

    The file's folder is scratch space.
    """
    if ticket and (earlier := await db.read(idempotency.recall, ticket)) is not None:
        return earlier
    queries = await asyncio.to_thread(
        read_queries,
        *(path, options, options.task, served.pipeline.row_encoder, options.unknown_level),
        *(settings, path.parent),
        trained_task=served.task_column,
        target=served.pipeline.target,
    )
    if queries.tasks is None:
        if column := await db.read(find_task_column, served, queries.source):
            raise column.refusal()
        detail = f"The file has no column {show(served.task_column)}. Name its own with `task`."
        raise InvalidError("missing_column", detail)
    table = await asyncio.to_thread(_split_by_task, served, queries, queries.tasks, settings)

    def describe(updates: Mapping[str, Update]) -> str:
        replaced = write_warnings(served, updates, append=write.append)
        return TableAdaptation(
            model=served.name,
            version=served.version,
            n_tasks=len(updates),
            n_rows=len(queries),
            warnings=[*table.warnings, *_outliers(served, table, updates), *replaced],
        ).model_dump_json()

    write = _write(served, table.rows, options, settings)
    return await commit(db, catalog, write, ticket, describe)


def _split_by_task(
    served: Served, queries: Queries, ids: pl.Series, settings: Settings
) -> _FileTasks:
    _check_file(served, queries, ids)
    pipeline, target = served.pipeline, served.pipeline.target
    targets = queries.frame[target.name]
    x, y = queries.encode(np.arange(len(queries))), target.encode(targets)
    texts = store.frame_texts(_named_rows(queries, target.name), settings)
    plain = target.plain(targets)

    groups = ids.to_frame("id").with_row_index("row").group_by("id", maintain_order=True).agg("row")
    rows, places, times = {}, {}, _given_times(served, queries.frame, x)
    for task, indices in groups.iter_rows():
        places[task] = where = np.array(indices, dtype=np.int64)
        own = [texts[index] for index in indices], [plain[index] for index in indices]
        batch, when = store.batch_text(target.name, *own), None if times is None else times[where]
        rows[task] = NewRows(fewfit.Rows(x[where], y[where]), batch, when)
    return _FileTasks(rows, places, target.decode(y), queries.warnings + pipeline.outside(x))


def _check_file(served: Served, queries: Queries, ids: pl.Series) -> None:
    most_rows = min(MAX_ROWS, MAX_REQUEST_CELLS // max(1, served.width))
    if len(queries) > most_rows or ids.n_unique() > MAX_TASKS:
        detail = (
            f"The file has {len(queries):,} rows of {ids.n_unique():,} tasks. This model takes "
            f"{most_rows:,} rows of {MAX_TASKS:,} tasks at a time, so send it in parts."
        )
        raise ServiceError(413, "too_large", detail)
    if len(bad := queries.errors.is_not_null().arg_true()):
        numbers = pl.concat(batch[ROW] for batch in queries.source.batches())
        faults = [Fault(row=numbers[i], message=queries.errors[i]) for i in bad[:MAX_FAULTS]]
        detail = (
            f"Nothing was stored, because of {count(len(bad), 'bad row')}. "
            f"Row {faults[0].row}, {faults[0].message}."
        )
        raise InvalidError("invalid_value", detail, faults)


def _named_rows(queries: Queries, target: str) -> Iterator[pl.DataFrame]:
    """The features as they were read, and the other columns as they were written."""
    source, start = queries.source, 0
    known = {fold(name) for name in queries.frame.columns}
    others = {
        str(place): name
        for place, name in enumerate(source.names)
        if fold(name) not in known and str(place) not in source.nested
    }
    features = [column for column in queries.frame if column.name != target]
    for batch in map(simplified, source.batches()):
        columns = {c.name: c.slice(start, batch.height) for c in features}
        yield pl.DataFrame(columns | {name: batch[place] for place, name in others.items()})
        start += batch.height
    yield pl.DataFrame([c.slice(start) for c in features])  # the rows of `absent=zero`


def _outliers(served: Served, table: _FileTasks, updates: Mapping[str, Update]) -> list[Notice]:
    owners = {
        int(table.places[task][index]): task
        for task, update in updates.items()
        for index in update.outliers
    }
    if not owners:
        return []
    (notice,) = outlier_notices(sorted(owners), table.y, show(served.pipeline.target.name))
    tasks = show_all(list(dict.fromkeys(owners[row] for row in sorted(owners))), 5)
    return [Notice(notice.code, f"In {tasks}: {notice.message}")]


async def delete(
    db: Database, catalog: Catalog, task: str, keep_training: bool, served: Served
) -> None:
    # Found first, so that the model's lock is not held while an imported dataset's files are read.
    found = await db.read(merging.find, served.name, served.dataset, [task])
    async with model_writes.turn(served.name):
        head = await db.write(writing.delete, served, found[task], keep_training)
    if head is None:
        raise no_task(served, task)
    catalog.note(served.name, [head])


async def delete_rows(db: Database, catalog: Catalog, task: str, time: str, served: Served) -> None:
    feature = correcting.time_feature(served).model_copy(update={"optional": False})
    number = None if feature.date else plain_number(time)
    try:
        moment = as_value(time if number is None else number, 0, feature)
    except RowError as error:
        raise InvalidError(error.code, f"`time`: {error.cells[0].message}.") from None
    found = (await db.read(merging.find, served.name, served.dataset, [task]))[task]
    if not found.is_taken:
        raise no_task(served, task)
    async with task_writes.turn((served.name, task)), model_writes.turn(served.name):
        head = await db.write(writing.delete_rows, served, found, moment)
    if head is None:
        raise NotFoundError("row_not_found", f"Task {show(task)} has no row at {show(time)}.")
    catalog.note(served.name, [head])


def write_warnings(served: Served, updates: Mapping[str, Update], *, append: bool) -> list[Notice]:
    """How a write's rows relate to those that were there."""
    if append:
        return _repeated_times(served, updates)
    return _replaced_rows(updates) + _similar_tasks(updates)


def _repeated_times(served: Served, updates: Mapping[str, Update]) -> list[Notice]:
    repeats = {task: update.repeats for task, update in updates.items() if len(update.repeats)}
    if not repeats:
        return []
    task, times = next(iter(repeats.items()))
    timeline = served.pipeline.encoder.timeline
    example = f" at {timeline.write(times[:1])[0]}" if timeline else ""
    message = (
        f"This added {count(sum(map(len, repeats.values())), 'row')} at a time that its task "
        f"already had, as for {show(task)}{example}. The old row and the new one both count. To "
        "replace the old row instead, set `overwrite`."
    )
    return [Notice("repeated_times", message)]


def _replaced_rows(updates: Mapping[str, Update]) -> list[Notice]:
    places = [u.before for u in updates.values() if u.before.training or u.before.head.n_rows]
    if not places:
        return []
    n_training = sum(len(place.training) for place in places)
    n_stored = sum(place.head.n_rows for place in places)
    ids = [place.head.task for place in places]
    whose = f"task {show(ids[0])}" if len(ids) == 1 else f"the tasks {show_all(ids, 3)}"
    message = (
        f"This replaced {count(n_training + n_stored, 'row')} of {whose}. "
        "Set `append` to add to a task's rows instead."
    )
    if n_training:
        message += (
            f" The {n_training:,} from the training table are only hidden: deleting a task with "
            "`keep_training=true` shows them again."
        )
    return [Notice("replaced_rows", message)]


def _similar_tasks(updates: Mapping[str, Update]) -> list[Notice]:
    twins = [(task, update.twin) for task, update in updates.items() if update.twin]
    if not twins:
        return []
    message = (
        f"{show(twins[0][0])} is now a task of its own, beside {show(twins[0][1])}"
        f"{f', and so for {len(twins) - 1:,} more' if twins[1:] else ''}. If they are the same, "
        "send the id as the model has it, and delete the new task."
    )
    return [Notice("similar_tasks", message)]
