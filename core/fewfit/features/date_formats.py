"""Whether a column holds dates, and how they are written."""

import math
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

from fewfit.errors import InputError
from fewfit.features.cells import to_number
from fewfit.features.dates import NUMBER_FORMATS, ORDERS, order_of, split_clock, to_day, to_moment
from fewfit.features.feature import Dates
from fewfit.features.spelling import CellError, RowError, show, tidy

# A number is taken for a date only between about 1955 and 2065, or 1800 and 2200 as digits.
_RANGES: dict[str, list[tuple[float, float]]] = {
    "serial": [(20_000, 60_000)],
    "compact": [(1800_01_01, 2200_12_31), (1900_01, 2100_12)],
    "unix": [(3e8, 3e9)],
    "unix_ms": [(3e11, 3e12)],
}
_DATE_NAME = re.compile(
    r"\b(?:date|datum|fecha|datetime|timestamp|yyyymm(?:dd)?)\b|(?<!up)(?<!candi)(?:date|datum)$"
    r"|^(?:time|when|ts|data)$|(?<!per )(?<!by )\b(?:day|dt|week|month|period|at)$"
    r"|\b(?:week|month|period) (?:start|end)"
)
# Timestamps can differ in every row, and this many show what they are.
_ENOUGH_NUMBERS = 1_000_000
_ALIASES = {"dayfirst": "dmy", "monthfirst": "mdy", "yearfirst": "ymd", "excel": "serial"}


def check_format(given: str | None) -> str | None:
    """The option `date_format` as a column's `format`."""
    if not given:
        return None
    word = re.sub(r"[- ]", "", given.lower())
    word = _ALIASES.get(word.replace("_", ""), word)
    if word in ("iso", *NUMBER_FORMATS):
        return word
    if re.search("%[Yys]", given):
        return given
    if re.fullmatch(r"[dmy/.]+(?:t?h.*)?", word) and order_of(word) in ORDERS:
        return order_of(word)
    message = (
        f"`date_format` is dmy, mdy, ymd, serial or a pattern such as %d/%m/%Y; not {show(given)}."
    )
    raise InputError(message, "invalid_option")


def is_date_name(name: str) -> bool:
    """Whether a column's name speaks of dates: `OrderDate` and `paid_at`, not `per_day`."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", name).strip().lower()
    return bool(_DATE_NAME.search(words))


@dataclass
class DateSurvey:
    """Looks at a column's cells, without its gaps. A repeated cell need be shown only once.

    `given` is the checked `date_format`. `known` says how training wrote this column, if it did.
    Numbers count as dates if the column's name says so, or if they are `expected` to be.
    """

    name: str
    given: str | None = None
    known: Dates | None = None
    expected: bool = False

    _texts: set[str] = field(default_factory=set, init=False)  # without the time of day
    _numbers: set[float] = field(default_factory=set, init=False)
    _n_objects: int = field(default=0, init=False)
    _offsets: Counter[int] = field(default_factory=Counter, init=False)
    _n_patterned: int = field(default=0, init=False)

    def add(self, cells: Iterable[object]) -> None:
        pattern = self.given if self.given and "%" in self.given else None
        for cell in cells:
            if (number := to_number(cell)) is not None:
                self._numbers.add(number)
                self._n_patterned += bool(pattern and _needs(pattern, str(cell)))
                continue
            if isinstance(cell, str) and not (pattern and _needs(pattern, cell)):
                date, _, offset = split_clock(tidy(cell[:100]).replace("\u202f", " "))
                self._texts.add(date)
            elif moment := to_moment(cell, pattern or "iso"):
                self._n_objects += 1
                offset = moment[1]
            else:
                continue
            if offset is not None:
                self._offsets[offset] += 1

    def merge(self, other: "DateSurvey") -> None:
        """Take in the survey of other cells of the same column."""
        if len(self._numbers) < _ENOUGH_NUMBERS:
            self._numbers |= other._numbers
            self._n_patterned += other._n_patterned
        self._texts |= other._texts
        self._n_objects += other._n_objects
        self._offsets.update(other._offsets)

    def dates(self) -> Dates | None:
        """How the column is written, or None if most of it is not dates.

        Raises:
            RowError: If its dates read two ways, and nothing settles which.
        """
        if len(self._numbers) > len(self._texts) + self._n_objects:
            format = self._number_format()
        else:
            format = self._text_format()
        if format is None:
            return None
        if self.known:
            return self.known.model_copy(update={"format": format})
        return Dates(format=format, utc_offsets=[0] if "unix" in format else self._clocks())

    def _clocks(self) -> list[int]:
        """The commonest offset from UTC, with its daylight-saving time if that is the other."""
        offsets = [offset for offset, _ in self._offsets.most_common()]
        return offsets if len(offsets) == 2 and abs(offsets[0] - offsets[1]) == 60 else offsets[:1]

    def _number_format(self) -> str | None:
        if self.known and self.known.format in NUMBER_FORMATS and not self.given:
            fallback = self.known.format
        else:
            fallback = None
        is_named = self.known is not None or is_date_name(self.name)
        if not (is_named or self.expected):
            return None
        if self.given in NUMBER_FORMATS and self.expected:
            return self.given
        if self._n_patterned >= len(self._numbers):
            return self.given
        for format, ranges in _RANGES.items():
            for low, high in ranges:
                # Of the unnamed, only eight digits are unlikely to be a plain count of days.
                believable = is_named or (format == "compact" and low > 1e7)
                inside = [number for number in self._numbers if low <= number <= high]
                if believable and len(inside) > 0.9 * len(self._numbers):
                    valid = sum(to_moment(n, format) is not None for n in inside[:1_000])
                    if valid > 0.9 * len(inside[:1_000]):
                        return format
        return fallback

    def _text_format(self) -> str | None:
        texts = sorted(self._texts - {""})
        formats = ("iso", *ORDERS)
        days = {format: [to_day(text, format) for text in texts] for format in formats}
        n_read = {format: len(texts) - read.count(None) for format, read in days.items()}
        most = max(n_read.values())
        if 2 * (most + self._n_objects + ("" in self._texts)) <= len(texts) + self._n_objects:
            return None
        if self.given and self.given not in ("iso", *NUMBER_FORMATS):
            return self.given
        known = order_of(self.known.format) if self.known else None
        if n_read["iso"] == most:
            return "iso"
        best = [order for order in ORDERS if n_read[order] == most]
        if known in best:
            return known
        # 25/03/24 could be in 2025, but years come last unless that scatters the dates.
        if len(best) > 1 and "ymd" in best and 2 * _span(days["ymd"]) >= _span(days[best[0]]):
            best.remove("ymd")
        for text, first, last in zip(texts, days[best[0]], days[best[-1]], strict=True):
            if first != last:
                raise self._ambiguous(text, best)
        return best[0]

    def _ambiguous(self, example: str, orders: list[str]) -> RowError:
        meanings = {"dmy": "day", "mdy": "month", "ymd": "year"}
        choices = ", or ".join(f"`date_format={o}` if the {meanings[o]} is first" for o in orders)
        reason = f"{show(example)} can be read two ways"
        message = f"In the column {show(self.name)}, the date {reason}. Set {choices}."
        return RowError(message, "ambiguous_date", [CellError(None, self.name, reason)])


def _needs(pattern: str, text: str) -> bool:
    """Whether the text is a date by that pattern alone."""
    return to_moment(text, order_of(pattern)) is None and to_moment(text, pattern) is not None


def _span(days: list[int | None]) -> float:
    read = [day for day in days if day is not None]
    return max(read) - min(read) if read else math.inf
