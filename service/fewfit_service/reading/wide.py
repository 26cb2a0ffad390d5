"""A sheet with a column for each period, read as a `Source` with a row for each filled cell."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
import polars as pl

from fewfit.arrays import Floats
from fewfit.features.spelling import fold, show_all
from fewfit.pipeline.wide import NO_VALUE, SUMMED_ROWS, WideHeader
from fewfit_service.reading.cells import is_blank, spelled, to_numbers, trimmed, with_mark
from fewfit_service.reading.cleaning import are_totals
from fewfit_service.reading.roles import find_columns, find_task, places_by_name
from fewfit_service.reading.source import (
    CELL_BYTES,
    ROW,
    Part,
    RawFile,
    Source,
    batch_rows,
    check_scalar,
    no_rows,
    simplified,
    too_many_rows,
)
from fewfit_service.wire.errors import InvalidError
from fewfit_service.wire.reading import Mark, ReadOptions

R = TypeVar("R")

# A text takes 16 bytes beside its characters.
_TEXT_BYTES = 16


def long_table(source: Source, raw: RawFile, options: ReadOptions) -> tuple[Source, ReadOptions]:
    """A wide training table as a long one, and the options that read that."""
    names, places = source.names, places_by_name(source.names)
    tasks = find_task(options.task, names, wide=True)
    ignored = [names[place] for place in find_columns("ignore", options.ignore, names)]
    carried = filter(None, (options.weight, options.exposure, options.trials))
    listed = (*options.features, *options.categorical, *options.exact, *options.groups, *carried)
    wanted = {fold(name) for item in listed for name in (item, *item.split(","))}
    named = [names[place] for key, place in places.items() if key in wanted or place in tasks]
    header = read_header(source, raw, [*named, *ignored])
    time, target = header.new_names(options.time, options.target)
    unused = {*ignored, *(header.others if options.features else ())} - {*named}
    long = lengthen(source, raw, header, tasks, (time, target), unused)
    return long, options.model_copy(update={"time": time, "target": target})


def read_header(source: Source, raw: RawFile, named: Iterable[str]) -> WideHeader:
    """The periods of a sheet, apart from the columns that are `named` for another use."""
    first = next((batch for batch in source.batches() if batch.height), None)
    if first is None:
        raise no_rows(source.names)
    head = simplified(first.head(SUMMED_ROWS))
    keys = {name: str(place) for place, name in enumerate(source.names)}
    mark = raw.dialect.decimal or ("." if source.point_is_decimal else ",")

    def first_rows(names: Sequence[str]) -> Floats:
        if any(keys[name] in source.nested for name in names):
            return np.full((head.height, 1), np.nan)
        return to_numbers(head, {keys[name]: mark for name in names}).to_numpy()

    return WideHeader.of(source.names, set(named), raw.dialect.date_format, first_rows)


def lengthen(
    source: Source,
    raw: RawFile,
    header: WideHeader,
    tasks: Sequence[int],
    new_names: tuple[str, str],
    unused: Iterable[str] = (),
) -> Source:
    """The sheet's other columns, then the time and the target. Rows keep the sheet's numbers.

    One quick pass counts the cells, so that a sheet too large for memory is refused at once.
    `unused` are the columns that will not be held in memory.
    """
    keys = {name: str(place) for place, name in enumerate(source.names)}
    for place in (*tasks, *(int(keys[name]) for name in header.periods)):
        check_scalar(source, place)
    others, periods = [keys[n] for n in header.others], {keys[n]: n for n in header.periods}
    ids = {str(place): source.names[place] for place in tasks}
    unpivot = _Unpivot(ids, others, periods, raw.dialect.decimal or ".")
    held = sorted({*others} - {keys[name] for name in unused} - source.nested)
    sizes = list(source.each_part(partial(unpivot.measure, held)))
    if not (n_rows := sum(size.n_rows for size in sizes)):
        raise InvalidError("no_rows", f"The periods {show_all(header.periods, 3)} are all empty.")
    if (n_bytes := sum(size.n_bytes for size in sizes)) > raw.room:
        raise too_many_rows(f"The sheet's periods make {n_rows:,} rows", n_bytes, raw.settings)

    warnings = source.warnings + header.warnings(sum(size.n_totals for size in sizes))

    def moved(columns: frozenset[str]) -> frozenset[str]:
        return frozenset(str(place) for place, key in enumerate(others) if key in columns)

    mixes = any(size.mixes_types for size in sizes) or source.pointed & periods.keys()
    return replace(
        source,
        names=[*header.others, *new_names],
        batches=lambda: unpivot.long(source.batches()),
        warnings=warnings,
        pointed=moved(source.pointed) | ({str(len(others) + 1)} if mixes else set()),
        nested=moved(source.nested),
        labelled=moved(source.labelled),
        parts=source.parts and (lambda work: source.each_part(partial(unpivot.then, work))),
        periods=header.periods,
        reshape=unpivot.part,
    )


class _Size(NamedTuple):
    n_rows: int
    n_bytes: int
    n_totals: int
    mixes_types: bool  # some periods are text, and others are numbers with fractions


@dataclass(frozen=True)
class _Unpivot:
    """Makes wide batches long. Columns go by their keys, and `ids` and `periods` have names too."""

    ids: dict[str, str]
    others: list[str]
    periods: dict[str, str]
    mark: Mark

    def part(self, wide: Part) -> Part:
        return Part(self.long(wide.batches), wide.is_last)

    def then(self, work: Callable[[Part], R], wide: Part) -> R:
        return work(self.part(wide))

    def long(self, batches: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
        labels, width = pl.Series(list(self.periods.values())), len(self.others)
        for batch in batches:
            cells, filled = self._cells(batch)
            filled = filled & ~(self._totals(batch) | self._headers(batch)).to_numpy()
            # Row by row, so that each task's rows stay together.
            rows, periods = np.nonzero(filled.T)
            others = batch.select(ROW, *self.others)
            others.columns = [ROW, *map(str, range(width))]
            for start in range(0, len(rows), step := batch_rows(width + 2)):
                row, period = rows[start : start + step], periods[start : start + step]
                time, target = labels.gather(period), cells.gather(period * batch.height + row)
                yield others[row].hstack([time.alias(str(width)), target.alias(str(width + 1))])

    def measure(self, held: Sequence[str], part: Part) -> _Size:
        """The size of a part once it is long. Of the other columns, only those `held` count."""
        n_rows = n_bytes = n_totals = 0
        mixes_types = False
        for batch in part.batches:
            totals = self._totals(batch)
            cells, filled = self._cells(batch)
            filled = filled & ~totals.to_numpy()
            texts = (pl.col(key).cast(pl.String).str.len_bytes().fill_null(0) for key in held)
            row_bytes = batch.select(pl.sum_horizontal(texts)).to_series().to_numpy()
            row_bytes = row_bytes.astype(np.int64) + _TEXT_BYTES * len(held) + 2 * CELL_BYTES + 1
            n_rows += int(filled.sum())
            n_bytes += int(filled.sum(axis=0) @ row_bytes)
            n_totals += int(totals.sum())
            if cells.dtype == pl.String and not mixes_types:
                periods = map(batch.get_column, self.periods)
                mixes_types = any(c.dtype.is_float() and (c % 1 > 0).any() for c in periods)
        return _Size(n_rows, n_bytes, n_totals, mixes_types)

    def _totals(self, batch: pl.DataFrame) -> pl.Series:
        return are_totals(batch.select(self.others), list(self.ids))

    def _headers(self, batch: pl.DataFrame) -> pl.Series:
        same = (trimmed(pl.col(k).cast(pl.String)).eq_missing(n) for k, n in self.ids.items())
        return batch.select(pl.all_horizontal(same)).to_series()

    def _cells(self, batch: pl.DataFrame) -> tuple[pl.Series, np.ndarray]:
        """The periods' cells, one column after another, and (k, n) which of them are filled."""
        columns = list(map(batch.get_column, self.periods))
        if len({column.dtype for column in columns}) > 1 or columns[0].dtype != pl.String:
            columns = self._of_one_type(simplified(pl.DataFrame(columns))).get_columns()
        cells = pl.concat(columns, rechunk=True)
        values = cells.cast(pl.Float64, strict=False)
        filled = values.fill_nan(None).is_not_null()
        if cells.dtype == pl.String:
            words = cells.filter(~filled).drop_nulls().unique()
            words = words.filter(~(is_blank(words) | words.str.strip_chars().is_in(NO_VALUE)))
            filled |= cells.is_in(words.implode()).fill_null(value=False)
        return cells, filled.to_numpy().reshape(len(self.periods), batch.height)

    def _of_one_type(self, periods: pl.DataFrame) -> pl.DataFrame:
        """As text if any column is text, or else as numbers."""
        types = set(periods.dtypes)
        if pl.String not in types:
            return periods.cast(pl.Float64) if len(types) > 1 else periods
        numbers = [(key, dtype) for key, dtype in periods.schema.items() if dtype != pl.String]
        return periods.with_columns(with_mark(spelled(*each), self.mark) for each in numbers)
