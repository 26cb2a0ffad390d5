"""Partitions that are Dask futures, and passes over them that are Dask tasks.

On a worker, rows lie in `HeldTasks` and an iteration's state in `HeldValues`, so that Dask can
size, move and spill them. `Steps` run there. `OnWorkers`, in the client, submits the steps.

Dask spends some milliseconds on each of its tasks, which is as long as a quick pass spends on a
partition. So a worker's partitions are bundled, and consecutive `map`s become one task.
"""

import ctypes
import io
import math
import os
import pickle
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, reduce
from typing import Any, Concatenate, Self

import numpy as np
from dask.delayed import Delayed, delayed
from distributed import Client, Future
from numpy.typing import NDArray

from fewfit import kernels
from fewfit.cluster.waiting import Watch, naming_failures, results_of, wait_for
from fewfit.errors import InputError
from fewfit.partitions import Args, Part, Partitioned, Result, add
from fewfit.tasks import Tasks

# The workers add up their sums in groups of FAN_IN, until at most FAN_IN are left to fetch.
FAN_IN = 32
# A worker's partitions are bundled only if they take at most BUNDLED_SHARE of its memory. Larger
# ones get spilled once a fit standardises them, and Dask spills a bundle only as a whole.
BUNDLED_SHARE = 0.3
# The bundles that a worker's threads process at once take at most IN_HAND_SHARE of its memory.
IN_HAND_SHARE = 0.1
# Memory beyond x and y: a task's id, size and offset, and a row's task number.
_TASK_BYTES, _ROW_BYTES = 80, 8
# The options of glibc's `mallopt`, and the trim threshold that Dask gives its workers.
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, DASKS_TRIM = -1, -3, "65536"

Futures = Sequence[Future[Any]]
# Results by partition number. A sum over several partitions is kept under the lowest number.
Results = dict[int, Any]


@dataclass(frozen=True, eq=False)
class HeldTasks:
    """The partitions that one Dask task works on, by their numbers. Empty ones are left out."""

    parts: dict[int, Tasks]

    def __sizeof__(self) -> int:
        return sum(
            part.x.nbytes + part.y.nbytes + part.n_tasks * _TASK_BYTES + part.n_rows * _ROW_BYTES
            for part in self.parts.values()
        )

    def __reduce__(self) -> tuple[Any, ...]:
        fields = {n: (t.x, t.y, t.offsets, t.ids, t.roles) for n, t in self.parts.items()}
        return _restore, (fields,)


def _restore(fields: dict[int, tuple[Any, ...]]) -> HeldTasks:
    parts = {
        number: Tasks(_usable(x), _usable(y), _usable(offsets), ids, roles)
        for number, (x, y, offsets, ids, roles) in fields.items()
    }
    return HeldTasks(parts)


@dataclass(frozen=True, eq=False)
class HeldValues:
    """A value for each partition of a `HeldTasks`, pickled without the partition's rows.

    An iteration's state refers to its rows, which Dask would count and spill again with each state.
    So the pickle holds only the partition's number. The values' own arrays stay outside it, and
    are not copied.
    """

    pickled: bytes
    arrays: list[NDArray[np.uint8]]

    @classmethod
    def of(cls, values: dict[int, Any], held: HeldTasks) -> Self:
        file, buffers = io.BytesIO(), list[pickle.PickleBuffer]()
        pickler = _Pickler(file, protocol=5, buffer_callback=buffers.append)
        pickler.numbers = {id(part): number for number, part in held.parts.items()}
        pickler.dump(values)
        return cls(file.getvalue(), [np.frombuffer(each.raw(), np.uint8) for each in buffers])

    def values(self, held: HeldTasks) -> dict[int, Any]:
        unpickler = _Unpickler(io.BytesIO(self.pickled), buffers=map(_usable, self.arrays))
        unpickler.parts = held.parts
        return dict(unpickler.load())

    def __sizeof__(self) -> int:
        return len(self.pickled) + sum(array.nbytes for array in self.arrays)


class _Pickler(pickle.Pickler):
    numbers: dict[int, int]

    def persistent_id(self, obj: object) -> int | None:
        return self.numbers.get(id(obj))


class _Unpickler(pickle.Unpickler):
    parts: dict[int, Tasks]

    def persistent_load(self, pid: int) -> Tasks:
        return self.parts[pid]


def _usable(array: NDArray[Any]) -> NDArray[Any]:
    """The array, copied if it is unaligned or read-only, as one from disk or network may be."""
    return array if array.flags.writeable and array.ctypes.data % 8 == 0 else array.copy()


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
        reuse_small_arrays()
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
    """All the results, in the order of the partitions' numbers."""
    return dict(sorted(item for results in several for item in results.items()))


def total(several: list[Results]) -> Results:
    """The sum of the results, added in the partitions' order."""
    results = merged(several)
    return {min(results): reduce(add, results.values())} if results else {}


def bundle(several: list[HeldTasks]) -> HeldTasks:
    """Several partitions as one value, without copying their rows."""
    return HeldTasks(merged([held.parts for held in several]))


@cache
def reuse_small_arrays() -> None:
    """Let glibc reuse freed arrays of under 1 MB, which Dask has it return to the system.

    Otherwise page faults for temporaries take a third of a fit's pass, and half of a forecast.
    Larger arrays are still returned, since spilling a partition must free its memory.
    """
    if os.environ.get("MALLOC_TRIM_THRESHOLD_") == DASKS_TRIM:
        with suppress(AttributeError, OSError, TypeError):  # it is not glibc
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(M_MMAP_THRESHOLD, 1 << 20)
            mallopt(M_TRIM_THRESHOLD, 16 << 20)


