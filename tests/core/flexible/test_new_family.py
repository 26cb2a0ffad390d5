"""A new family is one class and one entry in FAMILIES."""

from dataclasses import dataclass

import numpy as np
from numpy.testing import assert_allclose

import fewfit
from fewfit.model.family import GAUSSIAN, Family


@dataclass(frozen=True)
class Exponential(Family):
    """A waiting time with the mean exp(η)."""

    link: str = "log"
    kind: str = "waiting"

    def domain(self, y):
        return y > 0, "positive"

    def suits(self, y):
        return bool(y.min() > 0)

    def deviance(self, y, prediction):
        return 2 * (y / prediction - np.log(y / prediction) - 1)

    def log_density(self, y, eta, trials=1.0):
        return -eta - y * np.exp(-eta)

    def derivatives(self, y, eta, trials):
        return y * np.exp(-eta) - 1, y * np.exp(-eta)

    def conditional_variance(self, eta, trials=1.0):
        return np.exp(2 * eta)

    def sample(self, eta, rng, trials=1.0):
        return rng.exponential(np.exp(eta))

    def as_gaussian(self, y, trials):
        return np.log(y) + 0.58, np.full(y.shape, 1.6)


def test_a_listed_family_is_chosen_where_it_fits_and_is_stored(monkeypatch):
    for module in ("model.family", "flexible.families", "flexible.method"):
        monkeypatch.setattr(f"fewfit.{module}.FAMILIES", (GAUSSIAN, Exponential()))
    rng = np.random.default_rng(0)
    task, x = np.repeat(np.arange(40), 15), rng.normal(size=(600, 1))
    y = rng.exponential(50 * np.exp(0.5 * x[:, 0] + rng.normal(0, 0.4, 40)[task])).round() + 1
    model = fewfit.fit(fewfit.Tasks.from_rows(x, y, task), "flexible", 1)
    loaded = fewfit.Model.from_arrays(model.to_arrays())
    assert isinstance(loaded.family, Exponential)
    assert_allclose(loaded.adapt(x[:0], y[:0]).predict([[0.0]]), 50 * np.exp(0.08), 0.25)
    assert_allclose(*(own.adapt(x[:5], y[:5]).interval(x[5:9]) for own in (model, loaded)))
