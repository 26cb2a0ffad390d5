"""What a job does, in a process of its own. It reads the database and writes nothing to it.

The package `cluster` needs an extra, so it is imported only by the jobs that run on Dask.
"""

import math
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

import fewfit
from fewfit import kernels
from fewfit.fitting.unknowns import with_unknowns
from fewfit.inspection.explanation import explain
from fewfit.passes.columns import extremes
from fewfit.passes.sampling import is_taken_whole
from fewfit.pipeline.ranges import Ranges
from fewfit.pipeline.summary import summarise
from fewfit.progress import Report, part_of
from fewfit_service import logs
from fewfit_service.datasets import store as datasets
from fewfit_service.datasets.publishing import NewImport
from fewfit_service.jobs import folders
from fewfit_service.jobs.folders import Output
from fewfit_service.jobs.store import Outcome, Run
from fewfit_service.models.store import NewVersion
from fewfit_service.processes import when_orphaned
from fewfit_service.settings import Settings, require_cluster
from fewfit_service.storage.db import Database, pack_arrays
from fewfit_service.tasks.merging import MergedDataset
from fewfit_service.wire.datasets import Dataset
from fewfit_service.wire.errors import ServiceError
from fewfit_service.wire.jobs import (
    EvaluationRequest,
    EvaluationResult,
    Failure,
    FitRequest,
    ImportRequest,
    JobRequest,
    ScoreAheadRequest,
    ScoreRequest,
    ScoreResult,
    Step,
)
from fewfit_service.wire.models import Fitted
from fewfit_service.worker import promotion, training
from fewfit_service.worker.training import Training, patiently

REPORT_SECONDS = 0.05

Send = Callable[[Step | Outcome], None]


def main(request: JobRequest, run: Run, settings: Settings, scratch: Path, send: Send) -> None:
    """Sends any number of `Step`s to the worker, and then one outcome."""
    when_orphaned(lambda: os._exit(1))
    logs.configure(settings.log_level)
    # Serving comes first, for the processor and when memory runs out.
    os.nice(5)
    with suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text("1000")
    send(_outcome(partial(_work, request, run, settings, scratch), _reporter(send)))


def _outcome(work: Callable[[Report], Outcome], report: Report) -> Outcome:
    try:
        report(fewfit.Progress("load", 0.0, 0, None))
        return work(report)
    except (fewfit.FewfitError, ServiceError) as error:
        return Failure(code=error.code, detail=str(error))
    except MemoryError:
        return Failure(code="out_of_memory", detail="The worker lacks the memory for this job.")
    except Exception as error:
        logs.log.error("job failed", exc_info=error)
        detail = f"The job failed with {type(error).__name__}. The worker's log says where."
        return Failure(code="internal_error", detail=detail)


def _work(
    request: JobRequest, run: Run, settings: Settings, scratch: Path, report: Report
) -> Outcome:
    if isinstance(request, ImportRequest | ScoreRequest):
        output = Output.of(run.job, run.number, request, settings)
        if isinstance(request, ImportRequest):
            return import_files(request, output, settings, scratch, report)
        return score_files(request, output, settings, scratch, report)
    return learn(Database(settings.database_url), request, settings, scratch, report)


def learn(
    db: Database,
    request: FitRequest | EvaluationRequest,
    settings: Settings,
    scratch: Path,
    report: Report,
) -> NewVersion | EvaluationResult:
    dataset = training.patiently(db.reading_with, datasets.get, request.dataset)
    if not isinstance(request, FitRequest):
        return evaluate(request, patiently(training.load, db, request, settings), report)
    fitting = part_of(report, 0.0, 0.65) if request.promote else report
    new = _new_version(db, request, dataset, settings, scratch, fitting)
    if not request.promote:
        return new
    found = patiently(promotion.judge, db, request, new, settings, part_of(report, 0.65, 0.99))
    return replace(new, promotion=found)


def _new_version(
    db: Database,
    request: FitRequest,
    dataset: Dataset,
    settings: Settings,
    scratch: Path,
    report: Report,
) -> NewVersion:
    if needs_cluster(request, dataset, settings):
        with training_on_cluster(db, request, dataset, settings, scratch, report) as data:
            return fit(request, data, report)
    return fit(request, patiently(training.load, db, request, settings), report)


