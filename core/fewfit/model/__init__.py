"""A fitted model and what it does: adapt, predict, be stored. It needs only NumPy and pydantic.

`latent` states the model, from a `mean` function, random `terms` and a `family`. `posterior`
conditions it on a task's rows, and `predictive` is what comes out.
"""

from fewfit.model.adapt import AdaptedTask, Solver
from fewfit.model.batches import AdaptedTasks, StackedTasks
from fewfit.model.family import Family
from fewfit.model.formats import FORMAT
from fewfit.model.model import Model, Options, Subspace
from fewfit.model.predictive import Predictive
from fewfit.model.prior import Prior, Scaling
from fewfit.model.terms import Term

__all__ = [
    "FORMAT",
    "AdaptedTask",
    "AdaptedTasks",
    "Family",
    "Model",
    "Options",
    "Predictive",
    "Prior",
    "Scaling",
    "Solver",
    "StackedTasks",
    "Subspace",
    "Term",
]
