"""The commands that list, promote, export and delete what the service holds."""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from fewfit_service.cli.common import AsJson, Exit, Ref, Url, connect, fail

if TYPE_CHECKING:
    from fewfit_service.client import Client


def models(
    ref: Annotated[
        str | None,
        Argument(metavar="[MODEL]", help="A name for its versions; name@3 or name@alias for one."),
    ] = None,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """List the models or one model's versions, or show how one version is doing."""
    from fewfit_service.cli import display

    with connect(url) as client:
        if ref is None or "@" not in ref:
            found = client.models() if ref is None else client.versions(ref)
            display.show(found, as_json, display.models)
            return
        version = client.model(ref)
        display.show(version, as_json, lambda version: display.model(version, client.url))
        if not as_json:
            display.monitor(client.monitor(version), version)
        display.notices(version.warnings)


def rows(
    ref: Ref,
    task: Annotated[str, Option(help="The task's id.")],
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Show a task's rows. `adapt --overwrite` corrects one, and `delete --time` removes one."""
    from fewfit_service.cli import display

    with connect(url) as client:
        version = client.model(ref)
        found = client.rows(version, task)
    display.show(found, as_json, lambda found: display.task_rows(found, version.target))


def summary(ref: Ref, url: Url = None, as_json: AsJson = False) -> None:
    """Show the effects with their standard errors, and the variance components."""
    from fewfit_service.cli import display

    with connect(url) as client:
        display.show(client.summary(ref), as_json, display.summary)


def datasets(
    id: Annotated[str | None, Argument(help="Show the dataset with this id.")] = None,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """List the datasets, the newest first, or show one."""
    from fewfit_service.cli import display

    with connect(url) as client:
        if id is None:
            display.show(client.datasets(), as_json, display.datasets)
            return
        dataset = client.dataset(id)
    display.show(dataset, as_json, display.dataset)
    display.notices(dataset.warnings)


def jobs(
    id: Annotated[str | None, Argument(help="Show the job with this id.")] = None,
    cancel: Annotated[bool, Option("--cancel", help="Stop that job first.")] = False,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """List the jobs, the newest first, or show or cancel one."""
    from fewfit_service.cli import display

    if cancel and id is None:
        fail("--cancel needs a job's id. `fewfit jobs` lists them.", Exit.USAGE)
    with connect(url) as client:
        if id is None:
            display.show(client.jobs(), as_json, display.jobs)
            return
        job = client.cancel(id) if cancel else client.job(id)
    display.show(job, as_json, lambda job: display.job(job, client.url))


def promote(
    ref: Ref,
    alias: Annotated[str, Argument(help="The alias that callers ask for, as name@alias.")] = "live",
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Point an alias at a version, to release it or to roll back."""
    from fewfit_service.cli import display

    if alias.isdecimal():
        fail(f"Write the version as {ref.partition('@')[0]}@{alias}, then the alias.", Exit.USAGE)
    with connect(url) as client:
        version = client.model(ref)
        before = next(
            (v.version for v in client.versions(version.name) if alias in v.aliases), None
        )
        moved = client.set_alias(version.name, alias, version.version)
    was = "" if before in (None, moved.version) else f" It was version {before}."
    text = f"{moved.name}@{alias} is version {moved.version}.{was}"
    display.show(moved, as_json, lambda _: display.say(text))


def export(
    ref: Ref,
    output: Annotated[
        Path | None,
        Option(
            "--output",
            "-o",
            dir_okay=False,
            help="The file to write.",
            show_default="NAME-VERSION.fewfit",
        ),
    ] = None,
    tasks: Annotated[
        bool, Option("--tasks", help="Add every task, with its training rows and its stored rows.")
    ] = False,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Save a version as one file, from which fewfit.load predicts without the service."""
    from fewfit.pipeline.archive import replacing
    from fewfit_service.cli import display

    with connect(url, tasks="tasks") as client:
        version = client.model(ref)
        path = output or Path(f"{version.name}-{version.version}.fewfit")
        with replacing(path) as file:
            size = file.write(client.export(version, tasks=tasks))
    written = {"model": version.name, "version": version.version, "file": str(path), "bytes": size}
    held = "with every task's rows" if tasks else "without its tasks"
    text = f"Wrote {version.name}@{version.version} to {path}, {held}: {size:,} bytes."
    display.show(written, as_json, lambda _: print(text, file=sys.stderr))


def delete(
    what: Annotated[
        str,
        Argument(help="A dataset's or job's id; name for a whole model; name@3; name@alias."),
    ],
    task: Annotated[str | None, Option(help="Delete only this task of the model.")] = None,
    time: Annotated[
        str | None, Option(help="With --task: delete only its rows at this time.")
    ] = None,
    keep_training: Annotated[
        bool, Option("--keep-training", help="With --task: keep the task's training rows.")
    ] = False,
    yes: Annotated[bool, Option("--yes", "-y", help="Do not ask first, at a terminal.")] = False,
    url: Url = None,
    as_json: AsJson = False,
) -> None:
    """Delete a dataset, a job, a model, a version, an alias, a task or a task's row."""
    from fewfit_service.cli import display

    if keep_training and task is None:
        fail("--keep-training needs --task.", Exit.USAGE)
    if time is not None and (task is None or keep_training):
        fail("--time needs --task, and does not go with --keep-training.", Exit.USAGE)
    with connect(url) as client:
        described, remove = _deletion(client, what, task, keep_training)
        if task is not None and time is not None:
            described = f"the rows of task {task!r} at {time} from every version"
            remove = partial(client.delete_rows, what, task, time)
        if sys.stdin.isatty() and not yes:
            typer.confirm(f"Delete {described}?", abort=True, err=True)
        remove()
    display.show(
        {"deleted": what, "task": task}, as_json, lambda _: display.say(f"Deleted {described}.")
    )


def _deletion(
    client: "Client", what: str, task: str | None, keep_training: bool
) -> tuple[str, Callable[[], None]]:
    """What would be deleted, in words, and the call that does it. Refuses what is not there."""
    from fewfit.features.spelling import count

    # A model's name may start as an id does.
    is_id = task is None and what.startswith(("ds_", "job_")) and "@" not in what
    if is_id and all(model.name != what for model in client.models()):
        if what.startswith("job_"):
            return f"the job {what}", partial(client.delete_job, client.job(what))
        dataset = client.dataset(what)
        return f"the dataset {what}, {dataset.name!r}", partial(client.delete_dataset, dataset)
    model, label = client.model(what), what.partition("@")[2]
    if task is not None:
        rows = "stored" if keep_training else "stored and training"
        described = f"the {rows} rows of task {task!r} from every version of {model.name}"
        return described, partial(client.delete_task, model, task, keep_training=keep_training)
    if not label:
        versions = count(len(client.versions(what)), "version")
        described = f"the model {what}, with its {versions}, aliases and stored tasks"
        return described, partial(client.delete_model, what)
    if label.isdecimal():
        return f"version {model.version} of {model.name}", partial(client.delete_model, model)
    described = f"the alias {what}, but not its version {model.version}"
    return described, partial(client.delete_alias, model.name, label)
