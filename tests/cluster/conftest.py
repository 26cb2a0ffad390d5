"""One S3 server, one Dask cluster and one service, which all the tests here share."""

import boto3
import pytest

from tests.dask_cluster import S3, Dask
from tests.harness import Server

ADMIN, PREDICT = "admin-key-0123456789", "predict-key-0123456789"
# No test fills a worker's memory, so Dask need hardly look at it.
IDLE_DASK = {
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL": "5s",
    "DASK_DISTRIBUTED__WORKER__MEMORY__MONITOR_INTERVAL": "1s",
}


@pytest.fixture(scope="package")
def s3_server(tmp_path_factory):
    """It also sets the environment of every process that the tests here start."""
    with S3(tmp_path_factory.mktemp("s3")) as server, pytest.MonkeyPatch.context() as patch:
        for name in ("AWS_PROFILE", "AWS_SESSION_TOKEN", "AWS_ENDPOINT_URL_S3"):
            patch.delenv(name, raising=False)
        for name, value in (server.settings | IDLE_DASK).items():
            patch.setenv(name, value)
        yield server


@pytest.fixture(scope="package")
def s3(s3_server):
    """A client of it. The bucket `data` is for sources and results, and `store` for datasets."""
    s3_server.listening(s3_server.port)
    client = boto3.session.Session().client("s3")
    for bucket in "data", "store":
        client.create_bucket(Bucket=bucket)
    yield client
    client.close()


@pytest.fixture(scope="package")
def dask(s3_server, tmp_path_factory):
    with Dask(tmp_path_factory.mktemp("dask")) as cluster:
        yield cluster.ready()


@pytest.fixture(scope="package")
def home(tmp_path_factory):
    """The service may read and write under `data` here, and keeps its datasets in `store`."""
    folder = tmp_path_factory.mktemp("home")
    (folder / "data").mkdir()
    return folder


@pytest.fixture(scope="package")
def service(home, dask, s3):
    settings = {
        "data_roots": f"{(home / 'data').as_uri()},s3://data/open",
        "store_url": (home / "store").as_uri(),
        "dask_scheduler": dask.address,
        "admin_keys": ADMIN,
        "predict_keys": PREDICT,
        "log_level": "debug",
        "takeover_seconds": 3,
        "warm_seconds": "inf",
    }
    with Server(home, **settings) as server:
        yield server.ready().working()


@pytest.fixture
def folder(home, tmp_path):
    """A folder under the roots that is this test's own."""
    (own := home / "data" / tmp_path.name).mkdir()
    return own
