"""How the errors of forecasts move together, across tasks and from step to step.

Given the model, tasks are independent. Real ones meet the same future: a cold month, a recession.
That hardly shows in one row's interval, but it decides the interval of a total. So forward tests
measure three correlations, and draws are reordered until they have them. Each row keeps its own
distribution (Iman and Conover, "A distribution-free approach to inducing rank correlation among
input variables", 1982).
"""

from functools import lru_cache
from statistics import NormalDist
from typing import Literal, NamedTuple

import numpy as np

from fewfit.arrays import Floats

# A correlation never exceeds this, so that some of a row's error is always its own.
MAX_CORRELATION = 0.98


class Comovement(NamedTuple):
    """Correlations between standardised errors. The defaults serve a model that measured none.

    Attributes:
        across: Between different tasks at the same time.
        lasting: Between different tasks at different times. It is at most `across`.
        serial: Between different times of one task.
        dof: The degrees of freedom of `across` and `lasting`, which few times have shown.
    """

    across: float = 0.2
    lasting: float = 0.1
    serial: float = 0.4
    dof: float = 6.0

    def reordered(self, draws: Floats, times: Floats, rng: np.random.Generator) -> Floats:
        """One task's draws (n, K) at these times (n,), each row in a new order.

        Draw k meets the same future in every task. Where the model already correlates the task's
        rows by more than `serial`, that stays.
        """
        n_rows, count = draws.shape
        # Equal draws, such as zeros, are ranked at random.
        jitter = 1e-9 * np.abs(draws).mean(axis=1, keepdims=True) + 1e-300
        order = np.argsort(draws + jitter * rng.random(draws.shape), axis=1)
        scores = np.empty(draws.shape)
        np.put_along_axis(scores, order, _normal_scores(count)[None], axis=1)
        modelled = (scores.sum(axis=0).var() - n_rows) / max(n_rows * (n_rows - 1), 1)

        across, lasting = self._shares(count)
        lacking = self.serial - self.lasting - (1 - self.across) * modelled
        serial = np.clip(lacking / max(1 - modelled, 1e-9), 0.0, MAX_CORRELATION - across)
        serial *= n_rows > 1  # in a lone row it would only dilute what a group's tasks share
        scores *= np.sqrt(1 - across - serial)
        scores += np.sqrt(lasting) * shared_shock("future", 0.0, count)
        scores += np.sqrt(serial) * rng.permutation(_normal_scores(count))
        scores += np.sqrt(across - lasting) * [shared_shock("time", t, count) for t in times]
        found = np.empty(draws.shape)
        ascending = np.take_along_axis(draws, order, axis=1)
        np.put_along_axis(found, np.argsort(scores, axis=1), ascending, axis=1)
        return found

    def _shares(self, count: int) -> tuple[Floats, Floats]:
        """(K,) `across` and `lasting` in each draw, which vary as far as they are uncertain."""
        across = np.minimum(self.across * _inverse_chi_square(self.dof, count), MAX_CORRELATION)
        return across, across * (self.lasting / self.across if self.across else 0.0)


UNMEASURED = Comovement()


@lru_cache(maxsize=8)
def _normal_scores(count: int) -> Floats:
    """(K,) evenly spaced quantiles of the standard normal."""
    return np.array([NormalDist().inv_cdf((k + 0.5) / count) for k in range(count)])


@lru_cache(maxsize=256)
def shared_shock(kind: Literal["future", "time", "level"], key: float, count: int) -> Floats:
    """(K,) standard normal draws that are the same wherever this time or level is met."""
    seed = [*kind.encode(), int(np.float64(key + 0.0).view(np.uint64))]
    return np.random.default_rng(seed).permutation(_normal_scores(count))


@lru_cache(maxsize=8)
def _inverse_chi_square(dof: float, count: int) -> Floats:
    return dof / np.random.default_rng(3).chisquare(dof, count)
