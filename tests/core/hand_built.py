"""Flexible models that are written down, not fitted, and their covariance by plain formula."""

import numpy as np

import fewfit
from fewfit.model import Options, Prior, Scaling
from fewfit.model.family import GAUSSIAN
from fewfit.model.latent import LatentModel
from fewfit.model.mean import MAX_LEAVES, Forest, Knots, Logs, MeanFunction, Trees
from fewfit.model.predictive import Calibration, TargetTransform
from fewfit.model.terms import JITTER, Covariance, Linear, Matern, Noise, RandomWalk
from fewfit.progress import Convergence, StopReason

SLOPES = np.array([0.3, 0.2, -0.4])
FACTOR, VARIANCES = np.array([[0.5], [0.2], [-0.1], [0]]), np.array([0.3, 0.02, 0.05, 0.01])
ROUGH, SMOOTH = np.array([0, 0.5, 0.2, 0.1]), np.array([0, 2.0, 0, 0])


def model(family=GAUSSIAN, others=None, dof=8.0, time=0):
    """Two features, of which the first is the time. x is its own standardised value."""
    scale = 2.0 if family.is_gaussian and family.link == "identity" else 1.0
    scaling = Scaling(True, np.zeros(2), np.ones(2), scale - 1, scale)
    no_trees = Trees(np.empty((3, 2, 0), np.uint32), np.empty((0, MAX_LEAVES)))
    mean = MeanFunction(
        scaling,
        np.tile(np.append(0.0, SLOPES)[:, None], 3),
        np.array([[1.0, 0, 0]]),
        Logs(np.empty(0, np.int64), *np.empty((3, 0))),
        Knots.of([], [], []),
        Forest.of(np.full((3, 1), np.inf), [no_trees] * 3),
        level=(0.0, 1.0),
    )
    if others is None:
        others = Matern(0.2, ROUGH), Matern(0.1, SMOOTH, True), RandomWalk(1, 0.5, 0.1, 0.05)
    noise = Noise(0.25 * family.has_noise, 0.4, floor=JITTER)
    calibration = Calibration(dof if family.is_gaussian else 1e6, np.array([1.2, 1.1]))
    lowest = 0.0 if family.link != "identity" else -9.0
    latent = LatentModel(
        TargetTransform(family, scale - 1, scale, 0.0, 0.1, lowest, 50.0),
        mean,
        Covariance(Linear(FACTOR, VARIANCES), tuple(others), noise),
        calibration,
        *(SLOPES, np.eye(3)[:1], SLOPES, time),
    )
    return fewfit.Model(
        Options("flexible", 1, True, True, 0, {}),
        scaling,
        latent.basis,
        Prior(SLOPES, FACTOR[:3], VARIANCES[:3], 0.25, np.zeros(3)).calibrated(calibration),
        Convergence(StopReason.CONVERGED, ()),
        flexible=latent,
    )


def inputs(x):
    rows = np.column_stack([np.ones(len(x)), x])
    return np.column_stack([rows, rows @ SLOPES])


def terms(x):
    """The covariance of each default term among the rows x, and their noise variances."""
    a = inputs(x)
    rough, smooth = (np.sqrt((a[:, None] - a) ** 2 @ w) for w in (ROUGH, SMOOTH))
    late = np.maximum(x[:, 0] - 0.5, 0)
    return {
        "linear": a @ (FACTOR @ FACTOR.T + np.diag(VARIANCES)) @ a.T,
        "matern": 0.2 * np.exp(-rough) + 0.1 * (1 + smooth) * np.exp(-smooth),
        "random_walk": 0.1 * np.minimum.outer(late, late) + 0.05 * np.diag(late > 0),
    }, 0.25 * np.exp(0.8 * np.tanh(a[:, -1] / 2))


def rows(family, n, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-2, 2, (n, 2))
    return x, family.sample(inputs(x)[:, -1] + rng.normal(0.5, 0.6, n), rng)
