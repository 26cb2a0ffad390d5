"""Choose the stack's weights, and the width of its intervals by horizon, by forward tests.

Each fold's model has learned up to its cutoff. From origins at and after the latest cutoffs, tasks
give a short, a medium or a long history, and every forecaster predicts their next rows.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from fewfit.arrays import Floats, Ints
from fewfit.flexible.candidate import Candidate, HeldOutTest
from fewfit.flexible.forecasters import Examples, Timed, fit_kinds, fit_lag_models, log_scale
from fewfit.model import Predictive, outlook
from fewfit.model.comovement import Comovement
from fewfit.model.conditioning import condition_on_points
from fewfit.model.latent import LatentModel, Points
from fewfit.model.stack import (
    FORECASTERS,
    LAST,
    MEDIUM,
    NAIVE,
    ON_LAGS,
    SEASONAL,
    SERIES,
    SHORT,
    TESTED_STEPS,
    Stack,
    history_size,
)
from fewfit.progress import Progress, Report
from fewfit.tasks import Rows
from fewfit.validation.calibration import LEVEL
from fewfit.validation.comovement import measure
from fewfit.validation.episodes import Forecasts
from fewfit.validation.scores import Horizon, Part, horizon_line, is_beaten
from fewfit.validation.splits import AHEAD

# Only the latest folds are tested. Earlier ones have learned from less, and are less like the model
# that is served. But a season of over SHORT_PERIOD steps needs all folds: tests in summer
# cannot tell which forecaster will miss Christmas.
TESTED_FOLDS, SHORT_PERIOD = 2, 14
# Up to TEST_TASKS tasks are tested, on histories of up to LONG rows.
TEST_TASKS, LONG = 120, 200
# A fold has an origin every ORIGIN_GAP rows from its cutoff on. Their number is within ORIGINS, and
# gives about EPISODES forecasts of each length of history.
ORIGIN_GAP, ORIGINS, EPISODES = 3, (3, 6), 200
# The FORECASTERS' weights before any test.
PRIOR_WEIGHTS = np.array([3, 1.5, 0.7, 1.5, 3, 1, 0.5, 0.3, 0.3])
# Tasks share shocks, so tests are worth only as much as they have different times. With n of those,
# the weights are held at the prior's with the strength SHRINKAGE · (SHRINKAGE_TIMES / n)^2.5.
SHRINKAGE, SHRINKAGE_TIMES = 0.017, 8
# A fold's posterior lacks the latest rows, which costs it most in a short table. So it gets the
# further weight that POSTERIOR_ROWS have beside a task's rows.
POSTERIOR_ROWS = 3
# Forecasts must add up. So a total that is off by the share b costs as much as errors that are
# larger by the share BIAS_COST · b².
BIAS_COST = 1.0
# A forecaster with less weight than this is left out.
MIN_WEIGHT = 0.03
# The posterior stays alone unless the stack gains the share MIN_GAIN and LEAD standard errors.
# Where most targets are 0, luck with a few peaks easily looks like a lead, so it takes SPARSE_LEAD.
MIN_GAIN, LEAD, SPARSE_LEAD = 0.01, 1.0, 2.5
_ALONE = np.eye(len(FORECASTERS))[0]
# The widths that are tried, as multiples of those that the posterior's calibration gives.
WIDTHS = np.geomspace(0.7, 6.0, 12)
# Far ahead, intervals grow by at most this power of the steps, beyond the posterior's own growth.
MAX_POWER = 0.5


class Tests(NamedTuple):
    """M forecast rows, each array (M,) but for `forecasts` (M, len(FORECASTERS)).

    `size` is the `history_size`. The last six are the fields of the posterior's `Predictive`.
    """

    y: Floats
    task: Ints
    size: Ints
    is_whole: Ints
    ahead: Floats
    fold: Ints
    origin: Floats
    time: Floats
    forecasts: Floats
    location: Floats
    spread: Floats
    deviation: Floats
    dof: Floats
    stretch: Floats
    highest: Floats

    def only(self, rows: NDArray[np.bool_]) -> "Tests":
        return Tests._make(part[rows] for part in self)

    def predictive(self, model: LatentModel, mean: Floats, widths: Floats | float) -> Predictive:
        """The posterior's, moved to this mean and widened."""
        transform = model.transform.seeing(model.transform.lowest, self.highest)
        location = outlook.with_mean(transform, self.location, self.spread, mean)
        deviation = self.deviation * widths
        return Predictive(transform, location, self.spread, deviation, self.dof, self.stretch)


