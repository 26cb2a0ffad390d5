"""The paper's protocol for comparing methods on a table.

80% of the tasks learn the model and the rest are new. Each task gives `shots` random rows for
fitting, and its other rows for testing. Nothing, scaling included, is learned from those.
If the tasks have a time, each gives its last `shots` rows before a random cut, and is tested on its
next four.
"""

import itertools
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Literal, TypeVar, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import BaseModel, Field

from fewfit import kernels
from fewfit.arrays import Floats, as_floats
from fewfit.carried import NOTHING_CARRIED, Carried
from fewfit.errors import FewfitError, InputError
from fewfit.fitting import Rank, check_fit, fit
from fewfit.fitting.methods import METHODS, methods_for
from fewfit.metrics import distances
from fewfit.model import Model
from fewfit.model.adapt import Solver
from fewfit.model.family import GAUSSIAN, LOG_GAUSSIAN, Family
from fewfit.progress import Progress, Report, ignore, part_of
from fewfit.tasks import ColumnRoles, Rows, Tasks
from fewfit.validation.rivals import pooled_predictions, task_means
from fewfit.validation.splits import Holdout, Splitter

Stage = Literal["meta-test", "test-train", "test-test"]
STAGES: tuple[Stage, ...] = get_args(Stage)


class Scores(BaseModel):
    """Errors on the target's original scale. One that cannot be computed is null."""

    m_mre: float | None = Field(
        None, description="The mean over tasks of the mean |error| / |truth|, where truth is not 0."
    )
    rmse: float | None = None
    mae: float | None = None


class Cell(Scores):
    """One method's errors at one rank, number of rows and stage, as means over the splits."""

    method: str
    rank: Rank
    shots: int
    solver: Solver
    stage: Stage = Field(
        description="meta-test: the training tasks' unseen rows. test-train: the rows that new "
        "tasks were adapted to. test-test: the new tasks' unseen rows."
    )
    spread: Scores = Field(description="The standard deviation of each error over the splits.")
    seconds: float = Field(description="The time of one fit.")
    dist1: float | None = None
    dist2: float | None = None
    error: str | None = Field(None, description="Why this cell has no figures.")


class Rival(Scores):
    """The errors of a plain alternative, on the rows of the stage `test-test`."""

    name: str = Field(
        description="pooled: one ridge regression on the rows that the methods learned from. "
        "task_mean: the mean of the rows that each new task gave."
    )
    shots: int
    spread: Scores = Field(description="The standard deviation of each error over the splits.")


class Cells(list[Cell]):
    """The methods' cells, and their `rivals` on the same splits."""

    rivals: list[Rival]

    def __init__(self, cells: Iterable[Cell] = (), rivals: Iterable[Rival] = ()) -> None:
        super().__init__(cells)
        self.rivals = list(rivals)


def score(tasks: Tasks, predictions: Floats, rows: NDArray[np.bool_], family: Family) -> Scores:
    if not rows.any():
        return Scores()
    with np.errstate(all="ignore"):
        predicted, actual = family.from_link(predictions[rows]), family.from_link(tasks.y[rows])
        error, usable = np.abs(predicted - actual), actual != 0
        owner = tasks.owner[rows][usable]
        counts, sums = np.bincount(owner), np.bincount(owner, (error / np.abs(actual))[usable])
        m_mre = np.mean(sums[counts > 0] / counts[counts > 0]) if usable.any() else None
        return Scores(m_mre=m_mre, rmse=np.sqrt(np.mean(error**2)), mae=np.mean(error))


def average(splits: list[Scores]) -> dict[str, Any]:
    """Each error's mean over the splits, and under `spread` their standard deviations."""
    means, spreads = {}, {}
    for name in Scores.model_fields:
        means[name], spreads[name] = mean_and_spread([getattr(one, name) for one in splits])
    return {**means, "spread": Scores(**spreads)}


def mean_and_spread(values: list[float | None]) -> tuple[float | None, float | None]:
    known = [value for value in values if value is not None]
    if not known:
        return None, None
    with np.errstate(all="ignore"):
        mean, spread = np.mean(known), np.std(known, ddof=int(len(known) > 1))
    return (float(mean), float(spread)) if np.isfinite(spread) else (None, None)


T = TypeVar("T")

META_SHARE = 0.8
DEFAULT_SHOTS = (5, 10)
_AUTO: tuple[Rank] = ("auto",)


@dataclass(frozen=True)
class _Outcome:
    seconds: float
    scores: dict[Stage, Scores]
    distances: tuple[float | None, float | None] = (None, None)
    error: str | None = None


