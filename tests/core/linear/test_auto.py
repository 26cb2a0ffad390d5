import numpy as np
import pytest

import fewfit

ROWS, GIVEN = 12, 4


def table(kind, n_tasks=480):
    """x (T, m, d), and y (T, m) without and with its noise."""
    rng, shape = np.random.default_rng(0), (n_tasks, ROWS)
    x, noise = rng.normal(size=(*shape, 4)), 0.5 * rng.normal(size=shape)
    level, gain = rng.normal(size=(2, n_tasks, 1))
    if kind == "intercepts":
        return x, x.sum(axis=2) + 3 * level, noise
    if kind == "task-level features":
        own = np.repeat(rng.normal(size=(n_tasks, 1, 4)), ROWS, axis=1)
        return np.dstack([x, own]), x[..., 0] * gain + own[..., 0] + level, noise
    if kind == "many levels":
        x = np.dstack([x, np.eye(20)[rng.integers(20, size=shape)]])
        return x, x @ rng.normal(size=24) + level, noise
    assert kind == "uneven noise"
    return x, x.sum(axis=2) * (1 + gain / 2), noise * np.exp(level / 2) * np.abs(x[..., 0])


@pytest.mark.parametrize(
    "kind", ["intercepts", "task-level features", "many levels", "uneven noise"]
)
def test_new_tasks_are_predicted_well_and_their_intervals_hold(kind):
    x, clean, noise = table(kind)
    y, known = clean + noise, 80
    rows = np.vstack(x[:known]), np.hstack(y[:known]), np.repeat(np.arange(known), ROWS)
    model = fewfit.fit(fewfit.Tasks.from_rows(*rows))
    for given in (0, GIVEN):
        new = zip(x[known:], y[known:], strict=True)
        bounds = [model.adapt(a[:given], b[:given]).interval(a[GIVEN:]) for a, b in new]
        lower, upper = np.stack(bounds, axis=1)
        assert 0.85 < np.mean((lower <= y[known:, GIVEN:]) & (y[known:, GIVEN:] <= upper)) < 0.96
    # Four rows fix one or two numbers, each at a cost of about a quarter of the noise's variance.
    assert np.mean(((lower + upper) / 2 - clean[known:, GIVEN:]) ** 2) < np.mean(noise**2)


def test_noise_that_grows_with_a_feature_is_learned():
    x, clean, noise = table("uneven noise", 100)
    tasks = fewfit.Tasks(
        np.vstack(x), np.hstack(clean + noise), ROWS * np.arange(101), np.arange(100)
    )
    growth = fewfit.fit(tasks, rank=1).prior.noise_growth
    assert growth[1] > 10 * growth[2:].max()


def test_a_large_simulation_gets_the_likelihoods_own_subspace():
    tasks = fewfit.simulate(1000, 10, 50, 3).tasks
    auto, given = fewfit.fit(tasks), fewfit.fit(tasks, "meta_sp_ml", 3)
    assert auto.rank == 3
    assert fewfit.dist2(auto.basis, given.basis) < 1e-9


@pytest.mark.parametrize("shape", [(1, 1, 3), (2, 1, 3), (2, 9, 3), (5, 3, 30), (20, 5, 0)])
def test_the_smallest_tables_give_a_model(shape):
    n_tasks, rows, features = shape
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(n_tasks * rows, features)), rng.normal(size=n_tasks * rows)
    model = fewfit.fit(fewfit.Tasks.from_rows(x, y, np.arange(len(y)) // rows))
    lower, upper = model.adapt(x[:1], y[:1]).interval(x)
    assert model.convergence.converged
    assert np.all((lower < upper) & (np.abs(lower + upper) < 10))
