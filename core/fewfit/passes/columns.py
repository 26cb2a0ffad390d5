"""Measure the columns, and choose from that the coordinates in which a fit works.

Standardising centres and scales each column, so that units do not matter. Whitening also
decorrelates them, so that one step size suits every direction.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fewfit import kernels
from fewfit.arrays import Floats, require_finite
from fewfit.errors import InputError
from fewfit.model import Scaling
from fewfit.partitions import join
from fewfit.tasks import Tasks, TaskSet

# The columns of x, or y as a single column.
Side = Literal["x", "y"]

# A column is constant, up to rounding, if its standard deviation is below CONSTANT_SPREAD times
# its mean.
CONSTANT_SPREAD = 1e-12
# A column that passed through float32 is constant if that ratio is below COARSE_SPREAD, and it
# has at most FEW_VALUES distinct values, which are not whole numbers.
COARSE_SPREAD, FEW_VALUES = 1e-7, 32
# A standardised column whose mean square is below MIN_MEAN_SQUARE was constant.
MIN_MEAN_SQUARE = 1e-23
# An eigenvalue below MIN_EIGENVALUE times the largest means that columns are collinear.
MIN_EIGENVALUE = 1e-11
# The size of the sample that tells whether the columns are already white.
SAMPLE_ROWS_PER_COLUMN = 10


class Moments(NamedTuple):
    """The mean (k,) and standard deviation (k,) of k columns."""

    mean: Floats
    deviation: Floats

    @property
    def root_mean_square(self) -> Floats:
        return np.hypot(self.mean, self.deviation)


class TableMoments(NamedTuple):
    """The moments of the features, and of the target."""

    x: Moments
    y: Moments


def measure(tasks: TaskSet) -> TableMoments:
    """The moments of x and y. This is also where a fit refuses values that are not finite."""
    return TableMoments(moments(tasks, "x"), moments(tasks, "y"))


def moments(tasks: TaskSet, side: Side) -> Moments:
    """The moments of x or of y, merged from those of the partitions."""
    with np.errstate(all="ignore"):
        counts, means, deviations = map(np.array, zip(*tasks.gather(_moments, side), strict=True))
        shares = counts / tasks.n_rows
        # Differences from the first partition's mean keep a constant column exactly constant.
        mean = means[0] + shares @ (means - means[0])
        found = Moments(mean, np.sqrt(shares @ (deviations**2 + (means - mean) ** 2)))
        overflows = ~np.isfinite(found.root_mean_square**2 * tasks.n_rows)
    if overflows.any():
        tasks.gather(_require_finite, side)
        raise InputError(
            f"Column {overflows.argmax()} of {side} is too large to square. Rescale it."
        )
    return found


def are_constant(tasks: TaskSet, side: Side, measured: Moments) -> NDArray[np.bool_]:
    """(k,) which columns differ by rounding alone."""
    mean, deviation = measured
    constant = deviation <= CONSTANT_SPREAD * np.abs(mean)
    doubtful = deviation <= np.maximum(COARSE_SPREAD * np.abs(mean), CONSTANT_SPREAD)
    for j in np.flatnonzero(doubtful & ~constant):
        values = np.unique(np.concatenate(tasks.gather(_distinct_values, side, int(j))))
        if len(values) > min(FEW_VALUES, tasks.n_rows / 4):
            continue
        if deviation[j] <= COARSE_SPREAD * abs(mean[j]):
            # Large whole numbers, such as timestamps, really do differ in their last digits.
            constant[j] = not _are_whole(values)
        else:
            # Near zero, rounding errors such as 0.1 + 0.2 − 0.3 have only a few binary digits.
            constant[j] = _are_whole(np.frexp(values)[0] * 256)
    return constant


def _columns(part: Tasks, side: Side) -> Floats:
    return np.ascontiguousarray(part.features) if side == "x" else part.y[:, None]


def _moments(part: Tasks, side: Side) -> tuple[int, Floats, Floats]:
    return part.n_rows, *kernels.columns.moments(part, _columns(part, side))


def _require_finite(part: Tasks, side: Side) -> None:
    require_finite(_columns(part, side), side)


def _distinct_values(part: Tasks, side: Side, column: int) -> Floats:
    """A column's distinct values, up to one more than FEW_VALUES."""
    return np.unique(_columns(part, side)[:, column])[: FEW_VALUES + 1]


def _are_whole(values: Floats) -> bool:
    return np.allclose(values, values.round(), rtol=0, atol=1e-9)


def gram(tasks: TaskSet) -> Floats:
    """(p, p) XᵀX."""
    return tasks.reduce(kernels.products.gram)


def even_moments(tasks: TaskSet, centre: Floats) -> Floats:
    """(2, p) the sums of (x − centre)² and of (x − centre)⁴."""
    return tasks.reduce(kernels.columns.even_moments, centre)


def extremes(part: Tasks) -> Floats:
    """(2, d) the least and the greatest value of each column of a partition."""
    return np.stack([part.x.min(axis=0), part.x.max(axis=0)])


def choose_scaling(
    tasks: TaskSet, moments: TableMoments, *, intercept: bool = True, standardize: bool = True
) -> Scaling:
    """The scaling for tasks with these moments."""
    if not standardize:
        return Scaling(intercept, np.zeros(tasks.n_features), np.ones(tasks.n_features), 0.0, 1.0)
    x_centre, x_scale = _centre_and_scale(tasks, "x", moments.x, intercept)
    y_centre, y_scale = _centre_and_scale(tasks, "y", moments.y, intercept)
    return Scaling(intercept, x_centre, x_scale, float(y_centre[0]), float(y_scale[0]))


