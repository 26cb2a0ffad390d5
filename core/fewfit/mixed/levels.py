"""Groups' effects around a method's fit.

1. `hold_out` gives each row the effects that *other* tasks suggest for its levels. The method is
   fitted with those as offsets, so its held-out tasks are tested as a new task would be.
2. `with_groups` solves for the effects about the fitted mean function, and freezes them in the
   model.

Both make dozens of passes, so in a large table they read only the rows that `thinned` keeps.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from fewfit.arrays import Floats, Ints, places_within, scattered
from fewfit.carried import UNNAMED_LEVEL, Carried
from fewfit.mixed.equations import (
    Block,
    Design,
    Equations,
    Levels,
    Variances,
    levels_of,
    solve,
)
from fewfit.mixed.reml import Fit, draw_sample, fit_variances, refit_variances
from fewfit.model import Model
from fewfit.model.groups import NO_SLOPE, Factors, GroupEffects, RowEffects
from fewfit.model.predictive import TargetTransform
from fewfit.passes.columns import choose_scaling, measure
from fewfit.passes.sampling import draws, sample_size
from fewfit.progress import Progress, Report, part_of
from fewfit.tasks import Tasks, TaskSet
from fewfit.validation.splits import CUTS

# Tasks are divided among FOLDS folds. With a time there are FORWARD_FOLDS for each cutoff.
FOLDS, FORWARD_FOLDS = 8, 4
# Thinning leaves a level LEVEL_ROWS rows, which give its effect to about 1% of a row's noise. It
# leaves a task TASK_ROWS, so that the task's own effects can be told from its levels'.
LEVEL_ROWS, TASK_ROWS = 10_000, 32


@dataclass(frozen=True, eq=False)
class Folds:
    """Which rows each fold learns from, and which it gives effects to.

    With a time, a fold learns up to one of the `cutoffs`, and serves the rows up to the next. So a
    level that belongs to one time, such as a week, is as new to a later row as it will be in use.
    """

    count: int
    cutoffs: Floats

    @classmethod
    def of(cls, tasks: TaskSet) -> "Folds":
        if (time := tasks.summary.roles.time) is None:
            return cls(FOLDS, np.array([np.inf]))
        times = tasks.sample().x[:, time]
        return cls(FORWARD_FOLDS, np.unique(np.quantile(times, CUTS, method="lower")))

    def __len__(self) -> int:
        return self.count * len(self.cutoffs)

    def training(self, part: Tasks, fold: int) -> NDArray[np.bool_]:
        """(N,) the rows that a fold learns from."""
        cutoff, held = divmod(fold, self.count)
        return np.asarray((self._held(part) != held) & (_times(part) <= self.cutoffs[cutoff]))

    def serving(self, part: Tasks) -> Ints:
        """(N,) the fold that gives each row its effects."""
        return self.count * self.cutoffs[1:].searchsorted(_times(part)) + self._held(part)

    def _held(self, part: Tasks) -> Ints:
        return (self.count * draws(part.ids)).astype(np.int64)[part.owner]


def _times(part: Tasks) -> Floats:
    return np.zeros(part.n_rows) if part.roles.time is None else part.x[:, part.roles.time]


@dataclass(frozen=True, eq=False)
class HeldOutEffects:
    """The mixed model's `fit`, and the `effects` that each of the `folds` finds under it."""

    fit: Fit
    folds: Folds
    effects: list[GroupEffects]

    def read(self, part: Tasks) -> RowEffects:
        """`GroupEffects.read`, for each row from a fold that did not learn from its task."""
        serving, levels = self.folds.serving(part), levels_of(part)
        found = np.empty((3, part.n_rows, len(self.fit.formula.factors)))
        for fold, effects in enumerate(self.effects):
            rows = np.flatnonzero(serving == fold)
            found[:, rows] = effects.read(part.x[rows], levels[rows])
        return RowEffects(*found)


def less_effects(part: Tasks, held_out: HeldOutEffects) -> Tasks:
    """For a linear method: the tasks without their groups, and with the effects taken from y."""
    carried = part.roles.carried
    x = np.delete(part.x, part.n_features + np.arange(carried.n_groups), axis=1)
    roles = replace(part.roles, carried=Carried(carried.roles[carried.n_groups :]))
    return Tasks(x, part.y - held_out.read(part).mean, part.offsets, part.ids, roles)


def hold_out(
    tasks: TaskSet,
    transform: TargetTransform,
    intercept: bool,
    report: Report,
    monotone: Sequence[int] = (),
) -> HeldOutEffects:
    """Levels get no slopes in the `monotone` features, nor in the time, which goes out of range."""
    scaling, folds = choose_scaling(tasks, measure(tasks), intercept=intercept), Folds.of(tasks)
    time = tasks.summary.roles.time
    unsloped = [*monotone, *([] if time is None else [time])]
    fit = fit_variances(tasks, transform, part_of(report, 0, 0.5), scaling, unsloped=unsloped)
    whole, effects = solve(thinned(tasks, fit.formula.factors), *fit), []
    for fold in range(len(folds)):
        blocks = whole.designs.map(_block_of_fold, fit.variances, folds, fold)
        equations = Equations.of(blocks, whole.levels, fit.variances)
        theta = equations.solve(equations.right, whole.theta)
        effects.append(_effects(fit, whole.levels, equations, theta))
        report(Progress("groups", 0.5 + 0.5 * (fold + 1) / len(folds), 0, None))
    return HeldOutEffects(fit, folds, effects)


