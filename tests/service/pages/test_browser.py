"""The pages in a real browser, behind keys and a root path, on a table whose texts are markup."""

import csv
import io
import os
import re
import shutil

import httpx
import numpy as np
import pytest
import xlsxwriter
from playwright.sync_api import expect, sync_playwright

from tests.harness import serving
from tests.service.helpers import (
    ended,
    every_item,
    fit,
    job,
    ok,
    refused,
    shop_rows,
    submit,
    submit_long,
    to_csv,
    upload,
)
from tests.service.weeks import monday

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
    shows(page, "Forecasts from past dates")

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


def test_a_wide_sheet_becomes_a_forecast_that_follows_a_correction(guarded, page, tmp_path):
    def drop(rows):
        (path := tmp_path / "sheet.csv").write_bytes(to_csv(rows))
        page.set_input_files("[type=file]", path)

    page.set_viewport_size({"width": 375, "height": 800})
    page.goto(f"{guarded.url}{ROOT}/")
    drop(sheet(range(16)))
    press(page, "wide=true")
    expect(page.locator("main")).to_contain_text("128 usable rows in 8 tasks")
    page.select_option("#method", "meta_sp_ml")  # it is quick to fit
    press(page, "Fit the model")
    page.wait_for_url("**/report")
    press(page, "Forecast")
    page.fill("#ahead", "3")
    press(page, "Show")
    shows(page, "The next 3 weeks")
    truth = {(row[TASK], time): row[time] for row in sheet(range(16, 19)) for time in [*row][1:]}
    for width in (1280, 375):
        page.set_viewport_size({"width": width, "height": 800})
        assert downloaded(page, "Download every task's") == pytest.approx(truth, abs=6)

    week, shop = sheet([16]), f"{MARKUP}0"
    week[0][monday(16)] += 9  # a typo, too small to be taken for an outlier
    press(page, "Add rows")
    page.wait_for_url("**/add")
    drop(week)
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


def test_a_fit_shows_its_progress_and_can_be_cancelled(guarded, page):
    job_id = submit_long(guarded.http, "slow")
    page.goto(f"{guarded.url}{ROOT}/v1/jobs/{job_id}/report")
    shows(page, "Fitting slow")
    progress = page.get_attribute("progress", "value")
    expect(page.locator("progress")).not_to_have_attribute("value", progress)
    press(page, "Cancel the job")
    shows(page, "This job was cancelled")
    assert job(guarded.http, job_id)["status"] == "cancelled"


def visit(guarded, page, path):
    page.goto(f"{guarded.url}{ROOT}{path}")


def drop(page, name, content):
    page.set_input_files("[type=file]", {"name": name, "mimeType": "text/csv", "buffer": content})


def started_job(guarded, page):
    """Presses Fit, and gives the job that this starts, once its report has opened."""
    with page.expect_request(re.compile("/v1/jobs/.*/report")) as request:
        press(page, "Fit the model")
    page.wait_for_url("**/v1/models/*/report")
    return job(guarded.http, request.value.url.split("/")[-2])


def gauge_rows():
    """Pressures that differ only from their fifth digit on. One row of gauge g0 is mistyped."""
    rng, rows = np.random.default_rng(1), []
    for gauge in range(12):
        level = rng.normal(1013, 0.3)
        for day in range(13, 25):
            height, kind = int(rng.integers(900, 1400)), str(rng.choice(["in", "out"]))
            hpa = round(level + height / 2000 + rng.normal(0, 0.02), 3)
            row = {"task": f"g{gauge}", "day": f"{day}/03/2026", "height": height, "kind": kind}
            rows.append(row | {"y": hpa})
    rows[7]["y"] = 9999.5
    return rows


@pytest.fixture(scope="module")
def gauges(guarded):
    dataset = upload(guarded.http, gauge_rows(), dates=True)["id"]
    fit(guarded.http, dataset, "gauges", method="auto", rank="auto")
    return dataset


