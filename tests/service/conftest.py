import uuid
from contextlib import ExitStack, closing

import pytest

from fewfit_service.storage.db import Database
from fewfit_service.storage.migrate import migrate
from tests.harness import CannotMountError, Postgres, serving, small_disk
from tests.service.helpers import fit, fit_flights, shop_rows, upload


@pytest.fixture(scope="session")
def postgres():
    with Postgres() as server:
        yield server


def new_database(request, folder):
    if request.param == "postgres":
        return request.getfixturevalue("postgres").new_database()
    return f"sqlite:///{folder}/fewfit.db"


@pytest.fixture(params=["sqlite", "postgres"])
def database_url(request, tmp_path):
    """An empty database of each kind."""
    return new_database(request, tmp_path)


@pytest.fixture
def open_database():
    """Opens and migrates the database at a URL, with no server."""
    with ExitStack() as stack:

        def open_one(url, **options):
            migrate(db := stack.enter_context(closing(Database(url, **options))))
            return db

        yield open_one


@pytest.fixture(scope="module")
def new_disk():
    """Mounts a disk of some megabytes, or skips the test."""
    with ExitStack() as stack:

        def mount(megabytes):
            try:
                return stack.enter_context(small_disk(megabytes))
            except CannotMountError as error:
                pytest.skip(str(error))

        yield mount


@pytest.fixture(scope="session")
def servers(tmp_path_factory):
    """Starts one shared server for each kind of database, when it is first asked for."""
    with ExitStack() as stack:
        running = {}

        def server(request):
            if request.param not in running:
                url = new_database(request, tmp_path_factory.mktemp("database"))
                running[request.param] = stack.enter_context(
                    serving(database_url=url, warm_seconds="inf")
                )
                fit_flights(running[request.param].http)
            return running[request.param]

        yield server


@pytest.fixture(params=["sqlite", "postgres"])
def server(request, servers):
    """A running service with `flights` fitted. Tests share it, under names of their own."""
    return servers(request)


@pytest.fixture(params=["sqlite"])
def one_server(request, servers):
    """For what does not depend on the database."""
    return servers(request)


@pytest.fixture
def api(server):
    return server.http


@pytest.fixture
def name():
    return f"model-{uuid.uuid4().hex[:8]}"


@pytest.fixture
def shops(api, name):
    """The path of a model that is this test's own."""
    fit(api, upload(api, shop_rows())["id"], name)
    return f"/v1/models/{name}"
