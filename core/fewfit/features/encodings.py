"""How each kind of feature becomes columns of the matrix: numbers, gaps, levels and dates."""

import hashlib
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, Protocol

import numpy as np

from fewfit.arrays import Floats, Ints
from fewfit.carried import UNNAMED_LEVEL, Role, bad_values
from fewfit.features.cells import Label, as_label, is_gap, refuse_log
from fewfit.features.columns import Columns, row_index
from fewfit.features.feature import Dates, Feature, Levels
from fewfit.features.spelling import RowError, level_key, refuse_cell, show, show_all, spell, tidy
from fewfit.features.timeline import Timeline

# What to do with a level that training did not see: refuse it, or use the training rows' mix.
UnknownLevel = Literal["error", "average"]

# What marks an unknown cell, for a model that takes such cells. See `fewfit.model.unknowns`.
GAP, NEW_LEVEL = np.nan, np.inf

YEAR = 365.2425
WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_WEEKDAY_OF_EPOCH = 3
# Dates get a season if they span _ABOUT_A_YEAR days. Twelve monthly dates span 334.
_ABOUT_A_YEAR = 330
# Weekdays get columns if the dates span _TWO_WEEKS days, so that a weekday comes twice, and are
# usually closer together than that.
_TWO_WEEKS = 13
# If _WEEKLY_SHARE of the rows fall on one weekday the table is weekly, and gets no weekday columns.
_WEEKLY_SHARE = 0.95


class Encoding(Protocol):
    """Turns one feature, or several neighbours of one kind, into columns of the matrix."""

    @property
    def labels(self) -> list[str]:
        """A name for each of its k columns of the matrix."""

    def write(self, columns: Columns, out: Floats, unknown_level: UnknownLevel) -> None:
        """Fill `out` (n, k), which is all zero. A row's bits must not depend on the other rows."""


@dataclass(frozen=True)
class Numbers:
    """Neighbouring features that stay as they are. One encoding copies them all, for speed.

    `fill` stands in for each one's gaps, and is NaN for a feature that takes none.
    """

    labels: list[str]
    fill: list[float]

    def write(self, columns: Columns, out: Floats, unknown_level: UnknownLevel) -> None:
        out[...] = columns.numbers(self.labels)
        if columns.has_gaps:
            np.copyto(out, self.fill, where=np.isnan(out))


@dataclass(frozen=True)
class Log:
    """The natural logarithm of a positive feature, or of `fill` for a gap, which may be GAP."""

    name: str
    fill: float

    @property
    def labels(self) -> list[str]:
        return [f"log({self.name})"]

    def write(self, columns: Columns, out: Floats, unknown_level: UnknownLevel) -> None:
        # NumPy may round a strided array differently, and a row must always give the same bits.
        values = np.ascontiguousarray(columns.numbers([self.name])[:, 0])
        if columns.has_gaps:
            values = np.where(np.isnan(values), self.fill, values)
        if values.size and np.fmin.reduce(values) <= 0:
            raise refuse_log(values, self.name, columns.first_row)
        out[:, 0] = np.log(values)


@dataclass(frozen=True)
class CarriedNumber:
    """A weight, an exposure or a number of trials. It is checked, and copied as it is."""

    name: str
    role: Role

    @property
    def labels(self) -> list[str]:
        return [self.name]

    def write(self, columns: Columns, out: Floats, unknown_level: UnknownLevel) -> None:
        out[...] = columns.numbers([self.name])
        is_bad, rule = bad_values(self.role, out[:, 0])
        if is_bad.any():
            row = int(is_bad.argmax())
            message = f"it is {out[row, 0]:.10g}, but {rule}"
            raise refuse_cell("invalid_value", columns.first_row + row, self.name, message)


@dataclass(frozen=True)
class GroupCode:
    """A number that stands for each row's level of a group.

    It is a hash of the level, so there is no list of levels to keep, and a new one needs no care.
    """

    feature: Feature

    @property
    def labels(self) -> list[str]:
        return [self.feature.name]

    def write(self, columns: Columns, out: Floats, unknown_level: UnknownLevel) -> None:
        feature = self.feature
        for where, cell in columns.cells(feature.name):
            text = spell(label_of(cell, row_index(columns, where), feature))
            out[where, 0] = level_code(text, exact=feature.exact)


