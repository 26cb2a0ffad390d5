"""What an unknown cell of x may hold, given the other rows of its task.

A cell is unknown if it is a gap (NaN), or of a level that training did not see (infinity). Each
variable, which is one numeric column or the indicators of one category, is a Gaussian process:

    value = centre + trend and season + the task's own offset + a drift + scatter

So a gap is filled by kriging from the task's latest values (Cressie, "Statistics for Spatial
Data", chapter 3). That gives the last value of a column that drifts, the task's mean of one that
differs between tasks, and the centre of one that does neither. `fewfit.fitting.unknowns` measures
the variances, and `gaps` carries the result into a prediction.

Arrays may hold many tasks along a leading axis.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fewfit.arrays import Floats, Ints, diagonal_of, scattered

Mask = NDArray[np.bool_]

# A task remembers its RECALLED latest values of each column.
RECALLED = 16
# A row with unknowns is predicted under SCENARIOS equally likely sets of values.
SCENARIOS = 32
# The days in each cycle of the calendar, and the number of equal parts that it is cut into.
CYCLES = ((365.2425, 52), (7.0, 7), (1.0, 24))
# The near future, as a share of training's span. A row without a time may lie in it, and a column
# that moves by factors keeps its rate of growth through it.
_FUTURE = 0.25
# In the estimate of how much a column varies within one task, the other tasks count as 4 rows.
_SCALE_DOF = 4.0
# Scatter is at least this share of a variable's variance, so that kriging stays regular.
_MIN_SCATTER = 1e-8


class Guess(NamedTuple):
    """What is believed of one variable, of k columns, in m rows.

    Attributes:
        variable: Its number.
        unknown: (m,) The rows that lack it. The other arrays mean nothing in other rows.
        is_new: (m,) Those of them that have an unseen level.
        mean: (m, k) Its expected value, or that of its log if the variable `is_logged`.
        variance: (m,) Of the error of `mean`, summed over the columns.
        shared: (m,) The part of `variance` that is common to a task's rows.
        borrowed: (m,) The weight in `mean` of what all tasks share, against the task's own rows.
        never_known: (1,) Whether none of the task's own rows has it.
    """

    variable: int
    unknown: Mask
    is_new: Mask
    mean: Floats
    variance: Floats
    shared: Floats
    borrowed: Floats
    never_known: Mask


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The distribution of V variables, which lie in the d columns of x.

    Attributes:
        spans: (V, 2) Where each one's columns start and stop. Only a category has several.
        centres: (d,) The columns' means. One that had gaps in training has its fill instead.
        seasons: (P, d) What each part of each of the CYCLES adds. Empty if no column has a season.
        trends: (d,) What all tasks gain in a unit of time, since the time `middle`.
        trend_variances: (V,) How far a trend may change after training, as a variance.
        variances: (V, 3) Of a task's offset, of the drift, and of the scatter.
        memories: (V,) The time in which the drift's correlation falls by the factor e.
        limits: (V, 2) The least and the greatest value in training.
        is_binary: (V,) Whether training had only those two values.
        is_logged: (V,) Whether its log is what is described: it is skewed, or moves by factors.
        ranks: (SCENARIOS, V) Each scenario's quantile of each variable. Variables that move
            together in training do so here.
        errors: (2, SCENARIOS, V) A number's standardised error at those quantiles: within a task,
            and over all tasks.
        effects: (V,) The latent variance that each causes when nothing is known of it.
        flags: (V,) The column that marks its gaps if training had some, and otherwise -1.
        time: The column that orders a task's rows, or -1.
        present: Training's latest time, at which a row without a time is taken to be.
        middle: Training's mean time.
        trusts_flags: Whether training's gaps say more by being gaps than a task's other
            rows do. They then stay as the fit saw them: the centre, and a raised flag.
    """

    spans: Ints
    centres: Floats
    seasons: Floats
    trends: Floats
    trend_variances: Floats
    variances: Floats
    memories: Floats
    limits: Floats
    is_binary: Mask
    is_logged: Mask
    ranks: Floats
    errors: Floats
    effects: Floats
    flags: Ints
    time: int
    present: float
    middle: float
    trusts_flags: bool

    def recall(self, x: Floats, before: Floats | None, n_rows: int, *, complete: bool) -> Floats:
        """(2, ≤ RECALLED, d) each column's latest known values, and then their times.

        Without a time, the values are spread evenly over the rows' order of arrival.

        Args:
            x: (n, d) The task's newest rows, which bring it to `n_rows` in all.
            before: What it recalled without them.
            complete: Whether x has no unknown cell, so that one sort serves all of its columns.
        """
        if self.time < 0:
            times = scattered(np.arange(n_rows - x.shape[-2], n_rows))
        else:
            times = x[..., self.time] if complete else self._times(x)
        if complete and x.shape[-2] > RECALLED:
            latest = times.argsort(kind="stable")[..., -RECALLED:]
            x = x[..., latest, :] if latest.ndim == 1 else x[np.arange(len(x))[:, None], latest]
            times = times[latest] if latest.ndim == 1 else x[..., self.time]
        both = np.empty((*x.shape[:-2], 2, *x.shape[-2:]))
        both[..., 0, :, :], both[..., 1, :, :] = x, times[..., None]
        if before is not None:
            both = np.concatenate([before, both], axis=-2)
        if both.shape[-2] <= RECALLED:
            return both
        keys = np.where(np.isfinite(both[..., :1, :, :]), both[..., 1:, :, :], -np.inf)
        order = keys.argsort(axis=-2, kind="stable")[..., -RECALLED:, :]
        return np.take_along_axis(both, order, axis=-2)

    def guesses(self, x: Floats, recalled: Floats) -> Iterator[Guess]:
        """One for each variable that some row of x (m, d) lacks."""
        first, times = x[..., self.spans[:, 0]], self._times(x)
        is_new = np.isposinf(first) & self._is_category
        unknown = np.isnan(first) | is_new
        for v in np.flatnonzero(unknown.any(axis=tuple(range(x.ndim - 1)))).tolist():
            yield self._krige(v, unknown[..., v], is_new[..., v], times, recalled)

    def blanked(self, x: Floats) -> Floats:
        """(m, d) x with a gap in every variable."""
        x = x.copy()
        for start, stop in self.spans.tolist():
            x[..., start:stop] = np.nan
        return x

    def is_flagged(self, x: Floats, variable: int) -> Mask:
        """(m,) which rows raise the flag of a variable that had gaps in training."""
        flag = self.flags[variable]
        return np.asarray((x[..., flag] == 1) & (flag >= 0))

    def is_trusted(self, x: Floats, variable: int) -> Mask:
        """(m,) the rows in which a variable's gap stays as the fit saw such gaps."""
        return self.is_flagged(x, variable) & self.trusts_flags

    def filled(self, x: Floats, guesses: list[Guess]) -> Floats:
        """(m, d) x with the expected value in each unknown cell.

        The fit saw a gap as the centre and a raised flag, so the flag's effect makes up for what
        the centre misses. It is lowered as far as the task's own rows replace the centre.
        """
        filled = x.copy()
        if self.time >= 0:
            filled[..., self.time] = self._times(x)
        for guess in guesses:
            v, columns = guess.variable, slice(*self.spans[guess.variable])
            trusted = self.is_trusted(x, v)
            mean = np.where(trusted[..., None], self.centres[columns], guess.mean)
            fill = self.fill(guess._replace(mean=mean))
            np.copyto(filled[..., columns], fill, where=guess.unknown[..., None])
            if (flag := self.flags[v]) >= 0:
                filled[..., flag] = x[..., flag] * np.where(
                    guess.unknown & ~trusted, guess.borrowed, 1
                )
        return filled

    def fill(self, guess: Guess) -> Floats:
        """(m, k) what stands in for the variable."""
        v = guess.variable
        if not self.is_logged[v]:
            return guess.mean
        return np.exp(guess.mean) if self.flags[v] >= 0 else self.draws(guess).mean(axis=-2)

    def draws(self, guess: Guess) -> Floats:
        """(m, SCENARIOS, k) the variable's value in each scenario."""
        v, mean = guess.variable, guess.mean[..., None, :]
        ranks, low, high = self.ranks[:, v, None], *map(float, self.limits[v])
        if self._is_category[v]:
            reached = np.cumsum(mean, axis=-1) > ranks
            return np.asarray(np.diff(reached.astype(float), axis=-1, prepend=0.0))
        if self.is_binary[v]:
            return np.asarray(np.where(mean - low > (1 - ranks) * (high - low), high, low))
        errors = np.where(guess.never_known, self.errors[1, :, v], self.errors[0, :, v])
        draws: Floats = (
            mean + (np.sqrt(guess.variance)[..., None] * errors[..., None, :])[..., None]
        )
        if self.is_logged[v]:
            return np.asarray(np.exp(np.minimum(draws, np.maximum(np.log(high), mean) + 1)))
        # A price or a size is never drawn far below the least that has been seen.
        return np.maximum(draws, np.minimum(low, mean) / 2) if low >= 0 else draws

    def possible_times(self) -> Floats:
        """(SCENARIOS,) for a row without a time: half are in training's span, and half follow it.

        They are in no order, so that they are independent of the variables' draws.
        """
        evenly = (scattered(np.arange(SCENARIOS)).argsort() + 0.5) / SCENARIOS
        return self.present + self._span * np.interp(evenly, [0, 0.5, 1], [-1, 0, _FUTURE])

    def effect(self, variable: int, variance: Floats | float) -> Floats:
        """About how much latent variance comes of this much variance in a variable."""
        total = self.variances[variable].sum()
        return np.asarray(variance * (self.effects[variable] / total if total else 0.0))

    def _krige(self, v: int, unknown: Mask, is_new: Mask, times: Floats, recalled: Floats) -> Guess:
        columns = slice(*self.spans[v])
        values, past = recalled[..., 0, :, columns], recalled[..., 1, :, columns.start]
        if self.is_logged[v]:
            values = np.log(np.maximum(values, self.limits[v, 0] / 100))
        known, total = np.isfinite(values[..., 0]), self.variances[v].sum()
        offset, drift, scatter = self.variances[v] / total if total else (0.0, 0.0, 1.0)
        scatter = max(scatter, _MIN_SCATTER)

        def correlation(a: Floats) -> tuple[Floats, Floats]:
            """With the recalled values, and the same for the drift alone."""
            near = np.exp(-np.abs(a[..., None] - past[..., None, :]) / self.memories[v])
            near *= known[..., None, :]
            return offset * known[..., None, :] + drift * near, near

        matrix = correlation(past)[0] * known[..., None]
        diagonal_of(matrix)[:] += np.where(known, scatter, 1.0)
        whitening = np.linalg.inv(np.linalg.cholesky(matrix))
        white = whitening @ np.where(known[..., None], values - self._usual(past, v), 0.0)
        cross, near = correlation(times)
        weights = (cross @ whitening.mT) * ~is_new[..., None]
        mean = self._usual(times, v) + weights @ white
        left = np.maximum(offset + drift - np.vecdot(weights, weights), 0.0) + scatter
        # Two rows that are asked for lie about half as far from each other as from the known ones.
        apart = scatter + drift * (1 - np.sqrt(near.max(axis=-1, initial=0.0)))
        shared = np.where(is_new, left, np.maximum(left - apart, 0.0))

        n_known = known.sum(axis=-1, keepdims=True)
        if self._is_category[v]:
            mean = np.maximum(mean, 0.0)
            mean /= mean.sum(axis=-1, keepdims=True)
        elif self.is_binary[v]:
            mean = np.clip(mean, *self.limits[v])
        else:
            misfit = np.square(white).sum(axis=-2)
            total = (_SCALE_DOF * total + misfit) / (_SCALE_DOF + n_known)
        borrowed = np.clip(1 - (weights @ whitening).sum(axis=-1), 0.0, 1.0)
        latest = past.max(axis=-1, keepdims=True, where=known, initial=self.present)
        ahead = np.maximum(times - latest, 0.0)
        doubt = self.trend_variances[v] * ahead**2 + self._held_back(ahead, v) ** 2
        variance, shared = total * left + doubt, total * shared + doubt
        return Guess(v, unknown, is_new, mean, variance, shared, borrowed, n_known == 0)

    def _usual(self, times: Floats, v: int) -> Floats:
        """(m, k) what all tasks share at these times (m,)."""
        columns = slice(*self.spans[v])
        usual = self.centres[columns] + (times[..., None] - self.middle) * self.trends[columns]
        usual -= self._held_back(np.maximum(times - self.present, 0.0), v)[..., None]
        if self.seasons[:, columns].any():
            usual += self.seasons[:, columns][parts_of_cycles(times)].sum(axis=0)
        return usual

    def _held_back(self, ahead: Floats, v: int) -> Floats:
        """What a log loses this far after training, since the value then rises along a line."""
        rate = max(self.trends[self.spans[v, 0]], 0.0) * self.is_logged[v]
        rise = rate * np.maximum(ahead - _FUTURE * self._span, 0.0)
        return np.asarray(rise - np.log1p(rise))

    def _times(self, x: Floats) -> Floats:
        if self.time < 0:
            return np.zeros(x.shape[:-1])
        return np.where(np.isnan(x[..., self.time]), self.present, x[..., self.time])

    @property
    def _span(self) -> float:
        return 2 * (self.present - self.middle)

    @cached_property
    def _is_category(self) -> Mask:
        return np.asarray(self.spans[:, 1] - self.spans[:, 0] > 1)


def parts_of_cycles(days: Floats) -> Ints:
    """(3, ...) for each of the CYCLES, the row of `Unknowns.seasons` that each time falls in."""
    parts, first = [], 0
    for length, n_parts in CYCLES:
        # The 1e-6 keeps a time that is on the hour out of the hour before.
        parts.append(first + np.floor(days * (n_parts / length) + 1e-6).astype(np.int64) % n_parts)
        first += n_parts
    return np.array(parts)
