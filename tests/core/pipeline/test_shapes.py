"""`Pipeline.fit` on wide tables, and on columns of numbers with rare codes."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import fewfit
from fewfit.pipeline.table import TableOptions, prepare

SHEET = pd.DataFrame(
    {
        "item": ["a", "b", "Total"],
        "kind": pd.Categorical([1, 2, 1]),
        "Jan-24": [1, np.nan, 1],
        "Feb-24": [np.nan, 5, 5],
        "Mar-24": [3, 6, 9],
        "Apr-24": [4, np.nan, 4],
        "Total": [8, 11, 19],
    }
)
MONTHS = pd.date_range("2024-01-01", periods=4, freq="MS")


@pytest.mark.parametrize(
    "sheet",
    [
        SHEET,
        SHEET.set_axis(["item", "kind", *MONTHS, "Total"], axis=1).set_axis([7, 3, 5]),
        pl.from_pandas(SHEET.astype({"kind": str})).cast({"kind": pl.Categorical}),
        SHEET.to_dict("records"),
    ],
    ids=["pandas", "dates as names", "polars", "dicts"],
)
@pytest.mark.parametrize(
    ("absent", "months", "y"),
    [
        ("skip", [0, 2, 3, 1, 2], [1, 3, 4, 5, 6]),
        ("zero", [0, 1, 2, 3, 1, 2, 3], [1, 0, 3, 4, 5, 6, 0]),
    ],
)
def test_a_wide_table_is_read_as_its_long_form(sheet, absent, months, y):
    options = TableOptions("item", "sold", wide=True, time="month", absent=absent)
    encoder, _, tasks = prepare(sheet, options, warnings := [])
    assert (tasks.y.tolist(), tasks.ids.tolist()) == (y, ["a", "b"])
    days = (MONTHS - pd.Timestamp(0)).days.to_numpy()
    assert tasks.x[:, encoder.roles.time].tolist() == days[months].tolist()
    assert [feature.name for feature in encoder.features] == ["kind", "month"]
    assert [notice.code for notice in warnings][:2] == ["total_column", "total_row"]


def test_a_gap_code_is_no_row_and_never_a_zero():
    options = {"wide": True, "na_values": [5]}
    assert prepare(SHEET, TableOptions("item", "y", **options))[2].y.tolist() == [1, 3, 4, 6]
    with pytest.raises(fewfit.InputError, match="Row 2, column 'Feb-24'"):
        prepare(SHEET, TableOptions("item", "y", absent="zero", **options))


def test_a_wide_fit_predicts_a_later_period():
    noise = np.random.default_rng(0).normal(0, 0.1, (8, 10))
    rows = [{"item": i} | {f"d_{t}": i + 2 * t + noise[i, t] for t in range(10)} for i in range(8)]
    with pytest.raises(fewfit.InputError, match="`wide=true`"):
        fewfit.Pipeline.fit(rows, task="item")
    with pytest.raises(fewfit.InputError, match=r"Set `task` from .*'d_9'\.$"):
        fewfit.Pipeline.fit(rows, task="shop", wide=True)
    pipeline = fewfit.Pipeline.fit(rows, task="item", wide=True)
    assert pipeline.predict([{"time": "d_12"}], task=5) == pytest.approx([29], abs=0.5)


def table(cells):
    return [{"task": n % 5, "grade": cell, "y": np.sin(n)} for n, cell in enumerate(cells)]


@pytest.mark.parametrize(
    "cells", [["K", "1", "2", "3"] * 10, [1, 2, "3+"] * 10, [0] * 1_200 + ["a"]]
)
def test_codes_among_numbers_are_levels(cells):
    pipeline = fewfit.Pipeline.fit(table(cells), task="task", target="y", method="meta_sp", rank=1)
    assert set(pipeline.encoder.features[0].levels) == set(map(str, cells))
    assert pipeline.model.warnings[0].code == "mixed_column"


@pytest.mark.parametrize("stray", [["1O"], ["NA", "NA"]])
def test_a_typo_or_an_unnamed_gap_is_refused(stray):
    with pytest.raises(fewfit.InputError, match="Row 31, column 'grade'"):
        prepare(table([1, 2, 3] * 10 + stray), TableOptions("task", "y"))
