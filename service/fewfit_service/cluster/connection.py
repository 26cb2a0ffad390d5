"""A job's connection to Dask: the given cluster, or one of its own on this machine."""

import logging
import platform
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any, TypeVar

import dask.config
from distributed import Client, LocalCluster

import fewfit
from fewfit.cluster import ClusterError
from fewfit.cluster.on_workers import reuse_small_arrays
from fewfit.cluster.waiting import naming_failures, results_of, wait_for
from fewfit.progress import Report
from fewfit_service.reading.source import refusing_input
from fewfit_service.settings import Settings
from fewfit_service.wire.errors import ProblemDetails, ServiceError

Item = TypeVar("Item")
Result = TypeVar("Result")

CONNECT_SECONDS = 10
# Long enough for a cluster that starts its machines when work arrives.
NO_WORKER_SECONDS = 300
# A scheduler answers nobody while it takes in a large graph.
ANSWER_SECONDS = 300
LOOK_SECONDS = 2
WORKER_BYTES = 1_500_000_000
# Packages whose objects travel as pickles, so that both ends need the same release.
SAME_VERSION = ("fewfit", "distributed", "polars")
ANY_VERSION = ("pyarrow", "boto3")
# By default each of Dask's processes wakes over 100 times a second, to measure itself for the
# dashboard. A job's own cluster has no dashboard.
UNMEASURED = {
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.worker.profile.enabled": False,
}


