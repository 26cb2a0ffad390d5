"""One task, fitted to its own rows under any model."""

import math
from dataclasses import dataclass
from typing import Any, Literal, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from fewfit.arrays import Floats, as_floats, require_finite
from fewfit.errors import InputError, Notice
from fewfit.model import formats, gaps
from fewfit.model.conditioning import History, condition
from fewfit.model.latent import LatentModel
from fewfit.model.outliers import outlier_notices, outliers_among, unfollowed
from fewfit.model.posterior import Posterior
from fewfit.model.predictive import Predictive
from fewfit.tasks import Rows

Solver = Literal["posterior", "least_squares"]
_Posterior = formats.OldObject  # older pickles of a task name it


@dataclass(frozen=True, eq=False, repr=False)
class AdaptedTask:
    """One task's regression, in the caller's units.

    Predictions are means on the target's own scale, so probabilities for yes/no. Under `flexible`,
    `intercept` and `coefficients` describe only the linear part, on the link's scale.

    Attributes:
        solver: How it was fitted.
        n_rows: How many rows it was fitted to. One whose weight or trials are 0 does not count.
        weights: (rank,) Its place in the standardised subspace, B(θ − μ).
        intercept: 0 if the model has none.
        coefficients: (d,) One for each feature.
        warnings: Such as `few_rows` and `outlying_rows`.
        outliers: Which of the rows that were given last have grossly wrong targets, by index.
        posterior: Of its random effects.
        history: What `extend` needs. None if release 0.1.0 pickled the task.
    """

    solver: Solver
    n_rows: int
    weights: Floats
    intercept: float
    coefficients: Floats
    warnings: tuple[Notice, ...]
    outliers: tuple[int, ...]
    posterior: Posterior
    history: History | None

    @classmethod
    @np.errstate(all="ignore")
    def fit(
        cls, model: LatentModel, rows: Rows, solver: Solver, before: "AdaptedTask | None" = None
    ) -> "AdaptedTask":
        """The task that has the rows of `before`, if any, and then these."""
        earlier = None
        if before is not None:
            if before.history is None:
                raise InputError("This task was pickled by release 0.1.0. Adapt to its rows again.")
            earlier = before.posterior, before.history
        kept = rows.informative
        posterior, history = solve(
            model, rows if kept is None else rows.take(kept), solver, earlier
        )
        weights, theta = estimates(posterior)
        if not math.isfinite(np.add.reduce(theta) + posterior.misfit):
            refuse_not_finite(model, x=rows.x, y=rows.y)
        return cls.of(rows, solver, posterior, history, weights, theta, earlier and earlier[0])

    @classmethod
    def of(
        cls,
        rows: Rows,
        solver: Solver,
        posterior: Posterior,
        history: History,
        weights: Floats,
        theta: Floats,
        before: Posterior | None = None,
    ) -> "AdaptedTask":
        """From the results of `solve` and `estimates` for its newest rows."""
        y, kept = rows.y, rows.informative
        rows = rows if kept is None else rows.take(kept)
        if gaps.has_unknowns(posterior.model, rows.x):
            rows = gaps.filled_support(posterior.model, rows, posterior.recalled)[0]
        outliers = outliers_among(rows, posterior, history, before)
        if kept is not None:
            outliers = tuple(np.flatnonzero(kept)[list(outliers)].tolist())
        warnings = _warnings(posterior, y, solver) + outlier_notices(outliers, y, "y")
        warnings += () if outliers else unfollowed(rows, posterior, history)
        used: Solver = "posterior" if posterior.bias is None else "least_squares"
        public = used, posterior.n_rows, weights, float(theta[0]), theta[1:], warnings, outliers
        return cls(*public, posterior, history)

    def __repr__(self) -> str:
        return f"AdaptedTask(solver={self.solver!r}, n_rows={self.n_rows})"

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state if "posterior" in state else formats.unpickle_task(state))

    @property
    def nbytes(self) -> int:
        """What this task holds beyond its model."""
        posterior = self.posterior
        held: list[object] = [self.weights, self.coefficients, *posterior[3:]]
        if posterior.covariance is not posterior.model.covariance:
            held += [posterior.covariance.linear.factor] * 2  # and its cached square
        if self.history:
            held += [*self.history.points.rows, self.history.points.components, *self.history[1:]]
            if pending := self.history.pending:
                held += pending.rows
                held += (
                    [*pending.before[0][3:], *pending.before[1].points.rows]
                    if pending.before
                    else []
                )
        return sum({id(a): a.nbytes for a in held if isinstance(a, np.ndarray)}.values())

    @property
    @np.errstate(all="ignore")
    def standard_errors(self) -> Floats:
        """(1 + d,) how far the intercept, and then each coefficient, may be from the task's own.

        Each is the root of the posterior's mean squared error. With no intercept, the first is 0.
        """
        return self.posterior.standard_errors()

    def extend(self, x: ArrayLike | Rows, y: ArrayLike | None = None) -> "AdaptedTask":
        """The task with more rows x (n, d) and y (n,), as if it had been adapted to all at once.

        The cost has a bound, however many rows it has. This task is left as it is.
        """
        model = self.posterior.model
        return self.fit(model, as_rows(model, x, y), self.solver, self)

    @np.errstate(all="ignore")
    def predict(self, x: ArrayLike | Rows) -> Floats:
        """(n,) the predictions for rows x (n, d)."""
        posterior = self.posterior
        model = posterior.model
        if _is_plain(model) and not isinstance(x, Rows):
            given = as_matrix(x, len(self.coefficients))
            predictions: Floats = given.dot(self.coefficients) + self.intercept
        elif model.transform.is_curved:  # its mean depends on the variance
            return self.predictive(x).mean
        else:
            rows = as_query(model, x)
            given, predictions = rows.x, gaps.straight_mean(posterior, rows)
        if not math.isfinite(np.add.reduce(predictions)):
            lacking = ~np.isfinite(given).all(axis=1)
            if model.unknowns and lacking.any():
                predictions[lacking] = gaps.straight_mean(
                    posterior, as_query(model, x).take(lacking)
                )
            if not math.isfinite(np.add.reduce(predictions)):
                refuse_not_finite(model, x=given)
        return predictions

    @np.errstate(all="ignore")
    def predictive(self, x: ArrayLike | Rows) -> Predictive:
        """The distribution of the targets of rows x (n, d): its means, quantiles and samples."""
        model = self.posterior.model
        rows = as_query(model, x)
        found = gaps.predictive(self.posterior, rows)
        if not math.isfinite(np.add.reduce(found.location + found.deviation)):
            refuse_not_finite(model, x=rows.x)
        return found

    def interval(self, x: ArrayLike | Rows, level: float = 0.9) -> tuple[Floats, Floats]:
        """Lower (n,) and upper (n,) bounds for the targets of rows x (n, d).

        Each pair holds its target with probability `level`, which lies between 0 and 1.
        """
        return self.predictive(x).interval(level)

    @np.errstate(all="ignore")
    def predict_with_interval(
        self, x: ArrayLike | Rows, level: float
    ) -> tuple[Floats, Floats, Floats]:
        """`predict` and `interval` together, which is quicker than one after the other."""
        posterior = self.posterior
        is_plain = _is_plain(posterior.model) and posterior.bias is None
        if is_plain and not isinstance(x, Rows) and 0 < level < 1:
            given = as_matrix(x, len(self.coefficients))
            mean: Floats = given.dot(self.coefficients) + self.intercept
            half = posterior.linear_interval(given, level)
            if math.isfinite(np.add.reduce(upper := mean + half)):  # else there may be gaps
                return mean, mean - half, upper
        found = self.predictive(x)
        mean = self.predict(x) if self.posterior.model.is_linear else found.mean
        return mean, *found.interval(level)


