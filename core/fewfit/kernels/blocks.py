"""Threads: split a partition into blocks of whole tasks, and limit BLAS to the allowed cores."""

import math
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import cache
from threading import Lock
from typing import Any, TypeVar, cast

import numpy as np
import scipy.linalg  # noqa: F401  (loads its own BLAS, which `blas_threads` must find)
from threadpoolctl import ThreadpoolController

from fewfit.cgroups import cpu_quota
from fewfit.partitions import add
from fewfit.tasks import Tasks, TaskSet

R = TypeVar("R")
Sums = TypeVar("Sums", bound=tuple[Any, ...])

# A block's cells of x. Less work than MIN_BLOCK is not worth a thread, and more than MAX_BLOCK
# makes large temporaries.
MIN_BLOCK = 400_000
MAX_BLOCK = 4_000_000
# With more than WIDE columns, BLAS factorises a Gram matrix faster on several threads.
WIDE = 300

_ONE_CORE = ContextVar("one_core", default=False)


def map_blocks(tasks: Tasks, work: Callable[[int, int], R], effort: int = 1) -> list[R]:
    """`work(first, last)` for consecutive ranges of tasks with about equal rows, in their order.

    Blocks run at once, so `work` should release the GIL and write only to its own tasks' rows.
    `effort` is its rough cost, in products of x with a vector.
    """
    cells = tasks.x.size
    threads = max(1, effort * cells // MIN_BLOCK)
    threads = 1 if threads == 1 or _ONE_CORE.get() else min(threads, cores())
    if threads == 1 and cells <= MAX_BLOCK:
        return [work(0, tasks.n_tasks)]
    count = threads * math.ceil(cells / (threads * MAX_BLOCK))
    cuts = tasks.offsets.searchsorted([tasks.n_rows * i // count for i in range(count + 1)])
    edges = sorted(set(cuts.tolist()))
    queue = iter(range(len(edges) - 1))
    results: dict[int, R] = {}
    errors = np.geterr()

    def drain() -> None:
        with np.errstate(**errors):
            for block in queue:
                results[block] = work(edges[block], edges[block + 1])

    helpers = [_pool().submit(drain) for _ in range(threads - 1)]
    drain()
    for helper in helpers:
        # On a busy machine a helper may not have started, and nothing is left for it.
        if not helper.cancel():
            helper.result()
    return [results[block] for block in range(len(edges) - 1)]


def sum_blocks(tasks: Tasks, work: Callable[[int, int], Sums], effort: int = 1) -> Sums:
    """The sums, entry by entry, of the tuples that `work(first, last)` returns.

    They are added in the tasks' order, so the rounding does not depend on which thread is faster.
    """
    total: tuple[Any, ...] = ()
    waiting: dict[int, tuple[int, Sums]] = {}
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
    return cast(Sums, total)


@contextmanager
def on_one_core() -> Iterator[None]:
    """Start no threads, for a caller that keeps the other cores busy itself."""
    token = _ONE_CORE.set(True)
    try:
        with blas_threads(1):
            yield
    finally:
        _ONE_CORE.reset(token)


def cores() -> int:
    """How many cores this process may use, by its affinity and its container's CPU quota."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(allowed or 1, cpu_quota()))


def blas_for(tasks: TaskSet) -> AbstractContextManager[None]:
    """Hold BLAS to the allowed cores, or to one if its matrices will be small.

    On a busy machine, threads that wait for each other make small products many times slower.
    """
    return blas_threads(cores() if tasks.n_features > WIDE else 1)


@contextmanager
def blas_threads(limit: int) -> Iterator[None]:
    """Hold BLAS to at most `limit` threads, and never raise a count that the user has lowered."""
    lowered = [
        (blas, count) for blas in _blas().lib_controllers if (count := blas.num_threads) > limit
    ]
    for blas, _ in lowered:
        blas.set_num_threads(limit)
    try:
        yield
    finally:
        for blas, count in lowered:
            blas.set_num_threads(count)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="fewfit")


if hasattr(os, "register_at_fork"):
    # A child inherits the pool but none of its threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)
