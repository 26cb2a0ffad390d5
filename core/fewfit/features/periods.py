"""Labels of periods: weeks, quarters, fiscal years, pandas' periods, and numbered ones like `d_1`.

A label with a year is read as the first day of its period. Its pattern is written as for
`strptime`, with four more fields: %q is the quarter, %o the half-year, and %n and %N the second
year of `2023/24` and `2023/2024`. A fiscal year is laid on the calendar year of the same number,
which keeps the order, the step and the season of its periods.
"""

import datetime as dt
import json
import re
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np

from fewfit.features.cells import to_number
from fewfit.features.spelling import fold

_DIGITS = {
    **dict.fromkeys("YGN", "[0-9]{4}"),
    **dict.fromkeys("yn", "[0-9]{2}"),
    **dict.fromkeys("VUWm", "[0-9]{1,2}"),
    "q": "[1-4]",
    "o": "[12]",
    "j": "[0-9]{3}",
}
_FIELD = re.compile(r"%-?(.)")
_FIELD_OF_WORD = {
    **dict.fromkeys(["w", "ww", "wk", "week", "cw", "kw", "woche", "semana", "semaine"], "V"),
    **dict.fromkeys(["q", "qtr", "quarter"], "q"),
    **dict.fromkeys(["m", "month", "p", "period"], "m"),
    "h": "o",
}
_YEAR = r"(?:fy ?)?'?(?P<year>[12][0-9]{3}|[0-9]{2})(?:[-/](?P<next>[0-9]{4}|[0-9]{2}))?"
_PART = rf"(?P<word>{'|'.join(_FIELD_OF_WORD)})\.?[-_ ]?(?P<part>[0-9]{{1,2}})(?![0-9])"
_BETWEEN = r"(?: of |[-/_.,: ]*)"
_LABELS = [
    re.compile(form, re.IGNORECASE | re.ASCII)
    for form in (
        _YEAR + _BETWEEN + _PART,  # 2020 W53, FY24 Q3
        _PART + _BETWEEN + _YEAR,  # W53 2020, Q3 FY24
        r"(?P<part>[1-4])(?P<word>[qh])" + _BETWEEN + _YEAR,  # 3Q24
        _YEAR,  # FY24, 2023/24
    )
]
_FISCAL = re.compile(r"fy|%n|(?<![a-z%])p(?:eriod)?[-_. ]*%m", re.IGNORECASE)
# 2020-53 or 202053. Nothing in the label says whether its second number is a week or a month.
YEAR_AND_NUMBER = re.compile(r"((?:19|20)[0-9]{2})([-/_ ]?)([0-9]{2}|(?<=[-/_ ])[0-9])")


def fields_of(pattern: str) -> list[str]:
    """The letters of a pattern's fields: `Y` and `m` for `%Y-%m`."""
    return [letter for letter in _FIELD.findall(pattern) if letter != "%"]


def is_fiscal(pattern: str) -> bool:
    return bool(_FISCAL.search(pattern))


@lru_cache(maxsize=256)
def is_period_pattern(pattern: str) -> bool:
    """Whether a pattern names a week, a quarter, a half-year or a fiscal period, and no day."""
    fields = set(fields_of(pattern))
    return fields <= _DIGITS.keys() and bool(fields & set("VUWqo") or is_fiscal(pattern))


def pattern_of(label: str) -> str | None:
    """The pattern of a label that says what it is: `%G W%V` for `2020 W53`."""
    if re.fullmatch("[12][0-9]{3}-[0-3][0-9]{2}", label):
        return "%Y-%j"
    if not (found := next(filter(None, (form.fullmatch(label) for form in _LABELS)), None)):
        return None
    fields = {"year": "Y" if len(found["year"]) == 4 else "y"}
    if word := found.groupdict().get("word"):
        fields["part"] = _FIELD_OF_WORD[word.lower()]
    if found["next"]:
        if (int(found["next"]) - int(found["year"])) % 100 != 1:
            return None
        fields["next"] = "N" if len(found["next"]) == 4 else "n"
    for group in sorted(fields, key=found.start, reverse=True):
        label = f"{label[: found.start(group)]}%{fields[group]}{label[found.end(group) :]}"
    if not is_fiscal(label) and fields.get("part", "m") == "m" and (not word or "%y" in label):
        return None
    return label.replace("%Y", "%G") if "%V" in label else label


@lru_cache(maxsize=1 << 14)
def read_period(label: str, format: str) -> dt.date | None:
    """The first day of a label's period, in a column of this `format`.

    The label may be spelled otherwise than the format, which then says how weeks are numbered.
    Weeks are ISO's by default. Only a column of fiscal labels takes them.
    """
    if is_period_pattern(format) and (numbers := _match(format, label)):
        return _first_day(numbers)
    week = next((field for field in fields_of(format) if field in "VUW"), None)
    if week and (found := YEAR_AND_NUMBER.fullmatch(label)):
        return _first_day({"Y": int(found[1]), week: int(found[3])})
    pattern = pattern_of(label)
    if not pattern or (is_fiscal(pattern) and not is_fiscal(format)):
        return None
    if ("%n" in pattern.lower()) != ("%n" in format.lower()):  # FY24 may be 2023/24 or 2024/25
        return None
    return _first_day(_match(pattern.replace("%V", f"%{week or 'V'}"), label))


