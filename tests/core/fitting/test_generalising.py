"""What a fit must do to hold up on new tasks, new values and later times."""

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

import fewfit

PLAIN = {"family": "number", "link": "identity"}


def fit(x, y, method="flexible", time=None):
    """x (T, n, d) and y (T, n) hold T tasks of n rows."""
    owner = np.repeat(np.arange(len(y)), y.shape[1])
    tasks = fewfit.Tasks.from_rows(np.vstack(x), y.ravel(), owner, fewfit.ColumnRoles(time))
    return fewfit.fit(tasks, method, 1, params=PLAIN if method == "flexible" else None)


def test_a_skewed_column_keeps_its_logarithmic_effect_beyond_the_training_range():
    rng = np.random.default_rng(0)
    x = rng.lognormal(0, 1, (30, 8, 1))
    y = rng.normal(size=(30, 1)) + 2 * np.log(x[..., 0]) + rng.normal(0, 0.1, (30, 8))
    usual, far = fit(x, y).adapt([], []).predict([[1.0], [3 * x.max()]])
    assert far - usual == approx(2 * np.log(3 * x.max()), rel=0.2)


def test_the_noise_variance_is_that_of_new_rows_and_not_of_those_that_the_trees_learned():
    def table(count):
        x = rng.uniform(-2, 2, (count, 10, 6))
        steps = np.sign(x[..., 0] * x[..., 1]) + np.sign(x[..., 2] * x[..., 3])
        return x, steps + rng.normal(0, 0.3, (count, 10))

    rng = np.random.default_rng(0)
    seen, new = table(60), table(100)
    model = fit(*seen)

    def squared_error(xs, ys):
        tasks = zip(xs, ys, strict=True)
        return np.mean([(model.adapt(x[:5], y[:5]).predict(x[5:]) - y[5:]) ** 2 for x, y in tasks])

    in_sample, on_new_rows = squared_error(*seen), squared_error(*new)
    prior = model.subspace()
    assert in_sample < on_new_rows / 2
    assert 0.5 < prior.noise_variance * prior.target_scale**2 / on_new_rows < 2


@pytest.mark.parametrize("method", ["auto", "flexible"])
def test_intervals_are_calibrated_for_each_number_of_rows(method):
    """Tasks lie at −1 or 1. So a Gaussian interval is too wide with no rows, and right with ten."""

    def table(count):
        x, level = rng.normal(size=(count, 14, 1)), np.resize([-1.0, 1.0], (count, 1))
        return x, level + x[..., 0] + rng.normal(0, 0.2, (count, 14))

    rng = np.random.default_rng(0)
    model, new = fit(*table(100), method), table(300)
    for given in (0, 10):
        covered = []
        for x, y in zip(*new, strict=True):
            lower, upper = model.adapt(x[:given], y[:given]).interval(x[10:], 0.9)
            covered.append((lower <= y[10:]) & (y[10:] <= upper))
        assert 0.86 < np.mean(covered) < 0.96, given


def test_trees_do_not_split_on_the_time():
    """The first column's effect was larger for a spell. Trees would keep that spell as a step."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, (30, 24, 3))
    x[..., 2] = np.arange(24)
    y = np.sign(x[..., 0]) * (2 * np.sign(x[..., 1]) + 2 * (x[..., 2] < 8))
    typical = fit(x, y + rng.normal(0, 0.2, y.shape), time=2).adapt([], [])

    def effect(second, time):
        return np.diff(typical.predict([[-1, second, time], [1, second, time]]))[0]

    assert effect(1, 20) - effect(-1, 20) > 4  # an interaction, which only trees can learn
    assert [effect(1, time) for time in (2, 6, 30)] == approx([effect(1, 20)] * 3)


def test_a_sample_of_long_tasks_has_their_latest_rows(monkeypatch):
    monkeypatch.setattr("fewfit.flexible.sample.MAX_ROWS", 500)
    rng = np.random.default_rng(0)
    x = rng.normal(size=(8, 200, 2))
    x[..., 1] = rng.permuted(np.tile(np.arange(200), (8, 1)), axis=1)
    y = np.where(x[..., 1] < 100, -1, 1) * x[..., 0] + rng.normal(0, 0.2, (8, 200))
    model = fit(x, y, time=1)
    assert "sampled" in [notice.code for notice in model.warnings]
    low, high = model.adapt([], []).predict([[-1, 200], [1, 200]])
    assert (high - low) / 2 == approx(1, abs=0.2)
