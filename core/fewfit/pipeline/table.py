"""A table of many tasks, as dicts or a frame, made ready for a fit."""

import re
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from fewfit.arrays import Floats
from fewfit.carried import ROLES, Carried, Role
from fewfit.errors import InputError, Notice
from fewfit.features import Encoder, Feature, NamedRows
from fewfit.features.cells import (
    FEW,
    OPEN_ENDED,
    are_rare_codes,
    as_label,
    is_gap,
    mixed_column,
    to_number,
)
from fewfit.features.columns import cells_of, is_frame, read, read_values, row_index
from fewfit.features.date_formats import DateSurvey, check_format, is_date_name
from fewfit.features.spelling import fold, refuse_cell, show, show_all, spell, tidy
from fewfit.pipeline.panel import PANEL_ROWS, Absent, Panel, check_absent
from fewfit.pipeline.reshape import as_codes, lengthen, read_header, with_zeros
from fewfit.pipeline.target import Target, order_answers
from fewfit.pipeline.wide import wide_hint
from fewfit.tasks import Tasks

# A column's type is judged on its first SAMPLE cells that are not empty.
SAMPLE = 1_000
# Text with more than MAX_LEVELS levels is probably an id or a comment.
MAX_LEVELS = 1_000
# Text looks like a group if it has over MANY_LEVELS, or from NESTED_LEVELS up if each task has one.
# Fewer levels say too little of how levels vary.
MANY_LEVELS, NESTED_LEVELS = 50, 5
# Among numbers these are no codes, and are refused until `na_values` names them.
_GAP_WORDS = ("na", "n/a", "#n/a", "nan", "null", "inf", "-inf", "?", "-", ".")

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
    wide: bool = False
    absent: Absent = "skip"
    groups: Sequence[str] = ()
    weight: str | None = None
    exposure: str | None = None
    trials: str | None = None


def prepare(
    rows: NamedRows, options: TableOptions, warnings: list[Notice] | None = None
) -> tuple[Encoder, Target, Tasks]:
    """The fitted encoder and target, and the tasks that they encode the rows as.

    Each guess, and each thing that was left out or added, goes to `warnings`.
    """
    if options.missing not in ("error", "keep"):
        raise InputError(f'missing must be "error" or "keep", not {options.missing!r}.')
    given = options.na_values
    codes = [spell(code) for code in ([given] if isinstance(given, str | int | float) else given)]
    time, periods, warnings = None, list[str](), [] if warnings is None else warnings
    if options.wide:
        rows, options, time, periods = _long(rows, options, codes, warnings)
    check_absent(options.absent, options.time)
    keys = _keys(rows, every_row=options.missing == "keep")
    names = list(keys)
    task = _find("task", options.task, names)
    (target,) = _find("target", options.target, names)
    times = _find("time", options.time or (), names)
    carried = _find_carried(options, names)
    apart: dict[str, list[str]] = {role: [name] for role, name in carried.items()}
    groups = _find("groups", options.groups, names)
    _check_apart(target=[target], time=times, groups=groups, **apart)
    chosen = [name for name in names if name not in (*task, target, *groups, *carried.values())]
    if options.features is not None:
        chosen = _find("features", options.features, names)
        _check_apart(features=chosen, groups=groups)
    _check_apart(task=task, target=[target], time=times, **apart)
    _check_apart(task=task, target=[target], features=chosen, **apart)
    chosen = list(dict.fromkeys([*chosen, *times]))
    exact = _find("exact", options.exact, [*chosen, *groups])
    categorical = _find("categorical", options.categorical, [*chosen, *groups]) + exact
    _check_apart(groups=groups, log=_find("log", options.log, names) if groups else ())
    _check_apart(time=times, categorical=categorical)
    log = _find("log", options.log, [*chosen, target])

    features = []
    for name in chosen:
        feature, column = _untyped(name, options, codes), _Column(rows, keys[name], codes)
        feature.exact = name in exact
        if name in times:
            feature = time = time or _typed(feature, column, options, is_time=True)
        elif name not in categorical and column.holds_codes():
            warnings.append(mixed_column(name))
        elif name not in categorical:
            feature = _typed(feature, column, options, is_time=False)
        features.append(feature)
    # A row that cannot be placed in time is refused.
    when = read_values(rows, time.model_copy(update={"optional": False})) if time else None
    answers = _answers(target, _Column(rows, keys[target], codes), options.positive)
    outcome = Target.of(target, log, answers, codes)
    y, ids = outcome.values(_targets(rows, outcome, keys[target])), _ids(rows, task)
    shared = {"optional": options.missing == "keep", "na_values": codes}
    features += [
        Feature(name=name, type="categorical", role="group", exact=name in exact, **shared)
        for name in groups
    ]
    features += _carrying(rows, carried, (target, y), codes)
    if time and options.absent == "zero":
        owner = as_codes(ids.tolist())
        rows, origin = with_zeros(rows, keys, features, time, periods, owner, (target, y), warnings)
        y, when = read_values(rows, Feature(name=target, type="numeric")), read_values(rows, time)
        ids = ids[origin]

    encoder = Encoder.fit(rows, features, log, time.name if time else None)
    _check_levels(encoder.features, categorical)
    x = encoder.encode(rows)
    tasks = Tasks.from_rows(x, outcome.encode(y), ids, encoder.roles)
    if time and when is not None:
        warnings += replace(_panel(ids, when, x, y), wide=options.wide).warnings(time, target)
    return encoder, outcome, tasks


