"""Henderson's mixed-model equations, solved by conjugate gradients in passes over the rows.

With A = [X Z] and θ = (β, u), they are (AᵀV⁻¹A + Λ)θ = AᵀV⁻¹y. Λ is θ's prior precision. V is the
covariance that tasks' own effects and the noise give, so it has a block for each task. The matrix
is never formed, and a pass costs time in proportion to the rows.

A count or a yes/no target is replaced by a site of expectation propagation, as it is everywhere.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from fewfit import kernels
from fewfit.arrays import Floats, Ints
from fewfit.model import Scaling
from fewfit.model.groups import Factors
from fewfit.model.latent import LatentModel
from fewfit.model.predictive import TargetTransform
from fewfit.model.propagation import Cavity, Likelihood, Sites, towards
from fewfit.partitions import Partitioned
from fewfit.tasks import Tasks, TaskSet

# The prior variance of a standardised fixed effect. It only keeps the equations solvable.
FIXED_VARIANCE = 1e5
# The preconditioner is exact for the fixed effects, and for the smallest factors up to this many
# levels. Those are the most confounded with each other. For other levels it is diagonal.
DENSE_LEVELS = 300
# A solve ends at about this squared error, in posterior standard deviations.
TOLERANCE, MAX_STEPS = 1e-3, 300
# With this many rows, a task's mean function is that of a long task.
_LONG = 1_000


class Variances(NamedTuple):
    """A root (k, k) of the covariance of a task's effects; each factor's (C,); the noise's."""

    task_root: Floats
    factors: Floats
    noise: float


@dataclass(frozen=True, eq=False)
class Formula:
    """What the model holds.

    Attributes:
        transform: The family, and the way to the latent scale, which all else is on.
        scaling: Standardises x, after a column of ones if there is an intercept.
        fixed: (p,) The standardised columns that make X.
        own: (k,) Those that make W.
        factors: Those that make Z.
        about: A model without groups, whose mean function is the offset.
    """

    transform: TargetTransform
    scaling: Scaling
    fixed: Ints
    own: Ints
    factors: Factors
    about: LatentModel | None = None


class Levels(NamedTuple):
    """The `keys` (L,) of a table's levels in ascending order, and the `factor` (L,) of each."""

    keys: Floats
    factor: Ints

    @classmethod
    def of(cls, tasks: TaskSet, factors: Factors) -> "Levels":
        keys, factor = map(np.concatenate, zip(*tasks.gather(_levels_in, factors), strict=True))
        keys, first = np.unique(keys, return_index=True)
        return cls(keys, factor[first])


def _levels_in(part: Tasks, factors: Factors) -> tuple[Floats, Ints]:
    keys, first = np.unique(factors.keys(levels_of(part)), return_index=True)
    return keys, first % max(1, len(factors))


def levels_of(part: Tasks) -> Floats:
    """(N, G) each row's level of each group."""
    return part.roles.carried.levels(part.x)


def level_matrix(part: Tasks, factors: Factors, keys: Floats) -> Any:
    """The sparse Z (N, L), with a column for each of the `keys`."""
    places = keys.searchsorted(factors.keys(levels_of(part)))
    return _sparse_rows(factors.loadings(part.x), places, len(keys))


@dataclass(frozen=True, eq=False)
class Design:
    """One partition's matrices: `fixed` X (N, p), `grouped` Z (N, L) and `own` W (N, k).

    `offset` is (N,).
    """

    tasks: Tasks
    fixed: Floats
    grouped: Any
    own: Floats
    offset: Floats
    likelihood: Likelihood
    sites: Sites

    @classmethod
    def of(cls, part: Tasks, formula: Formula, keys: Floats) -> "Design":
        rows, transform = part.rows, formula.transform
        standard, grouped = formula.scaling.rows(rows.x), level_matrix(part, formula.factors, keys)
        own = np.ascontiguousarray(standard[:, formula.own])
        about, family = formula.about, transform.family
        offset = about.prior_mean(about.read(rows), _LONG) if about else np.zeros(part.n_rows)
        weight = family.noise_weight(rows.weight, rows.trials)
        y = transform.observe(rows.rates if family.is_gaussian else rows.y)
        given: Any = [1.0 if part is None else part for part in (weight, rows.trials)]
        likelihood = Likelihood(family, y, *given)
        fixed = np.ascontiguousarray(standard[:, formula.fixed])
        return cls(part, fixed, grouped, own, offset, likelihood, likelihood.first_sites())

    def times(self, theta: Floats) -> Floats:
        """Aθ (N, S) for θ (p + L, S)."""
        p = self.fixed.shape[1]
        product: Floats = self.fixed @ theta[:p]
        return product + self.grouped @ theta[p:] if len(theta) > p else product

    def transposed_times(self, values: Floats) -> Floats:
        """Aᵀv (p + L, S) for v (N, S)."""
        return np.vstack([self.fixed.T @ values, self.grouped.T @ values])

    def task_sums(self, values: Floats) -> Floats:
        """(T, k, S) each task's Wᵀv, for v (N, S)."""
        return kernels.products.task_sums(self.own, self.tasks.offsets, values)

    def from_tasks(self, effects: Floats) -> Floats:
        """Wb (N, S) for each task's effects b (T, k, S)."""
        return kernels.products.task_products(self.own, self.tasks.offsets, effects)


