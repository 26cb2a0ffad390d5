"""JSON, npz, Parquet and xlsx."""

import datetime as dt
import gzip
import io
import json
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest

from fewfit_service.reading import source
from fewfit_service.wire.errors import ServiceError

NAMES = ["task", "x0", "x1", "y"]
ROWS = [
    ("12", 0.1, 1.0, 5.0),
    ("12", 1e-7, 2.0, 6.0),
    ("13", -3.0, 3.0, 7.5),
    ("13", 4.0, 4.0, 8.0),
]
CELLS = [[int(task), *rest] for task, *rest in ROWS]
RECORDS = [dict(zip(NAMES, row, strict=True)) for row in CELLS]
X, Y = np.array([row[1:3] for row in ROWS]), np.array([row[3] for row in ROWS])
TASKS = [
    {"id": 12.0, "x": X[:2].tolist(), "y": Y[:2].tolist()},
    {"id": "13", "x": [{"x1": b, "x0": a} for a, b in X[2:]], "y": Y[2:].tolist()},
]


def npz(**arrays):
    out = io.BytesIO()
    np.savez_compressed(out, **arrays)
    return out.getvalue()


def parquet(frame):
    out = io.BytesIO()
    frame.write_parquet(out)
    return out.getvalue()


SAME = {
    "records": json.dumps(RECORDS),
    "indented, with a mark": json.dumps(RECORDS, indent=2).encode("utf-16"),
    "lines": "\n".join(map(json.dumps, RECORDS)) + "\n\n",
    "gzipped lines": gzip.compress("\r\n".join(map(json.dumps, RECORDS)).encode()),
    "keys in any order and case": json.dumps(
        RECORDS[:1] + [{k.upper(): v for k, v in reversed(r.items())} for r in RECORDS[1:]]
    ),
    "numbers as strings": json.dumps([{k: str(v) for k, v in r.items()} for r in RECORDS]),
    "wrapped": json.dumps({"rows": RECORDS}),
    "tasks": json.dumps({"tasks": TASKS}),
    "a task a line": "\n".join(map(json.dumps, TASKS)),
    "x as an array": json.dumps([{"task": t, "x": [a, b], "y": y} for t, a, b, y in CELLS]),
    "by columns": json.dumps({name: [r[name] for r in RECORDS] for name in NAMES}),
    "pandas' default": json.dumps({n: dict(enumerate(r[n] for r in RECORDS)) for n in NAMES}),
    "split": json.dumps({"columns": NAMES, "data": CELLS}),
    "arrays under a header": json.dumps([NAMES, *CELLS]),
    "flat npz": npz(x=np.asfortranarray(X), y=Y[:, None], task=np.array([12.0, 12, 13, 13])),
    "stacked npz": npz(X=X.reshape(2, 2, 2).astype(">f8"), y=Y.reshape(2, 2), task=["12", "13"]),
}


@pytest.mark.parametrize("name", SAME)
def test_every_shape_gives_the_same_table(read, name):
    table = read(SAME[name])
    assert (table.frame.columns, table.frame.rows(), table.warnings) == (NAMES, ROWS, [])


def test_json_is_read_across_chunks_and_batches(read, monkeypatch):
    monkeypatch.setattr("fewfit_service.reading.formats.records._CHUNK", 7)
    monkeypatch.setattr(source, "BATCH_CELLS", 32)
    records = [
        {"task": 1234567890123456789, "x": 1, "y": 1234567.125},
        {"task": 7, "x": 2.5, "y": -1e-5},
        {"task": "007", "x": "3", "y": 2, "late": True},
    ]
    assert read(json.dumps(records)).frame.rows() == [
        ("1234567890123456789", 1, "", 1234567.125),
        ("7", 2.5, "", -1e-5),
        ("007", 3, "true", 2),
    ]


def test_json_gaps_and_nested_values_are_reported(read):
    records = [{**record, "tags": ["a"]} for record in RECORDS]
    records[1]["x0"] = float("nan")
    del records[2]["x1"]
    table = read(json.dumps({"source": "crm", "data": records}))
    assert table.frame.rows() == [ROWS[0], ROWS[3]]
    assert [w.code for w in table.warnings] == ["ignored_key", "nested_column", "rows_dropped"]
    assert "(row 2, 3)" in table.warnings[-1].message


