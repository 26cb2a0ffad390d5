"""What an encoder learns from the training rows. Summaries of a table's parts can be merged."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from fewfit.arrays import Floats
from fewfit.features.columns import NamedRows, read, read_values, row_index
from fewfit.features.encodings import count_hours, label_of
from fewfit.features.feature import Feature, Levels
from fewfit.features.spelling import spell

# The parts of a table keep MEDIAN_VALUES values between them. A smaller table has exact medians.
MEDIAN_VALUES = 8_000_000
# The step of a time column is found from its latest STEP_TIMES distinct times.
STEP_TIMES = 10_000


def is_learned(feature: Feature, time: str | None) -> bool:
    """Whether the encoder learns something from a feature's training rows."""
    if feature.role:
        return False
    return feature.type == "categorical" or feature.optional or is_time(feature, time)


def is_time(feature: Feature, time: str | None) -> bool:
    """Whether a feature gets a `Timeline`: every date does, and the model's `time`."""
    return feature.date is not None or feature.name == time


@dataclass
class ColumnSummary:
    """The counts and quantiles of one column."""

    spellings: Counter[str] = field(default_factory=Counter)  # rows, by the text of their level
    hours: Counter[float] = field(default_factory=Counter)  # rows, by the hour of their date
    times: Floats = field(default_factory=lambda: np.empty(0))  # distinct, in ascending order
    n_values: int = 0
    n_gaps: int = 0
    n_not_positive: int = 0
    # For each part, evenly spaced quantiles, and the number of rows that one of them stands for.
    quantiles: list[tuple[Floats, float]] = field(default_factory=list)

    @classmethod
    def of_levels(cls, rows: NamedRows, feature: Feature) -> Self:
        spellings: Counter[str] = Counter()
        for columns in read(rows, [feature]):
            for where, cell in columns.cells(feature.name):
                text = spell(label_of(cell, row_index(columns, where), feature))
                spellings[text] += len(where) if isinstance(where, np.ndarray) else 1
        return cls(spellings)

    @classmethod
    def of_numbers(
        cls, rows: NamedRows, feature: Feature, time: str | None, n_quantiles: int
    ) -> Self:
        cells = read_values(rows, feature)
        values = cells[~np.isnan(cells)]
        summary = cls(
            hours=count_hours(values) if feature.date else Counter(),
            times=np.unique(values if is_time(feature, time) else [])[-STEP_TIMES:].copy(),
            n_values=len(values),
            n_gaps=len(cells) - len(values),
            n_not_positive=int(np.count_nonzero(values <= 0)),
        )
        if feature.optional and (n := min(n_quantiles, len(values))):
            ranks = (2 * np.arange(n) + 1) * len(values) // (2 * n)
            kept = np.sort(values)[ranks] if n > 1 else np.array([np.median(values)])
            summary.quantiles.append((kept, len(values) / n))
        return summary

    def merge(self, other: "ColumnSummary") -> None:
        self.spellings.update(other.spellings)
        self.hours.update(other.hours)
        self.n_values += other.n_values
        self.n_gaps += other.n_gaps
        self.n_not_positive += other.n_not_positive
        self.times = np.union1d(self.times, other.times)[-STEP_TIMES:]
        self.quantiles += other.quantiles

    def median(self) -> float:
        values = np.concatenate([some for some, _ in self.quantiles])
        weights = np.concatenate([np.full(len(some), each) for some, each in self.quantiles])
        order = np.argsort(values)
        below = weights[order].cumsum()
        middle = [np.searchsorted(below, below[-1] / 2, side) for side in ("left", "right")]
        return float(values[order[middle]].mean())

    def level_shares(self, feature: Feature) -> dict[str, float]:
        """Each level's share of the rows: first the feature's own levels, then new ones, sorted."""
        levels, by_level = Levels.of(feature), Counter(dict.fromkeys(feature.levels or (), 0))
        for text, n_rows in sorted(self.spellings.items()):
            by_level[levels.adopt(text)] += n_rows
        total = by_level.total()
        return {level: n_rows / total for level, n_rows in by_level.items() if n_rows}


@dataclass
class Summary:
    """The summary of each column that is learned or logged, by its name."""

    columns: defaultdict[str, ColumnSummary] = field(
        default_factory=lambda: defaultdict(ColumnSummary)
    )

    @classmethod
    def of(
        cls,
        rows: NamedRows,
        features: Sequence[Feature],
        log: Sequence[str],
        time: str | None,
        n_parts: int = 1,
    ) -> Self:
        """Summarise a table, or one of its `n_parts`. `log` may name the target too."""
        wanted = {name: Feature(name=name, type="numeric") for name in log}
        wanted |= {f.name: f for f in features if is_learned(f, time) or f.name in log}
        n_medians = max(1, sum(feature.optional for feature in features))
        # An odd number of quantiles includes the median, which is all that a whole table needs.
        n_quantiles = 1 if n_parts == 1 else MEDIAN_VALUES // (n_parts * n_medians) | 1
        summary = cls()
        for name, feature in wanted.items():
            if feature.type == "categorical":
                summary.columns[name] = ColumnSummary.of_levels(rows, feature)
            else:
                summary.columns[name] = ColumnSummary.of_numbers(rows, feature, time, n_quantiles)
        return summary

    def merge(self, other: "Summary") -> None:
        for name, column in other.columns.items():
            self.columns[name].merge(column)
