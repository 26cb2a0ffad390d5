import asyncio
from contextlib import closing

import pytest

from fewfit_service.storage.db import Database
from tests.service.in_process import add_shops
from tests.service.serving.replica import Replica


@pytest.fixture
def shared(one_server):
    """The path of a model of `shop_rows` that tests share. Each changes only tasks of its own."""
    path = "/v1/models/shared-shops"
    return path if one_server.http.get(path).is_success else add_shops(one_server, "shared-shops")


@pytest.fixture
def replica(server, shops, name, monkeypatch):
    monkeypatch.setattr("fewfit_service.serving.catalog.TRUST_SECONDS", 600)
    with (
        closing(Database(server.database_url)) as db,
        asyncio.Runner() as runner,
    ):
        replica = Replica(db, runner, name)
        replica.hear()
        yield replica
