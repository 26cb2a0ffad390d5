"""Requests a second for predict and adapt, beside an empty FastAPI route and MLServer.

    python -m benchmarks.serving [--mlserver VENV] [--against FOLDER]

Needs wrk, taskset and two cores: each server runs on the first, and wrk on the second. VENV is an
environment with mlserver==1.7.1, mlserver-sklearn, mlserver-lightgbm, httptools and uvloop<0.22.
FOLDER holds another checkout, whose server then takes turns with this one's.
"""

import argparse
import json
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import httpx
import numpy as np
from fastapi import FastAPI
from rich.progress import track

from benchmarks.bulk import TRAINING_TASKS, shops
from benchmarks.flexible_speed import curved_table
from benchmarks.releases import code_of
from fewfit_service.client import Client
from tests.harness import Process, Server, free_port, serving, until

FEATURES, KEY = 100, "benchmark"
MANY_TASKS, OTHER = 10_000, "the other checkout: "
SERVER_CORE, WRK_CORE = ("taskset", "-c", "0"), ("taskset", "-c", "1")
WRK_SCRIPT = """
done = function(summary, latency)
  local errors = summary.errors
  print(summary.requests * 1e6 / summary.duration, latency:percentile(50) / 1e3,
        latency:percentile(99) / 1e3, errors.status + errors.read + errors.write + errors.timeout)
end
"""
# Sends the body for a random shop.
AT_RANDOM = f"""
request = function()
  local task = "shop-" .. math.random(0, {MANY_TASKS - 1})
  return wrk.format(nil, nil, nil, (wrk.body:gsub("shop%-7", task)))
end
"""
# MLServer's models: the peer of a linear model, and that of `flexible`.
RUNTIMES = {"linear": "mlserver_sklearn.SKLearnModel", "trees": "mlserver_lightgbm.LightGBMModel"}
TRAIN_PEERS = f"""
import joblib, lightgbm, numpy, sklearn.linear_model
x = numpy.random.default_rng(0).normal(size=(500, {FEATURES}))
joblib.dump(sklearn.linear_model.LinearRegression().fit(x, x[:, 0]), "linear/model.joblib")
table = numpy.load("curved.npz")
rows = lightgbm.Dataset(table["x"], table["y"])
lightgbm.train(dict(verbose=-1), rows).save_model("trees/model.bst")
"""

empty = FastAPI()


@empty.get("/")
async def nothing() -> dict[str, str]:
    return {}


@dataclass(frozen=True)
class Case:
    url: str
    body: object = None
    while_fitting: bool = False
    script: str = ""


def wrk(case: Case, seconds: int, folder: Path) -> list[float]:
    """Requests a second, and the median and 99th percentile of latency in milliseconds."""
    post = f'wrk.method = "POST"\nwrk.body = [==[{json.dumps(case.body)}]==]' if case.body else ""
    (folder / "wrk.lua").write_text(post + case.script + WRK_SCRIPT)
    headers = ["-H", "Content-Type: application/json", "-H", f"Authorization: Bearer {KEY}"]
    command = ["wrk", "-t1", "-c16", f"-d{seconds}s", *headers, "-s", folder / "wrk.lua", case.url]
    output = subprocess.check_output([*WRK_CORE, *command], text=True)
    *figures, errors = map(float, output.splitlines()[-1].split())
    if errors:
        raise SystemExit(f"{case.url} failed {errors:.0f} requests")
    return figures


@contextmanager
def peer(command: list[object], url: str, folder: Path | None = None) -> Iterator[None]:
    def answers() -> bool:
        with suppress(httpx.TransportError):
            return httpx.get(url, trust_env=False).is_success
        return False

    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = subprocess.Popen(
        [*SERVER_CORE, *command], cwd=folder, start_new_session=True, **quiet
    )
    try:
        until(answers)
        yield
    finally:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def start_empty(stack: ExitStack) -> Case:
    port = free_port()
    uvicorn = [sys.executable, "-m", "uvicorn", "benchmarks.serving:empty", "--no-access-log"]
    url = f"http://127.0.0.1:{port}/"
    stack.enter_context(peer([*uvicorn, f"--port={port}"], url))
    return Case(url)


