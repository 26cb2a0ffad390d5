"""The commands that run the service. Settings come from FEWFIT_* variables."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from fewfit_service.cli.common import Exit, fail


def serve(
    host: Annotated[str, Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, Option(min=0, max=65535, help="The port; 0 picks a free one.")] = 8000,
    workers: Annotated[int, Option(min=1, help="How many processes answer requests.")] = 1,
    no_worker: Annotated[
        bool, Option("--no-worker", help="Run no fits here: leave them to `fewfit worker`.")
    ] = False,
    example: Annotated[
        bool, Option("--example", help="Fit the flights example, and show how to call it.")
    ] = False,
    no_auth: Annotated[
        bool, Option("--no-auth", help="Let anyone who can reach the address in, with no key.")
    ] = False,
) -> None:
    """Migrate the database, then run the API and one fitting worker."""
    if no_auth:
        os.environ["FEWFIT_NO_AUTH"] = "true"  # so that every API process sees it
    with _starting():
        from fewfit_service.runtime import launch

        launch.serve(host, port, workers, worker=not no_worker, example=example)


def worker() -> None:
    """Run a fitting worker alone."""
    with _starting():
        from fewfit_service.runtime import launch

        launch.work()


def migrate() -> None:
    """Bring the database to this release's schema."""
    with _starting():
        from fewfit_service.runtime import launch

        launch.migrate()
    print("The database is up to date.")


def backup(file: Annotated[Path, Argument(help="The new file to write.")]) -> None:
    """Copy the SQLite database, also while the service runs."""
    with _starting():
        from fewfit_service.runtime import launch

        launch.back_up(file)
    print(f"The database is backed up to {file}.")


@contextmanager
def _starting() -> Iterator[None]:
    if sys.platform == "win32":
        fail(
            "The service does not run on Windows. Run it in WSL or in its container. "
            "The library, the client and the other commands work here.",
            Exit.REFUSED,
        )
    from fewfit_service.processes import exit_on_stop_signal
    from fewfit_service.wire.errors import ServiceError, StartupError

    exit_on_stop_signal()
    try:
        yield
    except (StartupError, ServiceError) as error:
        fail(str(error), Exit.REFUSED)
