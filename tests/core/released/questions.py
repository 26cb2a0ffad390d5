"""What a release is asked. `record.py` stores its answers, and the tests ask the same again.

Only public names are used, so that every release can run this file.
"""

import json
from dataclasses import asdict, is_dataclass

import numpy as np

LEVELS = (0.5, 0.95)
# A flexible task solves 128 rows exactly, and keeps 4,096.
SIZES, MANY = (0, 1, 5, 40, 300), 4_500


def tasks_of(model, x, y):
    """Each task that a stored model is tested on, by name. All are made of the 300 rows x and y."""

    def last(n):
        return x[len(x) - n :], y[len(y) - n :]

    for solver in ("posterior", "least_squares"):
        ignored = model.method == "flexible" and solver == "least_squares"
        for n in (5,) if ignored else SIZES:
            yield f"{n} rows, {solver}", model.adapt(*last(n), solver)
        for before, after in () if ignored else ((0, 5), (5, 40), (100, 300)):
            rows, targets = last(after)
            task = model.adapt(rows[:before], targets[:before], solver)
            yield (
                f"{before} to {after} rows, {solver}",
                task.extend(rows[before:], targets[before:]),
            )

    repeated = np.resize(x, (MANY, x.shape[1])) + np.arange(MANY)[:, None] / MANY
    yield f"{MANY} rows", model.adapt(repeated, np.resize(y, MANY))

    if set(y) != {0, 1}:
        rows, targets = last(40)
        wrong = np.where(np.arange(40) == 33, 300 * targets.max(), targets)
        yield "an outlier", model.adapt(rows, wrong)
        yield "a later outlier", model.adapt(rows[:30], wrong[:30]).extend(rows[30:], wrong[30:])
        yield "a negative target", model.adapt(rows[:5], [-1.0, *targets[1:5]])


def ask_task(task, query):
    return {
        "predictions": task.predict(query),
        "intervals": [task.interval(query, level) for level in LEVELS],
        "n_rows": task.n_rows,
        "solver": task.solver,
        "intercept": task.intercept,
        "coefficients": task.coefficients,
        "weights": task.weights,
        "outliers": getattr(task, "outliers", ()),
        "warnings": [notice.code for notice in task.warnings],
    }


def describe_model(model):
    return {
        "shape": [model.method, model.rank, model.n_features, model.has_intercept],
        "options": model.options,
        "basis": model.basis,
        "mean": model.mean,
        "subspace": model.subspace(),
        "convergence": model.convergence,
        "rank_search": model.rank_search,
        "warnings": model.warnings,
    }


def ask_model(model, given):
    task = model.adapt(given["x"], given["y"])
    return describe_model(model) | {
        "coefficients": model.coefficients,
        "adapted": ask_task(task, given["query"]),
    }


def ask_adapted(task, given):
    return ask_task(task, given["query"])


def ask_extended(task, given):
    longer = task.extend(given["x"], given["y"])
    return [ask_task(task, given["query"]), ask_task(longer, given["query"])]


def ask_pipeline(pipeline, given):
    rows, y, query = given["rows"], given["y"], given["query"]
    longer = pipeline.extend(rows, y, task=["s3", "new"] * (len(y) // 2))
    return {
        "population": [pipeline.predict(query), pipeline.interval(query)],
        "known": [pipeline.predict(query, task="s3"), pipeline.interval(query, task="s3")],
        "extended": [longer.predict(query, task=task) for task in ("s3", "new")],
        "adapted": ask_adapted_pipeline(pipeline.adapt(rows, y), given),
        "check": [notice.code for notice in pipeline.check([query[0] | {"price": 1e6}])],
        "tasks": list(pipeline.tasks),
    }


def ask_adapted_pipeline(adapted, given):
    query, pipeline = given["query"], adapted.pipeline
    x, y = pipeline.encoder.encode(given["rows"]), pipeline.target.encode(given["y"])
    return {
        "predictions": adapted.predict(query),
        "interval": adapted.interval(query),
        "coefficients": adapted.coefficients,
        "warnings": [notice.code for notice in adapted.warnings],
        "extended": ask_task(adapted.task.extend(x, y), pipeline.encoder.encode(query)),
    }


def ask_encoder(encoder, given):
    return [encoder.columns, encoder.features, encoder.encode(given["query"])]


def ask_tasks(tasks, given):
    sizes = [tasks.n_tasks, tasks.n_rows, tasks.n_features]
    return [sizes, tasks.x, tasks.y, tasks.offsets, tasks.ids, tasks.owner, tasks.roles]


def ask_simulation(simulation, given):
    return [ask_tasks(simulation.tasks, given), simulation.basis]


def ask_regressor(regressor, given):
    import pandas as pd

    rows, query = (pd.DataFrame(given[name]).assign(shop="s3") for name in ("rows", "query"))
    before = [regressor.predict(query), regressor.predict_interval(query, level=0.9)]
    after = regressor.partial_fit(rows, given["y"]).predict(query)
    return [regressor.get_params(), before, after]


def ask_evaluation(cells, given):
    return [cells, cells.rivals]


def ask_record(record, given):
    return record


ASK = {
    name.removeprefix("ask_"): function
    for name, function in list(globals().items())
    if name.startswith("ask_")
}


def plain(value):
    """The value as JSON would give it back: dicts, lists, numbers and strings."""

    def convert(part):
        if isinstance(part, np.ndarray | np.generic):
            return part.tolist()
        return asdict(part) if is_dataclass(part) else part.model_dump()

    return json.loads(json.dumps(value, default=convert))
