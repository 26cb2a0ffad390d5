"""A job's row, which is the truth about it, and each change of its state.

A job is worked on in numbered runs. Every write by a worker names its run and does nothing unless
that run is still the job's newest, so a worker that was replaced, or a cancelled job, is harmless.
"""

import time
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from fewfit_service.datasets.publishing import NewImport, add_import
from fewfit_service.jobs import folders, refits
from fewfit_service.models import store as models
from fewfit_service.storage import idempotency
from fewfit_service.storage.db import Row, window
from fewfit_service.storage.schema import jobs
from fewfit_service.wire.common import Page, Paging
from fewfit_service.wire.errors import ConflictError, NotFoundError
from fewfit_service.wire.jobs import (
    UNFINISHED,
    EvaluationResult,
    Failure,
    FitRequest,
    FitResult,
    ImportResult,
    Job,
    JobPaging,
    JobRequest,
    ScoreResult,
    Step,
)

Outcome = models.NewVersion | NewImport | EvaluationResult | ScoreResult | Failure

ADVISORY_LOCK = int.from_bytes(b"fewfitq")


@dataclass(frozen=True)
class Run:
    job: str
    number: int


def lock_queue(conn: sa.Connection) -> None:
    """No other transaction admits a job until this one ends. On SQLite that is always so."""
    if conn.dialect.name == "postgresql":
        conn.execute(sa.select(sa.func.pg_advisory_xact_lock(ADVISORY_LOCK)))


def create(
    conn: sa.Connection, job_id: str, request: JobRequest, dataset: str | None = None
) -> Job:
    """`dataset` is the one that the job needs, if its request names none."""
    promote = (
        {"promote": request.promote} if isinstance(request, FitRequest) and request.promote else {}
    )
    row = jobs.insert().values(
        id=job_id,
        kind=request.kind,
        status="queued",
        dataset=dataset or getattr(request, "dataset", ""),
        request=request.model_dump(mode="json") | promote,
        run=1,
        beat=0,
        attempts=0,
        created_at=time.time(),
    )
    return _job(conn.execute(row.returning(jobs)).one())


def get(conn: sa.Connection, job_id: str) -> Job:
    row = conn.execute(sa.select(jobs).filter_by(id=job_id)).first()
    if row is None:
        raise not_found(job_id)
    return _job(row)


def get_many(conn: sa.Connection, ids: Collection[str]) -> dict[str, Job]:
    """Those of the jobs that exist."""
    return {row.id: _job(row) for row in conn.execute(sa.select(jobs).where(jobs.c.id.in_(ids)))}


def not_found(job_id: str) -> NotFoundError:
    detail = f"There is no job {job_id!r}. GET /v1/jobs lists their ids."
    return NotFoundError("job_not_found", detail)


def newest_first(conn: sa.Connection, paging: Paging) -> Page[Job]:
    query = sa.select(jobs)
    if isinstance(paging, JobPaging):
        query = query.where(jobs.c.kind.in_(paging.kind))
        if paging.status:
            query = query.where(jobs.c.status.in_(paging.status))
        if paging.model is not None:
            ref = jobs.c.request["model"].as_string() + "@"  # a score job's may name a version
            query = query.where(sa.func.substr(ref, 1, len(paging.model) + 1) == f"{paging.model}@")
    rows = conn.execute(window(query, jobs.c.id, paging, descending=True))
    return paging.page([_job(row) for row in rows], lambda job: job.id)


def count_queued(conn: sa.Connection) -> int:
    return conn.execute(sa.select(sa.func.count()).where(jobs.c.status == "queued")).scalar_one()


def heartbeats(conn: sa.Connection) -> dict[Run, int]:
    """The newest run of each unfinished job, and its beat. The oldest job is first."""
    query = sa.select(*jobs.c["id", "run", "beat"]).where(jobs.c.status.in_(UNFINISHED))
    return {Run(job, number): beat for job, number, beat in conn.execute(query.order_by(jobs.c.id))}


