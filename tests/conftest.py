import gc
import os
from pathlib import Path

import pytest

TESTS = Path(__file__).parent
# The folders whose tests all share something that is slow to start.
SHARING = {TESTS / "cluster": "dask", TESTS / "service/pages/browser": "browser"}

# The tests' processes already fill the cores, and a library's idle threads would spin on them.
for library in ("OPENBLAS", "OMP"):
    os.environ.setdefault(f"{library}_NUM_THREADS", "1")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Collecting imports every library. The garbage collector need not walk them, then or later."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Starting a server costs seconds, so the tests that share one run in one xdist process.

    They go first, and the quick tests then fill the cores until they end.
    """
    items.sort(
        key=lambda item: not {"core", "reading"}.isdisjoint(item.path.relative_to(TESTS).parts)
    )
    for item in items:
        shared = SHARING.get(item.path.parent) or shared_database(item)
        item.add_marker(pytest.mark.xdist_group(shared or str(item.path)))


def shared_database(item):
    """The kind of database of the shared server that a test uses, if it uses one."""
    params = item.callspec.params if hasattr(item, "callspec") else {}
    return params.get("server") or params.get("one_server")


def pytest_make_parametrize_id(val, argname):
    """Archives hold the time, and xdist's processes must all give a test the same name."""
    return argname if isinstance(val, bytes) else None
