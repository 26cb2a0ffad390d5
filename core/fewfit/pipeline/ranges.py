"""The range of each numeric feature in training, and the warnings for rows unlike training's."""

import math
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from fewfit.arrays import Floats, Ints
from fewfit.errors import Notice
from fewfit.features import Encoder
from fewfit.features.spelling import count, show, show_all
from fewfit.model.predictive import HEADROOM


@dataclass(frozen=True, eq=False)
class Ranges:
    """A row is outside training if it lies beyond a column's range by more than the range's width.

    `extremes` holds the least and the greatest training value, by the name of the encoded column.
    A logged feature is therefore judged by its logarithm, in which the model is linear.
    """

    encoder: Encoder
    extremes: Mapping[str, Sequence[float]]

    @classmethod
    def measure(cls, encoder: Encoder, x: Floats) -> Self:
        """From the encoded training rows x (N, d), of which there is at least one."""
        pairs = np.column_stack([np.fmin.reduce(x), np.fmax.reduce(x)])
        columns = (place for place in _features(encoder) if np.isfinite(pairs[place]).all())
        return cls(encoder, {encoder.columns[place]: pairs[place].tolist() for place in columns})

    def contain(self, x: Floats) -> bool:
        """Whether no encoded row of x (n, d) is outside or has a gap. Every request asks."""
        low, high = self._limits
        # For a few rows, searching the bytes takes a fraction of the time of NumPy's `any`.
        return False not in (x >= low).tobytes() and True not in (x > high).tobytes()

    def check(self, x: Floats) -> list[Notice]:
        """A warning for each column in which some encoded row of x (n, d) is outside.

        There is one too for the gaps in features that had none in training.
        """
        if self.contain(x):
            return []
        tally = Tally(self)
        tally.add(x, np.arange(len(x)))
        return tally.notices()

    @cached_property
    def gapless(self) -> dict[str, int]:
        """The first column of each feature that had no gaps in training."""
        features, places = self.encoder.features, self.encoder.places
        return {f.name: places[f.name].start for f in features if not (f.has_gaps or f.role)}

    def new_gaps(self, x: Floats) -> NDArray[np.bool_]:
        """(n, k) which of the `gapless` features each encoded row of x (n, d) lacks."""
        return np.isnan(x[:, list(self.gapless.values())])

    @cached_property
    def _limits(self) -> tuple[Floats, Floats]:
        """Each is (1, d), since NumPy is quickest at comparing arrays of the same shape."""
        known = [self.extremes.get(name, (-np.inf, np.inf)) for name in self.encoder.columns]
        known += [(-np.inf, np.inf)] * len(self.encoder.carried)
        low, high = np.array(known).reshape(1, -1, 2).transpose(2, 0, 1)
        with np.errstate(over="ignore"):
            # The 1e-6 lets a constant column differ by rounding, as after float32.
            margin = high - low + 1e-6 * np.abs(high)
            return low - margin, high + np.maximum(margin, self._days_ahead(high - low))

    def _days_ahead(self, spans: Floats) -> Floats:
        """(1, d) how far a date may be past training's last: three spans, from a week to a year."""
        dates = {feature.name for feature in self.encoder.features if feature.date}
        places = [place for place, name in _features(self.encoder).items() if name in dates]
        days = np.zeros_like(spans)
        days[:, places] = np.clip(3 * spans[:, places], 7, 366)
        return days


class RowCount(NamedTuple):
    """How many rows of a table are of some kind, and the index of the first."""

    n_rows: int = 0
    first: int = sys.maxsize

    @classmethod
    def of(cls, indices: Ints) -> "RowCount":
        return cls(len(indices), int(indices.min())) if len(indices) else cls()

    def plus(self, other: "RowCount") -> "RowCount":
        return RowCount(self.n_rows + other.n_rows, min(self.first, other.first))

    def __str__(self) -> str:
        more = f" and {self.n_rows - 1:,} more" if self.n_rows > 1 else ""
        return f"row {self.first + 1}{more}"