def test_a_report_tells_of_a_wild_value_once_and_finds_its_row(guarded, page, gauges):
    visit(guarded, page, "/v1/models/gauges@1/report")
    shows(page, "One row lies far from all the others")
    shows(page, "The warning at the top says what the fit did with outlying rows")
    shows(page, "far outside this range")
    page.locator("a.row").first.click()
    wild = gauge_rows()[7]
    shows(page, "Its largest misses")
    cells = page.locator("tr").nth(1).locator("td").all_inner_texts()
    assert [cells[0], *cells[3:]] == ["9999.5", "2026-03-20", str(wild["height"]), wild["kind"]]


def test_a_typed_task_is_read_as_a_file_is_and_its_interval_shows(guarded, page, gauges):
    visit(guarded, page, "/ui/models/gauges@1/try?example=true")
    press(page, "Predict")
    shows(page, "In the training table, this row has y 101")
    answers = []
    for day, height in (("2026-03-23", "1130"), ("23/03/2026", "1,130")):
        page.locator("#query input").first.fill(day)
        page.locator("#query input").last.fill(height)
        with page.expect_navigation():
            press(page, "Predict")
        answers.append(page.inner_text("#answer"))
    assert answers[0] == answers[1]
    assert "training table" not in answers[0]
    lower, upper = re.search(r"interval: (\S+) to (\S+)", answers[0]).groups()
    assert lower != upper


def test_the_score_page_says_what_happened_and_keeps_the_dialect(guarded, page, gauges):
    lines = ["task;day;height;kind;é", "new;13/03/2026;1000,5;in;", "g1;13/03/2026;1000,5;up;"]
    content = "\n".join([*lines, "g1;13/03/2026;tall;in;"]).encode("utf-8-sig")
    visit(guarded, page, "/ui/models/gauges@1/score")
    drop(page, "plans.csv", content)
    press(page, "Score and download")
    shows(page, "No row could be scored")
    shows(page, "'tall' is not a number")
    assert page.locator(".done").count() == 0
    press(page, "Set unknown_task=population")
    shows(page, "Scored 1 row, but 2 rows have no prediction")
    with page.expect_download() as download:
        press(page, "Set unknown_level=average")
    shows(page, "Scored 2 rows, but 1 row has no prediction")
    header, first, *_ = download.value.path().read_text("utf-8").splitlines()
    assert header.startswith(f"\ufeff{lines[0]};prediction")
    assert re.match(rf"{lines[1]};10\d\d,\d+;", first)

    page.route("**/predict/table", lambda route: route.abort())
    press(page, "Score and download")
    shows(page, "The file could not be sent")
    assert page.inner_text("#outcome") == ""


def test_an_impossible_chance_gets_a_warning(guarded, page):
    rows = [row | {"y": "yes" if row["ads"] > 0 else "no"} for row in shop_rows(8)]
    fit(guarded.http, upload(guarded.http, rows)["id"], "chances", method="auto", rank=1)
    visit(guarded, page, "/ui/models/chances/try?example=true")
    page.locator("#query input").last.fill("3")
    press(page, "Predict")
    shows(page, "A chance lies between 0% and 100%")
    press(page, "Set method=flexible")
    expect(page.locator("#method")).to_have_value("flexible")
    expect(page.locator("#model")).to_have_value("chances")


