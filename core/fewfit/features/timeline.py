"""The description of a time column: its usual step, where in a period its dates lie, its zone."""

import datetime as dt
import math
from functools import cached_property, lru_cache
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import BaseModel

from fewfit.arrays import Floats, Ints
from fewfit.errors import InputError
from fewfit.features.feature import Feature
from fewfit.features.moments import DAY, SECOND
from fewfit.features.periods import is_fiscal, write_numbered, write_period
from fewfit.features.zones import as_datetime, find_zone, is_skipped

Step = Literal[
    "second", "minute", "hour", "day", "working_day", "week", "month", "quarter", "year",
    "number", "irregular",
]  # fmt: skip

_MONTHS: dict[Step, int] = {"year": 12, "quarter": 3, "month": 1}
_MICROSECONDS: dict[Step, int] = {
    "week": 7 * DAY,
    "day": DAY,
    "hour": 3_600 * SECOND,
    "minute": 60 * SECOND,
    "second": SECOND,
}
# A step fits a column if ON_GRID of its distinct times lie on that step's grid, and ADJACENT of
# the gaps between them are one step long.
ON_GRID, ADJACENT = 0.9, 0.25
# A time is on the grid if it is within _TOLERANCE steps of it, as 2020.0833 is for months.
_TOLERANCE = 0.01
# Only the dates from 1700 to 2300 are snapped. Others, such as 9999-12-31, are mostly codes.
_YEAR_1700, _YEAR_2300 = -98_615, 120_530


