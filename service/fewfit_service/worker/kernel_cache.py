"""Lets a process use compiled kernels that it cannot write to, as in a read-only image.

numba does not read a cache that it cannot write, and would compile every kernel again.
"""

import os
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any


def make_writable(scratch: Path) -> None:
    """Points NUMBA_CACHE_DIR at a copy in `scratch`, if need be. Call it before numba loads."""
    cache = os.environ.get("NUMBA_CACHE_DIR", "")
    if not (cache and Path(cache).is_dir()) or os.access(cache, os.W_OK):
        return
    copy = scratch / "kernels"
    with suppress(OSError):  # without room for a copy, the kernels are compiled
        for folder, _, files in os.walk(cache):  # `copytree` would copy the folders' modes too
            (inside := copy / Path(folder).relative_to(cache)).mkdir(exist_ok=True)
            for name in files:
                shutil.copyfile(Path(folder, name), inside / name)
        os.environ["NUMBA_CACHE_DIR"] = str(copy)


def dask_setup(worker: Any) -> None:
    """Dask calls this in a worker that preloads this module, and later removes the copy."""
    make_writable(Path(worker.local_directory))
