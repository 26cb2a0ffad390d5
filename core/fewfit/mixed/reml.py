"""Estimate the variances by restricted maximum likelihood (REML), on a sample of the tasks.

Each variance is multiplied by its effects' observed sum of squares over the expected one, until the
two agree. That is the REML condition, and the iteration is Fellner and Schall's. The expectations
need θ's posterior covariance. A small model has it exactly, and a large one as a few draws.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fewfit.arrays import Floats, Ints, places_within, scattered
from fewfit.mixed.equations import (
    Block,
    Design,
    Equations,
    Formula,
    Levels,
    Variances,
    level_matrix,
    levels_of,
)
from fewfit.model import Scaling
from fewfit.model.groups import NO_SLOPE, Factors
from fewfit.model.predictive import TargetTransform
from fewfit.partitions import Local
from fewfit.passes.sampling import LEAST_TASKS, draws
from fewfit.progress import Progress, Report
from fewfit.tasks import Tasks, TaskSet

# The sample has about SAMPLE_CELLS cells of x, but ROWS_A_COLUMN rows for each column. Levels must
# recur in it, so with groups it has at least GROUPED_ROWS rows.
SAMPLE_CELLS, ROWS_A_COLUMN, GROUPED_ROWS = 150_000, 20, 150_000
# A task has its own slope for at most this many columns: those in which tasks differ most.
MAX_SLOPES = 12
# A task's effects are correlated if the sample has this many rows for each of their covariances.
ROWS_A_COVARIANCE = 20
# θ's covariance is exact if the rows times θ's length are at most EXACT_CELLS. Otherwise the rows
# times the draws are about DRAWN_CELLS, with a number of draws in the range DRAWS.
EXACT_CELLS, DRAWN_CELLS, DRAWS = 1_000_000, 50_000, (2, 64)
# The iteration ends when a step gains about this much log likelihood for each variance
# and covariance.
TOLERANCE, MAX_ITERATIONS = 2e-4, 50
# The least variance, as a share of the standardised target's.
LEAST = 1e-7
# A further factor is added if its score statistic is this many standard deviations above 0.
MIN_SCORE = 4.0
# At most MAX_FACTORS are added, from among the pairs and slopes of the first MAX_GROUPS groups.
MAX_FACTORS, MAX_GROUPS = 8, 8


class Fit(NamedTuple):
    """A `formula` and its `variances`."""

    formula: Formula
    variances: Variances


def fit_variances(
    tasks: TaskSet,
    transform: TargetTransform,
    report: Report,
    scaling: Scaling,
    *,
    fixed: Ints | None = None,
    unsloped: Sequence[int] = (),
    noisy: bool = True,
) -> Fit:
    """Choose the random effects, and estimate their variances.

    Every task has an intercept, and every group a constant for each level. Tasks' slopes, pairs of
    groups and slopes by group are there where the rows call for them. `fixed` is as in a `Formula`,
    and by default every column. No group gets slopes in the features `unsloped`.
    Without `noisy`, rows have no latent noise, even if the family allows it.
    """
    sample = draw_sample(tasks)
    fixed = np.arange(scaling.intercept + tasks.n_features) if fixed is None else fixed
    plain = Factors.plain(levels_of(sample).shape[1])
    formula = Formula(transform, scaling, fixed, fixed[:0], plain)
    formula = replace(formula, own=_own_columns(sample, formula))
    variances = _first_variances(sample, formula)
    variances = variances._replace(noise=variances.noise * noisy)
    state = _State.start(sample, Fit(formula, variances)).settled(report)
    (formula, variances), kept = state.fit, _has_evidence(state)
    more, first = _further_factors(state, unsloped)
    if kept.all() and not len(more):
        return state.fit
    own = np.linalg.norm(variances.task_root[kept], axis=1)
    variances = Variances(np.diag(own), np.append(variances.factors, first), variances.noise)
    formula = replace(formula, own=formula.own[kept], factors=plain.then(more))
    return _State.start(sample, Fit(formula, variances)).settled(report).fit


def refit_variances(tasks: TaskSet, start: Fit, report: Report) -> Fit:
    """The variances of a formula, from a start that is near."""
    return _State.start(draw_sample(tasks), start).settled(report).fit


def draw_sample(tasks: TaskSet, cells: int = SAMPLE_CELLS) -> Tasks:
    """Some whole tasks, chosen by their ids. Where tasks are few and long, some rows of each."""
    sample, width = tasks.sample(), 1 + tasks.n_features
    most = max(cells // max(width, 4), ROWS_A_COLUMN * width)
    most = max(most, GROUPED_ROWS) if sample.roles.carried.n_groups else most
    if sample.n_rows <= most:
        return sample
    chosen = draws(sample.ids) < max(most / sample.n_rows, LEAST_TASKS / sample.n_tasks)
    share = most / sample.sizes[chosen].sum()
    return sample.select(chosen[sample.owner] & (scattered(places_within(sample.sizes)) < share))


def _own_columns(sample: Tasks, formula: Formula) -> Ints:
    """The intercept, and the columns that vary within tasks, in which a task has its own slope.

    As in lme4, a two-valued column gets one only if the rows then outnumber the tasks' effects.
    """
    lead = int(formula.scaling.intercept)
    columns = formula.fixed[formula.fixed >= lead]
    x, starts = formula.scaling.rows(sample.features)[:, columns], sample.offsets[:-1]
    y = formula.transform.observe(sample.rows.rates)
    is_two_valued = ((x == x.min(axis=0)) | (x == x.max(axis=0))).all(axis=0)
    table = np.column_stack([x, y])
    table -= lead * (np.add.reduceat(table, starts) / sample.sizes[:, None])[sample.owner]
    x, y = table[:, :-1], table[:, -1]
    squares = np.add.reduceat(x * x, starts)
    varies = (squares > 1e-9).sum(axis=0) > 1
    if sample.n_rows <= sample.n_tasks * (lead + varies.sum()):
        varies &= ~is_two_valued
    columns, x, squares = columns[varies], x[:, varies], squares[:, varies]
    if len(columns) > MAX_SLOPES:
        residual = y - x @ np.linalg.solve(x.T @ x + np.eye(len(columns)), y @ x)
        pulls = np.add.reduceat(x * residual[:, None], starts) ** 2
        excess = (pulls - np.mean(residual**2) * squares).sum(axis=0)
        columns = np.sort(
            columns[np.argsort(-excess / np.linalg.norm(squares, axis=0))[:MAX_SLOPES]]
        )
    return np.append(np.arange(lead), columns)


def _first_variances(sample: Tasks, formula: Formula) -> Variances:
    """A variance that starts at 0 stays there: a lone task's, and a group's that is the task."""
    family, k = formula.transform.family, len(formula.own)
    own = np.where(formula.own < formula.scaling.intercept, 0.2, 0.05 / max(k, 1))
    factors = []
    for levels in levels_of(sample).T:
        first = levels[sample.offsets[:-1]]
        is_task = (levels == first[sample.owner]).all() and len(set(first)) == sample.n_tasks
        factors.append(LEAST if is_task or not np.ptp(levels) else 0.2)
    root = np.diag(np.sqrt(own)) * (sample.n_tasks > 1)
    weight = family.noise_weight(sample.rows.weight, sample.rows.trials)
    unit = 1.0 if weight is None else float(np.median(weight))
    return Variances(root, np.array(factors), 0.2 * family.has_noise * unit)


@dataclass(frozen=True, eq=False)
class _State:
    """The iteration. `thetas` (p + L, 1 + S) are the last solutions, from which the next start."""

    fit: Fit
    levels: Levels
    design: Design
    thetas: Floats | None = None
    gain: float = np.inf

    @classmethod
    def start(cls, sample: Tasks, fit: Fit) -> "_State":
        levels = Levels.of(sample, fit.formula.factors)
        return cls(fit, levels, Design.of(sample, fit.formula, levels.keys))

    def settled(self, report: Report) -> "_State":
        state, k = self, len(self.fit.formula.own)
        n_parameters = 1 + k * (k + 1) // 2 + len(self.fit.formula.factors)
        for number in range(MAX_ITERATIONS):
            state = state._step()
            report(Progress("variances", number / MAX_ITERATIONS, number, None))
            if number > 3 and state.gain < TOLERANCE * n_parameters:
                break
        return state

    def _step(self) -> "_State":
        (formula, variances), design, levels = self.fit, self.design, self.levels
        block = Block.of(design, variances)
        equations = Equations.of(Local(block), levels, variances)
        thetas, counts = self._posterior(block, equations)
        theta, p = thetas[:, :1], equations.n_fixed

        duals = _duals(block, thetas)
        root, gain = _task_step(block, duals, variances.task_root)
        seen = np.vecdot(duals, duals) / design.likelihood.weight
        expected = block.inverse_diagonal() / design.likelihood.weight
        ratio = float(seen.sum() / expected.sum())
        gain += variances.noise * float(expected.sum()) * np.log(ratio + 1e-300) ** 2
        least = LEAST * float(np.mean(design.likelihood.weight))
        noise = variances.noise and max(variances.noise * ratio, least)

        squares = np.bincount(levels.factor, theta[p:, 0] ** 2, len(counts))
        factors = np.maximum((squares + 1e-6 * variances.factors) / (counts + 1e-6), LEAST)
        factors[variances.factors == LEAST] = LEAST
        gain += float(counts @ np.log(factors / variances.factors) ** 2)
        if not formula.transform.family.is_gaussian:
            design = block.with_better_sites(theta, equations.level_variances)
        fit = Fit(formula, Variances(root, factors, noise))
        return _State(fit, levels, design, thetas, gain / 4)

    def _posterior(self, block: Block, equations: Equations) -> tuple[Floats, Floats]:
        """θ beside a root of its covariance; and each factor's effective number of levels (C,)."""
        design, (_, variances), p = self.design, self.fit, equations.n_fixed
        n_rows, prior = design.tasks.n_rows, equations.prior[:, None]

        def by_factor(values: Floats) -> Floats:
            sums = np.vecdot(values[p:], values[p:])
            return np.bincount(self.levels.factor, sums, len(variances.factors)).astype(float)

        sizes = by_factor(np.ones_like(prior))
        if equations.is_dense and n_rows * len(prior) <= EXACT_CELLS:
            root = equations.dense_root
            counts = np.maximum(sizes - by_factor(root) / variances.factors, 0.0)
            return np.hstack([equations.solve(equations.right), root]), counts

        # Simulate tables from the model and solve for them: the errors are draws from the
        # posterior. Every step uses the same random numbers, so that the iteration can settle.
        rng, count = np.random.default_rng(0), int(np.clip(DRAWN_CELLS // n_rows, *DRAWS))
        effects = rng.standard_normal((len(prior), count)) / np.sqrt(prior)
        own = variances.task_root @ rng.standard_normal((*block.grams.shape[:2], count))
        noise = rng.standard_normal((n_rows, count)) / np.sqrt(block.precision)[:, None]
        right = design.transposed_times(block.inverse(design.from_tasks(own) + noise))
        right = (right - prior * effects) / np.sqrt(count)
        thetas = equations.solve(np.hstack([equations.right, right]), self.thetas)
        missed, found = (
            by_factor(thetas[:, 1:]),
            by_factor(thetas[:, 1:] + effects / np.sqrt(count)),
        )
        return thetas, sizes * found / (found + missed)


def _duals(block: Block, thetas: Floats) -> Floats:
    """(N, 1 + S) V⁻¹ times the residual, and times θ's errors.

    Their squares add up to what the residual's would be, on average, if θ were known.
    """
    errors = block.design.times(thetas[:, 1:])
    return block.inverse(np.hstack([block.residual(thetas[:, :1]), errors]))


def _task_step(block: Block, duals: Floats, root: Floats) -> tuple[Floats, float]:
    """A better root of the covariance of tasks' effects, and about 4 times the step's gain."""
    k, grams = len(root), block.grams
    pulls = np.moveaxis(block.design.task_sums(duals), 1, 0).reshape(k, len(grams) * duals.shape[1])
    pulls, ridge = root.T @ pulls, 1e-9 * np.eye(k)
    seen = pulls @ pulls.T + ridge
    expected = root.T @ (grams - grams @ block.covariances @ grams).sum(axis=0) @ root + ridge
    if len(duals) < ROWS_A_COVARIANCE * k * (k + 1) / 2:
        seen, expected = np.diag(seen.diagonal()), np.diag(expected.diagonal())
    whitening = _power(expected, -0.5)
    step = whitening @ seen @ whitening
    return root @ _power(step, 0.5), float(np.vdot(seen - expected, step - np.eye(k)))


def _power(matrix: Floats, exponent: float) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.maximum(values, 1e-9) ** exponent @ vectors.T)


def _has_evidence(state: _State) -> NDArray[np.bool_]:
    """(k,) the task's intercept, and its slopes whose variance is over a standard error from 0."""
    formula, variances = state.fit
    grams = Block.of(state.design, variances).grams
    information, lead = grams.diagonal(axis1=1, axis2=2), formula.scaling.intercept
    if lead:  # only what varies within a task tells its slope
        information = information - grams[:, 0] ** 2 / grams[:, :1, 0]
    own = np.vecdot(variances.task_root, variances.task_root)
    return np.asarray((own * np.linalg.norm(information, axis=0) > 2**0.5) | (formula.own < lead))


def _score_test(squares: Floats, information: Floats) -> tuple[float, float]:
    """How many standard deviations some effects' variance is above 0, and a first value for it.

    An effect's score is zᵀV⁻¹r. With no variance, that is Gaussian, and its variance is the
    information h = zᵀV⁻¹z. So Σ(score² − h) has the mean 0 and the standard deviation √(2Σh²).
    """
    excess, size = float(np.sum(squares - information)), float(information @ information) + 1e-300
    return excess / (2 * size) ** 0.5, min(max(excess / size, 2 * LEAST), 0.2)


def _further_factors(state: _State, unsloped: Sequence[int]) -> tuple[Factors, Floats]:
    """The pairs of groups and the slopes by group that pass a score test, and first variances."""
    formula, sample = state.fit.formula, state.design.tasks
    if not len(tried := _candidates(formula, unsloped)):
        return tried, np.empty(0)
    assert state.thetas is not None
    block, found = Block.of(state.design, state.fit.variances), []
    duals = _duals(block, state.thetas)
    for number in range(len(tried)):
        one = tried.take([number])
        z = level_matrix(sample, one, Levels.of(sample, one).keys)
        # A level of one row is only noise, and heavy tails would pass the test.
        recurs = np.bincount(z.indices) > 1
        pulls = (z.T @ duals)[recurs]
        found.append(_score_test(np.vecdot(pulls, pulls), block.information(z)[recurs]))
    scores, first = np.array(found).T
    best = np.argsort(-scores, kind="stable")[: min(MAX_FACTORS, np.sum(scores > MIN_SCORE))]
    return tried.take(best), first[best]


def _candidates(formula: Formula, unsloped: Sequence[int]) -> Factors:
    scaling, groups = formula.scaling, formula.factors.members[:MAX_GROUPS]
    features = np.setdiff1d(formula.own - scaling.intercept, [-1, *unsloped])
    pairs = [(one | other, NO_SLOPE) for one, other in itertools.combinations(groups, 2)]
    tried = [*pairs, *itertools.product(groups, features)]
    members = np.array([own for own, _ in tried], bool).reshape(len(tried), groups.shape[1])
    slopes = np.array([slope for _, slope in tried], np.int64)
    centres, scales = np.append(scaling.x_centre, 0.0), np.append(scaling.x_scale, 1.0)
    return Factors(members, slopes, centres[slopes], scales[slopes])
