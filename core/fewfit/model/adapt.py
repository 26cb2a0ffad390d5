"""Fit one task to its own rows under a model, and predict for it."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from statistics import NormalDist
from typing import Literal, NoReturn, Protocol

import numpy as np
from numpy.typing import ArrayLike

from fewfit.arrays import Floats, Ints, as_floats, require_finite
from fewfit.errors import InputError, Notice
from fewfit.model.outliers import DEVIATIONS, MAX_SUSPECTS, find_outliers, outlier_notices
from fewfit.model.prior import Prior
from fewfit.model.scaling import Scaling
from fewfit.model.summary import Summary, chunks, standardise, summarise

Solver = Literal["posterior", "least_squares"]

# A direction below this share of the largest singular value is rounding error.
_MIN_SINGULAR_VALUE = 1e-11


class Fitted(Protocol):
    """The parts of a `Model` that adapting reads."""

    @property
    def scaling(self) -> Scaling: ...

    @property
    def prior(self) -> Prior: ...

    @property
    def components(self) -> Floats: ...


@dataclass(frozen=True, eq=False)
class _Posterior:
    """θ given a task's rows, each divided by its noise's standard deviation.

    `shift` is the mean less μ. With Σ the prior's covariance, `cross` is XΣ and `covariance` is
    C = XΣXᵀ + I. `misfit` is rᵀC⁻¹r for r = y − Xμ: about 1 a row if the task is typical.
    """

    shift: Floats
    cross: Floats
    covariance: Floats
    misfit: float

    @cached_property
    def gain(self) -> Floats:
        """C⁻¹XΣ. The covariance of θ is Σ − crossᵀ gain."""
        return np.asarray(np.linalg.solve(self.covariance, self.cross))


@dataclass(frozen=True, eq=False, repr=False)
class AdaptedTask:
    """One task's regression, in the caller's units.

    Attributes:
        solver: How it was fitted.
        n_rows: How many rows it was fitted to.
        weights: (rank,) Its place in the standardised subspace, B(θ − μ).
        intercept: 0 if the model has none.
        coefficients: (d,) One for each feature.
        warnings: Such as `few_rows` and `outlying_rows`.
        outliers: Which of the rows that were given last have grossly wrong targets, by index.
    """

    solver: Solver
    n_rows: int
    weights: Floats
    intercept: float
    coefficients: Floats
    warnings: tuple[Notice, ...]
    _model: Fitted
    _posterior: _Posterior
    # A task that release 0.1.0 pickled has only the fields above.
    outliers: tuple[int, ...] = ()
    _summary: Summary | None = None
    _unweighted: Summary | None = None  # for least squares

    def __repr__(self) -> str:
        return f"AdaptedTask(solver={self.solver!r}, n_rows={self.n_rows})"

    @property
    def nbytes(self) -> int:
        """What this task holds beyond its model, once it has given an interval."""
        posterior = self._posterior
        held = [self.weights, self.coefficients, posterior.shift, posterior.covariance]
        held += [posterior.cross] * 2 + [*(self._summary or ()), *(self._unweighted or ())]
        return sum(array.nbytes for array in held)

    @property
    def standard_errors(self) -> Floats:
        """(1 + d,) how far the intercept, and then each coefficient, may be from the task's own.

        Each is the root of the posterior's mean squared error. With no intercept, the first is 0.
        """
        model, posterior = self._model, self._posterior
        scaling, prior = model.scaling, model.prior
        variance = np.vecdot(prior.factor, prior.factor) + prior.diagonal
        variance -= (posterior.cross * posterior.gain).sum(axis=0)
        origin = scaling.rows(np.zeros((1, len(self.coefficients))))
        bias = self.weights @ model.components - posterior.shift
        if self.solver == "posterior":
            bias[:] = 0.0
        slopes = slice(int(scaling.intercept), None)
        variance = np.concatenate([self._variance(origin), np.maximum(variance[slopes], 0.0)])
        dof = prior.scale_dof + self.n_rows
        variance *= task_scale(posterior.misfit, self.n_rows, prior.scale_dof) * dof / (dof - 2)
        errors = np.sqrt(variance + np.concatenate([origin @ bias, bias[slopes]]) ** 2)
        return np.asarray(errors * scaling.y_scale / np.concatenate([[1.0], scaling.x_scale]))

    def extend(self, x: ArrayLike, y: ArrayLike) -> "AdaptedTask":
        """The task with more rows x (n, d) and y (n,), as if it had been adapted to all at once.

        The cost does not depend on how many rows it has. This task is left as it is.
        """
        if self._summary is None:
            raise InputError("This task was pickled by release 0.1.0. Adapt to its rows again.")
        return _fit(self._model, x, y, self.solver, self)

    @np.errstate(all="ignore")
    def predict(self, x: ArrayLike) -> Floats:
        """(n,) the predictions for rows x (n, d)."""
        given = as_rows(x, len(self.coefficients))
        predictions: Floats = given.dot(self.coefficients) + self.intercept
        if not math.isfinite(np.add.reduce(predictions)):
            refuse_not_finite(x=given)
        return predictions

    def interval(self, x: ArrayLike, level: float = 0.9) -> tuple[Floats, Floats]:
        """Lower (n,) and upper (n,) bounds for the targets of rows x (n, d).

        Each pair holds its target with probability `level`, which lies between 0 and 1.
        """
        return self.predict_with_interval(x, level)[1:]

    @np.errstate(all="ignore")
    def predict_with_interval(self, x: ArrayLike, level: float) -> tuple[Floats, Floats, Floats]:
        """`predict` and `interval` together, which is quicker than one after the other."""
        check_level(level)
        model, posterior = self._model, self._posterior
        given = as_rows(x, len(self.coefficients))
        centre, design = given.dot(self.coefficients) + self.intercept, model.scaling.rows(given)

        prior = model.prior
        noise = prior.noise(design) if prior.noise_grows else prior.noise_variance
        variance = self._variance(design) + noise
        variance = variance * task_scale(posterior.misfit, self.n_rows, prior.scale_dof)
        if self.solver == "least_squares":
            variance += (design @ (self.weights @ model.components - posterior.shift)) ** 2

        width = interval_width(prior, level, self.n_rows) * model.scaling.y_scale
        half = width * np.sqrt(variance)
        if not math.isfinite(np.add.reduce(centre + half)):
            refuse_not_finite(x=given)
        return centre, centre - half, centre + half

    def _variance(self, design: Floats) -> Floats:
        """(n,) the posterior variance of xᵀθ, for standardised rows (n, p)."""
        posterior = self._posterior
        explained = np.vecdot(design.dot(posterior.cross.T), design.dot(posterior.gain.T))
        variance: Floats = np.maximum(self._model.prior.spread(design) - explained, 0.0)
        return variance


def adapt(model: Fitted, x: ArrayLike, y: ArrayLike, solver: Solver) -> AdaptedTask:
    """See `Model.adapt`."""
    return _fit(model, x, y, solver, None)


@np.errstate(all="ignore")
def _fit(
    model: Fitted, x: ArrayLike, y: ArrayLike, solver: Solver, before: AdaptedTask | None
) -> AdaptedTask:
    """The task that has the rows of `before`, if any, and then these."""
    x, y = checked_rows(model, x, y)
    scaling, prior, basis = model.scaling, model.prior, model.components
    summary, unweighted = (before._summary, before._unweighted) if before else (None, None)
    try:
        summary = summarise(scaling, prior, x, y, summary, weighted=True)
        posterior = _condition(prior, summary)
        if not math.isfinite(posterior.misfit + posterior.covariance.trace()):
            refuse_not_finite(x=x, y=y)
        if solver == "posterior":
            shift, weights = posterior.shift, basis.dot(posterior.shift)
        else:
            # The paper's w = Z⁺(y − Xμ), with Z = XBᵀ.
            unweighted = summarise(scaling, prior, x, y, unweighted, weighted=False)
            design, residual = unweighted
            weights = np.linalg.pinv(design @ basis.T, rtol=_MIN_SINGULAR_VALUE) @ residual
            shift = weights @ basis
    except np.linalg.LinAlgError:
        refuse_not_finite(x=x, y=y)

    theta = scaling.coefficients(prior.mean + shift)
    if not math.isfinite(np.add.reduce(theta)):
        refuse_not_finite(x=x, y=y)
    intercept, slopes = (float(theta[0]), theta[1:]) if scaling.intercept else (0.0, theta)
    n_rows = len(y) + (before.n_rows if before else 0)
    outliers = _outliers(model, posterior, x, y, before)
    warnings = _few_rows(n_rows, len(basis)) if solver == "least_squares" else ()
    warnings += outlier_notices(outliers, y, "y")
    public = (solver, n_rows, weights, intercept, slopes, warnings)
    return AdaptedTask(*public, model, posterior, outliers, summary, unweighted)


def task_scale(misfit: Floats | float, n_rows: Ints | int, dof: float) -> Floats | float:
    """The squared scale of a task's Student-t errors, as a multiple of the model's variance.

    Each task's variances are the model's times an inverse-gamma number with mean 1.
    """
    return (dof - 2 + misfit) / (dof + n_rows)


def interval_width(prior: Prior, level: float, n_rows: int) -> float:
    """How many of a task's scaled standard deviations an interval reaches either way."""
    stretch = float(prior.stretch[min(n_rows, len(prior.stretch) - 1)])
    return stretch * t_quantile(float(level), float(prior.scale_dof + n_rows))


