"""Makes faults at random under load, then checks that nothing was lost or doubled.

    python -m benchmarks.faults [--database postgres|sqlite] [--faults 200] [--seed 0]

Two replicas and two workers share one database. All is on loopback. Filling the disk needs root,
to mount a small one.
"""

import argparse
import random
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path

import sqlalchemy as sa

from benchmarks.faults.injection import Faults
from benchmarks.faults.load import LIVE, TASKS, Load
from benchmarks.faults.planner import Planner, rows_held
from fewfit_service.models import store as models
from fewfit_service.models.served import Served
from fewfit_service.storage import schema
from fewfit_service.storage.db import Database
from fewfit_service.tasks import store as stored_tasks
from tests.harness import CannotMountError, Postgres, Process, Server, small_disk, until

DISK_MEGABYTES = 192
TAKEOVER_SECONDS = 4
DRAIN_SECONDS = 900


def deploy(stack: ExitStack, database: str, seed: int) -> tuple[Faults, str]:
    """The running service, and its database's URL."""
    enter = stack.enter_context
    folder = disk = Path(enter(tempfile.TemporaryDirectory()))
    try:
        disk = enter(small_disk(DISK_MEGABYTES))
    except CannotMountError as error:
        print(f"The disk will not be filled: {error}.")
    postgres = enter(Postgres()) if database == "postgres" else None
    if postgres:
        url = postgres.new_database(postgres.place_on(disk) if disk.is_mount() else "")
    else:
        url = f"sqlite:///{disk}/fewfit.db"
    settings = {"database_url": url, "takeover_seconds": TAKEOVER_SECONDS}
    settings["prefix"] = ["env", "PYTHONFAULTHANDLER=1"]
    replicas = [enter(Server(folder, "--no-worker", **settings)) for _ in range(2)]
    workers = [enter(Process(folder, "worker", **settings)) for _ in range(2)]
    load = Load([replica.ready() for replica in replicas])
    load.set_up()
    return Faults(load, replicas, workers, postgres, disk, random.Random(seed)), url


def run(faults: Faults, planner: Planner, count: int) -> Counter[str]:
    load, made = faults.load, Counter()
    paces = [(load.append, 0.1), (load.append, 0.1), (load.predict, 0.1)]
    paces += [(load.upload, 2), (load.fit, 10)]
    paces += [(planner.correct, 0.2), (planner.forecast, 0.5), (planner.refit, 15)]
    with ThreadPoolExecutor(len(paces)) as pool:
        callers = [pool.submit(load.keep_up, *pace) for pace in paces]
        try:
            while made.total() < count and not load.over.is_set():
                if (fault := faults.draw())():
                    made[fault.__name__] += 1
                    if made.total() % 20 == 0:
                        print(f"{made.total()} of {count}", file=sys.stderr)
                    load.over.wait(faults.rng.uniform(0.2, 1.2))
                check_alive([*faults.replicas, *faults.workers])
        finally:
            load.over.set()
    for caller in callers:
        caller.result()
    return made


def check_alive(processes: list[Process]) -> None:
    for process in processes:
        if process.popen.poll() is not None:
            raise RuntimeError(f"A process ended by itself:\n{process.log[-3000:]}")


def audit(conn: sa.Connection, load: Load) -> dict[str, tuple[list, list]]:
    """For each kind of write, what was acknowledged and what the database holds."""
    batches = stored_tasks.batches(conn, "served", dict.fromkeys(TASKS, 0))
    datasets, jobs, versions = schema.datasets.c, schema.jobs.c, schema.versions.c

    def column(query: sa.Select) -> list:
        return list(conn.scalars(query))

    return {
        "appended rows": (load.rows, [y for task in TASKS for b in batches[task] for y in b.y]),
        "datasets": (load.datasets, column(sa.select(datasets.id).filter_by(state="ready"))),
        "jobs, ended": (load.jobs, column(sa.select(jobs.id).where(jobs.ended_at.is_not(None)))),
        "versions of succeeded jobs, with those deleted": (
            column(sa.select(jobs.id).filter_by(status="succeeded")),
            column(sa.select(versions.job)) + load.deleted_versions,
        ),
    }


def open_aliases(conn: sa.Connection) -> list[str]:
    """Raises if an alias points at a version that is not whole."""
    refs = [f"{n}@{alias}" for n in ("served", "planned") for alias in models.aliased(conn, n)]
    return [f"{ref} is version {Served.load(conn, ref).version}" for ref in refs]


def outcomes(conn: sa.Connection) -> Counter[tuple[str, int]]:
    return Counter(map(tuple, conn.execute(sa.select(*schema.jobs.c["status", "attempts"]))))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--database", choices=["postgres", "sqlite"], default="postgres")
    parser.add_argument("--faults", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    with ExitStack() as stack:
        faults, url = deploy(stack, args.database, args.seed)
        load, db = faults.load, stack.enter_context(closing(Database(url)))
        planner = Planner(load)
        planner.set_up()
        time.sleep(1)  # until both replicas must know of the aliases
        start = time.monotonic()
        made = run(faults, planner, args.faults)
        print(f"{made.total()} faults in {time.monotonic() - start:.0f} s:", dict(made), flush=True)
        print("answers:", load.tally(), flush=True)
        print(
            f"{planner.corrections} corrections, {planner.deletions} deletions and "
            f"{planner.forecasts} forecasts"
        )

        def all_ended() -> bool:
            return not {"queued", "running"} & {status for status, _ in db.reading_with(outcomes)}

        until(all_ended, DRAIN_SECONDS)
        print("jobs by status and attempts:", dict(db.reading_with(outcomes)))
        found = db.reading_with(audit, load)
        print("aliases:", db.reading_with(open_aliases))
        for number, replica in enumerate(faults.replicas, 1):
            held = rows_held(replica.ready())
            found[f"corrected table at replica {number}"] = planner.acknowledged(), held
        # What is served comes from caches and summaries, which must agree with the stored rows.
        served = {
            sum(replica.ready().http.get(f"{LIVE}/tasks/{t}").json()["n_rows"] for t in TASKS)
            for replica in faults.replicas
        }
    for kind, (acknowledged, held) in found.items():
        print(f"{kind}: {len(acknowledged)} acknowledged, {len(held)} held")
    if any(sorted(acknowledged) != sorted(held) for acknowledged, held in found.values()):
        raise SystemExit("FAILED: a write was lost or doubled")
    if served != {len(load.rows)}:
        raise SystemExit(f"FAILED: the replicas serve from {served} appended rows")
    print("Every acknowledged write is there once, and every job has ended.")


if __name__ == "__main__":
    main()
