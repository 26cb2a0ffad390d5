"""Takes a job into the queue, after every check that needs none of the dataset's rows."""

import sqlalchemy as sa

import fewfit
from fewfit.features.encoder import carried_by, check_log
from fewfit.fitting.methods import methods_for
from fewfit.passes.sampling import sample_size
from fewfit.pipeline.planning import check_request
from fewfit.pipeline.target import log_as_link
from fewfit.tasks import ColumnRoles
from fewfit_service.datasets import store as datasets
from fewfit_service.jobs import folders, refits, store
from fewfit_service.jobs.queue import JobQueue
from fewfit_service.models import store as models
from fewfit_service.reading.roles import find_columns
from fewfit_service.settings import Settings, check_memory
from fewfit_service.storage import idempotency
from fewfit_service.storage.db import new_id
from fewfit_service.storage.schema import versions
from fewfit_service.tasks import store as stored_tasks
from fewfit_service.wire.datasets import Dataset
from fewfit_service.wire.errors import InvalidError, ServiceError
from fewfit_service.wire.jobs import (
    EvaluationRequest,
    FitRequest,
    ImportRequest,
    Job,
    JobRequest,
    RefitRequest,
    ScoreAheadRequest,
    ScoreRequest,
)

Learning = FitRequest | EvaluationRequest

# The methods that can learn from a dataset that is spread over a cluster.
ON_CLUSTER = ("auto", "meta_sp_ml", "meta_sp", "flexible")


def submit(
    conn: sa.Connection,
    request: JobRequest | RefitRequest,
    ticket: idempotency.Ticket | None,
    queue: JobQueue,
    settings: Settings,
) -> str:
    """The new job as JSON. A retry with the same ticket gets the first job again."""
    job_id = new_id("job")
    return idempotency.once(
        conn,
        ticket,
        idempotency.Subject("job", job_id),
        lambda: admit(conn, job_id, request, queue, settings).model_dump_json(),
    )


def admit(
    conn: sa.Connection,
    job_id: str,
    request: JobRequest | RefitRequest,
    queue: JobQueue,
    settings: Settings,
) -> Job:
    if isinstance(request, RefitRequest):
        request = refits.resolve(conn, request)
    needed = None
    if isinstance(request, ImportRequest | ScoreRequest):
        folders.output_folder(request, settings)
        if isinstance(request, ScoreRequest):
            version = models.find(conn, request.model, sa.select(versions.c.dataset))
            if isinstance(request, ScoreAheadRequest):
                check_request(datasets.get(conn, version.dataset).time, request.ahead)
            needed = datasets.get(conn, version.dataset, lock=True).id
    else:
        dataset = datasets.get(conn, request.dataset, lock=True)
        request = _with_logs(request, dataset)
        check_memory(_check_options(conn, request, dataset), settings)
    store.lock_queue(conn)  # or the count could be stale
    if store.count_queued(conn) >= settings.max_queued_jobs:
        detail = (
            f"{settings.max_queued_jobs:,} jobs are waiting already. "
            "Try again later, add workers, or raise FEWFIT_MAX_QUEUED_JOBS."
        )
        raise ServiceError(429, "queue_full", detail, headers={"Retry-After": "5"})
    job = store.create(conn, job_id, request, needed)
    queue.enqueue(conn, store.Run(job.id, 1))
    return job


def _with_logs(request: Learning, dataset: Dataset) -> Learning:
    """With the columns of `log` as the dataset spells them. They must be numeric."""
    names = [feature.name for feature in dataset.features] + [dataset.target]
    logged = [names[place] for place in find_columns("log", request.log, names)]
    check_log(logged, dataset.features)
    if not isinstance(request, FitRequest):
        if dataset.target in logged and (size := carried_by(dataset.features).size):
            detail = f"A target with `{size}` cannot be logged. Take it out of `log`."
            raise InvalidError("invalid_option", detail)
        return request.model_copy(update={"log": logged})
    log, params = log_as_link(request.method, dataset.target, logged, request.params)
    return request.model_copy(update={"log": log, "params": params})


def _check_options(conn: sa.Connection, request: Learning, dataset: Dataset) -> int:
    """Raises if the library would refuse the options. Returns the bytes that the job needs."""
    n_rows, n_tasks, width = dataset.n_rows, dataset.n_tasks, dataset.width
    roles = _roles(dataset)
    if isinstance(request, FitRequest):
        if request.include_stored_tasks:
            more_tasks, more_rows = stored_tasks.totals(conn, request.model)
            n_tasks, n_rows = n_tasks + more_tasks, n_rows + more_rows
        methods, ranks = [request.method], [request.rank]
        fewfit.check_fit(
            request.method,
            request.rank,
            request.params,
            n_tasks=n_tasks,
            n_features=width,
            intercept=request.intercept,
            roles=roles,
        )
    else:
        methods, ranks = request.methods or methods_for(roles.carried), request.ranks or ["auto"]
        fewfit.check_evaluation(
            request.methods,
            request.ranks,
            request.shots,
            n_tasks=n_tasks,
            max_rows=dataset.rows_per_task.max,
            n_features=width,
            intercept=request.intercept,
            carried=roles.carried,
        )
    if dataset.source:
        _check_runs_on_cluster(request)
        sampled = sample_size(n_rows, width)  # all that the job's own process holds
        n_rows, n_tasks = sampled, max(1, n_tasks * sampled // n_rows)
    return max(
        fewfit.estimate_memory(method, rank, n_rows=n_rows, n_tasks=n_tasks, n_features=width)
        for method in methods
        for rank in ranks
    )


def _roles(dataset: Dataset) -> ColumnRoles:
    """As far as `check_fit` needs them. The columns' places are not yet known."""
    numeric = (f for f in dataset.features if f.type == "numeric" and not (f.date or f.role))
    names = [feature.name for feature in numeric if feature.name != dataset.time]
    numbers = tuple((name, place) for place, name in enumerate(names))
    return ColumnRoles(carried=carried_by(dataset.features), numbers=numbers)


def _check_runs_on_cluster(request: Learning) -> None:
    if not isinstance(request, FitRequest):
        what = "An evaluation"
    elif request.method not in ON_CLUSTER:
        what = request.method
    elif request.params.get("step_size") is not None:
        what = f"{request.method} with a step_size"
    else:
        return
    detail = (
        f"{what} needs the whole table in one process, and this dataset was imported. Fit it with "
        f"one of {', '.join(ON_CLUSTER)}, or upload a sample of it."
    )
    raise InvalidError("not_on_cluster", detail)
