"""Sums over the columns for every pair of rows, in each of E small sets of n rows.

`columns` is (q, n, E): the sets are on the last axis, so that the innermost loop vectorises. The P
pairs include each row with itself, and are in the order of `np.tril_indices(n)`. In one column, a
pair's value is its rows' squared difference if `apart`, and otherwise their product.
"""

import numpy as np

from fewfit.arrays import Floats
from fewfit.kernels.jit import In1, In2, In3, Out1, Out2, inline, kernel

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


@inline
def _value(columns: In3, k: int, i: int, j: int, e: int, apart: bool) -> float:
    a, b = columns[k, i, e], columns[k, j, e]
    return float((a - b) * (a - b) if apart else a * b)


@kernel
def _add_weighted(columns: In3, weights: In1, apart: bool, sums: Out2) -> None:
    # Columns are taken in threes, which share each load and store of `sums`. Two more columns, of
    # weight 0, pad the last group.
    used = np.append(np.flatnonzero(weights), np.zeros(2, np.int64))
    factors = np.append(weights[used[:-2]], np.zeros(2))
    for i in range(columns.shape[1]):
        for j in range(i + 1):
            pair = i * (i + 1) // 2 + j
            for m in range(0, len(used) - 2, 3):
                k0, k1, k2 = used[m], used[m + 1], used[m + 2]
                w0, w1, w2 = factors[m], factors[m + 1], factors[m + 2]
                for e in range(columns.shape[2]):
                    sums[pair, e] += (
                        w0 * _value(columns, k0, i, j, e, apart)
                        + w1 * _value(columns, k1, i, j, e, apart)
                        + w2 * _value(columns, k2, i, j, e, apart)
                    )


@kernel
def _add_gradient(columns: In3, weights: In1, slope: In2, apart: bool, found: Out1) -> None:
    used = np.flatnonzero(weights)
    for i in range(columns.shape[1]):
        for j in range(i + 1):
            pair = i * (i + 1) // 2 + j
            for k in used:
                total = 0.0
                for e in range(columns.shape[2]):
                    total += slope[pair, e] * _value(columns, int(k), i, j, e, apart)
                found[k] += weights[k] * total
