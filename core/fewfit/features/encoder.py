"""The one mapping from named rows to a model's matrix, shared by fit, adapt and predict."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import accumulate
from typing import Any, Literal, Self

import numpy as np

from fewfit.arrays import Floats
from fewfit.carried import Carried, bad_targets
from fewfit.errors import InputError
from fewfit.features.columns import (
    Columns,
    NamedRows,
    RowReader,
    as_portable,
    is_frame,
    is_plain,
    slices,
)
from fewfit.features.encodings import (
    GAP,
    NEW_LEVEL,
    CarriedNumber,
    Date,
    Encoding,
    GapFlag,
    GroupCode,
    Log,
    Numbers,
    OneHot,
    UnknownLevel,
    weekday_shares,
    with_cycles,
)
from fewfit.features.feature import Feature, Levels
from fewfit.features.spelling import fold, make_unique, refuse_cell, show
from fewfit.features.summary import Summary, is_learned, is_time
from fewfit.features.timeline import Timeline
from fewfit.tasks import ColumnRoles


@dataclass(frozen=True)
class Encoder:
    """Gives each feature its encoding, and puts their columns side by side.

    The columns are in the order of the features. The flags of features that had gaps follow.
    Features with a `role` are listed last, and their columns are `carried` after all the others.

    Attributes:
        features: The columns that it reads.
        log: The table's columns that are logged, which may include the target.
        mix: The share of the training rows that had each level of a categorical feature, or each
            weekday of a date.
        fill: What stands in for a gap in each optional numeric feature: training's median. For
            `time` it is training's latest, since a row without a time is about the present.
        time: The feature that orders each task's rows, if any.
        timelines: The description of each date and of `time`. Release 0.2.0 fitted none.
        marks: Set in the copies that `marking` and `ahead` give. It is not saved.
    """

    features: list[Feature]
    log: list[str]
    mix: Mapping[str, list[float]]
    fill: Mapping[str, float] = field(default_factory=dict)
    time: str | None = None
    timelines: Mapping[str, Timeline] = field(default_factory=dict)
    marks: Literal["gaps", "ahead"] | None = None

    def __post_init__(self) -> None:
        if not self.timelines:  # 0.2.0 converted every new offset, and its models still do
            object.__setattr__(self, "features", list(map(_with_fixed_offsets, self.features)))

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
        return cls.from_summary(Summary.of(rows, features, log, time), features, log, time)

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
        fitted, mix, fill, timelines = [feature.model_copy() for feature in features], {}, {}, {}
        for feature in fitted:
            if not is_learned(feature, time):
                continue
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
                fill[name] = float(column.times[-1]) if name == time else column.median()
            if is_time(feature, time):
                timelines[name] = Timeline.fit(column.times, feature, logged=name in log)
        return cls(fitted, list(log), mix, fill, time, timelines)

    def to_saved(self) -> dict[str, Any]:
        """The encoder as a description for `json.dump`."""
        timelines = {name: timeline.model_dump() for name, timeline in self.timelines.items()}
        return {
            "features": [feature.model_dump() for feature in self.features],
            "log": self.log,
            "mix": dict(self.mix),
            "fill": dict(self.fill),
            "time": self.time,
            **({"timelines": timelines} if timelines else {}),
        }

    @classmethod
    def from_saved(cls, saved: Mapping[str, Any]) -> Self:
        """The encoder that `to_saved` described, in this release or an earlier one."""
        features = [Feature.model_validate(feature) for feature in saved["features"]]
        timelines = {name: Timeline(**own) for name, own in saved.get("timelines", {}).items()}
        fill, time = saved.get("fill", {}), saved.get("time")
        return cls(features, saved["log"], saved["mix"], fill, time, timelines)

    @cached_property
    def marking(self) -> Self:
        """A copy that fills nothing. It marks gaps and unseen levels, for a model to fill."""
        return replace(self, marks="gaps")

    @cached_property
    def ahead(self) -> Self:
        """As `marking`, for rows of the future: they may lack any feature but the time.

        They still need their exposure or trials.
        Such a value is only not known yet. So it raises no flag, and is not the empty level.
        """
        features = [
            f
            if f.role not in (None, "group")
            else f.model_copy(update={"optional": f.name != self.time})
            for f in self.features
        ]
        return replace(self, features=features, marks="ahead")

    @cached_property
    def places(self) -> dict[str, slice]:
        """Each feature's columns, without its flag."""
        widths = [feature.width - feature.has_gaps for feature in self.features]
        ends = list(accumulate(widths))
        names = [feature.name for feature in self.features]
        return dict(zip(names, map(slice, [0, *ends], ends), strict=True))

    @property
    def flags(self) -> dict[int, int]:
        """The column that flags the gaps of each column that had some in training."""
        spans = [self.places[feature.name] for feature in self.features if feature.has_gaps]
        numbered = enumerate(spans, len(self.columns) - len(spans))
        return {column: flag for flag, span in numbered for column in range(span.start, span.stop)}

    @property
    def timeline(self) -> Timeline | None:
        """The description of `time`. It is None without a time, and in a model of 0.2.0."""
        return self.timelines.get(self.time) if self.time else None

    @cached_property
    def columns(self) -> list[str]:
        """A name for each column with a coefficient: `hour`, `log(price)`, `season=winter`."""
        labels = [label for encoding in self._encodings for label in encoding.labels]
        return make_unique(labels[: len(labels) - len(self.carried)], taken=["(intercept)"])

    @cached_property
    def carried(self) -> Carried:
        """The roles of the matrix's other columns, which follow the `columns`."""
        return carried_by(self.features)

    @cached_property
    def width(self) -> int:
        """The number of columns of the matrix, the carried ones included."""
        return len(self.columns) + len(self.carried)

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
        time, dates, derived, numbers = None, [], list[int](), list[tuple[str, int]]()
        for encoding, span in self._spans:
            if isinstance(encoding, Log | Numbers):
                names = [encoding.name] if isinstance(encoding, Log) else encoding.labels
                numbers += [(name, column) for column, name in enumerate(names, span.start)]
            if isinstance(encoding, Date):
                dates.append(span.start)
                derived += range(span.start + 1, span.start + 1 + encoding.n_harmonics)
            if isinstance(encoding, Date | Log) and encoding.name == self.time:
                time = span.start
            elif isinstance(encoding, Numbers) and self.time in encoding.labels:
                time = span.start + encoding.labels.index(self.time)
        return ColumnRoles(time, tuple(dates), tuple(derived), self.carried, tuple(numbers))

    def encode(self, rows: NamedRows, unknown_level: UnknownLevel = "error") -> Floats:
        """The (n, d) matrix of some rows. Anything but good rows is an `InputError`."""
        if unknown_level not in ("error", "average"):
            raise InputError(f'unknown_level must be "error" or "average", not {unknown_level!r}.')
        if is_frame(rows):
            x = np.zeros((len(rows), self.width))
            for part in slices(rows, self.features):
                self._write(part, x[part.first_row : part.first_row + part.n_rows], unknown_level)
            return x
        columns = self._reader.read(rows)
        if self._copies_numbers and not columns.has_gaps:
            return columns.matrix
        x = np.zeros((columns.n_rows, self.width))
        self._write(columns, x, unknown_level)
        return x

    def mark_flagged(self, x: Floats) -> None:
        """Mark, in place, the gaps that this encoder filled in its training rows x (n, d)."""
        for column, flag in self.flags.items():
            x[x[:, flag] == 1, column] = GAP

    def check_targets(self, x: Floats, y: Floats, target: str) -> None:
        """Refuse the first of the targets y (n,) that its row's trials or exposure rule out."""
        role = self.carried.size
        if role is None or len(x) != len(y) or (sizes := self.carried.column(x, role)) is None:
            return
        is_bad, rule = bad_targets(role, sizes, y)
        if is_bad.any():
            row, name = int(is_bad.argmax()), next(f.name for f in self.features if f.role == role)
            message = f"it is {y[row]:.10g} and {show(name)} is {sizes[row]:.10g}, but {rule}"
            raise refuse_cell("invalid_value", row, target, message)

    def name_rows(self, rows: Sequence[object]) -> list[dict[str, Any]]:
        """Valid rows as dicts for storing, which another version's encoder can read too.

        Extra keys are kept, since that encoder may use them. Dates become ISO 8601 and
        `na_values` become None, since it may have learned other spellings.
        """
        names = self._reader.names
        named = [
            row
            if isinstance(row, dict)
            else dict(zip(names, self._reader.cells(row, index), strict=True))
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
        name, marks = feature.name, self.marks is not None
        if feature.role == "group":
            return GroupCode(feature)
        if feature.role:
            return CarriedNumber(name, feature.role)
        if feature.type == "categorical":
            levels, mix = Levels.of(feature), np.array(self.mix[name])
            if not marks or len(mix) == 1:  # one level leaves nothing to be unsure of
                return OneHot(feature, levels, mix, mix)
            return OneHot(feature, levels, NEW_LEVEL, GAP, self.marks != "ahead")
        fill = GAP if marks else self.fill.get(name, math.nan)
        if feature.date:
            return Date(name, feature.date, fill, self.mix[name], self.timelines.get(name), marks)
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
        flags = [GapFlag(f.name, self.marks != "ahead") for f in self.features if f.has_gaps]
        end = len(encodings) - len(self.carried)
        return [*encodings[:end], *flags, *encodings[end:]]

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


def carried_by(features: Sequence[Feature]) -> Carried:
    return Carried(tuple(feature.role for feature in features if feature.role))


def _with_fixed_offsets(feature: Feature) -> Feature:
    date = feature.date and feature.date.model_copy(update={"fixed_offsets": True})
    return feature.model_copy(update={"date": date})


def check_log(log: Sequence[str], features: Sequence[Feature]) -> None:
    """Refuse to log a feature that is not numeric."""
    for feature in features:
        if feature.name in log and (feature.type == "categorical" or feature.date or feature.role):
            kind = "a date" if feature.date else "categorical"
            kind = f"the `{feature.role}`" if feature.role else kind
            message = f"The log of {show(feature.name)} cannot be taken: it is {kind}."
            raise InputError(message, "invalid_option")
