"""A simulated table of M5's kind, from Parquet to forecasts, on two Dask workers.

    python -m benchmarks.m5 [--series 30000]

A series is one item's daily sales in one of ten stores. The last 28 days are held out, and the
forecasts are not told their prices. docs/cluster.md has the figures.
"""

import argparse
from collections.abc import Iterator
from datetime import date
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

from benchmarks.cluster import Meter, run_job, service_on_dask

STORES, DEPARTMENTS, DAYS, AHEAD, LEVEL = 10, 7, 730, 28, 0.9
DATES = np.datetime64(date(2022, 1, 3)) + np.arange(DAYS + AHEAD)
ROLES = {"task": "id", "target": "sold", "time": "date", "groups": ["store", "department"]}
# Sales by weekday from Monday, on the log scale.
WEEK = np.array([-0.04, -0.12, -0.14, -0.13, 0.0, 0.21, 0.22])
ROW_GROUP = 100_000


def wandering(rng: np.random.Generator, n: int, deviation: float, days: float) -> np.ndarray:
    """n stationary AR(1) series over the DATES, whose correlation falls by e in `days`."""
    memory, values = np.exp(-1 / days), rng.normal(0, deviation, (len(DATES), n))
    for day in range(1, len(DATES)):
        values[day] = memory * values[day - 1] + np.sqrt(1 - memory**2) * values[day]
    return values.T


def stores(n_items: int) -> Iterator[pl.DataFrame]:
    """Each store's rows, day after day. About half are zeros, and the mean is about 1.5."""
    rng, day = np.random.default_rng(0), np.arange(len(DATES))
    department = np.arange(n_items) % DEPARTMENTS
    peak, swing = rng.uniform(0, 365, DEPARTMENTS), rng.uniform(0.05, 0.3, DEPARTMENTS)
    yearly = swing[:, None] * np.cos(2 * np.pi * (day - peak[:, None]) / 365.25)
    weekly = rng.uniform(0.6, 1.4, (DEPARTMENTS, 1)) * WEEK[day % 7]
    of_department = rng.normal(-0.5, 0.4, (DEPARTMENTS, 1)) + yearly + weekly
    of_item = of_department[department] + rng.normal(0, 1.0, (n_items, 1))
    of_item += wandering(rng, n_items, 0.2, 120) + wandering(rng, 1, 0.04, 3)
    usual_price = rng.lognormal(1.2, 0.7, (n_items, 1))
    elasticity = rng.normal(-1.5, 0.4, (n_items, 1))
    for store in range(STORES):
        by_week = (n_items, len(DATES) // 7 + 1)
        promoted = (rng.random(by_week) < 0.08)[:, day // 7]
        share = 1 - promoted * rng.uniform(0.1, 0.35, by_week)[:, day // 7]
        log_rate = of_item + rng.normal(0, 0.25) + rng.normal(0, 0.5, (n_items, 1))
        log_rate += wandering(rng, n_items, 0.25, 60) + wandering(rng, 1, 0.04, 10)
        log_rate += elasticity * np.log(share) + 0.1 * promoted
        sold = rng.poisson(np.exp(log_rate) * rng.gamma(4, 1 / 4, log_rate.shape))
        columns = {
            "item": np.tile(np.arange(n_items), len(DATES)),
            "date": DATES.repeat(n_items),
            "price": (usual_price * share).round(2).T.ravel(),
            "promotion": promoted.T.ravel(),
            "sold": sold.T.ravel(),
        }
        yield pl.DataFrame(columns).select(
            pl.exclude("item"),
            id=pl.format(f"item{{}}_store{store}", "item"),
            store=pl.lit(f"store{store}"),
            department=pl.format("department{}", pl.col("item") % DEPARTMENTS),
        )


def write_table(folder: Path, n_series: int) -> pl.DataFrame:
    """Returns the held-out rows, with the seasonal `naive` forecast: the last week, repeated."""
    folder.mkdir(parents=True)
    held_out, n_items = [], n_series // STORES
    for number, rows in enumerate(stores(n_items)):
        known, later = rows.head(DAYS * n_items), rows.tail(AHEAD * n_items)
        known.write_parquet(folder / f"{number}.parquet", row_group_size=ROW_GROUP)
        naive = np.tile(known["sold"].tail(7 * n_items), AHEAD // 7)
        held_out.append(later.with_columns(naive=naive, time=pl.col("date").cast(pl.String)))
    return pl.concat(held_out).rename({"id": "task"})


def compare(name: str, forecasts: Path, held_out: pl.DataFrame, keys: list[str]) -> None:
    truth = held_out.group_by(keys).agg(pl.col("sold", "naive").sum())
    rows = truth.join(pl.read_parquet(forecasts / "*.parquet"), keys)
    assert rows.height == truth.height
    sold = rows["sold"]
    ours, naive = (rows[column] - sold for column in ("prediction", "naive"))
    rmse = [(errors**2).mean() ** 0.5 for errors in (ours, naive)]
    print(
        f"{name}: RMSE {rmse[0]:.3f}, seasonal naive {rmse[1]:.3f}; "
        f"bias {ours.sum() / sold.sum():+.1%}, seasonal naive {naive.sum() / sold.sum():+.1%}; "
        f"{LEVEL:.0%} intervals cover {sold.is_between(rows['lower'], rows['upper']).mean():.1%}",
        flush=True,
    )


def run(folder: Path, n_series: int) -> None:
    source, totals, each = (folder / "data" / name for name in ("rows", "totals", "each"))
    held_out = write_table(source, n_series)
    print(f"{n_series:,} series, {n_series * DAYS:,} rows", flush=True)
    with service_on_dask(folder) as (server, dask):
        meter = Meter(server, dask)
        job = partial(run_job, server, dask, meter, kill=False)
        forecast = partial(job, kind="score", model="m5", ahead=AHEAD, level=LEVEL)
        made = job(kind="import", source=source.as_uri(), **ROLES)
        job(kind="fit", dataset=made["dataset"], model="m5", method="flexible")
        forecast(destination=totals.as_uri(), by=["store", "time"])
        print(f"from import to totals: {meter.seconds:.0f} s", flush=True)
        compare("stores' daily totals", totals, held_out, ["store", "time"])
        forecast(destination=each.as_uri())
        compare("each series", each, held_out, ["task", "time"])
        print(f"workers ended by their nannies for memory: {dask.logs.count('memory budget')}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=30_000, help="a multiple of ten")
    n_series = parser.parse_args().series
    with TemporaryDirectory(prefix="m5-") as folder:
        run(Path(folder), n_series)


if __name__ == "__main__":
    main()
