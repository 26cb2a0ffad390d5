"""A job's page, from the queue to each way of ending, and evaluations."""

import pytest
from playwright.sync_api import expect

from fewfit_service.jobs import store as jobs
from fewfit_service.storage.db import new_id
from fewfit_service.wire.jobs import ScoreRequest, ScoreResult
from tests.service.helpers import job, shop_rows, submit, upload
from tests.service.pages.browser.driving import press, shows, started_job, visit


def test_a_fit_shows_its_progress_and_an_outage_and_can_be_cancelled(service, page, gauges):
    visit(page, f"/v1/jobs/{(job_id := submit(service.api, gauges, 'slow'))}/report")
    shows(page, "waiting for a worker", "No worker is ready")
    expect(page.locator("progress")).to_have_count(0)
    service.start(job_id)
    service.report(job_id, progress=0.3, stage="trees")
    shows(page, "Fitting slow", "30%. Growing trees")
    expect(page.locator("progress")).to_have_attribute("value", "0.3")

    page.route("**/report", lambda route: route.abort())
    shows(page, "The service is not answering")
    page.unroute("**/report")
    expect(page.locator(".refused")).to_have_count(0)
    press(page, "Cancel the job")
    shows(page, "This job was cancelled")
    assert job(service.api, job_id)["status"] == "cancelled"


def test_a_failed_fit_can_be_repeated_without_the_parameters_that_failed(service, page, gauges):
    job_id = submit(service.api, gauges, "fails", params={"step_size": 50, "max_iter": 500})
    service.run(job_id)
    visit(page, f"/v1/jobs/{job_id}/report")
    shows(page, "This job failed", "diverged")
    press(page, "Fit again")
    shows(page, '"step_size": 50')
    assert (page.input_value("#model"), page.input_value("#rank")) == ("fails", "2")
    page.get_by_label("Leave out these params").check()
    assert started_job(service, page)["request"]["params"] == {}


def test_a_fit_that_was_not_promoted_says_why(service, page):
    dataset = upload(service.api, shop_rows(12))["id"]
    service.fit(dataset, "held", promote="live")
    job_id = submit(service.api, dataset, "held", method="random_b", rank=1, promote="live")
    visit(page, f"/v1/jobs/{job_id}/report")
    service.run(job_id)
    verdict = "Version 2 was not promoted to live", "That is worse"
    shows(page, "This job made held@2", *verdict)
    visit(page, "/ui/models/held/versions")
    shows(page, *verdict)


@pytest.mark.parametrize(
    ("n_unscored", "headline", "n_red"), [(1, "scored 9 rows", 0), (10, "scored no row", 1)]
)
def test_a_score_job_says_how_many_rows_it_scored(service, page, n_unscored, headline, n_red):
    where = {"model": "gauges", "destination": "s3://data/scores"}
    request = ScoreRequest(kind="score", source="s3://data/plans", **where)
    service.db.writing_with(jobs.create, job_id := new_id("job"), request)
    counts = {"n_rows": 10, "n_unscored": n_unscored}
    service.finish(job_id, ScoreResult(version=1, warnings=[], **where, **counts))
    visit(page, f"/v1/jobs/{job_id}/report")
    shows(page, headline, "got no prediction", "s3://data/scores")
    assert page.locator(".refused").count() == n_red


def test_an_evaluation_starts_here_and_shows_its_solvers(service, page, gauges):
    visit(page, f"/ui/datasets/{gauges}")
    for method in "auto", "flexible", "meta_sp_ml", "random_b":
        page.click(f"#evaluate [value={method}]")
    page.fill("#shots", "8")
    page.fill("#splits", "1")
    service.run(started_job(service, page, "Start the evaluation")["id"])
    shows(
        page,
        "Evaluation of table",
        "meta_sp_ml predicts new",
        "M-MRE is the mean relative error",
        "different solvers",
        "no method did as well as each task's mean",
    )
    assert {"posterior", "least_squares"} <= set(page.locator("td").all_inner_texts())
