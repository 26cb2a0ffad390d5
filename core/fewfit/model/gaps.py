"""Adapting to rows that have unknown cells, and predicting for them.

A row to learn from is filled with expected values, and counts as noisier. A row to predict is
predicted under each of several scenarios for its unknowns, and gets the mixture of the results. So
a column's effect goes through the model's curves and trees, and through the task's own slopes.

If none of a task's rows has some variable, the part of its effect that they share cannot be told
from the task's intercept. The intercept's prior then widens to take it in.

Every function here also takes many tasks with the same number of rows, along a leading axis.
"""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from fewfit.arrays import Floats
from fewfit.model.conditioning import KEPT_ROWS, History, Pending, condition
from fewfit.model.latent import LatentModel
from fewfit.model.posterior import Folded, Posterior
from fewfit.model.predictive import Predictive, Scenarios, t_quantile
from fewfit.model.unknowns import SCENARIOS, Guess, Unknowns
from fewfit.tasks import Rows

# Scenarios are made this many cells at a time.
_CELLS_AT_A_TIME = 1 << 19
# Even if training's gaps carry meaning, a new gap may have another cause. So only half of the
# scenarios take it as the fit did. In the others, the task's own rows fill it.
_AS_TRAINED = np.arange(SCENARIOS) % 2 == 0


def has_unknowns(model: LatentModel, x: Floats) -> bool:
    """Whether x has a cell that is not finite, in a model that takes such a cell as unknown."""
    return model.unknowns is not None and not math.isfinite(np.add.reduce(x, None))


def condition_with_gaps(
    model: LatentModel, rows: Rows, before: tuple[Posterior, History] | None, *, least_squares: bool
) -> tuple[Posterior, History]:
    """`condition`, for a model with `unknowns`.

    Later rows may say more about an earlier gap. So from a task's first gap on, its rows stay
    pending, and are filled anew each time that more arrive.
    """
    assert model.unknowns is not None
    earlier, pending = (before[0], before[1].pending) if before else (None, None)
    n_rows = rows.y.shape[-1] + (earlier.n_rows if earlier else 0)
    complete = not has_unknowns(model, rows.x)
    recalled = model.unknowns.recall(
        rows.x, earlier.recalled if earlier else None, n_rows, complete=complete
    )
    if complete and pending is None:
        return condition(model, rows, before, least_squares=least_squares, recalled=recalled)

    if pending is not None:
        rows, before = Rows.concatenate([pending.rows, rows]), pending.before
    filled, lasting = filled_support(model, rows, recalled)
    prior = _with_wider_intercept(model, lasting) if lasting.any() and not before else None
    posterior, history = condition(
        model, filled, before, least_squares=least_squares, recalled=recalled, prior=prior
    )
    if rows.y.shape[-1] > KEPT_ROWS:  # these fills are final, so that memory has a bound
        return posterior, history
    kept = rows._replace(x=rows.x.copy(), y=rows.y.copy())
    return posterior, history._replace(pending=Pending(kept, before))


def filled_support(model: LatentModel, rows: Rows, recalled: Floats | None) -> tuple[Rows, Floats]:
    """A task's rows, filled and with their added noise, and the variance added to its intercept."""
    unknowns, guesses = _guess(model, rows.x, recalled)
    noise, lasting = np.zeros(rows.y.shape), np.zeros(rows.y.shape[:-1])
    for guess in guesses:
        v = guess.variable
        counts = guess.unknown & ~unknowns.is_trusted(rows.x, v)  # the fit's noise holds the others
        is_lasting = guess.never_known & counts.all(axis=-1, keepdims=True)
        offset = unknowns.variances[v, 0] * is_lasting * model.scaling.intercept
        noise += unknowns.effect(v, np.maximum(guess.variance - offset, 0.0)) * counts
        lasting += unknowns.effect(v, offset[..., 0])
    return rows._replace(x=unknowns.filled(rows.x, guesses), variance=noise), lasting


