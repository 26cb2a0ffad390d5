"""Build a flexible model part by part. Each part stays only if held-out tasks gain by it."""

import json
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fewfit.arrays import Floats
from fewfit.errors import Notice
from fewfit.flexible import families, shared, validation
from fewfit.flexible.design import Design
from fewfit.flexible.draft import CHOICE_SIZES, Draft, is_beaten
from fewfit.flexible.method import FlexibleParams
from fewfit.flexible.own import Own, fit_own_terms
from fewfit.flexible.sample import SIZES, Sample
from fewfit.flexible.trees import Bins
from fewfit.flexible.variances import OwnTerms
from fewfit.model import Model, Options, Prior
from fewfit.model.flexible.baseline import POOLED_CURVES, POOLED_TREES, WITHIN, Baseline
from fewfit.model.flexible.curves import Knots
from fewfit.model.flexible.forest import Forest
from fewfit.model.flexible.posterior import Sites
from fewfit.model.flexible.record import Flexible
from fewfit.model.flexible.response import Response
from fewfit.progress import Convergence, Report, StopReason, part_of
from fewfit.tasks import Tasks, TaskSet


class Part(NamedTuple):
    """Whether a part is `used`, and the held-out losses `without` it and `with_it`."""

    name: str
    used: bool
    without: Floats
    with_it: Floats

    def describe(self) -> dict[str, Any]:
        before, after = self.without.sum(), self.with_it.sum()
        gain = 1 - np.sqrt(after / before) if before > 0 and np.isfinite(after) else 0.0
        return {"name": self.name, "used": self.used, "gain": float(gain)}


class Shared(NamedTuple):
    """The `baseline`, its `components` (3, F + 1, N), the `draft` about it, and its `parts`."""

    baseline: Baseline
    components: Floats
    draft: Draft
    sites: Sites
    parts: list[Part]

    def means(self, size: int) -> Floats:
        """(F + 1, N) the baselines of episodes of this size."""
        return np.tensordot(self.baseline.blend(size - 1), self.components, 1)


def fit_flexible(table: TaskSet, options: Options, params: FlexibleParams, report: Report) -> Model:
    """A model without Θ or the warnings that all methods give, which `fit` adds."""
    tasks = table.sample()
    candidates = families.candidates(tasks.y, params)
    sample = Sample.draw(tasks, intercept=options.intercept, seed=options.seed)
    design, fits = Design.of(sample), []
    for number, family in enumerate(candidates):
        response = Response.fit(family, sample.tasks.y, centred=options.intercept)
        share = 0.3 / len(candidates)
        watch = part_of(report, number * share, (number + 1) * share, "curves")
        fits.append(shared.fit_curves(sample, design, response, watch))
    curves = fits[families.choose([fit.draft for fit in fits])]
    del fits

    base = _fit_baseline(curves, options.seed, part_of(report, 0.3, 0.7))
    own = fit_own_terms(
        base.draft, base.means(SIZES[-1]), base.sites, options, part_of(report, 0.7, 1)
    )
    return replace(_record(base, own, options), warnings=_sampled(sample.tasks, table))


def _sampled(sample: Tasks, table: TaskSet) -> tuple[Notice, ...]:
    if sample.n_rows == table.n_rows:
        return ()
    message = (
        f"What tasks share was learned from a sample: {sample.n_rows:,} of {table.n_rows:,} "
        f"rows, in {sample.n_tasks:,} of {table.n_tasks:,} tasks. Each task still adapts to "
        "its own rows. `method=auto` learns from every row."
    )
    return (Notice("sampled", message),)


