"""The folders that import and score jobs read and write, and cleaning up after failed runs.

URLs are checked against the allowed roots at submission, and again at each run. A run's output
folder is recorded when the run is claimed, and the record is deleted when it succeeds. So if a run
ends in any other way, even with its machine, any worker can clean up after it.
"""

import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import sqlalchemy as sa

from fewfit_service.logs import log
from fewfit_service.objects import Place, Workspace, allowed, parse_url
from fewfit_service.objects.places import LocalPlace
from fewfit_service.objects.workspace import Delivery
from fewfit_service.settings import Settings
from fewfit_service.storage import backends
from fewfit_service.storage.db import Database
from fewfit_service.storage.schema import jobs, leftovers
from fewfit_service.wire.errors import InvalidError, ServiceError, StartupError
from fewfit_service.wire.jobs import UNFINISHED, ImportRequest, ScoreRequest

# A folder is cleaned at once, and again a minute later, when its run's process is surely gone.
AGAIN_SECONDS = 60
# An unreachable folder is tried every minute for a day, then given up: it may never have existed.
MAX_FAILURES = 24 * 60


def inputs(request: ImportRequest | ScoreRequest) -> dict[str, str]:
    """The URLs that a job reads, by their fields."""
    context = request.context if isinstance(request, ScoreRequest) else None
    urls = {"source": request.source, "context": context}
    return {field: url for field, url in urls.items() if url is not None}


def output_folder(request: ImportRequest | ScoreRequest, settings: Settings) -> Place:
    """The store for an import, or a score job's destination. Refuses any URL it may not use."""
    read = [allowed(url, field, settings.data_roots) for field, url in inputs(request).items()]
    store = _store(settings)
    if isinstance(request, ScoreRequest):
        folder = allowed(request.destination, "destination", settings.data_roots)
        if store and folder.lies_in(store):
            raise InvalidError("invalid_url", "`destination` lies in fewfit's own store.")
    elif (folder := store) is None:  # type: ignore[assignment]
        detail = "Set FEWFIT_STORE_URL to a folder that the API and all workers can reach."
        raise InvalidError("no_store", f"There is nowhere to keep an imported dataset. {detail}")
    if any(folder.lies_in(place) for place in read):
        name = "`destination`" if isinstance(request, ScoreRequest) else "FEWFIT_STORE_URL"
        raise InvalidError("invalid_url", f"{name} lies in a folder that the job reads.")
    return folder


def check_settings(settings: Settings) -> None:
    try:
        for root in settings.data_roots:
            parse_url(root, "Each of FEWFIT_DATA_ROOTS")
        _store(settings)
    except ServiceError as error:
        raise StartupError(error.detail) from None


def _store(settings: Settings) -> Place | None:
    """On one machine with SQLite, it is by default a folder beside the database's file."""
    if settings.store_url:
        return parse_url(settings.store_url, "FEWFIT_STORE_URL").resolved()
    database = backends.parse_url(settings.database_url)
    if settings.dask_scheduler or database.drivername != "sqlite":
        return None
    return LocalPlace.of(Path(f"{database.database}.store").resolve())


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
        return cls(job, run, request.kind, output_folder(request, settings))

    @property
    def workspace(self) -> Workspace:
        """The folder of an import."""
        return Workspace(self.folder / f"{self.job}-{self.run}")

    @property
    def delivery(self) -> Delivery:
        """The folder of a score job."""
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
        # The run's own worker may have noted the folder anew meanwhile, and that note must stay.
        unchanged = {"job": row.job, "run": row.run, "sweeps": row.sweeps}
        with db.writing() as conn:
            if sweeps > 1 or failures >= MAX_FAILURES:
                conn.execute(leftovers.delete().filter_by(**unchanged))
            else:
                own = leftovers.update().filter_by(**unchanged)
                due_at = time.time() + AGAIN_SECONDS
                conn.execute(own.values(sweeps=sweeps, failures=failures, due_at=due_at))
