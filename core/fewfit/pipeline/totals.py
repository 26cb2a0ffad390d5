"""Sums of rows, with intervals and quantiles from the rows' joint distribution.

Each task's rows are drawn together, and the draws are added to the totals that the rows belong to.
A task is then forgotten, so memory grows with the totals and not with the tasks. A task's draws
depend only on its own rows and its seed, so any split into batches gives the same totals.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from fewfit.arrays import Floats
from fewfit.errors import InputError
from fewfit.features.spelling import show
from fewfit.model import AdaptedTask, Predictive
from fewfit.pipeline.target import Target

if TYPE_CHECKING:
    from fewfit.pipeline.pipeline import Pipeline

MAX_QUANTILES = 100
# Rows are drawn MOST_DRAWS times, or if they are many, as often as fills DRAWN_CELLS, but at least
# LEAST_DRAWS times.
LEAST_DRAWS, MOST_DRAWS, DRAWN_CELLS = 500, 4_000, 1 << 23
# These two bound the memory: the rows of one task in a total, and the totals that are open at once.
MAX_TASK_ROWS, MAX_TOTALS = 10_000, 50_000
# A draw that would overflow a sum is taken as this.
_LARGEST = 1e290


@dataclass(frozen=True)
class Bounds:
    """What is wanted beside each prediction: an interval at `level`, and `quantiles`.

    A *summary* is a table (n, k) with the columns `names`.
    """

    level: float | None = None
    quantiles: tuple[float, ...] = ()

    @classmethod
    def of(cls, level: float | None, quantiles: Any) -> Self:
        """From a caller's arguments, which are checked."""
        if level is not None and not _is_probability(level):
            raise InputError(f"level must lie between 0 and 1, such as 0.9, not {show(level)}.")
        given = [] if quantiles is None else np.atleast_1d(quantiles).tolist()
        if bad := [q for q in given if not _is_probability(q)]:
            message = f"A quantile must lie between 0 and 1, such as 0.95, not {show(bad[0])}."
            raise InputError(message, "invalid_option")
        if len(given) > MAX_QUANTILES:
            message = f"`quantiles` has {len(given):,} values, and the limit is {MAX_QUANTILES}."
            raise InputError(message, "invalid_option")
        return cls(level, tuple(given))

    def __bool__(self) -> bool:
        return self.level is not None or bool(self.quantiles)

    @property
    def names(self) -> list[str]:
        interval = [] if self.level is None else ["lower", "upper"]
        return ["prediction", *interval, *(f"q{q}" for q in self.quantiles)]

    def summary(self, found: Predictive, target: Target) -> Floats:
        """Of some rows, in the target's own units."""
        columns = [target.decode(found.mean)]
        if self.level is not None:
            columns += target.decode_interval(*found.interval(self.level))
        return np.column_stack(
            [*columns, *(target.decode(found.quantile(q)) for q in self.quantiles)]
        )

    def parts(self, summary: Floats) -> tuple[Floats, Floats | None, Floats | None, Floats | None]:
        """A summary's predictions (n,), lower and upper bounds (n,), and quantiles (n, Q)."""
        prediction, *others = np.ascontiguousarray(summary.T)
        lower, upper = (None, None) if self.level is None else others[:2]
        quantiles = summary[:, -len(self.quantiles) :].copy() if self.quantiles else None
        return prediction, lower, upper, quantiles


def _is_probability(value: object) -> bool:
    return isinstance(value, Real) and 0 < float(value) < 1


@dataclass
class _Sum:
    """`exact` is the summary of a total that has just one row, which needs no draws."""

    prediction: float
    draws: Floats
    exact: Floats | None = None

    def add(self, other: "_Sum") -> None:
        self.prediction += other.prediction
        self.draws, self.exact = self.draws + other.draws, None


