"""Which URLs a job may use, and how its files appear and go, on a disk and in S3."""

import uuid

import polars as pl
import pytest

from fewfit.features.spelling import other_spellings
from fewfit_service.cluster.listing import list_files
from fewfit_service.cluster.tables import describe_file
from fewfit_service.datasets.imported import partitions_of
from fewfit_service.objects import StorageError, Workspace, allowed, parse_url
from fewfit_service.objects.workspace import Delivery
from fewfit_service.wire.errors import ServiceError
from tests.dask_cluster import SECRET


@pytest.fixture
def root(tmp_path):
    """`data` is the root. Its neighbour `data-private` is not under it."""
    for name in "data", "data-private":
        (tmp_path / name).mkdir()
        (tmp_path / name / "0.parquet").write_text("rows")
    (tmp_path / "data" / "out").symlink_to(tmp_path / "data-private")
    (tmp_path / "data" / "circle").symlink_to("circle")
    (tmp_path / "data" / "hop").symlink_to("circle/../out")
    return (tmp_path / "data").as_uri()


@pytest.mark.parametrize(
    "url",
    [
        "{root}-private/0.parquet",
        "{root}/../data-private",
        "{root}/%2e%2e/data-private",
        "{root}/..%2Fdata-private",
        "{root}/absent/../../data-private",
        "{root}/out",
        "{root}/out/not/yet/made",
        "{root}/circle/../out/0.parquet",
        "{root}/circle/../hop/0.parquet",
        "{root}/circle/../hop/new",
        "s3://data/open-private",
        "s3://data/open/../private",
        "s3://data/open/%2E%2E/private",
        "s3://data-private/open",
        "s3://data",
    ],
)
def test_nothing_outside_the_roots_is_allowed(root, url):
    with pytest.raises(ServiceError) as refusal:
        allowed(url.format(root=root), "source", [root, "s3://data/open"])
    assert (refusal.value.status, refusal.value.code) == (403, "outside_data_roots")


def test_what_lies_under_a_root_is_allowed_but_there_is_none_by_default(root, tmp_path):
    (tmp_path / "alias").symlink_to(tmp_path / "data")
    roots = [(tmp_path / "alias").as_uri() + "/", "s3://data/open/"]
    assert allowed(f"{root}/a/../b%20c", "source", roots).url == f"{root}/b%20c"
    assert allowed("s3://data/open/a%20b/", "source", roots).parts == ("data", "open", "a%20b")
    with pytest.raises(ServiceError, match="That is unset"):
        allowed(root, "source", [])


@pytest.mark.parametrize(
    "url",
    [
        f"s3://id:{SECRET}@data/a",
        f"s3://data/a?token={SECRET}",
        "data/a",
        "file://data/a",
        "file:///%00",
    ],
)
def test_a_malformed_url_is_refused_and_not_repeated(url):
    with pytest.raises(ServiceError) as refusal:
        parse_url(url)
    assert refusal.value.code == "invalid_url"
    assert SECRET not in refusal.value.detail


def test_a_link_inside_a_source_may_not_lead_out(root, tmp_path):
    for link in "circle", "hop":
        (tmp_path / "data" / link).unlink()
    with pytest.raises(ServiceError, match="'out' in `source` lies outside"):
        list_files(root, "source", [root])
    found = list_files(root, "source", [tmp_path.as_uri()])
    assert [entry.name for entry in found] == ["0.parquet", "out/0.parquet"]


def test_a_file_that_a_worker_cannot_see_is_not_said_to_have_changed(tmp_path):
    (tmp_path / "0.parquet").touch()
    (entry,) = parse_url(tmp_path.as_uri()).files()
    entry.place.delete()
    with pytest.raises(ServiceError, match="does not share its disk"):
        describe_file(entry)


@pytest.mark.parametrize("task", ["12", "-3.00", "12/milk", "milk/7.0", "1.0/a/2"])
def test_the_spellings_of_one_id_share_a_partition(task):
    spellings = pl.Series([task, *other_spellings(task)])
    assert len(spellings) > 1
    assert len(set(partitions_of(spellings, 7_919))) == 1


@pytest.fixture(params=["file", "s3"])
def place(request, tmp_path):
    if request.param == "s3":
        request.getfixturevalue("s3")
        return parse_url(f"s3://data/{uuid.uuid4().hex}")
    return parse_url((tmp_path / "out").as_uri())


def names(place):
    return sorted(entry.name for entry in place.files())


def staged(place, tag):
    delivery = Delivery(place, tag)
    delivery.open()
    for number in 0, 1:
        delivery.stage(number, tag.encode())
    return delivery


def test_a_late_writer_leaves_nothing_in_a_removed_workspace(place):
    workspace = Workspace(place / "a/b")
    workspace.open()
    workspace.write("early", b"1")
    workspace.remove()
    with pytest.raises(ServiceError, match="was removed"):
        workspace.write("late", b"2")
    assert names(place) == []


def test_of_two_jobs_with_one_destination_the_first_stays_whole(place):
    def second_fails():
        with pytest.raises(ServiceError, match="already holds files"):
            staged(place, "job-1")
        Delivery(place, "job-1").withdraw()

    first = staged(place, "job-11")
    second_fails()
    decoy, *others = names(place)
    assert decoy == "INCOMPLETE.parquet"
    assert all(name.startswith("_") and "parquet" not in name for name in others)
    first.publish([0, 1])
    second_fails()
    assert names(place) == ["_SUCCESS", "part-00000-job-11.parquet", "part-00001-job-11.parquet"]
    first.withdraw()  # as when it is cancelled at the last moment
    assert names(place) == []


def test_a_file_that_arrives_while_a_job_runs_stops_its_result_and_stays(place):
    delivery = staged(place, "job-1")
    (place / "mine.parquet").write(b"mine")
    with pytest.raises(ServiceError, match="already holds files"):
        delivery.publish([0, 1])
    delivery.withdraw()
    assert names(place) == ["mine.parquet"]


def test_a_result_that_is_cut_short_cannot_be_taken_for_a_whole_one(place):
    delivery = staged(place, "job-1")
    with pytest.raises(ServiceError):
        delivery.publish([0, 1, 2])
    visible = [name for name in names(place) if not name.startswith("_fewfit")]
    assert visible == ["INCOMPLETE.parquet", "part-00000-job-1.parquet", "part-00001-job-1.parquet"]
    delivery.withdraw()
    assert names(place) == []


def test_a_file_is_never_a_destination(place):
    place.write(b"mine")
    delivery = Delivery(place, "job-1")
    with pytest.raises(ServiceError, match="already holds files"):
        delivery.check_free()
    delivery.withdraw()
    assert place.read() == b"mine"


def test_s3_says_what_is_wrong(s3):
    with pytest.raises(
        StorageError, match="s3://absent/a cannot be used: S3 answered NoSuchBucket"
    ):
        names(parse_url("s3://absent/a"))
    (file := parse_url("s3://data/changing")).write(b"before")
    (entry,) = file.files()
    file.write(b"after")
    with pytest.raises(ServiceError, match="changed while"):
        file.open(entry.size, entry.stamp).read()
