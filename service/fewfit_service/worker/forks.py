"""The fork server, from which each job's process starts with the kernels loaded.

It is half of the service's memory, so the worker keeps it only while a job is likely.
"""

import importlib
import multiprocessing
import os
import shutil
import tempfile
import threading
from contextlib import suppress
from multiprocessing import forkserver, resource_tracker, util
from pathlib import Path
from typing import Any

import psutil

from fewfit_service.processes import ensure_scratch
from fewfit_service.wire.errors import StartupError

PRELOAD = "fewfit_service.worker.preload"
# A socket's path has 107 bytes at most, and multiprocessing adds 32 to its folder's.
MAX_FOLDER_BYTES = 70
SHORT_FOLDERS = ("/tmp", "/var/tmp", "/dev/shm", "/run")
TRACKER_SECONDS = 2

FORKS = multiprocessing.get_context("forkserver")


class ForkServer:
    def __init__(self, driver: str) -> None:
        """`driver` is the module that speaks to the database."""
        # multiprocessing runs the `fewfit` script again in each child, which loads the `cli`.
        FORKS.set_forkserver_preload([PRELOAD, "fewfit_service.cli", __name__, driver])
        self._folder: Path | None = None  # of its socket

    def ensure(self) -> None:
        """Returns once it has loaded the kernels, or on first use compiled them.

        multiprocessing replaces one that has died, but not one whose socket a cleaner has removed.
        """
        if self._folder and any(self._folder.glob("listener-*")):
            return
        try:
            self.stop()
            ensure_scratch()
            make_kernel_cache_writable()
            self._folder = _socket_folder()
            child = FORKS.Process(target=_check_preload)
            child.start()
            child.join()
            if child.exitcode:
                raise EOFError
        except (OSError, EOFError) as error:
            self.stop()
            reason = getattr(error, "strerror", None) or "it ended while loading its libraries"
            raise StartupError(f"The process that runs jobs cannot start: {reason}.") from error

    def stop(self) -> None:
        """Also ends the resource tracker, which multiprocessing starts along with it.

        Neither has a public way to stop. After `_stop`, the next process starts them anew.
        """
        if self._folder is None:
            return
        for server in _children("multiprocessing.forkserver"):
            _kill(server)
        with suppress(OSError):  # it removes the socket, unless a cleaner has
            forkserver._forkserver._stop()  # type: ignore[attr-defined]
        for tracker in _children("multiprocessing.resource_tracker"):
            # It ends with the last process that a job started, and removes their semaphores.
            deadline = threading.Timer(TRACKER_SECONDS, _kill, [tracker])
            deadline.start()
            resource_tracker._resource_tracker._stop()  # type: ignore[attr-defined]
            deadline.cancel()
        shutil.rmtree(self._folder, ignore_errors=True)
        self._folder = None


def _children(module: str) -> list[psutil.Process]:
    found = []
    for child in psutil.Process().children():
        with suppress(psutil.Error):
            if module in " ".join(child.cmdline()):
                found.append(child)
    return found


def _kill(process: psutil.Process) -> None:
    with suppress(psutil.Error):
        process.kill()


def run_job(*args: Any) -> None:
    """`job_process.main`, under a name that the worker can pass without loading a job's code."""
    from fewfit_service.worker import job_process

    job_process.main(*args)


def _check_preload() -> None:
    """The fork server passes over an ImportError in silence."""
    importlib.import_module(PRELOAD)


def _socket_folder() -> Path:
    """Makes multiprocessing's own folder, in a place whose path is short enough."""
    usual = tempfile.gettempdir()
    for place in (usual, *SHORT_FOLDERS):
        if len(os.fsencode(place)) <= MAX_FOLDER_BYTES and os.access(place, os.W_OK):
            tempfile.tempdir = place
            try:
                folder = Path(util.get_temp_dir())  # chosen once, at the first call
            finally:
                tempfile.tempdir = usual
            if not folder.exists():
                folder.mkdir(mode=0o700)
            return folder
    raise StartupError("The path of TMPDIR is too long for a socket. Choose a shorter one.")


def make_kernel_cache_writable() -> None:
    """numba does not read a cache that it cannot write, as in an image with a read-only root."""
    cache = os.environ.get("NUMBA_CACHE_DIR", "")
    if cache and Path(cache).is_dir() and not os.access(cache, os.W_OK):
        copy = tempfile.mkdtemp(prefix="kernels-")
        for folder, _, files in os.walk(cache):  # `copytree` would copy the folders' modes too
            (inside := Path(copy, Path(folder).relative_to(cache))).mkdir(exist_ok=True)
            for name in files:
                shutil.copyfile(Path(folder, name), inside / name)
        os.environ["NUMBA_CACHE_DIR"] = copy
