"""A task's posterior: the model's Gaussian, conditioned on the task's rows.

Recent rows get the exact solve, whose cost is their number cubed. Older rows are *folded in* first:
they update the prior of the linear random effects, at a cost that is linear in their number. In a
linear model folding is exact, and the rows can then be forgotten.

Every function here also takes many tasks with the same number of rows, along a leading axis.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fewfit.arrays import Floats, Ints, diagonal_of, scattered
from fewfit.linalg import invert_triangle
from fewfit.model import outlook
from fewfit.model.draws import draw_errors
from fewfit.model.family import Numbers
from fewfit.model.groups import GroupEffects, RowEffects, with_task_levels
from fewfit.model.latent import LatentModel, Points
from fewfit.model.predictive import Predictive, TargetTransform
from fewfit.model.propagation import Cavity, LeaveOneOut
from fewfit.model.terms import Covariance, Linear
from fewfit.tasks import Rows

# A flexible model solves for a task's EXACT_ROWS freshest rows, and folds in others up to KEPT_ROWS
# in all. By then a coefficient's standard error is 1/64 of the noise.
EXACT_ROWS, KEPT_ROWS = 128, 4_096
# Counts and yes/no targets are folded in by this many steps of Fisher scoring.
SCORING_STEPS = 6
# Counts say little of their task's variance. It is raised only by a misfit above GROSS_MISFIT a
# row, as after a 0 among counts near a million. Ten rows are added, since few rows vary by chance.
GROSS_MISFIT = 3.0
# Points are predicted this many at a time, since each is compared with every row of the solve.
POINTS_AT_A_TIME = 2_000
# A long task is read this many cells at a time, which stay in the processor's cache. NumPy's QR
# also keeps other threads waiting until it is done.
_CELLS_AT_A_TIME = 1 << 17
# For least squares, a direction below this share of the largest singular value is rounding error.
_MIN_SINGULAR_VALUE = 1e-11


class Folded(NamedTuple):
    """The prior after some rows were folded in.

    Attributes:
        shift: (q,) The mean of the linear random effects.
        root: (q, k) A root of their covariance. None if no row was folded in.
        misfit: rᵀC⁻¹r of those rows.
    """

    shift: Floats
    root: Floats | None
    misfit: Floats

    def covariance(self, model: LatentModel) -> Covariance:
        if self.root is None:
            return model.covariance
        prior = model.covariance
        linear = Linear(self.root, np.zeros(self.root.shape[-2]))
        return Covariance(linear, prior.others, prior.noise, prior.jitter)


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

    def of_task(self, index: int, posterior: "Posterior") -> "History":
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


class Posterior(NamedTuple):
    """A task's random effects given its rows. C is the covariance of the n rows of the exact solve.

    Attributes:
        model: The prior.
        n_rows: How many rows the task has in all.
        covariance: The terms, after older rows were folded in.
        shift: (q,) The mean of the linear random effects, after those rows.
        inputs: (n, q) Of the rows of the solve.
        whitening: (n, n) W, with WᵀW = C⁻¹.
        dual: (n,) C⁻¹r, where r is the rows' distance from their prior mean.
        misfit: rᵀC⁻¹r, which is about 1 a row in a typical task.
        lowest, highest: The range of the targets seen, in training or in this task.
        bias: (q,) For the solver "least_squares", its coefficients less the posterior's.
        recalled: The task's latest values of each column, as `Unknowns.recall` gives them.
        marks, outlook: Under a stack, as `outlook.prepare` gives them.
        levels: The groups' effects in the rows of the solve, as points hold them.
        task_levels: (G,) The task's own level of each nested group.
    """

    model: LatentModel
    n_rows: int
    covariance: Covariance
    shift: Floats
    inputs: Floats
    whitening: Floats
    dual: Floats
    misfit: Floats
    lowest: Numbers
    highest: Numbers
    bias: Floats | None = None
    recalled: Floats | None = None
    marks: Floats | None = None
    outlook: Floats | None = None
    levels: Floats | None = None
    task_levels: Floats | None = None

    @classmethod
    def of(
        cls,
        model: LatentModel,
        n_rows: int,
        folded: Folded,
        points: Points,
        seen: tuple[Numbers, Numbers],
        recalled: Floats | None = None,
    ) -> "Posterior":
        """The exact solve, for some points on top of the rows that were folded in."""
        covariance, rows = folded.covariance(model), points.rows
        prior = model, n_rows, covariance, folded.shift, rows.x
        if not rows.y.shape[-1]:
            return cls(*prior, rows.x[..., :0], rows.y, folded.misfit, *seen, None, recalled)
        mean = model.prior_mean(points, n_rows)
        if folded.root is not None:
            mean += np.matvec(rows.x, folded.shift)
        matrix, likelihood = covariance.within(rows.x, rows.weight), model.likelihood(rows)
        if model.groups:
            matrix += _of_groups(rows.levels, rows.levels)
        if rows.variance is not None:
            diagonal_of(matrix)[:] += rows.variance
        value = likelihood.y
        if not likelihood.family.is_gaussian:
            present = np.ones(mean.shape, dtype=bool)
            value, variance = LeaveOneOut.of(likelihood, present, mean, matrix).refined().sites
            diagonal_of(matrix)[:] += variance
        whitening = invert_triangle(np.asarray(np.linalg.cholesky(matrix)))
        white = np.matvec(whitening, value - mean)
        misfit = folded.misfit + np.vecdot(white, white)
        misfit += 0 * matrix.trace(0, -2, -1)  # an overflow must not pass for weight 0
        solved = whitening, np.vecmat(white, whitening), misfit
        return cls(*prior, *solved, *seen, None, recalled, levels=rows.levels)

    @property
    def n_scaled(self) -> int:
        """How many rows are behind `misfit`."""
        return self.n_rows if self.model.is_linear else self.dual.shape[-1]

    @property
    def task_scale(self) -> Any:
        """What the task's own rows multiply the model's variances by."""
        transform = self.model.transform
        if transform.family.is_gaussian:
            return self.model.calibration.task_scale(self.misfit, self.n_scaled)
        if transform.family.bounds_probability or transform.caps_bounds:
            return np.ones_like(self.misfit)
        return np.maximum(self.misfit / (GROSS_MISFIT * (self.n_scaled + 10)), 1.0)

    def random_effects(self) -> Floats:
        """(q,) the estimated linear random effects: the task's own intercept and slopes."""
        effects = self.shift if self.bias is None else self.shift + self.bias
        if not self.dual.shape[-1]:
            return effects
        pulled = self.dual[..., None, :] @ self.inputs
        return np.asarray(effects + self.covariance.linear.times(pulled)[..., 0, :])

    def standard_errors(self) -> Floats:
        """(1 + d,) of the intercept and the coefficients, in the caller's units."""
        model, linear = self.model, self.covariance.linear

        def squares(effects: Floats) -> Floats:
            in_units = model.scaling.directions(model.as_slopes(effects))
            return np.asarray(np.square(in_units).sum(axis=-2))

        variance = squares(linear.root.mT) - squares(self.whitening @ linear.times(self.inputs))
        dof = model.calibration.scale_dof + self.n_scaled
        variance = np.maximum(variance, 0.0) * (self.task_scale * dof / (dof - 2))[..., None]
        if self.bias is not None:
            variance += squares(self.bias[..., None, :])
        if not model.scaling.intercept:
            variance = np.concatenate([np.zeros((*variance.shape[:-1], 1)), variance], axis=-1)
        return np.sqrt(variance)

    def read(self, rows: Rows) -> Points:
        """Rows to predict for this task, as the model reads them."""
        known = self.task_levels
        return self.model.read(rows if known is None else with_task_levels(rows, known))

    def latent(self, query: Points, *, spread: bool) -> tuple[Floats, Floats]:
        """(m,) the latent mean at some points, and if asked for, its variance with the noise."""
        x, covariance, n_points = query.rows.x, self.covariance, query.rows.y.shape[-1]
        if n_points > POINTS_AT_A_TIME:
            starts = range(0, n_points, POINTS_AT_A_TIME)
            some = (query.take(_rows_at(query, slice(k, k + POINTS_AT_A_TIME))) for k in starts)
            means, variances = zip(
                *(self.latent(part, spread=spread) for part in some), strict=True
            )
            return np.concatenate(means, axis=-1), np.concatenate(variances, axis=-1)

        mean = self.model.prior_mean(query, self.n_rows)
        if covariance is not self.model.covariance or self.bias is not None:
            mean += np.matvec(x, self.shift if self.bias is None else self.shift + self.bias)
        if self.marks is not None and self.marks[..., 2].any():
            mean += outlook.before_step(self.model, self.marks, x)
        if monotone := self.model.monotone:
            given = self.model.mean, self.n_rows, self.random_effects()
            mean += monotone.correction(*given, x, self.inputs)
        variance = covariance.signal(x) if spread else mean[..., :0]
        if spread and self.model.groups:
            variance = variance + _effects(query.rows.levels).variance
        if self.dual.shape[-1]:
            cross = self.cross(x, query.rows.levels)
            mean += np.matvec(cross, self.dual)
            if spread:
                explained = cross @ self.whitening.mT
                variance = np.maximum(variance - np.vecdot(explained, explained), 0.0)
        return mean, variance + covariance.noise_of(x, query.rows.weight) if spread else variance

    def stacked(self, query: Points, mean: Floats, spread: Floats) -> tuple[Floats, Numbers]:
        """(m,) latent means as the stack moves them at later times, and the intervals' widening."""
        model, stack = self.model, self.model.stack
        if stack is None or self.marks is None or self.outlook is None:
            return mean, 1.0
        ahead = outlook.steps_ahead(model, self.marks, query.rows.x)
        if not ahead.any():
            return mean, 1.0
        transform, widths = self.transform(), np.where(ahead, stack.widths(self.n_rows, ahead), 1.0)
        if stack.is_used(self.n_rows):
            others = outlook.forecasts(model, self.outlook, self.n_rows, query, ahead)
            found = stack.mean(others, transform.mean(mean, spread), self.n_rows, ahead)
            found = outlook.with_mean(transform, mean, spread, found)
            mean = np.where((ahead > 0) & np.isfinite(found), found, mean)
        return mean, widths

    def straight_mean(self, query: Points) -> Floats:
        """(m,) the predictions under the identity link, where they need no variance."""
        mean, nothing = self.latent(query, spread=False)
        mean = self.transform().mean(self.stacked(query, mean, nothing)[0], nothing)
        return mean if query.rows.trials is None else mean * query.rows.trials

    def latent_covariance(self, inputs: Floats, levels: Floats | None = None) -> Floats:
        """(m, m) among points with these inputs (m, q) and levels, without their noise."""
        explained = self.cross(inputs, levels) @ self.whitening.mT
        prior = self.covariance.between(inputs, inputs)
        if self.model.groups:
            prior += _of_groups(levels, levels)
        return prior - explained @ explained.mT

    def cross(self, inputs: Floats, levels: Floats | None) -> Floats:
        """(m, n) the prior covariance between some points and the rows of the solve."""
        cross = self.covariance.between(inputs, self.inputs)
        return cross if self.levels is None else cross + _of_groups(levels, self.levels)

    def predictive(self, query: Points) -> Predictive:
        """The distribution of the targets at m points."""
        model, (mean, spread) = self.model, self.latent(query, spread=True)
        mean, widths = self.stacked(query, mean, spread)
        variance = spread * self.task_scale[..., None] * widths**2
        if self.bias is not None:
            variance += np.matvec(query.rows.x, self.bias) ** 2
        if model.transform.is_curved and (model.monotone or model.mean_weight):
            spread = self._spread_for_mean(query)
        return Predictive(
            self.transform(),
            mean,
            spread,
            np.sqrt(variance),
            model.calibration.scale_dof + self.n_scaled,
            model.calibration.stretch_after(self.n_scaled),
            JointPosterior(self, query),
            query.rows.trials,
        )

    def _spread_for_mean(self, query: Points) -> Floats:
        """(m,) the variance that raises a mean, whatever a row's weight and monotone columns."""
        model, rows = self.model, query.rows
        if model.monotone:
            rows = rows._replace(x=model.monotone.held(rows.x, self.inputs))
        if model.mean_weight:
            rows = rows._replace(weight=np.full(rows.y.shape, model.mean_weight))
        return self.latent(query._replace(rows=rows), spread=True)[1]

    def transform(self) -> TargetTransform:
        """The model's, with the range of targets that the task has seen."""
        transform, lowest, highest = self.model.transform, self.lowest, self.highest
        if not isinstance(lowest, float):
            return transform.seeing(lowest[..., None], np.asarray(highest)[..., None])
        is_same = lowest == transform.lowest and highest == transform.highest
        return transform if is_same else transform.seeing(lowest, highest)

    def of_task(self, index: int) -> "Posterior":
        """One of many tasks, in arrays of its own."""
        covariance = self.covariance
        if covariance is not self.model.covariance:
            linear = covariance.linear
            linear = Linear(linear.factor[index].copy(), linear.variances)
            covariance = replace(covariance, linear=linear)
        owned: Any = [p[index].copy() if isinstance(p, np.ndarray) else p for p in self[3:]]
        return Posterior(self.model, self.n_rows, covariance, *owned)

    @property
    def shape(self) -> tuple[object, ...]:
        """Tasks can be stacked if this is the same for all of them."""
        own = self.covariance is not self.model.covariance and self.covariance.linear.factor.shape
        return self.n_rows, self.dual.shape[-1], self.bias is None, own, self.folded_cells

    @property
    def folded_cells(self) -> int:
        """The size of the task's own factor, which it has only if rows were folded in."""
        return 0 if self.covariance is self.model.covariance else self.covariance.linear.factor.size

    @classmethod
    def stack(cls, tasks: Sequence["Posterior"]) -> "Posterior":
        model, n_rows, covariance = tasks[0][:3]
        if covariance is not model.covariance:
            factors = np.array([task.covariance.linear.factor for task in tasks])
            covariance = replace(covariance, linear=Linear(factors, covariance.linear.variances))
        columns = zip(*(task[3:] for task in tasks), strict=True)
        parts: Any = (None if column[0] is None else np.array(column) for column in columns)
        return cls(model, n_rows, covariance, *parts)