@dataclass
class Cluster:
    client: Client
    report: Report
    _stage: tuple[str, float, float] = ("connect", 0.0, 0.0)
    _checked: set[str] = field(default_factory=set)
    _looked_at: float = 0.0
    _staffed_at: float = field(default_factory=time.monotonic)

    def wait_for_a_worker(self) -> None:
        """Waits, so that its versions are checked: one that cannot unpickle work exits silently."""
        self._look()
        if not self._checked:
            # An adaptive cluster starts a worker only when there is something to do.
            with naming_failures():
                nothing = self.client.submit(int, pure=False)
            wait_for(self.client, [nothing], self.watch)
            self._look()

    def begin(self, stage: str, start: float, end: float) -> None:
        """The next passes take the job's progress from `start` to `end`."""
        self._stage = stage, start, end
        self.report(fewfit.Progress(stage, start, 0, None))
        self.watch(0.0)

    def watch(self, share: float) -> None:
        """Reports a pass's progress, and now and then looks at the workers."""
        stage, start, end = self._stage
        if time.monotonic() - self._looked_at > LOOK_SECONDS:
            self._look()
        if not self._checked:
            self.report(fewfit.Progress("waiting for Dask workers", start, 0, None))
        elif start < end:
            self.report(fewfit.Progress(stage, start + share * (end - start), 0, None))

    def each(self, work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        """`work(item)` for all items at once, on the workers. The results come in order.

        If a worker is lost, `work` runs again. Results wait on the workers until they are due.
        """
        name = f"{getattr(work, 'func', work).__name__.strip('_')}-{uuid.uuid4().hex}"
        keys = [(name, number) for number in range(len(items))]
        with naming_failures():
            boxes = [_Box(item) for item in items]
            waiting = self.client.map(_Box(work).attempt, boxes, key=keys)[::-1] if items else []
        while waiting:
            done = 1 - len(waiting) / len(items)
            (result,) = results_of(self.client, [waiting.pop()], partial(self._watch_at, done))
            if isinstance(result, ProblemDetails):
                raise ServiceError(result.status, result.code, result.detail, result.errors or ())
            yield result

    def _watch_at(self, share: float, _: float) -> None:
        self.watch(share)

    def _look(self) -> None:
        try:
            with naming_failures():
                workers = set(self.client.nthreads(callback_timeout=ANSWER_SECONDS))
                if new := sorted(workers - self._checked):
                    _check_versions(partial(self.client.run, workers=new, on_error="return"))
        except OSError:
            raise ClusterError("The Dask scheduler no longer answers.", "scheduler_lost") from None
        self._checked, self._looked_at = workers, time.monotonic()
        if workers:
            self._staffed_at = self._looked_at
        elif self._looked_at - self._staffed_at > NO_WORKER_SECONDS:
            message = f"The Dask cluster has had no worker for {NO_WORKER_SECONDS} seconds."
            raise ClusterError(message, "no_workers")


@dataclass(frozen=True, eq=False)
class _Box:
    """Hides a value from Dask, which would search lists and tuples, and quote them in its logs."""

    value: Any = field(repr=False)

    def attempt(self, item: "_Box") -> Any:
        """A refusal is returned, since Dask would log it, and it may quote a user's rows."""
        reuse_small_arrays()
        try:
            with refusing_input():
                return self.value(item.value)
        except ServiceError as error:
            return error.problem


@contextmanager
def connect(settings: Settings, scratch: Path, report: Report) -> Iterator[Cluster]:
    """Once the connection ends, even by SIGKILL, the scheduler drops all of the job's work."""
    report(fewfit.Progress("connect", 0.0, 0, None))
    logging.getLogger("distributed").setLevel(logging.WARNING)  # or it logs its every step
    with ExitStack() as stack:
        if address := settings.dask_scheduler:
            client = stack.enter_context(_join(address))
            _check_versions(partial(_ask_scheduler, client), also=())
        else:
            local = stack.enter_context(_start(settings, scratch))
            client = stack.enter_context(Client(local, set_as_default=False))
        cluster = Cluster(client, report)
        cluster.wait_for_a_worker()
        yield cluster


def _join(address: str) -> Client:
    try:
        return Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        cause = type(error.__cause__ or error).__name__
        message = (
            f"The Dask scheduler at {address} cannot be reached ({cause}). "
            "Check FEWFIT_DASK_SCHEDULER, and Dask's TLS settings if it uses them."
        )
        raise ClusterError(message, "scheduler_unreachable") from None


def _start(settings: Settings, scratch: Path) -> LocalCluster:
    """It listens on loopback, with keys of its own, so no other user of the machine can join."""
    memory = max(int(settings.max_fit_bytes), WORKER_BYTES)
    n_workers = min(fewfit.kernels.blocks.cores(), memory // WORKER_BYTES)
    scratch.mkdir(mode=0o700)
    no_pages = {f"distributed.{who}.http.routes": () for who in ("scheduler", "worker")}
    dask.config.set(no_pages)  # the pages have no login
    dask.config.set({"temporary-directory": str(scratch), **UNMEASURED})
    return LocalCluster(
        n_workers=n_workers,
        threads_per_worker=1,
        memory_limit=memory // n_workers,
        host="127.0.0.1",
        security=True,
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        silence_logs=logging.CRITICAL,
        env={"POLARS_MAX_THREADS": "1"},
    )


def _ask_scheduler(client: Client, question: Callable[..., str], *args: str) -> dict[str, object]:
    try:
        return {"the scheduler": client.run_on_scheduler(question, *args)}
    except PackageNotFoundError as error:
        return {"the scheduler": error}


def _check_versions(
    ask: Callable[..., dict[str, object]], also: Sequence[str] = ANY_VERSION
) -> None:
    """It asks only through the standard library, so that a process without fewfit can answer."""

    def refuse(where: str, fault: str, code: str) -> ClusterError:
        remedy = f"Install fewfit[cluster]=={version('fewfit')} there, from the same lock file."
        return ClusterError(f"In the Dask cluster, {where} {fault}. {remedy}", code)

    for package in (*SAME_VERSION, *also):
        for where, found in ask(version, package).items():
            if isinstance(found, PackageNotFoundError):
                raise refuse(where, f"lacks {package}", "missing_extra")
            if package in SAME_VERSION and isinstance(found, str) and found != version(package):
                fault = f"has {package} {found}, and this service has {version(package)}"
                raise refuse(where, fault, "version_mismatch")
    ours = platform.python_version()
    for where, found in ask(platform.python_version).items():
        if isinstance(found, str) and found.split(".")[:2] != ours.split(".")[:2]:
            fault = f"runs Python {found}, and this service runs {ours}"
            raise refuse(where, fault, "version_mismatch")
