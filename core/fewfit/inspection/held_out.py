"""The model's error on tasks that it has not seen, beside two regressions that do less."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
from pydantic import BaseModel, Field

from fewfit.arrays import Floats, Ints
from fewfit.errors import Notice
from fewfit.fitting import fit
from fewfit.model import Family, Model, Prior, Scaling
from fewfit.model.adapt import interval_width, task_scale
from fewfit.passes.columns import choose_scaling, measure, standardise
from fewfit.progress import Report, part_of
from fewfit.validation.calibration import ENOUGH_EPISODES, LONG
from fewfit.validation.episodes import Episodes, leave_one_out
from fewfit.validation.rivals import error_sizes, pooled_ridge
from fewfit.validation.splits import Fold

SHOTS = (0, 1, 3, 5, 10)
LEVEL = 0.9
# The model helps if its error is below these shares of the pooled regression's, and of the task's
# own. Beside the noise, even real differences between tasks may be small.
BEATS_POOLED, BEATS_OWN = 0.99, 0.97
# The per-task ridge's prior variances, over the noise's: of its intercept, and of all its slopes.
RIDGES = list(itertools.product((0.0, 1.0, 1000.0), (0.1, 0.3, 1, 3, 10, 30, 100, 10_000)))
# Its penalty is chosen on at most this many of a fold's episodes.
RIDGE_EPISODES = 300


class HeldOut(BaseModel):
    """RMSEs on new tasks that each gave this many rows, in the target's own units."""

    rows: int
    n_tasks: int = Field(description="The held-out tasks with more rows than that.")
    model: float
    pooled: float = Field(description="One ridge regression for all tasks.")
    per_task: float = Field(description="A ridge regression on the task's own rows alone.")
    coverage: float = Field(description="The share of targets inside the model's intervals.")
    log_loss: float | None = Field(default=None, description="The model's, for a yes/no target.")
    rmse: float | None = Field(default=None, description="The model's, for counts and yes/no.")
    median_error: float | None = Field(default=None, description="The model's, given enough rows.")
    task_spread: float | None = Field(
        default=None, description="How tasks differ in the log of their errors: its deviation."
    )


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
    if not fits:
        return []
    counts = SHOTS if fits[0].fold.history is None else SHOTS + LONG
    sums, by_row = zip(*(_test(fitted, counts, family) for fitted in fits), strict=True)
    totals = np.sum(sums, axis=0)
    lines = []
    for shots, (n_tasks, n_rows, covered, *squares) in zip(counts, totals, strict=True):
        if n_rows >= (ENOUGH_EPISODES if shots in LONG else 1):
            errors = np.sqrt(np.divide(squares, n_rows))
            named = dict(zip(("model", "pooled", "per_task"), errors, strict=True))
            own = [(fold, *rows[shots]) for fold, rows in enumerate(by_row) if shots in rows]
            tasks = np.concatenate([task * len(fits) + fold for fold, _, task in own])
            named |= error_sizes(np.concatenate([signed for _, signed, _ in own]), tasks)
            lines.append(HeldOut(rows=shots, n_tasks=n_tasks, coverage=covered / n_rows, **named))
    return lines


def sharing_warnings(held_out: list[HeldOut]) -> list[Notice]:
    lines = [line for line in held_out if line.rows]
    helps = [at.model < min(BEATS_POOLED * at.pooled, BEATS_OWN * at.per_task) for at in lines]
    if not lines or any(helps):
        return []
    last = lines[-1]
    message = (
        f"Sharing does not help. With {last.rows} of a new task's rows the model errs by "
        f"{last.model:.3g}, one regression for all tasks by {last.pooled:.3g}, and the task's own "
        f"ridge regression by {last.per_task:.3g}."
    )
    notices = [Notice("sharing_does_not_help", message)]
    if BEATS_POOLED * last.pooled <= min(last.model, last.per_task):
        message = (
            f"{last.rows} rows of a task do not tell it from the others: one regression serves "
            "them all as well. Longer tasks may still gain from their own rows."
        )
        notices.append(Notice("tasks_do_not_differ", message))
    return notices


def _test(
    fitted: FoldFit, counts: tuple[int, ...], family: Family
) -> tuple[Floats, dict[int, tuple[Floats, Ints]]]:
    """For each count: the tasks and rows scored, those covered, and three sums of deviances.

    Then by count, the model's signed error and the task of each row.
    """
    fold, prior, train = fitted.fold, fitted.prior, fitted.fold.train()
    standard = choose_scaling(train, measure(train))
    pooled = pooled_ridge(standardise(train, standard))
    plain = replace(fold, test=standardise(fold.test, standard))
    ridge = _best_ridge(plain.episodes(SHOTS[-1] + 1))

    totals, by_row = np.zeros((len(counts), 6)), {}
    for line, shots in zip(totals, counts, strict=True):
        raw = fold.long_episodes(shots) if shots in LONG else fold.episodes(shots + 1).giving(shots)
        if not raw.y.size:
            continue
        forecast = raw.standardised(fitted.scaling).forecast(prior)
        variance = forecast.variance * task_scale(forecast.misfit, shots, prior.scale_dof)
        covered = forecast.error**2 <= interval_width(prior, LEVEL, shots) ** 2 * variance
        line[:3] = len(np.unique(raw.task)), len(covered), covered.sum()

        theirs, y = raw.standardised(standard), raw.y[raw.scored]
        errors = np.array(
            [
                fitted.scaling.y_scale * forecast.error,
                standard.y_scale * (theirs.y - theirs.x @ pooled)[raw.scored],
                standard.y_scale * theirs.forecast(ridge).error,
            ]
        )
        deviances = family.deviance(family.from_link(y), family.from_link(y - errors))
        line[3:] = np.fmin(deviances, 1e300).sum(axis=1)
        signed = np.copysign(np.sqrt(np.fmin(deviances[0], 1e300)), errors[0])
        by_row[shots] = signed, raw.task[raw.scored.nonzero()[0]]
    return totals, by_row


def _best_ridge(episodes: Episodes) -> Prior:
    """The penalty that is best in hindsight, so that the per-task ridge is no straw man."""
    some = episodes.only(slice(None, None, 1 + len(episodes.y) // RIDGE_EPISODES))
    d = episodes.x.shape[2] - 1
    zero, none = np.zeros(1 + d), np.zeros((1 + d, 0))

    def ridge(intercept: float, slopes: float) -> Prior:
        return Prior(zero, none, np.append(intercept, np.full(d, slopes / max(d, 1))), 1.0, zero)

    # The episodes' covariance is linear in the two variances.
    noise = some.covariance(ridge(0, 0))
    of_intercept, of_slopes = (some.covariance(ridge(*unit)) - noise for unit in ((1, 0), (0, 1)))

    def squared_error(variances: tuple[float, float]) -> float:
        covariance = noise + variances[0] * of_intercept + variances[1] * of_slopes
        return float(np.sum(leave_one_out(covariance, some.y).error[some.scored] ** 2))

    return ridge(*min(RIDGES, key=squared_error))
