"""Add up what blocks of tasks return, without holding every block's result at once."""

from collections.abc import Callable
from threading import Lock
from typing import Any, TypeVar, cast

from fewfit.kernels.blocks import blas_threads, map_blocks
from fewfit.partitions import add
from fewfit.tasks import Tasks

R = TypeVar("R", bound=tuple[Any, ...])


def sum_blocks(tasks: Tasks, work: Callable[[int, int], R], effort: int = 1) -> R:
    """The sums, entry by entry, of the tuples that `work(first, last)` returns.

    They are added in the tasks' order, so the rounding does not depend on which thread is faster.
    """
    total: tuple[Any, ...] = ()
    waiting: dict[int, tuple[int, R]] = {}
    done, lock = 0, Lock()

    def run(first: int, last: int) -> None:
        nonlocal total, done
        result = work(first, last)
        with lock:
            waiting[first] = last, result
            while done in waiting:
                done, part = waiting.pop(done)
                total = add(total, part) if total else part

    with blas_threads(1):  # the blocks already take every core
        map_blocks(tasks, run, effort)
    return cast(R, total)