def evaluate(
    tasks: Tasks,
    *,
    methods: Sequence[str] | None = None,
    ranks: Sequence[Rank] | None = None,
    shots: Sequence[int] | None = None,
    splits: int = 3,
    solver: Solver | None = None,
    seed: int = 0,
    intercept: bool = True,
    standardize: bool = True,
    log_target: bool = False,
    truth: ArrayLike | None = None,
    progress: Report | None = None,
) -> Cells:
    """A cell for each method, rank, number of `shots` and stage. All see the same splits.

    A method that fails gives cells with an `error`. The list's `rivals` are a pooled regression
    and each task's mean.

    Args:
        tasks: T tasks with d features.
        methods: Names in `METHODS`. By default, all that can take the tasks' columns.
        ranks: Each is as for `fit`. By default, "auto" alone.
        shots: How many rows each task gives for fitting. By default, 5 and 10.
        splits: How many random splits to average over.
        solver: How new tasks are adapted. By default the paper's methods use "least_squares", and
            `auto` and `meta_sp_ml` use "posterior".
        seed: For the splits and the fits.
        intercept, standardize: As for `fit`.
        log_target: Whether y is the log of the real target. Errors are then those of exp(y).
        truth: (T, d) The true coefficients, if known. They give `dist1` and `dist2`.
        progress: Is called with a `Progress` at each iteration. Raise in it to cancel.
    """
    most = int(tasks.sizes.max())
    shape = {"n_tasks": tasks.n_tasks, "max_rows": most, "n_features": tasks.n_features}
    carried = tasks.roles.carried
    check_evaluation(methods, ranks, shots, **shape, intercept=intercept, carried=carried)
    if log_target and carried.size:
        raise InputError(f"A target with `{carried.size}` cannot be logged. Take it out of `log`.")
    true_theta = None if truth is None else as_floats(truth, "truth", 2)
    _check_options(tasks, splits, solver, seed, true_theta)
    methods, ranks, shots = _listed(methods), _listed(ranks), _listed(shots)
    shots = shots or [m for m in DEFAULT_SHOTS if m < most] or [most - 1]
    grid = [
        *dict.fromkeys(itertools.product(methods or methods_for(carried), ranks or _AUTO, shots))
    ]
    rng = np.random.default_rng(seed)
    report, family = progress or ignore, LOG_GAUSSIAN if log_target else GAUSSIAN

    def run(splitter: Splitter, method: str, rank: Rank, m: int, watch: Report) -> _Outcome:
        split = splitter.holdout(_n_meta(tasks.n_tasks), m)
        training = tasks.select(split.training[tasks.owner] & split.given)
        start = time.perf_counter()
        try:
            options = {"intercept": intercept, "standardize": standardize}
            model = fit(training, method, rank, **options, seed=seed, params=None, progress=watch)
            seconds = time.perf_counter() - start
            with kernels.blocks.blas_for(tasks):
                predictions = _predict(tasks, model, split, solver or METHODS[method].solver)
        except FewfitError as error:
            return _Outcome(time.perf_counter() - start, {}, error=str(error))
        scores = {
            stage: score(tasks, predictions, rows, family)
            for stage, rows in _stage_rows(tasks, split).items()
        }
        known = (None, None) if true_theta is None else distances(model, true_theta[split.training])
        return _Outcome(seconds, scores, known)

    kernels.warm_up()  # or the first method's time would include it
    outcomes: list[list[_Outcome]] = [[] for _ in grid]
    rivals: dict[tuple[str, int], list[Scores]] = {}
    done, total = 0, splits * len(grid)
    for _ in range(splits):
        splitter = Splitter.by_position(tasks, rng)
        for results, key in zip(outcomes, grid, strict=True):
            results.append(
                run(splitter, *key, part_of(report, done / total, (done + 1) / total, key[0]))
            )
            done += 1
        for m in dict.fromkeys(shots):
            split = splitter.holdout(_n_meta(tasks.n_tasks), m)
            for name, scores in _score_rivals(tasks, split, family).items():
                rivals.setdefault((name, m), []).append(scores)
    report(Progress("evaluate", 1.0, total, None))
    cells = [
        _summarise(results, method, rank, m, solver or METHODS[method].solver, stage)
        for results, (method, rank, m) in zip(outcomes, grid, strict=True)
        for stage in STAGES
    ]
    return Cells(cells, (Rival(name=n, shots=m, **average(s)) for (n, m), s in rivals.items()))


