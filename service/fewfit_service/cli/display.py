"""What the commands print of one dataset, version, job or answer, and of their progress."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from rich.progress import BarColumn, DownloadColumn, Progress, TextColumn, TimeElapsedColumn

from fewfit import Diagnostics, Notice
from fewfit.features.spelling import count
from fewfit_service.api.pages.wording import (
    MEASURES,
    as_reported,
    figure,
    headline,
    rivals,
    standings,
)
from fewfit_service.cli.flags import as_flags
from fewfit_service.cli.listings import status
from fewfit_service.cli.printing import MOST_ROWS, err, say, table
from fewfit_service.wire.datasets import Dataset
from fewfit_service.wire.features import Feature
from fewfit_service.wire.jobs import EvaluationResult, FitResult, Job, Step
from fewfit_service.wire.models import ModelVersion, Monitor
from fewfit_service.wire.serving import Adaptation, TableAdaptation

if TYPE_CHECKING:
    import polars as pl

LABEL = TextColumn("{task.description}", markup=False)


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
    if found.advice:
        say(as_flags(found.advice))


def job(found: Job, url: str) -> None:
    say(f"Job {found.id} ({found.kind}): {status(found)}.")
    if found.error:
        say(as_flags(found.error.detail))
    elif isinstance(found.result, EvaluationResult):
        evaluation(found, url)
    elif isinstance(found.result, FitResult):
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
    return ("date" if feature.date else feature.type) + ", with gaps" * feature.has_gaps
