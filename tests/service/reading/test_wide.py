"""Sheets with a column for each period."""

import datetime as dt
import io
import re

import polars as pl
import pytest

from fewfit_service.reading.glance import glance
from fewfit_service.settings import Settings
from fewfit_service.wire.reading import Dialect

MONTHS = [dt.datetime(2024, month, 1) for month in (1, 2, 3)]


def codes(table):
    return [notice.code for notice in table.warnings]


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("d_1,d_2,d_3", [1, 2, 3]),
        ("W01,W02,W03", [1, 2, 3]),
        ("sold_7,sold_8,sold_9", [7, 8, 9]),
        ("1990,1991,1992", [1990, 1991, 1992]),
        ("1990 [YR1990],1991 [YR1991],1992 [YR1992]", [1990, 1991, 1992]),
        ("Jan-24,Feb-24,Mar-24", MONTHS),
        ("2024 Q1,2024 Q2,2024 Q3", [dt.datetime(2024, month, 1) for month in (1, 4, 7)]),
        ("30.01.2024,31.01.2024,01.02.2024", [MONTHS[1] - dt.timedelta(n) for n in (2, 1, 0)]),
    ],
)
def test_each_filled_cell_is_a_row(read, header, times):
    table = read(f"item,size,{header}\na,1.5,10,,0\nb,2.5,..,21,22\n", task="item", wide=True)
    first, second, third = times
    assert table.frame.columns == ["item", "size", "time", "value"]
    assert table.frame.rows() == [
        ("a", 1.5, first, 10),
        ("a", 1.5, third, 0),
        ("b", 2.5, second, 21),
        ("b", 2.5, third, 22),
    ]
    assert (table.roles.time, table.roles.wide, table.warnings) == ("time", True, [])


def test_titles_footers_and_a_sparse_body(read):
    text = '"Source","A bank",\n\n"Updated","2024-06-28",\n\n"Code","1990","1991","1992","1993",\n'
    text += '"AA","1.5","","","",\n"BB","","","","",\n"CC","2.5","","","",\n,,,,,\nA note\n'
    table = read(text, task="code", wide=True, time="year", target="gdp")
    assert table.frame.rows() == [("AA", 1990, 1.5), ("CC", 1990, 2.5)]
    assert (table.frame.columns, codes(table)) == (["Code", "year", "gdp"], ["title_rows"])


def test_a_workbook_loses_its_totals(read, workbook, in_process):
    plan = [
        ["Demand plan"],
        ["Store", "Item", "Total area", *MONTHS, "2024 Q1", "All units", "Average"],
        ["north", "tea", 70, 1, 2.5, "n/a", 3.5, 3.5, 1.75],
        ["north", "Total", None, 1, 2.5, None, 3.5, 3.5, 1.75],
        ["south", "tea", 90, 4, None, 6, 10, 10, 5],
        ["Grand Total", None, None, 5, 2.5, 6, 13.5, 13.5, 4.5],
    ]
    table = read(workbook(notes=[["Read me"]], plan=plan), task=["store", "item"], wide=True)
    assert table.frame.rows() == [
        ("north/tea", 70, MONTHS[0], 1),
        ("north/tea", 70, MONTHS[1], 2.5),
        ("south/tea", 90, MONTHS[0], 4),
        ("south/tea", 90, MONTHS[2], 6),
    ]
    assert codes(table) == ["other_sheets", "title_rows", "total_column", "total_row"]


def test_a_task_on_several_rows_of_a_sheet_is_pointed_out(read):
    rows = "".join(f"{land},{n},{n},2,{land}\n" for land in (7, 8) for n in range(5))
    assert codes(read("task,series,1990,1991,1992\n" + rows, wide=True)) == ["repeated_times"]


def test_a_subtotal_follows_its_group(read):
    names = ["Colgate Total", "North", "North Total", "Sumatra"]
    table = read("task,d_1,d_2\n" + "".join(f"{name},1,\n" for name in names), wide=True)
    assert table.frame["task"].to_list() == ["Colgate Total", "North", "Sumatra"]


def test_options_may_name_periods_and_totals(read):
    text = "task;d_1;d_2;d_3;Total\na;1,5;-999;3;9\nb;4;5;6;7\n"
    table = read(text, wide=True, ignore=["d_3"], features=["Total"], na_values=["-999"])
    assert table.frame.rows() == [("a", 9, 1, 1.5), ("b", 7, 1, 4), ("b", 7, 2, 5)]
    assert "rows_dropped" in codes(table)


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("task,d_1,d_2,d_3\na,1,2,3\n", {"wide": False}, "`wide=true`"),
        ("task,d_1,d_2\na,1,2\nb,3,4O\n", {}, "Row 3, column 'd_2': '4O'"),
        ("task,Jan,Feb\na,1,2\n", {}, "named by dates or numbered periods"),
        ("task,W51,W52,W01\na,1,2,3\n", {}, "'W01' follows 'W52'"),
        ("task,Jan-24,Fbe-24,Mar-24\na,1,2,3\n", {}, "'Fbe-24' lies among the periods"),
        ("task,value,d_1,d_2\na,1,2,3\n", {}, "Set `target` to another name"),
        ("task,d_1,d_2\na,,\n", {}, "are all empty"),
    ],
)
def test_refusals_name_their_cause(refusal, text, options, cause):
    assert cause in refusal(text, **{"wide": True} | options).detail


def test_a_sheet_that_lacks_its_task_is_not_told_to_set_wide_again(refusal):
    text = "shop,d_1,d_2,d_3\na,1,2,3\n"
    assert "`wide=true`" in refusal(text).detail
    assert refusal(text, wide=True).detail.endswith("columns: 'shop', 'd_1', 'd_2', 'd_3'.")


@pytest.mark.parametrize(
    "text",
    ["task,a,b,c,use\n7,1,2,3,Y\n", "task,year_1,year_2,year_3,a,b,c,d,e,f\n7,0,0,1,1,1,1,1,1,1\n"],
)
def test_a_long_table_is_not_taken_for_a_wide_one(refusal, text):
    assert "Set `target` from these columns: 'task'" in refusal(text).detail


def test_the_setting_that_a_large_sheet_is_told_to_raise_takes_it(read, refusal, in_process):
    sheet = {"task": [f"item {n}" for n in range(300)]} | {f"d_{n}": 1 for n in range(200)}
    pl.DataFrame(sheet).write_parquet(file := io.BytesIO())
    error = refusal(file.getvalue(), {"max_upload_bytes": "1MiB"}, wide=True)
    assert "60,000 rows" in error.detail
    assert "`fewfit import`" in error.detail
    needed = re.search(r"FEWFIT_MAX_UPLOAD_BYTES=(\w+)", error.detail)[1]
    assert read(file.getvalue(), {"max_upload_bytes": needed}, wide=True).frame.height == 60_000


def test_a_glance_finds_the_columns_that_tell_rows_apart(saved):
    rows = "".join(f"{store},{item},kg,1,2,3\n" for store in "ab" for item in "xyz")
    path, _ = saved("store,item,unit,W01,W02,W03\n" + rows)
    found = glance(path, Dialect(), ["target"], Settings())
    assert (found.sheet_ids, found.periods) == (["store", "item"], ["W01", "W02", "W03"])
