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
# One that cannot be reached is tried until this long after its job. Its bucket may never have been.
GIVE_UP_SECONDS = 24 * 3600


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
    conn.execute(leftovers.insert().values(**row, sweeps=0, due_at=0.0))


def forget(conn: sa.Connection, job: str, run: int) -> None:
    conn.execute(leftovers.delete().filter_by(job=job, run=run))


def sweep(db: Database) -> None:
    """Removes what ended runs have left. A folder that cannot be reached is tried again later."""
    is_live = sa.exists().where(
        jobs.c.id == leftovers.c.job, jobs.c.run == leftovers.c.run, jobs.c.status.in_(UNFINISHED)
    )
    ended_at = sa.func.coalesce(jobs.c.ended_at, now := time.time())
    is_recent = sa.exists().where(jobs.c.id == leftovers.c.job, ended_at > now - GIVE_UP_SECONDS)
    with db.reading() as conn:
        due = sa.select(leftovers, is_recent.label("is_recent"))
        rows = conn.execute(due.where(leftovers.c.due_at <= now, ~is_live)).all()
    for row in rows:
        sweeps, gives_up = row.sweeps, False
        try:
            with suppress(FileNotFoundError):  # another worker is at it too
                Output(row.job, row.run, row.kind, parse_url(row.url)).remove()
                sweeps += 1
        except ServiceError as error:
            gives_up = not row.is_recent
            event = "clean-up given up" if gives_up else "clean-up put off"
            log.warning(event, job=row.job, reason=error.detail)
        with db.writing() as conn:
            if sweeps > 1 or gives_up:
                forget(conn, row.job, row.run)
            else:
                own = leftovers.update().filter_by(job=row.job, run=row.run)
                conn.execute(own.values(sweeps=sweeps, due_at=time.time() + AGAIN_SECONDS))
