"""Splits the tasks that a request names into groups, so that it holds only one group at a time.

An id of a few bytes can name a task that takes megabytes once it is adapted.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import TypeVar

import sqlalchemy as sa

from fewfit.model.conditioning import EXACT_ROWS
from fewfit_service.models.served import Served
from fewfit_service.tasks import merging
from fewfit_service.tasks.merging import Located
from fewfit_service.tasks.state import Loaded, TaskState

T = TypeVar("T")

GROUP_BYTES = 32 << 20


def plan(conn: sa.Connection, served: Served, ids: Sequence[str]) -> list[list[str]]:
    """Groups tasks before they are loaded, in the order that is quickest to read."""
    found = merging.find(conn, served.name, served.dataset, ids)
    ordered = sorted(found, key=lambda task: found[task].training.start)
    return list(_packed(((task, _most_bytes(served, found[task])) for task in ordered), len(ids)))


def as_loaded(
    states: Iterable[tuple[str, Loaded]], most: int
) -> Iterator[list[tuple[str, Loaded]]]:
    """Groups tasks while they are loaded: `most` at a time, or fewer if they are large."""
    sized = (((task, s), s.nbytes if isinstance(s, TaskState) else 0) for task, s in states)
    return _packed(sized, most)


def _most_bytes(served: Served, place: Located) -> int:
    """A task's rows, three matrices over those that are solved for, and any prior of its own."""
    model, n_rows = served.pipeline.model.latent, len(place.training) + place.head.n_rows
    solved = min(n_rows, served.width + 1 if model.is_linear else EXACT_ROWS)
    prior = 0 if place.head.solver == "posterior" else 2 * model.covariance.linear.factor.size
    return 8 * ((1 + n_rows) * max(served.width, merging.MIN_WIDTH) + 3 * solved**2 + prior)


def _packed(sized: Iterable[tuple[T, int]], most: int) -> Iterator[list[T]]:
    group, total = list[T](), 0
    for item, size in sized:
        group.append(item)
        total += size
        if len(group) == most or total >= GROUP_BYTES:
            yield group
            group, total = [], 0
    if group:
        yield group
