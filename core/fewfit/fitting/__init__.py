"""From tasks and options to a model, by any method."""

from fewfit.fitting.run import Rank, check_fit, estimate_memory, find_method, fit

__all__ = ["Rank", "check_fit", "estimate_memory", "find_method", "fit"]