@lru_cache(maxsize=256)
def t_quantile(level: float, dof: float) -> float:
    """t such that P(|T| < t) = level, in a closed form that spares the server SciPy.

    From 4 degrees of freedom up, it is within 2% at levels up to 0.999.
    """
    z = NormalDist().inv_cdf((1 - level) / 2)
    return math.sqrt(dof * math.expm1(z * z * (dof - 1.5) / (dof - 1) ** 2))


def _condition(prior: Prior, summary: Summary) -> _Posterior:
    """θ − μ = ΣXᵀ(XΣXᵀ + I)⁻¹r: one solve, of at most p + 1 equations."""
    design, residual = summary
    cross = _times_prior(design, prior)
    covariance = cross.dot(design.T)
    # The relative part keeps C regular where XΣXᵀ is so large that adding 1 would be lost.
    diagonal = covariance.reshape(-1)[:: len(design) + 1]
    diagonal += 1 + 1e-14 * diagonal
    dual = np.linalg.solve(covariance, residual)
    return _Posterior(dual.dot(cross), cross, covariance, float(dual.dot(residual)))


def _times_prior(design: Floats, prior: Prior) -> Floats:
    """XΣ (n, p)."""
    product: Floats = design.dot(prior.factor).dot(prior.factor.T) + design * prior.diagonal
    return product


