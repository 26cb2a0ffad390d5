"""Which workers there are. They report to the database, so every replica knows."""

import socket
import time
from dataclasses import dataclass

import sqlalchemy as sa

from fewfit_service.storage.db import insert
from fewfit_service.storage.schema import datasets, jobs, workers
from fewfit_service.wire.jobs import UNFINISHED

REPORT_SECONDS = 10
GONE_SECONDS = 35  # allows for a missed report, and for clocks that differ a little
FAILURE_SECONDS = 300


@dataclass(frozen=True)
class Workers:
    ready: int
    failures: list[str]  # the latest of each machine whose worker cannot start


def report_ready(conn: sa.Connection, worker: str) -> None:
    old = workers.c.seen_at < time.time() - FAILURE_SECONDS
    conn.execute(workers.delete().where(old | (workers.c.id == socket.gethostname())))
    _report(conn, worker, None)


def report_failure(conn: sa.Connection, reason: str) -> None:
    """It stands until a worker is ready on this machine."""
    _report(conn, socket.gethostname(), reason)


def _report(conn: sa.Connection, name: str, failure: str | None) -> None:
    values = {"seen_at": time.time(), "failure": failure}
    row = insert(conn, workers).values(id=name, **values)
    conn.execute(row.on_conflict_do_update(index_elements=["id"], set_=values))


def report_gone(conn: sa.Connection, worker: str) -> None:
    conn.execute(workers.delete().filter_by(id=worker))


def census(conn: sa.Connection) -> Workers:
    now = time.time()
    rows = conn.execute(sa.select(workers).where(workers.c.seen_at > now - FAILURE_SECONDS)).all()
    return Workers(
        ready=sum(row.failure is None and row.seen_at > now - GONE_SECONDS for row in rows),
        failures=[row.failure for row in rows if row.failure is not None],
    )


def expect_work(conn: sa.Connection, seconds: float) -> bool:
    """Whether a job is unfinished, or a dataset has come within that many seconds."""
    unfinished = sa.exists().where(jobs.c.status.in_(UNFINISHED))
    arrived = sa.exists().where(datasets.c.touched_at > time.time() - seconds)
    return bool(conn.scalar(sa.select(unfinished | arrived)))
