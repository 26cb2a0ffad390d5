"""The commands that use a fitted model."""

import io
import sys
import tempfile
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Option

from fewfit_service.cli import common, flags
from fewfit_service.cli.common import AsJson, Exit, Ref, Url, connect, fail

if TYPE_CHECKING:
    from fewfit import Notice
    from fewfit_service.client import Client
    from fewfit_service.wire.models import ModelVersion
    from fewfit_service.wire.serving import Adaptation, TableAdaptation, Total

# The options of predict/table whose flags have other names.
SCORING_FLAGS = {"task": "task_column", "task_id": "task"}

Level = Annotated[
    float | None, Option(help="Add prediction intervals of this coverage, such as 0.9.")
]
Quantiles = Annotated[
    list[str] | None, Option(help="Add these quantiles, such as 0.1,0.95.", metavar="Q,Q")
]
WithTotal = Annotated[
    bool, Option("--total", help="Also give the sum of the rows, with its interval and quantiles.")
]
Explain = Annotated[
    bool, Option("--explain", help="Split each prediction into typical, task and each feature.")
]
Output = Annotated[
    Path | None, Option("--output", "-o", dir_okay=False, help="A .csv or .parquet to write.")
]
TaskColumn = Annotated[
    list[str] | None,
    Option(help="The column of task ids, if not named as in training. Repeat it for several."),
]
UnknownLevel = Annotated[
    Literal["error", "average"],
    Option(help="For a label that training never saw: refuse, or use training's mix."),
]


def numbers(quantiles: list[str] | None) -> list[float] | None:
    try:
        return [float(q) for some in quantiles or () for q in some.split(",")] or None
    except ValueError:
        fail("--quantiles takes numbers between 0 and 1, such as 0.1,0.95.", Exit.USAGE)


def check_output(output: Path | None) -> None:
    if output and output.suffix.lower() not in ("", ".csv", ".txt", ".parquet"):
        fail(f"--output writes a .csv or a .parquet file, and not {output.suffix}.", Exit.USAGE)


def _more(quantiles: list[str] | None, total: bool, explain: bool) -> dict[str, Any]:
    """Only those that are set, so that an older service takes the request."""
    asked = {"quantiles": numbers(quantiles), "total": total, "explain": explain}
    return {name: value for name, value in asked.items() if value}


def _total(total: "Total", quantiles: list[float]) -> str:
    parts = [f"Total: {total.prediction:.6g}"]
    if total.lower is not None:
        parts.append(f"from {total.lower:.6g} to {total.upper:.6g}")
    parts += [
        f"q{q} {value:.6g}" for q, value in zip(quantiles, total.quantiles or (), strict=True)
    ]
    return ", ".join(parts) + "."


def _show_more(found: "Adaptation", quantiles: list[float]) -> None:
    from fewfit_service.cli import display

    if found.quantiles:
        display.table([f"q{q}" for q in quantiles], found.quantiles)
    if found.contributions:
        display.table(
            list(found.contributions[0]), [[*row.values()] for row in found.contributions]
        )
    if found.total:
        display.say(_total(found.total, quantiles))


