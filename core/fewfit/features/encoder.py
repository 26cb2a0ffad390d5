"""The one mapping from named rows to a model's matrix, shared by fit, adapt and predict."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from itertools import accumulate
from typing import Any, Self

import numpy as np

from fewfit.arrays import Floats
from fewfit.errors import InputError
from fewfit.features.columns import (
    Columns,
    NamedRows,
    RowReader,
    as_portable,
    is_frame,
    is_plain,
    row_cells,
    slices,
)
from fewfit.features.encodings import (
    Date,
    Encoding,
    GapFlag,
    Log,
    Numbers,
    OneHot,
    UnknownLevel,
    weekday_shares,
    with_cycles,
)
from fewfit.features.feature import Feature, Levels
from fewfit.features.spelling import fold, make_unique, show
from fewfit.features.summary import Summary, is_learned
from fewfit.tasks import ColumnRoles


@dataclass(frozen=True)
class Encoder:
    """Gives each feature its encoding, and puts their columns side by side.

    The columns are in the order of the features. The flags of features that had gaps come last.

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
        """Pickle only the fields. The cached reader holds functions, which cannot be pickled."""
        return type(self), tuple(getattr(self, part.name) for part in fields(self))

    @classmethod
    def fit(
        cls,
        rows: NamedRows,
        features: Sequence[Feature],
        log: Sequence[str] = (),
        time: str | None = None,
    ) -> Self:
        """Learn from dicts or a frame. Reads only the `log` and the `is_learned` columns."""
        check_log(log, features)
        return cls.from_summary(Summary.of(rows, features, log), features, log, time)

    @classmethod
    def from_summary(
        cls, summary: Summary, features: Sequence[Feature], log: Sequence[str], time: str | None
    ) -> Self:
        """Learn from the summary of a table, which may have been merged from its parts."""
        for name in log:
            if n_bad := summary.columns[name].n_not_positive:
                message = (
                    f"The log of {show(name)} cannot be taken: {n_bad:,} of its values are zero "
                    "or negative. Take it out of `log`, or shift the column."
                )
                raise InputError(message, "invalid_value")
        fitted, mix, fill = [feature.model_copy() for feature in features], {}, {}
        for feature in filter(is_learned, fitted):
            name, column = feature.name, summary.columns[feature.name]
            if feature.type == "categorical":
                shares = column.level_shares(feature)
                feature.levels, mix[name] = list(shares), list(shares.values())
                continue
            if not column.n_values:
                message = f"The column {show(name)} is empty throughout. Leave it out."
                raise InputError(message, "empty_column")
            feature.has_gaps = column.n_gaps > 0
            if feature.date:
                feature.date = with_cycles(feature.date, column.hours)
                mix[name] = weekday_shares(feature.date, column.hours)
            if feature.optional:
                fill[name] = column.greatest if name == time else column.median()
        return cls(fitted, list(log), mix, fill, time)

    @cached_property
    def columns(self) -> list[str]:
        """A name for each column of the matrix: `hour`, `log(price)`, `season=winter`."""
        labels = (label for encoding in self._encodings for label in encoding.labels)
        return make_unique(labels, taken=["(intercept)"])

    @property
    def groups(self) -> list[list[int]]:
        """The columns of each categorical feature, and of each date's weekdays."""
        groups = []
        for encoding, span in self._spans:
            if isinstance(encoding, OneHot):
                groups.append(list(range(span.start, span.stop)))
            elif isinstance(encoding, Date) and encoding.dates.weekdays:
                groups.append(list(range(span.start + 1 + encoding.n_harmonics, span.stop)))
        return groups

    @property
    def roles(self) -> ColumnRoles:
        """The columns that a method treats apart: the time, dates' trends, and their harmonics."""
        time, dates, derived = None, [], list[int]()
        for encoding, span in self._spans:
            if isinstance(encoding, Date):
                dates.append(span.start)
                derived += range(span.start + 1, span.start + 1 + encoding.n_harmonics)
            if isinstance(encoding, Date | Log) and encoding.name == self.time:
                time = span.start
            elif isinstance(encoding, Numbers) and self.time in encoding.labels:
                time = span.start + encoding.labels.index(self.time)
        return ColumnRoles(time, tuple(dates), tuple(derived))

    def encode(self, rows: NamedRows, unknown_level: UnknownLevel = "error") -> Floats:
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
        """Valid rows as dicts for storing, which another version's encoder can read too.

        Extra keys are kept, since that encoder may use them. Dates become ISO 8601 and
        `na_values` become None, since it may have learned other spellings.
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
        for encoding, span in self._spans:
            encoding.write(columns, x[:, span], unknown_level)

    def _encoding(self, feature: Feature) -> Encoding:
        """The encoding for each kind of column."""
        name = feature.name
        if feature.type == "categorical":
            return OneHot(feature, Levels.of(feature), np.array(self.mix[name]))
        fill = self.fill.get(name, math.nan)
        if feature.date:
            return Date(name, feature.date, fill, self.mix[name])
        return Log(name, fill) if name in self.log else Numbers([name], [fill])

    @cached_property
    def _encodings(self) -> list[Encoding]:
        encodings: list[Encoding] = []
        for encoding in map(self._encoding, self.features):
            if encodings and isinstance(encodings[-1], Numbers) and isinstance(encoding, Numbers):
                encodings[-1].labels.extend(encoding.labels)
                encodings[-1].fill.extend(encoding.fill)
            else:
                encodings.append(encoding)
        return encodings + [GapFlag(feature.name) for feature in self.features if feature.has_gaps]

    @cached_property
    def _spans(self) -> list[tuple[Encoding, slice]]:
        """Each encoding with its columns. Levels go last, so that a bad number is refused first."""
        ends = list(accumulate(len(encoding.labels) for encoding in self._encodings))
        spans = zip(self._encodings, map(slice, [0, *ends], ends), strict=True)
        return sorted(spans, key=lambda pair: isinstance(pair[0], OneHot))

    @cached_property
    def _copies_numbers(self) -> bool:
        """Whether the matrix is just the numbers that were read, so that no copy is needed."""
        return all(isinstance(encoding, Numbers) for encoding in self._encodings)

    @cached_property
    def _reader(self) -> RowReader:
        return RowReader(self.features)


def check_log(log: Sequence[str], features: Sequence[Feature]) -> None:
    """Refuse to log a feature that is not numeric."""
    for feature in features:
        if feature.name in log and (feature.type == "categorical" or feature.date):
            kind = "a date" if feature.date else "categorical"
            message = f"The log of {show(feature.name)} cannot be taken: it is {kind}."
            raise InputError(message, "invalid_option")
