"""One cell as a moment, in microseconds since 1970 by the clock on the wall.

A column's `format` settles what a cell cannot: the order of a date's three numbers (`dmy`, `mdy`,
`ymd`), a pattern as for `strptime` or `periods`, or what a single number counts (`NUMBER_FORMATS`).
"""

import datetime as dt
import re
import unicodedata
from contextlib import suppress
from functools import lru_cache

import numpy as np

from fewfit.features.feature import Dates
from fewfit.features.periods import full_year, is_period_pattern, read_period, without_period
from fewfit.features.spelling import plain_number, spell, tidy
from fewfit.features.zones import Moment, as_datetime, find_zone, local_clock, minutes_ahead

SECOND = 10**6
DAY = 86_400 * SECOND
ORDERS = ("dmy", "mdy", "ymd")
# Days as a spreadsheet counts them; 20240131 or 202401; seconds or milliseconds since 1970.
NUMBER_FORMATS = ("serial", "compact", "unix", "unix_ms")

_EPOCH = dt.date(1970, 1, 1).toordinal()
_FIRST, _END = (1 - _EPOCH) * DAY, (dt.date.max.toordinal() + 1 - _EPOCH) * DAY
_SERIAL_OF_EPOCH = 25_569

# English, German, French, Spanish, Italian, Portuguese and Dutch, without their accents.
_MONTH_NAMES = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in (3, 4, len(name))
    if name[:length] != "jui"  # juin or juillet
}
_FILLER = re.compile(
    r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +|(?<=[0-9])(?:st|nd|rd|th|er)\b|\b(?:of|de) "
)
_CLOCK = re.compile(
    r"(?:^|[Tt_:]|,? +(?:at )?)([0-9]{1,2}):([0-5][0-9])(?::([0-5][0-9](?:[.,][0-9]+)?))?"
    r"(?: ?([AaPp])\.?[Mm]\.?)? ?(Z|[A-Z]{3,4})? ?(?:([+-])([01]?[0-9]):?([0-5][0-9])?)?"
    r"(?: ?[\[(]([^\])]*)[\])]| [A-Z]{3,4})?( [0-9]{4})?$"
)
_UTC_NAMES = ("Z", "UTC", "GMT")
_ISO_DAY = "([0-9]{4}-[0-9]{2}-[0-9]{2})"
# XML lets a day have an offset. It is that day wherever it is read.
_ZONED_DAY = re.compile(_ISO_DAY + "(?:Z|[+-][01][0-9](?::?[0-5][0-9])?)")
# From a first day to a last, as pandas writes a week.
INTERVAL = re.compile(f"{_ISO_DAY}/{_ISO_DAY}")
_BASIC_ISO = re.compile(r"([0-9]{8})T([0-9]{2})([0-9]{2})([0-9]{2})?(.*)")
_THREE_NUMBERS = re.compile(
    r"([0-9]{1,4}) ?[-/. 年년] ?([0-9]{1,2}) ?[-/. 月월] ?([0-9]{1,4})[日일.]?"
)
_NAMED_MONTH = re.compile(
    r"([0-9]{1,4})?[-/. ]*([a-z]{3,10})([-/.,' ]*)([0-9]{1,4})?(?:[-/, ]+([0-9]{2,4}))?"
)
_PERIOD = re.compile(
    r"(?P<year>[12][0-9]{3})(?:[-/m年](?P<month>[0-9]{1,2})月?|[- ]?q(?P<quarter>[1-4]))"
    r"|(?:(?P<month_first>[0-9]{1,2})[-/]|q(?P<quarter_first>[1-4])[-/ ]?)(?P<last>[12][0-9]{3})"
)


def to_microseconds(cell: object, dates: Dates) -> int | None:
    """A cell on the local clock of the training rows, or None if it is no date."""
    moment = read_moment(cell, dates.format)
    return None if moment is None else local_clock(moment, dates)


def why_not_a_date(cell: object, dates: Dates) -> str | None:
    """What is wrong with a cell that looks like a date, but that `to_microseconds` refuses."""
    if moment := read_moment(cell, dates.format):
        return f"{moment.zone} does not name one time zone; give an offset such as -06:00"
    if isinstance(cell, str) and read_period(tidy(cell[:100]), "%Y W%U"):
        return (
            "that year has no such ISO week; for weeks that are counted from the first Sunday or "
            "Monday, put %U or %W in `date_format`, as in `%Y W%U`"
        )
    return None


