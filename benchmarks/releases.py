"""Runs another checkout of fewfit beside this one, so that a benchmark can compare the two."""

import os
from pathlib import Path

SOURCES = {"core": "fewfit", "service": "fewfit_service"}


def code_of(checkout: Path) -> list[str]:
    """A prefix that makes a command import that checkout's code, with this environment's libraries.

    Give it to a server as `serving(prefix=code_of(folder))`, or put it before `python`.
    """
    for folder, package in SOURCES.items():
        if not (checkout / folder / package).is_dir():
            raise SystemExit(f"{checkout} is no checkout of fewfit: it has no {folder}/{package}.")
    path = os.pathsep.join(str(checkout.resolve() / folder) for folder in SOURCES)
    return ["env", f"PYTHONPATH={path}"]