class Timeline(BaseModel, frozen=True):
    """The grid on which a column's times lie. `Encoder.timeline` is that of a model's `time`.

    Its methods take and give encoded times, which are the time's column of the matrix: days since
    1970 on training's local clock, or else the number itself, or its logarithm if that was taken.

    Attributes:
        step: The unit of the usual step.
        every: How many units a step has: 15 for a step of 15 minutes. For an irregular column it
            is the median gap, in days if the column holds dates.
        origin: The time whose `index` is 0, never logged. It sets the day and the hour of the grid.
        is_date: Whether the times are dates rather than numbers.
        month_end: Whether the dates are the last days of their months.
        lead: How far into its period a date lies, in days for a week, or else in months.
        weekmask: The working days, from Monday to Sunday, as NumPy's `busday_offset` takes them.
        snaps: Whether any date in a period stands for that period.
        zone: The name of the time zone, if training had one.
        label: An example of numbered periods, such as `d_1`, or the pattern of fiscal ones.
        logged: Whether an encoded time is a logarithm.
    """

    step: Step
    every: float = 1
    origin: float
    is_date: bool = False
    month_end: bool = False
    lead: int = 0
    weekmask: str = "1111100"
    snaps: bool = False
    zone: str | None = None
    label: str | None = None
    logged: bool = False

    @classmethod
    def fit(cls, times: Floats, feature: Feature, *, logged: bool = False) -> Self:
        """Describe a feature from its distinct times (n,), which ascend and are not logged."""
        if not (dates := feature.date):
            with np.errstate(over="ignore", invalid="ignore"):
                found = _even_grid(times)
                every, origin = found or (min(_median_gap(times), 1e300), times[0])
            step: Step = "number" if found else "irregular"
            label = feature.numbered_like
            return cls(step=step, every=every, origin=origin, label=label, logged=logged)
        clocks = _clocks(times)
        starts_week = dates.format == "intervals" or "%U" in dates.format
        grid = (
            _monthly_grid(clocks)
            or _clock_grid(clocks, starts_week=starts_week)
            or {"step": "irregular", "every": _median_gap(times), "origin": times[0]}
        )
        # Two dates may be a week or a month apart by chance.
        grid["snaps"] = grid.get("snaps", False) and len(times) > 2
        zone = dates.zone or ("UTC" if dates.utc_offsets == [0] else None)
        label = dates.format if is_fiscal(dates.format) else None
        return cls(**grid, is_date=True, zone=zone, label=label)

    def index(self, times: ArrayLike) -> Ints:
        """The whole number of steps from `origin` to each time. Consecutive steps differ by 1.

        A time off the grid gets the index of its day, week, month, quarter or year, or else that
        of the step before it.

        Raises:
            InputError: If the column is irregular.
        """
        if self.step == "irregular":
            raise InputError("The times are irregular, so they have no step.", "irregular_time")
        values = self._decode(times)
        if self.step == "number":
            return np.floor((values - self.origin) / self.every + _TOLERANCE).astype(np.int64)
        clocks, origin = _clocks(values), _clocks(self.origin)
        if self.step in _MONTHS:
            months = _month(clocks) - _month(origin) + self.lead
            return months // round(self.every * _MONTHS[self.step])
        if self.step == "working_day":
            days = np.busday_offset(_day(clocks), 0, "backward", self.weekmask)
            return np.asarray(np.busday_count(_day(origin), days, self.weekmask))
        if self._length % DAY:
            return (clocks - origin + round(_TOLERANCE * self._length)) // self._length
        return (clocks // DAY - origin // DAY + self.lead) // (self._length // DAY)

    def at(self, index: ArrayLike) -> Floats:
        """The encoded time of each step. It is the inverse of `index`."""
        steps = np.asarray(index, dtype=np.int64)
        if self.step in ("number", "irregular"):
            return self._encode(self.origin + steps * self.every)
        origin = _clocks(self.origin)
        if self.step in _MONTHS:
            months = _month(origin) + steps * round(self.every * _MONTHS[self.step])
            day = 30 if self.month_end else origin // DAY - _first_day(_month(origin))
            days = np.minimum(_first_day(months) + day, _first_day(months + 1) - 1)
        elif self.step == "working_day":
            days = np.busday_offset(_day(origin), steps, weekmask=self.weekmask).astype(np.int64)
        else:
            return (origin + steps * self._length) / DAY
        return np.asarray((days * DAY + origin % DAY) / DAY)

    def ahead(self, after: ArrayLike, k: int) -> Floats:
        """(..., k) the next k times after each encoded time in `after` (...).

        Working days skip the days off, month ends stay month ends, and hours skip the one that the
        zone's clocks jump over. An irregular column goes on by its median gap.
        """
        if self.step == "irregular":
            return self._encode(self._decode(after)[..., None] + self.every * np.arange(1, k + 1))
        last = self.index(after)[..., None]
        if not (self.zone and self._is_within_day):
            return self.at(last + np.arange(1, k + 1))
        # Clocks jump by an hour, at most twice a year.
        n_hours = 1 + k * self._length // (180 * DAY)
        n_spare = n_hours * math.ceil(_MICROSECONDS["hour"] / self._length)
        times = self.at(last + np.arange(1, k + n_spare + 1))
        clocks, places = np.unique(_clocks(times), return_inverse=True)
        skipped = np.array([is_skipped(clock, self.zone) for clock in clocks.tolist()], bool)
        kept = np.argsort(skipped[places].reshape(times.shape), axis=-1, kind="stable")[..., :k]
        return np.take_along_axis(times, kept, axis=-1)

    def snap(self, times: Floats) -> Floats:
        """Each encoded time as training dated its period: 2024-01-31 for any day of January.

        It is `at(index(times))`, but quick enough for every request, and a day off stays that day.
        """
        if not self.snaps:
            return times
        if self.step in _MONTHS:
            starts, dates = _month_periods(self)
            snapped = dates[np.searchsorted(starts, times, "right") - 1]
        else:
            first, hour = self._day_and_hour
            snapped = np.floor(times)
            if self.step == "week":
                snapped -= (snapped - first + self.lead) % 7 - self.lead
            if hour:
                snapped = (snapped * DAY + hour) / DAY
        return np.where((times >= _YEAR_1700) & (times < _YEAR_2300), snapped, times)

    def write(self, times: ArrayLike) -> list[str | int | float]:
        """Encoded times (n,) as a user writes them, and as the model reads them back.

        Dates are in ISO 8601, numbered and fiscal periods are labels, and numbers stay numbers.
        """
        values = self._decode(times).ravel()
        if self.is_date:
            moments = list(map(as_datetime, _clocks(values).tolist()))
            if self.label:
                return [write_period(moment, self.label) for moment in moments]
            if not (self._is_within_day or (values % 1).any()):
                return [moment.date().isoformat() for moment in moments]
            zone = dt.UTC if self.zone == "UTC" else find_zone(self.zone or "")
            return [moment.replace(tzinfo=zone).isoformat() for moment in moments]
        numbers = [float(f"{value:.14g}") for value in values]  # 0.3, not 0.30000000000000004
        if self.label:
            return [write_numbered(round(number), self.label) for number in numbers]
        return [int(number) if number.is_integer() else number for number in numbers]

    @cached_property
    def _day_and_hour(self) -> tuple[int, int]:
        """The day of `origin`, and its microseconds since midnight."""
        return divmod(int(_clocks(self.origin)), DAY)

    @property
    def _length(self) -> int:
        """The microseconds in a step that always has the same length."""
        return round(self.every * _MICROSECONDS[self.step])

    @property
    def _is_within_day(self) -> bool:
        return self.step in ("second", "minute", "hour")

    def _decode(self, times: ArrayLike) -> Floats:
        values = np.asarray(times, dtype=np.float64)
        return np.exp(values) if self.logged else values

    def _encode(self, values: Any) -> Floats:
        return np.asarray(np.log(values) if self.logged else values, dtype=np.float64)


@lru_cache(maxsize=128)
def _month_periods(timeline: Timeline) -> tuple[Floats, Floats]:
    """For a step of months, the first day of each period, and the date that stands for it."""
    first, last = timeline.index([_YEAR_1700, _YEAR_2300])
    dates = timeline.at(np.arange(first, last + 1))
    return _first_day(_month(_clocks(dates)) - timeline.lead).astype(float), dates


def _monthly_grid(clocks: Ints) -> dict[str, Any] | None:
    """The fields of a `Timeline` whose step is some months, if that fits the distinct times."""
    months, day = _month(clocks), clocks // DAY
    distinct = np.unique(months)
    if len(distinct) < ON_GRID * len(months) or not (found := _even_grid(distinct.astype(float))):
        return None
    n_months, month = map(round, found)
    since_start, until_end = day - _first_day(months), _first_day(months + 1) - 1 - day
    usual = _mode(since_start)
    is_usual = (since_start == usual) | ((since_start < usual) & (until_end == 0))
    # A month's first or last working day is up to three days from its start or end.
    if _mostly(until_end == 0) or (not _mostly(is_usual) and _mostly(until_end <= 3)):
        usual, month_end = int(_first_day(month + 1) - _first_day(month)) - 1, True
    elif _mostly(is_usual):
        month, month_end = int(months[since_start == usual][0]), False
    elif _mostly(since_start <= 3):
        usual, month_end = 0, False
    else:
        return None
    step = next(unit for unit, size in _MONTHS.items() if n_months % size == 0)
    # A month's first day starts its period, and its last day ends it, as in a fiscal year.
    # Any other day lies within a period of the calendar.
    lead = n_months - 1 if month_end else month % n_months if usual and 12 % n_months == 0 else 0
    return {
        "step": step,
        "every": n_months // _MONTHS[step],
        "origin": ((_first_day(month) + usual) * DAY + _mode(clocks % DAY)) / DAY,
        "month_end": month_end,
        "lead": lead,
        "snaps": n_months in (1, 3, 6, 12),
    }


def _clock_grid(clocks: Ints, *, starts_week: bool) -> dict[str, Any] | None:
    """The fields of a `Timeline` whose step is from seconds to weeks, if one fits."""
    if not (found := _even_grid(np.unique(clocks // 1_000).astype(float))):
        return None
    milliseconds, origin = round(found[0]), round(found[1]) * 1_000
    length = 1_000 * (milliseconds if milliseconds < 10_000 else round(milliseconds, -3))
    step: Step = next((u for u, size in _MICROSECONDS.items() if length % size == 0), "second")
    every = length / _MICROSECONDS[step]
    grid: dict[str, Any] = {"step": step, "every": every, "origin": origin / DAY}
    grid["snaps"] = every == 1 and step in ("day", "week")
    if step == "week" and not starts_week:
        # Weeks run from Monday to Sunday, except that a Saturday ends one, as in the US.
        weekday = int(_weekday(origin))
        grid["lead"] = 6 if weekday == 5 else weekday
    elif step == "day" and every == 1 and clocks[-1] - clocks[0] >= 7 * DAY:
        counts = np.bincount(_weekday(clocks), minlength=7)
        is_worked = counts > (1 - ON_GRID) * counts.max()
        n_expected = is_worked.sum() * (clocks[-1] - clocks[0]) / (7 * DAY)
        # In a sparse column a weekday can be absent by chance.
        if not is_worked.all() and len(clocks) >= 0.75 * n_expected:
            first = clocks[is_worked[_weekday(clocks)]][0] // DAY * DAY + origin % DAY
            weekmask = "".join(map(str, is_worked.astype(int)))
            grid |= {"step": "working_day", "weekmask": weekmask, "origin": first / DAY}
    return grid


def _even_grid(times: Floats) -> tuple[float, float] | None:
    """The spacing of an even grid that fits some distinct times, and a time on it."""
    gaps = np.diff(times)
    if not len(gaps) or not np.isfinite(gaps).all():
        return None
    for guess in _median_gap(times), np.quantile(gaps, ADJACENT / 2, method="lower"):
        is_adjacent = np.abs(gaps - guess) <= _TOLERANCE * guess
        # The mean undoes the rounding in times such as 2020.0833. Whole gaps are exact.
        spacing = float(f"{gaps[is_adjacent].mean():.12g}") if guess % 1 else float(guess)
        start = times[np.argmax(is_adjacent)]
        if not np.isfinite(steps := (times - start) / spacing).all():
            return None
        is_on_grid = np.abs(steps - np.round(steps)) <= _TOLERANCE
        if is_adjacent.mean() >= ADJACENT and _mostly(is_on_grid):
            return spacing, float(start)
    return None


def _median_gap(times: Floats) -> float:
    return float(np.quantile(np.diff(times), 0.5, method="lower")) if len(times) > 1 else 1.0


def _mostly(is_true: NDArray[np.bool_]) -> bool:
    return bool(is_true.mean() >= ON_GRID)


def _mode(values: Ints) -> int:
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()])


def _clocks(days: ArrayLike) -> Ints:
    """Days since 1970 as microseconds. Taking the whole days apart keeps them exact."""
    whole, part = np.divmod(days, 1)
    return np.asarray(whole.astype(np.int64) * DAY + np.round(part * DAY).astype(np.int64))


def _day(clocks: Ints) -> NDArray[np.datetime64]:
    return np.asarray(clocks // DAY).astype("datetime64[D]")


def _weekday(clocks: Ints | int) -> Ints:
    """Monday is 0. 1970 began on a Thursday."""
    return np.asarray((clocks // DAY + 3) % 7)


def _month(clocks: Ints) -> Ints:
    """Months since January 1970."""
    return _day(clocks).astype("datetime64[M]").astype(np.int64)


def _first_day(months: Ints | int) -> Ints:
    """The days since 1970 on which some months start."""
    return np.asarray(months).astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
