"""Build a flexible model step by step. Each part stays only if held-out tasks gain by it."""

from dataclasses import replace

import numpy as np

from fewfit.arrays import Floats
from fewfit.errors import Notice
from fewfit.flexible import families
from fewfit.flexible.candidate import CHOICE_SIZES, Candidate, HeldOutTest
from fewfit.flexible.fixed_effects import Curves, FittedMean, fit_curves, fit_mean_function
from fewfit.flexible.method import FlexibleParams
from fewfit.flexible.monotone import signs_of
from fewfit.flexible.random_effects import FittedTerms, fit_random_effects
from fewfit.flexible.sample import EVERY_FOLD_ROWS, SIZES, Sample
from fewfit.flexible.splines import Design
from fewfit.flexible.stacking import Stacking, fit_stack, stacked
from fewfit.mixed.levels import HeldOutEffects, hold_out, with_groups
from fewfit.model import Family, Model, Options, Prior
from fewfit.model.comovement import UNMEASURED, Comovement
from fewfit.model.latent import LatentModel
from fewfit.model.mean import POOLED_CURVES, WITHIN
from fewfit.model.monotone import Monotone
from fewfit.model.predictive import Calibration, TargetTransform
from fewfit.model.terms import Covariance, Extrapolation, Linear, Noise
from fewfit.progress import Convergence, Report, StopReason, part_of
from fewfit.tasks import Tasks, TaskSet
from fewfit.validation.calibration import calibrate_on_recent, covered
from fewfit.validation.comovement import measure_episodes
from fewfit.validation.scores import HeldOut, Validation, held_out_line, reliability

# Grid for the per-task ridge: total slope variance / noise variance.
RIDGES = (0.03, 0.3, 3.0, 100.0)
# At this variance, a 90% interval reaches what the slopes would give by going on as a factor.
EXTRAPOLATION_VARIANCE = 0.37


def fit_flexible(table: TaskSet, options: Options, params: FlexibleParams, report: Report) -> Model:
    """A model without Θ or the warnings that all methods give, which `fit` adds."""
    tasks = table.sample()
    to_try = families.to_try(tasks.y, params, tasks.roles.carried)
    sample = Sample.draw(tasks, intercept=options.intercept, seed=options.seed)
    if params.monotone:
        signs = signs_of(params.monotone, tasks.roles, tasks.n_features)
        sample = replace(sample, monotone=np.pad(signs, (int(options.intercept), 0)))

    # 1. The family: fit shared curves under each, and keep the one that forecasts best.
    # With groups, all that follows is fitted about the effects that other tasks suggest.
    curves, held_out = _best_curves(table, sample, to_try, part_of(report, 0, 0.3))

    # 2. The mean function: add trees to the curves, and blend them with pooled ones.
    mean = fit_mean_function(curves, options.seed, part_of(report, 0.3, 0.7))

    # 3. The random effects about it, and their hyperparameters.
    about = mean.candidate, mean.values(SIZES[-1]), mean.sites
    terms = fit_random_effects(*about, options, part_of(report, 0.7, 0.9))

    # 4. The intervals: calibrate them on held-out tasks.
    candidate = _with_max_variance(terms.candidate)
    tests = {size: candidate.test(size, mean.values(size)) for size in SIZES}
    used = [tests[size].forecasts for size in (1, *CHOICE_SIZES)]
    calibration = calibrate_on_recent(used, CHOICE_SIZES[-1])
    model = _record(mean, terms._replace(candidate=candidate), calibration, options)

    # 5. With a time, the stack: other forecasts of later rows, weighed by forward tests.
    watch = part_of(report, 0.9, 1)
    stacking = fit_stack(model.latent, candidate, mean.components, options.seed, watch)
    validation = Validation(
        held_out=_held_out_lines(tests, mean.components, calibration, stacking),
        parts=mean.parts + terms.parts + (stacking.parts if stacking else []),
        calibration=reliability(tests[CHOICE_SIZES[0]].forecasts),
        forward=sample.is_forward,
        backtest=stacking.backtest if stacking else [],
    )
    if held_out:
        model = with_groups(model, table, held_out, part_of(report, 1, 1))
    comovement = stacking.comovement if stacking else _comovement(tests[CHOICE_SIZES[-1]])
    calibration = replace(calibration, comovement=comovement)
    stack = stacking.stack if stacking else None
    return replace(
        model,
        prior=model.prior.calibrated(calibration),
        flexible=replace(model.latent, calibration=calibration, stack=stack),
        validation=validation.model_dump_json(),
        warnings=_sampled(sample.tasks, table),
    )


