import math

import numpy as np
import pandas as pd
import polars as pl
import pytest

from fewfit import InputError, Pipeline
from fewfit.features import Encoder, Feature
from fewfit.features import columns as frames

FEATURES = [
    Feature(name="Price", type="numeric"),
    Feature(name="season", type="categorical", levels=["", "Summer", "winter"]),
    Feature(name="hour", type="numeric"),
    Feature(name="code", type="categorical", levels=["02", "1", "TRUE"]),
]
FRAME = pl.DataFrame(
    {
        "Price": [2.0, 0.3, 7.7, 1e-7],
        "season": ["winter", "Summer", "winter", ""],
        "hour": [6.0, 7.0, -8.0, 0.0],
        "code": ["1", "1", "TRUE", "02"],
        "y": [1.0, 2.0, 3.0, 4.0],
    }
)
ROW = {"Price": 2.0, "season": "winter", "hour": 6, "code": "1"}
ENCODED = [math.log(2), 0, 0, 1, 6, 0, 1, 0]


@pytest.fixture
def encoder():
    return Encoder.fit(FRAME, FEATURES, ["Price", "y"])


def refused(call, *args):
    with pytest.raises(InputError) as caught:
        call(*args)
    return caught.value


def test_columns_and_groups(encoder):
    assert encoder.columns[:5] == [
        "log(Price)",
        "season=",
        "season=Summer",
        "season=winter",
        "hour",
    ]
    assert encoder.groups == [[1, 2, 3], [5, 6, 7]]


def test_column_names_never_clash():
    features = [Feature(name=name, type="numeric") for name in ("a=b", "(intercept)")]
    features.append(Feature(name="a", type="categorical", levels=["b"]))
    encoder = Encoder.fit(pl.DataFrame({"a": ["b"]}), features)
    assert encoder.columns == ["a=b", "(intercept)_2", "a=b_2"]


@pytest.mark.parametrize(
    "row",
    [
        ROW,
        dict(reversed(ROW.items())),
        list(ROW.values()),
        {**ROW, "extra": [None]},
        {" price": "2.0", "SEASON": " Winter ", "Hour": "6e0", "code": 1},
        {**ROW, "code": 1.0},
        {**ROW, "Price": np.float32(2), "hour": np.int64(6), "code": np.int8(1)},
        {**ROW, "code": "1.0"},
    ],
)
def test_one_row_encodes_as_in_training(encoder, row):
    assert encoder.encode([row]).tolist() == [ENCODED]


@pytest.mark.parametrize("place", [0, 1])
def test_a_model_of_one_feature(place):
    encoder = Encoder.fit(FRAME, FEATURES[place : place + 1])
    x = encoder.encode(FRAME.to_dicts())
    assert np.array_equal(x, encoder.encode(FRAME))
    assert x[0].tolist() == [[2.0], [0, 0, 1]][place]


def test_a_refit_takes_the_levels_of_its_rows():
    rows = [{**ROW, "season": season} for season in ("WINTER", "Monsoon", "monsoon ")]
    encoder = Encoder.fit(rows, FEATURES)
    assert encoder.features[1].levels == ["winter", "Monsoon"]
    assert encoder.mix["season"] == [1 / 3, 2 / 3]


def test_a_misspelt_feature_is_named(encoder):
    error = refused(encoder.encode, [{"Price": 1, "season": "", "huor": 1, "code": 1}])
    assert (error.code, error.cells[0].column) == ("missing_feature", "hour")
    assert "'huor'" in str(error)
    assert refused(encoder.encode, [[1, "winter"]]).code == "missing_feature"


BAD_NUMBERS = [math.nan, math.inf, 10**400, "NaN", "1e999", "", "1_0", None, True, [1], {}]
BAD_NUMBERS += [np.True_, np.timedelta64(1, "ns")]


@pytest.mark.parametrize("value", BAD_NUMBERS, ids=lambda value: repr(value)[:9])
def test_what_is_not_a_finite_number(encoder, value):
    error = refused(encoder.encode, [ROW, {**ROW, "hour": value}])
    assert (error.code, error.cells[0].row, error.cells[0].column) == ("invalid_value", 2, "hour")


@pytest.mark.parametrize(
    "rows",
    [None, "abcd", ROW, [None], [3], ["abcd"], [[*ROW.values(), 1]], [{**ROW, "season": ["a"]}]],
)
def test_any_other_shape_is_refused(encoder, rows):
    assert refused(encoder.encode, rows).code == "invalid_value"


def test_numbers_whose_sum_overflows_are_still_numbers(encoder):
    assert encoder.encode([{**ROW, "Price": 1e308, "hour": 1e308}])[0, 4] == 1e308


def test_arrays_are_named_for_storing(encoder):
    assert encoder.name_rows([list(ROW.values()), {**ROW, "a": 1}]) == [ROW, {**ROW, "a": 1}]


TABLES = {"dicts": list, "polars": pl.DataFrame, "pandas": pd.DataFrame}


@pytest.fixture(params=TABLES)
def table(request, monkeypatch):
    """Makes a table of dicts. A frame is read as a large one is: in slices, by distinct texts."""
    monkeypatch.setattr(frames, "SLICE_ROWS", 3)
    monkeypatch.setattr(frames, "FEW_ROWS", 1)
    return TABLES[request.param]