def _with_wider_intercept(model: LatentModel, variance: Floats) -> Folded:
    own = model.covariance.linear.root
    root = np.zeros((*variance.shape, len(own), own.shape[1] + 1))
    root[..., :-1], root[..., 0, -1] = own, np.sqrt(variance)
    return Folded(np.zeros(root.shape[:-1]), root, np.zeros(variance.shape))


def filled_query(posterior: Posterior, rows: Rows) -> Rows:
    """Rows to predict, with the expected value in each unknown cell."""
    if not has_unknowns(posterior.model, rows.x):
        return rows
    unknowns, guesses = _guess(posterior.model, rows.x, posterior.recalled)
    return rows._replace(x=unknowns.filled(rows.x, guesses))


def straight_mean(posterior: Posterior, rows: Rows) -> Floats:
    """(m,) the predictions under the identity link. A linear model needs no scenarios for them."""
    if posterior.model.is_linear or not has_unknowns(posterior.model, rows.x):
        return posterior.straight_mean(posterior.read(filled_query(posterior, rows)))
    return predictive(posterior, rows).mean


def predictive(posterior: Posterior, rows: Rows) -> Predictive:
    """The distribution of the targets of m rows, which may have unknowns."""
    if not has_unknowns(posterior.model, rows.x):
        return posterior.predictive(posterior.read(rows))
    found = posterior.predictive(posterior.read(filled_query(posterior, rows)))
    lacking = np.asarray(~np.isfinite(rows.x).all(axis=-1))
    scenarios = Scenarios.none(np.zeros(rows.y.shape, dtype=np.int64), SCENARIOS)

    # Each task's rows with unknowns come first, so that few complete rows go through scenarios.
    order = np.argsort(~lacking, axis=-1, kind="stable")[..., : lacking.sum(axis=-1).max()]
    tasks = () if order.ndim == 1 else (np.arange(len(order))[:, None],)
    row_cells = SCENARIOS * (1 + rows.x.shape[-1] + posterior.dual.shape[-1])
    step = max(1, _CELLS_AT_A_TIME // (row_cells * math.prod(order.shape[:-1])))
    wholes = found.location, found.spread, found.deviation, scenarios.shifts, scenarios.sharing
    for start in range(0, order.shape[-1], step):
        index = (*tasks, order[..., start : start + step])
        parts = _mixture(posterior, rows.take(index), found.location[index])
        for whole, part in zip(wholes, parts, strict=True):
            merged = whole[index]
            merged[lacking[index]] = part[lacking[index]]
            whole[index] = merged
    return replace(found, scenarios=scenarios)


def _mixture(posterior: Posterior, rows: Rows, at_fill: Floats) -> tuple[Floats, ...]:
    """The rows' `location`, `spread` and `deviation`, and their scenarios' `shifts` and `sharing`.

    `at_fill` (m,) is the latent mean with the expected value in each unknown cell.
    """
    model = posterior.model
    assert posterior.recalled is not None
    unknowns, guesses = _guess(model, rows.x, posterior.recalled)
    filled = unknowns.filled(rows.x, guesses)[..., None, :]
    x = filled.repeat(SCENARIOS, axis=-2)
    effect, shared, n_levels = np.zeros((3, *rows.y.shape))
    is_averaged, is_doubted = np.zeros((2, *rows.y.shape), dtype=bool)
    for guess in guesses:
        v, draws, fill = guess.variable, unknowns.draws(guess), unknowns.fill(guess)[..., None, :]
        absorbed = guess.never_known & (posterior.n_rows > 0) & model.scaling.intercept
        kept = 1 - absorbed * _share(unknowns.variances[v, 0], unknowns.variances[v].sum())
        draws = fill + np.sqrt(kept)[..., None, None] * (draws - fill)
        trusted = guess.unknown & unknowns.is_trusted(rows.x, v)
        drawn = guess.unknown[..., None] & ~(trusted[..., None] & _AS_TRAINED)
        np.copyto(x[..., slice(*unknowns.spans[v])], draws, where=drawn[..., None])
        if trusted.any():
            flag = unknowns.flags[v]
            has_had_gaps = (posterior.recalled[..., 0, :, flag] == 1).any(axis=-1, keepdims=True)
            lowered = (guess.borrowed * (has_had_gaps | guess.never_known))[..., None]
            np.copyto(x[..., flag], lowered, where=drawn & trusted[..., None])
            is_doubted |= trusted
        effect += unknowns.effect(v, guess.variance * kept) * guess.unknown
        common = np.maximum(guess.shared - (1 - kept) * guess.variance, 0.0)
        shared += unknowns.effect(v, common) * guess.unknown
        # Where the fit or the task has learned from filled rows, the fill itself is the best guess.
        is_averaged |= guess.unknown & ~absorbed & ~unknowns.is_flagged(rows.x, v)
        n_levels[guess.is_new] = fill.shape[-1]

    locations, spread, deviation = _under_scenarios(posterior, rows, x)
    middle = locations.mean(axis=-1)
    is_averaged &= ~is_doubted
    shifts = locations - np.where(is_doubted, at_fill, middle)[..., None]
    for count in np.unique(n_levels[n_levels > 0]):
        new = n_levels == count
        shifts[new] = shifts[new].std(axis=-1, keepdims=True) * _new_level(int(count))
    if unknowns.time >= 0 and (is_timeless := np.isnan(rows.x[..., unknowns.time])).any():
        # The prediction stays that of the present, and other times only widen its interval.
        x = filled.repeat(SCENARIOS, axis=-2)
        x[is_timeless, :, unknowns.time] = unknowns.possible_times()
        at_times, _, wider = _under_scenarios(posterior, rows, x)
        shifts[is_timeless] += (at_times - at_fill[..., None])[is_timeless]
        deviation = np.where(is_timeless, np.maximum(deviation, wider), deviation)
    location = at_fill if model.is_linear else np.where(is_averaged, middle, at_fill)
    return location, spread, deviation, shifts, _share(shared, effect)


def _under_scenarios(posterior: Posterior, rows: Rows, x: Floats) -> tuple[Floats, Floats, Floats]:
    """For x (m, SCENARIOS, d): each scenario's location, and the mean `spread` and `deviation`."""
    shape = x.shape[:-1]
    each = rows.take((*[slice(None)] * (len(shape) - 2), np.arange(shape[-2]).repeat(SCENARIOS)))
    found = posterior.predictive(posterior.read(each._replace(x=x.reshape(each.x.shape))))
    return (
        found.location.reshape(shape),
        found.spread.reshape(shape).mean(axis=-1),
        np.sqrt(np.square(found.deviation).reshape(shape).mean(axis=-1)),
    )


def _guess(model: LatentModel, x: Floats, recalled: Floats | None) -> tuple[Unknowns, list[Guess]]:
    assert model.unknowns is not None
    assert recalled is not None
    return model.unknowns, list(model.unknowns.guesses(x, recalled))


def _share(part: Floats, whole: Floats) -> Floats:
    return np.minimum(part / np.maximum(whole, np.finfo(float).tiny), 1.0)


@lru_cache(maxsize=64)
def _new_level(n_levels: int) -> Floats:
    """(SCENARIOS,) a new level's effect, over the standard deviation of the known levels' effects.

    It is the prediction of one more draw from a normal sample, so it is Student's t.
    """
    levels = (2 * np.arange(SCENARIOS // 2) + 1) / SCENARIOS
    half = np.array([t_quantile(level, max(n_levels - 1, 4)) for level in levels])
    return np.asarray(
        np.concatenate([-half[::-1], half]) * ((n_levels + 1) / (n_levels - 1)) ** 0.5
    )