def _find_carried(options: TableOptions, names: Sequence[str]) -> dict[Role, str]:
    """The column of each carried role, which can be neither a label nor logged."""
    given = {role: getattr(options, role) for role in ROLES if getattr(options, role)}
    found: dict[str, list[str]] = {role: _find(role, name, names) for role, name in given.items()}
    for option in ("categorical", "exact", "log") if found else ():
        _check_apart(**found, **{option: _find(option, getattr(options, option), names)})
    return {role: found[role][0] for role in Carried(tuple(given)).roles}


def _carrying(
    rows: NamedRows, carried: Mapping[Role, str], y: tuple[str, Floats], codes: list[str]
) -> list[Feature]:
    """The carried columns' descriptions, once their values and the target `y` are checked."""
    features = [Feature.carrying(name, role) for role, name in carried.items()]
    for feature in features:
        # Only a later row may lack its weight.
        read_values(rows, Feature(name=feature.name, type="numeric", na_values=codes))
        alone = Encoder([feature], [], {})
        alone.check_targets(alone.encode(rows), y[1], y[0])
    return features


def _long(
    rows: NamedRows, options: TableOptions, codes: list[str], warnings: list[Notice]
) -> tuple[NamedRows, TableOptions, Feature, list[str]]:
    """A wide table as a long one, the options that read that, its time, and its periods."""
    keys = _keys(rows, every_row=True)
    task = _find("task", options.task, list(keys), wide=True)
    lists = (options.features or (), options.categorical, options.exact)
    wanted = {fold(str(n)) for some in lists for n in ([some] if isinstance(some, str) else some)}
    wanted |= {fold(getattr(options, role) or "") for role in ROLES} - {""}
    named = [*task, *(name for name in keys if fold(name) in wanted)]
    header = read_header(rows, keys, named, options.date_format)
    name, target = header.new_names(options.time, options.target)
    labels = _Column([{name: label} for label in header.periods], name, ())
    time = _typed(_untyped(name, options, []), labels, options, is_time=True)
    rows = lengthen(rows, keys, header, task, (time, target), codes, options.absent, warnings)
    return rows, replace(options, time=name, target=target), time, header.periods


def _untyped(name: str, options: TableOptions, codes: list[str]) -> Feature:
    optional = options.missing == "keep"
    return Feature(name=name, type="categorical", optional=optional, na_values=codes)