def _sparse_rows(values: Floats, columns: Ints, width: int) -> Any:
    """The matrix (N, width) with these values (N, m) in these columns (N, m)."""
    starts = values.shape[1] * np.arange(len(values) + 1)
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(values), width))


@dataclass(frozen=True, eq=False)
class Block:
    """One partition's part of the equations.

    Attributes:
        design: Its rows.
        precision: (N,) Of each row given its task's effects. It is 0 for a row that is left out.
        grams: (T, k, k) Each task's WᵀW, weighted by those.
        roots: (T, k, k) R, where RᵀR is the posterior covariance of a task's effects given θ.
    """

    design: Design
    precision: Floats
    grams: Floats
    roots: Floats

    @classmethod
    def of(
        cls, design: Design, variances: Variances, kept: NDArray[np.bool_] | bool = True
    ) -> "Block":
        precision = kept / (design.sites.variance + variances.noise / design.likelihood.weight)
        grams, root = design.task_sums(design.own * precision[:, None]), variances.task_root
        lower = np.linalg.cholesky(np.eye(len(root)) + root.T @ grams @ root)
        return cls(design, precision, grams, np.linalg.inv(lower) @ root.T)

    @cached_property
    def covariances(self) -> Floats:
        return self.roots.mT @ self.roots

    def inverse(self, values: Floats) -> Floats:
        """V⁻¹v (N, S), by Woodbury's identity."""
        design, precision = self.design, self.precision[:, None]
        effects = self.covariances @ design.task_sums(precision * values)
        return precision * (values - design.from_tasks(effects))

    def inverse_diagonal(self) -> Floats:
        """(N,) the diagonal of V⁻¹."""
        design = self.design
        leverage = np.vecdot(design.from_tasks(self.covariances), design.own) * self.precision
        return np.asarray(self.precision * np.maximum(1 - leverage, 1e-12))

    def product(self, theta: Floats) -> Floats:
        """AᵀV⁻¹Aθ."""
        return self.design.transposed_times(self.inverse(self.design.times(theta)))

    def residual(self, theta: Floats) -> Floats:
        """(N, 1) y − Aθ, for θ (p + L, 1)."""
        design = self.design
        return (design.sites.value - design.offset)[:, None] - design.times(theta)

    def sums(self, dense: Ints) -> tuple[Floats, Floats, Floats]:
        """AᵀV⁻¹y (p + L, 1); AᵀV⁻¹A for X and the `dense` levels; and ZᵀV⁻¹Z's diagonal (L,)."""
        design, z = self.design, self.design.grouped
        both = self.inverse(np.column_stack([design.fixed, design.sites.value - design.offset]))
        products, p = design.transposed_times(both), design.fixed.shape[1]
        if not z.shape[1]:
            return products[:, p:], products[:, :p], np.empty(0)
        weighted, explained = self._whitened(z)
        some, own = weighted[:, dense], explained[:, dense]
        across = products[p + dense, :p]
        gram = np.block(
            [[products[:p, :p], across.T], [across, (some.T @ some - own.T @ own).toarray()]]
        )
        return products[:, p:], gram, _squares(weighted) - _squares(explained)

    def information(self, z: Any) -> Floats:
        """The diagonal of ZᵀV⁻¹Z, for any sparse Z."""
        weighted, explained = self._whitened(z)
        return _squares(weighted) - _squares(explained)

    def _whitened(self, z: Any) -> tuple[Any, Any]:
        """Sparse P and Q with ZᵀV⁻¹Z = PᵀP − QᵀQ."""
        (n_tasks, k, _), root = self.roots.shape, np.sqrt(self.precision)
        weighted = sparse.diags_array(root) @ z
        own = self.design.from_tasks(self.roots.mT) * root[:, None]
        columns = k * self.design.tasks.owner[:, None] + np.arange(k)
        return weighted, _sparse_rows(own, columns, k * n_tasks).T.tocsr() @ weighted

    def with_better_sites(self, theta: Floats, level_variances: Floats) -> Design:
        """After one sweep of expectation propagation, given θ and its levels' variances (L,)."""
        design, own = self.design, self.inverse_diagonal()
        value, variance = design.sites
        own *= np.maximum(1 - own * (design.grouped.power(2) @ level_variances), 0.1)
        dual = self.inverse(self.residual(theta))[:, 0]
        cavity = Cavity(value - dual / own, np.maximum(1 / own - variance, 1e-6))
        matched = design.likelihood.matched_sites(cavity)[0]
        return replace(design, sites=towards(design.sites, matched))


