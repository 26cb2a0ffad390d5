"""The tables of what the service holds, a line for each thing."""

from collections.abc import Sequence

from fewfit_service.api.pages.wording import USUAL_ROWS
from fewfit_service.cli.printing import say, table
from fewfit_service.wire.datasets import Dataset
from fewfit_service.wire.jobs import FitResult, Job
from fewfit_service.wire.models import ModelVersion


def models(found: Sequence[ModelVersion]) -> None:
    if not found:
        say("There is no model yet. `fewfit fit FILE --model NAME` makes one.")
    rows = [
        (f"{m.name}@{m.version}", ", ".join(m.aliases), m.method, m.target, _error(m), m.created_at)
        for m in found
    ]
    names = ("version", "aliases", "method", "target", f"RMSE at {USUAL_ROWS} rows", "age")
    table(names, rows, whole=["version"])


def datasets(found: Sequence[Dataset]) -> None:
    if not found:
        say("There is no dataset yet. `fewfit upload FILE` makes one.")
    rows = [(d.id, d.name, d.target, d.n_tasks, d.n_rows, d.created_at) for d in found]
    table(("id", "name", "target", "tasks", "rows", "age"), rows, whole=["id", "tasks", "rows"])


def jobs(found: Sequence[Job]) -> None:
    if not found:
        say("There is no job yet. `fewfit fit` and `fewfit evaluate` each run one.")
    rows = [(job.id, job.kind, status(job), _model(job), job.created_at) for job in found]
    table(("id", "kind", "status", "model", "age"), rows, whole=["id", "kind", "status"])


def status(job: Job) -> str:
    return f"running, {job.progress:.0%}" if job.status == "running" else job.status


def _model(job: Job) -> str | None:
    if isinstance(job.result, FitResult):
        return f"{job.result.model}@{job.result.version}"
    return getattr(job.request, "model", None)


def _error(model: ModelVersion) -> float | None:
    """The RMSE, whatever the family, so that versions compare."""
    lines = (h for h in model.diagnostics.held_out if h.rows == USUAL_ROWS)
    return next((h.model if h.rmse is None else h.rmse for h in lines), None)
