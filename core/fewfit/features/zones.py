"""Time zones. A model reads every time on the local clock of its training rows."""

import datetime as dt
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo

from fewfit.features.feature import Dates

MINUTE = 60 * 10**6
EPOCH = dt.datetime(1970, 1, 1)

# A zone for each set of abbreviations, with their hours ahead of UTC. CST, IST and a few others
# are in several sets.
_ABBREVIATIONS: dict[str, dict[str, float]] = {
    "Pacific/Honolulu": {"HST": -10},
    "America/Anchorage": {"AKST": -9, "AKDT": -8},
    "America/Los_Angeles": {"PST": -8, "PDT": -7},
    "America/Denver": {"MST": -7, "MDT": -6},
    "America/Chicago": {"CST": -6, "CDT": -5},
    "America/New_York": {"EST": -5, "EDT": -4},
    "America/Halifax": {"AST": -4, "ADT": -3},
    "America/St_Johns": {"NST": -3.5, "NDT": -2.5},
    "America/Sao_Paulo": {"BRT": -3},
    "Europe/London": {"BST": 1},
    "Europe/Dublin": {"IST": 1},
    "Europe/Lisbon": {"WET": 0, "WEST": 1},
    "Africa/Lagos": {"WAT": 1},
    "Europe/Berlin": {"CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2},
    "Europe/Athens": {"EET": 2, "EEST": 3},
    "Africa/Johannesburg": {"SAST": 2},
    "Asia/Jerusalem": {"IST": 2, "IDT": 3},
    "Africa/Nairobi": {"EAT": 3},
    "Asia/Riyadh": {"AST": 3},
    "Europe/Moscow": {"MSK": 3},
    "Asia/Karachi": {"PKT": 5},
    "Asia/Kolkata": {"IST": 5.5},
    "Asia/Jakarta": {"WIB": 7},
    "Asia/Shanghai": {"CST": 8, "HKT": 8, "SGT": 8},
    "Australia/Perth": {"AWST": 8},
    "Asia/Tokyo": {"JST": 9, "KST": 9},
    "Australia/Adelaide": {"ACST": 9.5, "ACDT": 10.5},
    "Australia/Sydney": {"AEST": 10, "AEDT": 11},
    "Pacific/Auckland": {"NZST": 12, "NZDT": 13},
}


class Moment(NamedTuple):
    """A time as one cell gives it."""

    clock: int  # microseconds since 1970, on the cell's own clock
    offset: int | None = None  # the minutes by which that clock is ahead of UTC
    zone: str | None = None  # a name such as Europe/Berlin or UTC; with no offset, an abbreviation


def local_clock(moment: Moment, dates: Dates) -> int | None:
    """A moment on the clock of the training rows, or None if its abbreviation is unclear.

    If the cell or the training rows have no zone, the cell's own clock counts.
    """
    clock, offset, zone = moment
    if not dates.utc_offsets or (offset is None and (zone is None or dates.fixed_offsets)):
        return clock
    if offset is None:
        offsets = meanings(zone or "")
        if any(is_local(name, dates) for name in offsets):
            return clock
        if len(offsets) != 1:
            return None
        (offset,) = offsets.values()
    elif not dates.zone and (offset in dates.utc_offsets or _is_other_season(offset, zone, dates)):
        return clock
    utc = clock - offset * MINUTE
    if dates.zone and (info := find_zone(dates.zone)):
        with suppress(OverflowError):
            there = info.fromutc(as_datetime(utc).replace(tzinfo=info))
            return utc + minutes_ahead(there) * MINUTE
    return utc + dates.utc_offsets[0] * MINUTE


def _is_other_season(offset: int, zone: str | None, dates: Dates) -> bool:
    """Whether an offset that training lacked is training's own place, after the clocks changed."""
    if dates.fixed_offsets:
        return False
    if zone:
        return is_local(zone, dates)
    first, *others = dates.utc_offsets
    return not others and first != 0 and abs(offset - first) == 60  # UTC has no summer time


def is_local(zone: str, dates: Dates) -> bool:
    """Whether a named zone keeps the same clock as the training rows."""
    if dates.zone:
        return offsets_of(zone) == offsets_of(dates.zone)
    if dates.utc_offsets == [0]:
        return offsets_of(zone) == {0}
    return offsets_of(zone).issuperset(dates.utc_offsets)


@lru_cache(maxsize=256)
def meanings(abbreviation: str) -> dict[str, int]:
    """The zones that use an abbreviation, each with the minutes ahead of UTC that it means."""
    using = {zone: own for zone, own in _ABBREVIATIONS.items() if abbreviation in own}
    return {zone: round(60 * own[abbreviation]) for zone, own in using.items()}


@lru_cache(maxsize=256)
def find_zone(name: str) -> ZoneInfo | None:
    with suppress(KeyError, ValueError, OSError):
        return ZoneInfo(name)
    return None


@lru_cache(maxsize=256)
def offsets_of(zone: str) -> frozenset[int]:
    """A zone's offsets in January and July of a fixed year, so that models do not change."""
    info = find_zone(zone)
    return frozenset(minutes_ahead(dt.datetime(2025, month, 1, tzinfo=info)) for month in (1, 7))


def is_skipped(clock: int, zone: str) -> bool:
    """Whether a zone's clocks jump over this time when they go forward."""
    time = as_datetime(clock).replace(tzinfo=find_zone(zone))
    return minutes_ahead(time) < minutes_ahead(time.replace(fold=1))


def minutes_ahead(time: dt.datetime | dt.time) -> int:
    return round((time.utcoffset() or dt.timedelta()).total_seconds() / 60)


def as_datetime(clock: int) -> dt.datetime:
    return EPOCH + dt.timedelta(microseconds=clock)