def start_mlserver(
    stack: ExitStack, venv: Path, folder: Path, row: list[float], curved: tuple[np.ndarray, ...]
) -> dict[str, Case]:
    ports = {f"{kind}_port": free_port() for kind in ("http", "grpc", "metrics")}
    settings = {"host": "127.0.0.1", "parallel_workers": 0, "debug": False, **ports}
    (folder / "settings.json").write_text(json.dumps(settings))
    for name, runtime in RUNTIMES.items():
        (folder / name).mkdir()
        model = {"name": name, "implementation": runtime, "parameters": {"uri": "."}}
        (folder / name / "model-settings.json").write_text(json.dumps(model))
    x, y, _ = curved
    np.savez(folder / "curved.npz", x=x, y=y)
    subprocess.run([venv / "bin/python", "-c", TRAIN_PEERS], cwd=folder, check=True)
    url = f"http://127.0.0.1:{ports['http_port']}/v2/models"
    stack.enter_context(peer([venv / "bin/mlserver", "start", "."], f"{url}/trees/ready", folder))
    return {
        "MLServer": Case(f"{url}/linear/infer", as_tensor(row)),
        "MLServer, LightGBM": Case(f"{url}/trees/infer", as_tensor(x[0].tolist())),
    }


def as_tensor(row: list[float]) -> dict[str, object]:
    return {"inputs": [{"name": "x", "shape": [1, len(row)], "datatype": "FP64", "data": row}]}


def fewfit_cases(plain: str, keyed: str, x: list[list[float]]) -> dict[str, Case]:
    one = {"task": "7", "x": x[:1]}
    by_name = one | {"x": [{f"x{i}": value for i, value in enumerate(x[0])}]}
    ten = {"x": x, "y": [row[0] for row in x]}
    predict, adapt = "/v1/models/m/predict", "/v1/models/m/adapt"
    return {
        "predict": Case(plain + predict, one),
        "predict, with a key": Case(keyed + predict, one),
        "predict, row as an object": Case(plain + predict, by_name),
        "predict, with an interval": Case(plain + predict, one | {"level": 0.9}),
        "predict, while a fit runs": Case(plain + predict, one, while_fitting=True),
        "infer": Case(f"{plain}/v2/models/m/infer", as_tensor(x[0]) | {"parameters": {"task": 7}}),
        "adapt": Case(plain + adapt, ten),
        "adapt, with a key": Case(keyed + adapt, ten),
        "adapt, while a fit runs": Case(plain + adapt, ten, while_fitting=True),
    }


def flexible_cases(url: str, x: np.ndarray, y: np.ndarray) -> dict[str, Case]:
    one, ten = {"task": "7", "x": x[:1].tolist()}, {"x": x[:10].tolist(), "y": y[:10].tolist()}
    model = f"{url}/v1/models/curved"
    return {
        "flexible: predict": Case(f"{model}/predict", one),
        "flexible: predict, with an interval": Case(f"{model}/predict", one | {"level": 0.9}),
        "flexible: adapt": Case(f"{model}/adapt", ten),
    }


def dated_cases(client: Client, url: str) -> dict[str, Case]:
    """Shops of 60 weeks. Their revenue has a log link, so even a mean needs its variance."""
    training = shops(TRAINING_TASKS, "revenue", 0)[0].write_csv().encode()
    dataset = client.upload(training, task="shop", target="revenue", time="week")
    client.fit(dataset, "dated", method="flexible")
    past, future = shops(MANY_TASKS, "revenue", 1)
    client.adapt_table("dated", past)
    rows = json.loads(future.drop("shop").head(1).write_json())
    client.predict("dated", rows * MANY_TASKS, task=past["shop"].unique().to_list())  # caches them
    one = Case(f"{url}/v1/models/dated/predict", {"task": "shop-7", "x": rows})
    client.adapt_table("dated", past.filter(shop="shop-7"))  # a task in constant use is never lean
    return {"dated: predict": one, "dated: over 10,000 tasks": replace(one, script=AT_RANDOM)}


