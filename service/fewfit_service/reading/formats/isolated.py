"""Parse Parquet and xlsx in a process of their own.

Their parsers allocate what the file tells them to, and abort the process if they cannot. No check
of a header rules that out, so the parser runs where it can be watched, and stopped.
"""

import os
import re
import signal
import subprocess
import sys
import time
from contextlib import suppress
from functools import partial
from typing import Literal

import psutil
from pydantic import BaseModel

from fewfit import Notice
from fewfit_service.reading.source import RawFile, Source, read_spool, too_large, unreadable
from fewfit_service.wire.errors import ProblemDetails, ServiceError
from fewfit_service.wire.reading import Dialect

Format = Literal["parquet", "workbook"]

_KINDS = {"parquet": "Parquet file", "workbook": "xlsx workbook"}
# Not `python -m`, which would import this package before the collector could be relaxed.
_CHILD = """
from fewfit_service import collector
collector.relax()
from fewfit_service.reading.formats import child
collector.freeze()
child.main()
"""
# The child gets one thread: more would cost address space, and take cores from predictions.
_FRUGAL = {"POLARS_MAX_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MALLOC_ARENA_MAX": "2"}
_LEAST_MEMORY = 512 << 20
_MOST_SECONDS = 600


class Order(BaseModel):
    """What the child is told: a `RawFile`, with only those settings that it needs."""

    format: Format
    path: str
    dialect: Dialect
    expected: list[str]
    max_upload_bytes: int
    max_columns: int
    max_levels: int
    scratch: str
    sent_bytes: int
    keeps_rows: bool = False


class Outcome(BaseModel):
    """What the child answers. Its batches are in the spool."""

    names: list[str] = []
    pointed: frozenset[str] = frozenset()
    nested: frozenset[str] = frozenset()
    labelled: frozenset[str] = frozenset()
    n_batches: int = 0
    warnings: list[Notice] = []
    problem: ProblemDetails | None = None


def open_isolated(format: Format, raw: RawFile) -> Source:
    order = Order(
        format=format,
        path=str(raw.path),
        dialect=Dialect(sheet=raw.dialect.sheet, decimal=raw.dialect.decimal),
        expected=raw.expected,
        max_upload_bytes=raw.settings.max_upload_bytes,
        max_columns=raw.settings.max_columns,
        max_levels=raw.settings.max_levels,
        scratch=str(raw.scratch),
        sent_bytes=raw.sent_bytes,
        keeps_rows=raw.keeps_rows,
    )
    request, answer, log = (raw.scratch / name for name in ("order", "outcome", "stderr"))
    request.write_bytes(order.model_dump_json().encode())
    command = [sys.executable, "-P", "-c", _CHILD]
    env = os.environ | _FRUGAL | {"RUST_BACKTRACE": "0"}
    with (
        request.open("rb") as stdin,
        answer.open("wb") as stdout,
        log.open("wb") as stderr,
        subprocess.Popen(command, stdin=stdin, stdout=stdout, stderr=stderr, env=env) as child,
    ):
        try:
            _watch(child, max(raw.settings.max_upload_bytes, _LEAST_MEMORY))
        finally:
            child.kill()
    _check_end(child.returncode, log.read_bytes(), format, raw)
    outcome = Outcome.model_validate_json(answer.read_bytes())
    if problem := outcome.problem:
        raise ServiceError(problem.status, problem.code, problem.detail, problem.errors or ())
    batches = partial(read_spool, raw, outcome.n_batches)
    return Source(
        outcome.names,
        batches,
        outcome.warnings,
        pointed=outcome.pointed,
        nested=outcome.nested,
        labelled=outcome.labelled,
        has_layout=format == "workbook",
    )


def damaged(format: Format, cause: str = "") -> ServiceError:
    """The refusal for a parser's error. Its `cause` is not repeated, since it may hold paths."""
    if re.search("not (yet )?(supported|implemented)|unsupported (?!zip)", cause.lower()):
        return unreadable(f"The {_KINDS[format]} uses a feature that is not read. Save it as CSV.")
    return unreadable(f"The {_KINDS[format]} is truncated or damaged. Save it and send it again.")


def _watch(child: subprocess.Popen[bytes], most_bytes: int) -> None:
    """Wait until the child ends, holds too much memory, or runs out of time."""
    deadline = time.monotonic() + _MOST_SECONDS
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(child.pid)
        while child.poll() is None and time.monotonic() < deadline:
            if process.memory_info().rss > most_bytes:
                return
            time.sleep(0.01)


def _check_end(code: int, stderr: bytes, format: Format, raw: RawFile) -> None:
    if code == -signal.SIGKILL or b"memory allocation of" in stderr or b"MemoryError" in stderr:
        hint = " (has it a stray cell far from the table?)" if format == "workbook" else ""
        raise too_large(f"What it takes to unpack the {_KINDS[format]}{hint}", raw.settings)
    if code < 0:
        raise damaged(format)
    if code:
        raise RuntimeError(f"The parser did not run: {stderr[-2_000:].decode(errors='replace')}")
