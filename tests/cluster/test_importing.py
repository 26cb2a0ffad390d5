"""An import types a table as an upload does, however its files and pieces are cut."""

import io
from datetime import UTC, datetime

import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from polars.testing import assert_frame_equal

from fewfit.features import Encoder, summary
from fewfit.progress import ignore
from fewfit_service.cluster import importing, listing, tables
from fewfit_service.cluster.connection import Cluster
from fewfit_service.datasets.imported import open_imported, partitions_of
from fewfit_service.objects import Workspace, parse_url
from fewfit_service.reading import read_table
from fewfit_service.settings import Settings
from fewfit_service.wire.errors import ServiceError
from fewfit_service.wire.jobs import ImportRequest
from tests.cluster.helpers import UNTIDY, as_parquet, shops, untidy, write_parts

TABLE = shops(30, 4)


@pytest.fixture
def run(dask, tmp_path):
    """An import, on the cluster but with no service. Returns the dataset and all its rows."""

    def run(source, between=lambda: None, **options):
        request = ImportRequest(kind="import", source=source, **options)
        entries = listing.list_files(source, "source", [tmp_path.as_uri()])
        between()
        workspace = Workspace(parse_url((tmp_path / "store").as_uri()))
        new = importing.run(Cluster(dask.client, ignore), request, entries, workspace, Settings())
        parts = [part.rows() for part in open_imported(new.folder).partitions]
        return new.dataset, pl.concat(part for part in parts if part is not None)

    return run


def uploaded(data, tmp_path, **options):
    (path := tmp_path / "upload").write_bytes(data)
    request = ImportRequest(kind="import", source="", **options)
    return read_table(path, request, Settings(), tmp_path)


def assert_same(found, table):
    dataset, rows = found
    assert (dataset.task, dataset.target) == (table.task, table.target)
    assert (dataset.features, dataset.roles()) == (table.features, table.roles.roles())
    by_task = (frame.sort(table.task, maintain_order=True) for frame in (rows, table.frame))
    assert_frame_equal(*by_task, check_exact=True)


def test_every_option_and_guess_holds_across_pieces(run, tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "PIECE_CELLS", 7_000)
    frame, source = untidy(), tmp_path / "source"
    source.mkdir()
    frame[:1_900].write_parquet(source / "a.parquet", row_group_size=400)
    frame[:0].write_parquet(source / "b.parquet")
    frame[1_900:].select(frame.columns[::-1]).write_parquet(source / "c.parquet")
    dataset, rows = run(source.as_uri(), **UNTIDY)
    table = uploaded(as_parquet(frame), tmp_path, **UNTIDY)
    assert_same((dataset, rows), table)
    codes = {"rows_dropped", "tasks_dropped", "levels_merged", "unique_column"}
    assert codes <= {notice.code for notice in dataset.warnings}
    assert [n for n in dataset.warnings if n.code != "tasks_dropped"] == [
        n for n in table.warnings if n.code != "tasks_dropped"
    ]
    sizes = rows.to_series().unique_counts()
    assert dataset.rows_per_task.model_dump() == {
        "min": sizes.min(),
        "median": sizes.median(),
        "max": sizes.max(),
    }


def test_the_encoder_of_partitions_is_that_of_the_whole_table(tmp_path, monkeypatch):
    table = uploaded(as_parquet(untidy()), tmp_path, **UNTIDY)
    options = table.features, ["price"]

    def of_partitions():
        total = summary.Summary()
        for rows in table.frame.iter_slices(700):
            total.merge(summary.Summary.of(rows, *options, "when", n_parts=5))
        return Encoder.from_summary(total, *options, "when")

    whole = Encoder.fit(table.frame, *options, "when")
    assert of_partitions() == whole
    monkeypatch.setattr(summary, "MEDIAN_VALUES", 3_000)
    assert of_partitions().fill == pytest.approx(whole.fill, rel=0.02)


