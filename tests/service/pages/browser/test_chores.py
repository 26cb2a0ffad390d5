"""Paging, aliases, deleting, keys, and addresses that lead nowhere."""

import pytest
from playwright.sync_api import expect

from tests.harness import http_client
from tests.service.helpers import every_item, ok, refused, shop_rows, submit, upload
from tests.service.pages.browser.driving import ADMIN, PREDICT, ROOT, press, shows, visit


def test_the_home_page_turns_its_pages_and_keeps_the_focus_as_it_polls(service, page):
    api = service.api
    for _ in range(9):
        upload(api, shop_rows(2, 2))
    ids = [dataset["id"] for dataset in every_item(api, "/v1/datasets")]
    visit(page, "/")
    shows(page, "FEWFIT_API_KEY")
    press(page, "Older tables")
    oldest = page.locator("#tables a").first
    expect(oldest).to_have_attribute("href", f"{ROOT}/ui/datasets/{ids[8]}")
    oldest.focus()
    page.eval_on_selector("#live", "part => part.dataset.old = 'yes'")
    expect(page.locator("[data-old]")).to_have_count(0)
    expect(oldest).to_be_focused()


def test_an_alias_goes_back_and_everything_is_deleted_after_a_question(service, page):
    api, dataset = service.api, upload(service.api, shop_rows(8))["id"]
    fitted = service.fit(dataset, "old")
    for _ in range(2):
        service.finish(job_id := submit(api, dataset, "old"), fitted)
    for version in (1, 3, 3):
        ok(api.put("/v1/models/old/aliases/lvie", json={"version": version}))
    visit(page, f"/ui/delete/table/{dataset}")
    shows(page, "needs this dataset")

    visit(page, "/ui/models/old/versions")
    shows(page, "lvie is version 3")
    press(page, "Go back to version 1")
    shows(page, "lvie is version 1")
    for link, question in (
        ("Remove lvie", "Delete the alias old@lvie?"),
        ("Delete version 2", "Delete version 2 of old?"),
        ("Delete this model", "This takes its 2 versions"),
    ):
        press(page, link)
        shows(page, question)
        press(page, "Yes, delete it")
    page.wait_for_url(f"**{ROOT}/")
    refused(api.get("/v1/models/old"), 404)
    for path, link in (
        (f"/ui/datasets/{dataset}", "Delete this table"),
        (f"/v1/jobs/{job_id}/report", "Delete this job"),
    ):
        visit(page, path)
        press(page, link)
        press(page, "Yes, delete it")
        page.wait_for_url(f"**{ROOT}/")
        refused(api.get(path), 404)


def test_a_mistyped_address_gets_a_page_and_the_reference_loads(page):
    visit(page, "/modles")
    shows(page, "There is no page at this address")
    press(page, "API reference")
    page.get_by_text("Submit Job").first.wait_for()


def test_whoever_gave_a_predict_key_can_give_an_admin_key(service, page):
    """The test answers the browser's own prompt for a password, each time that it would open."""
    to_type = [PREDICT, ADMIN]

    def answer(prompt):
        typed = {"response": "ProvideCredentials", "username": "me", "password": to_type.pop(0)}
        reply = {"requestId": prompt["requestId"], "authChallengeResponse": typed}
        devtools.send("Fetch.continueWithAuth", reply)

    def go_on(request):
        devtools.send("Fetch.continueRequest", {"requestId": request["requestId"]})

    page.set_extra_http_headers({})
    devtools = page.context.new_cdp_session(page)
    devtools.on("Fetch.authRequired", answer)
    devtools.on("Fetch.requestPaused", go_on)
    devtools.send("Fetch.enable", {"handleAuthRequests": True})
    visit(page, "/")
    page.reload()
    shows(page, "These pages need an admin key", "works only through the API")
    assert to_type == [ADMIN]
    press(page, "Give another key")
    shows(page, "Drop a table here")
    assert (to_type, page.url) == ([], f"{service.url}{ROOT}/")
    devtools.detach()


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
def test_only_an_admin_on_this_site_may_send_a_form(service, path):
    url = f"{service.url}{ROOT}/ui/{path}"
    with http_client(service.url) as stranger:
        refused(stranger.post(url), 401)
        refused(stranger.post(url, auth=("", PREDICT)), 403, "forbidden")
    refused(service.api.post(url, headers={"Origin": "https://other.test"}), 403, "foreign_origin")
