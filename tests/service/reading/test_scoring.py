"""Reading a file of rows to score, and writing it back with its scores."""

import csv
import datetime as dt
import io
import json

import numpy as np
import polars as pl
import pytest

from fewfit.features import Encoder
from fewfit_service.reading import read_queries, read_rows, write_scores
from fewfit_service.reading.formats import delimited
from fewfit_service.settings import Settings
from fewfit_service.wire.errors import ServiceError
from fewfit_service.wire.reading import Dialect


@pytest.fixture
def encoder(read):
    table = read("task,x,size,kind,y\na,1.5,1,u,1\na,-2.5,2,v,2\n")
    return Encoder.fit(table.frame, table.features, ["size"])


@pytest.fixture
def queries(saved, encoder):
    def queries(content, task=None, unknown_level="error"):
        path, scratch = saved(content)
        return read_queries(path, Dialect(), task, encoder, unknown_level, Settings(), scratch)

    return queries


@pytest.fixture
def written(tmp_path):
    def written(queries, format):
        scores = pl.DataFrame({"prediction": -np.arange(len(queries)) - 0.5})
        out = tmp_path / "scores"
        write_scores(queries, scores.with_columns(error=queries.errors), format, out)
        if format == "parquet":
            return pl.read_parquet(out)
        return list(csv.reader(io.StringIO(out.read_text(encoding="utf-8-sig"))))

    return written


def test_a_table_encodes_as_its_rows_do(queries, encoder):
    found = queries("Report\nKIND;Shop;size; x\nV ;007;2;1.234,5\nu;7;1.000;−3\n", task="shop")
    assert found.tasks.to_list() == ["007", "7"]
    rows = [{"x": -3, "size": 1000, "kind": "u"}, {"x": 1234.5, "size": 2, "kind": "v"}]
    assert np.array_equal(found.encode(np.array([1, 0])), encoder.encode(rows))


def test_text_too_long_for_a_level_is_an_unknown_level(queries):
    content = f"x,size,kind\n1,1,{'u' * 1001}\n1,1,{' ' * 1001}v\n"
    assert queries(content).errors.is_null().to_list() == [False, True]
    x = queries(content, unknown_level="average").encode([0, 1])
    assert x[:, 2:].tolist() == [[0.5, 0.5], [0, 1]]


