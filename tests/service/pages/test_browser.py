"""The pages in a real browser, behind keys and a root path, on a table whose texts are markup."""

import csv
import os
import shutil

import httpx
import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from tests.harness import serving
from tests.service.helpers import ended, job, ok, refused, submit, submit_long, to_csv

ADMIN, PREDICT = "admin-key-0123456789", "predict-key-0123456789"
ROOT = "/fewfit"
MARKUP = "\"'><script>alert(1)</script>"
TASK, TARGET, PRICE, DATE = "<b>shop", f"sales{MARKUP}", "<b>price", "<b>date"
OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]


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


@pytest.fixture(scope="module")
def guarded():
    with serving(
        admin_keys=ADMIN, predict_keys=PREDICT, root_path=ROOT, warm_seconds="inf"
    ) as server:
        yield server


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("google-chrome")
    if not chromium and not os.environ.get("CI"):
        pytest.skip("needs chromium on PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=OFFLINE)
        yield browser
        browser.close()


@pytest.fixture
def page(guarded, browser):
    """It fails the test if a script breaks, a dialog opens, or a request leaves the root path."""
    allowed, faults = (guarded.url + ROOT, "data:", "blob:"), []
    page = browser.new_page(http_credentials={"username": "anyone", "password": ADMIN})
    page.set_default_timeout(240_000)
    expect.set_options(timeout=240_000)
    page.on("console", lambda m: "Content Security" in m.text and faults.append(m.text))
    page.on("pageerror", lambda error: faults.append(error))
    page.on("dialog", lambda dialog: faults.append(dialog.message) or dialog.dismiss())
    page.on("request", lambda r: r.url.startswith(allowed) or faults.append(r.url))
    yield page
    page.close()
    assert faults == []


def shows(page, text):
    """Waits for the text. The page must hold no user's markup, and fit a desktop and a phone."""
    expect(page.locator("main")).to_contain_text(text)
    assert page.locator("b, script:not([type=module])").count() == 0
    links = page.eval_on_selector_all("a", "links => links.map(a => a.getAttribute('href'))")
    assert all(link.startswith((f"{ROOT}/", "#", "blob:")) for link in links)
    for width in (1280, 360):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= width


def press(page, name):
    page.get_by_role("button", name=name).or_(page.get_by_role("link", name=name)).first.click()


def test_a_file_goes_from_the_disk_to_a_scored_download(guarded, page, tmp_path):
    api, rows = guarded.http, shop_table()
    path = tmp_path / "<b>My Shops.csv"
    path.write_bytes(to_csv(rows))

    page.goto(f"{guarded.url}{ROOT}/")
    page.set_input_files("[type=file]", path)
    shows(page, "can be read two ways")
    press(page, "date_format=dmy")
    shows(page, "108 usable rows in 12 tasks, with 3 features")
    guesses = [page.input_value(f"#{field}") for field in ("task", "target", "time", "model")]
    assert guesses == [TASK, TARGET, DATE, "b-my-shops"]
    assert ok(api.get("/v1/datasets"))["items"] == []

    press(page, "Fit the model")
    shows(page, f"{TARGET} moves most with {PRICE}")
    shows(page, "The column '<b>note' was left out")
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
    page.select_option("#method", "meta_sp")
    press(page, "Fit the model")
    page.wait_for_url("**/b-my-shops@2/report")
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
    shows(page, "b-my-shops@2")

    wanted = {
        "kind": "evaluate",
        "dataset": model["dataset"],
        "methods": ["random_b", "meta_sp_ml"],
    }
    evaluation = ok(api.post("/v1/jobs", json=wanted | {"ranks": [2], "shots": [3], "splits": 1}))
    failed = submit(api, model["dataset"], "fails", params={"step_size": 50, "max_iter": 500})
    for job_id, text in ((evaluation["id"], "meta_sp_ml predicts new"), (failed, "job failed")):
        ended(api, job_id)
        page.goto(f"{guarded.url}{ROOT}/v1/jobs/{job_id}/report")
        shows(page, text)
    page.goto(f"{guarded.url}{ROOT}/docs")
    page.get_by_text("Submit Job").first.wait_for()


def test_a_fit_shows_its_progress_and_can_be_cancelled(guarded, page):
    job_id = submit_long(guarded.http, "slow")
    page.goto(f"{guarded.url}{ROOT}/v1/jobs/{job_id}/report")
    shows(page, "Fitting slow")
    progress = page.get_attribute("progress", "value")
    expect(page.locator("progress")).not_to_have_attribute("value", progress)
    press(page, "Cancel the job")
    shows(page, "This job was cancelled")
    assert job(guarded.http, job_id)["status"] == "cancelled"


@pytest.mark.parametrize(
    "path",
    ["preview", "fit", "datasets/x", "jobs/x/cancel", "models/x/promote", "models/x/try"],
)
def test_only_an_admin_on_this_site_may_send_a_form(guarded, path):
    url = f"{guarded.url}{ROOT}/ui/{path}"
    with httpx.Client(trust_env=False) as stranger:
        refused(stranger.post(url), 401)
        refused(stranger.post(url, auth=("", PREDICT)), 403, "forbidden")
    refused(guarded.http.post(url, headers={"Origin": "https://other.test"}), 403, "foreign_origin")