def to_moment(cell: object, format: str) -> tuple[int, int | None] | None:
    """The clock and the offset of `read_moment`."""
    moment = read_moment(cell, format)
    return moment and (moment.clock, moment.offset)


def read_moment(cell: object, format: str) -> Moment | None:
    """The time that a cell gives, in a column of this format, or None if it is no date."""
    cell = without_period(cell)
    if isinstance(cell, str):
        return _from_text(cell, format) if len(cell) < 100 else None
    if isinstance(cell, np.datetime64):
        cell = cell.astype("datetime64[us]").item()
        if not isinstance(cell, dt.date):
            return None
    if isinstance(cell, dt.date | dt.time):
        return _from_object(cell) if cell == cell else None  # pandas' NaT is a datetime
    if isinstance(cell, int | float | np.integer | np.floating) and not isinstance(cell, bool):
        if "%" in format and 0 <= cell < 1e15:
            return by_pattern(spell(float(cell)), format)
        return _from_number(cell, format)
    return None


def by_pattern(text: str, pattern: str) -> Moment | None:
    """The time that a text gives by a pattern, or None if it does not fit."""
    text, zone = tidy(text), None
    if is_period_pattern(pattern):
        day = read_period(text.removesuffix(".0"), pattern)
        return None if day is None else _from_object(day)
    if "%Z" in pattern and (names := re.findall(r"\b[A-Z]{3,4}\b", text)):
        zone = names[-1]  # `strptime` knows few of them, and ignores those
        pattern = pattern.replace("%Z", zone)
    if "%V" in pattern:
        pattern = pattern.replace("%Y", "%G")
    with suppress(ValueError, re.error):
        moment = _from_object(dt.datetime.strptime(text, pattern.replace("%-", "%")))
        if moment.offset is not None:
            return moment._replace(zone="UTC" if text.endswith("Z") else None)
        return Moment(moment.clock, *((0, "UTC") if zone in _UTC_NAMES else (None, zone)))
    return None


def order_of(format: str) -> str:
    """The order of day, month and year in a format such as `%d/%m/%Y` or `MM-DD-YY`."""
    if "%" in format:
        letters = "".join(re.findall(r"%-?([dembByY])", format))
        format = letters.translate(str.maketrans("ebB", "dmm"))
    return "".join(dict.fromkeys(re.findall("[dmy]", format.lower())))


def split_clock(text: str) -> tuple[str, Moment]:
    """The text of the date, and the time of day: microseconds since midnight, offset and zone."""
    if day := _ZONED_DAY.fullmatch(text):
        return day[1], Moment(0)
    if text[8:9] == "T" and (basic := _BASIC_ISO.fullmatch(text)):
        text = "{}T{}:{}:{}{}".format(*basic.groups("00"))
    found = _CLOCK.search(text) if ":" in text else None
    if found is None:
        return text, Moment(0)
    hours, minutes, seconds, half, zone, sign, ahead, ahead_minutes, name, year = found.groups()
    hour = int(hours) % 12 + 12 * (half in "Pp") if half and int(hours) <= 12 else int(hours)
    clock = (hour * 60 + int(minutes)) * 60 * SECOND
    clock += round(float(seconds.replace(",", ".")) * SECOND) if seconds else 0
    if clock > DAY:
        return text, Moment(0)
    date, offset = text[: found.start()] + (year or ""), None
    if sign:
        offset, zone = int(sign + "1") * (int(ahead) * 60 + int(ahead_minutes or 0)), None
    elif zone in _UTC_NAMES:
        offset, zone = 0, "UTC"
    if name and "/" in name and find_zone(name):  # as Java writes it: +01:00[Europe/Berlin]
        zone = name
    return date, Moment(clock, offset, zone)


@lru_cache(maxsize=1 << 14)
def to_day(text: str, format: str) -> int | None:
    """The days since 1970 of a date without a time. A month or a quarter starts on its first."""
    if interval := INTERVAL.fullmatch(text):
        text = interval[1]
    with suppress(ValueError):
        return dt.date.fromisoformat(text).toordinal() - _EPOCH
    letters = unicodedata.normalize("NFD", unicodedata.normalize("NFKC", text).casefold())
    text = unicodedata.normalize("NFC", "".join(c for c in letters if not unicodedata.combining(c)))
    text = _FILLER.sub("", " ".join(text.split()))
    fields = _numeric_fields(text, order_of(format)) or _named_fields(text) or _period_fields(text)
    if fields is None or len(fields[0]) not in (2, 4):
        return None
    year, month, day = map(int, fields)
    if len(fields[0]) == 2:
        year = full_year(year)
    with suppress(ValueError):
        return dt.date(year, month, day).toordinal() - _EPOCH
    return None


