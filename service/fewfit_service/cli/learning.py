"""The commands that store tables and learn from them."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, BadParameter, Option

from fewfit_service.cli import common, flags
from fewfit_service.cli.common import AsJson, Exit, Url, connect, fail

if TYPE_CHECKING:
    from fewfit import Notice
    from fewfit_service.client import Client
    from fewfit_service.wire.datasets import Dataset
    from fewfit_service.wire.jobs import FitResult, Job

DatasetOrFile = Annotated[
    list[str],
    Argument(metavar="DATASET", help="A dataset's id, or files to upload first as one table."),
]
Log = Annotated[
    list[str] | None,
    Option(metavar="A,B", help="Positive columns, the target too, to model by their logarithm."),
]
Intercept = Annotated[bool, Option(help="Give each task an intercept.")]
Standardize = Annotated[
    bool, Option(help="Scale the columns for the fit. Results are in your units either way.")
]
Seed = Annotated[int, Option(help="Fixes the random choices, so that a run can be repeated.")]
Promote = Annotated[
    str | None,
    Option(metavar="ALIAS", help="Move this alias to the new version, unless that is worse."),
]


@flags.with_groups
def upload(
    files: common.Files, reading: flags.Upload, url: Url = None, as_json: AsJson = False
) -> None:
    """Store a table as a dataset, and show what was understood."""
    from fewfit_service.cli import display

    with connect(url) as client:
        dataset = _upload(client, files, reading)
    display.show(dataset, as_json, display.dataset)
    display.notices(dataset.warnings)


def simulate(
    tasks: Annotated[int, Option(help="How many tasks.")] = 750,
    rows: Annotated[int, Option(help="How many rows each task has.")] = 25,
    features: Annotated[int, Option(help="How many features each row has.")] = 100,
    rank: Annotated[int, Option(help="How many directions the tasks' coefficients share.")] = 5,
    noise: Annotated[
        float, Option(help="The standard deviation of the noise in the target.")
    ] = 1.0,
    seed: Seed = 0,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Store the paper's simulation as a dataset."""
    from fewfit_service.cli import display

    with connect(url) as client:
        dataset = client.simulate(tasks, rows, features=features, rank=rank, noise=noise, seed=seed)
    display.show(dataset, as_json, display.dataset)


