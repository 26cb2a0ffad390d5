"""Answers from a service that is newer than the client."""

import json

import pytest

from fewfit_service.client.calls import parse
from fewfit_service.wire.common import Page
from fewfit_service.wire.jobs import FitRequest, Job
from fewfit_service.wire.reading import Feature
from fewfit_service.wire.serving import TaskSummary

FIT = {
    "id": "job_1",
    "kind": "fit",
    "status": "succeeded",
    "attempts": 1,
    "result": {"model": "m", "version": 1},
    "error": None,
    "request": {"dataset": "ds_1", "model": "m"},
    "created_at": "2030-01-01T00:00:00Z",
    "started_at": None,
    "ended_at": None,
}


def parsed(schema, answer):
    return parse(schema, json.dumps(answer).encode())


def test_a_new_kind_of_job_spoils_no_listing():
    newer = FIT | {"request": FIT["request"] | {"weights": "w"}, "owner": "someone"}
    other = FIT | {"kind": "archive", "request": {"kind": "archive"}, "result": {"bytes": 5}}
    fit, archive = parsed(Page[Job], {"items": [newer, other], "next": None}).items
    assert fit.request == FitRequest(dataset="ds_1", model="m")
    assert (archive.kind, archive.request, archive.result) == (
        "archive",
        other["request"],
        other["result"],
    )
    assert (archive.created_at.year, archive.progress, archive.ended) == (2030, 0, True)


def test_new_words_are_kept():
    assert parsed(Feature, {"name": "c", "type": "text"}).type == "text"
    task = {"id": "a", "revision": 1, "solver": "newton", "training_rows": 0, "stored_rows": 2}
    assert parsed(TaskSummary, task).solver == "newton"


@pytest.mark.parametrize("answer", [{}, [], {"name": "c", "type": 3}])
def test_another_server_s_answer_is_still_refused(answer):
    with pytest.raises(ValueError, match="validation error"):
        parsed(Feature, answer)