def _is_plain(model: LatentModel) -> bool:
    """Whether predicting for a matrix is a dot product with the coefficients."""
    return model.is_linear and not model.carried.roles


def solve(
    model: LatentModel, rows: Rows, solver: Solver, before: tuple[Posterior, History] | None = None
) -> tuple[Posterior, History]:
    """`condition`, after the checks that a caller's rows need. The rows may be of many tasks."""
    if solver not in ("posterior", "least_squares"):
        raise InputError(f'solver must be "posterior" or "least_squares", not {solver!r}.')
    family = model.transform.family
    # Trees and logs can turn a value that is not finite into one that is.
    if not model.is_linear and not (
        (model.unknowns or math.isfinite(rows.x.sum())) and np.isfinite(rows.y).all()
    ):
        refuse_not_finite(model, x=rows.x, y=rows.y)
    if family.bounds_probability and rows.trials is None:
        family.check(rows.y.ravel())
    try:
        least_squares = solver == "least_squares" and model.is_linear
        run = gaps.condition_with_gaps if model.unknowns else condition
        return run(model, rows, before, least_squares=least_squares)
    except np.linalg.LinAlgError:
        refuse_not_finite(model, x=rows.x, y=rows.y)


def estimates(posterior: Posterior) -> tuple[Floats, Floats]:
    """A task's `weights` (rank,), and its intercept and coefficients (1 + d,)."""
    model = posterior.model
    own = model.as_slopes(posterior.random_effects())
    slopes = model.monotone.clipped(model.slopes + own) if model.monotone else model.slopes + own
    theta = model.scaling.coefficients(slopes)
    if not model.scaling.intercept:
        theta = np.concatenate([np.zeros((*theta.shape[:-1], 1)), theta], axis=-1)
    return own.dot(model.basis.T), theta


