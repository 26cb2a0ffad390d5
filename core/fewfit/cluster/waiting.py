"""Wait for work on a cluster, and name the cause if the cluster itself fails."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any

from distributed import Client, Future, KilledWorker, wait
from distributed.client import ClosedClientError
from distributed.comm.core import CommClosedError

from fewfit.errors import FewfitError

WATCH_SECONDS = 0.5

# A callback that receives the share of the work that is done. It may raise to cancel the work.
Watch = Callable[[float], None]


class ClusterError(FewfitError):
    """The cluster could not do the work, whatever the data."""

    code = "cluster_failed"


def unwatched(share: float) -> None:
    """The `Watch` for work that nobody follows."""


def wait_for(client: Client, futures: Sequence[Future[Any]], watch: Watch) -> None:
    """Wait for all the futures, but raise the first failure without waiting for the rest."""
    with naming_failures():
        while True:
            with suppress(TimeoutError), client.as_current():
                wait(futures, timeout=WATCH_SECONDS)
            statuses = [future.status for future in futures]
            if "error" in statuses:
                futures[statuses.index("error")].result()
            watch(statuses.count("finished") / len(futures))
            if {"pending", "lost"}.isdisjoint(statuses):
                return


def results_of(client: Client, futures: Sequence[Future[Any]], watch: Watch) -> list[Any]:
    """The results in order."""
    wait_for(client, futures, watch)
    with naming_failures():
        return list(client.gather(futures))


@contextmanager
def naming_failures() -> Iterator[None]:
    """Turn Dask's errors for lost workers and schedulers into a `ClusterError`."""
    try:
        yield
    except KilledWorker:
        message = (
            "Several Dask workers in turn died on the same piece of work. Their logs say why. "
            "If memory ran out, give each worker more, or fewer threads."
        )
        raise ClusterError(message, "workers_died") from None
    except (CancelledError, ClosedClientError, CommClosedError) as error:
        message = "The Dask scheduler went away, or lost data that it cannot compute again."
        raise ClusterError(message, "scheduler_lost") from error
