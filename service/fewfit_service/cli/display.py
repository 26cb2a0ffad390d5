"""What the commands print: datasets, versions, jobs, answers and progress.

Results go to standard output, and everything else to standard error.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any, TypeVar

from pydantic import TypeAdapter
from rich import box
from rich.console import Console, JustifyMethod
from rich.progress import BarColumn, DownloadColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table

from fewfit import Diagnostics, Notice
from fewfit.features.spelling import count
from fewfit_service.cli.flags import as_flags
from fewfit_service.pages.wording import (
    MEASURES,
    USUAL_ROWS,
    as_reported,
    figure,
    headline,
    rivals,
    standings,
)
from fewfit_service.wire.datasets import Dataset
from fewfit_service.wire.jobs import EvaluationResult, FitResult, Job, Step
from fewfit_service.wire.models import ModelVersion, Monitor, VersionSummary
from fewfit_service.wire.reading import Feature
from fewfit_service.wire.serving import Adaptation, TableAdaptation, TaskRow

T = TypeVar("T")

MOST_ROWS = 50
# Into a pipe, a table's lines are not folded, so that grep finds whole ids.
PIPE_WIDTH = 1_000

# Users' text is shown as it is, and never taken for markup.
out = Console(markup=False, highlight=False, emoji=False)
err = Console(markup=False, highlight=False, emoji=False, stderr=True)


LABEL = TextColumn("{task.description}", markup=False)


def show(result: T, as_json: bool, readable: Callable[[T], None]) -> None:
    if as_json:
        print(TypeAdapter(Any).dump_json(result, indent=2, warnings=False).decode())
    else:
        readable(result)


def say(text: str) -> None:
    out.print(text, soft_wrap=True)


def table(
    names: Sequence[str],
    rows: Sequence[Sequence[object]],
    most: int = MOST_ROWS,
    whole: Sequence[str] = (),
) -> None:
    """Leaves out a column with nothing in it. Those in `whole`, such as ids, are never folded."""
    used = [i for i in range(len(names)) if any(row[i] not in (None, "") for row in rows)]
    drawn = Table(box=box.SIMPLE_HEAD, padding=(0, 1, 0, 0), pad_edge=False)
    for i in used:
        is_text = any(isinstance(row[i], str) for row in rows)
        side: JustifyMethod = "left" if is_text else "right"
        drawn.add_column(names[i], justify=side, overflow="fold", no_wrap=names[i] in whole)
    for row in rows[:most]:
        drawn.add_row(*(_cell(row[i]) for i in used))
    if len(rows) > most:
        drawn.caption = f"and {len(rows) - most:,} more; see --json"
    if used:
        (out if out.is_terminal else _unfolded()).print(drawn)


def _unfolded() -> Console:
    return Console(markup=False, highlight=False, emoji=False, width=PIPE_WIDTH)


def _cell(value: object) -> str:
    if isinstance(value, datetime):
        return _age(value)
    if isinstance(value, int | float):
        return figure(value, digits=4)
    text = "" if value is None else str(value)
    return "".join(char if char.isprintable() else " " for char in text)


def _age(moment: datetime) -> str:
    """Short, so that a list fits 80 columns. --json has the time itself."""
    minutes = max(0, int((datetime.now(UTC) - moment).total_seconds() / 60))
    if minutes < 120:
        return f"{minutes}m"
    return f"{minutes // 60}h" if minutes < 48 * 60 else f"{minutes // (24 * 60)}d"


if TYPE_CHECKING:
    import polars as pl


@contextmanager
def transfer(name: str) -> Iterator[Callable[[int, int], None]]:
    columns = (LABEL, BarColumn(), DownloadColumn())
    with Progress(*columns, console=err, transient=True, disable=not err.is_terminal) as bars:
        bar = bars.add_task(name, total=None)
        yield lambda sent, total: bars.update(bar, completed=sent, total=total)


@contextmanager
def working() -> Iterator[Callable[[Step], None]]:
    columns = (BarColumn(), TimeElapsedColumn(), LABEL)
    with Progress(*columns, console=err, transient=True, disable=not err.is_terminal) as bars:
        bar = bars.add_task("waiting for a worker", total=1)

        def advance(step: Step) -> None:
            loss = "" if step.loss is None else f", loss {figure(step.loss)}"
            bars.update(bar, completed=step.progress, description=f"{step.stage or ''}{loss}")

        yield advance


def notices(found: Iterable[Notice], **renamed: str) -> None:
    """`renamed` is as for `as_flags`."""
    for notice in found:
        err.print(f"warning: {as_flags(notice.message, **renamed)}", style="yellow", soft_wrap=True)


def dataset(found: Dataset) -> None:
    sizes = found.rows_per_task
    each = f"{sizes.min:,}" if sizes.min == sizes.max else f"{sizes.min:,} to {sizes.max:,}"
    positive = f", where {found.positive!r} counts as 1" if found.positive else ""
    order = f" Rows are ordered by {found.time!r}." if found.time else ""
    say(
        f"Dataset {found.id}: {found.n_rows:,} rows in {found.n_tasks:,} tasks, {each} in each. "
        f"The task is {found.task!r} and the target {found.target!r}{positive}.{order}"
    )
    rows = [(f.name, _kind(f), ", ".join(f.levels or ())[:80]) for f in found.features]
    table(("feature", "type", "levels"), rows, most=20)
    say(f"Next: fewfit fit {found.id} --model NAME")


def model(found: ModelVersion, url: str) -> None:
    ref = f"{found.name}@{found.version}"
    say(f"Fitted {ref} by {found.method}, at rank {found.rank}. {headline(found)}")
    facts = found.diagnostics
    names = (
        "rows given",
        MEASURES.get(facts.family, "error"),
        "one model for all",
        "each task alone",
    )
    covers = facts.family != "binary"  # there an interval bounds the probability, which is unseen
    rows = [
        (
            h.rows,
            *(as_reported(error, found) for error in (h.model, h.pooled, h.per_task)),
            h.coverage if covers else None,
            h.rmse,
        )
        for h in facts.held_out
    ]
    table((*names, f"{facts.level:.0%} covers", "RMSE"), rows)
    if found.method == "flexible":
        _flexible(facts)
    say(f"Report: {url}/v1/models/{ref}/report")


def _flexible(facts: Diagnostics) -> None:
    say(f"Family: {facts.family}, modelled on {_scale(facts)} scale.")
    rows = [(p.name, "yes" if p.used else "no", f"{p.gain:z6.1%}") for p in facts.parts]
    table(("part", "used", "lowers the held-out error by"), rows)


def _scale(facts: Diagnostics) -> str:
    return "the target's own" if facts.link == "identity" else f"the {facts.link}"


def summary(found: VersionSummary) -> None:
    scale = "the target's own" if found.link == "identity" else f"the {found.link}"
    say(
        f"{found.model}@{found.version} as a linear mixed model, on {scale} scale: "
        f"{count(found.n_rows, 'row')} in {count(found.n_tasks, 'task')}."
    )
    rows = [(e.name, e.estimate, e.standard_error, e.lower, e.upper) for e in found.effects]
    table(("effect", "estimate", "standard error", "95% from", "to"), rows, most=len(rows))
    spreads = [(part.name, part.sd) for part in found.variances]
    table(("varies by", "standard deviation"), spreads, most=len(spreads))
    for note in found.notes:
        say(note)


def monitor(found: Monitor, model: ModelVersion) -> None:
    if found.n_rows:
        measure = MEASURES.get(model.diagnostics.family, "error")
        error, expected = (
            figure(value and as_reported(value, model))
            for value in (found.error, found.expected_error)
        )
        say(
            f"On the latest {count(found.n_rows, 'appended row')} its {measure} is {error}, "
            f"where {expected} was expected."
        )
    for lines, label in (found.by_time[-8:], "time"), (found.worst_tasks[:5], "task"):
        figures = [(getattr(e, label), e.n_rows, e.rmse, e.last_value, e.bias) for e in lines]
        table((label, "rows", "RMSE", "of the last value", "bias"), figures)
    if words := found.advice or (found.n_rows and found.note):
        say(as_flags(words))


def promotion(found: FitResult, alias: str | None) -> None:
    made = f"{found.model}@{found.version}"
    if found.promoted is None:
        say(f"Fitted {made}. Next: fewfit models {made}")
    else:
        outcome = "Promoted" if found.promoted else "Did not promote"
        say(f"{outcome} {made} to {alias}. {found.reason}")


def task_rows(found: Sequence[TaskRow], target: str) -> None:
    names = list(dict.fromkeys(name for row in found for name in row.x))
    lines = [
        [*(row.x.get(name) for name in names), row.y, "stored" if row.stored else "training"]
        for row in found
    ]
    as_written = [[None if cell is None else str(cell) for cell in line] for line in lines]
    table([*names, target, "from"], as_written, most=len(lines))


def job(found: Job, url: str) -> None:
    say(f"Job {found.id} ({found.kind}): {status(found)}.")
    if found.error:
        say(as_flags(found.error.detail))
    elif isinstance(found.result, EvaluationResult):
        evaluation(found, url)
    elif isinstance(found.result, FitResult):
        if found.promote:
            promotion(found.result, found.promote)
        say(f"Next: fewfit models {found.result.model}@{found.result.version}")


def evaluation(found: Job, url: str) -> None:
    assert isinstance(found.result, EvaluationResult)
    for shots, cells in standings(found.result.cells).items():
        say(f"New tasks, from {count(shots, 'row')} each:")
        rows: list[Sequence[object]] = [
            (c.method, c.rank, c.rmse, c.mae, c.m_mre, c.seconds, c.error) for c in cells
        ]
        for name, rival in rivals(found.result.rivals, shots):
            rows.append((name, None, rival.rmse, rival.mae, rival.m_mre, None, None))
        table(("method", "rank", "RMSE", "MAE", "M-MRE", "seconds", "failed"), rows, len(rows))
    say(f"Report: {url}/v1/jobs/{found.id}/report")


def table_adaptation(found: TableAdaptation) -> None:
    stored = f"{count(found.n_rows, 'row')} of {count(found.n_tasks, 'task')}"
    say(f"Stored {stored}, adapted under {found.model}@{found.version}.")


def adaptation(found: Adaptation, model: ModelVersion) -> None:
    stored = f" Stored as {found.task!r}, revision {found.revision}."
    if found.task is None:
        stored = " Nothing was stored: `--task ID` does that."
    say(f"Adapted {found.model}@{found.version} to {found.n_rows:,} rows.{stored}")
    if model.method == "flexible":
        say(f"These coefficients are only its linear part, on {_scale(model.diagnostics)} scale.")
    coefficients = [("(intercept)", found.intercept), *found.coefficients.items()]
    table(("column", "coefficient"), coefficients, most=20)
    columns = {"prediction": found.predictions, "lower": found.lower, "upper": found.upper}
    if present := {name: values for name, values in columns.items() if values}:
        table(list(present), list(zip(*present.values(), strict=True)))


def scores(frame: "pl.DataFrame", n_added: int) -> None:
    """The file's first few columns, which tell its rows apart, and the `n_added` scores."""
    names = frame.columns[:-n_added][:3] + frame.columns[-n_added:]
    columns = [frame[name].head(MOST_ROWS).to_list() for name in names]
    table(names, list(zip(*columns, strict=True)))
    if frame.height > MOST_ROWS:
        say(f"{frame.height - MOST_ROWS:,} more rows. Use --output or --json for all of them.")


def _kind(feature: Feature) -> str:
    return (
        feature.role or ("date" if feature.date else feature.type)
    ) + ", with gaps" * feature.has_gaps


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
