"""How often each warning is given to clean tables and clean requests.

    python -m benchmarks.false_alarms [--tables 50] [--method auto] [--real FOLDER ...]

Each table is read as an upload, and two thirds of its tasks are fitted and diagnosed. The other
tasks then make requests: they adapt to some rows, append one, and ask for the next few.

Simulated tables come in several kinds, and a warning that is true of a kind is not counted for it.
A real table is a CSV file with the task first and the target last, and its folder's `tables.json`
may name its `time`. What is true of it is not known, so its own warnings are printed to be read.
"""

import argparse
import json
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

import fewfit
from fewfit import Notice
from fewfit.arrays import Floats
from fewfit.pipeline.table import TableOptions, prepare
from fewfit_service.reading import read_table
from fewfit_service.settings import Settings
from fewfit_service.wire.reading import ReadOptions

# A request gives this many of its task's rows, if the task has more. A table makes requests for up
# to MAX_TASKS tasks, and a request asks for AHEAD rows.
GIVEN, MAX_TASKS, AHEAD = (3, 10, 40), 30, 4
# These describe a table, and do not claim that something in it is a mistake.
ADVICE = {"try_flexible", "looks_ordered", "sharing_does_not_help", "tasks_do_not_differ"}


class Kind(NamedTuple):
    """`draw(rng, effect, day)` gives the targets (T, n) from a linear effect of about unit size."""

    draw: Callable[[np.random.Generator, Floats, Floats], Floats]
    is_dated: bool = False
    true_of_it: frozenset[str] = frozenset()


def _plain(rng: np.random.Generator, effect: Floats, day: Floats) -> Floats:
    return 60 + 6 * effect + rng.normal(0, 2, effect.shape)


def _with_step(rng: np.random.Generator, effect: Floats, day: Floats) -> Floats:
    y = _plain(rng, effect, day)
    for task in rng.choice(len(y), 3, replace=False):
        y[task, rng.integers(2, y.shape[1] - 3) :] += rng.uniform(30, 90)
    return y


_CURVED = frozenset({"try_flexible", "sharing_does_not_help", "tasks_do_not_differ"})
KINDS = {
    "normal": Kind(_plain),
    "dated": Kind(_plain, is_dated=True),
    "heavy tails": Kind(lambda rng, e, _: 60 + 6 * e + 2 * rng.standard_t(4, e.shape)),
    "skewed": Kind(lambda rng, e, _: rng.lognormal(3 + 0.7 * e, 0.4), true_of_it=_CURVED),
    "counts": Kind(lambda rng, e, _: rng.poisson(np.exp(0.5 + 0.6 * e)), true_of_it=_CURVED),
    "lumpy": Kind(
        lambda rng, e, _: rng.poisson(np.exp(2 + 0.4 * e)) * (rng.random(e.shape) < 0.25),
        true_of_it=_CURVED,
    ),
    "yes/no": Kind(lambda rng, e, _: 1 * (rng.logistic(e) > 1), true_of_it=_CURVED),
    "drift": Kind(
        lambda rng, e, day: _plain(rng, e, day) + rng.normal(0, 1.5, e.shape).cumsum(axis=1),
        is_dated=True,
        true_of_it=_CURVED,
    ),
    "steps": Kind(_with_step, is_dated=True, true_of_it=_CURVED),
    "paydays": Kind(
        lambda rng, e, day: _plain(rng, e, day) + 80 * (day == 1), is_dated=True, true_of_it=_CURVED
    ),
}


def simulate(kind: Kind, rng: np.random.Generator) -> pl.DataFrame:
    """Shops with an intercept and two slopes of their own, a rare promotion and a skewed column."""
    shape = rng.integers(15, 60), rng.choice([20, 50, 100] if kind.is_dated else [8, 15, 50])
    columns = {
        "price": rng.uniform(1, 5, shape).round(2),
        "temp": rng.normal(15, 8, shape).round(1),
        "visitors": rng.lognormal(5, 0.5, shape).round(),
        "promo": 1 * (rng.random(shape) < 0.1),
    }
    own = rng.normal(size=(3, shape[0], 1))
    effect = own[0] + (0.2 * own[1] - 0.4) * (columns["price"] - 3) + 0.5 * columns["promo"]
    effect += (0.03 + 0.02 * own[2]) * (columns["temp"] - 15)
    task, step = np.indices(shape)
    dates = np.datetime64("2024-01-01") + rng.integers(300) + step
    day = (dates - dates.astype("datetime64[M]")).astype(float) + 1
    columns |= {"date": dates.astype(str)} if kind.is_dated else {}
    columns |= {"sales": kind.draw(rng, effect, day).round(2)}
    named = {"shop": np.char.add("shop ", task.astype(str))} | columns
    return pl.DataFrame({name: values.ravel() for name, values in named.items()})


