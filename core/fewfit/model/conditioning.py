"""Conditioning on a task's rows, however many they are and in whatever batches they come.

Recent rows get the exact solve of posterior.py. Older rows are *folded in* first: they update the
prior of the linear random effects, at a cost that is linear in their number. In a linear model
folding is exact, and the rows can then be forgotten.

Every function here also takes many tasks with the same number of rows, along a leading axis.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fewfit.arrays import Floats, Ints, scattered, stack_fields
from fewfit.linalg import invert_triangle
from fewfit.model import outlook
from fewfit.model.family import Numbers
from fewfit.model.groups import RowEffects, with_task_levels
from fewfit.model.latent import LatentModel, Points
from fewfit.model.posterior import Folded, Posterior, rows_at
from fewfit.model.propagation import Cavity
from fewfit.tasks import Rows

# A flexible model solves for a task's EXACT_ROWS freshest rows, and folds in others up to KEPT_ROWS
# in all. By then a coefficient's standard error is 1/64 of the noise.
EXACT_ROWS, KEPT_ROWS = 128, 4_096
# Counts and yes/no targets are folded in by this many steps of Fisher scoring.
SCORING_STEPS = 6
# A long task is read this many cells at a time, which stay in the processor's cache. NumPy's QR
# also keeps other threads waiting until it is done.
_CELLS_AT_A_TIME = 1 << 17
# For least squares, a direction below this share of the largest singular value is rounding error.
_MIN_SINGULAR_VALUE = 1e-11


class Pending(NamedTuple):
    """A task's `rows` as they were given, from its first gap on, and the task `before` them."""

    rows: Rows
    before: "tuple[Posterior, History] | None"


class History(NamedTuple):
    """What a task keeps of its rows, so that more can be added.

    Attributes:
        points: In a flexible model the KEPT_ROWS freshest; in a linear one, those not folded in.
        numbers: (n,) Each point's place in the order of arrival.
        folded: What is left of the rows that were forgotten.
        squares: (≤ rank + 1, rank + 1) For least squares, the R of [XBᵀ, y − Xμ] = QR.
        pending: The rows whose gaps are filled anew when more rows come.
    """

    points: Points
    numbers: Ints
    folded: Folded
    squares: Floats | None = None
    pending: Pending | None = None

    def of_task(self, index: int, posterior: Posterior) -> "History":
        """One of many tasks, in arrays of its own or of its `posterior`."""
        others: Any = [p if p is None else p[index].copy() for p in self.points.rows[1:]]
        is_solved = len(posterior.inputs) == self.numbers.shape[-1]
        inputs = posterior.inputs if is_solved else self.points.rows.x[index].copy()
        points = Points(Rows(inputs, *others), self.points.components[index].copy())
        shift, root, misfit = self.folded
        if root is not None:
            is_linear = posterior.model.is_linear
            root = posterior.covariance.linear.factor if is_linear else root[index].copy()
        folded = Folded(shift[index].copy(), root, misfit[index])
        squares = None if self.squares is None else self.squares[index].copy()
        pending = None
        if self.pending and not np.isfinite(self.pending.rows.x[index]).all():
            given = (part if part is None else part[index].copy() for part in self.pending.rows)
            pending = Pending(Rows._make(given), None)
        return History(points, self.numbers[index].copy(), folded, squares, pending)

    @property
    def shape(self) -> tuple[object, ...]:
        """Tasks with nothing `pending` can be stacked if this is the same for all of them."""
        parts = *self.points.rows, self.folded.root, self.squares
        return tuple(None if part is None else part.shape for part in parts)

    @classmethod
    def stack(cls, tasks: Sequence["History"]) -> "History":
        rows = Rows(*stack_fields(task.points.rows for task in tasks))
        others = ((task.points.components, task.numbers, task.squares) for task in tasks)
        components, numbers, squares = stack_fields(others)
        folded = Folded(*stack_fields(task.folded for task in tasks))
        return cls(Points(rows, components), numbers, folded, squares)


