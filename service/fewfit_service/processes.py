"""The life of a process: stopping on a signal or with its parent, and its temporary folder."""

import errno
import fcntl
import multiprocessing
import os
import shutil
import signal
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import FrameType

from fewfit_service.wire.errors import StartupError

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
PREFIX = "fewfit-run-"  # of the temporary folder of one `fewfit serve` or `fewfit worker`

_stop_asked = False


def exit_on_stop_signal() -> None:
    """Makes a stop signal raise `SystemExit`, so that `finally` blocks stop what they started."""

    def handle(_number: int, _frame: FrameType | None) -> None:
        global _stop_asked
        _stop_asked = True
        sys.exit(0)

    for stop in STOP_SIGNALS:
        signal.signal(stop, handle)


def exit_if_asked() -> None:
    """Call it before a long wait. Python drops an exit that is raised inside a finaliser."""
    if _stop_asked:
        sys.exit(0)


def on_stop_signal(act: Callable[[], None]) -> None:
    """Acts before the handlers that are in place, such as uvicorn's."""
    if threading.current_thread() is not threading.main_thread():
        return
    earlier = {stop: signal.getsignal(stop) for stop in STOP_SIGNALS}

    def handle(number: int, frame: FrameType | None) -> None:
        act()
        handler = earlier[signal.Signals(number)]
        if callable(handler):
            handler(number, frame)

    for stop in STOP_SIGNALS:
        signal.signal(stop, handle)


def when_orphaned(act: Callable[[], None]) -> None:
    """Calls `act` in a thread if the process that started this one dies, even by SIGKILL."""
    if (parent := multiprocessing.parent_process()) is None:
        return

    def watch() -> None:
        parent.join()
        act()

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def scratch_space() -> Iterator[Path]:
    """Makes a new folder the TMPDIR of this process and its children.

    The folder is locked while in use. An unlocked one was left by a killed process, and the next
    start removes it.
    """
    try:
        _remove_abandoned()
        folder = Path(tempfile.mkdtemp(prefix=PREFIX))
        _lock(folder)
    except OSError as error:
        raise StartupError(
            f"Cannot make a temporary folder: {error.strerror}. Set TMPDIR to a folder with room."
        ) from error
    os.environ["TMPDIR"] = tempfile.tempdir = str(folder)
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def ensure_scratch() -> Path:
    """This process's TMPDIR, made anew if a cleaner has removed it."""
    folder = Path(tempfile.gettempdir())
    if folder.name.startswith(PREFIX):
        with suppress(FileExistsError):
            folder.mkdir(mode=0o700, parents=True)
            _lock(folder)
        if folder.lstat().st_uid != os.geteuid():
            raise PermissionError(errno.EPERM, "Another user has taken the temporary folder")
    return folder


def allocate(path: Path, size: int) -> None:
    """Makes a file of that size, whose space on the disk is really taken."""
    with path.open("ab") as file:
        if hasattr(os, "posix_fallocate"):
            try:
                return os.posix_fallocate(file.fileno(), 0, size)
            except OSError as error:
                if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):
                    raise
        file.write(bytes(size - file.tell()))
    return None


def _lock(folder: Path) -> None:
    """Locks it until this process ends. systemd's cleaner, too, spares a locked folder."""
    fcntl.flock(os.open(folder, os.O_RDONLY), fcntl.LOCK_SH)
    fcntl.flock(os.open(folder / "new", os.O_CREAT | os.O_WRONLY, 0o600), fcntl.LOCK_EX)
    (folder / "new").rename(folder / "owned")


def _remove_abandoned() -> None:
    for marker in Path(tempfile.gettempdir()).glob(f"{PREFIX}*/owned"):
        with suppress(OSError), marker.open() as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            shutil.rmtree(marker.parent)
