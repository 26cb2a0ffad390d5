"""The tasks that a pipeline knows by id."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from fewfit.arrays import Floats, Ints
from fewfit.errors import InputError, Notice
from fewfit.features.cells import is_gap
from fewfit.features.columns import cells_of
from fewfit.features.spelling import other_spellings, show, spell, tidy
from fewfit.model import AdaptedTask, Model, Solver
from fewfit.model.batches import adapt_each
from fewfit.tasks import Rows, Tasks

UnknownTask = Literal["error", "population"]

# Adapted tasks are kept for the next call until they take this much memory.
CACHE_BYTES = 1 << 27


@dataclass(frozen=True, eq=False)
class TaskRows:
    """A task's encoded rows x (n, d) and y (n,), or the `refusal` that stands in for them."""

    x: Floats
    y: Floats
    solver: Solver = "posterior"
    refusal: Notice | None = None

    def extended(self, x: Floats, y: Floats) -> "TaskRows":
        return replace(self, x=np.concatenate([self.x, x]), y=np.concatenate([self.y, y]))

    def without(self, column: int, times: Floats) -> "TaskRows":
        """Without the rows whose encoded `column` holds one of the times."""
        is_kept = ~np.isin(self.x[:, column], times)
        return replace(self, x=self.x[is_kept], y=self.y[is_kept])


class KnownTasks(Mapping[str, AdaptedTask]):
    """Each task's regression by its id, as text. A task is adapted when it is first asked for."""

    def __init__(self, model: Model, rows: Mapping[str, TaskRows]) -> None:
        self.model, self.rows = model, rows
        self._adapted: dict[str, AdaptedTask] = {}
        self._nbytes = 0

    def __reduce__(self) -> tuple[Any, ...]:
        return KnownTasks, (self.model, self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[str]:
        return iter(self.rows)

    def __contains__(self, task: object) -> bool:
        return self._find(task) in self.rows

    def __getitem__(self, task: object) -> AdaptedTask:
        return self.each([task])[0]

    def each(self, tasks: Sequence[object]) -> list[AdaptedTask]:
        """Of several ids. Those that are not cached are adapted together."""
        ids = [self._find(task) for task in tasks]
        found = {id_: self._adapted[id_] for id_ in ids if id_ in self._adapted}
        wanted = {id_: self.rows[id_] for id_ in ids if id_ not in found}
        for rows in wanted.values():
            if rows.refusal:
                raise InputError(rows.refusal.message, rows.refusal.code)
        asked = ((Rows(rows.x, rows.y), rows.solver) for rows in wanted.values())
        for id_, adapted in zip(wanted, adapt_each(self.model.latent, asked), strict=True):
            if isinstance(adapted, InputError):
                raise adapted
            if self._nbytes > CACHE_BYTES:
                self._adapted, self._nbytes = {}, 0
            self._adapted[id_] = found[id_] = adapted
            self._nbytes += adapted.nbytes
        return [found[id_] for id_ in ids]

    def refuse_unknown(self, id_: str) -> InputError:
        cause = f"There is no task {show(id_)}." if id_ else "A row names no task."
        if not self.rows:
            cause += " This pipeline was saved without its tasks, which `tasks=True` would add."
        advice = 'Adapt to its rows, or pass unknown_task="population" for an average task.'
        return InputError(f"{cause} {advice}", "unknown_task")

    def extended(
        self, x: Floats, y: Floats, task: Any, time: int | None = None
    ) -> dict[str, TaskRows]:
        """The rows of these tasks and of any new ones, with more. `task` is as for `group`.

        Given the column of the `time`, a new row replaces its task's rows at the same time.
        """
        if len(x) != len(y):
            raise InputError(f"There are {len(x)} rows but {len(y)} targets. Give one for each.")
        grown = KnownTasks(self.model, rows := dict(self.rows))
        places = group(task, len(x))
        for name, where in places.items():
            if not (id_ := grown._find(name)):
                raise InputError(f"Row {where[0] + 1} names no task.", "invalid_task")
            before = rows.get(id_) or TaskRows(x[:0], y[:0])
            before = before if time is None else before.without(time, x[where, time])
            rows[id_] = before.extended(x[where], y[where])
        # Bad rows are refused now, and not when predicting.
        new, model = (Rows(x[own], y[own]) for own in places.values()), self.model.latent
        for adapted in adapt_each(model.without_outlook, ((own, "posterior") for own in new)):
            if isinstance(adapted, InputError):
                raise adapted
        return rows

    def without(self, task: object, column: int, time: float) -> dict[str, TaskRows]:
        """The rows of these tasks, without those of one task at one encoded time."""
        if (id_ := self._find(task)) not in self.rows:
            raise self.refuse_unknown(id_)
        left = self.rows[id_].without(column, np.array([time]))
        if len(left.y) == len(self.rows[id_].y):
            raise InputError(f"Task {show(id_)} has no row at that time.", "row_not_found")
        return {**self.rows, id_: left}

    def _find(self, task: object) -> str:
        id_ = spell_id(task)
        if id_ in self.rows:
            return id_
        return next((other for other in other_spellings(id_) if other in self.rows), id_)


def rows_by_id(tasks: Tasks) -> dict[str, TaskRows]:
    """Views of each task's rows. Ids that are spelled alike, such as 1 and "1", are one task."""
    found: dict[str, TaskRows] = {}
    ends = tasks.offsets.tolist()
    for id_, start, stop in zip(map(spell_id, tasks.ids), ends, ends[1:], strict=False):
        x, y = tasks.x[start:stop], tasks.y[start:stop]
        found[id_] = found[id_].extended(x, y) if id_ in found else TaskRows(x, y)
    return found


def group(task: Any, n_rows: int) -> dict[str, Ints]:
    """The indices of each task's rows. `task` is one id for all of them, or one for each."""
    if isinstance(task, str | bytes) or not hasattr(task, "__len__"):
        return {spell_id(task): np.arange(n_rows)}
    if len(task) != n_rows:
        message = f"There are {n_rows} rows but {len(task)} task ids. Give one, or one for each."
        raise InputError(message, "invalid_task")
    cells = cells_of(task) if hasattr(task, "to_list") else task
    cells = cells.tolist() if isinstance(cells, np.ndarray) and cells.dtype.kind in "iuU" else cells
    spelled: Callable[[Any], str] = spell_id
    if set(map(type, cells)) <= {str, int}:  # equal ids are then spelled alike
        spelled = {cell: spell_id(cell) for cell in set(cells)}.__getitem__
    places: defaultdict[str, list[int]] = defaultdict(list)
    for index, id_ in enumerate(map(spelled, cells)):
        places[id_].append(index)
    return {id_: np.array(indices) for id_, indices in places.items()}


def spell_id(task: object) -> str:
    """An id as the service spells it: 7, 7.0 and " 7" are "7". A gap is ""."""
    if isinstance(task, str):
        return tidy(task)
    if is_gap(task):
        return ""
    task = task.item() if isinstance(task, np.generic) and task.dtype.kind in "biuf" else task
    return spell(task) if isinstance(task, int | float) else str(task)
