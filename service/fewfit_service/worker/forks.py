"""The worker's handle on its fork server, from which each job starts with the kernels loaded.

The server is half of the service's memory, so the worker keeps it only while a job is likely.
"""

import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from fewfit_service.processes import ensure_scratch
from fewfit_service.wire.errors import StartupError
from fewfit_service.worker import forkserver
from fewfit_service.worker.forkserver import END, START, Channel


@dataclass
class JobProcess:
    """`exit_code` is set once the process has ended, unless the fork server died first."""

    pid: int
    channel: Channel
    exit_code: int | None = None


class ForkServer:
    def __init__(self, driver: str) -> None:
        """`driver` is the module that speaks to the database."""
        self._driver = driver
        self._running: tuple[subprocess.Popen[bytes], Channel] | None = None

    def ensure(self) -> None:
        """Returns once it has loaded the kernels, or on first use compiled them."""
        if self._running and self._running[0].poll() is None:
            return
        self.stop()
        try:
            self._start().recv()
        except (OSError, EOFError) as error:
            self.stop()
            reason = getattr(error, "strerror", None) or "it ended while loading its libraries"
            raise StartupError(f"The process that runs jobs cannot start: {reason}.") from error

    def _start(self) -> Channel:
        ours, theirs = socket.socketpair()
        with theirs:
            arguments = str(theirs.fileno()), self._driver, ensure_scratch()
            server = subprocess.Popen(
                [sys.executable, "-P", "-m", forkserver.__name__, *arguments],
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
            )
        self._running = server, Channel(ours)
        return self._running[1]

    def stop(self) -> None:
        if self._running:
            (server, control), self._running = self._running, None
            server.kill()
            server.wait()
            control.socket.close()

    @contextmanager
    def fork(self, *arguments: object) -> Iterator[JobProcess]:
        """Runs `job_process.main` until the block ends. Raises EOFError or OSError if it cannot."""
        assert self._running, "call `ensure` first"
        control = self._running[1]
        ours, theirs = socket.socketpair()
        with ours:
            with theirs:
                socket.send_fds(control.socket, [START], [theirs.fileno()])
            process = JobProcess(control.recv(), Channel(ours))
            try:
                process.channel.send(arguments)
                yield process
            finally:
                with suppress(OSError, EOFError):  # a child ends by itself when its server dies
                    control.send(END)
                    process.exit_code = control.recv()
