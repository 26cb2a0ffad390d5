import numpy as np
import pytest

import fewfit
from fewfit.fitting.outliers import screen
from tests.core.problems import changed, fitted
from tests.core.test_task_set import in_three


def shops(n_tasks=40, rows=8, seed=0):
    """Tasks with a price, a temperature and a week, and their targets without noise."""
    rng, owner = np.random.default_rng(seed), np.repeat(np.arange(n_tasks), rows)
    x = np.column_stack(
        [rng.uniform((1, 0), (5, 30), (len(owner), 2)), np.arange(len(owner)) % rows]
    )
    truth = rng.normal(50, 6, n_tasks)[owner] + rng.normal(-2, 0.4, n_tasks)[owner] * x[:, 0]
    truth += 0.4 * x[:, 1]
    ids = np.char.add("shop ", owner.astype(str))
    return fewfit.Tasks.from_rows(x, truth + rng.normal(size=len(owner)), ids), truth


def spoiled(tasks, rows, column, values):
    x, y = tasks.x.copy(), tasks.y.copy()
    (y if column is None else x[:, column])[rows] = values
    return changed(tasks, x, y)


@pytest.mark.parametrize(
    ("rows", "column", "values"),
    [
        ([3], None, 999),
        ([3], None, 5),
        ([3], None, 1e12),
        ([3, 4, 90, 200, 311], None, [480, 5200, -999, 110, 0]),
        ([3, 50, 90, 200], 1, -999),
        ([3], 0, 262),
        (range(8), 1, 9999),
    ],
)
def test_auto_keeps_the_other_tasks_as_good_as_without_the_outliers(rows, column, values):
    (tasks, truth), rows = shops(), list(rows)
    dirty, others = spoiled(tasks, rows, column, values), ~np.isin(tasks.owner, tasks.owner[rows])
    assert [(found.row, found.column) for found in screen(dirty).outliers] == [
        (row, column) for row in rows
    ]
    models = [fewfit.fit(given, rank=2) for given in (tasks, dirty)]
    clean, harmed = (np.linalg.norm((fitted(m, tasks) - truth)[others]) for m in models)
    assert harmed < 1.1 * clean
    assert [[notice.code for notice in m.warnings] for m in models] == [[], ["outlying_rows"]]


@pytest.mark.parametrize("rows", [1, 2, 3, 200])
def test_a_typo_is_found_in_tasks_of_any_length(rows):
    tasks = spoiled(shops(600 // rows, rows)[0], [7], None, 999)
    assert [found.row for found in screen(tasks).outliers] == [7]


KINDS = {
    "normal": lambda rng, eta: rng.normal(eta),
    "heavy tails": lambda rng, eta: eta + rng.standard_t(3, len(eta)),
    "log-normal": lambda rng, eta: rng.lognormal(eta, 1.5),
    "counts": lambda rng, eta: rng.poisson(np.exp(eta) * rng.gamma(0.5, 2, len(eta))),
    "rare counts": lambda rng, eta: rng.poisson(np.exp(eta - 3)),
    "rare yes": lambda rng, eta: rng.normal(eta) > 2.5,
    "mostly zero": lambda rng, eta: rng.lognormal(eta) * (rng.random(len(eta)) < 0.2),
    "exact": lambda rng, eta: eta,
}


@pytest.mark.parametrize("kind", KINDS)
def test_long_tails_are_no_outliers(kind):
    owner, alarms = np.arange(500) // 10, 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        x = np.column_stack([rng.normal(size=500), rng.lognormal(size=500), rng.random(500) < 0.02])
        y = KINDS[kind](rng, 0.5 * x[:, 0] + 0.6 * rng.normal(size=50)[owner])
        alarms += bool(screen(fewfit.Tasks.from_rows(x, 1.0 * y, owner)).outliers)
    assert alarms <= 1


@pytest.mark.parametrize("column", [1, 2], ids=["the hottest days", "one week"])
def test_a_peak_that_tasks_share_is_kept_but_a_code_or_a_typo_is_not(column):
    tasks = shops(20, 50)[0]
    peak = np.flatnonzero(tasks.x[:, 1] > 29.4 if column == 1 else tasks.x[:, 2] == 30)
    real = spoiled(tasks, [*peak, 7], None, [*(tasks.y[peak] + 80), 999])
    assert [found.row for found in screen(real).outliers] == [7]
    assert [found.row for found in screen(spoiled(tasks, peak, None, 999)).outliers] == list(peak)


def test_a_far_feature_is_kept_if_the_target_went_with_it():
    tasks = shops()[0]
    far = spoiled(spoiled(tasks, [3], 1, tasks.x[3, 1] + 500), [3], None, tasks.y[3] + 200)
    assert not screen(far).outliers


def test_a_task_that_is_noisy_throughout_is_kept():
    tasks = shops()[0]
    noisy = spoiled(tasks, range(8), None, 50 + 100 * np.array([1, -1, 2, -2, 1.5, -1.5, 3, -3]))
    assert not screen(noisy).outliers


def test_partitions_lose_the_same_rows():
    tasks = spoiled(shops()[0], [3, 90, 300], None, 999)
    whole, parted = (fewfit.fit(given, rank=1) for given in (tasks, in_three(tasks)))
    assert parted.warnings == whole.warnings != ()
    np.testing.assert_allclose(parted.coefficients, whole.coefficients, atol=1e-7)
