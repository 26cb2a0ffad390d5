"""Partitions that are Dask futures, and passes over them that are Dask tasks.

Dask spends some milliseconds on each of its tasks, which is as long as a quick pass spends on a
partition. So a worker's partitions are bundled, and consecutive `map`s become one task.
"""

import math
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Concatenate

from dask.delayed import Delayed, delayed
from distributed import Client, Future

from fewfit.cluster import steps
from fewfit.cluster.held import HeldTasks
from fewfit.cluster.steps import Results, Steps
from fewfit.cluster.waiting import Watch, naming_failures, results_of, wait_for
from fewfit.errors import InputError
from fewfit.partitions import Args, Part, Partitioned, Result
from fewfit.tasks import Tasks

# Sums are added on the workers, this many at a time, until no more than this many are left.
FAN_IN = 32
# Partitions that take more than this share of their worker's memory will be spilled once a fit has
# standardised them. They stay apart, since Dask spills and moves a bundle only as a whole.
BUNDLED_SHARE = 0.3
# The bundles that a worker's threads have in hand take at most this share of its memory.
IN_HAND_SHARE = 0.1

Futures = Sequence[Future[Any]]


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
        """Returns once the workers have them."""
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
        return replace(self, tasks=[*apart, *self._submit(steps.bundle, "bundle", groups)])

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
        return list(steps.merged(found).values())

    def reduce(
        self, work: Callable[Concatenate[Part, Args], Result], *args: Args.args, **kw: Args.kwargs
    ) -> Result:
        start, step = self._start(), Steps().then(work, args, kw)
        sums = start._submit(step.total, step.name, *start._inputs)
        while len(sums) > FAN_IN:
            groups = [sums[first : first + FAN_IN] for first in range(0, len(sums), FAN_IN)]
            start = replace(start, depth=start.depth + 1)
            sums = start._submit(steps.total, "add", groups)
        total: Result
        (total,) = steps.total(self._fetch(sums)).values()
        return total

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
    """For partitions of so many bytes. None if they should stay apart, or their worker is gone."""
    if worker is None or (share := n_bytes / (worker["memory_limit"] or math.inf)) > BUNDLED_SHARE:
        return None
    return int(worker["nthreads"]) * max(1, math.ceil(share / IN_HAND_SHARE))
