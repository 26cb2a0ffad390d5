"""The clients' methods that adapt, predict and look after stored tasks."""

import json
from datetime import date
from typing import Self, Unpack

import httpx
from numpy.typing import ArrayLike
from pydantic import TypeAdapter

from fewfit import Notice
from fewfit_service.client import options
from fewfit_service.client.calls import Call, Flow, fetch, fetch_all, json_call, path, ref_of, send
from fewfit_service.client.payloads import OnBytes, RowsLike, TableLike, file_body
from fewfit_service.wire.common import Page
from fewfit_service.wire.models import Comparison, ModelVersion, Monitor
from fewfit_service.wire.serving import (
    Adaptation,
    Predictions,
    TableAdaptation,
    TableFormat,
    TaskDetail,
    TaskRow,
    TaskSummary,
    Total,
)


class ScoredFile(bytes):
    """The bytes of a CSV or Parquet file, and the `warnings` that came with them."""

    warnings: list[Notice]
    total: Total | None  # if it was asked for

    @classmethod
    def of(cls, response: httpx.Response) -> Self:
        file = cls(response.content)
        details = json.loads(response.headers.get("Fewfit-Warning-Details", "[]"))
        file.warnings = TypeAdapter(list[Notice]).validate_python(details)
        total = response.headers.get("Fewfit-Total")
        file.total = Total.model_validate_json(total) if total else None
        return file


def adapt(
    model: ModelVersion | str, x: RowsLike, y: ArrayLike, **given: Unpack[options.Adapt]
) -> Flow[Adaptation]:
    """Fit a task from a few rows.

    Args:
        model: A version that the service returned, or `name` for the newest, `name@3` or
            `name@alias`.
        x: The rows: a frame, a 2-D array, or a list of dicts or of lists.
        y: The target of each row.
        task: Store the rows under this id. Without it, nothing is stored.
        append: Add to the task's rows instead of replacing them.
        overwrite: Append, but let a row replace the task's rows at the same time.
        solver: `posterior`, the default, also uses what other tasks showed; `least_squares` is the
            paper's. An append keeps the task's own.
        query: Rows to predict in the same call.
        level: Add prediction intervals of this coverage, such as 0.9.
        quantiles: Add these quantiles, such as [0.1, 0.95].
        total: Add the sum of the rows, with its own interval and quantiles.
        explain: Split each prediction into `typical`, `task` and a part for each feature.
        unknown_level: For a label that training never saw: `error`, or `average` for training's
            mix.
    """
    where = path("models", ref_of(model), "adapt")
    return fetch(Adaptation, json_call("POST", where, {"x": x, "y": y, **given}))


def adapt_table(
    model: ModelVersion | str,
    table: TableLike,
    *,
    progress: OnBytes | None = None,
    **given: Unpack[options.AdaptTable],
) -> Flow[TableAdaptation]:
    """Store every task of a table that has the task column, the features and the target.

    Either all are stored or none is.

    Args:
        model: A version that the service returned, or `name` for the newest, `name@3` or
            `name@alias`.
        table: A path, a file's bytes, a pandas or Polars frame, or arrays `(x, y, task)`.
        progress: Called with the bytes sent so far, and their total.
        task: The column of task ids, if it is named neither `task` nor as in training.
        append: Add to each task's rows instead of replacing them.
        overwrite: Append, but let a row replace its task's rows at the same time.
        solver: As for `adapt`.
        wide: Columns named by dates or numbered periods become rows of the model's time and target.
        absent: With `zero`, a period without a row has the target 0, from a task's first row to the
            table's last time.
        unknown_level: For a label that training never saw: `error`, or `average` for training's
            mix.
        delimiter: What separates a CSV's cells: one character, `tab` or `space`. Detected if left
            out.
        decimal: The decimal mark of numbers written as text, `.` or `,`. Detected if left out.
        encoding: A text file's encoding, such as `cp1252`. Detected if left out.
        sheet: A workbook's sheet: its name, or its place counted from 1.
        date_format: Settles dates such as 01/03/2024: `dmy`, `mdy`, or a pattern like `%d/%m/%Y`.
        na_values: Further spellings of a gap, such as -999; `age:99` is for one column.
    """
    body, headers = file_body(table, progress)
    where = path("models", ref_of(model), "adapt", "table")
    return fetch(TableAdaptation, Call("POST", where, dict(given), headers, body))


def predict(
    model: ModelVersion | str, x: RowsLike, **given: Unpack[options.Predict]
) -> Flow[Predictions]:
    """Predict the target of each row.

    Args:
        model: A version that the service returned, or `name` for the newest, `name@3` or
            `name@alias`.
        x: The rows: a frame, a 2-D array, or a list of dicts or of lists.
        task: One task's id, or one for each row. Without it, predicts for an average task.
        min_revision: The `revision` that `adapt` returned, to be sure that its rows are used.
        level: Add prediction intervals of this coverage, such as 0.9.
        quantiles: Add these quantiles, such as [0.1, 0.95].
        total: Add the sum of the rows, with its own interval and quantiles.
        explain: Split each prediction into `typical`, `task` and a part for each feature.
        unknown_task: For a task with no rows: `error`, or `population` for an average task.
        unknown_level: For a label that training never saw: `error`, or `average` for training's
            mix.
    """
    where = path("models", ref_of(model), "predict")
    return fetch(Predictions, json_call("POST", where, {"x": x, **given}))


