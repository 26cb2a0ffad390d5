"""The rows that a forecast is for: each task's next steps, with whatever is known of them.

A cell is known if `future` gives it, or if its feature never varies within a task. Every other
cell is left as a gap, which the model fills from the task's own rows.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from fewfit.arrays import Floats, Ints
from fewfit.carried import UNNAMED_LEVEL, Role
from fewfit.errors import InputError, Notice
from fewfit.features import Encoder, NamedRows, RowError, UnknownLevel
from fewfit.features.cells import is_gap
from fewfit.features.columns import as_rows, cells_of, is_frame, read_values
from fewfit.features.feature import Feature
from fewfit.features.spelling import fold, show, show_all
from fewfit.features.timeline import Timeline
from fewfit.model.unknowns import Unknowns
from fewfit.pipeline.known import spell_id

# A feature is constant within tasks if less than this share of its variance lies within them.
_CONSTANT = 1e-6
# A task needs this many rows for each spell at a level, to show that it keeps its levels.
_ROWS_A_SPELL = 4
# Stands for the task of a row of `future` that names none.
EVERY_TASK = ""


@dataclass(frozen=True, eq=False)
class Calendar:
    """A model's time: the way from a user's times to encoded ones, and on to the next steps."""

    encoder: Encoder
    timeline: Timeline

    @cached_property
    def feature(self) -> Feature:
        feature = next(own for own in self.encoder.features if own.name == self.encoder.time)
        return feature.model_copy(update={"optional": False})

    @cached_property
    def column(self) -> int:
        return int(self.encoder.places[self.feature.name].start)

    def rows_at(self, times: Sequence[object]) -> Floats:
        """(n, d) encoded rows at times as a user writes them, with gaps in all other cells."""
        return encode_known(self.encoder, [{self.feature.name: time} for time in times], "error")

    def steps_after(self, last: float, ahead: int) -> tuple[list[Any], Floats]:
        """The next times, as a user writes them and as `rows_at` encodes them."""
        try:
            times = self.timeline.write(self.timeline.ahead(last, ahead))
        except (OverflowError, ValueError):
            message = "The steps run past the year 9999. Lower `ahead`, or check the tasks' times."
            raise InputError(message, "invalid_option") from None
        return times, self.rows_at(times)


def encode_known(
    encoder: Encoder, rows: Sequence[Mapping[str, Any]], unknown_level: UnknownLevel
) -> Floats:
    """(n, d) rows that may lack any column but the time. What they lack is NaN."""
    carried = [feature.name for feature in encoder.features if feature.role]
    rows = [{key: cell for key, cell in row.items() if not is_gap(cell)} for row in rows]
    lacking = [[n for n in carried if fold(n) not in map(fold, row)] for row in rows]
    whole = [dict.fromkeys(names, 1) | row for names, row in zip(lacking, rows, strict=True)]
    x = encoder.ahead.encode(whole, unknown_level)
    for column, name in enumerate(carried, len(encoder.columns)):
        x[[name in names for names in lacking], column] = np.nan
    return x


@dataclass(frozen=True, eq=False)
class Future:
    """What a caller knows of the steps.

    Attributes:
        x: (n, d) The encoded rows, with NaN where they give nothing.
        places: For each task, and for EVERY_TASK, the index of its row at each encoded time.
        times: (n,) As they were written.
        warnings: Of columns that the model does not use.
    """

    x: Floats
    places: Mapping[str, Mapping[float, int]]
    times: Sequence[object]
    warnings: Sequence[Notice]

    @classmethod
    def read(
        cls,
        given: NamedRows,
        calendar: Calendar,
        task_column: str,
        find: Callable[[Sequence[str]], Mapping[str, str]],
        unknown_level: UnknownLevel,
    ) -> Self:
        """`find` gives the task that each id names, and leaves out those that name none."""
        encoder, time = calendar.encoder, calendar.feature
        rows = [_with_time(row, index, encoder) for index, row in enumerate(_as_dicts(given))]
        try:
            read = read_values(rows, time)
            x = encode_known(encoder, rows, unknown_level)
        except RowError as error:
            raise RowError(f"In `future`: {error}", error.code, error.cells) from None
        folded = [{fold(key): cell for key, cell in row.items()} for row in rows]
        times = [row[fold(time.name)] for row in folded]
        # Any day may name its month, but another weekday is more likely a mistake.
        if (
            calendar.timeline.step == "week"
            and (off := abs(read - x[:, calendar.column]) >= 1).any()
        ):
            raise off_the_steps(int(off.argmax()), times[off.argmax()], "is on another weekday")

        ids = [_task_of(row, index, task_column) for index, row in enumerate(folded)]
        found = {**find(sorted(set(ids) - {EVERY_TASK})), EVERY_TASK: EVERY_TASK}
        places: dict[str, dict[float, int]] = {}
        for index, (id_, at) in enumerate(zip(ids, x[:, calendar.column].tolist(), strict=True)):
            if id_ not in found:
                message = f"Row {index + 1} of `future` is for the unknown task {show(id_)}."
                raise InputError(message, "unknown_task")
            if (first := places.setdefault(found[id_], {}).setdefault(_key(at), index)) != index:
                message = (
                    f"Rows {first + 1} and {index + 1} of `future` are for the same task and time. "
                    "Give one row for each, and name its task in the column `task`."
                )
                raise InputError(message, "repeated_times")
        return cls(x, places, times, _unused_columns(rows, encoder, task_column))

    def fill(self, task: str, x: Floats, times: Sequence[object], column: int) -> Ints:
        """Write what is known into a task's steps x (k, d). Gives the indices of the rows used.

        A task's own row outranks one for every task, cell by cell.
        """
        steps, used = {_key(at): k for k, at in enumerate(x[:, column].tolist())}, []
        for whose in (EVERY_TASK, task):
            for at, index in self.places.get(whose, {}).items():
                if at in steps:
                    np.copyto(x[steps[at]], self.x[index], where=~np.isnan(self.x[index]))
                    used.append(index)
                elif whose != EVERY_TASK:
                    cause = f"is no step of task {show(task)}, {span_of(times)}"
                    raise off_the_steps(index, self.times[index], cause)
        return np.array(used, dtype=np.int64)


def span_of(times: Sequence[object]) -> str:
    return f"whose steps run from {times[0]} to {times[-1]}"


def off_the_steps(index: int, time: object, cause: str) -> InputError:
    message = (
        f"Row {index + 1} of `future` is off the steps: its time {time} {cause}. "
        "Correct the time, leave the row out, or change `ahead` or `after`."
    )
    return InputError(message, "off_the_steps")


def fill_from_history(encoder: Encoder, unknowns: Unknowns, x: Floats, history: Floats) -> None:
    """Write into a task's steps x (k, d) what its own rows (n, d), the latest last, settle.

    That is each feature that never varies within a task, and each carried column.
    """
    within, whole = unknowns.variances[:, 1:].sum(axis=1), unknowns.variances.sum(axis=1)
    for start, stop in unknowns.spans[within <= _CONSTANT * whole].tolist():
        if len(known := np.flatnonzero(np.isfinite(history[:, start]))):
            x[np.isnan(x[:, start]), start:stop] = history[known[-1], start:stop]
    for column, role in enumerate(encoder.carried.roles, len(encoder.columns)):
        x[np.isnan(x[:, column]), column] = _carried_on(role, history[:, column])


def _carried_on(role: Role, values: Floats) -> float:
    """What a carried column holds in later steps, given a task's values (n,), the latest last.

    A number stays at its latest value. So does a group's level, if the task has kept to one level
    or moved once. Any other is left unnamed: the task's own in a nested group, and else a new one.
    """
    if role == "group":
        named = values[values != UNNAMED_LEVEL]
        n_spells = 1 + np.count_nonzero(np.diff(named))
        is_settled = n_spells <= 2 and len(named) >= _ROWS_A_SPELL * n_spells
        return float(named[-1]) if is_settled else UNNAMED_LEVEL
    if role == "weight":  # a weight of 0 leaves a row out, and says nothing of the noise
        values = values[values > 0]
    return float(values[-1]) if len(values) else 1.0


def _key(time: float) -> float:
    """An encoded time without its rounding error."""
    return float(f"{time:.13g}")


def _as_dicts(given: NamedRows) -> list[Mapping[str, Any]]:
    if is_frame(given):
        columns = {str(name): cells_of(given[name]) for name in given.columns}
        lines = zip(*columns.values(), strict=True)
        return [dict(zip(columns, cells, strict=True)) for cells in lines]
    for index, row in enumerate(rows := list(as_rows(given))):
        if not isinstance(row, Mapping):
            message = f"Row {index + 1} of `future` must be an object keyed by column name."
            raise InputError(message, "invalid_value")
    return rows


def _with_time(row: Mapping[str, Any], index: int, encoder: Encoder) -> Mapping[str, Any]:
    """A row may call its time `time`, as the answer does."""
    name = str(encoder.time)
    if fold(name) in map(fold, row):
        return row
    if "time" not in row or any(fold(feature.name) == "time" for feature in encoder.features):
        raise InputError(f"Row {index + 1} of `future` lacks {show(name)}.", "missing_feature")
    return {name if key == "time" else key: cell for key, cell in row.items()}


def _task_of(row: Mapping[str, Any], index: int, task_column: str) -> str:
    """The id in a row whose keys are folded: under `task`, or in training's own columns."""
    for key in ("task", fold(task_column)):
        if id_ := spell_id(row.get(key)):
            return id_
    names = task_column.split("/")
    parts = [spell_id(row.get(fold(name))) for name in names]
    if any(parts) and not all(parts):
        message = (
            f"Row {index + 1} of `future` names its task only in part. Give {show_all(names)}."
        )
        raise InputError(message, "unknown_task")
    return "/".join(parts) if all(parts) else EVERY_TASK


def _unused_columns(
    rows: Sequence[Mapping[str, Any]], encoder: Encoder, task_column: str
) -> list[Notice]:
    names = [feature.name for feature in encoder.features]
    used = set(map(fold, [*names, "task", task_column, *task_column.split("/")]))
    unused = [key for key in dict.fromkeys(k for row in rows for k in row) if fold(key) not in used]
    if not unused:
        return []
    message = (
        f"`future` has {show_all(unused, 5)}, which the model does not use. "
        f"Its features are {show_all(names, 12)}."
    )
    return [Notice("unused_columns", message)]
