"""The options, connection and exit codes that commands share."""

import shutil
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from enum import IntEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, NoReturn

import typer
from typer import Argument, Option

from fewfit_service.cli.flags import as_flags

if TYPE_CHECKING:
    from fewfit_service.client import Client
    from fewfit_service.wire.jobs import Job


class Exit(IntEnum):
    REFUSED = 1
    USAGE = 2
    UNREACHABLE = 3
    JOB_FAILED = 4
    ROWS_UNSCORED = 5
    NOT_PROMOTED = 6


Files = Annotated[
    list[Path],
    Argument(
        metavar="FILE",
        exists=True,
        dir_okay=False,
        help="A table: CSV, TSV, xlsx, Parquet, JSON or npz. Give several to join them.",
    ),
]
Ref = Annotated[
    str, Argument(metavar="MODEL", help="A name for its newest version, name@3 or name@alias.")
]
Url = Annotated[
    str | None,
    Option(envvar="FEWFIT_URL", help="The service's address. Its key is in FEWFIT_API_KEY."),
]
AsJson = Annotated[bool, Option("--json", help="Print the result as JSON.")]
Solver = Literal["posterior", "least_squares"] | None


def fail(message: str, code: Exit) -> NoReturn:
    print(f"fewfit: {message}", file=sys.stderr)
    raise typer.Exit(code)


def follow(client: "Client", job: "Job") -> "Job":
    """Show a job's progress until it has succeeded. Ctrl-C cancels it."""
    from fewfit_service.cli import display

    try:
        with display.working() as progress:
            return client.wait(job, progress=progress)
    except KeyboardInterrupt:
        client.cancel(job)
        raise


@contextmanager
def one_table(
    files: Sequence[Path], options: Mapping[str, Any]
) -> Iterator[tuple[Path, dict[str, Any]]]:
    """The file to send, and the options to read it with. Only several files are parsed here."""
    with ExitStack() as stack:
        files = [stack.enter_context(on_disk(file)) for file in files]
        if len(files) == 1:
            yield files[0], dict(options)
        else:
            from fewfit_service.cli.joining import joined

            yield stack.enter_context(joined(files, options))


@contextmanager
def on_disk(file: Path) -> Iterator[Path]:
    """A pipe, such as /dev/stdin, can be read only once. So it is copied to a file."""
    if file.is_file():
        yield file
        return
    with file.open("rb") as pipe, tempfile.TemporaryDirectory() as folder:
        with (copy := Path(folder, file.name)).open("wb") as out:
            shutil.copyfileobj(pipe, out)
        yield copy


@contextmanager
def connect(url: str | None, **renamed: str) -> Iterator["Client"]:
    """A client whose errors end the command with one line. `renamed` is as for `as_flags`."""
    import httpx

    from fewfit_service.client import APIError, Client, JobError, UnreachableError
    from fewfit_service.wire.errors import ServiceError

    try:
        with Client(url) as client:
            yield client
    except UnreachableError as error:
        fail(error.detail, Exit.UNREACHABLE)
    except JobError as error:
        fail(as_flags(error.detail), Exit.JOB_FAILED)
    except (APIError, ServiceError) as error:
        if error.code == "unauthorized":
            fail("The service needs a valid key. Put it in FEWFIT_API_KEY.", Exit.REFUSED)
        fail(as_flags(error.detail, **renamed), Exit.REFUSED)
    except httpx.InvalidURL as error:
        fail(f"The service's URL is wrong: {error}", Exit.USAGE)
    except BrokenPipeError:  # as into `head`
        raise
    except OSError as error:
        fail(f"{error.filename}: {error.strerror}.", Exit.USAGE)
