"""Real `dask scheduler` and `dask worker` processes and an S3 server, all on loopback."""

import os
import signal
import socket
import subprocess
import sys
import uuid
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Self

import psutil
from distributed import Client

from fewfit_service.cluster.connection import UNMEASURED
from tests.harness import environment, free_port, until

DASK = str(Path(sys.executable).with_name("dask"))
LOOPBACK = ("--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0")
SECRET, KEY_ID = "dummy-secret-7f3a", "dummy-key-id-91c2"


class Daemons:
    """Processes that are ended together, each with all that it started."""

    def __init__(self, folder: Path, variables: Mapping[str, str]) -> None:
        self.folder, self.variables = folder, environment() | dict(variables)
        self.processes: list[subprocess.Popen[bytes]] = []

    def run(self, *command: str, **variables: str) -> subprocess.Popen[bytes]:
        with (self.folder / f"{uuid.uuid4().hex}.log").open("w") as log:
            process = subprocess.Popen(
                command,
                cwd=self.folder,
                env=self.variables | variables,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        self.processes.append(process)
        return process

    def listening(self, port: int) -> None:
        def answers() -> bool:
            with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                return True
            return False

        until(answers)

    @property
    def logs(self) -> str:
        return "".join(path.read_text() for path in self.folder.glob("*.log"))

    def family(self) -> list[psutil.Process]:
        roots = [psutil.Process(each.pid) for each in self.processes if each.poll() is None]
        return [process for root in roots for process in (root, *root.children(recursive=True))]

    def kill(self, process: subprocess.Popen[bytes]) -> None:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for process in self.processes:
            self.kill(process)


class S3(Daemons):
    """moto's server. With `variables` in its environment, a client looks for no other host."""

    def __init__(self, folder: Path) -> None:
        self.port = free_port()
        self.settings = {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{self.port}",
            "AWS_ACCESS_KEY_ID": KEY_ID,
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
            "NO_PROXY": "127.0.0.1",
            "no_proxy": "127.0.0.1",
        }
        super().__init__(folder, self.settings)
        self.run(sys.executable, "-m", "moto.server", "--host=127.0.0.1", f"--port={self.port}")


class Dask(Daemons):
    """A scheduler and workers of one thread each. Call `ready` before using `client`."""

    def __init__(self, folder: Path, n_workers: int = 2, memory: str = "1.5GB") -> None:
        config = {"temporary-directory": folder, **UNMEASURED}  # as in a job's own cluster
        variables = {
            f"DASK_{key.replace('.', '__').replace('-', '_').upper()}": str(value)
            for key, value in config.items()
        }
        super().__init__(folder, variables | {"POLARS_MAX_THREADS": "1"})
        self.port, self.memory, self.n_workers = free_port(), memory, n_workers
        self.address = f"tcp://127.0.0.1:{self.port}"
        self.scheduler = self.run(DASK, "scheduler", f"--port={self.port}", *LOOPBACK)
        self.workers = [self.add_worker() for _ in range(n_workers)]
        self.client: Client | None = None

    def add_worker(self, **variables: str) -> subprocess.Popen[bytes]:
        limits = ("--nthreads=1", f"--memory-limit={self.memory}")
        return self.run(DASK, "worker", self.address, *limits, *LOOPBACK, **variables)

    def ready(self) -> Self:
        self.client = self.client or Client(self.address, timeout=60, set_as_default=False)
        until(lambda: len(self.client.nthreads()) == self.n_workers)
        return self

    def kill_a_worker(self, among: list[str] | None = None) -> None:
        """SIGKILL, as when memory runs out. Its nanny then starts another."""
        pid = min(self.client.run(os.getpid, workers=among).values())
        assert pid in {process.pid for process in self.family()}
        os.kill(pid, signal.SIGKILL)

    def n_tasks(self) -> int:
        """How many tasks and results the scheduler knows."""
        return self.client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))

    def __exit__(self, *_: object) -> None:
        if self.client:
            self.client.close()
        super().__exit__()