def _fit_baseline(curves: shared.Curves, seed: int, report: Report) -> Shared:
    draft, fit, sample = curves.draft, curves.fit, curves.draft.sample
    straight = curves.equations.solve(fit.strengths, curves=False)
    without, losses = draft.with_within(straight.values).losses(), draft.losses()
    parts = [
        Part("curves", shared.keeps_curves(curves, straight, losses, without), without, losses)
    ]
    if not parts[-1].used:
        draft = replace(draft.with_within(straight.values), futures=())
        fit, losses = straight, without

    bins = Bins.of(sample.tasks.x, sample.tasks.roles.time)
    boosting = shared.Boosting(draft, bins, sample.windows, draft.within, seed)
    stages, within = boosting.in_folds(CHOICE_SIZES[-1], part_of(report, 0, 0.4))
    boosted = draft.losses(within) if stages else losses
    parts.append(Part("trees", is_beaten(losses, boosted, sample.standard_errors), losses, boosted))
    within_trees, values = boosting.on_all_rows(
        stages if parts[-1].used else 0, part_of(report, 0.4, 0.5)
    )
    if parts[-1].used:
        draft, losses = draft.with_within(np.vstack([within[:-1], values])), boosted

    # The pooled trees start from no curve but time's: where steps matter, curves get in their way.
    pooled = shared.fit_pooled_curves(curves, draft, curved=parts[0].used)
    knots = curves.equations.design.knots
    start = shared.in_time_alone(pooled, sample, knots)
    boosting = shared.Boosting(draft, bins, sample.single_rows, start.values, seed)
    stages, trees = boosting.in_folds(1, part_of(report, 0.5, 0.9))
    components = np.array([draft.within, pooled.values, trees])
    blends = shared.choose_blends(draft, components)
    pooled_trees, components[POOLED_TREES, -1] = boosting.on_all_rows(
        stages if blends[:, POOLED_TREES].any() else 0, part_of(report, 0.9, 1)
    )

    additive = np.column_stack([own.coefficients[:, -1] for own in (fit, pooled, start)])
    if not parts[0].used:
        knots, additive = Knots.of([], [], []), additive[: 1 + sample.tasks.n_features]
    forest = Forest.of(bins.edges, [within_trees, bins.blank_trees(), pooled_trees])
    baseline = Baseline(knots, additive, forest, blends, *draft.level)
    base = Shared(baseline, components, draft, curves.sites, parts)
    # Pooling matters most with no rows, so its gain is measured there.
    without, blended = (draft.test(1, means).losses() for means in (draft.within, base.means(1)))
    parts.append(Part("pooled", bool((blends[:, WITHIN] < 1).any()), without, blended))
    return base


def _record(base: Shared, own: Own, options: Options) -> Model:
    draft, sample, covariance = own.draft, own.draft.sample, own.draft.served()
    inputs = draft.inputs(np.arange(sample.tasks.n_rows), draft.within[-1])
    response = replace(
        draft.response, max_variance=float(np.quantile(covariance.variance(inputs), 0.99))
    )
    draft = replace(draft, response=response)

    tests = {size: draft.test(size, base.means(size)) for size in SIZES}
    calibration = validation.calibrate_intervals(tests)
    parts = [
        *base.parts,
        Part("own_slopes", own.terms >= OwnTerms.SLOPES, *own.losses[:2]),
        Part("own_departure", own.terms >= OwnTerms.DEPARTURE, *own.losses[1:]),
    ]
    measured = {
        "held_out": validation.held_out_lines(tests, base.components[POOLED_CURVES], calibration),
        "parts": [part.describe() for part in parts],
        "calibration": validation.reliability(tests[CHOICE_SIZES[0]]),
        "forward": sample.is_forward,
    }

    # The linear part, as `coefficients` and `subspace` show it: the slopes nearest to the baseline.
    x = sample.tasks.x
    gram = x.T @ x + 1e-9 * len(x) * np.eye(x.shape[1])
    mean, level_slopes = np.linalg.solve(
        gram, x.T @ np.column_stack([base.means(SIZES[-1])[-1], inputs[:, -1]])
    ).T
    factor = np.column_stack(
        [covariance.factor[:-1], level_slopes * covariance.diagonal[-1] ** 0.5]
    )
    noise = covariance.noise_variance + float(covariance.amplitudes.sum())
    prior = Prior(mean, factor, covariance.diagonal[:-1], noise, 0 * mean, **vars(calibration))
    time = -1 if sample.roles.time is None else sample.roles.time
    return Model(
        options=options,
        scaling=replace(sample.scaling, y_centre=response.centre, y_scale=response.scale),
        components=own.subspace.basis,
        prior=prior,
        convergence=Convergence(StopReason.CONVERGED, own.subspace.convergence.losses),
        rank_search=tuple(
            (rank, error * response.scale) for rank, error in own.subspace.rank_search
        ),
        flexible=Flexible(
            response,
            sample.logs,
            base.baseline,
            covariance,
            level_slopes,
            time,
            json.dumps(measured),
        ),
    )