def level_code(text: str, *, exact: bool) -> float:
    """52 bits of a hash. Stored models depend on it, so it must never change."""
    key = tidy(text) if exact else level_key(text)
    if not key:
        return UNNAMED_LEVEL
    if not exact and key.isdecimal():  # JSON and spreadsheets turn the code 007 into 7
        key = key.lstrip("0") or "0"
    digest = hashlib.blake2b(key.encode(errors="surrogatepass"), digest_size=7).digest()
    return float(int.from_bytes(digest) >> 4)


@dataclass(frozen=True)
class GapFlag:
    """1 in the rows that lack the feature, so that a model can learn what a gap means.

    Without `is_raised` it stays 0, for values that are not missing but only not known yet.
    """

    name: str
    is_raised: bool = True

    @property
    def labels(self) -> list[str]:
        return [f"missing({self.name})"]

    def write(self, columns: Columns, out: Floats, unknown_level: UnknownLevel) -> None:
        if self.is_raised:
            out[...] = np.isnan(columns.numbers([self.name]))


@dataclass(frozen=True, eq=False)
class OneHot:
    """A column for each level, which is 1 in the rows that have it.

    `new` stands in for a level that training did not see, and `gap` for a gap in an optional
    feature. Each is a mark, or each level's share of the training rows. With `gap_is_level`, a
    gap is the empty level if training had that.
    """

    feature: Feature
    levels: Levels
    new: Floats | float
    gap: Floats | float
    gap_is_level: bool = True

    @property
    def labels(self) -> list[str]:
        return [f"{self.feature.name}={level}" for level in self.levels.names]

    def write(self, columns: Columns, out: Floats, unknown_level: UnknownLevel) -> None:
        feature = self.feature
        for where, cell in columns.cells(feature.name):
            place = self.levels.exact.get(cell) if type(cell) is str else None
            if place is None:
                cell = label_of(cell, row_index(columns, where), feature)
                place = self.levels.find(cell) if cell is not None or self.gap_is_level else None
            if place is not None:
                out[where, place] = 1.0
            elif cell is None and (feature.optional or unknown_level == "average"):
                out[where] = self.gap
            elif unknown_level == "average":
                out[where] = self.new
            else:
                raise self._unknown(cell, row_index(columns, where))

    def _unknown(self, cell: object, index: int) -> RowError:
        message = (
            f"the level {show(cell)} was not seen in training, which had "
            f"{show_all(self.levels.names, 12)}. Set `unknown_level=average` to use their mix"
        )
        return refuse_cell("unknown_level", index, self.feature.name, message)


def label_of(cell: object, index: int, feature: Feature) -> Label:
    """The label in a cell of the row at `index`, which is None for any spelling of a gap."""
    if (feature.optional or feature.na_values) and is_gap(cell, feature.na_values):
        return None
    return as_label(cell, index, feature.name)