class JointPosterior(NamedTuple):
    """The `Joint` of a posterior at some points."""

    posterior: Posterior
    query: Points

    def by_term(self) -> dict[str, Floats]:
        posterior, x = self.posterior, self.query.rows.x
        parts = {
            "mean": posterior.model.prior_mean(self.query, posterior.n_rows),
            Linear.name: np.matvec(x, posterior.random_effects()),
        }
        if monotone := posterior.model.monotone:
            given = posterior.model.mean, posterior.n_rows, posterior.random_effects()
            parts[Linear.name] += monotone.correction(*given, x, posterior.inputs)
        for term in posterior.covariance.others:
            own = np.matvec(term.covariance(x, posterior.inputs), posterior.dual)
            parts[term.name] = parts.get(term.name, 0.0) + own
        if posterior.model.groups:
            levels = self.query.rows.levels
            parts[GroupEffects.name] = frozen = _effects(levels).mean
            parts["mean"] = parts["mean"] - frozen
            if posterior.levels is not None:
                learned = np.matvec(_of_groups(levels, posterior.levels), posterior.dual)
                parts[GroupEffects.name] = frozen + learned
        if posterior.marks is not None:
            parts["stack"] = posterior.predictive(self.query).location - sum(parts.values())
        return parts

    def errors(self, count: int, rng: np.random.Generator) -> Floats:
        return draw_errors(self.posterior, self.query, count, rng)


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
        seen = rates.min(-1, initial=known.lowest), rates.max(-1, initial=known.highest)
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
        older = exact.take(_rows_at(exact, slice(EXACT_ROWS, None)))
        exact = exact.take(_rows_at(exact, slice(EXACT_ROWS)))
        folded = _fold(model, prior, older, n_rows)._replace(misfit=prior.misfit)
    posterior = Posterior.of(model, n_rows, folded, exact, seen, recalled)
    return posterior._replace(marks=marks, outlook=table), History(points, numbers, prior)


