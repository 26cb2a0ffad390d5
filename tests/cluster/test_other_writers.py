"""Folders that Spark, Databricks, DuckDB, Delta, Iceberg and Hudi write, laid out by hand."""

import io
import json
import uuid
from dataclasses import replace
from datetime import datetime

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from fewfit.progress import ignore
from fewfit_service.cluster.connection import Cluster
from fewfit_service.cluster.listing import list_files
from fewfit_service.cluster.tables import ParquetTable, describe_file, raw_file, read_file
from fewfit_service.objects import parse_url
from fewfit_service.reading.formats.parquet import open_parquet
from fewfit_service.reading.source import ROW
from fewfit_service.settings import Settings
from fewfit_service.wire.errors import ServiceError
from fewfit_service.wire.reading import Dialect
from tests.cluster.helpers import as_parquet

ROWS = as_parquet(pl.DataFrame({"x": [1.0, 2.0]}))
DELTA = "_delta_log/00000000000000000000.json"
ICEBERG = "metadata/00001-9c12.metadata.json"


@pytest.fixture(params=["file", "s3"])
def top(request, tmp_path):
    if request.param == "s3":
        request.getfixturevalue("s3")
        return parse_url(f"s3://data/{uuid.uuid4().hex}")
    return parse_url(tmp_path.as_uri())


def put(top, files):
    for name, data in files.items():
        (top / name).parent.make_folder()
        (top / name).write(data.encode() if isinstance(data, str) else data, durable=False)


def listed(place):
    """The source is the only root, so any marker above it lies outside the roots."""
    return list_files(place.url, "source", [place.url])


@pytest.mark.parametrize(
    ("marker", "file", "name"),
    [
        (DELTA, "year=2024/day=1/0.parquet", "a Delta table"),
        (".hoodie/hoodie.properties", "2024/01/0.parquet", "a Hudi table"),
        (ICEBERG, "data/year=2024/0.parquet", "an Iceberg table"),
        ("_temporary/0/task/0.parquet", "year=2024/day=1/0.parquet", "still being written"),
    ],
)
def test_a_table_that_holds_dead_rows_is_refused_by_name_at_any_depth(top, marker, file, name):
    put(top / "table", {marker: "{}", file: ROWS})
    put(top / "export", {file: ROWS, "_SUCCESS": ""})
    for source in (
        top,
        top / "table",
        (top / "table" / file).parent,
        (top / "table" / file).parent.parent,
    ):
        with pytest.raises(ServiceError, match=name) as refusal:
            listed(source)
        assert refusal.value.code == "not_plain_parquet"
    assert [entry.name for entry in listed(top / "export")] == [file]


def test_a_folder_called_data_beside_other_metadata_or_another_write_is_plain(top):
    put(top, {"data/0.parquet": ROWS, "metadata/columns.json": "{}", "_temporary/0": "other"})
    assert len(listed(top / "data")) == 1


def test_only_what_databricks_committed_and_kept_is_read(top):
    old, new, failed = (f"part-00000-tid-{id_}-5e1f-1-c000.snappy.parquet" for id_ in (71, 7, 712))
    put(top / "day=1", dict.fromkeys([old, new, failed], ROWS))
    put(top / "day=1", {f"_started_{id_}": "" for id_ in (71, 7, 712)})
    put(top / "day=1", {"_committed_71": json.dumps({"added": [old], "removed": []})})
    put(top / "day=1", {"_committed_7": json.dumps({"added": [new], "removed": [old]})})
    assert [entry.name for entry in listed(top)] == [f"day=1/{new}"]
    put(top / "day=1", {"_committed_712": ""})
    with pytest.raises(ServiceError, match="still being written"):
        listed(top)


def test_only_what_a_spark_stream_committed_is_read(top):
    def batch(name):
        return "v1\n" + json.dumps({"path": f"s3a://elsewhere/day=1/{name}", "action": "add"})

    put(top / "day=1", dict.fromkeys(["a.parquet", "b.parquet", "retried.parquet"], ROWS))
    log = {"9.compact": batch("a.parquet"), "10": batch("b.parquet"), ".10.crc": "\0"}
    put(top / "_spark_metadata", log)
    assert [entry.name for entry in listed(top)] == ["day=1/a.parquet", "day=1/b.parquet"]
    inside = list_files((top / "day=1").url, "source", [top.url])
    assert [entry.name for entry in inside] == ["a.parquet", "b.parquet"]


def test_files_without_bytes_or_rows_are_passed_over(dask, tmp_path):
    top = parse_url(tmp_path.as_uri())
    put(top, {"day=1/0.parquet": ROWS, "day=2/0.parquet": ""})
    put(top, {"0.parquet": as_parquet(pl.DataFrame(schema={"x": pl.String}))})
    table = ParquetTable.open(Cluster(dask.client, ignore), listed(top), Settings())
    assert (table.n_rows, table.schema) == (2, {"x": pl.Float64, "day": pl.Int64})


@pytest.mark.parametrize(
    ("writer", "task"),
    [
        ("DuckDB version v1.4.1 (build b3)", None),
        ("DuckDB version v0.10.3 (build 70)", None),
        ("DuckDB version v1.5.0 (build 3a)", "NULL"),
        ("DuckDB version v1.40.0 (build 3a)", "NULL"),
        ("parquet-mr version 1.13.1", "NULL"),
    ],
)
def test_a_folder_called_null_is_a_gap_only_from_a_duckdb_that_meant_one(tmp_path, writer, task):
    pq.write_table(pa.table({"x": [1.0]}), file := io.BytesIO())
    ours = pq.read_metadata(file).created_by.encode()
    data = file.getvalue().replace(ours, writer.encode().ljust(len(ours))[: len(ours)])
    put(top := parse_url(tmp_path.as_uri()), {"task=NULL/data_0.parquet": data})
    assert describe_file(*listed(top)).keys == {"task": task}


def test_sparks_times_keep_their_year_and_true_nanoseconds_stay(tmp_path):
    times = [datetime(9999, 12, 31), datetime(1, 1, 1), datetime(2024, 3, 1, 1, 2, 3, 4)]
    table = pl.DataFrame({"until": times, "log": [[{"at": time}] for time in times]})
    options = {"use_deprecated_int96_timestamps": True, "store_schema": False}
    pq.write_table(table.to_arrow(), tmp_path / "spark.parquet", **options)
    fine = pl.DataFrame({"at": pl.Series([1, 1_001]).cast(pl.Datetime("ns"))})
    fine.write_parquet(tmp_path / "fine.parquet")

    for entry, expected in zip(listed(parse_url(tmp_path.as_uri())), (fine, table), strict=True):
        (imported,) = read_file(entry, {}, range(1), describe_file(entry).schema)
        raw = replace(raw_file(Dialect(), Settings()), path=entry.place.path)
        (uploaded,) = open_parquet(raw).batches()
        for columns in imported, uploaded.drop(ROW):
            for found, column in zip(columns, expected, strict=True):
                assert found.equals(column, check_dtypes=True)
