"""The table that a paper quotes: effects with standard errors, and the variance components.

A model that predicts well blends several priors, or has trees, and neither has a standard error. So
the summary is a linear mixed model of its own, fitted by REML to the same rows on the same link.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from pydantic import BaseModel, Field

from fewfit import kernels
from fewfit.errors import InputError
from fewfit.features import Encoder
from fewfit.features.spelling import show_all
from fewfit.fitting.methods import METHODS
from fewfit.fitting.outliers import screen
from fewfit.fitting.run import informative
from fewfit.model import Model
from fewfit.model.groups import NO_SLOPE
from fewfit.pipeline.target import Target
from fewfit.tasks import TaskSet
from fewfit.validation.scores import Validation

if TYPE_CHECKING:
    from fewfit.mixed.effects import Estimates

LEVEL = 0.95
# Nobody reads a longer table of effects, and its cost grows with the square of its length.
MAX_COLUMNS = 300
# Above this ratio of Pearson's χ² to its degrees of freedom, a binomial summary gets a note.
OVERDISPERSED = 1.25
# Above these correlations of forecasts' errors, between tasks and between steps, it gets a note.
MAX_ACROSS, MAX_SERIAL = 0.25, 0.5
INTERCEPT = "(intercept)"


class FixedEffect(BaseModel):
    """What one more of a column adds for an average task, with the other columns held fixed."""

    name: str = Field(description="A level's effect, `COLUMN=LEVEL`, is against the first level.")
    estimate: float
    standard_error: float
    lower: float = Field(description="Of the 95% confidence interval, from Student's t.")
    upper: float


class VarianceComponent(BaseModel):
    name: str = Field(
        description="`task` for tasks' intercepts where all features are 0; `task:COLUMN` for "
        "their slopes; a group's column; `GROUP:GROUP` or `GROUP:COLUMN`; or `noise`."
    )
    sd: float = Field(description="The standard deviation.")


class ModelSummary(BaseModel):
    """A linear mixed model of the training rows. All figures are on the scale of the `link`."""

    effects: list[FixedEffect]
    variances: list[VarianceComponent]
    link: str = Field(description="`identity`, `sqrt`, `log` or `logit`.")
    n_tasks: int = Field(description="How many tasks the figures rest on.")
    n_rows: int
    notes: list[str] = Field(description="What to know before quoting them.")


def summarise(
    tasks: TaskSet, model: Model, encoder: Encoder, target: Target
) -> ModelSummary | None:
    """The summary of a model that was fitted to these tasks, or None if it can have none."""
    if _reason_for_none(model):
        return None
    from fewfit.mixed.effects import estimate  # it needs SciPy, which serving does not

    first_levels = [block[0] for block in encoder.groups]
    with kernels.blocks.blas_for(tasks), np.errstate(all="ignore"):
        tasks = informative(tasks)
        if any(notice.code == "outlying_rows" for notice in model.warnings):
            tasks = screen(tasks).clean(tasks)
        try:
            found = estimate(tasks, model.latent.transform, model.has_intercept, first_levels)
        except (np.linalg.LinAlgError, ArithmeticError, ValueError):
            return None
    if not np.isfinite(np.concatenate([*found[1:6], [found.noise_sd]])).all():
        return None
    names = [INTERCEPT] * model.has_intercept + encoder.columns
    used, half = [names[j] for j in found.fit.formula.fixed], found.half_widths(LEVEL)
    left_out = set(names) - {*used, *(encoder.columns[j] for j in first_levels)}
    return ModelSummary(
        effects=[
            FixedEffect(name=name, estimate=at, standard_error=error, lower=at - h, upper=at + h)
            for name, at, error, h in zip(used, found.effects, found.errors, half, strict=True)
        ],
        variances=_variances(found, names, [f.name for f in encoder.features if f.role == "group"]),
        link=(model.family if model.flexible else target.family).link,
        n_tasks=found.n_tasks,
        n_rows=found.n_rows,
        notes=_notes(model, found, tasks.n_rows, sorted(left_out)),
    )


def refuse_summary(model: Model) -> InputError:
    """Why a model has no summary."""
    unknown = (
        "This model has no summary: an earlier release fitted it, or its rows were too few or too "
        "extreme for one. Fit it again to get one."
    )
    return InputError(_reason_for_none(model) or unknown, "no_summary")


def _reason_for_none(model: Model) -> str | None:
    if not METHODS[model.method].takes_groups:
        able = " or ".join(name for name, method in METHODS.items() if method.takes_groups)
        return f"The method {model.method} gives no summary. Fit with {able}."
    if model.n_features > MAX_COLUMNS:
        return (
            f"A summary has at most {MAX_COLUMNS} effects, and this model has {model.n_features:,} "
            "columns. Name a column with many levels in `groups`, or use fewer `features`."
        )
    return None


def _variances(
    found: "Estimates", names: Sequence[str], groups: Sequence[str]
) -> list[VarianceComponent]:
    formula = found.fit.formula
    lead, factors = formula.scaling.intercept, formula.factors
    labels = ["task" if j < lead else f"task:{names[j]}" for j in formula.own]
    for members, slope in zip(factors.members, factors.slopes, strict=True):
        column = [] if slope == NO_SLOPE else [names[lead + slope]]
        labels.append(":".join([*(groups[g] for g in np.flatnonzero(members).tolist()), *column]))
    pairs = [*zip(labels, (*found.task_sds, *found.factor_sds), strict=True)]
    pairs += [("noise", found.noise_sd)] * (found.noise_sd > 0)
    return [VarianceComponent(name=name, sd=sd) for name, sd in pairs]


def _notes(model: Model, found: "Estimates", n_rows: int, left_out: Sequence[str]) -> list[str]:
    notes = []
    parts = Validation.model_validate_json(model.validation).parts if model.validation else []
    if any(part.used and part.name in ("curves", "trees") for part in parts):
        notes.append(
            "The model bends where this table does not. Each effect is the slope of the straight "
            "line that best fits the training rows, so it is an average over their range, and the "
            "bends count as noise. The report draws each feature's curve."
        )
    if shift := model.latent.transform.shift:
        notes.append(f"The target has zeros, so its log is taken after adding {shift:.4g}.")
    if any(notice.code == "outlying_rows" for notice in model.warnings):
        notes.append("The rows that the warning `outlying_rows` counts were left out.")
    if left_out:
        notes.append(
            f"No effect is given for {show_all(left_out, 10)}: each is constant, or a combination "
            "of earlier columns, whose effects include it."
        )
    if model.carried.size == "trials" and found.dispersion > OVERDISPERSED:
        notes.append(
            f"Successes vary {found.dispersion:.1f} times as much as a binomial allows. The table "
            "assumes a binomial, so the standard errors of effects within tasks are too small by a "
            f"factor of about {found.dispersion**0.5:.1f}. Predictions' intervals allow for it."
        )
    if model.prior.comovement.across > MAX_ACROSS:
        notes.append(
            "Tasks err together at the same time. Unless a group has a level for each time, the "
            "standard errors are too small for the time and for columns that tasks share."
        )
    if model.prior.comovement.serial > MAX_SERIAL:
        notes.append(
            "A task's errors last from step to step. The table takes its noise to be independent, "
            "so the standard errors may be too small for columns that change slowly."
        )
    if found.n_rows < n_rows:
        notes.append(f"The figures rest on a sample: {found.n_rows:,} of {n_rows:,} rows.")
    return notes
