"""Files that are too large to store at once, or to score in one piece."""

import io

import numpy as np
import polars as pl
import pytest

from tests.service.helpers import fit, ok, refused, shop_rows, to_csv, upload

N_AISLES = 400


@pytest.fixture
def wide(http):
    """The path of a model that encodes a short row into over 400 cells."""
    path = "/v1/models/shared-wide"
    if not http.get(path).is_success:
        rows = [row | {"aisle": f"a{n % N_AISLES}"} for n, row in enumerate(shop_rows(40, 20))]
        fit(http, upload(http, rows)["id"], "shared-wide", method="mom")
    return path


def file_of(n_rows, n_tasks):
    rows = (f"big{n % n_tasks},2,0,work,a0,90\n" for n in range(n_rows))
    return "task,price,ads,day,aisle,y\n" + "".join(rows)


@pytest.mark.parametrize(
    ("model", "n_rows", "n_tasks"),
    [("shared", 100_001, 100_001), ("shared", 1_000_001, 20), ("wide", 34_000_000 // N_AISLES, 20)],
    ids=["tasks", "rows", "cells"],
)
def test_a_file_with_too_much_to_store_is_refused_whole(request, http, model, n_rows, n_tasks):
    path = request.getfixturevalue(model)
    answer = http.post(f"{path}/adapt/table", content=file_of(n_rows, n_tasks))
    assert f"has {n_rows:,} rows of {n_tasks:,} tasks" in refused(answer, 413, "too_large")
    refused(http.get(f"{path}/tasks/big0"), 404)


def test_each_row_of_a_file_of_many_cells_gets_its_own_tasks_prediction(http, wide):
    rng, tasks = np.random.default_rng(0), [f"shop{n}" for n in range(7)]
    plans = [{"price": 1.0 + n, "ads": 0.5, "day": "work", "aisle": f"a{n}"} for n in range(5)]
    asked = ({"x": plans, "task": task, "level": 0.9} for task in tasks)
    alone = [ok(http.post(f"{wide}/predict", json=body)) for body in asked]
    assert len({answer["predictions"][0] for answer in alone}) == len(tasks)

    # The service encodes 4 million cells at a time, so this file takes three rounds.
    whose, which = rng.integers([len(tasks), len(plans)], size=(9_000_000 // N_AISLES, 2)).T
    rows = [plans[plan] | {"task": tasks[task]} for task, plan in zip(whose, which, strict=True)]
    answer = http.post(f"{wide}/predict/table?level=0.9", content=to_csv(rows))
    scored = pl.read_csv(io.BytesIO(answer.raise_for_status().content))
    for column, field in (("prediction", "predictions"), ("lower", "lower"), ("upper", "upper")):
        expected = np.array([own[field] for own in alone])[whose, which]
        np.testing.assert_allclose(scored[column], expected, rtol=1e-7)
