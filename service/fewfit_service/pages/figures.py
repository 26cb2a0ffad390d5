"""What the pages plot about a version, and the comparison of two versions."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from fewfit import Pipeline
from fewfit.inspection.explanation import Explanation
from fewfit.inspection.records import Effect, TaskFit
from fewfit_service.pages import phrases
from fewfit_service.pages.charts import (
    Axis,
    Chart,
    Mark,
    Scale,
    Series,
    Style,
    band,
    chart,
    round_axis,
)
from fewfit_service.pages.phrases import Units
from fewfit_service.pages.times import Times
from fewfit_service.pages.wording import USUAL_ROWS, count
from fewfit_service.wire.models import Comparison as SameRows
from fewfit_service.wire.models import ModelVersion, Monitor

MOST_COLUMNS, MOST_DIRECTIONS, MOST_EIGENVALUES = 20, 8, 12
# A value is wild if it lies outside the middle 90% by WILD times the width of that range.
WILD = 2
ROWS = "rows that the new task has given"


@dataclass(frozen=True)
class Comparison:
    """`errors` has each version's error on new tasks, by how many rows they give.

    `measure` says what those errors are. It is None if the versions have none in common.
    """

    versions: Sequence[ModelVersion]
    errors: list[dict[int, float]]
    measure: str | None

    @classmethod
    def of(cls, versions: Sequence[ModelVersion]) -> Self:
        targets = {version.target for version in versions}
        lines = [version.diagnostics.held_out for version in versions]
        if len(targets) == 1 and len({version.diagnostics.family for version in versions}) > 1:
            # Such as `auto` beside `flexible` on counts. Every family also has an RMSE.
            errors = [{h.rows: h.model if h.rmse is None else h.rmse for h in own} for own in lines]
            return cls(versions, errors, f"Root mean square error in {versions[0].target}")
        units = list(map(Units, versions))
        errors = [
            {h.rows: unit.error(h.model) for h in own}
            for unit, own in zip(units, lines, strict=True)
        ]
        return cls(versions, errors, units[0].measure if len(targets) == 1 else None)

    @property
    def is_one_test(self) -> bool:
        """Whether the versions' own diagnostics rest on the same table."""
        tables = {version.dataset for version in self.versions}
        has_stored = any(version.include_stored_tasks for version in self.versions)
        return len(self.versions) < 2 or (len(tables) == 1 and not has_stored)

    def verdict(self, same_rows: SameRows) -> str:
        """Which of two versions predicts better: appended rows if there are any, or new tasks."""
        if self.measure is None:
            return "These versions predict different columns, so their errors do not compare."
        if same_rows.n_rows:
            given = f"On the same {count(same_rows.n_rows, 'appended row')}"
            (low, better), (high, worse) = sorted(
                zip(same_rows.errors, same_rows.versions, strict=True)
            )
            if same_rows.better is None:
                return f"{given}, neither version clearly errs less."
            return f"{given}, version {better} errs {1 - low / high:.0%} less than version {worse}."
        if not self.is_one_test:
            return "No rows have been appended since both were fitted, so they do not compare yet."
        if not (shared := self.errors[0].keys() & self.errors[1].keys()):
            return "One of these versions had too few tasks to be tested."
        rows = min(sorted(shared), key=lambda rows: abs(rows - USUAL_ROWS))
        (low, better), (high, worse) = sorted(
            (own[rows], v.version) for own, v in zip(self.errors, self.versions, strict=True)
        )
        given = f"With {count(rows, 'row')} of a new task"
        if low >= 0.99 * high:
            return f"{given}, the two err about equally."
        return f"{given}, version {better} errs {1 - low / high:.0%} less than version {worse}."