def capped_notices(rows: RowCount) -> list[Notice]:
    """The warning, if any, for rows whose predictions are `Predictive.capped`."""
    if not rows.n_rows:
        return []
    message = (
        f"In {rows}, the prediction is capped at {HEADROOM:g} times the largest target seen. "
        "The model's curve runs higher, but nothing in the rows supports it there. Check the "
        "row's values, predict less far ahead, or add later rows."
    )
    return [Notice("capped_prediction", message)]


class Tally:
    """Counts the rows to warn of, for a table that is encoded a part at a time."""

    MAX_COLUMNS = 5  # that get a warning

    def __init__(self, ranges: Ranges) -> None:
        self._ranges = ranges
        self._counts = np.zeros(ranges.encoder.width, dtype=np.int64)
        self._first: dict[int, tuple[int, float]] = {}  # a column's first such row, and its value
        self._gaps, self._lacking = RowCount(), np.zeros(len(ranges.gapless), dtype=bool)
        self.capped = RowCount()

    def add(self, x: Floats, indices: Ints) -> None:
        """Encoded rows x (n, d), and the index of each in the whole table."""
        gaps = self._ranges.new_gaps(x)
        self._gaps = self._gaps.plus(RowCount.of(indices[gaps.any(axis=1)]))
        self._lacking |= gaps.any(axis=0)
        low, high = self._ranges._limits
        outside = (x < low) | (x > high)
        self._counts += outside.sum(axis=0)
        for column in np.flatnonzero(outside.any(axis=0)).tolist():
            rows = np.flatnonzero(outside[:, column])
            row = rows[indices[rows].argmin()]
            self._keep_first(column, (int(indices[row]), float(x[row, column])))

    def merge(self, other: "Tally") -> Self:
        """Takes in the count of other parts of the same table."""
        self._counts += other._counts
        self._gaps, self.capped = self._gaps.plus(other._gaps), self.capped.plus(other.capped)
        self._lacking |= other._lacking
        for column, found in other._first.items():
            self._keep_first(column, found)
        return self

    def _keep_first(self, column: int, found: tuple[int, float]) -> None:
        self._first[column] = min(self._first.get(column, found), found)

    def notices(self) -> list[Notice]:
        outside = [self._notice(column) for column in sorted(self._first)[: self.MAX_COLUMNS]]
        return outside + self._gap_notices() + capped_notices(self.capped)

    def _gap_notices(self) -> list[Notice]:
        if not self._gaps.n_rows:
            return []
        names = list(compress(self._ranges.gapless, self._lacking))
        message = (
            f"There are gaps in {show_all(names, self.MAX_COLUMNS)}, where training had none: in "
            f"{self._gaps}. They were filled with estimates, and intervals allow for what the "
            "true values may be. Give the values if you have them."
        )
        return [Notice("filled_gaps", message)]

    def _notice(self, column: int) -> Notice:
        encoder, (row, value) = self._ranges.encoder, self._first[column]
        name = _features(encoder)[column]
        values = np.array([value, *self._ranges.extremes[encoder.columns[column]]])
        is_date = any(feature.date for feature in encoder.features if feature.name == name)
        given, low, high = (
            np.datetime64(math.floor(value), "D") if is_date else f"{value:.7g}"
            for value in (np.exp(values) if name in encoder.log else values)
        )
        others = int(self._counts[column]) - 1
        more = f", as in {count(others, 'more row')}" if others else ""
        message = (
            f"{show(name)} is {given} in row {row + 1}, far outside the training range of "
            f"{low} to {high}{more}. "
            "The model can only extrapolate there. Check the value and its unit, or refit on a "
            "table that has such rows."
        )
        return Notice("outside_training", message)


def _features(encoder: Encoder) -> dict[int, str]:
    """The encoded columns that hold a number, its logarithm or a date, with the feature's name."""
    places = {label: place for place, label in enumerate(encoder.columns)}
    forms = {
        f.name: "days({})" if f.date else "{}" for f in encoder.features if not (f.levels or f.role)
    }
    labels = {
        ("log({})" if name in encoder.log else form).format(name): name
        for name, form in forms.items()
    }
    return {places[label]: name for label, name in labels.items() if label in places}
