"""The first pass over a file: count what kinds of cell each column holds.

`survey` tallies some batches. `Scan` runs it, and the other read-only passes, over every part of a
table, and merges the results.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import polars as pl

from fewfit import Notice
from fewfit.features import Dates
from fewfit.features.cells import FEW, OPEN_ENDED
from fewfit.features.date_formats import DateSurvey
from fewfit_service.reading.cells import CURRENCY, distinct_cells, plain, read_numbers
from fewfit_service.reading.cleaning import Cleaning
from fewfit_service.reading.source import CELL_BYTES, Part, RawFile, Source
from fewfit_service.wire.reading import Mark

R = TypeVar("R")

_MONTH = (
    r"(?:jan(?:uary?)?|feb(?:ruary?)?|mar(?:ch)?|märz?|apr(?:il)?|ma[yi]|jun[ei]?|jul[yi]?"
    r"|aug(?:ust)?|sep(?:t|tember)?|o[ck]t(?:ober)?|nov(?:ember)?|de[cz](?:ember)?)\.?"
)
_DAY = r"[0-3]?[0-9](?:st|nd|rd|th)?"
_YEAR = r"(?:1[89]|2[01])[0-9]{2}"
_TIME = r"[0-2]?[0-9]:[0-5][0-9]"
_DATE = (
    rf"(?i)^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?:"
    rf"[0-9]{{4}}[-/.年] ?[01]?[0-9][-/.月] ?{_DAY}[日.]?|{_YEAR}(?:[-/][01][0-9]|-?W[0-9]{{2}})"
    rf"|{_DAY}[-/.] ?{_DAY}[-/.] ?(?:{_YEAR}|[0-9]{{2}})|[01]?[0-9]/{_YEAR}|{_YEAR}[0-9]{{4}}T.*"
    rf"|{_DAY}\.?[-/ ]?{_MONTH}(?:[-/, ]*[0-9]{{2,4}})?|{_MONTH}[-/ ]+{_DAY},? +{_YEAR}"
    rf"|{_MONTH}[-/ ](?:{_YEAR}|[0-9]{{2}})|{_TIME}:[0-5][0-9](?:\.[0-9]+)?(?: ?[ap]m)?"
    rf")(?:(?:T|,? +|:){_TIME}.*)?$"
)
# 20240131 is a date only in a column whose name says so.
_COMPACT_DATE = rf"^{_YEAR}(?:0[1-9]|1[0-2])[0-3][0-9]$"
_DATE_NAME = re.compile(r"date|datum|fecha|(?<![a-z])(day|dt)(?![a-z])", re.IGNORECASE)


@dataclass
class Tally:
    """Counts of a column's cells. A missing value, however it is written, is in none of them."""

    numbers: int = 0  # with either decimal mark
    needs: Counter[Mark] = field(default_factory=Counter)  # 1.5 and 1,234.5 need the point
    percents: int = 0
    words: int = 0  # cells that are not numbers
    open_ended: int = 0  # 4+ and <18
    dates: int = 0
    distinct_numbers: int = 0  # the most in any one batch; exact only up to FEW
    words_new_in_batch: int = 0
    word_hashes: set[int] = field(default_factory=set)  # stops growing past the limit on levels
    two_ways: set[str] = field(default_factory=set)  # examples such as 1,234
    currencies: set[str] = field(default_factory=set)
    examples: list[str] = field(default_factory=list)  # of words
    nested: bool = False

    @property
    def filled(self) -> int:
        return self.numbers + self.words

    def merge(self, later: "Tally", max_levels: int) -> None:
        """Take in the tally of the rows that follow."""
        for name in ("numbers", "percents", "words", "open_ended", "dates", "words_new_in_batch"):
            setattr(self, name, getattr(self, name) + getattr(later, name))
        self.needs.update(later.needs)
        self.distinct_numbers = max(self.distinct_numbers, later.distinct_numbers)
        if len(self.word_hashes) <= max_levels:
            self.word_hashes |= later.word_hashes
        self.two_ways |= later.two_ways
        self.currencies |= later.currencies
        self.examples = (self.examples + later.examples)[:FEW]