def test_forms_start_from_the_stored_requests(guarded, page):
    api, extra = guarded.http, {f"c{n}": n for n in range(130)}
    rows = [row | extra | {"w": 1 + n % 3, "code": n % 2} for n, row in enumerate(shop_rows(8))]
    options = {"ignore": list(extra), "weight": "w", "categorical": ["code"], "exact": ["code"]}
    options |= {"features": ["day", "code", "price"], "missing": "error", "delimiter": ","}
    first = upload(api, rows, task=["task"], target="y", **options)
    asked = {"log": ["price"], "intercept": False, "seed": 7, "params": {"max_iter": 9}}
    fit(api, first["id"], "again", **asked)
    stored = job(api, ok(api.get("/v1/models/again"))["job"])["request"]

    visit(guarded, page, "/v1/models/again@1/report")
    press(page, "Upload again")
    drop(page, "again.csv", to_csv(rows))
    shows(page, "64 usable rows")
    shows(page, "Kept from the earlier fit")
    request = started_job(guarded, page)["request"]
    assert request | {"dataset": first["id"]} == stored
    assert ok(api.get(f"/v1/datasets/{request['dataset']}"))["options"] == first["options"]

    visit(guarded, page, "/v1/models/again@1/report")
    press(page, "Fit another version")
    shows(page, "Compare methods")
    form = page.eval_on_selector("form", "f => new URLSearchParams(new FormData(f)).toString()")
    twin = api.post(f"/ui/datasets/{first['id']}", content=form)  # a double click's first half
    again = started_job(guarded, page)
    assert again["request"] == stored
    assert again["id"] in twin.headers["location"]

    for version in (1, 3, 3):
        ok(api.put("/v1/models/again/aliases/lvie", json={"version": version}))
    visit(guarded, page, "/ui/models/again/versions")
    shows(page, "lvie is version 3")
    press(page, "Go back to version 1")
    shows(page, "lvie is version 1")
    for link, question in (
        ("Remove lvie", "Delete the alias again@lvie?"),
        ("Delete version 2", "Delete version 2 of again?"),
        ("Delete this model", "This takes its 2 versions"),
    ):
        press(page, link)
        shows(page, question)
        press(page, "Yes, delete it")
    page.wait_for_url(f"**{ROOT}/")
    refused(api.get("/v1/models/again"), 404)
    for path, link in (
        (f"/ui/datasets/{first['id']}", "Delete this table"),
        (f"/v1/jobs/{again['id']}/report", "Delete this job"),
    ):
        visit(guarded, page, path)
        press(page, link)
        press(page, "Yes, delete it")
        page.wait_for_url(f"**{ROOT}/")
        refused(api.get(path), 404)


def test_a_workbooks_sheet_can_be_chosen_and_is_remembered(guarded, page):
    months = [f"2024-{month:02}" for month in range(1, 9)]
    with xlsxwriter.Workbook(out := io.BytesIO()) as book:
        book.add_worksheet("Read me").write_column(0, 0, ["Notes", "Sales by month"])
        for name, n_shops in (("north", 5), ("south", 6)):
            sheet = book.add_worksheet(name)
            sheet.write_row(0, 0, ["shop", *months])
            for shop in range(1, n_shops + 1):
                sheet.write_row(shop, 0, [f"s{shop}", *(shop + m * m / 7 for m in range(8))])
    visit(guarded, page, "/")
    drop(page, "sales.xlsx", out.getvalue())
    shows(page, "Read the sheet 'north'")
    press(page, "Set sheet=south")
    expect(page.locator("#sheet")).to_have_value("south")
    press(page, "Set wide=true")
    shows(page, "48 usable rows in 6 tasks")
    page.select_option("#method", "meta_sp_ml")
    dataset = started_job(guarded, page)["request"]["dataset"]
    visit(guarded, page, f"/ui/datasets/{dataset}/again")
    drop(page, "sales.xlsx", out.getvalue())
    shows(page, "48 usable rows in 6 tasks")


def test_a_slow_preview_loses_no_choice(guarded, page):
    target, held = "bought\nagain", []
    rows = [
        {"task": row["task"], "id": n, "ads": row["ads"], target: "ab"[n % 2], "y": row["y"]}
        for n, row in enumerate(shop_rows(8))
    ]
    visit(guarded, page, "/")
    names = set()
    for name in ("продажи.csv", "患者.csv"):
        drop(page, name, to_csv(rows))
        shows(page, "64 usable rows")
        names.add(page.input_value("#model"))
    assert len(names) == 2
    page.select_option("#target", index=4)
    shows(page, "The model will predict the chance that bought again is “")

    page.select_option("#method", "meta_sp_ml")
    page.click("#fit-options summary")
    page.fill("#log", "ads")
    press(page, "Fit the model")
    shows(page, "The log of 'ads' cannot be taken")
    page.fill("#log", "")

    page.click("#read-options summary")
    page.route("**/ui/preview", lambda route: held.append(route))
    with page.expect_request("**/ui/preview"):
        page.select_option("#missing", "drop")
    page.fill("#na_values", "-77")
    held.pop().continue_()
    expect(page.locator(".refused")).to_have_count(0)
    expect(page.locator("#na_values")).to_have_value("-77")
    press(page, "Set ignore=id")
    page.select_option("#dates", "false")
    dataset = started_job(guarded, page)["request"]["dataset"]
    options = ok(guarded.http.get(f"/v1/datasets/{dataset}"))["options"]
    assert options == {"task": ["task"], "target": target, "ignore": ["id"], "na_values": ["-77"]}