def _panel(ids: NDArray[np.object_], times: Floats, x: Floats, y: Floats) -> Panel:
    """Every task of a small table, and evenly spaced tasks of a large one."""
    owner = as_codes(ids.tolist())
    some = np.flatnonzero(owner % -(-len(y) // PANEL_ROWS) == 0)[: 2 * PANEL_ROWS]
    _, first, owner = np.unique(owner[some], return_index=True, return_inverse=True)
    # Unequal rows are all but certain to have unequal sums with these weights.
    sums = sum(np.sqrt(j + np.pi) * x[some, j] for j in range(x.shape[1]))
    return Panel(ids[some[first]].tolist(), owner, times[some], y[some], np.asarray(sums))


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

    def holds_codes(self) -> bool:
        """Whether it is mostly numbers, yet a set of codes such as K, 1, 2, 3 or 1, 2, 3+."""
        is_typed = is_frame(self.rows) and re.match(
            "(?i)u?int|float", str(self.rows[self.key].dtype)
        )
        if is_typed or not self.is_numeric():
            return False
        seen = Counter[float | str]()
        for cell in self.filled():
            number = to_number(cell)
            if number is None and not isinstance(cell, str):
                return False
            seen[fold(str(cell)) if number is None else number] += 1
            if len(seen) > FEW:
                return False
        words = [cell for cell in seen if isinstance(cell, str)]
        numbers = [cell for cell in seen if not isinstance(cell, str)]
        if not words or any(word in _GAP_WORDS for word in words):
            return False
        is_whole = all(number.is_integer() for number in numbers)
        if is_whole and all(re.match(OPEN_ENDED, word) for word in words):
            return True
        is_rare = are_rare_codes(words, sum(seen[word] for word in words), len(words))
        return 2 * len(seen) <= seen.total() and ((is_whole and is_rare) or len(numbers) == 1)


def _typed(feature: Feature, column: _Column, options: TableOptions, *, is_time: bool) -> Feature:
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


def _find(
    option: str, wanted: Sequence[str], names: Sequence[str], wide: bool = False
) -> list[str]:
    """The columns that an option names, as the table spells them.

    A refusal advises the option `wide` for a sheet of periods, unless it is set already.
    """
    spellings = {fold(name): name for name in names} | {name: name for name in names}
    found = []
    for name in map(str, [wanted] if isinstance(wanted, str | int) else wanted):
        spelling = spellings.get(name, spellings.get(fold(name)))
        if spelling is None:
            message = (
                f"There is no column {show(name)}. "
                f"Set `{option}` from these columns: {show_all(names)}."
            )
            hint = wide_hint(names) if option in ("task", "target", "time") and not wide else ""
            raise InputError(message + hint, "missing_column")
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


def group_advice(name: str, n_levels: int, n_tasks: int, is_constant: bool) -> list[Notice]:
    """`looks_like_group`, for a categorical feature that `is_constant` within tasks or is not."""
    if is_constant and NESTED_LEVELS <= n_levels < n_tasks:
        cause = f"has {n_levels:,} levels, and each task lies in one of them"
    elif not is_constant and n_levels > MANY_LEVELS:
        cause = f"has {n_levels:,} levels, and each gets a coefficient in every task"
    else:
        return []
    message = (
        f"The column {show(name)} {cause}. If they are members of a population, as schools or "
        f"stores are, set `groups={name}`: each then gets one shrunken effect, and a new one is no "
        "error."
    )
    return [Notice("looks_like_group", message, (name,), (f"groups={name}",))]


def group_warnings(encoder: Encoder, tasks: Tasks) -> list[Notice]:
    """The `group_advice` for each categorical feature."""
    notices = []
    for feature in encoder.features:
        if len(feature.levels or ()) >= NESTED_LEVELS:
            level = tasks.x[:, encoder.places[feature.name]].argmax(axis=1)
            is_constant = bool((level == level[tasks.offsets[tasks.owner]]).all())
            notices += group_advice(feature.name, feature.width, tasks.n_tasks, is_constant)
    return notices


def _check_levels(features: Sequence[Feature], confirmed: Sequence[str]) -> None:
    for feature in features:
        if feature.width > MAX_LEVELS and feature.name not in confirmed:
            message = (
                f"The column {show(feature.name)} has {feature.width:,} levels. Name it in "
                "`groups` to give each a shrunken effect, leave it out of `features`, or name it "
                "in `categorical` to confirm them."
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
