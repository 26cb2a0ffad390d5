"""The rows that a flexible fit learns from, laid out as windows to fit on and episodes to test."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fewfit.arrays import Floats, Ints, places_within
from fewfit.flexible.clock import find_clock
from fewfit.model import Family, Scaling
from fewfit.model.mean import Logs
from fewfit.model.stack import Clock
from fewfit.passes.columns import choose_scaling, measure
from fewfit.tasks import ColumnRoles, Rows, Tasks
from fewfit.validation.splits import Fold, Splitter

# The sample has at most MAX_ROWS rows, and MAX_CELLS cells of x.
MAX_ROWS, MAX_CELLS = 200_000, 30_000_000
# A sample of long histories still has about this many tasks.
HISTORY_TASKS = 100
# Up to this many rows, every task is held out in some fold.
EVERY_FOLD_ROWS = 40_000
# A fit costs a task's rows cubed, so longer tasks are cut into windows of at most this many rows.
WINDOW = 24
# A column is logged if it has more than FEW_VALUES, and a skewness above SKEWED that a log lowers.
FEW_VALUES, SKEWED = 6, 0.7
# Episodes in which a task gives 0, 1, 3, 5 and 10 rows.
SIZES = (1, 2, 4, 6, 11)


class Windows(NamedTuple):
    """Sets of rows that each come from one task. Both arrays are (E, n)."""

    rows: Ints
    present: NDArray[np.bool_]

    def only(self, kept: NDArray[np.bool_]) -> "Windows":
        """With only the rows (N,) that are kept. Windows left empty stay, to keep the layout."""
        return Windows(self.rows, self.present & kept[self.rows])

    def without_empty(self) -> "Windows":
        some = self.present.any(axis=1)
        return Windows(self.rows[some], self.present[some])


class HeldOutEpisodes(NamedTuple):
    """The held-out episodes of one size, fold after fold.

    Attributes:
        rows, present, scored: (E, n) As in an `EpisodeIndex`, with rows numbered as in the sample.
        fold: (E,) The fold that holds each episode's task out.
    """

    rows: Ints
    present: NDArray[np.bool_]
    scored: NDArray[np.bool_]
    fold: Ints

    def pick(self, by_fold: Floats) -> Floats:
        """(E, n) from values (F + 1, N) for each fold, those that did not learn from the task."""
        return by_fold[self.fold[:, None], self.rows]


@dataclass(frozen=True, eq=False)
class Sample:
    """N rows of whole tasks, and F folds of them.

    Whatever is learned from rows is learned F + 1 times: in each fold, and last from all rows.

    Attributes:
        tasks: The rows, standardised. y is as it was given.
        logs, scaling: What standardised them.
        roles: Of the columns before standardising.
        splitter: Their order.
        folds: What is held out.
        weight, trials: (N,) As in `Rows`.
        given: The rows as they were drawn, if they have groups.
        offset: (N,) The groups' effects on the link's scale, as other tasks suggest them.
        monotone: (p,) The sign of each monotone column, and otherwise 0. None if there is none.
    """

    tasks: Tasks
    logs: Logs
    scaling: Scaling
    roles: ColumnRoles
    splitter: Splitter
    folds: list[Fold]
    weight: Floats | None = None
    trials: Floats | None = None
    monotone: Floats | None = None
    given: Tasks | None = None
    offset: Floats | None = None

    @classmethod
    def draw(cls, tasks: Tasks, *, intercept: bool, seed: int) -> "Sample":
        most = min(MAX_ROWS, MAX_CELLS // (1 + tasks.n_features))
        if tasks.n_rows > most:
            tasks = tasks.select(_some_rows(_split(tasks, seed), most))
        grouped = tasks if tasks.roles.carried.n_groups else None
        given, given_roles, tasks = tasks.rows, tasks.roles, tasks.plain()
        logs = _choose_logs(tasks)
        logged = Tasks(logs.apply(tasks.x), tasks.y, tasks.offsets, tasks.ids)
        scaling = choose_scaling(logged, measure(logged), intercept=intercept)
        # Measured by its standard deviation alone, a rare level would be allowed a huge effect.
        squares = ((logged.x - scaling.x_centre) / scaling.x_scale) ** 2
        tails = np.maximum((squares**2).sum(axis=0) / (squares.sum(axis=0) + 1e-300), 1.0)
        scaling = replace(scaling, x_scale=scaling.x_scale * tails**0.25)

        roles = tasks.roles.shifted(int(intercept))
        standard = Tasks(scaling.rows(logged.x), tasks.y, tasks.offsets, tasks.ids, roles)
        splitter = _split(standard, seed)
        folds = splitter.folds(every=tasks.n_rows <= EVERY_FOLD_ROWS)
        carried = given.weight, given.trials
        return cls(standard, logs, scaling, given_roles, splitter, folds, *carried, given=grouped)

    @property
    def rows(self) -> Rows:
        return Rows(self.tasks.x, self.tasks.y, self.weight, trials=self.trials)

    @property
    def mean_weight(self) -> float | None:
        return None if self.weight is None else float(self.weight.mean())

    def usual_weight(self, family: Family) -> float:
        """What divides the noise variance of a usual row: the geometric mean over the rows."""
        weight = family.noise_weight(self.weight, self.trials)
        return 1.0 if weight is None else float(np.exp(np.log(weight).mean()))

    @property
    def is_forward(self) -> bool:
        return any(fold.history is not None for fold in self.folds)

    @property
    def standard_errors(self) -> float:
        """The lead that overturns a preference. Forward tests overlap, and so seem too certain."""
        return 2.0 if self.is_forward else 1.0

    @cached_property
    def clock(self) -> Clock | None:
        """None without a time, or if no task has two of them."""
        if (time := self.tasks.roles.time) is None:
            return None
        day = 1 / self.scaling.x_scale[time - self.scaling.intercept]
        return find_clock(self.tasks, time, day if time in self.tasks.roles.dates else None)

    @cached_property
    def training(self) -> NDArray[np.bool_]:
        """(F + 1, N) the rows that each fold learns from, and then all rows."""
        return np.array(
            [*(fold.train_rows for fold in self.folds), np.ones_like(self.tasks.y, bool)]
        )

    @cached_property
    def untested(self) -> NDArray[np.bool_]:
        """(F + 1, N) the rows, at any time, of the tasks that each fold does not test."""
        untested = np.ones((len(self.folds) + 1, self.tasks.n_tasks), dtype=bool)
        for number, fold in enumerate(self.folds):
            untested[number, self.tasks.owner[fold.test_rows]] = False
        return untested[:, self.tasks.owner]

    @cached_property
    def windows(self) -> Windows:
        """Each task's rows in split order, cut as evenly as can be."""
        tasks = self.tasks
        # Short windows spare padding where a few tasks are much longer than the rest.
        most = min(WINDOW, tasks.sizes.max(), max(4, 2 * tasks.n_rows // tasks.n_tasks))
        counts = -(-tasks.sizes // most)
        order = np.argsort(self.splitter.task_place)
        task = np.repeat(order, counts[order])
        number = places_within(counts[order])
        first, last = ((number + end) * tasks.sizes[task] // counts[task] for end in (0, 1))
        place = first[:, None] + np.arange((last - first).max())
        present = place < last[:, None]
        in_order = np.lexsort((self.splitter.row_place, tasks.owner))
        return Windows(in_order[tasks.offsets[task, None] + place * present], present)

    @cached_property
    def single_rows(self) -> Windows:
        """Every row as a task of its own."""
        rows = np.arange(self.tasks.n_rows)[:, None]
        return Windows(rows, np.ones(rows.shape, dtype=bool))

    @cached_property
    def episodes(self) -> dict[int, HeldOutEpisodes]:
        return {size: self._episodes(size) for size in SIZES}

    def out_of_fold(self, by_fold: Floats) -> Floats:
        """(N,) from values (F + 1, N), those of the fold that holds each row's task out.

        A fit to them errs as it will on new tasks. Forward folds know nothing of later times, and
        large tables hold few tasks out, so those rows take the values learned from all rows.
        """
        return by_fold[self._holder, np.arange(self.tasks.n_rows)]

    def by_window(self, episodes: HeldOutEpisodes, losses: Floats) -> Floats:
        """(E,) the losses of the scored rows, summed over each of the `windows`.

        Rows of one task are alike, so these sums, not the rows, give a standard error.
        """
        window = self._window_of[episodes.rows[episodes.scored]]
        return np.bincount(window, losses, len(self.windows.rows)).astype(float)

    def _episodes(self, size: int) -> HeldOutEpisodes:
        shape = (0, min(size, self.tasks.sizes.max()))
        nothing = np.empty(shape, dtype=bool)
        parts = [
            HeldOutEpisodes(np.empty(shape, np.int64), nothing, nothing, np.empty(0, np.int64))
        ]
        for number, fold in enumerate(self.folds):
            rows, present, scored, task = fold.index(size)
            parts.append(
                HeldOutEpisodes(fold.test_rows[rows], present, scored, np.full(len(task), number))
            )
        return HeldOutEpisodes(*map(np.concatenate, zip(*parts, strict=True)))

    @cached_property
    def _holder(self) -> Ints:
        is_held = ~self.untested.all(axis=0) & (not self.is_forward)
        return np.where(is_held, self.untested.argmin(axis=0), len(self.folds))

    @cached_property
    def _window_of(self) -> Ints:
        rows, present = self.windows
        window = np.empty(self.tasks.n_rows, dtype=np.int64)
        window[rows[present]] = np.nonzero(present)[0]
        return window


def _split(tasks: Tasks, seed: int) -> Splitter:
    return Splitter.by_values(tasks, choose_scaling(tasks, measure(tasks)), seed)


def _some_rows(splitter: Splitter, most: int) -> NDArray[np.bool_]:
    """(N,) the last rows of the first tasks in split order.

    Without a time, long tasks are shortened first. With one, seasons need whole histories, so tasks
    are dropped first, down to HISTORY_TASKS.
    """
    tasks, length = splitter.tasks, splitter.tasks.sizes.max()
    least = max(2 * WINDOW, 0 if tasks.roles.time is None else most // HISTORY_TASKS)
    while length > least and np.minimum(tasks.sizes, length).sum() > most:
        length = length * 7 // 8
    sizes = np.minimum(tasks.sizes, length)[np.argsort(splitter.task_place)]
    is_taken = splitter.task_place < np.cumsum(sizes).searchsorted(most, "right")
    kept: NDArray[np.bool_] = splitter.row_place >= (tasks.sizes - length)[tasks.owner]
    return kept & is_taken[tasks.owner]


def _choose_logs(tasks: Tasks) -> Logs:
    columns, constants = [], []
    special = {tasks.roles.time, *tasks.roles.dates, *tasks.roles.derived}
    for column in np.flatnonzero(tasks.x.min(axis=0) >= 0):
        values = tasks.x[:, column]
        if column in special or len(np.unique(values)) <= FEW_VALUES:
            continue
        shift = 0.0 if values.min() > 0 else np.quantile(values[values > 0], 0.05)
        if _skewness(values) > max(SKEWED, abs(_skewness(np.log(values + shift)))):
            columns.append(column)
            constants.append((shift, np.median(values), (values.min() + shift) / 2))
    return Logs(np.array(columns, dtype=np.int64), *np.reshape(constants, (-1, 3)).T)


def _skewness(values: Floats) -> float:
    return float(np.mean(((values - values.mean()) / values.std()) ** 3))
