"""Group commit: small writes that wait together share a transaction, and nothing else."""

import asyncio
import json
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
import sqlalchemy as sa
from pytest import approx  # noqa: PT013

from fewfit_service.models import store as models
from fewfit_service.serving import adapting, committing
from fewfit_service.settings import Settings
from fewfit_service.storage import idempotency
from fewfit_service.storage.failures import Cause, DatabaseUnavailableError
from fewfit_service.storage.idempotency import Ticket
from fewfit_service.storage.schema import scores
from fewfit_service.tasks import merging
from fewfit_service.tasks import store as task_store
from fewfit_service.wire.serving import AdaptRequest
from tests.core.model.test_stack import at, stacked
from tests.service.helpers import NEW_ROWS, QUERY, adapted, fit, ok, shop_rows, store
from tests.service.in_process import add_shops
from tests.service.serving.replica import calls

on_sqlite = pytest.mark.parametrize("server", ["sqlite"], indirect=True)
ROW = NEW_ROWS[:1]


def revisions(replica):
    return {h.task: h.revision for h in replica.db.reading_with(task_store.all_heads, replica.name)}


def scored(replica, name):
    """How many bytes of scores each version has of each task."""
    query = sa.select(scores.c.version, scores.c.task, sa.func.length(scores.c.packed))
    with replica.db.reading() as conn:
        return {(v, task): size for v, task, size in conn.execute(query.filter_by(name=name))}


def test_a_group_takes_one_transaction_and_answers_as_single_writes_do(server, api, name, replica):
    """The new tasks have more rows than the monitor would score if they came in one file."""
    twin = add_shops(server, f"{name}-twin")
    for model in (name, f"{name}-twin"):
        add_shops(server, model)
        ok(api.put(f"/v1/models/{model}/aliases/live", json={"version": 1}))
    replica.hear()
    sent = {f"shop{n}": NEW_ROWS[n : 2 * n + 1] for n in range(3)}
    sent |= {f"new{n}": shop_rows(1, 90, seed=n) for n in range(3)}
    replica.predict("shop0", f"{name}@1")  # which caches the aliased version
    with calls(models, "lock_tasks") as locks:
        answers = replica.together(*(replica.storing(*own, query=QUERY) for own in sent.items()))
    assert len(locks) == 1

    for (task, rows), answer in zip(sent.items(), answers, strict=True):
        alone = store(api, twin, task, rows, append=True, query=QUERY)
        for field in ("task", "revision", "n_rows", "warnings"):
            assert answer.get(field) == alone.get(field)
        assert answer["predictions"] == approx(alone["predictions"])
        with calls(task_store, "heads") as reads:
            assert replica.values(task) == approx(alone["predictions"])
        assert reads == []
    assert scored(replica, name) == scored(replica, f"{name}-twin")
    for version in (1, 2):
        ours, theirs = (
            ok(api.get(f"/v1/models/{model}@{version}/monitor"))["worst_tasks"]
            for model in (name, f"{name}-twin")
        )
        assert len(ours) == len(sent)
        assert {t["task"]: t["bias"] for t in ours} == approx(
            {t["task"]: t["bias"] for t in theirs}, abs=1e-4
        )


@on_sqlite
def test_only_small_writes_of_one_kind_to_different_tasks_share_a_group(replica, monkeypatch):
    monkeypatch.setattr(committing, "GROUP_WRITES", 3)
    with calls(models, "lock_tasks") as locks:
        answers = replica.together(
            replica.storing("shop0", ROW),
            replica.storing("shop0", ROW),
            replica.storing("shop1", NEW_ROWS, append=False),
            replica.storing("shop2", ROW, solver="least_squares"),
            replica.storing("shop3", ROW, query=QUERY * committing.SMALL_ROWS),
            *(replica.storing(f"shop{n}", ROW) for n in range(4, 9)),
        )
    assert [answer["n_rows"] for answer in answers] == [9, 10, *[9] * 8]
    assert [n for n, own in enumerate(answers) if own["solver"] != "posterior"] == [3]
    assert len(locks) == 6  # two full groups, and four writes that could join neither


def test_a_refusal_spoils_no_other_write(replica):
    replica.settings = Settings(max_task_rows=5)
    first, refused, last = replica.together(
        replica.storing("shop0", ROW), replica.storing("shop1", NEW_ROWS), replica.storing("a", ROW)
    )
    assert (first["n_rows"], refused.code, last["n_rows"]) == (9, "too_many_task_rows", 1)
    assert revisions(replica) == {"shop0": 1, "a": 1}