@dataclass(frozen=True, eq=False)
class OnWorkers(Partitioned[Part]):
    """A value for each partition: its tasks, or what `map` has made of them.

    Attributes:
        client: The cluster.
        watch: Is told the progress of each pass.
        tasks: The futures of `HeldTasks`.
        values: For each of those, a future of `HeldValues`; or none before the first `map`.
        pending: The steps that `map` was given since. They start when a result is asked for.
        depth: How many steps led here. Later steps get a higher priority, so that a partition goes
            through all the steps that are waiting before it is spilled.
    """

    client: Client
    watch: Watch
    tasks: Futures
    values: Futures = ()
    pending: Steps = field(default_factory=Steps)
    depth: int = 0

    @staticmethod
    def load(
        client: Client, parts: Iterable[Delayed | Future[Any]], watch: Watch
    ) -> "OnWorkers[Tasks]":
        """Compute the partitions on the workers, and wait until they are there."""
        held = [delayed(_hold, pure=False)(number, part) for number, part in enumerate(parts)]
        if not held:
            raise InputError("There are no partitions. Give one or more.")
        with naming_failures():
            tasks = client.compute(held)
        wait_for(client, tasks, watch)
        return OnWorkers(client, watch, tasks)

    def bundled(self: "OnWorkers[Tasks]") -> "OnWorkers[Tasks]":
        """The same partitions in fewer futures. None of them moves to another worker."""
        with naming_failures():
            workers = self.client.scheduler_info(n_workers=-1)["workers"]
            homes = self.client.who_has(self.tasks)
            sizes = self.client.nbytes([future.key for future in self.tasks], summary=False)
        by_home: defaultdict[str, list[Future[Any]]] = defaultdict(list)
        for future in self.tasks:
            by_home[min(homes[future.key], default="")].append(future)
        groups, apart = list[Futures](), list[Future[Any]]()
        for home, own in by_home.items():
            count = _count_bundles(sum(sizes[future.key] for future in own), workers.get(home))
            if count and count < len(own):
                groups += [own[start::count] for start in range(count)]
            else:
                apart += own
        return replace(self, tasks=[*apart, *self._submit(bundle, "bundle", groups)])

    def transform(
        self: "OnWorkers[Tasks]",
        work: Callable[Concatenate[Tasks, Args], Tasks],
        *args: Args.args,
        **kw: Args.kwargs,
    ) -> "OnWorkers[Tasks]":
        step = Steps().then(work, args, kw)
        tasks = self._submit(step.tasks, step.name, self.tasks)
        return replace(self, tasks=tasks, depth=self.depth + 1)

    def map(
        self, work: Callable[Concatenate[Part, Args], Result], *args: Args.args, **kw: Args.kwargs
    ) -> Partitioned[Result]:
        start: OnWorkers[Any] = vars(self).get("_started", self)  # so that no step runs twice
        return replace(start, pending=start.pending.then(work, args, kw))

    def gather(
        self, work: Callable[Concatenate[Part, Args], Result], *args: Args.args, **kw: Args.kwargs
    ) -> list[Result]:
        start, step = self._start(), Steps().then(work, args, kw)
        found = self._fetch(start._submit(step.results, step.name, *start._inputs))
        return list(merged(found).values())

    def reduce(
        self, work: Callable[Concatenate[Part, Args], Result], *args: Args.args, **kw: Args.kwargs
    ) -> Result:
        start, step = self._start(), Steps().then(work, args, kw)
        sums = start._submit(step.total, step.name, *start._inputs)
        while len(sums) > FAN_IN:
            groups = [sums[first : first + FAN_IN] for first in range(0, len(sums), FAN_IN)]
            start = replace(start, depth=start.depth + 1)
            sums = start._submit(total, "add", groups)
        result: Result
        (result,) = total(self._fetch(sums)).values()
        return result

    def _start(self) -> "OnWorkers[Part]":
        """The same values, with no step pending."""
        return self._started if self.pending.calls else self

    @cached_property
    def _started(self) -> "OnWorkers[Part]":
        values = self._submit(self.pending.values, self.pending.name, *self._inputs)
        return replace(self, values=values, pending=Steps(), depth=self.depth + 1)

    @property
    def _inputs(self) -> tuple[Futures, ...]:
        return (self.tasks, self.values) if self.values else (self.tasks,)

    def _submit(self, function: Callable[..., Any], name: str, *inputs: Any) -> Futures:
        token = uuid.uuid4().hex
        keys = [(f"{name}-{token}", number) for number in range(len(inputs[0]))]
        if not keys:
            return []
        with naming_failures():
            return list(self.client.map(function, *inputs, key=keys, priority=self.depth + 1))

    def _fetch(self, futures: Futures) -> list[Results]:
        return results_of(self.client, futures, self.watch)


def _hold(number: int, part: object) -> HeldTasks:
    if not (part is None or isinstance(part, Tasks)):
        raise InputError(f"A partition must be a fewfit.Tasks or None, not {type(part).__name__}.")
    return HeldTasks({} if part is None else {number: part})


def _count_bundles(n_bytes: int, worker: dict[str, Any] | None) -> int | None:
    """How many bundles to make of a worker's `n_bytes`. None leaves its partitions apart."""
    if worker is None or (share := n_bytes / (worker["memory_limit"] or math.inf)) > BUNDLED_SHARE:
        return None
    return int(worker["nthreads"]) * max(1, math.ceil(share / IN_HAND_SHARE))
