"""The data: some rows, a set of tasks that passes can run over, and tasks as one matrix."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Concatenate, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fewfit.arrays import Floats, Ints, as_floats, require_finite
from fewfit.carried import NOTHING_CARRIED, UNNAMED_LEVEL, Carried
from fewfit.errors import InputError
from fewfit.partitions import Args, Local, Partitioned, Result

# A weight, an exposure or a number of trials that teaches a fit nothing.
_NEGLIGIBLE = 1e-9


class Rows(NamedTuple):
    """n encoded rows. Many tasks of n rows each may lie along leading axes.

    Attributes:
        x: (n, d) The features.
        y: (n,) The targets. They are NaN in rows to predict.
        weight: (n,) Divides each row's noise variance. None stands for 1.
        offset: (n,) Is added on the link's scale, such as an exposure's log. None stands for 0.
        trials: (n,) What each target is a total over, so that its mean is proportional to it: the
            tries that a count of successes is out of, or an exposure. None stands for 1.
        variance: (n,) Latent noise that a row to learn from has because of its filled gaps.
        levels: (n, G) Each row's level of each group. In `Points`, the packed `RowEffects`.
    """

    x: Floats
    y: Floats
    weight: Floats | None = None
    offset: Floats | None = None
    trials: Floats | None = None
    variance: Floats | None = None
    levels: Floats | None = None

    @classmethod
    def to_predict(cls, x: Floats) -> "Rows":
        y = np.empty(x.shape[:-1])
        y.fill(np.nan)
        return cls(x, y)

    @classmethod
    def concatenate(cls, parts: Sequence["Rows"]) -> "Rows":
        """One after another. A column that only some parts have is filled with its default."""
        join = partial(np.concatenate, axis=(axis := parts[0].y.ndim - 1))
        columns: list[Any] = [join([p.x for p in parts]), join([p.y for p in parts])]
        for k, default in ((2, 1.0), (3, 0.0), (4, 1.0), (5, 0.0)):
            if any(part[k] is not None for part in parts):
                filled: Any = [np.full(p.y.shape, default) if p[k] is None else p[k] for p in parts]
                columns.append(join(filled))
            else:
                columns.append(None)
        if named := [part.levels for part in parts if part.levels is not None]:
            unnamed = (
                np.full(p.y.shape + named[0].shape[axis + 1 :], UNNAMED_LEVEL) for p in parts
            )
            pairs = zip(parts, unnamed, strict=True)
            columns.append(join([u if p.levels is None else p.levels for p, u in pairs]))
        return cls(*columns)

    def split(self, carried: Carried) -> "Rows":
        """With the `carried` columns moved from the end of x to their own fields."""
        if not carried:
            return self
        weight, trials = (carried.column(self.x, role) for role in ("weight", carried.size))
        return self._replace(
            x=carried.features(self.x),
            weight=self.weight if weight is None else weight.copy(),
            trials=self.trials if trials is None else trials.copy(),
            levels=carried.levels(self.x).copy() if carried.n_groups else self.levels,
        )

    @property
    def rates(self) -> Floats:
        """(n,) the targets for one trial, or for one unit of exposure."""
        return self.y if self.trials is None else self.y / self.trials

    @property
    def informative(self) -> NDArray[np.bool_] | None:
        """(n,) the rows with no weight or trials of 0, which say nothing. None if that is all."""
        kept = [part != 0 for part in (self.weight, self.trials) if part is not None]
        return np.logical_and.reduce(kept) if kept and not np.all(kept) else None

    def take(self, index: Any) -> "Rows":
        """The rows at any NumPy index into y."""
        return Rows._make([None if part is None else part[index] for part in self])


@dataclass(frozen=True)
class ColumnRoles:
    """What is known of the columns of x beyond their values. Each entry is a column's index.

    Attributes:
        time: The column that orders each task's rows. With it, all validation runs forward.
        dates: Columns that hold days since 1970, in which `flexible` looks for seasons.
        derived: Columns computed from a date, such as a season's sine, which need no curve.
        carried: The roles of the last columns, such as a weight. They are no features.
        numbers: The name and the column of each numeric feature. None if columns have no names.
    """

    time: int | None = None
    dates: tuple[int, ...] = ()
    derived: tuple[int, ...] = ()
    carried: Carried = NOTHING_CARRIED
    numbers: tuple[tuple[str, int], ...] | None = field(default=None, compare=False)

    def shifted(self, by: int) -> "ColumnRoles":
        """The same roles, after this many columns are put in front."""
        return ColumnRoles(
            None if self.time is None else self.time + by,
            tuple(column + by for column in self.dates),
            tuple(column + by for column in self.derived),
            self.carried,
            self.numbers and tuple((name, column + by) for name, column in self.numbers),
        )

    def check(self, n_features: int) -> None:
        if n_features < 0:
            raise InputError(f"x has too few columns to end with {self.carried.roles}.")
        for column in (*self.dates, *self.derived, *([] if self.time is None else [self.time])):
            if not 0 <= column < n_features:
                raise InputError(f"roles names column {column}, but x has {n_features} columns.")


NO_ROLES = ColumnRoles()


@dataclass(frozen=True)
class Summary:
    """The size of a task set, the `mean_square` of its targets, and its columns' `roles`."""

    n_tasks: int
    n_rows: int
    n_features: int
    mean_square: float
    roles: ColumnRoles = NO_ROLES


