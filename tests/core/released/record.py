"""Write a release's fixture: the models and pickles that its own code makes, and its answers.

Run it from the repository's root, with the release's library first on the path:

    git archive COMMIT core | tar -x -C RELEASE
    PYTHONPATH=RELEASE/core python -m tests.core.released.record 0.2.0

A release's fixture is written once, and never again.
"""

import ast
import io
import json
import pickle
import sys
import tarfile
from datetime import date, timedelta
from pathlib import Path

import numpy as np
from scipy.special import expit

import fewfit
from tests.core.released import questions

FAMILIES = {
    "identity": {"family": "number", "link": "identity"},
    "sqrt": {"family": "number", "link": "sqrt"},
    "log": {"family": "number", "link": "log"},
    "binary": {"family": "binary"},
    "count": {"family": "count"},
}
# For each kind of time: the training tasks, the rows of each, the first time and the step.
TIMES = {"none": (90, 14, 0, 1), "number": (60, 24, 0, 1), "dates": (16, 116, 19_000, 7)}


def linear_rows(rng, n):
    """One task. Its columns have unlike units, and its noise grows with the first."""
    z = rng.normal(size=(n, 5))
    slopes = [1, 0, -1, 0.5, 0] + rng.normal(size=2) @ [[1, 1, 0, 0, 1], [0, 1, -1, 1, 0]]
    noise = rng.normal(size=n) * np.sqrt(0.05 + 0.3 * z[:, 0] ** 2) * rng.lognormal(0, 0.4)
    y = 50 + 7 * (rng.normal() + z @ (slopes + 0.2 * rng.normal(size=5)) + noise)
    return (z * [1, 30, 0.1, 5, 2] + [0, 1000, 1, -20, 3]).round(2), y.round(2)


def flexible_rows(rng, family, time, steps):
    """One task. The columns are a curved one, a skewed one, two that interact, and the time."""
    n, kind = len(steps), rng.normal()
    a, c, d = rng.uniform(-2, 2, (3, n))
    skewed = np.maximum(rng.lognormal(0.6 * kind, 0.8, n) - 0.2, 0)
    eta = 0.7 * np.sin(2 * a) + 0.4 * np.log(skewed + 0.2) + 1.4 * (c * d > 0) + 0.6 * kind
    eta += 0.4 * rng.normal() * c + 0.5 * np.sin(1.5 * d + 6 * rng.random())
    columns = [a, 40 * skewed, 10 + 3 * c, d]
    if time != "none":
        shared = np.random.default_rng(0).normal(size=(2, 400))
        trend = 0.1 * shared[0].cumsum() + 0.2 * shared[1]
        eta += np.interp(steps, np.arange(400), trend) + 0.5 * np.sin(steps / 5 + 6 * rng.random())
        eta += 0.8 * np.sin(2 * np.pi * steps * 7 / 365.25) * (time == "dates")
        columns.append(TIMES[time][2] + TIMES[time][3] * steps)
    noisy = eta + 0.2 * rng.normal(size=n) * np.exp(0.2 * eta + 0.4 * rng.normal())
    y = {
        "identity": np.maximum(30 + 20 * noisy, 0),
        "sqrt": np.maximum(3 + noisy, 0) ** 2,
        "log": 10 * np.exp(0.6 * noisy) * (time != "number" or noisy > -1.5),
        "binary": 1.0 * (rng.random(n) < expit(2 * (eta - 0.7))),
        "count": 1.0 * rng.poisson(np.exp(0.7 + 0.7 * noisy)),
    }[family]
    return np.column_stack(columns).round(2), y.round(2)