class Stacking(NamedTuple):
    """The `stack`, each fold's model with it, and what was measured."""

    stack: Stack
    folds: list[LatentModel]
    parts: list[Part]
    backtest: list[Horizon]
    comovement: Comovement


def fit_stack(
    model: LatentModel, candidate: Candidate, components: Floats, seed: int, report: Report
) -> Stacking | None:
    """For a model without one, and its components (3, F + 1, N). None if nothing can be tested."""
    sample, clock = candidate.sample, candidate.sample.clock
    if clock is None or not sample.is_forward or model.transform.family.bounds_probability:
        return None
    # The other forecasters know nothing of groups, weights, exposures, trials or constraints.
    if sample.roles.carried or model.monotone:
        return None
    tasks, timed = sample.tasks, Timed(sample, clock)
    # A few tasks may run on, so the future starts where three in four have ended.
    start = float(np.quantile(timed.times[tasks.offsets[1:] - 1], 0.75, method="lower"))
    everything, plain = np.ones((3, len(FORECASTERS))), np.tile([1.0, 0.0], (3, 1))
    stack = Stack(clock, log_scale(tasks.y), start + 1e-6 * clock.step, everything, plain)
    shared = outlook.plain(model.transform, model.mean.blend(MEDIUM) @ components[:, -1])
    stack = replace(stack, kinds=fit_kinds(timed, stack, shared))

    examples, folds, found = Examples.of(timed, stack.scale), [], []
    for fold, rows in enumerate(sample.training[:-1]):
        cutoff = float(tasks.x[rows, clock.column].max())
        is_tested = fold >= len(sample.folds) - TESTED_FOLDS or clock.period > SHORT_PERIOD
        lags = fit_lag_models(timed, examples, cutoff, seed) if is_tested else None
        own = replace(stack, lags=lags, start=-np.inf)
        folds.append(replace(model, covariance=candidate.served(fold), stack=own))
        for support, query, is_whole in _episodes(timed, cutoff) if is_tested else ():
            given, asked = (_points(candidate, components, fold, own) for own in (support, query))
            about = tasks.owner[query], query >= 0, is_whole, fold
            found.append(_test(folds[-1], given, asked, *about))
        report(Progress("stack", (fold + 1) / len(sample.training), 0, None))
    if not found:
        return None
    tests = Tests._make(map(np.concatenate, zip(*found, strict=True)))
    tests = tests.only((tests.ahead > 0) & np.isfinite(tests.forecasts).all(axis=1))
    if not len(tests.y):
        return None

    weights = _weights_by_size(timed, tests)
    mean = np.vecdot(weights[tests.size], tests.forecasts)
    stack = replace(stack, weights=weights, widening=_widening(model, tests, mean))
    if not weights[:, SERIES].any():
        stack = replace(stack, kinds=None)
    if weights[:, ON_LAGS].any():
        stack = replace(stack, lags=fit_lag_models(timed, examples, np.inf, seed))
    for number, fitted in enumerate(folds):
        lags = fitted.stack.lags if fitted.stack else None
        usable = weights if lags else _without(weights, ON_LAGS)
        own = replace(stack, weights=usable, lags=lags, start=-np.inf)
        folds[number] = replace(fitted, stack=own)
    measured = _backtest(model, stack, tests, mean), _comovement(model, stack, tests, mean)
    return Stacking(stack, folds, _parts(tests, weights), *measured)


