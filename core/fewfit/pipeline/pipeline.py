"""A model with the encoding of its columns, so that it takes rows by name."""

import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from typing import Any, Self, Unpack, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fewfit.arrays import Floats, Ints
from fewfit.errors import InputError, Notice
from fewfit.features import Encoder, Rows, UnknownLevel
from fewfit.features.columns import as_rows, is_frame
from fewfit.features.spelling import show
from fewfit.fitting import Rank, fit
from fewfit.fitting.unknowns import with_unknowns
from fewfit.model import FORMAT, AdaptedTask, Model, Solver, StackedTasks
from fewfit.model.batches import TASKS_AHEAD
from fewfit.model.outliers import outlier_notices
from fewfit.pipeline import archive
from fewfit.pipeline.answers import Answer, Answering, Asked
from fewfit.pipeline.contributions import Explainer
from fewfit.pipeline.forecast import Forecast, Forecaster
from fewfit.pipeline.known import KnownTasks, TaskRows, UnknownTask, group, rows_by_id
from fewfit.pipeline.panel import Absent
from fewfit.pipeline.planning import OwnTasks, Request, labels_in, named_groups
from fewfit.pipeline.ranges import Ranges, RowCount, capped_notices
from fewfit.pipeline.summary import ModelSummary, refuse_summary, summarise
from fewfit.pipeline.table import Missing, TableOptions, group_warnings, prepare
from fewfit.pipeline.target import Target, log_as_link
from fewfit.pipeline.totals import Bounds
from fewfit.pipeline.wide import VALUE