def test_a_first_line_is_not_taken_for_a_wrapper(read):
    lines = "\n".join(json.dumps({**record, "items": [{"a": 1}]}) for record in RECORDS)
    assert read(lines).frame.rows() == ROWS


def test_npz_numbers_its_tasks_and_takes_names(read):
    table = read(npz(x=X.reshape(2, 2, 2), y=Y.reshape(2, 2), features=["a", "b"], theta=X))
    assert table.frame.columns == ["task", "a", "b", "y"]
    assert table.frame["task"].to_list() == ["0", "0", "1", "1"]
    assert "'theta'" in table.warnings[0].message


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (json.dumps(RECORDS)[:-20], "truncated"),
        (json.dumps(RECORDS)[:-1], "truncated"),
        (json.dumps(RECORDS[0]) + "\n{oops}\n", "line 2"),
        ('[{"task": "a", "x": 1, "x": 2, "y": 3}]', "'x' is a duplicate"),
        ('[{"task": "a", "x": 1, "X": 2, "y": 3}]', "'X' is a duplicate"),
        ('[{"task": "\\ud800", "x": 1, "y": 3}]', "surrogate"),
        ('[{"task": "a", "x": 1' + "0" * 5000 + ', "y": 3}]', "digits"),
        ('[{"task": ["a"], "x": 1, "y": 3}]', "'task' holds lists"),
        (json.dumps([*RECORDS, {**RECORDS[0], "x0": True}]), "Row 5, column 'x0'"),
        (json.dumps([*RECORDS, {**RECORDS[0], "x0": [1]}]), "Row 5, column 'x0'"),
        ("// export\n" + json.dumps(RECORDS), "line 1"),
        ("[1, 2]", "where a row should be"),
        ("[]", "no rows"),
        ('{"tasks": []}', "no rows"),
        ('{"tasks": [{"id": "a", "x": [[1], [2]], "y": [1]}]}', "2 rows in x but 1 in y"),
        ('{"tasks": [{"id": "a", "x": [[1, 2], [2]], "y": [1, 2]}]}', "ragged"),
        ('{"tasks": [{"x": [[1]], "y": [1]}]}', "no `id`"),
        (npz(x=X, y=Y, task=np.array(["a", 1, None, 2], dtype=object)), "pickle"),
        (npz(x=X, y=Y[:3], task=Y), "'y' has the shape (3,)"),
        (npz(x=X, y=Y), "no column 'task'"),
        (npz(a=X), "needs the arrays x and y"),
        (npz(x=X, y=Y, task=Y)[:-30], "truncated"),
        (parquet(pl.DataFrame(RECORDS))[:-9], "truncated"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_a_broken_file_is_refused_with_its_cause(refusal, content, words):
    error = refusal(content)
    assert error.status == 422
    assert words in error.detail


def test_damaged_bytes_give_a_table_or_a_refusal(read):
    rng = np.random.default_rng(0)
    outcomes = set()
    for name in ("tasks", "split", "gzipped lines", "flat npz") * 15:
        content = bytearray(SAME[name].encode() if isinstance(SAME[name], str) else SAME[name])
        content[rng.integers(len(content))] = rng.integers(256)
        try:
            outcomes.add(read(bytes(content)).frame.height > 0)
        except ServiceError as error:
            outcomes.add(error.status)
    assert outcomes - {413} == {True, 422}


def test_parquet_of_every_type(read):
    frame = pl.DataFrame(
        {
            "task": [2**63 + 1, 2**63 + 2, 7],
            "single": pl.Series([0.5, 1.5, float("nan")], dtype=pl.Float32),
            "money": [Decimal("1.250"), Decimal("2.500"), Decimal("3.125")],
            "flag": [True, None, False],
            "kind": pl.Series(["a", "A ", "b"], dtype=pl.Categorical),
            "day": pl.Series([0, 20_000, 2**31 - 1], dtype=pl.Int32).cast(pl.Date),
            "at": pl.Series([0, 1, 2**63 - 1]).cast(pl.Datetime("us", "UTC")),
            "tags": [["a"]] * 3,
            "__index_level_0__": [0, 1, 2],
            "y": pl.Series([1, 2, 3], dtype=pl.Int8),
        },
        schema_overrides={"task": pl.UInt64},
    )
    table = read(parquet(frame))
    assert table.frame.rows() == [
        (str(2**63 + 1), 0.5, 1.25, "true", "a", 1),
        (str(2**63 + 2), 1.5, 2.5, "", "a", 2),
    ]
    codes = [warning.code for warning in table.warnings]
    assert codes[:4] == ["date_column", "date_column", "nested_column", "unnamed_column"]
    assert codes[4:] == ["rows_dropped", "tasks_dropped", "levels_merged"]


def test_a_workbook_as_people_keep_it(read, workbook):
    day = dt.date(2024, 1, 31)
    data = [
        [],
        ["Sales report"],
        [" Task ", "day", "x", "typed", "open", "y"],
        [12, day, 1.23456789012345e-7, "1,5", True, 1.234],
        [],
        ["007", day, "2.5", "2,25", False, 2.345],
        ["NA", day, "n/a", "3", True, 3.456],
        ["1234567890123456789", day, 1e22, "4", True, 4.567],
    ]
    table = read(workbook(Notes=[["Read me"]], Data=data))
    assert table.frame.rows() == [
        ("12", 1.23456789012345e-7, 1.5, "true", 1.234),
        ("007", 2.5, 2.25, "false", 2.345),
        ("1234567890123456789", 1e22, 4, "true", 4.567),
    ]
    codes = [warning.code for warning in table.warnings]
    assert codes == [
        "other_sheets",
        "title_rows",
        "date_column",
        "ambiguous_number",
        "rows_dropped",
        "tasks_dropped",
        "suspect_missing_code",
    ]
    assert "(row 7)" in table.warnings[-3].message


@pytest.mark.usefixtures("in_process")
def test_a_sheet_is_chosen_by_name(read, refusal, workbook):
    content = workbook(Old=[NAMES, CELLS[0]], New=[NAMES, *CELLS])
    assert read(content, sheet="new").frame.rows() == ROWS
    assert "'Old', 'New'" in refusal(content, sheet="3").detail


@pytest.mark.usefixtures("in_process")
@pytest.mark.parametrize("as_json", [True, False], ids=["JSON", "xlsx"])
def test_a_true_number_among_text_owes_nothing_to_the_decimal_mark(
    read, refusal, workbook, monkeypatch, as_json
):
    monkeypatch.setattr(source, "BATCH_CELLS", 24)

    def file(*cells):
        rows = [["task", "c", "y"], *(["t", cell, 1] for cell in cells)]
        return json.dumps(rows) if as_json else workbook(Sheet=rows)

    mixed = file(1.234, 2.345, 1.5, "NA", "4,5", "1.234")
    assert read(mixed, decimal=",").frame["c"].to_list() == [1.234, 2.345, 1.5, 4.5, 1234]
    for cells in [(1.234, 2.345, 3.456, "4,5"), (1.234, "4,5", "6,5")]:
        assert "`decimal`" in refusal(file(*cells)).detail
    assert read(file("1.234", "4,5", 7, "6,5")).frame["c"].to_list() == [1234, 4.5, 7, 6.5]


def test_an_index_that_pandas_wrote_is_no_feature(read):
    frame = pd.DataFrame(RECORDS)
    twice = pd.read_csv(io.StringIO(frame.to_csv())).to_csv()
    for content in (twice, frame.to_json(orient="table")):
        table = read(content)
        assert [feature.name for feature in table.features] == ["x0", "x1"]
        assert "unnamed_column" in [warning.code for warning in table.warnings]


def test_a_task_id_that_a_float_has_rounded_is_refused(refusal):
    error = refusal(npz(x=X, y=Y, task=np.arange(4) + 1e18))
    assert (error.code, error.errors[0].row) == ("invalid_task", 1)