def fit_models(client: Client, curved: tuple[np.ndarray, ...]) -> str:
    """Gives the id of the linear model's dataset."""
    dataset = client.simulate(3200, 10, features=FEATURES).id
    client.fit(dataset, "m")
    client.fit(client.upload(curved), "curved", method="flexible")
    return dataset


def other_cases(
    stack: ExitStack, checkout: Path, x: list[list[float]], curved: tuple[np.ndarray, ...]
) -> dict[str, Case]:
    url = stack.enter_context(serving(prefix=[*SERVER_CORE, *code_of(checkout)])).url
    fit_models(stack.enter_context(Client(url)), curved)
    cases = fewfit_cases(url, url, x) | flexible_cases(url, *curved[:2])
    return {name: own for name, own in cases.items() if not (own.while_fitting or "key" in name)}


@contextmanager
def fit_running(client: Client, dataset: str) -> Iterator[None]:
    params = {"step_size": 0.01, "max_iter": 1_000_000}
    job = client.submit(dataset, model="endless", method="meta_sp", rank=5, params=params)
    until(lambda: client.job(job.id).iteration)
    yield
    client.cancel(job)
    client.fit(dataset, "idle", method="random_b", rank=1)  # starts once the other has stopped


def report(results: dict[str, list[list[float]]]) -> None:
    rates = {name: np.array(rounds)[:, 0] for name, rounds in results.items()}
    peers = [name for name in ("empty route", "MLServer", "MLServer, LightGBM") if name in rates]
    print("| | requests/s | p50 ms | p99 ms |", *(f"× {name} |" for name in [*peers, "the other"]))
    print("|---" * (5 + len(peers)) + "|")
    for name in (name for name in results if not name.startswith(OTHER)):
        rate, p50, p99 = np.median(results[name], axis=0)
        others = (rates.get(other, np.nan) for other in [*peers, OTHER + name])
        ratios = (f"{np.median(rates[name] / own):.2f} |".replace("nan", "") for own in others)
        print(f"| {name} | {rate:,.0f} | {p50:.1f} | {p99:.1f} |", *ratios)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--mlserver", type=Path, metavar="VENV")
    parser.add_argument("--against", type=Path, metavar="FOLDER")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=int, default=3)
    args = parser.parse_args()
    x = np.random.default_rng(0).normal(size=(10, FEATURES)).tolist()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        plain, keyed, dated = (
            stack.enter_context(Server(folder, "--no-worker", prefix=SERVER_CORE, **keys)).ready()
            for keys in ({}, {"predict_keys": KEY}, {})
        )
        stack.enter_context(Process(folder, "worker"))  # free to use both cores
        client = stack.enter_context(Client(plain.url))
        dataset = fit_models(client, curved := curved_table(200, 20))
        cases = {"empty route": start_empty(stack)}
        if args.mlserver:
            cases |= start_mlserver(stack, args.mlserver.resolve(), folder, x[0], curved)
        cases |= fewfit_cases(plain.url, keyed.url, x) | flexible_cases(plain.url, *curved[:2])
        cases |= dated_cases(stack.enter_context(Client(dated.url)), dated.url)
        others = other_cases(stack, args.against, x, curved) if args.against else {}
        turns = [n for name in cases for n in (name, OTHER + name)[: 1 + (name in others)]]
        cases |= {OTHER + name: case for name, case in others.items()}
        results: dict[str, list[list[float]]] = {name: [] for name in turns}
        for name in track(turns * args.rounds, "measuring", transient=True):
            with fit_running(client, dataset) if cases[name].while_fitting else nullcontext():
                results[name].append(wrk(cases[name], args.seconds, folder))
    report(results)


if __name__ == "__main__":
    main()
