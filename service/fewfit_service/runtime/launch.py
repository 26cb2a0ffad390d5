"""Starts the service: `fewfit serve`, `fewfit worker`, `fewfit migrate` and `fewfit backup`.

The heavy imports are made late: the variable that shares metrics must be set before them, and a
process that only supervises others needs few of them.
"""

import ctypes
import multiprocessing
import os
import resource
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext, suppress
from functools import partial
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import TYPE_CHECKING

from pydantic import ValidationError

from fewfit_service import collector, logs
from fewfit_service.objects import s3
from fewfit_service.processes import exit_if_asked, scratch_space, when_orphaned
from fewfit_service.settings import FIT_BYTES, Settings, is_loopback
from fewfit_service.storage.db import Database
from fewfit_service.storage.failures import DatabaseUnavailableError
from fewfit_service.wire.errors import StartupError

if TYPE_CHECKING:
    from fastapi import FastAPI

DRAIN_SECONDS = 25
M_ARENA_MAX = -8


def serve(host: str, port: int, workers: int, *, worker: bool, example: bool) -> None:
    if not worker:  # fits run elsewhere, so this container's memory says nothing about them
        os.environ.setdefault("FEWFIT_MAX_FIT_BYTES", str(FIT_BYTES))
    settings = _prepare()
    _allow_many_files()
    with scratch_space() as scratch, _bind(host, port, settings) as listener:
        os.environ.pop("PROMETHEUS_MULTIPROC_DIR", None)
        if workers > 1:
            os.environ["PROMETHEUS_MULTIPROC_DIR"] = str(scratch / "metrics")
        beside = _worker_beside(settings, listener) if worker else nullcontext()
        with _database(settings, listener), beside:
            address = f"[{host}]" if ":" in host else host.replace("0.0.0.0", "127.0.0.1")
            url = f"http://{address}:{listener.getsockname()[1]}"
            greeting = f"fewfit is serving on {url}"
            if example:
                from fewfit_service.runtime import seeding

                greeting += "\n\n" + seeding.set_up(settings, url, wait=worker)
            _run_api(listener, workers, greeting, settings)


def work() -> None:
    settings = _prepare()
    with scratch_space(), _database(settings):
        _work(settings)
    os._exit(0)


def migrate() -> None:
    from fewfit_service.storage import migrate

    with closing(Database(_prepare().database_url)) as db:
        migrate.migrate(db)


def back_up(target: Path) -> None:
    from fewfit_service.storage import backends

    backends.back_up(_prepare().database_url, target)


@contextmanager
def _database(settings: Settings, listener: socket.socket | None = None) -> Iterator[None]:
    """Migrates it before the block, and leaves SQLite's file whole after it."""
    from fewfit_service.runtime.waiting import migrate_when_up

    migrate_when_up(settings.database_url, listener)
    try:
        yield
    finally:
        with closing(Database(settings.database_url)) as db:
            if not db.make_whole():
                logs.log.warning("the database is still in use, and incomplete without its -wal")


def api() -> "FastAPI":
    """The app of one API process, for uvicorn."""
    collector.relax()
    from threadpoolctl import threadpool_limits

    from fewfit_service.app import create_app
    from fewfit_service.datasets import imported

    when_orphaned(lambda: os.kill(os.getpid(), signal.SIGTERM))
    threadpool_limits(1)  # a request's solve is too small to share out
    settings = _prepare()
    if settings.data_roots or settings.store_url:
        imported.warm_up()
    app = create_app(settings)
    collector.freeze()
    return app


def _prepare() -> Settings:
    # glibc reserves 64 MB for each thread's own heap, which soon exceeds a `ulimit -v`.
    with suppress(AttributeError):
        ctypes.CDLL(None).mallopt(M_ARENA_MAX, int(os.environ.setdefault("MALLOC_ARENA_MAX", "2")))
    # Child processes start as `python -c`, which would import from the working folder first.
    os.environ["PYTHONSAFEPATH"] = "1"
    try:
        settings = Settings()
    except ValidationError as error:
        faults = (f"FEWFIT_{str(e['loc'][0]).upper()}: {e['msg']}" for e in error.errors())
        raise StartupError("; ".join(faults) + ".") from None
    if settings.data_roots or settings.store_url:
        from fewfit_service.jobs.folders import check_settings

        check_settings(settings)
    s3.give_up_early()
    logs.configure(settings.log_level)
    return settings


