"""fewfit-lite, built for real and run where nothing but its own requirements can be imported."""

import json
import subprocess
import sys
import tomllib
import zipfile
from importlib.metadata import distribution
from pathlib import Path

import numpy as np
import pytest
from packaging.requirements import Requirement

import fewfit
from fewfit_service.example import FLIGHT
from tests.harness import environment
from tests.service.helpers import QUERY, shop_rows

ROOT = Path(__file__).parents[2]
MAIN, LITE = (
    tomllib.loads((folder / "pyproject.toml").read_text())["project"]
    for folder in (ROOT, ROOT / "packaging/lite")
)

PROGRAM = """
import json, sys
from importlib.util import find_spec
import pandas as pd
import fewfit
from fewfit_service.client import Client

assert not any(map(find_spec, ["numba", "scipy", "polars", "pyarrow", "xgboost", "fastapi"]))
url, flight, query, rows = json.loads(sys.stdin.read())
client, flights, table = Client(url), pd.DataFrame([flight]), pd.DataFrame(rows)
table["day"] = (table["day"] == "rest").astype(int).astype("category")
table["zip"] = table["day"].astype(str).astype("category")
uploads = [client.upload(table), client.upload(table, features="price,day,zip")]
loaded = fewfit.load(client.export("flights", tasks=True))
try:
    fewfit.Pipeline.fit(rows, task="task", target="y")
except fewfit.FewfitError as error:
    refusal = str(error)
print(json.dumps({
    "served": client.predict("flights", flights, task="EWR-IAD").predictions,
    "loaded": loaded.predict(flights, task="EWR-IAD").tolist(),
    "flexible": fewfit.load("shops.fewfit").predict(query, task="shop3").tolist(),
    "types": [[feature.type for feature in dataset.features] for dataset in uploads],
    "refusal": refusal,
}))
"""


def link(requirement, site):
    """Puts a package of this environment into `site`, with all that it requires."""
    wanted = Requirement(requirement)
    if wanted.marker is None or wanted.marker.evaluate({"extra": ""}):
        found = distribution(wanted.name)
        for top in {file.parts[0] for file in found.files} - {"..", "__pycache__"}:
            if not (site / top).exists():
                (site / top).symlink_to(found.locate_file(top))
        for other in found.requires or ():
            link(other, site)


def test_its_requirements_are_some_of_the_main_ones():
    assert set(LITE["dependencies"]) < set(MAIN["dependencies"])
    assert LITE["requires-python"] == MAIN["requires-python"]


def test_it_calls_the_service_and_predicts_without_the_heavy_packages(one_server, tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT / "packaging/lite", check=True)
    (wheel,) = tmp_path.glob(f"fewfit_lite-{MAIN['version']}-*.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(site := tmp_path / "site")
    for requirement in [*LITE["dependencies"], "pandas"]:
        link(requirement, site)
    rows = shop_rows(15, 6)
    pipeline = fewfit.Pipeline.fit(rows, task="task", target="y", method="flexible")
    pipeline.save(tmp_path / "shops.fewfit", tasks=True)

    done = subprocess.run(
        [sys.executable, "-S", "-c", PROGRAM],
        input=json.dumps([one_server.url, FLIGHT, QUERY, rows]),
        env=environment() | {"PYTHONPATH": str(site)},
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    assert found["loaded"] == pytest.approx(found["served"])
    assert np.allclose(found["flexible"], pipeline.predict(QUERY, task="shop3"))
    assert "Install fewfit in its place" in found["refusal"]
    assert found["types"] == [[*["numeric"] * n, "categorical", "categorical"] for n in (2, 1)]
