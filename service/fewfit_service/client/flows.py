"""Each method of the clients for datasets, jobs and models, written once."""

import math
import os
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Unpack, get_args

from fewfit.features.spelling import fold
from fewfit.inspection.evaluation import Cells
from fewfit_service.client import options, payloads
from fewfit_service.client.calls import Call, Flow, fetch, fetch_all, json_call, path, ref_of, send
from fewfit_service.client.errors import JobError
from fewfit_service.client.payloads import Frame, OnBytes, TableLike, can_write_parquet, file_body
from fewfit_service.wire.common import Page
from fewfit_service.wire.datasets import MAX_NAME_LENGTH, Dataset
from fewfit_service.wire.jobs import (
    EvaluationResult,
    FitResult,
    ImportResult,
    Job,
    Kind,
    MethodInfo,
    ScoreResult,
    Step,
)
from fewfit_service.wire.models import Alias, ModelSubspace, ModelVersion, VersionSummary

OnStep = Callable[[Step], None]


def _id(thing: Dataset | Job | str) -> str:
    return thing if isinstance(thing, str) else thing.id


def upload(
    table: TableLike, *, progress: OnBytes | None = None, **given: Unpack[options.Upload]
) -> Flow[Dataset]:
    """Store a table as a dataset.

    Args:
        table: A path, a file's bytes, a pandas or Polars frame, or arrays `(x, y, task)`.
        progress: Called with the bytes sent so far, and their total.
        task: The column that names each row's task, or several that do; by default `task`.
        target: The column to predict; by default `target`, or else `y`.
        name: A label for the dataset; by default the file's name.
        features: Use only these columns as features, in this order.
        ignore: Columns to leave out.
        categorical: Columns to read as labels, even if they hold numbers.
        exact: Columns whose levels differ by case or punctuation.
        missing: For a row that lacks a number: `drop` it, as by default, `keep` it, or raise an
            `error`.
        dates: Whether date columns become features: trend, season, weekday and time of day.
        time: The column of dates or numbers that orders each task's rows. It is a feature too.
        groups: For `auto` and `flexible`, columns whose levels each get a shrunken effect. One may
            be among the task's columns. A new level is never refused.
        weight: The column that divides each row's noise variance. Later rows may lack it.
        exposure: For `flexible`, the column that the target's mean is proportional to.
        trials: For `flexible`, the column that the target counts successes out of.
        positive: For a target of two words: the one that counts as 1.
        wide: Columns named by dates or numbered periods become rows. `time` and `target` name the
            two new columns; by default `time` and `value`.
        absent: With `zero`, a period without a row has the target 0, from a task's first row to the
            table's last time.
        delimiter: What separates a CSV's cells: one character, `tab` or `space`. Detected if left
            out.
        decimal: The decimal mark of numbers written as text, `.` or `,`. Detected if left out.
        encoding: A text file's encoding, such as `cp1252`. Detected if left out.
        sheet: A workbook's sheet: its name, or its place counted from 1.
        date_format: Settles dates such as 01/03/2024: `dmy`, `mdy`, or a pattern like `%d/%m/%Y`.
        na_values: Further spellings of a gap, such as -999; `age:99` is for one column.
    """
    if isinstance(table, str | os.PathLike):
        given["name"] = given.get("name") or Path(table).name[:MAX_NAME_LENGTH]
    if isinstance(table, Frame) and not can_write_parquet():
        given["categorical"] = _with_codes(given, table)
    body, headers = file_body(table, progress)
    return fetch(Dataset, Call("POST", path("datasets"), dict(given), headers, body))


def _with_codes(given: options.Upload, frame: Frame) -> list[str]:
    """`categorical` for a frame that goes as JSON, which cannot say that numbers are codes."""
    columns = {fold(name) for name in payloads.column_names(frame)}

    def listed(option: str) -> list[str]:
        value: Any = given.get(option) or []
        return [value] if isinstance(value, str) else list(value)

    def named(option: str) -> set[str]:
        """As the service reads an item: one column's name, or else several with commas."""
        items = ([item] if fold(item) in columns else item.split(",") for item in listed(option))
        return {fold(name) for names in items for name in names}

    target = named("target") or {"target" if "target" in columns else "y"}
    features = (named("features") or columns) - target - named("time") - named("ignore")
    codes = [name for name in payloads.code_columns(frame) if fold(name) in features]
    return listed("categorical") + codes