@flags.with_groups
def adapt(
    ref: Ref,
    files: common.Files,
    dialect: flags.Dialect,
    shape: flags.Shape,
    task: Annotated[
        str | None, Option(help="Store the rows under this task id, and no other task's.")
    ] = None,
    all_tasks: Annotated[
        bool, Option("--all-tasks", help="Store every task of the file, even if it has only one.")
    ] = False,
    task_column: TaskColumn = None,
    append: Annotated[
        bool, Option("--append", help="Add to the task's rows instead of replacing them.")
    ] = False,
    overwrite: Annotated[
        bool, Option("--overwrite", help="Append, but replace a task's rows at the same times.")
    ] = False,
    query: Annotated[
        Path | None, Option(exists=True, dir_okay=False, help="A file of rows to predict.")
    ] = None,
    solver: Annotated[
        common.Solver,
        Option(
            help="posterior also uses what other tasks showed, and works from zero rows up.",
            show_default="posterior; on an append, the task's own",
        ),
    ] = None,
    level: Level = None,
    quantiles: Quantiles = None,
    total: WithTotal = False,
    explain: Explain = False,
    unknown_level: UnknownLevel = "error",
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Fit tasks from a file of their rows, which has the model's features and target.

    Every task of a file of several is stored. One task's rows are stored only with --task.
    """
    from fewfit_service.cli import display
    from fewfit_service.wire.errors import ServiceError

    more = _more(quantiles, total, explain)
    if more and query is None:
        fail(f"--{next(iter(more))} needs --query, a file of rows to predict.", Exit.USAGE)
    of_one_task = task is not None or query is not None or level is not None
    whole = {
        "--all-tasks": all_tasks,
        "--wide": shape["wide"],
        "--absent": shape["absent"] == "zero",
    }
    all_tasks = any(whole.values())
    if all_tasks and of_one_task:
        flag = next(flag for flag, is_set in whole.items() if is_set)
        fail(f"--task, --query and --level are for one task, and not for {flag}.", Exit.USAGE)
    ids, warnings = ",".join(task_column) if task_column else None, list["Notice"]()
    with connect(url) as client, common.one_table(files, dialect) as (file, how):
        model = client.model(ref)
        rows = partial(_rows, model=model, task_column=ids, task=task, warnings=warnings)
        try:
            one = None if all_tasks else rows(file, how, target=model.target)
        except ServiceError as error:
            if error.code != "several_tasks" or of_one_task:
                raise
            one = None
        shared: dict[str, Any] = {
            "append": append,
            **({"overwrite": True} if overwrite else {}),
            "solver": solver,
            "unknown_level": unknown_level,
        }
        if one is None:
            stored = _adapt_table(client, model, file, task=ids, **shared, **shape, **how)
            display.show(stored, as_json, display.table_adaptation)
            display.notices(stored.warnings, **SCORING_FLAGS)
            return
        if not task_column:
            _refuse_renamed_tasks(client, model, file, how)
        asked = None
        if query:
            with common.on_disk(query) as copy:
                asked, _ = rows(copy, dialect, target=None)
        x, y = one
        adapted = client.adapt(
            model, x, y or [], task=task, query=asked, level=level, **shared, **more
        )
    display.show(adapted, as_json, partial(display.adaptation, model=model))
    if not as_json:
        _show_more(adapted, more.get("quantiles", []))
    display.notices([*warnings, *adapted.warnings])


def _adapt_table(
    client: "Client", model: "ModelVersion", file: Path, **options: Any
) -> "TableAdaptation":
    from fewfit_service.cli import display
    from fewfit_service.client import APIError

    try:
        with display.transfer(file.name) as progress:
            return client.adapt_table(model, file, progress=progress, **options)
    except APIError as error:
        error.detail = flags.as_flags(error.detail, **SCORING_FLAGS)
        raise


@flags.with_groups
def predict(
    ref: Ref,
    files: common.Files,
    dialect: flags.Dialect,
    task: Annotated[str | None, Option(help="Predict every row for this task.")] = None,
    task_column: TaskColumn = None,
    output: Output = None,
    level: Level = None,
    quantiles: Quantiles = None,
    total: WithTotal = False,
    explain: Explain = False,
    unknown_task: Annotated[
        Literal["error", "population"],
        Option(help="For a task with no rows: refuse, or predict as for an average task."),
    ] = "error",
    unknown_level: UnknownLevel = "error",
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Predict each row of a file. Into a pipe or a file, the rows come as CSV."""
    import polars as pl

    from fewfit_service.cli import display

    check_output(output)
    more = _more(quantiles, total, explain)
    is_piped = not (output or as_json or sys.stdout.isatty())
    as_csv = is_piped or (output is not None and output.suffix.lower() != ".parquet")
    with connect(url, **SCORING_FLAGS) as client, common.one_table(files, dialect) as (file, how):
        with display.transfer(file.name) as progress:
            scored = client.predict_table(
                ref,
                file,
                progress=progress,
                task=",".join(task_column) if task_column else None,
                task_id=task,
                level=level,
                **more,
                unknown_task=unknown_task,
                unknown_level=unknown_level,
                format="csv" if as_csv else "parquet",
                **how,
            )
        if output:
            output.write_bytes(scored)
    data = io.BytesIO(scored)
    frame = pl.read_csv(data, infer_schema=False) if as_csv else pl.read_parquet(data)
    if as_json:
        print(frame.write_json())
    elif output:
        print(f"Wrote {frame.height:,} rows to {output}.", file=sys.stderr)
    elif is_piped:
        sys.stdout.buffer.write(scored)
        sys.stdout.buffer.flush()
    else:
        first = max(k for k, name in enumerate(frame.columns) if name.startswith("prediction"))
        display.scores(frame, n_added=frame.width - first)
    if scored.total:
        print(_total(scored.total, more.get("quantiles", [])), file=sys.stderr)
    display.notices(scored.warnings, **SCORING_FLAGS)
    if len(errors := frame.to_series(-1).drop_nulls()):
        counted = f"{len(errors):,} of {frame.height:,} rows could not be scored."
        fail(f"{counted} The first: {flags.as_flags(errors[0])}", Exit.ROWS_UNSCORED)


def _refuse_renamed_tasks(
    client: "Client", model: "ModelVersion", file: Path, dialect: Mapping[str, Any]
) -> None:
    """Several tasks' rows must not pass for one task's because their column has a new name.

    Only the service knows the tasks, and it looks for such a column when it scores a file.
    """
    from fewfit_service.client import APIError
    from fewfit_service.wire.errors import ServiceError

    try:
        client.predict_table(model, file, **dialect)
    except APIError as error:  # whatever else is wrong shows when the rows are read
        if error.code != "task_column_not_named":
            return
        column = error.errors[0].column or ""
        try:
            _rows(file, dialect, model, target=None, task_column=column, task=None, warnings=[])
        except ServiceError as refusal:
            if refusal.code == "several_tasks":
                message = (
                    f"The file has no column {model.task!r}, but {column!r} holds several of the "
                    f"model's tasks. Set `task={column}` to store them all, or with --task to "
                    "take only that task's rows."
                )
                fail(flags.as_flags(message, **SCORING_FLAGS), Exit.REFUSED)


def _rows(
    file: Path,
    dialect: Mapping[str, Any],
    model: "ModelVersion",
    *,
    target: str | None,
    task_column: str | None,
    task: str | None,
    warnings: list["Notice"],
) -> tuple[list[dict[str, Any]], list[float] | None]:
    """The file as the `x` and `y` of a request, read here by the service's own reader."""
    from fewfit_service.reading import read_rows
    from fewfit_service.settings import Settings
    from fewfit_service.wire.common import validate
    from fewfit_service.wire.reading import Dialect

    with tempfile.TemporaryDirectory() as scratch:
        how = validate(Dialect, {name: value for name, value in dialect.items() if value})
        return read_rows(
            file,
            how,
            model.features,
            model.as_target(target) if target else None,
            Settings(),
            Path(scratch),
            task_column=model.task,
            given_task_column=task_column,
            task=task,
            warnings=warnings,
        )