def test_hive_folders_give_columns(run, tmp_path):
    frame = TABLE.with_columns(year=2020 + pl.int_range(pl.len()) // 60, day=pl.lit("a/b c"))
    frame.write_parquet(tmp_path / "polars", partition_by=["year", "day"])
    pq.write_to_dataset(frame.to_arrow(), tmp_path / "arrow", partition_cols=["year", "day"])
    (tmp_path / "arrow" / "_SUCCESS").touch()
    (tmp_path / "arrow" / ".crc").write_text("no Parquet")
    options = {"features": ["price", "year", "day"]}
    found = run((tmp_path / "arrow").as_uri(), **options)
    assert_same(found, uploaded(as_parquet(frame), tmp_path, **options))
    both = listing.list_files((tmp_path / "polars").as_uri(), "source", [tmp_path.as_uri()])
    # Polars keeps the keys inside its files.
    assert [tables.describe_file(entry).keys for entry in both] == [{}, {}]


def test_one_file_of_pandas_with_categories_and_a_zone(run, tmp_path):
    frame = TABLE.to_pandas().assign(code=pd.Categorical([1, 2, 3] * 40))
    moments = pd.date_range(datetime(2024, 1, 1, tzinfo=UTC), periods=120, freq="7h")
    table = pa.Table.from_pandas(frame)
    table = table.append_column("at", pa.array(moments).cast(pa.timestamp("us", "+05:30")))
    pq.write_table(table, data := io.BytesIO())
    (path := tmp_path / "one file.parquet").write_bytes(data.getvalue())
    found = run(path.as_uri(), dates=True)
    assert_same(found, uploaded(data.getvalue(), tmp_path, dates=True))
    assert found[0].features[3].levels == ["1", "2", "3"]


@pytest.mark.parametrize(
    ("data", "code", "cause"),
    [
        (as_parquet(TABLE.drop("ads")), "schemas_differ", "'ads', and x.parquet does not"),
        (as_parquet(TABLE.cast({"y": pl.String})), "schemas_differ", "x.parquet has it as String"),
        (as_parquet(TABLE)[:-9], "unreadable_file", "x.parquet is not Parquet"),
        (b"PAR1" + bytes(900) + as_parquet(TABLE)[904:], "unreadable_file", "x.parquet is not"),
        (b"task,y\n", "unreadable_file", "x.parquet is not Parquet"),
        (
            as_parquet(TABLE.with_columns(pl.col("y").shift(-1))),
            "missing_value",
            "x.parquet, row 120,",
        ),
    ],
)
def test_a_bad_file_is_named(run, tmp_path, data, code, cause):
    source = write_parts(TABLE, tmp_path / "source", 2)
    (tmp_path / "source" / "x.parquet").write_bytes(data)
    with pytest.raises(ServiceError, match=cause) as refusal:
        run(source, missing="error")
    assert refusal.value.code == code


def test_a_file_that_changes_during_the_import_is_refused(run, tmp_path):
    source, path = write_parts(TABLE, tmp_path / "source", 2), tmp_path / "source/part-1.parquet"
    with pytest.raises(ServiceError, match=r"part-1\.parquet changed"):
        run(source, between=lambda: TABLE.write_parquet(path))


def test_the_partition_of_an_id_never_changes():
    """Stored datasets are found by it. These are the ids' CRC-32 checksums."""
    ids = pl.Series(["123456789", "123456789.0", "a"])
    assert partitions_of(ids, 2**32).tolist() == [0xCBF43926, 0xCBF43926, 0xE8B7BE43]


def test_a_group_that_is_one_of_the_tasks_columns_is_imported_as_it_is_uploaded(run, tmp_path):
    frame, options = shops(30, 4), {"task": ["day", "task"], "groups": ["day"]}
    found = run(write_parts(frame, tmp_path / "source", 3), **options)
    assert_same(found, uploaded(as_parquet(frame), tmp_path, **options))
    assert found[0].groups == ["day"]
