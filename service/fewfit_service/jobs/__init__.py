"""Fits and evaluations: their queue, and the worker that runs them."""
