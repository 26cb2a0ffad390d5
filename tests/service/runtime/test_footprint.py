"""Each process loads only the libraries that it needs, since an idle service holds them all."""

import subprocess
import sys

import pytest

FITTING = {"numba", "scipy", "xgboost"}
OPTIONAL = {"psycopg", "dask", "boto3", "pandas", "pyarrow"}
# Each dictionary is imported by one process, in this order: from the lightest to the heaviest.
SERVING = {
    "cli": {"fastapi", "httpx", "numpy", "pydantic"},
    "client": FITTING | {"fastapi", "starlette", "sqlalchemy", "dbos", "polars"},
    "runtime.launch": FITTING | {"polars", "fastapi", "uvicorn", "alembic"},  # the worker's parent
    "worker.loop": FITTING | {"polars", "fastapi", "jinja2", "alembic"},
    "app": FITTING | {"alembic"},
}
FORK_SERVER = {"worker.preload": {"xgboost", "fastapi", "uvicorn", "dbos", "alembic"}}


@pytest.mark.parametrize("unneeded", [SERVING, FORK_SERVER], ids=["serving", "fork server"])
def test_a_module_leaves_heavy_libraries_out(unneeded):
    code = "\n".join(f"import sys, fewfit_service.{name}; print(*sys.modules)" for name in unneeded)
    lines = subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()
    for (module, libraries), loaded in zip(unneeded.items(), lines, strict=True):
        assert not set(loaded.split()) & (libraries | OPTIONAL), module


def test_a_jobs_xgboost_leaves_scikit_learn_out():
    code = "import sys, fewfit_service.worker.preload, xgboost; print(*sys.modules)"
    assert "sklearn.base" not in subprocess.check_output([sys.executable, "-c", code], text=True)