def _squares(matrix: Any) -> Floats:
    """The sum of squares of each column of a sparse matrix in rows."""
    return np.bincount(matrix.indices, matrix.data**2, matrix.shape[1]).astype(np.float64)


@dataclass(frozen=True, eq=False)
class Equations:
    """The equations of all partitions.

    Attributes:
        blocks: One for each partition.
        prior: (p + L,) The diagonal of Λ.
        right: (p + L, 1) AᵀV⁻¹y.
        information: (L,) The diagonal of ZᵀV⁻¹Z.
        dense: The places in θ for which the preconditioner is exact.
        dense_root: R, where RRᵀ is the inverse of that part of the matrix.
    """

    blocks: Partitioned[Block]
    prior: Floats
    right: Floats
    information: Floats
    dense: Ints
    dense_root: Floats

    @classmethod
    def of(cls, blocks: Partitioned[Block], levels: Levels, variances: Variances) -> "Equations":
        sizes = np.bincount(levels.factor, minlength=len(variances.factors))
        order = np.argsort(sizes, kind="stable")
        dense = np.flatnonzero(np.isin(levels.factor, order[sizes[order].cumsum() <= DENSE_LEVELS]))
        right, gram, information = blocks.reduce(Block.sums, dense)
        p = len(gram) - len(dense)
        prior = 1 / np.append(np.full(p, FIXED_VARIANCE), variances.factors[levels.factor])
        places = np.append(np.arange(p), p + dense)
        # Rounding can leave the Gram matrix of collinear columns with a negative eigenvalue.
        unit = prior[places] ** -0.5
        values, vectors = np.linalg.eigh(gram * unit * unit[:, None])
        values = 1 + np.maximum(values, 1e-15 * values.max(initial=0.0))
        root = unit[:, None] * vectors / np.sqrt(values)
        return cls(blocks, prior, right, np.maximum(information, 0.0), places, root)

    @property
    def n_fixed(self) -> int:
        return len(self.prior) - len(self.information)

    @property
    def is_dense(self) -> bool:
        return len(self.dense) == len(self.prior)

    @cached_property
    def level_variances(self) -> Floats:
        """(L,) each level's posterior variance, given the fixed effects and all other levels.

        What a level shares with those cancels in a prediction, which adds them all up.
        """
        return 1 / (self.information + self.prior[self.n_fixed :])

    def solve(self, right: Floats, start: Floats | None = None) -> Floats:
        """θ (p + L, S) for S right-hand sides, by preconditioned conjugate gradients."""
        if self.is_dense:
            return self._preconditioned(right)
        theta = np.zeros_like(right) if start is None else start.copy()
        residual = right.copy() if start is None else right - self._times(theta)
        direction = self._preconditioned(residual)
        size = np.vecdot(residual.T, direction.T)
        # Where levels are confounded only the prior tells them apart, so a residual looks smaller.
        shrinkage = np.append(np.ones(self.n_fixed), self.level_variances) * self.prior
        enough = TOLERANCE * np.delete(shrinkage, self.dense).min()
        for _ in range(MAX_STEPS):
            if not size.max() > enough:
                break
            product = self._times(direction)
            step = size / (np.vecdot(direction.T, product.T) + 1e-300)
            theta += step * direction
            residual -= step * product
            steepest, before = self._preconditioned(residual), size
            size = np.vecdot(residual.T, steepest.T)
            direction = steepest + size / (before + 1e-300) * direction
        return theta

    def _times(self, theta: Floats) -> Floats:
        return self.blocks.reduce(Block.product, theta) + self.prior[:, None] * theta

    def _preconditioned(self, residual: Floats) -> Floats:
        result: Floats = np.append(np.zeros(self.n_fixed), self.level_variances)[:, None] * residual
        result[self.dense] = self.dense_root @ (self.dense_root.T @ residual[self.dense])
        return result


class Solution(NamedTuple):
    """θ (p + L, 1) for a whole table, with its `levels`, `designs` and `equations`."""

    theta: Floats
    levels: Levels
    designs: Partitioned[Design]
    equations: Equations


# Sites are refined until θ moves by less than SETTLED, or MAX_SWEEPS times.
SETTLED, MAX_SWEEPS = 0.003, 20


def solve(tasks: TaskSet, formula: Formula, variances: Variances) -> Solution:
    """The fixed effects and every level's effect, from all rows."""
    levels = Levels.of(tasks, formula.factors)
    designs = tasks.map(Design.of, formula, levels.keys)
    theta = np.zeros((len(formula.fixed) + len(levels.keys), 1))
    for sweep in range(MAX_SWEEPS):
        equations = Equations.of(designs.map(Block.of, variances), levels, variances)
        before, theta = theta, equations.solve(equations.right, theta)
        is_settled = sweep > 2 and np.abs(theta - before).max() < SETTLED
        if is_settled or formula.transform.family.is_gaussian:
            break
        designs = equations.blocks.map(Block.with_better_sites, theta, equations.level_variances)
    return Solution(theta, levels, designs, equations)