def examine(
    table: pl.DataFrame, time: str | None, method: str
) -> tuple[list[Notice], list[set[str]]]:
    """The table's own warnings, and the codes of each request's."""
    task, *_, target = table.columns
    with tempfile.TemporaryDirectory() as folder:
        table.write_csv(path := Path(folder, "table.csv"))
        options = ReadOptions(task=[task], target=target, time=time, dates=True, missing="keep")
        upload = read_table(path, options, Settings(), Path(folder))
    tasks = (upload.frame.sort(time) if time else upload.frame).partition_by(task)
    train = pl.concat(rows for number, rows in enumerate(tasks) if number % 3)
    words = [feature.name for feature in upload.features if feature.type == "categorical"]
    given = TableOptions(
        task=task, target=target, categorical=words, time=time, dates=True, missing="keep"
    )
    pipeline = fewfit.Pipeline.fit(train, method=method, **vars(given))
    encoder, _, encoded = prepare(train, given)
    found = fewfit.diagnose(encoded, pipeline.model, names=encoder.columns, groups=encoder.groups)
    requests = [
        {notice.code for notice in notices}
        for rows in tasks[::3][:MAX_TASKS]
        for notices in _requests(pipeline, rows)
    ]
    return upload.warnings + found.warnings, requests


def _requests(pipeline: fewfit.Pipeline, rows: pl.DataFrame) -> Iterator[list[Notice]]:
    x, y = pipeline.encoder.encode(rows, "average"), pipeline.target.encode(rows[:, -1])
    for n in (n for n in GIVEN if n < len(y)):
        task = pipeline.model.adapt(x[:n], y[:n])
        yield [*task.warnings, *pipeline.outside(x[:n])]
        yield [*task.extend(x[n : n + 1], y[n : n + 1]).warnings, *pipeline.outside(x[n : n + 1])]
        yield pipeline.outside(x[n : n + AHEAD])


def report(title: str, alarms: Counter[str], chances: Counter[str], total: int) -> None:
    """`chances` holds the cases in which a code would have been true, which do not count."""
    print(f"\n{title}: {total:,}. Warnings that are not listed were never given.")
    for code, count in alarms.most_common():
        print(f"  {code:24}{count:6} {count / (total - chances[code]):8.2%}")


def simulated(n_tables: int, method: str) -> None:
    tables, requests, true, n_requests = Counter[str](), Counter[str](), Counter[str](), 0
    for number, (name, kind) in enumerate(KINDS.items()):
        own, asked, n_asked = Counter[str](), Counter[str](), 0
        for seed in range(n_tables):
            table = simulate(kind, np.random.default_rng([number, seed]))
            notices, found = examine(table, "date" if kind.is_dated else None, method)
            own.update({notice.code for notice in notices} - kind.true_of_it)
            asked.update(code for codes in found for code in codes)
            true.update(kind.true_of_it)
            n_asked += len(found)
        print(f"{name:12} tables: {dict(own)}; of {n_asked:,} requests: {dict(asked)}", flush=True)
        tables, requests, n_requests = tables + own, requests + asked, n_requests + n_asked
    report("Simulated tables", tables, true, n_tables * len(KINDS))
    report("Their requests", requests, Counter(), n_requests)


def real(folders: list[Path], method: str) -> None:
    paths = [path for folder in folders for path in sorted(folder.glob("*.csv"))]
    tables, requests, n_requests = Counter[str](), Counter[str](), 0
    for path in paths:
        about = path.with_name("tables.json")
        time = json.loads(about.read_text())[path.stem].get("time") if about.exists() else None
        notices, found = examine(pl.read_csv(path, infer_schema_length=None), time, method)
        asked = Counter(code for codes in found for code in codes)
        print(f"{path.stem}: of {len(found)} requests, {dict(asked)}", flush=True)
        for notice in notices:
            print(f"  {notice.code}: {notice.message[: 90 if notice.code in ADVICE else 220]}")
        tables.update({notice.code for notice in notices})
        requests, n_requests = requests + asked, n_requests + len(found)
    report("Real tables", tables, Counter(), len(paths))
    report("Their requests", requests, Counter(), n_requests)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--tables", type=int, default=50, help="how many to simulate of each kind")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--real", nargs="+", type=Path, default=[], metavar="FOLDER")
    args = parser.parse_args()
    if args.tables:
        simulated(args.tables, args.method)
    if args.real:
        real(args.real, args.method)
