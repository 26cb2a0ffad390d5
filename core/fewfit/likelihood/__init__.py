"""Priors by marginal likelihood: y_t ~ N(X_t μ, X_t Σ X_tᵀ + noise).

`low_rank` fits Σ = LLᵀ alone, in a few cheap passes, and `score_test` asks whether that is enough.
`full` fits the mean and every other term, in one of the `structures`. They see sums over a
`TaskSet`, never its rows. docs/method.md states the objective and lists the symbols.

The steps of `full` follow that objective's gradient only approximately. They treat its log det term
as if all tasks had the same share of H, hold σ² fixed inside `guess`, and draw h very weakly
towards a guess too. tests/core/likelihood/test_full.py compares the result with SciPy's minimum.
"""

from fewfit.likelihood.low_rank import fixed_basis_prior

__all__ = ["fixed_basis_prior"]