def simulate(tasks: int, rows: int, **given: Unpack[options.Simulate]) -> Flow[Dataset]:
    """Store the paper's simulation as a dataset.

    Args:
        tasks: How many tasks.
        rows: How many rows each task has.
        features: How many features each row has; by default 100.
        rank: How many directions the tasks' coefficients share; by default 5.
        noise: The standard deviation of the noise in the target; by default 1.
        seed: Fixes the random choices, so that a run can be repeated.
        name: A label for the dataset.
    """
    fields = {"tasks": tasks, "rows": rows, **given}
    return fetch(Dataset, json_call("POST", path("datasets", "simulate"), fields))


def datasets() -> Flow[list[Dataset]]:
    """Every dataset, the newest first."""
    return fetch_all(Page[Dataset], "datasets")


def get_dataset(id: str) -> Flow[Dataset]:
    """The dataset with this `id`."""
    return fetch(Dataset, Call("GET", path("datasets", id)))


def delete_dataset(dataset: Dataset | str) -> Flow[None]:
    """Delete a `dataset`, or the one with that id, unless a job or a version needs it."""
    yield from send(Call("DELETE", path("datasets", _id(dataset))))


def fit(
    dataset: Dataset | str,
    model: str,
    *,
    progress: OnStep | None = None,
    **given: Unpack[options.Fit],
) -> Flow[ModelVersion]:
    """Fit the next version of a model, and wait for it. Raises JobError if the fit fails.

    Args:
        dataset: A dataset, or its id.
        model: The model's name. A name in use gets its next version.
        progress: Called with each `Step` that the job reports.
        method: How to fit: one of `methods()`; by default `auto`.
        rank: How many directions the tasks share. By default it is chosen on held-out tasks.
        params: The method's own parameters, which `methods()` describes.
        include_stored_tasks: Also learn from the rows that `adapt` stored under the model's name.
        promote: An alias to move to the new version, unless it is worse than the alias's. It is
            then among the version's `aliases`. `refit` also tells why.
        seed: Fixes the random choices, so that a run can be repeated.
        intercept: Whether each task has an intercept, as by default.
        standardize: Whether to scale the columns, as by default. Results are in your units.
        log: Positive columns, the target too, to model by their logarithm.
    """
    queued = yield from submit(dataset, model=model, **given)
    result = (yield from wait(queued, progress=progress)).result
    assert isinstance(result, FitResult)
    return (yield from get_model(f"{result.model}@{result.version}"))


def refit(
    like: ModelVersion | str, *, progress: OnStep | None = None, **given: Unpack[options.Refit]
) -> Flow[FitResult]:
    """Fit a model again, with its stored rows, and wait. Raises JobError if the fit fails.

    Args:
        like: The version whose model, dataset, method and options to use, such as `name@live`.
        progress: Called with each `Step` that the job reports.
        promote: An alias to move to the new version, unless it is worse than the alias's. The
            result has `promoted`, the `reason` and both errors.
        given: To override the version's: `model`, `dataset`, `method`, `rank`, `params`, `seed`,
            `intercept`, `standardize`, `log` and `include_stored_tasks`.
    """
    queued = yield from submit_refit(like, **given)
    result = (yield from wait(queued, progress=progress)).result
    assert isinstance(result, FitResult)
    return result


def submit_refit(like: ModelVersion | str, **given: Any) -> Flow[Job]:
    """Queue `refit` for the version `like`, with the options `given`, without waiting."""
    return _submit({"like": ref_of(like), **given})


def evaluate(
    dataset: Dataset | str, *, progress: OnStep | None = None, **given: Unpack[options.Evaluate]
) -> Flow[Cells]:
    """Compare methods on a dataset, and wait for the figures. They also have `rivals`.

    Args:
        dataset: A dataset, or its id.
        progress: Called with each `Step` that the job reports.
        methods: The methods to compare; by default all.
        ranks: The numbers of shared directions to try; by default `auto`.
        shots: The numbers of rows per task to fit on; by default 5 and 10.
        splits: How many random splits of the tasks to average over; by default 3.
        solver: How a new task is fitted, `posterior` or `least_squares`; by default each method's
            own way.
        seed: Fixes the random choices, so that a run can be repeated.
        intercept: Whether each task has an intercept, as by default.
        standardize: Whether to scale the columns, as by default. Results are in your units.
        log: Positive columns, the target too, to model by their logarithm.
    """
    queued = yield from submit(dataset, kind="evaluate", **given)
    result = (yield from wait(queued, progress=progress)).result
    assert isinstance(result, EvaluationResult)
    return Cells(result.cells, result.rivals)


