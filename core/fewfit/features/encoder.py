"""The one mapping from named rows to a model's matrix, shared by fit, adapt and predict."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from itertools import accumulate
from typing import Any, Self

import numpy as np

from fewfit.arrays import Floats
from fewfit.errors import InputError
from fewfit.features.columns import (
    Columns,
    RowReader,
    Rows,
    as_portable,
    is_frame,
    is_plain,
    row_cells,
    slices,
)
from fewfit.features.encodings import (
    Date,
    GapFlag,
    Log,
    Numbers,
    OneHot,
    Term,
    UnknownLevel,
    level_shares,
    weekday_shares,
    with_cycles,
)
from fewfit.features.feature import Feature, Levels
from fewfit.features.spelling import fold, make_unique, show
from fewfit.tasks import ColumnRoles


@dataclass(frozen=True)
class Encoder:
    """Gives each feature its term, and puts the terms' columns side by side in that order.

    The flags of the features that had gaps come last.

    Attributes:
        features: The columns that it reads.
        log: The table's columns that are logged, which may include the target.
        mix: The share of the training rows that had each level of a categorical feature, or each
            weekday of a date.
        fill: What stands in for a gap in each optional numeric feature: training's median. For
            `time` it is training's latest, since a row without a time is about the present.
        time: The feature that orders each task's rows, if any.
    """

    features: list[Feature]
    log: list[str]
    mix: Mapping[str, list[float]]
    fill: Mapping[str, float] = field(default_factory=dict)
    time: str | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickles the fields alone: the cached reader holds functions that cannot be."""
        return type(self), tuple(getattr(self, part.name) for part in fields(self))

    @classmethod
    def fit(
        cls,
        rows: Rows,
        features: Sequence[Feature],
        log: Sequence[str] = (),
        time: str | None = None,
    ) -> Self:
        """Learn from dicts or a frame. Reads only the `log` and the `is_learned` columns."""
        check_log(log, features)
        by_name = {feature.name: feature for feature in features}
        for name in log:
            values = read_values(rows, by_name.get(name) or Feature(name=name, type="numeric"))
            check_positive(name, int(np.count_nonzero(values <= 0)))
        mix, fill = {}, {}
        for name, feature in by_name.items():
            if feature.type == "categorical":
                shares = level_shares(read(rows, [feature]), feature)
                by_name[name] = feature.model_copy(update={"levels": list(shares)})
                mix[name] = list(shares.values())
            elif is_learned(feature):
                values = read_values(rows, feature)
                by_name[name] = feature = with_values(feature, values)
                values = values[~np.isnan(values)]
                if feature.date:
                    mix[name] = weekday_shares(feature.date, values)
                if feature.optional:
                    fill[name] = float(values.max() if name == time else np.median(values))
        return cls(list(by_name.values()), list(log), mix, fill, time)

    @cached_property
    def columns(self) -> list[str]:
        """A name for each column of the matrix: `hour`, `log(price)`, `season=winter`."""
        labels = (label for term in self._terms for label in term.labels)
        return make_unique(labels, taken=["(intercept)"])

    @property
    def groups(self) -> list[list[int]]:
        """The columns of each categorical feature, and of each date's weekdays."""
        groups = []
        for term, span in self._spans:
            if isinstance(term, OneHot):
                groups.append(list(range(span.start, span.stop)))
            elif isinstance(term, Date) and term.dates.weekdays:
                groups.append(list(range(span.start + 1 + term.n_harmonics, span.stop)))
        return groups

    @property
    def roles(self) -> ColumnRoles:
        """The columns that a method treats apart: the time, dates' trends, and their harmonics."""
        time, dates, derived = None, [], list[int]()
        for term, span in self._spans:
            if isinstance(term, Date):
                dates.append(span.start)
                derived += range(span.start + 1, span.start + 1 + term.n_harmonics)
            if isinstance(term, Date | Log) and term.name == self.time:
                time = span.start
            elif isinstance(term, Numbers) and self.time in term.labels:
                time = span.start + term.labels.index(self.time)
        return ColumnRoles(time, tuple(dates), tuple(derived))

    def encode(self, rows: Rows, unknown_level: UnknownLevel = "error") -> Floats:
        """The (n, d) matrix of some rows. Anything but good rows is an `InputError`."""
        if unknown_level not in ("error", "average"):
            raise InputError(f'unknown_level must be "error" or "average", not {unknown_level!r}.')
        if is_frame(rows):
            x = np.zeros((len(rows), len(self.columns)))
            for part in slices(rows, self.features):
                self._write(part, x[part.first_row : part.first_row + part.n_rows], unknown_level)
            return x
        columns = self._reader.read(rows)
        if self._copies_numbers and not columns.has_gaps:
            return columns.matrix
        x = np.zeros((columns.n_rows, len(self.columns)))
        self._write(columns, x, unknown_level)
        return x

    def name_rows(self, rows: Sequence[object]) -> list[dict[str, Any]]:
        """Good rows as dicts that mean the same to another encoder.

        A dict keeps its other keys, which that one may need. It gets its dates in ISO 8601 and
        its `na_values` as None, since the other may have learned other spellings.
        """
        names = self._reader.names
        named = [
            row
            if isinstance(row, dict)
            else dict(zip(names, row_cells(row, names, index), strict=True))
            for index, row in enumerate(rows)
        ]
        spelled = {fold(f.name): f for f in self.features if not is_plain(f)}

        def respelled(key: str, cell: object) -> object:
            return as_portable(cell, spelled[fold(key)]) if fold(key) in spelled else cell

        if not spelled:
            return named
        return [{key: respelled(key, cell) for key, cell in row.items()} for row in named]

    def _write(self, columns: Columns, x: Floats, unknown_level: UnknownLevel) -> None:
        for term, span in self._spans:
            term.write(columns, x[:, span], unknown_level)

    def _term(self, feature: Feature) -> Term:
        """The term for each kind of column."""
        name = feature.name
        if feature.type == "categorical":
            return OneHot(feature, Levels.of(feature), np.array(self.mix[name]))
        fill = self.fill.get(name, math.nan)
        if feature.date:
            return Date(name, feature.date, fill, self.mix[name])
        return Log(name, fill) if name in self.log else Numbers([name], [fill])

    @cached_property
    def _terms(self) -> list[Term]:
        terms: list[Term] = []
        for term in map(self._term, self.features):
            if terms and isinstance(terms[-1], Numbers) and isinstance(term, Numbers):
                terms[-1].labels.extend(term.labels)
                terms[-1].fill.extend(term.fill)
            else:
                terms.append(term)
        return terms + [GapFlag(feature.name) for feature in self.features if feature.has_gaps]

    @cached_property
    def _spans(self) -> list[tuple[Term, slice]]:
        """Each term with its columns. Levels go last, so a bad number is reported before them."""
        ends = list(accumulate(len(term.labels) for term in self._terms))
        spans = zip(self._terms, map(slice, [0, *ends], ends), strict=True)
        return sorted(spans, key=lambda pair: isinstance(pair[0], OneHot))

    @cached_property
    def _copies_numbers(self) -> bool:
        """Whether the terms would only copy the numbers that were read, which can be spared."""
        return all(isinstance(term, Numbers) for term in self._terms)

    @cached_property
    def _reader(self) -> RowReader:
        return RowReader(self.features)


