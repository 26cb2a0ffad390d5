"""The terms' covariances within many small sets of rows, and their gradients.

A fit computes these thousands of times. A covariance is symmetric, so each is held as (P, E): one
value for each pair of rows, in each set.
"""

from functools import singledispatch

import numpy as np

from fewfit import kernels
from fewfit.arrays import Floats
from fewfit.model.terms import ChainRule, Covariance, Linear, Matern, Term


class Pairs:
    """The P pairs of rows in each of E sets of n rows. Each row also pairs with itself.

    Attributes:
        inputs: (E, n, q) As the terms take them.
        columns: (q, n, E) The same, as the kernels take them.
        first, second: (P,) The places of each pair's rows in their set.
        diagonal: (n,) The pairs of a row with itself.
    """

    def __init__(self, inputs: Floats) -> None:
        self.inputs, self.columns = inputs, np.ascontiguousarray(inputs.T)
        self.first, self.second = np.tril_indices(inputs.shape[1])
        self.diagonal = np.flatnonzero(self.first == self.second)

    def from_matrices(self, matrices: Floats) -> Floats:
        """(P, E) from symmetric matrices (E, n, n)."""
        return np.ascontiguousarray(matrices.T[self.first, self.second])

    def to_matrices(self, values: Floats) -> Floats:
        """(E, n, n) from values (P, E)."""
        pair = np.empty((len(self.diagonal),) * 2, dtype=np.int64)
        pair[self.first, self.second] = pair[self.second, self.first] = np.arange(len(values))
        return values.T.take(pair, axis=1)


def covariance_and_rules(
    covariance: Covariance, pairs: Pairs, weight: Floats | None = None
) -> tuple[Floats, list[ChainRule]]:
    """`Covariance.within` as (P, E), and each term's chain rule from a slope (P, E) in it."""
    parts, rules = zip(*(of_term(term, pairs) for term in covariance.terms[:-1]), strict=True)
    total = parts[0].copy()
    for part in parts[1:]:
        total += part
    noise, noise_rule = covariance.noise.gradient(pairs.inputs)
    divisor = 1.0 if weight is None else weight
    total[pairs.diagonal] = total[pairs.diagonal] * (1 + covariance.jitter) + (noise / divisor).T
    return total, [*rules, lambda slope: noise_rule(slope[pairs.diagonal].T / divisor)]


def within(covariance: Covariance, inputs: Floats, weight: Floats | None = None) -> Floats:
    """(E, n, n) `Covariance.within` for inputs (E, n, q), by compiled loops."""
    pairs = Pairs(inputs)
    return pairs.to_matrices(covariance_and_rules(covariance, pairs, weight)[0])


@singledispatch
def of_term(term: Term, pairs: Pairs) -> tuple[Floats, ChainRule]:
    """A term's covariance (P, E) and its chain rule. By default, one step scales all of it."""
    values = pairs.from_matrices(term.covariance(pairs.inputs, pairs.inputs))
    return values, lambda slope: np.array([np.vdot(slope, values)])


@of_term.register
def _of_linear(term: Linear, pairs: Pairs) -> tuple[Floats, ChainRule]:
    """aᵀ(LLᵀ + diag ψ)b is a weighted sum of products, over the columns of aL and then of a."""
    along = np.tensordot(term.factor.T, pairs.columns, 1)
    columns = np.concatenate([along, pairs.columns])
    weights = np.append(np.ones(len(along)), term.variances)
    values = kernels.pairs.weighted_sums(columns, weights, apart=False)
    return values, lambda slope: kernels.pairs.gradient(columns, weights, slope, apart=False)


@of_term.register
def _of_matern(term: Matern, pairs: Pairs) -> tuple[Floats, ChainRule]:
    squares = kernels.pairs.weighted_sums(pairs.columns, term.relevance, apart=True)
    distance = np.sqrt(squares, out=squares)
    values = term.at(distance)

    def chain_rule(slope: Floats) -> Floats:
        # −2 ∂k/∂r² is k / r for a rough kernel, and k / (1 + r) for a smooth one.
        pull = slope * values
        total = pull.sum()
        pull /= distance + (term.smooth + 1e-7)
        by_column = kernels.pairs.gradient(pairs.columns, term.relevance, pull, apart=True)
        return np.append(total, by_column[term.relevance != 0] / -2)

    return values, chain_rule
