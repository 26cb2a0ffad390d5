"""The pages, without a browser."""

import html
import re
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from fewfit_service.api import files
from fewfit_service.pages import rendering
from fewfit_service.pages.choices import Choices, FitChoices
from fewfit_service.wire.datasets import Dataset
from tests.service.helpers import (
    NEW_ROWS,
    QUERY,
    adapted,
    every_item,
    fit,
    ok,
    refused,
    shop_rows,
    store,
    to_csv,
    upload,
    without,
)


def words(response, status=200):
    """What a person reads on a page."""
    assert response.status_code == status, response.text
    markup = re.sub(r"<(style|script).*?</\1>|<[^>]*>", "", response.text, flags=re.DOTALL)
    return " ".join(html.unescape(markup).split())


def send(api, rows, **fields):
    return api.post("/ui/preview", files={"file": ("shops.csv", to_csv(rows))}, data=fields)


@pytest.mark.parametrize(
    "rows",
    [shop_rows(1), shop_rows(9, 1), [row | {"y": 0.1} for row in shop_rows()]],
    ids=["one task", "one row each", "constant target"],
)
def test_a_table_with_nothing_to_learn_gets_a_report_that_says_so(one_server, name, rows):
    api = one_server.http
    fit(api, upload(api, rows)["id"], name, method="auto", rank="auto")
    assert 'class="notice"' in (report := api.get(f"/v1/models/{name}/report").text)
    assert ("there is one task" in report) == (len({row["task"] for row in rows}) == 1)
    for page in ("try?example=true", "score", "versions"):
        assert api.get(f"/ui/models/{name}/{page}").is_success
    assert api.get("/").is_success


def test_a_report_leads_with_the_drivers_and_tells_when_to_refit(one_server, name):
    api, path = one_server.http, f"/v1/models/{name}"
    fit(api, upload(api, shop_rows())["id"], name, method="auto")
    report = words(api.get(f"{path}/report"))
    assert "y moves most with price, then ads and day" in report
    assert re.search(r"price −(3\.[6-9]|4\.[0-4])\d for each 1 more. From task to task, −", report)
    assert report.index("The tasks that fit worst") < report.index("Details") < report.index("Spec")
    assert "diversity" not in report
    assert "stale" not in report

    noise = np.random.default_rng(0)
    for task in range(12):
        rows = [row | {"y": row["y"] + noise.normal(0, 60)} for row in NEW_ROWS]
        store(api, path, f"shop{task}", rows, append=True)
    report = api.get(f"{path}/report")
    assert "It is time to refit" in words(report)
    assert "Refit with" not in report.text  # without a time, old rows would count as much as new


def test_a_typed_task_gets_what_adapt_gives_and_a_bad_cell_is_named(one_server, name, shops):
    api, page = one_server.http, f"/ui/models/{name}/try"
    known = [cell for row in without(NEW_ROWS[:3], "task") for cell in row.values()]
    form = {"known": ["", "", "", "", *known], "query": list(QUERY[0].values())}
    expected = adapted(api, shops, NEW_ROWS[:3])[0]
    shown = re.search(r"Predicted y (\S+) 90% interval", words(api.post(page, data=form)))
    assert float(shown[1]) == pytest.approx(expected, rel=1e-3)
    assert "Row 5" in words(api.post(page, data=form | {"more": "row"}))
    refusal = api.post(page, data=form | {"query": ["cheap", 1, "work"]})
    assert "In the row to predict, column 'price': 'cheap' is not" in words(refusal, 422)
    assert 'value="cheap"' in refusal.text
    gap = api.post(page, data=form | {"known": [*known[:7], "", *known[8:]]})
    assert "In row 2, 'y' is empty" in words(gap, 422)
    far = words(api.post(page, data=form | {"query": [900, 1, "work"]}))
    assert re.search("The row to predict Row 5.*'price' is 900 in row 5", far)
    refused(api.post(page, data={"query": "1"}), 422, "invalid_form")


def test_a_version_without_an_explanation_gets_one_from_its_table(one_server, name, shops):
    api = one_server.http
    before = words(api.get(f"{shops}/report"))
    path = one_server.database_url.removeprefix("sqlite:///")
    with closing(sqlite3.connect(path, timeout=30)) as db, db:
        forget = "UPDATE versions SET explanation = NULL WHERE name = ? AND explanation > ''"
        assert db.execute(forget, [name]).rowcount == 1
    assert words(api.get(f"{shops}/report")) == before