def test_a_large_frame_may_have_a_column_that_is_named_like_a_pattern():
    frame = pl.DataFrame({"^kind$": ["a", "b"] * frames.FEW_ROWS})
    encoder = Encoder.fit(frame, [Feature(name="^kind$", type="categorical", levels=["a", "b"])])
    assert encoder.encode(frame).tolist() == [[1, 0], [0, 1]] * frames.FEW_ROWS


def test_a_row_gives_the_same_bits_alone_and_in_any_table(table):
    rng = np.random.default_rng(0)
    seasons = ["winter", None, "Summer", "WINTER "]
    rows = [
        {"Price": rng.lognormal(), "season": seasons[i], "hour": int(i), "code": i > 1, "id": "a"}
        for i in rng.integers(4, size=20).tolist()
    ]
    encoder = Encoder.fit(table(rows), FEATURES, ["Price"])
    assert encoder == Encoder.fit(rows, FEATURES, ["Price"])
    assert [f.levels for f in encoder.features[1::2]] == [FEATURES[1].levels, ["TRUE", "false"]]
    x = encoder.encode(table(rows))
    assert x.flags.c_contiguous
    assert np.array_equal(x, np.vstack([encoder.encode([row]) for row in rows]))
    assert x[:, 0] == pytest.approx([math.log(row["Price"]) for row in rows])
    assert x[:, 3].tolist() == [float(row["hour"] in (0, 3)) for row in rows]
    assert encoder.encode(table(rows)[:0]).shape == (0, 7)


def test_plain_numbers_are_the_matrix(table):
    x = np.random.default_rng(0).normal(size=(7, 3))
    encoder = Encoder.fit([], [Feature(name=name, type="numeric") for name in "abc"])
    rows = [{"C": c, "a": a, " b": b} for a, b, c in x.tolist()]
    assert np.array_equal(encoder.encode(table(rows)), x)
    assert np.array_equal(encoder.encode(x), x)
    assert np.array_equal(encoder.encode(list(x)), x)


@pytest.mark.parametrize(
    ("column", "cell", "code", "said"),
    [
        ("season", "monsoon", "unknown_level", "the level 'monsoon' was not seen"),
        ("Price", -1.0, "invalid_value", "the model takes its log, so it must be above 0"),
        ("Price", math.inf, "invalid_value", "inf is not a finite number"),
        ("hour", None, "invalid_value", ""),
    ],
)
def test_a_bad_cell_is_located(encoder, table, column, cell, code, said):
    error = refused(encoder.encode, table([ROW] * 4 + [{**ROW, column: cell}] * 2))
    assert (error.code, error.cells[0].row, error.cells[0].column) == (code, 5, column)
    assert str(error).startswith(f"Row 5, column '{column}': {said}")


def test_a_bad_number_is_reported_before_an_unknown_level():
    encoder = Encoder.fit(FRAME, FEATURES[1::-1], ["Price"])
    assert refused(encoder.encode, [["monsoon", 0]]).cells[0].column == "Price"


def test_an_unknown_level_can_be_averaged(encoder, table):
    x = encoder.encode(table([ROW, {**ROW, "season": "monsoon"}]), "average")
    assert x[:, 1:4].tolist() == [[0, 0, 1], [0.25, 0.25, 0.5]]
    assert "unknown_level must be" in str(refused(encoder.encode, [ROW], "mean"))


def test_a_frame_that_lacks_a_column_or_has_it_twice(encoder):
    error = refused(encoder.encode, FRAME.rename({"hour": "huor"}))
    assert (error.code, error.cells[0].column) == ("missing_feature", "hour")
    assert str(error).startswith("The table lacks 'hour'")
    twice = pd.DataFrame([[*ROW.values(), 7]], columns=[*ROW, "hour"])
    assert "given as 'hour', 'hour'" in str(refused(encoder.encode, twice))


def test_what_cannot_be_logged():
    assert "2 of its values" in str(refused(Encoder.fit, FRAME, FEATURES, ["hour"]))
    assert "categorical" in str(refused(Encoder.fit, FRAME, FEATURES, ["season"]))


def test_many_rows_are_read_by_column_as_a_few_are_row_by_row():
    days = [f"2024-03-{day:02}" for day in range(1, 21)]
    table = pl.DataFrame({"day": days, "size": np.arange(20.0), "on": [True, False] * 10})
    table = table.with_columns(task=1, y=pl.col("size") % 3)
    options = {"task": "task", "target": "y", "missing": "keep", "time": "day", "rank": 1}
    encoder = Pipeline.fit(table, method="random_b", **options).row_encoder
    sizes, flags = [1, 2.5, "3", None], [True, "false", None]
    rows = [{"day": days[k % 20], "size": sizes[k % 4], "on": flags[k % 3]} for k in range(1_200)]
    expected = np.concatenate([encoder.encode(rows[:600]), encoder.encode(rows[600:])])
    for given in (
        rows,
        [list(row.values()) for row in rows],
        [{"DAY": days[0], "size": 1, "on": True}, *rows[1:]],
    ):
        np.testing.assert_array_equal(encoder.encode(given), expected)
    rows[700]["size"] = True  # which a dict would take for the 1 in other rows
    assert [(c.row, c.column) for c in refused(encoder.encode, rows).cells] == [(701, "size")]
    rows[900]["day"] = "soon"  # in an earlier column, but a later row
    assert [(c.row, c.column) for c in refused(encoder.encode, rows).cells] == [(701, "size")]
