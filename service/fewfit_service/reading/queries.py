"""Reading a file for a fitted model: rows to score, or rows to adapt to.

Cells are parsed as in training, but no row is dropped: each bad row gets the reason instead.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Any, Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fewfit import Notice
from fewfit.arrays import Floats
from fewfit.carried import bad_targets, bad_values
from fewfit.features import Encoder
from fewfit.features.cells import MAX_LEVEL
from fewfit.features.date_formats import DateSurvey, check_format
from fewfit.features.feature import Levels
from fewfit.features.spelling import fold, show, show_all
from fewfit.pipeline import Target
from fewfit.pipeline.wide import says_total, wide_hint
from fewfit_service.reading.cells import DATETIME, Notation, spelled, trimmed
from fewfit_service.reading.cleaning import Cleaning, are_totals, without_last_total, without_units
from fewfit_service.reading.formats import open_source
from fewfit_service.reading.gap_codes import codes_by_column, in_plain, without_codes
from fewfit_service.reading.kinds import choose_marks
from fewfit_service.reading.periods import Times, Zeros
from fewfit_service.reading.roles import (
    DEFAULT_TASK,
    ID_RULE,
    find_task,
    places_by_name,
    read_ids,
    split_names,
    task_id,
    task_names,
)
from fewfit_service.reading.source import (
    ROW,
    RawFile,
    Source,
    are_blank,
    check_scalar,
    memory_of,
    no_rows,
    refusing_input,
    simplified,
)
from fewfit_service.reading.survey import Scan
from fewfit_service.reading.wide import lengthen, read_header
from fewfit_service.settings import Settings
from fewfit_service.wire.errors import Fault, InvalidError, ServiceError
from fewfit_service.wire.reading import Dialect, Feature, Mark, Shape, UnknownLevel

# The warnings about a file that say which of its rows or columns were not stored.
_LEFT_OUT = ("units_row", "total_row", "total_column")


@dataclass(frozen=True)
class Queries:
    """The rows of a file, in its order. Any that `absent=zero` added come last."""

    tasks: pl.Series | None
    """Each row's task id, or None if the file has no task column."""
    errors: pl.Series
    """Null, or why the row cannot be scored."""
    frame: pl.DataFrame
    """The features, and the target as numbers if it was asked for."""
    encoder: Encoder
    source: Source
    marks: dict[str, Mark]
    scratch: Path
    warnings: list[Notice]
    totals: pl.Series
    """Whether each row says `Total`. It is one unless the model has a task of that name."""

    def __len__(self) -> int:
        return len(self.errors)

    def encode(self, row_indices: Sequence[int] | NDArray[np.integer] | pl.Series) -> Floats:
        """The (n, d) matrix of the given rows, which must have no error."""
        if not self.encoder.features:
            return np.empty((len(row_indices), 0))
        # Where unknown levels are refused, they are already among the errors.
        return self.encoder.encode(self.frame[row_indices, :], "average")