def test_columns_can_be_forced_in_left_out_or_read_as_labels(one_server):
    rows = [row | {"code": n % 3, "note": f"note {n}"} for n, row in enumerate(shop_rows(9))]
    at_first = words(send(one_server.http, rows))
    assert "72 usable rows in 9 tasks, with 4 features" in at_first
    assert "code numbers" in at_first
    assert "note left out" in at_first
    column = ["features=note", "categorical=code", "ignore=ads", "ignore=absent"]
    changed = words(send(one_server.http, rows, column=column))
    assert all(text in changed for text in ("note 72 labels", "code 3 labels", "ads left out"))


@pytest.mark.parametrize("fields", [{"model": "no spaces"}, {"log": "absent"}, {"rank": "900"}])
def test_a_fit_that_is_refused_keeps_the_form_and_stores_nothing(one_server, name, fields):
    api, fields = one_server.http, {"model": name} | fields
    response = api.post("/ui/fit", files={"file": (name, to_csv(shop_rows()))}, data=fields)
    assert "The first rows" in words(response, 422)
    assert 'class="notice refused"' in response.text
    assert name not in [dataset["name"] for dataset in every_item(api, "/v1/datasets")]


def test_a_browser_gets_a_refusal_as_a_page(one_server):
    api, path = one_server.http, "/v1/models/absent/report"
    assert "no model 'absent'" in words(api.get(path, headers={"Accept": "text/html"}), 404)
    refused(api.get(path), 404, "model_not_found")
    refused(api.post("/ui/models/flights/promote", data={"alias": "7", "version": 1}), 422)
    refused(api.post("/ui/models/flights/promote", data={"alias": "a", "version": 99}), 404)
    assert "a" not in ok(api.get("/v1/models/flights"))["aliases"]


def test_backticks_in_a_users_text_mark_nothing():
    message = "A task's column '`ignore=price`' is odd. Set `time=Day`."
    pieces = list(rendering.pieces(message))
    assert [piece.text for piece in pieces if piece.is_code] == ["time=Day"]
    assert "".join(f"`{p.text}`" if p.is_code else p.text for p in pieces) == message


def test_a_sheet_of_periods_is_offered_wide_and_nothing_about_single_periods(one_server):
    rows = [{"shop": f"s{n}"} | {f"d_{day}": n + day for day in range(8)} for n in range(9)]
    shown = words(send(one_server.http, rows))
    assert re.findall(r"Set (\S+=\S+)", shown) == ["wide=true"]
    assert "only its start" not in shown


def test_a_warning_gives_its_columns_and_remedies_and_omits_what_it_lacks(one_server):
    rows = [row | {"id": n, "blank": ""} for n, row in enumerate(shop_rows(9))]
    dataset = ok(one_server.http.get(f"/v1/datasets/{upload(one_server.http, rows)['id']}"))
    found = {notice.pop("code"): notice for notice in dataset["warnings"]}
    counter = found["row_counter"]
    assert (counter["columns"], counter["remedies"]) == (["id"], ["ignore=id"])
    assert list(found["empty_column"]) == ["message"]


def test_a_dataset_that_was_stored_without_its_options_can_be_uploaded_again(one_server):
    rows = [row | {"code": n % 3} for n, row in enumerate(shop_rows(9))]
    dataset = upload(one_server.http, rows, ignore="ads", categorical="code", na_values="price:-9")
    options = Choices.like(Dataset(**dataset | {"options": None}), FitChoices()).options()
    again = upload(one_server.http, rows, **options.given())
    assert again["features"] == dataset["features"]


@pytest.mark.parametrize("size", ["exposure", "trials"])
def test_every_option_of_an_upload_survives_the_form(one_server, size):
    rows = [
        {"task": f"s{n // 6}", "week": n % 6, "brand": f"b{n % 5}", "n": 9, "y": n % 4}
        for n in range(48)
    ]
    options = {"task": ["task"], "target": "y", "time": "week", "absent": "zero", size: "n"}
    dataset = upload(one_server.http, rows, **options, groups=["brand"])
    form = html.unescape(one_server.http.get(f"/ui/datasets/{dataset['id']}/again").text)
    fields = re.findall(r'type="hidden" name="(\w+)" value="([^"]*)"', form)
    sent = Choices(**files.gather(Choices, fields))
    assert sent.options().given() == options | {"groups": ["brand"]}
