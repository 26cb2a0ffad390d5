"""Parsing cells: text as numbers, dates or yes/no answers, a whole column at a time.

Numbers are read as people write them: 1,234.5, 1 234,5, −3, (3), 12%, $5. `Notation` says how each
column of one file is written. `rows_to_frame` gives the rows of a JSON request the same types.
"""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import polars as pl

from fewfit.features import Dates
from fewfit.features.columns import RowReader, as_value, gap_dates
from fewfit.features.encodings import label_of
from fewfit.features.feature import Levels
from fewfit.features.moments import DAY, to_microseconds, why_not_a_date
from fewfit.features.periods import read_numbered
from fewfit.features.spelling import BLANKS, plain_number, show
from fewfit.pipeline.target import to_answer
from fewfit_service.wire.reading import Feature, Mark

DATETIME = pl.Datetime("us")

# The usual spellings of a missing value.
_MISSING = (
    r"(?i)^(?:|n/?a|n\.a\.?|<na>|nat|null|\(null\)|(?-i:None)|nil|missing|undefined|\\n|-{1,3}|\?|\.[a-z_]?"
    r"|[+-]?(?:nan|inf|infinity|∞|1\.#(?:inf|ind|qnan)0*)|\p{Sc} ?-|- ?\p{Sc}"
    r"|#(?:n/a|na|nv|div/0!|value!|ref!|num!|name\?|null!|spill!|calc!))$"
)
CURRENCY = r"(?:(?:US|[ACR])?\p{Sc}|USD|EUR|GBP|CHF|JPY)"
_EXPONENT = r"(?:[eE][+-]?[0-9]+)?"
# Digits come ungrouped, in threes, or (with a decimal point) in India's twos.
_FORMS: dict[Mark, str] = {
    ".": r"^[+-]?(?:(?:[0-9]+|[1-9][0-9]{0,2}(?:(?:,[0-9]{3})+|(?:[ '][0-9]{3})+)"
    rf"|[1-9][0-9]?(?:,[0-9]{{2}})+,[0-9]{{3}})(?:\.[0-9]*)?|\.[0-9]+){_EXPONENT}$",
    ",": r"^[+-]?(?:(?:[0-9]+|[1-9][0-9]{0,2}(?:(?:\.[0-9]{3})+|(?:[ '][0-9]{3})+))"
    rf"(?:,[0-9]*)?|,[0-9]+){_EXPONENT}$",
}
# Not NFKC, which would read 10² as 102.
_LOOKALIKES = {
    **dict.fromkeys("−–—‐‑－", "-"),
    **dict.fromkeys("\xa0\u2009\u202f\u2007", " "),
    **dict(zip("０１２３４５６７８９．，＋％’", "0123456789.,+%'", strict=True)),
}


def spelled(column: str, dtype: pl.DataType) -> pl.Expr:
    """`spell` for a column of a batch. Null stays null, and NaN becomes null."""
    cells = pl.col(column)
    if not dtype.is_float():
        return cells.cast(pl.String)
    return (cells.fill_nan(None).cast(pl.String).str.strip_suffix(".0")).replace("-0", "0")


def trimmed(cells: pl.Expr) -> pl.Expr:
    return cells.str.replace_all("\x00", "", literal=True).str.strip_chars(BLANKS)


def plain(cells: pl.Expr, mark: Mark = ".") -> pl.Expr:
    """The fast path: text such as -12.5 or 1e3 as Float64, and null for any other text."""
    if mark == ",":
        pointless = ~cells.str.contains(".", literal=True)
        cells = pl.when(pointless).then(cells.str.replace(",", ".", literal=True))
    return cells.cast(pl.Float64, strict=False)


def with_mark(numbers: pl.Expr, mark: Mark) -> pl.Expr:
    """Plain numbers in text, with `mark` in place of their decimal point."""
    return numbers.str.replace(".", mark, literal=True)


def is_blank(cells: pl.Series) -> pl.Series:
    """Which texts say that there is no value."""
    text = trimmed(pl.lit(cells)).str.replace_many(_LOOKALIKES)
    return pl.select(text.str.contains(_MISSING).fill_null(value=True)).to_series()


def finite(values: pl.Expr) -> pl.Expr:
    return pl.when(values.is_finite()).then(values)