def survey(
    batches: Iterable[pl.DataFrame], columns: Iterable[int], source: Source, raw: RawFile
) -> tuple[int, dict[str, Tally]]:
    """The number of rows, and a tally for each of the given columns, by its key in a batch."""
    names = {str(place): source.names[place] for place in columns}
    tallies = {column: Tally(nested=column in source.nested) for column in names}
    scalar = [column for column in names if column not in source.nested]
    maybe_dates = [column for column in scalar if _DATE_NAME.search(names[column])]
    n_rows = 0
    for batch in batches:
        n_rows += batch.height
        raw.check_room(n_rows * (len(names) + 2) * CELL_BYTES)
        if not (scalar and batch.height):
            continue
        _count(batch.select(*scalar), tallies, raw.settings.max_levels)
        for column in maybe_dates:
            compact = batch.get_column(column).cast(pl.String).str.strip_suffix(".0")
            tallies[column].dates += int(compact.str.contains(_COMPACT_DATE).sum())
    return n_rows, tallies


def _count(cells: pl.DataFrame, tallies: Mapping[str, Tally], max_levels: int) -> None:
    """Try the fastest parser first. Each passes the cells that it cannot read to the next."""
    cells = _count_plain(cells, tallies, ".")
    for mark in ".", ",":
        if cells.width:
            cells = _count_plain(cells.select(pl.all().str.strip_chars(" ")), tallies, mark)
    if cells.width:
        _count_unusual(cells, tallies, max_levels)


def _count_plain(cells: pl.DataFrame, tallies: Mapping[str, Tally], mark: Mark) -> pl.DataFrame:
    """Count the plainly written numbers. Returns the columns with other cells, and only those."""
    values = cells.select(plain(pl.all(), mark))
    parsed, present = values.count().row(0, named=True), cells.count().row(0, named=True)
    numbers = _each(values, pl.all().is_finite().sum())
    few = pl.col([c for c, n in numbers.items() if n and tallies[c].distinct_numbers <= FEW])
    for column, n in _each(values, few.filter(few.is_finite()).n_unique()).items():
        tallies[column].distinct_numbers = max(tallies[column].distinct_numbers, n)

    # The point in 1.234 may group thousands, until a cell such as 1.5 shows that it does not.
    schema = cells.schema
    unproven = pl.col(
        [
            c
            for c, n in numbers.items()
            if n and schema[c] == pl.String and not tallies[c].needs[mark]
        ]
    )
    marked = unproven.filter(unproven.str.contains(mark, literal=True))
    marked = marked.filter(plain(marked, mark).is_not_null())
    two_ways = marked.str.contains(rf"^[+-]?[1-9][0-9]{{0,2}}[{mark}][0-9]{{3}}$")
    proofs = _each(cells, (~two_ways).sum())
    examples = _each(cells, marked.filter(two_ways).first())
    for column, n in numbers.items():
        tally = tallies[column]
        tally.numbers += n
        tally.needs[mark] += n if tally.needs[mark] else proofs.get(column, 0)
        if examples.get(column):
            tally.two_ways.add(examples[column])

    rest = pl.col([column for column in parsed if parsed[column] < present[column]])
    return cells.select(pl.when(plain(rest, mark).is_null()).then(rest))


def _each(frame: pl.DataFrame, summary: pl.Expr) -> dict[str, Any]:
    row = frame.select(summary)
    return row.row(0, named=True) if row.width else {}


