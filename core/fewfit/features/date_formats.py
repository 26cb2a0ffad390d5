"""Whether a column holds dates or numbered periods, and how they are written."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from fewfit.errors import InputError
from fewfit.features.cells import to_number
from fewfit.features.feature import Dates
from fewfit.features.moments import (
    INTERVAL,
    NUMBER_FORMATS,
    ORDERS,
    by_pattern,
    order_of,
    read_moment,
    split_clock,
    to_day,
)
from fewfit.features.periods import (
    YEAR_AND_NUMBER,
    fields_of,
    is_period_pattern,
    pattern_of,
    split_numbered,
    without_period,
)
from fewfit.features.spelling import CellError, RowError, show, spell, tidy
from fewfit.features.zones import Moment, as_datetime, find_zone, is_local, meanings, offsets_of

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
# Timestamps can differ in every row, so a merged survey stops at about _ENOUGH_NUMBERS.
_ENOUGH_NUMBERS = 1_000_000
_ALIASES = {"dayfirst": "dmy", "monthfirst": "mdy", "yearfirst": "ymd", "excel": "serial"}
# The wordings of numbered periods that can be told from other numbered columns, such as x1 and x2.
_PERIOD_WORDING = re.compile(
    r"(?:[dwmpqty]|day|wk|week|kw|month|period|qtr|quarter|yr|year|hour|time|step)-?#|#\[yr#\]"
)
# Fields that `strptime` ignores, or misreads, without one of some others.
_NEEDS = {
    **dict.fromkeys("de", "mbBh"),
    **dict.fromkeys("aAuw", "dejVUW"),
    "G": "V",
    "M": "HIkl",
    "S": "M",
    "p": "Il",
    "I": "p",
}


def check_format(given: str | None) -> str | None:
    """The option `date_format` as a column's `format`."""
    if not given:
        return None
    word = re.sub(r"[- ]", "", given.lower())
    word = _ALIASES.get(word.replace("_", ""), word)
    if word in ("iso", *NUMBER_FORMATS):
        return word
    if given == "%s":
        return "unix"
    if re.search("%[YyG]", given):
        _check_pattern(given)
        return given
    if re.fullmatch(r"[dmy/.]+(?:t?h.*)?", word) and order_of(word) in ORDERS:
        return order_of(word)
    message = (
        f"`date_format` is dmy, mdy, ymd, serial or a pattern such as %d/%m/%Y; not {show(given)}."
    )
    raise InputError(message, "invalid_option")


def _check_pattern(pattern: str) -> None:
    """Refuse a pattern of which some field would not count."""
    fields = fields_of(pattern)
    faults = [f"has %{field} twice" for field in fields if fields.count(field) > 1]
    faults += [
        f"has %{field} without %{_NEEDS[field][0]}"
        for field in fields
        if field in _NEEDS and not set(_NEEDS[field]) & set(fields)
    ]
    for rivals in "YyG", "mbBhVUWjqo":  # each gives the year, or the place in the year
        both = [field for field in fields if field in rivals]
        faults += [f"has both %{both[0]} and %{other}" for other in both[1:]]
    if set(fields) & set("qonN") and not is_period_pattern(pattern):
        faults.append("has a day or a time beside its period")
    if faults:
        message = f"The `date_format` {show(pattern)} cannot be used whole: it {faults[0]}."
        raise InputError(message, "invalid_option")


