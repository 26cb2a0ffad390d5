"""Each feature as an axis of the encoded matrix, along which rows can be read and moved."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fewfit.arrays import Floats, Ints
from fewfit.features import Encoder, Feature
from fewfit.features.encodings import WEEKDAYS, Date
from fewfit.inspection.records import Kind, spread_over
from fewfit.pipeline import Pipeline

# Two features overlap if some mix of each one's columns correlates this well.
CORRELATION = 0.95
# With fewer rows for each column, or for each date, chance alone would correlate them.
MIN_ROWS = 10


def find_overlaps(places: "list[Place]", x: Floats) -> dict[str, list[str]]:
    """The names that overlap with each feature, in rows x (n, d)."""
    bases = {place.feature.name: _basis(x[:, place.columns]) for place in places}
    dates = {
        place.feature.name: np.unique(x[:, place.columns.start], return_inverse=True)[1]
        for place in places
        if place.feature.date
    }
    found: dict[str, list[str]] = {name: [] for name in bases}
    for a, b in combinations(bases, 2):
        products = [bases[a].T @ bases[b]]
        products += (_by_date(dates[p], bases[q]) for p, q in ((a, b), (b, a)) if p in dates)
        if any(map(_correlate, products)):
            found[a].append(b)
            found[b].append(a)
    return found


def _correlate(product: Floats) -> bool:
    """Whether the largest singular value is too large. The sum of squares is a quick bound."""
    if np.vdot(product, product) <= CORRELATION**2:
        return False
    return bool(np.linalg.norm(product, 2) > CORRELATION)


def _basis(columns: Floats) -> Floats:
    """(n, k) orthonormal columns that span the centred ones."""
    if MIN_ROWS * columns.shape[1] > len(columns):
        return columns[:, :0]
    columns = np.asfortranarray(columns)  # each column is read several times
    unit = columns.std(axis=0) + 1e-9 * np.abs(columns).max(axis=0) + 1e-300
    left, sizes, _ = np.linalg.svd((columns - columns.mean(axis=0)) / unit, full_matrices=False)
    return np.asarray(left[:, sizes > 1e-3])


def _by_date(date: Ints, basis: Floats) -> Floats:
    """A basis times each date's unit indicator. It shows what follows the date, as holidays do."""
    counts = np.bincount(date)
    sums = np.zeros((len(counts), basis.shape[1]))
    if MIN_ROWS * len(counts) <= len(date):
        np.add.at(sums, date, basis)
    return np.asarray(sums / np.sqrt(counts)[:, None])


MAX_NUMBERS, MAX_DATES = 21, 160
_EPOCH = datetime(1970, 1, 1)


@dataclass(frozen=True)
class Place:
    """A feature's columns in the matrix, and the column that flags its gaps, if any."""

    feature: Feature
    columns: slice
    flag: int | None


def places(encoder: Encoder) -> Iterator[Place]:
    start = 0
    flag = len(encoder.columns) - sum(feature.has_gaps for feature in encoder.features)
    for feature in encoder.features:
        if feature.role:
            continue
        stop = start + feature.width - feature.has_gaps
        yield Place(feature, slice(start, stop), flag if feature.has_gaps else None)
        start, flag = stop, flag + feature.has_gaps


class Axis(ABC):
    """One way in which a feature can vary."""

    kind: Kind

    def __init__(self, encoder: Encoder, place: Place) -> None:
        self.encoder, self.place = encoder, place

    def is_known(self, x: Floats) -> NDArray[np.bool_]:
        """(n,) which of the rows x (n, d) have no gap here."""
        return np.full(len(x), True) if self.place.flag is None else x[:, self.place.flag] < 0.5

    def varied(self, x: Floats, grid: Floats) -> Floats:
        """(g × n, d) the rows x (n, d) with each value of the grid (g,) in turn."""
        rows = np.tile(x, (len(grid), 1))
        self.write(rows[:, self.place.columns], np.repeat(grid, len(x)))
        if self.place.flag is not None:
            rows[:, self.place.flag] = 0.0
        return rows

    def grid(self, values: Floats) -> Floats:
        """The ascending values to try, given those that rows have."""
        return np.unique(values)

    def labels(self, grid: Floats) -> list[str]:
        return []

    @abstractmethod
    def read(self, x: Floats) -> Floats: ...

    @abstractmethod
    def write(self, out: Floats, values: Floats) -> None:
        """Give the feature's own columns (n, k) these values (n,)."""


class NumberAxis(Axis):
    kind = "number"

    def read(self, x: Floats) -> Floats:
        column = x[:, self.place.columns.start]
        return np.exp(column) if self._is_logged else column

    def write(self, out: Floats, values: Floats) -> None:
        out[:, 0] = np.log(values) if self._is_logged else values

    def grid(self, values: Floats) -> Floats:
        distinct = np.unique(values)
        if len(distinct) <= MAX_NUMBERS:
            return distinct
        usual = np.unique(quantiles(np.sort(values), np.linspace(0.02, 0.98, MAX_NUMBERS)))
        return usual if len(usual) > 2 else distinct[spread_over(len(distinct), MAX_NUMBERS)]

    def labels(self, grid: Floats) -> list[str]:
        """Two values, such as a flag's, read better as levels than as a line."""
        return _numerals(grid) if len(grid) == 2 else []

    @property
    def _is_logged(self) -> bool:
        return self.place.feature.name in self.encoder.log