def _allow_many_files() -> None:
    """Each connection is an open file, and the usual soft limit is 1,024."""
    with suppress(ValueError, OSError):
        _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))


def _bind(host: str, port: int, settings: Settings) -> socket.socket:
    if settings.local_only and not is_loopback(host):
        raise StartupError(
            f"With no key set, fewfit serves only on loopback, and not on {host}. "
            "Set FEWFIT_ADMIN_KEYS, or pass --no-auth."
        )
    listener = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    try:
        listener.bind((host, port))
    except OSError as error:
        listener.close()
        cause = f"Cannot listen on {host}:{port}: {error.strerror}."
        raise StartupError(f"{cause} Choose another --host or --port.") from None
    return listener


def _run_api(listener: socket.socket, workers: int, greeting: str, settings: Settings) -> None:
    import uvicorn
    from uvicorn.supervisors import Multiprocess

    from fewfit_service.runtime.connections import Connection

    config = uvicorn.Config(
        f"{__name__}:api",
        factory=True,
        workers=workers,
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        ws="none",
        http=partial(Connection, settings=settings),  # type: ignore[arg-type]
        timeout_keep_alive=settings.keep_alive_seconds,
        timeout_graceful_shutdown=DRAIN_SECONDS,
        timeout_worker_healthcheck=60,
    )
    if workers == 1:
        config.load()
    collector.freeze()
    exit_if_asked()
    listener.listen(config.backlog)
    print(greeting, flush=True)
    if workers == 1:
        uvicorn.Server(config).run([listener])
    else:
        Multiprocess(config, [listener]).run()


@contextmanager
def _worker_beside(settings: Settings, listener: socket.socket) -> Iterator[None]:
    """Runs a worker as a child process, and another if it dies."""
    done = threading.Event()

    def keep(process: BaseProcess) -> None:
        while True:
            while process.is_alive() and not done.wait(0.5):
                pass
            process.terminate()
            process.join(DRAIN_SECONDS)
            process.kill()
            if done.wait(1):
                return
            logs.log.error("worker died; starting another", exit_code=process.exitcode)
            if process.exitcode not in (0, -signal.SIGTERM):  # a stop is no failure
                _report_death(settings, process.exitcode)
            process = _spawn_worker()

    first = _fork_worker(listener) if sys.platform == "linux" else _spawn_worker()
    keeper = threading.Thread(target=keep, args=(first,))
    keeper.start()
    try:
        yield
    finally:
        done.set()
        keeper.join()


def _fork_worker(listener: socket.socket) -> BaseProcess:
    """A worker that shares the memory of this process's libraries, and need not load them again.

    It is safe only while this process has no other thread, and no connection to the database.
    """
    import fewfit_service.worker.loop  # noqa: F401

    def work() -> None:
        listener.close()
        _work_as_child()

    collector.freeze()
    process = multiprocessing.get_context("fork").Process(target=work)
    process.start()
    return process


def _spawn_worker() -> BaseProcess:
    process = multiprocessing.get_context("spawn").Process(target=_work_as_child)
    process.start()
    return process


def _report_death(settings: Settings, exit_code: int | None) -> None:
    from fewfit_service.jobs import workers

    with closing(Database(settings.database_url)) as db, suppress(DatabaseUnavailableError):
        db.writing_with(workers.report_failure, f"Its process exited with code {exit_code}.")


def _work_as_child() -> None:
    _work(_prepare())
    os._exit(0)


def _work(settings: Settings) -> None:
    collector.relax()
    from fewfit_service.worker import loop

    collector.freeze()
    exit_if_asked()
    loop.run(settings)