def test_an_evaluation_starts_here_and_shows_its_solvers(guarded, page, gauges):
    visit(guarded, page, f"/ui/datasets/{gauges}")
    for box in page.locator("#evaluate [type=checkbox]").all():
        box.set_checked(box.get_attribute("value") in ("meta_sp_ml", "random_b"))
    page.fill("#shots", "8")
    page.fill("#splits", "1")
    press(page, "Start the evaluation")
    shows(page, "Evaluation of table")
    shows(page, "M-MRE is the mean relative error")
    shows(page, "different solvers")
    shows(page, "no method did as well as each task's mean")
    assert {"posterior", "least_squares"} <= set(page.locator("td").all_inner_texts())


def test_the_home_page_turns_its_pages_keeps_the_focus_and_tells_of_an_outage(guarded, page):
    api = guarded.http
    for _ in range(9):
        upload(api, shop_rows(2, 2))
    running = submit_long(api, "busy")
    ids = [dataset["id"] for dataset in every_item(api, "/v1/datasets")]
    visit(guarded, page, "/")
    press(page, "Older tables")
    oldest = page.locator("#tables a").first
    expect(oldest).to_have_attribute("href", f"{ROOT}/ui/datasets/{ids[8]}")
    oldest.focus()
    page.eval_on_selector("#live", "part => part.dataset.old = 'yes'")
    expect(page.locator("[data-old]")).to_have_count(0)
    expect(oldest).to_be_focused()

    visit(guarded, page, f"/v1/jobs/{running}/report")
    page.route("**/report", lambda route: route.abort())
    shows(page, "The service is not answering")
    page.unroute("**/report")
    expect(page.locator(".refused")).to_have_count(0)
    press(page, "Cancel the job")
    press(page, "Fit again")
    assert (page.input_value("#model"), page.input_value("#rank")) == ("busy", "2")
    shows(page, '"step_size": 0.01')


def test_a_predict_key_gets_a_page_that_asks_for_another(guarded, browser):
    with browser.new_page(http_credentials={"username": "anyone", "password": PREDICT}) as page:
        visit(guarded, page, "/")
        shows(page, "These pages need an admin key")
        link = guarded.url + page.get_by_text("Give another key").get_attribute("href")
    with httpx.Client(trust_env=False, headers={"Accept": "text/html"}) as client:
        assert "Basic" in client.get(link, auth=("", PREDICT)).headers["www-authenticate"]
        assert client.get(link, auth=("", ADMIN)).headers["location"] == f"{ROOT}/"


@pytest.mark.parametrize(
    "path",
    [
        "preview",
        "fit",
        "datasets/x",
        "jobs/x/cancel",
        "models/x/promote",
        "models/x/try",
        "models/x/task?id=a",
        "datasets/x/evaluate",
        "delete/model/x",
    ],
)
def test_only_an_admin_on_this_site_may_send_a_form(guarded, path):
    url = f"{guarded.url}{ROOT}/ui/{path}"
    with httpx.Client(trust_env=False) as stranger:
        refused(stranger.post(url), 401)
        refused(stranger.post(url, auth=("", PREDICT)), 403, "forbidden")
    refused(guarded.http.post(url, headers={"Origin": "https://other.test"}), 403, "foreign_origin")
