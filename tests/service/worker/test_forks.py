import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from fewfit_service.wire.errors import StartupError
from fewfit_service.worker.forks import ForkServer
from tests.harness import until
from tests.service.helpers import has_ended

KERNEL = """
from fewfit.kernels.jit import kernel

@kernel
def double(value: int) -> int:
    return 2 * value

print(sum(double.stats.cache_hits.values()), flush=True)
"""
DOCKERFILE = (Path(__file__).parents[3] / "Dockerfile").read_text()
# Imported in place of a database's driver, this keeps a fork server from loading the real kernels.
NO_PRELOAD = "import sys; sys.modules['fewfit_service.worker.preload'] = sys"
IN_A_FORK_SERVER = "from fewfit_service.worker import forks; forks.ForkServer('example').ensure()"
ON_DASK = """
import asyncio
from distributed import Scheduler, Worker

async def main():
    quiet = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "dashboard": False}
    async with Scheduler(**quiet) as scheduler, Worker(scheduler.address, **quiet):
        import example

asyncio.run(main())
"""


def test_the_images_workers_load_kernels_from_a_cache_that_they_cannot_write(tmp_path):
    obeying_modes = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    if obeying_modes and not shutil.which("setpriv"):
        pytest.skip("needs setpriv, since root may write anywhere")

    def cache_hits(code, *prefix):
        variables = os.environ | {"NUMBA_CACHE_DIR": str(cache), "TMPDIR": str(tmp_path)}
        variables |= dict(re.findall(r'ENV (DASK_\w+)="(.*)"', DOCKERFILE))
        variables["PYTHONPATH"] = os.pathsep.join([str(tmp_path), *sys.path])
        command = [*prefix, sys.executable, "-B", "-c", code]
        return int(subprocess.check_output(command, cwd=tmp_path, env=variables))

    cache = tmp_path / "cache"
    (tmp_path / "example.py").write_text(KERNEL + NO_PRELOAD)
    assert cache_hits("import example") == 0
    for path in (cache, *cache.rglob("*")):
        path.chmod(0o555)
    assert cache_hits(ON_DASK, *obeying_modes) == 1
    assert not list(tmp_path.rglob("kernels"))
    assert cache_hits(IN_A_FORK_SERVER, *obeying_modes) == 1


def test_a_fork_server_that_died_is_replaced_and_one_that_cannot_load_is_named(
    tmp_path, monkeypatch
):
    (tmp_path / "light.py").write_text(NO_PRELOAD)
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(tmp_path), *sys.path]))

    def servers():
        alive = (child for child in psutil.Process().children() if not has_ended(child))
        return [child for child in alive if "light" in child.cmdline()]

    forks = ForkServer("light")
    try:
        forks.ensure()
        forks.ensure()
        (first,) = servers()
        first.kill()
        until(lambda: has_ended(first))
        forks.ensure()
        (second,) = servers()
    finally:
        forks.stop()
    assert not second.is_running()
    with pytest.raises(StartupError, match="ended while loading its libraries"):
        ForkServer("absent_driver").ensure()


def test_the_image_lets_any_user_of_the_root_group_write_its_data():
    """OpenShift picks the user, and always gives it group 0."""
    assert re.search(r"install --directory .*--group 0 --mode 0?77\d /data", DOCKERFILE)
