"""Where a task's posterior meets the `Stack`: its outlook when it adapts, and later rows' means.

As in `posterior`, arrays may hold many tasks along a leading axis.
"""

import numpy as np

from fewfit.arrays import Floats, Ints, clipped
from fewfit.model.family import NODES, WEIGHTS
from fewfit.model.latent import LatentModel, Points
from fewfit.model.predictive import TargetTransform
from fewfit.model.stack import Series, last_step

# The mean function of a task with this many rows is the one that series are compared with.
_MANY_ROWS = 1_000
# Under a log, a mean is moved down by at most this factor, since it cannot reach 0.
_LEAST_RATIO = 0.01
# The mean of max(η + z, 0)² for a standard normal z, at each η in _ROOTS.
_ROOTS = np.linspace(-3, 6, 361)
_SQUARES = np.maximum(_ROOTS[:, None] + NODES, 0.0) ** 2 @ WEIGHTS


def prepare(model: LatentModel, points: Points, numbers: Ints) -> tuple[Points, Floats, Floats]:
    """A task's points, with those before a step moved to its new level; its marks; its outlook.

    The marks (4,) are the time of its latest row; the times up to which and after which it was at
    the old level; and how far that lay from the new one.
    """
    assert model.stack is not None
    clock, lead, n = model.stack.clock, numbers.shape[:-1], numbers.shape[-1]
    order = np.lexsort((numbers, points.rows.x[..., clock.column]))[..., ::-1]
    index = (np.arange(len(order))[:, None], order) if lead else order[None]
    ordered = points.take(index)
    times, y = ordered.rows.x[..., clock.column], ordered.rows.y

    transform, mean = model.transform, model.prior_mean(ordered, _MANY_ROWS)
    value, variance = model.likelihood(ordered.rows).first_sites()
    noise = np.sqrt(variance.mean(axis=-1) + model.covariance.noise.variance)
    first, stop, size = last_step(times, value - mean, noise)
    ends = np.take_along_axis(times, np.column_stack([first, np.minimum(stop, n - 1)]), axis=1)
    ends[stop == n, 1] = -np.inf
    marks = np.column_stack([times[:, 0], ends, size])
    if size.any():
        before = before_step(model, marks, ordered.rows.x)
        moved = (
            plain(transform, value - before) if transform.family.is_gaussian else y / np.exp(before)
        )
        y, everything = np.where(before != 0, moved, y), points.rows.y.copy()
        everything[index] = y
        points = points._replace(rows=points.rows._replace(y=everything))

    ages, latest = clock.steps(times[:, :1] - times), ordered.rows.x[:, 0]
    outlook = model.stack.outlook(Series(ages, y, plain(transform, mean), latest))
    return (points, marks, outlook) if lead else (points, marks[0], outlook[0])


def steps_ahead(model: LatentModel, marks: Floats, inputs: Floats) -> Floats:
    """(m,) how far after a task's latest row some points are; 0 for those that are not stacked."""
    assert model.stack is not None
    times = inputs[..., model.stack.clock.column]
    ahead = np.maximum(model.stack.clock.steps(times - marks[..., :1]), 0.0)
    return np.asarray(ahead * (times > model.stack.start))


def before_step(model: LatentModel, marks: Floats, inputs: Floats) -> Floats:
    """(m,) what points before a task's step to a new level have more than those after it."""
    assert model.stack is not None
    times = inputs[..., model.stack.clock.column]
    return np.asarray(marks[..., 3:] * ((times <= marks[..., 1:2]) & (times > marks[..., 2:3])))


def forecasts(
    model: LatentModel, outlook: Floats, n_rows: int, query: Points, ahead: Floats
) -> Floats:
    """(len(FORECASTERS), m) as `Stack.forecasts` gives them."""
    assert model.stack is not None
    shared = plain(model.transform, model.prior_mean(query, _MANY_ROWS))
    if ahead.ndim == 2:
        return model.stack.forecasts(outlook, n_rows, ahead, query.rows.x, shared)
    found = model.stack.forecasts(outlook[None], n_rows, ahead[None], query.rows.x, shared[None])
    return np.asarray(found[0])


def plain(transform: TargetTransform, latent: Floats) -> Floats:
    """The targets at these latent values, with no variance and no floor."""
    values = transform.family.from_link(transform.to_eta(latent))
    return np.asarray(np.minimum(values, 1e300) - transform.shift)


def with_mean(transform: TargetTransform, latent: Floats, variance: Floats, mean: Floats) -> Floats:
    """The latent values that have this `mean` in place of their own, under the same variance."""
    family, centre, scale = transform.family, transform.centre, transform.scale
    if not transform.is_curved:
        return (mean - centre) / scale
    variance = np.minimum(variance, transform.max_variance) * scale**2
    mean = np.maximum(mean, 0.0) + transform.shift
    if family.link == "log":
        now = clipped(family.mean(transform.to_eta(latent), variance), 1e-300, 1e300)
        return latent + np.log(np.maximum(mean / now, _LEAST_RATIO)) / scale
    # Under a root, the mean over the variance depends only on η over the deviation.
    deviation = np.sqrt(variance) + 1e-150
    near = np.interp(mean / deviation**2, _SQUARES, _ROOTS) * deviation
    far = np.sqrt(np.maximum(mean - variance, 0.0))
    return (np.where(mean < _SQUARES[-1] * variance, near, far) - centre) / scale