def read_numbers(cells: pl.LazyFrame) -> pl.LazyFrame:
    """Read the text in the column `cell` with a decimal point, and with a decimal comma.

    Adds `text` (the cell, trimmed), `blank` (it says that there is no value), `percent`, and the
    cell's value if the decimal mark is `.` and if it is `,`, under those names, or else null.
    """
    text, bare = pl.col("text"), pl.col("bare")
    # A sign of currency or per cent belongs at either end: 1$2 is no number.
    stray = text.str.contains(rf"[0-9.,] *(?:{CURRENCY}|%) *[0-9.,]")
    negative = bare.str.contains(r"^(?:- *[0-9.,][^()]*|\( *[0-9.,][^()]*\)|[0-9.,][^()+-]*-)$")
    signed = pl.when(negative).then("-" + bare.str.replace("^-|-$", "").str.strip_chars("() "))
    return (
        cells.with_columns(text=trimmed(pl.col("cell")).str.replace_many(_LOOKALIKES))
        .with_columns(
            blank=text.str.contains(_MISSING).fill_null(value=True),
            bare=pl.when(~stray).then(text.str.replace(rf" *(?:{CURRENCY}|%) *", "")),
            percent=text.str.contains("%", literal=True),
        )
        .with_columns(bare=signed.otherwise(bare))
        .with_columns(_digits(bare, mark).alias(mark) for mark in _FORMS)
        .with_columns(_value(pl.col(mark)).alias(mark) for mark in _FORMS)
        .drop("bare")
    )


def _digits(bare: pl.Expr, mark: Mark) -> pl.Expr:
    """The text as a plain number, if it is well formed with that decimal mark."""
    grouping = dict.fromkeys(" '.,", "")
    digits = bare.str.replace_many(grouping | {mark: "."})
    return pl.when(bare.str.contains(_FORMS[mark])).then(digits)


def _value(digits: pl.Expr) -> pl.Expr:
    # Moving the exponent gives exactly the float of 0.123; dividing 12.3 by 100 does not.
    hundredth = pl.coalesce(plain(digits + "e-2"), plain(digits) / 100)
    return pl.when("percent").then(hundredth).otherwise(plain(digits))


def to_numbers(batch: pl.DataFrame, marks: dict[str, Mark]) -> pl.DataFrame:
    """The columns in `marks` as Float64: null for a missing value, NaN for any other text."""
    cells = batch.select(*marks)
    values = cells.select(plain(pl.all()))
    parsed, present = values.count().row(0, named=True), cells.count().row(0, named=True)
    values = values.select(finite(pl.all()).name.keep())
    schema = cells.schema
    for mark in _FORMS:
        unusual = [
            column
            for column in marks
            if marks[column] == mark
            and schema[column] == pl.String
            and (mark == "," or parsed[column] < present[column])
        ]
        if unusual:
            values = values.with_columns(_read_unusual(cells.select(unusual), mark))
    return values


def _read_unusual(cells: pl.DataFrame, mark: Mark) -> list[pl.Series]:
    """The slow path. The columns are stacked, since each call to polars must retake the GIL."""
    cell, value = pl.col("cell"), pl.col("value")
    stacked = cells.unpivot(value_name="cell").with_row_index()
    stacked = stacked.with_columns(value=plain(cell.str.strip_chars(" "), mark))
    rest = stacked.lazy().filter(value.is_null() & cell.is_not_null())
    number, blank = pl.col(mark), pl.col("blank")
    read = pl.when(number.is_not_null()).then(finite(number)).when(~blank).then(math.nan)
    found = read_numbers(rest).select("index", value=read).collect(engine="in-memory")
    values = stacked.select(finite(value)).to_series().scatter(found["index"], found["value"])
    n = cells.height
    return [values.slice(i * n, n).alias(column) for i, column in enumerate(cells.columns)]


