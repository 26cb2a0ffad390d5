"""The paper's air-quality study, on the Beijing stations, through a running service.

    fewfit serve &
    python examples/air_quality.py FOLDER

FOLDER holds the hourly PRSA_Data_*.csv files, gzipped or not, of Song Chen's Beijing Multi-Site Air
Quality data (UCI Machine Learning Repository). A task is a station-year, from March to February. A
row is a day: its mean PM2.5, from its 24 CO and 24 NO2 readings, the date and the location.
"""

import argparse
from pathlib import Path

import polars as pl
from rich.console import Console
from rich.progress import Progress

from fewfit import Cell
from fewfit_service.client import Client, ClientError

# Latitude and longitude, which the files lack.
STATIONS = {
    "Aotizhongxin": (39.982, 116.397),
    "Changping": (40.217, 116.230),
    "Dingling": (40.292, 116.220),
    "Dongsi": (39.929, 116.417),
    "Guanyuan": (39.929, 116.339),
    "Gucheng": (39.914, 116.184),
    "Huairou": (40.328, 116.628),
    "Nongzhanguan": (39.937, 116.461),
    "Shunyi": (40.127, 116.655),
    "Tiantan": (39.886, 116.407),
    "Wanliu": (39.987, 116.287),
    "Wanshouxigong": (39.878, 116.352),
}
GASES = ("CO", "NO2")
METHODS = [
    "meta_sp",
    "alt_min",
    "alt_min_gd",
    "burer_monteiro",
    "mom",
    "mom2",
    "nuclear_norm",
    "anil",
    "random_b",
    "lsq_pinv",
]
SHOTS, RANKS = [12, 18, 24, 30], [6, 9, 12, 15]
# The paper's methods take its table as it is. `auto` runs on its defaults.
JOBS = {
    "by m": {"methods": METHODS, "ranks": RANKS[:1], "shots": SHOTS, "standardize": False},
    "by s": {"methods": METHODS, "ranks": RANKS[1:], "shots": SHOTS[-1:], "standardize": False},
    "auto": {"methods": ["auto"], "shots": SHOTS},
}


def read_days(files: list[Path]) -> pl.DataFrame:
    """A row for each station and day that has all 24 readings of PM2.5, CO and NO2."""
    readings = dict.fromkeys(("PM2.5", *GASES), pl.Float64)
    columns = ["station", "year", "month", "day", "hour", *readings]
    hours = pl.concat(
        pl.read_csv(file, columns=columns, null_values="NA", schema_overrides=readings)
        for file in files
    )
    return (
        hours.filter(pl.col(name) > 0 for name in readings)
        .group_by("station", date=pl.date("year", "month", "day"))
        .agg(pl.len(), pl.mean("PM2.5"), pl.col(GASES).sort_by("hour"))
        .filter(pl.col("len") == 24)
        .sort("station", "date")
    )


def prepare(days: pl.DataFrame) -> pl.DataFrame:
    """The paper's first three steps. The fourth, the log of PM2.5, is an option of the jobs."""

    def standardised(column: pl.Expr) -> pl.Expr:
        return (column - column.mean()) / column.std()

    def coordinate(axis: int) -> pl.Expr:
        value = pl.col("station").replace_strict({k: v[axis] for k, v in STATIONS.items()})
        return (2 * (value - value.min()) / (value.max() - value.min()) - 1).fill_nan(0)

    year = pl.col("date").dt.offset_by("-2mo").dt.year()
    return days.with_columns(task=pl.format("{} {}", "station", year)).select(
        "task",
        coordinate(0).alias("latitude"),
        coordinate(1).alias("longitude"),
        standardised((pl.col("date").dt.ordinal_day() - 183).abs()).alias("days_from_summer"),
        *(
            standardised(pl.col(gas).list.get(hour).log()).over("task").alias(f"{gas}_{hour}")
            for gas in GASES
            for hour in range(24)
        ),
        "PM2.5",
    )


def as_markdown(cells: list[Cell], stage: str) -> str:
    """M-MRE by method, for the paper's settings of m and s."""
    settings = [(m, RANKS[0]) for m in SHOTS] + [(SHOTS[-1], s) for s in RANKS[1:]]
    found = {(c.method, c.shots, c.rank): c.m_mre for c in cells if c.stage == stage}
    lines = [f"| {stage} | " + " | ".join(f"m = {m}, s = {s}" for m, s in settings) + " |"]
    lines.append("|---" * (len(settings) + 1) + "|")
    for method in ["auto", *METHODS]:
        errors = (found[method, m, "auto" if method == "auto" else s] for m, s in settings)
        shown = ("failed" if error is None else f"{error:.3g}" for error in errors)
        lines.append(f"| `{method}` | " + " | ".join(shown) + " |")
    return "\n".join(lines)


def run(client: Client, table: pl.DataFrame, splits: int) -> list[Cell]:
    dataset = client.upload(table, target="PM2.5", name="beijing-air-quality")
    cells = []
    with Progress(console=Console(stderr=True), transient=True) as bars:
        for name, options in JOBS.items():
            bar = bars.add_task(name, total=1)
            cells += client.evaluate(
                dataset,
                log=["PM2.5"],
                splits=splits,
                progress=lambda step, bar=bar: bars.update(bar, completed=step.progress),
                **options,
            )
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--url", help="the service; by default FEWFIT_URL, or this machine's")
    parser.add_argument("--splits", type=int, default=5)
    arguments = parser.parse_args()
    files = sorted(arguments.folder.rglob("PRSA_Data_*.csv*"))
    if not files:
        parser.error(f"{arguments.folder} holds no PRSA_Data_*.csv files.")
    table = prepare(read_days(files))
    sizes = table["task"].value_counts()["count"]
    print(f"{len(sizes)} tasks of {sizes.min()} to {sizes.max()} days", flush=True)
    try:
        with Client(arguments.url) as client:
            cells = run(client, table, arguments.splits)
    except ClientError as error:
        parser.exit(1, f"{error}\n")
    for stage in ("meta-test", "test-train", "test-test"):
        print(f"\n{as_markdown(cells, stage)}")


if __name__ == "__main__":
    main()