def as_tasks(tables, *roles):
    x, y = map(np.concatenate, zip(*tables, strict=True))
    return fewfit.Tasks.from_rows(x, y, np.arange(len(y)) // len(tables[0][1]), *roles)


def linear_cases():
    """Each case is a name, the training tasks, the model, and 306 rows of a new task."""
    rng = np.random.default_rng(1)
    tables = [linear_rows(rng, 12) for _ in range(60)]
    clean = as_tasks(tables)
    tables[3][1][5] = 5e4
    dirty, new = as_tasks(tables), linear_rows(rng, 306)
    yield "auto", clean, fewfit.fit(clean), *new
    yield "auto with an outlier", dirty, fewfit.fit(dirty), *new
    yield "meta_sp", clean, fewfit.fit(clean, "meta_sp", 3), *new
    bare = fewfit.fit(clean, "meta_sp", 2, intercept=False, standardize=False)
    yield "meta_sp without intercept", clean, bare, *new
    yield "lsq_pinv", clean, fewfit.fit(clean, "lsq_pinv"), *new


def flexible_case(family, time, **options):
    rng, (count, rows, *_) = np.random.default_rng(2), TIMES[time]
    roles = fewfit.ColumnRoles(None if time == "none" else 4, (4,) * (time == "dates"))
    tasks = as_tasks(
        [flexible_rows(rng, family, time, np.arange(rows)) for _ in range(count)], roles
    )
    model = fewfit.fit(tasks, "flexible", params=FAMILIES[family], **options)
    # The new task's rows run past the training times. So do its queries, one at its last time.
    steps = np.append(np.linspace(0, rows + 2, 300), rows + np.array([-9, -1, 2, 3, 8, 60]))
    name = f"flexible {family} {time}" + " without intercept" * bool(options)
    return name, tasks, model, *flexible_rows(rng, family, time, steps)


def flexible_cases():
    for family in FAMILIES:
        for time in TIMES:
            yield flexible_case(family, time)
    yield flexible_case("identity", "none", intercept=False)


def stored_model(name, model, x, y):
    """The files of one model: its arrays, and a new task's rows with the answers for them."""
    file = io.BytesIO()
    np.savez(file, **model.to_arrays())
    query = np.vstack([x[300:], x[-1] * np.where(np.arange(x.shape[1]) < 4, -3, 1)])
    tasks = dict(questions.tasks_of(model, x[:300], y[:300]))
    recorded = {
        "x": x[:300],
        "y": y[:300],
        "query": query,
        "model": questions.describe_model(model),
        "tasks": {key: questions.ask_task(task, query) for key, task in tasks.items()},
        "standard_errors": {key: task.standard_errors for key, task in tasks.items()},
    }
    return {f"models/{name}.npz": file.getvalue(), f"models/{name}.json": as_json(recorded)}


def pickled(name, kind, value, given=None):
    """The files of one object. It is pickled again after use, since it then holds caches."""
    fresh = pickle.dumps(value)
    used = pickle.loads(fresh)
    answers = questions.plain(questions.ASK[kind](used, given))
    if kind == "regressor":  # its questions add rows to it
        used = pickle.loads(fresh)
        used.pipeline_.predict(given["query"], task="s3")
    return {
        f"pickles/{name}.fresh": fresh,
        f"pickles/{name}.used": pickle.dumps(used),
        f"pickles/{name}.json": as_json({"kind": kind, "given": given, "answers": answers}),
    }


def model_pickles(name, model, x, y, kind):
    given = {"x": x[290:300], "y": y[290:300], "query": x[300:]}
    files = pickled(f"{name} model", "model", model, given)
    for n in (0, 5, 300):
        files |= pickled(f"{name} task of {n} rows", kind, model.adapt(x[:n], y[:n]), given)
    if model.method != "flexible":
        task = model.adapt(x[:8], y[:8], "least_squares")
        files |= pickled(f"{name} task by least squares", kind, task, given)
    return files


def sales(rng, shop, weeks):
    size, elasticity = rng.normal(4, 0.5), rng.normal(-1, 0.3)
    for week in weeks:
        price, display = round(rng.lognormal(1, 0.4), 2), str(rng.choice(["none", "end", "door"]))
        warmth = round(rng.normal(15, 5), 1)
        eta = size + elasticity * np.log(price) + 0.3 * (display == "door") + 0.02 * warmth
        yield {
            "shop": shop,
            "day": str(date(2023, 1, 2) + timedelta(weeks=week)),
            "price": price,
            "display": None if week % 11 == 3 else display,
            "warmth": None if week % 7 == 5 else warmth,
            "open_late": bool(week % 2),
            "sales": round(np.exp(eta + 0.3 * np.sin(week / 8.3) + rng.normal(0, 0.1)), 1),
        }


def pipeline_pickles():
    import pandas as pd

    from fewfit.sklearn import FewShotRegressor

    rng = np.random.default_rng(3)
    table = [row for shop in range(8) for row in sales(rng, f"s{shop}", range(0, 120, 3))]
    new = list(sales(rng, "new", range(116, 128)))
    y = [row.pop("sales") for row in new]
    given = {"rows": new[:6], "y": y[:6], "query": new[6:]}
    options = {"task": "shop", "log": ["price", "sales"], "time": "day"}
    frame, files = pd.DataFrame(table), {}
    for method in ("auto", "flexible"):
        pipeline = fewfit.Pipeline.fit(
            table, target="sales", missing="keep", dates=True, method=method, **options
        )
        files |= pickled(f"{method} pipeline", "pipeline", pipeline, given)
        adapted = pipeline.adapt(new[:4], y[:4])
        files |= pickled(f"{method} adapted pipeline", "adapted_pipeline", adapted, given)
        archive = io.BytesIO()
        pipeline.save(archive, tasks=True)
        files |= pickled(f"{method} loaded pipeline", "pipeline", fewfit.load(archive), given)
        regressor = FewShotRegressor(method=method, **options)
        regressor.fit(frame.drop(columns="sales"), frame["sales"])
        files |= pickled(f"{method} regressor", "regressor", regressor, given)
    return files | pickled("encoder", "encoder", pipeline.encoder, given)


def offered_names():
    """Each module's `__all__`."""
    root, found = Path(fewfit.__file__).parents[1], {}
    for path in sorted(root.rglob("*.py")):
        for node in ast.parse(path.read_text()).body:
            if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "__all__":
                parts = path.relative_to(root).with_suffix("").parts
                found[".".join(parts).removesuffix(".__init__")] = ast.literal_eval(node.value)
    return found


def as_json(value):
    def rounded(text):
        return float(f"{float(text):.12g}")

    return json.dumps(json.loads(json.dumps(questions.plain(value)), parse_float=rounded)).encode()


def first_release():
    """0.1.0 had only linear models, and its tasks could not be extended."""
    name, _, model, x, y = next(linear_cases())
    return model_pickles(name, model, x, y, "adapted")


def second_release():
    files = {"names.json": as_json(offered_names())}
    with_pickles = ("auto", "flexible log dates", "flexible count none", "flexible binary number")
    for name, tasks, model, x, y in (*linear_cases(), *flexible_cases()):
        files |= stored_model(name, model, x, y)
        if name in with_pickles:
            files |= model_pickles(name, model, x, y, "extended")
            files |= pickled(f"{name} diagnostics", "record", fewfit.diagnose(tasks, model))
    files |= pickled("options", "record", model.options)
    files |= pickled("subspace", "record", model.subspace())
    simulation = fewfit.simulate(tasks=12, rows=6, features=3, rank=1, seed=0)
    small = simulation.tasks
    files |= pickled("simulation", "simulation", simulation)
    timed = fewfit.Tasks.from_rows(small.x, small.y, small.owner.astype(str), fewfit.ColumnRoles(0))
    files |= pickled("tasks", "tasks", timed)
    cells = fewfit.evaluate(small, methods=["meta_sp"], ranks=[1], shots=[4], splits=2)
    return files | pickled("evaluation", "evaluation", cells) | pipeline_pickles()


def grouped_pickles():
    """Pipelines with groups, and with a weight or an exposure."""
    rng = np.random.default_rng(4)
    table = [row for shop in range(12) for row in sales(rng, f"s{shop}", range(12))]
    for number, row in enumerate(table):
        row |= {"region": f"r{number // 12 % 3}", "size": int(rng.integers(1, 5))}
        row["sales"] = round(row["sales"] * row["size"] * (1 + number // 12 % 3))
    new = [{key: cell for key, cell in row.items() if key != "sales"} for row in table[:12]]
    given = {"rows": new[:6], "y": [row["sales"] for row in table[:6]], "query": new[6:]}
    options = {"task": "shop", "target": "sales", "missing": "keep", "groups": ["region"]}
    options["features"], files = ["price", "display", "warmth"], {}
    for method, role in (("auto", "weight"), ("flexible", "exposure")):
        pipeline = fewfit.Pipeline.fit(table, method=method, **{role: "size"}, **options)
        files |= pickled(f"pipeline with {role}", "pipeline", pipeline, given)
        adapted = pipeline.adapt(given["rows"], given["y"])
        files |= pickled(f"adapted pipeline with {role}", "adapted_pipeline", adapted, given)
        files |= pickled(f"summary with {role}", "record", pipeline.summary())
    return files


def third_release():
    """What format 3 adds: terms, the stack, unknowns and carried columns."""
    files = {"names.json": as_json(offered_names())}
    flexible = [flexible_case(*own) for own in (("log", "dates"), ("count", "number"))]
    for name, _, model, x, y in (next(linear_cases()), *flexible):
        files |= stored_model(name, model, x, y) | model_pickles(name, model, x, y, "extended")
    return files | pipeline_pickles() | grouped_pickles()


def main(release):
    files = {"0.1.0": first_release, "0.2.0": second_release, "0.3.0": third_release}[release]()
    with tarfile.open(Path(__file__).with_name(f"{release}.tar.xz"), "x:xz", preset=8) as archive:
        for name, data in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))


if __name__ == "__main__":
    main(sys.argv[1])
