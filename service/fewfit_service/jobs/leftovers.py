"""The folders that runs of import and score jobs write to, and their removal unless a run succeeds.

A run's folder is noted when the run is claimed, and forgotten with its success. So however a run
ends otherwise, even with its machine, any worker can clean up after it.
"""

import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

import sqlalchemy as sa

from fewfit_service.jobs import access
from fewfit_service.objects import Place, Workspace, parse_url
from fewfit_service.objects.delivery import Delivery
from fewfit_service.platform.logs import log
from fewfit_service.platform.settings import Settings
from fewfit_service.storage.db import Database
from fewfit_service.storage.schema import jobs, leftovers
from fewfit_service.wire.errors import ServiceError
from fewfit_service.wire.jobs import UNFINISHED, ImportRequest, ScoreRequest

# A folder is cleaned at once, and again after this long, by when its run's process is surely gone.
AGAIN_SECONDS = 60
# One that cannot be reached is tried so often, which takes a day. Its bucket may never have been.
MAX_FAILURES = 24 * 60


@dataclass(frozen=True)
class Output:
    """Where a run writes: the store for an import, or the destination of a score job."""

    job: str
    run: int
    kind: str
    folder: Place

    @classmethod
    def of(
        cls, job: str, run: int, request: ImportRequest | ScoreRequest, settings: Settings
    ) -> Self:
        """Refuses a request that names a URL which it may not use."""
        return cls(job, run, request.kind, access.output_folder(request, settings))

    @property
    def workspace(self) -> Workspace:
        """An import's."""
        return Workspace(self.folder / f"{self.job}-{self.run}")

    @property
    def delivery(self) -> Delivery:
        """A score job's."""
        return Delivery(self.folder, f"{self.job}-{self.run}")

    def remove(self) -> None:
        if self.kind == "import":
            self.workspace.remove()
        else:
            self.delivery.withdraw()


def note(conn: sa.Connection, output: Output) -> None:
    row = {"job": output.job, "run": output.run, "kind": output.kind, "url": output.folder.url}
    conn.execute(leftovers.insert().values(**row, sweeps=0, failures=0, due_at=0.0))


def forget(conn: sa.Connection, job: str, run: int) -> None:
    conn.execute(leftovers.delete().filter_by(job=job, run=run))


def sweep(db: Database) -> None:
    """Removes what ended runs have left. A folder that cannot be reached is tried again later."""
    is_live = sa.exists().where(
        jobs.c.id == leftovers.c.job, jobs.c.run == leftovers.c.run, jobs.c.status.in_(UNFINISHED)
    )
    with db.reading() as conn:
        due = sa.select(leftovers).where(leftovers.c.due_at <= time.time(), ~is_live)
        rows = conn.execute(due).all()
    for row in rows:
        sweeps, failures = row.sweeps, row.failures
        try:
            with suppress(FileNotFoundError):  # another worker is at it too
                Output(row.job, row.run, row.kind, parse_url(row.url)).remove()
                sweeps += 1
        except ServiceError as error:
            failures += 1
            event = "clean-up given up" if failures >= MAX_FAILURES else "clean-up put off"
            log.warning(event, job=row.job, reason=error.detail)
        with db.writing() as conn:
            if sweeps > 1 or failures >= MAX_FAILURES:
                forget(conn, row.job, row.run)
            else:
                own = leftovers.update().filter_by(job=row.job, run=row.run)
                due_at = time.time() + AGAIN_SECONDS
                conn.execute(own.values(sweeps=sweeps, failures=failures, due_at=due_at))