@refusing_input()
def read_queries(
    path: Path,
    dialect: Dialect,
    task: Sequence[str] | str | None,
    encoder: Encoder,
    unknown_level: UnknownLevel,
    settings: Settings,
    scratch: Path,
    *,
    trained_task: str | None = None,
    target: Target | None = None,
) -> Queries:
    """Read a file of any format. It and `scratch` must last until the scores are written.

    The task column is `task`; or else `trained_task` or "task", if the file has either. With a
    `target`, each row must have that too, and the file's layout is dropped as in training.
    Without one, every row stays in its place.
    """
    expected = task_names(task or [*filter(None, [trained_task]), *DEFAULT_TASK])
    expected += _names(encoder.features, target)
    shape = dialect if isinstance(dialect, Shape) else Shape()
    if (shape.wide or shape.absent == "zero") and not encoder.time:
        option = "wide=true" if shape.wide else "absent=zero"
        raise InvalidError("invalid_option", f"`{option}` needs a model that has a `time`.")
    raw = RawFile(path, dialect, expected, settings, scratch, path.stat().st_size, not target)
    source, usual = open_source(raw), [trained_task or "", *DEFAULT_TASK]
    if target:
        source = _to_learn_from(source, raw, task, usual, encoder, target, wide=shape.wide)
    known = KnownColumns.find(source, raw, encoder.features, target)
    id_columns = find_id_columns(source, task, usual)

    parts, size = [], 0
    for batch in map(simplified, source.batches()):
        part = known.read(batch, encoder.log, levels=unknown_level == "error")
        part = with_tasks(part, batch, id_columns) if id_columns else part
        part = part.with_columns(total=known.totals(batch, id_columns))
        parts.append(_with_row_faults(part, batch, source, raw))
        size += memory_of(parts[-1])
        raw.check_room(size)
    rows = pl.concat(parts, rechunk=False)
    warnings = known.warnings + [n for n in source.warnings if target and n.code in _LEFT_OUT]
    if shape.absent == "zero" and id_columns and not rows["error"].count():
        rows = _with_zeros(rows, known, encoder, raw, warnings)
    tasks, errors = rows["task"] if id_columns else None, rows["error"]
    frame, marks = known.named(rows), known.notation.marks
    return Queries(tasks, errors, frame, encoder, source, marks, scratch, warnings, rows["total"])


def _to_learn_from(
    source: Source,
    raw: RawFile,
    task: Sequence[str] | str | None,
    usual: Sequence[str],
    encoder: Encoder,
    target: Target,
    *,
    wide: bool,
) -> Source:
    """A file with targets, less its row of units, and made long if it is `wide`."""
    ids = find_id_columns(source, task, usual, wide=wide)
    source = without_units(source, ids)
    if not wide:
        return without_last_total(source, ids[0]) if ids else source
    tasks = list(map(int, ids)) or find_task(usual[0] or None, source.names, wide=True)
    features = {fold(feature.name) for feature in encoder.features}
    named = [name for p, name in enumerate(source.names) if p in tasks or fold(name) in features]
    header = read_header(source, raw, named)
    return lengthen(source, raw, header, tasks, header.new_names(encoder.time, target.name))


def _with_row_faults(
    part: pl.DataFrame, batch: pl.DataFrame, source: Source, raw: RawFile
) -> pl.DataFrame:
    """`part`, in which a fault of a whole row takes the place of those of its cells."""
    error = pl.col("error")
    if source.periods:  # a cell of a wide sheet is found by its period
        period = pl.lit(batch[str(len(source.names) - 2)])
        return part.with_columns(error=pl.format("period '{}', {}", period, error))
    if not raw.keeps_rows:
        return part
    ragged = batch[ROW].replace_strict(source.ragged, default=None, return_dtype=pl.String)
    # In Parquet or JSON, a record of gaps is a row like any other, unless it has an error anyway.
    is_empty = pl.lit(False) if source.nested else pl.lit(are_blank(batch))
    is_empty &= error.is_not_null() | source.has_layout
    empty = pl.when(is_empty).then(pl.lit("the row is empty"))
    return part.with_columns(error=pl.coalesce(ragged, empty, error))


def _with_zeros(
    rows: pl.DataFrame,
    known: "KnownColumns",
    encoder: Encoder,
    raw: RawFile,
    warnings: list[Notice],
) -> pl.DataFrame:
    *columns, target = known.features
    time = next((c for c in columns if known.features[c].name == encoder.time), None)
    if time is None or rows[time].has_nulls():
        detail = f"`absent=zero` needs the time {show(encoder.time)} in every row."
        raise InvalidError("missing_value", detail)
    rows = rows.select("task", pl.exclude("task"))
    times = Times.of(rows, time, target, columns)
    zeros = Zeros.of(times, target, known.features[time], encoder.timeline)
    added = zeros.rows(rows, raw)
    warnings += zeros.notices(added.height, {column: known.features[column] for column in columns})
    return pl.concat([rows, added])