def predict_table(
    model: ModelVersion | str,
    table: TableLike,
    *,
    progress: OnBytes | None = None,
    **given: Unpack[options.PredictTable],
) -> Flow[ScoredFile]:
    """Score a whole table. Returns a file of its rows, each with a `prediction` or an `error`.

    The file is bytes that also have `warnings` and `total`. Its columns are named as `q0.95`
    and `contribution(price)` are.

    Args:
        model: A version that the service returned, or `name` for the newest, `name@3` or
            `name@alias`.
        table: A path, a file's bytes, a pandas or Polars frame, or arrays `(x, y, task)`.
        progress: Called with the bytes sent so far, and their total.
        task: The column of task ids, if it is named neither `task` nor as in training.
        task_id: Score every row for this one task.
        format: Of the returned file: `csv`, the default, or `parquet`.
        level: Add prediction intervals of this coverage, such as 0.9.
        quantiles: Add these quantiles, such as [0.1, 0.95].
        total: Add the sum of the rows, with its own interval and quantiles.
        explain: Split each prediction into `typical`, `task` and a part for each feature.
        unknown_task: For a task with no rows: `error`, or `population` for an average task.
        unknown_level: For a label that training never saw: `error`, or `average` for training's
            mix.
        delimiter: What separates a CSV's cells: one character, `tab` or `space`. Detected if left
            out.
        decimal: The decimal mark of numbers written as text, `.` or `,`. Detected if left out.
        encoding: A text file's encoding, such as `cp1252`. Detected if left out.
        sheet: A workbook's sheet: its name, or its place counted from 1.
        date_format: Settles dates such as 01/03/2024: `dmy`, `mdy`, or a pattern like `%d/%m/%Y`.
        na_values: Further spellings of a gap, such as -999; `age:99` is for one column.
    """
    body, headers = file_body(table, progress)
    where = path("models", ref_of(model), "predict", "table")
    return ScoredFile.of((yield from send(Call("POST", where, dict(given), headers, body))))


def tasks(model: ModelVersion | str) -> Flow[list[TaskSummary]]:
    """The stored tasks, then the other tasks of the version's training table.

    Args:
        model: A version that the service returned, or `name` for the newest, `name@3` or
            `name@alias`.
    """
    return fetch_all(Page[TaskSummary], "models", ref_of(model), "tasks")


def get_task(model: ModelVersion | str, id: str | int) -> Flow[TaskDetail]:
    """A task's coefficients under one version.

    Args:
        model: A version that the service returned, or `name` for the newest, `name@3` or
            `name@alias`.
        id: The task's id.
    """
    return fetch(TaskDetail, Call("GET", path("models", ref_of(model), "tasks", str(id))))


def coefficients(model: ModelVersion | str, *, format: TableFormat = "csv") -> Flow[bytes]:
    """A file with a row for each task: `id`, `rows`, its coefficients and their standard errors.

    Args:
        model: A version that the service returned, or `name` for the newest, `name@3` or
            `name@alias`.
        format: Of the returned file: `csv` or `parquet`.
    """
    where = path("models", ref_of(model), "coefficients")
    return (yield from send(Call("GET", where, {"format": format}))).content


def monitor(model: ModelVersion | str) -> Flow[Monitor]:
    """How well a version predicted the latest appended rows, and whether it is `stale`.

    Args:
        model: A version that the service returned, or `name` for the newest, `name@3` or
            `name@alias`.
    """
    return fetch(Monitor, Call("GET", path("models", ref_of(model), "monitor")))


def compare(model: ModelVersion | str, other: int | str) -> Flow[Comparison]:
    """Two versions' errors on the same latest appended rows, which neither was fitted on.

    Args:
        model: A version that the service returned, or `name` for the newest, `name@3` or
            `name@alias`.
        other: The other version's number or alias.
    """
    where = path("models", ref_of(model), "comparison")
    return fetch(Comparison, Call("GET", where, {"other": other}))


def rows(model: ModelVersion | str, task: str | int) -> Flow[list[TaskRow]]:
    """A task's training rows and stored rows, in the order of their times.

    Args:
        model: A version that the service returned, or `name` for the newest, `name@3` or
            `name@alias`.
        task: The task's id.
    """
    return fetch_all(Page[TaskRow], "models", ref_of(model), "rows", task=task, limit=1_000)


def delete_rows(model: ModelVersion | str, task: str | int, time: date | str | float) -> Flow[None]:
    """Delete a task's rows at one time, training rows too, in every version.

    Args:
        model: A version that the service returned, or `name` for the newest, `name@3` or
            `name@alias`.
        task: The task's id.
        time: A value of the model's `time` column.
    """
    asked = {"task": task, "time": time.isoformat() if isinstance(time, date) else str(time)}
    yield from send(Call("DELETE", path("models", ref_of(model), "rows"), asked))


def delete_task(
    model: ModelVersion | str, id: str | int, *, keep_training: bool = False
) -> Flow[None]:
    """Delete a task's stored rows and hide its training rows, in every version.

    Args:
        model: A version that the service returned, or `name` for the newest, `name@3` or
            `name@alias`.
        id: The task's id.
        keep_training: Show its training rows again, even if a replacement had hidden them.
    """
    where = path("models", ref_of(model), "tasks", str(id))
    yield from send(Call("DELETE", where, {"keep_training": keep_training or None}))
