"""What runs on a Dask worker during a pass."""

import ctypes
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, reduce
from typing import Any

import numpy as np

from fewfit import kernels
from fewfit.cluster.held import HeldTasks, HeldValues
from fewfit.partitions import add

# The options of glibc's `mallopt`, and the trim threshold that Dask gives its workers.
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, DASKS_TRIM = -1, -3, "65536"

# A result for each of some partitions, by its number. A sum has the lowest of their numbers.
Results = dict[int, Any]


@dataclass(frozen=True, eq=False)
class Steps:
    """Calls `work(value, *args, **kw)` to make in turn, each on the last one's result.

    They are one object, so that Dask does not search their arguments for its own keys.
    """

    calls: tuple[tuple[Callable[..., Any], tuple[Any, ...], dict[str, Any]], ...] = ()

    def then(self, work: Callable[..., Any], args: tuple[Any, ...], kw: dict[str, Any]) -> "Steps":
        return Steps((*self.calls, (work, args, kw)))

    @property
    def name(self) -> str:
        """What Dask's dashboard and logs call them."""
        return getattr(self.calls[-1][0], "__name__", "pass").strip("_")

    def results(self, held: HeldTasks, before: HeldValues | None = None) -> Results:
        _reuse_small_arrays()
        values: Results = dict(held.parts) if before is None else before.values(held)
        # As in `fit`. Dask keeps every core busy with partitions of its own.
        with kernels.blocks.on_one_core(), np.errstate(all="ignore"):
            for number in values:
                for work, args, kw in self.calls:
                    values[number] = work(values[number], *args, **kw)
        return values

    def total(self, held: HeldTasks, before: HeldValues | None = None) -> Results:
        return total([self.results(held, before)])

    def values(self, held: HeldTasks, before: HeldValues | None = None) -> HeldValues:
        return HeldValues.of(self.results(held, before), held)

    def tasks(self, held: HeldTasks) -> HeldTasks:
        return HeldTasks({n: part for n, part in self.results(held).items() if part is not None})


def merged(several: list[Results]) -> Results:
    """In the order of the partitions' numbers."""
    return dict(sorted(item for results in several for item in results.items()))


def total(several: list[Results]) -> Results:
    results = merged(several)
    return {min(results): reduce(add, results.values())} if results else {}


def bundle(several: list[HeldTasks]) -> HeldTasks:
    """Nothing is copied."""
    return HeldTasks(merged([held.parts for held in several]))


@cache
def _reuse_small_arrays() -> None:
    """Under Dask's setting, glibc gives every freed array back to the system at once.

    A pass would spend a third of its time getting the pages of its temporaries again. Arrays of
    over 1 MB, such as a partition's, still go back, as Dask needs them to when it spills.
    """
    if os.environ.get("MALLOC_TRIM_THRESHOLD_") == DASKS_TRIM:
        with suppress(AttributeError, OSError, TypeError):  # it is not glibc
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(M_MMAP_THRESHOLD, 1 << 20)
            mallopt(M_TRIM_THRESHOLD, 16 << 20)
