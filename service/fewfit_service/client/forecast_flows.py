"""The clients' methods that forecast."""

from typing import Any, Unpack

from fewfit_service.client import options
from fewfit_service.client.calls import Call, Flow, fetch, json_call, path, ref_of, send
from fewfit_service.client.task_flows import ScoredFile
from fewfit_service.wire.forecasts import Forecasts
from fewfit_service.wire.models import ModelVersion
from fewfit_service.wire.serving import TableFormat


def forecast(
    model: ModelVersion | str, ahead: int, **given: Unpack[options.ForecastSteps]
) -> Flow[Forecasts]:
    """Forecast each task's next steps, or their totals. The model must have a `time`.

    Args:
        model: A version that the service returned, or `name` for the newest, `name@3` or
            `name@alias`.
        ahead: How many steps. The step is the table's own, such as a week.
        tasks: The ids of the tasks; by default all, training and stored.
        after: The time that the steps follow; by default each task's last.
        future: What is known: a frame or dicts with the time, some features, and `task`. A row
            without `task` holds for every task. The rest is estimated, and widens the interval.
        by: Sum the rows, keeping these apart: `task`, `time`, and columns that are constant in a
            task. `[]` gives the grand total.
        level: Add prediction intervals of this coverage, such as 0.9.
        quantiles: Add these quantiles, such as [0.1, 0.95].
        unknown_level: For a label that training never saw: `error`, or `average` for training's
            mix.
    """
    return fetch(Forecasts, _call(model, {"ahead": ahead, **given}))


def forecast_table(
    model: ModelVersion | str,
    ahead: int,
    *,
    format: TableFormat = "csv",
    **given: Unpack[options.ForecastSteps],
) -> Flow[ScoredFile]:
    """`forecast` as a file, which is bytes that also have `warnings`.

    Args:
        model: A version that the service returned, or `name` for the newest, `name@3` or
            `name@alias`.
        ahead: How many steps.
        format: Of the returned file: `csv` or `parquet`.
        tasks: As for `forecast`.
        after: As for `forecast`.
        future: As for `forecast`.
        by: As for `forecast`.
        level: As for `forecast`.
        quantiles: As for `forecast`. Their columns are named as `q0.95` is.
        unknown_level: As for `forecast`.
    """
    call = _call(model, {"ahead": ahead, "format": format, **given})
    return ScoredFile.of((yield from send(call)))


def _call(model: ModelVersion | str, fields: dict[str, Any]) -> Call:
    for name in ("tasks", "by"):
        if isinstance(fields.get(name), str | int):
            fields[name] = [fields[name]]
    return json_call("POST", path("models", ref_of(model), "forecast"), fields)
