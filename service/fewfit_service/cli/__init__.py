"""The `fewfit` command. Each command imports what it needs when it runs, so help is instant."""

from typing import Annotated

import typer

from fewfit_service import collector
from fewfit_service.cli import cluster, forecasting, learning, managing, running, using

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

runs = app.command(rich_help_panel="Run the service")
runs(running.serve)
runs(running.worker)
runs(running.migrate)
runs(running.backup)

learns = app.command(rich_help_panel="Learn from a table")
learns(learning.upload)
learns(learning.simulate)
learns(learning.fit)
learns(learning.refit)
learns(learning.evaluate)

uses = app.command(rich_help_panel="Use a model")
uses(using.adapt)
uses(using.predict)
uses(forecasting.forecast)
uses(managing.summary)
uses(managing.export)

app.command("import", rich_help_panel="Beyond one machine")(cluster.import_dataset)
app.command(rich_help_panel="Beyond one machine")(cluster.score)

manages = app.command(rich_help_panel="See and manage what is stored")
manages(managing.models)
manages(managing.rows)
manages(managing.datasets)
manages(managing.jobs)
manages(managing.promote)
manages(managing.delete)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"fewfit {version('fewfit')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the release's number."
        ),
    ] = False,
) -> None:
    """Few-shot regression as a service."""


def main() -> None:
    collector.relax()
    try:
        app(prog_name="fewfit")
    finally:
        collector.freeze()
