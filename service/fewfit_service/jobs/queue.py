"""The queue. DBOS hands each run of a job to one worker; the entry commits with the job's row."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

import sqlalchemy as sa
from dbos import DBOSClient, DBOSPortableJSONSerializer, EnqueueOptions

from fewfit_service.jobs import store
from fewfit_service.jobs.store import Run
from fewfit_service.storage import schema
from fewfit_service.storage.db import Database
from fewfit_service.storage.schema import jobs
from fewfit_service.wire.jobs import Failure

# Stored in every queue entry. Changing one would strand the jobs that an older release queued.
APPLICATION = "fewfit"
APPLICATION_VERSION = "1"
QUEUE = "jobs"
WORKFLOW = "run_job"

MAX_ATTEMPTS = 3
SETTLED_SECONDS = 60


class JobQueue:
    def __init__(self, db: Database) -> None:
        self._db = db
        self._client: DBOSClient | None = None

    def _connect(self, conn: sa.Connection) -> DBOSClient:
        """Made at first use, since only the database knows the queue's schema."""
        if self._client is None:
            self._client = DBOSClient(
                system_database_engine=self._db.engine,
                dbos_system_schema=schema.queue_schema(conn),
                serializer=DBOSPortableJSONSerializer(),
                application_name=APPLICATION,
                lazy=True,
                retry_connection_errors=False,
            )
        return self._client

    @contextmanager
    def _dbos(self) -> Iterator[DBOSClient]:
        """For the calls that make their own transactions."""
        client = self._client or self._db.reading_with(self._connect)
        with self._db.explaining():
            yield client

    def enqueue(self, conn: sa.Connection, run: Run) -> None:
        options: EnqueueOptions = {
            "queue_name": QUEUE,
            "workflow_name": WORKFLOW,
            "workflow_id": _workflow_id(run),
            "app_version": APPLICATION_VERSION,
        }
        self._connect(conn).enqueue_in_transaction(conn, options, run.job, run.number)

    def hand_back(self, conn: sa.Connection, run: Run) -> None:
        """Requeues a run that was stopped through no fault of its own. It counts as no attempt."""
        self._requeue(conn, run, attempts=jobs.c.attempts - 1)

    def retry(self, conn: sa.Connection, run: Run, reason: str) -> None:
        """Requeues a run whose process died, or fails the job if that keeps happening."""
        job = store.get(conn, run.job)
        if job.attempts < MAX_ATTEMPTS:
            self._requeue(conn, run)
        else:
            detail = f"The job was given up after {job.attempts} attempts. The last time, {reason}"
            failure = Failure(code="process_died", detail=detail)
            store.finish(conn, run, job.step, failure)

    def _requeue(self, conn: sa.Connection, run: Run, **values: object) -> None:
        following = Run(run.job, run.number + 1)
        if store.update(conn, run, status="queued", run=following.number, step=None, **values):
            self.enqueue(conn, following)

    def withdraw(self, run: Run) -> None:
        """Cancels a run's queue entry, so that no worker picks it up."""
        with self._dbos() as dbos:
            dbos.cancel_workflow(_workflow_id(run))

    def waiting(self) -> set[Run]:
        """The runs that no worker has taken yet."""
        return set(map(_run_of, self._workflows(["ENQUEUED"])))

    def sweep(self) -> None:
        """Deletes finished queue entries. A job's history is kept in its own row."""
        spent = self._workflows(["SUCCESS", "ERROR", "CANCELLED"])
        # A worker that stops leaves its entry pending.
        pending = {workflow: _run_of(workflow).job for workflow in self._workflows(["PENDING"])}
        recent = sa.select(jobs.c.id).where(
            jobs.c.id.in_(pending.values()),
            jobs.c.ended_at.is_(None) | (jobs.c.ended_at > time.time() - SETTLED_SECONDS),
        )
        live = self._db.reading_with(lambda conn: set(conn.scalars(recent)))
        if spent := spent + [workflow for workflow, job in pending.items() if job not in live]:
            with self._dbos() as dbos:
                dbos.delete_workflows(spent[:1000])

    def _workflows(self, statuses: list[str]) -> list[str]:
        with self._dbos() as dbos:
            found = dbos.list_workflows(
                name=WORKFLOW, status=statuses, load_input=False, load_output=False
            )
        return [workflow.workflow_id for workflow in found]


def _workflow_id(run: Run) -> str:
    return f"{run.job}.{run.number}"


def _run_of(workflow_id: str) -> Run:
    job, _, number = workflow_id.rpartition(".")
    return Run(job, int(number))