@refusing_input()
def read_rows(
    path: Path,
    dialect: Dialect,
    features: Sequence[Feature],
    target: Target | str | None,
    settings: Settings,
    scratch: Path,
    *,
    task_column: str = DEFAULT_TASK[0],
    given_task_column: str | None = None,
    task: str | None = None,
    warnings: list[Notice] | None = None,
) -> tuple[list[dict[str, Any]], list[Any] | None]:
    """A small file as the `x` and `y` of a JSON request. Any bad row is refused.

    If its `task_column` names several tasks, only the rows of `task` are read. A
    `given_task_column` takes its place, and must be there.
    """
    target = Target.of(target, ()) if isinstance(target, str) else target
    raw = RawFile(path, dialect, _names(features, target), settings, scratch, path.stat().st_size)
    source = open_source(raw)
    id_columns = find_id_columns(source, given_task_column, [task_column])
    source = without_units(source, id_columns)
    known = KnownColumns.find(source, raw, features, target)
    if warnings is not None:
        warnings += known.warnings
    batch = pl.concat(map(simplified, source.batches()))
    if id_columns:
        batch = _of_one_task(batch, source, id_columns, task)
    typed = known.read(batch, log=(), levels=False)
    for number, reason in zip(batch[ROW], typed["error"], strict=True):
        if reason:
            fault = Fault(row=number, message=reason)
            raise ServiceError(422, "invalid_value", f"Row {number}, {reason}.", [fault])
    rows = [
        {
            name: cell.isoformat() if isinstance(cell, datetime) else cell
            for name, cell in row.items()
        }
        for row in known.named(typed).to_dicts() or [{}] * len(typed)
    ]
    return rows, [row.pop(target.name) for row in rows] if target else None


def _names(features: Sequence[Feature], target: Target | None) -> list[str]:
    return [feature.name for feature in features] + ([target.name] if target else [])


def find_id_columns(
    source: Source, given: Sequence[str] | str | None, usual: Sequence[str], *, wide: bool = False
) -> list[str]:
    """The keys of the task's columns: those `given`, or else the first `usual` ones found."""
    places = places_by_name(source.names)
    found = (split_names(name, places) for name in usual)
    columns = find_task(given, source.names, wide=wide) if given else next(filter(None, found), [])
    for place in columns:
        check_scalar(source, place)
    return list(map(str, columns))


def _of_one_task(
    batch: pl.DataFrame, source: Source, columns: Sequence[str], task: str | None
) -> pl.DataFrame:
    ids = read_ids(batch, columns)[0]
    found = ids.drop_nulls().unique(maintain_order=True).to_list()
    if len(found) <= 1:
        return batch
    if task is None or task_id(task) not in found:
        name = "/".join(source.names[int(column)] for column in columns)
        detail = (
            f"The column {show(name)} names {len(found):,} tasks, such as {show(found[0])}. "
            "Give one of them as the task, or a file of one task's rows."
        )
        raise ServiceError(422, "several_tasks", detail)
    return batch.filter(ids == task_id(task))


def with_tasks(part: pl.DataFrame, batch: pl.DataFrame, columns: Sequence[str]) -> pl.DataFrame:
    """`part` with each row's `task`. A missing or invalid id becomes the row's `error`."""
    task, error = pl.col("task"), pl.col("error")
    ids, unfit = read_ids(batch, columns)
    reason = (
        pl.when(task.is_null())
        .then(pl.lit("the task is missing"))
        .when(unfit)
        .then(pl.lit(ID_RULE))
    )
    return part.with_columns(task=ids).with_columns(
        error=pl.coalesce(reason, error), task=pl.when(reason.is_null()).then(task)
    )


