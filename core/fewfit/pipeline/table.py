"""A table of many tasks, as dicts or a frame, made ready for a fit."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from fewfit.errors import InputError
from fewfit.features import Encoder, Feature, NamedRows
from fewfit.features.cells import as_label, is_gap, to_number
from fewfit.features.columns import cells_of, is_frame, read, read_values, row_index
from fewfit.features.date_formats import DateSurvey, check_format, is_date_name
from fewfit.features.spelling import fold, refuse_cell, show, show_all, spell, tidy
from fewfit.pipeline.target import Target, order_answers
from fewfit.tasks import Tasks

# A column's type is judged on its first SAMPLE cells that are not empty.
SAMPLE = 1_000
# Text with more than MAX_LEVELS levels is probably an id or a comment.
MAX_LEVELS = 1_000

Missing = Literal["error", "keep"]


@dataclass(frozen=True)
class TableOptions:
    """Which columns play which part, and how they are read. `Pipeline.fit` explains each."""

    task: str | Sequence[str]
    target: str
    features: Sequence[str] | None = None
    categorical: Sequence[str] = ()
    exact: Sequence[str] = ()
    log: Sequence[str] = ()
    missing: Missing = "error"
    na_values: Sequence[str | float] = ()
    dates: bool = False
    time: str | None = None
    date_format: str | None = None
    positive: str | None = None


def prepare(rows: NamedRows, options: TableOptions) -> tuple[Encoder, Target, Tasks]:
    """The fitted encoder and target, and the tasks that they encode the rows as."""
    if options.missing not in ("error", "keep"):
        raise InputError(f'missing must be "error" or "keep", not {options.missing!r}.')
    keys = _keys(rows, every_row=options.missing == "keep")
    names = list(keys)
    task, (target,) = _find("task", options.task, names), _find("target", options.target, names)
    times = _find("time", options.time or (), names)
    chosen = [name for name in names if name not in (*task, target)]
    if options.features is not None:
        chosen = _find("features", options.features, names)
    _check_apart(task=task, target=[target], time=times)
    _check_apart(task=task, target=[target], features=chosen)
    chosen = list(dict.fromkeys([*chosen, *times]))
    exact = _find("exact", options.exact, chosen)
    categorical = _find("categorical", options.categorical, chosen) + exact
    _check_apart(time=times, categorical=categorical)
    log = _find("log", options.log, [*chosen, target])
    given = options.na_values
    codes = [spell(code) for code in ([given] if isinstance(given, str | int | float) else given)]

    features = []
    for name in chosen:
        feature = Feature(name=name, type="categorical", exact=name in exact, na_values=codes)
        feature.optional = options.missing == "keep"
        if name not in categorical:
            feature = _typed(feature, _Column(rows, keys[name], codes), options, name in times)
        features.append(feature)
    encoder = Encoder.fit(rows, features, log, times[0] if times else None)
    _check_levels(encoder.features, categorical)
    for feature in features:
        if feature.name in times:  # a row that cannot be placed in time is refused
            read_values(rows, feature.model_copy(update={"optional": False}))
    answers = _answers(target, _Column(rows, keys[target], codes), options.positive)
    outcome = Target.of(target, log, answers, codes)
    x, y = encoder.encode(rows), outcome.encode(_targets(rows, outcome, keys[target]))
    return encoder, outcome, Tasks.from_rows(x, y, _ids(rows, task), encoder.roles)


@dataclass(frozen=True)
class _Column:
    rows: Any
    key: Any
    na_values: Sequence[str]

    def filled(self) -> Iterable[object]:
        """Its cells, without the gaps."""
        cells: Iterable[object]
        if is_frame(self.rows):
            column = self.rows[self.key]
            parts = (column[start : start + SAMPLE] for start in range(0, len(column), SAMPLE))
            cells = (cell for part in parts for cell in cells_of(part))
        else:
            cells = (row.get(self.key) for row in self.rows if isinstance(row, Mapping))
        return (cell for cell in cells if not is_gap(cell, self.na_values))

    def is_numeric(self) -> bool:
        """Whether numbers are at least half of it. The encoder then refuses its other cells."""
        dtype = str(self.rows[self.key].dtype) if is_frame(self.rows) else ""
        if dtype.startswith(("category", "Categorical", "Enum")):
            return False
        sample = list(islice(self.filled(), SAMPLE))
        return 2 * sum(to_number(cell) is not None for cell in sample) >= len(sample)


def _typed(feature: Feature, column: _Column, options: TableOptions, is_time: bool) -> Feature:
    """The feature as dates or numbers if its column holds them, or else still categorical."""
    name, is_numeric, dates = feature.name, column.is_numeric(), None
    if is_time or (options.dates and (not is_numeric or is_date_name(name))):
        survey = DateSurvey(name, check_format(options.date_format), expected=is_time)
        survey.add(column.filled())
        dates = survey.dates()
        if is_time and not dates and (example := survey.numbered_like()):
            return feature.model_copy(update={"type": "numeric", "numbered_like": example})
    if dates or is_numeric:
        return feature.model_copy(update={"type": "numeric", "date": dates})
    if is_time:
        message = f"`time` needs dates or numbers, which the column {show(name)} does not hold."
        raise InputError(message, "invalid_option")
    if any(hasattr(cell, "isoformat") for cell in islice(column.filled(), 1)):
        message = f"The column {show(name)} holds dates. Pass dates=True, or leave it out."
        raise InputError(message, "invalid_value")
    return feature


def _answers(name: str, column: _Column, positive: str | None) -> list[str]:
    """A target's words for 0 and for 1, if it is two words."""
    if column.is_numeric() and positive is None:
        return []
    labels = (as_label(cell, index, name) for index, cell in enumerate(column.filled()))
    words = list(dict.fromkeys(tidy(spell(label)) for label in labels))
    answers = order_answers(words, None if positive is None else spell(positive), name)
    if answers is None:
        message = (
            f"The target {show(name)} holds {show_all(words, 10)}. "
            "It must hold numbers, or two words such as yes and no."
        )
        raise InputError(message, "invalid_value")
    return answers