def _outliers(
    model: Fitted, posterior: _Posterior, x: Floats, y: Floats, before: AdaptedTask | None
) -> tuple[int, ...]:
    """Which of a task's newest rows are outliers. `posterior` is that of all its rows."""
    scaling, prior = model.scaling, model.prior
    misfit, n_rows = (before._posterior.misfit, before.n_rows) if before else (0.0, 0)
    # Each row adds at least its own squared error to the misfit, so most tasks stop here.
    if not len(y) or posterior.misfit - misfit <= DEVIATIONS**2:
        return ()
    parts = (standardise(scaling, prior, *chunk, weighted=True) for chunk in chunks(x, y))
    residual = np.concatenate([r - design @ posterior.shift for design, r in parts])
    suspects = np.argsort(-np.abs(residual))[:MAX_SUSPECTS]
    design, _ = standardise(scaling, prior, x[suspects], y[suspects], weighted=True)
    times_posterior = _times_prior(design, prior) - (design @ posterior.cross.T) @ posterior.gain
    precision = np.eye(len(suspects)) - times_posterior @ design.T
    earlier = (prior.scale_dof + misfit, prior.scale_dof + n_rows)
    return find_outliers(residual, suspects, precision, earlier)


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.9, not {level}.")


def checked_rows(model: Fitted, x: ArrayLike, y: ArrayLike) -> tuple[Floats, Floats]:
    """x (n, d) and y (n,) as arrays of those shapes."""
    x, y = as_rows(x, len(model.scaling.x_scale)), as_floats(y, "y", 1)
    if len(x) != len(y):
        raise InputError(f"x has {len(x)} rows but y has {len(y)} values. Give one value a row.")
    return x, y


def as_rows(x: ArrayLike, n_features: int) -> Floats:
    if (isinstance(x, list | tuple) and not x) or getattr(x, "shape", None) == (0,):
        return np.empty((0, n_features))
    given = as_floats(x, "x", 2)
    if (width := given.shape[1]) != n_features:
        raise InputError(f"x has {width} columns, but the model has {n_features} features.")
    return given


def _few_rows(n_rows: int, rank: int) -> tuple[Notice, ...]:
    if n_rows > rank + 1:
        return ()
    message = (
        f"Least squares on {n_rows} rows in a subspace of rank {rank} can be far off. "
        f'Send at least {rank + 2} rows, or use the solver "posterior".'
    )
    return (Notice("few_rows", message),)


def refuse_not_finite(**given: Floats) -> NoReturn:
    """A result was not finite: blame the cell that was not, or else the size of the values."""
    for name, values in given.items():
        require_finite(values, name)
    raise InputError(
        "The values are so large that their products overflow. Check their units.", "overflow"
    )
