"""Find columns that say nothing of their own: constant, duplicated or collinear ones."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fewfit.arrays import Floats, Ints
from fewfit.errors import Notice
from fewfit.passes.columns import Moments, are_constant
from fewfit.tasks import Tasks, TaskSet

# A mix of standardised columns with a smaller variance is constant, to a file's precision.
DEPENDENT = 1e-5
# A column takes part in such mixes if its squared weight is above this.
INVOLVED = 1e-3
MAX_NAMES = 12
# In cells of x: how much is standardised at a time.
_CHUNK = 2_000_000


@dataclass(frozen=True, eq=False)
class Columns:
    """Each column's `mean` and `deviation` (d,), 0 if constant, and their `correlation` (d, d)."""

    n_rows: int
    mean: Floats
    deviation: Floats
    correlation: Floats

    @classmethod
    def measure(cls, tasks: TaskSet, moments: Moments) -> "Columns":
        mean = moments.mean
        deviation = np.where(are_constant(tasks, "x", moments), 0.0, moments.deviation)
        unit = np.divide(1, deviation, out=np.zeros_like(mean), where=deviation > 0)
        gram = tasks.reduce(_standardised_gram, mean, unit)
        return cls(tasks.n_rows, mean, deviation, gram / tasks.n_rows)


def _standardised_gram(part: Tasks, mean: Floats, unit: Floats) -> Floats:
    gram, step = np.zeros((len(mean), len(mean))), _CHUNK // max(1, len(mean))
    for start in range(0, part.n_rows, step):
        chunk = part.x[start : start + step] - mean
        chunk *= unit
        gram += chunk.T @ chunk
    return gram


def column_warnings(
    columns: Columns, names: Sequence[str], groups: Sequence[Sequence[int]]
) -> list[Notice]:
    """A warning for each kind of fault, which names its columns. Each is named only once."""
    varies = columns.deviation > 0
    kept = varies.copy()
    for group in groups:  # one level of a text feature always follows from the others
        kept[[j for j in group if varies[j]][-1:]] = False
    alike = (np.abs(columns.correlation) > 1 - DEPENDENT) & kept & kept[:, None]
    duplicated = np.flatnonzero(alike.sum(axis=1) > 1)
    kept &= ~np.tril(alike, -1).any(axis=1)

    faults = [
        ("constant_columns", np.flatnonzero(~varies), "are constant, and tell nothing"),
        ("duplicated_columns", duplicated, "repeat one another, and split one effect"),
    ]
    notices = []
    if kept.sum() >= columns.n_rows:
        message = (
            f"There are {kept.sum()} columns but only {columns.n_rows} rows, so single "
            "coefficients mean little. Add rows, or leave features out."
        )
        notices.append(Notice("more_columns_than_rows", message))
    else:
        fault = "are collinear, so their single coefficients mean little"
        faults.append(("collinear_columns", _collinear(columns, np.flatnonzero(kept)), fault))
    return notices + [
        Notice(code, f"These columns {fault}: {_listed(found, names)}. Predictions are unharmed.")
        for code, found, fault in faults
        if len(found)
    ]


def _collinear(columns: Columns, kept: Ints) -> Ints:
    values, vectors = np.linalg.eigh(columns.correlation[np.ix_(kept, kept)])
    involved: Ints = kept[(vectors[:, values < DEPENDENT] ** 2).sum(axis=1) > INVOLVED]
    return involved


def _listed(found: Ints, names: Sequence[str]) -> str:
    more = f" and {len(found) - MAX_NAMES} more" if len(found) > MAX_NAMES else ""
    return ", ".join(names[j] for j in found[:MAX_NAMES]) + more
