"""Does sharing help, and how many rows should a new task bring? Answered on held-out tasks."""

from collections.abc import Sequence

import numpy as np
from pydantic import BaseModel, Field

from fewfit import kernels
from fewfit.arrays import Floats
from fewfit.errors import FitError, InputError, Notice
from fewfit.fitting.methods import METHODS
from fewfit.fitting.outliers import screen
from fewfit.fitting.run import informative
from fewfit.inspection.collinearity import Columns, column_warnings
from fewfit.inspection.held_out import FoldFit, fit_folds, held_out_errors
from fewfit.inspection.warnings import table_warnings
from fewfit.metrics import distances
from fewfit.model import Model
from fewfit.model.family import GAUSSIAN, LOG_GAUSSIAN, Family
from fewfit.passes.columns import TableMoments, choose_scaling, measure
from fewfit.passes.sampling import sample_of
from fewfit.progress import Progress, Report, StopReason, ignore
from fewfit.tasks import Tasks, TaskSet
from fewfit.validation.calibration import LEVEL
from fewfit.validation.scores import CalibrationBin, HeldOut, Horizon, Part, Validation
from fewfit.validation.splits import Splitter

MAX_LOSSES = 200
MIN_SPECTRUM = 20


class RankError(BaseModel):
    """One rank that the search tried."""

    rank: int
    error: float = Field(description="RMSE on held-out tasks, in the units of the fitted target.")


class Diagnostics(BaseModel):
    """What to know before trusting a model."""

    held_out: list[HeldOut] = Field(description="Errors on new tasks, by how many rows they give.")
    level: float = Field(description="The level of the intervals whose coverage is reported.")
    forward: bool = Field(
        default=False,
        description="Whether held-out tasks gave consecutive rows, and were scored on their next "
        "four. Otherwise their rows were in random order.",
    )
    spectrum: list[float] = Field(
        description="The target's variance along each direction in which tasks differ, descending."
    )
    task_diversity: float = Field(
        description="The paper's λ_s: eigenvalue number `rank` of the coefficients' second moment."
    )
    rank_search: list[RankError] = Field(description="Empty if the rank was given.")
    converged: bool
    stop_reason: StopReason
    iterations: int
    losses: list[float] = Field(description=f"The loss at up to {MAX_LOSSES} evenly spaced steps.")
    dist1: float | None = Field(description="‖Θ̂ − Θ‖² / T, if the truth is known.")
    dist2: float | None = Field(description="The sine of the angle to the true subspace, if known.")
    warnings: list[Notice]
    family: str = Field(
        default="number", description="`number`, `binary`, `count`, or with trials `binomial`."
    )
    link: str = Field(default="identity", description="The scale of the model's coefficients.")
    parts: list[Part] = Field(default=[], description="Of a flexible model.")
    calibration: list[CalibrationBin] = Field(default=[], description="For a yes/no target.")
    backtest: list[Horizon] = Field(default=[], description="With a `time`, by steps ahead.")


