"""A first look at a file: its columns, its first rows, and a guess at task, target and time."""

import re
import tempfile
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from fewfit import Notice
from fewfit.features.date_formats import is_date_name
from fewfit.features.periods import split_numbered
from fewfit.pipeline.wide import evident_periods, says_total
from fewfit_service.reading.formats import open_source
from fewfit_service.reading.kinds import may_hold_dates
from fewfit_service.reading.source import (
    RawFile,
    Source,
    is_unnamed,
    no_rows,
    refusing_input,
    simplified,
)
from fewfit_service.reading.survey import Tally, survey
from fewfit_service.settings import Settings
from fewfit_service.wire.reading import Dialect

FIRST_ROWS, MAX_COLUMNS, MAX_CELL = 5, 200, 60

# Words in a column's name that hint at its role.
_TASK = re.compile(
    r"\b(id|group|unit|store|shop|site|branch|station|school|subject|patient|person|user|customer"
    r"|client|account|firm|company|country|state|city|machine|device|sensor|route|product|sku)\b"
)
_TARGET = re.compile(
    r"\b(sales|revenue|demand|sold|units|quantity|qty|outcome|response|label|result|yield|churn"
    r"(ed)?|converted)\b"
)
_TIME = re.compile(r"(time|year|week|period|visit|wave|step|t)( (no|number|index))?")


@dataclass(frozen=True)
class Glance:
    """`rows` have cells for the first MAX_COLUMNS names. A guess is None if nothing suits."""

    names: list[str]
    rows: list[list[str]]
    task: str | None
    target: str | None
    time: str | None
    periods: list[str]
    """The columns that look like the periods of a wide sheet."""
    sheet_ids: list[str]
    """The fewest other columns that tell such a sheet's rows apart."""
    warnings: list[Notice]
    """About the file as a whole, such as which sheet was read."""


@dataclass(frozen=True)
class _Column:
    name: str
    cells: pl.Series
    tally: Tally

    @property
    def words(self) -> str:
        """`Weekly_Sales` and `weeklySales` as `weekly sales`."""
        return re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", self.name).strip().lower()

    @property
    def is_numeric(self) -> bool:
        return self.tally.numbers > self.tally.words

    @property
    def is_dated(self) -> bool:
        return may_hold_dates(self.name, self.tally, None)


@refusing_input()
def glance(path: Path, dialect: Dialect, expected: list[str], settings: Settings) -> Glance:
    """Judges by the first batch of rows. `expected` are names that the header probably holds."""
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        raw = RawFile(path, dialect, expected, settings, Path(scratch), path.stat().st_size)
        source = open_source(raw)
        batch = next((simplified(batch) for batch in source.batches() if batch.height), None)
        if batch is None:
            raise no_rows(source.names)
        columns = _columns(batch, source, raw)
    periods = evident_periods(source.names)
    sheet_ids = _sheet_ids([c for c in columns if c.name not in periods]) if periods else []
    task = max(filter(_may_be_task, columns), key=_as_task, default=None)
    others = [column for column in columns if column is not task]
    time = next((column for column in others if column.is_dated and _has_years(column)), None)
    time = time or next((column for column in others if _counts_time(column, task)), None)
    targets = [column for column in others[::-1] if column is not time and _may_be_target(column)]
    target = max(targets, key=_as_target, default=None)
    shown = range(min(len(source.names), MAX_COLUMNS))
    rows = batch.head(FIRST_ROWS).select(map(str, shown)).rows()
    cells = [["" if cell is None else str(cell)[:MAX_CELL] for cell in row] for row in rows]
    task_name, target_name, time_name = (c.name if c else None for c in (task, target, time))
    return Glance(
        source.names, cells, task_name, target_name, time_name, periods, sheet_ids, source.warnings
    )


def _columns(batch: pl.DataFrame, source: Source, raw: RawFile) -> list[_Column]:
    """The columns that could have a role. Of a wide file, only those near either end."""
    ends = MAX_COLUMNS // 2
    places = [p for p in range(len(source.names)) if p < ends or p >= len(source.names) - ends]
    tallies = survey([batch], places, source, raw)[1]
    columns = (_Column(source.names[p], batch[str(p)], tallies[str(p)]) for p in places)
    return [c for c in columns if c.tally.filled and not (c.tally.nested or is_unnamed(c.name))]


def _sheet_ids(columns: list[_Column]) -> list[str]:
    """Adds the column that tells the most rows apart, until none helps. Text goes first."""
    labels = [c for c in columns if not (c.cells.cast(pl.Float64, strict=False) % 1 > 0).any()]
    labels = [c for c in labels if not (c.is_dated or says_total(c.name))]
    labels.sort(key=lambda column: column.is_numeric and not _TASK.search(column.words))
    chosen, n_apart = list[_Column](), 0

    def apart(column: _Column) -> int:
        return pl.DataFrame([c.cells for c in (*chosen, column)]).n_unique()

    while labels and (most := apart(best := max(labels[:10], key=apart))) > n_apart:
        chosen, n_apart = [*chosen, best], most
        labels = [column for column in labels if column is not best]
    return [column.name for column in columns if any(column is own for own in chosen)]


def _may_be_task(column: _Column) -> bool:
    has_fractions = (column.cells.cast(pl.Float64, strict=False) % 1 > 0).any()
    repeats = 1 < column.cells.n_unique() < 0.8 * len(column.cells)
    return column.words == "task" or (repeats and not (has_fractions or column.is_dated))


def _as_task(column: _Column) -> float:
    """A task's column tends to be named so, to have many values, and to come in runs."""
    n_values, n_runs = column.cells.n_unique(), len(column.cells.rle())
    named = 10 * (column.words == "task") + 2 * bool(_TASK.search(column.words))
    many = 1.5 * min(n_values, 20) / 20 + 0.5 * (not column.is_numeric)
    return named + many + 2 * n_values / n_runs - 2 * bool(_TIME.fullmatch(column.words))


def _has_years(column: _Column) -> bool:
    """Times of day, and dates without a year, cannot order a task's rows."""
    if column.is_numeric:
        return is_date_name(column.name) and column.cells.n_unique() > 31
    return any(len(re.findall("[0-9]", cell.split(":")[0])) > 3 for cell in column.tally.examples)


def _counts_time(column: _Column, task: _Column | None) -> bool:
    """Whether it is named for time, and nearly every row of a task has a value of its own."""
    is_counted = column.is_numeric or any(map(split_numbered, column.tally.examples))
    if task is None or not (is_counted and _TIME.fullmatch(column.words)):
        return False
    return pl.DataFrame([task.cells, column.cells]).n_unique() > 0.9 * len(column.cells)


def _may_be_target(column: _Column) -> bool:
    return (column.is_numeric and not column.is_dated) or len(column.tally.word_hashes) == 2


def _as_target(column: _Column) -> int:
    """Among equals, the last column is taken."""
    return 2 * (column.words in ("target", "y")) + bool(_TARGET.search(column.words))
