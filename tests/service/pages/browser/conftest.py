"""One browser tab and one service, behind keys and a root path, which all the tests here share."""

import os
import shutil
from contextlib import closing

import pytest
from playwright.sync_api import expect, sync_playwright

from fewfit_service.storage.db import Database
from tests.service.helpers import upload
from tests.service.in_process import api_in_thread
from tests.service.pages.browser.driving import ADMIN, DESKTOP, PREDICT, ROOT, Service, gauge_rows

PATIENCE_MS = 120_000
# This list replaces Playwright's own, so it repeats those that keep the browser offline. The rest
# are Chromium's toolbar and spare processes, which double the cost of opening a page.
UNWANTED_FEATURES = (
    "AimEnabled,HttpsUpgrades,LensOverlay,MediaRouter,NetworkTimeServiceQuerying,OptimizationHints,"
    "PaintHolding,PreconnectToSearch,Translate,"
    "InitialWebUI,RenderDocument,SpareRendererForSitePerProcess,WebUIOmniboxAimPopup,"
    "WebUIOmniboxPopup,WebUIReloadButton"
)
FLAGS = [
    *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
    *("--disable-gpu", "--force-prefers-reduced-motion", "--kiosk"),
    # One process saves a third of the CPU time, but can hold only one context.
    *("--single-process", "--no-zygote"),
    f"--disable-features={UNWANTED_FEATURES}",
]


@pytest.fixture(scope="package")
def service(tmp_path_factory):
    url = f"sqlite:///{tmp_path_factory.mktemp('browser')}/fewfit.db"
    settings = {"admin_keys": ADMIN, "predict_keys": PREDICT, "root_path": ROOT}
    with api_in_thread(url, **settings) as api, closing(Database(url)) as db:
        api.headers["Authorization"] = f"Bearer {ADMIN}"
        yield Service(api, db)


@pytest.fixture(scope="package")
def gauges(service):
    """The dataset of the model `gauges`, which no test changes."""
    dataset = upload(service.api, gauge_rows(), dates=True)["id"]
    service.fit(dataset, "gauges", method="auto")
    return dataset


@pytest.fixture(scope="package")
def browser():
    """It ends with this package, since Playwright keeps an event loop running in the thread."""
    chromium = shutil.which("chromium") or shutil.which("google-chrome")
    if not chromium and not os.environ.get("CI"):
        pytest.skip("needs chromium on PATH")
    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=FLAGS)
        yield browser
        browser.close()


@pytest.fixture(scope="package")
def tab(service, browser):
    """The page, and a list of broken scripts, dialogs, and requests that leave the root path."""
    allowed, faults = (service.url + ROOT, "data:", "blob:"), []
    page = browser.new_page(
        base_url=service.url,
        viewport={"width": DESKTOP, "height": 800},
    )
    page.set_default_timeout(PATIENCE_MS)
    page.on("console", lambda m: "Content Security" in m.text and faults.append(m.text))
    page.on("pageerror", lambda error: faults.append(error))
    page.on("dialog", lambda dialog: faults.append(dialog.message) or dialog.dismiss())
    page.on("request", lambda r: r.url.startswith(allowed) or faults.append(r.url))
    return page, faults


@pytest.fixture
def page(tab):
    """It fails the test that causes one of the tab's faults."""
    page, faults = tab
    faults.clear()
    page.set_extra_http_headers({"Authorization": f"Bearer {ADMIN}"})
    yield page
    page.unroute_all()
    assert faults == []
