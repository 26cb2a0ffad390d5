"""The one place that decides which tasks are held out, and in what order a task gives its rows.

The rank search, the blend, the intervals, the diagnostics and evaluations all take their rows from
a `Splitter`. Another way to split is another way to make one.
"""

import itertools
import math
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fewfit.arrays import Floats, Ints, places_within, scattered
from fewfit.model import Scaling
from fewfit.tasks import Tasks
from fewfit.validation.episodes import Episodes

FOLDS = 4
# No more folds are made once ENOUGH_TASKS and ENOUGH_ROWS have been tested.
ENOUGH_TASKS, ENOUGH_ROWS = 80, 2_000
# A table gets only one fold if a pass over it (N p²) costs more than this.
COSTLY = 300_000_000
# A fold copies its rows, so it takes only a sample of a large table.
MAX_TRAIN_ROWS, MAX_TEST_ROWS = 80_000, 10_000
# A task is tested on at most this many rows, or if tasks are few, on its share of MAX_TEST_ROWS.
MAX_TEST_ROWS_PER_TASK = 64

# Forward in time, each fold's cutoff, as a quantile of the times. A task's last AHEAD rows are left
# out of the quantile.
CUTS = (0.55, 0.65, 0.75, 0.85)
# A task is scored on the AHEAD rows after its support, which has up to HISTORY rows.
AHEAD, HISTORY = 4, 32
# A task is tested until the next cut, but on at least this many rows if it has them.
MIN_LATER_ROWS = 16
MAX_FORWARD_EPISODES = 1_500
# Episodes with a long history: the most that a fold has, and in all of them the most cells of x.
MAX_LONG_EPISODES, MAX_LONG_CELLS = 300, 2_000_000


class EpisodeIndex(NamedTuple):
    """Where E episodes of n rows take their rows from.

    Attributes:
        rows: (E, n) Row numbers. They mean nothing where no row is `present`.
        present: (E, n) False where an episode is padded.
        scored: (E, n) Which rows are predicted from the others of their episode.
        task: (E,) The number of each episode's task.
    """

    rows: Ints
    present: NDArray[np.bool_]
    scored: NDArray[np.bool_]
    task: Ints


