"""Weekly sales of some stores, and a model of them on an API that runs in the test's process."""

import datetime as dt
from dataclasses import dataclass

import httpx
import numpy as np

from tests.service.helpers import ok, to_csv, upload, xy
from tests.service.in_process import run_job

N_STORES, N_WEEKS = 20, 16


def monday(week):
    return (dt.date(2024, 1, 1) + dt.timedelta(weeks=week)).isoformat()


def sales(weeks=range(N_WEEKS), slope=-4, noise=1):
    """Week after week. Each store has a level of its own."""
    levels, rows = np.random.default_rng(0).normal(100, 15, N_STORES), []
    for week in weeks:
        rng = np.random.default_rng(1 + week)
        for store, price in enumerate(rng.uniform(1, 5, N_STORES).round(2).tolist()):
            y = round(float(levels[store] + slope * price + rng.normal(0, noise)), 2)
            rows.append({"task": f"s{store}", "date": monday(week), "price": price, "y": y})
    return rows


@dataclass
class Model:
    api: httpx.Client
    database_url: str
    name: str

    def fit(self, rows, time="date", **fields):
        dataset = upload(self.api, rows, **({"time": time} if time else {"ignore": "date"}))["id"]
        fields = {"method": "meta_sp_ml", "rank": 2} | fields
        return self.job(dataset=dataset, model=self.name, table=(to_csv(rows), time), **fields)

    def job(self, **fields):
        return run_job(self.api, self.database_url, **fields)

    def refit(self, **fields):
        return self.job(like=f"{self.name}@live", promote="live", **fields)["result"]

    def path(self, route, version=""):
        return f"/v1/models/{self.name}{version and f'@{version}'}/{route}".rstrip("/")

    def get(self, route, version="", **query):
        return ok(self.api.get(self.path(route, version), params=query))

    def send(self, rows, version="", **options):
        where, options = self.path("adapt/table", version), options or {"append": True}
        return ok(self.api.post(where, content=to_csv(rows), params=options))

    def adapt(self, row, **fields):
        return self.api.post(self.path("adapt"), json={**xy([row]), "task": row["task"], **fields})

    def delete(self, task, time):
        return self.api.delete(self.path("rows"), params={"task": task, "time": time})

    def predict(self, version=""):
        rows = sales([40])
        body = {"x": xy(rows)["x"], "task": [row["task"] for row in rows], "level": 0.9}
        found = ok(self.api.post(self.path("predict", version), json=body))
        return found["predictions"] + found["upper"]
