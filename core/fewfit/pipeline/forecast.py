"""Forecasts of tasks' next steps, row by row or summed.

A `Forecaster` holds the request, and takes the tasks a batch at a time. What it must remember from
batch to batch is a `Ledger`. Ledgers merge, so batches may run on different machines.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from fewfit.arrays import Floats
from fewfit.carried import UNNAMED_LEVEL
from fewfit.errors import InputError, Notice
from fewfit.features import RowError
from fewfit.features.encodings import level_code
from fewfit.features.feature import Feature
from fewfit.features.spelling import count, make_unique, show, show_all
from fewfit.model import StackedTasks
from fewfit.model.batches import TASKS_AHEAD
from fewfit.pipeline.future import (
    EVERY_TASK,
    Calendar,
    Future,
    fill_from_history,
    off_the_steps,
    span_of,
)
from fewfit.pipeline.known import KnownTasks, TaskRows
from fewfit.pipeline.planning import (
    Request,
    TaskSource,
    check_request,
    choose_tasks,
    columns_of,
    named_groups,
    with_steps,
)
from fewfit.pipeline.totals import Bounds, Totals

if TYPE_CHECKING:
    from fewfit.pipeline.pipeline import Pipeline

# A batch of tasks has at most this many cells in the rows of its steps.
BATCH_CELLS = 1 << 20


@dataclass(frozen=True, eq=False)
class Forecast:
    """A table of n forecasts. A column that does not apply is None.

    Attributes:
        task, time: (n,) Each row's task, and its time as a user writes it.
        group: (n,) The values of each other column of `by`.
        prediction, lower, upper: (n,) In the target's own units.
        quantiles: (n, Q) In the order in which they were asked for.
        warnings: Such as `uneven_ends`.
    """

    task: list[str] | None
    time: list[Any] | None
    group: dict[str, list[Any]]
    prediction: Floats
    lower: Floats | None
    upper: Floats | None
    quantiles: Floats | None
    bounds: Bounds
    warnings: list[Notice]

    def __len__(self) -> int:
        return len(self.prediction)

    @property
    def rows(self) -> list[dict[str, Any]]:
        """A dict for each row, as the service gives them."""
        cells = zip(*self.group.values(), strict=True)
        groups = [dict(zip(self.group, own, strict=True)) for own in cells] if self.group else None
        columns: dict[str, Any] = {"task": self.task, "time": self.time, "group": groups}
        for name in ("prediction", "lower", "upper", "quantiles"):
            columns[name] = None if (own := getattr(self, name)) is None else own.tolist()
        columns = {name: own for name, own in columns.items() if own is not None}
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    @property
    def columns(self) -> dict[str, Any]:
        """The table by column, for a data frame. Quantiles are named as `q0.95` is."""
        labels = {
            name: own for name in ("task", "time") if (own := getattr(self, name)) is not None
        }
        numbers = [own for own in (self.prediction, self.lower, self.upper) if own is not None]
        numbers += [] if self.quantiles is None else list(self.quantiles.T)
        names = make_unique(self.group, taken=[*labels, *self.bounds.names])
        labels |= dict(zip(names, self.group.values(), strict=True))
        return labels | dict(zip(self.bounds.names, numbers, strict=True))


class Key(NamedTuple):
    """What tells the rows of a forecast apart. `at` is the encoded `time`."""

    task: str | None
    group: tuple[Any, ...]
    at: float | None
    time: Any


class Lines(NamedTuple):
    """Finished rows of a forecast: n keys, and their summary (n, k) as `Bounds` gives it."""

    keys: list[Key]
    summary: Floats


@dataclass
class Ledger:
    """What the batches so far have left.

    Attributes:
        totals: Those that more tasks may add to.
        used: The indices of the rows of `future` that were some task's step.
        starts: The first and the last step of the tasks, by the encoded first one.
        n_overlapping: How many tasks have rows later than `after`.
        n_capped: How many predictions were capped.
    """

    totals: Totals
    used: set[int] = field(default_factory=set)
    starts: dict[float, tuple[Any, Any]] = field(default_factory=dict)
    n_overlapping: int = 0
    n_capped: int = 0

    def merge(self, other: "Ledger") -> Self:
        self.totals.merge(other.totals)
        self.used |= other.used
        self.starts |= other.starts
        self.n_overlapping += other.n_overlapping
        self.n_capped += other.n_capped
        return self


@dataclass(frozen=True, eq=False)
class Forecaster:
    """One request for a forecast, checked.

    Attributes:
        pipeline: Its model has `unknowns`.
        calendar, ahead, future, bounds: As `Pipeline.forecast` describes them.
        after: The encoded time that every task's steps follow, or None for its own last one.
        by: `task`, `time`, and the names of features and of the task's columns.
        task_column: As the `TaskSource` has it.
        labels: For each group in `by`, the name of each encoded level.
        n_tasks: How many tasks the whole forecast has.
    """

    pipeline: "Pipeline"
    calendar: Calendar
    ahead: int
    after: float | None
    future: Future
    by: tuple[str, ...]
    bounds: Bounds
    task_column: str
    labels: Mapping[str, Mapping[float, str]]
    n_tasks: int

    @classmethod
    def plan(
        cls, pipeline: "Pipeline", source: TaskSource, request: Request
    ) -> tuple[Self, list[str]]:
        """The forecaster, and the ids of its tasks."""
        ahead, tasks, after, future, by, bounds, unknown_level = request
        check_request(pipeline.encoder.time, ahead)
        kept, ids = (
            columns_of(by, pipeline.encoder, source.task_column),
            choose_tasks(source, tasks),
        )
        pipeline, timeline = with_steps(replace(pipeline, task_rows={}), source)
        calendar = Calendar(pipeline.encoder, timeline)
        try:
            start = None if after is None else float(calendar.rows_at([after])[0, calendar.column])
        except RowError as error:
            raise InputError(f"In `after`: {error.cells[0].message}.", error.code) from None
        rows = [] if future is None else future
        known = Future.read(rows, calendar, source.task_column, source.find, unknown_level)
        labels: dict[str, dict[float, str]] = {}
        for group in named_groups(pipeline.encoder):
            if group.name in kept and group.name not in source.task_column.split("/"):
                names = sorted(set(source.labels(group, ids)), reverse=True)
                labels[group.name] = {level_code(name, exact=group.exact): name for name in names}
        asked = int(ahead), start, known, kept, bounds
        return cls(pipeline, calendar, *asked, source.task_column, labels, len(ids)), ids

    @property
    def n_rows(self) -> int:
        """How many rows are forecast, before any are summed."""
        return self.n_tasks * self.ahead

    def new_ledger(self) -> Ledger:
        return Ledger(Totals(self.bounds, self.n_rows))

    def run(self, source: TaskSource, ids: Sequence[str]) -> Forecast:
        """The whole forecast, with its tasks in the order of `ids`."""
        ledger = self.new_ledger()
        parts = [*self.lines(source.rows(ids), ledger), self.remaining(ledger)]
        keys = [key for part in parts for key in part.keys]
        summary = np.concatenate([part.summary for part in parts])
        if "task" in self.by:
            place: dict[str | None, int] = {id_: number for number, id_ in enumerate(ids)}
            order = np.argsort([place[key.task] for key in keys], kind="stable")
            keys, summary = [keys[index] for index in order], summary[order]
        return self.table(Lines(keys, summary), self.warnings(ledger))

    def lines(self, tasks: Iterable[tuple[str, TaskRows]], ledger: Ledger) -> Iterator[Lines]:
        """For each batch of the tasks, the rows that are finished. The rest go to the ledger."""
        size = BATCH_CELLS // (self.ahead * self.pipeline.encoder.width)
        waiting = iter(tasks)
        while batch := dict(islice(waiting, min(max(size, 1), TASKS_AHEAD))):
            yield self._batch(batch, ledger)

    def remaining(self, ledger: Ledger) -> Lines:
        """The totals over several tasks, once the ledger has them all."""
        for index in self.future.places.get(EVERY_TASK, {}).values():
            if index not in ledger.used and ledger.starts:
                span = ledger.starts[min(ledger.starts)][0], ledger.starts[max(ledger.starts)][1]
                cause = f"is no step of the tasks, {span_of(span)}"
                raise off_the_steps(index, self.future.times[index], cause)
        keys: list[Any] = list(ledger.totals.sums)
        keys.sort(key=lambda key: ([(own is None, own) for own in key.group], key.at or 0.0))
        return Lines(keys, ledger.totals.take(self.pipeline, keys))

    def table(self, lines: Lines, warnings: Sequence[Notice] = ()) -> Forecast:
        keys = lines.keys
        return Forecast(
            [str(key.task) for key in keys] if "task" in self.by else None,
            [key.time for key in keys] if "time" in self.by else None,
            {name: [key.group[k] for key in keys] for k, name in enumerate(self._groups)},
            *self.bounds.parts(lines.summary),
            self.bounds,
            list(warnings),
        )

    def warnings(self, ledger: Ledger) -> list[Notice]:
        found, ranges = list(self.future.warnings), self.pipeline.ranges
        if ranges:
            outside = [own for own in ranges.check(self.future.x) if own.code != "filled_gaps"]
            found += [Notice(own.code, f"In `future`: {own.message}") for own in outside]
        if len(ledger.starts) > 1 and "task" not in self.by:
            first, last = (ledger.starts[pick(ledger.starts)][0] for pick in (min, max))
            message = (
                f"The tasks' rows end at different times, so their steps start from {first} to "
                f"{last}, and a total mixes or lacks some of them. Give `after` to align them."
            )
            found.append(Notice("uneven_ends", message))
        if ledger.n_overlapping:
            message = (
                f"In {count(ledger.n_overlapping, 'task')}, rows later than `after` were used too. "
                "So this is no test of what could have been forecast at that time."
            )
            found.append(Notice("rows_after", message))
        if ledger.n_capped:
            message = (
                f"In {count(ledger.n_capped, 'row')}, the prediction is capped, since the model's "
                "curve runs far above any target seen. Forecast fewer steps, or check `future`."
            )
            found.append(Notice("capped_prediction", message))
        return found

    @cached_property
    def _groups(self) -> list[str]:
        return [name for name in self.by if name not in ("task", "time")]

    def _batch(self, batch: Mapping[str, TaskRows], ledger: Ledger) -> Lines:
        pipeline, steps = self.pipeline, dict[float, tuple[list[Any], Floats]]()
        adapted = KnownTasks(pipeline.model, batch).each(list(batch))
        queries = [self._query(id_, rows.x, steps, ledger) for id_, rows in batch.items()]
        if "task" in self.by and "time" in self.by:
            x = np.concatenate([x for _, x in queries])
            owner = np.arange(len(batch)).repeat(self.ahead)
            found = StackedTasks(pipeline.model.latent, adapted).predictive(x, owner)
            ledger.n_capped += int(found.capped.sum())
            keys = [key for own, _ in queries for key in own]
            return Lines(keys, self.bounds.summary(found, pipeline.target))
        for id_, task, (keys, x) in zip(batch, adapted, queries, strict=True):
            found = ledger.totals.add_task(pipeline, task, x, keys, list(map(ord, id_)))
            ledger.n_capped += int(found.capped.sum())
        keys = [own[0] for own, _ in queries] if "task" in self.by else []
        return Lines(keys, ledger.totals.take(pipeline, keys))

    def _query(
        self,
        id_: str,
        history: Floats,
        steps: dict[float, tuple[list[Any], Floats]],
        ledger: Ledger,
    ) -> tuple[list[Key], Floats]:
        """The keys of a task's steps, or the one key of their total, and their rows (k, d).

        `steps` keeps the steps after each time, since most tasks end at the same one.
        """
        column, unknowns = self.calendar.column, self.pipeline.model.unknowns
        assert unknowns is not None
        times = np.nan_to_num(history[:, column], nan=unknowns.present)
        history = history[np.argsort(times, kind="stable")]
        last = float(times.max()) if len(times) else unknowns.present
        if self.after is not None:
            ledger.n_overlapping += bool(len(times) and last > self.after)
            last = self.after
        if last not in steps:
            steps[last] = self.calendar.steps_after(last, self.ahead)
        written, x = steps[last][0], steps[last][1].copy()
        ledger.starts[float(x[0, column])] = written[0], written[-1]
        ledger.used.update(self.future.fill(id_, x, written, column).tolist())
        fill_from_history(self.pipeline.encoder, unknowns, x, history)

        task = id_ if "task" in self.by else None
        group = tuple(self._level(name, id_, history) for name in self._groups)
        if "time" not in self.by:
            return [Key(task, group, None, None)], x
        pairs = zip(x[:, column].tolist(), written, strict=True)
        return [Key(task, group, at, time) for at, time in pairs], x

    def _level(self, name: str, id_: str, history: Floats) -> Any:
        """A task's one value of a column of `by`. It is None if the task's rows never give it."""
        encoder, names = self.pipeline.encoder, self.task_column.split("/")
        if name in names:
            parts = id_.split("/") if len(names) > 1 else [id_]
            if len(parts) != len(names):
                message = f"`by` has {show(name)}, but the id {show(id_)} does not split into "
                raise InputError(f"{message}{show_all(names)}.", "invalid_option")
            return parts[names.index(name)]
        feature = next(own for own in encoder.features if own.name == name)
        if feature.role:
            groups = named_groups(encoder)
            codes = np.unique(encoder.carried.levels(history)[:, groups.index(feature)]).tolist()
            # A level that only a score job's `context` has goes by its hash.
            shown = [self.labels[name].get(c, f"{c:.0f}") for c in codes if c != UNNAMED_LEVEL]
        else:
            cells = history[:, encoder.places[name]]
            cells = cells[np.isfinite(cells).all(axis=1)]
            values = np.unique(cells.argmax(axis=1) if feature.levels else cells[:, 0])
            shown = [_written(feature, own, name in encoder.log) for own in values[:2]]
        if len(shown) > 1:
            message = (
                f"`by` has {show(name)}, which varies within task {show(id_)}: it has "
                f"{show(shown[0])} and {show(shown[1])}. Totals can keep apart only `task`, `time` "
                "and columns that are constant in each task."
            )
            raise InputError(message, "varies_within_task")
        return shown[0] if shown else None


def _written(feature: Feature, value: Any, is_logged: bool) -> Any:
    """A level by its number, or an encoded number, as a user writes it."""
    if feature.levels:
        return feature.levels[int(value)]
    if feature.date:
        return str(np.datetime64(int(np.floor(value)), "D"))
    number = float(f"{np.exp(value) if is_logged else value:.14g}")
    return int(number) if number.is_integer() and abs(number) < 2**53 else number
