"""Ragged tasks as one matrix plus offsets."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fewfit.arrays import Floats, Ints, as_floats, require_finite
from fewfit.errors import InputError


@dataclass(frozen=True, eq=False, init=False)
class Tasks:
    """T tasks with N rows in all. Task t, named `ids[t]`, has rows `offsets[t]:offsets[t + 1]`.

    x is (N, d), y (N,), offsets (T + 1,) and ids (T,). Float64 arrays in C order are not copied.
    """

    x: Floats
    y: Floats
    offsets: Ints
    ids: NDArray[Any]

    def __init__(self, x: ArrayLike, y: ArrayLike, offsets: ArrayLike, ids: ArrayLike) -> None:
        object.__setattr__(self, "x", as_floats(x, "x", 2))
        object.__setattr__(self, "y", as_floats(y, "y", 1))
        object.__setattr__(self, "offsets", np.ascontiguousarray(offsets, dtype=np.int64))
        object.__setattr__(self, "ids", _as_ids(ids))
        # The compiled kernels check no bounds: they rely on these.
        if len(self.y) != self.n_rows or self.n_rows == 0:
            raise InputError(
                f"x has {self.n_rows} rows and y {len(self.y)}; give one or more each."
            )
        if self.offsets.shape != (len(self.ids) + 1,):
            raise InputError("offsets must have one more entry than ids.")
        if self.offsets[0] != 0 or self.offsets[-1] != self.n_rows or self.sizes.min() < 1:
            raise InputError("offsets must rise strictly from 0 to the number of rows.")

    @classmethod
    def from_rows(cls, x: ArrayLike, y: ArrayLike, task: ArrayLike) -> Self:
        """Group rows x (N, d), y (N,) by their ids `task` (N,), in order of first appearance."""
        x, y, task = as_floats(x, "x", 2), as_floats(y, "y", 1), _as_ids(task)
        if not len(x) == len(y) == len(task):
            raise InputError(f"x, y and task differ in length: {len(x)}, {len(y)} and {len(task)}.")
        require_finite(x, "x")
        require_finite(y, "y")
        numbers: dict[Any, int] = {}
        owner = np.array([numbers.setdefault(id_, len(numbers)) for id_ in task.tolist()], np.int64)
        if any(id_ is None or id_ != id_ for id_ in numbers):
            raise InputError("task has a missing id. Drop those rows or name their task.")
        offsets = _offsets(np.bincount(owner))
        if (np.diff(owner) < 0).any():
            order = np.argsort(owner, kind="stable")
            x, y, task = x[order], y[order], task[order]
        return cls(x, y, offsets, task[offsets[:-1]])

    @property
    def n_tasks(self) -> int:
        return len(self.ids)

    @property
    def n_rows(self) -> int:
        return len(self.x)

    @property
    def n_features(self) -> int:
        return int(self.x.shape[1])

    @cached_property
    def sizes(self) -> Ints:
        """(T,) the number of rows of each task."""
        return np.diff(self.offsets)

    @cached_property
    def owner(self) -> Ints:
        """(N,) the task number of each row."""
        return np.repeat(np.arange(self.n_tasks), self.sizes)

    def select(self, rows: NDArray[np.bool_]) -> "Tasks":
        """A copy with only the rows marked in the mask (N,), less the tasks left empty."""
        sizes = np.bincount(self.owner[rows], minlength=self.n_tasks)
        kept = sizes > 0
        return Tasks(self.x[rows], self.y[rows], _offsets(sizes[kept]), self.ids[kept])


def _offsets(sizes: Ints) -> Ints:
    return np.concatenate([[0], np.cumsum(sizes)])


def _as_ids(ids: ArrayLike) -> NDArray[Any]:
    # Left to guess a type for a list, NumPy would merge 1 with "1", or round large integers.
    array = np.array(ids, dtype=object) if isinstance(ids, list | tuple) else np.asarray(ids)
    if array.ndim != 1:
        raise InputError(f"Task ids must have 1 dimension, but their shape is {array.shape}.")
    return array
