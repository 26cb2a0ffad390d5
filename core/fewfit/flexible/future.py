"""Judge from the shared trend's past how far it may stray in the future."""

import numpy as np

from fewfit.flexible.additive import Additive
from fewfit.flexible.sample import Sample
from fewfit.model.flexible.curves import Knots
from fewfit.model.flexible.future import Future
from fewfit.validation.splits import AHEAD


def fit_futures(sample: Sample, knots: Knots, fit: Additive) -> list[Future]:
    """One for each fold and then for all rows. They differ in where they start.

    Over a span h, the mean squared change of the trend is 2 · shock + h · walk. Spans of one knot
    and of AHEAD knots give the two variances.
    """
    tasks, column = sample.tasks, sample.tasks.roles.time
    if column is None or column not in knots.columns:
        return []
    trend = int(np.argmax(knots.columns == column))  # its seasons come after it
    own = knots.places // 2 == trend
    times = knots.starts[trend] + knots.spans[trend] * (knots.places[own] - 2 * trend)
    values = fit.coefficients[1 + tasks.n_features :, -1][own]
    starts = [float(tasks.x[rows, column].max()) for rows in sample.training]
    n_past = np.abs(times - starts[-1]).argmin() + 1
    times, values, lag = times[:n_past], values[:n_past], min(AHEAD, n_past - 1)
    near, far = (float(np.mean((values[k:] - values[:-k]) ** 2)) for k in (1, lag))
    step = float(np.diff(times).mean())
    shock = max(0.0, (near - max(0.0, far - near) / (lag - 1)) / 2)
    walk = max(0.0, far - 2 * shock) / (lag * step)
    # The margin keeps rounding from putting the last time itself in the future.
    return [Future(column, start + 1e-6 * step, walk, shock) for start in starts]
