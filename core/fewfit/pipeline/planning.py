"""A request for a forecast, its checks, and where it finds its tasks."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from fewfit.errors import InputError
from fewfit.features import Encoder, NamedRows, UnknownLevel
from fewfit.features.columns import read, row_index
from fewfit.features.encodings import label_of
from fewfit.features.feature import Feature
from fewfit.features.spelling import fold, show, show_all, spell
from fewfit.features.timeline import Timeline
from fewfit.fitting.unknowns import with_unknowns
from fewfit.pipeline.known import KnownTasks, TaskRows, spell_id
from fewfit.pipeline.totals import Bounds
from fewfit.tasks import Tasks

if TYPE_CHECKING:
    from fewfit.pipeline.pipeline import Pipeline

MAX_AHEAD = 1_000
# A model of release 0.2.0 learns its step and its unknowns from this many tasks, the first by id.
SAMPLE_TASKS = 200


class TaskSource(Protocol):
    """Where a forecast finds its tasks: in a pipeline, or in the service's database."""

    @property
    def task_column(self) -> str:
        """The name of the training table's column of ids. Several are joined by "/"."""

    def ids(self) -> Sequence[str]:
        """Of all tasks."""

    def find(self, ids: Sequence[str]) -> Mapping[str, str]:
        """The task that each id names. An id that names none is left out."""

    def rows(self, ids: Sequence[str]) -> Iterable[tuple[str, TaskRows]]:
        """Of these tasks, in any order."""

    def labels(self, group: Feature, ids: Sequence[str]) -> Iterable[str]:
        """The names of a group's levels in these tasks. Encoded rows hold only their hashes."""


class Request(NamedTuple):
    """The arguments of `Pipeline.forecast`."""

    ahead: int
    tasks: Iterable[object] | None
    after: object
    future: NamedRows | None
    by: Sequence[str] | None
    bounds: Bounds
    unknown_level: UnknownLevel


def check_request(time: str | None, ahead: object) -> None:
    """Refuse a model without a time, and a number of steps that is out of range."""
    if time is None:
        message = (
            "This model has no `time`, so it has no steps to forecast. Fit one to a table whose "
            "`time` names the column that orders each task's rows, or use predict."
        )
        raise InputError(message, "no_time")
    if (
        isinstance(ahead, bool)
        or not isinstance(ahead, Integral)
        or not 1 <= int(ahead) <= MAX_AHEAD
    ):
        message = f"`ahead` must be a whole number from 1 to {MAX_AHEAD:,}, not {show(ahead)}."
        raise InputError(message, "invalid_option")


def choose_tasks(source: TaskSource, tasks: Iterable[object] | None) -> list[str]:
    if tasks is None:
        ids = list(source.ids())
    else:
        asked = list(map(spell_id, [tasks] if isinstance(tasks, str | int) else tasks))
        found = source.find(asked)
        if unknown := [id_ for id_ in asked if id_ not in found]:
            message = f"`tasks` has {show_all(unknown, 5)}, but there is no such task."
            raise InputError(message, "task_not_found")
        ids = list(dict.fromkeys(found[id_] for id_ in asked))
    if not ids:
        message = (
            "There are no tasks to forecast. Leave `tasks` out to get them all, and export or save "
            "a model with its tasks."
        )
        raise InputError(message, "no_tasks")
    return ids


def columns_of(by: Sequence[str] | None, encoder: Encoder, task_column: str) -> tuple[str, ...]:
    """The names in `by` as the model spells them. The table's own task and time columns serve."""
    if by is None:
        return "task", "time"
    parts = task_column.split("/")
    others = [feature.name for feature in encoder.features if feature.role in (None, "group")]
    known = {fold(name): name for name in [*others, *parts]}
    known |= {fold(task_column): "task", fold(str(encoder.time)): "time"}
    known |= {"task": "task", "time": "time"}
    names = [by] if isinstance(by, str) else list(by)
    if unknown := [name for name in names if fold(str(name)) not in known]:
        message = (
            f"`by` has {show(unknown[0])}, which is no column of this model. "
            f"It takes {show_all(list(dict.fromkeys(reversed(known.values()))), 14)}."
        )
        raise InputError(message, "unknown_column")
    return tuple(dict.fromkeys(known[fold(str(name))] for name in names))


def with_steps(pipeline: "Pipeline", source: TaskSource) -> tuple["Pipeline", Timeline]:
    """Release 0.2.0 kept neither a timeline nor `unknowns`, so they are found from the rows."""
    encoder, timeline = pipeline.encoder, pipeline.encoder.timeline
    if timeline and pipeline.model.unknowns:
        return pipeline, timeline
    found = dict(source.rows(sorted(source.ids())[:SAMPLE_TASKS]))
    sample = [found[id_] for id_ in sorted(found) if len(found[id_].y)]
    x = np.concatenate([np.empty((0, encoder.width)), *(own.x for own in sample)])
    times = np.unique(x[:, encoder.roles.time])
    if len(times) < 2:
        message = "The tasks' rows have too few times to show a step. Fit the model again."
        raise InputError(message, "irregular_time")
    feature = next(own for own in encoder.features if own.name == encoder.time)
    is_logged = feature.name in encoder.log
    timeline = timeline or Timeline.fit(
        np.exp(times) if is_logged else times, feature, logged=is_logged
    )
    y, offsets = (
        np.concatenate([own.y for own in sample]),
        np.cumsum([0, *(len(o.y) for o in sample)]),
    )
    tasks = Tasks(x, y, offsets, np.arange(len(sample)), encoder.roles)
    return replace(pipeline, model=with_unknowns(pipeline.model, tasks, encoder)), timeline


def named_groups(encoder: Encoder) -> list[Feature]:
    """The groups whose levels a forecast may have to name."""
    return [feature for feature in encoder.features if feature.role == "group" and encoder.time]


def labels_in(rows: NamedRows, group: Feature) -> list[str]:
    """The distinct levels of a group in dicts or a frame."""
    group = group.model_copy(update={"optional": True})
    cells = ((part, *pair) for part in read(rows, [group]) for pair in part.cells(group.name))
    labels = (label_of(cell, row_index(part, where), group) for part, where, cell in cells)
    return list(dict.fromkeys(map(spell, labels)))


class OwnTasks(NamedTuple):
    """The `TaskSource` of a pipeline's own tasks."""

    tasks: KnownTasks
    task_column: str
    group_labels: Mapping[str, Sequence[str]]

    def labels(self, group: Feature, ids: Sequence[str]) -> Iterable[str]:
        return self.group_labels.get(group.name, ())

    def ids(self) -> Sequence[str]:
        return list(self.tasks)

    def find(self, ids: Sequence[str]) -> Mapping[str, str]:
        return {id_: self.tasks._find(id_) for id_ in ids if id_ in self.tasks}

    def rows(self, ids: Sequence[str]) -> Iterable[tuple[str, TaskRows]]:
        return ((id_, self.tasks.rows[id_]) for id_ in ids)
