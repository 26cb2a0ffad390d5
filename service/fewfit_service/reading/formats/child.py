"""The child process of `isolated`: an order on standard input, its outcome on standard output."""

import errno
import resource
import sys
from pathlib import Path

from fewfit_service.reading.formats.isolated import Order, Outcome, damaged
from fewfit_service.reading.formats.parquet import open_parquet
from fewfit_service.reading.formats.workbook import open_workbook
from fewfit_service.reading.source import RawFile, write_spool
from fewfit_service.settings import Settings
from fewfit_service.wire.errors import ServiceError


def carry_out(order: Order) -> Outcome:
    limits = order.model_dump(include={"max_upload_bytes", "max_columns", "max_levels"})
    raw = RawFile(
        path=Path(order.path),
        dialect=order.dialect,
        expected=order.expected,
        settings=Settings(**limits),
        scratch=Path(order.scratch),
        sent_bytes=order.sent_bytes,
        keeps_rows=order.keeps_rows,
    )
    try:
        source = open_parquet(raw) if order.format == "parquet" else open_workbook(raw)
        n_batches = write_spool(source.batches(), raw)
    except ServiceError as error:
        return Outcome(problem=error.problem)
    except BaseException as error:  # damage shows in many ways, and Rust's panics are no Exception
        if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOSPC:
            raise
        return Outcome(problem=damaged(order.format, str(error)).problem)
    return Outcome(
        names=source.names,
        pointed=source.pointed,
        nested=source.nested,
        labelled=source.labelled,
        n_batches=n_batches,
        warnings=source.warnings,
    )


def main() -> None:
    # An abort is expected here now and then, and must not leave users' rows in a core dump.
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    outcome = carry_out(Order.model_validate_json(sys.stdin.buffer.read()))
    sys.stdout.buffer.write(outcome.model_dump_json().encode())
