"""Finds features that say much the same, so that a model may split their effect in any way."""

from itertools import combinations

import numpy as np

from fewfit.arrays import Floats, Ints
from fewfit.explanation.axes import Place

# Two features overlap if some mix of each one's columns correlates this well.
CORRELATION = 0.95
# With fewer rows for each column, or for each date, chance alone would correlate them.
MIN_ROWS = 10


def find_overlaps(places: list[Place], x: Floats) -> dict[str, list[str]]:
    """The names that overlap with each feature, in rows x (n, d)."""
    bases = {place.feature.name: _basis(x[:, place.columns]) for place in places}
    dates = {
        place.feature.name: np.unique(x[:, place.columns.start], return_inverse=True)[1]
        for place in places
        if place.feature.date
    }
    found: dict[str, list[str]] = {name: [] for name in bases}
    for a, b in combinations(bases, 2):
        products = [bases[a].T @ bases[b]]
        products += (_by_date(dates[p], bases[q]) for p, q in ((a, b), (b, a)) if p in dates)
        if any(map(_correlate, products)):
            found[a].append(b)
            found[b].append(a)
    return found


def _correlate(product: Floats) -> bool:
    """Whether the largest singular value is too large. The sum of squares is a quick bound."""
    if np.vdot(product, product) <= CORRELATION**2:
        return False
    return bool(np.linalg.norm(product, 2) > CORRELATION)


def _basis(columns: Floats) -> Floats:
    """(n, k) orthonormal columns that span the centred ones."""
    if MIN_ROWS * columns.shape[1] > len(columns):
        return columns[:, :0]
    columns = np.asfortranarray(columns)  # each column is read several times
    unit = columns.std(axis=0) + 1e-9 * np.abs(columns).max(axis=0) + 1e-300
    left, sizes, _ = np.linalg.svd((columns - columns.mean(axis=0)) / unit, full_matrices=False)
    return np.asarray(left[:, sizes > 1e-3])


def _by_date(date: Ints, basis: Floats) -> Floats:
    """A basis times each date's unit indicator. It shows what follows the date, as holidays do."""
    counts = np.bincount(date)
    sums = np.zeros((len(counts), basis.shape[1]))
    if MIN_ROWS * len(counts) <= len(date):
        np.add.at(sums, date, basis)
    return np.asarray(sums / np.sqrt(counts)[:, None])
