"""What a report, a task's page and a forecast say of a version."""

import numpy as np
import pytest

from tests.service.helpers import submit, upload
from tests.service.pages.browser.driving import gauge_rows, press, shows, visit
from tests.service.weeks import sales


def test_a_report_tells_of_a_wild_value_once_and_finds_its_row(page, gauges):
    visit(page, "/v1/models/gauges@1/report")
    shows(
        page,
        "One row lies far from all the others",
        "The warning at the top says what the fit did with outlying rows",
        "far outside this range",
    )
    assert "`" not in page.text_content("main")
    page.locator("a.row").first.click()
    wild = gauge_rows()[7]
    shows(page, "Its largest misses")
    cells = page.locator("tr").nth(1).locator("td").all_inner_texts()
    assert [cells[0], *cells[3:]] == ["9999.5", "2026-03-20", str(wild["height"]), wild["kind"]]


def test_a_report_ranks_a_feature_by_all_its_labels_however_few_are_drawn(service, page):
    """The twelve commonest products do nothing, and ten rare ones add 20 or take 20."""
    rng, rows = np.random.default_rng(0), []
    for n in range(480):
        rare, temp = int(rng.integers(10)), rng.normal()
        product, effect = (f"p{n % 12}", 0) if n % 16 < 12 else (f"r{rare}", 40 * (rare % 2) - 20)
        y = effect + 3 * temp + rng.normal(0, 0.1)
        rows.append({"task": n // 80, "product": product, "temp": temp, "y": y})
    service.fit(upload(service.api, rows)["id"], "products", rank=1)
    visit(page, "/v1/models/products/report")
    shows(page, "y moves most with product, then temp", "The swing also counts 10 others")
    swing = page.locator(".ranking td.number").first.inner_text()
    assert float(swing.removeprefix("±")) == pytest.approx(20 * 0.25**0.5, rel=0.15)


def test_a_report_says_so_of_a_part_that_was_kept_at_a_loss(service, page, gauges):
    fitted = service.fit(gauges, "parts")
    fitted.info["diagnostics"]["parts"] = [
        {"name": "lags", "used": True, "gain": -0.09},
        {"name": "trees", "used": False, "gain": 0.002},
    ]
    service.start(second := submit(service.api, gauges, "parts"))
    service.finish(second, fitted)
    visit(page, "/v1/models/parts@2/report")
    page.get_by_role("heading", name="Details").click()
    parts = page.locator("section", has_text="Parts of the model")
    assert parts.locator("td.number").all_inner_texts() == [
        "kept: 9.0% more",
        "not kept: 0.2% less",
    ]
    assert "only if" not in parts.inner_text()


def test_a_chance_is_forecast_in_percent_and_a_total_in_tasks(service, page):
    rows = [row | {"y": "yes" if row["y"] > 88 else "no"} for row in sales()]
    service.fit(upload(service.api, rows, time="date")["id"], "renewals", rank=1)
    visit(page, "/ui/models/renewals/forecast?task=s3&level=0.8")
    shows(page, "Forecast the chance that y is yes", "in %", "high (90%)")
    ticks = page.locator("svg text[text-anchor=end]").all_text_contents()
    assert "100" in ticks
    page.fill("#task", "")
    press(page, "Show")
    shows(page, "Forecast in how many tasks y is yes")
    assert "%" not in page.locator("td.number").first.inner_text()
