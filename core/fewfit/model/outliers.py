"""Rows of one task that the model cannot account for.

An outlier is a target that is grossly wrong, such as 5000 among values near 50. And a task as a
whole may lie so far from every training task that its predictions do not follow its rows.
"""

from collections.abc import Sequence

import numpy as np

from fewfit.arrays import Floats, Ints
from fewfit.errors import Notice
from fewfit.model.conditioning import EXACT_ROWS, History, chunks
from fewfit.model.events import are_events
from fewfit.model.posterior import Posterior
from fewfit.tasks import Rows

# An outlier lies this many standard deviations from what the task's other rows predict for it.
# Real tables have heavy tails, and an honest row at 6 or 8 is not rare.
DEVIATIONS = 10.0
# Only this many rows, those with the largest residuals, are examined.
MAX_SUSPECTS = 64
# The median of the square of a standard normal number.
_MEDIAN_SQUARE = 0.455
# Below this, a diagonal entry of the precision matrix may be mostly rounding error.
_MIN_PRECISION = 1e-6
# A task is not followed if the mean error on its own rows, at least MIN_ROWS of them, is over
# STANDARD_ERRORS from 0, and is over the share LEFT of the error before adapting.
MIN_ROWS, STANDARD_ERRORS, LEFT = 3, 5.0, 0.25


def outliers_among(
    rows: Rows, posterior: Posterior, history: History, before: Posterior | None
) -> tuple[int, ...]:
    """Which of a task's newest rows are outliers, by index. `before` is the task without them."""
    model, dof = posterior.model, posterior.model.calibration.scale_dof
    misfit, n_rows = (float(before.misfit), before.n_rows) if before else (0.0, 0)
    # Each row adds at least its own squared error to the misfit, so most tasks stop here.
    if not posterior.misfit - misfit * model.is_linear > DEVIATIONS**2 or not len(rows.y):
        return ()
    if model.is_linear:
        residual, suspects, precision = _from_residuals(rows, posterior)
        found = _find_outliers(residual, suspects, precision, (dof + misfit, dof + n_rows))
        return tuple(_lone(found, residual, np.zeros(len(residual)), rows.y, None).tolist())
    if model.transform.family.bounds_probability:
        return ()
    # The noise may be a small part of a flexible model's variance, so it is the solve that tells.
    whitening = posterior.whitening
    precision = whitening.T @ whitening
    deviation = precision.diagonal() ** -0.5
    precision *= deviation * deviation[:, None]
    every, earlier = np.arange(len(deviation)), (min(dof, 20.0),) * 2
    found = _find_outliers(posterior.dual * deviation, every, precision, earlier)
    if not found:
        return ()
    points = history.points
    residual = model.likelihood(points.rows).first_sites().value
    residual = residual - model.prior_mean(points, posterior.n_rows)
    times = history.numbers.astype(float)
    if model.time is not None:
        times = points.rows.x[:, model.time + model.scaling.intercept]
    lone = _lone(found, residual, posterior.dual * deviation**2, points.rows.y, times)
    numbers = history.numbers[lone] - n_rows
    return tuple(sorted(numbers[numbers >= 0].tolist()))


def _lone(
    found: Sequence[int], residual: Floats, errors: Floats, y: Floats, times: Floats | None
) -> Ints:
    """Those of the rows `found` that belong to no event. `errors` are leave-one-out errors.

    In a model that drifts, the last row before a step has a large error too, but an ordinary
    residual. Inside the step it is the other way round. So the larger of the two is its distance.
    """
    far = np.array(found, dtype=np.int64)
    if not found:
        return far
    distance = np.maximum(np.abs(errors[far]), np.abs(residual[far] - np.median(residual)))
    return far[~are_events(far, distance, residual, y, times)]


def _from_residuals(rows: Rows, posterior: Posterior) -> tuple[Floats, Ints, Floats]:
    """The first three arguments of `_find_outliers`, for rows that may have been folded in."""
    model, residuals, deviations = posterior.model, [], []
    for points in chunks(model, rows):
        mean = posterior.latent(points, spread=False)[0]
        if posterior.bias is not None:
            mean -= points.rows.x @ posterior.bias
        residuals.append(model.transform.observe(points.rows.y) - mean)
        noise, added = (
            model.covariance.noise_of(points.rows.x, points.rows.weight),
            points.rows.variance,
        )
        deviations.append(np.sqrt(noise if added is None else noise + added))
    deviation = np.concatenate(deviations)
    residual = np.concatenate(residuals) / deviation
    suspects = np.argsort(-np.abs(residual))[:MAX_SUSPECTS]
    inputs = model.read(rows.take(suspects)).rows.x / deviation[suspects, None]
    return residual, suspects, np.eye(len(suspects)) - posterior.latent_covariance(inputs)