def fit(request: FitRequest, data: training.Training, report: Report) -> NewVersion:
    options = request.model_dump(include=training.OPTIONS)
    # First, since the fit rescales x in place.
    ranges = Ranges.measure(data.encoder, np.concatenate(data.tasks.gather(extremes)))
    model = training.fit(request, data, part_of(report, 0.02, 0.6))
    diagnostics = fewfit.diagnose(
        data.tasks,
        model,
        names=data.encoder.columns,
        groups=data.encoder.groups,
        truth=data.truth,
        log_target=data.target.family.link == "log",
        progress=part_of(report, 0.6, 0.99),
    )
    said = {notice.code for notice in data.dataset.warnings}  # both may find `looks_ordered`
    own = [notice for notice in diagnostics.warnings if notice.code not in said]
    info = Fitted(
        method=model.method,
        rank=model.rank,
        features=data.encoder.features,
        task=data.dataset.task,
        target=data.target.name,
        **data.dataset.roles(),
        **options,
        log=request.log,
        include_stored_tasks=request.include_stored_tasks,
        n_tasks=data.tasks.n_tasks,
        n_rows=data.tasks.n_rows,
        converged=diagnostics.converged,
        warnings=own + data.dataset.warnings,
        diagnostics=diagnostics,
    )
    summary = summarise(data.tasks, model, data.encoder, data.target)
    sample = data.tasks.sample()
    with kernels.blocks.blas_threads(1):  # for thousands of small solves
        model = with_unknowns(model, sample, data.encoder)
        pipeline = fewfit.Pipeline(data.encoder, data.target, model, ranges, fit_summary=summary)
        explanation = explain(pipeline, sample)
    description, model_arrays = pipeline.to_saved()
    return NewVersion(
        name=request.model,
        info=info.model_dump(mode="json"),
        encoder=description,
        arrays=pack_arrays(model_arrays),
        explanation=explanation.model_dump_json(),
    )


def evaluate(
    request: EvaluationRequest, data: training.Training, report: Report
) -> EvaluationResult:
    cells = fewfit.evaluate(
        data.tasks.sample(),  # which is all of them, since they are in memory
        **request.model_dump(exclude={"kind", "dataset", "log"}),
        log_target=data.target.family.link == "log",
        truth=data.truth,
        progress=part_of(report, 0.02, 0.99),
    )
    return EvaluationResult(cells=cells, rivals=cells.rivals)


def _reporter(send: Send) -> Report:
    """Progress never falls, and a stage with no loss of its own keeps the last one."""
    step, sent_at = Step(), -math.inf

    def report(progress: fewfit.Progress) -> None:
        nonlocal sent_at
        is_new_stage, step.stage = step.stage != progress.stage, progress.stage
        step.progress = max(step.progress, round(progress.fraction, 4))
        if progress.loss is not None and math.isfinite(progress.loss):
            step.iteration, step.loss = int(progress.iteration), float(progress.loss)
        if is_new_stage or time.monotonic() - sent_at > REPORT_SECONDS:
            sent_at = time.monotonic()
            send(step)

    return report


def import_files(
    request: ImportRequest, output: Output, settings: Settings, scratch: Path, report: Report
) -> NewImport:
    require_cluster()
    from fewfit_service.cluster import connection, importing, listing

    entries = listing.list_files(request.source, "source", settings.data_roots)
    with _removed_on_failure(output), connection.connect(settings, scratch, report) as cluster:
        return importing.run(cluster, request, entries, output.workspace, settings)


def score_files(
    request: ScoreRequest, output: Output, settings: Settings, scratch: Path, report: Report
) -> ScoreResult:
    require_cluster()
    from fewfit_service.cluster import connection, forecasting, listing, scoring

    for earlier in range(1, output.run):  # one may have died while it published
        replace(output, run=earlier).remove()
    output.delivery.check_free()
    urls = folders.inputs(request).items()
    entries = {field: listing.list_files(url, field, settings.data_roots) for field, url in urls}
    snapshot = patiently(scoring.Snapshot.load, Database(settings.database_url), request.model)
    with _removed_on_failure(output), connection.connect(settings, scratch, report) as cluster:
        job = scoring.ScoreJob(cluster, request, snapshot, entries, output.delivery, settings)
        if isinstance(request, ScoreAheadRequest):
            return forecasting.run(job, request)
        return scoring.run(job)


def needs_cluster(request: FitRequest, dataset: Dataset, settings: Settings) -> bool:
    """Whether a fit runs on Dask. A table small enough to fit in this process does not."""
    is_small = is_taken_whole(dataset.n_rows, dataset.width) and not request.include_stored_tasks
    return bool(dataset.source) and (bool(settings.dask_scheduler) or not is_small)


@contextmanager
def training_on_cluster(
    db: Database,
    request: FitRequest,
    dataset: Dataset,
    settings: Settings,
    scratch: Path,
    report: Report,
) -> Iterator[Training]:
    """An imported dataset's tasks, which stay on the cluster until the block ends."""
    require_cluster()
    from fewfit_service.cluster import connection, partitions

    imported, merged = patiently(db.reading_with, datasets.imported, dataset.id), None
    assert imported is not None
    if request.include_stored_tasks:
        merged = patiently(MergedDataset.load, db, dataset, request.model)
    with connection.connect(settings, scratch, report) as cluster:
        tasks, encoder = partitions.load_tasks(
            cluster, dataset, imported, merged, request.log, settings
        )
        target = dataset.as_target(dataset.target, request.log)
        yield Training(tasks, dataset, encoder, target, None)


@contextmanager
def _removed_on_failure(output: Output) -> Iterator[None]:
    """Cleans up before the failure is reported. `folders.sweep` tries again."""
    try:
        yield
    except Exception:
        with suppress(ServiceError, OSError):
            output.remove()
        raise
