"""Wide sheets, absent periods and totals, through the routes, the command line and the preview."""

import io

import polars as pl
import pytest

from fewfit_service.client import Client
from tests.service.cli.conftest import fewfit  # noqa: F401
from tests.service.helpers import QUERY, fit, ok, refused, shop_rows, store, to_csv

SHEET = [{"item": f"i{i}"} | {f"d_{t}": i + t + i * t % 3 for t in range(1, 9)} for i in range(9)]


def codes(answer):
    return [notice["code"] for notice in answer["warnings"]]


def test_a_wide_sheet_is_fitted_and_then_grows_by_columns(one_server, name, fewfit, tmp_path):  # noqa: F811
    api, model = one_server.http, f"/v1/models/{name}"
    with Client(one_server.url) as client:
        dataset = client.upload(to_csv(SHEET), task="item", wide=True, target="sold")
        assert (dataset.n_rows, dataset.time, dataset.wide) == (72, "time", True)
        fit(api, dataset.id, name, method="meta_sp", rank=1)
        later = b"item,d_9,d_10,d_11\ni0,3,,\ni1,,,5\n"
        added = client.adapt_table(name, later, wide=True, absent="zero", append=True)
    assert (added.n_rows, [notice.code for notice in added.warnings]) == (4, ["zeros_added"])
    assert ok(api.get(f"{model}/tasks/i0"))["n_rows"] == 11
    assert "`wide=true`" in refused(api.post(f"{model}/adapt/table", content=later), 422)

    (tmp_path / "week.csv").write_text("item,d_11\ni1,4\ni2,6\nTotal,10\n")
    result = fewfit(f"adapt {name} week.csv --wide --append")
    assert "Stored 2 rows of 2 tasks" in result.stdout
    assert "1 row at a time that its task already had, as for 'i1' at d_11" in " ".join(
        result.stderr.split()
    )

    def append(time):
        return codes(store(api, model, "i3", [{"time": time, "y": 12}], append=True))

    assert [append(9), append("d_9"), append(8)] == [[], ["repeated_times"], ["repeated_times"]]


def test_a_total_is_not_scored_unless_it_is_a_task(http, shops):
    def errors(**options):
        rows = to_csv([{"task": task} | QUERY[0] for task in ("shop1", "Total", "new")])
        options |= {"unknown_task": "population"}
        scored = http.post(f"{shops}/predict/table", content=rows, params=options)
        assert scored.is_success, scored.text
        frame = pl.read_csv(io.BytesIO(scored.content))
        assert (frame["prediction"].is_null() == frame["error"].is_not_null()).all()
        return frame["error"].to_list()

    assert errors() == errors(task_id="shop2") == [None, "the row is a total of other rows", None]
    store(http, shops, "Total", shop_rows(1))
    assert errors() == [None] * 3


@pytest.mark.parametrize(
    ("rows", "remedy", "then"),
    [
        (SHEET, "wide=true", "72 usable rows"),
        (
            [{"task": t, "day": d, "y": 1} for t in range(6) for d in range(t % 3, 30, 3)],
            "absent=zero",
            "174 usable rows",
        ),
    ],
)
def test_the_preview_offers_the_option(http, rows, remedy, then):
    def preview(**fields):
        return http.post("/ui/preview", files={"file": ("a.csv", to_csv(rows))}, data=fields).text

    chosen = {"chosen": "true", "time": "day"} if "day" in rows[0] else {}
    assert f'data-remedy="{remedy}"' in preview(**chosen)
    after = preview(**chosen, remedy=remedy)
    assert then in after
    assert f'data-remedy="{remedy}"' not in after
