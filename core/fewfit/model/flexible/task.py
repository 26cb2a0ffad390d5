"""One task under a flexible model: which of its rows are kept, and its posterior given them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fewfit.arrays import Floats, Ints, scattered
from fewfit.model.flexible.covariance import Covariance
from fewfit.model.flexible.posterior import Cavity, Posterior, Sites, matched_sites
from fewfit.model.flexible.record import Flexible
from fewfit.model.scaling import Scaling

# The solve costs its rows cubed, so only EXACT_ROWS take part in it. Further rows, up to KEPT_ROWS
# in all, inform the linear terms alone. By then a coefficient's error is 1/64 of the noise.
EXACT_ROWS, KEPT_ROWS = 128, 4_096
# Steps of Fisher scoring that those further rows get, if they are counts or yes/no.
SCORING_STEPS = 6
# How many rows are predicted at a time.
_CHUNK = 2_000


class Rows(NamedTuple):
    """A task's rows as the model reads them.

    Attributes:
        inputs: (n, p + 1) For the covariance.
        components: (n, 3) Of the baseline.
        y: (n,) The targets, on their own scale.
        staleness: (n,) Rows with less of it are kept first.
        numbers: (n,) Each row's place in the order of arrival.
    """

    inputs: Floats
    components: Floats
    y: Floats
    staleness: Floats
    numbers: Ints

    def freshest(self, count: int) -> tuple["Rows", "Rows"]:
        """That many rows, and the others."""
        kept, left = np.split(np.argsort(self.staleness, kind="stable"), [count])
        return self.take(kept), self.take(left)

    def take(self, which: Ints) -> "Rows":
        return Rows._make(part[which] for part in self)


def read_rows(model: Flexible, scaling: Scaling, x: Floats) -> tuple[Floats, Floats]:
    """The `inputs` and the `components` of rows x (n, d)."""
    standard = scaling.rows(model.logs.apply(x))
    components = model.baseline.components(standard)
    return model.baseline.with_level(standard, components), components


def add_rows(
    model: Flexible, scaling: Scaling, x: Floats, y: Floats, before: Rows | None, n_before: int
) -> Rows:
    """The rows to keep of a task that had `n_before`. How they came in batches does not matter.

    With a time, these are the latest. Otherwise they are spread evenly over the order of arrival,
    since that order may follow a column.
    """
    numbers = np.arange(n_before, n_before + len(y))
    staleness = scattered(numbers) if model.time < 0 else -x[:, model.time]
    if len(y) > KEPT_ROWS:
        kept = np.argsort(staleness, kind="stable")[:KEPT_ROWS]
        x, y, staleness, numbers = x[kept], y[kept], staleness[kept], numbers[kept]
    rows = Rows(*read_rows(model, scaling, x), y.copy(), staleness, numbers)
    if before is not None:
        rows = Rows._make(map(np.concatenate, zip(before, rows, strict=True)))
    return rows if len(rows.y) <= KEPT_ROWS else rows.freshest(KEPT_ROWS)[0]


@dataclass(frozen=True, eq=False)
class TaskPosterior:
    """What a task's rows say about its own part of the latent value.

    Attributes:
        blend: (3,) The weights of the baseline's components.
        shift: (p + 1,) The linear coefficients that the rows beyond EXACT_ROWS point to.
        covariance: What is left to learn after those rows.
        rows: Those of the solve.
        solve: Their posterior.
    """

    blend: Floats
    shift: Floats
    covariance: Covariance
    rows: Rows
    solve: Posterior

    @classmethod
    def of(cls, model: Flexible, rows: Rows) -> "TaskPosterior":
        family, observe = model.response.family, model.response.observe
        blend, exact = model.baseline.blend(len(rows.y)), rows
        shift, covariance = np.zeros(rows.inputs.shape[1]), model.covariance
        if len(rows.y) > EXACT_ROWS:
            exact, others = rows.freshest(EXACT_ROWS)
            shift, covariance = _learn_linear_terms(model, others, others.components @ blend)
        mean = exact.components @ blend + exact.inputs @ shift
        present, within = np.ones(len(mean), dtype=bool), covariance.within(exact.inputs)
        solve = Posterior.of(family, observe(exact.y), present, mean, within).refined()
        return cls(blend, shift, covariance, exact, solve)

    def forecast(self, inputs: Floats, components: Floats) -> Cavity:
        """(n,) the latent mean and variance of new rows, noise included."""
        if len(inputs) > _CHUNK:
            chunks = (slice(start, start + _CHUNK) for start in range(0, len(inputs), _CHUNK))
            parts = (self.forecast(inputs[some], components[some]) for some in chunks)
            return Cavity._make(map(np.concatenate, zip(*parts, strict=True)))
        mean = components.dot(self.blend) + inputs.dot(self.shift)
        prior = self.covariance.variance(inputs)
        if not (len(inputs) and len(self.rows.inputs)):
            return Cavity(mean, prior)
        cross = self.covariance.between(inputs, self.rows.inputs)
        variance = prior - np.vecdot(cross.dot(self.solve.precision), cross)
        return Cavity(mean + cross.dot(self.solve.dual), np.maximum(variance, 1e-12 * prior))

    def linear_terms(self) -> Floats:
        """(p + 1,) the posterior mean of the task's own linear coefficients."""
        return self.shift + self.covariance.times(self.solve.dual @ self.rows.inputs)

    def linear_variances(self, directions: Floats) -> Floats:
        """(k,) the posterior variances of those coefficients along some directions (k, p + 1)."""
        spread = self.covariance.times(directions)
        cross = spread @ self.rows.inputs.T
        variances: Floats = np.vecdot(spread, directions)
        variances -= np.vecdot(cross @ self.solve.precision, cross)
        return np.maximum(variances, 0.0)


def _learn_linear_terms(model: Flexible, rows: Rows, mean: Floats) -> tuple[Floats, Covariance]:
    """Bayesian linear regression, in which the task's smooth departure counts as noise."""
    family, prior = model.response.family, model.covariance
    y, unexplained = model.response.observe(rows.y), prior.unexplained(rows.inputs)
    root = np.hstack([prior.factor, np.diag(np.sqrt(prior.diagonal))])
    design, sites = rows.inputs @ root, Sites.first(family, y)
    for steps_left in reversed(range(1 if family.kind == "number" else SCORING_STEPS)):
        weighted = design / (unexplained + sites.variance)[:, None]
        precision = weighted.T @ design + np.eye(design.shape[1])
        weights = np.linalg.solve(precision, (sites.value - mean) @ weighted)
        if steps_left:
            # The floor keeps the quadrature's digits where nothing is unexplained.
            cavity = Cavity(mean + design @ weights, np.maximum(unexplained, 1e-4))
            sites = matched_sites(family, y, cavity)[0]
    factor = np.linalg.solve(np.linalg.cholesky(precision), root.T).T
    return root @ weights, replace(prior, factor=factor, diagonal=0 * prior.diagonal)
