"""Joint draws of the errors of a task's rows. Arrays may hold many tasks along a leading axis."""

from typing import TYPE_CHECKING

import numpy as np

from fewfit.arrays import Floats
from fewfit.model.comovement import shared_shock
from fewfit.model.groups import RowEffects
from fewfit.model.latent import Points

if TYPE_CHECKING:
    from fewfit.model.posterior import Posterior

# Up to this many rows are drawn exactly. Of more, this many are, and the others follow them as far
# as they are correlated with them (Nyström's method). That is still exact for the linear term.
ANCHORS = 256
# A direction with less than this share of the largest variance is rounding error.
_NEGLIGIBLE = 1e-12


def draw_errors(
    posterior: "Posterior", query: Points, count: int, rng: np.random.Generator
) -> Floats:
    """(count, m) Student's t errors at m points, each over its own scale.

    A level of a group has the same draws in every task and every call, so tasks share its error.
    """
    rows, n_rows = query.rows, query.rows.y.shape[-1]
    anchors = np.linspace(0, n_rows - 1, min(n_rows, ANCHORS)).round().astype(np.int64)
    inputs = rows.x[..., anchors, :]
    posterior = posterior._replace(kept_whitening=posterior.whitening)  # it is used three times
    weights = posterior.cross(rows.x, rows.levels) @ posterior.whitening.mT
    matrix = posterior.covariance.between(rows.x, inputs) - weights @ weights[..., anchors, :].mT
    errors = np.zeros((*rows.y.shape, count))
    variance = np.zeros(rows.y.shape)
    if rows.levels is not None:
        own, at_anchors = RowEffects.of(rows.levels), rows.levels[..., anchors, :, :]
        shared = _unlearned(posterior, own, weights)
        matrix += own.covariance(RowEffects.of(at_anchors))
        matrix -= shared.covariance(RowEffects._make(part[..., anchors, :] for part in shared))
        variance += shared.variance
        for keys, loadings in zip(shared.keys.T, shared.deviations.T, strict=True):
            distinct, which = np.unique(keys.T, return_inverse=True)
            shocks = np.array([shared_shock("level", key, count) for key in distinct.tolist()])
            errors += loadings.T[..., None] * shocks[which]

    # The symmetric root, unlike the eigenvectors, hardly changes when rounding errors do.
    values, vectors = np.linalg.eigh(matrix[..., anchors, :])
    is_kept = values > _NEGLIGIBLE * np.abs(values).max(axis=-1, keepdims=True)
    inverse_roots = is_kept / np.sqrt(np.where(is_kept, values, 1.0))
    root = matrix @ (vectors * inverse_roots[..., None, :]) @ vectors.mT
    errors += root @ rng.standard_normal((*inputs.shape[:-1], count))
    variance += np.vecdot(root, root)

    rest = np.maximum(posterior.latent(query, spread=True)[1] - variance, 0.0)
    errors += np.sqrt(rest)[..., None] * rng.standard_normal(errors.shape)
    errors /= np.sqrt(variance + rest + 1e-300)[..., None]
    dof = posterior.model.calibration.scale_dof + posterior.n_scaled
    errors *= np.sqrt(dof / rng.chisquare(dof, (*errors.shape[:-2], 1, count)))
    return np.moveaxis(errors, -1, 0)


def _unlearned(posterior: "Posterior", effects: RowEffects, weights: Floats) -> RowEffects:
    """The part of each row's effects that the task's own rows have not made up for."""
    if posterior.levels is None:
        return effects
    seen, pull = RowEffects.of(posterior.levels), weights @ posterior.whitening
    deviations = effects.deviations.copy()
    for c in range(deviations.shape[-1]):
        same = effects.keys[..., :, None, c] == seen.keys[..., None, :, c]
        deviations[..., c] -= np.matvec(pull * same, seen.deviations[..., c])
    return effects._replace(deviations=deviations)
