"""Versions and aliases in the database."""

import re
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import sqlalchemy as sa

from fewfit_service.storage import idempotency
from fewfit_service.storage.db import Query, Row, insert, window
from fewfit_service.storage.schema import aliases, models, task_batches, tasks, versions
from fewfit_service.wire.common import Page, Paging
from fewfit_service.wire.errors import (
    ALIAS,
    NAME,
    ConflictError,
    NotFoundError,
)
from fewfit_service.wire.jobs import Promotion
from fewfit_service.wire.models import ModelVersion

REF = re.compile(rf"({NAME})(?:@(?:([0-9]{{1,9}})|({ALIAS})))?")

IDENTITY = sa.select(*versions.c["name", "version", "job"])
DESCRIPTION = sa.select(*versions.c["name", "version", "dataset", "job", "created_at", "info"])

# Every append runs these two, and building a statement takes longer than running it.
_COUNT_TASK_CHANGE = (
    models.update()
    .where(models.c.name == sa.bindparam("model"))
    .values(changes=models.c.changes + 1, task_changes=models.c.task_changes + 1)
    .returning(models.c.task_changes)
)
_VERSION = IDENTITY.filter_by(name=sa.bindparam("model"), version=sa.bindparam("number"))


@dataclass(frozen=True)
class NewVersion:
    """A fit's result, as it is stored."""

    name: str
    info: dict[str, Any]
    encoder: dict[str, Any]
    arrays: bytes
    explanation: str | None = None
    promotion: Promotion | None = None  # for the job's result, if it asked for one


def lock(conn: sa.Connection, name: str) -> None:
    """Call it before any write under a name. It waits for other writers, and outdates caches."""
    conn.execute(models.update().filter_by(name=name).values(changes=models.c.changes + 1))


def lock_tasks(conn: sa.Connection, name: str, version: int) -> int:
    """`lock`, for a write to tasks through this version. Returns the change's number."""
    change: int | None = conn.scalar(_COUNT_TASK_CHANGE, {"model": name})
    check_exists(conn, name, version)  # it may have been deleted a moment ago
    assert change is not None
    return change


def check_exists(conn: sa.Connection, name: str, version: int) -> None:
    if conn.execute(_VERSION, {"model": name, "number": version}).first() is None:
        raise not_found(f"{name}@{version}")


class Changes(NamedTuple):
    """A model's write counters, which caches poll."""

    to_tasks: int
    others: int


def changes(conn: sa.Connection) -> dict[str, Changes]:
    rows = conn.execute(sa.select(*models.c["name", "task_changes", "changes"]))
    return {name: Changes(to_tasks, total - to_tasks) for name, to_tasks, total in rows}


def name_in(ref: str) -> str:
    return ref.partition("@")[0]


def find(conn: sa.Connection, ref: str, query: Query = IDENTITY) -> Row:
    """The row of `name` (its newest version), `name@3` or `name@alias`."""
    row = None
    if match := REF.fullmatch(ref):
        name, number, alias = match.groups()
        query = query.where(versions.c.name == name).order_by(versions.c.version.desc())
        if number:
            query = query.where(versions.c.version == int(number))
        elif alias:
            query = query.join(aliases).where(aliases.c.alias == alias)
        row = conn.execute(query.limit(1)).first()
    if row is None:
        raise not_found(ref)
    return row


def not_found(ref: str) -> NotFoundError:
    where = f"/v1/models/{name_in(ref)}/versions" if "@" in ref else "/v1/models"
    return NotFoundError("model_not_found", f"There is no model {ref!r}. See GET {where}.")


def get(conn: sa.Connection, ref: str) -> ModelVersion:
    return _describe(conn, [find(conn, ref, DESCRIPTION)])[0]


def explanation(conn: sa.Connection, ref: str) -> str | None:
    stored: str | None = find(conn, ref, sa.select(versions.c.explanation)).explanation
    return stored


def numbers(conn: sa.Connection, name: str) -> Sequence[int]:
    number = versions.c.version
    return conn.scalars(sa.select(number).filter_by(name=name).order_by(number)).all()


