"""From tasks and options to a model: check the options, standardise, solve and record."""

from collections.abc import Mapping
from dataclasses import astuple, replace
from functools import partial
from numbers import Integral
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationError

from fewfit import kernels
from fewfit.errors import FitError, InputError, Notice
from fewfit.fitting.methods import METHODS, methods_for
from fewfit.fitting.outliers import MAX_NAMED, Screening, screen
from fewfit.flexible.method import FlexibleParams
from fewfit.flexible.monotone import signs_of
from fewfit.in_place import standardised
from fewfit.linear.low_rank import fixed_basis_prior
from fewfit.linear.problem import Method, Params, Problem, Solution
from fewfit.linear.ranks import fit_folds, folds_of, give_folds, shift_intercept, solve_at_best_rank
from fewfit.model import Model, Options, Prior, Scaling
from fewfit.model.family import GAUSSIAN
from fewfit.model.predictive import TargetTransform
from fewfit.passes.columns import (
    TableMoments,
    choose_scaling,
    mean_weight,
    measure,
    standardised_moments,
    subtract_offset,
    weigh,
)
from fewfit.passes.low_rank import coefficients_in_basis
from fewfit.passes.sampling import sample_of
from fewfit.progress import Convergence, Progress, Report, ignore, part_of
from fewfit.tasks import NO_ROLES, ColumnRoles, Rows, Tasks, TaskSet
from fewfit.validation.calibration import FEW_TASKS, calibrate_priors
from fewfit.validation.splits import Splitter

Rank = int | Literal["auto"]

# What to budget for when the rank is still to be chosen.
_LARGE_RANK = 12


def check_fit(
    method: str,
    rank: Rank,
    params: Mapping[str, Any] | None,
    *,
    n_tasks: int,
    n_features: int,
    intercept: bool,
    roles: ColumnRoles = NO_ROLES,
) -> None:
    """Raise InputError if `fit` would refuse these options on data of this shape.

    Args:
        method, rank, params, intercept: As for `fit`.
        n_tasks: The number T of tasks.
        n_features: The number d of columns of x, without the intercept.
        roles: Of the columns of x.
    """
    entry = find_method(method)
    if method not in (able := methods_for(roles.carried)):
        lacks_groups = roles.carried.n_groups and not entry.takes_groups
        raise InputError(
            f"{method} cannot use `{'groups' if lacks_groups else roles.carried.size}`. Fit with "
            f"{' or '.join(f'`method={name}`' for name in able)}, which can.",
            "unsuited_method",
            [f"method={name}" for name in able],
        )
    if "monotone" in (params or {}) and "monotone" not in entry.params.model_fields:
        message = f"{method} cannot use `monotone`. Fit with `method=flexible`, which can."
        raise InputError(message, "invalid_params")
    if isinstance(parsed := parse_params(entry, params), FlexibleParams):
        parsed.check_family(roles.carried)
        signs_of(parsed.monotone, roles, n_features)
    columns = n_features + intercept
    if columns == 0:
        raise InputError("There is nothing to fit. Add a feature or the intercept.")
    if rank == "auto":
        return
    if isinstance(rank, bool) or not isinstance(rank, Integral) or rank < 1:
        raise InputError(
            f'rank must be "auto" or a whole number from 1 up, not {rank!r}.', "invalid_rank"
        )
    if entry.shares and rank > min(columns, n_tasks):
        raise InputError(
            f"rank is {rank}, but it cannot exceed the number of tasks ({n_tasks}) or of columns "
            f'({columns}{", with the intercept" if intercept else ""}). Lower it, or use "auto".',
            "invalid_rank",
        )


def estimate_memory(method: str, rank: Rank, *, n_rows: int, n_tasks: int, n_features: int) -> int:
    """About the peak bytes of `fit`, `diagnose` and a summary, the caller's matrix included.

    Args:
        method, rank: As for `fit`.
        n_rows: The number N of rows in all tasks together.
        n_tasks: The number T of tasks.
        n_features: The number d of columns of x, without the intercept.
    """
    entry, columns = find_method(method), n_features + 1
    rank = min(columns, n_tasks, _LARGE_RANK) if rank == "auto" else rank
    cells = (
        n_rows * (2 * columns + rank + 8)  # x, its standardised copy, XBᵀ and a few vectors
        + n_tasks * (columns + 3 * rank**2)  # Θ and each task's small systems
        + 12 * columns**2  # Gram matrices and their factorisations
        + 3 * min(n_rows * columns, 16_000_000)  # the temporaries of the blocks in progress
        + entry.extra_cells(n_rows, n_tasks, columns, rank)
    )
    if entry.takes_groups:  # the summary comes after the fit has freed its memory
        cells = max(cells, n_rows * (columns + 4) + _summary_cells(n_rows, n_tasks, columns))
    return 8 * cells


