"""Rare codes, rows of units, gap codes in any notation, and every row of a file to score."""

import pytest

from fewfit.features import Encoder
from fewfit_service.reading import read_queries
from fewfit_service.settings import Settings
from fewfit_service.wire.reading import Dialect


def with_column(cells, mark=","):
    rows = (f"t{n % 3}{mark}{cell}{mark}{n}\n" for n, cell in enumerate(cells))
    return f"task{mark}x{mark}y\n" + "".join(rows)


@pytest.mark.parametrize(
    ("usual", "rare"),
    [(["0"], "a b c"), (["0.0"], "a"), (["1", "2", "3"], "K K"), (["1", "2"], "2b 2b")],
)
def test_rare_codes_are_levels(read, usual, rare):
    table = read(with_column(usual * 100 + rare.split()))
    assert set(table.features[0].levels) == {*usual, *rare.split()}
    assert [notice.code for notice in table.warnings] == ["mixed_column"]


@pytest.mark.parametrize("cells", [["1", "2"] * 50 + ["1O"], ["0.5", "1.5"] * 50 + ["x", "x"]])
def test_a_typo_is_still_refused(refusal, cells):
    assert "Row 102, column 'x'" in refusal(with_column(cells)).detail


@pytest.mark.parametrize(
    "units", [",°C,kg", "-,[m2],1000 t", "id,%,", ",t,$000", ",m/s,kg\n,Avg,Tot"]
)
def test_a_row_of_units_is_skipped(read, units):
    table = read(f"task,x,y\n{units}\na,1.5,2\nb,2.5,3\n")
    assert table.frame.rows() == [("a", 1.5, 2), ("b", 2.5, 3)]
    assert [notice.code for notice in table.warnings] == ["units_row"]


def test_units_in_a_workbook(read, workbook, in_process):
    rows = [["task", "x", "y"], [None, "mm", "kg"], ["a", 1 / 3, 2], ["b", 2.5, 3]]
    assert read(workbook(data=rows)).frame.rows() == [("a", 1 / 3, 2), ("b", 2.5, 3)]


@pytest.mark.parametrize("first", ["a,lost,lost", "c,1O.5,2O"])
def test_a_bad_first_row_is_not_taken_for_units(refusal, first):
    assert "Row 2" in refusal(f"task,x,y\n{first}\na,1.5,2\nb,2.5,3\n").detail


@pytest.mark.parametrize(
    ("cell", "code", "stored"),
    [
        ("-999,000", "-999", "-999"),
        ("-9.999,00", "-9999", "-9999"),
        ("-9.999", "-9999", "-9999"),
        ("-999,00 €", "-999", "-999"),
        ("-999,00", "-999,00", "-999"),
        ("-999", "-999,0", "-999"),
        ("-9999,0", "x:-9.999,00", "-9999"),
        ("-99,90", "-99,9", "-99.9"),
    ],
)
def test_a_gap_code_is_a_number_in_its_columns_notation(read, cell, code, stored):
    text = with_column(["0", "1,25", cell, "9", "-999.000"], ";")
    table = read(text, na_values=[code], missing="keep")
    assert table.frame["x"].to_list() == [0, 1.25, None, 9, -999_000]
    assert (table.features[0].na_values, table.frame.height) == ([stored], 5)


def test_a_list_of_codes_stays_a_list(read):
    table = read(with_column(["97", "1,5", "99", "9", "97,99"], ";"), na_values=["9,99,97"])
    assert table.frame["x"].to_list() == [1.5, 97.99]


@pytest.fixture
def errors(read, saved):
    table = read("task,x,z,y\na,1.5,1,1\na,2.5,2,2\n", missing="keep")
    encoder = Encoder.fit(table.frame, table.features)

    def errors(content):
        path, scratch = saved(content)
        found = read_queries(path, Dialect(), None, encoder, "error", Settings(), scratch)
        return found.errors.to_list()

    return errors


def test_ragged_and_empty_rows_keep_their_places(errors):
    assert errors("task,x,z\n\na,1,2\na,1\n,,\na,1,5,2\na,,\n\n\n") == [
        "the row is empty",
        None,
        "the row has 2 cells where the header has 3",
        "the row is empty",
        "the row has 4 cells where the header has 3",
        None,
    ]
    assert errors("x,z\r\r\n1,2\r\r\n3,4\r\r\n") == [None, None]


def test_an_empty_row_of_a_workbook_keeps_its_place(errors, workbook):
    rows = {0: ["x", "z"], 1: [1, 2], 3: [3, 4]}
    assert errors(workbook(data=rows)) == [None, "the row is empty", None]
