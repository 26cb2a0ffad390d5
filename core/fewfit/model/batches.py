"""Many tasks at once. Those with equal numbers of rows share one batched solve.

One task at a time, NumPy's calls would cost far more than the small solves themselves. Batches have
a bounded size and none is kept, so memory does not grow with the number of tasks.
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fewfit.arrays import Floats, Ints
from fewfit.errors import InputError
from fewfit.model import gaps
from fewfit.model.adapt import (
    AdaptedTask,
    Solver,
    as_query,
    as_rows,
    estimates,
    refuse_not_finite,
    solve,
)
from fewfit.model.conditioning import EXACT_ROWS, History
from fewfit.model.latent import LatentModel
from fewfit.model.posterior import JointPosterior, Posterior
from fewfit.model.predictive import Predictive, Scenarios
from fewfit.model.stack import FORECASTERS
from fewfit.tasks import Rows

# A batch's arrays have about this many cells, so that they stay in the processor's cache.
BATCH_CELLS = 1 << 17
# `AdaptedTasks` hands out tasks in order, so it solves this many before it yields the first.
TASKS_AHEAD = 256


class TaskBatches(ABC):
    """T tasks under one model. Rows to predict name their task by its number, their `owner`."""

    def __init__(self, model: LatentModel, sizes: Ints, shapes: Ints) -> None:
        """Tasks with the same number in `shapes` (T,) can share a batch."""
        self.model, self.sizes, self._shapes = model, sizes, shapes

    def __len__(self) -> int:
        return len(self.sizes)

    @abstractmethod
    def _posterior(self, tasks: Ints) -> Posterior:
        """Of some tasks with the same shape."""

    def _folded_cells(self, task: int) -> int:
        """What a task's posterior holds for rows that `sizes` does not count."""
        return 0

    def coefficients(self) -> Floats:
        """(T, 1 + d) each task's intercept and coefficients."""
        return self._coefficients(np.arange(len(self)))

    def _coefficients(self, tasks: Ints) -> Floats:
        return self._by_task(lambda posterior: estimates(posterior)[1], tasks)

    def standardised_coefficients(self) -> Floats:
        """(T, p) the same, as a `Model` holds its training tasks' Θ."""
        if not len(self):
            return np.empty((0, len(self.model.slopes)))
        effects = self._by_task(Posterior.random_effects, np.arange(len(self)))
        return self.model.slopes + self.model.as_slopes(effects)

    def standard_errors(self) -> Floats:
        """(T, 1 + d) of the `coefficients`."""
        return self._by_task(Posterior.standard_errors, np.arange(len(self)))

    @np.errstate(all="ignore")
    def predict(self, x: ArrayLike | Rows, owner: ArrayLike) -> Floats:
        """(n,) for rows x (n, d), what `AdaptedTask.predict` gives under each one's task."""
        if self.model.transform.is_curved:
            return self.predictive(x, owner).mean
        query = _Query.of(self, x, owner)
        is_plain = query.rows.offset is None and not gaps.has_unknowns(self.model, query.rows.x)
        if self.model.is_linear and is_plain:
            asked, number = np.unique(query.owner, return_inverse=True)
            theta = self._coefficients(asked)[number]
            predictions: Floats = np.vecdot(query.rows.x, theta[:, 1:]) + theta[:, 0]
        else:
            predictions = np.empty(len(query.owner))
            for posterior, rows, places in query.batches():
                predictions[places] = gaps.straight_mean(posterior, rows)
        if not np.isfinite(predictions).all():
            refuse_not_finite(self.model, x=query.rows.x)
        return predictions

    @np.errstate(all="ignore")
    def predictive(self, x: ArrayLike | Rows, owner: ArrayLike) -> Predictive:
        """The distribution of the targets of rows x (n, d)."""
        query = _Query.of(self, x, owner)
        table = np.empty((7, len(query.owner)))
        scenarios = None
        for posterior, rows, places in query.batches():
            some = gaps.predictive(posterior, rows)
            if own := some.scenarios:
                scenarios = scenarios or Scenarios.none(query.owner, own.shifts.shape[-1])
                scenarios.shifts[places], scenarios.sharing[places] = own.shifts, own.sharing
            parts = some.location, some.spread, some.deviation, some.dof, some.stretch
            seen = some.transform.lowest, some.transform.highest
            for line, part in zip(table, (*parts, *seen), strict=True):
                line[places] = part
        if not np.isfinite(table[:3]).all():
            refuse_not_finite(self.model, x=query.rows.x)
        location, spread, deviation, dof, stretch, lowest, highest = table
        transform, trials = self.model.transform.seeing(lowest, highest), query.rows.trials
        return Predictive(
            transform, location, spread, deviation, dof, stretch, query, trials, scenarios
        )

    @np.errstate(all="ignore")
    def _by_task(self, find: Callable[[Posterior], Floats], tasks: Ints) -> Floats:
        """A row for each of the tasks, which are in ascending order."""
        if not (batches := list(self._batches(tasks))):
            return np.empty((0, 1 + len(self.model.scaling.x_scale)))
        found = np.concatenate([find(self._posterior(some)) for some in batches])
        return found[np.argsort(np.concatenate(batches))]

    def _batches(self, tasks: Ints, n_asked: Ints | None = None) -> Iterator[Ints]:
        """These tasks in batches. Within one, the rows asked of each differ by less than double."""
        n_asked = np.zeros(len(tasks), dtype=np.int64) if n_asked is None else n_asked
        keys = 64 * self._shapes[tasks] + np.frexp(n_asked)[1]
        order, width = np.argsort(keys, kind="stable"), len(self.model.slopes) + 1
        most_solved = width if self.model.is_linear else EXACT_ROWS
        outlook = len(FORECASTERS) * self.model.stack.horizon if self.model.stack else 0
        for alike in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
            if not len(alike):
                continue
            size, asked = int(self.sizes[tasks[alike[0]]]), int(n_asked[alike].max())
            cells = (1 + size + asked) * (width + min(size, most_solved)) + outlook
            step = max(1, BATCH_CELLS // (cells + self._folded_cells(int(tasks[alike[0]]))))
            for start in range(0, len(alike), step):
                yield tasks[alike[start : start + step]]


class AdaptedTasks(TaskBatches):
    """What `Model.adapt_many` returns. Iterating gives each task as `Model.adapt` would.

    Each call solves anew. To ask many things of a few tasks, list them and use `StackedTasks`.
    If any task's rows are refused, the whole call is.
    """

    def __init__(
        self,
        model: LatentModel,
        rows: Rows,
        sizes: ArrayLike,
        solver: Solver,
        before: Sequence[AdaptedTask] = (),
    ) -> None:
        """With `before`, the rows are added to those tasks. None of either may have a gap."""
        sizes = np.asarray(sizes, dtype=np.int64)
        if sizes.ndim != 1 or sizes.sum() != len(rows.y) or (sizes < 0).any():
            raise InputError(f"sizes must be whole numbers that add up to the {len(rows.y)} rows.")
        self._given, self._ends = rows, np.append(0, np.cumsum(sizes))
        if (kept := rows.informative) is not None:
            rows, sizes = rows.take(kept), np.diff(np.append(0, np.cumsum(kept))[self._ends])
        self._rows, self._starts, self._solver = rows, np.cumsum(sizes) - sizes, solver
        self._n_new, self._before = sizes, before
        if not before:
            super().__init__(model, sizes, sizes)
            return
        earlier = [(task.posterior.lean().shape, _history(task).shape) for task in before]
        shapes = _numbered(zip(sizes.tolist(), earlier, strict=True))
        super().__init__(model, sizes + [len(_history(task).numbers) for task in before], shapes)

    def __iter__(self) -> Iterator[AdaptedTask]:
        for start in range(0, len(self), TASKS_AHEAD):
            some = np.arange(start, min(start + TASKS_AHEAD, len(self)))
            found: dict[int, AdaptedTask] = {}
            for tasks in self._batches(some):
                found.update(zip(tasks.tolist(), self._split(tasks), strict=True))
            yield from map(found.pop, some.tolist())

    def _folded_cells(self, task: int) -> int:
        return self._before[task].posterior.folded_cells if self._before else 0

    def _posterior(self, tasks: Ints) -> Posterior:
        return self._solve(tasks)[0]

    def _solve(self, tasks: Ints) -> tuple[Posterior, History]:
        starts, size = self._starts[tasks], self._n_new[tasks[0]]
        if len(tasks) == 1:  # a view, since a task that is alone in its batch may be very long
            rows = self._rows.take((None, slice(starts[0], starts[0] + size)))
        else:
            rows = self._rows.take(starts[:, None] + np.arange(size))
        earlier = None
        if before := [self._before[task] for task in tasks.tolist() if self._before]:
            posteriors = [task.posterior.lean() for task in before]
            earlier = Posterior.stack(posteriors), History.stack(list(map(_history, before)))
        try:
            posterior, history = solve(self.model, rows, self._solver, earlier)
            if not np.isfinite(posterior.misfit + posterior.shift.sum(axis=-1)).all():
                refuse_not_finite(self.model)
        except InputError:
            for index in range(len(tasks)):  # alone, the task at fault names its cell
                AdaptedTask.fit(self.model, rows.take(index), self._solver)
            raise
        return posterior, history

    @np.errstate(all="ignore")
    def _split(self, tasks: Ints) -> list[AdaptedTask]:
        posterior, history = self._solve(tasks)
        weights, theta = estimates(posterior)
        if not np.isfinite(theta).all():
            refuse_not_finite(self.model)
        found = []
        for index, task in enumerate(tasks.tolist()):
            given = self._given.take(slice(*self._ends[task : task + 2]))
            own = posterior.of_task(index)
            solved = own, history.of_task(index, own), weights[index].copy(), theta[index].copy()
            before = self._before[task].posterior if self._before else None
            found.append(AdaptedTask.of(given, self._solver, *solved, before))
        return found


def adapt_each(
    model: LatentModel, tasks: Iterable[tuple[Rows, Solver | AdaptedTask]]
) -> Iterator[AdaptedTask | InputError]:
    """Each task in turn, adapted in batches. One whose rows are refused spoils no other.

    A task's rows come with its solver if it is new, or else with the task that they are added to.
    """
    waiting = iter(tasks)
    while some := [_Request.of(*task) for task in islice(waiting, TASKS_AHEAD)]:
        alike: defaultdict[object, dict[int, _Request]] = defaultdict(dict)
        for number, own in enumerate(some):
            if len(some) > 1 and own.can_be_batched:
                alike[own.solver, own.before and (own.before.n_rows, len(own.rows.y))][number] = own
        found: dict[int, AdaptedTask] = {}
        for batch in (batch for batch in alike.values() if len(batch) > 1):
            parts, solvers, earlier = zip(*batch.values(), strict=True)
            sizes, before = [len(rows.y) for rows in parts], [task for task in earlier if task]
            with suppress(InputError):
                rows = as_rows(model, Rows.concatenate(parts), None)
                adapted = AdaptedTasks(model, rows, sizes, solvers[0], before)
                found.update(zip(batch, adapted, strict=True))
        for number, own in enumerate(some):
            try:
                if number in found:
                    yield found.pop(number)
                else:
                    yield AdaptedTask.fit(model, as_rows(model, own.rows, None), *own[1:])
            except InputError as error:
                yield error


class _Request(NamedTuple):
    """Some rows, for a new task or to add to the one `before`."""

    rows: Rows
    solver: Solver
    before: AdaptedTask | None

    @classmethod
    def of(cls, rows: Rows, start: Solver | AdaptedTask) -> "_Request":
        return cls(rows, start, None) if isinstance(start, str) else cls(rows, start.solver, start)

    @property
    def can_be_batched(self) -> bool:
        """A long task gains nothing. With gaps, a task that grows refills its earlier rows too."""
        if self.rows.x.size >= BATCH_CELLS:
            return False
        if self.before is None:
            return True
        history = self.before.history
        return history is not None and not history.pending and bool(np.isfinite(self.rows.x).all())


def _history(task: AdaptedTask) -> History:
    assert task.history is not None
    return task.history


def _numbered(shapes: Iterable[object]) -> Ints:
    """A number for each shape, which equal shapes share."""
    numbers: dict[object, int] = {}
    return np.array([numbers.setdefault(shape, len(numbers)) for shape in shapes], np.int64)


class StackedTasks(TaskBatches):
    """Tasks that are already adapted, to predict for together."""

    def __init__(self, model: LatentModel, tasks: Sequence[AdaptedTask]) -> None:
        shapes = _numbered(task.posterior.shape for task in tasks)
        sizes = [task.posterior.dual.shape[-1] for task in tasks]
        super().__init__(model, np.array(sizes, np.int64), shapes)
        self._tasks = tasks

    def _coefficients(self, tasks: Ints) -> Floats:
        table = np.empty((len(tasks), 1 + len(self.model.scaling.x_scale)))
        for line, task in zip(table, tasks.tolist(), strict=True):
            line[0], line[1:] = self._tasks[task].intercept, self._tasks[task].coefficients
        return table

    def predict(self, x: ArrayLike | Rows, owner: ArrayLike) -> Floats:
        return self._tasks[0].predict(x) if len(self) == 1 else super().predict(x, owner)

    def predictive(self, x: ArrayLike | Rows, owner: ArrayLike) -> Predictive:
        return self._tasks[0].predictive(x) if len(self) == 1 else super().predictive(x, owner)

    def _folded_cells(self, task: int) -> int:
        return self._tasks[task].posterior.folded_cells

    def _posterior(self, tasks: Ints) -> Posterior:
        return Posterior.stack([self._tasks[task].posterior for task in tasks.tolist()])


class _Query(NamedTuple):
    """Rows to predict, with their tasks. It is their `Joint`: different tasks are independent."""

    tasks: TaskBatches
    rows: Rows
    owner: Ints

    @classmethod
    def of(cls, tasks: TaskBatches, x: ArrayLike | Rows, owner: ArrayLike) -> "_Query":
        rows, owner = as_query(tasks.model, x), np.asarray(owner, dtype=np.int64)
        if owner.shape != rows.y.shape or ((owner < 0) | (owner >= len(tasks))).any():
            raise InputError(f"owner must give each row the number of one of {len(tasks)} tasks.")
        return cls(tasks, rows, owner)

    def batches(self) -> Iterator[tuple[Posterior, Rows, Ints]]:
        """Each batch's posterior, its rows, and their places (T, m) among all the rows.

        A task with fewer than m rows repeats its last.
        """
        counts = np.bincount(self.owner, minlength=len(self.tasks))
        order, starts = np.argsort(self.owner, kind="stable"), np.cumsum(counts) - counts
        asked = np.flatnonzero(counts)
        for tasks in self.tasks._batches(asked, counts[asked]):
            within = np.minimum(np.arange(counts[tasks].max()), counts[tasks, None] - 1)
            places = order[starts[tasks, None] + within]
            yield self.tasks._posterior(tasks), self.rows.take(places), places

    def _joints(self) -> Iterator[tuple[JointPosterior, Ints]]:
        for posterior, rows, places in self.batches():
            points = posterior.read(gaps.filled_query(posterior, rows))
            yield JointPosterior(posterior, points), places

    def by_term(self) -> dict[str, Floats]:
        parts = {"mean": np.zeros(len(self.owner))}
        for joint, places in self._joints():
            for name, part in joint.by_term().items():
                parts.setdefault(name, np.zeros(len(self.owner)))[places] = part
        return parts

    def errors(self, count: int, rng: np.random.Generator) -> Floats:
        errors = np.empty((count, len(self.owner)))
        for joint, places in self._joints():
            errors[:, places] = joint.errors(count, rng)
        return errors