@dataclass(frozen=True, eq=False)
class Fold:
    """Rows to learn from, and other tasks to test on.

    Attributes:
        tasks: What was split.
        train_rows: (N,) Which rows to learn from.
        test: The held-out tasks, with their rows in split order.
        test_rows: The number in `tasks` of each row of `test`.
        history: Forward in time, how many of each test task's rows precede the cut. Else None.
        previous: Forward in time, (N,) the row that each row of `tasks` follows, or −1.
        times: Forward in time, (N,) those of `tasks`. Weighing the rows spoils their own column.
    """

    tasks: Tasks
    train_rows: NDArray[np.bool_]
    test: Tasks
    test_rows: Ints
    history: Ints | None = None
    previous: Ints | None = None
    times: Floats | None = None

    @property
    def key(self) -> int:
        """A checksum of which rows it learns from and tests on."""
        return zlib.crc32(self.test_rows.tobytes(), zlib.crc32(self.train_rows.tobytes()))

    def transform(self, work: Callable[[Tasks], Tasks]) -> "Fold":
        """The same split of other values, for work that keeps every row in its place."""
        return replace(self, tasks=work(self.tasks), test=work(self.test))

    def train(self) -> Tasks:
        return self.tasks.select(self.train_rows)

    def episodes(self, size: int) -> Episodes:
        """Sets of this many rows of a test task, in which a row is predicted from the others."""
        rows, present, scored, task = self.index(size)
        x, y = self.test.x[rows], self.test.y[rows] * present
        x[~present] = 0.0
        return Episodes(x, y, scored, task, present.sum(axis=1) - 1)

    def index(self, size: int) -> EpisodeIndex:
        """The rows of `test` that make up the `episodes` of this size."""
        slots = np.arange(min(size, self.tasks.sizes.max()))
        if self.history is None:
            return _every_row_once(self.test, slots)
        return _next_rows(self.test, self.history, slots)

    def long_episodes(self, given: int) -> Episodes:
        """Forward `episodes` that give exactly this many rows, which may exceed HISTORY.

        There are none if no test task is that long.
        """
        rows, task = self._long_index(given)
        scored = np.broadcast_to(np.arange(given + 1) == given, rows.shape)
        x, y = self.tasks.x[rows], self.tasks.y[rows]
        return Episodes(x, y, scored, task, np.full(len(task), given))

    def episode_times(self, given: int, *, is_long: bool) -> Floats:
        """(E, n) the times of the rows of `long_episodes(given)`, or of `episodes(given + 1)`."""
        assert self.times is not None
        rows = self._long_index(given)[0] if is_long else self.test_rows[self.index(given + 1).rows]
        return self.times[rows]

    def _long_index(self, given: int) -> tuple[Ints, Ints]:
        """(E, given + 1) the rows of `tasks` in each long episode, and (E,) its task's number."""
        assert self.previous is not None
        rows, present, _, task = self.index(2)
        rows, task = self.test_rows[rows[present[:, 0]]], task[present[:, 0]]
        chain = [rows[:, 1], rows[:, 0]]
        while len(chain) <= given and (chain[-1] >= 0).any():
            chain.append(np.where(chain[-1] < 0, -1, self.previous[chain[-1]]))
        kept = np.flatnonzero(chain[-1] >= 0)
        most = np.clip(MAX_LONG_CELLS // (given * self.tasks.x.shape[1]), 8, MAX_LONG_EPISODES)
        kept = _thin(kept, int(most))
        rows = np.array([link[kept] for link in chain[::-1]]).T.reshape(len(kept), given + 1)
        return rows, task[kept]


def _every_row_once(test: Tasks, slots: Ints) -> EpisodeIndex:
    """Cut each task into sets. The last is filled with its first rows, which are not scored."""
    counts = -(-test.sizes // len(slots))
    task = np.repeat(np.arange(test.n_tasks), counts)
    sizes = test.sizes[task, None]
    place = len(slots) * places_within(counts)[:, None] + slots
    return EpisodeIndex(
        test.offsets[task, None] + place % sizes, slots < sizes, place < sizes, task
    )


def _next_rows(test: Tasks, history: Ints, slots: Ints) -> EpisodeIndex:
    """From each origin after the cut, give the rows before it and score one of the AHEAD next.

    An origin nearer to a task's end would be scored only on the easier rows just after it. It is
    used only if the task has no other.
    """
    origins = np.maximum(test.sizes - history - AHEAD + 1, 1)
    task = np.repeat(np.arange(test.n_tasks), origins * AHEAD)
    origin, ahead = np.divmod(places_within(origins * AHEAD), AHEAD)
    origin += history[task]
    kept = _thin(np.flatnonzero(origin + ahead < test.sizes[task]), MAX_FORWARD_EPISODES)
    task, place = task[kept], origin[kept, None] + slots - slots[-1]
    place[:, -1] += ahead[kept]
    scored = np.broadcast_to(slots == slots[-1], place.shape)
    return EpisodeIndex(test.offsets[task, None] + np.maximum(place, 0), place >= 0, scored, task)


def _thin(items: Ints, most: int) -> Ints:
    """About `most` of them, evenly spread."""
    return items[scattered(np.arange(len(items))) * len(items) < most]


class Holdout(NamedTuple):
    """Which tasks (T,) are `training` tasks, and which rows (N,) are `given` or `tested`."""

    training: NDArray[np.bool_]
    given: NDArray[np.bool_]
    tested: NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Splitter:
    """An order for the tasks and for each task's rows. Every split follows from the two.

    Attributes:
        tasks: What is split.
        task_place: (T,) Each task's place among the tasks, from 0.
        row_place: (N,) Each row's place within its task, from 0.
        cut: Forward in time, the share of the rows before the cut of a `holdout`.
    """

    tasks: Tasks
    task_place: Ints
    row_place: Ints
    cut: float = CUTS[-1]

    @classmethod
    def by_values(cls, tasks: Tasks, scaling: Scaling, seed: int, lead: int = 0) -> "Splitter":
        """A random order that depends on the seed, but not on units or on how the table is sorted.

        Each row gets a fingerprint of its values, standardised by `scaling`. Random numbers are
        then handed out in the order of the fingerprints. If the tasks have a time, it orders their
        rows, and chance only breaks its ties. With a `lead` of 1, the order is that which the
        tasks will have once the intercept's column is put in front.
        """
        mix = np.sin((lead + np.arange(1, tasks.n_features + 1)) ** 2) / scaling.x_scale
        prints = tasks.features @ mix + tasks.y / scaling.y_scale
        prints = np.sin(prints - prints.mean())

        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(2,)))
        task_place = np.empty(tasks.n_tasks, dtype=np.int64)
        by_print = np.argsort(np.add.reduceat(prints, tasks.offsets[:-1]), kind="stable")
        task_place[by_print] = rng.permutation(tasks.n_tasks)
        draws = np.empty(tasks.n_rows)
        draws[np.lexsort((prints, task_place[tasks.owner]))] = rng.random(tasks.n_rows)
        return cls(tasks, task_place, _places_in_time(tasks, np.argsort(tasks.owner + draws)))

    @classmethod
    def by_position(cls, tasks: Tasks, rng: np.random.Generator) -> "Splitter":
        """A random order that ignores the values, so changing a test row changes no split.

        If the tasks have a time, it orders their rows, and the cut is drawn at random.
        """
        task_place = rng.permutation(tasks.n_tasks)
        shuffled = np.lexsort((rng.random(tasks.n_rows), tasks.owner))
        if tasks.roles.time is None:
            return cls(tasks, task_place, shuffled - tasks.offsets[tasks.owner])
        return cls(tasks, task_place, _places_in_time(tasks, shuffled), rng.uniform(CUTS[0], 1))

    def holdout(self, n_training: int, shots: int) -> Holdout:
        """The first tasks train. Every task gives its first `shots` rows, and tests the rest.

        With a time it gives the last `shots` before the cut, and tests the AHEAD next. Where the
        cut leaves a task too few rows on one side, it moves for that task.
        """
        tasks, training = self.tasks, self.task_place < n_training
        if tasks.roles.time is None:
            return Holdout(training, self.row_place < shots, self.row_place >= shots)
        (cut,) = self._cuts(tasks.roles.time, [self.cut])
        past = np.bincount(tasks.owner, tasks.x[:, tasks.roles.time] <= cut)
        origin = np.maximum(np.minimum(past, tasks.sizes - AHEAD), shots)
        since = self.row_place - origin[tasks.owner]
        return Holdout(training, (-shots <= since) & (since < 0), (since >= 0) & (since < AHEAD))

    def folds(self, *, every: bool = False) -> list[Fold]:
        """Cross-validation by task, and forward if the tasks have a time. One task gives no folds.

        A large table gets fewer folds, unless `every` one is asked for.
        """
        tasks = self.tasks
        if tasks.n_tasks == 1:
            return []
        if tasks.roles.time is not None and (forward := self._forward(tasks.roles.time)):
            return forward
        rows, fold_of = self._in_order()
        learnable = self.row_place[rows] < self._most_train_rows_per_task
        most = max(MAX_TEST_ROWS_PER_TASK, MAX_TEST_ROWS // tasks.n_tasks)
        testable = self.row_place[rows] < most
        # The share of enough tasks and rows that one fold tests.
        share = min(tasks.n_tasks / ENOUGH_TASKS, testable.sum() / ENOUGH_ROWS) / FOLDS
        count = 1 if tasks.x.size * tasks.n_features > COSTLY else math.ceil(1 / share)
        return [
            self._fold(rows[learnable & (fold_of != fold)], rows[testable & (fold_of == fold)])
            for fold in range(min(FOLDS if every else count, FOLDS, tasks.n_tasks))
        ]

    def _forward(self, time_column: int) -> list[Fold]:
        """Each fold learns from other tasks up to its cut, and tests its own on what follows."""
        tasks, (rows, fold_of) = self.tasks, self._in_order()
        time, owner, place = tasks.x[rows, time_column], tasks.owner[rows], self.row_place[rows]
        cuts = [*self._cuts(time_column, CUTS), np.inf]
        previous = np.empty(tasks.n_rows, dtype=np.int64)
        previous[rows] = np.where(place > 0, np.roll(rows, 1), -1)
        folds = []
        for number, (cut, next_cut) in enumerate(itertools.pairwise(cuts)):
            past = np.bincount(owner[time <= cut], minlength=tasks.n_tasks)
            until_next = np.bincount(owner[time <= next_cut], minlength=tasks.n_tasks) - past
            most = FOLDS * MAX_TEST_ROWS // tasks.n_tasks - HISTORY
            later = np.maximum(np.minimum(until_next, most), MIN_LATER_ROWS)
            since_cut, held = place - past[owner], fold_of == number % tasks.n_tasks
            train = ~held & (since_cut < 0) & (since_cut >= -self._most_train_rows_per_task)
            test = held & (past < tasks.sizes)[owner]
            test &= (since_cut >= -HISTORY) & (since_cut < later[owner])
            if train.any() and test.any():
                fold = self._fold(rows[train], rows[test], np.minimum(past, HISTORY))
                folds.append(replace(fold, previous=previous, times=tasks.x[:, time_column]))
        return folds

    def _cuts(self, time_column: int, shares: Sequence[float]) -> Floats:
        """Times that leave most tasks their AHEAD rows to test on, or half of a short task."""
        sizes = self.tasks.sizes
        followed = self.row_place < (sizes - np.minimum(AHEAD, sizes // 2))[self.tasks.owner]
        cuts: Floats = np.quantile(self.tasks.x[followed, time_column], shares, method="lower")
        return cuts

    def _in_order(self) -> tuple[Ints, Ints]:
        """(N,) the rows in split order, and the fold that holds out each of them."""
        task_place = self.task_place[self.tasks.owner]
        rows = np.lexsort((self.row_place, task_place))
        return rows, task_place[rows] % FOLDS

    @property
    def _most_train_rows_per_task(self) -> int:
        return max(100, MAX_TRAIN_ROWS // self.tasks.n_tasks)

    def _fold(self, train: Ints, test: Ints, history: Ints | None = None) -> Fold:
        """The fold of these rows, which are in split order. `history` is (T,), for all tasks."""
        tasks, test = self.tasks, test[:MAX_TEST_ROWS]
        train_rows = np.zeros(tasks.n_rows, dtype=bool)
        train_rows[train[:MAX_TRAIN_ROWS]] = True
        offsets = np.flatnonzero(np.diff(tasks.owner[test], prepend=-1, append=-1))
        owners = tasks.owner[test[offsets[:-1]]]
        held = Tasks(tasks.x[test], tasks.y[test], offsets, tasks.ids[owners], tasks.roles)
        if history is not None:
            history = np.minimum(history[owners], held.sizes)  # the last task may be cut short
        return Fold(tasks, train_rows, held, test, history)


def _places_in_time(tasks: Tasks, order: Ints) -> Ints:
    """(N,) each row's place in its task: by the time if there is one, and then by this order."""
    if (time := tasks.roles.time) is not None:
        order = order[np.lexsort((tasks.x[order, time], tasks.owner))]
    places = np.empty(tasks.n_rows, dtype=np.int64)
    places[order] = places_within(tasks.sizes)
    return places