@dataclass(frozen=True)
class KnownColumns:
    """Where a file has a model's columns, and how it writes them.

    Attributes:
        features: By their keys in a batch. The target is the last, if one is wanted.
        absent: Optional features that the file lacks.
        notation: How it writes them. Its `codes` are the model's `na_values` and the request's.
        target: The target's key, if one is wanted.
    """

    features: Mapping[str, Feature]
    absent: list[Feature]
    notation: Notation
    target: str | None = None

    @classmethod
    def find(
        cls, source: Source, raw: RawFile, features: Sequence[Feature], target: Target | None
    ) -> Self:
        wanted = list(features)
        if target:
            wanted.append(Feature(name=target.name, type="numeric", na_values=[*target.na_values]))
        found = _find_features(source, wanted, wide_hint(source.names) if target else "")
        given = codes_by_column(raw.dialect, source)
        codes = {column: [*f.na_values, *given[column]] for column, f in found.items()}
        scan = Scan(_without_ragged(source), Cleaning(source.names, codes))
        # Every column of numbers has a say in the decimal mark, as it has in training.
        n_rows, tallies = scan.tallies(range(len(source.names)), raw, [])
        if not (n_rows or source.ragged):
            raise no_rows(source.names)
        format = check_format(raw.dialect.date_format)
        trained = {column: f.date for column, f in found.items() if f.date}
        surveys = {c: DateSurvey(found[c].name, format, d, True) for c, d in trained.items()}
        numbered = {column: f.numbered_like for column, f in found.items() if f.numbered_like}
        answers = {list(found)[-1]: target.levels} if target and target.levels else {}
        numeric = [c for c, f in found.items() if f.type == "numeric"]
        numeric = [column for column in numeric if column not in {*trained, *numbered, *answers}]
        marks = choose_marks(numeric, tallies, source, raw.dialect.decimal, can_warn=False)[0]
        given = in_plain(given, marks)
        codes = {column: [*f.na_values, *given[column]] for column, f in found.items()}
        notation = Notation(marks, trained | scan.dates(surveys), numbered, answers, codes)
        absent = [feature for feature in features if feature not in found.values()]
        return cls(found, absent, notation, list(found)[-1] if target else None)

    @property
    def warnings(self) -> list[Notice]:
        if not (absent := [feature.name for feature in self.absent if feature.role != "weight"]):
            return []
        message = (
            f"The file lacks {show_all(absent)}, so every row "
            "has a gap there. If the file has it under another name, rename it."
        )
        return [Notice("absent_column", message)]

    def read(self, batch: pl.DataFrame, log: Sequence[str], *, levels: bool) -> pl.DataFrame:
        """A simplified batch's typed columns, and in `error` the first thing wrong with each row.

        Columns in `log` must be positive. With `levels`, a row may have only the known ones.
        """
        batch = without_codes(batch, self.notation.codes)
        schema = batch.schema
        labelled = [column for column in self.features if column not in self.notation]
        labels = batch.select(spelled(c, schema[c]).fill_null("") for c in labelled)
        numbers = self.notation.read(batch)
        clean = numbers.select(pl.all().is_finite().all(ignore_nulls=False))
        faults = [
            self._number_fault(values, batch[values.name], log)
            for values in numbers
            if not clean.item(0, values.name) or self.features[values.name].name in log
        ]
        faults += self._carried_faults(numbers, batch)
        if levels:
            faults += (self._level_fault(own) for own in labels if not self.features[own.name].role)
        shortened = labels.select(_shortened(pl.col(column)) for column in labelled)
        errors = pl.repeat(None, batch.height, dtype=pl.String, eager=True).alias("error")
        typed = pl.DataFrame([*numbers, *shortened, errors])
        return self.notation.typed(typed.with_columns(error=pl.coalesce(*faults, "error")))

    def totals(self, batch: pl.DataFrame, ids: Sequence[str]) -> pl.Series:
        """Which rows look like totals. `Total` is no sign of one if it is a feature's level."""
        levels = {column: f.levels for column, f in self.features.items() if f.levels}
        plain = [c for c, names in levels.items() if any(map(says_total, names)) and c not in ids]
        return are_totals(batch.drop(plain), ids)

    def named(self, rows: pl.DataFrame) -> pl.DataFrame:
        """What `read` gave, under the model's names, and with the absent columns empty."""
        columns = [rows[column].alias(feature.name) for column, feature in self.features.items()]
        for feature in self.absent:
            dtype = (
                DATETIME
                if feature.date
                else pl.String()
                if feature.type == "categorical"
                else pl.Float64()
            )
            columns.append(pl.repeat(None, len(rows), dtype=dtype, eager=True).alias(feature.name))
        return pl.DataFrame(columns)

    def _number_fault(self, values: pl.Series, cells: pl.Series, log: Sequence[str]) -> pl.Expr:
        feature, value = self.features[values.name], pl.col(values.name)
        place = f"column {show(feature.name)}: "
        return (
            pl.when(value.is_null() & (not feature.optional))
            .then(pl.lit(place + "the value is missing or infinite"))
            .when(value.is_nan())
            .then(pl.lit(place) + _quoted(cells) + f" is not {self.notation.expected(values.name)}")
            .when((value <= 0) & (feature.name in log))
            .then(pl.lit(place + "the model takes its log, so it must be above 0"))
        )

    def _carried_faults(self, numbers: pl.DataFrame, batch: pl.DataFrame) -> Iterator[pl.Expr]:
        """Of each weight, exposure or number of trials, and of a target that contradicts it."""
        for column, feature in self.features.items():
            if feature.role is None or feature.role == "group":
                continue
            values, name = numbers[column].to_numpy(), show(feature.name)
            is_bad, rule = bad_values(feature.role, values)
            is_given = batch[column].cast(pl.String).str.strip_chars().fill_null("") != ""
            yield pl.when(pl.lit(is_given & pl.Series(is_bad))).then(
                pl.lit(f"column {name}: {rule}")
            )
            if self.target:
                is_bad, rule = bad_targets(feature.role, values, numbers[self.target].to_numpy())
                place = f"column {show(self.features[self.target].name)}"
                yield pl.when(pl.lit(pl.Series(is_bad))).then(pl.lit(f"{place}: {rule} ({name})"))

    def _level_fault(self, cells: pl.Series) -> pl.Expr:
        feature = self.features[cells.name]
        levels = Levels.of(feature)
        new = [
            cell
            for cell in cells.unique()
            if levels.find(cell) is None and not (feature.optional and not fold(cell))
        ]
        place = f"column {show(feature.name)}: "
        return pl.when(pl.lit(cells.is_in(new))).then(
            pl.lit(place + "the level ") + _quoted(cells) + " was not in training"
        )


