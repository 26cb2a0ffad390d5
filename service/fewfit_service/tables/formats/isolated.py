"""Parse Parquet and xlsx in a process of their own.

Their parsers allocate what the file tells them to, and abort the process if they cannot. No check
of a header rules that out, so the parser runs where it can be watched, and stopped.
"""

import subprocess
import sys
import time
from contextlib import suppress
from functools import partial
from typing import Literal

import psutil
from pydantic import BaseModel

from fewfit import Notice
from fewfit_service.errors import Problem, ServiceError
from fewfit_service.tables.formats.spool import read_spool
from fewfit_service.tables.limits import too_large
from fewfit_service.tables.options import Dialect
from fewfit_service.tables.source import Source, Upload, unreadable

Format = Literal["parquet", "workbook"]

_CHILD = "fewfit_service.tables.formats.child"
_LEAST_MEMORY = 512 << 20
_MOST_SECONDS = 600


class Order(BaseModel):
    """What the child is told: an `Upload`, with only those settings that it needs."""

    format: Format
    path: str
    dialect: Dialect
    expected: list[str]
    max_upload_bytes: int
    max_columns: int
    scratch: str
    sent_bytes: int


class Outcome(BaseModel):
    """What the child answers. Its batches are in the spool."""

    names: list[str] = []
    nested: frozenset[str] = frozenset()
    n_batches: int = 0
    warnings: list[Notice] = []
    problem: Problem | None = None


def open_isolated(format: Format, upload: Upload) -> Source:
    order = Order(
        format=format,
        path=str(upload.path),
        dialect=Dialect(sheet=upload.dialect.sheet),
        expected=upload.expected,
        max_upload_bytes=upload.settings.max_upload_bytes,
        max_columns=upload.settings.max_columns,
        scratch=str(upload.scratch),
        sent_bytes=upload.sent_bytes,
    )
    request, answer, log = (upload.scratch / name for name in ("order", "outcome", "stderr"))
    request.write_bytes(order.model_dump_json().encode())
    command = [sys.executable, "-P", "-m", _CHILD]
    with (
        request.open("rb") as stdin,
        answer.open("wb") as stdout,
        log.open("wb") as stderr,
        subprocess.Popen(command, stdin=stdin, stdout=stdout, stderr=stderr) as child,
    ):
        try:
            within_memory = _watch(child, max(upload.settings.max_upload_bytes, _LEAST_MEMORY))
        finally:
            child.kill()
    if not within_memory or b"memory allocation of" in log.read_bytes():
        what = "workbook (has it a stray cell far from the table?)"
        what = what if format == "workbook" else "Parquet file"
        raise too_large(f"The memory needed to unpack the {what}", upload.settings)
    if child.returncode:
        raise _damaged(format)
    outcome = Outcome.model_validate_json(answer.read_bytes())
    if problem := outcome.problem:
        raise ServiceError(problem.status, problem.code, problem.detail, problem.errors or ())
    batches = partial(read_spool, upload, outcome.n_batches)
    return Source(outcome.names, batches, outcome.warnings, nested=outcome.nested)


def _damaged(format: Format) -> ServiceError:
    kind = "xlsx workbook" if format == "workbook" else "Parquet file"
    return unreadable(f"The {kind} is truncated or damaged. Save it and send it again.")


def _watch(child: subprocess.Popen[bytes], most_bytes: int) -> bool:
    """Wait for the child to end or to run out of time. False as soon as it holds too much."""
    deadline = time.monotonic() + _MOST_SECONDS
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(child.pid)
        while child.poll() is None and time.monotonic() < deadline:
            if process.memory_info().rss > most_bytes:
                return False
            time.sleep(0.01)
    return True
