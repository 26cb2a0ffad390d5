"""Why a prediction is what it is: parts that add up to it, in the target's own units.

`typical` is what an average task gives for typical rows, and `task` is how far this task lies from
that. A feature's part is what its value in this row adds, under the task's own regression. Where
features interact, they share the effect as Shapley values do: a typical row is changed into this
one a feature at a time, in several orders (Štrumbelj and Kononenko, 2014).
"""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from fewfit.arrays import Floats, Ints, scattered
from fewfit.features.spelling import make_unique
from fewfit.model import AdaptedTask, gaps
from fewfit.model.adapt import as_query
from fewfit.model.unknowns import SCENARIOS
from fewfit.pipeline.future import Calendar

if TYPE_CHECKING:
    from fewfit.pipeline.pipeline import Pipeline

# The changed rows are predicted this many cells at a time.
_CELLS_AT_A_TIME = 1 << 19


class Explainer:
    """`names` are `typical`, `task`, and each feature. Groups count towards the first two."""

    def __init__(self, pipeline: "Pipeline") -> None:
        self._pipeline, encoder = pipeline, pipeline.encoder
        features = [feature.name for feature in encoder.features if not feature.role]
        self.names = ["typical", "task", *make_unique(features, taken=["typical", "task"])]
        # The number of the feature that each column belongs to.
        self._feature = np.empty(len(encoder.columns), dtype=np.int64)
        for number, name in enumerate(features):
            self._feature[encoder.places[name]] = number
        for column, flag in encoder.flags.items():
            self._feature[flag] = self._feature[column]

    def explain(self, task: AdaptedTask, x: Floats, predictions: Floats) -> Floats:
        """(n, len(names)) for a task's encoded rows x (n, d), which have these predictions."""
        model, x = self._pipeline.model.latent, x.copy()
        x[:, : len(self._feature)] = gaps.filled_query(task.posterior, as_query(model, x)).x
        split = self._of_a_line if model.is_linear else self._of_a_curve
        step = max(1, _CELLS_AT_A_TIME // (len(self._typical) * len(self.names) * (1 + x.shape[1])))
        parts = np.empty((len(x), len(self.names)))
        for start in range(0, len(x), step):
            some = slice(start, start + step)
            typical = self._predict(self._pipeline.population, self._typical_like(x[some]))
            parts[some, 0], parts[some, 2:] = typical.mean(axis=1), split(task, x[some])
        parts[:, 1] = predictions - parts[:, 0] - parts[:, 2:].sum(axis=1)
        return parts

    def _of_a_line(self, task: AdaptedTask, x: Floats) -> Floats:
        """Slope times distance. Under a log, the target's whole change is shared in proportion."""
        terms = (x[:, : len(self._feature)] - self._typical) * task.coefficients
        parts = np.zeros((len(self.names) - 2, len(x)))
        np.add.at(parts, self._feature, terms.T)
        if self._pipeline.target.family.link == "log":
            change, start = terms.sum(axis=1), self._predict(task, self._typical_like(x))[:, 0]
            growth = np.divide(np.expm1(change), change, out=np.ones(len(x)), where=change != 0)
            parts *= start * growth
        return parts.T

    def _of_a_curve(self, task: AdaptedTask, x: Floats) -> Floats:
        n_features, turns = len(self.names) - 2, self._turns
        is_changed = np.ones((len(turns), n_features + 1, x.shape[1]), dtype=bool)
        is_changed[..., : len(self._feature)] = (
            turns[:, None, self._feature] < np.arange(n_features + 1)[:, None]
        )
        rows = np.where(is_changed, x[:, None, None], self._typical_like(x)[:, :, None])
        changes = np.diff(self._predict(task, rows), axis=-1)
        return np.asarray(np.take_along_axis(changes, turns[None], axis=-1).mean(axis=1))

    def _predict(self, task: AdaptedTask, rows: Floats) -> Floats:
        flat = rows.reshape(int(np.prod(rows.shape[:-1])), rows.shape[-1])
        return self._pipeline.target.decode(task.predict(flat)).reshape(rows.shape[:-1])

    def _typical_like(self, x: Floats) -> Floats:
        """(n, B, d) the typical rows, with the groups, the exposure and the weight of rows x."""
        rows = np.repeat(x[:, None], len(self._typical), axis=1)
        rows[..., : len(self._feature)] = self._typical
        return rows

    @cached_property
    def _turns(self) -> Ints:
        """(B, F) when each feature is changed, for each typical row. Orders come with reverses."""
        n_features, rng = len(self.names) - 2, np.random.default_rng(0)
        half = np.array([rng.permutation(n_features) for _ in range(len(self._typical) // 2)])
        return np.concatenate([half, n_features - 1 - half])

    @cached_property
    def _typical(self) -> Floats:
        """(B, d) rows like training's. For a line the mean row serves, but not for trees."""
        pipeline, encoder = self._pipeline, self._pipeline.encoder
        unknowns, centre = pipeline.model.unknowns, pipeline.model.scaling.x_centre
        if pipeline.model.latent.is_linear:
            return centre[None]
        rows = np.tile(centre, (SCENARIOS, 1))
        if unknowns is None:
            return rows
        rows, each = unknowns.blanked(rows), np.arange(SCENARIOS)
        rows[:, list(encoder.flags.values())] = 0.0
        if encoder.timeline and pipeline.ranges:
            calendar = Calendar(encoder, encoder.timeline)
            first, last = pipeline.ranges.extremes[encoder.columns[calendar.column]]
            times = encoder.timeline.write(first + (last - first) * scattered(each))
            own = encoder.places[calendar.feature.name]
            rows[:, own] = calendar.rows_at(times)[:, own]
        recalled = pipeline.population.posterior.recalled
        assert recalled is not None
        for guess in list(unknowns.guesses(rows, recalled)):
            rows[:, slice(*unknowns.spans[guess.variable])] = unknowns.draws(guess)[each, each]
        return rows
