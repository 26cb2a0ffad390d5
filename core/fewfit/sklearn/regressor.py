"""A `Pipeline` as a scikit-learn regressor, whose task is a column of X."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from fewfit.arrays import Floats, Ints
from fewfit.errors import InputError, NotInstalledError
from fewfit.features.columns import cells_of, is_frame
from fewfit.features.spelling import count, fold, make_unique, show, show_all
from fewfit.fitting import Rank
from fewfit.pipeline import Pipeline
from fewfit.pipeline.known import spell_id
from fewfit.pipeline.table import Missing


@dataclass(frozen=True)
class Cells:
    """A column of an array, with the methods of a frame's column that a pipeline calls."""

    values: NDArray[Any]

    @property
    def dtype(self) -> Any:
        return self.values.dtype

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: slice | Ints) -> "Cells":
        return Cells(self.values[rows])

    def to_numpy(self) -> NDArray[Any]:
        return self.values

    def to_list(self) -> list[Any]:
        is_date = self.dtype.kind == "M"  # in nanoseconds, it would come out as an integer
        cells: list[Any] = (self.values.astype("M8[us]") if is_date else self.values).tolist()
        return cells


@dataclass(frozen=True)
class Table:
    """A `Frame` of columns from anywhere, put together without a copy."""

    by_name: dict[str, Any]

    @property
    def columns(self) -> list[str]:
        return list(self.by_name)

    def __len__(self) -> int:
        return len(next(iter(self.by_name.values())))

    def __getitem__(self, key: str | slice | Ints) -> Any:
        if isinstance(key, str):
            return self.by_name[key]
        by_position = (getattr(column, "iloc", column) for column in self.by_name.values())
        return Table(dict(zip(self.by_name, (part[key] for part in by_position), strict=True)))

    def ids(self, task: Sequence[str]) -> list[str]:
        """Each row's values in these columns, joined by `/`; or "" if one of them is a gap."""
        parts = (map(spell_id, cells_of(self[name])) for name in task)
        return ["/".join(key) if all(key) else "" for key in zip(*parts, strict=True)]


try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils import check_array, check_consistent_length, check_random_state
    from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data
except ImportError as error:
    message = "fewfit.sklearn needs scikit-learn 1.6 or later. Install fewfit[sklearn]."
    raise NotInstalledError(message) from error

# A column of X, by its name or its position.
Column = str | int
Columns = Column | Sequence[Column]


