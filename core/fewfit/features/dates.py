"""One cell as a moment, in microseconds since 1970 by the clock on the wall.

A column's `format` settles what a cell cannot: the order of a date's three numbers (`dmy`, `mdy`,
`ymd`, or a `strptime` pattern), or what a single number counts (`NUMBER_FORMATS`).
"""

import datetime as dt
import re
import unicodedata
from contextlib import suppress
from functools import lru_cache

import numpy as np

from fewfit.features.feature import Dates
from fewfit.features.spelling import plain_number, tidy

SECOND = 10**6
DAY = 86_400 * SECOND
ORDERS = ("dmy", "mdy", "ymd")
# Days as a spreadsheet counts them; 20240131 or 202401; seconds or milliseconds since 1970.
NUMBER_FORMATS = ("serial", "compact", "unix", "unix_ms")

# Microseconds, and the minutes by which that clock is ahead of UTC, if the cell says.
Moment = tuple[int, int | None]

_EPOCH = dt.date(1970, 1, 1).toordinal()
_FIRST, _END = (1 - _EPOCH) * DAY, (dt.date.max.toordinal() + 1 - _EPOCH) * DAY
_SERIAL_OF_EPOCH = 25_569
# As in POSIX, the years 69 to 99 are in the 1900s.
_CENTURY_PIVOT = 69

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
    r"(?: ?[\[(][^\])]*[\])]| [A-Z]{3,4})?( [0-9]{4})?$"
)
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
    """A cell by the clock of the training rows, or None if it is no date.

    A time from another zone is converted. If training named no zone, a cell's own clock counts.
    """
    moment = to_moment(cell, dates.format)
    if moment is None:
        return None
    clock, offset = moment
    if offset is None or not dates.utc_offsets or offset in dates.utc_offsets:
        return clock
    return clock + (dates.utc_offsets[0] - offset) * 60 * SECOND


def to_moment(cell: object, format: str) -> Moment | None:
    if isinstance(cell, str):
        return _from_text(cell, format) if len(cell) < 100 else None
    if isinstance(cell, np.datetime64):
        cell = cell.astype("datetime64[us]").item()
        if not isinstance(cell, dt.date):
            return None
    if isinstance(cell, dt.date | dt.time):
        return _from_object(cell) if cell == cell else None  # pandas' NaT is a datetime
    if isinstance(cell, int | float | np.integer | np.floating) and not isinstance(cell, bool):
        return _from_number(cell, format)
    return None


def order_of(format: str) -> str:
    """The order of day, month and year in a format such as `%d/%m/%Y` or `MM-DD-YY`."""
    if "%" in format:
        letters = "".join(re.findall(r"%-?([dembByY])", format))
        format = letters.translate(str.maketrans("ebB", "dmm"))
    return "".join(dict.fromkeys(re.findall("[dmy]", format.lower())))


def split_clock(text: str) -> tuple[str, int, int | None]:
    """The date's text, the microseconds since midnight, and the offset from UTC in minutes."""
    if text[8:9] == "T" and (basic := _BASIC_ISO.fullmatch(text)):
        text = "{}T{}:{}:{}{}".format(*basic.groups("00"))
    found = _CLOCK.search(text) if ":" in text else None
    if found is None:
        return text, 0, None
    hours, minutes, seconds, half, zone, sign, ahead, ahead_minutes, year = found.groups()
    hour = int(hours) % 12 + 12 * (half in "Pp") if half and int(hours) <= 12 else int(hours)
    clock = (hour * 60 + int(minutes)) * 60 * SECOND
    clock += round(float(seconds.replace(",", ".")) * SECOND) if seconds else 0
    if clock > DAY:
        return text, 0, None
    offset = 0 if zone in ("Z", "UTC", "GMT") else None
    if sign:
        offset = int(sign + "1") * (int(ahead) * 60 + int(ahead_minutes or 0))
    return text[: found.start()] + (year or ""), clock, offset


@lru_cache(maxsize=1 << 14)
def to_day(text: str, format: str) -> int | None:
    """The days since 1970 of a date without a time. A month or a quarter starts on its first."""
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
        year += 1900 if year >= _CENTURY_PIVOT else 2000
    with suppress(ValueError):
        return dt.date(year, month, day).toordinal() - _EPOCH
    return None


def _from_text(text: str, format: str) -> Moment | None:
    if "%" in format:
        with suppress(ValueError, re.error):
            return _from_object(dt.datetime.strptime(text.strip(), format))
    if text[4:5] == "-":
        with suppress(ValueError):
            return _from_object(dt.datetime.fromisoformat(text))
    text = tidy(text).replace("\u202f", " ").replace("\xa0", " ")
    if (number := plain_number(text)) is not None:
        # 20240131 is ISO 8601 too.
        return _from_number(number, format) or _from_number(number, "compact", shortest=8)
    date, clock, offset = split_clock(text)
    day = to_day(date, format) if date else 0  # a time alone is on the first day
    return None if day is None or not text else (day * DAY + clock, offset)


def _from_object(value: dt.date | dt.time) -> Moment:
    days = value.toordinal() - _EPOCH if isinstance(value, dt.date) else 0
    if not isinstance(value, dt.datetime | dt.time):
        return days * DAY, None
    seconds = (value.hour * 60 + value.minute) * 60 + value.second
    offset = value.utcoffset()
    minutes = None if offset is None else round(offset.total_seconds() / 60)
    return days * DAY + seconds * SECOND + value.microsecond, minutes


def _from_number(
    number: float | np.integer | np.floating, format: str, shortest: int = 6
) -> Moment | None:
    if not 0 <= number < 1e15:
        return None
    if format == "compact":
        digits = str(int(number))
        fits = number == int(number) and len(digits) in (shortest, 8)
        day = to_day(f"{digits}01"[:8], "iso") if fits else None
        return None if day is None else (day * DAY, None)
    if format == "serial":  # a file keeps too few decimals for less than a second
        clock = round((float(number) - _SERIAL_OF_EPOCH) * 86_400) * SECOND
    elif format in ("unix", "unix_ms"):
        clock = round(float(number) * (SECOND if format == "unix" else 1_000))
    else:
        return None
    return (clock, None if format == "serial" else 0) if _FIRST <= clock < _END else None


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