def _summary_cells(n_rows: int, n_tasks: int, columns: int) -> int:
    """About the peak floats of `mixed.effects`, which makes a summary.

    It samples 2,000,000 cells of the table, and gives a task up to 13 random effects.
    """
    share, own = min(1.0, 2_000_000 / max(n_rows * max(columns, 4), 1)), min(columns, 13)
    by_row, by_task = 9 * columns + 8, own * (4 * own + 2 * columns)
    return int(share * (n_rows * by_row + n_tasks * by_task))


def find_method(name: str) -> Method:
    if name not in METHODS:
        raise InputError(
            f"There is no method {name!r}. Use one of: {', '.join(METHODS)}.", "unknown_method"
        )
    return METHODS[name]


def parse_params(method: Method, params: Mapping[str, Any] | None) -> Params:
    plain = {k: v.item() if isinstance(v, np.generic) else v for k, v in (params or {}).items()}
    try:
        return method.params.model_validate(plain)
    except ValidationError as error:
        faults = "; ".join(f"{'.'.join(map(str, e['loc']))}: {e['msg']}" for e in error.errors())
        takes = ", ".join(method.params.model_fields) or "no parameters"
        raise InputError(
            f"Invalid params ({faults}). {method.name} takes {takes}.", "invalid_params"
        ) from None


def fit(
    tasks: TaskSet,
    method: str = "auto",
    rank: Rank = "auto",
    *,
    intercept: bool = True,
    standardize: bool = True,
    seed: int = 0,
    params: Mapping[str, Any] | None = None,
    progress: Report | None = None,
) -> Model:
    """Learn what the tasks share.

    Args:
        tasks: T tasks with d features, as from `Tasks.from_rows`.
        method: A name in `METHODS`.
        rank: The dimension of the shared subspace, at most T and at most the number of columns.
            "auto" chooses it on held-out tasks.
        intercept: Whether to add a first column of ones, which makes p = 1 + d columns.
        standardize: Whether to scale the features and the target, and to centre them if there is
            an intercept. The model answers in the caller's units either way.
        seed: For random starts and held-out splits.
        params: The method's own parameters, which `METHODS[method].params` describes.
        progress: Is called with a `Progress` at each iteration. Raise in it to cancel.

    Raises:
        InputError: The data or the options cannot be used.
        FitError: The method diverged.
    """
    check_fit(
        method,
        rank,
        params,
        n_tasks=tasks.n_tasks,
        n_features=tasks.n_features,
        intercept=intercept,
        roles=tasks.summary.roles,
    )
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"seed must be a whole number from 0 up, not {seed!r}.")
    entry, report = METHODS[method], progress or ignore
    parsed = parse_params(entry, params)
    rank = "auto" if rank == "auto" else int(rank)
    given = parsed.model_dump(exclude_unset=True)
    options = Options(method, rank, bool(intercept), bool(standardize), int(seed), given)
    # An overflow shows as a value that is not finite, which is refused.
    with kernels.blocks.blas_for(tasks), np.errstate(all="ignore"):
        given_tasks, tasks = tasks, informative(tasks)
        moments = measure(tasks)  # which refuses values that are not finite
        screening = screen(tasks) if entry.screens else None
        kept = screening.clean(tasks) if screening else tasks
        try:
            if isinstance(parsed, FlexibleParams):
                model = _fit_flexible(kept, options, parsed, report)
            elif kept.summary.roles.carried.n_groups:
                model = _fit_linear_with_groups(kept, options, parsed, report)
            else:
                moments = moments if kept is tasks else measure(kept)
                model = _fit_linear(kept, moments, options, parsed, report)
        except (np.linalg.LinAlgError, ArithmeticError) as error:
            raise _broke_down(method) from error
        if screening and kept is not tasks:
            model = _note_outliers(model, screening, tasks)
        if tasks is not given_tasks and model.theta is not None:
            model = _with_every_task(model, np.concatenate(given_tasks.gather(_has_information)))
        if model.flexible and model.flexible.transform.is_curved:
            model = replace(model, warnings=(*_return_warnings(tasks), *model.warnings))
    report(Progress("fit", 1.0, model.convergence.iterations, None))
    return replace(model, carried=tasks.summary.roles.carried)


def informative(tasks: TaskSet) -> TaskSet:
    """The tasks without the rows whose weight, exposure or trials are 0. They teach nothing."""
    if not (carried := tasks.summary.roles.carried):
        return tasks
    if not (n_kept := sum(tasks.gather(_count_informative))):
        message = f"Every row's {' or '.join(carried.roles)} is zero, so there is nothing to fit."
        raise InputError(message, "no_rows")
    return tasks if n_kept == tasks.n_rows else tasks.transform(Tasks.informative)