@dataclass(frozen=True)
class Figures:
    """Each chart is None if there is nothing to draw. Probabilities are drawn as percentages."""

    model: ModelVersion
    explanation: Explanation

    @cached_property
    def units(self) -> phrases.Units:
        return phrases.Units(self.model)

    def curve(self, effect: Effect, own: Sequence[float] = ()) -> Chart | None:
        """A number's or a date's effect; with `own`, one task's beside it."""
        k, along = self.units.factor, list(zip(effect.values, effect.changes, strict=True))
        series = [
            Series(
                "this task", list(zip(effect.values, k * np.array(own), strict=False)), "second"
            ),
            Series("the average task", [(x, k * change.mean) for x, change in along]),
            band("4 tasks in 5", [(x, k * change.low, k * change.high) for x, change in along]),
        ]
        return chart(series, scale="dates" if effect.kind == "date" else "numbers")

    def levels_axis(self, effect: Effect, own: Sequence[float] = ()) -> Axis:
        values = [0.0, *own, *(value for change in effect.changes for value in change)]
        return round_axis(min(values), max(values))

    def errors(self) -> Chart | None:
        held, error = self.model.diagnostics.held_out, self.units.error

        def line(label: str, field: str, style: Style) -> Series:
            points = [(h.rows, error(getattr(h, field))) for h in held]
            return Series(label, points, style, "marked_line")

        series = [
            line("this model", "model", "main"),
            line("one model for all tasks", "pooled", "second"),
            line("each task alone", "per_task", "third"),
        ]
        return chart(series, ROWS, scale="rows", from_zero=True, may_log=True)

    def agreement(self) -> Chart | None:
        """Actual against predicted. Yes and no are averaged over rows with similar predictions."""
        points = self._usual_pairs
        if self.units.is_probability:
            bins = [(b.predicted, b.observed) for b in self.model.diagnostics.calibration]
            points = [(100 * x, 100 * y) for x, y in bins or _binned(points)]
        if not points:
            return None
        ends = [(value, value) for value in (np.min(points), np.max(points))]
        mark: Mark = "marked_line" if self.units.is_probability else "dots"
        series = [Series("", points, "main", mark), Series("", ends, "guide")]
        unit = ", in %" * self.units.is_probability
        return chart(series, f"predicted{unit}", f"actual{unit}", scale="numbers")

    def backtest(self) -> Chart | None:
        lines, series = self.model.diagnostics.backtest, []
        styles: tuple[Style, ...] = "main", "second", "third"
        for (name, label), style in zip(phrases.FORECASTERS.items(), styles, strict=True):
            points = [(line.ahead, 100 * line.wape[name]) for line in lines if name in line.wape]
            series.append(Series(label, points, style, "marked_line"))
        return chart(series, "steps ahead", "WAPE, in %", from_zero=True)

    @cached_property
    def _usual_pairs(self) -> list[tuple[float, float]]:
        """Without wild values, which would squeeze the others into a dot."""
        pairs = self.explanation.pairs
        if not pairs or self.units.is_probability:
            return pairs
        low, high = np.quantile(pairs, [0.05, 0.95])
        reach = WILD * (high - low) or np.inf
        return [pair for pair in pairs if low - reach <= min(pair) and max(pair) <= high + reach]

    @property
    def off_the_chart(self) -> str:
        """A sentence on the rows that `agreement` does not draw, if there are any."""
        n_wild = len(self.explanation.pairs) - len(self._usual_pairs)
        return f"Not drawn: {count(n_wild, 'row')} far outside this range. " * bool(n_wild)

    def task_rows(self, task: TaskFit) -> Chart | None:
        """Through time; or without one, in the order of the predictions."""
        k, rows, has_time = self.units.factor, task.rows, bool(self.model.time)
        if not has_time:
            ordered = sorted(rows, key=lambda row: row.predicted)
            rows = [row._replace(place=place) for place, row in enumerate(ordered, 1)]
        series = [
            Series("actual", [(row.place, k * row.actual) for row in rows], "ink", "dots"),
            Series("predicted", [(row.place, k * row.predicted) for row in rows]),
            band("90% interval", [(row.place, k * row.lower, k * row.upper) for row in rows]),
        ]
        if has_time:
            return chart(series, scale=self._time_scale)
        return chart(series, "its rows, from the lowest prediction to the highest")

    def coverage(self) -> Chart | None:
        found = self.model.diagnostics
        if found.family == "binary":  # its intervals bound a chance, which no row shows
            return None
        covered = [(h.rows, 100 * h.coverage) for h in found.held_out]
        promised = [(h.rows, 100 * found.level) for h in found.held_out]
        series = [
            Series("held", covered, "main", "marked_line"),
            Series("promised", promised, "guide"),
        ]
        return chart(series, ROWS, scale="rows", from_zero=True)

    def spectrum(self) -> Chart | None:
        spectrum = self.model.diagnostics.spectrum
        shares = 100 * np.array(spectrum[:MOST_EIGENVALUES]) / (sum(spectrum) or 1)
        series = Series("", list(enumerate(shares.tolist(), 1)), "main", "bars")
        return chart([series], "direction", chosen=self.model.rank, from_zero=True)

    def rank_search(self) -> Chart | None:
        trials = sorted((trial.rank, trial.error) for trial in self.model.diagnostics.rank_search)
        series = Series("", trials, "main", "marked_line")
        return chart([series], "rank", chosen=self.model.rank, may_log=True)

    def losses(self) -> Chart | None:
        found = self.model.diagnostics
        # A long fit keeps its losses at even intervals.
        steps = np.linspace(1, found.iterations, len(found.losses)).round().tolist()
        points = list(zip(steps, found.losses, strict=True))
        series = Series("", points, "main", "line" if len(points) > 25 else "marked_line")
        return chart([series], "iteration", may_log=True)

    @property
    def _time_scale(self) -> Scale:
        is_date = any(f.date for f in self.model.features if f.name == self.model.time)
        return "dates" if is_date else "numbers"


