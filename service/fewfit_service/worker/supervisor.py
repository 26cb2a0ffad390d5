"""Supervises one attempt at a job: starts its process, watches it, and records how it ended."""

import shutil
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import psutil
import sqlalchemy as sa

from fewfit_service.jobs import folders, store
from fewfit_service.jobs.queue import JobQueue
from fewfit_service.logs import log
from fewfit_service.processes import ensure_scratch
from fewfit_service.settings import Settings
from fewfit_service.storage.db import Database
from fewfit_service.storage.failures import Cause, DatabaseUnavailableError
from fewfit_service.wire.errors import ServiceError
from fewfit_service.wire.jobs import Failure, ImportRequest, Job, ScoreRequest, Step
from fewfit_service.worker.forks import ForkServer, JobProcess
from fewfit_service.worker.forkserver import Channel

T = TypeVar("T")

BEAT_SECONDS = 0.25
# Libraries and thread stacks, which a job needs whatever its size.
OVERHEAD_BYTES = 300 << 20


@dataclass
class Attempt:
    run: store.Run
    db: Database
    queue: JobQueue
    forks: ForkServer
    settings: Settings
    stopping: threading.Event
    step: Step = field(default_factory=Step)
    started: float = field(default_factory=time.monotonic)

    def make(self) -> None:
        job = None if self.stopping.is_set() else self._write(self._claim)
        if job is None:
            return
        self.started = time.monotonic()
        log.info("job started", job=job.id, attempt=job.attempts)
        # A process that is killed cannot remove its own temporary files.
        scratch = ensure_scratch() / f"{job.id}-{self.run.number}"
        try:
            with self._tidying(job):
                ending = self._supervise(job, scratch)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
        if ending is not None:
            self._write(ending)
        with suppress(DatabaseUnavailableError):
            log.info("job left", job=job.id, status=self.db.reading_with(store.get, job.id).status)

    def _claim(self, conn: sa.Connection) -> Job | None:
        job = store.claim(conn, self.run)
        if job and (output := self._output(job)):
            folders.note(conn, output)
        return job

    def _output(self, job: Job) -> folders.Output | None:
        if isinstance(job.request, ImportRequest | ScoreRequest):
            with suppress(ServiceError):  # the job's process meets the same refusal, and says so
                return folders.Output.of(job.id, self.run.number, job.request, self.settings)
        return None

    @contextmanager
    def _tidying(self, job: Job) -> Iterator[None]:
        """Cleans up after a run that was cancelled or taken over, once its process has ended.

        While this worker was cut off from the database, that process may have gone on writing long
        after the last sweep of its folder.
        """
        output, n_new = self._output(job), 0
        with suppress(ServiceError):
            n_new = output.folder.count_missing() if output else 0
        yield
        if output and self._write(self._note_if_lost, output) and n_new:
            with suppress(ServiceError, OSError):  # a published result forgets its new folders
                output.remove()
                output.folder.prune(n_new)

    def _note_if_lost(self, conn: sa.Connection, output: folders.Output) -> bool:
        if is_lost := not store.beat(conn, self.run, self.step):
            folders.forget(conn, output.job, output.run)
            folders.note(conn, output)
        return is_lost

    def _supervise(self, job: Job, scratch: Path) -> Callable[..., None] | None:
        """Returns the write that ends this run; None if it was cancelled or taken over."""
        process = None
        try:
            with self.forks.fork(job.request, self.run, self.settings, scratch) as process:
                return self._watch(process)
        except (EOFError, OSError):
            exit_code = process.exit_code if process else None
            if exit_code is None:
                self.forks.stop()
            return partial(self.queue.retry, run=self.run, reason=_death(exit_code))

    def _watch(self, process: JobProcess) -> Callable[..., None] | None:
        while not self.stopping.is_set():
            outcome = self._listen(process.channel) or self._over_limit(process)
            if outcome is not None:
                return partial(store.finish, run=self.run, step=self.step, outcome=outcome)
            with suppress(DatabaseUnavailableError):  # the fit needs no database, so it goes on
                if not self.db.writing_with(store.beat, self.run, self.step):
                    return None
        return partial(self.queue.hand_back, run=self.run)

    def _listen(self, channel: Channel) -> store.Outcome | None:
        """Takes in progress for the length of a beat, or until the outcome comes."""
        until = time.monotonic() + BEAT_SECONDS
        while (left := until - time.monotonic()) > 0 and channel.poll(left):
            message: Step | store.Outcome = channel.recv()
            if not isinstance(message, Step):
                return message
            self.step = message
        return None

    def _is_late(self) -> bool:
        return time.monotonic() - self.started > self.settings.max_job_seconds

    def _over_limit(self, process: JobProcess) -> Failure | None:
        if self._is_late():
            detail = (
                f"The job ran past its time limit of {self.settings.max_job_seconds:g} seconds. "
                "Give it less to do, or raise FEWFIT_MAX_JOB_SECONDS."
            )
            return Failure(code="time_limit", detail=detail)
        with suppress(psutil.Error):
            used = psutil.Process(process.pid).memory_info().rss
            if used > self.settings.max_fit_bytes + OVERHEAD_BYTES:
                detail = (
                    f"The job ran past its memory limit, at {used / 2**20:,.0f} MiB. "
                    "Use fewer rows or features, or raise FEWFIT_MAX_FIT_BYTES."
                )
                return Failure(code="memory_limit", detail=detail)
        return None

    def _write(self, change: Callable[..., T], *args: Any) -> T | None:
        """Retries through a database outage. If this worker stops first, another takes the job."""
        while True:
            try:
                return self.db.writing_with(change, *args)
            except DatabaseUnavailableError as error:
                if error.cause is Cause.DISK_FULL:
                    self._hold_on(error)
            if self.stopping.wait(0.5):
                return None

    def _hold_on(self, error: DatabaseUnavailableError) -> None:
        """Keeps the job while its result waits for room on the disk, up to its time limit."""
        step = self.step.model_copy(update={"stage": "waiting for disk space"})
        with suppress(DatabaseUnavailableError), self.db.writing() as conn:
            if self._is_late():
                store.finish(conn, self.run, step, Failure(code=error.code, detail=error.detail))
            else:
                store.beat(conn, self.run, step)


def _death(exit_code: int | None) -> str:
    if exit_code is None:
        return "the fork server that runs jobs died."
    if exit_code == -signal.SIGKILL:
        return "its process was killed (SIGKILL), as happens when memory runs out."
    if exit_code < 0:
        return f"its process was killed by signal {-exit_code} ({signal.strsignal(-exit_code)})."
    return f"its process exited with code {exit_code}."
