"""Gaps, dates, time, several task columns and yes/no targets, in training and in scoring."""

import datetime as dt
import io

import numpy as np
import polars as pl
import pytest

from fewfit.features import Encoder
from fewfit_service.reading import read_queries, read_rows, rows_to_frame
from fewfit_service.settings import Settings
from fewfit_service.wire.errors import ServiceError
from fewfit_service.wire.reading import Dialect

DAYS = [dt.datetime(2024, 3, 1), dt.datetime(2024, 3, 25)]
GAPPY = "task,day,x,kind,y\na,01/03/2024,1,u,1\na,25/03/2024,,v,2\nb,02/03/2024,5,u,3\n"


def dated(cells, name="day"):
    return f"task,{name},y\n" + "".join(f"a,{cell},1\n" for cell in cells)


def codes(table):
    return [warning.code for warning in table.warnings]


@pytest.fixture
def score(read, saved):
    """Reads a file for a model of `training`. Gives the queries and the model's encoder."""

    def score(training, options, content, **dialect):
        table = read(training, **options)
        encoder = Encoder.fit(table.frame, table.features, time=table.roles.time)
        path, scratch = saved(content)
        how = (Dialect(**dialect), None, encoder, "error", Settings(), scratch)
        return read_queries(path, *how, trained_task=table.task)

    return score


def test_only_a_row_without_its_task_target_or_time_is_dropped(read):
    table = read(
        GAPPY + ",03/03/2024,1,u,1\nb,NA,1,u,1\nb,04/03/2024,1,u,\n", missing="keep", time="day"
    )
    assert table.frame["x"].to_list() == [1, None, 5]
    assert [(f.optional, f.has_gaps) for f in table.features] == [
        (True, False),
        (True, True),
        (True, False),
    ]
    (warning,) = table.warnings
    assert "3 rows of 6" in warning.message
    assert "missing=keep" not in warning.message


def test_a_file_to_score_may_have_gaps_and_encodes_as_json_does(score):
    queries = score(GAPPY, {"missing": "keep", "time": "day"}, "day,x,kind\n2024-04-01,NA,\n,2,v\n")
    rows = [{"day": "2024-04-01"}, {"x": 2, "kind": "v"}]
    encoder = queries.encoder
    assert (queries.errors.count(), queries.warnings) == (0, [])
    assert np.array_equal(queries.encode([0, 1]), encoder.encode(rows))
    assert np.array_equal(
        encoder.encode(rows_to_frame(rows, encoder.features)), encoder.encode(rows)
    )


def test_an_absent_column_is_a_gap_with_a_warning(score):
    queries = score(GAPPY, {"missing": "keep", "time": "day"}, "X2,kind\n1,v\n")
    assert "'day', 'x'" in queries.warnings[0].message
    assert np.array_equal(queries.encode([0]), queries.encoder.encode([{"kind": "v"}]))
    with pytest.raises(ServiceError, match="lacks 'day', 'x', 'kind'"):
        score(GAPPY, {"missing": "keep", "time": "day"}, "a,b\n1,2\n")


def test_a_file_to_score_is_read_as_training_was_unless_it_speaks_for_itself(score):
    def months(training, cells, **dialect):
        queries = score(dated(training), {"dates": True}, dated(cells), **dialect)
        return queries.frame["day"].dt.month().to_list()

    assert months(["25/03/2024"], ["01/04/2024"]) == [4]
    assert months(["03/25/2024"], ["01/04/2024"]) == [1]
    assert months(["25/03/2024"], ["01/04/2024", "01/25/2024"]) == [1, 1]
    assert months(["45354"], ["45400"]) == months(["45354"], ["2024-04-18"]) == [4]
    with pytest.raises(ServiceError, match="`date_format=dmy`"):
        months(["2024-03-25"], ["01/04/2024"])
    assert months(["2024-03-25"], ["01/04/2024"], date_format="dmy") == [4]
    queries = score(dated(["2024-03-25"]), {"dates": True}, dated(["2024-04-01", "soon"]))
    assert queries.errors.to_list() == [None, "column 'day': 'soon' is not a date"]


def test_typed_dates(read, workbook, in_process):
    rows = [["task", "at", "y"], *(["a", day, 1] for day in DAYS)]
    frame = pl.DataFrame(rows[1:], rows[0], orient="row")
    files = [workbook(Sheet=rows)]
    at = pl.col("at")
    for column in at, at.cast(pl.Date), at.dt.replace_time_zone("America/New_York"):
        frame.with_columns(column).write_parquet(out := io.BytesIO())
        files.append(out.getvalue())
    for file in files:
        assert read(file, time="at").frame["at"].to_list() == DAYS