def _find_outliers(
    residual: Floats, suspects: Ints, precision: Floats, earlier: tuple[float, float]
) -> tuple[int, ...]:
    """The indices of the outliers among n rows, in ascending order.

    Row i's squared leave-one-out error, over its variance, is a_i² / P_ii, where P is the inverse
    of the targets' covariance and a = Pr (Rasmussen and Williams, section 5.4.2). One outlier
    spoils the others' errors, so the worst row is removed first, and the rest are judged again.

    Args:
        residual: a (n,), which is each row's residual over its noise's standard deviation.
        suspects: (k,) The rows that may be outliers.
        precision: (k, k) Their part of P.
        earlier: What is known of the task's noise without these rows: a sum of squared
            standardised errors, and how many there were.
    """
    squares, dual = residual**2, residual[suspects]
    removed: dict[int, float] = {}
    for _ in range(len(suspects) + 1):  # rounding can make a removed row the worst again
        diagonal = np.maximum(precision.diagonal(), _MIN_PRECISION)
        squares[suspects] = dual**2 / diagonal
        worst = int(squares[suspects].argmax())
        square = float(squares[suspects[worst]])
        if not square > DEVIATIONS**2 or len(removed) >= max(1, len(residual) // 2):
            break
        removed[int(suspects[worst])] = square
        column = precision[:, worst] / diagonal[worst]
        dual, precision = (
            dual - column * dual[worst],
            precision - np.outer(column, precision[worst]),
        )
        dual[worst] = 0.0
    if not removed:
        return ()
    # In a task that is noisy throughout, a large error is no outlier.
    others = np.delete(squares, list(removed))
    total = len(others) * float(np.median(others)) / _MEDIAN_SQUARE if len(others) else 0.0
    least = DEVIATIONS**2 * (earlier[0] + total) / (earlier[1] + len(others))
    return tuple(sorted(row for row, square in removed.items() if square > least))


def unfollowed(rows: Rows, posterior: Posterior, history: History) -> tuple[Notice, ...]:
    """`unlike_training`, if the task's predictions stay far from its own targets.

    That happens when the training tasks hardly differ, as in a table of zeros.
    """
    model, transform = posterior.model, posterior.transform()
    if not posterior.misfit > STANDARD_ERRORS**2 + 2 * posterior.n_scaled:
        return ()
    if not model.is_linear:
        points = history.points.take(slice(EXACT_ROWS))
    elif len(rows.y) == posterior.n_rows:  # a linear model keeps no earlier rows to judge by
        points = model.read(rows.take(slice(None, None, 1 + len(rows.y) // EXACT_ROWS)))
    else:
        return ()
    if len(y := points.rows.y) < MIN_ROWS:
        return ()

    observed, (fitted, spread) = (
        model.likelihood(points.rows).y,
        posterior.latent(points, spread=True),
    )
    prior, predicted = model.prior_mean(points, posterior.n_rows), transform.mean(fitted, spread)
    if not transform.family.is_gaussian:  # the errors are then on the target's own scale
        observed = observed if points.rows.trials is None else observed / points.rows.trials
        own = transform.family.conditional_variance(fitted)
        prior, fitted, spread = transform.mean(prior, spread), predicted, own + own**2 * spread
    left, before = np.mean(observed - fitted), np.mean(observed - prior)
    error = np.sqrt(max(np.var(observed - fitted), spread.mean()) / len(y))
    if not abs(left) > max(STANDARD_ERRORS * error, LEFT * abs(before)):
        return ()
    message = (
        "This task is so unlike those in training that its predictions do not follow its rows: "
        f"they stay too {'low' if left > 0 else 'high'}. Check the target's units. If the rows are "
        "right, refit on a table that has such tasks, or with `include_stored_tasks`."
    )
    return (Notice("unlike_training", message),)


def outlier_notices(rows: Sequence[int], y: Floats, name: str) -> tuple[Notice, ...]:
    """The warning, if any, for these indices into the targets y (n,) of the column `name`."""
    if not rows:
        return ()
    places = [f"{y[row]:.10g} in row {row + 1}" for row in rows[:5]]
    more = f", and so on in {len(rows) - 5} more" if len(rows) > 5 else ""
    message = (
        f"{name} is {', '.join(places)}{more}: far from what the model and the task's other rows "
        "predict. This shifts all of the task's predictions. If it is a mistake, correct or drop "
        "the row, and adapt again to all the task's rows."
    )
    return (Notice("outlying_rows", message),)
