"""Sample tasks by a hash of their ids, so that neither order nor partitioning matters."""

import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fewfit.arrays import Floats
from fewfit.tasks import Tasks, TaskSet

# A sample has about ROWS rows, or WIDE_ROWS if the table has WIDE columns or more.
ROWS, WIDE, WIDE_ROWS = 400_000, 125, 120_000
# A sample has about LEAST_TASKS tasks or more. Long tasks lose rows to make room for them.
LEAST_TASKS = 200
# A table of up to SLACK times a sample's size is taken whole. So sampling twice changes nothing.
SLACK = 1.5


def draws(ids: NDArray[Any]) -> Floats:
    """(T,) a number in [0, 1) for each task, as if at random, from its id alone."""
    if ids.dtype.kind in "iu":
        bits = ids.astype(np.uint64)
    else:
        bits = np.array([zlib.crc32(repr(id_).encode()) for id_ in ids.tolist()], np.uint64)
    # The two rounds of SplitMix64's finaliser, so that neighbouring ids get unrelated numbers.
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return (bits >> np.uint64(11)) / 2.0**53


def sample_size(n_rows: int, n_features: int) -> int:
    """About how many rows the `sample_of` a table has."""
    wanted = ROWS if n_features < WIDE else WIDE_ROWS
    return n_rows if n_rows <= SLACK * wanted else wanted


def is_taken_whole(n_rows: int, n_features: int) -> bool:
    """Whether the `sample_of` a table is all of it."""
    return sample_size(n_rows, n_features) == n_rows


def sample_of(tasks: TaskSet) -> Tasks:
    """The tasks with the lowest `draws`, in that order; or all of a table that is not large.

    A fit makes its choices on these, so it chooses alike in memory and on a cluster.
    """
    wanted = sample_size(tasks.n_rows, tasks.n_features)
    if wanted == tasks.n_rows and isinstance(tasks, Tasks):
        return tasks
    share = max(wanted / tasks.n_rows, LEAST_TASKS / tasks.n_tasks)
    longest = wanted if wanted == tasks.n_rows else wanted // min(tasks.n_tasks, LEAST_TASKS)
    parts = [part for part in tasks.gather(_drawn, share, longest) if part is not None]
    y, sizes, ids = (
        np.concatenate([getattr(part, name) for part in parts]) for name in ("y", "sizes", "ids")
    )
    order = np.lexsort((ids.astype(str), draws(ids)))
    # Find each row's place in the result first, so that x is copied only once.
    places = np.argsort(np.argsort(np.repeat(np.argsort(order), sizes), kind="stable"))
    x, stop = np.empty((len(y), parts[0].x.shape[1])), 0
    for part in parts:
        x[places[stop : (stop := stop + part.n_rows)]] = part.x
    y[places] = y.copy()
    return Tasks(x, y, np.append(0, sizes[order].cumsum()), ids[order], parts[0].roles)


def _drawn(part: Tasks, share: float, longest: int) -> Tasks | None:
    """The tasks whose draw is below `share`, each cut to at most `longest` rows.

    A longer task keeps its latest rows or, without a time, evenly spaced quantiles of its target.
    """
    chosen, time = draws(part.ids) < share, part.roles.time
    kept = np.repeat(chosen, part.sizes)
    for task in np.flatnonzero(chosen & (part.sizes > longest)):
        rows = np.arange(*part.offsets[task : task + 2])
        kept[rows] = False
        if time is None:
            ranks = (2 * np.arange(longest) + 1) * len(rows) // (2 * longest)
            kept[rows[np.argsort(part.y[rows], kind="stable")[ranks]]] = True
        else:
            kept[rows[np.argsort(part.x[rows, time], kind="stable")[-longest:]]] = True
    return part.select(kept) if kept.any() else None
