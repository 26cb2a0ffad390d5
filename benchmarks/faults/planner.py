"""A planner's calls to a dated model: corrections, deletions, forecasts and refits."""

import random
from datetime import date, timedelta

from benchmarks.faults.load import Load
from tests.harness import Server

PLANNED = "/v1/models/planned@live"
SHOPS = [f"shop-{i}" for i in range(12)]
WEEKS = [str(date(2024, 1, 1) + timedelta(weeks=i)) for i in range(40)]
TRAINING_WEEKS, AHEAD = 20, 4


class Planner:
    """`sales` is what the service has acknowledged. Only the caller of `correct` changes it."""

    def __init__(self, load: Load) -> None:
        self.load = load
        self.sales = {(s, week): _sold(s) for s in SHOPS for week in WEEKS[:TRAINING_WEEKS]}
        self.corrections = self.deletions = self.forecasts = 0

    def set_up(self) -> None:
        rows = [{"task": shop, "week": week, "y": y} for (shop, week), y in self.sales.items()]
        dataset = self.load.call("POST", "/v1/datasets?time=week", rows)["id"]
        self.load.datasets.append(dataset)
        self.load.submit({"dataset": dataset, "model": "planned", "promote": "live"})
        self.load.wait_for_last_job()

    def correct(self) -> None:
        """Adds, overwrites or deletes one row, which may be a training row."""
        shop, week = row = random.choice(SHOPS), random.choice(WEEKS[1:])
        if row in self.sales and random.random() < 0.4:
            self.load.call("DELETE", f"{PLANNED}/rows?task={shop}&time={week}")
            del self.sales[row]
            self.deletions += 1
        else:
            body = {"task": shop, "x": [{"week": week}], "y": [_sold(shop)], "overwrite": True}
            self.load.call("POST", f"{PLANNED}/adapt", body)
            self.sales[row] = body["y"][0]
            self.corrections += 1

    def forecast(self) -> None:
        body = {"ahead": AHEAD, "after": WEEKS[-1], "by": ["time"], "level": 0.9}
        self.load.call("POST", f"{PLANNED}/forecast", body)
        self.forecasts += 1

    def refit(self) -> None:
        self.load.submit({"like": "planned@live", "promote": "live"})

    def acknowledged(self) -> list[tuple[str, str, float]]:
        return [(*row, y) for row, y in self.sales.items()]


def rows_held(replica: Server) -> list[tuple[str, str, float]]:
    pages = {s: replica.http.get(f"{PLANNED}/rows?task={s}&limit=1000").json() for s in SHOPS}
    return [(s, row["x"]["week"][:10], row["y"]) for s in SHOPS for row in pages[s]["items"]]


def _sold(shop: str) -> float:
    return 100 + 10 * SHOPS.index(shop) + random.gauss(0, 5)