def write_period(day: dt.date, pattern: str) -> str:
    """The label of the period that holds a day."""
    year = day.isocalendar().year if "%V" in pattern else day.year
    years = {"Y": year, "G": year, "N": year + 1, "y": year % 100, "n": (year + 1) % 100}
    own = {letter: f"{number:02}" for letter, number in years.items()}
    own |= {"q": str((day.month + 2) // 3), "o": str((day.month + 5) // 6)}
    return _FIELD.sub(lambda field: own.get(field[1]) or day.strftime(f"%{field[1]}"), pattern)


def full_year(year: int) -> int:
    """As in POSIX, the years 69 to 99 are in the 1900s, and 00 to 68 in the 2000s."""
    return year + (1900 if year >= 69 else 2000)


def _match(pattern: str, label: str) -> dict[str, int]:
    """The number in each field of the pattern. It is empty if the label does not fit."""
    parts = _FIELD.split(pattern)  # text and fields, in turn
    form = "".join(
        f"({_DIGITS[part]})" if place % 2 and part != "%" else re.escape(part)
        for place, part in enumerate(parts)
    )
    found = re.fullmatch(form, label, re.IGNORECASE)
    return dict(zip(fields_of(pattern), map(int, found.groups()), strict=True)) if found else {}


def _first_day(numbers: Mapping[str, int]) -> dt.date | None:
    with suppress(KeyError, ValueError, OverflowError):
        year = numbers.get("Y") or numbers.get("G") or full_year(numbers["y"])
        if (numbers.get("n", numbers.get("N", year + 1)) - year) % 100 != 1:
            return None
        if "V" in numbers:
            return dt.date.fromisocalendar(year, numbers["V"], 1)
        new_year = dt.date(year, 1, 1)
        if "j" in numbers:
            day = new_year + dt.timedelta(numbers["j"] - 1)
            return day if day.year == year else None
        for field, weekday in ("W", 0), ("U", 6):
            if field in numbers:
                # Week 1 starts on the year's first Monday or Sunday, and week 0 is the one before.
                days = (weekday - new_year.weekday()) % 7 + 7 * (numbers[field] - 1)
                return new_year + dt.timedelta(days) if numbers[field] <= 53 else None
        months = 3 * (numbers.get("q", 1) - 1) + 6 * (numbers.get("o", 1) - 1)
        return dt.date(year, numbers.get("m", 1 + months), 1)
    return None


# Numbered periods have no calendar. A column of them is numeric, and is described by one label.

_NUMBER = re.compile(r"(?:(?<= )-)?[0-9]+")


@lru_cache(maxsize=1 << 14)
def split_numbered(label: str) -> tuple[str, int] | None:
    """The wording of a label, for comparing, and its number: `week#` and 3 for `Week 3`."""
    numbers = set(map(int, _NUMBER.findall(label))) if len(label) < 100 else set()
    wording = re.sub(r"[ _.]", "", _NUMBER.sub("#", fold(label)))
    if len(numbers) != 1 or not any(map(str.isalpha, wording)):
        return None
    return wording, numbers.pop()


def read_numbered(cell: object, example: str) -> float | None:
    """The number of a period that is labelled like the example, or is given as a plain number."""
    found, own = isinstance(cell, str) and split_numbered(cell), split_numbered(example)
    return float(found[1]) if found and own and found[0] == own[0] else to_number(cell)


def write_numbered(number: int, example: str) -> str:
    """A label like the example, with as many leading zeros."""
    return _NUMBER.sub(lambda old: str(number).zfill(len(old[0]) * (old[0][0] == "0")), example)


# pandas stores a period as its ordinal: the count of such periods since 1970.

_MONTH_CODES = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_WEEKDAY_CODES = ("SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT")
# NumPy's units, by pandas' names for them where those differ.
_UNITS = {"H": "h", "T": "m", "min": "m", "S": "s", "L": "ms", "U": "us", "N": "ns"}


def period_text(ordinal: int, frequency: str) -> str:
    """A pandas period as ISO 8601: its start, or for a week its first and last days."""
    unit, _, end = frequency.lstrip("0123456789").partition("-")
    if unit == "W":
        first = np.datetime64(7 * ordinal - 10 + _WEEKDAY_CODES.index(end or "SUN"), "D")
        return f"{first}/{first + np.timedelta64(6, 'D')}"
    if unit == "B":
        return str(np.busday_offset(dt.date(1970, 1, 1), ordinal))
    if months := {"M": 1, "Q": 3, "Y": 12, "A": 12}.get(unit):
        return f"{np.datetime64(months * ordinal + _MONTH_CODES.index(end or 'DEC') - 11, 'M')}-01"
    start = np.datetime64(ordinal, _UNITS.get(unit, unit))  # type: ignore[call-overload]
    return str(start if unit == "D" else start.astype("datetime64[us]"))


def without_period(cell: Any) -> Any:
    """A pandas `Period` as text. Any other cell stays as it is."""
    return period_text(cell.ordinal, cell.freqstr) if type(cell).__name__ == "Period" else cell


def without_periods(column: Any) -> Any:
    """A Polars column of pandas periods, as read from Parquet, as text. Any other stays."""
    if not hasattr(column.dtype, "ext_name") or column.dtype.ext_name() != "pandas.period":
        return column
    frequency, ordinals = json.loads(column.dtype.ext_metadata())["freq"], column.ext.storage()
    texts = {ordinal: period_text(ordinal, frequency) for ordinal in ordinals.drop_nulls().unique()}
    return ordinals.replace_strict(texts, return_dtype=str) if texts else ordinals.cast(str)
