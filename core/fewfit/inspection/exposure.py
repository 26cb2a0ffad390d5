"""Notice a count that is proportional to a column, which should then be its exposure.

A Poisson regression on the column's log, with an intercept for each task, gives the power of the
column that the count follows. The advice is given only if that power is clearly near 1.
"""

from collections.abc import Sequence

import numpy as np

from fewfit.arrays import Floats, Ints
from fewfit.errors import Notice
from fewfit.tasks import Tasks

MIN_ROWS, NEWTON_STEPS = 50, 8
# A column is tried if its 90th percentile is MIN_RATIO times its 10th. Over a narrower range any
# rising line looks proportional. The MAX_TRIED that follow the target most closely are tried, and
# MAX_OTHERS are allowed for.
MIN_RATIO, MAX_TRIED, MAX_OTHERS = 2.0, 3, 20
# In both halves of its range the power lies within TOLERANCE of 1, or within two standard errors.
# Overall, its standard error is below MAX_ERROR.
TOLERANCE, MAX_ERROR = 0.05, 0.08


def exposure_warnings(
    tasks: Tasks, names: Sequence[str], groups: Sequence[Sequence[int]]
) -> list[Notice]:
    """`looks_like_exposure`. `names` and `groups` are as for `diagnose`."""
    x, y, roles = tasks.x, tasks.y, tasks.roles
    if len(y) < MIN_ROWS or not tasks.n_features or y.min() < 0 or (y != y.round()).any():
        return []
    is_yes_no = y.max() <= 1  # a probability levels off, so it is proportional only while small
    if is_yes_no and y.mean() > 0.2:
        return []
    numbers = (
        {name: j for j, name in enumerate(names)} if roles.numbers is None else dict(roles.numbers)
    )
    unfit = {roles.time, *roles.dates, *roles.derived, *(j for group in groups for j in group)}
    closeness = np.nan_to_num((y - y.mean()) @ x / x.std(axis=0), posinf=0.0, neginf=0.0)
    usable = [
        (name, j)
        for name, j in sorted(numbers.items(), key=lambda pair: -closeness[pair[1]])
        if j not in unfit and names[j] == name and _could_be_exposure(x[:, j], y)
    ]
    for name, column in usable[:MAX_TRIED]:
        others = [j for j in np.argsort(-np.abs(closeness)) if j != column][:MAX_OTHERS]
        if _is_proportional(tasks.select(x[:, column] > 0), column, others):
            message = _advice(name, x[:, column], y)
            return [Notice("looks_like_exposure", message, (name,), (f"exposure={name}",))]
    return []


def _could_be_exposure(values: Floats, y: Floats) -> bool:
    if values.min() < 0 or not values.any() or y[values == 0].any():
        return False
    low, high = np.quantile(values[values > 0], [0.1, 0.9])
    return bool(high >= MIN_RATIO * low)


def _is_proportional(tasks: Tasks, column: int, others: list[int]) -> bool:
    logs = np.log(tasks.x[:, column])
    logs -= logs.mean()
    # A column that is constant within tasks can be judged only between them.
    task_means = (np.bincount(tasks.owner, logs) / tasks.sizes)[tasks.owner]
    is_within = np.var(logs - task_means) > 0.1 * logs.var()
    x = tasks.x[:, others]
    x = np.clip(np.nan_to_num((x - x.mean(axis=0)) / x.std(axis=0), posinf=0, neginf=0), -5, 5)
    halves = np.column_stack([np.minimum(logs, 0.0), np.maximum(logs, 0.0)])
    given = tasks.y, logs, tasks.owner * is_within, tasks.owner
    (excess, *_), (error, *_) = _poisson(np.column_stack([logs, x]), *given)
    if not (error < MAX_ERROR and abs(excess) < max(TOLERANCE, 2 * error)):
        return False
    excesses, errors = (part[:2] for part in _poisson(np.hstack([halves, x]), *given))
    return bool((np.abs(excesses) < TOLERANCE + 2 * errors).all())


def _poisson(
    x: Floats, y: Floats, offset: Floats, level: Ints, task: Ints
) -> tuple[Floats, Floats]:
    """The slopes (k,), with an intercept for each `level`, and their errors clustered by task."""
    slopes, starts = np.zeros(x.shape[1]), np.flatnonzero(np.diff(level, prepend=-1))
    totals = np.add.reduceat(y, starts)[level]
    for _ in range(NEWTON_STEPS):
        shares = np.exp(x @ slopes + offset)
        shares /= np.add.reduceat(shares, starts)[level]
        mean, centred = totals * shares, x - np.add.reduceat(x * shares[:, None], starts)[level]
        inverse = np.linalg.pinv(np.nan_to_num(centred.T @ (centred * mean[:, None])), rtol=1e-9)
        slopes += np.clip(inverse @ ((y - mean) @ centred), -1.0, 1.0)
    scores = centred * (y - mean)[:, None]
    by_task = np.add.reduceat(scores, np.flatnonzero(np.diff(task, prepend=-1)))
    # With few tasks the clustered errors are too small, so those of independent rows are a floor.
    variances = [np.square(own @ inverse).sum(axis=0) for own in (scores, by_task)]
    return slopes, np.sqrt(np.maximum(*variances))


def _advice(name: str, values: Floats, y: Floats) -> str:
    could_be_trials = (y <= values).all() and (values == values.round()).all()
    return (
        f"The target is a count that is about proportional to {name!r}, which this model takes "
        "for a feature like any other. Predictions can then be far off for values that training "
        f"lacks. If it is a time or a size at risk, upload the table with `exposure={name}`, and "
        "fit with `method=flexible`."
    ) + " If the target counts successes out of it, name it as `trials` instead." * bool(
        could_be_trials
    )
