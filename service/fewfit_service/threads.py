"""Keeps the event loop free of long work, and bounds the number of callers that wait for it."""

import asyncio
import contextvars
import gc
from collections.abc import AsyncIterator, Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, contextmanager
from functools import partial
from typing import ParamSpec, TypeVar

from fewfit_service.wire.errors import ServiceError

P = ParamSpec("P")
T = TypeVar("T")

# Work that is expected to take under 2 ms runs on the loop: a thread would only delay it.
QUICK_SECONDS = 0.002
# Python runs one thread at a time, so more of them would only keep the loop waiting for its turn.
THREADS, MAX_WAITING = 2, 256

_threads = ThreadPoolExecutor(THREADS, "compute")


class Gate:
    """Lets a few callers work at once, lets a stated number wait, and refuses the rest.

    Callers who give different keys do not hold each other up. It is for the event loop alone.
    """

    def __init__(self, what: str, *, at_once: int, waiting: int, seconds: float = 60) -> None:
        self._what = what
        self._at_once = at_once
        self._most = at_once + waiting
        self._seconds = seconds
        self._present: dict[Hashable, int] = {}
        self._slots: dict[Hashable, asyncio.Semaphore] = {}

    @asynccontextmanager
    async def turn(self, key: Hashable = None) -> AsyncIterator[None]:
        if self._present.get(key, 0) >= self._most:
            raise self._refusal(f"{self._most} are under way or waiting")
        if key not in self._present:
            self._present[key], self._slots[key] = 0, asyncio.Semaphore(self._at_once)
        self._present[key] += 1
        try:
            await self._acquire(slots := self._slots[key])
            try:
                yield
            finally:
                slots.release()
        finally:
            self._present[key] -= 1
            if not self._present[key]:
                del self._present[key], self._slots[key]

    async def _acquire(self, slots: asyncio.Semaphore) -> None:
        try:
            async with asyncio.timeout(self._seconds):
                await slots.acquire()
        except TimeoutError:
            raise self._refusal(f"No turn came within {self._seconds:g} seconds") from None

    def _refusal(self, reason: str) -> ServiceError:
        detail = f"There are too many {self._what}. {reason}. Try again shortly."
        return ServiceError(429, "too_busy", detail, headers={"Retry-After": "1"})


_computing = Gate("long computations", at_once=THREADS, waiting=MAX_WAITING)


async def offload(seconds: float, work: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
    """Runs `work` in a thread, unless the `seconds` that it is expected to take are few."""
    if seconds <= QUICK_SECONDS:
        return work(*args, **kwargs)
    call = partial(contextvars.copy_context().run, work, *args, **kwargs)
    async with _computing.turn():
        return await asyncio.get_running_loop().run_in_executor(_threads, call)


@contextmanager
def collector_paused() -> Iterator[None]:
    """Pauses garbage collection, whose passes over millions of objects would stop every thread."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
