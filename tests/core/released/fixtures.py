"""Read what `record.py` wrote, and compare answers with it."""

import io
import json
import math
import tarfile
from functools import cache
from pathlib import Path

import numpy as np

import fewfit
from tests.core.released.questions import plain


@cache
def files(release):
    with tarfile.open(Path(__file__).with_name(f"{release}.tar.xz")) as archive:
        return {member.name: archive.extractfile(member).read() for member in archive}


def names(release, folder):
    paths = map(Path, files(release))
    return [path.stem for path in paths if path.match(f"{folder}/*.json")]


def stored_arrays(name):
    return dict(np.load(io.BytesIO(files("0.2.0")[f"models/{name}.npz"])))


def stored_model(name):
    """A model of 0.2.0, and a new task's `x`, `y` and `query` with the release's answers."""
    recorded = json.loads(files("0.2.0")[f"models/{name}.json"])
    rows = {key: np.array(recorded[key]) for key in ("x", "y", "query")}
    return fewfit.Model.from_arrays(stored_arrays(name)), recorded | rows


def assert_same(found, recorded, where="", rel=1e-7):
    """Numbers agree to rounding, and all else exactly. A record may have gained fields."""

    def compare(found, recorded, where):
        if isinstance(recorded, dict):
            for key, value in recorded.items():
                compare(found[key], value, f"{where}/{key}")
        elif isinstance(recorded, list):
            assert len(found) == len(recorded), f"{where}: {found} for {recorded}"
            for number, (one, other) in enumerate(zip(found, recorded, strict=True)):
                compare(one, other, f"{where}/{number}")
        else:
            is_close = isinstance(recorded, float) and math.isclose(
                found, recorded, rel_tol=rel, abs_tol=1e-9
            )
            assert is_close or found == recorded, f"{where}: {found!r} for {recorded!r}"

    compare(plain(found), recorded, where)
