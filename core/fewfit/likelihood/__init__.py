"""Priors by marginal likelihood: y_t ~ N(X_t μ, X_t Σ X_tᵀ + noise).

`low_rank` fits Σ = LLᵀ alone, in a few cheap passes. `full` fits the mean and every other term, in
one of the `shapes`.
"""

from fewfit.likelihood.low_rank import fixed_basis_prior

__all__ = ["fixed_basis_prior"]