def _comovement(test: HeldOutTest) -> Comovement:
    sample = test.candidate.sample
    if not sample.is_forward or (time := sample.tasks.roles.time) is None:
        return UNMEASURED
    times = sample.tasks.x[test.episodes.rows, time]
    return measure_episodes(test.forecasts, times, test.episodes.fold)


def _best_curves(
    table: TaskSet, sample: Sample, to_try: list[Family], report: Report
) -> tuple[Curves, HeldOutEffects | None]:
    """Groups' effects depend on the link. A large table finds them only for the chosen family."""
    design, intercept = Design.of(sample), sample.scaling.intercept
    signs = np.empty(0) if sample.monotone is None else sample.monotone[int(intercept) :]

    def fit(
        transform: TargetTransform, watch: Report, *, grouped: bool
    ) -> tuple[Curves, HeldOutEffects | None]:
        if sample.given is None or not grouped:
            return fit_curves(sample, design, transform, watch), None
        monotone = np.flatnonzero(signs).tolist()
        held_out = hold_out(table, transform, intercept, part_of(watch, 0, 0.5), monotone)
        about = replace(sample, offset=held_out.read(sample.given).mean)
        return fit_curves(about, design, transform, part_of(watch, 0.5, 1)), held_out

    at_once = sample.given is None or len(to_try) == 1 or table.n_rows <= EVERY_FOLD_ROWS
    share, fits = (1 if at_once else 0.5) / len(to_try), []
    for number, family in enumerate(to_try):
        transform = families.first_transform(family, sample.tasks, sample.trials, centred=intercept)
        watch = part_of(report, number * share, (number + 1) * share, "curves")
        fits.append(fit(transform, watch, grouped=at_once))
    best = fits[families.choose([curves.candidate for curves, _ in fits])]
    if at_once:
        return best
    return fit(best[0].candidate.transform, part_of(report, 0.5, 1, "curves"), grouped=True)


def _with_max_variance(candidate: Candidate) -> Candidate:
    rows, covariance = np.arange(candidate.sample.tasks.n_rows), candidate.served()
    inputs = candidate.inputs(rows, candidate.within[-1])
    noise = covariance.noise_of(inputs, candidate.noise_weight(rows))
    most = float(np.quantile(covariance.signal(inputs) + noise, 0.99))
    return replace(candidate, transform=replace(candidate.transform, max_variance=most))


def _held_out_lines(
    tests: dict[int, HeldOutTest],
    components: Floats,
    calibration: Calibration,
    stacking: Stacking | None,
) -> list[HeldOut]:
    """A line for each size that some task has the rows for.

    The rivals are the component POOLED_CURVES, each task's own ridge regression, and forward in
    time the naive forecasts.
    """
    candidate = tests[1].candidate
    if not candidate.sample.folds:
        return []
    alone = min(
        (_task_alone(candidate, ridge) for ridge in RIDGES),
        key=lambda own: own.test(CHOICE_SIZES[-1]).losses().sum(),
    )
    transform, lines = candidate.transform, []
    for size, test in tests.items():
        found, naive = stacked(stacking, components, test) if stacking else (test.forecasts, {})
        scored, pooled = test.episodes.scored, components[POOLED_CURVES]
        if (offset := candidate.sample.offset) is not None:
            pooled = pooled + offset / transform.scale
        if not (full := found.given == size - 1).any():
            continue
        variance = test.solved.prior_covariance.diagonal(axis1=1, axis2=2)[scored]
        variance = variance + (found.spread - found.variance)
        rates = transform.mean(test.episodes.pick(pooled)[scored], variance)
        by = {
            "model": found.predictions()[full],
            "pooled": found.as_totals(rates)[full],
            "per_task": alone.test(size).forecasts.predictions()[full],
            **{name: own[full] for name, own in naive.items()},
        }
        rows = found.y[full], found.task[full], covered(found, calibration)[full]
        lines.append(
            held_out_line(size - 1, transform.family, *rows, found.only(full).trials, **by)
        )
    return lines


