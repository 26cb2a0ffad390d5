"""Calibrate a finished draft's intervals, and measure it on held-out tasks beside two rivals."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fewfit.arrays import Floats, Ints
from fewfit.flexible.draft import CHOICE_SIZES, Draft, Test
from fewfit.flexible.variances import USUAL_VARIANCE
from fewfit.model.adapt import t_quantile, task_scale
from fewfit.model.flexible.covariance import Covariance
from fewfit.validation.calibration import LEVEL, Calibration, calibrate
from fewfit.validation.episodes import Forecast
from fewfit.validation.rivals import error_sizes
from fewfit.validation.splits import AHEAD

# Yes/no targets and counts say little of their task's variance, so it stays the model's.
FIXED_SCALE_DOF = 1e6
# A count's interval is widened by the first of these at which it holds.
COUNT_STRETCHES = 1.1 ** np.arange(12)
# A task alone tries these variances for all its slopes together, over that of its noise.
RIDGES = (0.03, 0.3, 3.0, 100.0)
CALIBRATION_BINS = 10
# Forward in time, intervals are set on one of these latest shares of the tests, of at least so many
# rows. Errors have changed once they RISE or FALL by these factors. A fall must be the larger
# change, since a calm spell may not last.
SHARES, MIN_LATEST = (1.0, 0.5, 0.25, 0.12), 120
RISE, FALL = 1.2, 0.5
# With fewer independent tests than this, intervals would have to cover every error ever seen.
MIN_TESTS = 2


def calibrate_intervals(tests: dict[int, Test]) -> Calibration:
    """From the tests of each size of episode."""
    share = _recent_share(tests[CHOICE_SIZES[0]])
    used = [_latest(tests[size], share) for size in (1, *CHOICE_SIZES)]
    kind, largest = used[0].draft.response.family.kind, CHOICE_SIZES[-1]
    if kind == "binary" or not len(used[0].y):
        return Calibration(FIXED_SCALE_DOF if kind != "number" else Calibration.scale_dof)
    if kind == "number":
        forecasts = [(_forecast(test), test.trial.given) for test in used]
        found = calibrate(forecasts, _independent_tests(used[1]), largest)
        if used[0].draft.sample.is_forward and share == 1:
            # The model's own variances come from all times, and the tests only from the last few.
            return replace(found, stretch=np.maximum(found.stretch, 1.0))
        return found

    def holds(test: Test, stretch: float) -> bool:
        covered = _covered(test, Calibration(FIXED_SCALE_DOF, np.full(1, stretch)))
        return bool(covered.mean() >= LEVEL + (1 - LEVEL) / np.sqrt(_independent_tests(test)))

    stretches = [
        next((s for s in COUNT_STRETCHES if holds(t, s)), COUNT_STRETCHES[-1]) for t in used
    ]
    given = [test.trial.given.mean() for test in used]
    return Calibration(FIXED_SCALE_DOF, np.interp(np.arange(largest), given, stretches))


def _recent_share(test: Test) -> float:
    """The longest recent share of the tests whose errors are as large as the latest ones."""
    if not test.draft.sample.is_forward:
        return 1.0
    errors = [np.abs(_standardised_errors(_latest(test, share))) for share in SHARES]
    # Forward tests are few, so an interval is aimed at about this quantile.
    sizes = np.array([np.quantile(own, (1 + LEVEL) / 2) for own in errors]) + 1e-300
    change = sizes[-1] / sizes
    if FALL < change[0] < RISE:
        return 1.0
    alike = (change > 1 / RISE) & (change < RISE)
    return SHARES[alike.argmax()]


def _latest(test: Test, share: float) -> Test:
    """With only the latest share of the rows still scored."""
    kept = max(MIN_LATEST, int(share * len(test.y)))
    if kept >= len(test.y):
        return test
    times, scored = _times_of(test), test.trial.scored.copy()
    scored[test.trial.scored] = times >= np.sort(times)[-kept]
    return replace(test, trial=test.trial._replace(scored=scored))


def _standardised_errors(test: Test) -> Floats:
    """Each site's distance from its forecast, in standard deviations."""
    mean, variance = test.latent
    value, site_variance = (part[test.trial.scored] for part in test.posterior.sites)
    errors: Floats = (value - mean) / np.sqrt(variance + site_variance)
    return errors


def _independent_tests(test: Test) -> int:
    """How many tasks were tested, or fewer if few times were.

    Each time has its own size of error, and tasks may share a part ρ of the errors themselves for
    AHEAD times running. T tasks at B times then count as 1 / (1/T + (1 + ρ AHEAD) / B) tests.
    """
    n_tasks = len(np.unique(_tasks_of(test)))
    if not test.draft.sample.is_forward:
        return n_tasks
    errors, time = _standardised_errors(test), np.unique(_times_of(test), return_inverse=True)[1]
    cell = np.unique([time, _tasks_of(test)], axis=1, return_inverse=True)[1]

    def across_tasks(values: Floats) -> float:
        """The sum of products over pairs of rows at one time, and of different tasks."""
        return float(
            np.sum(np.bincount(time, values) ** 2) - np.sum(np.bincount(cell, values) ** 2)
        )

    pairs = across_tasks(np.ones_like(errors))
    shared = (
        max(0.0, across_tasks(errors) / (pairs * np.mean(errors**2) + 1e-300)) if pairs else 0.0
    )
    return max(MIN_TESTS, round(1 / (1 / n_tasks + (1 + shared * AHEAD) / (time.max() + 1))))