@flags.with_groups
def fit(
    sources: DatasetOrFile,
    model: Annotated[str, Option(help="The model's name. A name in use gets its next version.")],
    reading: flags.Upload,
    method: Annotated[
        str,
        Option(
            help="flexible for the best predictions, auto for a linear model, or one of the "
            "paper's, such as meta_sp."
        ),
    ] = "auto",
    rank: Annotated[
        str, Option(help="How many directions the tasks share; auto chooses on held-out tasks.")
    ] = "auto",
    param: Annotated[
        list[str] | None,
        Option(metavar="NAME=VALUE", help="Set a parameter of the method. May be repeated."),
    ] = None,
    log: Log = None,
    include_stored_tasks: Annotated[
        bool, Option("--include-stored-tasks", help="Also learn from the model's stored rows.")
    ] = False,
    promote: Promote = None,
    intercept: Intercept = True,
    standardize: Standardize = True,
    seed: Seed = 0,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Fit the next version of a model, and show how well it does on new tasks."""
    from fewfit_service.cli import display
    from fewfit_service.wire.jobs import FitResult

    fields = {
        "model": model,
        "method": method,
        "rank": _value(rank),
        "params": dict(map(_parameter, param or ())),
        "log": log,
        "include_stored_tasks": include_stored_tasks,
        **({"promote": promote} if promote else {}),
        "intercept": intercept,
        "standardize": standardize,
        "seed": seed,
    }
    with connect(url) as client:
        dataset, shown = _dataset(client, sources, reading, [method])
        result = common.follow(client, _submit(client, dataset, sources, fields)).result
        assert isinstance(result, FitResult)
        version = client.model(f"{result.model}@{result.version}")
    display.show(version, as_json, lambda version: display.model(version, client.url))
    display.notices(notice for notice in version.warnings if notice not in shown)
    if promote and not as_json:
        display.promotion(result, promote)
    _require_promoted(result, promote)


def refit(
    ref: common.Ref,
    promote: Promote = None,
    dataset: Annotated[str | None, Option(help="The id of another dataset to fit on.")] = None,
    method: Annotated[str | None, Option(help="Another method to fit with.")] = None,
    rank: Annotated[str | None, Option(help="Another number of shared directions.")] = None,
    param: Annotated[
        list[str] | None,
        Option(metavar="NAME=VALUE", help="Other parameters of the method. May be repeated."),
    ] = None,
    seed: Annotated[int | None, Option(help="Another seed for the fit.")] = None,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Fit a model again as it was fitted before, and with the rows that were stored since.

    With --promote, a bare name stands for the version that has that alias, if one does. The
    exit code is 6 if the alias was not moved.
    """
    from fewfit_service.cli import display
    from fewfit_service.wire.jobs import FitResult

    fields = {
        "promote": promote,
        "dataset": dataset,
        "method": method,
        "rank": rank and _value(rank),
        "params": dict(map(_parameter, param)) if param else None,
        "seed": seed,
    }
    with connect(url) as client:
        if promote and "@" not in ref and any(promote in v.aliases for v in client.versions(ref)):
            ref = f"{ref}@{promote}"
        result = common.follow(client, client.submit_refit(ref, **fields)).result
    assert isinstance(result, FitResult)
    display.show(result, as_json, lambda result: display.promotion(result, promote))
    _require_promoted(result, promote)


@flags.with_groups
def evaluate(
    sources: DatasetOrFile,
    reading: flags.Upload,
    methods: Annotated[
        str | None, Option(metavar="A,B", help="The methods to compare.", show_default="all")
    ] = None,
    ranks: Annotated[
        str | None,
        Option(
            metavar="2,auto", help="The numbers of shared directions to try.", show_default="auto"
        ),
    ] = None,
    shots: Annotated[
        str | None,
        Option(metavar="5,10", help="The numbers of rows per task to fit on.", show_default="5,10"),
    ] = None,
    splits: Annotated[
        int | None,
        Option(help="How many random splits of the tasks to average over.", show_default="3"),
    ] = None,
    solver: Annotated[
        common.Solver, Option(help="How a new task is fitted.", show_default="each method's own")
    ] = None,
    log: Log = None,
    intercept: Intercept = True,
    standardize: Standardize = True,
    seed: Seed = 0,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Compare methods on a dataset, by the paper's protocol."""
    from fewfit_service.cli import display

    lists = {"methods": methods, "ranks": ranks, "shots": shots}
    fields = {
        "kind": "evaluate",
        **{name: list(map(_value, text.split(","))) for name, text in lists.items() if text},
        "splits": splits,
        "solver": solver,
        "log": log,
        "intercept": intercept,
        "standardize": standardize,
        "seed": seed,
    }
    with connect(url) as client:
        dataset, _ = _dataset(client, sources, reading, re.findall(r"\w+", methods or ""))
        job = common.follow(client, _submit(client, dataset, sources, fields))
    display.show(job, as_json, lambda job: display.evaluation(job, client.url))


def _dataset(
    client: "Client", sources: list[str], reading: flags.Upload, methods: Sequence[object]
) -> tuple[str, list["Notice"]]:
    """The dataset's id, and the warnings that have been shown."""
    from fewfit import Notice
    from fewfit_service.cli import display

    source = sources[0]
    if len(sources) == 1 and source.startswith("ds_") and not Path(source).exists():
        if unused := [f"`{name}`" for name, value in reading.items() if value not in (None, [])]:
            message = (
                f"{source} has been read already, so {', '.join(unused)} had no effect. "
                "Give the file instead of the dataset."
            )
            display.notices([Notice("unused_options", message)])
        return source, []
    if "flexible" in methods:
        reading["missing"] = reading["missing"] or "keep"
        reading["dates"] = reading["dates"] is not False
    dataset = _upload(client, list(map(Path, sources)), reading)
    display.notices(dataset.warnings)
    return dataset.id, dataset.warnings


def _submit(client: "Client", dataset: str, sources: list[str], fields: dict[str, Any]) -> "Job":
    """A job that is refused leaves behind no dataset that was uploaded for it."""
    from fewfit_service.client import APIError, ClientError

    try:
        return client.submit(dataset, **fields)
    except APIError as error:
        may_pass = error.status == 429 or error.status >= 500  # a full queue, or an outage
        if dataset not in sources and not may_pass:
            with suppress(ClientError):
                client.delete_dataset(dataset)
        raise


def _require_promoted(result: "FitResult", alias: str | None) -> None:
    """Fails the command, so that a scheduler reports an alias that has stopped moving."""
    if alias and not result.promoted:
        fail(
            f"Version {result.version} is stored, but is not {result.model}@{alias}.",
            Exit.NOT_PROMOTED,
        )


def _upload(client: "Client", files: list[Path], reading: flags.Upload) -> "Dataset":
    from fewfit_service.cli import display

    with common.one_table(files, reading) as (file, how), display.transfer(file.name) as progress:
        return client.upload(file, progress=progress, **how)


def _parameter(text: str) -> tuple[str, object]:
    name, equals, value = text.partition("=")
    if not equals:
        raise BadParameter(f"{text!r} is not NAME=VALUE.", param_hint="--param")
    return name, _value(value)


def _value(text: str) -> object:
    """A number or a boolean if it reads as one. The service checks the rest."""
    with suppress(ValueError):
        return json.loads(text)
    return text.strip()
