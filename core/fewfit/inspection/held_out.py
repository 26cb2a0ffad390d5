"""A linear model's error on tasks that it has not seen, beside two regressions that do less."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fewfit.errors import Notice
from fewfit.fitting import fit
from fewfit.model import Family, Model, Prior, Scaling
from fewfit.passes.columns import choose_scaling, mean_weight, measure, weigh
from fewfit.progress import Report, part_of
from fewfit.validation.calibration import ENOUGH_EPISODES, LONG, covered
from fewfit.validation.rivals import best_ridge, pooled_ridge
from fewfit.validation.scores import HeldOut, held_out_line
from fewfit.validation.splits import Fold

SHOTS = (0, 1, 3, 5, 10)
# The model helps if its error is below BEATS_POOLED times the pooled regression's, and BEATS_OWN
# times the task's own. Beside the noise, even real differences between tasks may be small.
BEATS_POOLED, BEATS_OWN = 0.99, 0.97


@dataclass(frozen=True, eq=False)
class FoldFit:
    """The model as it would be without a fold's test tasks: a `prior`, under its `scaling`."""

    fold: Fold
    scaling: Scaling
    prior: Prior


def fit_folds(folds: list[Fold], model: Model, report: Report) -> list[FoldFit]:
    """What the model's own cross-validation left for each fold, or else a refit at its rank."""
    known, fits = dict(model.fold_priors), []
    for number, fold in enumerate(folds):
        if prior := known.get(fold.key):
            fits.append(FoldFit(fold, model.scaling, prior))
            continue
        train = fold.train()
        options = replace(model.options, rank=min(model.rank, train.n_tasks))
        watch = part_of(report, number / len(folds), (number + 1) / len(folds), "diagnose")
        refit = fit(train, **vars(options), progress=watch)
        fits.append(FoldFit(fold, refit.scaling, refit.prior))
    return fits


def held_out_errors(fits: list[FoldFit], family: Family) -> list[HeldOut]:
    """A line for each of SHOTS, and forward in time of LONG, that held-out tasks have rows for."""
    by_count: dict[int, list[tuple[Any, ...]]] = {}
    for number, fitted in enumerate(fits):
        for shots, (task, *rest) in _test(fitted).items():
            by_count.setdefault(shots, []).append((task * len(fits) + number, *rest))
    lines = []
    for shots, by_fold in sorted(by_count.items()):
        task, inside, *linked = map(np.concatenate, zip(*by_fold, strict=True))
        y, model, pooled, per_task = map(family.from_link, linked)
        if len(y) >= (ENOUGH_EPISODES if shots in LONG else 1):
            by = {"model": model, "pooled": pooled, "per_task": per_task}
            lines.append(held_out_line(shots, family, y, task, inside, **by))
    return lines


def _test(fitted: FoldFit) -> dict[int, tuple[Any, ...]]:
    """By support size, each row's task, whether it was covered, its y, and three predictions."""
    fold, prior, train = fitted.fold, fitted.prior, fitted.fold.train()
    standard, carried = choose_scaling(train, measure(train)), train.roles.carried
    pooled = pooled_ridge(weigh(train, standard, unit := mean_weight(train)))
    plain = replace(fold, test=weigh(fold.test, standard, unit))
    ridge, found = best_ridge(plain.episodes(SHOTS[-1] + 1)), {}
    for shots in SHOTS if fold.history is None else SHOTS + LONG:
        raw = fold.long_episodes(shots) if shots in LONG else fold.episodes(shots + 1).giving(shots)
        if not raw.y.size:
            continue
        root, raw = np.sqrt(carried.precision(raw.x)), replace(raw, x=carried.features(raw.x))
        ours = raw.standardised(fitted.scaling).weighted(root).forecast(prior)
        theirs, relative = raw.standardised(standard), root / np.sqrt(unit)
        alone = theirs.weighted(relative).forecast(ridge)
        errors = (
            fitted.scaling.y_scale * ours.error / root[raw.scored],
            standard.y_scale * (theirs.y - theirs.x @ pooled)[raw.scored],
            standard.y_scale * alone.error / relative[raw.scored],
        )
        y, inside = raw.y[raw.scored], covered(ours, prior.calibration)
        found[shots] = ours.task, inside, y, *(y - error for error in errors)
    return found


def sharing_warnings(held_out: list[HeldOut], *, is_binary: bool) -> list[Notice]:
    """Errors on yes and no are given as log losses, as in a report."""
    lines = [line for line in held_out if line.rows]
    helps = [at.model < min(BEATS_POOLED * at.pooled, BEATS_OWN * at.per_task) for at in lines]
    if not lines or any(helps):
        return []
    last = lines[-1]
    errors = last.model, last.pooled, last.per_task
    ours, pooled, own = (f"{error**2 / 2 if is_binary else error:.3g}" for error in errors)
    message = (
        f"Sharing does not help. With {last.rows} of a new task's rows the model errs by "
        f"{ours}{' in log loss' * is_binary}, one regression for all tasks by {pooled}, and the "
        f"task's own ridge regression by {own}."
    )
    notices = [Notice("sharing_does_not_help", message)]
    if BEATS_POOLED * last.pooled <= min(last.model, last.per_task):
        message = (
            f"{last.rows} rows of a task do not tell it from the others: one regression serves "
            "them all as well. Longer tasks may still gain from their own rows."
        )
        notices.append(Notice("tasks_do_not_differ", message))
    return notices