def _effects(levels: Floats | None) -> RowEffects:
    """Points of a model with groups always have levels."""
    assert levels is not None
    return RowEffects.of(levels)


def _of_groups(a: Floats | None, b: Floats | None) -> Floats:
    """(..., n, m) the covariance that points have through the levels that they share."""
    return _effects(a).covariance(_effects(b))


def _fold(model: LatentModel, prior: Folded, points: Points, n_rows: int) -> Folded:
    """Bayesian linear regression by QR, in which the other terms count as noise."""
    rows, covariance = points.rows, prior.covariance(model)
    root, unexplained = covariance.linear.root, covariance.unexplained(rows.x, rows.weight)
    if rows.variance is not None:
        unexplained = unexplained + rows.variance
    if model.groups:
        unexplained = unexplained + _effects(rows.levels).variance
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
    waiting = before.points if before and len(before.numbers) else None
    if n_new + (len(waiting.components) if waiting else 0) <= width + 1:
        points = model.read(rows._replace(y=rows.y.copy()))
        points = waiting.then(points) if waiting else points
        return History(points, _numbers(points.rows, n_rows), folded)
    for points in chunks(model, rows):
        folded = _fold(model, folded, waiting.then(points) if waiting else points, 0)
        waiting = None
    nothing = points.take(_rows_at(points, np.empty(0, dtype=np.int64)))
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
    return before.points.then(points), np.append(before.numbers, numbers)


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


def _rows_at(points: Points, which: slice | Ints) -> tuple[slice | Ints, ...]:
    """An index of the same rows in every task."""
    return *[slice(None)] * (points.rows.y.ndim - 1), which


def _numbers(rows: Rows, end: int) -> Ints:
    """The places in the order of arrival of a task's last rows, if it has `end` in all."""
    numbers = np.arange(end - rows.y.shape[-1], end)
    return numbers if rows.y.ndim == 1 else np.broadcast_to(numbers, rows.y.shape)


def _nothing_folded(rows: Rows, width: int) -> Folded:
    lead = rows.y.shape[:-1]
    return Folded(np.zeros((*lead, width)), None, np.zeros(lead))
