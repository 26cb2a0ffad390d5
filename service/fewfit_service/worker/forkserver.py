"""The fork server: a process that loads a job's libraries once, and forks a child for each job.

`forks` starts it, and holds the other end of its control socket. multiprocessing has a fork server
too, but no public way to stop it, and this one is stopped whenever the worker is idle.

    server: READY
    worker: START, with the job's own socket    server: the child's process id
    worker: END                                 server: the child's exit code
"""

import importlib
import multiprocessing
import pickle
import selectors
import signal
import socket
import struct
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from fewfit_service.processes import STOP_SIGNALS
from fewfit_service.worker.kernel_cache import make_writable

READY, START, END = "ready", b"s", "end"
_LENGTH = struct.Struct("!Q")


class Channel:
    """Carries pickled objects over a socket pair. `recv` raises EOFError once the peer is gone."""

    def __init__(self, end: socket.socket) -> None:
        self.socket = end

    def send(self, message: object) -> None:
        data = pickle.dumps(message)
        self.socket.sendall(_LENGTH.pack(len(data)) + data)

    def poll(self, seconds: float) -> bool:
        """Whether `recv` has something to return or raise within that time."""
        with selectors.DefaultSelector() as selector:
            selector.register(self.socket, selectors.EVENT_READ)
            return bool(selector.select(seconds))

    def recv(self) -> Any:
        (length,) = _LENGTH.unpack(self._read(_LENGTH.size))
        return pickle.loads(self._read(length))

    def _read(self, length: int) -> bytearray:
        data = bytearray()
        while len(data) < length:
            if not (more := self.socket.recv(min(length - len(data), 1 << 20))):
                raise EOFError
            data += more
        return data


def serve(control: Channel) -> None:
    """Runs one job at a time, until the worker closes the socket or dies."""
    control.send(READY)
    while descriptors := socket.recv_fds(control.socket, len(START), 1)[1]:
        with socket.socket(fileno=descriptors[0]) as own:
            own.set_inheritable(False)
            child = multiprocessing.get_context("fork").Process(target=_run, args=(control, own))
            child.start()
        try:
            control.send(child.pid)
            control.recv()
        finally:
            child.kill()  # which leaves the exit code of a child that has ended
            child.join()
        control.send(child.exitcode)
        child.close()


def _run(control: Channel, own: socket.socket) -> None:
    from fewfit_service.worker import job_process

    control.socket.close()
    channel = Channel(own)
    request, run, settings, scratch = channel.recv()
    job_process.main(request, run, settings, scratch, channel.send)


def main(descriptor: str, driver: str, scratch: str) -> None:
    for stop in STOP_SIGNALS:  # sent to the whole group; the worker decides
        signal.signal(stop, signal.SIG_IGN)
    make_writable(Path(scratch))
    for module in driver, "fewfit_service.worker.preload":
        importlib.import_module(module)
    with suppress(EOFError, ConnectionError):
        serve(Channel(socket.socket(fileno=int(descriptor))))


if __name__ == "__main__":
    main(*sys.argv[1:])
