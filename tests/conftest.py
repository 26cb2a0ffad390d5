import pytest


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Starting a server costs seconds, so the tests that share one run in one xdist process."""
    for item in items:
        params = item.callspec.params if hasattr(item, "callspec") else {}
        shared = params.get("server") or params.get("one_server")
        item.add_marker(pytest.mark.xdist_group(shared or str(item.path)))
