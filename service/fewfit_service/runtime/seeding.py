"""Fits the flights table, less one route, and shows how to adapt to that route."""

import json
import tempfile
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import polars as pl
import sqlalchemy as sa

from fewfit_service.datasets import ingest
from fewfit_service.datasets import store as datasets
from fewfit_service.example import DATASET, JOB, MODEL, TABLE
from fewfit_service.jobs import store as jobs
from fewfit_service.jobs.admission import admit
from fewfit_service.jobs.queue import JobQueue
from fewfit_service.reading import Table, read_table
from fewfit_service.settings import Settings
from fewfit_service.storage import schema
from fewfit_service.storage.db import Database, new_id, start_lock
from fewfit_service.wire.errors import StartupError
from fewfit_service.wire.jobs import FitRequest
from fewfit_service.wire.reading import ReadOptions

NEW_ROUTE = "JFK-ABQ"
SHOTS = 5
WAIT_SECONDS = 300


def set_up(settings: Settings, url: str, *, wait: bool) -> str:
    """Fits the model unless it exists. Returns the curl lines to paste."""
    with tempfile.TemporaryDirectory() as scratch:
        table = read_table(TABLE, ReadOptions(target="air_time"), settings, Path(scratch))
    is_new = pl.col(table.task) == NEW_ROUTE
    with closing(Database(settings.database_url)) as db:
        with start_lock(db):
            job = _submit(db, replace(table, frame=table.frame.filter(~is_new)), settings)
        if job and wait:
            print("Fitting the example. The first fit also compiles the kernels.", flush=True)
            _wait(db, job)
    return _curl_lines(table.frame.filter(is_new), url, settings)


def _submit(db: Database, table: Table, settings: Settings) -> str | None:
    """The job that will make the model; None if the model is there already."""
    with db.writing() as conn:
        if conn.scalar(sa.select(schema.versions.c.name).filter_by(name=MODEL)):
            return None
        state = conn.scalar(sa.select(schema.datasets.c.state).filter_by(id=DATASET))
        status = conn.scalar(sa.select(schema.jobs.c.status).filter_by(id=JOB))
        if state == "loading":  # left by a start that was killed
            conn.execute(schema.datasets.update().filter_by(id=DATASET).values(state="deleted"))
    if status in ("queued", "running"):
        return JOB
    if state != "ready":
        datasets.purge(db)
        ingest.store(db, replace(ingest.from_table(table, TABLE.name), id=DATASET), None)
    job_id, request = new_id("job") if status else JOB, FitRequest(dataset=DATASET, model=MODEL)
    return db.writing_with(admit, job_id, request, JobQueue(db), settings).id


def _wait(db: Database, job_id: str) -> None:
    deadline = time.monotonic() + WAIT_SECONDS
    while not (job := db.reading_with(jobs.get, job_id)).ended and time.monotonic() < deadline:
        time.sleep(0.1)
    if job.error:
        raise StartupError(f"The example could not be fitted: {job.error.detail}")


def _curl_lines(route: pl.DataFrame, url: str, settings: Settings) -> str:
    rows = [[_brief(value) for value in row[1:]] for row in route[[*range(SHOTS), -1]].rows()]
    features = route.columns[1:-1]
    *known, unknown = (json.dumps(dict(zip(features, row[:-1], strict=True))) for row in rows)
    *minutes, truth = (row[-1] for row in rows)
    curl = 'curl -H "Authorization: Bearer $FEWFIT_API_KEY"' if settings.has_keys else "curl"
    x = ",\n  ".join(known)
    return f"""\
# The route {NEW_ROUTE} is new to the model. Give it {SHOTS} flights and their minutes in the air.
{curl} {url}/v1/models/{MODEL}/adapt -d '{{"task": "{NEW_ROUTE}", "y": {minutes}, "x": [
  {x}]}}'

# Predict another flight, with a 90% interval. It really took {truth} minutes.
{curl} {url}/v1/models/{MODEL}/predict -d '{{"task": "{NEW_ROUTE}", "level": 0.9, "x": [
  {unknown}]}}'
"""


def _brief(value: object) -> object:
    return int(value) if isinstance(value, float) and value.is_integer() else value