@pytest.mark.parametrize("is_seen_in_time", [True, False])
def test_each_key_counts_once(api, shops, name, replica, monkeypatch, is_seen_in_time):
    """A twin on another replica may commit after a group has looked for its keys."""
    if not is_seen_in_time:
        monkeypatch.setattr(idempotency, "any_used", lambda *_: False)

    def keyed(task, key):
        return replica.storing(task, ROW, ticket=Ticket(name, key, task))

    with calls(models, "lock_tasks") as locks:
        first = replica.together(keyed("a", "1"), keyed("b", "2"), replica.storing("c", ROW))
    assert len(locks) == 1
    *again, new = replica.together(keyed("a", "1"), keyed("b", "2"), keyed("d", "3"))
    assert (again, new["revision"]) == (first[:2], 1)

    shared = replica.together(keyed("e", "4"), keyed("f", "4"))
    (won,) = (answer["task"] for answer in shared if isinstance(answer, dict))
    assert [e.code for e in shared if not isinstance(e, dict)] == ["idempotency_key_reused"]
    assert revisions(replica) == dict.fromkeys(["a", "b", "c", "d", won], 1)

    # Deleting a task deletes its own stored answer, and not those of its group.
    ok(api.delete(f"{shops}/tasks/a"), 204)
    a, b = replica.together(keyed("a", "1"), keyed("b", "2"))
    assert (a["revision"], b) == (3, first[1])


def test_a_group_sees_a_delete_that_came_before_its_lock(api, shops, replica, monkeypatch):
    real, doomed = replica.db.writing, ["shop1"]

    def writing():
        if doomed:
            ok(api.delete(f"{shops}/tasks/{doomed.pop()}"), 204)
        return real()

    monkeypatch.setattr(replica.db, "writing", writing)
    answers = replica.together(*(replica.storing(task, NEW_ROWS) for task in ("shop0", "shop1")))
    assert [(own["revision"], own["n_rows"]) for own in answers] == [(1, 17), (2, 9)]
    assert replica.values("shop1") == approx(adapted(api, shops, NEW_ROWS))


def test_a_group_looks_up_only_the_tasks_that_its_cache_is_wrong_about(api, shops, replica):
    def append_to_three():
        with calls(merging, "find") as found, calls(models, "lock_tasks") as locks:
            answers = replica.together(*(replica.storing(f"shop{n}", ROW) for n in range(3)))
        return [own["n_rows"] for own in answers], [t for some in found for t in some], len(locks)

    assert append_to_three() == ([9, 9, 9], ["shop0", "shop1", "shop2"], 1)
    assert append_to_three() == ([10, 10, 10], [], 1)
    ok(api.delete(f"{shops}/tasks/shop1?keep_training=true"), 204)
    assert append_to_three() == ([11, 9, 11], ["shop1"], 2)  # it finds out under the lock
    store(api, shops, "shop2", ROW, append=True)
    replica.hear()
    assert append_to_three() == ([12, 10, 13], ["shop2"], 1)
    assert replica.values("shop1") == approx(adapted(api, shops, shop_rows()[8:16] + ROW * 2))
    (answer,) = replica.together(replica.storing("shop0", ROW, solver="least_squares"))
    assert answer["n_rows"] == 13  # a new solver needs the training rows again


@on_sqlite
def test_a_group_that_may_have_committed_is_not_tried_again(replica, monkeypatch):
    real = replica.db.writing

    @contextmanager
    def writing():
        with real() as conn:
            yield conn
        raise DatabaseUnavailableError(Cause.OUTAGE)

    monkeypatch.setattr(replica.db, "writing", writing)
    errors = replica.together(replica.storing("a", ROW), replica.storing("b", ROW))
    assert [error.code for error in errors] == ["database_unavailable"] * 2
    assert revisions(replica) == {"a": 1, "b": 1}


@on_sqlite
def test_a_cancelled_caller_cancels_no_other(replica):
    async def impatient():
        async with asyncio.timeout(0):
            await replica.storing("a", ROW)

    gone, answer = replica.together(impatient(), replica.storing("b", ROW))
    assert (type(gone), answer["revision"]) == (TimeoutError, 1)


@on_sqlite
def test_new_tasks_of_one_group_are_cached_with_their_stacked_forecasts(server, api, name, replica):
    table = "task,t,b,y\n" + "".join(f"{n % 5},{n},{n % 3},{n % 7}\n" for n in range(40))
    fit(api, ok(api.post("/v1/datasets", content=table))["id"], f"{name}-dated", rank=1)
    served, model = replica.run(replica.catalog.version(f"{name}-dated")), stacked()
    served = replace(served, pipeline=replace(served.pipeline, model=model))
    x, y = at(range(12)), np.arange(12.0)

    def storing(task):
        request = AdaptRequest(x=x.tolist(), y=y.tolist(), query=at([13]).tolist(), task=task)
        args = replica.db, replica.catalog, replica.settings, task, request, None
        return adapting.adapt_and_store(*args, served)

    with calls(models, "lock_tasks") as locks:
        answers = replica.together(storing("a"), storing("b"))
    assert len(locks) == 1
    for answer in answers:
        assert json.loads(answer)["predictions"] == approx(model.adapt(x, y).predict(at([13])))
