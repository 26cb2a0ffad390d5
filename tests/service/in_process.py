"""The API and a fit inside the test's own process, which saves seconds of starting and waiting."""

import socket
import threading
from contextlib import closing, contextmanager
from dataclasses import replace

import uvicorn

from fewfit.progress import ignore
from fewfit_service.app import create_app
from fewfit_service.jobs import store as jobs
from fewfit_service.settings import Settings
from fewfit_service.storage.db import Database, new_id
from fewfit_service.storage.migrate import migrate
from fewfit_service.wire.jobs import FitRequest, Step
from fewfit_service.worker import job_process, promotion, training
from tests.harness import http_client
from tests.service.helpers import ok, shop_rows, upload

_fits = {}  # what `shared_version` has fitted, by table and options


@contextmanager
def api_in_thread(database_url, **settings):
    """A client of an API that has no worker. The database is migrated first."""
    with closing(Database(database_url)) as db:
        migrate(db)
    app = create_app(Settings(database_url=database_url, **settings))
    server = uvicorn.Server(uvicorn.Config(app, log_config=None, ws="none", loop="asyncio"))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        (thread := threading.Thread(target=server.run, args=[[listener]])).start()
        try:
            with http_client(url, timeout=120) as client:
                yield client
        finally:
            server.should_exit = True
            thread.join()


def new_version(db, request):
    """What a job's process makes of a fit request."""
    return job_process.fit(request, training.load(db, request, Settings()), ignore)


def shared_version(db, request, table):
    """As a job would make it, but each table is fitted only once with the same options.

    `table` is any key that tells the dataset's rows and roles from those of others.
    """
    key = table, request.model_dump_json(exclude={"dataset", "model", "promote"})
    if key not in _fits:
        _fits[key] = new_version(db, request)
    new = replace(_fits[key], name=request.model)
    if request.promote:
        return replace(new, promotion=promotion.judge(db, request, new, Settings(), ignore))
    return new


def run_job(api, database_url, meanwhile=None, table=None, **fields):
    """Submits a fit to an API that has no worker, does a worker's part, and returns the job.

    With a `table`, the fit is shared as by `shared_version`.
    """
    run = jobs.Run(ok(api.post("/v1/jobs", json=fields), 202)["id"], 1)
    with closing(Database(database_url)) as db:
        request = db.writing_with(jobs.claim, run).request
        if table and not request.include_stored_tasks:
            outcome = shared_version(db, request, table)
        else:
            outcome = job_process.learn(db, request, Settings(), None, ignore)
        if meanwhile:
            meanwhile()
        db.writing_with(jobs.finish, run, Step(), outcome)
    job = ok(api.get(f"/v1/jobs/{run.job}"))
    # The API hears of the job's writes at its next poll, or of any write of its own at once.
    ok(
        api.put(
            f"/v1/models/{outcome.name}/aliases/spare", json={"version": job["result"]["version"]}
        )
    )
    ok(api.delete(f"/v1/models/{outcome.name}/aliases/spare"))
    return job


def add_shops(server, name):
    """Leaves what `fit(api, upload(api, shop_rows())["id"], name)` would, and returns the path.

    The dataset, the job and the version are new each time, but the model is fitted only once.
    """
    dataset = upload(server.http, shop_rows())["id"]
    request = FitRequest(dataset=dataset, model=name, method="meta_sp", rank=2)
    run = jobs.Run(new_id("job"), 1)
    with closing(Database(server.database_url)) as db:
        version = shared_version(db, request, "shops")
        with db.writing() as conn:
            jobs.create(conn, run.job, request)
            jobs.claim(conn, run)
            jobs.finish(conn, run, Step(), version)
    return f"/v1/models/{name}"
