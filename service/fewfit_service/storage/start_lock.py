"""Makes processes that start together on one database take turns."""

import fcntl
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import sqlalchemy as sa

from fewfit_service.storage.db import Database

ADVISORY_LOCK = int.from_bytes(b"fewfit")


@contextmanager
def alone(db: Database) -> Iterator[None]:
    """Held by one process at a time, of all that start on this database."""
    if db.is_sqlite:
        with Path(f"{db.url.database}-lock").open("a") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            yield
        return
    engine = sa.create_engine(db.url, poolclass=sa.NullPool, isolation_level="AUTOCOMMIT")
    with engine.connect() as conn:
        # Polled: a statement that waited would deadlock with DBOS's CREATE INDEX CONCURRENTLY.
        while not conn.scalar(sa.select(sa.func.pg_try_advisory_lock(ADVISORY_LOCK))):
            time.sleep(0.1)
        yield