def condition(
    model: LatentModel,
    rows: Rows,
    before: tuple[Posterior, History] | None = None,
    *,
    least_squares: bool = False,
    recalled: Floats | None = None,
    prior: Folded | None = None,
) -> tuple[Posterior, History]:
    """The posterior given the rows of `before`, if any, and these. Their batches do not matter.

    For a new task, `prior` replaces the model's prior of the linear random effects.
    """
    earlier, history = before or (None, None)
    n_rows = rows.y.shape[-1] + (earlier.n_rows if earlier else 0)
    if not model.is_linear:
        known: Any = earlier or model.transform
        rates = rows.rates
        lowest = np.minimum(rates.min(-1, initial=math.inf), known.lowest)
        seen = lowest, np.maximum(rates.max(-1, initial=-math.inf), known.highest)
        levels = None
        if model.groups:
            levels = model.groups.task_levels(rows, earlier.task_levels if earlier else None)
            rows = with_task_levels(rows, levels)
        kept, prior = _kept(model, rows, history, n_rows), history.folded if history else prior
        posterior, history = condition_on_points(model, *kept, n_rows, seen, recalled, prior)
        return posterior if levels is None else posterior._replace(task_levels=levels), history

    history = _fold_if_long(model, rows, history, n_rows, prior)
    seen = -math.inf, math.inf
    posterior = Posterior.of(model, n_rows, history.folded, history.points, seen, recalled)
    if not least_squares:
        return posterior, history
    squares = _add_squares(model, rows, before[1].squares if before else None)
    # The paper's w = Z⁺(y − Xμ), with Z = XBᵀ.
    inverse = np.linalg.pinv(squares[..., :-1], rtol=_MIN_SINGULAR_VALUE)
    bias = np.matvec(inverse, squares[..., -1]) @ model.basis - posterior.random_effects()
    return posterior._replace(bias=bias), history._replace(squares=squares)


def condition_on_points(
    model: LatentModel,
    points: Points,
    numbers: Ints,
    n_rows: int,
    seen: tuple[Numbers, Numbers],
    recalled: Floats | None = None,
    prior: Folded | None = None,
) -> tuple[Posterior, History]:
    """For a flexible model: solve for the freshest points, after folding in the others."""
    folded = prior = prior or _nothing_folded(points.rows, points.rows.x.shape[-1])
    if numbers.shape[-1] > EXACT_ROWS:
        column = None if model.time is None else model.time + model.scaling.intercept
        index = _freshest(None if column is None else points.rows.x[..., column], numbers)
        points, numbers = points.take(index), numbers[index]
    exact, marks, table = points, None, None
    if model.stack and numbers.shape[-1]:
        exact, marks, table = outlook.prepare(model, points, numbers)
    if numbers.shape[-1] > EXACT_ROWS:
        older = exact.take(rows_at(exact, slice(EXACT_ROWS, None)))
        exact = exact.take(rows_at(exact, slice(EXACT_ROWS)))
        folded = _fold(model, prior, older, n_rows)._replace(misfit=prior.misfit)
    posterior = Posterior.of(model, n_rows, folded, exact, seen, recalled)
    return posterior._replace(marks=marks, outlook=table), History(points, numbers, prior)


def _fold(model: LatentModel, prior: Folded, points: Points, n_rows: int) -> Folded:
    """Bayesian linear regression by QR, in which the other terms count as noise."""
    rows, covariance = points.rows, prior.covariance(model)
    root, unexplained = covariance.linear.root, covariance.unexplained(rows.x, rows.weight)
    if rows.variance is not None:
        unexplained = unexplained + rows.variance
    if model.groups:
        assert rows.levels is not None
        unexplained = unexplained + RowEffects.of(rows.levels).variance
    mean = model.prior_mean(points, n_rows) + np.matvec(rows.x, prior.shift)
    basis, likelihood = rows.x @ root, model.likelihood(rows)
    sites, (*lead, n, k) = likelihood.first_sites(), basis.shape

    # The rows over their noise, and below them the prior: k weights that are each N(0, 1).
    table = np.empty((*lead, n + k, k + 1))
    table[..., n:, :] = np.eye(k, k + 1)
    for steps_left in reversed(range(1 if likelihood.family.is_gaussian else SCORING_STEPS)):
        deviation = np.sqrt(unexplained + sites.variance)
        deviation[deviation == math.inf] = math.nan  # an overflow must not pass for weight 0
        np.divide(basis, deviation[..., None], out=table[..., :n, :k])
        np.divide(sites.value - mean, deviation, out=table[..., :n, k])
        upper = np.asarray(np.linalg.qr(table, mode="r"))
        inverse = invert_triangle(upper[..., :k, :k].mT).mT
        weights = np.matvec(inverse, upper[..., :k, k])
        if steps_left:
            # The floor keeps the quadrature's digits where nothing is unexplained.
            cavity = Cavity(mean + np.matvec(basis, weights), np.maximum(unexplained, 1e-4))
            sites = likelihood.matched_sites(cavity)[0]
    shift = prior.shift + np.matvec(root, weights)
    return Folded(shift, root @ inverse, prior.misfit + upper[..., k, k] ** 2)


