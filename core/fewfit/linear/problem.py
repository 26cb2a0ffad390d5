"""The interface of a method: a `Method` turns a `Problem` into a `Solution`.

An iterative one uses a `Monitor` to report progress, to stop, and to notice divergence.
"""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import wraps
from typing import Any, SupportsFloat, TypeVar, cast
from weakref import WeakKeyDictionary

from pydantic import BaseModel, ConfigDict

from fewfit.arrays import Floats
from fewfit.errors import FitError, InputError
from fewfit.model import Prior, Solver
from fewfit.passes.columns import TableMoments, Whitening, measure
from fewfit.progress import Convergence, Progress, Report, StopReason, ignore, part_of
from fewfit.tasks import Tasks, TaskSet

# A fit is exact once its loss is below EXACT times the mean of y².
EXACT = 1e-20
# A loss has settled once its last three values differ by less than TOLERANCE times itself.
TOLERANCE = 1e-6
# A fit has diverged if its loss exceeds these multiples of the loss at Θ = 0. The limit on the way
# is higher, since a method may overshoot and recover.
DIVERGED_ON_THE_WAY = 1e12
DIVERGED_AT_THE_END = 10.0

Result = TypeVar("Result")


def once(work: "Callable[[Problem], Result]") -> "Callable[[Problem], Result]":
    """Cache a function's result for all the problems of one fit that have the same tasks.

    One fit solves many problems: one for each rank and prior. The result may depend on the tasks
    and on the fit's options, but not on the rank.
    """

    @wraps(work)
    def recall(problem: "Problem") -> Result:
        return problem.recall(work, lambda: work(problem))

    return recall


@dataclass(frozen=True, eq=False)
class Problem:
    """Standardised tasks, and the rank to fit.

    Attributes:
        tasks: They have p columns.
        rank: The rank to fit, or with `choose_rank` the highest allowed.
        intercept: Whether the first column is the intercept's.
        seed: For random starts and held-out splits.
        report: Takes the progress of this problem, from 0 to 1.
        choose_rank: Whether to choose the rank. It is set only for a method that `chooses_rank`.
        centred: Whether standardising took the mean from y.
        y_scale: What standardising divided y by.
        weighted: Whether rows were scaled by the roots of their weights. The intercept's column is
            then not constant, so nothing can be subtracted from y in its place.
    """

    tasks: TaskSet
    rank: int
    intercept: bool = False
    seed: int = 0
    report: Report = ignore
    choose_rank: bool = False
    centred: bool = False
    y_scale: float = 1.0
    weighted: bool = False
    # The cache of `recall`, which copies share. Its keys are weak, so that a fold can be freed.
    _cache: WeakKeyDictionary[TaskSet, dict[object, Any]] = field(
        default_factory=WeakKeyDictionary, repr=False
    )

    def during(self, start: float, end: float, stage: str | None = None) -> "Problem":
        """The same problem, for work that takes the progress from `start` to `end`."""
        return replace(self, report=part_of(self.report, float(start), float(end), stage))

    def in_memory(self) -> Tasks:
        """The tasks as one matrix, for a method that is not written as passes."""
        if not isinstance(self.tasks, Tasks):
            raise InputError(
                "This method needs the whole table in one process. "
                "Use auto, meta_sp_ml, or meta_sp without step_size."
            )
        return self.tasks

    def recall(self, key: Hashable, work: Callable[[], Result]) -> Result:
        """`work()`, computed once in a fit for each key and set of tasks."""
        cached = self._cache.setdefault(self.tasks, {})
        if key not in cached:
            cached[key] = work()
        return cast(Result, cached[key])

    def moments(self) -> TableMoments:
        """The mean and deviation of each column, measured on first use unless they were given."""
        return self.recall(TableMoments, lambda: measure(self.tasks))

    def give_moments(self, moments: TableMoments) -> None:
        """Supply moments that the caller already has, which saves `moments` a pass."""
        self._cache.setdefault(self.tasks, {})[TableMoments] = moments

    @once
    def whitening(self) -> Whitening:
        return Whitening.fit(self.tasks)


@dataclass(frozen=True, eq=False)
class Solution:
    """What a method found, in the problem's standardised coordinates.

    Attributes:
        basis: B (rank, p), with orthonormal rows.
        theta: Θ (T, p). Without it, `fit` takes each task's least squares in B.
        convergence: How the iterations ended.
        prior: Without it, `fit` estimates one with B held fixed.
        rank_search: Each rank that was tried, with its held-out RMSE in the target's units.
        offset: A constant that the method subtracted from a centred y. Θ fits y − offset.
        fold_priors: If the method cross-validated, what `prior` was in each of the fit's folds.
    """

    basis: Floats
    theta: Floats | None = None
    convergence: Convergence = field(default_factory=Convergence)
    prior: Prior | None = None
    rank_search: tuple[tuple[int, float], ...] = ()
    offset: float = 0.0
    fold_priors: tuple[Prior, ...] = ()


