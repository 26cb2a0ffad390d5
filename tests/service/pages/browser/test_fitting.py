"""The forms that upload and fit: the preview, and starting again from a stored request."""

import io

import xlsxwriter
from playwright.sync_api import expect

from tests.service.helpers import every_item, job, ok, shop_rows, to_csv, upload
from tests.service.pages.browser.driving import drop, press, shows, started_job, visit


def test_a_workbooks_sheet_can_be_chosen_and_is_remembered(service, page, in_process):
    months = [f"2024-{month:02}" for month in range(1, 9)]
    with xlsxwriter.Workbook(out := io.BytesIO()) as book:
        book.add_worksheet("Read me").write_column(0, 0, ["Notes", "Sales by month"])
        for name, n_shops in (("north", 5), ("south", 6)):
            sheet = book.add_worksheet(name)
            sheet.write_row(0, 0, ["shop", *months])
            for shop in range(1, n_shops + 1):
                sheet.write_row(shop, 0, [f"s{shop}", *(shop + m * m / 7 for m in range(8))])
    visit(page, "/")
    drop(page, "sales.xlsx", out.getvalue())
    shows(page, "Read the sheet 'north'")
    press(page, "Set sheet=south")
    expect(page.locator("#sheet")).to_have_value("south")
    press(page, "Set wide=true")
    shows(page, "48 usable rows in 6 tasks")
    page.select_option("#method", "meta_sp_ml")
    dataset = started_job(service, page)["request"]["dataset"]
    visit(page, f"/ui/datasets/{dataset}/again")
    drop(page, "sales.xlsx", out.getvalue())
    shows(page, "48 usable rows in 6 tasks")


def test_a_slow_preview_loses_no_choice(service, page):
    target, held = "bought\nagain", []
    rows = [
        {"task": row["task"], "id": n, "ads": row["ads"], target: "ab"[n % 2], "y": row["y"]}
        for n, row in enumerate(shop_rows(8))
    ]
    visit(page, "/")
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
    dataset = started_job(service, page)["request"]["dataset"]
    options = ok(service.api.get(f"/v1/datasets/{dataset}"))["options"]
    assert options == {"task": ["task"], "target": target, "ignore": ["id"], "na_values": ["-77"]}


def test_a_preview_of_a_large_files_start_says_so(page, tmp_path):
    rows = [row | {f"note{n}": "a" * 900 for n in range(10)} for row in shop_rows(120)]
    (path := tmp_path / "large.csv").write_bytes(content := to_csv(rows))
    visit(page, "/")
    page.set_input_files("[type=file]", path)
    n_rows = content[: 8 << 20].count(b"\n") - 1
    assert n_rows < len(rows)
    shows(page, "only its start is checked", f"The start of the file has {n_rows} usable rows")


def test_forms_start_from_the_stored_requests(service, page):
    api, extra = service.api, {f"c{n}": n for n in range(130)}
    rows = [row | extra | {"w": 1 + n % 3, "code": n % 2} for n, row in enumerate(shop_rows(8))]
    options = {"ignore": list(extra), "weight": "w", "categorical": ["code"], "exact": ["code"]}
    options |= {"features": ["day", "code", "price"], "missing": "error", "delimiter": ","}
    first = upload(api, rows, task=["task"], target="y", **options)
    asked = {"log": ["price"], "intercept": False, "seed": 7, "params": {"max_iter": 9}}
    service.fit(first["id"], "again", **asked)
    stored = job(api, ok(api.get("/v1/models/again"))["job"])["request"]

    visit(page, "/v1/models/again@1/report")
    press(page, "Upload again")
    drop(page, "again.csv", to_csv(rows))
    shows(page, "64 usable rows", "Kept from the earlier fit")
    request = started_job(service, page)["request"]
    assert request | {"dataset": first["id"]} == stored
    assert ok(api.get(f"/v1/datasets/{request['dataset']}"))["options"] == first["options"]

    visit(page, "/v1/models/again@1/report")
    press(page, "Fit another version")
    shows(page, "Compare methods")
    assert started_job(service, page)["request"] == stored


def test_monotone_is_set_kept_and_cleared_in_the_form(service, page):
    def params():
        started = started_job(service, page)
        press(page, "Cancel the job")
        press(page, "Fit again")
        return started["request"]["params"]

    visit(page, f"/ui/datasets/{upload(service.api, shop_rows(8))['id']}")
    page.fill("#model", "monotone")
    page.click("#fit-options summary")
    page.fill("#rising", "ads, price")
    page.fill("#falling", "price")
    press(page, "Fit the model")
    shows(page, "'price' cannot both only rise and only fall")
    page.fill("#rising", "ads")
    assert params() == params() == {"monotone": {"ads": 1, "price": -1}}
    page.fill("#rising", "")
    page.fill("#falling", "")
    assert params() == {}


def test_a_double_click_starts_one_fit(service, page, gauges):
    def click():
        page.mouse.click(box["x"] + 5, box["y"] + 5)

    visit(page, f"/ui/datasets/{gauges}")
    page.fill("#model", "twice")
    (button := page.get_by_role("button", name="Fit the model")).scroll_into_view_if_needed()
    box, sent = button.bounding_box(), []

    def send(route):
        """The first request reaches the service, and the second click comes before its answer."""
        sent.append(route.request)
        if len(sent) > 1:
            route.continue_()
        else:
            route.fetch(max_redirects=0)
            click()

    page.route(f"**/ui/datasets/{gauges}?*", send)
    click()
    shows(page, "waiting for a worker")
    started = every_item(service.api, "/v1/jobs", model="twice")
    assert (len(sent), len(started)) == (2, 1)
