"""Few-shot regression: learn what related tasks share, then fit a new one from a few rows."""

import sys
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

from fewfit.errors import FewfitError, FitError, InputError, Notice
from fewfit.fitting import check_fit, estimate_memory, fit
from fewfit.fitting.methods import METHODS
from fewfit.inspection.diagnostics import Diagnostics, diagnose
from fewfit.inspection.evaluation import Cell, Rival, check_evaluation, evaluate
from fewfit.kernels import warm_up
from fewfit.linear.problem import Method
from fewfit.metrics import dist1, dist2
from fewfit.model import AdaptedTask, AdaptedTasks, Model, Predictive, Solver, Subspace
from fewfit.pipeline import AdaptedPipeline, Answer, Forecast, Pipeline, load
from fewfit.pipeline.summary import ModelSummary
from fewfit.progress import Progress, StopReason
from fewfit.renamed import MOVED, OldModules
from fewfit.simulation import Simulation, simulate
from fewfit.tasks import ColumnRoles, Rows, Tasks

__all__ = [
    "METHODS",
    "AdaptedPipeline",
    "AdaptedTask",
    "AdaptedTasks",
    "Answer",
    "Cell",
    "ColumnRoles",
    "Diagnostics",
    "FewfitError",
    "FitError",
    "Forecast",
    "InputError",
    "Method",
    "Model",
    "ModelSummary",
    "Notice",
    "Pipeline",
    "Predictive",
    "Progress",
    "Rival",
    "Rows",
    "Simulation",
    "Solver",
    "StopReason",
    "Subspace",
    "Tasks",
    "check_evaluation",
    "check_fit",
    "diagnose",
    "dist1",
    "dist2",
    "estimate_memory",
    "evaluate",
    "fit",
    "load",
    "simulate",
    "warm_up",
]

# First, or an old folder with only its cache left in it would pass for a package.
sys.meta_path.insert(0, OldModules())

if not TYPE_CHECKING:

    def __getattr__(name: str) -> ModuleType:
        """`fewfit.sklearn` loads on first use, since it needs an extra. So do old modules."""
        if name != "sklearn" and name not in MOVED:
            raise AttributeError(f"module 'fewfit' has no attribute {name!r}")
        return import_module(f"fewfit.{name}")
