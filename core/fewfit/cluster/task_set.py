"""A `TaskSet` on a Dask cluster."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from typing import Any, Concatenate, Self

from dask.delayed import Delayed, delayed
from distributed import Client, Future

from fewfit.cluster.on_workers import OnWorkers
from fewfit.cluster.waiting import Watch, unwatched
from fewfit.errors import InputError
from fewfit.partitions import Args, Partitioned, Result
from fewfit.passes.sampling import is_taken_whole, sample_of
from fewfit.tasks import NO_ROLES, ColumnRoles, Summary, Tasks, TaskSet


class DaskTasks(TaskSet):
    """Tasks on a Dask cluster, for `fit`. `from_frame` makes them from a Dask data frame.

    Making them waits until the workers have loaded the partitions, which stay there for as long as
    this object lives. Dask spills to disk those that do not fit in memory, and computes again those
    of a worker that is lost. A model that is fitted to them keeps no `coefficients`.

    A table so small that a fit's sample would be all of it is instead brought to this process at
    once, as one partition. A pass over it takes less time than Dask needs to start one.

    Args:
        client: The cluster. fewfit must be installed on its scheduler and its workers.
        parts: A `dask.delayed` or a future for each partition, which gives a `Tasks`, or None if
            it is empty. All the rows of a task must be in one partition. About 30 MB is a good
            size for each.
        watch: Is called at least twice a second while the workers are awaited, with the share of
            the pass that is done. Raise in it to cancel.
    """

    keeps_theta = False
    _parts: OnWorkers[Tasks] | Tasks

    def __init__(
        self, client: Client, parts: Iterable[Delayed | Future[Any]], watch: Watch = unwatched
    ) -> None:
        self._parts = OnWorkers.load(client, parts, watch).bundled()
        if is_taken_whole(self.n_rows, self.n_features):
            self._parts = self.sample()

    @classmethod
    def from_frame(
        cls,
        client: Client,
        frame: Any,
        *,
        task: str,
        target: str,
        features: Sequence[str] | None = None,
        roles: ColumnRoles = NO_ROLES,
    ) -> Self:
        """Shuffle a Dask data frame by task. It keeps its number of partitions.

        Args:
            client: The cluster.
            frame: A `dask.dataframe.DataFrame`, with the rows of all tasks in any order.
            task: The column that says which task a row belongs to.
            target: The column to predict.
            features: The columns of x, which hold finite numbers; by default, all the others.
            roles: Which of the features are the time and dates, if any.
        """
        others = [name for name in frame.columns if name not in (task, target)]
        x = others if features is None else list(features)
        if absent := [name for name in (task, target, *x) if name not in frame.columns]:
            raise InputError(f"The frame has no column {absent[0]!r}.", "missing_column")
        group = partial(_group, task=task, target=target, features=x, roles=roles)
        shuffled = frame[[task, target, *x]].shuffle(task).to_delayed()
        return cls(client, map(delayed(group, pure=False), shuffled))

    @cached_property
    def summary(self) -> Summary:
        if not (parts := self.gather(_summary)):
            raise InputError("Every partition is empty, so there is nothing to fit.", "no_rows")
        if len(widths := {part.n_features for part in parts}) > 1:
            raise InputError(f"The partitions differ in their number of columns: {sorted(widths)}.")
        n_rows = sum(part.n_rows for part in parts)
        mean_square = sum(part.mean_square * (part.n_rows / n_rows) for part in parts)
        n_tasks = sum(part.n_tasks for part in parts)
        return Summary(n_tasks, n_rows, widths.pop(), mean_square, parts[0].roles)

    def map(
        self, work: Callable[Concatenate[Tasks, Args], Result], *args: Args.args, **kw: Args.kwargs
    ) -> Partitioned[Result]:
        return self._parts.map(work, *args, **kw)

    def gather(
        self, work: Callable[Concatenate[Tasks, Args], Result], *args: Args.args, **kw: Args.kwargs
    ) -> list[Result]:
        return self._parts.gather(work, *args, **kw)

    def reduce(
        self, work: Callable[Concatenate[Tasks, Args], Result], *args: Args.args, **kw: Args.kwargs
    ) -> Result:
        return self._parts.reduce(work, *args, **kw)

    def transform(
        self, work: Callable[Concatenate[Tasks, Args], Tasks], *args: Args.args, **kw: Args.kwargs
    ) -> "DaskTasks":
        changed = object.__new__(DaskTasks)
        changed._parts = self._parts.transform(work, *args, **kw)
        return changed

    def sample(self) -> Tasks:
        return self._parts if isinstance(self._parts, Tasks) else self._sample

    @cached_property
    def _sample(self) -> Tasks:
        return sample_of(self)


def _group(
    frame: Any, task: str, target: str, features: list[str], roles: ColumnRoles
) -> Tasks | None:
    if not len(frame):
        return None
    ids = frame[task].astype(object).to_numpy(na_value=None)
    return Tasks.from_rows(frame[features].to_numpy(), frame[target].to_numpy(), ids, roles)


def _summary(part: Tasks) -> Summary:
    return part.summary