def _count_informative(part: Tasks) -> int:
    part.roles.carried.check(part.x, part.y)
    return part.n_rows if (kept := part.rows.informative) is None else int(kept.sum())


def _has_information(part: Tasks) -> NDArray[np.bool_]:
    """(T,) the tasks that `informative` keeps."""
    return np.asarray(np.add.reduceat(part.roles.carried.precision(part.x), part.offsets[:-1]) > 0)


def _fit_linear(
    tasks: TaskSet, moments: TableMoments, options: Options, params: Params, report: Report
) -> Model:
    method, rank = METHODS[options.method], options.rank
    standardize = options.standardize and method.shares
    scaling = choose_scaling(tasks, moments, intercept=options.intercept, standardize=standardize)
    pose = partial(
        Problem,
        rank=min(tasks.n_tasks, tasks.n_features + options.intercept) if rank == "auto" else rank,
        intercept=options.intercept,
        seed=options.seed,
        report=report,
        choose_rank=rank == "auto",
        y_scale=scaling.y_scale,
    )
    has_time = tasks.summary.roles.time is not None
    if not tasks.summary.roles.carried:
        with standardised(tasks, scaling) as standard:
            problem = pose(standard, centred=options.intercept and standardize)
            problem.give_moments(standardised_moments(moments, scaling))
            return _record(options, scaling, problem, _solve(method, problem, params, has_time))

    # Weighted least squares. Weights are taken over their mean, so that their unit does not matter.
    unit = mean_weight(tasks)
    problem = pose(tasks.transform(weigh, scaling, unit), weighted=True)
    split = sample_of(tasks.sample()), choose_scaling(tasks, moments), options.seed
    folds = Splitter.by_values(*split, lead=int(options.intercept)).folds()
    give_folds(problem, [fold.transform(lambda part: weigh(part, scaling, unit)) for fold in folds])
    model = _record(options, scaling, problem, _solve(method, problem, params, has_time))

    def for_weight_one(prior: Prior) -> Prior:
        return replace(prior, noise_variance=prior.noise_variance * unit)

    fold_priors = tuple((key, for_weight_one(prior)) for key, prior in model.fold_priors)
    return replace(model, prior=for_weight_one(model.prior), fold_priors=fold_priors)


def _fit_linear_with_groups(
    tasks: TaskSet, options: Options, params: Params, report: Report
) -> Model:
    """The method is fitted to what the groups' effects leave, as other tasks suggest them."""
    from fewfit.mixed import levels  # it needs SciPy, which serving does not

    transform = TargetTransform.fit(GAUSSIAN, tasks.sample().y, centred=options.intercept)
    held_out = levels.hold_out(tasks, transform, options.intercept, part_of(report, 0, 0.4))
    rest = tasks.transform(levels.less_effects, held_out)
    model = _fit_linear(rest, measure(rest), options, params, part_of(report, 0.4, 0.95))
    model = levels.with_groups(model, tasks, held_out, part_of(report, 0.95, 1))
    return _with_theta(replace(model, fold_groups=held_out), tasks)


def _with_theta(model: Model, tasks: TaskSet) -> Model:
    """Θ takes a pass over all rows, so only a table in memory gets one."""
    model = replace(model, carried=tasks.summary.roles.carried, theta=None)
    if not isinstance(tasks, Tasks):
        return model
    adapted = model.adapt_many(Rows(tasks.x, tasks.y), tasks.sizes)
    return replace(model, theta=adapted.standardised_coefficients())


def _fit_flexible(
    tasks: TaskSet, options: Options, params: FlexibleParams, report: Report
) -> Model:
    from fewfit.flexible.run import fit_flexible  # it needs SciPy, which serving does not

    model = _with_theta(fit_flexible(tasks, options, params, report), tasks)
    warnings = _warnings(tasks, model.convergence) + model.warnings
    return replace(model, warnings=warnings)


def _solve(method: Method, problem: Problem, params: Params, has_time: bool) -> Solution:
    def solve(part: Problem) -> Solution:
        return method.solve(part, params)

    # A model's own intervals take rows to be exchangeable, which those in time seldom are.
    calibrate = not method.calibrates and has_time
    first = problem.during(0, 0.5) if calibrate else problem
    searched = method.shares and not method.chooses_rank
    solution = solve_at_best_rank(solve, first) if searched else solve(first)
    prior = solution.prior or fixed_basis_prior(
        problem.tasks.transform(subtract_offset, solution.offset), solution.basis
    )
    if not (calibrate and folds_of(problem)):
        return replace(solution, prior=prior)

    at_rank = replace(problem.during(0.5, 1), rank=len(solution.basis), choose_rank=False)
    priors = solution.fold_priors or fit_folds(solve, at_rank)
    found = calibrate_priors(folds_of(problem), priors)
    fold_priors = tuple(own.calibrated(found) for own in priors)
    return replace(solution, prior=prior.calibrated(found), fold_priors=fold_priors)


