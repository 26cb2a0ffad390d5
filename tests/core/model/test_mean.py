"""The mean function's curves, against plain interpolation and the standard library's calendar."""

import calendar
import datetime as dt

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fewfit.model import mean
from fewfit.model.mean import Knots

CALENDARS = {
    mean.DAY_OF_MONTH: (31, lambda day: day.day - 1),
    mean.DAYS_LEFT: (31, lambda day: calendar.monthrange(day.year, day.month)[1] - day.day),
    mean.WEEK_OF_YEAR: (52, lambda day: min(day.isocalendar().week, 52) - 1),
    mean.MONTH_OF_YEAR: (12, lambda day: day.month - 1),
}


def test_curves_join_their_knots_and_stay_level_beyond_them():
    rng, places = np.random.default_rng(0), [np.array([-1.0, 0, 2]), np.array([0.0, 1])]
    rows, values = np.vstack([rng.normal(0, 2, (50, 2)), [2, 1]]), rng.normal(size=(5, 3))
    expected = [
        np.interp(rows[:, 0], places[0], own[:3]) + np.interp(rows[:, 1], places[1], own[3:])
        for own in values.T
    ]
    knots = Knots.of([0, 1], places, [mean.ONCE] * 2)
    assert_allclose(knots.evaluate(rows, values).T, expected, atol=1e-12)


@pytest.mark.parametrize("kind", CALENDARS)
def test_a_calendar_holds_in_any_century(kind):
    count, number = CALENDARS[kind]
    days = np.random.default_rng(0).integers(-300_000, 600_000, 500)
    expected = [number(dt.date(1970, 1, 1) + dt.timedelta(int(day))) for day in days]
    numbers = np.arange(float(count))
    found = Knots.of([0], [numbers], [kind]).evaluate(days[:, None] + 0.5, numbers[:, None])
    assert_allclose(found[:, 0], expected, atol=1e-9)
