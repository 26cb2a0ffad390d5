"""A worker: takes jobs from the queue one at a time, and requeues the jobs of dead workers."""

import math
import signal
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import sqlalchemy as sa
from dbos import DBOS, DBOSPortableJSONSerializer

from fewfit_service.jobs import folders, queue, store, workers
from fewfit_service.jobs.queue import JobQueue
from fewfit_service.jobs.store import Run
from fewfit_service.logs import log
from fewfit_service.processes import STOP_SIGNALS, when_orphaned
from fewfit_service.settings import Settings
from fewfit_service.storage.db import POSTGRES_ISOLATION, Database, new_id
from fewfit_service.storage.failures import DatabaseUnavailableError
from fewfit_service.storage.schema import queue_schema, queue_url
from fewfit_service.wire.errors import StartupError
from fewfit_service.wire.jobs import Step
from fewfit_service.worker import supervisor
from fewfit_service.worker.forks import ForkServer

POLL_SECONDS = 0.1
LOOK_SECONDS = 0.5
TIDY_SECONDS = 1
RETRY_SECONDS = 3
CONNECTIONS = 6  # besides DBOS's own
DBOS_CONNECTIONS = 4


def run(settings: Settings) -> None:
    """Returns after SIGTERM or SIGINT, once any running job is handed back.

    DBOS's threads live on, so the caller ends the process.
    """
    Worker(settings).run()


class Worker:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.id = new_id("worker")  # never reused: only the lookout recovers a job
        self.db = Database(settings.database_url, CONNECTIONS)
        self.queue = queue.JobQueue(self.db)
        self.forks = ForkServer("sqlite3" if self.db.is_sqlite else "psycopg")
        self.stopping = threading.Event()
        self.can_fork = threading.Event()
        self.busy = threading.Lock()  # held to use, start or stop the fork server
        self.unclaimed: Run | None = None  # taken from the queue, and waiting for the fork server
        self.worked_at = -math.inf

    def run(self) -> None:
        when_orphaned(self.stopping.set)
        try:
            # This shows that jobs can run, and compiles the kernels before the first one comes.
            self._await_fork_server()  # until here, a signal ends the process at once
            for stop in STOP_SIGNALS:
                # In a thread: setting an event takes a lock, which the interrupted code may hold.
                signal.signal(stop, lambda *_: threading.Thread(target=self.stopping.set).start())
            self._join_queue()
            for chore in (self._keep_tidy, self._keep_warm):
                threading.Thread(target=chore, daemon=True).start()
            self._keep_watch()
            self.busy.acquire()
            with suppress(DatabaseUnavailableError):
                self.db.writing_with(workers.report_gone, self.id)
        finally:
            self.forks.stop()
        log.info("worker stopped")

    def _await_fork_server(self) -> None:
        while not self.stopping.is_set():
            with self._reporting_failure():
                self.forks.ensure()
                self.can_fork.set()
                return
            self.can_fork.clear()
            self.stopping.wait(RETRY_SECONDS)

    def _join_queue(self) -> None:
        @DBOS.step()  # only a step may enqueue, as a retry does
        def make_attempt(job_id: str, number: int) -> None:
            try:
                self._attempt(Run(job_id, number))
            except Exception as error:  # the job falls silent, and a lookout queues it again
                log.error("attempt failed", job=job_id, exc_info=error)

        @DBOS.workflow(name=queue.WORKFLOW)
        def run_job(job_id: str, number: int) -> None:
            make_attempt(job_id, number)
            if self.stopping.is_set():
                threading.Event().wait()  # hold the slot, or this worker would take the job again

        while not self.stopping.is_set():
            with self._reporting_failure():
                self._launch_dbos()
                return
            DBOS.destroy()
            self.stopping.wait(RETRY_SECONDS)

    def _attempt(self, run: Run) -> None:
        self.unclaimed = run
        with self.busy:
            self._await_fork_server()
            self.unclaimed = None
            try:
                supervisor.Attempt(
                    run, self.db, self.queue, self.forks, self.settings, self.stopping
                ).make()
            finally:
                self.worked_at = time.monotonic()

    def _launch_dbos(self) -> None:
        with self.db.reading() as conn:
            url, schema = queue_url(conn), queue_schema(conn)
        DBOS(
            config={
                "name": queue.APPLICATION,
                "application_version": queue.APPLICATION_VERSION,
                "executor_id": self.id,
                "system_database_url": url,
                "dbos_system_schema": schema,
                "sys_db_pool_size": DBOS_CONNECTIONS,
                "db_engine_kwargs": (
                    {} if self.db.is_sqlite else {"isolation_level": POSTGRES_ISOLATION}
                ),
                "serializer": DBOSPortableJSONSerializer(),
                "run_migrations": False,
                "enable_otlp": False,
                "log_level": "WARNING",
            }
        )
        DBOS.launch()
        DBOS.register_queue(queue.QUEUE, worker_concurrency=1, polling_interval_sec=POLL_SECONDS)

    def _keep_watch(self) -> None:
        """Reports that this worker lives, and looks for the jobs of workers that do not."""
        lookout = Lookout(self.db, self.queue, round(self.settings.takeover_seconds / LOOK_SECONDS))
        report_at = 0.0
        while not self.stopping.is_set():
            with suppress(DatabaseUnavailableError):
                if time.monotonic() >= report_at and self.can_fork.is_set():
                    is_first, report_at = not report_at, time.monotonic() + workers.REPORT_SECONDS
                    try:
                        self.db.writing_with(workers.report_ready, self.id)
                    finally:
                        if is_first:
                            log.info("worker ready")
                if (run := self.unclaimed) and self.can_fork.is_set():
                    self.db.writing_with(store.beat, run, Step())
                lookout.look()
            self.stopping.wait(LOOK_SECONDS)

    def _keep_warm(self) -> None:
        """Has the fork server running while a job is likely to come, and only then."""
        seconds = self.settings.warm_seconds
        while not self.stopping.wait(LOOK_SECONDS):
            with _putting_off("warm-up"):
                is_expected = self.db.reading_with(workers.expect_work, seconds)
                with self.busy:
                    if is_expected or time.monotonic() - self.worked_at <= seconds:
                        self._await_fork_server()
                    else:
                        self.forks.stop()

    def _keep_tidy(self) -> None:
        """In a thread of its own, since storage that does not answer must not delay a takeover."""
        while not self.stopping.wait(TIDY_SECONDS):
            with _putting_off("clean-up"):
                folders.sweep(self.db)

    @contextmanager
    def _reporting_failure(self) -> Iterator[None]:
        """Takes an error to the log, and through the database to the metrics and the home page."""
        try:
            yield
        except Exception as error:
            if self.stopping.is_set():  # the same signal ended what was starting
                return
            known = isinstance(error, StartupError | DatabaseUnavailableError)
            reason = str(error) if known else f"It failed with {type(error).__name__}."
            log.error("worker cannot start", reason=reason, exc_info=error)
            with suppress(DatabaseUnavailableError), self.db.writing() as conn:
                workers.report_gone(conn, self.id)
                workers.report_failure(conn, reason)