def submit(dataset: Dataset | str, **fields: Any) -> Flow[Job]:
    """Queue a job without waiting for it.

    Args:
        dataset: A dataset, or its id.
        fields: Those of `fit`; or `kind="evaluate"` and those of `evaluate`.
    """
    return fetch(Job, json_call("POST", path("jobs"), {"dataset": _id(dataset), **fields}))


def wait(
    job: Job | str, *, timeout: float | None = None, progress: OnStep | None = None
) -> Flow[Job]:
    """The job, once it has succeeded. Raises JobError if it fails or is cancelled.

    Args:
        job: A job, or its id.
        timeout: Raise TimeoutError after this many seconds. The job goes on.
        progress: Called with each `Step` that the job reports.
    """
    deadline = time.monotonic() + (math.inf if timeout is None else timeout)

    def on_line(line: str) -> None:
        if progress and line.startswith("data:"):
            progress(Step.model_validate_json(line.removeprefix("data:")))
        _seconds_until(deadline, _id(job))

    while True:
        if progress:
            yield from send(Call("GET", path("jobs", _id(job), "events"), on_line=on_line))
        seconds = 0 if progress else min(30, max(0, deadline - time.monotonic()))
        found = yield from fetch(Job, Call("GET", path("jobs", _id(job)), {"wait": seconds}))
        if found.status == "succeeded":
            return found
        if found.ended:
            raise JobError(found)
        yield min(0.2, _seconds_until(deadline, found.id))


def _seconds_until(deadline: float, job: str) -> float:
    if (left := deadline - time.monotonic()) <= 0:
        raise TimeoutError(f"Job {job} has not ended yet. It goes on; wait again, or cancel it.")
    return left


def jobs() -> Flow[list[Job]]:
    """Every job, the newest first."""
    return fetch_all(Page[Job], "jobs", kind=list(get_args(Kind)))


def get_job(id: str) -> Flow[Job]:
    """The job with this `id`, as it stands now."""
    return fetch(Job, Call("GET", path("jobs", id)))


def cancel(job: Job | str) -> Flow[Job]:
    """Stop a `job`, or the one with that id. One that has ended stays as it is."""
    return fetch(Job, Call("POST", path("jobs", _id(job), "cancel")))


def delete_job(job: Job | str) -> Flow[None]:
    """Delete a `job` that has ended, or the one with that id. A version that it made stays."""
    yield from send(Call("DELETE", path("jobs", _id(job))))


def methods() -> Flow[list[MethodInfo]]:
    """Each fitting method, with the JSON schema of its parameters."""
    return fetch_all(Page[MethodInfo], "methods")


def models() -> Flow[list[ModelVersion]]:
    """The newest version of each model."""
    return fetch_all(Page[ModelVersion], "models")


def versions(name: str) -> Flow[list[ModelVersion]]:
    """Every version of the model with this `name`, the newest first."""
    return fetch_all(Page[ModelVersion], "models", name, "versions")


def get_model(ref: str) -> Flow[ModelVersion]:
    """A version's features, lineage and diagnostics.

    Args:
        ref: `name` for its newest version, `name@3` or `name@alias`.
    """
    return fetch(ModelVersion, Call("GET", path("models", ref)))


def summary(model: ModelVersion | str) -> Flow[VersionSummary]:
    """Effects with standard errors that respect the grouping, and the variance components.

    Args:
        model: A version that the service returned, or `name` for the newest, `name@3` or
            `name@alias`.
    """
    return fetch(VersionSummary, Call("GET", path("models", ref_of(model), "summary")))


def subspace(model: ModelVersion | str) -> Flow[ModelSubspace]:
    """The shared directions and the mean in your units, and the prior over tasks.

    Args:
        model: A version that the service returned, or `name` for the newest, `name@3` or
            `name@alias`.
    """
    return fetch(ModelSubspace, Call("GET", path("models", ref_of(model), "subspace")))


def export(model: ModelVersion | str, *, tasks: bool = False) -> Flow[bytes]:
    """The archive of a version, to keep in a file or to give to `fewfit.load`.

    Args:
        model: A version that the service returned, or `name` for the newest, `name@3` or
            `name@alias`.
        tasks: Add every task, with its training rows and its stored rows.
    """
    where = path("models", ref_of(model), "export")
    return (yield from send(Call("GET", where, {"tasks": tasks}))).content


def delete_model(model: ModelVersion | str) -> Flow[None]:
    """Delete one version, or a whole model.

    Args:
        model: A version, or `name@3`, deletes that version. `name` deletes every version, alias and
            stored task.
    """
    yield from send(Call("DELETE", path("models", ref_of(model))))


