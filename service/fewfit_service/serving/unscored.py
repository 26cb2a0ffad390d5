"""Why rows of a file got no prediction: one notice for each kind of reason, with its remedy."""

import polars as pl

from fewfit import Notice
from fewfit.features.feature import Levels
from fewfit.features.spelling import count, show, show_all
from fewfit_service.models.served import Served
from fewfit_service.reading import Queries
from fewfit_service.serving.predicting import no_task
from fewfit_service.wire.serving import ScoreOptions

MAX_NAMED, MAX_REASON = 3, 200


def reasons(
    served: Served, queries: Queries, errors: pl.Series, options: ScoreOptions
) -> list[Notice]:
    """`errors` has each row's error, or null."""
    rows = errors.is_not_null().arg_true()
    if rows.is_empty():
        return []
    found, is_explained = [], pl.repeat(False, len(rows), eager=True)
    if options.task_id is None and queries.tasks is not None:
        tasks = queries.tasks[rows]
        details = {task: no_task(served, task).detail for task in tasks.drop_nulls().unique()}
        expected = tasks.replace_strict(details, default=None, return_dtype=pl.String)
        if (is_explained := errors[rows].eq_missing(expected)).any():
            new = tasks.filter(is_explained)
            named = show_all(new.unique(maintain_order=True).to_list(), MAX_NAMED)
            message = f"In {count(len(new), 'row')}, the task is new to the model: {named}."
            found.append(Notice("unknown_task", message, remedies=("unknown_task=population",)))
    for feature in queries.encoder.features if options.unknown_level == "error" else ():
        if not feature.levels or feature.role:
            continue
        cells, levels = queries.frame[rows].get_column(feature.name), Levels.of(feature)
        labels = [c for c in cells.unique(maintain_order=True) if c and levels.find(c) is None]
        if (is_new := cells.is_in(labels).fill_null(value=False) & ~is_explained).any():
            message = (
                f"In {count(int(is_new.sum()), 'row')}, {show(feature.name)} has a label that is "
                f"new to the model: {show_all(labels, MAX_NAMED)}."
            )
            remedies = ("unknown_level=average",)
            found.append(Notice("unknown_level", message, (feature.name,), remedies))
            is_explained |= is_new
    if len(others := rows.filter(~is_explained)):
        first = errors[others[0]][:MAX_REASON].rstrip(".")
        message = f"{count(len(others), 'row')} could not be used. In the first, {first}."
        found.append(Notice("unusable_rows", message))
    return found