def read(rows: Rows, features: Sequence[Feature]) -> Iterable[Columns]:
    """Some columns of a table, in one or more parts."""
    if is_frame(rows):
        return slices(rows, features)
    return [RowReader(features).read(rows)]


def read_values(rows: Rows, feature: Feature) -> Floats:
    """(n,) one numeric column of a table."""
    return np.concatenate([part.numbers([feature.name])[:, 0] for part in read(rows, [feature])])


def is_learned(feature: Feature) -> bool:
    """Whether a feature's term depends on the training rows."""
    return feature.type == "categorical" or feature.optional or feature.date is not None


def with_values(feature: Feature, values: Floats) -> Feature:
    """A numeric feature with what its values (n,) show: gaps, and the cycles of a date."""
    present = values[~np.isnan(values)]
    if not len(present):
        message = f"The column {show(feature.name)} is empty throughout. Leave it out."
        raise InputError(message, "empty_column")
    date = feature.date and with_cycles(feature.date, present)
    return feature.model_copy(update={"has_gaps": len(present) < len(values), "date": date})


def check_log(log: Sequence[str], features: Sequence[Feature]) -> None:
    """Refuse to log a feature that is not numeric."""
    for feature in features:
        if feature.name in log and (feature.type == "categorical" or feature.date):
            kind = "a date" if feature.date else "categorical"
            message = f"The log of {show(feature.name)} cannot be taken: it is {kind}."
            raise InputError(message, "invalid_option")


def check_positive(name: str, bad: int) -> None:
    """Refuse to log a column of which `bad` values are not positive."""
    if bad:
        message = (
            f"The log of {show(name)} cannot be taken: {bad:,} of its values are zero "
            "or negative. Take it out of `log`, or shift the column."
        )
        raise InputError(message, "invalid_value")
