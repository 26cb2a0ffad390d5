"""Keeps what this release stores and promises, for later releases to be tested against.

Run it once for each release that changes either: python -m tests.service.storage.snapshot
"""

import base64
import json
import tempfile
from contextlib import closing
from importlib.metadata import version
from pathlib import Path

import numpy as np
import polars as pl
import sqlalchemy as sa

from fewfit_service.storage.db import Database
from fewfit_service.storage.schema import metadata
from tests.harness import Server
from tests.service.helpers import (
    NEW_ROWS,
    QUERY,
    ended,
    fit,
    ok,
    shop_rows,
    simulate,
    store,
    submit,
    to_csv,
    upload,
    xy,
)

FIXTURES = Path(__file__).parents[1] / "fixtures"
MODEL = "/v1/models/shops"
# Stands for the service's folder, which an imported dataset's URL names.
FOLDER = "/@folder@"
# A flexible model for each family, by the name of its target.
TARGETS = {
    "number": lambda rng, eta: round(float(np.exp(eta + rng.normal(0, 0.1))), 3),
    "count": lambda rng, eta: int(rng.poisson(np.exp(eta))),
    "binary": lambda rng, eta: "stayed" if rng.logistic() > 2 * eta - 4 else "left",
}
# A model with groups for each role of the column `size`.
ROLES = {
    "weight": {"method": "auto"},
    "exposure": {"method": "flexible", "params": {"monotone": {"price": -1}}},
    "trials": {"method": "flexible"},
}
LATER = [
    {"date": "2024-06-03", "price": 2.0, "ads": None, "day": "work"},
    {"date": "2024-09-02", "price": 4.5, "ads": 1.0, "day": "rest"},
]


def dated_rows(family, n_tasks, prefix="shop"):
    """With dates, gaps, a curve, an interaction and a shared trend, to use every part."""
    rng = np.random.default_rng(0)
    trend, rows = np.random.default_rng(1).normal(0, 0.15, 20).cumsum(), []
    for number, row in enumerate(shop_rows(n_tasks, 20, prefix=prefix)):
        task, week = divmod(number, 20)
        eta = 2 + 0.4 * np.sin(task) + trend[week] + 0.4 * np.sin(2 * row["price"])
        eta += 0.8 * ((row["price"] > 3) == (row["day"] == "rest"))
        date = str(np.datetime64("2024-01-01") + 7 * week)
        ads = row["ads"] if rng.random() > 0.1 else None
        rows.append({**row, "ads": ads, "date": date, "y": TARGETS[family](rng, eta)})
    return rows


def fill_flexible(api):
    for family in TARGETS:
        dataset = upload(api, dated_rows(family, 16), target="y", time="date", missing="keep")
        fit(api, dataset["id"], family, method="flexible", rank="auto", params={"family": family})
        new = dated_rows(family, 2, "new")
        ok(api.post(f"/v1/models/{family}/adapt/table", content=to_csv(new[::2])))
        store(api, f"/v1/models/{family}", "new0", new[1:20:2], append=True)


def grouped_rows(n_tasks, prefix="shop"):
    """Counts out of `size`, in crossed regions and brands."""
    rng, rows = np.random.default_rng(2), shop_rows(n_tasks, 10, prefix=prefix)
    for number, row in enumerate(rows):
        region, brand, size = number // 10 % 4, number % 7, int(rng.integers(5, 40))
        chance = 1 / (1 + np.exp(0.3 * row["price"] - np.sin(region) - 0.5 * np.cos(brand)))
        row |= {"region": f"r{region}", "brand": f"b{brand}", "size": size}
        row["y"] = int(rng.binomial(size, chance))
    return rows


def fill_grouped(api):
    for role, fields in ROLES.items():
        options = {"target": "y", "groups": ["region", "brand"], role: "size"}
        fit(api, upload(api, grouped_rows(16), **options)["id"], role, rank="auto", **fields)
        store(api, f"/v1/models/{role}", "new0", grouped_rows(1, "new")[:4])


def correct_and_promote(api):
    """Overwrites and deletes a training row and a stored one, and moves an alias by a refit."""
    model, rows = "/v1/models/number", dated_rows("number", 1)
    ok(api.put(f"{model}/aliases/live", json={"version": 1}))
    for task in ("shop1", "new0"):
        store(api, model, task, [rows[18] | {"y": 9.5}], overwrite=True)
        ok(api.delete(f"{model}/rows", params={"task": task, "time": rows[17]["date"]}))
    ended(api, ok(api.post("/v1/jobs", json={"like": "number@live", "promote": "live"}))["id"])


def fill_imported(api, folder):
    pl.DataFrame(shop_rows(12, 6)).write_parquet(folder / "shops.parquet")
    wanted = {"kind": "import", "source": (folder / "shops.parquet").as_uri()}
    dataset = ended(api, ok(api.post("/v1/jobs", json=wanted))["id"])["result"]["dataset"]
    fit(api, dataset, "imported")
    store(api, "/v1/models/imported", "shop3", NEW_ROWS[:2], append=True)


