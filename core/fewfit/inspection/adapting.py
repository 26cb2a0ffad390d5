"""Adapt to thousands of small sets of rows.

`Model.adapt` spends far more on its calls and checks than on a small solve. So for a linear model,
many sets are padded to one size and solved together.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from fewfit.arrays import Floats
from fewfit.model import Model, Prior
from fewfit.model.summary import standardise

# A batch has about this many cells once it is padded, so that it stays in the processor's cache.
BATCH_CELLS = 1 << 16


# Rows x (n, d) with their targets y (n,); and a function from rows (k, d) to predictions (k,).
Given = tuple[Floats, Floats]
Predict = Callable[[Floats], Floats]


def adapt_each(model: Model, sets: Iterable[Given]) -> Iterator[Predict]:
    """For each set, a function that predicts as `model.adapt(x, y)` does."""
    if model.flexible:
        yield from (model.adapt(x, y).predict for x, y in sets)
        return
    lead = int(model.has_intercept)
    for batch in _batches(sets, len(model.prior.mean)):
        shifts = _posterior_shifts(model.prior, *_padded(model, batch))
        thetas = model.scaling.coefficients(model.prior.mean + shifts)
        yield from map(_line, thetas[:, :lead].sum(axis=1), thetas[:, lead:])


def _line(intercept: float, slopes: Floats) -> Predict:
    return lambda x: x.dot(slopes) + intercept


def _batches(sets: Iterable[Given], width: int) -> Iterator[list[Given]]:
    batch: list[Given] = []
    longest = 0
    for x, y in sets:
        longest = max(longest, len(y))
        if batch and (len(batch) + 1) * longest * width > BATCH_CELLS:
            yield batch
            batch, longest = [], len(y)
        batch.append((x, y))
    if batch:
        yield batch


def _padded(model: Model, batch: list[Given]) -> tuple[Floats, Floats]:
    """X (E, m, p) and r (E, m), in units of the noise. Rows of zeros change no posterior."""
    x, y = map(np.concatenate, zip(*batch, strict=True))
    sizes = np.array([len(targets) for _, targets in batch])
    present = np.arange(sizes.max()) < sizes[:, None]
    design, residual = np.zeros((*present.shape, len(model.prior.mean))), np.zeros(present.shape)
    design[present], residual[present] = standardise(
        model.scaling, model.prior, x, y, weighted=True
    )
    return design, residual


def _posterior_shifts(prior: Prior, design: Floats, residual: Floats) -> Floats:
    """(E, p) θ − μ = ΣXᵀ(XΣXᵀ + I)⁻¹r, by whichever system is smaller."""
    if design.shape[1] <= design.shape[2]:
        cross = design @ prior.factor @ prior.factor.T + design * prior.diagonal
        return np.asarray(np.vecmat(_solve_plus_identity(cross @ design.mT, residual), cross))
    # With Σ = RᵀR and Z = XRᵀ, the same shift is Rᵀ(ZᵀZ + I)⁻¹Zᵀr.
    stacked = np.vstack([prior.factor.T, np.diag(np.sqrt(prior.diagonal))])
    root = np.asarray(np.linalg.qr(stacked, mode="r"))
    z = design @ root.T
    return np.asarray(_solve_plus_identity(z.mT @ z, np.vecmat(residual, z)) @ root)


def _solve_plus_identity(matrices: Floats, sides: Floats) -> Floats:
    diagonal = np.einsum("eii->ei", matrices)
    diagonal += 1 + 1e-14 * diagonal  # regular even where adding 1 would be lost in rounding
    return np.asarray(np.linalg.solve(matrices, sides[..., None])[..., 0])