class LevelAxis(Axis):
    kind = "level"

    def read(self, x: Floats) -> Floats:
        return np.asarray(x[:, self.place.columns].argmax(axis=1), dtype=np.float64)

    def write(self, out: Floats, values: Floats) -> None:
        out[:] = np.arange(out.shape[1]) == values[:, None]

    def labels(self, grid: Floats) -> list[str]:
        return [(self.place.feature.levels or [])[int(level)] for level in grid]


class DateAxis(Axis):
    """The trend and the season. A row keeps its time of day, and its weekday if that counts."""

    kind: Kind = "date"

    def read(self, x: Floats) -> Floats:
        return self._part(_days(x[:, self.place.columns.start]))

    def write(self, out: Floats, values: Floats) -> None:
        feature, days = self.place.feature, _days(out[:, 0])
        assert feature.date
        shift = values - self._part(days)
        if self.kind == "date" and feature.date.weekdays:
            shift = 7 * np.round(shift / 7)
        moved = _Days(_days(days + shift / (24 if self.kind == "hour" else 1)))
        term = Date(feature.name, feature.date, np.nan, self.encoder.mix[feature.name])
        term.write(moved, out, "error")

    def grid(self, values: Floats) -> Floats:
        distinct = np.unique(values)
        return distinct[spread_over(len(distinct), MAX_DATES)]

    def _part(self, days: Floats) -> Floats:
        return np.floor(days)


class WeekdayAxis(DateAxis):
    kind = "weekday"

    def labels(self, grid: Floats) -> list[str]:
        return [WEEKDAYS[int(day)] for day in grid]

    def _part(self, days: Floats) -> Floats:
        return np.asarray((np.floor(days) + _EPOCH.weekday()) % 7)


class HourAxis(DateAxis):
    kind = "hour"

    def _part(self, days: Floats) -> Floats:
        return np.floor(days % 1 * 24 + 1e-6)


def axes_of(encoder: Encoder, place: Place) -> list[Axis]:
    kinds: list[type[Axis]] = [LevelAxis if place.feature.levels else NumberAxis]
    if dates := place.feature.date:
        kinds = [DateAxis, *[WeekdayAxis] * bool(dates.weekdays), *[HourAxis] * bool(dates.daily)]
    return [kind(encoder, place) for kind in kinds]


def readable_rows(pipeline: Pipeline, x: Floats, y: Floats) -> list[list[str]]:
    """Encoded rows as text that `adapt` takes: each feature, and then the target."""
    columns = []
    for place in places(pipeline.encoder):
        axis = axes_of(pipeline.encoder, place)[0]
        if place.feature.date:
            cells = [date_text(day) for day in x[:, place.columns.start]]
        else:
            cells = (axis.labels if place.feature.levels else _numerals)(axis.read(x))
        gaps = np.zeros(len(x)) if place.flag is None else x[:, place.flag]
        columns.append(["" if gap > 0.5 else cell for cell, gap in zip(cells, gaps, strict=True)])
    n_groups = pipeline.encoder.carried.n_groups  # a code does not tell its level's name
    columns += [[""] * len(x)] * n_groups
    columns += map(_numerals, x[:, len(pipeline.encoder.columns) + n_groups :].T)
    words = pipeline.target.levels
    columns.append([words[round(v)] for v in y] if words else _numerals(pipeline.target.decode(y)))
    return [list(row) for row in zip(*columns, strict=True)]


def quantiles(ordered: Floats, shares: Floats) -> Floats:
    """`np.quantile` along the first axis, which is sorted, at a tenth of its cost for a call."""
    place = shares * (len(ordered) - 1)
    below, above = ordered[np.floor(place).astype(int)], ordered[np.ceil(place).astype(int)]
    return np.asarray(below + ((above - below).T * (place % 1)).T)


def moment(days: float) -> datetime:
    return _EPOCH + timedelta(seconds=round(days * 86_400))


def date_text(days: float) -> str:
    return moment(days).isoformat(" ").removesuffix(" 00:00:00")


def _days(column: Floats) -> Floats:
    """To the second, since a rounding error could move midnight to the day before."""
    return np.round(column * 86_400) / 86_400


def _numerals(values: Floats) -> list[str]:
    return [f"{round(value, 12):z.10g}" for value in values.tolist()]


class _Days:
    """One column of dates, as a `Date` term reads it."""

    first_row, has_gaps = 0, False

    def __init__(self, days: Floats) -> None:
        self.days, self.n_rows = days, len(days)

    def numbers(self, names: Sequence[str]) -> Floats:
        return self.days[:, None]

    def cells(self, name: str) -> Iterable[tuple[int, Any]]:
        return enumerate(self.days)
