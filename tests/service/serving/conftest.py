import pytest

from tests.service.in_process import add_shops


@pytest.fixture
def shared(one_server):
    """The path of a model of `shop_rows` that tests share. Each changes only tasks of its own."""
    path = "/v1/models/shared-shops"
    return path if one_server.http.get(path).is_success else add_shops(one_server, "shared-shops")
