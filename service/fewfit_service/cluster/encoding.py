"""What `Encoder.fit` learns from a table in memory, from summaries of its partitions."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from fewfit.arrays import Floats
from fewfit.features import Encoder, Feature
from fewfit.features.encoder import check_positive, is_learned, read, read_values, with_values
from fewfit.features.levels import Levels
from fewfit.features.terms.date import count_hours, weekday_shares, with_cycles
from fewfit.features.terms.level import level_shares

# Medians are exact for up to MEDIAN_VALUES values in all, and come from a sample of more.
MEDIAN_VALUES = 8_000_000


@dataclass
class Column:
    """What some rows show of a feature.

    Attributes:
        n_gaps: How many of them lack it.
        levels: The rows that have each level.
        hours: For a date, the rows in each hour.
        values: Pairs of some values, evenly spaced by rank, and how many rows each stands for.
        greatest: The greatest value.
    """

    n_gaps: int = 0
    levels: Counter[str] = field(default_factory=Counter)
    hours: Counter[float] = field(default_factory=Counter)
    values: list[tuple[Floats, float]] = field(default_factory=list)
    greatest: float = -np.inf

    def merge(self, other: "Column") -> None:
        self.n_gaps += other.n_gaps
        self.levels.update(other.levels)
        self.hours.update(other.hours)
        self.values += other.values
        self.greatest = max(self.greatest, other.greatest)

    def median(self) -> float:
        values = np.concatenate([some for some, _ in self.values])
        weights = np.concatenate([np.full(len(some), each) for some, each in self.values])
        order = np.argsort(values)
        below = weights[order].cumsum()
        middle = [np.searchsorted(below, below[-1] / 2, side) for side in ("left", "right")]
        return float(values[order[middle]].mean())


@dataclass
class Summary:
    """Each learned column, and for each logged one how many values are not positive."""

    columns: defaultdict[str, Column] = field(default_factory=lambda: defaultdict(Column))
    not_positive: Counter[str] = field(default_factory=Counter)

    def merge(self, other: "Summary") -> None:
        for name, column in other.columns.items():
            self.columns[name].merge(column)
        self.not_positive.update(other.not_positive)


def summarise(
    rows: pl.DataFrame, features: Sequence[Feature], log: Sequence[str], n_partitions: int
) -> Summary:
    summary, learned = Summary(), list(filter(is_learned, features))
    # An odd number, so that the partition's own median is among them.
    most = MEDIAN_VALUES // (n_partitions * max(1, sum(f.optional for f in learned))) | 1
    for feature in learned:
        column = summary.columns[feature.name]
        if feature.type == "categorical":
            shares = level_shares(read(rows, [feature]), feature).items()
            column.levels.update({level: round(share * rows.height) for level, share in shares})
            continue
        values = read_values(rows, feature)
        values = values[~np.isnan(values)]
        column.n_gaps = rows.height - len(values)
        if feature.date:
            column.hours = count_hours(values)
        if feature.optional and len(values):
            n_kept = min(most, len(values))
            ranks = (2 * np.arange(n_kept) + 1) * len(values) // (2 * n_kept)
            column.values = [(np.sort(values)[ranks], len(values) / n_kept)]
            column.greatest = values.max()
    summary.not_positive.update({name: int((rows[name] <= 0).sum()) for name in log})
    return summary


def fit_encoder(
    summary: Summary, features: Sequence[Feature], log: Sequence[str], time: str | None
) -> Encoder:
    for name in log:
        check_positive(name, summary.not_positive[name])
    fitted, mix, fill = [], {}, {}
    for feature in features:
        name, column = feature.name, summary.columns[feature.name]
        if feature.type == "categorical":
            shares = _shares(feature, column.levels)
            feature = feature.model_copy(update={"levels": list(shares)})
            mix[name] = list(shares.values())
        elif is_learned(feature):
            if not (column.hours or column.values):
                with_values(feature, np.empty(0))  # refuses a column that is empty throughout
            if date := feature.date:
                hours, n_rows = map(np.array, zip(*column.hours.items(), strict=True))
                date = with_cycles(date, hours, n_rows)
                mix[name] = weekday_shares(date, hours, n_rows)
            if feature.optional:
                fill[name] = float(column.greatest) if name == time else column.median()
            feature = feature.model_copy(update={"has_gaps": column.n_gaps > 0, "date": date})
        fitted.append(feature)
    return Encoder(fitted, list(log), mix, fill, time)


def _shares(feature: Feature, counts: Counter[str]) -> dict[str, float]:
    """The dataset's levels, then any that stored rows brought, which partitions may spell apart."""
    levels, by_level = Levels.of(feature), Counter(dict.fromkeys(feature.levels or (), 0))
    for text, n_rows in sorted(counts.items()):
        by_level[levels.adopt(text)] += n_rows
    return {level: n_rows / by_level.total() for level, n_rows in by_level.items() if n_rows}