@dataclass(frozen=True, eq=False)
class Date:
    """A trend in days since 1970, then harmonics of the year and the day, then the weekday.

    A row without a date gets the trend `fill`, harmonics of zero, and `mix`: each weekday's share
    of the training rows. A weekday that training lacked gets `mix` too. With `marks`, they get GAP
    and NEW_LEVEL instead.
    """

    name: str
    dates: Dates
    fill: float
    mix: list[float]
    timeline: Timeline | None = None
    marks: bool = False

    @cached_property
    def labels(self) -> list[str]:
        name, dates = self.name, self.dates

        def waves(cycle: str, n: int) -> list[str]:
            return [f"{name}:{cycle}_{f}{k}" for k in range(1, n + 1) for f in ("sin", "cos")]

        weekdays = [f"{name}:weekday={day}" for day in dates.weekdays]
        return [
            f"days({name})",
            *waves("year", dates.yearly),
            *waves("day", dates.daily),
            *weekdays,
        ]

    @property
    def n_harmonics(self) -> int:
        """The number of columns between the trend and the weekdays."""
        return 2 * (self.dates.yearly + self.dates.daily)

    def write(self, columns: Columns, out: Floats, unknown_level: UnknownLevel) -> None:
        days = columns.numbers([self.name])[:, 0]
        gaps = np.isnan(days)
        days = np.where(gaps, 0.0 if self.marks else self.fill, days)
        out[:, 0] = days = self.timeline.snap(days) if self.timeline else days
        end = 1 + self.n_harmonics
        if self.n_harmonics:
            angles = 2 * np.pi * (days[:, None] / self._periods % 1)
            out[:, 1:end:2], out[:, 2:end:2] = np.sin(angles), np.cos(angles)
            out[gaps, 1:end] = 0
        if self.dates.weekdays:
            out[:, end:] = self._weekday_rows[np.where(gaps, len(WEEKDAYS), _weekday(days))]
        if self.marks and columns.has_gaps:
            out[gaps] = GAP

    @cached_property
    def _periods(self) -> Floats:
        """The days that each harmonic takes to repeat."""
        yearly, daily = np.arange(self.dates.yearly) + 1, np.arange(self.dates.daily) + 1
        return np.concatenate([YEAR / yearly, 1 / daily])

    @cached_property
    def _weekday_rows(self) -> Floats:
        """(8, k) the indicators of each day of the week, and then those of a gap."""
        rows = np.tile(self.mix, (len(WEEKDAYS) + 1, 1))
        if self.marks and len(self.mix) > 1:
            rows[:] = NEW_LEVEL
        rows[[WEEKDAYS.index(day) for day in self.dates.weekdays]] = np.eye(len(self.mix))
        return rows


def count_hours(days: Floats) -> Counter[float]:
    """The number of times (n,) in each hour. Both are in days since 1970."""
    hours = np.floor(days) + np.round(days % 1 * 1_440) % 1_440 // 60 / 24
    distinct, n_rows = np.unique(hours, return_counts=True)
    return Counter(dict(zip(distinct.tolist(), n_rows.tolist(), strict=True)))


def with_cycles(dates: Dates, hours: Counter[float]) -> Dates:
    """`dates` with the cycles that a model can learn from the rows that `count_hours` counted."""
    days = np.array(list(hours))
    distinct = np.unique(np.floor(days))
    span = distinct[-1] - distinct[0]
    months = np.unique(distinct.astype("datetime64[D]").astype("datetime64[M]").astype(int) % 12)
    counts = _count_weekdays(hours)
    follows_week = (
        span >= _TWO_WEEKS
        and np.median(np.diff(distinct)) < _TWO_WEEKS
        and counts.max() < _WEEKLY_SHARE * counts.sum()
    )
    cycles = {
        "yearly": _n_harmonics(len(months)) if span >= _ABOUT_A_YEAR else 0,
        "weekdays": [day for day, n in zip(WEEKDAYS, counts, strict=True) if n and follows_week],
        "daily": _n_harmonics(len(np.unique(np.round(days % 1 * 24)))),
    }
    return dates.model_copy(update=cycles)


def weekday_shares(dates: Dates, hours: Counter[float]) -> list[float]:
    """The share of the counted rows that fall on each of `dates.weekdays`."""
    counts = _count_weekdays(hours)
    return [float(counts[WEEKDAYS.index(day)] / counts.sum()) for day in dates.weekdays]


def _count_weekdays(hours: Counter[float]) -> Ints:
    return np.bincount(_weekday(np.array(list(hours))), list(hours.values()), len(WEEKDAYS))


def _weekday(days: Floats) -> Ints:
    return (np.floor(days).astype(np.int64) + _WEEKDAY_OF_EPOCH) % 7


def _n_harmonics(n_phases: int) -> int:
    """Harmonics for a cycle seen at `n_phases` points. Two, with an intercept, need five points."""
    return 0 if n_phases < 2 else 1 if n_phases < 5 else 2
