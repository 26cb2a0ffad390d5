"""The commands for Parquet files that the service reads and writes itself."""

from typing import Annotated, Any, Literal

from typer import Argument, Option

from fewfit_service.cli import flags
from fewfit_service.cli.common import AsJson, Ref, Url, connect, follow
from fewfit_service.cli.using import Level, TaskColumn, UnknownLevel

Source = Annotated[
    str,
    Argument(help="A Parquet file or folder, as a file:// or s3:// URL under FEWFIT_DATA_ROOTS."),
]


@flags.with_groups
def import_dataset(
    source: Source, reading: flags.Upload, url: Url = None, as_json: AsJson = False
) -> None:
    """Make a dataset of Parquet files of any size, on Dask."""
    from fewfit_service.cli import display
    from fewfit_service.wire.jobs import ImportResult

    given: dict[str, Any] = dict(reading)
    with connect(url) as client:
        result = follow(client, client.submit_import(source, **given)).result
        assert isinstance(result, ImportResult)
        dataset = client.dataset(result.dataset)
    display.show(dataset, as_json, display.dataset)
    display.notices(dataset.warnings)


@flags.with_groups
def score(
    model: Ref,
    source: Source,
    destination: Annotated[str, Argument(help="The URL of a new or empty folder.")],
    dialect: flags.Dialect,
    context: Annotated[
        str | None, Option(help="The URL of rows with targets, for new tasks to adapt to first.")
    ] = None,
    task: TaskColumn = None,
    level: Level = None,
    unknown_task: Annotated[
        Literal["error", "population"],
        Option(help="For a task that the model does not know: an error, or an average task."),
    ] = "error",
    unknown_level: UnknownLevel = "error",
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Predict every row of some Parquet files on Dask, and write Parquet."""
    from fewfit_service.cli import display
    from fewfit_service.wire.jobs import ScoreResult

    given: dict[str, Any] = {"context": context, "task": task or None, "level": level, **dialect}
    given |= {"unknown_task": unknown_task, "unknown_level": unknown_level}
    with connect(url) as client:
        result = follow(client, client.submit_score(model, source, destination, **given)).result
    assert isinstance(result, ScoreResult)
    summary = f"{result.model}@{result.version} wrote {result.n_rows:,} rows to {destination}."
    summary += f" {result.n_unscored:,} have an error." * bool(result.n_unscored)
    display.show(result, as_json, lambda _: display.say(summary))
    display.notices(result.warnings)
