"""A default job on real tables, from submission to result, beside another installation's.

    python -m benchmarks.default_job [CSV ...] [--against FEWFIT]

Each file has the task in its first column and the target in its last; by default it is the flights
example. FEWFIT is the `fewfit` command of the other installation, such as the last release.
Both are kept warm; `benchmarks.footprint` times a job after an idle spell.
"""

import argparse
import statistics
from contextlib import ExitStack
from pathlib import Path

from benchmarks.footprint import installations, run_job, started, upload
from fewfit_service.example import TABLE


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", type=Path, default=[TABLE], metavar="CSV")
    parser.add_argument("--against", type=Path, metavar="FEWFIT")
    parser.add_argument("--rounds", type=int, default=5)
    args = parser.parse_args()
    commands = installations(args.against)
    with ExitStack() as stack:
        servers = [
            stack.enter_context(started(command, warm_seconds="inf")).working()
            for command in commands.values()
        ]
        print("| table | installation | seconds | over this tree's |\n|---|---|---|---|")
        ratios: dict[str, list[float]] = {name: [] for name in commands}
        for table in args.tables:
            jobs = [(server.http, upload(server.http, table)) for server in servers]
            rounds = [[run_job(*job) for job in jobs] for _ in range(args.rounds)]
            for place, name in enumerate(commands):
                median = statistics.median(times[place] for times in rounds)
                ratio = statistics.median(times[place] / times[0] for times in rounds)
                print(f"| {table.stem} | {name} | {median:.2f} | {ratio:.2f} |", flush=True)
                ratios[name].append(ratio)
        for name, found in ratios.items():
            print(f"| geometric mean | {name} | | {statistics.geometric_mean(found):.2f} |")


if __name__ == "__main__":
    main()
