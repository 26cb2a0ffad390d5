"""S3 throttles, cuts bodies off, reports conflicts and loses answers. None of it costs a result."""

import uuid
from functools import cache

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from fewfit_service.cluster.listing import list_files
from fewfit_service.cluster.tables import describe_file, read_file
from fewfit_service.objects import StorageError, parse_url
from fewfit_service.objects import s3 as s3_places
from fewfit_service.objects.workspace import Delivery
from fewfit_service.wire.errors import ServiceError
from tests.cluster.faulty_s3 import FaultyS3
from tests.cluster.helpers import as_parquet, shops

WHOLE = ["_SUCCESS", "part-00000-job-1.parquet", "part-00001-job-1.parquet"]


@pytest.fixture(scope="module")
def proxy(s3, s3_server):
    with FaultyS3(s3_server.port) as server, pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_ENDPOINT_URL", server.url)
        patch.setattr(s3_places, "_client", cache(s3_places._client.__wrapped__))
        yield server
        s3_places._client().close()
        server.shutdown()


@pytest.fixture
def waits(proxy, monkeypatch):
    """The seconds of each back-off, which is skipped. Every fault that a test sets must happen."""
    monkeypatch.setattr(s3_places, "sleep", (seconds := []).append)
    monkeypatch.setattr(s3_places, "_attempts", s3_places.MANY_ATTEMPTS)
    proxy.faults.clear()
    yield seconds
    assert [fault for fault in proxy.faults if fault.times] == []


@pytest.fixture
def place(waits):
    return parse_url(f"s3://data/{uuid.uuid4().hex}")


def names(place):
    return sorted(entry.name for entry in place.files())


def deliver(place, tag="job-1"):
    (delivery := Delivery(place, tag)).open()
    for number in 0, 1:
        delivery.stage(number, b"scores")
    delivery.publish([0, 1])
    return delivery


def test_a_table_is_read_whole_through_cut_bodies_and_throttling(proxy, place):
    (place / "0.parquet").write(as_parquet(table := shops(20, 5)))
    for pattern in r"GET .*list-type", r"GET .*0\.parquet":
        for kind in "cut", 503, "lost", 500, "cut":
            proxy.fail(pattern, kind)
    (entry,) = list_files(place.url, "source", [place.url])
    (columns,) = read_file(entry, {}, range(1), describe_file(entry).schema)
    assert_frame_equal(pl.DataFrame(columns), table)


def test_a_job_backs_off_for_about_a_minute_and_the_api_for_seconds(proxy, place, waits):
    proxy.fail("PUT", 503, times=11)
    place.write(b"kept")
    assert place.read() == b"kept"
    assert waits[:7] == sorted(waits[:7])
    assert 50 < sum(waits) < 120

    proxy.fail("GET", 503, times=12)
    with pytest.raises(StorageError, match="S3 answered SlowDown, in each of 12 attempts"):
        place.read()

    waits.clear()
    s3_places.give_up_early()
    proxy.fail("GET", 503, times=4)
    with pytest.raises(StorageError, match="SlowDown"):
        place.read()
    assert sum(waits) < 2


def test_a_refusal_is_not_retried(proxy, place, waits):
    proxy.fail("GET", 403)
    with pytest.raises(StorageError, match="AccessDenied"):
        place.read()
    assert waits == []


@pytest.mark.parametrize("kind", ["lost", 409])
def test_a_result_is_delivered_though_every_write_fails_once(proxy, place, kind):
    written = "_fewfit$", "INCOMPLETE", r"0\.staged", "part-00001", r"job-1/_SUCCESS"
    for name in *written, f"{place.key}/_SUCCESS":
        proxy.fail(f"PUT .*{name}", kind)
    proxy.fail(r"DELETE .*1\.staged", "lost")
    proxy.fail("DELETE .*INCOMPLETE", "lost")
    deliver(place)
    assert names(place) == WHOLE


def test_another_writers_object_is_not_taken_for_ours_even_with_the_same_bytes(proxy, place):
    place.create(b"")
    proxy.fail("PUT", "lost")
    with pytest.raises(FileExistsError):
        place.create(b"")


def test_a_second_job_whose_answer_is_lost_leaves_the_first_result_whole(proxy, place):
    deliver(place)
    proxy.fail("PUT .*INCOMPLETE", "lost")
    with pytest.raises(ServiceError, match="already holds files"):
        deliver(place, "job-2")
    Delivery(place, "job-2").withdraw()
    assert names(place) == WHOLE


def test_keys_that_a_deletion_reports_as_failed_are_deleted_again(proxy, place):
    def failure(code):
        error = f"<Error><Key>{place.key}/a</Key><Code>{code}</Code></Error>"
        return f"<DeleteResult>{error}</DeleteResult>".encode()

    (place / "a").write(b"1")
    proxy.fail("POST", failure("AccessDenied"))
    with pytest.raises(StorageError, match="AccessDenied to a deletion"):
        place.delete_folder()
    proxy.fail("POST", failure("InternalError"))
    place.delete_folder()
    assert names(place) == []


def test_a_listing_goes_on_from_the_page_that_failed(proxy, place):
    def two_a_page(params, **_):
        params["MaxKeys"] = 2

    for name in "abcde":
        (place / name).write(b"1")
    proxy.fail("continuation-token", "cut", times=2)
    events, event = s3_places._client().meta.events, "provide-client-params.s3.ListObjectsV2"
    events.register(event, two_a_page)
    try:
        assert names(place) == list("abcde")
    finally:
        events.unregister(event, two_a_page)


def test_folders_above_a_source_need_not_be_listable(proxy, place):
    (place / "0.parquet").write(b"rows")
    proxy.fail("_delta_log", 403)
    assert len(list_files(f"{place.url}/0.parquet", "source", [place.url])) == 1