def predictions():
    """A `predict` request for each model but the first, for a training task and a stored one."""
    wanted = {family: {"x": LATER, "task": ["shop1", "new0"]} for family in TARGETS}
    members = [{"region": "r1", "brand": "b2"}, {"region": "r0", "brand": "unseen"}]
    asked = [row | own | {"size": 20} for row, own in zip(QUERY, members, strict=True)]
    wanted |= {role: {"x": asked, "task": ["shop1", "new0"]} for role in ROLES}
    wanted["imported"] = {"x": QUERY, "task": ["shop1", "shop3"]}
    return {name: body | {"level": 0.9} for name, body in wanted.items()}


def exports(api):
    """Each archive, with a request and what the service answered."""
    linear = {"x": QUERY, "task": ["Zürich/1", "shop2"], "level": 0.9}
    bodies = {"shops": linear} | {name: predictions()[name] for name in ("number", "exposure")}
    return [
        [
            as_text(api.get(f"/v1/models/{name}/export?tasks=true").raise_for_status().content),
            body,
            ok(api.post(f"/v1/models/{name}/predict", json=body)),
        ]
        for name, body in bodies.items()
    ]


def as_text(value):
    return base64.b64encode(value).decode() if isinstance(value, bytes) else value


def fill(api):
    dataset = upload(api, shop_rows(10, 6))["id"]
    fit(api, dataset, "shops")
    store(api, MODEL, "Zürich/1", NEW_ROWS[:4], solver="least_squares")
    store(api, MODEL, "Zürich/1", NEW_ROWS[4:], append=True)
    store(api, MODEL, "shop0", NEW_ROWS[:2], append=True)
    ok(api.delete(f"{MODEL}/tasks/shop1"))
    fit(api, dataset, "shops", method="auto", rank="auto", log=["price", "y"])
    ok(api.put(f"{MODEL}/aliases/live", json={"version": 1}))
    wanted = {
        "kind": "evaluate",
        "dataset": dataset,
        "methods": ["mom"],
        "ranks": [1],
        "shots": [3],
    }
    ended(api, ok(api.post("/v1/jobs", json=wanted))["id"])
    return simulate(api, tasks=8, rows=5, features=3)["id"]


def answers(api):
    tasks = {"task": ["Zürich/1", "shop0", "shop1", "shop2"], "unknown_task": "population"}
    calls = [
        ("GET", path, None) for path in ("/v1/datasets", f"{MODEL}/versions", f"{MODEL}/tasks")
    ]
    for ref in (MODEL, f"{MODEL}@live"):
        calls.append(("POST", f"{ref}/predict", {"x": QUERY * 2, "level": 0.9, **tasks}))
        calls.append(("POST", f"{ref}/adapt", {**xy(NEW_ROWS), "query": QUERY}))
    for name, body in predictions().items():
        calls.append(("POST", f"/v1/models/{name}/predict", body))
        calls += [("GET", f"/v1/models/{name}{path}", None) for path in ("", "/monitor")]
    calls += [("GET", f"/v1/models/{role}/summary", None) for role in ROLES]
    for task in ("shop1", "new0"):
        calls.append(("GET", f"/v1/models/number/rows?task={task}", None))
    for name in ("number@1", "number", "count"):
        ahead = {"ahead": 3, "tasks": ["shop1", "new0"], "level": 0.9, "quantiles": [0.8]}
        calls.append(("POST", f"/v1/models/{name}/forecast", ahead))
        calls.append(("POST", f"/v1/models/{name}/forecast", {"ahead": 2, "by": ["time"]}))
    kinds = {"kind": ["fit", "evaluate", "import"]}
    for job in ok(api.get("/v1/jobs", params=kinds))["items"]:
        if job["ended_at"]:
            calls.append(("GET", f"/v1/jobs/{job['id']}", None))
    return [[*call, ok(api.request(call[0], call[1], json=call[2]))] for call in calls]


def dump(url):
    with closing(Database(url)) as db, db.reading() as conn:
        return conn.scalar(sa.text("SELECT version_num FROM fewfit_version")), {
            table.name: [
                {name: as_text(value) for name, value in row.items() if value is not None}
                for row in conn.execute(table.select()).mappings()
            ]
            for table in metadata.sorted_tables
        }


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name).resolve()
        (folder / "data").mkdir()
        with Server(folder, data_roots=(folder / "data").as_uri()) as server:
            simulated = fill(server.ready().http)
            fill_flexible(server.http)
            correct_and_promote(server.http)
            fill_grouped(server.http)
            fill_imported(server.http, folder / "data")
            server.terminate()
        with Server(folder, "--no-worker") as server:
            queued = submit(server.ready().http, simulated, "queued")
            said, document = answers(server.http), ok(server.http.get("/openapi.json"))
            archives = exports(server.http)
        schema, tables = dump(f"sqlite:///{name}/fewfit.db")
        stored = (path for path in folder.glob("fewfit.db.store/**/*") if path.is_file())
        files = {str(path.relative_to(folder)): as_text(path.read_bytes()) for path in stored}
    kept = {"schema": schema, "queued": queued, "tables": tables, "files": files, "answers": said}
    for kind, content in {"database": kept, "exports": archives, "openapi": document}.items():
        text = json.dumps(content).replace(str(folder), FOLDER)
        (FIXTURES / f"{kind}-{version('fewfit')}.json").write_text(text + "\n")


if __name__ == "__main__":
    main()