def _count_unusual(cells: pl.DataFrame, tallies: Mapping[str, Tally], max_levels: int) -> None:
    text, n, point, comma = pl.col("text"), pl.col("len"), pl.col("."), pl.col(",")
    number, word = pl.col("number"), ~pl.col("number")
    distinct = (
        cells.lazy().unpivot(value_name="cell").drop_nulls().group_by("variable", "cell").len()
    )
    summary = (
        read_numbers(distinct)
        .filter(~pl.col("blank"))
        .with_columns(number=point.is_not_null() | comma.is_not_null())
        .with_columns(
            date=pl.when(word).then(text).str.contains(_DATE),
            open_ended=pl.when(word).then(text).str.contains(OPEN_ENDED),
            currency=pl.when(number).then(text).str.extract(CURRENCY, 0),
            hash=pl.when(word).then(text.str.to_lowercase().hash()),
        )
        .group_by("variable")
        .agg(
            numbers=(n * number).sum(),
            need_point=(n * (number & comma.is_null())).sum(),
            need_comma=(n * (number & point.is_null())).sum(),
            percents=(n * (number & pl.col("percent"))).sum(),
            words=(n * word).sum(),
            open_ended=(n * pl.col("open_ended")).sum(),
            dates=(n * pl.col("date")).sum(),
            words_new_in_batch=word.sum(),
            distinct_numbers=number.sum(),
            word_hashes=pl.col("hash").drop_nulls().unique().head(max_levels + 1),
            examples=text.filter(word).sort().head(3),
            two_ways=text.filter(point != comma).min(),
            currencies=pl.col("currency").drop_nulls().unique(),
        )
    )
    for found in summary.collect(engine="in-memory").iter_rows(named=True):
        tally = tallies[found.pop("variable")]
        tally.distinct_numbers = max(tally.distinct_numbers, found.pop("distinct_numbers"))
        tally.needs.update({".": found.pop("need_point"), ",": found.pop("need_comma")})
        tally.currencies.update(found.pop("currencies"))
        tally.examples = (tally.examples + found.pop("examples"))[:FEW]
        hashes, example = found.pop("word_hashes"), found.pop("two_ways")
        if len(tally.word_hashes) <= max_levels:
            tally.word_hashes.update(hashes)
        if example:
            tally.two_ways.add(example)
        for name, more in found.items():
            setattr(tally, name, getattr(tally, name) + more)


@dataclass(frozen=True)
class Scan:
    """Passes over a whole table, on this machine or on a cluster."""

    source: Source
    clean: Cleaning

    def tallies(
        self, columns: Sequence[int], raw: RawFile, notices: list[Notice]
    ) -> tuple[int, dict[str, Tally]]:
        """What `survey` gives for the whole table."""
        header = replace(self.source, batches=lambda: iter(()), parts=None)
        n_rows, tallies = survey((), columns, header, raw)
        for n_more, more, noted in self._each(_survey, columns, header, raw):
            n_rows += n_more
            notices += [new for new in noted if all(new.code != old.code for old in notices)]
            for column, tally in more.items():
                tallies[column].merge(tally, raw.settings.max_levels)
        return n_rows, tallies

    def dates(self, surveys: Mapping[str, DateSurvey]) -> dict[str, Dates]:
        """How the surveyed columns are written, for those that do hold dates."""
        for more in self._each(_survey_dates, deepcopy(surveys)) if surveys else ():
            for column, seen in more.items():
                surveys[column].merge(seen)
        return {column: dates for column, seen in surveys.items() if (dates := seen.dates())}

    def distinct(self, column: str) -> Iterator[str]:
        """A column's texts, without its gaps. One that occurs in several parts is repeated."""
        return (cell for cells in self._each(_distinct, column) for cell in cells)

    def _each(self, work: Callable[..., R], *args: object) -> Iterable[R]:
        return self.source.each_part(partial(work, self.clean, *args))


def _survey(
    clean: Cleaning, columns: Sequence[int], header: Source, raw: RawFile, part: Part
) -> tuple[int, dict[str, Tally], list[Notice]]:
    notices: list[Notice] = []
    return *survey(clean(part, notices), columns, header, raw), notices


def _survey_dates(
    clean: Cleaning, empty: Mapping[str, DateSurvey], part: Part
) -> Mapping[str, DateSurvey]:
    surveys = deepcopy(empty)

    def noting_zones() -> Iterator[pl.DataFrame]:
        """Cleaning turns dates into text, which keeps their offsets but not their zone's name."""
        for batch in part.batches:
            for column, seen in surveys.items():
                seen.zone = getattr(batch.schema[column], "time_zone", None)
            yield batch

    for batch in clean(Part(noting_zones(), part.is_last)):
        for column, seen in surveys.items():
            seen.add(distinct_cells(batch, column))
    return surveys


def _distinct(clean: Cleaning, column: str, part: Part) -> list[str]:
    return list(dict.fromkeys(c for batch in clean(part) for c in distinct_cells(batch, column)))
