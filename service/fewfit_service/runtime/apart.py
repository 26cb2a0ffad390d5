"""Runs a step of the start in a child process, so that the libraries it loads do not stay."""

import multiprocessing
import os
import sys
from collections.abc import Callable

from fewfit_service.processes import exit_if_asked, when_orphaned
from fewfit_service.wire.errors import ServiceError, StartupError


def run_apart(step: Callable[[], None], does: str) -> None:
    """Waits for the step, and raises its `StartupError`. This process must have no other thread."""
    if sys.platform != "linux":  # elsewhere a fork is not safe
        return step()
    pipe, childs_end = multiprocessing.Pipe(duplex=False)

    def run() -> None:
        when_orphaned(lambda: os._exit(1))
        try:
            step()
        except (StartupError, ServiceError) as error:
            childs_end.send(str(error))
        else:
            childs_end.send(None)

    child = multiprocessing.get_context("fork").Process(target=run)
    with pipe:
        with childs_end:
            child.start()
        try:
            exit_if_asked()
            failure = pipe.recv()
        except EOFError:
            child.join()
            failure = f"The process that {does} ended early, with exit code {child.exitcode}."
        finally:
            child.kill()
            child.join()
    if failure is not None:
        raise StartupError(failure)
    return None