def set_alias(name: str, alias: str, version: int) -> Flow[Alias]:
    """Point an alias at a version, to promote it or to roll back.

    Args:
        name: The model's name.
        alias: Such as `live`. Callers then ask for `name@live`.
        version: The version's number.
    """
    return fetch(
        Alias, json_call("PUT", path("models", name, "aliases", alias), {"version": version})
    )


def delete_alias(name: str, alias: str) -> Flow[None]:
    """Remove an `alias` of the model with this `name`. Its version stays."""
    yield from send(Call("DELETE", path("models", name, "aliases", alias)))


_LISTS = ("features", "ignore", "categorical", "exact", "groups", "na_values")


def import_dataset(
    source: str, *, progress: OnStep | None = None, **given: Unpack[options.Upload]
) -> Flow[Dataset]:
    """Make a dataset of Parquet files of any size, and wait for it. Raises JobError if that fails.

    Args:
        source: A `file://` or `s3://` URL of a file or a folder, under FEWFIT_DATA_ROOTS.
        progress: Called with each `Step` that the job reports.
        given: As for `upload`: `task`, `target`, `name`, `features`, `ignore`, `categorical`,
            `exact`, `missing`, `dates`, `time`, `groups`, `weight`, `exposure`, `trials`,
            `positive`, `wide`, `absent`, `decimal`, `date_format` and `na_values`. Parquet needs no
            `delimiter`, `encoding` or `sheet`.
    """
    queued = yield from submit_import(source, **given)
    result = (yield from wait(queued, progress=progress)).result
    assert isinstance(result, ImportResult)
    return (yield from fetch(Dataset, Call("GET", path("datasets", result.dataset))))


def submit_import(source: str, **given: Any) -> Flow[Job]:
    """Queue `import_dataset` for this `source`, with the options `given`, without waiting."""
    return _submit({"kind": "import", "source": source, **given})


def score(
    model: ModelVersion | str,
    source: str | None,
    destination: str,
    *,
    progress: OnStep | None = None,
    **given: Unpack[options.Score],
) -> Flow[ScoreResult]:
    """Predict every row of some Parquet files, or forecast, and wait until the result is written.

    Args:
        model: A version, or `name`, `name@3` or `name@alias`.
        source: A `file://` or `s3://` URL of a file or a folder, under FEWFIT_DATA_ROOTS.
            It is None with `ahead`.
        destination: The URL of a new or empty folder.
        progress: Called with each `Step` that the job reports.
        ahead: Forecast this many steps of each task, in place of a `source`.
        tasks: With `ahead`, as for `forecast`.
        after: With `ahead`, as for `forecast`.
        future: With `ahead`, as for `forecast`.
        by: With `ahead`, as for `forecast`.
        quantiles: Adds these quantiles, in columns named as `q0.95` is.
        explain: Adds each row's contributions, in columns named as `contribution(price)` is.
        context: The URL of rows with targets, for new tasks to adapt to first.
        task: The column of task ids, if it is not named as in training.
        level: Adds prediction intervals of this coverage, such as 0.9.
        unknown_task: `population` predicts for an average task, in place of an `error`.
        unknown_level: `average` uses the mix of training's levels, in place of an `error`.
        decimal: The decimal mark of numbers written as text. Detected if left out.
        date_format: Settles dates such as 01/03/2024: `dmy`, `mdy`, or a pattern like `%d/%m/%Y`.
        na_values: Further spellings of a gap, such as -999; `age:99` is for one column.
    """
    queued = yield from submit_score(model, source, destination, **given)
    result = (yield from wait(queued, progress=progress)).result
    assert isinstance(result, ScoreResult)
    return result


def submit_score(
    model: ModelVersion | str, source: str | None, destination: str, **given: Any
) -> Flow[Job]:
    """Queue `score` for this `model`, `source`, `destination` and the options `given`."""
    urls = {"source": source, "destination": destination}
    return _submit({"kind": "score", "model": ref_of(model), **urls, **given})


def _submit(fields: Mapping[str, Any]) -> Flow[Job]:
    """As in an upload, one item may stand for a list, and a number for its text."""
    body = {name: value for name, value in fields.items() if value is not None}
    for name in body.keys() & _LISTS:
        items = [body[name]] if isinstance(body[name], str | int | float) else body[name]
        body[name] = list(map(str, items))
    return fetch(Job, json_call("POST", path("jobs"), body))