def _record(options: Options, scaling: Scaling, problem: Problem, solution: Solution) -> Model:
    """Complete a solution with the parts that its method leaves open."""
    basis, theta, prior, offset = solution.basis, solution.theta, solution.prior, solution.offset
    assert prior is not None
    scaling = replace(scaling, y_centre=scaling.y_centre + offset * scaling.y_scale)
    tasks = problem.tasks
    if theta is None and tasks.keeps_theta:
        theta = coefficients_in_basis(tasks.transform(subtract_offset, offset), basis)
    parts = (basis, 0.0 if theta is None else theta, *astuple(prior))
    if not all(np.isfinite(np.sum(part)) for part in parts):
        raise _broke_down(options.method)
    return Model(
        options=options,
        scaling=scaling,
        components=basis,
        prior=prior,
        convergence=solution.convergence,
        theta=theta,
        rank_search=solution.rank_search,
        warnings=_warnings(tasks, solution.convergence),
        fold_priors=tuple(
            (folds_of(problem)[number].key, shift_intercept(fitted, -offset))
            for number, fitted in enumerate(solution.fold_priors)
        ),
    )


def _note_outliers(model: Model, screening: Screening, tasks: TaskSet) -> Model:
    """Warn of the rows that were left out."""
    if model.theta is not None:
        model = _with_every_task(model, screening.kept_tasks(tasks))
    return replace(model, warnings=(*screening.warnings(left_out=True), *model.warnings))


def _with_every_task(model: Model, kept: NDArray[np.bool_]) -> Model:
    """Θ for all the tasks (T,). One that was not `kept` for the fit gets the population's θ."""
    theta = np.tile(model.prior.mean, (len(kept), 1))
    theta[kept] = model.theta
    return replace(model, theta=theta)


def _warnings(tasks: TaskSet, convergence: Convergence) -> tuple[Notice, ...]:
    notices = []
    if tasks.n_tasks == 1:
        message = "There is only one task, so how tasks differ cannot be learned. Add more tasks."
        notices.append(Notice("one_task", message))
    elif tasks.n_rows == tasks.n_tasks:
        message = (
            "Every task has one row, so differences between tasks can hardly be told from noise. "
            "Check the task column, or add rows."
        )
        notices.append(Notice("one_row_per_task", message))
    elif tasks.n_tasks < FEW_TASKS:
        names = ", ".join(f"'{id_}'" for id_ in tasks.sample().ids)
        message = (
            f"There are only {tasks.n_tasks} tasks ({names}), so a new one may differ in ways that "
            "they do not. Its intervals and the reported errors are rough until it has rows of its "
            "own. Add tasks, or choose a finer column with `task=COLUMN`."
        )
        notices.append(Notice("few_tasks", message, remedies=("task",)))
    if not convergence.converged:
        message = (
            f"The fit reached its limit of {convergence.iterations} iterations before it "
            "converged. Raise max_iter to go on."
        )
        notices.append(Notice("not_converged", message))
    return tuple(notices)


def _return_warnings(tasks: TaskSet) -> tuple[Notice, ...]:
    """`negative_counts`, for a model whose link reads a negative target as 0."""
    parts = tasks.gather(_returns_in)
    if not (count := sum(own for own, _ in parts)):
        return ()
    named = [place for _, places in parts for place in places][:MAX_NAMED]
    more = f"; and negative in {count - len(named):,} more" if count > len(named) else ""
    message = (
        f"The target is {'; '.join(named)}{more}. Nearly all targets are counts, so a negative one "
        "was taken for a return, and counts as 0. To predict negative values too, fit with the "
        "parameter `link=identity`."
    )
    return (Notice("negative_counts", message),)


def _returns_in(part: Tasks) -> tuple[int, list[str]]:
    """How many targets are negative, and where the first few are."""
    rows = np.flatnonzero(part.y < 0)
    return len(rows), [
        f"{part.y[row]:.10g} in row {row - part.offsets[task] + 1} of task '{part.ids[task]}'"
        for row, task in zip(rows[:MAX_NAMED], part.owner[rows[:MAX_NAMED]], strict=True)
    ]


def _broke_down(method: str) -> FitError:
    return FitError(
        f"{method} ran into values that are not finite. Leave standardize on, or rescale the data."
    )
