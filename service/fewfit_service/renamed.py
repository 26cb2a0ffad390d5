"""Keeps modules that have moved importable under the names that earlier releases gave them."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

PACKAGE = "fewfit_service"
MOVED = {
    f"{PACKAGE}.{old}": f"{PACKAGE}.{new}"
    for old, new in {
        "api.app": "app",
        "client.cluster_flows": "client.flows",
        "client.frames": "client.payloads",
        "client.scored": "client.task_flows",
        "client.tolerance": "client.calls",
        "datasets.schemas": "wire.datasets",
        "errors": "wire.errors",
        "feature": "wire.reading",
        "jobs.schemas": "wire.jobs",
        "models.schemas": "wire.models",
        "paging": "wire.common",
        "serving.schemas": "wire.serving",
        "wire.features": "wire.reading",
        "wire.health": "wire.common",
        "wire.names": "wire.errors",
        "wire.paging": "wire.common",
    }.items()
}


class OldNames:
    """A finder and loader for `sys.meta_path`. An old name gives the very module of the new one."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Python makes an empty module, which `exec_module` replaces."""

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])
