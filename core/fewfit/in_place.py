"""Tasks that a fit standardises where they lie, so that a large table is held only once."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import ArrayLike

from fewfit.arrays import Floats, Ints
from fewfit.model import Scaling
from fewfit.passes.columns import standardise
from fewfit.tasks import NO_ROLES, ColumnRoles, Tasks, TaskSet

# In cells of x: a block's temporaries stay in the cache.
BLOCK = 32_000


class InPlaceTasks(Tasks):
    """Made with x and y all zero, for the caller to fill. x has room to grow by a column.

    Nothing else may read x during a fit. Afterwards it is as before, to rounding.

    Args:
        n_features: The number d of columns of x.
        offsets: (T + 1,) Task t has the rows `offsets[t]:offsets[t + 1]`.
        ids: (T,) The tasks' names.
        roles: Which columns are the time and dates, if any.
    """

    _room: Floats

    def __init__(
        self, n_features: int, offsets: Ints, ids: ArrayLike, roles: ColumnRoles = NO_ROLES
    ) -> None:
        n_rows = offsets[-1]
        object.__setattr__(self, "_room", np.zeros(n_rows * (n_features + 1)))
        super().__init__(self.matrix(n_rows, n_features), np.zeros(n_rows), offsets, ids, roles)

    def matrix(self, n_rows: int, width: int) -> Floats:
        return self._room[: n_rows * width].reshape(n_rows, width)


@contextmanager
def standardised(tasks: TaskSet, scaling: Scaling) -> Iterator[TaskSet]:
    """The tasks in standardised coordinates, with no copy of x if they are `InPlaceTasks`."""
    if not isinstance(tasks, InPlaceTasks):
        yield tasks.transform(standardise, scaling)
        return
    lead, step = int(scaling.intercept), 1 + BLOCK // (tasks.n_features + 1)
    wide = tasks.matrix(tasks.n_rows, lead + tasks.n_features)
    blocks = [slice(start, start + step) for start in range(0, tasks.n_rows, step)]
    # Wider rows start later, so from the end no row is overwritten before it is read.
    for rows in reversed(blocks):
        wide[rows] = scaling.rows(tasks.x[rows])
    try:
        yield Tasks(
            wide, scaling.targets(tasks.y), tasks.offsets, tasks.ids, tasks.roles.shifted(lead)
        )
    finally:
        for rows in blocks:
            tasks.x[rows] = wide[rows, lead:] * scaling.x_scale + scaling.x_centre
