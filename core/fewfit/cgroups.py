"""The limits that a container puts on this process, from cgroups of version 1 or 2."""

import math
from collections.abc import Iterator
from functools import cache
from pathlib import Path

ROOT, OWN = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


@cache
def cpu_quota(root: Path = ROOT, own: Path = OWN) -> float:
    """The tightest quota in cores; infinite if there is none."""
    quota = math.inf
    for v2, v1 in _folders("cpu", root, own):
        text = _read(v2 / "cpu.max")
        text = text or f"{_read(v1 / 'cpu.cfs_quota_us')} {_read(v1 / 'cpu.cfs_period_us')}"
        match text.split():
            case [limit, period] if limit.isdigit():
                quota = min(quota, int(limit) / int(period))
    return quota


def memory_limit(root: Path = ROOT, own: Path = OWN) -> int | None:
    """The tightest limit in bytes, if there is one."""
    limits = (
        _read(file).strip()
        for v2, v1 in _folders("memory", root, own)
        for file in (v2 / "memory.max", v1 / "memory.limit_in_bytes")
    )
    return min((int(limit) for limit in limits if limit.isdecimal()), default=None)


def _folders(controller: str, root: Path, own: Path) -> Iterator[tuple[Path, Path]]:
    """For this process's group and each above it, its folders under version 2 and version 1."""
    groups = {Path()}
    for line in _read(own).splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            group = Path(path.lstrip("/"))
            groups |= {group, *group.parents}
    return ((root / group, root / controller / group) for group in groups)


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
