import asyncio

import pytest
import sqlalchemy as sa

from fewfit_service.api import job_watching
from fewfit_service.api.job_watching import JobWatcher
from fewfit_service.jobs import store
from fewfit_service.wire.errors import ServiceError
from fewfit_service.wire.jobs import FitRequest


@pytest.fixture
def db(open_database, tmp_path):
    return open_database(f"sqlite:///{tmp_path}/fewfit.db")


@pytest.fixture
def jobs(db):
    return [
        db.writing_with(store.create, name, FitRequest(dataset="d", model="m")) for name in "abc"
    ]


def test_one_poll_serves_every_caller_and_stops_with_the_last(db, jobs, monkeypatch):
    polls = []
    sa.event.listen(db.engine, "commit", polls.append)
    monkeypatch.setattr(job_watching, "MAX_WATCHERS", 300)

    async def watch():
        watcher, clock = JobWatcher(db, print), asyncio.get_running_loop().time
        started = clock()
        waits = [asyncio.create_task(watcher.wait(job, 60)) for job in jobs * 100]
        await asyncio.sleep(0.3)
        with pytest.raises(ServiceError, match="300 callers are waiting"):
            await watcher.wait(jobs[0], 60)
        for job in jobs:
            await db.write(store.cancel, job.id)
        found = await asyncio.gather(*waits)
        assert [(job.id, job.status) for job in found] == [
            (name, "cancelled") for name in "abc"
        ] * 100
        assert len(polls) <= (clock() - started) / job_watching.FIRST_PAUSE + len(jobs)
        polls.clear()
        await asyncio.sleep(0.3)
        assert (polls, watcher.watchers) == ([], 0)

    asyncio.run(watch())


def test_a_caller_hears_that_its_job_was_deleted(db, jobs):
    async def watch():
        waiting = asyncio.create_task(JobWatcher(db, print).wait(jobs[0], 60))
        with db.writing() as conn:
            store.cancel(conn, "a")
            store.delete_job(conn, "a")
        with pytest.raises(ServiceError, match="no job 'a'"):
            await waiting

    asyncio.run(watch())
