"""Fixed effects with their standard errors, and variance components, in the caller's units."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from fewfit.arrays import Floats, Ints
from fewfit.mixed.equations import Block, levels_of, solve
from fewfit.mixed.reml import Fit, draw_sample, fit_variances
from fewfit.model.predictive import TargetTransform
from fewfit.passes.columns import choose_scaling, measure
from fewfit.progress import ignore
from fewfit.tasks import Tasks, TaskSet

# Effects are estimated from a sample of about this many cells of x, or a smaller table's all.
CELLS = 2_000_000
# A column is a combination of earlier ones if they leave less than this share of its variance.
ALIASED = 1e-9
# Standard errors are solved for this many effects at a time, which bounds the memory.
_AT_A_TIME = 8


class Estimates(NamedTuple):
    """A mixed model on the link's scale. Its columns count the intercept's, if there is one.

    Attributes:
        fit: Its formula names the p columns that have an effect, and the k of a task's own.
        effects, errors: (p,) The estimates and their standard errors.
        dof: (p,) The degrees of freedom of each.
        task_sds: (k,) Of a task's own effects. Its intercept is where all features are 0.
        factor_sds, noise_sd: (C,) and one number.
        dispersion: Pearson's χ² over its degrees of freedom. It is about 1 if the model holds.
        n_tasks, n_rows: What they rest on.
    """

    fit: Fit
    effects: Floats
    errors: Floats
    dof: Floats
    task_sds: Floats
    factor_sds: Floats
    noise_sd: float
    dispersion: float
    n_tasks: int
    n_rows: int

    def half_widths(self, level: float) -> Floats:
        """(p,) of the confidence intervals, from Student's t."""
        return np.asarray(stdtrit(self.dof, (1 + level) / 2) * self.errors)


def estimate(
    tasks: TaskSet, transform: TargetTransform, intercept: bool, references: Sequence[int]
) -> Estimates:
    """`references` are the features to leave out first, where some are collinear."""
    sample = draw_sample(tasks, CELLS)
    scaling = choose_scaling(sample, measure(sample), intercept=intercept)
    standard = scaling.rows(sample.features)
    fixed = _independent_columns(standard, [intercept + column for column in references])
    noisy = transform.family.link != "logit"  # successes are plainly binomial, as in lme4
    fit = fit_variances(sample, transform, ignore, scaling, fixed=fixed, noisy=noisy)
    (formula, variances), (theta, _, _, equations) = fit, solve(sample, *fit)

    # Row j holds the effects, in the caller's units, that standardised effect j stands for.
    units = scaling.directions(np.eye(standard.shape[1])) * (transform.scale / scaling.y_scale)
    to_caller, p = units[np.ix_(fixed, fixed)], len(fixed)
    effects = theta[:p, 0] @ to_caller + transform.centre * (fixed < intercept)
    some = (np.eye(len(theta), min(_AT_A_TIME, p - j), -j) for j in range(0, p, _AT_A_TIME))
    # Scaled by its precision, a right-hand side has a solution whose error is relatively small.
    sizes = 10 * np.linalg.norm(equations.dense_root[:p], axis=1) ** -1
    covariance = np.hstack(
        [equations.solve(own * (size := sizes @ own[:p]))[:p] / size for own in some]
    )
    return Estimates(
        fit,
        effects,
        np.sqrt(np.vecdot(to_caller.T, (covariance @ to_caller).T)),
        _degrees_of_freedom(sample, standard[:, fixed], fit),
        np.linalg.norm(variances.task_root.T @ units[np.ix_(formula.own, formula.own)], axis=0),
        transform.scale * np.sqrt(variances.factors) / formula.factors.scales,
        transform.scale * variances.noise**0.5,
        float(np.divide(*equations.blocks.reduce(_pearson, theta))),
        sample.n_tasks,
        sample.n_rows,
    )


def _pearson(block: Block, theta: Floats) -> tuple[float, float]:
    """The sum of the rows' squared standardised residuals, and what the model expects of it."""
    dual, variance = block.inverse(block.residual(theta))[:, 0], 1 / block.precision
    return float(dual**2 @ variance), float(block.inverse_diagonal() @ variance)


def _independent_columns(x: Floats, last: Sequence[int]) -> Ints:
    """The columns that earlier ones do not add up to, where those in `last` come last."""
    gram, kept = x.T @ x, []
    for j in (*(j for j in range(len(gram)) if j not in last), *last):
        if gram[j, j] > ALIASED * len(x):
            kept.append(j)
            gram -= np.outer(gram[j], gram[j] / gram[j, j])
    return np.sort(np.array(kept, dtype=np.int64))


def _degrees_of_freedom(sample: Tasks, x: Floats, fit: Fit) -> Floats:
    """(p,) by containment, as in nlme: an effect is replicated only as often as its units.

    Those are the tasks, or a group's levels, if its column is constant in each or each has its own
    slope in it. Otherwise they are the rows.
    """
    formula, lead = fit.formula, fit.formula.scaling.intercept
    dof, factors = np.full(x.shape[1], sample.n_rows - x.shape[1]), formula.factors
    slopes = (factors.slopes[member] + lead for member in factors.members.T)
    by_task = [(sample.owner, formula.own)] if sample.n_tasks > 1 else []
    for labels, sloped in (*by_task, *zip(levels_of(sample).T, slopes, strict=True)):
        _, first, unit = np.unique(labels, return_index=True, return_inverse=True)
        is_between = (x == x[first[unit]]).all(axis=0)
        dof[is_between] = np.minimum(dof[is_between], len(first) - is_between.sum())
        has_slope = np.isin(formula.fixed, sloped)
        dof[has_slope] = np.minimum(dof[has_slope], len(first) - 1)
    return np.asarray(np.maximum(dof, 1.0))
