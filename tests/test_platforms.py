"""What users of macOS and Windows are told. Neither is at hand, so their gaps are imitated."""

import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import fewfit
from fewfit.errors import NotInstalledError

AS_ON_WINDOWS = """
import sys
import fewfit, fewfit_service.client, rich.console, subprocess
from fewfit_service.cli import app
sys.modules["fcntl"] = sys.modules["resource"] = None
sys.platform = "win32"
for command in ["serve"], ["worker"], ["migrate"], ["backup", "copy.db"]:
    print(app(command, standalone_mode=False))
"""


def test_on_windows_each_command_that_runs_the_service_says_where_it_does_run(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", AS_ON_WINDOWS], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stderr.count("does not run on Windows") == 4, done.stderr
    assert done.stdout.split() == ["1"] * 4


def test_on_macos_without_openmp_a_flexible_fit_says_what_to_install(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    tasks = fewfit.Tasks.from_rows(
        rng.normal(size=(200, 2)), rng.normal(size=200), np.arange(200) // 10
    )
    fewfit.warm_up()
    (tmp_path / "xgboost.py").write_text(
        "class XGBoostError(ValueError): ...\n"
        "raise XGBoostError('XGBoost Library (libxgboost.dylib) could not be loaded.')"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "xgboost", raising=False)
    monkeypatch.setattr("fewfit.flexible.boosting.sys", SimpleNamespace(platform="darwin"))
    with pytest.raises(NotInstalledError, match="brew install libomp"):
        fewfit.fit(tasks, "flexible")