class FewShotRegressor(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Learns what related tasks share, and predicts each task from its own few rows.

    X is a pandas or Polars frame, or an array, and may hold text, dates and gaps. A task that has
    given no rows is predicted as the population, and a new level as training's mix of levels.

    Args:
        task: The column of X that says which task a row belongs to, or several that do. A column
            is given by its name or its position.
        method: One of `fewfit.METHODS`.
        rank: The dimension of the shared subspace, or "auto" to choose it.
        params: The method's own parameters.
        categorical: Columns whose numbers are codes.
        log: Positive columns to take the logarithm of. The target goes by its series' name, or "y".
        time: The column that orders each task's rows.
        date_format: Settles dates such as 01/03/2024: "dmy", "mdy" or a `strptime` pattern.
        missing: "keep" takes gaps in features, and leaves out training rows that name no task.
            "error" refuses both.
        intercept, standardize: As for `fewfit.fit`.
        random_state: Seeds the random starts and the held-out splits.

    Attributes:
        pipeline_: The fitted `Pipeline`, which can also `save` itself.
        n_features_in_, feature_names_in_: Of X, its task column included.
    """

    def __init__(
        self,
        task: Columns = 0,
        *,
        method: str = "auto",
        rank: Rank = "auto",
        params: Mapping[str, Any] | None = None,
        categorical: Columns = (),
        log: Columns = (),
        time: Column | None = None,
        date_format: str | None = None,
        missing: Missing = "keep",
        intercept: bool = True,
        standardize: bool = True,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.task = task
        self.method = method
        self.rank = rank
        self.params = params
        self.categorical = categorical
        self.log = log
        self.time = time
        self.date_format = date_format
        self.missing = missing
        self.intercept = intercept
        self.standardize = standardize
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:  # noqa: N803
        """Learn from the n rows of all tasks, in any order, and their n targets.

        `sample_weight` (n,) divides each row's noise variance. Intervals are for a weight of 1.
        """
        self.__dict__.pop("pipeline_", None)  # a fit that fails must not leave half of the last one
        table = self._read(X, reset=True)
        targets, names = self._targets(table, y), table.columns
        given = getattr(y, "name", None)
        (target,) = make_unique([given if given and isinstance(given, str) else "y"], taken=names)
        task = _names("task", self.task, names)
        if not task:
            raise InputError("`task` must name the column of X that holds each row's task.")
        weight = None
        if sample_weight is not None:
            (weight,) = make_unique(["sample_weight"], taken=[*names, target])
            table = _with_weights(table, weight, sample_weight)
        table, targets = self._with_a_task(table, targets, task)
        seed = self.random_state
        if not isinstance(seed, Integral):
            seed = check_random_state(seed).randint(2**31 - 1)
        pipeline = Pipeline.fit(
            Table(table.by_name | {target: Cells(targets)}),
            task=task,
            target=target,
            categorical=_names("categorical", self.categorical, names),
            log=_names("log", self.log, names, target),
            missing=self.missing,
            dates=True,
            time=next(iter(_names("time", self.time, names)), None),
            date_format=self.date_format,
            weight=weight,
            method=self.method,
            rank=self.rank,
            params=self.params,
            intercept=self.intercept,
            standardize=self.standardize,
            seed=seed,
        )
        self.pipeline_, self._columns, self._task_columns = pipeline, names, task
        for notice in pipeline.model.warnings:
            warnings.warn(notice.message, UserWarning, stacklevel=2)
        return self

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:  # noqa: N803
        """Add rows to their tasks, known or new. What tasks share stays. A first call fits."""
        if not self.__sklearn_is_fitted__():
            return self.fit(X, y, sample_weight)
        table, task = self._read(X, reset=False), self._task_columns
        if sample_weight is not None:
            if not self.pipeline_.encoder.carried:
                raise InputError("`fit` had no `sample_weight`. Give it one, even if it is all 1.")
            table = _with_weights(table, self.pipeline_.encoder.features[-1].name, sample_weight)
        table, targets = self._with_a_task(table, self._targets(table, y), task)
        ids = table.ids(task)
        self.pipeline_ = self.pipeline_.extend(table, targets, task=ids, unknown_level="average")
        return self

    def predict(self, X: Any) -> Floats:  # noqa: N803
        """(n,) each row's prediction for its own task."""
        table = self._read(X, reset=False)
        return np.asarray(self.pipeline_.predict(table, **self._forecast(table)))

    def predict_interval(self, X: Any, level: float = 0.9) -> Floats:  # noqa: N803
        """(n, 2) lower and upper bounds that hold each row's target with probability `level`."""
        table = self._read(X, reset=False)
        return np.column_stack(self.pipeline_.interval(table, level, **self._forecast(table)))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "pipeline_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "keep"
        return tags

    def _read(self, x: Any, *, reset: bool) -> Table:
        if not reset:
            check_is_fitted(self)
        if is_frame(x) and len(x) and len(x.columns):
            names = [str(name) for name in x.columns]
            columns = [x[name] for name in x.columns]
        else:
            if isinstance(x, list | tuple):  # NumPy would turn numbers beside text into text
                x = np.array(x, dtype=object)
            x = check_array(x, dtype=None, ensure_all_finite=False, estimator=self)
            if x.dtype == object and not {dict, list, set}.isdisjoint(map(type, x.flat)):
                raise TypeError("The argument must be a table of strings, numbers and dates.")
            names = [f"x{place}" for place in range(x.shape[1])]
            columns = [Cells(column) for column in x.T]
        if len(set(names)) < len(names):
            raise InputError("X has two columns of the same name. Rename or remove one.")
        validate_data(self, x, skip_check_array=True, reset=reset)
        return Table(dict(zip(names if reset else self._columns, columns, strict=True)))

    def _targets(self, table: Table, y: Any) -> Floats:
        if y is None:
            name = type(self).__name__
            raise ValueError(f"{name} requires y to be passed, but the target y is None.")
        column = column_or_1d(y, warn=True)
        targets: Floats = check_array(column, dtype=np.float64, ensure_2d=False, input_name="y")
        check_consistent_length(table, targets)
        return targets

    def _with_a_task(self, table: Table, y: Floats, task: list[str]) -> tuple[Table, Floats]:
        """Leaves out the rows that name no task, as an upload does."""
        kept = np.flatnonzero([bool(id_) for id_ in table.ids(task)])
        if len(kept) == len(y):
            return table, y
        lacking = f"The task is empty in {count(len(y) - len(kept), 'row')} of {len(y):,}"
        if self.missing != "keep" or not len(kept):
            raise InputError(f"{lacking}. Drop those rows or name their task.", "invalid_task")
        warnings.warn(f"{lacking}. Those rows were left out.", UserWarning, stacklevel=3)
        return table[kept], y[kept]

    def _forecast(self, table: Table) -> dict[str, Any]:
        ids = table.ids(self._task_columns)
        return {"task": ids, "unknown_task": "population", "unknown_level": "average"}


def _with_weights(table: Table, name: str, given: Any) -> Table:
    """With a column of weights. One number stands for every row."""
    weights = np.full(len(table), given) if isinstance(given, Real) else given
    weights = check_array(weights, dtype=np.float64, ensure_2d=False, input_name="sample_weight")
    if weights.shape != (len(table),):
        raise InputError(f"sample_weight has the shape {weights.shape}, not ({len(table)},).")
    return Table(table.by_name | {name: Cells(weights)})


def _names(option: str, given: Columns | None, names: list[str], *others: str) -> list[str]:
    """The columns that an option gives, by name. It may also name one of the `others`."""
    known = [*names, *others]
    spellings = {fold(name): name for name in known} | {name: name for name in known}
    found = []
    for column in () if given is None else np.array(given, dtype=object).flat:
        if isinstance(column, Integral) and -len(names) <= int(column) < len(names):
            found.append(names[column])
        elif isinstance(column, str) and fold(column) in spellings:
            found.append(spellings.get(column) or spellings[fold(column)])
        else:
            message = (
                f"There is no column {show(column)} for `{option}`. Give a position from 0 to "
                f"{len(names) - 1}, or one of {show_all(known)}."
            )
            raise InputError(message, "missing_column")
    return found
