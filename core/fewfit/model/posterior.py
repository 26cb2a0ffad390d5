"""A task's posterior: the model's Gaussian, conditioned on the task's rows.

This is the exact solve, whose cost is the number of rows cubed. conditioning.py chooses its rows.

Every function here also takes many tasks with the same number of rows, along a leading axis.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fewfit.arrays import Floats, Ints, diagonal_of, is_shared, stack_fields
from fewfit.linalg import invert_triangle
from fewfit.model import outlook
from fewfit.model.draws import draw_errors
from fewfit.model.family import Numbers
from fewfit.model.groups import GroupEffects, RowEffects, with_task_levels
from fewfit.model.latent import LatentModel, Points
from fewfit.model.predictive import Predictive, TargetTransform, t_quantile
from fewfit.model.propagation import LeaveOneOut
from fewfit.model.terms import Covariance, Linear
from fewfit.tasks import Rows

# Counts say little of their task's variance. It is raised only by a misfit above GROSS_MISFIT a
# row, as after a 0 among counts near a million. Ten rows are added, since few rows vary by chance.
GROSS_MISFIT = 3.0
# Points are predicted this many at a time, since each is compared with every row of the solve.
POINTS_AT_A_TIME = 2_000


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


class Posterior(NamedTuple):
    """A task's random effects given its rows. C is the covariance of the n rows of the exact solve.

    Attributes:
        model: The prior.
        n_rows: How many rows the task has in all.
        covariance: The terms, after older rows were folded in.
        shift: (q,) The mean of the linear random effects, after those rows.
        inputs: (n, q) Of the rows of the solve.
        kept_whitening: (n, n) The `whitening`, unless the posterior is `lean`.
        variances: (n,) The diagonal of C, which holds each row's noise.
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
    kept_whitening: Floats | None
    variances: Floats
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
            nothing = rows.x[..., :0], rows.y, rows.y
            return cls(*prior, *nothing, folded.misfit, *seen, None, recalled)
        mean = model.prior_mean(points, n_rows)
        if folded.root is not None:
            mean += np.matvec(rows.x, folded.shift)
        likelihood = model.likelihood(rows)
        value, is_gaussian = likelihood.y, likelihood.family.is_gaussian
        if is_gaussian and folded.root is None and _share_covariance(rows):
            rows = rows.take(slice(1))
        matrix = covariance.within(rows.x, rows.weight)
        if model.groups:
            matrix += _of_groups(rows.levels, rows.levels)
        variances = diagonal_of(matrix)
        if rows.variance is not None:
            variances += rows.variance
        if not is_gaussian:
            present = np.ones(mean.shape, dtype=bool)
            value, added = LeaveOneOut.of(likelihood, present, mean, matrix).refined().sites
            variances += added
        whitening = _whitening(matrix)
        if len(whitening) < len(mean):
            whitening = np.broadcast_to(whitening, (len(mean), *whitening.shape[1:]))
        white = np.matvec(whitening, value - mean)
        variances = variances + np.zeros(white.shape)  # a copy for each task
        # An overflow must not pass for weight 0, so infinite variances make the misfit NaN.
        misfit = folded.misfit + np.vecdot(white, white + 0 * variances)
        solved = whitening, variances, np.vecmat(white, whitening), misfit
        return cls(*prior, *solved, *seen, None, recalled, levels=rows.levels)

    @property
    def whitening(self) -> Floats:
        """(n, n) W, with WᵀW = C⁻¹."""
        if self.kept_whitening is not None:
            return self.kept_whitening
        matrix = self.cross(self.inputs, self.levels)
        diagonal_of(matrix)[:] = self.variances
        return _whitening(matrix)

    def lean(self) -> "Posterior":
        """Without the whitening, which is most of its memory. Each variance then costs a solve."""
        return self._replace(kept_whitening=None) if self.dual.shape[-1] else self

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
            some = (query.take(rows_at(query, slice(k, k + POINTS_AT_A_TIME))) for k in starts)
            means, variances = zip(
                *(self.latent(part, spread=spread) for part in some), strict=True
            )
            return np.concatenate(means, axis=-1), np.concatenate(variances, axis=-1)

        mean = self.model.prior_mean(query, self.n_rows)
        if covariance is not self.model.covariance or self.bias is not None:
            mean += np.matvec(x, self.shift if self.bias is None else self.shift + self.bias)
        if self.marks is not None and self.marks[..., -1].any():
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

    def linear_interval(self, x: Floats, level: float) -> Floats:
        """(m,) half the width of the intervals of plain rows x (m, d), in a linear model.

        It is what `predictive` gives, in a third of the time.
        """
        model, covariance, calibration = self.model, self.covariance, self.model.calibration
        rows = model.scaling.rows(x)
        pulled = covariance.linear.times(rows)
        explained = pulled.dot(self.inputs.T).dot(self.whitening.T)
        signal = np.maximum(np.vecdot(pulled, rows) - np.vecdot(explained, explained), 0.0)
        t = t_quantile(level, calibration.scale_dof + self.n_rows)
        scale = calibration.task_scale(float(self.misfit), self.n_rows) ** 0.5
        reach = t * calibration.stretch_after(self.n_rows) * scale * model.transform.scale
        return np.asarray(reach * np.sqrt(signal + covariance.noise.diagonal(rows)))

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
        absent = self.bias is None, self.kept_whitening is None
        return self.n_rows, self.dual.shape[-1], absent, own, self.folded_cells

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
        return cls(model, n_rows, covariance, *stack_fields(task[3:] for task in tasks))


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


def _whitening(matrix: Floats) -> Floats:
    return invert_triangle(np.linalg.cholesky(matrix))  # type: ignore[arg-type]


def _share_covariance(rows: Rows) -> bool:
    """Whether the rows are of several tasks with the same covariance, which is solved once."""
    return is_shared(rows.x) and all(p is None for p in (rows.weight, rows.variance, rows.levels))


def _effects(levels: Floats | None) -> RowEffects:
    """Points of a model with groups always have levels."""
    assert levels is not None
    return RowEffects.of(levels)


def _of_groups(a: Floats | None, b: Floats | None) -> Floats:
    """(..., n, m) the covariance that points have through the levels that they share."""
    return _effects(a).covariance(_effects(b))


def rows_at(points: Points, which: slice | Ints) -> tuple[slice | Ints, ...]:
    """An index of the same rows in every task."""
    return *[slice(None)] * (points.rows.y.ndim - 1), which