def _task_alone(candidate: Candidate, ridge: float) -> Candidate:
    """A candidate whose tasks share only the mean and the spread of the target."""
    family, p = candidate.transform.family, candidate.sample.tasks.n_features
    usual, noise = family.usual_variance, _unexplained(candidate)
    variances = np.append(np.full(p, ridge * (noise if family.is_gaussian else usual) / p), 0.0)
    variances[: int(candidate.sample.scaling.intercept)] = usual
    plain = Covariance(
        Linear(np.empty((p + 1, 0)), variances),
        (),
        Noise(noise * candidate.sample.usual_weight(family)),
    )
    level = np.full_like(candidate.within, candidate.level[0])
    return replace(candidate, within=level, walks=()).with_covariance(plain)


def _unexplained(candidate: Candidate) -> float:
    """The variance of an average row that no linear term explains."""
    weight = candidate.sample.usual_weight(candidate.transform.family)
    average = np.zeros((1, candidate.sample.tasks.n_features + 1))
    return float(candidate.covariances[-1].unexplained(average, np.full(1, weight))[0])


def _record(
    mean: FittedMean, terms: FittedTerms, calibration: Calibration, options: Options
) -> Model:
    candidate, subspace = terms.candidate, terms.subspace
    sample, transform, covariance = candidate.sample, candidate.transform, candidate.served()
    scaling = replace(sample.scaling, y_centre=transform.centre, y_scale=transform.scale)

    # The linear part, as `coefficients` and `subspace` show it: the nearest straight lines.
    x, linear = sample.tasks.x, covariance.linear
    level = candidate.inputs(np.arange(len(x)), candidate.within[-1])[:, -1]
    gram = x.T @ x + 1e-9 * len(x) * np.eye(x.shape[1])
    curved = np.column_stack([mean.values(SIZES[-1])[-1], level])
    slopes, level_slopes = np.linalg.solve(gram, x.T @ curved).T
    factor = np.column_stack([linear.factor[:-1], level_slopes * linear.variances[-1] ** 0.5])
    prior = Prior(slopes, factor, linear.variances[:-1], _unexplained(candidate), 0 * slopes)
    function = replace(mean.function, scaling=scaling)
    if transform.family.link == "log":
        limits = np.array([x.min(axis=0), x.max(axis=0)])
        limits[:, sample.logs.columns + scaling.intercept] = [[-np.inf], [np.inf]]  # power laws
        if sample.monotone is not None:  # a slope that fades could let a task's own outweigh it
            limits[:, sample.monotone != 0] = [[-np.inf], [np.inf]]
        function = replace(function, limits=limits, log_scale=transform.scale)
        if sample.monotone is None:
            within = function.additive[1 : 1 + x.shape[1], WITHIN]
            doubt = Extrapolation(EXTRAPOLATION_VARIANCE, limits, within, transform.scale)
            covariance = replace(covariance, others=(*covariance.others, doubt))
    parts = transform, function, covariance, calibration
    latent = LatentModel(*parts, slopes, subspace.basis, level_slopes, sample.roles.time)
    latent = replace(latent, mean_weight=sample.mean_weight)
    if (signs := sample.monotone) is not None:
        latent = replace(latent, monotone=Monotone(np.flatnonzero(signs), signs[signs != 0]))
    return Model(
        options=options,
        scaling=scaling,
        components=subspace.basis,
        prior=prior.calibrated(calibration),
        convergence=Convergence(StopReason.CONVERGED, subspace.convergence.losses),
        rank_search=tuple((rank, error * transform.scale) for rank, error in subspace.rank_search),
        flexible=latent,
    )


def _sampled(sample: Tasks, table: TaskSet) -> tuple[Notice, ...]:
    if sample.n_rows == table.n_rows:
        return ()
    message = (
        f"What tasks share was learned from a sample: {sample.n_rows:,} of {table.n_rows:,} "
        f"rows, in {sample.n_tasks:,} of {table.n_tasks:,} tasks. Each task still adapts to "
        "its own rows. `method=auto` learns from every row."
    )
    return (Notice("sampled", message, remedies=("method=auto",)),)
