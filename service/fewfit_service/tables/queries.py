"""A file of rows to score. It is read as a training file is, but no row is ever dropped."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fewfit_service.errors import Fault, ServiceError
from fewfit_service.feature import Feature
from fewfit_service.settings import Settings
from fewfit_service.tables.convert import read_ids
from fewfit_service.tables.encoder import Encoder, Floats
from fewfit_service.tables.formats import open_source
from fewfit_service.tables.kinds import choose_marks
from fewfit_service.tables.levels import Levels
from fewfit_service.tables.numbers import to_numbers
from fewfit_service.tables.options import Dialect, Mark, UnknownLevel
from fewfit_service.tables.roles import DEFAULT_TASK, find_column, places_by_name
from fewfit_service.tables.source import Source, Upload, no_rows, simplified
from fewfit_service.tables.spelling import ID_RULE, fold, is_unfit_id, show, show_all, spelled
from fewfit_service.tables.survey import survey


@dataclass(frozen=True)
class Queries:
    """The rows of a file, in its order."""

    tasks: pl.Series | None
    """Each row's task id, or None if the file has no task column."""
    problems: pl.Series
    """Null, or why the row cannot be scored."""
    frame: pl.DataFrame
    encoder: Encoder
    source: Source
    marks: dict[str, Mark]
    scratch: Path

    def __len__(self) -> int:
        return len(self.problems)

    def encode(self, row_indices: Sequence[int] | NDArray[np.integer] | pl.Series) -> Floats:
        """The (n, d) matrix of the given rows, which must have no problem."""
        # Where unknown levels are errors, they are already among the problems.
        return self.encoder.encode_frame(self.frame[row_indices, :], "average")


def read_queries(
    path: Path,
    dialect: Dialect,
    task: str | None,
    encoder: Encoder,
    unknown_level: UnknownLevel,
    settings: Settings,
    scratch: Path,
) -> Queries:
    """Read a file of any format. It and `scratch` must last until the scores are written."""
    expected = [task or DEFAULT_TASK[0], *(feature.name for feature in encoder.features)]
    upload = Upload(path, dialect, expected, settings, scratch, path.stat().st_size)
    source = open_source(upload)
    features = _find_features(source.names, encoder)
    task_column = None
    if task or DEFAULT_TASK[0] in places_by_name(source.names):
        task_column = str(find_column("task", task, DEFAULT_TASK, source.names))
    marks = _find_marks(source, features, upload)

    frames, ids, problems = [], [], []
    for batch in map(simplified, source.batches()):
        typed, faults = _read_features(batch, features, marks, encoder.log, unknown_level)
        if task_column is not None:
            ids.append(read_ids(batch, task_column, source.names[int(task_column)]))
            typed = typed.with_columns(task=ids[-1])
            faults.append(pl.when(pl.col("task").is_null()).then(pl.lit("the task is missing")))
            faults.append(pl.when(is_unfit_id(pl.col("task"))).then(pl.lit(ID_RULE)))
        cells = batch.select(pl.col(*features).name.prefix("cell "))
        first_fault = pl.coalesce(*faults, pl.lit(None, pl.String)).alias("error")
        problems.append(typed.hstack(cells).with_columns(first_fault).get_column("error"))
        frames.append(typed.select(*features))
    frame = pl.concat(frames, rechunk=False)
    frame.columns = [feature.name for feature in features.values()]
    tasks = pl.concat(ids).alias("task") if ids else None
    return Queries(tasks, pl.concat(problems), frame, encoder, source, marks, scratch)


def _find_features(names: Sequence[str], encoder: Encoder) -> dict[str, Feature]:
    """The model's features, by their keys in a batch."""
    places = places_by_name(names)
    absent = [feature.name for feature in encoder.features if fold(feature.name) not in places]
    if absent:
        detail = (
            f"The file lacks {show_all(absent)}, which the model needs. "
            f"Its columns are: {show_all(names)}."
        )
        faults = [Fault(column=name, message="is missing") for name in absent]
        raise ServiceError(422, "missing_feature", detail, faults)
    return {str(places[fold(feature.name)]): feature for feature in encoder.features}


def _find_marks(source: Source, features: Mapping[str, Feature], upload: Upload) -> dict[str, Mark]:
    """Every column of numbers has a say in the decimal mark, as it has in training."""
    batches = map(simplified, source.batches())
    n_rows, tallies = survey(batches, range(len(source.names)), source, upload)
    if not n_rows:
        raise no_rows(source.names)
    for column, feature in features.items():
        if tallies[column].nested:
            detail = f"The column {show(feature.name)} holds lists, objects or raw bytes."
            raise ServiceError(422, "nested_column", detail)
    numeric = [column for column, feature in features.items() if feature.type == "numeric"]
    return choose_marks(numeric, tallies, source, upload.dialect.decimal)[0]


def _read_features(
    batch: pl.DataFrame,
    features: Mapping[str, Feature],
    marks: dict[str, Mark],
    log: Sequence[str],
    unknown_level: UnknownLevel,
) -> tuple[pl.DataFrame, list[pl.Expr]]:
    """A batch's typed features, and expressions that say what is wrong with a row, or give null."""
    schema = batch.schema
    labelled = [column for column in features if column not in marks]
    columns = to_numbers(batch, marks).get_columns() if marks else []
    columns += batch.select(spelled(c, schema[c]).fill_null("") for c in labelled).get_columns()
    typed = pl.DataFrame(columns)
    faults = []
    for column, feature in features.items():
        value, name = pl.col(column), pl.lit(f"column {show(feature.name)}: ")
        cell = "'" + pl.col(f"cell {column}").cast(pl.String).fill_null("").str.head(80) + "'"
        if column in marks:
            fault = (
                pl.when(value.is_null())
                .then(name + "the value is missing or infinite")
                .when(value.is_nan())
                .then(name + cell + " is not a number")
                .when((value <= 0) & (feature.name in log))
                .then(name + "the model takes its log, so it must be above 0")
            )
            faults.append(fault)
        elif unknown_level == "error":
            new = pl.lit(Levels(feature.levels or ()).codes(typed.get_column(column)) < 0)
            faults.append(pl.when(new).then(name + "the level " + cell + " was not in training"))
    return typed, faults
