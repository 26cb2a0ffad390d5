"""Catching misnamed columns, which the encoder would ignore in silence.

In JSON rows, that is a task given inside a row, or a misspelled optional feature. In a file, it is
a task column under an unexpected name.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import lru_cache
from itertools import islice, permutations

import sqlalchemy as sa

from fewfit import Notice
from fewfit.features.spelling import fold, plain_number, show, show_all, spell, tidy
from fewfit_service.models.served import Served
from fewfit_service.reading.roles import JOINER, read_ids
from fewfit_service.reading.source import Source, is_unnamed, simplified
from fewfit_service.tasks import merging
from fewfit_service.wire.errors import Fault, InvalidError
from fewfit_service.wire.serving import TaskId

# Looking for a misspelling is slow, so only the first 10 rows with gaps are searched.
MAX_ROWS_WITH_GAPS, MAX_KEYS, MAX_KEY_LENGTH = 10, 20, 64


# To find a task column, look up the first 50 distinct values of at most 200 unused columns.
MAX_COLUMNS, MAX_VALUES = 200, 50
# Row numbers often equal numeric task ids, and say nothing by it.
_ROW_COUNTER = re.compile(r"(row|line)[ _.]?(id|n|no|nr|number|names?)?|index|level_0|x")


def key_warnings(
    served: Served, rows: Sequence[object], task: TaskId | list[TaskId] | None
) -> list[Notice]:
    """`task` is what the request gave beside its rows. The rows have been encoded without error."""
    found = _task_in_row(served.task_keys, rows, task)
    return found + _misspelled(served, rows) if served.optional else found


def _task_in_row(
    keys: frozenset[str], rows: Sequence[object], task: TaskId | list[TaskId] | None
) -> list[Notice]:
    for index, row in enumerate(rows):
        if type(row) is not dict or row.keys().isdisjoint(keys):
            continue
        given = task[index] if isinstance(task, list) else task
        for key in sorted(row.keys() & keys):
            if row[key] is None or (given is not None and _agree(row[key], given)):
                continue
            used = "no task" if given is None else f"the task {show(given)}"
            message = (
                f"Row {index + 1} has {show(key)}: {show(row[key])}, which is ignored inside a "
                f"row, so {used} was used. Give `task` beside `x`, or leave the key out."
            )
            return [Notice("task_in_row", message)]
    return []


def _agree(cell: object, task: TaskId) -> bool:
    """Whether a cell is the task's id, or a part of an id that several columns make up."""
    if cell == task:
        return True
    if not isinstance(cell, str | int | float):
        return False
    text, whole = tidy(spell(cell)), tidy(spell(task))
    spellings, number = [whole, *whole.split("/")], plain_number(text)
    return text in spellings or (number is not None and number in map(plain_number, spellings))


def _misspelled(served: Served, rows: Sequence[object]) -> list[Notice]:
    optional = served.optional
    with_gaps = (
        (index, row)
        for index, row in enumerate(rows)
        if type(row) is dict and not row.keys() >= optional
    )
    for index, row in islice(with_gaps, MAX_ROWS_WITH_GAPS):
        unused = (k for k in row if k not in served.feature_names and len(k) <= MAX_KEY_LENGTH)
        if pair := _near_miss(tuple(islice(unused, MAX_KEYS)), optional.difference(row)):
            message = (
                f"Row {index + 1} lacks {show(pair[1])}, which counts as a gap, and has "
                f"{show(pair[0])}, which the model does not use. Rename that key if they are the "
                f"same, or else send {show(pair[1])} as null."
            )
            return [Notice("absent_column", message)]
    return []


@lru_cache(maxsize=64)
def _near_miss(unused: tuple[str, ...], absent: frozenset[str]) -> tuple[str, str] | None:
    """A key that is nearly an absent feature's name, with that name."""
    keys = {fold(key): key for key in unused}
    names = {fold(name): name for name in sorted(absent)[:MAX_KEYS]}
    for folded in sorted(names.keys() - keys.keys()):  # the encoder finds the others
        if close := get_close_matches(folded, keys.keys() - names.keys(), 1, cutoff=0.75):
            return keys[close[0]], names[folded]
    return None


@dataclass(frozen=True)
class TaskColumn:
    names: Sequence[str]  # several, if together they name a task
    known: list[str]  # some of its values that are tasks

    @property
    def shown(self) -> str:
        return " with ".join(map(show, self.names))

    def refusal(self, otherwise: str = "") -> InvalidError:
        option = ",".join(self.names)
        rename = ", or rename it to 'task'" if len(self.names) == 1 else ""
        detail = (
            f"The file has no task column that was expected, but {self.shown} holds tasks "
            f"that the model knows, such as {show_all(self.known[:3])}. Name it as the task "
            f"column: `task={option}`{rename}.{otherwise}"
        )
        fault = Fault(column=option, message="holds known tasks")
        return InvalidError("task_column_not_named", detail, [fault])


def find_task_column(conn: sa.Connection, served: Served, source: Source) -> TaskColumn | None:
    """Of the columns that the model does not use, the one that holds the most known tasks."""
    used = {fold(name) for name in (*served.feature_names, served.pipeline.target.name)}
    spare = {
        str(place): name
        for place, name in enumerate(source.names)
        if fold(name) not in used and str(place) not in source.nested
    }
    batch, best = simplified(next(source.batches())), None
    for columns in _candidates(spare, served.task_column.split(JOINER)):
        names = [spare[column] for column in columns]
        ids, unfit = read_ids(batch, columns)
        values = ids.filter(~unfit).drop_nulls().unique(maintain_order=True)[:MAX_VALUES].to_list()
        places = merging.find(conn, served.name, served.dataset, values)
        known = [value for value in values if places[value].exists]
        if _is_telling(names, values, known) and len(known) > len(best.known if best else ()):
            best = TaskColumn(names, known)
    return best


def _candidates(spare: Mapping[str, str], trained: Sequence[str]) -> Iterator[list[str]]:
    """Each spare column; then, for an id of several columns, spares in place of absent ones."""
    yield from ([column] for column in islice(spare, MAX_COLUMNS))
    if len(trained) > 1:
        by_name = {fold(name): column for column, name in spare.items()}
        present = [by_name.get(fold(name)) for name in trained]
        others = [column for column in spare if column not in present]
        for stand_ins in map(iter, islice(permutations(others, present.count(None)), MAX_COLUMNS)):
            yield [column or next(stand_ins) for column in present]


def _is_telling(names: Sequence[str], values: list[str], known: list[str]) -> bool:
    """Whether the matches are more than chance: one text id, or most of a column of numbers."""
    if len(names) == 1 and any(plain_number(value) is None for value in known):
        return True
    is_counter = any(is_unnamed(name) or _ROW_COUNTER.fullmatch(fold(name)) for name in names)
    return 2 * len(known) > len(values) and not is_counter
