"""All that can be asked of some rows: predictions, bounds, their total, and contributions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypedDict, Unpack

import numpy as np

from fewfit.arrays import Floats, Ints
from fewfit.errors import Notice
from fewfit.model import AdaptedTask, StackedTasks
from fewfit.pipeline.ranges import RowCount, capped_notices
from fewfit.pipeline.totals import Bounds, Totals

if TYPE_CHECKING:
    from fewfit.pipeline.pipeline import Pipeline


class Asked(TypedDict, total=False):
    """What `Pipeline.predict` can add to its predictions."""

    level: float | None
    quantiles: Sequence[float] | None
    total: bool
    explain: bool


@dataclass(frozen=True)
class Total:
    """The sum of some rows. For yes/no, it is the number of yeses."""

    prediction: float
    lower: float | None = None
    upper: float | None = None
    quantiles: list[float] | None = None


@dataclass(frozen=True, eq=False)
class Answer:
    """For n rows, in the target's own units. What was not asked for is None.

    Attributes:
        predictions, lower, upper: (n,)
        quantiles: (n, Q) In the order in which they were asked for.
        total: Of all the rows.
        contributions: For each row, parts that add up to its prediction: `typical`, `task`, and
            one under each feature's name.
        warnings: `capped_prediction`, if it applies.
    """

    predictions: Floats
    lower: Floats | None
    upper: Floats | None
    quantiles: Floats | None
    total: Total | None
    contributions: list[dict[str, float]] | None
    warnings: list[Notice]


class RunningTotal:
    """The total of a request's rows, which come a task at a time."""

    def __init__(self, pipeline: "Pipeline", bounds: Bounds, n_rows: int) -> None:
        self._pipeline, self._totals = pipeline, Totals(bounds, n_rows)
        # The model has learned what tasks shared up to training's last time.
        time, ranges = pipeline.encoder.roles.time, pipeline.ranges
        self._start = -np.inf
        if ranges and time is not None:
            self._start = ranges.extremes.get(pipeline.encoder.columns[time], [-np.inf])[-1]

    def add(self, task: AdaptedTask, x: Floats, places: Ints) -> None:
        """A task's rows x, which lie at these places in the request."""
        if len(x):
            self._totals.add_task(self._pipeline, task, x, [None], [int(places[0])], self._start)

    def finish(self) -> Total:
        totals, bounds = self._totals, self._totals.bounds
        is_empty = not totals.sums
        summary = (
            np.zeros((1, len(bounds.names))) if is_empty else totals.take(self._pipeline, [None])
        )
        prediction, *others = bounds.parts(summary)
        return Total(float(prediction[0]), *(None if p is None else p[0].tolist() for p in others))


class Answering:
    """Builds the `Answer` for encoded rows x (n, d), from some of their tasks at a time."""

    def __init__(self, pipeline: "Pipeline", x: Floats, **asked: Unpack[Asked]) -> None:
        if unknown := asked.keys() - Asked.__annotations__.keys():
            raise TypeError(f"predict() got an unexpected keyword argument {min(unknown)!r}")
        self._pipeline, self._x = pipeline, x
        self._bounds = bounds = Bounds.of(asked.get("level"), asked.get("quantiles"))
        self._summary = np.empty((len(x), len(bounds.names)))
        self._capped = np.zeros(len(x), dtype=bool)
        self._total = RunningTotal(pipeline, bounds, len(x)) if asked.get("total") else None
        self._parts = None
        if asked.get("explain"):
            self._parts = np.empty((len(x), len(pipeline.explainer.names)))

    def add(self, tasks: Sequence[AdaptedTask], places: Sequence[Ints]) -> "Answering":
        """Some tasks, each with the places of all its rows."""
        pipeline, model = self._pipeline, self._pipeline.model.latent
        if not any(map(len, places)):
            return self
        where, stacked = np.concatenate(places), StackedTasks(model, tasks)
        x, owner = self._x[where], np.repeat(range(len(tasks)), list(map(len, places)))
        found = stacked.predictive(x, owner)
        self._summary[where] = self._bounds.summary(found, pipeline.target)
        self._capped[where] = found.capped
        if model.is_linear:  # to the last digit what a plain prediction gives
            self._summary[where, 0] = pipeline.target.decode(stacked.predict(x, owner))
        for task, own in zip(tasks, places, strict=True):
            if self._total:
                self._total.add(task, self._x[own], own)
            if self._parts is not None:
                self._parts[own] = pipeline.explainer.explain(
                    task, self._x[own], self._summary[own, 0]
                )
        return self

    def finish(self) -> Answer:
        contributions = None
        if self._parts is not None:
            names = self._pipeline.explainer.names
            contributions = [dict(zip(names, row, strict=True)) for row in self._parts.tolist()]
        return Answer(
            *self._bounds.parts(self._summary),
            self._total.finish() if self._total else None,
            contributions,
            capped_notices(RowCount.of(np.flatnonzero(self._capped))),
        )
