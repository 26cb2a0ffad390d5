"""The paper's simulations, repeated with this library."""