def _warnings(posterior: Posterior, y: Floats, solver: Solver) -> tuple[Notice, ...]:
    model, notices = posterior.model, []
    n_rows, rank = posterior.n_rows, len(model.basis)
    if solver == "least_squares" and not model.is_linear:
        kind = "A model with groups" if model.groups else "A flexible model"
        message = f'{kind} has only the solver "posterior", which was used instead.'
        notices.append(Notice("solver_ignored", message))
    elif solver == "least_squares" and n_rows <= rank + 1:
        message = (
            f"Least squares on {n_rows} rows in a subspace of rank {rank} can be far off. "
            f'Send at least {rank + 2} rows, or use the solver "posterior".'
        )
        notices.append(Notice("few_rows", message))
    if model.transform.is_curved and posterior.lowest < 0 and (y < 0).any():
        message = (
            f"y is {y.min():g} in row {y.argmin() + 1}, but this version was trained without "
            "negative targets, and counts them as 0. If they are right, refit on a table that has "
            "some, or with `include_stored_tasks`."
        )
        notices.append(Notice("outside_training", message))
    return tuple(notices)


def as_rows(model: LatentModel, x: ArrayLike | Rows, y: ArrayLike | None) -> Rows:
    """A caller's x (n, d) and y (n,), or their `Rows`, checked and without carried columns."""
    rows = _split(model, x, y, has_targets=True)
    if not model.carried.size:
        return rows
    return rows._replace(weight=model.transform.family.noise_weight(rows.weight, rows.trials))


def as_query(model: LatentModel, x: ArrayLike | Rows) -> Rows:
    """`as_rows`, for rows to predict. There a weight of 0 counts as 1."""
    if not isinstance(x, Rows):
        x = Rows.to_predict(_as_matrix(model, x))
        if not model.carried:
            return x
    rows = _split(model, x, None, has_targets=False)
    weight = rows.weight
    if model.carried.size:
        weight = model.transform.family.noise_weight(weight, rows.trials)
    return rows if weight is None else rows._replace(weight=np.where(weight > 0, weight, 1.0))


def _split(
    model: LatentModel, x: ArrayLike | Rows, y: ArrayLike | None, *, has_targets: bool
) -> Rows:
    """The one place where the carried columns leave x."""
    more = x[2:] if isinstance(x, Rows) else ()
    x, y = (x.x, x.y) if isinstance(x, Rows) else (x, y)
    if y is None:
        raise InputError("y is missing. Give one target for each row of x.")
    x, y = _as_matrix(model, x), as_floats(y, "y", 1)
    if len(x) != len(y):
        raise InputError(f"x has {len(x)} rows but y has {len(y)} values. Give one value a row.")
    rows, carried = Rows(x, y, *more), model.carried
    if x.shape[1] > len(model.scaling.x_scale):
        carried.check(x, y if has_targets else None)
        return rows.split(carried)
    if carried.size and rows.trials is None and len(y):
        raise InputError(f"x lacks its last columns, which for this model are {carried.roles}.")
    return rows


def _as_matrix(model: LatentModel, x: ArrayLike) -> Floats:
    """Rows with the model's features, and with all of its carried columns or none."""
    n_features, carried = len(model.scaling.x_scale), model.carried
    if carried and np.shape(x)[1:] == (n_features + len(carried),):
        n_features += len(carried)
    return as_matrix(x, n_features)


def as_matrix(x: ArrayLike, n_features: int) -> Floats:
    if (isinstance(x, list | tuple) and not x) or getattr(x, "shape", None) == (0,):
        return np.empty((0, n_features))
    given = as_floats(x, "x", 2)
    if (width := given.shape[1]) != n_features:
        raise InputError(f"x has {width} columns, but the model has {n_features} features.")
    return given


def refuse_not_finite(model: LatentModel, **given: Floats) -> NoReturn:
    """A result was not finite: blame the cell that was not, or else the size of the values."""
    for name, values in given.items():
        if name != "x" or model.unknowns is None:
            require_finite(values, name)
    raise InputError(
        "The values are so large that their products overflow. Check their units.", "overflow"
    )
