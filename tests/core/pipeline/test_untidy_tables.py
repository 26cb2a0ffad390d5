"""`Pipeline.fit` on gaps, dates, time, and targets of two words."""

import datetime as dt
import json

import numpy as np
import pandas as pd
import polars as pl
import pytest

import fewfit
from fewfit.pipeline.table import TableOptions, prepare
from fewfit.pipeline.target import order_answers


def make_rows():
    rng, rows = np.random.default_rng(0), []
    for shop in range(12):
        for week in range(8):
            day = dt.date(2024, 1, 2) + dt.timedelta(weeks=week)
            price = None if week == 3 else float(rng.uniform(1, 5))
            sales = shop + 0.5 * week + (20 if price is None else -2 * price) + rng.normal(0, 0.1)
            kind, ads = str(rng.choice(["a", "b"])), float(rng.uniform(1, 2))
            row = {"shop": shop, "price": price, "ads": ads, "kind": kind, "day": day, "y": sales}
            rows.append(row)
    return rows


ROWS = make_rows()
OPTIONS = {"task": "shop", "target": "y", "missing": "keep", "time": "day"}
ROW = {"price": 2.0, "ads": 1.5, "kind": "a", "day": "2024-03-05"}


def prepared(rows=ROWS, **options):
    return prepare(rows, TableOptions(**OPTIONS | options))


@pytest.fixture(scope="module")
def pipeline():
    return fewfit.Pipeline.fit(ROWS, **OPTIONS, log=["ads"], na_values=[-999])


def test_the_trend_and_what_a_gap_means_are_learned(pipeline):
    own = [row for row in ROWS if row["shop"] == 5]
    adapted = pipeline.adapt(own, [row["y"] for row in own])
    later = adapted.predict([ROW, ROW | {"price": None}])  # in week 9
    assert later == pytest.approx([5 + 4.5 - 4, 5 + 4.5 + 20], abs=0.3)


@pytest.mark.parametrize("gap", [None, float("nan"), "", pd.NA, -999, "-999.0"])
def test_any_feature_may_be_a_gap(pipeline, gap):
    encoder = pipeline.encoder
    x = encoder.encode([dict.fromkeys(ROW, gap), {}])
    assert np.array_equal(x[0], x[1])
    share = np.mean([row["kind"] == "a" for row in ROWS])
    assert dict(zip(encoder.columns, x[0], strict=True)) == pytest.approx(
        {
            "price": np.median([row["price"] for row in ROWS if row["price"]]),
            "log(ads)": np.log(np.median([row["ads"] for row in ROWS])),
            "kind=a": share,
            "kind=b": 1 - share,
            "days(day)": (ROWS[-1]["day"] - dt.date(1970, 1, 1)).days,  # the latest
            "missing(price)": 1,
        }
    )


def test_the_saved_form_keeps_all_of_it(pipeline):
    description, arrays = pipeline.to_saved()
    loaded = fewfit.Pipeline.from_saved(json.loads(json.dumps(description)), arrays)
    rows = [ROW, {}, ROW | {"ads": -999}]
    assert np.array_equal(loaded.predict(rows), pipeline.predict(rows))
    assert loaded.encoder.roles == pipeline.encoder.roles


def test_a_far_date_is_finite_and_named(pipeline):
    far = [ROW | {"day": "9999-12-31"}]
    assert np.isfinite(pipeline.predict(far)).all()
    assert "'day' is 9999-12-31" in pipeline.check(far)[0].message


def test_frames_and_other_spellings_give_the_same_tasks():
    expected = prepared()[2]
    assert expected.roles == fewfit.ColumnRoles(time=4, dates=(4,))
    spelled = [row | {"day": f"{row['day']:%d.%m.%Y}"} for row in ROWS]
    sparse = [{name: cell for name, cell in row.items() if cell is not None} for row in ROWS]
    for rows in pl.DataFrame(ROWS), pd.DataFrame(ROWS), spelled, sparse:
        assert np.array_equal(prepared(rows)[2].x, expected.x)


def test_rows_are_stored_in_spellings_that_any_later_model_reads():
    spelled = [row | {"day": f"{row['day']:%d/%m/%Y}"} for row in ROWS]
    encoder = prepared(spelled, na_values=[-999])[0]
    stored = encoder.name_rows([{"Day": "01/04/2024", "ads": -999, "note": -999}])
    assert stored == [{"Day": "2024-04-01T00:00:00.000000", "ads": None, "note": -999}]


def test_a_number_can_be_the_time():
    assert prepared(time="ads", features=["price"])[2].roles == fewfit.ColumnRoles(time=1)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"time": "kind", "dates": True}, "`time` needs dates or numbers"),
        ({"time": "price", "dates": True}, "Row 4, column 'price'"),
        ({"time": None}, "dates=True"),
        ({"log": ["day"]}, "it is a date"),
        ({"missing": "error"}, "Row 4, column 'price'"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(fewfit.InputError, match=cause):
        prepared(**options)


def test_several_columns_name_a_task():
    assert "3/b" in prepared(task=["shop", "kind"])[2].ids
    rows = [{"a": "x/y", "b": "z", "y": 1}, {"a": "x", "b": "y/z", "y": 2}]
    with pytest.raises(fewfit.InputError, match="share an id"):
        prepared(rows, task=["a", "b"], time=None)


@pytest.mark.parametrize(
    "words",
    [
        ["no", "Yes"],
        ["N", "Y"],
        ["FALSE", "TRUE"],
        ["stayed", "churned"],
        ["not fraud", "fraud"],
        ["unpaid", "paid"],
        ["cat", "dog"],
    ],
)
def test_which_word_counts_as_one_depends_on_the_words_alone(words):
    assert order_answers(words, None, "y") == order_answers(words[::-1], None, "y") == words
    assert order_answers(words, words[0].upper(), "y") == words[::-1]


def test_a_target_of_two_words_takes_the_words_booleans_and_digits():
    rows = [row | {"y": "churned" if row["y"] > 8 else "stayed"} for row in ROWS]
    _, target, tasks = prepared(rows)
    assert tasks.y.tolist() == [row["y"] > 8 for row in ROWS]
    assert target.encode(["Churned", "stayed", True, False, 1, 0.0]).tolist() == [1, 0] * 3
    assert target.plain([1, False]) == ["churned", "stayed"]
    for bad in "left", 2, None:
        with pytest.raises(fewfit.InputError, match="Row 2, column 'y'"):
            target.encode([1, bad])