def _from_text(text: str, format: str) -> Moment | None:
    if "%" in format and (moment := by_pattern(text, format)):
        return moment
    # `fromisoformat` would take the offset in 2024-03-01+01:00 for the time of day.
    if text[4:5] == "-" and text[10:11] not in ("+", "-"):
        with suppress(ValueError):
            moment = _from_object(dt.datetime.fromisoformat(text))
            return moment._replace(zone=None) if moment.zone and text[-1] != "Z" else moment
    text = tidy(text).replace("\u202f", " ").replace("\xa0", " ")
    if (number := plain_number(text)) is not None:
        # 20240131 is ISO 8601 too.
        return _from_number(number, format) or _from_number(number, "compact", shortest=8)
    date, (clock, offset, zone) = split_clock(text)
    day = to_day(date, format) if date else 0  # a time alone is on the first day
    if day is None and (start := read_period(date, format)):
        day = start.toordinal() - _EPOCH
    if day is None or not text:
        return None
    clock += day * DAY
    if offset is None and zone and "/" in zone and clock < _END:
        offset = minutes_ahead(as_datetime(clock).replace(tzinfo=find_zone(zone)))
    return Moment(clock, offset, zone)


def _from_object(value: dt.date | dt.time) -> Moment:
    days = value.toordinal() - _EPOCH if isinstance(value, dt.date) else 0
    if not isinstance(value, dt.datetime | dt.time):
        return Moment(days * DAY)
    seconds = (value.hour * 60 + value.minute) * 60 + value.second
    clock = days * DAY + seconds * SECOND + value.microsecond
    if value.utcoffset() is None:
        return Moment(clock)
    name = str(value.tzinfo)  # `zoneinfo` and pytz both give the zone's name
    return Moment(clock, minutes_ahead(value), name if find_zone(name) else None)


def _from_number(
    number: float | np.integer | np.floating, format: str, shortest: int = 6
) -> Moment | None:
    if not 0 <= number < 1e15:
        return None
    if format == "compact":
        digits = str(int(number))
        fits = number == int(number) and len(digits) in (shortest, 8)
        day = to_day(f"{digits}01"[:8], "iso") if fits else None
        return None if day is None else Moment(day * DAY)
    if format == "serial":  # a file keeps too few decimals for less than a second
        clock = round((float(number) - _SERIAL_OF_EPOCH) * 86_400) * SECOND
    elif format in ("unix", "unix_ms"):
        clock = round(float(number) * (SECOND if format == "unix" else 1_000))
    else:
        return None
    if not _FIRST <= clock < _END:
        return None
    return Moment(clock) if format == "serial" else Moment(clock, 0, "UTC")


# The year, month and day, as digits.
_Fields = tuple[str, str, str] | None


def _numeric_fields(text: str, order: str) -> _Fields:
    """2024/3/1, or 01.03.2024 and 3/1/24 in the given order."""
    if not (found := _THREE_NUMBERS.fullmatch(text)):
        return None
    order = "ymd" if len(found[1]) == 4 else order
    if len(order) != 3:
        return None
    by_letter = dict(zip(order, found.groups(), strict=True))
    return by_letter["y"], by_letter["m"], by_letter["d"]


def _named_fields(text: str) -> _Fields:
    """1 March 2024, 01-Mar-24, March 1, 2024, 2024-Mar-01; March 2024, Mar-24, 2024 Mar."""
    found = _NAMED_MONTH.fullmatch(text)
    if not found or found[2] not in _MONTHS:
        return None
    before, name, separator, after, last = found.groups()
    month = str(_MONTHS[name])
    if before and len(before) == 4 and not last:
        return before, month, after or "1"
    if after and bool(before) != bool(last):
        return (after, month, before) if before else (last, month, after)
    is_year = after and not before and (len(after) == 4 or separator != " ")  # Mar 24 is a day
    return (after, month, "1") if is_year else None


def _period_fields(text: str) -> _Fields:
    """2024-03, 03/2024, 2024Q1, Q1 2024."""
    if not (found := _PERIOD.fullmatch(text)):
        return None
    quarter = found["quarter"] or found["quarter_first"]
    month = str(3 * int(quarter) - 2) if quarter else found["month"] or found["month_first"]
    return found["year"] or found["last"], month, "1"
