"""A wide sheet has a column for each period. Its header says which those are."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from fewfit.arrays import Floats
from fewfit.errors import InputError, Notice
from fewfit.features.cells import to_number
from fewfit.features.date_formats import kind_of_period, period_columns
from fewfit.features.periods import fields_of, pattern_of, split_numbered
from fewfit.features.spelling import count, fold, show, show_all

# The default names of the two columns that the periods become.
TIME, VALUE = "time", "value"
# The World Bank and Eurostat write these for a period without a value.
NO_VALUE = ("..", "...", "…", ":")
# A total is recognised by its sums on the sheet's first SUMMED_ROWS rows.
SUMMED_ROWS = 50

# The words for a total, as people and their spreadsheets write them.
TOTAL = (
    r"(?:grand |overall |sub-?)?totals?(?: g[eé]n[eé]ral)?|sum|summe|gesamt(?:ergebnis|summe)?"
    r"|totale|totaal|итого|合计|合計|总计|総計"
)
_PERIOD = r"(?:fy|[qh]|year|annual|row|[0-9]|[\W_])*"
_SUMMARY = re.compile(rf"{_PERIOD}(?:{TOTAL}|ytd|average|avg|mean){_PERIOD}|[qh][1-4]|fy")


@dataclass(frozen=True)
class WideHeader:
    """The names of a wide sheet's columns, by what becomes of them.

    Attributes:
        periods: Each of their filled cells becomes a row.
        totals: Sums of periods. They are left out, since they would give the target away.
        others: They are repeated in each of those rows.
    """

    periods: list[str]
    totals: list[str]
    others: list[str]

    @classmethod
    def of(
        cls,
        names: Sequence[str],
        named: Collection[str],
        date_format: str | None,
        first_rows: Callable[[Sequence[str]], Floats],
    ) -> Self:
        """Sort a header's names. Those that an option has `named` stay as they are.

        `first_rows` gives some columns as numbers (n, k), with NaN for any other cell.
        """
        free = [name for name in names if name not in named]
        periods = _finest(period_columns(free, date_format, fewest=1)) or _numbered(free)
        if not periods:
            message = (
                "`wide=true` needs columns that are named by dates or numbered periods, such as "
                f"2024-01-31, Jan-24, 2024 Q1, 1990 or d_1. For other spellings, set "
                f"`date_format`. The columns are: {show_all(names)}."
            )
            raise InputError(message, "no_periods")
        _check_order(periods)
        taken, sums = set(periods), np.nansum(first_rows(periods), axis=1)
        between = set(free[free.index(periods[0]) : free.index(periods[-1])])

        def is_total(name: str) -> bool:
            is_dated = kind_of_period(name, date_format) in ("date", "number")
            if is_dated or _SUMMARY.fullmatch(fold(name)):
                return True
            if name in between and re.search("[0-9]", name):
                message = (
                    f"The column {show(name)} lies among the periods, but is not written like "
                    f"{show(periods[0])}. Rename it, or name it in `features` or `ignore`."
                )
                raise InputError(message, "invalid_header")
            adds_up = np.allclose(first_rows([name])[:, 0], sums, rtol=1e-3)
            return adds_up and len(periods) > 1 and len(set(sums)) > 1

        totals = [name for name in free if name not in taken and is_total(name)]
        taken.update(totals)
        return cls(periods, totals, [name for name in names if name not in taken])

    def new_names(self, time: str | None, target: str | None) -> tuple[str, str]:
        """The names of the two new columns, which must not be in use."""
        used, names = set(map(fold, self.others)), (time or TIME, target or VALUE)
        for option, name in zip(("time", "target"), names, strict=True):
            if fold(name) in used:
                message = (
                    f"With `wide=true`, `{option}` names a new column, but {show(name)} is taken. "
                    f"Set `{option}` to another name."
                )
                raise InputError(message, "invalid_option")
            used.add(fold(name))
        return names

    def warnings(self, n_total_rows: int) -> list[Notice]:
        """About the totals that were left out: columns, and rows that say `Total`."""
        columns = (
            f"Left out {show_all(self.totals, 10)}: such a column sums up several periods, so it "
            "is neither a period nor known in advance. To use one, list it among the `features`."
        )
        rows = f"Left out {count(n_total_rows, 'row')} whose task looks like a total."
        notices = [Notice("total_column", columns)] if self.totals else []
        return notices + ([Notice("total_row", rows)] if n_total_rows else [])


def says_total(text: str) -> bool:
    return bool(re.fullmatch(f"(?:{TOTAL}):?", fold(text)))


def evident_periods(names: Sequence[str]) -> list[str]:
    """The periods of a header that looks wide, though no option has said so. Otherwise none."""
    periods = period_columns(names)
    numbers = [number for number in map(to_number, periods) if number is not None]
    # A row of data may be whole numbers too, but they seldom keep rising or falling.
    is_ordered = numbers in (sorted(set(numbers)), sorted(set(numbers), reverse=True))
    # A few columns among many, such as year_1 to year_3, are more likely to be features.
    are_many = len(periods) >= min(6, len(names) / 3) and len(periods) >= min(3, len(names) - 1)
    return periods if is_ordered and are_many else []


def wide_hint(names: Sequence[str]) -> str:
    """A sentence for a refusal, which names the option `wide` if the header looks wide."""
    if not (periods := evident_periods(names)):
        return ""
    return (
        f" The columns {show(periods[0])} to {show(periods[-1])} look like periods: "
        "set `wide=true` to make a row of each of their cells."
    )


def _numbered(names: Sequence[str]) -> list[str]:
    """Names such as sales_2020 and sales_2021, if no others are numbered alike."""
    wordings = {name: found[0] for name in names if (found := split_numbered(name))}
    repeated = [wording for wording, n in Counter(wordings.values()).items() if n > 1]
    return [name for name, wording in wordings.items() if [wording] == repeated]


def _finest(periods: list[str]) -> list[str]:
    """The periods of the commonest length: the months, without the quarters that sum them."""

    def length(name: str) -> str:
        pattern = pattern_of(name.strip()) or ""
        is_year = pattern.lower().startswith("fy") and len(fields_of(pattern)) == 1
        return "year" if is_year else "".join(set(fields_of(pattern)) & set("qo"))

    lengths = list(map(length, periods))
    usual = max(Counter(lengths).items(), key=lambda pair: pair[1], default=("", 0))[0]
    return [name for name, own in zip(periods, lengths, strict=True) if own == usual]


def _check_order(periods: Sequence[str]) -> None:
    """Refuse W51, W52, W01, W02, whose numbers would put the later weeks first."""
    found = [split_numbered(name) for name in periods if not pattern_of(name)]
    numbers = [each[1] for each in found if each]
    if len({each and each[0] for each in found}) != 1 or len(numbers) < max(3, len(periods)):
        return
    falls = [place for place, (a, b) in enumerate(pairwise(numbers)) if b < a]
    if len(falls) == 1 and numbers[-1] < numbers[0]:
        before, after = periods[falls[0] : falls[0] + 2]
        message = (
            f"The periods start again: {show(after)} follows {show(before)}. "
            "Add the year to their names, as in 2024-W52, or number them through."
        )
        raise InputError(message, "invalid_header")
