"""`auto` is never much worse than the simpler models that it contains, on tables of any shape."""

import numpy as np
import pytest

import fewfit

# The tasks' sizes, and the number of features.
SHAPES = {
    "two long tasks": ([300] * 2, 8),
    "fewer tasks than columns": ([80] * 4, 12),
    "many short tasks": ([2] * 300, 5),
    "wide": ([4] * 10, 45),
    "lopsided": ([1500] + [3] * 30, 6),
    "no features": ([4] * 30, 0),
}
# How much intercepts differ, and all slopes together, in deviations of the noise.
SPREADS = {"alike": (0, 0), "own intercepts": (3, 0), "own slopes": (3, 4)}


def world(rng, n_features, intercepts, slopes):
    """A function that draws a task of n rows: x with a first column of ones, and y."""
    unit = np.append(0, np.full(n_features, max(n_features, 1) ** -0.5))
    mean, spread = 2 * unit * rng.normal(size=len(unit)), np.append(intercepts, slopes * unit[1:])

    def draw(n):
        x = np.column_stack([np.ones(n), rng.normal(size=(n, n_features))])
        return x, x @ rng.normal(mean, spread) + rng.normal(size=n)

    return draw


def ridge(x, y):
    return np.linalg.solve(x.T @ x + np.eye(x.shape[1]), y @ x)


def as_tasks(drawn):
    x, y = map(np.concatenate, zip(*drawn, strict=True))
    owner = np.repeat(np.arange(len(drawn)), [len(targets) for _, targets in drawn])
    return fewfit.Tasks.from_rows(x[:, 1:], y, owner)


@pytest.mark.parametrize("spread", SPREADS)
@pytest.mark.parametrize("shape", SHAPES)
def test_auto_keeps_up_with_pooling_shared_slopes_and_each_task_alone(shape, spread):
    (sizes, d), rng = SHAPES[shape], np.random.default_rng(0)
    draw = world(rng, d, *SPREADS[spread])
    known, new = [draw(n) for n in sizes], [draw(260) for _ in range(40)]
    model = fewfit.fit(as_tasks(known), rank=1)
    pooled = ridge(*map(np.concatenate, zip(*known, strict=True)))
    shared = ridge(*(np.concatenate([t[k] - t[k].mean(axis=0) for t in known]) for k in (0, 1)))

    # Four rows of 45 columns cannot tell slopes from noise, which a far longer task would mind.
    for n in (0, 3, 20) if shape == "wide" else (0, 3, 20, 60, 200):
        squares = np.zeros(4)
        for x, y in new:
            task = model.adapt(x[:n, 1:], y[:n])
            own_level = np.append(np.mean(y[:n] - x[:n] @ shared), shared[1:]) if n else pooled
            thetas = [task.intercept, *task.coefficients], pooled, own_level, ridge(x[:n], y[:n])
            squares += np.sum((np.array(thetas) @ x[200:].T - y[200:]) ** 2, axis=1)
        assert np.sqrt(squares[0] / squares[1 : 4 if n else 2].min()) < 1.25, n


def test_the_mean_of_a_few_long_tasks_is_fitted_at_rank_one():
    """The table is large enough for the subspace to be tried alone, but for its few tasks."""
    draw = world(np.random.default_rng(0), 40, 1, 0)
    tasks, (x, y) = as_tasks([draw(2000) for _ in range(7)]), draw(2000)
    model = fewfit.fit(tasks, "meta_sp_ml", 1)
    assert np.std(model.adapt([], []).predict(x[:, 1:]) - y) < 1.05
    assert fewfit.diagnose(tasks, model).held_out[-1].model == pytest.approx(1.05, rel=0.1)


def test_intervals_allow_for_two_tasks():
    rng, inside = np.random.default_rng(0), []
    for _ in range(15):
        draw = world(rng, 2, 2, 1)
        model = fewfit.fit(as_tasks([draw(20), draw(20)]), rank=1)
        x, y = map(np.concatenate, zip(*(draw(1) for _ in range(50)), strict=True))
        lower, upper = model.adapt([], []).interval(x[:, 1:])
        inside.append((lower <= y) & (y <= upper))
    assert np.mean(inside) > 0.85
