"""Prometheus metrics.

Requests are summed over this replica's processes. Jobs, workers and the versions' monitors are read
from the database, so all replicas agree on them.
"""

import os
import shutil
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from http import HTTPMethod
from pathlib import Path

import sqlalchemy as sa
from prometheus_client import REGISTRY, Counter, Histogram, generate_latest, values
from prometheus_client.core import GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.multiprocess import MultiProcessCollector
from prometheus_client.registry import Collector

from fewfit_service.jobs import workers
from fewfit_service.models import monitoring
from fewfit_service.processes import allocate, ensure_scratch
from fewfit_service.storage.db import Database
from fewfit_service.storage.failures import Cause
from fewfit_service.storage.schema import jobs

FILE_BYTES = 1 << 20  # several times what every route, method and status take together


METHODS = frozenset(HTTPMethod.__members__)
REQUEST_BUCKETS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 5, 30)
JOB_BUCKETS = (0.5, 1.0, 5.0, 15.0, 60.0, 300.0, 900.0, 3600.0)

REQUESTS = Counter("fewfit_requests", "Requests answered.", ["method", "route", "status"])
LATENCY = Histogram(
    "fewfit_request_duration_seconds",
    "Time to answer a request.",
    ["method", "route"],
    buckets=REQUEST_BUCKETS,
)
DATABASE_ERRORS = Counter("fewfit_database_errors", "Errors of the database.", ["cause"])


# The name and help text of the gauge for each field of `Monitor`.
MONITOR_GAUGES = {
    "n_rows": ("fewfit_model_monitored_rows", "The latest appended rows that the others rest on."),
    "error": ("fewfit_model_error", "The root of the mean deviance on those rows."),
    "expected_error": ("fewfit_model_expected_error", "What the diagnostics promised for them."),
    "coverage": ("fewfit_model_coverage", "The share of them inside their 90% intervals."),
    "stale": ("fewfit_model_stale", "1 if the errors have grown so much that it is time to refit."),
}


class MetricFiles:
    """The files through which a replica's API processes add up their metrics. One needs none.

    prometheus_client maps sparse files into memory, and on a full disk a write to one kills the
    process with SIGBUS. So their space is allocated first. A cleaner of TMPDIR may remove them.
    """

    def __init__(self, forget_series: Callable[[], None]) -> None:
        folder = os.environ.get("PROMETHEUS_MULTIPROC_DIR")
        self.folder = Path(folder) if folder else None
        self.usable = self.folder is None  # nothing may be counted while it is false
        self.lock = threading.Lock()  # for whoever counts from outside the event loop
        self._forget_series = forget_series

    def ensure(self) -> None:
        """Makes this process's files if they are missing. Its counts then start from zero."""
        if self.folder is None:
            return
        paths = [self.folder / f"{kind}_{os.getpid()}.db" for kind in ("counter", "histogram")]
        if self.usable and all(path.exists() for path in paths):
            return
        with self.lock, suppress(OSError):
            self.usable = False
            self._forget_series()
            values.ValueClass.close_all_files()
            ensure_scratch()
            self.folder.mkdir(exist_ok=True)
            for path in paths:
                # A scrape reads only files named *.db, and so never one that is half made.
                allocate(new := path.with_suffix(".new"), FILE_BYTES)
                new.rename(path)
            self.usable = True


def _forget_series() -> None:
    _series.cache_clear()
    for metric in (REQUESTS, LATENCY, DATABASE_ERRORS):
        metric.clear()


FILES = MetricFiles(_forget_series)


def observe_request(method: str, route: str, status: int, seconds: float) -> None:
    if FILES.usable:
        count, latency = _series(method if method in METHODS else "OTHER", route, status)
        count.inc()
        latency.observe(seconds)


def count_database_error(cause: str) -> None:
    with FILES.lock:
        if FILES.usable:
            DATABASE_ERRORS.labels(cause).inc()


