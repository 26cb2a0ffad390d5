"""Idempotency keys. A key commits with the write it guards, so it holds across replicas."""

import hashlib
import time
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cache

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

from fewfit_service.storage.db import Row
from fewfit_service.storage.schema import idempotency_keys as keys
from fewfit_service.wire.errors import InvalidError

KEPT_SECONDS = 24 * 3600

_FIND = sa.select(keys).where(keys.c.key.in_(sa.bindparam("keys", expanding=True)))


@dataclass(frozen=True)
class Ticket:
    """A caller's key, and a digest of the request that it came with."""

    scope: str  # the caller and the route: two scopes may use the same key
    key: str
    fingerprint: str

    @property
    def scoped_key(self) -> str:
        return hashlib.sha256(f"{self.scope}\n{self.key}".encode()).hexdigest()


@dataclass(frozen=True)
class Subject:
    """What a stored answer describes. The answer is deleted with it."""

    kind: str  # dataset, job or model
    id: str
    task: str | None = None  # one task of a model

    @property
    def name(self) -> str:
        return f"{self.kind}/{self.id}"


def recall(conn: sa.Connection, ticket: Ticket | None) -> str | None:
    """The answer that this request got before, if it was made before."""
    if ticket is None:
        return None
    for row in _find(conn, [ticket]):
        if row.fingerprint == ticket.fingerprint:
            return str(row.answer)
        if row.key != ticket.key:
            detail = "This Idempotency-Key was used for a different request. Send a new key."
            raise InvalidError("idempotency_key_reused", detail)
    return None


def any_used(conn: sa.Connection, tickets: Collection[Ticket]) -> bool:
    """Whether any of these keys has come before, with whatever request."""
    return bool(tickets and _find(conn, tickets))


def _find(conn: sa.Connection, tickets: Collection[Ticket]) -> Sequence[Row]:
    # Release 0.1.0 stored the bare key, and a retry may arrive after the upgrade.
    both = [key for ticket in tickets for key in (ticket.scoped_key, ticket.key)]
    return conn.execute(_FIND, {"keys": both}).all()


def claim(conn: sa.Connection, receipts: Sequence[tuple[Ticket, Subject, str]]) -> bool:
    """Stores each ticket with its answer. Returns whether all of the keys were free.

    A twin request waits here until the first has committed or rolled back.
    """
    rows = [
        {
            "key": ticket.scoped_key,
            "fingerprint": ticket.fingerprint,
            "answer": answer,
            "subject": subject.name,
            "task": subject.task,
            "created_at": time.time(),
        }
        # Two transactions that took the same keys in different orders would deadlock.
        for ticket, subject, answer in sorted(receipts, key=lambda own: own[0].scoped_key)
    ]
    return not rows or len(conn.execute(_add(conn.dialect.name), rows).all()) == len(rows)


@cache
def _add(dialect: str) -> sa.Executable:
    insert = sqlite.insert(keys) if dialect == "sqlite" else postgresql.insert(keys)
    return insert.on_conflict_do_nothing().returning(keys.c.key)


def once(
    conn: sa.Connection, ticket: Ticket | None, subject: Subject, write: Callable[[], str]
) -> str:
    """Calls `write` and returns its JSON answer, or returns the answer of an earlier call."""
    if ticket is None:
        return write()
    while (earlier := recall(conn, ticket)) is None:
        if claim(conn, [(ticket, subject, "")]):
            answer = write()
            conn.execute(keys.update().filter_by(key=ticket.scoped_key).values(answer=answer))
            return answer
    return earlier


def forget(conn: sa.Connection, subject: Subject) -> None:
    """Deletes the answers that describe it. For a model, those about its tasks go too."""
    statement = keys.delete().filter_by(subject=subject.name)
    conn.execute(statement if subject.task is None else statement.filter_by(task=subject.task))


def sweep(conn: sa.Connection) -> None:
    conn.execute(keys.delete().where(keys.c.created_at < time.time() - KEPT_SECONDS))
