"""What one would do without sharing a subspace. A model has to beat these to be worth its fit."""

import itertools

import numpy as np

from fewfit.arrays import Floats
from fewfit.model import Family, Prior
from fewfit.passes.columns import choose_scaling, gram, mean_weight, measure, weigh
from fewfit.tasks import Tasks
from fewfit.validation.episodes import Episodes, leave_one_out
from fewfit.validation.splits import Holdout

# Grid for the per-task ridge: the intercept's variance and the slopes' total, over the noise's.
RIDGES = list(itertools.product((0.0, 1.0, 1000.0), (0.1, 0.3, 1, 3, 10, 30, 100, 10_000)))
# Its penalty is chosen on at most this many of a fold's episodes.
RIDGE_EPISODES = 300


def pooled_predictions(tasks: Tasks, split: Holdout) -> Floats:
    """(N,) from one regression on the rows that the training tasks give."""
    train = tasks.select(split.training[tasks.owner] & split.given)
    train = train.informative()
    rates = Tasks(train.x, train.rows.rates, train.offsets, train.ids, train.roles)
    scaling = choose_scaling(rates, measure(rates))
    theta = scaling.coefficients(pooled_ridge(weigh(rates, scaling, mean_weight(rates))))
    return _as_totals(tasks, tasks.features @ theta[1:] + theta[0])


def task_means(tasks: Tasks, split: Holdout, family: Family) -> Floats:
    """(N,) on the link's scale, the mean of the real targets that each row's task gives."""
    owner, given = tasks.owner[split.given], tasks.rows.take(split.given)
    totals = family.from_link(given.y) * (1.0 if given.weight is None else given.weight)
    sizes = tasks.roles.carried.precision(tasks.x)[split.given]
    sums, counts = (np.bincount(owner, weights, tasks.n_tasks) for weights in (totals, sizes))
    means = np.divide(
        sums, counts, out=np.full(len(sums), sums.sum() / counts.sum()), where=counts > 0
    )
    return _as_totals(tasks, family.to_link(means)[tasks.owner])


def _as_totals(tasks: Tasks, rates: Floats) -> Floats:
    sizes = tasks.rows.trials
    return rates if sizes is None else rates * sizes


def pooled_ridge(tasks: Tasks) -> Floats:
    """(p,) a ridge regression on all standardised rows, tuned by generalised cross-validation."""
    values, vectors = np.linalg.eigh(gram(tasks))
    along = vectors.T @ (tasks.y @ tasks.x)
    inverses = 1 / (np.abs(values) + tasks.n_rows * np.logspace(-8, 3, 45)[:, None])
    squares = tasks.y @ tasks.y - (2 * inverses - values * inverses**2) @ along**2
    residual_dof = np.maximum(tasks.n_rows - inverses @ values, 1e-6)
    theta: Floats = vectors @ (along * inverses[np.argmin(squares / residual_dof**2)])
    return theta


def best_ridge(episodes: Episodes) -> Prior:
    """The penalty that is best in hindsight, so that the per-task ridge is no straw man."""
    some = episodes.only(slice(None, None, 1 + len(episodes.y) // RIDGE_EPISODES))
    d = episodes.x.shape[2] - 1
    zero, none = np.zeros(1 + d), np.zeros((1 + d, 0))

    def ridge(intercept: float, slopes: float) -> Prior:
        return Prior(zero, none, np.append(intercept, np.full(d, slopes / max(d, 1))), 1.0, zero)

    # The episodes' covariance is linear in the two variances.
    noise = some.covariance(ridge(0, 0))
    of_intercept, of_slopes = (some.covariance(ridge(*unit)) - noise for unit in ((1, 0), (0, 1)))

    def squared_error(variances: tuple[float, float]) -> float:
        covariance = noise + variances[0] * of_intercept + variances[1] * of_slopes
        errors = some.y - leave_one_out(covariance, some.y).cavity.mean
        return float(np.sum(errors[some.scored] ** 2))

    return ridge(*min(RIDGES, key=squared_error))