class TaskSet(Partitioned["Tasks"]):
    """Tasks in one or more partitions. Each partition is a `Tasks`, and no task is divided.

    A fit learns from every row through `map`, `gather` and `reduce`, with the functions of
    `fewfit.passes`. It makes its choices on held-out tasks from a `sample`.
    """

    # Whether a fit brings every task's coefficients, which are (T, p), to this process.
    keeps_theta: ClassVar[bool] = True

    @property
    @abstractmethod
    def summary(self) -> Summary: ...

    @abstractmethod
    def transform(
        self,
        work: "Callable[Concatenate[Tasks, Args], Tasks]",
        *args: Args.args,
        **kw: Args.kwargs,
    ) -> "TaskSet":
        """Like `map`, for work that turns each partition into other tasks."""

    @abstractmethod
    def sample(self) -> "Tasks":
        """As many whole tasks as this process should hold, which is all if it holds them already.

        A set that must leave some out keeps those whose ids hash lowest, so that the sample does
        not depend on how the set is partitioned.
        """

    @property
    def n_tasks(self) -> int:
        return self.summary.n_tasks

    @property
    def n_rows(self) -> int:
        return self.summary.n_rows

    @property
    def n_features(self) -> int:
        return self.summary.n_features


@dataclass(frozen=True, eq=False, init=False)
class Tasks(TaskSet):
    """T tasks with N rows in all, as one partition in memory. `from_rows` groups a table into them.

    Float64 arrays in C order are not copied.

    Attributes:
        x: (N, d) The features, task after task, and then any columns that `roles` has as carried.
        y: (N,) The targets.
        offsets: (T + 1,) Task t has the rows `offsets[t]:offsets[t + 1]`, and at least one.
        ids: (T,) The tasks' names.
        roles: Which columns are the time and dates, if any.
    """

    x: Floats
    y: Floats
    offsets: Ints
    ids: NDArray[Any]
    roles: ColumnRoles

    def __init__(
        self,
        x: ArrayLike,
        y: ArrayLike,
        offsets: ArrayLike,
        ids: ArrayLike,
        roles: ColumnRoles = NO_ROLES,
    ) -> None:
        object.__setattr__(self, "x", as_floats(x, "x", 2))
        object.__setattr__(self, "y", as_floats(y, "y", 1))
        object.__setattr__(self, "offsets", np.ascontiguousarray(offsets, dtype=np.int64))
        object.__setattr__(self, "ids", _as_ids(ids))
        object.__setattr__(self, "roles", roles)
        roles.check(self.n_features)
        # The compiled kernels check no bounds: they rely on these.
        if len(self.y) != self.n_rows or self.n_rows == 0:
            raise InputError(
                f"x has {self.n_rows} rows and y {len(self.y)}; give one or more each."
            )
        if self.offsets.shape != (len(self.ids) + 1,):
            raise InputError("offsets must have one more entry than ids.")
        if self.offsets[0] != 0 or self.offsets[-1] != self.n_rows or self.sizes.min() < 1:
            raise InputError("offsets must rise strictly from 0 to the number of rows.")

    @classmethod
    def from_rows(
        cls, x: ArrayLike, y: ArrayLike, task: ArrayLike, roles: ColumnRoles = NO_ROLES
    ) -> Self:
        """Group a table's rows by task. Tasks come in the order of their first rows.

        Args:
            x: (N, d) The features, all finite.
            y: (N,) The targets, all finite.
            task: (N,) The id of each row's task, such as a number or a string.
            roles: Which columns are the time and dates. Rows need not be in the order of time.
        """
        x, y, task = as_floats(x, "x", 2), as_floats(y, "y", 1), _as_ids(task)
        if not len(x) == len(y) == len(task):
            raise InputError(f"x, y and task differ in length: {len(x)}, {len(y)} and {len(task)}.")
        require_finite(x, "x")
        require_finite(y, "y")
        roles.check(x.shape[1] - len(roles.carried))
        roles.carried.check(x, y)
        numbers: dict[Any, int] = {}
        owner = np.array([numbers.setdefault(id_, len(numbers)) for id_ in task.tolist()], np.int64)
        if any(id_ is None or id_ != id_ for id_ in numbers):
            raise InputError("task has a missing id. Drop those rows or name their task.")
        offsets = _offsets(np.bincount(owner))
        if (np.diff(owner) < 0).any():
            order = np.argsort(owner, kind="stable")
            x, y, task = x[order], y[order], task[order]
        return cls(x, y, offsets, task[offsets[:-1]], roles)

    @property
    def n_tasks(self) -> int:
        return len(self.ids)

    @property
    def n_rows(self) -> int:
        return len(self.x)

    @property
    def n_features(self) -> int:
        return int(self.x.shape[1]) - len(self.roles.carried)

    @property
    def features(self) -> Floats:
        """(N, d) a view of x without the carried columns."""
        return self.roles.carried.features(self.x)

    @property
    def rows(self) -> Rows:
        """The rows, with the carried columns in their own fields."""
        return Rows(self.x, self.y).split(self.roles.carried)

    def plain(self) -> "Tasks":
        """The same tasks without the carried columns. If there are some, x is copied."""
        if not self.roles.carried:
            return self
        roles = replace(self.roles, carried=NOTHING_CARRIED)
        return Tasks(self.features, self.y, self.offsets, self.ids, roles)

    def as_rates(self) -> "Tasks":
        """`plain`, with the targets for one trial, or for one unit of exposure."""
        plain = self.plain()
        if not self.roles.carried.size:
            return plain
        return Tasks(plain.x, self.rows.rates, self.offsets, self.ids, plain.roles)

    def informative(self) -> "Tasks":
        """Without the rows whose weight, exposure or trials are 0, nor the tasks left empty.

        A partition cannot be empty. If it has only such rows, one stays, with a negligible value.
        """
        if (kept := self.rows.informative) is None:
            return self
        if kept.any():
            return self.select(kept)
        first = self.select(np.arange(self.n_rows) == 0)
        own = first.x[0, self.n_features :]
        own[own == 0] = _NEGLIGIBLE
        return first

    @property
    def summary(self) -> Summary:
        mean_square = float(self.y @ self.y) / self.n_rows
        return Summary(self.n_tasks, self.n_rows, self.n_features, mean_square, self.roles)

    @cached_property
    def sizes(self) -> Ints:
        """(T,) the number of rows of each task."""
        return np.diff(self.offsets)

    @cached_property
    def owner(self) -> Ints:
        """(N,) the task number of each row."""
        return np.repeat(np.arange(self.n_tasks), self.sizes)

    def block(self, tasks: slice) -> tuple[Floats, Floats, Ints]:
        """Views of x and y for some consecutive tasks, and their offsets within those."""
        offsets = self.offsets[tasks.start : tasks.stop + 1]
        rows = slice(offsets[0], offsets[-1])
        return self.x[rows], self.y[rows], offsets - rows.start

    def select(self, rows: NDArray[np.bool_]) -> "Tasks":
        """A copy with only the rows marked in the mask (N,), less the tasks left empty."""
        sizes = np.bincount(self.owner[rows], minlength=self.n_tasks)
        kept = sizes > 0
        return Tasks(self.x[rows], self.y[rows], _offsets(sizes[kept]), self.ids[kept], self.roles)

    def map(
        self,
        work: "Callable[Concatenate[Tasks, Args], Result]",
        *args: Args.args,
        **kw: Args.kwargs,
    ) -> Partitioned[Result]:
        return Local(work(self, *args, **kw))

    def gather(
        self,
        work: "Callable[Concatenate[Tasks, Args], Result]",
        *args: Args.args,
        **kw: Args.kwargs,
    ) -> list[Result]:
        return [work(self, *args, **kw)]

    def transform(
        self,
        work: "Callable[Concatenate[Tasks, Args], Tasks]",
        *args: Args.args,
        **kw: Args.kwargs,
    ) -> "Tasks":
        return work(self, *args, **kw)

    def sample(self) -> "Tasks":
        return self


def _offsets(sizes: Ints) -> Ints:
    return np.concatenate([[0], np.cumsum(sizes)])


def _as_ids(ids: ArrayLike) -> NDArray[Any]:
    # Left to guess a type for a list, NumPy would merge 1 with "1", or round large integers.
    array = np.array(ids, dtype=object) if isinstance(ids, list | tuple) else np.asarray(ids)
    if array.ndim != 1:
        raise InputError(f"Task ids must have 1 dimension, but their shape is {array.shape}.")
    return array