def check_evaluation(
    methods: Sequence[str] | None,
    ranks: Sequence[Rank] | None,
    shots: Sequence[int] | None,
    *,
    n_tasks: int,
    max_rows: int,
    n_features: int,
    intercept: bool,
    carried: Carried = NOTHING_CARRIED,
) -> None:
    """Raise InputError if `evaluate` would refuse these options on data of this shape.

    Args:
        methods, ranks, shots, intercept: As for `evaluate`.
        n_tasks: The number T of tasks.
        max_rows: The number of rows of the largest task.
        n_features: The number d of columns of x, without the intercept.
        carried: The roles of any further columns of x.
    """
    if n_tasks < 2 or max_rows < 2:
        raise InputError("An evaluation needs two tasks or more, and a task with two rows or more.")
    for name, given in {"methods": methods, "ranks": ranks, "shots": shots}.items():
        if given is not None and (isinstance(given, str) or len(given) == 0):
            raise InputError(f"{name} must be a list of one or more. Leave it out for the default.")
    methods, ranks, shots = _listed(methods), _listed(ranks), _listed(shots)
    for m in shots:
        if not isinstance(m, Integral) or not 1 <= m < max_rows:
            raise InputError(
                f"shots must be from 1 to {max_rows - 1}, not {m!r}: the largest task has "
                f"{max_rows} rows, and some must be left to test on."
            )
    for method, rank in itertools.product(methods or methods_for(carried), ranks or _AUTO):
        shape = {"n_tasks": _n_meta(n_tasks), "n_features": n_features}
        check_fit(
            method, rank, None, **shape, intercept=intercept, roles=ColumnRoles(carried=carried)
        )


def _listed(given: Sequence[T] | None) -> list[T]:
    """A list of plain Python values, even if a NumPy array was given."""
    return [] if given is None else list(np.array(given, dtype=object))


def _check_options(
    tasks: Tasks, splits: int, solver: Solver | None, seed: int, truth: Floats | None
) -> None:
    if splits < 1 or seed < 0:
        raise InputError("splits must be at least 1, and seed at least 0.")
    if solver not in (None, *get_args(Solver)):
        raise InputError(f"solver must be one of {get_args(Solver)}, not {solver!r}.")
    if truth is not None and truth.shape != (tasks.n_tasks, tasks.n_features):
        raise InputError("truth must have a row for each task and a column for each feature.")


def _n_meta(n_tasks: int) -> int:
    return min(round(META_SHARE * n_tasks), n_tasks - 1)


def _stage_rows(tasks: Tasks, split: Holdout) -> dict[Stage, NDArray[np.bool_]]:
    meta, given, tested = split.training[tasks.owner], split.given, split.tested
    return {"meta-test": meta & tested, "test-train": ~meta & given, "test-test": ~meta & tested}


def _predict(tasks: Tasks, model: Model, split: Holdout, solver: Solver) -> Floats:
    """(N,) from the method's own Θ for training tasks, and from `adapt` for the new ones."""
    sizes = np.bincount(tasks.owner[split.given], minlength=tasks.n_tasks)
    adapted = model.adapt_many(Rows(tasks.x, tasks.y).take(split.given), sizes, solver)
    if not model.latent.is_linear:  # its coefficients are only a part of it
        return adapted.predict(tasks.x, tasks.owner)
    theta = adapted.coefficients()
    theta[split.training, int(not model.has_intercept) :] = model.coefficients
    slopes = np.ascontiguousarray(theta[:, 1:])
    predictions: Floats = kernels.products.predict(tasks.plain(), slopes) + theta[tasks.owner, 0]
    return predictions


def _score_rivals(tasks: Tasks, split: Holdout, family: Family) -> dict[str, Scores]:
    rows = _stage_rows(tasks, split)["test-test"]
    with kernels.blocks.blas_for(tasks), np.errstate(all="ignore"):
        means = score(tasks, task_means(tasks, split, family), rows, family)
        try:
            pooled = score(tasks, pooled_predictions(tasks, split), rows, family)
        except (FewfitError, np.linalg.LinAlgError):  # the methods' cells say what is wrong
            pooled = Scores()
    return {"pooled": pooled, "task_mean": means}


def _summarise(
    outcomes: list[_Outcome], method: str, rank: Rank, m: int, solver: Solver, stage: Stage
) -> Cell:
    seconds = float(np.mean([outcome.seconds for outcome in outcomes]))
    cell = Cell(
        method=method,
        rank=rank,
        shots=m,
        solver=solver,
        stage=stage,
        spread=Scores(),
        seconds=seconds,
    )
    cell.error = next((outcome.error for outcome in outcomes if outcome.error), None)
    if cell.error:
        return cell
    cell = cell.model_copy(update=average([outcome.scores[stage] for outcome in outcomes]))
    cell.dist1, cell.dist2 = (
        mean_and_spread([outcome.distances[i] for outcome in outcomes])[0] for i in (0, 1)
    )
    if not METHODS[method].shares:
        cell.dist2 = None  # it has no subspace to compare
    if cell.rmse is None:
        tested = any(outcome.scores[stage].rmse is not None for outcome in outcomes)
        cell.error = "The errors overflowed." if tested else "No task has rows left for this stage."
    return cell
