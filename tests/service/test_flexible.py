"""`flexible` through the service, on a table with a date, gaps and counts."""

import csv
import io

import numpy as np
from pytest import approx  # noqa: PT013

from tests.service.helpers import fit, ok, to_csv, upload, without


def visits(task, days, rng):
    level = rng.normal(1, 0.6)
    for day in days:
        date, staff = np.datetime64("2025-03-03") + day, int(rng.integers(1, 9))
        count = rng.poisson(np.exp(level + 0.1 * staff - (day % 7 > 4)))
        yield {
            "task": task,
            "date": str(date),
            "staff": staff if day % 5 else None,
            "y": int(count),
        }


def test_every_way_in_gives_the_same_numbers_for_a_task_stored_under_an_earlier_version(
    one_server, name
):
    api, model, rng = one_server.http, f"/v1/models/{name}", np.random.default_rng(0)
    rows = [row for task in range(16) for row in visits(f"t{task}", range(21), rng)]
    dataset = upload(api, rows, time="date", missing="keep")["id"]
    given, later = list(visits("new", range(14, 21), rng)), list(visits("new", [21, 26], rng))
    sent, query = (
        {"x": without(given, "task", "y"), "y": [row["y"] for row in given]},
        without(later, "task", "y"),
    )
    fit(api, dataset, name)
    ok(api.post(f"{model}/adapt", json=sent | {"task": "new"}))

    fit(api, dataset, name, method="flexible", rank="auto", log=["y"])  # zeros and all
    version = ok(api.get(model))
    assert (version["params"], version["log"]) == ({"link": "log"}, [])
    assert (version["diagnostics"]["family"], version["diagnostics"]["forward"]) == ("count", True)
    # The linear version and this one are compared by the one measure that both have.
    lines = [ok(api.get(f"{model}@{n}"))["diagnostics"]["held_out"][3] for n in (1, 2)]
    low, high = sorted([lines[0]["model"], lines[1]["rmse"]])
    assert 0.7 * high < low
    assert f"errs {1 - low / high:.0%} less" in api.get(f"/ui/models/{name}/versions").text
    at_once = ok(api.post(f"{model}/adapt", json=sent | {"query": query, "level": 0.9}))
    weekday, saturday = at_once["predictions"]
    assert weekday > saturday > 0
    assert min(at_once["lower"]) >= 0

    stored = ok(api.post(f"{model}/predict", json={"x": query, "task": "new", "level": 0.9}))
    assert stored["predictions"] == approx(at_once["predictions"])
    assert stored["upper"] == at_once["upper"]
    scored = api.post(f"{model}/predict/table", content=to_csv(without(later, "y")))
    assert [float(row["prediction"]) for row in csv.DictReader(io.StringIO(scored.text))] == approx(
        stored["predictions"]
    )
    inputs = [
        {"name": column, "shape": [2], "datatype": kind, "data": [row[column] for row in query]}
        for column, kind in (("date", "BYTES"), ("staff", "FP64"))
    ]
    inferred = ok(
        api.post(f"/v2/models/{name}/infer", json={"inputs": inputs, "parameters": {"task": "new"}})
    )
    assert inferred["outputs"][0]["data"] == approx(stored["predictions"])
