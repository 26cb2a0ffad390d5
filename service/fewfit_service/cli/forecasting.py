"""The command that forecasts."""

import csv
import io
import sys
import tempfile
from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypedDict

from typer import Option

from fewfit_service.cli import common, flags
from fewfit_service.cli.common import AsJson, Exit, Ref, Url, connect, fail
from fewfit_service.cli.using import Level, Output, Quantiles, UnknownLevel, check_output, numbers

if TYPE_CHECKING:
    from fewfit_service.wire.models import ModelVersion

# The options of a forecast, which its messages name as flags.
FLAGS = {name: name for name in ("ahead", "tasks", "after", "future", "by", "quantiles")}


class Steps(TypedDict):
    tasks: Annotated[list[str] | None, Option(help="Only these tasks.", metavar="A,B")]
    after: Annotated[
        str | None, Option(help="The time that the steps follow; by default each task's last.")
    ]
    future: Annotated[
        Path | None,
        Option(
            exists=True,
            dir_okay=False,
            help="A file of what is known: the time, some features, and perhaps the task.",
        ),
    ]
    by: Annotated[
        list[str] | None,
        Option(
            help="Sum the rows, keeping these apart: task, time, and columns that are constant "
            "in a task. '' gives the grand total.",
            metavar="A,B",
        ),
    ]


@flags.with_groups
def forecast(
    ref: Ref,
    ahead: Annotated[int, Option(help="How many steps. The step is the table's own.")],
    steps: Steps,
    dialect: flags.Dialect,
    level: Level = None,
    quantiles: Quantiles = None,
    output: Output = None,
    unknown_level: UnknownLevel = "error",
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Forecast each task's next steps, or their totals. Into a pipe or a file, they come as CSV."""
    import polars as pl

    from fewfit_service.cli import display

    check_output(output)
    with connect(url, **FLAGS) as client:
        model = client.model(ref)
        asked = fields_of(steps, dialect, model)
        asked |= {"level": level, "quantiles": numbers(quantiles), "unknown_level": unknown_level}
        if as_json and not output:
            found = client.forecast(model, ahead, **asked)
            print(found.model_dump_json(exclude_unset=True))
            display.notices(found.warnings, **FLAGS)
            return
        is_parquet = output.suffix.lower() == ".parquet" if output else sys.stdout.isatty()
        file = client.forecast_table(
            model, ahead, format="parquet" if is_parquet else "csv", **asked
        )
        if output:
            output.write_bytes(file)
            print(f"Wrote the forecast to {output}.", file=sys.stderr)
        elif is_parquet:
            frame = pl.read_parquet(io.BytesIO(file))
            display.scores(frame, n_added=frame.width)
        else:
            sys.stdout.buffer.write(file)
            sys.stdout.buffer.flush()
    display.notices(file.warnings, **FLAGS)


def fields_of(steps: Steps, dialect: Mapping[str, Any], model: "ModelVersion") -> dict[str, Any]:
    """The flags as the fields of a request."""
    fields: dict[str, Any] = {"after": steps["after"], "tasks": None}
    if tasks := steps["tasks"]:
        # An id may hold a comma, so it is quoted as in a CSV file.
        fields["tasks"] = [id_ for ids in csv.reader(tasks) for id_ in ids]
    if by := steps["by"]:
        fields["by"] = [name.strip() for names in by for name in names.split(",") if name.strip()]
    if future := steps["future"]:
        with common.on_disk(future) as file:
            fields["future"] = _known_rows(file, dialect, model)
    return fields


def _known_rows(
    file: Path, dialect: Mapping[str, Any], model: "ModelVersion"
) -> list[dict[str, Any]]:
    """The file's rows. The model's features are read as it reads them, and the rest as written."""
    import polars as pl

    from fewfit.features.spelling import fold
    from fewfit_service.reading.formats import open_source
    from fewfit_service.reading.queries import KnownColumns
    from fewfit_service.reading.source import ROW, RawFile, simplified
    from fewfit_service.settings import Settings
    from fewfit_service.wire.common import validate
    from fewfit_service.wire.reading import Dialect

    how = validate(Dialect, {name: value for name, value in dialect.items() if value})
    with tempfile.TemporaryDirectory() as scratch:
        names = [feature.name for feature in model.features]
        raw = RawFile(file, how, names, Settings(), Path(scratch), file.stat().st_size)
        source = open_source(raw)
        places = {fold(name): place for place, name in enumerate(source.names)}
        given = [
            f.model_copy(update={"optional": True})
            for f in model.features
            if fold(f.name) in places
        ]
        known = KnownColumns.find(source, raw, given, None)
        batch = pl.concat(map(simplified, source.batches()))
        typed = known.read(batch, log=(), levels=False)
    for number, reason in zip(batch[ROW], typed["error"], strict=True):
        if reason:
            fail(f"In --future: Row {number}, {reason}.", Exit.REFUSED)
    others = sorted({*places.values()} - {places[fold(feature.name)] for feature in given})
    columns = [*known.named(typed), *(batch[str(k)].alias(source.names[k]) for k in others)]
    return [
        {
            name: cell.isoformat() if isinstance(cell, datetime) else cell
            for name, cell in row.items()
        }
        for row in pl.DataFrame(columns).iter_rows(named=True)
    ]