def thinned(tasks: TaskSet, factors: Factors) -> TaskSet:
    """Every task and level, but of long tasks in common levels only evenly spread rows.

    No target decides which rows stay, so the effects have no bias.
    """
    least = sample_size(tasks.n_rows, tasks.n_features) / tasks.n_rows
    if least == 1:
        return tasks
    keys, counts = map(np.concatenate, zip(*tasks.gather(_count_levels, factors), strict=True))
    keys, level = np.unique(keys, return_inverse=True)
    shares = np.maximum(LEVEL_ROWS / np.bincount(level, counts), least)
    return tasks.transform(_thin, factors, keys, shares)


def _count_levels(part: Tasks, factors: Factors) -> tuple[Floats, Ints]:
    return np.unique(factors.keys(levels_of(part)), return_counts=True)


def _thin(part: Tasks, factors: Factors, keys: Floats, shares: Floats) -> Tasks:
    """`shares` (L,) are the parts of their rows that the levels need."""
    needed = shares[keys.searchsorted(factors.keys(levels_of(part)))].max(axis=1)
    needed = np.maximum(needed, (TASK_ROWS / part.sizes)[part.owner])
    lots = (scattered(places_within(part.sizes)) + draws(part.ids)[part.owner]) % 1
    kept = lots < needed
    return part if kept.all() else part.select(kept)


def _block_of_fold(design: Design, variances: Variances, folds: Folds, fold: int) -> Block:
    return Block.of(design, variances, folds.training(design.tasks, fold))


def _effects(fit: Fit, levels: Levels, equations: Equations, theta: Floats) -> GroupEffects:
    scale, means = fit.formula.transform.scale, theta[equations.n_fixed :, 0]
    priors, variances = scale**2 * fit.variances.factors, scale**2 * equations.level_variances
    factors = fit.formula.factors
    unnested = np.zeros(factors.members.shape[1], dtype=bool)
    return GroupEffects(factors, priors, levels.keys, scale * means, variances, unnested)


def with_groups(model: Model, tasks: TaskSet, held_out: HeldOutEffects, report: Report) -> Model:
    """A model that was fitted about the `held_out` effects, with the effects from all tasks."""
    latent, (formula, variances) = model.latent, held_out.fit
    ratio = formula.transform.scale / latent.transform.scale
    root, factors, noise = variances
    variances = Variances(root * ratio, factors * ratio**2, noise * ratio**2)
    formula = replace(formula, transform=latent.transform, fixed=formula.fixed[:0], about=latent)
    fit = Fit(formula, variances)
    if model.flexible:  # curves and trees explain some of what a line left as noise
        fit = refit_variances(tasks, fit, report)
    whole = solve(thinned(tasks, formula.factors), *fit)
    effects = _effects(fit, whole.levels, whole.equations, whole.theta)
    effects = replace(effects, is_nested=tasks.reduce(_changes_of_level) == 0)
    return replace(_narrowed(model, *_own_shares(fit, held_out, tasks)), groups=effects)


def _changes_of_level(part: Tasks) -> Ints:
    """(G,) how many rows name another level than the highest of their task."""
    levels = levels_of(part)
    highest = np.maximum.reduceat(levels, part.offsets[:-1])[part.owner]
    return np.asarray(np.sum((levels != highest) & (levels != UNNAMED_LEVEL), axis=0))


def _own_shares(fit: Fit, held_out: HeldOutEffects, tasks: TaskSet) -> tuple[float, float]:
    """The shares of the method's intercept variance and of its noise that are truly theirs.

    The rest is the error of the held-out effects, which the groups' own term will stand for. What a
    task's rows have in common of it looked like its intercept, and the remainder like noise.
    """
    sample, (formula, variances) = draw_sample(tasks), fit
    keys, _, deviations = held_out.read(sample)
    deviations = deviations * (formula.factors.slopes == NO_SLOPE) / formula.transform.scale
    own, partners = np.vecdot(deviations, deviations), sample.sizes[sample.owner] - 1
    with_others = -own
    for key, deviation in zip(keys.T, deviations.T, strict=True):
        level = np.unique(key, return_inverse=True)[1]
        cell = np.unique(level * sample.n_tasks + sample.owner, return_inverse=True)[1]
        with_others = with_others + deviation * np.bincount(cell, deviation)[cell]
    common = max(0.0, np.sum(with_others / np.maximum(partners, 1)) / max(1, np.sum(partners > 0)))
    weights = formula.transform.family.noise_weight(sample.rows.weight, sample.rows.trials)
    weight = 1.0 if weights is None else float(weights.mean())
    intercept = float(np.sum(variances.task_root[: int(formula.scaling.intercept)] ** 2))
    pairs = (intercept, common), (variances.noise, weight * max(0.0, own.mean() - common))
    first, second = (true / (true + error) if true else 1.0 for true, error in pairs)
    return float(first), float(second)


def _narrowed(model: Model, intercept: float, noise: float) -> Model:
    """With the variance of tasks' intercepts, and the noise's, multiplied by these shares."""

    def narrow(factor: Floats, diagonal: Floats) -> tuple[Floats, Floats]:
        shares = np.append(intercept, np.ones(len(diagonal) - 1))
        return factor * np.sqrt(shares)[:, None], diagonal * shares

    prior, flexible = model.prior, model.flexible
    factor, diagonal = narrow(prior.factor, prior.diagonal)
    variance, growth = prior.noise_variance * noise, prior.noise_growth * noise
    prior = replace(
        prior, factor=factor, diagonal=diagonal, noise_variance=variance, noise_growth=growth
    )
    if flexible:
        terms = flexible.covariance
        factor, diagonal = narrow(terms.linear.factor, terms.linear.variances)
        linear = replace(terms.linear, factor=factor, variances=diagonal)
        own = replace(terms.noise, variance=terms.noise.variance * noise)
        flexible = replace(flexible, covariance=replace(terms, linear=linear, noise=own))
    return replace(model, prior=prior, flexible=flexible)
