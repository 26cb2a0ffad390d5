"""The periods of converted rows: adding those that `absent=zero` asks for, and checking the rest.

A frame here has the task as its first column. A row without a target marks one that was dropped.
Its period is unknown rather than absent, so it never becomes a 0.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import polars as pl

from fewfit import Notice
from fewfit.arrays import Floats
from fewfit.features import Feature, Timeline
from fewfit.features.moments import DAY
from fewfit.pipeline.panel import PANEL_ROWS, Calendar, Panel, is_shared, unroll
from fewfit_service.reading.cells import DATETIME
from fewfit_service.reading.source import RawFile, memory_of, too_many_rows


@dataclass
class Times:
    """A table's distinct times, and its features that have one value at each time.

    Those of a table's parts can be merged. `time` and the keys of `pairs` name columns.
    """

    time: str
    n_rows: int
    distinct: pl.DataFrame
    pairs: dict[str, pl.DataFrame] = field(default_factory=dict)

    @classmethod
    def of(cls, rows: pl.DataFrame, time: str, target: str, features: Sequence[str]) -> Self:
        kept = rows.drop_nulls(target)
        pairs = {column: kept.select(time, column) for column in features if column != time}
        return cls(time, kept.height, rows.select(time).drop_nulls(), pairs)._reduced()

    def merge(self, other: Self) -> Self:
        both = (column for column in self.pairs if column in other.pairs)
        pairs = {column: pl.concat([self.pairs[column], other.pairs[column]]) for column in both}
        distinct = pl.concat([self.distinct, other.distinct])
        return type(self)(self.time, self.n_rows + other.n_rows, distinct, pairs)._reduced()

    def _reduced(self) -> Self:
        self.distinct = self.distinct.unique()
        pairs = ((column, frame.unique()) for column, frame in self.pairs.items())
        self.pairs = {c: frame for c, frame in pairs if frame[self.time].n_unique() == len(frame)}
        return self


@dataclass(frozen=True)
class Zeros:
    """Makes the rows of absent periods, for any whole tasks of one table.

    A feature that all tasks share at a time, such as a holiday, comes from the other tasks' rows.
    Any other comes from the task's previous row.
    """

    calendar: Calendar
    time: str
    target: str
    shared: Mapping[str, pl.DataFrame]

    @classmethod
    def of(cls, times: Times, target: str, feature: Feature, known: Timeline | None = None) -> Self:
        calendar = Calendar.of(np.sort(_as_numbers(times.distinct.to_series())), feature, known)
        shared = {c: p for c, p in times.pairs.items() if is_shared(times.n_rows, len(p), len(p))}
        return cls(calendar, times.time, target, shared)

    def rows(self, rows: pl.DataFrame, raw: RawFile) -> pl.DataFrame:
        """The rows that these lack, with the same columns."""
        rows = rows.drop_nulls([rows.columns[0], self.time])
        owner, times = _owners(rows.to_series())[1], _as_numbers(rows[self.time])
        before, first, lengths = self.calendar.absent(owner, times)
        n_rows = rows.height + int(lengths.sum())
        if (n_bytes := n_rows * (memory_of(rows) // max(rows.height, 1) + 1)) > raw.room:
            raise too_many_rows(f"`absent=zero` makes {n_rows:,} rows", n_bytes, raw.settings)
        if rows[self.target].has_nulls():
            donors = _nearest_kept(owner, times, rows[self.target]).gather(before)
            has = donors.is_not_null().to_numpy()
            before, first, lengths = donors.drop_nulls().to_numpy(), first[has], lengths[has]
        donor, places = unroll(before, first, lengths)

        at = pl.Series(self.time, self.calendar.times)
        if rows.schema[self.time] == DATETIME:
            at = (at * DAY).round().cast(pl.Int64).cast(DATETIME)
        added = rows[donor].with_columns(at.gather(places), pl.lit(0.0).alias(self.target))
        for column, pairs in self.shared.items():
            theirs = np.full(len(at), -1)
            theirs[self.calendar.places(_as_numbers(pairs[self.time]))] = np.arange(len(pairs))
            known = pl.Series(theirs[places] >= 0)
            added = added.with_columns(pairs[column][theirs[places]].zip_with(known, added[column]))
        return added

    def filled(self, rows: pl.DataFrame, raw: RawFile) -> tuple[pl.DataFrame, int]:
        """The kept rows and the added ones, by task and time; and how many were added."""
        added = self.rows(rows, raw)
        both = pl.concat([rows.drop_nulls(self.target), added])
        order = np.lexsort((_as_numbers(both[self.time]), _owners(both.to_series())[1]))
        return both[order], added.height

    def notices(self, n_added: int, features: Mapping[str, Feature]) -> list[Notice]:
        own = [f.name for c, f in features.items() if c != self.time and c not in self.shared]
        return self.calendar.notices(n_added, own)


def as_panel(rows: pl.DataFrame, time: str, target: str) -> Panel:
    """Every task of a small table, and evenly spaced tasks of a large one."""
    if rows.height > PANEL_ROWS:
        ids = rows.to_series().unique(maintain_order=True)
        some = ids.gather_every(-(-rows.height // PANEL_ROWS))
        rows = rows.filter(rows.to_series().is_in(some.implode())).head(2 * PANEL_ROWS)
    rows = rows.drop_nulls([rows.columns[0], time])
    ids, owner = _owners(rows.to_series())
    features = rows.drop(target).hash_rows().to_numpy()
    return Panel(ids.to_list(), owner, _as_numbers(rows[time]), rows[target].to_numpy(), features)


def _as_numbers(times: pl.Series) -> Floats:
    """Dates as days since 1970."""
    values = times.to_physical().to_numpy().astype(np.float64)
    return values / DAY if times.dtype == DATETIME else values


def _owners(tasks: pl.Series) -> tuple[pl.Series, np.ndarray]:
    """The distinct ids in the order of their first rows, and each row's place among them."""
    ids = tasks.unique(maintain_order=True)
    return ids, tasks.cast(pl.Enum(ids)).to_physical().cast(pl.Int32).to_numpy()


def _nearest_kept(owner: np.ndarray, times: Floats, targets: pl.Series) -> pl.Series:
    """For each row, the latest row of its task up to it that has a target, or else the next."""
    rows = pl.DataFrame({"task": owner, "time": times, "y": targets}).with_row_index()
    kept = pl.when(pl.col("y").is_not_null()).then("index")
    nearest = kept.forward_fill().backward_fill().over("task", order_by="time")
    return rows.select(nearest).to_series()