def held_out_lines(
    tests: dict[int, Test], pooled: Floats, calibration: Calibration
) -> list[dict[str, Any]]:
    """The fields of a `HeldOut` for each size that some task has the rows for.

    The rivals are the component POOLED_CURVES (F + 1, N), and each task's own ridge regression.
    """
    draft = tests[1].draft
    if not draft.sample.folds:
        return []
    alone = min(
        (_alone(draft, ridge) for ridge in RIDGES),
        key=lambda own: own.test(CHOICE_SIZES[-1]).losses().sum(),
    )
    response, lines = draft.response, []
    for size, test in tests.items():
        trial, full = test.trial, test.trial.given == size - 1
        if not full.any():
            continue
        prior = test.posterior.prior_covariance.diagonal(axis1=1, axis2=2)
        for_all = response.mean(trial.pick(pooled)[trial.scored], prior[trial.scored])
        deviances = {
            "model": test.deviances(),
            "pooled": response.family.deviance(test.y, for_all),
            "per_task": alone.test(size).deviances(),
        }
        lines.append(
            {
                "rows": size - 1,
                "n_tasks": len(np.unique(_tasks_of(test)[full])),
                "coverage": float(_covered(test, calibration)[full].mean()),
                **{name: float(np.sqrt(own[full].mean())) for name, own in deviances.items()},
            }
        )
        if response.family.kind != "number":
            lines[-1]["rmse"] = float(np.sqrt(np.mean((test.y - test.predictions())[full] ** 2)))
        if response.family.kind == "binary":
            lines[-1]["log_loss"] = lines[-1]["model"] ** 2 / 2
        else:
            signed = np.copysign(np.sqrt(deviances["model"]), test.y - test.predictions())
            lines[-1] |= error_sizes(signed[full], _tasks_of(test)[full])
    return lines


def reliability(test: Test) -> list[dict[str, Any]]:
    """For yes/no: the mean probability and the share of ones, in bins of rising probability."""
    if test.draft.response.family.kind != "binary":
        return []
    predictions, y = test.predictions(), test.y
    return [
        {"rows": len(rows), "predicted": predictions[rows].mean(), "observed": y[rows].mean()}
        for rows in _bins(predictions)
    ]


def _bins(predictions: Floats) -> list[Ints]:
    count = min(CALIBRATION_BINS, 1 + len(predictions) // 50)
    return np.array_split(np.argsort(predictions), count) if len(predictions) else []


def _forecast(test: Test) -> Forecast:
    posterior = test.posterior
    mean, variance = posterior.cavity
    misfit = np.maximum(posterior.misfit[:, None] - posterior.dual**2 * variance, 0.0)
    return Forecast(posterior.y - mean, variance, misfit).only(test.trial.scored)


def _covered(test: Test, calibration: Calibration) -> NDArray[np.bool_]:
    """Which targets lie within their intervals.

    An interval for yes/no bounds a probability, so there it is the share of ones in the row's bin
    that must lie within the bin's mean bounds.
    """
    response, given, (mean, variance) = test.draft.response, test.trial.given, test.latent
    dof, stretch = calibration.scale_dof, calibration.stretch
    widths = np.array([t_quantile(LEVEL, dof + n) for n in range(CHOICE_SIZES[-1])])
    width = widths[given] * stretch[np.minimum(given, len(stretch) - 1)]
    if response.family.kind == "number":
        variance = variance * task_scale(_forecast(test).misfit, given, dof)
    (lower, upper), y = response.bounds(mean, variance, width), test.y
    for rows in _bins(mean) if response.family.kind == "binary" else []:
        # The share has a sampling error of its own.
        margin = 2 * y[rows].std() / np.sqrt(len(rows)) + 1 / len(rows)
        y[rows] = y[rows].mean()
        lower[rows], upper[rows] = lower[rows].mean() - margin, upper[rows].mean() + margin
    covered: NDArray[np.bool_] = (lower <= y) & (y <= upper)
    return covered


def _alone(draft: Draft, ridge: float) -> Draft:
    """A draft that shares only the mean and the spread of the target."""
    tasks, fitted = draft.sample.tasks, draft.covariances[-1]
    usual, p = USUAL_VARIANCE[draft.response.family.kind], tasks.n_features
    noise = fitted.noise_variance + fitted.amplitudes.sum()
    is_number = draft.response.family.kind == "number"
    diagonal = np.append(np.full(p, ridge * (noise if is_number else usual) / p), 0.0)
    diagonal[: int(draft.sample.scaling.intercept)] = usual
    nothing = np.empty(0)
    plain = Covariance(
        np.empty((p + 1, 0)), diagonal, nothing, np.empty((0, p + 1)), nothing, noise, 0.0
    )
    level = np.full_like(draft.within, draft.level[0])
    return replace(draft, within=level, futures=()).with_covariance(plain)


def _tasks_of(test: Test) -> Ints:
    return test.draft.sample.tasks.owner[test.trial.rows[test.trial.scored]]


def _times_of(test: Test) -> Floats:
    tasks = test.draft.sample.tasks
    assert tasks.roles.time is not None
    times: Floats = tasks.x[test.trial.rows[test.trial.scored], tasks.roles.time]
    return times