def with_totals(errors: pl.Series, totals: pl.Series) -> pl.Series:
    """The rows' errors, with the reason why each of the `totals` is not scored."""
    reason = pl.lit("the row is a total of other rows")
    return pl.select(pl.when(totals).then(reason).otherwise(errors).alias("error")).to_series()


def _without_ragged(source: Source) -> Source:
    """A ragged row's cells are in the wrong columns, so they must not say how those are written."""

    def batches() -> Iterator[pl.DataFrame]:
        for batch in source.batches():
            yield batch.filter(~pl.col(ROW).is_in(list(source.ragged))) if source.ragged else batch

    return replace(source, batches=batches)


def _find_features(source: Source, features: Sequence[Feature], hint: str) -> dict[str, Feature]:
    """The features that the file has, by key. Optional ones may be absent, but not all."""
    places = places_by_name(source.names)
    present = [feature for feature in features if fold(feature.name) in places]
    absent = [
        f.name
        for f in features
        if f not in present and not (f.optional and (present or f.role == "weight"))
    ]
    if absent:
        detail = (
            f"The file lacks {show_all(absent)}, which the model needs. "
            f"Its columns are: {show_all(source.names)}.{hint}"
        )
        faults = [Fault(column=name, message="is missing") for name in absent]
        raise ServiceError(422, "missing_feature", detail, faults)
    for feature in present:
        check_scalar(source, places[fold(feature.name)])
    return {str(places[fold(feature.name)]): feature for feature in present}


def _shortened(cells: pl.Expr) -> pl.Expr:
    """Cut text to MAX_LEVEL, so that the encoder sees an unknown level and does not refuse it."""
    too_long = cells.str.len_chars() > MAX_LEVEL
    return pl.when(too_long).then(trimmed(cells).str.head(MAX_LEVEL)).otherwise(cells)


def _quoted(cells: pl.Series) -> pl.Expr:
    return pl.lit("'") + pl.lit(cells).cast(pl.String).str.head(80) + pl.lit("'")