def _episodes(timed: Timed, cutoff: float) -> Iterator[tuple[Ints, Ints, Ints]]:
    """Batches of support rows (T, n) and query rows (T, m), which are −1 past a task's end.

    The third array (T,) is 1 where the support is all that a task has, or LONG rows of it.
    """
    tasks, chosen = timed.sample.tasks, timed.some_tasks(TEST_TASKS)
    n_past = np.bincount(tasks.owner, timed.times <= cutoff).astype(np.int64)[chosen]
    n_origins = np.clip(EPISODES // len(chosen), *ORIGINS)
    task, given = chosen.repeat(n_origins), (n_past[:, None] + ORIGIN_GAP * np.arange(n_origins))
    kept = (n_past.repeat(n_origins) > 0) & (given.ravel() < tasks.sizes[task])
    task, given = task[kept], given.ravel()[kept]
    # A task that is shorter than a length of history is tested with its whole history just once.
    lengths = np.minimum(given[:, None], [SHORT, MEDIUM, LONG])
    episode, column = np.nonzero(np.diff(lengths, prepend=0))
    task, given, lengths = task[episode], given[episode], lengths[episode, column]
    for n in np.unique(lengths):
        own = lengths == n
        later = given[own, None] + np.arange(TESTED_STEPS)
        is_there, first = later < tasks.sizes[task[own], None], tasks.offsets[task[own], None]
        support = timed.order[first + given[own, None] + np.arange(-n, 0)]
        query = np.where(is_there, timed.order[np.where(is_there, first + later, 0)], -1)
        yield support, query, (n == np.minimum(given[own], LONG)).astype(np.int64)


def _points(candidate: Candidate, components: Floats, fold: int, rows: Ints) -> Points:
    inputs = candidate.inputs(rows, candidate.within[fold, rows])
    return Points(Rows(inputs, candidate.sample.tasks.y[rows]), components[:, fold].T[rows])


def _test(
    model: LatentModel,
    support: Points,
    query: Points,
    task: Ints,
    scored: NDArray[np.bool_],
    is_whole: Ints,
    fold: int,
) -> Tests:
    y, transform = support.rows.y, model.transform
    n, numbers = y.shape[1], np.broadcast_to(np.arange(y.shape[1]), y.shape)
    seen = np.full(len(y), transform.lowest), np.full(len(y), transform.highest)
    posterior, _ = condition_on_points(model, support, numbers, n, seen)
    assert model.stack is not None
    assert posterior.marks is not None
    assert posterior.outlook is not None
    ahead = outlook.steps_ahead(model, posterior.marks, query.rows.x)
    forecasts = outlook.forecasts(model, posterior.outlook, n, query, ahead)
    alone = posterior._replace(outlook=None).predictive(query)
    forecasts[:, 0] = alone.mean
    about = query.rows.y, task, history_size(n), is_whole[:, None], ahead
    when = fold, posterior.marks[:, :1], query.rows.x[..., model.stack.clock.column]
    own = alone.location, alone.spread, alone.deviation, alone.dof, alone.stretch, transform.highest
    flat = [np.broadcast_to(part, scored.shape)[scored] for part in (*about, *when, *own)]
    return Tests._make([*flat[:8], forecasts.mT[scored], *flat[8:]])


def _of_size(tests: Tests, size: int) -> NDArray[np.bool_]:
    """The tests of one length of history. A task's whole history also stands in for longer ones."""
    own = (tests.size == size) | ((tests.size < size) & (tests.is_whole > 0))
    return np.asarray(own | ~own.any())


def _weights_by_size(timed: Timed, tests: Tests) -> Floats:
    """(3, len(FORECASTERS))."""
    # Errors count by the root of a task's size, so small tasks have a say beside large ones.
    units, n_rows = np.sqrt(_usual_moves(timed)), float(np.median(timed.sample.tasks.sizes))
    by_size = (tests.only(_of_size(tests, size)) for size in range(3))
    n_times = len(np.unique(np.round((tests.time - tests.time.min()) / timed.clock.step)))
    lead = SPARSE_LEAD if np.mean(timed.sample.tasks.y == 0) > 0.5 else LEAD
    found = []
    for own in by_size:
        errors = Errors.of(own, units)
        weights = choose_weights(errors, n_times, n_rows)
        alone, together = (errors.by_task(errors.losses(either)) for either in (_ALONE, weights))
        earns = together.sum() < (1 - MIN_GAIN) * alone.sum() and is_beaten(alone, together, lead)
        found.append(weights if earns else _ALONE)
    return np.array(found)


def _usual_moves(timed: Timed) -> Floats:
    """(T,) each task's root mean square move over one step, or over one season if that is less."""
    tasks = timed.sample.tasks
    y, usual = tasks.y[timed.order], np.full(tasks.n_tasks, np.inf)
    for lag in {1, max(1, round(timed.clock.period))}:
        is_within = tasks.owner[lag:] == tasks.owner[:-lag]
        squares = np.bincount(tasks.owner[lag:], (y[lag:] - y[:-lag]) ** 2 * is_within, len(usual))
        is_known = tasks.sizes >= lag + min(lag, SHORT)
        usual[is_known] = np.minimum(usual, squares / np.maximum(tasks.sizes - lag, 1))[is_known]
    usual = np.sqrt(np.where(np.isfinite(usual), usual, 0.0))
    return np.asarray(usual + 0.1 * (np.median(usual) or usual.mean() or 1.0))


class Errors(NamedTuple):
    """How the E forecasters erred in K episodes. An episode is one task's rows from one origin.

    Attributes:
        products: (K, E, E) The sums of the products of their errors, times the episode's rows,
            up to a common factor.
        bias: (E,) Their total errors, over the total size of the targets.
        task: (K,) Each episode's.
    """

    products: Floats
    bias: Floats
    task: Ints

    @classmethod
    def of(cls, tests: Tests, units: Floats) -> "Errors":
        """`units` (T,) divide each task's errors."""
        errors = (tests.forecasts - tests.y[:, None]) / units[tests.task, None]
        bias = errors.sum(axis=0) / (np.sum(np.abs(tests.y) / units[tests.task]) + 1e-300)
        errors /= np.maximum(tests.ahead, 1.0)[:, None] ** 0.25  # or far steps would decide alone
        # One forecaster's wild error must not overflow, nor drown the others in rounding.
        limit = 1e3 * np.abs(errors).min(axis=1).max() + 1e-300
        errors = np.clip(errors, -limit, limit) / limit
        keys = np.array([tests.task, tests.fold, tests.origin, tests.size, tests.is_whole])
        starts = np.flatnonzero(np.diff(keys, prepend=np.nan).any(axis=0))
        products = np.add.reduceat(errors[:, :, None] * errors[:, None], starts)
        products *= np.diff(starts, append=len(errors))[:, None, None]
        return cls(products, np.clip(bias, -10.0, 10.0), tests.task[starts])

    def losses(self, weights: Floats) -> Floats:
        """(K,) each episode's root mean square error, times its rows."""
        return np.asarray(np.sqrt(np.maximum(self.products @ weights @ weights, 1e-24)))

    def by_task(self, losses: Floats) -> Floats:
        """The episodes' losses (K,), summed for each task that has any."""
        return np.bincount(np.unique(self.task, return_inverse=True)[1], losses).astype(float)


def choose_weights(errors: Errors, n_times: int, n_rows: float) -> Floats:
    """The weights with the least loss, shrunk towards PRIOR_WEIGHTS if few times were tested.

    The loss adds up the episodes' RMSEs, since one shock would decide a sum of squares. That alone
    would favour low forecasts where peaks are rare, which the cost of a bias prevents.
    """
    shrinkage = SHRINKAGE * (SHRINKAGE_TIMES / n_times) ** 2.5

    def of(moves: Floats) -> Floats:
        weights = PRIOR_WEIGHTS * np.exp(moves - moves.max())
        return np.asarray(weights / weights.sum())

    def objective(moves: Floats) -> tuple[float, Floats]:
        weights = of(moves)
        losses, bias = errors.losses(weights), errors.bias @ weights
        value = np.log(losses.sum()) + BIAS_COST * bias**2 + shrinkage * moves @ moves / 2
        slope = 1 / losses @ (errors.products @ weights) / losses.sum()
        slope += 2 * BIAS_COST * bias * errors.bias
        return value, weights * (slope - slope @ weights) + shrinkage * moves

    found = of(minimize(objective, 0 * _ALONE, jac=True, method="L-BFGS-B").x)
    weights = (n_rows * found + POSTERIOR_ROWS * _ALONE) / (n_rows + POSTERIOR_ROWS)
    weights[weights < MIN_WEIGHT] = 0.0
    return np.asarray(weights / weights.sum())


def _without(weights: Floats, which: slice) -> Floats:
    """The weights of the other forecasters, rescaled. If they have none, the posterior gets all."""
    rest = weights.copy()
    rest[:, which] = 0.0
    rest[~rest.any(axis=1), 0] = 1.0
    return np.asarray(rest / rest.sum(axis=1, keepdims=True))


def _needed_widths(model: LatentModel, tests: Tests, mean: Floats) -> Floats:
    """(M,) the least of WIDTHS at which each row's interval holds its target."""
    needed, missed = np.full(len(mean), WIDTHS[-1]), np.ones(len(mean), dtype=bool)
    for width in WIDTHS[:-1]:
        if not missed.any():
            break
        own = tests.only(missed)
        lower, upper = own.predictive(model, mean[missed], width).interval(LEVEL)
        held = np.flatnonzero(missed)[(lower <= own.y) & (own.y <= upper)]
        needed[held], missed[held] = width, False
    return needed


def _width_that_holds(needed: Floats) -> float:
    held = np.array([np.mean(needed <= width) for width in WIDTHS])
    return float(np.exp(np.interp(LEVEL, held + 1e-9 * np.arange(len(held)), np.log(WIDTHS))))


def _widening(model: LatentModel, tests: Tests, mean: Floats) -> Floats:
    """(3, 2) for each length of history, a power law through the widths that hold at each step.

    It never narrows an interval, since the next errors may be larger than any that were tested.
    """
    # The posterior's calibration aims above LEVEL where tests are few or errors have lately grown.
    # That margin stays.
    first = tests.only((tests.size < 2) & (tests.ahead <= AHEAD))
    margin = 1.0
    if len(first.y):
        margin = max(
            1.0, 1 / _width_that_holds(_needed_widths(model, first, first.forecasts[:, 0]))
        )
    needed, steps = _needed_widths(model, tests, mean), np.ceil(tests.ahead).clip(1, TESTED_STEPS)
    found = []
    for size in range(3):
        own = _of_size(tests, size)
        ahead, counts = np.unique(steps[own], return_counts=True)
        widths = np.log([_width_that_holds(needed[own & (steps == step)]) for step in ahead])
        logs = np.log(ahead) - np.average(np.log(ahead), weights=counts)
        power = np.clip(counts @ (logs * widths) / (counts @ logs**2 + 1.0), 0.0, MAX_POWER)
        factor = np.exp(np.average(widths - power * np.log(ahead), weights=counts))
        found.append((max(1.0, margin * factor), power))
    return np.array(found)


def _parts(tests: Tests, weights: Floats) -> list[Part]:
    """What each forecaster but the posterior gains, beside the rest with their weights rescaled."""

    def losses(own: Floats) -> Floats:
        return np.asarray((np.vecdot(own[tests.size], tests.forecasts) - tests.y) ** 2)

    groups, stacked = {"own_series": SERIES, "lags": ON_LAGS, "naive": NAIVE}, losses(weights)
    return [
        Part.of(name, bool(weights[:, which].any()), losses(_without(weights, which)), stacked)
        for name, which in groups.items()
    ]


def _comovement(model: LatentModel, stack: Stack, tests: Tests, mean: Floats) -> Comovement:
    """Of the forecasts from whole histories."""
    own, mean = tests.only(tests.is_whole > 0), mean[tests.is_whole > 0]
    factor, power = stack.widening[own.size].T
    found = own.predictive(model, mean, factor * own.ahead.clip(1, TESTED_STEPS) ** power)
    errors = (own.y - found.mean) / np.sqrt(found.variance + 1e-300)
    return measure(errors, own.task, own.fold, own.origin, own.time)


def _backtest(model: LatentModel, stack: Stack, tests: Tests, mean: Floats) -> list[Horizon]:
    """Forecasts from whole histories, by how many steps ahead they are."""
    factor, power = stack.widening[tests.size].T
    steps = np.ceil(tests.ahead)
    found = tests.predictive(model, mean, factor * steps.clip(1, TESTED_STEPS) ** power)
    (lower, upper), lines = found.interval(LEVEL), []
    covered = (lower <= tests.y) & (tests.y <= upper)
    for step in range(1, TESTED_STEPS + 1):
        if (own := (steps == step) & (tests.is_whole > 0)).any():
            naive = tests.forecasts[own, LAST], tests.forecasts[own, SEASONAL]
            rivals = naive if stack.clock.period else naive[:1]
            lines.append(horizon_line(step, tests.y[own], covered[own], found.mean[own], *rivals))
    return lines


def stacked(
    stacking: Stacking, components: Floats, test: HeldOutTest
) -> tuple[Forecasts, dict[str, Floats]]:
    """A test's forecasts as the stack changes them in full episodes, and the naive rivals'."""
    found, (rows, present, _, fold) = test.forecasts, test.episodes
    mean, variance, n = found.mean.copy(), found.variance.copy(), rows.shape[1] - 1
    naive = np.full((2, len(mean)), np.nan)
    for number, model in enumerate(stacking.folds if n else []):
        own = np.flatnonzero(present.all(axis=1) & (fold == number))
        if not len(own) or not model.stack:
            continue
        # Episodes from one origin have the same support.
        supports, which = np.unique(rows[own, :-1], axis=0, return_inverse=True)
        parts = supports, rows[own, -1:]
        support, query = (_points(test.candidate, components, number, some) for some in parts)
        numbers = np.broadcast_to(np.arange(n), supports.shape)
        marks, table = (part[which] for part in outlook.prepare(model, support, numbers)[1:])
        ahead = outlook.steps_ahead(model, marks, query.rows.x)
        forecasts = outlook.forecasts(model, table, n, query, ahead)
        before = model.transform.mean(mean[own], variance[own])[:, None]
        after = np.where(ahead > 0, model.stack.mean(forecasts, before, n, ahead), before)[:, 0]
        mean[own] = outlook.with_mean(model.transform, mean[own], variance[own], after)
        naive[:, own] = forecasts[:, [LAST, SEASONAL], 0].T
    rivals = {"last_value": naive[0], "seasonal_naive": naive[1]}
    kept = list(rivals)[: 1 + bool(stacking.stack.clock.period)] if n else []
    return found._replace(mean=mean), {name: rivals[name] for name in kept}