def cancel(conn: sa.Connection, job_id: str) -> Run | None:
    """Returns the run that was cut short. Its worker notices at the next beat."""
    statement = jobs.update().where(jobs.c.id == job_id, jobs.c.status.in_(UNFINISHED))
    ended = statement.values(status="cancelled", ended_at=time.time()).returning(jobs.c.run)
    number = conn.scalar(ended)
    return None if number is None else Run(job_id, number)


def claim(conn: sa.Connection, run: Run) -> Job | None:
    return update(
        conn,
        run,
        jobs.c.status == "queued",
        status="running",
        attempts=jobs.c.attempts + 1,
        beat=jobs.c.beat + 1,
        started_at=time.time(),
    )


def beat(conn: sa.Connection, run: Run, step: Step) -> bool:
    """Whether the run should go on."""
    return update(conn, run, beat=jobs.c.beat + 1, step=step.model_dump()) is not None


def finish(conn: sa.Connection, run: Run, step: Step, outcome: Outcome) -> None:
    """Ends the job. A fit's version or an import's dataset commits with it, or not at all."""
    ended = {"ended_at": time.time(), "step": step.model_dump()}
    if isinstance(outcome, Failure):
        update(conn, run, status="failed", error=outcome.model_dump(), **ended)
        return
    ended["step"] = step.model_dump() | {"progress": 1.0}
    job = update(conn, run, status="succeeded", **ended)
    if job is None:
        return
    folders.forget(conn, run.job, run.number)
    result: FitResult | ImportResult | EvaluationResult | ScoreResult
    if isinstance(outcome, models.NewVersion):
        assert isinstance(job.request, FitRequest)
        version = models.add(conn, job.request.dataset, job.id, outcome)
        decided = {}
        if (alias := job.request.promote) and (found := outcome.promotion):
            decided = refits.promote(conn, outcome.name, alias, version, found).model_dump()
        result = FitResult(model=outcome.name, version=version, **decided)
    elif isinstance(outcome, NewImport):
        add_import(conn, outcome)
        result = ImportResult(dataset=outcome.dataset.id)
    else:
        result = outcome
    conn.execute(jobs.update().filter_by(id=job.id).values(result=result.model_dump(mode="json")))


def update(
    conn: sa.Connection, current: Run, /, *conditions: sa.ColumnElement[bool], **values: Any
) -> Job | None:
    """Changes the job if `current` is its newest run and it has not ended."""
    statement = (
        jobs.update()
        .filter_by(id=current.job, run=current.number)
        .where(jobs.c.status.in_(UNFINISHED), *conditions)
    )
    row = conn.execute(statement.values(**values).returning(jobs)).first()
    return None if row is None else _job(row)


def _job(row: Row) -> Job:
    return Job.model_validate(
        {**row._asdict(), **(row.step or {}), "promote": row.request.get("promote")}
    )


def delete_job(conn: sa.Connection, job_id: str) -> None:
    """A version that the job made stays."""
    if not (job := get(conn, job_id)).ended:
        detail = f"Job {job_id} is {job.status}. Cancel it, or wait for it."
        raise ConflictError("job_unfinished", detail)
    conn.execute(jobs.delete().filter_by(id=job_id))
    idempotency.forget(conn, idempotency.Subject("job", job_id))


def delete_model(conn: sa.Connection, ref: str) -> None:
    """Deleting a whole model cancels its unfinished fits, which would bring it back."""
    if ref == models.name_in(ref):
        lock_queue(conn)
        # Jobs are locked before the model, as when a fit ends. The other order could deadlock.
        fits = sa.select(jobs.c.id, jobs.c.request).filter_by(kind="fit")
        for job_id, request in conn.execute(fits.where(jobs.c.status.in_(UNFINISHED))).all():
            if request["model"] == ref:
                cancel(conn, job_id)
    models.delete(conn, ref)
