"""Programs and pickles written with 0.1.0 name these modules."""

import subprocess
import sys
from importlib import import_module

import pytest

import fewfit

PUBLIC = {
    "adapt": "AdaptedTask Solver",
    "diagnostics": "Diagnostics diagnose",
    "errors": "FewfitError FitError InputError Notice",
    "evaluation": "Cell check_evaluation evaluate",
    "fitting": "check_fit estimate_memory fit",
    "kernels": "warm_up",
    "methods": "METHODS",
    "methods.method": "Method",
    "metrics": "dist1 dist2",
    "model": "Model Subspace",
    "progress": "Progress StopReason",
    "simulation": "Simulation simulate",
    "tasks": "Tasks",
}


@pytest.mark.parametrize("module", PUBLIC)
def test_a_public_name_is_still_in_its_module(module):
    for name in PUBLIC[module].split():
        assert getattr(import_module(f"fewfit.{module}"), name) is getattr(fewfit, name)


def test_importing_fewfit_alone_reaches_those_modules():
    names = [*PUBLIC, "in_place.InPlaceTasks"]
    script = "import fewfit; " + "; ".join(f"fewfit.{name}" for name in names)
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
