"""Monotone effects: within any task, predictions never rise with a column, or never fall.

The fit leaves such a column only three ways to the latent mean: the shared curve, trees that are
monotone themselves, and the task's own slope. The curve and the slope add up to a broken line, and
each piece of it that runs the wrong way is made level. Under a curved link the mean also depends on
the variance, which is therefore taken at one value of the column.
"""

from typing import NamedTuple

import numpy as np

from fewfit.arrays import Floats, Ints
from fewfit.model.mean import Knots, MeanFunction


class Monotone(NamedTuple):
    """The `columns` (k,) among the terms' inputs, and their `signs` (k,): 1 never to fall."""

    columns: Ints
    signs: Floats

    def correction(
        self, mean: MeanFunction, n_rows: int, effects: Floats, inputs: Floats, own: Floats
    ) -> Floats:
        """(..., m) what to add to the latent mean at some inputs (..., m, q) to level those pieces.

        It is 0 on average over the task's `own` inputs (..., n, q), so that the task keeps its
        level. `effects` (..., q) are the task's linear random effects.
        """
        shared, total = mean.additive @ mean.blend(n_rows), np.zeros(inputs.shape[:-1])
        for column, sign in zip(self.columns.tolist(), self.signs, strict=True):
            knots, values = _curve(mean.knots, column, shared)
            # Beyond the knots a curve is level, so only the slopes are left.
            slopes = np.pad(np.diff(values) / np.diff(knots), 1) + shared[1 + column]
            wrong = sign * np.minimum(sign * (slopes + effects[..., column, None]), 0.0)
            if wrong.any():
                usual = _or_centre(own[..., column])
                total += _broken_line(knots, wrong, usual).mean(axis=-1, keepdims=True)
                total -= _broken_line(knots, wrong, inputs[..., column])
        return total

    def held(self, inputs: Floats, own: Floats) -> Floats:
        """The inputs (..., m, q), with each monotone column at the mean of the task's `own`."""
        held = inputs.copy()
        for column in self.columns.tolist():
            held[..., column] = _or_centre(own[..., column]).mean(axis=-1, keepdims=True)
        return held

    def clipped(self, slopes: Floats) -> Floats:
        """Standardised slopes (..., p), with 0 for each that runs the wrong way."""
        clipped = slopes.copy()
        clipped[..., self.columns] *= self.signs * slopes[..., self.columns] > 0
        return clipped


def knots_of(knots: Knots, column: int) -> tuple[Ints, Floats]:
    """The numbers of a column's knots, and their places in it. It has one curve, or none."""
    curve = knots.places.astype(np.int64) // 2
    own = np.flatnonzero(knots.columns[curve] == column)
    curve = curve[own]
    return own, knots.starts[curve] + knots.spans[curve] * (knots.places[own] - 2 * curve)


def _curve(knots: Knots | None, column: int, coefficients: Floats) -> tuple[Floats, Floats]:
    """A column's knots (K,) and its curve's values there. With no curve, one knot."""
    if not knots or column not in knots.columns:
        return np.zeros(1), np.zeros(1)
    own, places = knots_of(knots, column)
    return places, coefficients[own - len(knots.places)]


def _or_centre(values: Floats) -> Floats:
    """A task's standardised values (..., n), or training's mean if it has none."""
    return values if values.shape[-1] else np.zeros((*values.shape[:-1], 1))


def _broken_line(knots: Floats, slopes: Floats, x: Floats) -> Floats:
    """(..., m) at x (..., m), the line that has slopes (..., K + 1) around the knots (K,)."""
    starts, ends = np.append(-np.inf, knots), np.append(knots, np.inf)
    lengths = np.clip(x[..., None], starts, ends) - np.clip(0.0, starts, ends)
    return np.asarray(np.matvec(lengths, slopes))
