"""Starts the jobs that run on Dask. It loads `cluster` only then, since that needs an extra."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from fewfit.passes.sampling import is_taken_whole
from fewfit.progress import Report
from fewfit_service.datasets import store as datasets
from fewfit_service.datasets.publishing import NewImport
from fewfit_service.jobs import access
from fewfit_service.jobs.leftovers import Output
from fewfit_service.platform.extras import require_cluster
from fewfit_service.platform.settings import Settings
from fewfit_service.storage.db import Database
from fewfit_service.tasks.refit import MergedDataset
from fewfit_service.wire.datasets import Dataset
from fewfit_service.wire.errors import ServiceError
from fewfit_service.wire.jobs import FitRequest, ImportRequest, ScoreRequest, ScoreResult
from fewfit_service.worker.training import Training, patiently


def import_files(
    request: ImportRequest, output: Output, settings: Settings, scratch: Path, report: Report
) -> NewImport:
    require_cluster()
    from fewfit_service.cluster import connection, files, importing

    entries = files.list_files(request.source, "source", settings.data_roots)
    with _removed_on_failure(output), connection.connect(settings, scratch, report) as cluster:
        return importing.run(cluster, request, entries, output.workspace, settings)


def score_files(
    request: ScoreRequest, output: Output, settings: Settings, scratch: Path, report: Report
) -> ScoreResult:
    require_cluster()
    from fewfit_service.cluster import connection, files, scoring

    for earlier in range(1, output.run):  # one may have died while it published
        replace(output, run=earlier).remove()
    output.delivery.check_free()
    urls = access.inputs(request).items()
    entries = {field: files.list_files(url, field, settings.data_roots) for field, url in urls}
    snapshot = patiently(scoring.Snapshot.load, Database(settings.database_url), request.model)
    with _removed_on_failure(output), connection.connect(settings, scratch, report) as cluster:
        return scoring.run(cluster, request, snapshot, entries, output.delivery, settings)


def is_needed(request: FitRequest, dataset: Dataset, settings: Settings) -> bool:
    """Whether a fit runs on Dask. It starts no cluster for a table that it would only take back."""
    is_small = is_taken_whole(dataset.n_rows, dataset.width) and not request.include_stored_tasks
    return bool(dataset.source) and (bool(settings.dask_scheduler) or not is_small)


@contextmanager
def training(
    db: Database,
    request: FitRequest,
    dataset: Dataset,
    settings: Settings,
    scratch: Path,
    report: Report,
) -> Iterator[Training]:
    """An imported dataset's tasks, which stay on the cluster until the block ends."""
    require_cluster()
    from fewfit_service.cluster import connection, loading

    imported, merged = patiently(db.reading_with, datasets.imported, dataset.id), None
    assert imported is not None
    if request.include_stored_tasks:
        merged = patiently(MergedDataset.load, db, dataset, request.model)
    with connection.connect(settings, scratch, report) as cluster:
        tasks, encoder = loading.load(cluster, dataset, imported, merged, request.log, settings)
        target = dataset.as_target(dataset.target, request.log)
        yield Training(tasks, dataset, encoder, target, None)


@contextmanager
def _removed_on_failure(output: Output) -> Iterator[None]:
    """So that nothing is left by the time the failure shows. `leftovers.sweep` tries again."""
    try:
        yield
    except Exception:
        with suppress(ServiceError, OSError):
            output.remove()
        raise
