"""Imported once by the fork server, so that each job's process starts warm."""

import sys
from importlib import import_module

from fewfit_service import collector

# XGBoost imports scikit-learn wherever it is installed, which takes a second. No job needs it.
sys.modules["sklearn"] = None  # type: ignore[assignment]

collector.relax()
import_module("fewfit_service.worker.job_process")
import_module("fewfit.mixed.effects")  # for the summary of every usual fit
import_module("fewfit").warm_up()
collector.freeze()
