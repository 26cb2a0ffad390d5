"""Coordinates in which the features are uncorrelated, so that one step size suits them all."""

from dataclasses import dataclass

import numpy as np

from fewfit.arrays import Floats
from fewfit.partitions import join
from fewfit.passes import columns as moments
from fewfit.tasks import Tasks, TaskSet

# A standardised column with a smaller mean square was constant.
MIN_MEAN_SQUARE = 1e-23
# A direction with a smaller share of the variance is a linear dependence among the columns.
MIN_EIGENVALUE = 1e-11
SAMPLE_ROWS_PER_COLUMN = 10


@dataclass(frozen=True, eq=False)
class Whitening:
    """The map x → Ax, with A (k, d), that makes XᵀX / N the identity. None stands for A = I.

    `variances` (k,) are what the directions had before, among columns of unit size. k is less than
    d if columns are constant or collinear.
    """

    variances: Floats
    matrix: Floats | None = None

    @classmethod
    def fit(cls, tasks: TaskSet) -> "Whitening":
        if _looks_white(tasks):
            return cls(np.ones(tasks.n_features))
        gram = moments.gram(tasks) / tasks.n_rows
        squares = gram.diagonal()
        varies = squares > MIN_MEAN_SQUARE * min(1.0, squares.max())
        if not varies.any():
            return cls(np.ones(tasks.n_features))
        # With unit diagonal, the eigenvalues do not depend on the columns' units.
        unit = np.divide(1, np.sqrt(squares), out=np.zeros(len(gram)), where=varies)
        values, vectors = np.linalg.eigh(gram * unit * unit[:, None])
        kept = values > MIN_EIGENVALUE * values[-1]
        return cls(values[kept], (vectors[:, kept] / np.sqrt(values[kept])).T * unit)

    @property
    def size(self) -> int:
        return len(self.variances)

    def damping(self, ridge: float) -> Floats:
        """(k,) the share of each direction's step that a ridge leaves: all, from variance 1 up."""
        return np.minimum(1.0, self.variances * (1 + ridge) / (self.variances + ridge))

    def gradients(self, vectors: Floats) -> Floats:
        """Rows of x or gradients (n, d), in the white coordinates (n, k)."""
        return vectors if self.matrix is None else vectors @ self.matrix.T

    def coefficients(self, vectors: Floats) -> Floats:
        """White coefficients (n, k), as coefficients of the tasks' own columns (n, d)."""
        return vectors if self.matrix is None else vectors @ self.matrix


def _looks_white(tasks: TaskSet) -> bool:
    """Whether a sample of rows shows XᵀX / N to be within 1 of I, in the Frobenius norm.

    XᵀX costs as much as d/10 gradient steps, so with many columns it pays to look first.
    """
    d = tasks.n_features
    share = SAMPLE_ROWS_PER_COLUMN * d / tasks.n_rows
    if d < 32 or share > 0.5:
        return False
    sample = join(tasks.gather(_sample_rows, share, 2 * SAMPLE_ROWS_PER_COLUMN * d + 1))
    if not 0.5 <= len(sample) / (share * tasks.n_rows) <= 2:
        return False
    rough = sample.astype(np.float32)
    distance = np.sum((rough.T @ rough / len(sample) - np.eye(d)) ** 2)
    return bool(distance - d * (d + 1) / len(sample) < 1)  # less what sampling alone would give


def _sample_rows(part: Tasks, share: float, most: int) -> Floats:
    """About this share of x. The later digits of its last column choose, and not the rows' order.

    If that column has few values, the sample has the wrong size or is not white, so all rows count.
    """
    digits = part.x[:, -1] * 1009.7
    sample: Floats = part.x[np.flatnonzero(digits - np.floor(digits) < share)[:most]]
    return sample
