"""The shared slopes and curves: a ridge regression under the tasks' covariance.

Each term's strength maximises the evidence, by MacKay's fixed point. See MacKay, "Bayesian
Interpolation", Neural Computation 4, 1992.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fewfit.arrays import Floats, Ints
from fewfit.flexible.design import Design
from fewfit.flexible.sample import Sample, Windows
from fewfit.model.flexible.baseline import additive_model
from fewfit.model.flexible.posterior import Posterior, with_sites

ITERATIONS = 6
# The prior variances that the constant keeps, and that slopes and curves start from.
CONSTANT_VARIANCE, SLOPE_VARIANCE, CURVE_VARIANCE = 1e3, 0.1, 0.02
# In rows: how much of the design matrix is held at a time.
_CHUNK = 10_000


class Strengths(NamedTuple):
    """The prior variance of each weight (Q,), and of each term, which its weights are drawn to."""

    weights: Floats
    terms: Floats

    @classmethod
    def first(cls, design: Design) -> "Strengths":
        terms = np.full(max(2, design.term.max() + 1), CURVE_VARIANCE)
        terms[:2] = CONSTANT_VARIANCE, SLOPE_VARIANCE
        return cls(terms[design.term], terms)


class Additive(NamedTuple):
    """A fitted additive model.

    Attributes:
        coefficients: (1 + p + K, F + 1) As a `Baseline` holds them: each fold's, then all rows'.
        values: (F + 1, N) What each of those predicts for every row.
        strengths: The same in every fold.
        log_evidence: Less a constant that depends on the covariance alone.
    """

    coefficients: Floats
    values: Floats
    strengths: Strengths
    log_evidence: float


@dataclass(frozen=True, eq=False)
class NormalEquations:
    """XᵀC⁻¹X (F + 1, Q, Q) and XᵀC⁻¹z (F + 1, Q), where z are the sites' values."""

    sample: Sample
    design: Design
    grams: Floats
    products: Floats

    @classmethod
    def of(
        cls, sample: Sample, design: Design, windows: Windows, posterior: Posterior
    ) -> "NormalEquations":
        # Whitening by the Cholesky factor mixes a row only with those before it in its window. So
        # a fold that learns from a window's first rows can use the same whitened rows.
        covariance = with_sites(posterior.prior_covariance, posterior.sites, windows.present)
        whitening = np.linalg.inv(np.linalg.cholesky(covariance))
        width, step = len(design.shapes) + 1, 1 + _CHUNK // windows.rows.shape[1]
        sums = np.zeros((len(sample.training), width, width))
        for start in range(0, len(whitening), step):
            some = slice(start, start + step)
            rows, present = windows.rows[some], windows.present[some]
            matrix = design.matrix(sample.tasks.x[rows.ravel()]).reshape(*rows.shape, -1)
            table = np.concatenate([matrix, posterior.sites.value[some, :, None]], axis=2)
            sums += _sums((whitening[some] @ table)[present], sample.training[:, rows[present]])
        shapes = design.shapes
        return cls(sample, design, shapes.T @ sums[:, :-1, :-1] @ shapes, sums[:, -1, :-1] @ shapes)

    def solve(self, start: Strengths, *, curves: bool) -> Additive:
        """Improve the strengths, and then fit each fold. Without `curves`, only the slopes."""
        design = self.design
        used = np.flatnonzero(curves | (design.term < 2))
        grams, products = self.grams[:, used[:, None], used], self.products[:, used]
        variances, terms = start.weights.copy(), start.terms
        for _ in range(ITERATIONS):
            variances[used], terms = _update(
                grams[-1],
                products[-1],
                variances[used],
                terms,
                design.term[used],
                design.pooling[used],
            )
        precisions = _with_ridge(grams, variances[used])
        weights = np.linalg.solve(precisions, products[..., None])[..., 0]
        log_det = np.linalg.slogdet(precisions[-1])[1] + np.log(variances[used]).sum()
        coefficients = design.shapes[:, used] @ weights.T
        values = additive_model(self.sample.tasks.x, design.knots, coefficients).T
        evidence = float(weights[-1] @ products[-1] - log_det) / 2
        return Additive(coefficients, values, Strengths(variances, terms), evidence)


def _sums(table: Floats, training: NDArray[np.bool_]) -> Floats:
    """(F + 1, k, k) each fold's sums of products, as the total less the rows that it leaves out."""
    total = table.T @ table
    return np.array([total - (left := table[~kept]).T @ left for kept in training])


def _update(
    gram: Floats, product: Floats, variances: Floats, terms: Floats, term: Ints, pooling: Floats
) -> tuple[Floats, Floats]:
    """Set each variance to its weights' sum of squares over their effective number."""
    inverse = np.linalg.inv(_with_ridge(gram, variances))
    squares, counts = (inverse @ product) ** 2, np.maximum(1 - inverse.diagonal() / variances, 0.0)
    seen, expected = (np.bincount(term, part, len(terms)) for part in (squares / variances, counts))
    terms = np.clip(terms * (seen + 1e-9) / (expected + 1e-9), 1e-12, CONSTANT_VARIANCE)
    terms[0] = CONSTANT_VARIANCE
    return (squares + pooling * terms[term]) / (counts + pooling), terms


def _with_ridge(grams: Floats, variances: Floats) -> Floats:
    """The grams plus the weights' prior precisions.

    A tiny share of the diagonal is added too, so that collinear columns with no noise still solve.
    """
    ridge = 1 / variances + 1e-12 * np.abs(grams.diagonal(axis1=-2, axis2=-1))
    with_ridge: Floats = grams + ridge[..., None] * np.eye(len(variances))
    return with_ridge
