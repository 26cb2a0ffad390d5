"""Fixtures of the service's tests.

A test that takes `server` or `api` runs twice, on SQLite and on Postgres. Use them where the SQL
matters, and otherwise `one_server` or `http`. For a model, take `shops` before you run a fit.
"""

import uuid
from contextlib import ExitStack, closing

import pytest
import structlog

from fewfit_service.reading import formats
from fewfit_service.reading.formats.parquet import open_parquet
from fewfit_service.reading.formats.workbook import open_workbook
from fewfit_service.storage.db import Database
from fewfit_service.storage.migrate import migrate
from tests.conftest import shared_database
from tests.harness import CannotMountError, Postgres, serving, small_disk
from tests.service.helpers import fit_flights
from tests.service.in_process import add_shops

# An API in this process logs a request after answering it, when pytest may have stopped capturing.
structlog.configure(wrapper_class=structlog.make_filtering_bound_logger("warning"))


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
def servers(request, tmp_path_factory):
    """One shared server for each kind of database, from its first test to its last.

    An idle server polls its database, which would slow the tests that come after.
    """
    last_tests = {shared_database(item): item for item in request.session.items}
    with ExitStack() as stack:
        running = {}

        def server(request):
            if request.param not in running:
                url = new_database(request, tmp_path_factory.mktemp("database"))
                own = stack.enter_context(ExitStack())
                started = own.enter_context(serving(database_url=url, warm_seconds="inf"))
                fit_flights(started.http)
                running[request.param] = started, own.close
            started, stop = running[request.param]
            if request.node is last_tests[request.param]:
                request.addfinalizer(stop)
            return started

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
def http(one_server):
    return one_server.http


@pytest.fixture
def in_process(monkeypatch):
    """Parse xlsx and Parquet here, and save the second that their own process takes to start."""
    openers = {"parquet": open_parquet, "workbook": open_workbook}
    monkeypatch.setattr(formats, "open_isolated", lambda format, upload: openers[format](upload))


@pytest.fixture
def name():
    return f"model-{uuid.uuid4().hex[:8]}"


@pytest.fixture
def shops(request, name):
    """The path of this test's own model of `shop_rows`, on the server that the test uses."""
    used = "one_server" if "one_server" in request.fixturenames else "server"
    return add_shops(request.getfixturevalue(used), name)