@cache
def _series(method: str, route: str, status: int) -> tuple[Counter, Histogram]:
    return REQUESTS.labels(method, route, status), LATENCY.labels(method, route)


def job_metrics(conn: sa.Connection) -> list[Metric]:
    def unfinished(column: sa.ColumnElement[float] | sa.ColumnElement[int], status: str) -> float:
        return conn.scalar(sa.select(column).where(jobs.c.status == status)) or 0

    count, age = sa.func.count(jobs.c.id), time.time() - sa.func.min(jobs.c.created_at)
    census = workers.census(conn)
    gauges = {
        "fewfit_queue_depth": ("Jobs waiting for a worker.", unfinished(count, "queued")),
        "fewfit_queue_wait_seconds": ("Age of the oldest of them.", unfinished(age, "queued")),
        "fewfit_jobs_running": ("Jobs being worked on.", unfinished(count, "running")),
        "fewfit_workers": ("Workers that take jobs.", census.ready),
        "fewfit_workers_failing": ("Machines whose worker cannot start.", len(census.failures)),
    }
    return [*(GaugeMetricFamily(name, *gauge) for name, gauge in gauges.items()), _durations(conn)]


def _durations(conn: sa.Connection) -> Metric:
    seconds = jobs.c.ended_at - jobs.c.started_at
    counts = [sa.func.count().filter(seconds <= bound) for bound in JOB_BUCKETS]
    query = (
        sa.select(jobs.c.kind, jobs.c.status, sa.func.sum(seconds), *counts, sa.func.count())
        .where(seconds.is_not(None))
        .group_by(jobs.c.kind, jobs.c.status)
    )
    family = HistogramMetricFamily(
        "fewfit_job_duration_seconds", "Time of a job's last attempt.", labels=["kind", "status"]
    )
    bounds = [*map(str, JOB_BUCKETS), "+Inf"]
    for kind, status, total, *below in conn.execute(query):
        family.add_metric([kind, status], list(zip(bounds, below, strict=True)), total)
    return family


def state_metrics(db: Database, is_up: bool, watchers: int) -> list[Metric]:
    """What this process knows without a query."""
    is_full = db.write_obstacle() is Cause.DISK_FULL
    gauges: dict[str, tuple[str, float]] = {
        "fewfit_database_up": ("Whether the database answers.", is_up),
        "fewfit_database_disk_full": ("Whether its disk takes no more data.", is_full),
        "fewfit_job_watchers": ("Callers who wait for a job, in this process.", watchers),
    }
    with suppress(OSError):
        if db.file:
            free = db.file.free_bytes()
            gauges["fewfit_database_disk_free_bytes"] = ("Room on the disk of SQLite's file.", free)
    with suppress(OSError):
        free = shutil.disk_usage(ensure_scratch()).free
        gauges["fewfit_tmpdir_free_bytes"] = ("Room on the disk that uploads pass through.", free)
    return [GaugeMetricFamily(name, *gauge) for name, gauge in gauges.items()]


def render(gauges: Iterable[Metric]) -> bytes:
    """The exposition text of the counters, and of `gauges`."""
    return generate_latest(_Scrape(gauges))


@dataclass(frozen=True)
class _Scrape(Collector):
    gauges: Iterable[Metric]

    def collect(self) -> Iterator[Metric]:
        if FILES.folder is None:
            yield from REGISTRY.collect()
        else:
            with suppress(OSError, ValueError):  # the files have just been removed
                yield from MultiProcessCollector(None).collect()  # type: ignore[no-untyped-call]
        yield from self.gauges


def model_metrics(conn: sa.Connection) -> list[Metric]:
    monitors, families = monitoring.all_monitors(conn), list[Metric]()
    for field, (name, description) in MONITOR_GAUGES.items():
        families.append(family := GaugeMetricFamily(name, description, labels=["model", "version"]))
        for monitor in monitors:
            if (value := getattr(monitor, field)) is not None:
                family.add_metric([monitor.model, str(monitor.version)], value)
    return families