@dataclass
class Totals:
    """Running totals, each under a key. `n_rows` is how many rows the whole request has."""

    bounds: Bounds
    n_rows: int
    sums: dict[Hashable, _Sum] = field(default_factory=dict)

    def add_task(
        self,
        pipeline: "Pipeline",
        task: AdaptedTask,
        x: Floats,
        keys: Sequence[Hashable],
        seed: Sequence[int],
        start: float = -np.inf,
    ) -> Predictive:
        """Add one task's rows x (n, d). `keys` names one total for them all, or one for each.

        Rows later than `start` share the future with other tasks' rows.
        """
        found, target = task.predictive(x), pipeline.target
        predictions = target.decode(found.mean)
        draws = self._draws(pipeline, found, x, seed, start)
        if len(keys) < len(x):
            predictions, draws = predictions.sum(keepdims=True), draws.sum(axis=0, keepdims=True)
        # One yes/no row has bounds for its probability, but a total counts the yeses.
        is_exact = len(keys) == len(x) and not found.transform.family.bounds_probability
        is_needed = is_exact and any(key not in self.sums for key in keys)
        exact = self.bounds.summary(found, target) if is_needed else [None] * len(keys)
        for key, prediction, own, summary in zip(keys, predictions, draws, exact, strict=True):
            self._add(key, _Sum(float(prediction), own.copy(), summary))
        return found

    def merge(self, other: "Totals") -> Self:
        """Take in the totals of other tasks of the same request."""
        for key, own in other.sums.items():
            self._add(key, own)
        return self

    def take(self, pipeline: "Pipeline", keys: Sequence[Hashable]) -> Floats:
        """The summary of these totals, which are then forgotten."""
        summary = np.empty((len(keys), len(self.bounds.names)))
        for line, key in zip(summary, keys, strict=True):
            own = self.sums.pop(key)
            line[:] = self._summary(pipeline, own) if own.exact is None else own.exact
        if not np.isfinite(summary).all():
            raise InputError("A total overflows. Check the rows' values and units.", "overflow")
        return summary

    def _add(self, key: Hashable, own: _Sum) -> None:
        if key in self.sums:
            self.sums[key].add(own)
        elif len(self.sums) < MAX_TOTALS or not self.bounds:
            self.sums[key] = own
        else:
            message = (
                f"There are more than {MAX_TOTALS:,} totals, which is the limit with a `level` or "
                "`quantiles`. Keep fewer columns apart in `by`, or ask for fewer tasks or steps."
            )
            raise InputError(message, "too_large")

    @np.errstate(over="ignore")
    def _draws(
        self, pipeline: "Pipeline", found: Predictive, x: Floats, seed: Sequence[int], start: float
    ) -> Floats:
        """(n, K) in the target's own units. K is 0 if only the predictions are wanted."""
        if not self.bounds:
            return np.empty((len(x), 0))
        if len(x) > MAX_TASK_ROWS:
            message = (
                f"A task has {len(x):,} rows, and a total with a `level` or `quantiles` takes at "
                f"most {MAX_TASK_ROWS:,} of each. Send fewer."
            )
            raise InputError(message, "too_large")
        count = min(max(DRAWN_CELLS // self.n_rows, LEAST_DRAWS), MOST_DRAWS)
        rng = np.random.default_rng([0, len(seed), *seed])
        sample = found.sample(count, int(rng.integers(1 << 62)))
        draws = np.clip(pipeline.target.family.from_link(sample).T, -_LARGEST, _LARGEST, order="C")
        time, comovement = pipeline.encoder.roles.time, pipeline.model.prior.comovement
        if time is not None and (later := x[:, time] > start).any():
            draws[later] = comovement.reordered(draws[later], x[later, time], rng)
        return draws

    def _summary(self, pipeline: "Pipeline", own: _Sum) -> list[float]:
        level, transform = self.bounds.level, pipeline.model.latent.transform
        if not self.bounds:
            return [own.prediction]
        draws = own.draws
        # Under a curved link, widening a row also raises the mean of its draws. Over many rows
        # that would carry the interval off the prediction, so the draws are scaled back.
        if transform.has_ceiling and (mean := np.minimum(draws, np.quantile(draws, 0.999)).mean()):
            draws = draws * (own.prediction / mean)
        if transform.family.is_whole:
            draws = draws.round()
        interval = [] if level is None else [(1 - level) / 2, (1 + level) / 2]
        found = np.quantile(draws, [*interval, *self.bounds.quantiles], method="inverted_cdf")
        if interval:
            found[:2] = min(found[0], own.prediction), max(found[1], own.prediction)
            if transform.family.is_whole:
                found[:2] = np.floor(found[0]), np.ceil(found[1])
        return [own.prediction, *found]