def is_date_name(name: str) -> bool:
    """Whether a column's name speaks of dates: `OrderDate` and `paid_at`, not `per_day`."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", name).strip().lower()
    return bool(_DATE_NAME.search(words))


def period_columns(
    names: Sequence[str], date_format: str | None = None, *, fewest: int = 2
) -> list[str]:
    """The names in a header that are dates or numbered periods, as in a sheet with a column each.

    They are the largest set of one kind, in their order, and can be read as one time column.
    There are `fewest` or more, or none. A list is all periods if it comes back whole.
    """
    kinds: dict[str, list[str]] = {}
    for name in names:
        if kind := kind_of_period(name, date_format):
            kinds.setdefault(kind, []).append(name)
    most = max(kinds.values(), key=len, default=[])
    return most if len(most) >= fewest else []


def kind_of_period(name: str, date_format: str | None = None) -> str | None:
    """`date`, `number`, the wording of a numbered period, or None if the name is no period."""
    name, given = tidy(name), check_format(date_format)
    if (number := to_number(name)) is not None:
        return "number" if number.is_integer() else None
    is_date = any(read_moment(name, format) for format in (given or "iso", *ORDERS))
    if is_date or pattern_of(name) or YEAR_AND_NUMBER.fullmatch(name):
        return "date"
    if not (numbered := split_numbered(name)):
        return None
    wording, number = numbered
    is_year = wording == "x#" and 1800 <= number <= 2200  # R reads the name 1960 as X1960
    return wording if is_year or _PERIOD_WORDING.fullmatch(wording) else None


@dataclass
class DateSurvey:
    """Looks at a column's cells, without its gaps. A repeated cell need be shown only once.

    `given` is the checked `date_format`. `known` says how training wrote this column, if it did.
    Numbers count as dates if the column's name says so. In a column that is `expected` to hold
    times, so do numbers such as 20240131 under any name, and labels such as `2020 W53`.
    `zone` is the time zone that the file declares for the column.
    """

    name: str
    given: str | None = None
    known: Dates | None = None
    expected: bool = False
    zone: str | None = None

    _texts: set[str] = field(default_factory=set, init=False)  # without the time of day
    _numbers: set[float] = field(default_factory=set, init=False)
    _n_read: int = field(default=0, init=False)  # date objects, and texts that fit the pattern
    _n_patterned: int = field(default=0, init=False)  # numbers that only the pattern reads
    _offsets: Counter[int] = field(default_factory=Counter, init=False)
    _zones: Counter[str] = field(default_factory=Counter, init=False)

    def add(self, cells: Iterable[object]) -> None:
        pattern = self._pattern
        for cell in map(without_period, cells):
            if (number := to_number(cell)) is not None:
                self._numbers.add(number)
                text = cell if isinstance(cell, str) else spell(number)
                if pattern and (moment := by_pattern(text, pattern)):
                    self._n_patterned += moment != read_moment(text, "iso")
            elif not isinstance(cell, str):
                self._count(read_moment(cell, "iso"))
            elif pattern and (moment := by_pattern(cell[:100], pattern)):
                self._count(moment)
            else:
                date, moment = split_clock(tidy(cell[:100]).replace("\u202f", " "))
                self._texts.add(date)
                self._count_zone(moment)

    def merge(self, other: "DateSurvey") -> None:
        """Take in the survey of other cells of the same column."""
        if len(self._numbers) < _ENOUGH_NUMBERS:
            self._numbers |= other._numbers
            self._n_patterned += other._n_patterned
        self._texts |= other._texts
        self._n_read += other._n_read
        self._offsets.update(other._offsets)
        self._zones.update(other._zones)
        self.zone = self.zone or other.zone

    def dates(self) -> Dates | None:
        """How the column is written, or None if most of it is not dates.

        Raises:
            RowError: If its dates read two ways, and nothing settles which.
        """
        if len(self._numbers) > len(self._texts) + self._n_read:
            format = self._number_format()
        else:
            format = self._label_format() or self._text_format()
        if format is None:
            return None
        if known := self.known:
            is_elsewhere = self.zone is not None and not is_local(self.zone, known)
            fixed = known.fixed_offsets or is_elsewhere
            return known.model_copy(update={"format": format, "fixed_offsets": fixed})
        if "unix" in format:
            return Dates(format=format, utc_offsets=[0])
        zones = [self.zone] if self.zone else [zone for zone, _ in self._zones.most_common()]
        zone = next((zone for zone in zones if find_zone(zone) and offsets_of(zone) != {0}), None)
        return Dates(format=format, utc_offsets=self._clocks(format), zone=zone)

    def numbered_like(self) -> str | None:
        """The first label, such as `d_1`, if most of the column is numbered periods."""
        labels = {text: found for text in self._texts if (found := split_numbered(text))}
        for wording, n in Counter(wording for wording, _ in labels.values()).most_common(1):
            if 2 * n > len(self._texts) + len(self._numbers) + self._n_read:
                own = [text for text, found in labels.items() if found[0] == wording]
                return min(own, key=lambda text: (abs(labels[text][1]), text))
        return None

    @property
    def _pattern(self) -> str | None:
        """The pattern that was given, or else training's if it is one of periods."""
        if self.given:
            return self.given if "%" in self.given else None
        return self.known.format if self.known and is_period_pattern(self.known.format) else None

    def _count(self, moment: Moment | None) -> None:
        if moment:
            self._n_read += 1
            self._count_zone(moment)

    def _count_zone(self, moment: Moment) -> None:
        _, offset, zone = moment
        if zone and offset is None:
            # A named zone, or an abbreviation. One with several meanings says nothing.
            offsets = {zone: min(offsets_of(zone))} if "/" in zone else meanings(zone)
            zone, offset = next(iter(offsets.items())) if len(offsets) == 1 else (None, None)
        if offset is not None:
            self._offsets[offset] += 1
        if zone:
            self._zones[zone] += 1

    def _clocks(self, format: str) -> list[int]:
        """The commonest offset from UTC, and that of the other season if there is just one more."""
        offsets = [offset for offset, _ in self._offsets.most_common()]
        if offsets == [0] and not (self.zone or self._zones) and self._is_all_winter(format):
            return [0, 60]  # a bare +00:00 may be London's, until its clocks go forward
        return offsets if len(offsets) == 2 and abs(offsets[0] - offsets[1]) == 60 else offsets[:1]

    def _is_all_winter(self, format: str) -> bool:
        """Whether the dates are all from 25 October to 31 March."""
        moments = filter(None, (read_moment(text, format) for text in self._texts))
        days = [as_datetime(moment.clock) for moment in moments]
        return bool(days) and not any((4, 1) <= (day.month, day.day) < (10, 25) for day in days)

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
        if 2 * self._n_patterned > len(self._numbers):
            return self._pattern
        if self._finds_labels and (weeks := self._week_format(map(spell, self._numbers))):
            return weeks
        for format, ranges in _RANGES.items():
            for low, high in ranges:
                # Under any other name, only eight digits are unlikely to be a plain count of days.
                believable = is_named or (format == "compact" and low > 1e7)
                inside = [number for number in self._numbers if low <= number <= high]
                if believable and len(inside) > 0.9 * len(self._numbers):
                    valid = sum(read_moment(n, format) is not None for n in inside[:1_000])
                    if valid > 0.9 * len(inside[:1_000]):
                        return format
        return fallback

    @property
    def _finds_labels(self) -> bool:
        """Whether this is a training table's time, whose spelling no pattern gives."""
        return self.expected and not (
            self.known or self._n_read or self._pattern or self.given == "iso"
        )

    def _label_format(self) -> str | None:
        """The pattern of a column of weeks or fiscal periods, if that is what most of it holds."""
        texts = sorted(self._texts)
        if not self._finds_labels or not texts:
            return None
        patterns = Counter(map(pattern_of, texts))
        # 2010-11 is a month, unless every label spans two years as it would.
        if len(texts) > 1 and len(patterns) == 1 and "%n" in (pattern_of(texts[0]) or ""):
            return pattern_of(texts[0])
        if weeks := self._week_format(texts):
            return weeks
        unread = Counter(pattern_of(text) for text in texts if to_day(text, "iso") is None)
        del unread[None]
        return unread.most_common(1)[0][0] if 2 * unread.total() > len(texts) else None

    def _week_format(self, labels: Iterable[str]) -> str | None:
        """The pattern of labels such as 202213 or 2020-53, if they are weeks rather than months."""
        matches = list(map(YEAR_AND_NUMBER.fullmatch, labels))
        found = sorted((m for m in matches if m and int(m[3]) <= 53), key=lambda m: m[0])
        if len(found) <= 0.9 * len(matches):
            return None
        numbers, separator = [int(label[3]) for label in found], found[0][2]
        is_one_year = found[0][1] == found[-1][1]
        n_later = sum(number > 12 for number in numbers)
        # A few numbers past 12 are mistyped months, and a 13 in every year is a 13th period.
        if (max(numbers) > 13 and n_later > max(1, len(found) / 10)) or (
            is_one_year and n_later and max(numbers) - min(numbers) < len(set(numbers))
        ):
            return f"%G{separator}%V"
        name = self.name.lower()
        says_weeks = re.search("week|wk|kw|woche|yw|ww", name)
        says_months = re.search(r"mon|mm|ym|\bmes\b|mois", name)
        may_be_either = not (n_later or says_months or 0 in numbers)
        if may_be_either and (says_weeks or (is_one_year and not separator)):
            choices = {f"%Y{separator}%m": "these are months", f"%G{separator}%V": "they are weeks"}
            raise self._ambiguous(found[0][0], choices)
        return None

    def _text_format(self) -> str | None:
        texts = sorted(self._texts - {""})
        formats = ("iso", *ORDERS)
        days = {format: [to_day(text, format) for text in texts] for format in formats}
        n_read = {format: len(texts) - read.count(None) for format, read in days.items()}
        most = max(n_read.values())
        if 2 * (most + self._n_read + ("" in self._texts)) <= len(texts) + self._n_read:
            return None
        if self.given and self.given not in ("iso", *NUMBER_FORMATS):
            return self.given
        if self._pattern and self._n_read:
            return self._pattern
        known = order_of(self.known.format) if self.known else None
        if n_read["iso"] == most:
            return "intervals" if texts and all(map(INTERVAL.fullmatch, texts)) else "iso"
        best = [order for order in ORDERS if n_read[order] == most]
        if known in best:
            return known
        # 25/03/24 could be in 2025, but years come last unless that scatters the dates.
        if len(best) > 1 and "ymd" in best and 2 * _span(days["ymd"]) >= _span(days[best[0]]):
            best.remove("ymd")
        for text, first, last in zip(texts, days[best[0]], days[best[-1]], strict=True):
            if first != last:
                parts = {"dmy": "day", "mdy": "month", "ymd": "year"}
                raise self._ambiguous(text, {o: f"the {parts[o]} is first" for o in best})
        return best[0]

    def _ambiguous(self, example: str, formats: dict[str, str]) -> RowError:
        choices = ", or ".join(
            f"`date_format={format}` if {why}" for format, why in formats.items()
        )
        reason = f"{show(example)} can be read two ways"
        message = f"In the column {show(self.name)}, the date {reason}. Set {choices}."
        remedies = [f"date_format={format}" for format in formats]
        return RowError(message, "ambiguous_date", [CellError(None, self.name, reason)], remedies)


def _span(days: list[int | None]) -> float:
    read = [day for day in days if day is not None]
    return max(read) - min(read) if read else math.inf