def standardise(part: Tasks, scaling: Scaling) -> Tasks:
    """The tasks in standardised coordinates. x is copied unless it stays as it is."""
    part = part.plain()
    x = part.x
    if scaling.intercept or (scaling.x_scale != 1).any():
        x = kernels.columns.standardise(part, scaling.x_centre, scaling.x_scale, scaling.intercept)
    roles = part.roles.shifted(int(scaling.intercept))
    return Tasks(x, scaling.targets(part.y), part.offsets, part.ids, roles)


def mean_weight(tasks: TaskSet) -> float:
    """Of the rows. It is 1 if they carry none."""
    return sum(tasks.gather(_total_weight)) / tasks.n_rows


def _total_weight(part: Tasks) -> float:
    return float(part.roles.carried.precision(part.x).sum())


def weigh(part: Tasks, scaling: Scaling, unit: float) -> Tasks:
    """`standardise`, and then scale each row by the root of its weight over `unit`.

    All rows then have the noise of a row of that weight. The intercept's column is scaled too, and
    no column is a time any more.
    """
    standard = standardise(part, scaling)
    if not part.roles.carried:
        return standard
    root = np.sqrt(part.roles.carried.precision(part.x) / unit)
    return Tasks(standard.x * root[:, None], standard.y * root, part.offsets, part.ids)


def standardised_moments(moments: TableMoments, scaling: Scaling) -> TableMoments:
    """What the moments become in standardised coordinates, found without another pass."""
    x, y = moments
    deviation = np.pad(x.deviation / scaling.x_scale, (int(scaling.intercept), 0))
    return TableMoments(
        Moments(scaling.rows(x.mean[None])[0], deviation),
        Moments(scaling.targets(y.mean), y.deviation / scaling.y_scale),
    )


def subtract_offset(part: Tasks, offset: float) -> Tasks:
    """The same tasks with the targets y − offset."""
    return Tasks(part.x, part.y - offset, part.offsets, part.ids, part.roles)


def _centre_and_scale(
    tasks: TaskSet, side: Side, moments: Moments, centred: bool
) -> tuple[Floats, Floats]:
    """Each column's mean and standard deviation, or else zero and its root mean square."""
    (mean, deviation), size = moments, moments.root_mean_square
    constant = are_constant(tasks, side, moments)
    size[constant & (deviation >= COARSE_SPREAD * size)] = 1.0  # the column is zero, to rounding
    if not centred:
        return np.zeros_like(mean), size
    # A constant column gets a large scale, so that its rounding errors are not blown up.
    return mean, np.where(constant, np.maximum(size, deviation / CONSTANT_SPREAD), deviation)


@dataclass(frozen=True, eq=False)
class Whitening:
    """The linear map x → Ax that makes XᵀX / N the identity.

    Attributes:
        variances: (k,) The variance along each of its directions, with the columns scaled to unit
            mean square. k is less than d if columns are constant or collinear.
        matrix: A (k, d), or None if the columns are already white.
    """

    variances: Floats
    matrix: Floats | None = None

    @classmethod
    def fit(cls, tasks: TaskSet) -> "Whitening":
        if _looks_white(tasks):
            return cls(np.ones(tasks.n_features))
        products = gram(tasks) / tasks.n_rows
        squares = products.diagonal()
        varies = squares > MIN_MEAN_SQUARE * min(1.0, squares.max())
        if not varies.any():
            return cls(np.ones(tasks.n_features))
        # With unit diagonal, the eigenvalues do not depend on the columns' units.
        unit = np.divide(1, np.sqrt(squares), out=np.zeros(len(products)), where=varies)
        values, vectors = np.linalg.eigh(products * unit * unit[:, None])
        kept = values > MIN_EIGENVALUE * values[-1]
        return cls(values[kept], (vectors[:, kept] / np.sqrt(values[kept])).T * unit)

    @property
    def size(self) -> int:
        return len(self.variances)

    def damping(self, ridge: float) -> Floats:
        """(k,) the factor by which a ridge shortens each direction's step; 1 from variance 1 up."""
        return np.minimum(1.0, self.variances * (1 + ridge) / (self.variances + ridge))

    def gradients(self, vectors: Floats) -> Floats:
        """Rows of x or gradients (n, d), in the white coordinates (n, k)."""
        return vectors if self.matrix is None else vectors @ self.matrix.T

    def coefficients(self, vectors: Floats) -> Floats:
        """White coefficients (n, k), as coefficients of the tasks' own columns (n, d)."""
        return vectors if self.matrix is None else vectors @ self.matrix


def _looks_white(tasks: TaskSet) -> bool:
    """Whether a sample of rows shows XᵀX / N to be within 1 of I, in the Frobenius norm.

    XᵀX costs as much as d/10 gradient steps, so with many columns a sample is tried first.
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
    return bool(distance - d * (d + 1) / len(sample) < 1)  # corrected for sampling error


def _sample_rows(part: Tasks, share: float, most: int) -> Floats:
    """About this share of the rows of x, chosen independently of their order.

    The low digits of the last column serve as random numbers. If it has few distinct values, the
    sample has the wrong size or is not white, and the caller falls back on all rows.
    """
    digits = part.x[:, -1] * 1009.7
    sample: Floats = part.x[np.flatnonzero(digits - np.floor(digits) < share)[:most]]
    return sample