def diagnose(
    tasks: TaskSet,
    model: Model,
    *,
    names: Sequence[str] | None = None,
    groups: Sequence[Sequence[int]] = (),
    truth: Floats | None = None,
    log_target: bool = False,
    progress: Report | None = None,
) -> Diagnostics:
    """Examine a model that was fitted to `tasks`, as it would be without some of them.

    Args:
        tasks: The T tasks, with d features, that the model was fitted to.
        model: What `fit` returned.
        names: (d,) What warnings call the columns of x.
        groups: The column numbers of each one-hot block. Its summing to 1 is not reported.
        truth: (T, d) The true coefficients, if known. They give `dist1` and `dist2`.
        log_target: Whether y is the log of the real target. Held-out errors are then of exp(y).
        progress: Is called with a `Progress` at each iteration. Raise in it to cancel.
    """
    names = [f"x[{j}]" for j in range(tasks.n_features)] if names is None else names
    if not len(names) == tasks.n_features == model.n_features:
        raise InputError(
            f"The model has {model.n_features} features, but the tasks have {tasks.n_features} "
            f"and there are {len(names)} names. Give the tasks that it was fitted to."
        )
    report, convergence = progress or ignore, model.convergence
    family = LOG_GAUSSIAN if log_target else GAUSSIAN
    with kernels.blocks.blas_for(tasks), np.errstate(all="ignore"):
        dist1, dist2 = (None, None) if truth is None else distances(model, truth)
        tasks = informative(tasks)
        moments, screened = measure(tasks), METHODS[model.method].screens
        # A method that screens its rows has said so if it found any outliers.
        others = [notice for notice in model.warnings if notice.code != "outlying_rows"]
        screening = None if screened and len(others) == len(model.warnings) else screen(tasks)
        clean = screening.clean(tasks) if screening else tasks
        if screened and clean is not tasks:
            tasks, moments = clean, measure(clean)
        columns = Columns.measure(
            tasks.transform(Tasks.plain) if model.carried else tasks, moments.x
        )
        spectrum, diversity = _spectrum(model, columns)
        validation, fits, warnings = _validate(tasks, moments, model, family, report)
        if screening:  # the fit knew no names, so its own warning of outliers is written anew
            warnings += screening.warnings(left_out=screened, names=names, decode=family.from_link)
        warnings += others
        # Errors that outliers dominate say nothing of whether sharing helps.
        errors = validation.held_out if clean is tasks else []
        warnings += table_warnings(clean.sample(), model, fits, errors, names, groups, family)
        warnings += column_warnings(columns, names, groups)
    steps = np.linspace(0, convergence.iterations - 1, min(convergence.iterations, MAX_LOSSES))
    report(Progress("diagnose", 1.0, 0, None))
    return Diagnostics(
        held_out=validation.held_out,
        level=LEVEL,
        forward=validation.forward,
        spectrum=spectrum,
        task_diversity=diversity,
        rank_search=[RankError(rank=rank, error=error) for rank, error in model.rank_search],
        converged=convergence.converged,
        stop_reason=convergence.stop_reason,
        iterations=convergence.iterations,
        losses=[convergence.losses[round(step)] for step in steps],
        dist1=dist1,
        dist2=dist2,
        warnings=warnings,
        family=model.family.kind,
        link=(family if log_target else model.family).link,
        parts=validation.parts,
        calibration=validation.calibration,
        backtest=validation.backtest,
    )


def _validate(
    tasks: TaskSet, moments: TableMoments, model: Model, family: Family, report: Report
) -> tuple[Validation, list[FoldFit], list[Notice]]:
    """The errors on held-out tasks, and for a linear model its fit in each fold."""
    if model.flexible:
        return Validation.model_validate_json(model.validation), [], []
    if model.groups:
        tasks = _less_groups(tasks, model)
        moments = measure(tasks)
    scaling, lead = choose_scaling(tasks, moments), int(model.has_intercept)
    folds = Splitter.by_values(sample_of(tasks.sample()), scaling, model.options.seed, lead).folds()
    try:
        fits = fit_folds(folds, model, report)
    except FitError as error:
        message = f"There are no held-out errors, since a fit to some of the tasks failed. {error}"
        return Validation(), [], [Notice("no_held_out", message)]
    forward = any(fold.history is not None for fold in folds)
    return Validation(held_out=held_out_errors(fits, family), forward=forward), fits, []


def _less_groups(tasks: TaskSet, model: Model) -> TaskSet:
    """The tasks as a linear method saw them: less the effects that other tasks suggest."""
    from fewfit.mixed.levels import hold_out, less_effects  # it needs SciPy, which serving does not

    given = tasks, model.latent.transform, model.has_intercept, ignore
    return tasks.transform(less_effects, model.fold_groups or hold_out(*given))


def _spectrum(model: Model, columns: Columns) -> tuple[list[float], float]:
    """The eigenvalues of Cov θ, and λ_s of E θθᵀ, with the features whitened and y as given."""
    scaling, prior = model.scaling, model.prior
    spread, centre = columns.deviation / scaling.x_scale, scaling.rows(columns.mean[None])
    moment = np.pad(columns.correlation * spread * spread[:, None], (int(scaling.intercept), 0))
    values, vectors = np.linalg.eigh(moment + centre.T @ centre)
    root = scaling.y_scale * (vectors * np.sqrt(np.abs(values))).T

    factor, mean = root @ prior.factor, root @ prior.mean
    covariance = factor @ factor.T + (root * prior.diagonal) @ root.T
    spectrum = np.linalg.eigvalsh(covariance)[::-1][: max(MIN_SPECTRUM, 2 * model.rank)]
    diversity = np.linalg.eigvalsh(covariance + np.outer(mean, mean))[-model.rank]
    return np.maximum(spectrum, 0.0).tolist(), max(float(diversity), 0.0)
