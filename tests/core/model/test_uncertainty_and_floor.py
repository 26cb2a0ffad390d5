"""A task's noise scale, its standard errors and the floor at zero, on stored models."""

import numpy as np
import pytest
from pytest import approx  # noqa: PT013
from scipy.stats import t as student

from tests.core.released.fixtures import stored_model

NUMBERS = ["auto", "flexible identity none", "flexible identity dates"]


@pytest.mark.parametrize("name", NUMBERS)
def test_a_surprising_row_widens_all_of_its_tasks_intervals(name):
    """A row that errs by z Student-t scales multiplies every variance by 1 + z² / dof."""
    model, new = stored_model(name)
    prior, task = model.subspace(), model.adapt(new["x"][:20], new["y"][:20])
    dof, rows = prior.scale_dof + 20, new["x"][20:][np.argsort(-new["y"][20:])[:4]]

    def reach(task):
        return task.interval(rows, 0.9)[1] - task.predict(rows)

    scale = reach(task)[0] / (prior.stretch[-1] * student.ppf(0.95, dof))
    calm, surprised = (
        reach(task.extend(rows[:1], task.predict(rows[:1]) + z * scale)) for z in (0, 5)
    )
    assert (surprised / calm) ** 2 == approx(1 + 5**2 / dof, rel=1e-3)


@pytest.mark.parametrize("name", ["auto", "flexible identity none", "flexible count none"])
def test_with_no_rows_standard_errors_are_the_priors_deviations_in_the_callers_units(name):
    model, _ = stored_model(name)
    prior = model.subspace()
    factor, centres, scales = map(np.array, (prior.prior_factor, prior.centres, prior.scales))
    # These rows turn standardised coefficients into the intercept and the slopes.
    to_units = np.diag(1 / scales)
    to_units[0, 1:] = -centres[1:] / scales[1:]
    covariance = to_units @ (factor @ factor.T + np.diag(prior.prior_diagonal)) @ to_units.T
    expected = prior.target_scale * np.sqrt(covariance.diagonal())
    assert model.adapt([], []).standard_errors == approx(expected, rel=0.02)


def test_a_target_that_was_never_negative_is_not_predicted_to_be():
    model, new = stored_model("flexible identity none")
    x, query = new["x"][:20], new["x"][20:]
    task = model.adapt(x, np.zeros(20))
    assert task.predict(query).min() == 0 < task.predict(query).max()
    assert task.interval(query)[0].min() == 0

    # One negative target, however small, lifts the floor and changes nothing else.
    unfloored = model.adapt(x, [-1e-9] + [0] * 19).predict(query)
    assert unfloored.min() < -1
    assert task.predict(query) == approx(np.maximum(unfloored, 0), abs=1e-6)
