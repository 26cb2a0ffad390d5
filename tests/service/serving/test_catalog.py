"""The cache and the writer, in one more replica on a server's database."""

from functools import partial

import pytest
import sqlalchemy as sa
from pytest import approx  # noqa: PT013

from fewfit_service.datasets import chunks
from fewfit_service.datasets import store as datasets
from fewfit_service.models.served import Served
from fewfit_service.serving import adapting
from fewfit_service.storage.failures import Cause, DatabaseUnavailableError
from fewfit_service.storage.schema import versions
from fewfit_service.tasks import store as task_store
from fewfit_service.tasks import writing
from fewfit_service.tasks.merging import MergedDataset
from fewfit_service.wire.errors import ServiceError
from tests.service.helpers import NEW_ROWS, QUERY, adapted, fit, ok, shop_rows, store, to_csv, xy
from tests.service.serving.replica import calls

SHOPS = [f"shop{i}" for i in range(30)]


def test_an_append_outdates_one_task_and_reads_only_what_is_new(api, shops, replica):
    store(api, shops, "shop1", NEW_ROWS[:5], append=True)
    replica.hear()
    replica.predict(SHOPS, rows=QUERY * 15)
    store(api, shops, "shop1", NEW_ROWS[5:], append=True)
    with calls(task_store, "batches") as batches, calls(datasets, "rows_in") as training:
        replica.append("shop2", NEW_ROWS)
        replica.hear()
        with calls(task_store, "heads") as heads:
            replica.predict(SHOPS, rows=QUERY * 15)
    assert [task for found in heads for task in found] == ["shop1"]
    assert ([len(b.y) for found in batches for b in found["shop1"]], training) == ([4], [])
    for number in (1, 2):
        rows = shop_rows()[8 * number :][:8] + NEW_ROWS
        assert replica.values(f"shop{number}") == approx(adapted(api, shops, rows))

    # Through an outage each task is served as it was last seen, unless that was deleted.
    before = [replica.values(task) for task in SHOPS[:3]]
    replica.run(
        replica.catalog.using(
            replica.name, partial(adapting.delete, replica.db, replica.catalog, "shop3", False)
        )
    )
    replica.catalog.invalidate(replica.name)

    def down():
        raise DatabaseUnavailableError(Cause.OUTAGE)

    replica.db.reading = down
    for _ in ("before the poll has failed", "and after"):
        assert [replica.values(task) for task in SHOPS[:3]] == before
        with pytest.raises(ServiceError, match="not answering"):
            replica.values("shop3")
        replica.hear()


@pytest.mark.parametrize("n_lost", [1, writing.GROUP_TRIES + writing.RACES + 1])
def test_a_writer_solves_outside_the_lock_and_catches_up(api, shops, replica, monkeypatch, n_lost):
    """The rival's appends would wait for ever if they came while the lock was held.

    Its first tries are in a group, and the others are by itself.
    """
    real, rivals = writing.adapt_each, NEW_ROWS[:n_lost]
    left = list(rivals)

    def adapt_each(model, asked):
        if left and list(asked[0][0].y) == [NEW_ROWS[-1]["y"]]:
            body = {**xy([left.pop(0)]), "task": "shop0", "append": True}
            ok(api.post(f"{shops}/adapt", json=body, timeout=20))
        return real(model, asked)

    monkeypatch.setattr(writing, "adapt_each", adapt_each)
    answer = replica.append("shop0", NEW_ROWS[-1:])
    assert (answer["revision"], answer["n_rows"]) == (n_lost + 1, n_lost + 9)
    rows = shop_rows()[:8] + rivals + NEW_ROWS[-1:]
    assert replica.values("shop0") == approx(adapted(api, shops, rows))


def test_a_request_follows_an_alias_whose_old_version_is_gone(api, shops, name, replica):
    fit(api, ok(api.get(shops))["dataset"], name)
    aliases = ("writing", "reading")
    for alias in aliases:
        ok(api.put(f"{shops}/aliases/{alias}", json={"version": 1}))
    replica.hear()
    for alias in aliases:
        replica.predict("shop0", f"{name}@{alias}")
        ok(api.put(f"{shops}/aliases/{alias}", json={"version": 2}))
    ok(api.delete(f"{shops}@1"), 204)

    assert replica.predict("shop9", f"{name}@reading").served.version == 2
    assert replica.append("shop0", NEW_ROWS, f"{name}@writing")["version"] == 2
    with pytest.raises(ServiceError, match="no model"):
        replica.append("shop0", NEW_ROWS, f"{name}@1")


@pytest.mark.parametrize("server", ["sqlite"], indirect=True)
def test_each_chunk_is_decoded_once_for_many_tasks(api, shops, name, replica):
    ok(api.post(f"{shops}/adapt/table?append=true", content=to_csv(shop_rows(seed=1))))
    with calls(chunks, "decode_chunk") as decoded:
        replica.predict(SHOPS[::-1], rows=QUERY * 15)
        dataset = replica.db.reading_with(datasets.get, ok(api.get(shops))["dataset"])
        merged = MergedDataset.load(replica.db, dataset, name)
    assert (len(decoded), len(merged.appended)) == (2, 30)


@pytest.mark.parametrize("server", ["sqlite"], indirect=True)
def test_a_version_without_ranges_has_them_measured(name, replica):
    with replica.db.writing() as conn:
        saved = conn.scalar(sa.select(versions.c.encoder).filter_by(name=name))
        del saved["ranges"]
        conn.execute(versions.update().filter_by(name=name).values(encoder=saved))
    assert replica.db.reading_with(Served.load, name).pipeline.ranges is None
    assert replica.predict(None).warnings == []
    (notice,) = replica.predict(None, rows=[QUERY[0] | {"price": 99}]).warnings
    assert notice.code == "outside_training"