def _targets(rows: Any, target: Target, key: Any) -> Any:
    if not target.levels:
        return read_values(rows, Feature(name=target.name, type="numeric"))
    return cells_of(rows[key]) if is_frame(rows) else [row.get(key) for row in rows]


def _keys(rows: NamedRows, *, every_row: bool) -> dict[str, Any]:
    """Each column's name, with its key: in the frame, in the first row, or in `every_row`."""
    if is_frame(rows) and len(rows):
        return {str(key): key for key in rows.columns}
    if isinstance(rows, list | tuple) and rows and isinstance(rows[0], Mapping):
        named = (row for row in (rows if every_row else rows[:1]) if isinstance(row, Mapping))
        return {str(key): key for key in dict.fromkeys(key for row in named for key in row)}
    raise InputError("A fit needs one or more named rows: a list of dicts, or a data frame.")


def _find(option: str, wanted: Sequence[str], names: Sequence[str]) -> list[str]:
    """The columns that an option names, as the table spells them."""
    spellings = {fold(name): name for name in names} | {name: name for name in names}
    found = []
    for name in map(str, [wanted] if isinstance(wanted, str | int) else wanted):
        spelling = spellings.get(name, spellings.get(fold(name)))
        if spelling is None:
            message = (
                f"There is no column {show(name)}. "
                f"Set `{option}` from these columns: {show_all(names)}."
            )
            raise InputError(message, "missing_column")
        found.append(spelling)
    return list(dict.fromkeys(found))


def _check_apart(**columns: Sequence[str]) -> None:
    """Refuse a column that two of these options name."""
    first_named: dict[str, str] = {}
    for option, names in columns.items():
        for name in names:
            if first_named.setdefault(name, option) != option:
                message = (
                    f"The column {show(name)} is in both `{first_named[name]}` and `{option}`."
                )
                raise InputError(message, "invalid_option")


def _check_levels(features: Sequence[Feature], confirmed: Sequence[str]) -> None:
    for feature in features:
        if feature.width > MAX_LEVELS and feature.name not in confirmed:
            message = (
                f"The column {show(feature.name)} has {feature.width:,} levels. Leave it out of "
                "`features`, or name it in `categorical` to confirm them."
            )
            raise InputError(message, "too_many_levels")


def _ids(rows: NamedRows, names: Sequence[str]) -> NDArray[np.object_]:
    """Each row's task. The values of several columns are joined by `/`."""
    if len(names) == 1:
        return _id_column(rows, names[0])
    keys = list(zip(*(map(spell, _id_column(rows, name)) for name in names), strict=True))
    by_id: dict[str, tuple[str, ...]] = {}
    for key in dict.fromkeys(keys):
        if (other := by_id.setdefault("/".join(key), key)) != key:
            message = f"The tasks ({show_all(other)}) and ({show_all(key)}) would share an id."
            raise InputError(message, "invalid_task")
    return np.array(["/".join(key) for key in keys], dtype=object)


def _id_column(rows: NamedRows, name: str) -> NDArray[np.object_]:
    ids = np.empty(len(rows), dtype=object)
    for columns in read(rows, [Feature(name=name, type="categorical")]):
        part = ids[columns.first_row :]
        for where, cell in columns.cells(name):
            if cell is None or cell != cell or not isinstance(cell, Hashable):
                message = f"{show(cell)} is not a task id. Drop the row or name its task"
                raise refuse_cell("invalid_task", row_index(columns, where), name, message)
            part[where] = cell
    return ids
