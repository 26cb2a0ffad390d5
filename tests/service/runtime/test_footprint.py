"""Each process loads only the libraries that it needs, since an idle service holds them all."""

import subprocess
import sys

import pytest

FITTING = {"numba", "scipy", "xgboost"}
UNNEEDED = {
    "app": FITTING | {"alembic"},
    "runtime.launch": FITTING | {"polars", "fastapi", "uvicorn", "alembic"},  # the worker's parent
    "worker.loop": FITTING | {"polars", "fastapi", "jinja2", "alembic"},
    "worker.preload": {"xgboost", "fastapi", "uvicorn", "dbos", "alembic"},
}


@pytest.mark.parametrize("module", UNNEEDED)
def test_a_process_leaves_heavy_libraries_out(module):
    code = f"import sys, fewfit_service.{module}; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert not loaded & (UNNEEDED[module] | {"psycopg", "dask", "boto3", "pandas", "pyarrow"})