def _fold_if_long(
    model: LatentModel, rows: Rows, before: History | None, n_rows: int, prior: Folded | None
) -> History:
    """A linear model's history. Once rows outnumber the columns, folding them in is cheaper."""
    width, n_new = len(model.slopes), rows.y.shape[-1]
    folded = before.folded if before else prior or _nothing_folded(rows, width)
    waiting = before.points if before and before.numbers.shape[-1] else None
    if n_new + (waiting.rows.y.shape[-1] if waiting else 0) <= width + 1:
        points = model.read(rows._replace(y=rows.y.copy()))
        points = waiting.then(points) if waiting else points
        return History(points, _numbers(points.rows, n_rows), folded)
    for points in chunks(model, rows):
        folded = _fold(model, folded, waiting.then(points) if waiting else points, 0)
        waiting = None
    nothing = points.take(rows_at(points, np.empty(0, dtype=np.int64)))
    return History(nothing, _numbers(nothing.rows, 0), folded)


def _kept(
    model: LatentModel, rows: Rows, before: History | None, n_rows: int
) -> tuple[Points, Ints]:
    """A flexible model's earlier points and its new ones, with their places in order of arrival."""
    numbers = _numbers(rows, n_rows)
    if numbers.shape[-1] > KEPT_ROWS:  # the others need not even be read
        index = _freshest(None if model.time is None else rows.x[..., model.time], numbers)
        rows, numbers = rows.take(index), numbers[index]
    points = model.read(rows._replace(y=rows.y.copy()))
    if before is None:
        return points, numbers
    return before.points.then(points), np.concatenate([before.numbers, numbers], axis=-1)


def _freshest(times: Floats | None, numbers: Ints) -> tuple[Ints, ...]:
    """An index of the KEPT_ROWS latest rows, the latest first.

    Without times, rows are spread evenly over their order of arrival, which may follow a column.
    So are rows of one time, if they are more than the exact solve can take.
    """
    order = np.lexsort((scattered(numbers),) if times is None else (numbers, -times))
    if times is not None and (crowded := _in_large_ties(times, order)).any():
        order = np.lexsort((np.where(crowded, scattered(numbers), numbers), -times))
    order = order[..., :KEPT_ROWS]
    return (order,) if order.ndim == 1 else (np.arange(len(order))[:, None], order)


def _in_large_ties(times: Floats, order: Ints) -> NDArray[np.bool_]:
    """Which rows share their time with EXACT_ROWS others or more. `order` sorts the times."""
    ordered, crowded = np.take_along_axis(times, order, -1), np.zeros(times.shape, dtype=bool)
    starts = ordered[..., EXACT_ROWS:] == ordered[..., :-EXACT_ROWS]
    if starts.any():
        for task in np.ndindex(times.shape[:-1]):
            crowded[task] = np.isin(times[task], ordered[task][EXACT_ROWS:][starts[task]])
    return crowded


def _add_squares(model: LatentModel, rows: Rows, before: Floats | None) -> Floats:
    shape = (*rows.y.shape[:-1], 0, len(model.basis) + 1)
    squares = np.empty(shape) if before is None else before
    for points in chunks(model, rows):
        residual = model.transform.observe(points.rows.y) - model.prior_mean(points, 0)
        table = np.concatenate([points.rows.x @ model.basis.T, residual[..., None]], axis=-1)
        if points.rows.weight is not None:
            table *= np.sqrt(points.rows.weight)[..., None]
        squares = np.concatenate([squares, table], axis=-2)
        if squares.shape[-2] > shape[-1]:
            squares = np.asarray(np.linalg.qr(squares, mode="r"))
    return squares


def chunks(model: LatentModel, rows: Rows) -> Iterator[Points]:
    """A task's rows as points, a few at a time."""
    width, n_rows = 1 + rows.x.shape[-1], rows.y.shape[-1]
    step = max(_CELLS_AT_A_TIME // width, 4 * width)  # each QR also takes the prior's rows
    for start in range(0, n_rows, step):
        some = (*[slice(None)] * (rows.y.ndim - 1), slice(start, start + step))
        yield model.read(rows if n_rows <= step else rows.take(some))


def _numbers(rows: Rows, end: int) -> Ints:
    """The places in the order of arrival of a task's last rows, if it has `end` in all."""
    numbers = np.arange(end - rows.y.shape[-1], end)
    return numbers if rows.y.ndim == 1 else np.broadcast_to(numbers, rows.y.shape)


def _nothing_folded(rows: Rows, width: int) -> Folded:
    lead = rows.y.shape[:-1]
    return Folded(np.zeros((*lead, width)), None, np.zeros(lead))
