"""Sums over the columns for every pair of rows, in each of E small sets of n rows.

`columns` is (q, n, E): the sets are on the last axis, so that the innermost loop vectorises. The P
pairs include each row with itself, and are in the order of `np.tril_indices(n)`. In one column, a
pair's value is its rows' squared difference if `apart`, and otherwise their product.
"""

import numpy as np

from fewfit.arrays import Floats
from fewfit.kernels.jit import In1, In2, In3, Out1, Out2, kernel

# Columns are taken _COLUMNS at a time, so that they and a pair's sums stay in the cache.
_COLUMNS = 16


def weighted_sums(columns: Floats, weights: Floats, *, apart: bool) -> Floats:
    """(P, E) each pair's values, summed over the columns with these weights (q,)."""
    _, n, count = columns.shape
    sums = np.zeros((n * (n + 1) // 2, count))
    for some in _blocks(len(columns)):
        _add_weighted(columns[some], np.ascontiguousarray(weights[some]), apart, sums)
    return sums


def gradient(columns: Floats, weights: Floats, slope: Floats, *, apart: bool) -> Floats:
    """(q,) a loss's gradient in the logs of the weights, from its `slope` (P, E) in the sums."""
    found = np.zeros(len(columns))
    for some in _blocks(len(columns)):
        _add_gradient(columns[some], np.ascontiguousarray(weights[some]), slope, apart, found[some])
    return found


def _blocks(n_columns: int) -> list[slice]:
    return [slice(first, first + _COLUMNS) for first in range(0, n_columns, _COLUMNS)]


@kernel
def _add_weighted(columns: In3, weights: In1, apart: bool, sums: Out2) -> None:
    used = np.flatnonzero(weights)
    for i in range(columns.shape[1]):
        for j in range(i + 1):
            pair = i * (i + 1) // 2 + j
            for k in used:
                weight = weights[k]
                for e in range(columns.shape[2]):
                    a, b = columns[k, i, e], columns[k, j, e]
                    sums[pair, e] += weight * ((a - b) ** 2 if apart else a * b)


@kernel
def _add_gradient(columns: In3, weights: In1, slope: In2, apart: bool, found: Out1) -> None:
    used = np.flatnonzero(weights)
    for i in range(columns.shape[1]):
        for j in range(i + 1):
            pair = i * (i + 1) // 2 + j
            for k in used:
                total = 0.0
                for e in range(columns.shape[2]):
                    a, b = columns[k, i, e], columns[k, j, e]
                    total += slope[pair, e] * ((a - b) ** 2 if apart else a * b)
                found[k] += weights[k] * total