class Params(BaseModel):
    """A method's own parameters. This class itself serves the methods that have none."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


def no_extra_cells(n_rows: int, n_tasks: int, n_columns: int, rank: int) -> int:
    return 0


@dataclass(frozen=True)
class Method:
    """One way to learn what tasks share.

    Attributes:
        name: What `fit` calls it.
        summary: One sentence, for lists of methods.
        params: The model that validates its `params`.
        solve: `solve(problem, params)` does the work.
        solver: How evaluations adapt its models.
        chooses_rank: Whether `solve` handles rank "auto" itself. Otherwise `fit` searches for it.
        shares: False if it fits each task alone, and so ignores the rank and `standardize`.
        calibrates: Whether `solve` sets the intervals on held-out tasks. Otherwise `fit` does so
            if the tasks have a time.
        screens: Whether `fit` leaves gross outliers out before `solve` sees the tasks.
        takes_groups: Whether `fit` can put groups' effects around it, and a summary describes it.
        extra_cells: `extra_cells(N, T, p, rank)` counts the floats that it holds beyond those
            that every fit does.
        takes_sizes: Whether it takes an exposure, and trials. Every method takes weights.
    """

    name: str
    summary: str
    params: type[Params]
    solve: Callable[[Problem, Any], Solution]
    solver: Solver = "least_squares"
    chooses_rank: bool = False
    shares: bool = True
    extra_cells: Callable[[int, int, int, int], int] = no_extra_cells
    calibrates: bool = False
    screens: bool = False
    takes_sizes: bool = False
    takes_groups: bool = False


class Monitor:
    """Records one run's losses, which are on the scale of a mean squared residual.

    `step_name` is the parameter to blame for divergence, if the caller chose a step. A `fixed`
    run takes all of `max_iter`.
    """

    def __init__(
        self, problem: Problem, max_iter: int, step_name: str | None = None, *, fixed: bool = False
    ) -> None:
        self.losses: list[float] = []
        self._report = problem.report
        self.max_iter = max_iter
        self._step_name = step_name
        self._fixed = fixed
        self._n_rows = problem.tasks.n_rows
        self._null_loss = problem.tasks.summary.mean_square
        self._reason: StopReason | None = None

    @property
    def running(self) -> bool:
        return self._reason is None and len(self.losses) < self.max_iter

    def record(self, loss: SupportsFloat) -> None:
        """Count one iteration, and raise FitError if it has diverged."""
        self.losses.append(float(loss))
        self._refuse_above(DIVERGED_ON_THE_WAY)
        self._report_progress()

    def record_deviance(self, deviance: float) -> None:
        """Count one iteration of a likelihood fit. It undoes bad steps, so it cannot diverge.

        The loss is the mean squared error of a plain regression that has the same deviance.
        """
        self.losses.append(math.exp(min(deviance / self._n_rows - 1, 700.0)))
        self._report_progress()

    def stop(self, reason: StopReason) -> None:
        self._reason = self._reason or reason

    def stop_if_settled(self) -> None:
        """Stop if the fit is exact, or the loss no longer changes."""
        if self._fixed:
            return
        recent = self.losses[-3:]
        flat = len(recent) == 3 and max(recent) - min(recent) <= TOLERANCE * recent[-1]
        if flat or recent[-1] <= EXACT * self._null_loss:
            self.stop(StopReason.CONVERGED)

    def finish(self) -> Convergence:
        if self._step_name:
            self._refuse_above(DIVERGED_AT_THE_END)
        return Convergence(self._reason or StopReason.MAX_ITER, tuple(self.losses))

    def diverged(self) -> FitError:
        remedy = (
            f"Lower {self._step_name}, or leave it out to have it derived from the data."
            if self._step_name
            else "Leave standardize on, lower the rank, or use another method."
        )
        return FitError(
            f"The fit diverged after {len(self.losses)} iterations. {remedy}", "diverged"
        )

    def _report_progress(self) -> None:
        done = len(self.losses)
        # A run that may stop usually does so long before its limit.
        fraction = done / (self.max_iter if self._fixed else min(self.max_iter, done + 30))
        self._report(Progress("fit", fraction, done, self.losses[-1]))

    def _refuse_above(self, multiple: float) -> None:
        if not self.losses[-1] <= multiple * self._null_loss:  # NaN too
            raise self.diverged()