@dataclass(frozen=True, eq=False, repr=False)
class Pipeline:
    """Named rows in, predictions out.

    Rows are a pandas or Polars frame, or a list of dicts, or of lists in the order of
    `encoder.features`. Other columns are ignored. A level that training did not see is refused,
    unless `unknown_level` is "average". That uses the mix of levels in the training rows, and
    widens the interval by how much levels differ. So does a gap, by what its value may be.
    """

    encoder: Encoder
    target: Target
    model: Model
    ranges: Ranges | None = None  # release 0.1.0 saved none
    task_rows: Mapping[str, TaskRows] = field(default_factory=dict)
    fit_summary: ModelSummary | None = None
    task_column: str = "task"  # of the training table; several are joined by "/"
    group_labels: Mapping[str, Sequence[str]] | None = None  # for a forecast's `by`

    def __repr__(self) -> str:
        return f"Pipeline(target={self.target.name!r}, model={self.model!r})"

    @classmethod
    def fit(
        cls,
        rows: Rows,
        *,
        task: str | Sequence[str],
        target: str | None = None,
        features: Sequence[str] | None = None,
        categorical: Sequence[str] = (),
        exact: Sequence[str] = (),
        log: Sequence[str] = (),
        missing: Missing = "error",
        na_values: Sequence[str | float] = (),
        dates: bool = False,
        time: str | None = None,
        date_format: str | None = None,
        positive: str | None = None,
        wide: bool = False,
        absent: Absent = "skip",
        groups: Sequence[str] = (),
        weight: str | None = None,
        exposure: str | None = None,
        trials: str | None = None,
        method: str = "auto",
        rank: Rank = "auto",
        **options: Any,
    ) -> Self:
        """Learn what the tasks of a table share.

        Args:
            rows: A frame or a list of dicts, with the rows of all tasks in any order.
            task: The column that says which task a row belongs to, or several that do.
            target: The column to predict: numbers, booleans, or two words.
            features: The columns to predict it from; by default, all the others.
            categorical: Features whose numbers are codes. Text and booleans are categorical anyway.
            exact: Categorical features whose levels differ by case or punctuation.
            log: Positive columns, the target among them, to take the logarithm of.
            missing: "keep" takes gaps in features, now and later. Every training row still needs
                its task, target and time.
            na_values: Further spellings of a gap, such as -999.
            dates: Whether dates become features: trend, season, weekday and time of day.
            time: The date or number that orders each task's rows. It is a feature too.
            date_format: Settles dates such as 01/03/2024: "dmy", "mdy" or a `strptime` pattern.
            positive: Which of a target's two words counts as 1. `target.levels[1]` tells.
            wide: Whether columns named by dates or numbered periods become rows. `time` and
                `target` then name the two new columns, by default "time" and "value".
            absent: With "zero", a period without a row has the target 0, from a task's first row
                to the table's last time.
            groups: Columns whose levels each get a shrunken effect, for `auto` and `flexible`. One
                may be among the task's columns. A new level is never refused.
            weight: The column that divides each row's noise variance. Later rows may lack it.
            exposure: For `flexible`, the column that the target's mean is proportional to.
            trials: For `flexible`, the column that the target counts successes out of.
            method: One of `fewfit.METHODS`.
            rank: The dimension of the shared subspace, or "auto" to choose it.
            options: The other arguments of `fewfit.fit`, such as `seed` and `params`.
        """
        target = target or (VALUE if wide else "target")
        log, options["params"] = log_as_link(method, target, log, options.get("params"))
        table = TableOptions(
            task=task,
            target=target,
            features=features,
            categorical=categorical,
            exact=exact,
            log=log,
            missing=missing,
            na_values=na_values,
            dates=dates,
            time=time,
            date_format=date_format,
            positive=positive,
            groups=groups,
            weight=weight,
            exposure=exposure,
            trials=trials,
            wide=wide,
            absent=absent,
        )
        encoder, outcome, tasks = prepare(rows, table, warnings := list[Notice]())
        ranges = Ranges.measure(encoder, tasks.x)
        warnings += group_warnings(encoder, tasks)
        model = with_unknowns(fit(tasks, method, rank, **options), tasks, encoder)
        summary = summarise(tasks, model, encoder, outcome)
        encoder.mark_flagged(tasks.x)
        model = replace(model, warnings=(*warnings, *model.warnings)) if warnings else model
        named = task if isinstance(task, str) else "/".join(task)
        labels = {own.name: labels_in(rows, own) for own in named_groups(encoder)}
        return cls(encoder, outcome, model, ranges, rows_by_id(tasks), summary, named, labels)

    def summary(self) -> ModelSummary:
        """The effects with their standard errors, and the variance components.

        Raises:
            InputError: With the code `no_summary`, as for a method other than `auto` or `flexible`.
        """
        if self.fit_summary is None:
            raise refuse_summary(self.model)
        return self.fit_summary

    @cached_property
    def row_encoder(self) -> Encoder:
        """For rows to adapt to or predict. It leaves unknowns to a model that takes them."""
        return self.encoder.marking if self.model.unknowns else self.encoder

    def encode(self, rows: Rows, unknown_level: UnknownLevel = "error") -> Floats:
        """The (n, d) matrix of some rows, as `row_encoder` gives it."""
        return self.row_encoder.encode(rows, unknown_level)

    def _with_targets(
        self, rows: Rows, y: ArrayLike, unknown_level: UnknownLevel
    ) -> tuple[Floats, Floats]:
        """Some rows (n, d) and their targets (n,), encoded and checked against each other."""
        x, targets = self.encode(rows, unknown_level), self.target.encode(y)
        self.encoder.check_targets(x, targets, self.target.name)
        return x, targets

    def _named(self, rows: Rows) -> Rows:
        """A frame as it is, and other rows as dicts by column."""
        return rows if is_frame(rows) else self.encoder.name_rows(as_rows(rows))

    def adapt(
        self,
        rows: Rows,
        y: ArrayLike,
        solver: Solver = "posterior",
        *,
        unknown_level: UnknownLevel = "error",
    ) -> "AdaptedPipeline":
        """Fit one task to its n rows and their n targets `y`. `solver` is as in `Model.adapt`."""
        x, targets = self._with_targets(rows, y, unknown_level)
        task = self.model.adapt(x, targets, solver)
        return AdaptedPipeline(self, task, (*self.notices(task, targets), *self.outside(x)))

    def check(
        self,
        rows: Rows,
        *,
        task: Any = None,
        unknown_task: UnknownTask = "error",
        unknown_level: UnknownLevel = "error",
    ) -> list[Notice]:
        """Warnings about rows to predict: `outside_training`, `filled_gaps`, `capped_prediction`.

        The arguments are those of `predict`.
        """
        x = self.encode(rows, unknown_level)
        capped = np.zeros(len(x), dtype=bool)
        if self.model.latent.transform.has_ceiling:
            for tasks, where, owner in self._by_task(task, len(x), unknown_task):
                capped[where] = tasks.predictive(x[where], owner).capped
        return self.outside(x) + capped_notices(RowCount.of(np.flatnonzero(capped)))

    def outside(self, x: Floats) -> list[Notice]:
        """The warnings of `check` that need no task, for rows x (n, d) that are already encoded."""
        return self.ranges.check(x) if self.ranges else []

    def notices(self, task: AdaptedTask, y: Floats) -> list[Notice]:
        """A task's warnings in the table's own terms. y (n,) are its newest targets, encoded."""
        notices = [notice for notice in task.warnings if notice.code != "outlying_rows"]
        if task.outliers:
            notices += outlier_notices(task.outliers, self.target.decode(y), show(self.target.name))
        return notices

    @overload
    def predict(
        self,
        rows: Rows,
        *,
        task: Any = None,
        unknown_task: UnknownTask = "error",
        unknown_level: UnknownLevel = "error",
    ) -> Floats: ...

    @overload
    def predict(
        self,
        rows: Rows,
        *,
        task: Any = None,
        unknown_task: UnknownTask = "error",
        unknown_level: UnknownLevel = "error",
        **asked: Unpack[Asked],
    ) -> Answer: ...

    def predict(
        self,
        rows: Rows,
        *,
        task: Any = None,
        unknown_task: UnknownTask = "error",
        unknown_level: UnknownLevel = "error",
        **asked: Unpack[Asked],
    ) -> Floats | Answer:
        """(n,) the predictions for some rows, in the target's own units.

        With any of the last four arguments, it gives an `Answer` that holds them and more.

        Args:
            rows: The n rows.
            task: The id of one of `tasks`, or an id for each row. Without it, predicts for a task
                that has given no rows.
            unknown_task: "population" does that for an unknown id too, instead of refusing it.
            unknown_level: "average" takes a level that training did not see.
            level: Adds intervals of this coverage, such as 0.9.
            quantiles: Adds these quantiles, such as [0.1, 0.95].
            total: Adds the sum of the rows, with its own interval and quantiles.
            explain: Adds each row's `contributions`, which add up to its prediction.
        """
        x = self.encode(rows, unknown_level)
        if asked:
            answering = Answering(self, x, **asked)
            for some, places in self._tasks_of(task, len(x), unknown_task):
                answering.add(some, places)
            return answering.finish()
        eta = np.empty(len(x))
        for tasks, where, owner in self._by_task(task, len(x), unknown_task):
            eta[where] = tasks.predict(x[where], owner)
        return self.target.decode(eta)

    def interval(
        self,
        rows: Rows,
        level: float = 0.9,
        *,
        task: Any = None,
        unknown_task: UnknownTask = "error",
        unknown_level: UnknownLevel = "error",
    ) -> tuple[Floats, Floats]:
        """(n,) lower and upper bounds at probability `level`. The rest is as for `predict`."""
        x = self.encode(rows, unknown_level)
        lower, upper = np.empty((2, len(x)))
        for tasks, where, owner in self._by_task(task, len(x), unknown_task):
            lower[where], upper[where] = tasks.predictive(x[where], owner).interval(level)
        return self.target.decode_interval(lower, upper)

    def forecast(
        self,
        ahead: int,
        *,
        tasks: Iterable[Any] | None = None,
        after: Any = None,
        future: Rows | None = None,
        by: Sequence[str] | None = None,
        level: float | None = None,
        quantiles: Sequence[float] | None = None,
        unknown_level: UnknownLevel = "error",
    ) -> Forecast:
        """Each task's next steps, or their totals. The pipeline must have a `time`.

        Args:
            ahead: How many steps. The step is the table's own, such as a week.
            tasks: The ids of the tasks; by default all.
            after: The time that the steps follow; by default each task's last.
            future: What is known: a frame or dicts with the time, some features, and `task`. A row
                without `task` holds for every task. The rest is estimated, and widens the interval.
            by: Sum the rows, keeping these apart: "task", "time", and columns that are constant in
                a task. `[]` gives the grand total.
            level, quantiles, unknown_level: As for `predict`.
        """
        source = OwnTasks(self.tasks, self.task_column, self.group_labels or {})
        asked = Request(ahead, tasks, after, future, by, Bounds.of(level, quantiles), unknown_level)
        forecaster, ids = Forecaster.plan(self, source, asked)
        return forecaster.run(source, ids)

    @cached_property
    def explainer(self) -> Explainer:
        return Explainer(self)

    def extend(
        self,
        rows: Rows,
        y: ArrayLike,
        *,
        task: Any,
        overwrite: bool = False,
        unknown_level: UnknownLevel = "error",
    ) -> Self:
        """A pipeline whose tasks also have these rows. `task` is one id, or one for each row.

        A new id starts a task. What the tasks share stays as it is, and so does this pipeline.
        With `overwrite`, a row replaces its task's rows at the same time.
        """
        x, targets = self._with_targets(rows, y, unknown_level)
        column = None
        if overwrite:
            self._times(rows)  # refuses a row that has none
            column = self.encoder.roles.time
        labels = dict(self.group_labels or {})
        for own in named_groups(self.encoder):
            named = self._named(rows)
            labels[own.name] = sorted({*labels.get(own.name, ()), *labels_in(named, own)})
        grown = self.tasks.extended(x, targets, task, column)
        return replace(self, task_rows=grown, group_labels=labels)

    def delete_rows(self, *, task: Any, time: Any) -> Self:
        """A pipeline in which one task lacks its rows at a `time`, a value of that column."""
        (moment,), column = self._times([{self.encoder.time: time}]), self.encoder.roles.time
        assert column is not None
        return replace(self, task_rows=self.tasks.without(task, column, moment))

    def _times(self, rows: Rows) -> Floats:
        """(n,) the rows' encoded times."""
        encoder = self.encoder
        time = next((feature for feature in encoder.features if feature.name == encoder.time), None)
        if time is None:
            message = "A row is known by its task and its time, and this pipeline has no `time`."
            raise InputError(message, "no_time")
        needed = time.model_copy(update={"optional": False, "has_gaps": False})
        return replace(encoder, features=[needed]).encode(self._named(rows))[:, 0]

    @cached_property
    def tasks(self) -> KnownTasks:
        """The regression of each task in `task_rows`, by its id."""
        return KnownTasks(self.model, self.task_rows)

    def _by_task(
        self, task: Any, n_rows: int, unknown: UnknownTask
    ) -> Iterator[tuple[StackedTasks, Ints | slice, Ints]]:
        """Some tasks at a time, with the places of their rows, and each of those rows' owner."""
        for tasks, places in self._tasks_of(task, n_rows, unknown):
            owner = np.repeat(range(len(tasks)), list(map(len, places)))
            where = slice(None) if task is None else np.concatenate(places)
            yield StackedTasks(self.model.latent, tasks), where, owner

    def _tasks_of(
        self, task: Any, n_rows: int, unknown: UnknownTask
    ) -> Iterator[tuple[list[AdaptedTask], list[Ints]]]:
        """Some tasks at a time, and the places of each one's rows."""
        if unknown not in ("error", "population"):
            raise InputError(f'unknown_task must be "error" or "population", not {unknown!r}.')
        if task is None:
            yield [self.population], [np.arange(n_rows)]
            return
        groups = iter(group(task, n_rows).items())
        while some := dict(islice(groups, TASKS_AHEAD)):
            known = [id_ for id_ in some if id_ in self.tasks]
            if unknown == "error" and len(known) < len(some):
                raise self.tasks.refuse_unknown(next(id_ for id_ in some if id_ not in known))
            found = dict(zip(known, self.tasks.each(known), strict=True))
            yield [found.get(id_) or self.population for id_ in some], list(some.values())

    @cached_property
    def population(self) -> AdaptedTask:
        """The model adapted to no rows."""
        return self.model.adapt(np.empty((0, self.encoder.width)), np.empty(0))

    def save(self, file: archive.File, *, tasks: bool = False) -> None:
        """Write the archive that `fewfit.load` reads, to a path or a binary file.

        With `tasks`, it also holds every row of every task.
        """
        archive.write(file, *self.to_saved(), self.task_rows.items() if tasks else ())

    def to_saved(self) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
        """The pipeline as a description for `json.dump`, and arrays for `np.savez`. No pickle."""
        logged = [self.target.name] if self.target.family.link == "log" else []
        description = {
            **self.encoder.to_saved(),
            "target": self.target.name,
            "log": list(dict.fromkeys([*self.encoder.log, *logged])),
            "target_levels": list(self.target.levels),
            "target_na_values": list(self.target.na_values),
            "ranges": dict(self.ranges.extremes) if self.ranges else None,
            **({"summary": self.fit_summary.model_dump()} if self.fit_summary else {}),
        }
        if self.encoder.time:  # only forecasts use these
            description |= {"task_column": self.task_column, "group_labels": self.group_labels}
        return description, self.model.to_arrays()

    @classmethod
    def from_saved(cls, description: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> Self:
        """The pipeline that `to_saved` described, in this release or an earlier one."""
        model = Model.from_arrays(arrays)  # first, since it refuses a newer format
        encoder, log = Encoder.from_saved(description), description["log"]
        levels, codes = (
            description.get("target_levels", ()),
            description.get("target_na_values", ()),
        )
        extremes = description.get("ranges")
        ranges = None if extremes is None else Ranges(encoder, extremes)
        summary = ModelSummary(**description["summary"]) if "summary" in description else None
        target = Target.of(description["target"], log, levels, codes)
        names = description.get("task_column", "task"), description.get("group_labels", {})
        return cls(encoder, target, model, ranges, {}, summary, *names)


@dataclass(frozen=True, eq=False)
class AdaptedPipeline:
    """A pipeline fitted to one task. `task` is its regression on the encoded columns.

    `warnings` concern the rows that it was adapted to: `outlying_rows`, `outside_training`.
    """

    pipeline: Pipeline
    task: AdaptedTask
    warnings: tuple[Notice, ...] = ()

    @property
    def coefficients(self) -> dict[str, float]:
        """The slope of each encoded column, on the scale of the target's link."""
        slopes = self.task.coefficients.tolist()
        return dict(zip(self.pipeline.encoder.columns, slopes, strict=True))

    @overload
    def predict(self, rows: Rows, *, unknown_level: UnknownLevel = "error") -> Floats: ...

    @overload
    def predict(
        self, rows: Rows, *, unknown_level: UnknownLevel = "error", **asked: Unpack[Asked]
    ) -> Answer: ...

    def predict(
        self, rows: Rows, *, unknown_level: UnknownLevel = "error", **asked: Unpack[Asked]
    ) -> Floats | Answer:
        """(n,) the predictions for some rows, or an `Answer`, as for `Pipeline.predict`."""
        x = self.pipeline.encode(rows, unknown_level)
        if asked:
            return (
                Answering(self.pipeline, x, **asked).add([self.task], [np.arange(len(x))]).finish()
            )
        return self.pipeline.target.decode(self.task.predict(x))

    def interval(
        self, rows: Rows, level: float = 0.9, *, unknown_level: UnknownLevel = "error"
    ) -> tuple[Floats, Floats]:
        """(n,) lower and upper bounds that each hold a row's target with probability `level`."""
        x = self.pipeline.encode(rows, unknown_level)
        return self.pipeline.target.decode_interval(*self.task.interval(x, level))

    def check(self, rows: Rows, *, unknown_level: UnknownLevel = "error") -> list[Notice]:
        """Warnings about rows to predict, as `Pipeline.check` gives them."""
        x = self.pipeline.encode(rows, unknown_level)
        capped = np.flatnonzero(self.task.predictive(x).capped)
        return self.pipeline.outside(x) + capped_notices(RowCount.of(capped))


def load(file: archive.File | bytes, *, max_bytes: int = archive.MAX_BYTES) -> Pipeline:
    """The pipeline in an archive that the service exported, or that `Pipeline.save` wrote.

    Args:
        file: A path, a binary file that can seek, or the archive's bytes.
        max_bytes: The most that the archive may take once it is unpacked; by default 1 GiB.

    Raises:
        InputError: With the code `not_an_archive`, `damaged_archive`, `newer_format`, `too_large`.
    """
    with archive.read(io.BytesIO(file) if isinstance(file, bytes) else file, max_bytes) as saved:
        if (found := int(saved.arrays["format"])) > FORMAT:
            raise archive.newer(found, FORMAT)
        pipeline = Pipeline.from_saved(saved.description, saved.arrays)
        encoder, model = pipeline.encoder, pipeline.model
        width = sum(feature.width for feature in encoder.features)
        if (width, encoder.carried) != (model.n_features, model.carried):
            raise ValueError("its features are not those of its model")
        # Parts that do not fit together should fail here, and not at some later request.
        middle = np.append(model.scaling.x_centre, np.ones(len(model.carried)))[None]
        pipeline.outside(middle)
        pipeline.population.interval(middle)
        if model.unknowns:
            pipeline.population.interval(model.unknowns.blanked(middle))
        return replace(pipeline, task_rows=saved.tasks)