def aliased(conn: sa.Connection, name: str) -> dict[str, int]:
    """The version of each alias."""
    query = sa.select(aliases.c.alias, aliases.c.version).filter_by(name=name)
    return dict(conn.execute(query).all())


def previously_aliased(conn: sa.Connection, name: str) -> dict[str, int]:
    """The version that each alias had before its last move, if that version still exists."""
    query = sa.select(aliases.c.alias, aliases.c.previous).filter_by(name=name)
    kept = sa.select(versions.c.version).filter_by(name=name)
    return dict(conn.execute(query.where(aliases.c.previous.in_(kept))).all())


def newest_of_each(conn: sa.Connection, paging: Paging) -> Page[ModelVersion]:
    other = versions.alias()
    newest = sa.select(sa.func.max(other.c.version)).where(other.c.name == versions.c.name)
    query = DESCRIPTION.where(versions.c.version == newest.scalar_subquery())
    rows = conn.execute(window(query, versions.c.name, paging)).all()
    return paging.page(_describe(conn, rows), lambda model: model.name)


def history(conn: sa.Connection, name: str, paging: Paging) -> Page[ModelVersion]:
    query = DESCRIPTION.where(versions.c.name == find(conn, name).name)
    rows = conn.execute(window(query, versions.c.version, paging, descending=True)).all()
    return paging.page(_describe(conn, rows), lambda model: model.version)


def _describe(conn: sa.Connection, rows: Sequence[Row]) -> list[ModelVersion]:
    named: dict[tuple[str, int], list[str]] = {}
    query = sa.select(*aliases.c["name", "alias", "version"])
    query = query.where(aliases.c.name.in_({row.name for row in rows}))
    for name, alias, version in conn.execute(query.order_by(aliases.c.alias)):
        named.setdefault((name, version), []).append(alias)
    return [
        ModelVersion(**row._asdict(), **row.info, aliases=named.get((row.name, row.version), []))
        for row in rows
    ]


def add(conn: sa.Connection, dataset: str, job: str, new: NewVersion) -> int:
    """Stores the name's next version, and returns its number."""
    count = (
        insert(conn, models)
        .values(name=new.name, last_version=1, changes=1)
        .on_conflict_do_update(
            index_elements=["name"],
            set_={"last_version": models.c.last_version + 1, "changes": models.c.changes + 1},
        )
    )
    number: int = conn.execute(count.returning(models.c.last_version)).scalar_one()
    row = {"version": number, "dataset": dataset, "job": job, **vars(new)}
    del row["promotion"]
    conn.execute(versions.insert().values(**row, created_at=time.time()))
    return number


def delete(conn: sa.Connection, ref: str) -> None:
    """`name` deletes every version, alias and stored task; `name@3` deletes that version."""
    name = name_in(ref)
    lock(conn, name)
    if ref == name:
        tables = (task_batches, tasks, aliases, versions)
        if not sum(conn.execute(table.delete().filter_by(name=name)).rowcount for table in tables):
            raise not_found(ref)
        idempotency.forget(conn, idempotency.Subject("model", name))
        return
    doomed = get(conn, ref)
    if doomed.aliases:
        detail = f"The alias {doomed.aliases[0]!r} points at this version. Move or delete it first."
        raise ConflictError("version_in_use", detail)
    conn.execute(versions.delete().filter_by(name=name, version=doomed.version))


def set_alias(conn: sa.Connection, name: str, alias: str, version: int) -> None:
    lock(conn, name)
    find(conn, f"{name}@{version}")
    statement = insert(conn, aliases).values(name=name, alias=alias, version=version)
    conn.execute(
        statement.on_conflict_do_update(
            index_elements=["name", "alias"],
            set_={"version": version, "previous": aliases.c.version},
            where=aliases.c.version != version,
        )
    )


def delete_alias(conn: sa.Connection, name: str, alias: str) -> None:
    lock(conn, name)
    if not conn.execute(aliases.delete().filter_by(name=name, alias=alias)).rowcount:
        raise not_found(f"{name}@{alias}")
