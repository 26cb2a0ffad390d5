"""The service that the browser visits, and the steps that the tests take on its pages."""

import re
from dataclasses import dataclass

import httpx
import numpy as np
from playwright.sync_api import expect

import fewfit
from fewfit.progress import ignore
from fewfit_service.jobs import store as jobs
from fewfit_service.settings import Settings
from fewfit_service.storage.db import Database
from fewfit_service.wire.jobs import Failure, Step
from fewfit_service.worker import job_process
from tests.service.helpers import job, submit

ADMIN, PREDICT = "admin-key-0123456789", "predict-key-0123456789"
ROOT = "/fewfit"
DESKTOP, PHONE = 1280, 360

_INSPECT = """() => ({
    markup: document.querySelectorAll("b, script:not([type=module])").length,
    links: [...document.links].map((link) => link.getAttribute("href")),
})"""


@dataclass
class Service:
    """An API without a worker. A job waits until a test runs it, so none runs for nothing."""

    api: httpx.Client
    db: Database

    @property
    def url(self):
        return str(self.api.base_url).rstrip("/")

    def start(self, job_id):
        """The job's request, once it counts as running."""
        return self.db.writing_with(jobs.claim, jobs.Run(job_id, 1)).request

    def report(self, job_id, **step):
        self.db.writing_with(jobs.beat, jobs.Run(job_id, 1), Step(**step))

    def finish(self, job_id, outcome):
        self.db.writing_with(jobs.finish, jobs.Run(job_id, 1), Step(), outcome)

    def run(self, job_id):
        """Does a worker's part, and returns the outcome that it stored."""
        try:
            outcome = job_process.learn(self.db, self.start(job_id), Settings(), None, ignore)
        except fewfit.FitError as error:
            outcome = Failure(code=error.code, detail=str(error))
        self.finish(job_id, outcome)
        return outcome

    def fit(self, dataset, model, **fields):
        return self.run(submit(self.api, dataset, model, **{"method": "meta_sp_ml"} | fields))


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


def visit(page, path):
    page.goto(ROOT + path)


def press(page, name):
    page.get_by_role("button", name=name).or_(page.get_by_role("link", name=name)).first.click()


def drop(page, name, content):
    page.set_input_files("[type=file]", {"name": name, "mimeType": "text/csv", "buffer": content})


def shows(page, *texts):
    """Waits for the texts. The page must hold no user's markup, and fit a desktop and a phone."""
    for text in texts:
        expect(page.locator("main")).to_contain_text(text)
    found = page.evaluate(_INSPECT)
    assert found["markup"] == 0
    assert all(link.startswith((f"{ROOT}/", "#", "blob:")) for link in found["links"])
    # The present width goes first, which saves a layout.
    for width in sorted((DESKTOP, PHONE), key=lambda width: width != page.viewport_size["width"]):
        if width != page.viewport_size["width"]:
            page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= width


def started_job(service, page, button="Fit the model"):
    """Presses the button, and gives the job whose page this opens. It is still queued."""
    press(page, button)
    page.wait_for_url(re.compile("/v1/jobs/.*/report"))
    return job(service.api, page.url.split("/")[-2])


def fit_the_model(service, page):
    """Presses Fit, runs the job, and waits for its page to lead on to the report."""
    started = started_job(service, page)
    service.run(started["id"])
    page.wait_for_url("**/v1/models/*/report")
    return started