@contextmanager
def _putting_off(chore: str) -> Iterator[None]:
    """A chore that fails is tried again at its next turn."""
    try:
        with suppress(DatabaseUnavailableError):
            yield
    except Exception as error:
        log.warning(f"{chore} put off", exc_info=error)


class Lookout:
    """Requeues a running job whose heartbeat has not changed for `looks_allowed` checks in a row.

    It counts its own successful checks, and not seconds. So no two machines' clocks are compared,
    and a database outage, which stops every heartbeat, costs no job an attempt.
    """

    def __init__(self, db: Database, queue: JobQueue, looks_allowed: int) -> None:
        self._db = db
        self._queue = queue
        self._looks_allowed = looks_allowed
        self._silence: Counter[tuple[store.Run, int]] = Counter()

    def look(self) -> None:
        before, self._silence = self._silence, Counter()
        beats = self._db.writing_with(store.heartbeats)  # waits as long as a beat would have to
        waiting = self._queue.waiting() if beats else set()
        for run, beat in beats.items():
            if run in waiting:
                continue
            self._silence[run, beat] = before[run, beat] + 1
            if self._silence[run, beat] > self._looks_allowed:
                log.warning("job taken from a silent worker", job=run.job)
                self._db.writing_with(self._retry, run)
                self._queue.withdraw(run)

    def _retry(self, conn: sa.Connection, run: store.Run) -> None:
        self._queue.retry(conn, run, "its worker died, or lost the database.")
