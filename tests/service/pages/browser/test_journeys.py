"""Whole jobs from a file to an answer, on tables whose texts are markup."""

import csv

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.service.helpers import every_item, ok, to_csv
from tests.service.pages.browser.driving import (
    DESKTOP,
    PHONE,
    drop,
    fit_the_model,
    press,
    shows,
    visit,
)
from tests.service.weeks import monday

MARKUP = "\"'><script>alert(1)</script>"
TASK, TARGET, PRICE, DATE = "<b>shop", f"sales{MARKUP}", "<b>price", "<b>date"


def shop_table():
    """The dates read as day first and as month first alike."""
    rng, rows = np.random.default_rng(0), []
    for shop in range(12):
        level, slope = rng.normal(100, 10), rng.normal(-6, 1)
        for month, day in [(m, d) for m in (1, 2, 3) for d in (1, 2, 3)]:
            price, kind = round(rng.uniform(1, 5), 2), str(rng.choice(["work", "rest"]))
            sales = round(level + slope * price + 4 * (kind == "rest") + rng.normal(), 1)
            row = {TASK: f"../{MARKUP}{shop}", DATE: f"{day:02}/{month:02}/2024", PRICE: price}
            rows.append(row | {"kind": MARKUP + kind, TARGET: sales, "<b>note": f"n{len(rows)}"})
    return rows


def test_a_file_goes_from_the_disk_to_a_scored_download(service, page, tmp_path):
    api, rows = service.api, shop_table()
    before = every_item(api, "/v1/datasets")
    path = tmp_path / "<b>My Shops.csv"
    path.write_bytes(to_csv(rows))

    visit(page, "/")
    page.set_input_files("[type=file]", path)
    shows(page, "can be read two ways")
    press(page, "date_format=dmy")
    shows(page, "108 usable rows in 12 tasks, with 3 features")
    guesses = [page.input_value(f"#{field}") for field in ("task", "target", "time", "model")]
    assert guesses == [TASK, TARGET, DATE, "b-my-shops"]
    assert every_item(api, "/v1/datasets") == before

    fit_the_model(service, page)
    shows(
        page,
        f"{TARGET} moves most with {PRICE}",
        "The column '<b>note' was left out",
        "Forecasts from past dates",
    )
    model = ok(api.get("/v1/models/b-my-shops"))
    assert (model["method"], model["time"]) == ("flexible", DATE)
    assert model["features"][0]["date"]["format"] == "dmy"
    assert model["features"][1]["optional"]

    page.locator("a.row").first.click()
    shows(page, f"{TASK} ../{MARKUP}")
    press(page, "Try a task")
    for place, row in enumerate(rows[:3]):
        page.locator(f"#row-{place + 1} input").nth(1).fill(str(row[PRICE]))
        page.locator(f"#row-{place + 1} input").last.fill(str(row[TARGET] + 50))
    page.locator("#query input").last.fill(str(rows[3][PRICE]))
    press(page, "Predict")
    shows(page, "90% interval")
    assert float(page.inner_text(".prediction")) == pytest.approx(rows[3][TARGET] + 50, abs=15)

    press(page, "Score a file")
    (tmp_path / "<b>plans.csv").write_bytes(to_csv([*rows, rows[0] | {TASK: "new"}]))
    page.set_input_files("[type=file]", tmp_path / "<b>plans.csv")
    with page.expect_download() as download:
        press(page, "Score and download")
    shows(page, "1 row has no prediction")
    *scored, unscored = csv.DictReader(download.value.path().read_text().splitlines())
    errors = [float(s["prediction"]) - row[TARGET] for s, row in zip(scored, rows, strict=True)]
    assert np.abs(errors).max() < 5
    assert "no task" in unscored["error"]

    press(page, "Report")
    press(page, "Fit another version")
    shows(page, path.name)
    page.select_option("#method", "meta_sp_ml")
    fit_the_model(service, page)
    press(page, "Versions")
    shows(page, "With 5 rows of a new task")
    press(page, "Promote version 1")
    expect(page.locator("header .tag")).to_have_text("live")
    assert ok(api.get("/v1/models/b-my-shops@live"))["version"] == 1

    press(page, "Report")
    press(page, "Upload again")
    shows(page, f"Drop {path.name} again")
    page.set_input_files("[type=file]", path)
    shows(page, "dates, day first")
    press(page, "fewfit")
    shows(page, "b-my-shops@2", "live is version 1")


def sheet(weeks):
    """A row for each shop, and a column for each week."""
    levels = np.random.default_rng(0).normal(100, 15, 8)
    noise = np.random.default_rng(1).normal(0, 1, (8, 30))
    return [
        {TASK: f"{MARKUP}{shop}"}
        | {monday(week): round(level + 2 * week + noise[shop, week], 1) for week in weeks}
        for shop, level in enumerate(levels.tolist())
    ]


def downloaded(page, name):
    """A forecast's predictions, by task and time."""
    with page.expect_download() as download:
        press(page, name)
    rows = csv.DictReader(download.value.path().read_text().splitlines())
    return {(row["task"], row["time"]): float(row["prediction"]) for row in rows}


def test_a_wide_sheet_becomes_a_forecast_that_follows_a_correction(service, page):
    visit(page, "/")
    drop(page, "sheet.csv", to_csv(sheet(range(16))))
    press(page, "wide=true")
    expect(page.locator("main")).to_contain_text("128 usable rows in 8 tasks")
    page.select_option("#method", "meta_sp_ml")  # it is quick to fit
    fit_the_model(service, page)
    press(page, "Forecast")
    page.fill("#ahead", "3")
    press(page, "Show")
    shows(page, "The next 3 weeks")
    truth = {(row[TASK], time): row[time] for row in sheet(range(16, 19)) for time in [*row][1:]}
    for width in (DESKTOP, PHONE):
        page.set_viewport_size({"width": width, "height": 800})
        assert downloaded(page, "Download every task's") == pytest.approx(truth, abs=6)

    week, shop = sheet([16]), f"{MARKUP}0"
    week[0][monday(16)] += 9  # a typo, too small to be taken for an outlier
    press(page, "Add rows")
    page.wait_for_url("**/add")
    drop(page, "sheet.csv", to_csv(week))
    press(page, "Add the rows")
    shows(page, "Added 8 rows of 8 tasks")
    press(page, "See the errors on them")
    page.locator("#worst-lately a").first.click()
    press(page, "See its forecast")
    mistaken = downloaded(page, "Download this forecast")[shop, monday(17)]

    press(page, "See or correct its rows")
    press(page, f"Correct the row at {monday(16)}")
    shows(page, "Save the row")
    page.fill("[name=y]", str(truth[shop, monday(16)]))
    press(page, "Save the row")
    press(page, "See the new forecast")
    assert downloaded(page, "Download this forecast")[shop, monday(17)] < mistaken

    press(page, "See or correct its rows")
    press(page, f"Correct the row at {monday(16)}")
    expect(page.get_by_role("button", name="Yes, delete it")).to_have_count(0)
    page.get_by_text("Delete the row").click()
    press(page, "Yes, delete it")
    shows(page, f"The row at {monday(16)} is deleted")
