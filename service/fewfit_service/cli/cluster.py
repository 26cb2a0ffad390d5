"""The commands for Parquet files that the service reads and writes itself."""

from typing import Annotated, Any, Literal

from typer import Argument, Option

from fewfit_service.cli import flags, forecasting
from fewfit_service.cli.common import AsJson, Exit, Ref, Url, connect, fail, follow
from fewfit_service.cli.using import Explain, Level, Quantiles, TaskColumn, UnknownLevel, numbers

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
    urls: Annotated[
        list[str],
        Argument(
            metavar="[SOURCE] DESTINATION",
            help="The URL of Parquet files to predict, unless --ahead is given, and that of a new "
            "or empty folder.",
        ),
    ],
    steps: forecasting.Steps,
    dialect: flags.Dialect,
    ahead: Annotated[int | None, Option(help="Forecast this many steps, with no SOURCE.")] = None,
    context: Annotated[
        str | None, Option(help="The URL of rows with targets, for new tasks to adapt to first.")
    ] = None,
    task: TaskColumn = None,
    level: Level = None,
    quantiles: Quantiles = None,
    explain: Explain = False,
    unknown_task: Annotated[
        Literal["error", "population"],
        Option(help="For a task that the model does not know: an error, or an average task."),
    ] = "error",
    unknown_level: UnknownLevel = "error",
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Predict every row of some Parquet files on Dask, or forecast, and write Parquet."""
    from fewfit_service.cli import display
    from fewfit_service.wire.jobs import ScoreResult

    given: dict[str, Any] = {"context": context, "task": task or None, "level": level, **dialect}
    given |= {"unknown_task": unknown_task, "unknown_level": unknown_level}
    given |= {"quantiles": numbers(quantiles), "explain": explain or None}
    if len(urls) != (2 if ahead is None else 1):
        fail("Give a SOURCE and a DESTINATION, or --ahead and a DESTINATION.", Exit.USAGE)
    if ahead is None and any(steps.values()):
        fail("--tasks, --after, --future and --by need --ahead.", Exit.USAGE)
    source, destination = urls[0] if ahead is None else None, urls[-1]
    with connect(url, **forecasting.FLAGS) as client:
        if ahead is not None:
            given |= {"ahead": ahead, **forecasting.fields_of(steps, dialect, client.model(model))}
        result = follow(client, client.submit_score(model, source, destination, **given)).result
    assert isinstance(result, ScoreResult)
    summary = f"{result.model}@{result.version} wrote {result.n_rows:,} rows to {destination}."
    summary += f" {result.n_unscored:,} have an error." * bool(result.n_unscored)
    display.show(result, as_json, lambda _: display.say(summary))
    display.notices(result.warnings)
