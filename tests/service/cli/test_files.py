"""Files of many tasks, several files as one table, and CSV into a pipe."""

import gzip
import io
import json
from pathlib import Path

import polars as pl
import pytest
from pytest import approx  # noqa: PT013

from tests.service.helpers import adapted, ok, predicted, shop_rows, to_csv

ROWS = shop_rows()


def test_adapt_stores_every_task_of_a_file_and_predict_pipes_csv(one_server, fewfit, name, shops):
    api, model, rows = one_server.http, shops, shop_rows(3, 4, 5, prefix="other")
    Path("many.csv").write_bytes(to_csv(rows))
    assert "3 tasks" in fewfit(f"adapt {name} many.csv --query query.csv", code=1).stderr
    assert "Stored 12 rows of 3 tasks" in fewfit(f"adapt {name} many.csv").stdout
    assert predicted(api, model, "other1") == approx(adapted(api, model, rows[4:8]))
    fewfit(f"adapt {name} many.csv new.csv --append")
    assert ok(api.get(f"{model}/tasks/other1"))["n_rows"] == 8
    assert "9 rows of 1 task," in fewfit(f"adapt {name} new.csv --all-tasks").stdout

    piped = pl.read_csv(io.StringIO(fewfit(f"predict {name} shops.csv").stdout))
    assert (piped.columns[-2:], piped["prediction"].count()) == (["prediction", "error"], 240)


def summary(result):
    dataset = json.loads(result.stdout)
    return dataset["n_rows"], dataset["n_tasks"], dataset["features"]


def test_several_files_of_any_format_and_column_order_are_one_table(fewfit):
    total = {"task": "Total", "price": "", "ads": "", "day": "", "y": 9999}
    Path("a.csv.gz").write_bytes(gzip.compress(to_csv([*ROWS[:100], total])))
    pl.DataFrame(ROWS[100:200]).select("y", "day", "ads", "price", "task").write_parquet(
        "b.parquet"
    )
    Path("c.tsv").write_bytes(to_csv(ROWS[200:]).replace(b",", b"\t").replace(b"ads", b"Ads"))
    joined = fewfit("upload a.csv.gz b.parquet c.tsv --json")
    assert summary(joined) == summary(fewfit("upload shops.csv --json"))
    assert "a.csv.gz: Left out the last row" in joined.stderr


def test_joined_files_keep_their_notation(fewfit):
    for file in ("a.csv", "b.csv"):
        Path(file).write_text(f"task;x;y\n{file};1.200;1\n{file};3.400;2\n")
    assert "can be read two ways" in fewfit("upload a.csv b.csv", code=1).stderr
    assert "4 rows in 2 tasks" in fewfit("upload a.csv b.csv --decimal ,").stdout


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("task,price,promo,day,y\na,1,1,work,1\n", "other.csv lacks 'ads', and also has 'promo'"),
        ("task,price,ads,day,y\na,1,1,work,1\na,1,,work,1\n", "is row 3 of other.csv"),
        ("task,price,ads,day,y\n", "other.csv: The file has no rows"),
    ],
    ids=["other columns", "a bad row", "no rows"],
)
def test_a_refusal_names_the_file(fewfit, text, cause):
    Path("other.csv").write_text(text)
    assert cause in fewfit("upload shops.csv other.csv --missing error", code=1).stderr


def test_a_file_is_not_counted_twice(fewfit):
    assert "twice" in fewfit("fit shops.csv ./shops.csv --model m", code=1).stderr