def test_rows_that_cannot_be_scored_are_kept_and_explained(queries, written, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK", 64)
    content = "task,x,size,kind\na,1,1,u\na,1O,1,u\na,NA,1,u\na,1,0,u\na,1,1,w\n,1,1,u\nb,2,2,v\n"
    _, *rows = written(queries(content), "csv")
    assert [row[:4] for row in rows] == [line.split(",") for line in content.splitlines()[1:]]
    assert [row[5] for row in rows] == [
        "",
        "column 'x': '1O' is not a number",
        "column 'x': the value is missing or infinite",
        "column 'size': the model takes its log, so it must be above 0",
        "column 'kind': the level 'w' was not in training",
        "the task is missing",
        "",
    ]
    averaged = queries(content, unknown_level="average")
    assert averaged.errors[4] is None
    assert averaged.encode([4]).tolist() == [[1, 0, 0.5, 0.5]]


def test_the_task_column_is_optional_but_features_are_not(queries):
    assert queries("x,size,kind\n1,1,u\n").tasks is None
    with pytest.raises(ServiceError, match="no column 'shop'"):
        queries("x,size,kind\n1,1,u\n", task="shop")
    with pytest.raises(ServiceError, match="lacks 'size'"):
        queries("task,x,kind\na,1,u\n")


def test_tasks_to_score_need_no_targets(queries):
    row = {"x": 1.5, "size": 1, "kind": "u"}
    found = queries(json.dumps({"tasks": [{"id": 7, "x": [row, row]}]}))
    assert found.tasks.to_list() == ["7", "7"]
    assert found.encode([1]).tolist() == [[1.5, 0, 1, 0]]


def test_text_stays_text_in_a_spreadsheet(queries, written):
    notes = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1", " =1", "-1.5", "-1,5", "<script>"]
    records = [{"task": "=1+1", "x": "−3", "size": 1, "kind": "u", "=note": n} for n in notes]
    header, *rows = written(queries(json.dumps(records)), "csv")
    assert header == ["task", "x", "size", "kind", "'=note", "prediction", "error"]
    assert rows[0] == ["'=1+1", "-3.0", "1", "u", "'=1+1", "-0.5", ""]
    assert [row[4] for row in rows] == ["'" + note for note in notes[:6]] + notes[6:]


def test_parquet_output_is_typed_and_not_escaped(queries, written):
    frame = written(queries("task;x;size;kind;Prediction;*\n=1;1,5;2;u;007;a\n"), "parquet")
    assert frame.columns == [
        "task",
        "x",
        "size",
        "kind",
        "Prediction",
        "*",
        "prediction_2",
        "error",
    ]
    assert frame.rows() == [("=1", 1.5, 2, "u", "007", "a", -0.5, None)]


@pytest.mark.usefixtures("in_process")
def test_parquet_columns_pass_through(queries, written):
    others = {"day": [dt.date(2024, 1, 31)], "tags": [["=a"]], "took": [dt.timedelta(hours=1)]}
    frame = pl.DataFrame({"task": [12], "x": [1.5], "size": [2], "kind": ["u"], **others})
    out = io.BytesIO()
    frame.write_parquet(out)
    found = queries(out.getvalue())
    assert found.tasks.to_list() == ["12"]
    assert written(found, "parquet").drop("prediction", "error").equals(frame)
    assert written(found, "csv")[1][4:7] == ["2024-01-31", '["=a"]', "1:00:00"]


def test_one_feature_beside_an_index(saved, encoder):
    path, scratch = saved(",x\n0,1.5\n1,2.5\n")
    rows, _ = read_rows(path, Dialect(), encoder.features[:1], None, Settings(), scratch)
    assert rows == [{"x": 1.5}, {"x": 2.5}]


def test_the_training_tables_task_column_is_found(saved, encoder):
    path, scratch = saved("task,Shop,x,size,kind\nno,a,1,1,u\n")
    arguments = (path, Dialect(), None, encoder, "error", Settings(), scratch)
    assert read_queries(*arguments, trained_task="shop").tasks.to_list() == ["a"]
    assert read_queries(*arguments, trained_task="city").tasks.to_list() == ["no"]


def test_a_few_rows_become_a_request(saved, encoder):
    def rows(content, target):
        path, scratch = saved(content)
        return read_rows(path, Dialect(), encoder.features, target, Settings(), scratch)

    content = "Y;kind;size;x\n1,5;new;2;3\n"
    assert rows(content, "y") == ([{"x": 3, "size": 2, "kind": "new"}], [1.5])
    assert rows(content, None)[1] is None
    with pytest.raises(ServiceError, match="Row 3, column 'y'"):
        rows(content + ";u;2;3\n", "y")


def test_another_column_cannot_silently_make_thousands_of_a_feature(queries):
    with pytest.raises(ServiceError, match=r"'x' can be read two ways.*`decimal`"):
        queries('x,size,kind,aisles\n3.499,1,u,"4,7"\n')
    assert queries('x,size,kind\n"3,499",1.5,u\n').frame["x"].to_list() == [3499]


def test_a_request_has_the_rows_of_one_task(saved, encoder):
    def rows(task):
        path, scratch = saved("Shop,x\na,1\nb,2\na,3\n")
        arguments = (path, Dialect(), encoder.features[:1], None, Settings(), scratch)
        return read_rows(*arguments, task_column="shop", task=task)[0]

    assert rows("a") == [{"x": 1}, {"x": 3}]
    for task in (None, "c"):
        with pytest.raises(ServiceError, match="names 2 tasks"):
            rows(task)