def test_serial_numbers_are_dates_with_a_word_of_warning(read):
    content = dated([45352, 45376], "date")
    assert read(content).frame["date"].to_list() == [45352, 45376]
    assert read(content, time="date").frame["date"].to_list() == DAYS
    assert "numbers_as_dates" in codes(read(content, dates=True))


@pytest.mark.parametrize(
    ("cells", "options", "code", "words"),
    [
        (["01/03/2024"], {"dates": True}, "ambiguous_date", "`date_format=mdy`"),
        (
            ["01/03/2024", "02/03/2024", "25/03/2024"],
            {"dates": True, "date_format": "mdy"},
            "invalid_value",
            "Row 4",
        ),
        (["2024-03-01", "2024-03-02", "2024-02-30"], {"dates": True}, "invalid_value", "Row 4"),
        (["early", "late"], {"time": "day"}, "invalid_option", "`time` needs"),
        (["2024-03-01"], {"time": "day", "ignore": ["day"]}, "invalid_option", "both"),
        (["2024-03-01"], {"date_format": "soon"}, "invalid_option", "`date_format`"),
    ],
)
def test_refusals_of_dates(refusal, cells, options, code, words):
    error = refusal(dated(cells), **options)
    assert error.code == code
    assert words in error.detail


def test_na_values_for_all_columns_or_for_one(read):
    content = "task;age;t;kind;y\n-999;99;-999,0;unknown;99\n-999;30;99;u;1,5\nb;1;1;u;-999\n"
    table = read(content, na_values=["-999,Unknown", "age:99"], missing="keep")
    assert table.frame.rows() == [("-999", None, None, "", 99), ("-999", 30, 99, "u", 1.5)]


def test_a_model_keeps_its_na_values(score):
    training, content = "task,x,y\na,1,1\na,-999,2\na,3,1\n", "x\n-999.0\n-1\n2\n"
    queries = score(training, {"na_values": ["-999"]}, content, na_values=["-1"])
    assert queries.errors.is_null().to_list() == [False, False, True]
    with pytest.raises(ValueError, match="`na_values`"):
        queries.encoder.encode([[-999]])


def test_several_columns_name_a_task(read, refusal, score):
    content = "store,item/sku,x,y\n1,a,1,1\n1,b,2,2\n2,a,3,3\n,a,4,4\n"
    options = {"task": ["store", "item/sku"]}
    table = read(content, **options)
    assert table.frame[table.task].to_list() == ["1/a", "1/b", "2/a"]
    assert [feature.name for feature in table.features] == ["x"]
    assert score(content, options, content).tasks.to_list() == ["1/a", "1/b", "2/a", None]
    assert "'x/y/z'" in refusal("a,b,y\nx/y,z,1\nx,y/z,2\n", task=["a", "b"]).detail


@pytest.mark.parametrize(
    ("cells", "positive", "warns"),
    [
        (["true", "FALSE", "True"], "true", False),
        (["Y", "N", "yes"], "Y", False),
        (["1", "no", "yes"], "1", False),
        (["churned", "stayed", "Churned "], "churned", True),
    ],
)
def test_a_target_of_two_words(read, cells, positive, warns):
    content = "task,x,y\n" + "".join(f"a,1,{cell}\n" for cell in [*cells, "NA"])
    table = read(content)
    assert (table.frame["y"].to_list(), table.roles.positive) == ([1, 0, 1], positive)
    assert ("positive_guessed" in codes(table)) == warns
    flipped = read(content, positive=cells[1])
    assert (flipped.frame["y"].to_list(), codes(flipped)) == ([0, 1, 0], ["rows_dropped"])


def test_a_word_among_numbers_is_no_answer(refusal):
    assert refusal("task,x,y\na,1,5\na,1,5\na,1,five\n").errors[0].row == 4


def test_a_file_becomes_a_request_with_iso_dates_nulls_and_digits(read, saved):
    table = read(
        "task,day,x,y\na,25/03/2024,1,no\na,26/03/2024,2,yes\n", time="day", missing="keep"
    )
    path, scratch = saved("day,x,y\n01/04/2024,,Yes\n")
    target = table.roles.as_target("y")
    rows = read_rows(path, Dialect(), table.features, target, Settings(), scratch)
    assert rows == ([{"day": "2024-04-01T00:00:00", "x": None}], [1])
