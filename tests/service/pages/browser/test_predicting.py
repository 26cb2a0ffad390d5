"""Trying a typed task, and scoring a file."""

import re

from playwright.sync_api import expect

from tests.service.helpers import shop_rows, upload
from tests.service.pages.browser.driving import drop, press, shows, visit


def test_a_typed_task_is_read_as_a_file_is_and_its_interval_shows(page, gauges):
    visit(page, "/ui/models/gauges@1/try?example=true")
    press(page, "Predict")
    shows(page, "In the training table, this row's y is 101")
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


def test_an_impossible_chance_gets_a_warning(service, page):
    rows = [row | {"y": "yes" if row["ads"] > 0 else "no"} for row in shop_rows(8)]
    service.fit(upload(service.api, rows)["id"], "chances", method="auto", rank=1)
    visit(page, "/ui/models/chances/try?example=true")
    page.locator("#query input").last.fill("3")
    press(page, "Predict")
    shows(page, "A chance lies between 0% and 100%")
    press(page, "Set method=flexible")
    expect(page.locator("#method")).to_have_value("flexible")
    expect(page.locator("#model")).to_have_value("chances")


def test_the_score_page_says_what_happened_and_keeps_the_dialect(page, gauges):
    lines = ["task;day;height;kind;é", "new;13/03/2026;1000,5;in;", "g1;13/03/2026;1000,5;up;"]
    content = "\n".join([*lines, "g1;13/03/2026;tall;in;"]).encode("utf-8-sig")
    visit(page, "/ui/models/gauges@1/score")
    drop(page, "plans.csv", content)
    press(page, "Score and download")
    shows(page, "No row could be scored", "'tall' is not a number")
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