def _binned(pairs: list[tuple[float, float]]) -> list[tuple[float, float]]:
    bins = np.array_split(np.array(sorted(pairs)), min(8, 1 + len(pairs) // 40))
    return [(rows[:, 0].mean(), rows[:, 1].mean()) for rows in bins if len(rows)]


def compare_errors(comparison: Comparison) -> Chart | None:
    """None unless there are two versions whose errors have the same measure."""
    if len(comparison.versions) != 2 or comparison.measure is None:
        return None
    first = comparison.versions[0]
    series = [
        Series(
            f"version {version.version}",
            list(errors.items()),
            "second" if version is first else "main",
            "marked_line",
        )
        for version, errors in zip(comparison.versions, comparison.errors, strict=True)
    ]
    return chart(series, ROWS, scale="rows", from_zero=True)


def errors_by_time(monitor: Monitor, times: Times) -> Chart | None:
    """None unless the appended rows span several periods."""
    if len(periods := monitor.by_time) < 2:
        return None
    places = list(zip(times.read([own.time for own in periods]).tolist(), periods, strict=True))
    model = [(at, own.rmse) for at, own in places if own.rmse is not None]
    naive = [(at, own.last_value) for at, own in places if own.last_value is not None]
    series = [
        Series("this model", model, "main", "marked_line"),
        Series("last value", naive, "second", "marked_line"),
    ]
    return chart(series, scale=times.scale, from_zero=True)


@dataclass(frozen=True)
class Loadings:
    rows: list[tuple[str, list[float]]]
    n_columns: int
    n_directions: int


def loadings(pipeline: Pipeline) -> Loadings:
    """The columns that weigh most in the first directions, in standardised units."""
    model = pipeline.model
    columns = ["(intercept)"] * model.has_intercept + pipeline.encoder.columns
    basis = model.components[:MOST_DIRECTIONS].copy()
    # A direction's sign is arbitrary; show its largest entry as positive.
    basis *= np.sign(basis[np.arange(len(basis)), np.abs(basis).argmax(axis=1)])[:, None]
    heaviest = np.argsort(-np.abs(basis).max(axis=0), kind="stable")[:MOST_COLUMNS]
    rows = [(columns[i], basis[:, i].tolist()) for i in sorted(heaviest)]
    return Loadings(rows, len(columns), model.rank)