@dataclass(frozen=True)
class Notation:
    """How a file writes the columns that become numbers, by their keys in a batch.

    Attributes:
        marks: The decimal mark of each numeric column.
        dates: The format of each date column.
        numbered: An example of each column of numbered periods, such as `d_1`.
        answers: A yes/no target's words for 0 and for 1.
        codes: Each column's `na_values`, with numbers written plainly. Cleaning has removed all
            but the dates, and the numbers that only `marks` can read.
    """

    marks: dict[str, Mark]
    dates: Mapping[str, Dates]
    numbered: Mapping[str, str]
    answers: Mapping[str, Sequence[str]]
    codes: Mapping[str, Sequence[str]]

    def __contains__(self, column: str) -> bool:
        return any(column in kind for kind in (self.marks, self.dates, self.numbered, self.answers))

    def read(self, batch: pl.DataFrame) -> pl.DataFrame:
        """The columns as Float64, dates in microseconds: null for a gap, NaN for a bad cell."""
        columns = []
        for values in to_numbers(batch, self.marks) if self.marks else ():
            gaps = list({plain_number(code) for code in self.codes[values.name]} - {None})
            columns.append(values.replace(gaps, [None] * len(gaps)) if gaps else values)
        for column, dates in self.dates.items():
            clocks = _each_distinct(batch, column, partial(to_microseconds, dates=dates))
            gaps = list(map(float, gap_dates(self.codes[column])))
            columns.append(clocks.replace(gaps, [None] * len(gaps)) if gaps else clocks)
        for column, example in self.numbered.items():
            columns.append(_each_distinct(batch, column, partial(read_numbered, example=example)))
        for column, levels in self.answers.items():
            columns.append(_each_distinct(batch, column, partial(to_answer, levels=levels)))
        return pl.DataFrame(columns)

    def typed(self, values: pl.DataFrame) -> pl.DataFrame:
        """What `read` gave, with its dates as dates. A bad one becomes null."""
        clocks = pl.col(list(self.dates)).fill_nan(None).cast(pl.Int64)
        return values.with_columns(clocks.cast(DATETIME)) if self.dates else values

    def expected(self, column: str) -> str:
        """What the column's cells should be, for the message about a bad one."""
        if column in self.answers:
            return " or ".join(map(repr, self.answers[column]))
        if column in self.numbered:
            return f"a period like {show(self.numbered[column])}"
        return "a date" if column in self.dates else "a number"

    def hint(self, column: str, cell: object) -> str:
        """The option that may be why a bad cell was not understood."""
        if column in self.dates and (why := why_not_a_date(cell, self.dates[column])):
            return f": {why}"
        if column in self.dates and re.search("[0-9]", str(cell)):
            return f" in the format {self.dates[column].format}, which `date_format` sets"
        if column in self.marks and re.fullmatch(r"\D?[-\d\s]*[.,][-\d\s.,]*\D?", str(cell)):
            return f" with the decimal mark {self.marks[column]!r}, which `decimal` sets"
        return ""


def distinct_cells(batch: pl.DataFrame, column: str) -> list[str]:
    """A column's different texts, without its gaps."""
    cells = _texts(batch, column).unique(maintain_order=True)
    return cells.filter(~is_blank(cells)).to_list()


def _texts(batch: pl.DataFrame, column: str) -> pl.Series:
    return batch.select(spelled(column, batch.schema[column])).to_series()


def _each_distinct(
    batch: pl.DataFrame, column: str, read: Callable[[str], float | None]
) -> pl.Series:
    distinct = distinct_cells(batch, column)
    values = [math.nan if (value := read(cell)) is None else float(value) for cell in distinct]
    old, new = pl.Series(distinct, dtype=pl.String), pl.Series(values, dtype=pl.Float64)
    return _texts(batch, column).replace_strict(old, new, default=None, return_dtype=pl.Float64)


def rows_to_frame(rows: Sequence[object], features: Sequence[Feature]) -> pl.DataFrame:
    """The features of JSON rows, typed as in `Table.frame`. New levels are allowed."""
    reader = RowReader(features)
    table = [reader.cells(row, index) for index, row in enumerate(rows)]
    return pl.DataFrame(
        [_column([row[place] for row in table], feature) for place, feature in enumerate(features)]
    )


def _column(cells: Sequence[object], feature: Feature) -> pl.Series:
    if feature.type == "categorical":
        levels = Levels.of(feature)
        labels = [levels.adopt(label_of(cell, index, feature)) for index, cell in enumerate(cells)]
        return pl.Series(feature.name, labels, pl.String)
    numbers = [as_value(cell, index, feature) for index, cell in enumerate(cells)]
    values = pl.Series(values=numbers, dtype=pl.Float64).fill_nan(None)
    if feature.date:
        values = (values * DAY).round().cast(pl.Int64).cast(DATETIME)
    return values.alias(feature.name)
